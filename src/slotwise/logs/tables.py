"""One reader for every table: a file of any usual kind, or a data frame, in batches."""

import gzip
import io
import json
import os
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import IO, Any

import polars as pl

from slotwise.errors import InputError, listing
from slotwise.logs.decoding import Decoder
from slotwise.logs.delimited import header_row, read_blocks, sniff
from slotwise.logs.names import usual_count

ROW = "\0row"  # the added column that holds each row's number, as its owner would count it
MAX_COLUMNS = 10_000
MAX_FILE_BYTES = 100 << 30
MAX_WHOLE_BYTES = 2 << 30  # of a workbook, JSON or packed Parquet, which are read in one piece
_BATCH = 1_000_000

Batches = Iterator[tuple[pl.DataFrame, int]]


@dataclass
class Table:
    name: str
    columns: list[str]
    _read: Callable[[Sequence[str], Collection[str]], Batches]
    decimal_mark: str | None = "."
    share_read: Callable[[], float] = lambda: 1.0
    notes: list[str] = field(default_factory=list)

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


@contextmanager
def open_table(source: Any, kind: str) -> Iterator[Table]:
    """`kind` names a table that is not a file in messages: "the log"."""
    with ExitStack() as stack:
        is_file = isinstance(source, str | os.PathLike)
        try:
            table = _open_file(Path(source), stack) if is_file else _in_memory(source, kind)
            if len(table.columns) > MAX_COLUMNS:
                raise InputError(
                    f"{table.name} has more columns than the limit of {MAX_COLUMNS:,}."
                )
            yield table
        except (
            OSError,
            EOFError,
            zlib.error,
            zipfile.BadZipFile,
            pl.exceptions.PolarsError,
        ) as error:
            cause = getattr(error, "strerror", None) or str(error).splitlines()[0]
            raise InputError(f"Cannot read {source if is_file else kind}: {cause}.") from None


def _open_file(path: Path, stack: ExitStack) -> Table:
    name, file = str(path), stack.enter_context(path.expanduser().open("rb"))
    size = os.fstat(file.fileno()).st_size
    if size > MAX_FILE_BYTES:
        raise InputError(f"{name} is larger than the limit of {MAX_FILE_BYTES >> 30} GiB.")
    stream: Any = file if file.seekable() else io.BufferedReader(io.BytesIO(_all_of(name, file)))
    for _ in range(3):  # an archive may hold a compressed file
        magic = stream.peek(8)[:8]
        if magic.startswith(b"\x1f\x8b"):
            stream = stack.enter_context(gzip.open(stream))  # noqa: SIM115
        elif magic.startswith(b"PK\x03\x04"):
            archive = stack.enter_context(zipfile.ZipFile(stream))
            if {"xl/workbook.xml", "xl/workbook.bin", "content.xml"} & set(archive.namelist()):
                _check_whole(name, sum(member.file_size for member in archive.infolist()))
                stream.seek(0)
                return _workbook(name, _all_of(name, stream))
            stream = stack.enter_context(_only_member(name, archive))
        elif magic.startswith(b"\xd0\xcf\x11\xe0"):
            return _workbook(name, _all_of(name, stream))
        elif magic.startswith(b"PAR1"):
            data = path.expanduser() if stream is file else io.BytesIO(_all_of(name, stream))
            return _lazy(name, pl.scan_parquet(data, glob=False))
        else:
            break
    table = _text(name, stream)
    if file.seekable():
        table.share_read = lambda: file.tell() / size
    return table


def _only_member(name: str, archive: zipfile.ZipFile) -> IO[bytes]:
    files = [m for m in archive.namelist() if not m.endswith("/") and Path(m).name[0] != "."]
    tables = [m for m in files if Path(m).stem.lower() not in ("readme", "license")] or files
    if len(tables) != 1:
        raise InputError(f"{name} must hold one table, but holds: {listing(files) or 'nothing'}.")
    try:
        return archive.open(tables[0])
    except (RuntimeError, NotImplementedError) as error:  # encrypted, or packed in a rare way
        raise InputError(f"Cannot read {name}: {error}.") from None


def _check_whole(name: str, size: int) -> None:
    if size > MAX_WHOLE_BYTES:
        raise InputError(
            f"{name} is past the limit of {MAX_WHOLE_BYTES >> 30} GiB for its format. Use CSV."
        )


def _all_of(name: str, stream: IO[bytes]) -> bytes:
    data = bytearray()
    while block := stream.read(1 << 24):
        data += block
        _check_whole(name, len(data))
    return bytes(data)


def _text(name: str, stream: IO[bytes]) -> Table:
    decoder = Decoder(name)
    blocks = decoder.blocks(stream)
    first = next(blocks, b"")
    start = first[: first.rfind(b"\n", 0, 1 << 20) + 1 or None] if len(first) > 1 << 20 else first
    if not start.strip():
        raise InputError(f"{name} is empty.")
    if start.lstrip()[:200].translate(None, b" \r\n\t").startswith((b'{"', b"[{")):
        return _json(name, chain([first], blocks))
    dialect, notes = sniff(name, start), []
    rest = chain(iter([first]), blocks)

    def read(wanted: Sequence[str], numeric: Collection[str]) -> Batches:
        yield from read_blocks(name, rest, dialect, wanted, numeric)
        if decoder.code_page:
            notes.append(f"The file is not UTF-8, and was read as {decoder.code_page}.")

    return Table(name, dialect.columns, read, dialect.decimal_mark, notes=notes)


def _json(name: str, blocks: Iterator[bytes]) -> Table:
    data = bytearray()
    for block in blocks:
        data += block
        _check_whole(name, len(data))
    is_list = data.lstrip().startswith(b"[")
    try:
        reader = pl.read_json if is_list else pl.read_ndjson
        return _lazy(name, reader(io.BytesIO(data), infer_schema_length=None).lazy())
    except pl.exceptions.PolarsError as error:
        for number, line in enumerate([data] if is_list else data.split(b"\n")):
            try:
                json.loads(line.strip() or b"{}")
            except json.JSONDecodeError as fault:
                place = f"{name}, row {number + fault.lineno}"
                raise InputError(f"{place}: this is not valid JSON ({fault.msg}).") from None
        raise error


def _workbook(name: str, data: bytes) -> Table:
    """The sheet whose header has most usual names; the first, if they tie."""
    import fastexcel

    sheets = []
    try:
        book = fastexcel.read_excel(data)
        for sheet in book.sheet_names:
            cells = book.load_sheet(
                sheet, header_row=None, skip_rows=0, dtypes="string"
            ).to_polars()
            rows = [[(cell or "").strip() for cell in row] for row in cells.head(60).rows()]
            if rows:
                at = header_row(rows)
                sheets.append((usual_count(rows[at]), sheet, rows[at], cells[at + 1 :], at + 2))
    except fastexcel.FastExcelError as error:
        raise InputError(f"Cannot read {name}: {str(error).splitlines()[0]}.") from None
    if not sheets:
        raise InputError(f"{name} is empty.")
    names, sheet, header, body, first = max(sheets, key=lambda found: found[0])

    def read(wanted: Sequence[str], numeric: Collection[str]) -> Batches:
        yield body.select(pl.nth(header.index(column)).alias(column) for column in wanted), first

    table = Table(name, header, read)
    if others := [other[1] for other in sheets if other[0] == names and other[1] != sheet]:
        table.notes.append(f"Only the sheet {sheet!r} was read, and not: {listing(others)}.")
    return table


def _lazy(name: str, frame: pl.LazyFrame) -> Table:
    columns, done = frame.collect_schema().names(), 0
    height = frame.select(pl.len()).collect().item()

    def read(wanted: Sequence[str], numeric: Collection[str]) -> Batches:
        nonlocal done
        chosen = frame.select(pl.nth(columns.index(column)) for column in wanted)
        for done in range(0, height, _BATCH):
            yield _plainly_typed(name, chosen.slice(done, _BATCH).collect()), done + 1

    return Table(name, columns, read, share_read=lambda: done / max(height, 1))


def _plainly_typed(name: str, frame: pl.DataFrame) -> pl.DataFrame:
    """Only numbers, flags and text; a list becomes its members with spaces between."""
    for column in frame:
        if isinstance(column.dtype, pl.List) and not column.dtype.inner.is_nested():
            frame = frame.with_columns(column.cast(pl.List(pl.String)).list.join(" "))
        elif column.dtype.is_nested() or column.dtype == pl.Object:
            raise InputError(f"{name}, column {column.name!r}: its cells must be single values.")
        elif not (column.dtype.is_numeric() or column.dtype in (pl.Boolean, pl.String)):
            frame = frame.with_columns(column.cast(pl.String))
    return frame


def _in_memory(source: Any, name: str) -> Table:
    if isinstance(source, pl.DataFrame | pl.LazyFrame):
        return _lazy(name, source.lazy())
    if type(source).__module__.startswith("pandas") and hasattr(source, "columns"):
        if any(source.index.names) and not set(source.index.names) & set(source.columns):
            source = source.reset_index()
        names = [str(column) for column in source.columns]
        return _by_column(name, names, lambda at: _from_pandas(source.iloc[:, at]))
    if hasattr(source, "__arrow_c_stream__"):
        return _lazy(name, pl.DataFrame(source).lazy())
    if isinstance(source, list | tuple) and all(isinstance(row, Mapping) for row in source):
        if not source:
            raise InputError(f"{name} has no rows.")
        keys = list(dict.fromkeys(key for row in source for key in row))
        names = [str(key) for key in keys]
        return _by_column(
            name, names, lambda at: _from_values([row.get(keys[at]) for row in source])
        )
    raise InputError(
        f"{name} must be a path, a list of dicts, or a Polars, pandas or Arrow table, "
        f"not {type(source).__name__}."
    )


def _by_column(name: str, columns: list[str], series: Callable[[int], pl.Series]) -> Table:
    def read(wanted: Sequence[str], numeric: Collection[str]) -> Batches:
        frame = pl.DataFrame({column: series(columns.index(column)) for column in wanted})
        yield _plainly_typed(name, frame), 1

    return Table(name, columns, read)


def _from_pandas(column: Any) -> pl.Series:
    values = column.to_numpy()
    if values.dtype.kind in "iufb":
        return pl.Series(values, nan_to_null=True)
    return _from_values(column.astype(object).where(column.notna(), None).tolist())


def _from_values(values: list[Any]) -> pl.Series:
    kinds = set(map(type, values)) - {type(None)}
    if kinds in ({str}, {bool}, {float}):
        return pl.Series(values)
    return pl.Series([_as_text(value) for value in values], dtype=pl.String)


def _as_text(value: Any) -> str | None:
    if isinstance(value, list | tuple | set | range):
        return " ".join(map(str, value)) or "none"
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return None if value is None or value != value else str(value)
