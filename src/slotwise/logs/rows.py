"""An impression log's rows, filtered and parsed but not yet checked as pages."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from slotwise._arrays import Bools, Floats
from slotwise.errors import InputError, listing
from slotwise.logs.forms.long import Long
from slotwise.logs.names import find_column, score_columns
from slotwise.logs.options import (
    MAX_ROWS,
    LogOptions,
    currencies_in,
    feature_parts,
    filtered,
    usual_currencies,
)
from slotwise.logs.roles import Roles, is_mark, joined
from slotwise.logs.structure import page_parts
from slotwise.logs.table import ROW, Table
from slotwise.logs.values import (
    Labels,
    Numbers,
    as_ids,
    is_marked,
    is_out_of_stock,
    looks_numeric,
    rough_numbers,
)
from slotwise.logs.witnesses import is_flagged, is_robot, witnesses

Labelled = tuple[NDArray[np.int32], pl.Series]  # each row's number or −1, and the labels
Features = dict[str, Floats | Labelled]


@dataclass
class Rows:
    columns: Roles  # the column that was taken for each role
    number: NDArray[np.uint32]  # in the file
    features: Features
    scores: dict[str, Floats]  # what the site may have ranked by
    from_zero: bool  # does the log count positions from 0?
    item: Labelled
    chosen: Floats
    page: Labelled | None = None
    position: Floats | None = None
    price: Floats | None = None
    purchase: Floats | None = None  # units, where `chosen` is a click
    revenue: Floats | None = None
    available: Bools | None = None
    weight: Floats | None = None  # how many impressions the row stands for
    by: Labelled | None = None
    visitor: NDArray[np.uint64] | None = None  # a hash, or 0
    is_robot: Bools | None = None  # by its user agent
    flagged: dict[str, Bools] = field(default_factory=dict)  # columns that mark bots or refunds
    currency: Sequence[str] = ()  # those that it names, but for a stray one
    sampling: dict[str, Floats] = field(default_factory=dict)  # columns that may be weights

    @property
    def outcomes(self) -> list[Floats]:
        return [each for each in (self.chosen, self.purchase, self.revenue) if each is not None]


class FeatureReader:
    """Features, gathered batch by batch. The first batch tells numbers from categories."""

    def __init__(self, table: Table, names: Sequence[str], categorical: Any) -> None:
        self._table, self._categorical = table, categorical
        parts = {name: feature_parts(table.columns, name) for name in names}
        self.columns = {n: find_column(table.name, table.columns, c) for n, (c, _) in parts.items()}
        self._forms = {name: form for name, (_, form) in parts.items()}
        self._readers: dict[str, Any] = {}

    def add(self, batch: pl.DataFrame) -> None:
        for name, column in self.columns.items():
            if name not in self._readers:
                self._readers[name] = self._reader(name, batch[column])
            self._readers[name].add(batch)

    def finish(self) -> Features:
        values = {name: reader.finish() for name, reader in self._readers.items()}
        for name in (name for name, form in self._forms.items() if form == "log"):
            values[name] = np.log(np.where(values[name] > 0, values[name], np.nan))
        return values

    def _reader(self, name: str, cells: pl.Series) -> Numbers | Labels:
        table, form = self._table, self._forms[name]
        numeric = cells.name not in table.categorical and looks_numeric(cells) is not False
        if self._categorical.get(name, form != "log" if form else not numeric):
            return Labels(table, cells.name)
        return Numbers(table, cells.name, flags=True)


class _Converted:
    def __init__(self, column: str, convert: Callable[[pl.Series], pl.Series]) -> None:
        self._column, self._convert, self._parts = column, convert, list[NDArray[Any]]()

    def add(self, batch: pl.DataFrame) -> None:
        self._parts.append(self._convert(batch[self._column]).to_numpy())

    def finish(self) -> NDArray[Any]:
        return np.concatenate(self._parts)


class _Currencies:
    def __init__(self, column: str) -> None:
        self._column, self._counts = column, Counter[str]()

    def add(self, batch: pl.DataFrame) -> None:
        self._counts += currencies_in(batch[self._column])

    def finish(self) -> list[str]:
        return usual_currencies(self._counts)


def read_rows(long: Long, options: LogOptions, progress: Callable[[float], None]) -> Rows:
    table, columns = long.table, long.roles
    where, page = options.filters(table), page_parts(table.columns, columns["page"])
    features = FeatureReader(table, options.features, options.categorical)
    unused = [c for c in table.columns if c not in (*columns.values(), *long.origins.values())]
    scores = {c: _Converted(c, _as_scores) for c in score_columns(unused) if table.can_read(c)}
    readers = {role: _reader(table, role, column) for role, column in columns.items() if column}
    wanted = [column for role, column in columns.items() if column and role != "page"]
    roles = witnesses([column for column in table.columns if column != columns["item"]])
    checked = {c: _reader(table, role, c) for c, role in roles.items() if table.can_read(c)}
    wanted += [*page, *where, *features.columns.values(), *scores, *checked]
    amounts = (columns.get(role) for role in ("position", "chosen", "price", "purchase"))
    only_numbers = [column for column in amounts if column and wanted.count(column) == 1]
    ids = [c for c in (columns["item"], *page) if c and wanted.count(c) == 1]
    numbers, read, from_zero = [], 0, False
    for batch in table.batches(wanted, MAX_ROWS, only_numbers, ids):
        read += len(batch)
        if columns["position"]:  # before the filter, which may take out the first position
            from_zero |= batch[columns["position"]].cast(pl.Float64, strict=False).min() == 0
        batch = filtered(batch, where)
        if len(page) > 1:
            batch = batch.with_columns(joined(page).alias(str(columns["page"])))
        progress(table.share_read())
        if len(batch):
            for reader in (*readers.values(), features, *scores.values(), *checked.values()):
                reader.add(batch)
            numbers.append(batch[ROW].to_numpy())
    if not numbers:
        conditions = listing(f"{column}={value}" for column, value in where.items())
        raise InputError(f"{table.name} has no rows" + (f" with {conditions}." if read else "."))
    if "random_bool" in table.columns and "random_bool" not in where:
        table.notes.append(
            "Pages with random_bool=0 were sorted by the site, so their position effects include "
            "the quality of its ranking. Filter on random_bool=1 to use the shuffled pages alone."
        )
    found = {role: reader.finish() for role, reader in readers.items()}
    for column, reader in checked.items():
        if (role := roles[column]) in ("flagged", "sampling"):
            found.setdefault(role, {})[column] = reader.finish()
        else:
            found[role] = reader.finish()
    if "item" not in found:
        found["item"] = _places(found["page"][0])
    ranked_by = {c: v for c, reader in scores.items() if not np.isnan(v := reader.finish()).all()}
    number = np.concatenate(numbers)
    return Rows(long.origins, number, features.finish(), ranked_by, from_zero, **found)


def _reader(table: Table, role: str, column: str) -> Any:
    if role in ("page", "item", "by"):
        return Labels(table, column, keep_na=role == "by")
    if role == "visitor":
        return _Converted(column, lambda cells: cells.hash().set(as_ids(cells).is_null(), 0))
    if role == "currency":
        return _Currencies(column)
    if role in ("flagged", "is_robot"):
        return _Converted(column, is_flagged if role == "flagged" else is_robot)
    if role == "sampling":
        return _Converted(column, lambda cells: rough_numbers(cells).cast(pl.Float32))
    if role == "available":
        return _Converted(column, lambda cells: ~is_out_of_stock(cells))
    if role == "purchase" and is_mark(column):
        return _Converted(column, lambda cells: is_marked(cells).cast(pl.Float32))
    is_outcome = role in ("chosen", "purchase")
    is_money = role in ("price", "revenue")
    return Numbers(table, column, is_outcome, is_money, small=is_outcome or role == "position")


def _places(page: NDArray[np.int32]) -> Labelled:
    codes = pl.DataFrame({"page": page}).select(pl.int_range(pl.len()).over("page")).to_series()
    labels = pl.int_range(1, int(codes.to_numpy().max()) + 2, eager=True)
    return codes.to_numpy().astype(np.int32), labels.cast(pl.String)


def _as_scores(cells: pl.Series) -> pl.Series:
    """Nobody asked for the column, so what is not a number is only missing."""
    if cells.dtype == pl.String:
        cells = cells.str.replace(",", ".", literal=True)
    return cells.cast(pl.Float32, strict=False)
