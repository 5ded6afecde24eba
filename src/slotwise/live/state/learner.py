"""All that a placement knows, as the result of applying its updates in order.

Replicas that apply the same updates know the same things.
"""

import io
import json
import math
import zipfile
from collections.abc import Iterable, Mapping, Sequence
from copy import deepcopy
from dataclasses import asdict, replace
from typing import Any, Self

import numpy as np

from slotwise._arrays import EMPTY, MAX_PAIRS, Floats, Ints
from slotwise._json import as_json_in_parts
from slotwise._limits import DAY
from slotwise.errors import InputError
from slotwise.features import Vocabulary, standardised
from slotwise.fitting.model import Model
from slotwise.live.checking import checked_settings
from slotwise.live.feedback.lessons import order_sizes, slot_reactions
from slotwise.live.feedback.reactions import Purchase, Reactions
from slotwise.live.feedback.regulars import Regulars
from slotwise.live.reporting.figures import Figures
from slotwise.live.rules.rulebook import Rulebook
from slotwise.live.settings import Settings
from slotwise.live.state.catalog import Catalog
from slotwise.live.state.columns import Features, encoded, learn_columns, news
from slotwise.live.state.demand import Demand
from slotwise.live.state.unpriced import Unpriced
from slotwise.live.state.updates import (
    Amendment,
    Arrivals,
    CatalogView,
    Change,
    FeatureTypes,
    Page,
    Sales,
    Spending,
    Update,
    View,
)
from slotwise.live.state.warm_start import history_for
from slotwise.live.values import with_ids_trimmed
from slotwise.logs.products import Product
from slotwise.policies import make_policy, parse_policy, policy_class, policy_of, restore_policy
from slotwise.policies.base import BuiltInPolicy
from slotwise.policies.requests import (
    NO_COLUMNS,
    NO_LAYOUT,
    UNREPORTED,
    Candidates,
    Description,
    Lesson,
)

_MANY_PRODUCTS = 1_000


class Learner:
    policy: BuiltInPolicy

    def __init__(self, settings: Settings, saved: Mapping[str, Any]) -> None:
        self.settings, self.catalog = settings, Catalog(settings, saved.get("catalog"))
        self.context = _vocabulary(settings.context_features, saved, "context")
        self.candidate = _vocabulary(settings.candidate_features, saved, "candidate")
        self.figures, self._regulars = Figures(settings, saved), Regulars(saved.get("regulars"))
        self.demand = Demand(saved.get("demand"))
        self._unpriced = Unpriced(saved.get("unpriced", {}))
        self.declared: dict[str, Any] = saved.get("declared", {})  # as in `Change`
        self.began_at: float = saved.get("began_at", -math.inf)  # earlier pages are not learned
        self._rulebook = Rulebook((), self.catalog)

    @classmethod
    def new(cls, settings: Settings, change: Change, model: Model | None) -> Self:
        learner = cls(settings, {})
        learner.check_update(change.products, settings)
        learner.catalog.change(change, settings)
        learner.declared = change.declared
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
            history = history_for(model, self.catalog, self.candidate, settings.slots)
            self.describe()  # with the columns and the numbers that the model brought
            self.policy.warm_start(history)

    @classmethod
    def from_bytes(cls, saved: bytes) -> Self:
        with zipfile.ZipFile(io.BytesIO(saved)) as archive:
            parts, policy = json.loads(archive.read("learner.json")), archive.read("policy.npz")
        catalog = parts["catalog"]
        ids = [each["item"] for each in catalog["products"]]
        parts = with_ids_trimmed(parts, (catalog.get("numbering") or {"ids": ids})["ids"])
        left = (each["item"] for each in parts["catalog"]["products"])
        parts["catalog"]["retired"] += [item for item in left if item != item.strip()]  # a twin
        learner = cls(checked_settings(parts["settings"]), parts)
        learner.policy = restore_policy(policy)
        learner._prepare_rules()
        return learner

    def saved(self) -> dict[str, Any]:
        """All but the policy."""
        parts: dict[str, Any] = {
            "settings": asdict(self.settings),
            "catalog": self.catalog.saved(),
            **self.figures.saved(),
            "regulars": self._regulars.saved(),
            "demand": self.demand.saved(),
            "unpriced": dict(self._unpriced.counted),
            "declared": self.declared,
            "began_at": self.began_at,
        }
        for kind, vocabulary in (("context", self.context), ("candidate", self.candidate)):
            parts |= {kind: list(vocabulary.columns), f"{kind}_types": vocabulary.numeric}
        return parts

    def to_bytes(self) -> bytes:
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            archive.writestr("learner.json", as_json_in_parts(self.saved()))
            with archive.open("policy.npz", "w", force_zip64=True) as file:
                np.savez(file, **self.policy.arrays())
        return buffer.getvalue()

    def saved_apart(self) -> dict[str, Any]:
        """A learner that is made of this shares nothing that changes."""
        parts = self.saved()
        large = {name: parts.pop(name) for name in ("catalog", "demand", "unpriced")}  # copies
        return deepcopy(parts) | large

    def copy(self) -> Self:
        """Decisions may go on meanwhile, since they change nothing that is learned."""
        twin = type(self)(self.settings, self.saved_apart())
        twin.policy = policy_of(self.policy.arrays())
        return twin

    @property
    def rulebook(self) -> Rulebook:
        self._prepare_rules()
        return self._rulebook

    @property
    def is_large(self) -> bool:
        return len(self.catalog.numbering.numbers) > _MANY_PRODUCTS

    def is_slow(self, update: Update) -> bool:
        """Would applying it keep a decision waiting? To `describe` goes through the catalog."""
        match update:
            case Change() if len(update.products) + len(update.retire) > _MANY_PRODUCTS:
                return True
            case _ if not self.is_large:
                return False
            case Change():
                settings = checked_settings(update.settings) if update.settings else self.settings
                is_ruled_anew = settings.rules != self.settings.rules or bool(
                    settings.rules and self.catalog.is_relabelled_by(update)
                )
                return is_ruled_anew or self.catalog.is_rearranged_by(update, settings)
            case View(page=Page(features=features), context=context):
                sent = news(self.candidate, features) if features else ()
                is_new = self.context.would_grow(context.items(), self.most_context_columns)
                return is_new or self.candidate.would_grow(sent)
        return isinstance(update, Sales) and bool(update.lines) and not self.demand.has_sales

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
        """What came of a page from before a reset is passed over."""
        match update:
            case View() if update.at >= self.began_at:
                self._learn(update)
                self.figures.add_view(update, pooled=True)
            case CatalogView():
                self._learn(view := self._with_ids(update))
                self.figures.add_view(view, pooled=False)  # an interval that was reported stays
            case Amendment() if update.view.at >= self.began_at:
                self._amend(update)
                self.figures.amend(update)
            case Spending() if update.page_at >= self.began_at:
                self._spend(update)
            case Arrivals() if update.at >= self.began_at:
                self.figures.add_arrivals(update)
            case Sales():
                had_sales = self.demand.has_sales
                self.demand.add(update)
                if self.demand.has_sales and not had_sales:
                    self.describe()
            case FeatureTypes():
                self.context.settle_types(update.context_types)
                self.candidate.settle_types(update.candidate_types)
            case Change():
                self._change(update)

    def _change(self, change: Change) -> None:
        self.declared |= change.declared
        if change.settings:
            rules, self.settings = self.settings.rules, checked_settings(change.settings)
            if self.settings.rules == rules:  # the rulebook goes by their identity
                self.settings = replace(self.settings, rules=rules)
            self.figures.change(self.settings, change.at)
        if self.catalog.change(change, self.settings):
            self.describe()
        self._prepare_rules()

    def _prepare_rules(self) -> None:
        """Best done with a change, while no decision waits for it."""
        book = self._rulebook
        if book.rules is not self.settings.rules or book.edition != self.catalog.edition:
            self._rulebook = Rulebook(self.settings.rules, self.catalog)

    def _learn(self, view: View) -> None:
        page = view.page
        grown = self.context.learn(view.context, self.most_context_columns)
        if (page.features and learn_columns(self.candidate, page.features)) or grown:
            self.describe()
        self._regulars.count_view()
        self.policy.pass_time(view.at)
        if own := [page.ids[page.shown[it.slot]] for it in view.reactions.purchases if not it.line]:
            self.demand.add_own(int(view.at // DAY), own)
        if self._admits(view, Reactions()):
            candidates = self._candidates(page)  # which may give the policy a successor
            self._expect_other_sales(view, candidates)
            self.policy.learn(self._lesson(view, candidates))

    def _amend(self, amendment: Amendment) -> None:
        learned, corrected = amendment.view, amendment.corrected
        if self._admits(corrected, learned.reactions):
            candidates = self._candidates(learned.page)
            if learned.page.features is None:  # they are no longer known
                candidates = candidates._replace(columns=NO_COLUMNS)
            self._expect_other_sales(corrected, candidates)
            self.policy.amend(*(self._lesson(view, candidates) for view in (learned, corrected)))

    def _expect_other_sales(self, view: View, candidates: Candidates) -> None:
        if view.visitor is not None and view.reactions.purchases:
            self.policy.learn_elsewhere(int(candidates.products[0]), 0.0, 0.0)

    def _spend(self, spending: Spending) -> None:
        catalog, spent, elsewhere = self.catalog, 0.0, 0.0
        for sale in spending.sales:
            price, cost = catalog.amounts_of(sale.ids)
            revenue = sale.revenue + self._unpriced.worth(sale.ids[0], sale.unpriced, price)
            spent += revenue
            if sale.views is None:
                continue
            margin = revenue * (1.0 - cost / price) if price > 0.0 and cost == cost else 0.0
            worth = {"revenue": revenue, "margin": margin, "purchases": sale.count, "clicks": 0.0}
            elsewhere += worth[self.settings.goal]
            self._learn_elsewhere(spending.visitor, sale.ids, sale.count, sale.views)
        self.figures.add_spending(spending, spent, elsewhere)

    def _learn_elsewhere(self, visitor: str | None, ids: list[str], count: int, views: int) -> None:
        numbers = self.catalog.numbering.numbers
        for item in ids if count else ():
            if item in numbers and self._regulars.admit_elsewhere(visitor, item, count):
                unshown, uncredited = float(count * views), float(count * (not views))
                self.policy.learn_elsewhere(numbers[item], unshown, uncredited)

    def _admits(self, view: View, before: Reactions) -> bool:
        if not self._regulars.admit(view, before):
            return False
        for purchase in view.reactions.purchases if self.catalog.jumps else ():
            self.catalog.note_sale(view.page.items[purchase.slot] or "", purchase.revenue)
        return True

    def _lesson(self, view: View, candidates: Candidates) -> Lesson:
        page, slots, goal = view.page, self.settings.slots, self.settings.goal
        in_view = view.reactions.in_view
        longest = max(slots, len(page.shown))  # the page may be from when there were more slots
        clicks_are_sales = goal == "clicks" and not self.policy.tells_clicks_apart
        return Lesson(
            candidates,
            np.array(self.context.encode(view.context)),
            _padded(page.usual, slots) if page.usual else NO_LAYOUT,
            _padded(page.shown, slots),
            slot_reactions(view, longest, clicks_are_sales)[:slots],
            UNREPORTED if in_view is None else in_view,
            order_sizes(view, longest, goal)[:slots],
        )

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
        ranks, demand = np.array(page.log_ranks, np.float64), np.array(page.log_demand, np.float64)
        of_request = level, offered, demand, page.demand_weight, page.query, page.number
        return Candidates(products, values, logs, ranks, columns, *of_request)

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
        self._prepare_rules()  # a copy has none yet
        self.policy.describe(
            Description(
                catalog.candidates,
                standardised(features, columns.numeric)[0],
                columns,
                self.candidate.kinds(),
                self.context.kinds(),
                settings.goal,
                settings.half_life or math.inf,
                self.demand.has_sales,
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
