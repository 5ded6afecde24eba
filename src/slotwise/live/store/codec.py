"""How decisions, orders and updates are stored: as JSON, with a version and named fields.

A field at its default is left out, so a new field with a default needs no new version.
"""

import json
import zlib
from collections.abc import Mapping
from operator import methodcaller
from typing import Any, NamedTuple

import msgspec
import numpy as np

from slotwise.live.feedback.reactions import Reactions
from slotwise.live.orders.records import Order
from slotwise.live.state.entries import Entry
from slotwise.live.state.updates import Update
from slotwise.live.store import older

VERSION = 3
_AS_DECIDED = (
    "page",
    "context",
    "held_out",
    "share",
    "notes",
    "since",
    "wait",
    "is_braked",
    "query",
)
_AS_ANSWERED = {
    "reactions": Reactions(),
    "inherited": None,
    "handed_on": False,
    "is_withdrawn": False,
}

# It escapes all but ASCII, which a database of any encoding can hold.
_as_json = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode


class StoredUpdate(NamedTuple):
    number: int
    text: str
    checksum: int | None  # version 1 had none


def checksum(text: str) -> int:
    return zlib.crc32(text.encode())


def encode(record: Update | Order | Mapping[str, Any]) -> str:
    return _as_json({"version": VERSION, **msgspec.to_builtins(record, enc_hook=_plain)})


def decode_update(stored: StoredUpdate) -> Update:
    """Compiled code checks no index, so damage that is still JSON must not reach it."""
    if stored.checksum not in (None, checksum(stored.text)):
        raise ValueError("its checksum is wrong")
    update: Update = _convert(_named(stored.text, older.update), Update)
    return update


def decode_order(text: str) -> Order:
    order: Order = _convert(json.loads(text), Order)
    return order


def encode_decided(entry: Entry) -> str:
    """What was known at the decision, which never changes."""
    return encode({name: getattr(entry, name) for name in _AS_DECIDED})


def encode_answered(entry: Entry) -> str | None:
    fields = {name: getattr(entry, name) for name in _AS_ANSWERED}
    fields = {name: value for name, value in fields.items() if value != _AS_ANSWERED[name]}
    return encode(fields) if fields else None


def decode_entry(columns: dict[str, Any], decided: str, answered: str | None) -> Entry:
    """`columns` are the fields that a query may search by, and so are not in either text."""
    fields = columns | _named(decided, older.decided, columns)
    if answered is not None:
        fields |= _named(answered, older.answered)
    entry: Entry = _convert(fields, Entry)
    if max([*entry.page.shown, *entry.page.usual], default=-1) >= len(entry.page.ids):
        raise IndexError("it shows a product that it does not have")
    return entry


def _plain(value: Any) -> Any:
    """An array, or a caller's own kind of text or number."""
    kinds = (kind for kind in (str, int, float) if isinstance(value, kind))
    return next(kinds, methodcaller("tolist"))(value)


def _named(text: str, upgrade: Any, *more: Any) -> dict[str, Any]:
    content = json.loads(text)
    is_current = isinstance(content, dict) and content.get("version") == VERSION
    return content if is_current else upgrade(content, *more)  # type: ignore[no-any-return]


def _convert(fields: dict[str, Any], kind: Any) -> Any:
    return msgspec.convert(fields, kind, dec_hook=lambda _, rows: np.array(rows, np.float64))
