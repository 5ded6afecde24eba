"""All that a placement knows, as the result of applying its updates in order.

An update is a view (one visitor's page and outcome) or a change of settings, catalog or
feature types. Replicas that apply the same updates know the same things.
"""

import io
import json
import math
import zipfile
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, Self

import numpy as np

from slotwise._arrays import EMPTY, MAX_PAIRS, Floats, Ints
from slotwise.errors import InputError
from slotwise.features import Vocabulary, standardised
from slotwise.fitting.model import Model
from slotwise.live.checking import checked_settings
from slotwise.live.feedback.lessons import order_sizes, slot_reactions, worth_to_goal
from slotwise.live.feedback.reactions import Purchase, Reactions
from slotwise.live.reporting.holdout import FunnelCounts, Tally
from slotwise.live.reporting.moves import LatestPages
from slotwise.live.settings import Settings
from slotwise.live.state.catalog import Catalog
from slotwise.live.state.columns import Features, encoded, learn_columns
from slotwise.live.state.updates import CatalogView, Change, FeatureTypes, Page, Update, View
from slotwise.logs.products import Product
from slotwise.policies import make_policy, parse_policy, policy_class, restore_policy
from slotwise.policies.base import BuiltInPolicy
from slotwise.policies.requests import (
    NO_LAYOUT,
    UNREPORTED,
    Candidates,
    Description,
    Lesson,
)


class Learner:
    policy: BuiltInPolicy

    def __init__(self, settings: Settings, saved: Mapping[str, Any]) -> None:
        self.settings, self.catalog = settings, Catalog(settings, saved.get("catalog"))
        self.context = _vocabulary(settings.context_features, saved, "context")
        self.candidate = _vocabulary(settings.candidate_features, saved, "candidate")
        self.tally = Tally(**saved.get("tally", {}))
        self.funnel = FunnelCounts(**saved.get("funnel", {}))
        self.latest = LatestPages(settings.slots, saved.get("latest", ()))
        self._goal_tally = Tally(**saved.get("goal_tally", {}))  # since the goal last changed
        self.began_at: float = saved.get("began_at", -math.inf)  # earlier pages are not learned

    @classmethod
    def new(cls, settings: Settings, change: Change, model: Model | None) -> Self:
        learner = cls(settings, {})
        learner.check_update(change.products, settings)
        learner.catalog.change(change, settings)
        learner.begin(model)
        return learner

    def begin(self, model: Model | None, earlier_effects: Sequence[float] | None = None) -> None:
        """Take a policy that has seen no visitor."""
        settings, has_products = self.settings, bool(self.catalog.ids)
        name, options = parse_policy(settings.policy)
        if not has_products and not policy_class(name).meets_strangers:
            raise InputError(f"The policy {name} needs a catalog; auto can do without.")
        effects: Any = settings.position_effects
        if effects is None and model and "position_effects" in policy_class(name).needs:
            effects = stretched(list(model.position_effects.values()), settings.slots)
        self.policy = make_policy(
            name,
            self.catalog.prices if has_products else [1.0],
            settings.slots,
            horizon=settings.horizon,
            position_effects=earlier_effects if effects is None else effects,
            **options,
        )
        self.describe()
        if model:
            self._warm_start(model)

    @classmethod
    def from_bytes(cls, saved: bytes) -> Self:
        with zipfile.ZipFile(io.BytesIO(saved)) as archive:
            parts, policy = json.loads(archive.read("learner.json")), archive.read("policy.npz")
        learner = cls(checked_settings(parts["settings"]), parts)
        learner.policy = restore_policy(policy)
        return learner

    def saved(self) -> dict[str, Any]:
        """All but the policy."""
        parts: dict[str, Any] = {
            "settings": asdict(self.settings),
            "catalog": self.catalog.saved(),
            "tally": vars(self.tally),
            "goal_tally": vars(self._goal_tally),
            "funnel": vars(self.funnel),
            "latest": self.latest.saved(),
            "began_at": self.began_at,
        }
        for kind, vocabulary in (("context", self.context), ("candidate", self.candidate)):
            parts |= {kind: list(vocabulary.columns), f"{kind}_types": vocabulary.numeric}
        return parts

    def to_bytes(self) -> bytes:
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            archive.writestr("learner.json", json.dumps(self.saved()))
            archive.writestr("policy.npz", self.policy.to_bytes())
        return buffer.getvalue()

    @property
    def goal_tally(self) -> Tally:
        return self.tally if self.settings.goal == "revenue" else self._goal_tally

    @property
    def terms(self) -> tuple[Any, ...]:
        """All that a request is checked against. A type is never taken back within an epoch."""
        return self, self.settings, len(self.context.numeric), len(self.candidate.numeric)

    @property
    def most_context_columns(self) -> int:
        return MAX_PAIRS // max(len(self.catalog.numbering.numbers), 1)

    def check_update(self, products: Sequence[Product], settings: Settings) -> None:
        """An update that is committed must be one that can be applied."""
        self.catalog.check(products, settings, len(self.context.columns))

    def apply(self, update: Update) -> None:
        if isinstance(update, View):
            self._learn(update)
            self._count(update, pooled=True)
        elif isinstance(update, CatalogView):
            self._learn(view := self._with_ids(update))
            self._count(view, pooled=False)  # an interval that was reported stays as it was
        elif isinstance(update, FeatureTypes):
            self.context.settle_types(update.context_types)
            self.candidate.settle_types(update.candidate_types)
        elif isinstance(update, Change):
            self._change(update)

    def _change(self, change: Change) -> None:
        if change.settings:
            goal, self.settings = self.settings.goal, checked_settings(change.settings)
            if goal != self.settings.goal:
                self._goal_tally = Tally()
        if self.catalog.change(change, self.settings):
            self.describe()

    def _learn(self, view: View) -> None:
        page, slots = view.page, self.settings.slots
        grown = self.context.learn(view.context, self.most_context_columns)
        if (page.features and learn_columns(self.candidate, page.features)) or grown:
            self.describe()
        candidates, goal = self._candidates(page), self.settings.goal
        in_view = view.reactions.in_view
        longest = max(slots, len(page.shown))  # the page may be from when there were more slots
        clicks_are_sales = goal == "clicks" and not self.policy.tells_clicks_apart
        self.policy.learn(
            Lesson(
                candidates,
                np.array(self.context.encode(view.context)),
                _padded(page.usual, slots) if page.usual else NO_LAYOUT,
                _padded(page.shown, slots),
                slot_reactions(view, longest, clicks_are_sales)[:slots],
                UNREPORTED if in_view is None else in_view,
                order_sizes(view, longest, goal)[:slots],
            )
        )

    def _count(self, view: View, pooled: bool) -> None:
        self.funnel.add(view)
        if not view.held_out:
            self.latest.add(view.page)
        self.tally.add(view.reactions.revenue, view, pooled)
        goal, page = self.settings.goal, view.page
        lacks_costs = goal == "margin" and len(page.costs) < len(page.ids)  # from another goal
        if goal != "revenue" and not lacks_costs:
            self._goal_tally.add(worth_to_goal(view, goal), view, pooled)

    def _candidates(self, page: Page) -> Candidates:
        catalog, costs = self.catalog, page.costs or [0.0] * len(page.ids)
        if not all(map(catalog.index.__contains__, page.ids)):
            self._number(zip(page.ids, page.prices, costs, strict=True))
        columns = encoded(self.candidate, page.features or Features(), len(page.ids))
        amounts = np.array(page.prices, np.float64), np.array(costs, np.float64)
        products, values, logs, *_ = catalog.as_candidates(page.ids, *amounts, self.settings.goal)
        level, offered = page.price_level, page.offered  # of the whole request
        if level is None:
            level, offered = catalog.candidates.price_level, catalog.candidates.offered
        ranks = np.array(page.log_ranks, np.float64)
        return Candidates(products, values, logs, ranks, columns, level, offered)

    def _number(self, products: Iterable[tuple[str, float, float]]) -> None:
        """A product that came only as a candidate gets its number here, on every replica alike."""
        numbering, listed = self.catalog.numbering, self.catalog.index
        taken = [numbering.meet(*product) for product in products if product[0] not in listed]
        self.policy = self.policy.with_room(len(numbering.numbers))
        for number in taken:
            if number is not None:
                self.policy.forget(number)

    def _with_ids(self, old: CatalogView) -> View:
        catalog = self.catalog
        prices = [float(catalog.prices[at]) for at in old.items]
        purchases = [] if old.slot is None else [Purchase(old.slot, old.earned)]
        for purchase in purchases:
            prices[purchase.slot] = purchase.revenue
        page = Page.of([None if at == EMPTY else catalog.ids[at] for at in old.items], prices)
        return View(
            page, Reactions(purchases=purchases), old.context, old.held_out, old.share, old.at
        )

    def describe(self) -> None:
        catalog, settings = self.catalog, self.settings
        self.policy = self.policy.with_room(len(catalog.numbering.numbers))
        features, columns = catalog.encoded_features(), catalog.vocabulary.kinds()
        self.policy.describe(
            Description(
                catalog.candidates,
                standardised(features, columns.numeric)[0],
                columns,
                self.candidate.kinds(),
                self.context.kinds(),
                settings.goal,
                settings.half_life or math.inf,
            )
        )

    def _warm_start(self, model: Model) -> None:
        catalog, coefficients = self.catalog, model.coefficients
        for name in self.candidate.names:
            labels = [label for label in coefficients if label.startswith(f"{name}=")]
            for value in [0.0] if name in coefficients else [x[len(name) + 1 :] for x in labels]:
                self.candidate.learn({name: value})
        by_item, by_candidate = (
            np.array([coefficients.get(label, 0.0) for label in vocabulary.labels()])
            for vocabulary in (catalog.vocabulary, self.candidate)
        )
        shared = (
            by_item.any() or by_candidate.any() or not catalog.index.keys().isdisjoint(model.items)
        )
        if catalog.ids and not shared:
            raise InputError(
                f"The model and the catalog share no product id and no feature. The model has "
                f"{model.items[0]!r}, say, and the catalog {catalog.ids[0]!r}."
            )
        if not catalog.ids:  # then its products are expected as candidates
            most_shown = np.argsort(-model.shown, kind="stable")[: catalog.numbering.most_passing]
            for row in np.sort(most_shown).tolist():
                catalog.numbering.meet(model.items[row], float(model.revenue[row]), 0.0)
        self.describe()
        deviations = standardised(catalog.encoded_features(), catalog.vocabulary.kinds().numeric)[1]
        history = model.history(list(catalog.numbering.numbers), self.settings.slots)
        self.policy.warm_start(
            replace(
                history,
                catalog=catalog.candidates,
                item_effects=by_item * deviations,
                candidate_effects=by_candidate,
            )
        )


def stretched(effects: Any, slots: int) -> Floats:
    return np.pad(effects, (0, slots), "edge")[:slots]


def _vocabulary(names: tuple[str, ...], saved: Mapping[str, Any], kind: str) -> Vocabulary:
    vocabulary = Vocabulary.restored(names, saved.get(kind, ()))
    vocabulary.numeric = saved.get(f"{kind}_types", {})
    return vocabulary


def _padded(layout: Sequence[int], slots: int) -> Ints:
    return np.array([*layout[:slots], *[EMPTY] * (slots - len(layout))], np.int64)
