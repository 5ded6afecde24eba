"""Bytes in any usual encoding, as blocks of UTF-8 that end where a row does."""

import codecs
import re
from collections.abc import Iterator
from typing import IO

from slotwise.errors import InputError, quoted

BLOCK = 8 << 20  # small enough that the allocator reuses its memory
MAX_ROW_BYTES = 64 << 20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gb18030", "cp949"]
_UTF8_LETTER = re.compile(rb"[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}")


class Decoder:
    def __init__(
        self, name: str, encoding: str | None = None, notes: list[str] | None = None
    ) -> None:
        """Without an `encoding` it is guessed, and `notes` is told if that was not UTF-8."""
        self._name, self._notes = name, [] if notes is None else notes
        self._given = None if encoding is None else _codec(encoding)
        self._code_page: str | None = None

    def blocks(self, stream: IO[bytes], size: int = BLOCK) -> Iterator[bytes]:
        rest = b""
        for block in self._narrow(stream, size):
            block = rest + block if rest else block
            end = _last_row_end(block)
            rest = block[end:]
            if len(rest) > MAX_ROW_BYTES:
                raise InputError(f"{self._name} has a quote that is never closed, or no rows.")
            if end:
                yield self._as_utf8(block[:end] if rest else block)
        if rest.strip(b"\x1a\0 \r\n"):
            yield self._as_utf8(rest.rstrip(b"\x1a\0"))

    def _narrow(self, stream: IO[bytes], size: int) -> Iterator[bytes]:
        """Blocks in which a newline is the one byte, with no byte-order mark."""
        block = stream.read(size)
        wide = self._given or _wide_encoding(block[:4096])
        decoder = codecs.getincrementaldecoder(wide)() if wide else None
        block, lone_returns = block.removeprefix(codecs.BOM_UTF8), None
        while block:
            if decoder:
                try:
                    block = decoder.decode(block).removeprefix("\ufeff").encode()
                except UnicodeError as error:
                    raise InputError(f"{self._name} is not {wide} text: {error}.") from None
            elif not block.endswith(b"\n"):
                block += stream.readline(1 << 16)  # ending on a row saves two copies of the block
            if lone_returns is None:
                lone_returns = block.count(b"\r", 0, 1 << 16) > 2 * block.count(b"\n", 0, 1 << 16)
            yield block.replace(b"\r", b"\n") if lone_returns else block
            block = stream.read(size)

    def _as_utf8(self, block: bytes) -> bytes:
        if block.isascii():
            return block
        if self._code_page is None:
            try:
                block.decode()
            except UnicodeDecodeError as error:
                self._code_page = self._guess(block, error.start)
                self._notes.append(
                    f"The file was read as {self._code_page}. If names look wrong, give its "
                    "encoding, or save it as UTF-8."
                )
            else:
                return block.replace(codecs.BOM_UTF8, b"")  # left inside by joining files
        try:
            return block.decode(self._code_page).encode()
        except UnicodeDecodeError as error:
            raise self._unreadable(block, error.start) from None

    def _guess(self, block: bytes, fault: int) -> str:
        from charset_normalizer import from_bytes

        lines = [line for line in block[: fault + (1 << 20)].split(b"\n") if not line.isascii()]
        sample = b"\n".join(lines[:500])
        high = re.findall(rb"[\x80-\xff]+", sample)
        valid = sum(_decoded(line, "utf-8") is not None for line in lines[:500])
        eastern = _eastern_code_page(sample, high)
        if 4 * len(_UTF8_LETTER.findall(sample)) > sum(map(len, high)) and (
            not eastern or 3 * valid > len(lines[:500])
        ):
            raise self._unreadable(block, fault)  # mostly UTF-8, so a code page would garble it
        # Accents stand alone among ASCII letters. Statistics cannot tell such code pages apart.
        if sum(map(len, high)) < 1.5 * len(high):
            return "cp1250" if re.search(rb"[\x8d\x8f\x9d]", sample) else "cp1252"
        letters = b"".join(high)
        if (
            min(letters.translate(None, b"\xa8\xb8\xb9") or b"\0") >= 0xC0
            and sorted(letters)[len(letters) // 2] >= 0xE0
        ):
            return "cp1251"  # words of mostly small Cyrillic letters
        if eastern:
            return eastern
        best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
        return best.encoding if best else "cp1252"

    def _unreadable(self, block: bytes, fault: int) -> InputError:
        nearby = block[max(fault - 30, 0) : fault + 30].decode(errors="replace")
        return InputError(f"{self._name} mixes text encodings near {nearby!r}. Save it as UTF-8.")


def _codec(encoding: str) -> str:
    try:
        b"\0\0\0\0".decode(encoding)
    except (LookupError, TypeError, ValueError):
        raise InputError(
            f"Unknown encoding {quoted(encoding)}. Some are utf-8, cp1252, gbk and shift_jis."
        ) from None
    return encoding


def _decoded(data: bytes, encoding: str) -> str | None:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        return None


def _eastern_code_page(sample: bytes, high: list[bytes]) -> str | None:
    """Korean and Chinese share their bytes, but Korean uses only a part of the range."""
    if any(len(run) % 2 for run in high):
        return None
    korean = _decoded(sample, "euc_kr")
    if korean and not re.search("[\u3040-\u9fff\uf900-\ufaff]", korean):
        return "cp949"
    chinese = _decoded(sample, "gb2312")
    return "gb18030" if chinese and not re.search("[\u3040-\u30ff]", chinese) else None


def _wide_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 5 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _last_row_end(block: bytes) -> int:
    """Just past the last newline that is not inside quotes, or 0."""
    last = end = block.rfind(b"\n") + 1
    quotes = block.count(b'"', 0, end) if b'"' in block else 0
    for _ in range(1000):
        if quotes % 2 == 0 or end == 0:
            return end
        earlier = block.rfind(b"\n", 0, end - 1) + 1
        quotes, end = quotes - block.count(b'"', earlier, end), earlier
    return last  # no cell has this many lines, so the odd quote is an inch mark
