"""Dates and times as people write them, in seconds since 1970. With no zone they are in UTC."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from slotwise._limits import DAY

_HOURS = (
    " %T%.f",
    " %T%.f%#z",
    " %R",
    " %R%#z",
    "",
    " %I:%M:%S %p",
    " %I:%M %p",
    " %I:%M:%S %p%#z",
)
_PLAIN_DAYS = ("%Y/%m/%d", "%d %B %Y", "%B %d %Y", "%Y%m%d")
_SHORT_DAY = r"^(\d\d-\d\d-\d\d)(?:\D|$)"
_ROUNDED = r"^\d\.\d{1,6}E\+\d+$"  # by a spreadsheet, to hours or days
_SPREADSHEET_DAYS, _SPREADSHEET_EPOCH = (25_569.0, 73_051.0), 25_569.0  # from 1970 to 2100
_SPELLINGS = (
    (r"(\d)T(\d)", "${1} ${2}"),
    (r"(:\d\d),(\d)", "${1}.${2}"),
    (r"\s*\(.*\)$| @|(?i)^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? | at\b|,", ""),
    (r" ?(UTC|GMT) ?([-+])| ([-+]\d\d:?\d\d)$", "${2}${3}"),
    (r" ?(UTC|GMT)$", "Z"),
    (r"(?i) ?([ap])\.?m\b\.?", " ${1}m"),
    (r"(?i)(\d)(st|nd|rd|th)\b", "${1}"),
    (r"(?i)\bsept\b", "sep"),
    (r"^(\d\d?)[-./ ]+([A-Za-z]+)[-./ ]+", "${1} ${2} "),
    (r"^(\d+)[-./] ?(\d\d?)[-./] ?(\d+)\.?", "${1}/${2}/${3}"),
    (r"^(\d\d?/\d\d?/|\d\d? [A-Za-z]+ |[A-Za-z]+ \d\d? )(\d\d)\b", "${1}20${2}"),
    (r"^(\d{8}) ?(\d\d)(\d\d)(\d\d)", "${1} ${2}:${3}:${4}"),
    (r"^(\d{8}) ?(\d\d)(\d\d)$", "${1} ${2}:${3}"),
    (r"\s+", " "),
)


class Times(NamedTuple):
    seconds: pl.Series  # null where a cell is no time
    ambiguous: str | None = None  # a cell such as 01/02/2027, if no other tells; the month is first


def read_times(cells: pl.Series, day_first: bool | None = None) -> Times:
    """From text, or from a count of any unit since 1970, or of a spreadsheet's days."""
    numbers = cells.cast(pl.Float64, strict=False)
    if cells.dtype == pl.String and numbers.count():
        numbers = numbers.set(cells.str.contains(_ROUNDED).fill_null(False), None)
    seconds = _counted(numbers)
    if seconds.null_count() == cells.null_count():
        return Times(seconds)
    text = cells.cast(pl.String)
    seconds = _parsed(seconds, text.str.replace("T", " ", literal=True), ["%F"], _HOURS[:2])
    if seconds.null_count() == cells.null_count():  # the usual case, quickly
        return Times(seconds)
    written = text.filter(seconds.is_null()).drop_nulls().unique(maintain_order=True)
    found, ambiguous = _from_any_spelling(written, day_first)
    return Times(seconds.fill_null(text.replace_strict(written, found, default=None)), ambiguous)


def _counted(numbers: pl.Series) -> pl.Series:
    years = (numbers / 10**digits for digits in (4, 8, 10))  # 20250314, perhaps with 0930 and 00
    if any(each.is_between(1990, 2100).all() for each in years):
        return numbers.clear(len(numbers))
    if numbers.is_between(*_SPREADSHEET_DAYS).all():
        return ((numbers - _SPREADSHEET_EPOCH) * DAY).round(3)
    size = np.abs(numbers.to_numpy())
    return numbers.fill_nan(None) / pl.Series(
        1000.0 ** np.sum([size > 1e11, size > 1e14, size > 1e17], axis=0)
    )


def _with_years_first(written: pl.Series) -> pl.Series:
    """27-03-01 is in 2027, if the column has several days, and they then lie far closer."""
    short = written.str.extract(_SHORT_DAY).unique()
    own, *others = (
        short.str.to_date(form, strict=False).drop_nulls().to_physical().to_numpy()
        for form in ("%y-%m-%d", "%d-%m-%y", "%m-%d-%y")
    )
    if len(own) < max(5, *map(len, others)):
        return written
    is_closest = all(10 * np.ptp(own) < np.ptp(days) for days in others if len(days) > 1)
    return written.str.replace(_SHORT_DAY, "20${0}") if is_closest else written


def _from_any_spelling(written: pl.Series, day_first: bool | None) -> Times:
    text = _with_years_first(written) if day_first is None else written
    for pattern, plain in _SPELLINGS:
        text = text.str.replace_all(pattern, plain)
    is_short = text.str.contains(r"^\d\d?/")
    seconds = _parsed(
        pl.Series([None] * len(text), dtype=pl.Float64), text.set(is_short, None), _PLAIN_DAYS
    )
    if day_first is None and written.str.contains(r"^\d\d?\.").any():
        day_first = True  # as every country that writes dots has it
    # A column has the month first or the day first, never both.
    months, days = (_parsed(seconds, text, [day]) for day in ("%m/%d/%Y", "%d/%m/%Y"))
    if day_first is not None or months.null_count() != days.null_count():
        is_day_first = days.null_count() < months.null_count() if day_first is None else day_first
        return Times(days if is_day_first else months)
    return Times(months, next(iter(written.filter(months.ne_missing(days))), None))


def _parsed(
    seconds: pl.Series, text: pl.Series, days: Sequence[str], hours: Sequence[str] = _HOURS
) -> pl.Series:
    """With its gaps filled, as far as the text has one of these forms."""
    for form in (day + hour for day in days for hour in hours):
        if not (seconds.is_null() & text.is_not_null()).any():
            break
        times = text.str.to_datetime(form, strict=False)
        times = times.set(times.dt.year() < 1000, None)  # 01-02-27 is not in the year 1
        seconds = seconds.fill_null(times.dt.epoch("us") / 1e6)
    return seconds
