"""What can happen to a placement, a record for each kind, and the form in which each is stored."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from slotwise.features import Value
from slotwise.logs.products import Product

as_json = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode


@dataclass(slots=True)
class Visit:
    """One visitor's page, and what came of it."""

    items: list[int]
    slot: int | None  # of the purchase
    earned: float
    context: dict[str, Value]
    held_out: bool
    share: float  # the holdout's, at the time
    at: float


@dataclass(slots=True)
class Change:
    """A change of the catalog, the settings, or both."""

    products: Sequence[Product] = ()
    retire: Sequence[str] = ()
    fingerprints: dict[str, str] | None = None  # of the catalog that a restart was given
    settings: dict[str, Any] | None = None


@dataclass(slots=True)
class FeatureTypes:
    """Is each feature a number? Its first value settles that, long before it is learned from."""

    context_types: dict[str, bool] = field(default_factory=dict)


Event = Visit | Change | FeatureTypes


def encode(event: Event) -> str:
    fields = {name: getattr(event, name) for name in event.__slots__}
    if isinstance(event, Change):
        fields = {name: value for name, value in fields.items() if value is not None}
    return as_json(fields)


def decode(stored: str) -> Event:
    fields = json.loads(stored)
    if "items" in fields:
        return Visit(**fields)
    return FeatureTypes(**fields) if "context_types" in fields else Change(**fields)
