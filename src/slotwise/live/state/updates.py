"""What can happen to a placement, a record for each kind, and the form in which each is stored."""

import json
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from slotwise._arrays import EMPTY
from slotwise.features import Value
from slotwise.live.feedback.reactions import Reactions
from slotwise.live.state.columns import Features
from slotwise.logs.products import Product


def _as_list(value: Any) -> Any:
    """A record is stored as its fields in order."""
    if isinstance(value, np.ndarray):
        return value.tolist()
    return [getattr(value, name) for name in value.__slots__]


as_json = json.JSONEncoder(separators=(",", ":"), check_circular=False, default=_as_list).encode


class Page(NamedTuple):
    """The products that were shown, and those that the shop would have shown, as they then were."""

    ids: Sequence[str]
    prices: Sequence[float]
    shown: Sequence[int]  # for each slot on the page: a place in `ids`, or EMPTY
    usual: Sequence[int] = ()  # likewise, the shop's own layout, if it has one
    log_ranks: Sequence[float] = ()
    costs: Sequence[float] = ()  # only under the goal of margin
    features: Features | None = None
    price_level: float | None = None  # None: as the catalog's, and so is `offered`
    offered: int = 0

    @classmethod
    def of(cls, items: Sequence[str | None], prices: Sequence[float]) -> "Page":
        """From an id and a price for each slot, which is all that version 1 kept."""
        filled = [slot for slot, item in enumerate(items) if item is not None]
        shown = [EMPTY if item is None else filled.index(slot) for slot, item in enumerate(items)]
        return cls([items[slot] or "" for slot in filled], [prices[slot] for slot in filled], shown)

    @classmethod
    def stored(cls, fields: Sequence[Any]) -> "Page":
        page = cls(*fields)
        return page._replace(features=Features(*page.features)) if page.features else page

    @property
    def items(self) -> list[str | None]:
        return [None if at == EMPTY else self.ids[at] for at in self.shown]

    def slot_of(self, item: str) -> int | None:
        items = self.items
        return items.index(item) if item in items else None


@dataclass(slots=True)
class View:
    """One visitor's page, and what came of it."""

    page: Page
    reactions: Reactions
    context: dict[str, Value]
    held_out: bool
    share: float  # the holdout's, at the time
    at: float
    visitor: str | None = None  # as a key


@dataclass(slots=True)
class CatalogView:
    """A view as version 1 stored it, with places in the catalog for ids."""

    items: list[int]
    slot: int | None
    earned: float
    context: dict[str, Value]
    held_out: bool
    share: float
    at: float


@dataclass(slots=True)
class Change:
    """A change of the catalog, the settings, or both."""

    products: Sequence[Product] = ()
    retire: Sequence[str] = ()
    fingerprints: dict[str, str] | None = None  # of the catalog that a restart was given
    settings: dict[str, Any] | None = None
    costs: dict[str, float] = field(default_factory=dict)  # of products that are otherwise the same


@dataclass(slots=True)
class FeatureTypes:
    """Is each feature a number? Its first value settles that, long before it is learned from."""

    context_types: dict[str, bool] = field(default_factory=dict)
    candidate_types: dict[str, bool] = field(default_factory=dict)


@dataclass(slots=True)
class SetAside:
    """In the place of a damaged update. It does nothing."""

    text: str | None


Update = View | CatalogView | Change | FeatureTypes | SetAside


class StoredUpdate(NamedTuple):
    number: int
    text: str
    checksum: int | None  # version 1 had none


_KINDS: dict[str, type[Update]] = {
    "visit": View,
    "change": Change,
    "types": FeatureTypes,
    "set aside": SetAside,
}
_NAMES = {kind: name for name, kind in _KINDS.items()}


def encode(update: Update) -> str:
    """A JSON list: the kind's name, and then its fields in order."""
    return as_json([_NAMES[type(update)], *_as_list(update)])


def checksum(text: str) -> int:
    return zlib.crc32(text.encode())


def decode(stored: StoredUpdate) -> Update:
    """Compiled code checks no index, so damage that is still JSON must not reach it."""
    if stored.checksum not in (None, checksum(stored.text)):
        raise ValueError("its checksum is wrong")
    content = json.loads(stored.text)
    if isinstance(content, dict):  # version 1 told the kinds apart by their keys
        if "items" in content:
            return CatalogView(**content)
        return FeatureTypes(**content) if "context_types" in content else Change(**content)
    update = _KINDS[content[0]](*content[1:])
    if isinstance(update, View):
        update.page, update.reactions = Page.stored(content[1]), Reactions.stored(content[2])
    return update
