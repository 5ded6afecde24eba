"""Impressions and clicks, summed by item and position."""

import numpy as np
import polars as pl

from slotwise.errors import InputError, listing
from slotwise.logs.findings import Findings
from slotwise.logs.forms.long import OWN, Long, choose, long_form, other_columns, parsed, picked
from slotwise.logs.names import AUTO, column_for, named, usual
from slotwise.logs.options import MAX_ROWS, LogOptions
from slotwise.logs.table import ROW, Table
from slotwise.logs.values import looks_numeric, rough_numbers


def _sums(*things: str) -> list[str]:
    forms = ("{}s", "{}_count", "n_{}s", "num_{}s", "total_{}s", "sum_{}s")
    return [form.format(thing) for thing in things for form in forms]


_SURE = [*_sums("impression"), "times_shown", "items_viewed_in_list"]
_LIKELY = [*_sums("view", "display", "imp"), "shown", "impr"]
_CLICKS = [*_sums("click"), "items_clicked_in_list"]
_SALES = [*_sums("purchase", "order", "conversion"), "items_purchased"]


def read(table: Table, options: LogOptions, findings: Findings) -> Long | None:
    columns = table.columns
    shown = named([c for c in columns if c not in options.others(columns)], *_SURE, *_LIKELY)
    if isinstance(options.page, str) or named(columns, *usual("page_id")):
        return None
    chosen = choose(table, columns, options.chosen, *_CLICKS, *_SALES, *usual("chosen"))
    item = column_for(table.name, columns, "item", options.item) or named(columns, "item_name")
    if not (chosen and item):
        return None
    if not shown:
        _refuse_bare_sums(table, chosen)
        return None
    sample = table.sample([shown, chosen])
    are_sums = (rough_numbers(sample[chosen]) > 1).any()
    if not (looks_numeric(sample[shown]) and (are_sums or named([shown], *_SURE))):
        return None
    if not are_sums and options.page is AUTO and column_for(table.name, columns, "page"):
        return None
    origins = {
        "item": item,
        "position": choose(table, columns, options.position, *usual("position")),
        "price": choose(table, columns, options.price, *usual("unit_price")),
    }
    rest = [column for column in columns if column != chosen]
    sold = choose(table, rest, options.purchase, *_SALES, *usual("sale"))
    copied = other_columns(table, options, columns) | {OWN[r]: c for r, c in origins.items() if c}
    revenue = named(columns, *usual("revenue")) if sold or named([chosen], *_SALES) else None
    frame = table.whole([*copied.values(), shown, chosen, *filter(None, [sold, revenue])], MAX_ROWS)
    frame = frame.filter(
        ~frame[item].cast(pl.String).str.contains("(?i)^(grand )?totals?$").fill_null(False)
    )
    views, clicks, sales = _counts(table, frame, [shown, chosen, sold])
    cells = picked(frame, copied)
    if revenue:
        each = parsed(table, frame, revenue, money=True) / pl.Series(sales if sold else clicks)
        each = each.set(~each.is_finite().fill_null(False), None)
        role = "revenue" if origins["price"] else "price"
        cells, origins[role] = cells.with_columns(each.alias(OWN[role])), revenue
    rows = pl.concat(
        cells.with_columns(
            pl.lit(clicked).alias(OWN["chosen"]),
            pl.lit(bought).alias(OWN["purchase"]),
            pl.Series(OWN["weight"], times),
        ).filter(times > 0)
        for clicked, bought, times in (
            (0, 0, views - clicks),
            (1, 0, clicks - sales),
            (1, 1, sales),
        )
    )
    origins |= {"chosen": chosen, "purchase": sold, "weight": shown}
    return long_form("totals by item and position", table, options, rows, origins)


def _refuse_bare_sums(table: Table, chosen: str) -> None:
    """Sums of clicks must not be read as one impression each."""
    if named([chosen], *_CLICKS) and not column_for(table.name, table.columns, "page"):
        clicks = rough_numbers(table.sample([chosen])[chosen])
        if 2 * (clicks > 1).sum() > (clicks > 0).sum():
            raise InputError(
                f"{table.name}: {chosen!r} holds totals, but no column says how often each item "
                f"was shown. Name it 'impressions'. Its columns: {listing(table.columns, 60)}."
            )


def _counts(table: Table, frame: pl.DataFrame, columns: list[str | None]) -> list[np.ndarray]:
    counts = [parsed(table, frame, column).fill_null(0.0).to_numpy() for column in columns]
    for column, values in zip(columns, counts, strict=True):
        for at in np.flatnonzero((values < 0) | (values > 1e15))[:1].tolist():
            raise table.fault(frame[ROW][at], str(column), f"{values[at]:g} is not a count.")
    views, clicks, sales = counts
    for at in np.flatnonzero(np.maximum(clicks, sales) > views)[:1].tolist():
        cause = f"{views[at]:g} impressions cannot bring {max(clicks[at], sales[at]):g} choices."
        raise table.fault(frame[ROW][at], str(columns[0]), cause)
    return [views, np.maximum(clicks, sales), sales]
