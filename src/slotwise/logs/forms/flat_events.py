"""A row for each event and item, with a column that names the event."""

from collections.abc import Sequence

import polars as pl

from slotwise.logs.findings import Findings
from slotwise.logs.forms.events import as_pages
from slotwise.logs.forms.long import Long, choose, fullest, other_columns
from slotwise.logs.forms.stream import CLICK, PURCHASE, REFUND, SHOWN, Stream, plain_names
from slotwise.logs.names import AUTO, columns_for, named, required_column, usual
from slotwise.logs.nested import keys_in, list_of_objects
from slotwise.logs.options import MAX_ROWS, LogOptions
from slotwise.logs.table import ROW, Table
from slotwise.logs.values import is_missing, looks_numeric, rough_numbers

_WORDS = {
    SHOWN: "viewitemlist impression impressions imp shown show display displayed served "
    "listviewed listview exposure listfiltered viewedproductcategory",
    CLICK: "selectitem selectcontent click clicked clk clickthrough select selected tap "
    "clickedproduct",
    PURCHASE: "purchase purchased order ordered ordercompleted orderplaced placedorder transaction "
    "checkoutcompleted completedorder buy sale conversion booking booked",
    REFUND: "refund refunded orderrefunded ordercancelled ordercanceled return returned "
    "orderreturned cancellation chargeback",
}
_SUBJECTS = ("", "product", "item", "list", "listing", "result", "recommendation", "ecommerce")
KINDS = {
    subject + word: kind
    for kind, words in _WORDS.items()
    for word in words.split()
    for subject in _SUBJECTS
}
_VIEWS = ("view", "viewed", "itemview", "itemviewed", "productview", "productviewed")
_VAGUE_NAMES = ("event_action", "interaction_type", "interaction", "type")


def read(table: Table, options: LogOptions, findings: Findings) -> Long | None:
    if options.chosen is not AUTO:
        return None
    columns = table.columns
    events = columns_for(columns, "event")
    has_outcome = bool(set(columns_for(columns, "chosen")) - {"quantity"})
    if not has_outcome:  # beside an outcome, a `type` is more likely the product's
        events += filter(None, (named(columns, name) for name in _VAGUE_NAMES))
    for event in events:
        names = set(plain_names(table.sample([event])[event]).drop_nulls())
        kinds = KINDS
        if SHOWN not in map(KINDS.get, names):  # a view with no position is of the product's page
            views = _VIEWS if named(columns, *usual("position")) else _VIEWS[:1]
            kinds = KINDS | dict.fromkeys(views, SHOWN)
        present = {kinds[name] for name in names if name in kinds} - {REFUND}
        if len(present) > has_outcome or names & {"viewitemlist", "selectitem"}:
            form = "Google Analytics 4's events" if "viewitemlist" in names else "events"
            stream = Stream(form, event, kinds, "")
            return as_pages(table, options, findings, _rows(table, options, stream), stream)
    return None


def _rows(table: Table, options: LogOptions, stream: Stream) -> pl.DataFrame:
    """As in Segment's events, one may list its `products` while another is about a single one."""
    listed = named(table.columns, "products")
    keys = keys_in(table.sample([listed])[listed]) if listed else []
    if not (listed and keys):
        return whole(table, stream_in(table, options, table.columns, stream))
    single = {f"items.{key}": listed[: -len("products")] + key for key in keys}
    # Beside the list, a revenue is the whole order's.
    rest = [c for c in table.columns if c not in single.values() and not named([c], "revenue")]
    stream_in(table, options, [*single, *rest], stream)
    single = {field: column for field, column in single.items() if field in sources(stream)}
    frame = whole(table, stream, listed, *single.values()).rename({listed: "items"})
    frame = with_items(frame, list(single))
    frame = frame.with_columns(pl.coalesce(f, c) for f, c in single.items() if c in frame.columns)
    stream.is_nested, stream.position = True, stream.position or "place"
    return with_places(frame, stream)


def stream_in(table: Table, options: LogOptions, columns: Sequence[str], stream: Stream) -> Stream:
    """Fill in its columns, by their usual names."""
    item = choose(table, columns, options.item, *usual("item"))
    stream.item = item or required_column(table.name, columns, "item")
    stream.visitor = fullest(table, columns, *usual("visitor"), *usual("session"))
    stream.account = named(columns, "user_id", "customer_id")
    pages = usual("page_id") if stream.visitor else usual("page")
    stream.page = choose(table, columns, options.page, *pages)
    stream.list_name = choose(table, columns, AUTO, *usual("list"))
    stream.time = choose(table, columns, AUTO, *usual("time"))
    stream.position = choose(table, columns, options.position, *usual("position"), "index")
    stream.price = choose(table, columns, options.price, *usual("unit_price"))
    stream.revenue = choose(table, columns, AUTO, "item_revenue", "revenue")
    stream.quantity = named(columns, *usual("quantity")) or _units(table, stream.event)
    stream.refunded = named(table.columns, "refund_value", "refund_amount")
    stream.order = choose(table, columns, AUTO, *usual("order"))
    stream.variant = choose(
        table, columns, AUTO, "item_variant", "variant", "variant_id", "product_variant"
    )
    stream.others = other_columns(table, options, columns)
    return stream


def _units(table: Table, event: str) -> str | None:
    """A column of counts that most events leave empty."""
    for column in filter(table.can_read, columns_for(table.columns, "units")):
        cells = table.sample([event, column])[column]
        if looks_numeric(cells) and (rough_numbers(cells) > 0).sum() < len(cells) / 2:
            return column
    return None


def sources(stream: Stream) -> list[str]:
    """The columns that it names."""
    fields = (value for name, value in vars(stream).items() if name != "form")
    return [*(value for value in fields if isinstance(value, str)), *stream.others.values()]


def whole(table: Table, stream: Stream, *more: str) -> pl.DataFrame:
    return table.whole([c for c in (*sources(stream), *more) if c in table.columns], MAX_ROWS)


def with_items(frame: pl.DataFrame, fields: list[str]) -> pl.DataFrame:
    """A row for each of the `items`, with these `items.*` fields and its `place` from 1."""
    items = list_of_objects(frame["items"], (name.removeprefix("items.") for name in fields))
    frame = frame.with_columns(items).explode("items", empty_as_null=True, keep_nulls=True)
    inner = frame["items"].struct.rename_fields(fields).struct.unnest()
    place = pl.col(ROW).cum_count().over(ROW).cast(pl.String)
    return frame.drop("items").hstack(inner).with_columns(place=place)


def with_places(frame: pl.DataFrame, stream: Stream) -> pl.DataFrame:
    """The order of a list's items stands in for an index that is missing, or the same for all."""
    position = str(stream.position)
    index = frame[position].cast(pl.String)
    is_stuck = (pl.col(position).n_unique().over(ROW) == 1) & (pl.len().over(ROW) > 1)
    useless = is_missing(index) | frame.select(is_stuck).to_series() | (position == "place")
    # A list that counts from 0 may leave that index out.
    base = (pl.col(position).cast(pl.Int64, strict=False) - pl.col("place").cast(pl.Int64)).max()
    base = pl.when(~is_stuck).then(base.over(ROW)).fill_null(0)
    places = frame.select((pl.col("place").cast(pl.Int64) + base).cast(pl.String)).to_series()
    places = places.set(stream.kinds_in(frame).ne_missing(SHOWN), None)
    return frame.with_columns(places.zip_with(useless, index).alias(position))
