"""An impression log's rows, filtered and parsed but not yet checked as pages."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from slotwise._arrays import Bools, Floats
from slotwise.errors import InputError, listing
from slotwise.logs.names import find_column
from slotwise.logs.request import MAX_ROWS, Request, feature_parts, filtered
from slotwise.logs.roles import Roles, is_mark, page_parts
from slotwise.logs.table import ROW, Table
from slotwise.logs.values import Labels, Numbers, is_marked, is_out_of_stock, looks_numeric

Labelled = tuple[NDArray[np.int32], pl.Series]  # each row's number or −1, and the labels
Features = dict[str, Floats | Labelled]
_SCORE = re.compile("score|relevan", re.IGNORECASE)
_MOST_SCORES = 5


@dataclass
class Rows:
    columns: Roles  # the column that was taken for each role
    number: NDArray[np.uint32]  # in the file
    features: Features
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


def read_rows(
    table: Table, request: Request, columns: Roles, progress: Callable[[float], None]
) -> Rows:
    where, page = request.filters(table), page_parts(table.columns, columns["page"])
    scores = _scores(table, columns) if request.scores else ()
    features = FeatureReader(table, [*request.features, *scores], request.categorical)
    readers = {role: _reader(table, role, column) for role, column in columns.items() if column}
    wanted = [column for role, column in columns.items() if column and role != "page"]
    wanted += [*page, *where, *features.columns.values()]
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
            for reader in (*readers.values(), features):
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
    return Rows(columns, np.concatenate(numbers), features.finish(), from_zero, **found)


def joined(parts: Sequence[str]) -> pl.Expr:
    """One id from several columns, within the limit on an id's length."""
    texts = (pl.col(part).cast(pl.String).fill_null("").str.tail(60) for part in parts)
    return pl.concat_str(texts, separator="+")


def _reader(table: Table, role: str, column: str) -> Any:
    if role in ("page", "item", "by"):
        return Labels(table, column, keep_na=role == "by")
    if role == "available":
        return _Converted(column, lambda cells: ~is_out_of_stock(cells))
    if role == "purchase" and is_mark(column):
        return _Converted(column, lambda cells: is_marked(cells).cast(pl.Float32))
    is_outcome = role in ("chosen", "purchase")
    is_money = role in ("price", "revenue")
    return Numbers(table, column, is_outcome, is_money, small=is_outcome or role == "position")


def _scores(table: Table, columns: Roles) -> Iterator[str]:
    likely = [c for c in table.columns if _SCORE.search(c) and c not in columns.values()]
    for column in likely[:_MOST_SCORES]:
        cells = table.sample([column])[column]
        if cells.cast(pl.Float64, strict=False).null_count() == cells.null_count():
            yield column
