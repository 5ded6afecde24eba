"""The forms that logs come in. Each reader makes of its own a table with a row for each item shown.

A reader is a function of the table, the request and the findings. It gives None for another form.
"""

from slotwise.logs.findings import Findings
from slotwise.logs.forms import (
    algolia,
    flat_events,
    ga4,
    metarank,
    objects,
    packed,
    totals,
    ubi,
    wide,
)
from slotwise.logs.forms.long import Long
from slotwise.logs.names import AUTO, ROWS, columns_for, named
from slotwise.logs.nested import objects_frame
from slotwise.logs.options import MAX_ROWS, LogOptions
from slotwise.logs.roles import check_price_column, find_roles
from slotwise.logs.table import ROW, Table

_READERS = (
    ga4.read,
    ubi.read,
    algolia.read,
    metarank.read,
    totals.read,
    packed.read,
    flat_events.read,
    objects.read,
)


def in_long_form(table: Table, options: LogOptions, findings: Findings) -> Long:
    table = _with_properties(table)
    long = _read(table, options, findings)
    if options.price is AUTO:
        check_price_column(table, options, long.origins, findings)
    return long


def _read(table: Table, options: LogOptions, findings: Findings) -> Long:
    for read in _READERS:
        if long := read(table, options, findings):
            return long
    options = options.settled(table.columns)
    wide.refuse(table, options)
    roles = find_roles(table, options)
    return Long(ROWS, table, roles, roles)


def _with_properties(table: Table) -> Table:
    """An event's properties may be one column of JSON, as in PostHog's exports."""
    column = named(table.columns, "properties", "event_properties", "event_data", "payload", "data")
    if not (column and columns_for(table.columns, "event")):
        return table
    cells = table.sample([column])[column].cast(str).drop_nulls()
    if len(cells) == 0 or not cells.str.contains(r'^\{\s*["}]').all():
        return table
    frame = table.everything(column, MAX_ROWS)
    inner = objects_frame(table.name, frame[column], frame[ROW])
    return table.reshaped(frame.drop(column, *inner.columns, strict=False).hstack(inner))
