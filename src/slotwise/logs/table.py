"""A table of any origin, read in batches."""

from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

import polars as pl

from slotwise.errors import InputError

ROW = "\0row"  # the added column that holds each row's number, as its owner would count it

Batches = Iterator[tuple[pl.DataFrame, int]]


@dataclass
class Table:
    name: str
    columns: list[str]
    _read: Callable[[Sequence[str], Collection[str]], Batches]
    decimal_mark: str | None = "."
    share_read: Callable[[], float] = lambda: 1.0
    notes: list[str] = field(default_factory=list)
    is_text: bool = False  # so its numbers may be written in any country's way
    categorical: Collection[str] = ()  # columns that are typed so

    def batches(
        self, wanted: Sequence[str], most: int, numeric: Collection[str] = ()
    ) -> Iterator[pl.DataFrame]:
        """The wanted columns and ROW, without blank rows or repeats of the header.

        Naming those that will only be read as numbers saves time.
        """
        wanted, count = list(dict.fromkeys(wanted)), 0
        for frame, first in _read_ahead(self._read(wanted, numeric)):
            count += len(frame)
            if count > most:
                raise InputError(f"{self.name} has more rows than the limit of {most:,}.")
            text = [column for column in wanted if frame[column].dtype == pl.String]
            frame = frame.with_columns(_trimmed(column) for column in text)
            frame = frame.with_row_index(ROW, first)
            unwanted = pl.all_horizontal(frame[column].is_null() for column in wanted)
            if len(text) == len(wanted) > 1:
                unwanted |= pl.all_horizontal(frame[name].eq_missing(name) for name in wanted)
            yield frame.filter(~unwanted)

    def whole(self, wanted: Sequence[str], most: int) -> pl.DataFrame:
        frames = [frame for frame in self.batches(wanted, most) if len(frame)]
        if not frames:
            raise InputError(f"{self.name} has no rows.")
        return pl.concat(frames)

    def fault(self, row: int, column: str, cause: str) -> InputError:
        return InputError(f"{self.name}, row {row}, column {column!r}: {cause}")


def _read_ahead(batches: Batches) -> Batches:
    """Parse the next batch on another thread while this one is used."""
    with ThreadPoolExecutor(1) as thread:
        coming = thread.submit(next, batches, None)
        while (batch := coming.result()) is not None:
            coming = thread.submit(next, batches, None)
            yield batch


def _trimmed(column: str) -> pl.Expr:
    text = pl.col(column).str.strip_chars()
    return pl.when(text != "").then(text).alias(column)
