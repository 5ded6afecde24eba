"""CSV and its relatives: find the separator and the header, then read the columns as text."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice

import polars as pl

from slotwise._files import FORMULA_START
from slotwise.errors import InputError
from slotwise.logs.names import usual_count

_SEPARATORS = ",;\t|"
_ROWS_TO_LOOK_AT = 60
_STRAY_QUOTE = re.compile(rb'[^,;\t|"\r\n]"[^,;\t|"\r\n]')
_WRAPPED_ROW = re.compile(rb'^"((?:[^"\n]|"")*+)";*\r?$', re.MULTILINE)
LABELLED_LIST = r"^\S+-[01](?: \S+-[01])+$"  # as in MIND's logs, which have no header


@dataclass(frozen=True)
class Dialect:
    separator: str
    columns: list[str]
    header_lines: int  # up to and including the header
    decimal_mark: str | None  # what the file's other numbers suggest, if anything


def header_row(rows: Sequence[Sequence[str]]) -> int:
    """The row with most usual column names, or else the first that is about as full as any."""
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    wide = [2 * count > max(filled) for count in filled]
    names = [usual_count(row) * is_wide for row, is_wide in zip(rows, wide, strict=True)]
    return names.index(max(names)) if max(names) > 1 else _first_full(filled, names)


def _first_full(filled: list[int], names: list[int]) -> int:
    usual = Counter(filter(None, filled)).most_common(1)
    least = usual[0][0] if usual else 0
    return next(
        row for row, count in enumerate(filled) if count + (names[row] > 0 or least > 3) >= least
    )


def is_wrapped(block: bytes) -> bool:
    """A spreadsheet that took each row for one cell saves it in quotes."""
    rows = _WRAPPED_ROW.findall(block, 0, 1 << 16)
    return sum(bool(re.search(rb"[,;\t].*[,;\t]|\S[,;\t]\S", row)) for row in rows) > 1


def unwrapped(block: bytes) -> bytes:
    return _WRAPPED_ROW.sub(lambda row: row[1].replace(b'""', b'"'), block)


def sniff(name: str, start: bytes) -> Dialect:
    text = start.decode()
    if "\0" in text[:4096]:
        raise InputError(f"{name} is not a table that slotwise can read: it holds binary data.")
    guesses = [_read_start(text, separator) for separator in _SEPARATORS]
    return max(guesses, key=lambda guess: guess[0])[1]


def _read_start(text: str, separator: str) -> tuple[tuple[int, ...], Dialect]:
    """The dialect if this were the separator, and how well it fits."""
    reader = csv.reader(io.StringIO(text, newline="\n"), delimiter=separator, skipinitialspace=True)
    rows, lines = [], []
    try:
        for row in islice(reader, _ROWS_TO_LOOK_AT):
            rows.append(row)
            lines.append(reader.line_num)
    except csv.Error:
        pass  # the rows so far are enough to judge by
    if not rows:
        return (0,), Dialect(separator, [], 0, None)
    at = header_row(rows)
    header, body = [cell.strip() for cell in rows[at]], [row for row in rows[at + 1 :] if row]
    even = sum(len(row) == len(header) for row in body) >= 0.8 * len(body)
    cells = [cell.strip() for row in body for cell in row]
    marks = {m[1] for cell in cells if (m := re.fullmatch(r"-?\d+([.,])(\d\d?|\d{4,})", cell))}
    mark = marks.pop() if len(marks) == 1 else None if separator == ";" else "."
    if any(re.match(LABELLED_LIST, cell) for cell in rows[0]):
        numbered = [f"column {number}" for number in range(1, len(rows[0]) + 1)]
        return (True, 0, even, len(numbered)), Dialect(separator, numbered, 0, mark)
    fit = len(header) > 1, usual_count(header), even, len(header)
    return fit, Dialect(separator, header, lines[at], mark)


def read_blocks(
    name: str,
    blocks: Iterator[bytes],
    dialect: Dialect,
    wanted: Sequence[str],
    numeric: Collection[str],
) -> Iterator[tuple[pl.DataFrame, int]]:
    """Each block's wanted columns, with the number of its first row in the file.

    They are text, but for the `numeric` ones in a later block where all of those are plain numbers.
    """
    width, row = len(dialect.columns), dialect.header_lines + 1
    places = sorted(dialect.columns.index(column) for column in wanted)
    typed = {str(dialect.columns.index(column)): pl.Float64() for column in numeric}
    for number, block in enumerate(blocks):
        if number == 0:
            block = b"".join(block.split(b"\n", dialect.header_lines)[dialect.header_lines :])
        if not block:
            continue
        plain = number > 0 and dialect.separator == "," and b'"' not in block
        try:
            frame = _parse(name, block, dialect.separator, [*places, width], typed if plain else {})
        except InputError:
            frame, typed = _parse(name, block, dialect.separator, [*places, width], {}), {}
        extra = frame.to_series(-1)
        if extra.null_count() < len(extra) and (spilt := extra.str.strip_chars() != "").any():
            raise InputError(
                f"{name}, row {row + spilt.arg_true()[0]}: there are more cells than the header's "
                f"{width}. A value that holds {dialect.separator!r} must be in quotes."
            )
        if b"'" in block:  # an export guards text from spreadsheets with an apostrophe
            frame = frame.with_columns(
                pl.col(pl.String).str.replace(f"^'({FORMULA_START[1:]})", "${1}")
            )
        yield frame.select(pl.col(str(at)).alias(dialect.columns[at]) for at in places), row
        row += len(frame)


def _parse(
    name: str, block: bytes, separator: str, places: list[int], typed: Mapping[str, pl.DataType]
) -> pl.DataFrame:
    """The last of `places` is one past the header, where a row with too many cells shows."""
    header = separator.join(map(str, range(places[-1] + 1))).encode() + b"\n"
    if b'"' in block and (_STRAY_QUOTE.search(block) or block.count(b'"') % 2):
        block = _requoted(name, block, separator)
    try:
        return pl.read_csv(
            header + block,
            separator=separator,
            columns=places,
            infer_schema=False,
            schema_overrides=typed,
            truncate_ragged_lines=True,
        )
    except pl.exceptions.PolarsError as error:
        raise InputError(f"{name} is not well-formed: {str(error).splitlines()[0]}") from None


def _requoted(name: str, block: bytes, separator: str) -> bytes:
    """Python's reader copes with inch marks and spaces before quotes, which Polars' does not."""
    tidy = io.StringIO()
    lines = io.StringIO(block.decode(), newline="")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    writer, last = csv.writer(tidy, delimiter=separator, lineterminator="\n"), ["the header"]
    try:
        for last in reader:
            writer.writerow(last)
    except csv.Error as error:
        before = separator.join(last)[:60]
        raise InputError(
            f"{name} has a misplaced quote in the row after {before!r}: {error}."
        ) from None
    return tidy.getvalue().encode()
