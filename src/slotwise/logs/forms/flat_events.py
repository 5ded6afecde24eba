"""A row for each event and item, with a column that names the event."""

from collections.abc import Sequence

import polars as pl

from slotwise.logs.findings import Findings
from slotwise.logs.forms.events import CLICK, PURCHASE, SHOWN, Stream, as_pages, plain_names
from slotwise.logs.forms.long import Long, choose, other_columns
from slotwise.logs.names import AUTO, USUAL_NAMES, column_for, columns_for, required_column
from slotwise.logs.request import MAX_ROWS, Request
from slotwise.logs.table import Table

_WORDS = {
    SHOWN: "viewitemlist impression impressions shown show display displayed served "
    "productimpression itemimpression productlistviewed listview exposure",
    CLICK: "selectitem click clicked productclick productclicked itemclick select tap",
    PURCHASE: "purchase purchased order ordered ordercompleted transaction buy sale conversion",
}
KINDS = {word: kind for kind, words in _WORDS.items() for word in words.split()}


def usual(role: str) -> list[str]:
    return USUAL_NAMES[role].split()


def read(table: Table, request: Request, findings: Findings) -> Long | None:
    if request.chosen is not AUTO:
        return None
    for event in columns_for(table.columns, "event"):
        names = set(plain_names(table.sample([event])[event]).drop_nulls())
        kinds = KINDS if SHOWN in map(KINDS.get, names) else KINDS | {"view": SHOWN}
        present = {kinds[name] for name in names if name in kinds}
        has_outcome = column_for(table.name, table.columns, "chosen") not in (None, "quantity")
        if len(present) > has_outcome or names & {"viewitemlist", "selectitem"}:
            form = "Google Analytics 4's events" if "viewitemlist" in names else "events"
            stream = stream_in(table, request, table.columns, Stream(form, event, kinds, ""))
            return as_pages(table, request, findings, whole(table, stream), stream)
    return None


def stream_in(table: Table, request: Request, columns: Sequence[str], stream: Stream) -> Stream:
    """Fill in its columns, by their usual names."""
    item = choose(table, columns, request.item, *usual("item"))
    stream.item = item or required_column(table.name, columns, "item")
    stream.visitor = choose(table, columns, AUTO, *usual("visitor"), *usual("session"))
    pages = usual("page_id") if stream.visitor else usual("page")
    stream.page = choose(table, columns, request.page, *pages)
    stream.list_name = choose(table, columns, AUTO, *usual("list"))
    stream.time = choose(table, columns, AUTO, *usual("time"))
    stream.position = choose(table, columns, request.position, *usual("position"), "index")
    stream.price = choose(table, columns, request.price, *usual("price")[:-1])
    stream.revenue = choose(table, columns, AUTO, "item_revenue", "revenue")
    stream.quantity = choose(table, columns, AUTO, "quantity", "qty")
    stream.order = choose(table, columns, AUTO, "transaction_id", "order_id")
    stream.others = other_columns(table, request, columns)
    return stream


def sources(stream: Stream) -> list[str]:
    """The columns that it names."""
    fields = (value for name, value in vars(stream).items() if name != "form")
    return [*(value for value in fields if isinstance(value, str)), *stream.others.values()]


def whole(table: Table, stream: Stream, *more: str) -> pl.DataFrame:
    return table.whole([c for c in (*sources(stream), *more) if c in table.columns], MAX_ROWS)
