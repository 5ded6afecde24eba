"""Cells as people write them: ids, flags and numbers."""

from typing import Any

import numpy as np
import polars as pl

from slotwise._arrays import LARGEST_VALUE, Floats
from slotwise.logs.table import ROW, Table, whole_ids

MAX_ID_LENGTH = 256

LOST_DIGITS = "has lost digits, in a spreadsheet or as a float. Export it again, as text."
_TOO_LARGE = f"is not a finite number under {LARGEST_VALUE:g}."
_MISSING = [
    "null",
    "na",
    "n/a",
    "nan",
    "none",
    "nil",
    "#n/a",
    "(not set)",
    "<na>",
    "\\n",
    "-",
    "–",
    "—",
    "?",
    ".",
]
_NO_ID = ["NULL", "null", "\\N", "N/A", "#N/A", "NaN", "nan", "<NA>", "(not set)"]
_INVISIBLE = "[\u00ad\u200b\u200e\u200f\u2060\ufeff]"
_TRUE = ["true", "t", "yes", "y", "x", "on", "wahr", "ja", "vrai", "oui", "sí", "✓"]
_FALSE = ["false", "f", "no", "n", "off", "falsch", "nein", "faux", "non"]
_CODES = (
    r"USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|SEK|NOK|DKK|PLN|BRL|MXN|NZD|SGD|HKD|KRW|ZAR|TRY|CZK|HUF|"
    r"RON|ILS|AED|SAR|THB|MYR|IDR|PHP|VND|TWD|ARS|CLP|COP|PEN|UAH|RUB|EGP|NGN|kr\.?|zł|Kč"
)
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


def checked_ids(table: Table, frame: pl.DataFrame, cells: pl.Series) -> pl.Series:
    """One of the frame's columns as text, with null where an id is missing."""
    ids, column = as_ids(cells, keep_na=True).cast(pl.String), cells.name
    ids = ids.str.normalize("NFC") if table.is_text else ids
    table.refuse(frame, column, ids.str.contains("\\x00"), "the id holds a NUL.")
    table.refuse(frame, column, has_lost_digits(cells), f"{{}} {LOST_DIGITS}")
    too_long = ids.str.len_chars() > MAX_ID_LENGTH
    table.refuse(frame, column, too_long, f"an id may have at most {MAX_ID_LENGTH} characters.")
    return ids


def has_lost_digits(ids: pl.Series) -> pl.Series:
    if ids.dtype.is_float():
        return (ids.abs() > 2.0**53) & ids.is_finite()
    if ids.dtype != pl.String:
        return pl.repeat(False, len(ids), eager=True)
    return ids.str.contains(r"^\d[.,]\d+E\+\d\d$")


def is_missing(text: pl.Series) -> pl.Series:
    return text.is_null() | text.str.to_lowercase().is_in(_MISSING)


def flag_words(text: pl.Series) -> pl.Series:
    """1 for true and yes, 0 for false and no, and null for anything else."""
    meanings = dict.fromkeys(_TRUE, 1.0) | dict.fromkeys(_FALSE, 0.0)
    return text.str.to_lowercase().replace_strict(meanings, default=None, return_dtype=pl.Float64)


def rough_numbers(cells: pl.Series) -> pl.Series:
    """Numbers and flags, and null for the rest: enough to check a guess."""
    values = cells.cast(pl.Float64, strict=False).fill_nan(None)
    return values.fill_null(flag_words(cells)) if cells.dtype == pl.String else values


def whole_if_floats(ids: pl.Series) -> pl.Series:
    """A column of whole numbers that had a gap is often saved with "7.0" for 7."""
    return ids.str.strip_suffix(".0") if ids.str.contains(r"^\d+\.0$").all() else ids


def as_whole_numbers(ids: pl.Series) -> pl.Series:
    """Null where an id is not one. "7.0" is one."""
    return ids.str.strip_suffix(".0").cast(pl.Int64, strict=False)


def is_marked(cells: pl.Series) -> pl.Series:
    """Neither missing nor zero."""
    text = cells.cast(pl.String)
    return ~(
        is_missing(text)
        | text.str.contains(r"^\D*0[^1-9]*$")
        | (flag_words(text) == 0).fill_null(False)
    )


def is_out_of_stock(cells: pl.Series) -> pl.Series:
    words = cells.cast(pl.String).str.to_lowercase().str.replace_all(r"^.*/|[\W_]", "")
    gone = ["outofstock", "soldout", "unavailable", "notavailable", "discontinued"]
    return ((rough_numbers(cells) <= 0) | words.is_in(gone)).fill_null(False)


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

    def __init__(
        self,
        table: Table,
        column: str,
        flags: bool = False,
        money: bool = False,
        small: bool = False,
    ) -> None:
        """`small` numbers, such as counts, are kept in half the memory."""
        self._table, self._column, self._flags, self._money = table, column, flags, money
        self._kind = np.float32 if small else np.float64
        self._parts: list[Any] = []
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
        with np.errstate(over="ignore"):
            self._parts.append(numbers.astype(self._kind, copy=False))
        self._count += len(numbers)

    def finish(self) -> Floats:
        numbers, self._parts = np.concatenate([np.empty(0, self._kind), *self._parts]), []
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

    def __init__(self, table: Table, column: str, keep_na: bool = False) -> None:
        self._table, self._column, self._keep_na = table, column, keep_na
        self._parts: list[pl.Series] = []
        self._text = pl.Categorical(pl.Categories.random())

    def add(self, batch: pl.DataFrame) -> None:
        cells = whole_ids(batch[self._column])
        if cells.dtype == pl.String:
            self._check(cells, batch[ROW])
        for row in batch[ROW].filter(has_lost_digits(cells)).head(1):
            raise self._table.fault(row, self._column, f"the id {LOST_DIGITS}")
        ids = as_ids(cells, self._keep_na)
        self._parts.append(ids if ids.dtype.is_integer() else ids.cast(self._text))

    def finish(self) -> tuple[np.ndarray, pl.Series]:
        """Each row's number, or −1 if it is missing, and the labels."""
        if len({part.dtype for part in self._parts}) > 1:
            self._parts = [part.cast(pl.String).cast(self._text) for part in self._parts]
        cells, self._parts = pl.concat(self._parts), []
        if cells.dtype.is_integer():
            codes, numbers = _numbered(cells)
            return codes, numbers.cast(pl.String)
        codes, physical = _numbered(cells.to_physical())
        anywhere = np.empty(len(physical) + 1, np.int64)
        anywhere[codes] = np.arange(len(codes))
        distinct = cells.gather(anywhere[:-1])
        text = self._one_spelling(distinct.cast(pl.String).str.normalize("NFC"))
        keys = pl.DataFrame({"number": as_whole_numbers(text), "text": text})
        order = keys.select(pl.arg_sort_by("number", "text", nulls_last=True)).to_series()
        renumbered = np.full(len(text) + 1, -1, np.int32)  # those spelt alike share a number
        renumbered[order] = text[order].rle_id()
        return renumbered[codes], text[order].unique(maintain_order=True)

    def _check(self, cells: pl.Series, rows: pl.Series) -> None:
        if (cells.str.len_bytes() > MAX_ID_LENGTH).any():
            cause = f"an id or a category may have at most {MAX_ID_LENGTH} characters."
            for row in rows.filter(cells.str.len_chars() > MAX_ID_LENGTH).head(1):
                raise self._table.fault(row, self._column, cause)
        for row in rows.filter(cells.str.contains("\0", literal=True)).head(1):
            raise self._table.fault(row, self._column, "it holds a NUL.")

    def _one_spelling(self, text: pl.Series) -> pl.Series:
        """Labels that differ only in ways that cannot be seen are one label."""
        if not text.str.contains(r"[^\x21-\x7e ]|  ").any():
            return text
        looks = text.str.replace_all(_INVISIBLE, "").str.replace_all(r"\s+", " ").str.strip_chars()
        both = pl.DataFrame({"text": text, "looks": looks})
        usual = both.select(pl.col("text").min().over("looks")).to_series()
        for at in (usual != text).arg_true().head(1):
            self._table.notes.append(
                f"In column {self._column!r}, values that differ only in their kind of space were "
                f"read as one, such as {usual[at]!r} and {text[at]!r}."
            )
        return usual


def _numbered(cells: pl.Series) -> tuple[np.ndarray, pl.Series]:
    """Whole numbers as their places among the distinct ones, in order, and −1 where missing."""
    keys = cells.fill_null(0).to_numpy()
    if len(keys) and keys.min() >= 0 and keys.max() < 4 * len(keys) + 1000:  # quicker than a hash
        keys, used = keys.astype(np.int32), np.zeros(int(keys.max()) + 1, np.bool_)
        used[keys[cells.is_not_null().to_numpy()] if cells.has_nulls() else keys] = True
        codes = (np.cumsum(used, dtype=np.int32) - 1)[keys]
        codes[cells.is_null().arg_true()] = -1
        return codes, pl.Series(np.flatnonzero(used))
    distinct = cells.unique().drop_nulls().sort()
    places = pl.int_range(len(distinct), dtype=pl.Int32, eager=True)
    codes = cells.replace_strict(distinct, places, default=-1, return_dtype=pl.Int32)
    return codes.to_numpy(writable=True), distinct
