"""A placement's products. One keeps its place for good, so retiring it loses nothing."""

import copy
import hashlib
import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from slotwise._arrays import MAX_PAIRS, Floats, check_size
from slotwise._limits import SUSPECT_JUMP
from slotwise.errors import InputError, unknown
from slotwise.features import Vocabulary
from slotwise.live.checking import checked_id
from slotwise.live.settings import Settings
from slotwise.live.state.numbering import Numbering
from slotwise.live.state.updates import Change
from slotwise.logs.products import MAX_PRODUCTS, Product
from slotwise.optimizer.rules import no_rules, number_categories
from slotwise.policies.requests import Candidates, candidates_of, priced

_AMOUNTS = {"price", "cost"}
PRICE_JUMPS = f"Prices that jumped more than {SUSPECT_JUMP:g}-fold, and may be mistyped"
_LEVEL_STEP = 0.25  # the mean log price is rounded, so that one more product seldom moves it


def values_for(goal: str, prices: Floats, costs: Floats) -> Floats:
    """What a sale is worth. One at a loss counts as nothing."""
    if goal == "margin":
        return np.fmax(prices - costs, 0.0)
    return prices if goal == "revenue" else np.ones(len(prices))


def is_suspect(old: float, new: float) -> bool:
    return 0.0 < SUSPECT_JUMP * min(old, new) < max(old, new)


class Catalog:
    candidates: Candidates

    def __init__(self, settings: Settings, saved: Mapping[str, Any] | None = None) -> None:
        saved = saved or {"products": [], "retired": [], "columns": [], "fingerprints": {}}
        self.products: list[Product] = saved["products"]
        self.retired: set[str] = set(saved["retired"])
        self.vocabulary = Vocabulary.restored(settings.item_features, saved["columns"])
        self.fingerprints: dict[str, str] = saved["fingerprints"]  # of the last restart's rows
        self.jumps: dict[str, float] = saved.get("jumps", {})  # the price before a suspect one
        self.index = {product["item"]: at for at, product in enumerate(self.products)}
        self.numbering = Numbering(settings.slots, saved.get("numbering"))
        self._arrange(settings)
        if "price_level" in saved:
            self.candidates = self.candidates._replace(price_level=saved["price_level"])

    def saved(self) -> dict[str, Any]:
        return {
            "products": self.products,
            "retired": sorted(self.retired),
            "columns": list(self.vocabulary.columns),
            "fingerprints": self.fingerprints,
            "jumps": self.jumps,
            "numbering": self.numbering.saved(),
            "price_level": self.candidates.price_level,
        }

    def check(self, products: Sequence[Product], settings: Settings, context_columns: int) -> None:
        """Refuse an update that `change` could not apply."""
        count = len(self.products) + sum(product["item"] not in self.index for product in products)
        if count > MAX_PRODUCTS:
            raise InputError(
                f"{count:,} products, retired ones included, is past the limit of {MAX_PRODUCTS:,}."
            )
        check_size(count, settings.slots)
        if count * context_columns > MAX_PAIRS:
            raise InputError(f"Products × context columns is past the limit of {MAX_PAIRS:,}.")
        vocabulary = copy.deepcopy(self.vocabulary)
        for product in products:
            if product.get("features"):
                vocabulary.learn(vocabulary.checked(product["features"], lists=True))
            if max(product.get("slots") or [0]) >= settings.slots:
                raise InputError(
                    f"Product {product['item']!r} is allowed in slots {product['slots']}, "
                    f"but the slots are 0 to {settings.slots - 1}."
                )
        if settings.objective.needs_costs:
            self.check_costs([product["item"] for product in products if "cost" not in product])

    def check_costs(self, items: Sequence[str]) -> None:
        for item in items:
            if item not in self.index or "cost" not in self.products[self.index[item]]:
                raise InputError(
                    f"Product {item!r} has no cost. The goal of margin needs a catalog, given with "
                    "it, that has a margin or cost column."
                )

    def is_repricing(self, products: Sequence[Product]) -> bool:
        """Such an update can be applied whatever else has changed since it was checked."""
        return all(
            product["item"] in self.index
            and not product["features"]
            and product.keys() <= {"item", "features", "in_stock", *_AMOUNTS}
            for product in products
        )

    def difference(self, products: Sequence[Product]) -> Change:
        """The change since the catalog that it was last opened with; empty if there is none.

        So a restart with the same file does not undo what was changed while it ran.
        """
        prints = {product["item"]: _fingerprint(product) for product in products}
        if prints == self.fingerprints:
            return Change()
        known, change = self.fingerprints, Change([], [], prints)
        change.retire = [item for item in known if item not in prints]
        rows, still_retired = list[Product](), []
        for product in products:
            if known.get(item := product["item"]) == prints[item]:
                continue
            old, new = _parts(known.get(item, "")), _parts(prints[item])
            if old[0] == _digest(_without_cost(product)):  # version 1 had one digest for both
                old[:2] = new[:2]
            if "cost" in product and (old[0], old[2]) != (new[0], new[2]):
                change.costs[item] = product["cost"]
            if old[0] != new[0]:
                rows.append(product)
            elif old[1] != new[1]:  # its live price stays, and so does its retirement
                price = self.products[self.index[item]]["price"]
                rows.append({"item": item, "price": price, "features": product["features"]})
                still_retired += [item] * (item in self.retired)
                if item in change.costs:
                    rows[-1]["cost"] = product["cost"]
        change.products, change.retire = rows, [*change.retire, *still_retired]
        return change

    def replacement(self, products: Sequence[Product]) -> Change:
        """The change that makes these products the only ones on offer."""
        listed = {product["item"] for product in products}
        return Change(products, [item for item in self.ids if item not in listed])

    def change(self, change: Change, settings: Settings) -> bool:
        """Returns whether more than prices changed. If not, it is as quick in any catalog."""
        rearranged = bool(change.retire or change.settings or change.costs)
        gone = [p["item"] for p in change.products if "in_stock" in p]
        for row in change.products:
            product: Any = {key: value for key, value in row.items() if key != "in_stock"}
            at = self.index.setdefault(product["item"], len(self.products))
            if at == len(self.products):
                self.products.append(product)
                rearranged = True
                continue
            old: Any = self.products[at]
            new = self.products[at] = (
                old | product | {"features": old["features"] | product["features"]}
            )
            self._watch_price(product["item"], old["price"], new["price"])
            rearranged |= any(new[key] != old.get(key) for key in new.keys() - _AMOUNTS)
            rearranged |= product["item"] in self.retired
            self.retired.discard(product["item"])
        for item, cost in change.costs.items():
            self.products[self.index[item]]["cost"] = cost
        self.retired.update(change.retire, gone)
        rearranged |= bool(gone)
        if change.fingerprints is not None:
            self.fingerprints = change.fingerprints
        if rearranged:
            self._arrange(settings)
        else:
            self._reprice([self.index[product["item"]] for product in change.products], settings)
        return rearranged

    def note_sale(self, item: str, revenue: float) -> None:
        """One at about a price that had jumped bears it out."""
        if item in self.jumps and not is_suspect(self.prices[self.index[item]], revenue):
            del self.jumps[item]

    def _watch_price(self, item: str, old: float, new: float) -> None:
        before = self.jumps.pop(item, old)
        if is_suspect(before, new):
            self.jumps[item] = before

    def _reprice(self, places: list[int], settings: Settings) -> None:
        self.prices[places] = [self.products[at]["price"] for at in places]
        self.costs[places] = [self.products[at].get("cost", np.nan) for at in places]
        prices = self.prices[places]
        self.candidates.log_prices[places] = priced(prices).log_prices
        self.candidates.values[places] = values_for(settings.goal, prices, self.costs[places])

    def _arrange(self, settings: Settings) -> None:
        """Work out the candidates and the rules of a request that names none."""
        self.ids = list(self.index)
        self.prices = np.array([product["price"] for product in self.products], np.float64)
        self.costs = np.array([p.get("cost", np.nan) for p in self.products], np.float64)
        whole = priced(self.prices)
        self.candidates = whole._replace(
            products=np.array([self.numbering.keep(item) for item in self.ids], np.int64),
            values=values_for(settings.goal, self.prices, self.costs),
            price_level=_LEVEL_STEP * round(whole.price_level / _LEVEL_STEP),
        )
        rules = no_rules(len(self.ids), settings.slots, settings.fill)
        rules.free[[self.index[item] for item in self.retired]] = False
        self.parents = {p["item"]: up for p in self.products if (up := p.get("parent"))}
        listed = self.index.keys() - self.retired - self.parents.keys() if self.parents else ()
        self.variants = [self.index[item] for item, up in self.parents.items() if up in listed]
        limited = [
            (at, own) for at, p in enumerate(self.products) if (own := p.get("slots")) is not None
        ]
        if limited:
            rules = rules._replace(allowed=np.ones((len(self.ids), settings.slots), np.bool_))
            for at, slots in limited:
                rules.allowed[at] = False
                # It keeps those that the page has lost, in case they come back.
                rules.allowed[at, [slot for slot in slots if slot < settings.slots]] = True
        self.labels: list[Any] = []
        if settings.max_per_category is not None:
            labels, caps = [p.get("category") for p in self.products], settings.max_per_category
            category, room, self.labels = number_categories(labels, caps, settings.slots)  # type: ignore[arg-type]
            rules = rules._replace(category=category, room=room)
        self.rules = rules

    def encoded_features(self) -> Floats:
        if not self.vocabulary.names:
            return np.zeros((len(self.ids), 0))
        return self.vocabulary.encode_all(
            [self.vocabulary.checked(p["features"], lists=True) for p in self.products]
        )

    def as_candidates(
        self, ids: Sequence[str], prices: Floats, costs: Floats, goal: str
    ) -> Candidates:
        """Products that have their numbers, at these prices."""
        products = np.array([self.numbering.numbers[item] for item in ids], np.int64)
        return candidates_of(products, values_for(goal, prices, costs), prices)

    def amounts_of(self, ids: Sequence[str]) -> tuple[float, float]:
        """The price and the cost of the first of these that is known, or else 0."""
        for item in ids:
            if (at := self.index.get(item)) is not None:
                return float(self.prices[at]), float(self.costs[at])
            if item in self.numbering.passing:
                return self.numbering.passing[item]
        return 0.0, 0.0

    def with_parent(self, item: str) -> list[str]:
        return [item, self.parents[item]] if item in self.parents else [item]

    def find(self, item: Any) -> int:
        item = checked_id("A product's id", item)
        if item not in self.index:
            if 0 < len(self.ids) <= 20:
                raise unknown("product", item, self.ids)
            raise InputError(f"Unknown product {item!r}.")
        return self.index[item]


def _fingerprint(product: Product) -> str:
    """Features and cost stand apart: other settings read others of them from the same file."""
    digest = _digest(_without_cost(product) | {"features": {}})
    digest += f":{_digest(product['features'])}" if product["features"] else ""
    return f"{digest} {product['cost']}" if "cost" in product else digest


def _parts(fingerprint: str) -> list[str]:
    """For the rest of the row, the features and the cost."""
    digests, _, cost = fingerprint.partition(" ")
    return [*digests.partition(":")[::2], cost]


def _without_cost(product: Product) -> dict[str, Any]:
    return {key: value for key, value in product.items() if key != "cost"}


def _digest(content: Mapping[str, Any]) -> str:
    return hashlib.blake2b(json.dumps(content, sort_keys=True).encode(), digest_size=6).hexdigest()
