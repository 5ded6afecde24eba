"""A placement's products. One keeps its index for good, so retiring it loses nothing."""

import copy
import hashlib
import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from slotwise._arrays import MAX_PAIRS, Floats, check_size
from slotwise.errors import InputError, unknown
from slotwise.features import Vocabulary
from slotwise.live.events import Change
from slotwise.live.settings import Settings, checked_id, id_list
from slotwise.logs.products import MAX_PRODUCTS, Product
from slotwise.optimizer.rules import Rules, no_rules, number_categories, with_pins


class Catalog:
    def __init__(self, settings: Settings, saved: Mapping[str, Any] | None = None) -> None:
        saved = saved or {"products": [], "retired": [], "columns": [], "fingerprints": {}}
        self.products: list[Product] = saved["products"]
        self.retired: set[str] = set(saved["retired"])
        self.vocabulary = Vocabulary.restored(settings.item_features, saved["columns"])
        self.fingerprints: dict[str, str] = saved[
            "fingerprints"
        ]  # of the rows it was last opened with
        self.index = {product["item"]: at for at, product in enumerate(self.products)}
        self.arrange(settings)

    def saved(self) -> dict[str, Any]:
        columns, retired = list(self.vocabulary.columns), sorted(self.retired)
        return {
            "products": self.products,
            "retired": retired,
            "columns": columns,
            "fingerprints": self.fingerprints,
        }

    def check(self, products: Sequence[Product], slots: int, context_columns: int = 0) -> None:
        """Refuse an update that `change` could not apply."""
        count = len(self.products) + sum(product["item"] not in self.index for product in products)
        if count > MAX_PRODUCTS:
            raise InputError(
                f"{count:,} products, retired ones included, is past the limit of {MAX_PRODUCTS:,}."
            )
        check_size(count, slots)
        if count * context_columns > MAX_PAIRS:
            raise InputError(f"Products × context columns is past the limit of {MAX_PAIRS:,}.")
        vocabulary = copy.deepcopy(self.vocabulary)
        for product in products:
            if product.get("features"):
                vocabulary.learn(vocabulary.checked(product["features"]))
            if max(product.get("slots") or [0]) >= slots:
                raise InputError(
                    f"Product {product['item']!r} is allowed in slots {product['slots']}, "
                    f"but the slots are 0 to {slots - 1}."
                )

    def difference(self, products: Sequence[Product]) -> Change:
        """The change since the catalog that it was last opened with; empty if there is none.

        So a restart with the same file does not undo what was changed while it ran.
        """
        prints = {product["item"]: _fingerprint(product) for product in products}
        if prints == self.fingerprints:
            return Change()
        known = self.fingerprints
        return Change(
            [p for p in products if known.get(p["item"]) != prints[p["item"]]],
            [item for item in known if item not in prints],
            prints,
        )

    def replacement(self, products: Sequence[Product]) -> Change:
        """The change that makes these products the only ones on offer."""
        listed = {product["item"] for product in products}
        return Change(products, [item for item in self.ids if item not in listed])

    def change(self, change: Change) -> None:
        for product in change.products:
            at = self.index.setdefault(product["item"], len(self.products))
            if at == len(self.products):
                self.products.append(product)
            else:
                features = self.products[at]["features"] | product["features"]
                self.products[at] = self.products[at] | product | {"features": features}
            self.retired.discard(product["item"])
        self.retired.update(change.retire)
        if change.fingerprints is not None:
            self.fingerprints = change.fingerprints

    def arrange(self, settings: Settings) -> None:
        """Work out the rules that hold for every request."""
        self.ids = list(self.index)
        self.prices = [product["price"] for product in self.products]
        rules = no_rules(len(self.ids), settings.slots, settings.fill)
        rules.free[[self.index[item] for item in self.retired]] = False
        limited = [
            (at, p["slots"]) for at, p in enumerate(self.products) if p.get("slots") is not None
        ]
        if limited:
            rules = rules._replace(allowed=np.ones((len(self.ids), settings.slots), np.bool_))
            for at, slots in limited:
                rules.allowed[at] = False
                rules.allowed[at, slots] = True
        self._labels: list[Any] = []
        if settings.max_per_category is not None:
            labels, caps = [p.get("category") for p in self.products], settings.max_per_category
            category, room, self._labels = number_categories(labels, caps, settings.slots)  # type: ignore[arg-type]
            rules = rules._replace(category=category, room=room)
        self.rules = rules

    def encoded_features(self) -> Floats:
        if not self.vocabulary.names:
            return np.zeros((len(self.ids), 0))
        return self.vocabulary.encode_all(
            [self.vocabulary.checked(p["features"]) for p in self.products]
        )

    def rules_for(self, available: Any, exclude: Any, pin: Any) -> Rules:
        """Ids in `available` and `exclude` that the catalog lacks are passed over."""
        rules = self.rules
        if available is not None:
            offered = np.zeros(len(self.ids), np.bool_)
            offered[self._indices("available", available)] = True
            rules = rules._replace(free=rules.free & offered)
        if exclude is not None and (excluded := self._indices("exclude", exclude)):
            rules = rules._replace(free=rules.free.copy())
            rules.free[excluded] = False
        if pin is None:
            return rules
        if not isinstance(pin, Mapping):
            raise InputError(f"pin must map product ids to slots, not {pin!r}.")
        pins = {self.find(item): slot for item, slot in pin.items()}
        for at in pins:
            if self.ids[at] in self.retired:
                raise InputError(f"Product {self.ids[at]!r} is pinned, but it is retired.")
        return with_pins(rules, pins, lambda at: repr(self.ids[at]), self._labels)

    def find(self, item: Any) -> int:
        item = checked_id("A product's id", item)
        if item not in self.index:
            raise (
                unknown("product", item, self.ids[:20])
                if len(self.ids) <= 20
                else InputError(f"Unknown product {item!r}.")
            )
        return self.index[item]

    def _indices(self, what: str, items: Iterable[Any]) -> list[int]:
        ids = (
            i if isinstance(i, str) else checked_id(f"An id in {what}", i)
            for i in id_list(what, items)
        )
        # A file's ids were trimmed, and the caller's may come from the same padded source.
        found = (self.index[i] if i in self.index else self.index.get(i.strip()) for i in ids)
        return [at for at in found if at is not None]


def _fingerprint(product: Product) -> str:
    return hashlib.blake2b(json.dumps(product, sort_keys=True).encode(), digest_size=6).hexdigest()
