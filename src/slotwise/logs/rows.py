"""An impression log's rows, filtered and parsed but not yet checked as pages."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from slotwise._arrays import Floats
from slotwise.errors import InputError, listing
from slotwise.logs.names import AUTO, Column, column_for, find_column, plain, required_column
from slotwise.logs.table import ROW, Table
from slotwise.logs.values import Labels, Numbers, flag_words, looks_numeric

MAX_ROWS = 200_000_000
_SALES = {"purchased", "purchase", "bought", "bookingbool", "booked", "converted", "conversion"}

Labelled = tuple[NDArray[np.int32], pl.Series]  # each row's number or −1, and the labels


@dataclass(frozen=True)
class Request:
    """Which columns to read, and which rows."""

    page: Column = AUTO
    item: Column = AUTO
    position: Column = AUTO
    chosen: Column = AUTO
    price: Column = AUTO
    features: Sequence[str] = ()
    by: str | None = None
    where: Mapping[str, Any] = field(default_factory=dict)
    categorical: Mapping[str, bool] = field(default_factory=dict)  # if not, the cells decide
    from_zero: bool = False  # positions count from 0, even if the log has no such row


@dataclass
class Rows:
    columns: dict[str, str | None]  # the column that was taken for each role
    number: NDArray[np.uint32]  # in the file
    item: Labelled
    chosen: Floats
    page: Labelled | None
    position: Floats | None
    price: Floats | None
    group: Labelled | None
    features: dict[str, Floats | Labelled]
    notes: list[str]
    from_zero: bool  # does the log count positions from 0?


def read_rows(table: Table, request: Request, progress: Callable[[float], None]) -> Rows:
    columns = _roles(table, request)
    if not isinstance(request.where, Mapping):
        raise InputError(f"where must map columns to values, not {request.where!r}.")
    where = {find_column(table.name, table.columns, c): v for c, v in request.where.items()}
    sources = {name: _feature_column(table, name) for name in request.features}
    readers: dict[str, Any] = {
        role: Labels(column, keep_na=role == "by")
        if role in ("page", "item", "by")
        else Numbers(table, column, role == "chosen", role == "price")
        for role, column in columns.items()
        if column is not None
    }
    features: dict[str, Any] = {}
    wanted = [*filter(None, columns.values()), *where, *(column for column, _ in sources.values())]
    numbers, read, from_zero = [], 0, request.from_zero
    amounts = (columns[role] for role in ("position", "chosen", "price"))
    only_numbers = [column for column in amounts if column and wanted.count(column) == 1]
    for batch in table.batches(wanted, MAX_ROWS, only_numbers):
        read += len(batch)
        if columns["position"]:  # before the filter, which may take out the first position
            from_zero |= batch[columns["position"]].cast(pl.Float64, strict=False).min() == 0
        for column, value in where.items():
            batch = batch.filter(_matches(batch[column], value))
        progress(table.share_read())
        if len(batch) == 0:
            continue
        for name, (column, form) in sources.items():
            if name not in features:
                numeric = (
                    column not in table.categorical and looks_numeric(batch[column]) is not False
                )
                numeric = form == "log" if form else numeric
                numeric = not request.categorical.get(name, not numeric)
                features[name] = Numbers(table, column, flags=True) if numeric else Labels(column)
        for reader in (*readers.values(), *features.values()):
            reader.add(batch)
        numbers.append(batch[ROW].to_numpy())
    if not numbers:
        conditions = listing(f"{column}={value}" for column, value in where.items())
        raise InputError(f"{table.name} has no rows" + (f" with {conditions}." if read else "."))

    found = {role: reader.finish() for role, reader in readers.items()}
    values = {name: reader.finish() for name, reader in features.items()}
    for name, (_, form) in sources.items():
        if form == "log":
            values[name] = np.log(np.where(values[name] > 0, values[name], np.nan))
    notes, header = list(table.notes), set(map(plain, table.columns))
    if (
        request.chosen is AUTO
        and "click" in plain(str(columns["chosen"]))
        and header & _SALES
        and columns["price"]
    ):
        notes.append(
            f"A choice is a click ({columns['chosen']}), and each earns the item's price. "
            "For revenue from sales, name the purchase column as chosen."
        )
    if "random_bool" in table.columns and "random_bool" not in where:
        notes.append(
            "Pages with random_bool=0 were sorted by the site, so their position effects include "
            "the quality of its ranking. Filter on random_bool=1 to use the shuffled pages alone."
        )
    optional = {role: found.get(role) for role in ("page", "position", "price")}
    return Rows(
        columns,
        np.concatenate(numbers),
        found["item"],
        found["chosen"],
        **optional,
        group=found.get("by"),
        features=values,
        notes=notes,
        from_zero=from_zero,
    )


def _roles(table: Table, request: Request) -> dict[str, str | None]:
    name, header = table.name, table.columns
    columns = {
        "page": column_for(name, header, "page", request.page),
        "item": required_column(name, header, "item", request.item),
        "position": column_for(name, header, "position", request.position),
        "chosen": required_column(name, header, "chosen", request.chosen),
        "price": column_for(name, header, "price", request.price),
    }
    for role, column in columns.items():
        for other in list(columns)[: list(columns).index(role)]:
            if column is not None and columns[other] == column:
                raise InputError(
                    f"{name}: column {column!r} cannot be both the {other} and the {role}."
                )
    return columns | {"by": None if request.by is None else find_column(name, header, request.by)}


def _feature_column(table: Table, feature: str) -> tuple[str, str | None]:
    """The feature's column, and "log" or "category" if it is written as in "log(price)"."""
    wrapped = re.fullmatch(r"(log|category)\((.+)\)", feature)
    if wrapped and feature not in table.columns:
        return find_column(table.name, table.columns, wrapped[2]), wrapped[1]
    return find_column(table.name, table.columns, feature), None


def _matches(cells: pl.Series, wanted: Any) -> pl.Series:
    """Equal as text, or as numbers or flags: 1 matches "1.0" and "yes", but "007" only itself."""
    several = isinstance(wanted, Iterable) and not isinstance(wanted, str)
    text = pl.Series(
        [str(value).strip() for value in (wanted if several else [wanted])], dtype=pl.String
    )
    numbers = _as_numbers(text.filter(~text.str.contains(r"^0\d"))).drop_nulls()
    distinct = cells.unique().drop_nulls()
    spelt, midnight = distinct.cast(pl.String), r"[ T]00:00:00(\.0+)?$"
    same = spelt.str.replace(midnight, "").is_in(text.str.replace(midnight, "").implode())
    same |= _as_numbers(spelt).is_in(numbers.implode()) & ~spelt.str.contains(r"^0\d")
    return cells.is_in(distinct.filter(same).implode())


def _as_numbers(text: pl.Series) -> pl.Series:
    values = text.str.replace(r",0+$", "").cast(pl.Float64, strict=False)
    # A long id is not a number: as a float it would equal its neighbours.
    return values.set(values.abs() > 2.0**53, None).fill_null(flag_words(text))
