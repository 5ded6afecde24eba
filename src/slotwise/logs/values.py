"""Cells as people write them: ids, flags and numbers."""

import numpy as np
import polars as pl

from slotwise._arrays import LARGEST_VALUE, Floats
from slotwise.logs.table import ROW, Table

_TOO_LARGE = f"is not a finite number under {LARGEST_VALUE:g}."
_MISSING = [
    "null",
    "na",
    "n/a",
    "nan",
    "none",
    "nil",
    "#n/a",
    "<na>",
    "\\n",
    "-",
    "–",
    "—",
    "?",
    ".",
]
_NO_ID = ["NULL", "null", "\\N", "N/A", "#N/A", "NaN", "nan", "<NA>"]
_TRUE = ["true", "t", "yes", "y", "x", "on", "wahr", "ja", "vrai", "oui", "sí", "✓"]
_FALSE = ["false", "f", "no", "n", "off", "falsch", "nein", "faux", "non"]
_CODES = r"USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|SEK|NOK|DKK|PLN|BRL|kr\.?|zł|Kč"
_CURRENCY = rf"(?:[A-Z]{{0,2}}\p{{Sc}}|{_CODES})"
_WITH_POINT = r"^[-+]?(?:\d*|[1-9]\d{0,2}(?:,\d{2,3})*,\d{3})(?:\.\d*)?(?:[eE][-+]?\d+)?$"
_WITH_COMMA = r"^[-+]?(?:\d*|[1-9]\d{0,2}(?:\.\d{3})+)(?:,\d*)?(?:[eE][-+]?\d+)?$"


def as_ids(cells: pl.Series, keep_na: bool = False) -> pl.Series:
    """Text, or whole numbers where the source is typed so. `007` stays `007`.

    `keep_na` is for where "NA" is more likely North America, or a product, than a gap.
    """
    if cells.dtype.is_integer():
        return cells
    if cells.dtype.is_float():  # pandas makes floats of whole numbers beside a missing one
        cells = cells.fill_nan(None)
        whole = cells.cast(pl.Int64, strict=False)
        return whole.cast(pl.String).zip_with(whole.eq_missing(cells), cells.cast(pl.String))
    cells = cells.cast(pl.String)
    absent = cells.is_in(_NO_ID + ([] if keep_na else ["NA"]))
    return cells.set(absent, None) if absent.any() else cells


def is_missing(text: pl.Series) -> pl.Series:
    return text.is_null() | text.str.to_lowercase().is_in(_MISSING)


def flag_words(text: pl.Series) -> pl.Series:
    """1 for true and yes, 0 for false and no, and null for anything else."""
    meanings = dict.fromkeys(_TRUE, 1.0) | dict.fromkeys(_FALSE, 0.0)
    return text.str.to_lowercase().replace_strict(meanings, default=None, return_dtype=pl.Float64)


def looks_numeric(cells: pl.Series) -> bool | None:
    """Are nine in ten of the cells numbers or flags? None if all are missing."""
    if cells.dtype != pl.String:
        return True
    text = cells.drop_nulls().head(20_000)
    text = text.filter(~is_missing(text))
    if len(text) == 0:
        return None
    point, comma = _readings(text)
    numbers = (point.is_not_null() | comma.is_not_null()) & ~text.str.contains(
        r"^0\d"
    )  # 007 is a code
    return bool(numbers.sum() >= 0.9 * len(text) or flag_words(text).null_count() == 0)


def _readings(text: pl.Series) -> tuple[pl.Series, pl.Series]:
    """Each cell's value with a decimal point, and with a decimal comma; null if impossible."""
    bare = text.str.normalize("NFKC").str.replace_all(_CURRENCY, "").str.replace_all(r"[\s'’]", "")
    bare = bare.str.replace("−", "-").str.replace(r"^\((.*)\)$|^([^-]+)-$", "-${1}${2}")
    scale = 1.0 + 99.0 * bare.str.ends_with("%").cast(pl.Float64)
    bare = bare.str.strip_suffix("%")
    point = bare.str.extract(f"({_WITH_POINT})").str.replace_all(",", "")
    comma = bare.str.extract(f"({_WITH_COMMA})").str.replace_all(r"\.", "").str.replace(",", ".")
    return point.cast(pl.Float64, strict=False) / scale, comma.cast(
        pl.Float64, strict=False
    ) / scale


class Numbers:
    """A numeric column, gathered batch by batch. A missing cell becomes NaN.

    Whether "1.234" is about one or about a thousand is settled by the whole column, so the cells
    that are not plain are put aside until its end.
    """

    def __init__(self, table: Table, column: str, flags: bool = False, money: bool = False) -> None:
        self._table, self._column, self._flags, self._money = table, column, flags, money
        self._parts: list[Floats] = []
        self._aside: list[pl.DataFrame] = []
        self._count = 0
        self._plain_point: str | None = None  # a cell in which the point must be the decimal mark

    def add(self, batch: pl.DataFrame) -> None:
        cells = batch[self._column]
        values = cells.cast(pl.Float64, strict=False)
        if cells.dtype == pl.String:
            odd = cells.is_not_null() & values.is_null()
            if (
                self._plain_point is None
                and (pointed := cells.str.contains(".", literal=True)).any()
            ):
                odd |= cells.str.contains(r"^-?[1-9]\d{0,2}\.\d{3}$").fill_null(False)
                self._plain_point = next(iter(cells.filter(pointed & ~odd).head(1)), None)
            if odd.any():
                at = odd.arg_true()
                aside = pl.DataFrame(
                    {"at": at + self._count, "row": batch[ROW][at], "text": cells[at]}
                )
                self._aside.append(aside.filter(~is_missing(aside["text"])))
        elif self._plain_point is None and cells.dtype.is_float():
            self._plain_point = next(map(str, cells.filter(cells.floor() < cells).head(1)), None)
        numbers = values.to_numpy()
        for at in np.flatnonzero(np.abs(numbers) > LARGEST_VALUE)[:1].tolist():
            raise self._table.fault(batch[ROW][at], self._column, f"{cells[at]!r} {_TOO_LARGE}")
        self._parts.append(numbers)
        self._count += len(numbers)

    def finish(self) -> Floats:
        numbers, self._parts = np.concatenate([np.empty(0), *self._parts]), []
        if any(map(len, self._aside)):
            aside = pl.concat(self._aside)
            spellings = aside.unique("text", keep="first", maintain_order=True)
            values = aside["text"].replace_strict(spellings["text"], self._settle(spellings))
            numbers[aside["at"].to_numpy()] = values.to_numpy()
        return numbers

    def _settle(self, spellings: pl.DataFrame) -> pl.Series:
        text = spellings["text"]

        def refuse(wrong: pl.Series, cause: str) -> None:
            for at in wrong.arg_true().head(1):
                raise self._table.fault(
                    spellings["row"][at], self._column, f"{text[at][:80]!r} {cause}"
                )

        point, comma = _readings(text)
        if self._flags:
            point, comma = point.fill_null(flag_words(text)), comma.fill_null(flag_words(text))
        kind = "a number, true/false or yes/no" if self._flags else "a number"
        refuse(point.is_null() & comma.is_null(), f"is not {kind}.")
        refuse(point.fill_null(comma).abs() > LARGEST_VALUE, _TOO_LARGE)
        signs = text.str.extract(f"({_CURRENCY})")
        for sign in signs.drop_nulls().head(1):
            refuse(signs != sign, f"is in another currency than the cells with {sign}.")
        pointed = self._plain_point or next(iter(text.filter(comma.is_null())), None)
        if pointed:
            refuse(point.is_null(), f"has a decimal comma, but {pointed!r} has a decimal point.")
            return point
        if point.has_nulls() or self._table.decimal_mark == ",":
            return comma
        # Money seldom has three decimals, so "1.120" may be thousands in any kind of file.
        dotted = (point < comma).any() and (
            signs.is_not_null().any() or (self._money and self._table.is_text)
        )
        if self._table.decimal_mark is None or dotted:
            refuse(point != comma, "may hold a decimal mark or a thousands separator. "
                   "Leave out the separator, or add a fourth decimal.")  # fmt: skip
        return point


def numbers_in(
    table: Table, frame: pl.DataFrame, column: str, flags: bool = False, money: bool = False
) -> Floats:
    gathered = Numbers(table, column, flags, money)
    gathered.add(frame)
    return gathered.finish()


class Labels:
    """A column of ids or categories, gathered batch by batch and numbered in natural order."""

    def __init__(self, column: str, keep_na: bool = False) -> None:
        self._column, self._keep_na = column, keep_na
        self._parts: list[pl.Series] = []
        self._text = pl.Categorical(pl.Categories.random())

    def add(self, batch: pl.DataFrame) -> None:
        cells = batch[self._column]
        if cells.dtype == pl.String:  # ids that are plain whole numbers are far quicker as such
            numbers = cells.cast(pl.UInt64, strict=False)
            padded = (cells.str.starts_with("0") & (cells != "0")) | cells.str.starts_with("+")
            if numbers.null_count() == cells.null_count() and not padded.any():
                cells = numbers
        ids = as_ids(cells, self._keep_na)
        self._parts.append(ids if ids.dtype.is_integer() else ids.cast(self._text))

    def finish(self) -> tuple[np.ndarray, pl.Series]:
        """Each row's number, or −1 if it is missing, and the labels."""
        if len({part.dtype for part in self._parts}) > 1:
            self._parts = [part.cast(pl.String).cast(self._text) for part in self._parts]
        cells, self._parts = pl.concat(self._parts), []
        distinct = cells.unique().drop_nulls()
        if cells.dtype.is_integer():
            distinct = distinct.sort()
        else:
            text = distinct.cast(pl.String).str.normalize("NFC")
            keys = pl.DataFrame({"number": text.cast(pl.Int64, strict=False), "text": text})
            distinct = distinct[
                keys.select(pl.arg_sort_by("number", "text", nulls_last=True)).to_series()
            ]
            text = distinct.cast(pl.String).str.normalize("NFC")
            return _numbered(cells.to_physical(), distinct.to_physical(), text)
        return _numbered(cells, distinct, distinct.cast(pl.String))


def _numbered(
    cells: pl.Series, distinct: pl.Series, text: pl.Series
) -> tuple[np.ndarray, pl.Series]:
    """`text` labels `distinct`; neighbours that are spelt alike share a number."""
    if len(distinct) == 0:
        return np.full(len(cells), -1, np.int32), text
    numbers, keys = text.rle_id().cast(pl.Int32), distinct.to_numpy()
    if keys.min() >= 0 and keys.max() < 4 * len(cells) + 1000:  # an array is quicker than a hash
        lookup = np.full(int(keys.max()) + 2, -1, np.int32)
        lookup[keys] = numbers.to_numpy()
        rows = lookup[cells.cast(pl.Int64).fill_null(-1).to_numpy()]
    else:
        rows = cells.replace_strict(distinct, numbers, default=-1).to_numpy(writable=True)
    return rows, text.filter(numbers.is_first_distinct())
