"""An export of orders, with a row for each line, as a table with a row for each order."""

import warnings
from typing import Any

import polars as pl

from slotwise._limits import DAY, LAST_SECOND, MAX_LINES, MAX_QUANTITY, MAX_REVENUE
from slotwise.errors import InputError, SlotwiseWarning, listing
from slotwise.logs.names import named, usual
from slotwise.logs.sources import open_table
from slotwise.logs.table import ROW, Table
from slotwise.logs.times import read_times
from slotwise.logs.values import checked_ids, is_marked, numbers_in, whole_if_floats

MAX_ROWS = 50_000_000
NO_ITEM = "(no id)"  # a line of postage, say, is still spending
_NAMES = {
    "order": "order_id order_number order_no transaction_id invoice_no invoice invoice_number "
    "invoice_id purchase_id booking_id increment_id order basket_id basket name",
    "time": "order_date order_time order_created_at created_at invoice_date purchase_date "
    f"date_created ordered_at {' '.join(usual('time'))} date day",
    "item": "item item_id lineitem_sku sku product_sku stock_code product_code product_id "
    "variant_sku variant_id product article_id asin",
    "quantity": "quantity qty lineitem_quantity item_quantity product_quantity quantity_purchased "
    "qty_ordered units",
    "price": "unit_price lineitem_price item_cost price item_price product_price",
    "revenue": "revenue line_total item_revenue line_revenue row_total item_total line_amount "
    "sales_value net_sales",
    "discount": "line_discount discount_amount lineitem_discount",
    "part_of": "parent_item_id",  # Magento repeats a configurable product's line for its variant
    "line_refunded": "amount_refunded",
    "total": "total amount order_total",
    "visitor": f"{' '.join(usual('visitor'))} customer_user_id customer email "
    "customer_email billing_email",
    "parent": f"{' '.join(usual('parent'))} parent_id",
    "status": "financial_status order_status status",
    "cancelled": "cancelled_at canceled_at",
    "refunded": "refunded_amount order_refund_amount total_refunded",
}
_TITLES = "lineitem_name product_name item_name product_title description title"
_VOID = r"(?i)^(wc-)?(cancell?ed|refunded|voided|failed|expired|pending[ _]payment)$"


def is_export(source: Any) -> bool:
    """Is the table meant as orders? Then `read_orders` says what it lacks."""
    with open_table(source, "The table") as table:
        order, time = (named(table.columns, *_NAMES[role].split()) for role in ("order", "time"))
        item = named(table.columns, *_NAMES["item"].split())
    return bool(item and (time or order not in (None, named(table.columns, "name"))))


def read_titles(source: Any) -> dict[str, str]:
    """Each product's first name in an export, if it has any."""
    with open_table(source, "The orders") as table:
        item, title = _columns(table)["item"], named(table.columns, *_TITLES.split())
        if title is None:
            return {}
        frame = table.whole([item, title], MAX_ROWS)
        folded = frame[title].cast(pl.String).str.normalize("NFKC")
        titles = {"item": _ids(table, frame, frame[item]), "title": folded}
    return dict(pl.DataFrame(titles).drop_nulls().unique("item", keep="first").iter_rows())


def read_orders(source: Any, day_first: bool | None = None) -> pl.DataFrame:
    """Oldest first: order, time, visitor, is_void and refunded; then a list for each of item,
    quantity, revenue and parent, in which an item's lines are merged."""
    with open_table(source, "The orders") as table:
        columns = _columns(table)
        frame = table.whole(list(columns.values()), MAX_ROWS)
        frame = frame.filter(
            frame[columns["order"]].is_not_null() | frame[columns["item"]].is_not_null()
        )
        lines = _lines(table, _without_totals(table, frame, columns), columns, day_first)
    for key, what in (
        ("item", "item, which count only as spending"),
        ("revenue", "price, which take their product's"),
    ):
        if missing := lines[key].null_count():
            table.notes.append(f"Lines with no {what}: {missing:,}.")
    lines = lines.with_columns(pl.col("item").fill_null(NO_ITEM))
    merged = (
        lines.sort("item")
        .group_by("order", "item", maintain_order=True)
        .agg(
            pl.col("quantity").sum(),
            pl.when(pl.col("revenue").count() > 0).then(pl.col("revenue").sum().round(6)),
            pl.col("parent").drop_nulls().first(),
        )
    )
    facts = lines.group_by("order").agg(
        pl.col("time").min(),
        pl.col("visitor").drop_nulls().first(),
        pl.col("is_void").max(),
        pl.col("refunded").max(),
    )
    orders = facts.join(merged.group_by("order").agg(pl.all()), on="order")
    for order in orders.filter(pl.col("time").is_null())["order"].sort().head(1):
        raise InputError(f"{table.name}: order {order!r} has no time in {columns['time']!r}.")
    for order in orders.filter(pl.col("item").list.len() > MAX_LINES)["order"].head(1):
        raise InputError(f"{table.name}: order {order!r} is past the limit of {MAX_LINES:,} lines.")
    for note in table.notes:
        warnings.warn(f"{table.name}: {note}", SlotwiseWarning, stacklevel=4)
    return orders.sort("time", "order")


def _columns(table: Table) -> dict[str, str]:
    found = {role: named(table.columns, *names.split()) for role, names in _NAMES.items()}
    if found["order"] == named(table.columns, "name") and not named(table.columns, "lineitem_sku"):
        found["order"] = None  # only in Shopify's export is it the order's name
    for role in ("order", "time", "item"):
        if found[role] is None:
            raise InputError(
                f"{table.name} has no {role} column. Its columns: {listing(table.columns, 60)}. "
                f"Usual names: {listing(_NAMES[role].split()[:5])}."
            )
    if found["price"] or found["revenue"]:
        found["total"] = None
    if not found["visitor"]:
        table.notes.append("It has no visitor column, so no line is credited to a page.")
    return {role: column for role, column in found.items() if column}


def _without_totals(table: Table, frame: pl.DataFrame, columns: dict[str, str]) -> pl.DataFrame:
    """A spreadsheet may end with a row that is no line."""
    if len(frame) > 1 and frame[columns["time"]][-1] is None:
        order = frame[columns["order"]]
        if order[-1] is None or not order.is_duplicated()[-1]:
            table.notes.append(f"Row {frame[ROW][-1]} is no order, and was left out.")
            return frame[:-1]
    return frame


def _lines(
    table: Table, frame: pl.DataFrame, columns: dict[str, str], day_first: bool | None
) -> pl.DataFrame:
    def cells(role: str) -> pl.Series:
        return (
            frame[columns[role]]
            if role in columns
            else frame[ROW].clear(len(frame)).cast(pl.String)
        )

    def numbers(role: str) -> pl.Series:
        if role not in columns:
            return cells(role).cast(pl.Float64)
        values = numbers_in(table, frame, columns[role], money=role != "quantity")
        most = MAX_QUANTITY if role == "quantity" else MAX_REVENUE
        table.refuse(
            frame, columns[role], abs(values) > most, f"{{}} is past the limit of {most:g}."
        )
        return pl.Series(values, nan_to_null=True)

    ids = {role: _ids(table, frame, cells(role)) for role in ("order", "item", "visitor", "parent")}
    table.refuse(
        frame,
        columns["order"],
        ids["order"].is_null(),
        "{} is missing, where an order's id must be.",
    )
    if named([cells("visitor").name], "customer_id", "customer_user_id"):
        ids["visitor"] = ids["visitor"].replace("0", None)  # a guest, in WooCommerce
    is_void = cells("status").cast(pl.String).str.contains(_VOID)
    if "cancelled" in columns:
        is_void = is_void.set(is_marked(cells("cancelled")), True)
    lines = pl.DataFrame(ids).with_columns(
        time=_times(table, frame, columns["time"], day_first),
        quantity=numbers("quantity").fill_null(1.0),
        is_void=is_void,
        **{
            role: numbers(role)
            for role in ("revenue", "price", "discount", "refunded", "line_refunded")
        },
    )
    if "total" in columns:
        lines = lines.with_columns(revenue=_line_totals(numbers("total"), lines))
    is_shopify = named(table.columns, "lineitem_sku") and named(table.columns, "discount_amount")
    return _with_money(lines, bool(is_shopify)).filter(~is_marked(cells("part_of")))


def _with_money(lines: pl.DataFrame, has_order_discounts: bool) -> pl.DataFrame:
    """Shopify gives an order's discount, status and refunds only in its first row."""
    listed, discount = pl.col("price") * pl.col("quantity"), pl.col("discount").abs().fill_null(0.0)
    if has_order_discounts:
        discount = (discount.max() * listed / listed.sum()).over("order").fill_nan(0.0)
    revenue, is_void = pl.col("revenue").fill_null(listed - discount), pl.col("is_void")
    lines = lines.with_columns(
        revenue=pl.when(pl.col("quantity") < 0).then(-revenue.abs()).otherwise(revenue)
    )
    # A line that is cancelled alone counts as refunded.
    back = pl.when(is_void).then("revenue").otherwise(pl.col("line_refunded").abs())
    by_line = pl.when(back.count() > 0).then(back.sum()).over("order")
    return lines.with_columns(
        refunded=pl.col("refunded").abs().max().over("order").fill_null(by_line),
        is_void=is_void.min().over("order"),
    )


def _line_totals(total: pl.Series, lines: pl.DataFrame) -> pl.Series:
    """A total that never differs within an order is the order's, and is shared out by quantity."""
    lines, own = lines.with_columns(total=total), pl.col("total")
    if lines.select(own.drop_nulls().n_unique().over("order").max()).item() > 1:
        return total
    units = pl.col("quantity").abs()
    return lines.select((own.max() * units / units.sum()).over("order").fill_nan(0.0)).to_series()


def _ids(table: Table, frame: pl.DataFrame, cells: pl.Series) -> pl.Series:
    return whole_if_floats(checked_ids(table, frame, cells))


def _times(table: Table, frame: pl.DataFrame, column: str, day_first: bool | None) -> pl.Series:
    seconds, ambiguous = read_times(frame[column], day_first)
    is_time = (seconds.abs() < LAST_SECOND).fill_null(False)
    table.refuse(frame, column, ~is_time & frame[column].is_not_null(), "{} is not a time.")
    if ambiguous is not None:
        cause = "{} may have the day or the month first. Say which with --day-first or "
        cause += "--month-first, or in Python with day_first."
        table.refuse(frame, column, frame[column] == ambiguous, cause)
    if (seconds % DAY == 0).all():
        table.notes.append("Its times have no hour, so each is taken as the end of its day.")
        return seconds + (DAY - 1.0)
    return seconds
