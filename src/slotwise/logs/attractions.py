"""Tables of attractions, with a row for each product, or for each product and slot."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from slotwise.errors import InputError, listing
from slotwise.logs.names import column_for, find_column, plain, required_column
from slotwise.logs.product_rows import (
    amounts,
    product_ids,
    product_rows,
    warn_of_notes,
)
from slotwise.logs.sources import open_table
from slotwise.logs.table import Table
from slotwise.logs.values import checked_ids
from slotwise.market import Market

_SLOT_COLUMN = re.compile(r"(?:slot|position|pos|attraction|alpha|rank|[skpa])?(\d+)")


def read_attractions(source: Any) -> Market:
    """Item, price, and a column per slot (`1`, `slot_2`); or item, price, position, attraction."""
    with open_table(source, "The table") as table:
        price = required_column(table.name, table.columns, "price")
        item = column_for(table.name, table.columns, "item")
        numbered = [
            (int(m[1]), c) for c in table.columns if (m := _SLOT_COLUMN.fullmatch(plain(c)))
        ]
        numbered = [pair for pair in numbered if not plain(pair[1]).isdecimal()] or numbered
        if item and not numbered and "attraction" in map(plain, table.columns):
            return _long_form(table, item, price)
        if not numbered:
            raise InputError(
                f"{table.name} has no columns of attractions. Name them slot_1, slot_2 and so on. "
                f"Its columns: {listing(table.columns)}."
            )
        slots = {
            number: find_column(table.name, table.columns, c) for number, c in sorted(numbered)
        }
        frame = product_rows(table, item, price, list(slots.values()))
    warn_of_notes(table)
    return Market(
        np.column_stack([amounts(table, frame, column) for column in slots.values()]),
        amounts(table, frame, price, money=True),
        products=product_ids(table, frame, item) if item else None,
        positions=[number + (0 in slots) for number in slots],
        name=Path(table.name).stem,
    )


def _long_form(table: Table, item: str, price: str) -> Market:
    position = required_column(table.name, table.columns, "position")
    value = find_column(table.name, table.columns, "attraction")
    frame = product_rows(table, item, price, [position, value], rows_each=50)
    ids = checked_ids(table, frame, frame[item])
    table.refuse(frame, item, ids.is_null().to_numpy(), "the id is missing.")
    products, first, row = np.unique(ids.to_numpy(), return_index=True, return_inverse=True)
    written = amounts(table, frame, position)
    table.refuse(frame, position, written % 1 > 0, "{} is not a whole number.")
    positions, slot = np.unique(written.astype(int), return_inverse=True)
    prices, repeated = (
        amounts(table, frame, price, money=True),
        ~pl.Series(row * len(positions) + slot).is_first_distinct(),
    )
    table.refuse(frame, position, repeated.to_numpy(), "this item already has this position.")
    table.refuse(frame, price, prices != prices[first][row], "this item has another price above.")
    attraction = np.zeros((len(products), len(positions)))
    attraction[row, slot] = amounts(table, frame, value)
    labels = (positions + (positions[0] == 0)).tolist()
    name = Path(table.name).stem
    warn_of_notes(table)
    return Market(
        attraction, prices[first], products=products.tolist(), positions=labels, name=name
    )
