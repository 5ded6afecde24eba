"""What a catalog says beside its prices: sales, stock, and several categories in one cell."""

import time

import numpy as np
import polars as pl

from slotwise._arrays import Floats
from slotwise.logs.forms.long import as_seconds
from slotwise.logs.names import has_role, named
from slotwise.logs.nested import members
from slotwise.logs.table import Table
from slotwise.logs.values import numbers_in

_DAY = 86_400.0


def sale_columns(columns: list[str]) -> list[str]:
    """The sale price, and its dates if there are any."""
    price = named(columns, "sale_price", "special_price")
    return list(filter(None, [price, price and named(columns, "sale_price_effective_date")]))


def with_sales(table: Table, frame: pl.DataFrame, columns: list[str], prices: Floats) -> Floats:
    """Today's prices. A sale's dates are `start/end`, and either may be left out."""
    if not columns:
        return prices
    reduced = numbers_in(table, frame, columns[0], money=True)
    is_on = (reduced > 0) & (reduced < prices)
    for dates in columns[1:]:
        parts = frame[dates].cast(pl.String).str.split_exact("/", 1).struct.unnest()
        start, end = (part.str.strip_chars().replace("", None) for part in parts)
        last = as_seconds(end) + _DAY * (end.str.len_chars() == 10)  # the whole of its last day
        is_on &= ~((as_seconds(start).to_numpy() > time.time()) | (last.to_numpy() < time.time()))
    return np.where(is_on, reduced, prices)


def category_lists(cells: pl.Series) -> pl.Series | None:
    """Each cell's categories, if the column is one that may hold several."""
    text = cells.cast(pl.String)
    if not (has_role(cells.name, "categories") or text.str.contains(r'^\[(".*)?\]$').any()):
        return None
    is_json = text.str.starts_with("[").any()
    lists = members(text if is_json else text.str.replace_all(r"\\,", "\x1e"), r"[,|]")
    each = pl.element().str.replace_all("\x1e", ",")
    return lists.list.eval(each.filter(each != ""))
