"""One placement's decisions and outcomes, in batches. It is for one thread at a time."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

from slotwise.errors import InputError, SlotwiseWarning, attempt
from slotwise.fitting.model import Model
from slotwise.live.asking import Ask
from slotwise.live.catalog import Catalog
from slotwise.live.decisions import Decider, Decision
from slotwise.live.events import Change
from slotwise.live.learner import Learner
from slotwise.live.ledger import Ledger
from slotwise.live.outcomes import Outcomes
from slotwise.live.replica import Replica
from slotwise.live.settings import (
    Settings,
    changed,
    check_against,
    checked_settings,
)
from slotwise.live.tracked import Tracked, checked_event, checked_outcome
from slotwise.live.visitors import Visitors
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
    "unmatched",
    "invalid",
    "skipped",
)
_MANY_UNANSWERED = 1_000


class Placement:
    def __init__(self, name: str, ledger: Ledger, clock: Callable[[], float]) -> None:
        self.name, self._ledger, self._clock = name, ledger, clock
        self._replica = Replica(ledger)
        self._unanswered, self._warn_at = 0, _MANY_UNANSWERED

    @property
    def learner(self) -> Learner:
        return self._replica.learner

    def open(self, catalog: Any, given: Mapping[str, Any], model: Model | None, seed: int) -> None:
        """Load the placement and bring it in line with `catalog` and `given`, or else create it."""
        with self._ledger.transaction(exclusive=True):
            if self._replica.load():
                self._replica.catch_up()
            else:
                self._create(catalog, given, model)
                catalog, given = None, {}
            self._ledger.count({"openings": 1})
            opening = self._ledger.counts()["openings"]
            self._visitors = Visitors(self._ledger.secret())
        self._decider = Decider(self._ledger, self._visitors)
        self.reseed(seed, opening)  # each replica has its own stream
        if catalog is not None or given:
            self.configure(given, catalog, restart=True)

    def reseed(self, *seeds: int) -> None:
        self._replica.reseed(*seeds)
        self._decider.reseed(*seeds)

    def read(self) -> None:
        """Load a stored placement only to look at it."""
        with self._ledger.transaction(exclusive=False):
            self._replica.load()
            self._replica.catch_up()

    def _create(self, catalog: Any, given: Mapping[str, Any], model: Model | None) -> None:
        if catalog is None:
            raise InputError(
                f"There is no placement {self.name!r} yet, so it needs a catalog, or {{}}."
            )
        settings = checked_settings(given)
        products = read_catalog(
            catalog, settings.item_features, with_costs=settings.goal == "margin"
        )
        change = Change(products)
        if self._ledger.durable:  # a restart will compare its catalog with this one
            change = Catalog(settings).difference(products)
        check_against(products, settings)
        self._replica.begin_with(Learner.new(settings, change, model))

    def decide(self, asks: Sequence[Ask]) -> list[Decision | InputError]:
        with self._ledger.transaction(exclusive=False):
            self._replica.catch_up()
            answers, made = self._decider.decide(self.learner, asks, self._clock())
        if types := self._decider.take_new_types():
            with self._replica.appending() as events:
                events.append(types)
        self._watch_for_silence(made)
        return answers

    def record(self, outcomes: Sequence[tuple[Any, Any]]) -> list[str | InputError]:
        checked = [attempt(checked_outcome, *outcome) for outcome in outcomes]
        with self._outcomes() as batch:
            statuses = iter(batch.record([pair for pair in checked if isinstance(pair, tuple)]))
        self._unanswered -= batch.counts["outcomes"]
        return [next(statuses) if isinstance(pair, tuple) else pair for pair in checked]

    def track(self, lists: Sequence[Sequence[Any]]) -> list[list[str | InputError]]:
        """A status, or the fault, for each event of each caller's list."""
        checked = [attempt(checked_event, e, self._visitors) for events in lists for e in events]
        valid = [event for event in checked if isinstance(event, Tracked)]
        with self._outcomes() as batch:
            statuses = iter(batch.track(valid, has_windows=self.learner.settings.wait > 0))
            answers = [next(statuses) if isinstance(e, Tracked) else e for e in checked]
            batch.counts["invalid"] = sum(isinstance(answer, InputError) for answer in answers)
        in_order = iter(answers)
        return [[next(in_order) for _ in events] for events in lists]

    def close_windows(self, most: int) -> bool:
        """Learn up to `most` decisions whose windows have closed. Returns whether more may wait."""
        with self._outcomes() as batch:
            return batch.close_windows(most) == most

    def configure(self, given: Mapping[str, Any], catalog: Any, restart: bool) -> None:
        """`catalog` is a whole one. On a `restart`, only what changed in it is applied."""
        wanted = changed(self.learner.settings, given, self.name)  # its refusal is the clearer one
        products = None if catalog is None else self._read(catalog, wanted)
        with self._replica.appending() as events:
            settings = changed(self.learner.settings, given, self.name)
            current = self.learner.catalog
            compare = current.difference if restart else current.replacement
            event = compare(products) if products else Change()  # an empty one retires nothing
            self.learner.check_update(event.products, settings)
            if settings != self.learner.settings:
                before = self.learner.settings
                if (settings.baseline, settings.max_per_category) != (
                    before.baseline,
                    before.max_per_category,
                ):
                    check_against([*current.products, *(products or ())], settings)
                if settings.goal == "margin":
                    left = current.retired.union(
                        event.retire, event.costs, (p["item"] for p in event.products)
                    )
                    current.check_costs([item for item in current.ids if item not in left])
                event.settings = asdict(settings)
            events += [event] if event != Change() else []

    def update(self, catalog: Any) -> None:
        products = self._read(catalog, self.learner.settings)
        with self._replica.appending() as events:
            self.learner.check_update(products, self.learner.settings)
            events.append(Change(products))

    def retire(self, items: Sequence[Any]) -> None:
        with self._replica.appending() as events:
            catalog = self.learner.catalog
            events.append(Change(retire=[catalog.ids[catalog.find(item)] for item in items]))

    def prune(self, age: float, most: int) -> int:
        with self._ledger.transaction(exclusive=True):
            return self._ledger.prune(self._clock() - age, most)

    def stats(self) -> dict[str, Any]:
        with self._ledger.transaction(exclusive=True):  # so that the counts and the events agree
            self._replica.catch_up()
            counts = self._ledger.counts()
        stats = {name: counts.get(name, 0) for name in COUNTERS} | self.learner.tally.report()
        active = int(self.learner.catalog.rules.free.sum())
        stats |= {"goal": self.learner.settings.goal, "goal_lift": self.learner.goal_tally.lift()}
        stats["funnel"] = self.learner.funnel.report()
        pending = stats["decisions"] - stats["learned"] - stats["skipped"]
        return stats | {"pending": pending, "products": active}

    def _read(self, catalog: Any, settings: Settings) -> list[Product]:
        known = self.learner.catalog.vocabulary
        return read_catalog(catalog, known.names, known.numeric, settings.goal == "margin")

    @contextmanager
    def _outcomes(self) -> Iterator[Outcomes]:
        batch = Outcomes(self._ledger, self._clock())
        with self._replica.appending() as events:
            yield batch
            batch.save()
            events += batch.visits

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
                    stacklevel=4,
                )
