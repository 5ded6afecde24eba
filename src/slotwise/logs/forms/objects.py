"""A page in each row, with a list of objects that each say what became of one item."""

import polars as pl

from slotwise.logs.findings import Findings
from slotwise.logs.forms.flat_events import with_items
from slotwise.logs.forms.long import Long
from slotwise.logs.names import AUTO, columns_for, named, usual
from slotwise.logs.nested import keys_in
from slotwise.logs.options import MAX_ROWS, LogOptions
from slotwise.logs.roles import find_roles
from slotwise.logs.table import ROW, Table


def read(table: Table, options: LogOptions, findings: Findings) -> Long | None:
    listed = named(table.columns, "items", "products", "results", "impressions")
    keys = keys_in(table.sample([listed])[listed]) if listed else []
    if not listed or not (options.chosen in keys or columns_for(keys, "chosen")):
        return None
    # A page's own `id` or `price` is not its items'.
    outer = [column for column in table.columns if column not in (*keys, listed, "items", "place")]
    frame = table.whole([*outer, listed], MAX_ROWS).rename({listed: "items"})
    frame = with_items(frame, [f"items.{key}" for key in keys])
    frame = frame.rename({f"items.{key}": key for key in keys if key != "place"})
    origins = {}
    if options.page is AUTO and not named(outer, *usual("page_id")):
        frame, origins["page"] = frame.with_columns(page_id=pl.col(ROW)), "each row"
    if options.position is AUTO and not columns_for(keys, "position"):
        frame, origins["position"] = frame.with_columns(position="place"), f"order of {listed}"
    rows = table.reshaped(frame)
    roles = find_roles(rows, options.settled(rows.columns))
    return Long("a page in each row", rows, roles, roles | origins)
