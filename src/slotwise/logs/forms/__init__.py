"""The forms that logs come in. Each reader makes of its own a table with a row for each item shown.

A reader is a function of the table, the request and the findings. It gives None for another form.
"""

from slotwise.logs.findings import Findings
from slotwise.logs.forms import flat_events, ga4, metarank, objects, packed, totals, ubi, wide
from slotwise.logs.forms.long import Long
from slotwise.logs.names import ROWS
from slotwise.logs.options import LogOptions
from slotwise.logs.roles import find_roles
from slotwise.logs.table import Table

_READERS = (
    ga4.read,
    ubi.read,
    metarank.read,
    totals.read,
    packed.read,
    flat_events.read,
    objects.read,
)


def in_long_form(table: Table, options: LogOptions, findings: Findings) -> Long:
    for read in _READERS:
        if long := read(table, options, findings):
            return long
    options = options.settled(table.columns)
    wide.refuse(table, options)
    roles = find_roles(table, options)
    return Long(ROWS, table, roles, roles)
