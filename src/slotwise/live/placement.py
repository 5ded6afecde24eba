"""One placement's decisions and outcomes, in batches. It is for one thread at a time."""

import logging
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from typing import Any

from slotwise.errors import InputError, SlotwiseWarning, StoreError, attempt, listing, quoted
from slotwise.fitting.model import Model
from slotwise.live.checking import changed, check_against, checked_settings, checked_time
from slotwise.live.deciding import decisions
from slotwise.live.deciding.calls import Call
from slotwise.live.deciding.decisions import Decider, Decision
from slotwise.live.feedback import outcomes
from slotwise.live.feedback.events import Event, checked_event, checked_outcome
from slotwise.live.feedback.outcomes import Outcomes
from slotwise.live.orders.sales import sales_for, sold_in
from slotwise.live.reporting.periods import EVER
from slotwise.live.settings import Settings
from slotwise.live.state.catalog import PRICE_JUMPS, Catalog
from slotwise.live.state.learner import Learner
from slotwise.live.state.successors import has_other_shape, reshaped, restarted
from slotwise.live.state.updates import Change
from slotwise.live.store.books import Books
from slotwise.live.store.ledger import ConflictError, Found, NoPlacementError, Wanted, Writes
from slotwise.live.store.outages import HEARTBEAT
from slotwise.live.store.replica import Replica, retried
from slotwise.live.visitors import People, Visitors
from slotwise.logs.products import Product, read_catalog

COUNTERS = (
    "decisions",
    "retries",
    "outcomes",
    "purchases",
    "duplicates",
    "conflicts",
    "late",
    "unknown",
    "not_shown",
    "notes",
    "reloads",
    "events",
    "clicks",
    "carts",
    "unmatched",
    "invalid",
    "skipped",
    "withdrawn",
    "expired",
)
_MANY_UNANSWERED = 1_000
_PAST_ORDERS = 50_000  # that a new placement starts from
_log = logging.getLogger("slotwise")
_BRAKED = (
    "The brake of placement %r is on: its holdout shows a loss of %.0f%%, so all but a small trial "
    "get the shop's own order."
)
_STILL_STOPPED = (
    "Placement {!r} was stopped with risk=0, and stays so. To resume, give it a risk with no "
    "catalog, as in Ranker(None, store=…, risk=0.05)."
)


class Placement:
    def __init__(
        self, books: Books, name: str, clock: Callable[[], float], has_heartbeat: bool = False
    ) -> None:
        self.name, self.is_open, self._books, ledger = name, False, books, books.ledger(name)
        self._was_braked = False
        self._ledger, self._clock, self._has_heartbeat = ledger, clock, has_heartbeat
        self._replica = Replica(ledger, clock, has_heartbeat)
        self._unanswered, self._warn_at = 0, _MANY_UNANSWERED

    @property
    def learner(self) -> Learner:
        return self._replica.learner

    def open(self, seed: int) -> None:
        """Load it, to serve it. Raises NoPlacementError if it has to be created."""
        opening = self._count_opening()
        self._visitors = Visitors(self._ledger.secret())
        self._decider = Decider(self._visitors)
        self.reseed(seed, opening)  # each replica has its own stream
        self._replica.save_snapshot()
        self.is_open = True

    def create(self, catalog: Any, given: Mapping[str, Any], model: Model | None) -> bool:
        """Returns False if another replica has just done so."""
        if catalog is None:
            raise InputError(
                f"There is no placement {self.name!r} yet, so it needs a catalog, or {{}}."
            )
        settings = checked_settings(given)
        products = read_catalog(
            catalog, settings.item_features, with_costs=settings.objective.needs_costs
        )
        change = Change(products)
        if self._ledger.durable:  # a restart will compare its catalog with this one
            change = Catalog(settings).difference(products)
        check_against(products, settings)
        change.declared = _declared(given, settings)
        learner = Learner.new(settings, change, model)
        if orders := self._books.latest_orders(_PAST_ORDERS):
            learner.began_at = self._clock()  # or a refund might be for a namesake
            sold = [each for order in reversed(orders) for each in sold_in(order)]
            parents = self._books.parents({each.line.item for each in sold}) | _parents(products)
            for sales in sales_for(self.name, sold, parents, learner.began_at):
                learner.apply(sales)
        try:
            self._replica.create(learner)
        except ConflictError:
            return False
        self._save_parents(products)
        return True

    def open_or_create(
        self, catalog: Any, given: Mapping[str, Any], model: Model | None, seed: int, restart: bool
    ) -> bool:
        """Bring it in line with `catalog` and `given`. Returns whether it is new."""
        try:
            self.catch_up()
            is_new = False
        except NoPlacementError:
            is_new = self.create(catalog, given, model)
        if not self.is_open:
            self.open(seed)
        if not is_new and (catalog is not None or given):
            self.configure(given, catalog, restart)
        return is_new

    def reseed(self, *seeds: int) -> None:
        self._replica.reseed(*seeds)
        self._decider.reseed(*seeds)

    def catch_up(self) -> float:
        """Returns the window time."""
        return self._replica.read(Wanted()).window_time

    @retried
    def decide(self, calls: Sequence[Call]) -> list[Decision | InputError]:
        terms, now = None, self._clock()
        while terms != self.learner.terms:  # the read may bring other settings
            terms = self.learner.terms
            requests = [attempt(self._decider.check, self.learner, call, now) for call in calls]
            holdout = self.learner.settings.holdout
            found = self._read(partial(decisions.wanted_for, requests, holdout))
        answers, writes = self._decider.decide(self.learner, requests, found)
        if any(writes.counts.values()):
            self._replica.commit(writes)
        self._tell_of_brake()
        with suppress(StoreError):
            self._watch_for_silence(writes.pending)
        return answers

    @retried
    def record(self, reported: Sequence[tuple[Any, Any]]) -> list[str | InputError]:
        checked = [attempt(checked_outcome, *outcome) for outcome in reported]
        valid = [pair for pair in checked if isinstance(pair, tuple)]
        batch = Outcomes(self._replica.read(Wanted([key for key, _ in valid])), self.learner)
        statuses = iter(batch.record(valid))
        self._replica.commit(batch.writes())
        self._unanswered -= batch.counts["outcomes"]
        return [next(statuses) if isinstance(pair, tuple) else pair for pair in checked]

    @retried
    def track(self, lists: Sequence[Sequence[Any]]) -> list[list[str | InputError]]:
        """A status, or the fault, for each event of each caller's list."""
        checked = [attempt(checked_event, e, self._visitors) for events in lists for e in events]
        valid = [event for event in checked if isinstance(event, Event)]
        batch = Outcomes(self._read(partial(outcomes.wanted_for, valid)), self.learner)
        statuses = iter(batch.track(valid))
        answers = [next(statuses) if isinstance(e, Event) else e for e in checked]
        batch.counts["invalid"] = sum(isinstance(answer, InputError) for answer in answers)
        self._replica.commit(batch.writes())
        in_order = iter(answers)
        return [[next(in_order) for _ in events] for events in lists]

    def close_windows(self, most: int) -> bool:
        """Learn up to `most` decisions whose windows have closed. Returns whether more may wait."""
        found = self._replica.read(Wanted(due=most))
        is_watched = self._has_heartbeat and self.learner.settings.wait and found.head.pending
        if found.due or (is_watched and found.now - (found.head.alive_at or 0.0) > HEARTBEAT):
            (batch := Outcomes(found, self.learner)).close_windows()
            try:
                self._replica.commit(batch.writes())
            except ConflictError:  # leave them to the replica that is at work on them
                return False
        self._tell_of_brake()
        return len(found.due) == most

    @retried
    def configure(self, given: Mapping[str, Any], catalog: Any, restart: bool) -> None:
        """`catalog` is a whole one. On a `restart`, only what changed in it is applied."""
        self.catch_up()
        learner, before = self.learner, self.learner.settings
        settings = changed(before, given, self.name)
        declared = _declared(given, settings) if restart else {}
        if restart and _stays_stopped(learner, declared):
            settings = replace(settings, risk=0.0)
            warnings.warn(_STILL_STOPPED.format(self.name), SlotwiseWarning, stacklevel=5)
        products = None if catalog is None else self._read_catalog(catalog, settings)
        _check_new_features(learner, settings, products or ())
        if has_other_shape(before, settings):
            learner = reshaped(learner, settings)
        change = _change_for(learner, settings, products, restart)
        change.at = self._clock() if change.settings else None
        change.declared = {} if declared == learner.declared else declared
        if learner is not self.learner:
            learner.apply(change)
            self._replica.replace(learner, Writes())
        elif change != Change():
            self._replica.commit(Writes(updates=[change], exclusive=True))
        self._save_parents(products or ())

    @retried
    def update(self, catalog: Any) -> None:
        self.catch_up()
        products = self._read_catalog(catalog, self.learner.settings)
        self.learner.check_update(products, self.learner.settings)
        exclusive = not self.learner.catalog.is_repricing(products)
        parents = _parents(products)
        self._replica.commit(
            Writes(updates=[Change(products)], parents=parents, exclusive=exclusive)
        )
        if jumped := [
            each["item"] for each in products if each["item"] in self.learner.catalog.jumps
        ]:
            warnings.warn(
                f"{PRICE_JUMPS}: {listing(map(quoted, jumped), 5)}.", SlotwiseWarning, stacklevel=4
            )

    @retried
    def retire(self, items: Sequence[Any]) -> None:
        self.catch_up()
        catalog = self.learner.catalog
        gone = [catalog.ids[catalog.find(item)] for item in items]
        self._replica.commit(Writes(updates=[Change(retire=gone)]))

    @retried
    def reset(self, model: Model | None) -> None:
        """Forget what was learned and counted. The catalog and the settings stay."""
        found = self._replica.read(Wanted())
        counts = {"decisions": found.head.pending}
        learner = restarted(self.learner, model, found.now)
        self._replica.replace(learner, Writes(counts=counts, counts_anew=True))

    def stats(self, since: Any = None, until: Any = None) -> dict[str, Any]:
        start = -EVER if since is None else checked_time("since", since)
        end = EVER if until is None else checked_time("until", until)
        if start > end:
            raise InputError("since must not be after until.")
        found = self._replica.read(Wanted(counts=True))
        self._tell_of_brake()
        stats: dict[str, Any] = {name: found.counts.get(name, 0) for name in COUNTERS}
        stats |= self.learner.figures.report(start, end, self._books.without_visitor(start, end))
        active = int(self.learner.catalog.rules.free.sum())
        return stats | {"pending": found.head.pending, "products": active}

    @retried
    def _count_opening(self) -> int:
        earlier = self._replica.read(Wanted(counts=True)).counts.get("openings", 0)
        self._replica.commit(Writes(counts={"openings": 1}, exclusive=True))
        return earlier + 1

    def _read(self, wanted_for: Callable[[People], Wanted]) -> Found:
        """A visitor may turn out to have pages under another id."""
        found = self._replica.read(wanted := wanted_for(People({})))
        while found.links and wanted != (wanted := wanted_for(People(found.links))):
            found = self._replica.read(wanted)
        return found

    def _save_parents(self, products: Sequence[Product]) -> None:
        if parents := _parents(products):
            self.catch_up()
            self._replica.commit(Writes(parents=parents))

    def _tell_of_brake(self) -> None:
        if self._was_braked != ((loss := self.learner.figures.brake.loss) is not None):
            self._was_braked = loss is not None
            if loss is None:
                _log.warning("The brake of placement %r is off: it reorders again.", self.name)
            else:
                _log.warning(_BRAKED, self.name, 100 * loss)

    def _read_catalog(self, catalog: Any, settings: Settings) -> list[Product]:
        names, known = settings.item_features, self.learner.catalog.vocabulary.numeric
        return read_catalog(catalog, names, known, settings.objective.needs_costs)

    def _watch_for_silence(self, made: int) -> None:
        if self.learner.settings.wait:
            return
        self._unanswered += made
        if self._unanswered >= self._warn_at:
            self._warn_at *= 2
            stats = self.stats()  # other replicas may have had the answers
            if stats["pending"] >= max(_MANY_UNANSWERED, stats["decisions"] / 5):
                warnings.warn(
                    f"{stats['pending']:,} of the {stats['decisions']:,} decisions are unanswered. "
                    "With wait=0, record every outcome, None for no purchase; or set wait, and "
                    "record only purchases.",
                    SlotwiseWarning,
                    stacklevel=5,
                )


def _declared(given: Mapping[str, Any], settings: Settings) -> dict[str, Any]:
    return {"risk": settings.risk} if "risk" in given else {}


def _stays_stopped(learner: Learner, declared: dict[str, Any]) -> bool:
    """A restart that says nothing new of the risk does not undo an owner's risk of 0."""
    is_news = declared not in ({}, learner.declared)
    return learner.settings.risk == 0 and declared.get("risk") != 0 and not is_news


def _parents(products: Sequence[Product]) -> dict[str, str | None]:
    return {product["item"]: product["parent"] for product in products if "parent" in product}


def _check_new_features(learner: Learner, settings: Settings, products: Sequence[Product]) -> None:
    for name in set(settings.item_features) - set(learner.settings.item_features):
        if learner.catalog.ids and not any(name in product["features"] for product in products):
            raise InputError(f"The new item feature {name!r} needs a catalog that has it.")


def _change_for(
    learner: Learner, settings: Settings, products: Sequence[Product] | None, restart: bool
) -> Change:
    current, before = learner.catalog, learner.settings
    compare = current.difference if restart else current.replacement
    change = compare(products) if products else Change()  # an empty one retires nothing
    learner.check_update(change.products, settings)
    if settings == before:
        return change
    if (settings.baseline, settings.max_per_category) != (before.baseline, before.max_per_category):
        check_against([*current.products, *(products or ())], settings)
    if settings.objective.needs_costs:
        left = current.retired.union(
            change.retire, change.costs, (p["item"] for p in change.products)
        )
        current.check_costs([item for item in current.ids if item not in left])
    change.settings = asdict(settings)
    return change
