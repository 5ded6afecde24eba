"""What catalogs and tables of attractions share: a row for each product, with an id and a price."""

import re
import warnings
from collections.abc import Sequence

import numpy as np
import polars as pl

from slotwise._arrays import Floats
from slotwise.errors import SlotwiseWarning
from slotwise.logs.names import plain
from slotwise.logs.table import ROW, Table
from slotwise.logs.values import checked_ids, numbers_in

MAX_PRODUCTS = 1_000_000


def product_rows(
    table: Table,
    item: str | None,
    price: str,
    others: list[str],
    optional: Sequence[str] = (),
    rows_each: int = 1,
) -> pl.DataFrame:
    """The table's rows, but for a spreadsheet's last row of totals."""
    columns = [*filter(None, [item]), price, *others]
    frame = table.whole_with(columns, optional, rows_each * MAX_PRODUCTS)
    if len(frame) > 1 and "```" in map(
        str, frame.row(-1)
    ):  # the end of a block pasted from Markdown
        frame = frame[:-1]
    if (
        item
        and len(frame) > 2
        and re.fullmatch(r"(grand)?(totals?|sum|summe|gesamt)", plain(str(frame[item][-1])))
    ):
        prices = numbers_in(table, frame, price, money=True)
        if np.isnan(prices[-1]) or np.isclose(prices[-1], prices[:-1].sum(), rtol=1e-3):
            table.notes.append(f"Row {frame[ROW][-1]} holds totals, and was left out.")
            frame = frame[:-1]
    return frame


def warn_of_notes(table: Table) -> None:
    for note in table.notes:
        warnings.warn(f"{table.name}: {note}", SlotwiseWarning, stacklevel=3)


def product_ids(table: Table, frame: pl.DataFrame, column: str) -> list[str]:
    ids = checked_ids(table, frame, frame[column])
    table.refuse(frame, column, ids.is_null(), "the id is missing.")
    table.refuse(frame, column, ~ids.is_first_distinct(), "{} is listed twice.")
    return ids.to_list()


def amounts(table: Table, frame: pl.DataFrame, column: str, money: bool = False) -> Floats:
    amounts = numbers_in(table, frame, column, money=money)
    table.refuse(frame, column, np.isnan(amounts), "the value is missing or NaN.")
    table.refuse(frame, column, amounts < 0, "{} is negative.")
    return amounts
