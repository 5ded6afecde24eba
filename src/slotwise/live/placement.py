"""One placement's decisions and outcomes, in batches. It is for one thread at a time."""

import os
import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from slotwise._arrays import EMPTY, Ints
from slotwise.errors import InputError, SlotwiseWarning
from slotwise.fitting.model import Model
from slotwise.live.catalog import Catalog
from slotwise.live.events import Change, FeatureTypes, Visit
from slotwise.live.learner import Learner
from slotwise.live.ledger import Entry, Ledger
from slotwise.live.replica import Replica
from slotwise.live.settings import (
    changed,
    check_against,
    checked_baseline,
    checked_id,
    checked_settings,
)
from slotwise.logs.products import read_catalog
from slotwise.optimizer.arranging import own_layout, random_layout
from slotwise.optimizer.rules import Rules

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
)
_COUNTER_OF = {"recorded": "outcomes", "duplicate": "duplicates", "conflict": "conflicts"}
_MANY_UNANSWERED = 1_000


class Ask(NamedTuple):
    id: Any = None
    available: Any = None
    exclude: Any = None
    pin: Any = None
    context: Any = None
    baseline: Any = None


@dataclass(frozen=True, slots=True)
class Decision:
    id: str
    items: list[str | None]
    """A product id for each slot, or None where it is empty."""
    holdout: bool
    """Is this the baseline layout?"""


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
        self.reseed(seed, opening)  # each replica has its own stream
        if catalog is not None or given:
            self.configure(given, catalog, restart=True)

    def reseed(self, *seeds: int) -> None:
        self._replica.reseed(*seeds)
        self._generator = np.random.default_rng(seeds)

    def read(self) -> None:
        """Load a stored placement only to look at it."""
        with self._ledger.transaction(exclusive=False):
            self._replica.load()
            self._replica.catch_up()

    def _create(self, catalog: Any, given: Mapping[str, Any], model: Model | None) -> None:
        if catalog is None:
            raise InputError(f"There is no placement {self.name!r} yet, so it needs a catalog.")
        settings = checked_settings(given)
        products = read_catalog(catalog, settings.item_features)
        change = Change(products)
        if self._ledger.durable:  # a restart will compare its catalog with this one
            change = Catalog(settings).difference(products)
        check_against(products, settings)
        self._replica.begin_with(Learner.new(settings, change, model))

    def decide(self, asks: Sequence[Ask]) -> list[Decision | InputError]:
        now, fresh = self._clock(), list[Entry]()
        answers = [_attempt(_decision_id, ask.id, now) for ask in asks]
        given = [key for ask, key in zip(asks, answers, strict=True) if ask.id is not None]
        with self._ledger.transaction(exclusive=False):
            self._replica.catch_up()
            known = self._ledger.find([key for key in given if isinstance(key, str)])
            for at, key in enumerate(answers):
                if isinstance(key, InputError) or key in known:
                    continue
                try:
                    known[key] = self._new_entry(key, asks[at], now)
                    fresh.append(known[key])
                except InputError as error:
                    answers[at] = error
            if beaten := self._ledger.insert(fresh):
                known |= self._ledger.find(list(beaten))
            made, answered = len(fresh) - len(beaten), sum(isinstance(a, str) for a in answers)
            self._ledger.count({"decisions": made, "retries": answered - made})
        self._fix_context_types(fresh)
        self._watch_for_silence(made)
        return [_decision(known[a]) if isinstance(a, str) else a for a in answers]

    def record(self, outcomes: Sequence[tuple[Any, Any]]) -> list[str | InputError]:
        now, counts, touched = self._clock(), Counter[str](), []
        answers = [_attempt(_checked_outcome, *outcome) for outcome in outcomes]
        valid = {at: answer for at, answer in enumerate(answers) if isinstance(answer, tuple)}
        with self._replica.appending() as events:
            entries = self._ledger.find([key for key, _ in valid.values()])
            for at, (key, chosen) in valid.items():
                status = answers[at] = _status(entries.get(key), chosen, now)
                counts[_COUNTER_OF.get(status, status)] += 1
                if status != "recorded":
                    continue
                entry = entries[key]
                entry.answered = True
                entry.slot = None if chosen is None else entry.items.index(chosen)
                counts["purchases"] += chosen is not None
                touched.append(entry)
                if entry.due is None:
                    events.append(self._close(entry))
            self._ledger.update(touched)
            self._ledger.count(counts)
        self._unanswered -= len(touched)
        return answers

    def close_windows(self, most: int) -> bool:
        """Learn up to `most` decisions whose windows have closed. Returns whether more may wait."""
        with self._replica.appending() as events:
            entries = self._ledger.due(self._clock(), most)
            events += map(self._close, entries)
            self._ledger.update(entries)
        return len(entries) == most

    def configure(self, given: Mapping[str, Any], catalog: Any, restart: bool) -> None:
        """`catalog` is a whole one. On a `restart`, only what changed in it is applied."""
        products = None
        if catalog is not None:
            stored = self.learner.catalog.vocabulary
            changed(self.learner.settings, given, self.name)  # its refusal is the clearer one
            products = read_catalog(catalog, stored.names, stored.numeric)
        with self._replica.appending() as events:
            settings = changed(self.learner.settings, given, self.name)
            current = self.learner.catalog
            compare = current.difference if restart else current.replacement
            event = compare(products) if products else Change()
            self.learner.check_update(event.products)
            if settings != self.learner.settings:
                check_against([*current.products, *(products or ())], settings)
                event.settings = asdict(settings)
            events += [event] if event != Change() else []

    def update(self, catalog: Any) -> None:
        stored = self.learner.catalog.vocabulary
        products = read_catalog(catalog, stored.names, stored.numeric)
        with self._replica.appending() as events:
            self.learner.check_update(products)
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
        return stats | {"pending": stats["decisions"] - stats["learned"], "products": active}

    def _new_entry(self, key: str, ask: Ask, now: float) -> Entry:
        learner, settings, catalog = self.learner, self.learner.settings, self.learner.catalog
        rules = catalog.rules_for(ask.available, ask.exclude, ask.pin)
        context = {} if ask.context is None else learner.context.checked(ask.context)
        baseline = settings.baseline
        if ask.baseline is not None:
            baseline = checked_baseline(ask.baseline, settings.slots)
        held_out = settings.holdout > 0 and self._generator.random() < settings.holdout
        chosen = self._baseline(rules, baseline) if held_out else learner.propose(rules, context)
        layout = chosen.tolist()
        items = [None if at == EMPTY else catalog.ids[at] for at in layout]
        prices = [0.0 if at == EMPTY else catalog.prices[at] for at in layout]
        due = now + settings.wait if settings.wait else None
        return Entry(key, now, items, prices, context, held_out, settings.holdout, due)

    def _baseline(self, rules: Rules, baseline: list[str | None] | None) -> Ints:
        if baseline is None:
            return random_layout(rules, self._generator)
        index = self.learner.catalog.index
        return own_layout(rules, [index.get(item or "", EMPTY) for item in baseline])

    def _close(self, entry: Entry) -> Visit:
        entry.due, entry.learned, index = None, True, self.learner.catalog.index
        items = [EMPTY if item is None else index[item] for item in entry.items]
        earned = 0.0 if entry.slot is None else entry.prices[entry.slot]
        return Visit(
            items, entry.slot, earned, entry.context, entry.held_out, entry.share, entry.at
        )

    def _fix_context_types(self, entries: Sequence[Entry]) -> None:
        """A context's first value settles its type for all replicas, long before it is learned."""
        context = self.learner.context
        if len(context.numeric) == len(context.names):
            return
        values = (pair for entry in reversed(entries) for pair in entry.context.items())
        types = {name: not isinstance(value, str) for name, value in values}
        if types.keys() - context.numeric.keys():
            with self._replica.appending() as events:
                events.append(FeatureTypes(types))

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


def _attempt(step: Callable[..., Any], *arguments: Any) -> Any:
    """One bad request must not fail the others in its batch."""
    try:
        return step(*arguments)
    except InputError as error:
        return error


def _decision_id(given: Any, now: float) -> str:
    """A new one is unguessable, but starts with the time, so that an index grows at its end."""
    if given is not None:
        return checked_id("A decision's id", given)
    return f"{int(now * 1000):011x}{os.urandom(10).hex()}"


def _decision(entry: Entry) -> Decision:
    return Decision(entry.id, list(entry.items), entry.held_out)


def _checked_outcome(key: Any, chosen: Any) -> tuple[str, str | None]:
    product = None if chosen is None else checked_id("chosen", chosen)
    return checked_id("A decision's id", key), product


def _status(entry: Entry | None, chosen: str | None, now: float) -> str:
    if entry is None:
        return "unknown"
    if chosen is not None and chosen not in entry.items:
        return "not_shown"
    if entry.answered:
        earlier = None if entry.slot is None else entry.items[entry.slot]
        return "duplicate" if chosen == earlier else "conflict"
    return "late" if entry.learned or (entry.due is not None and now >= entry.due) else "recorded"
