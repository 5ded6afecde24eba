"""One placement's decisions and outcomes, in batches. It is for one thread at a time."""

import os
import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from slotwise.errors import InputError, SlotwiseWarning
from slotwise.fitting.model import Model
from slotwise.live.asking import Ask, Query, checked_query
from slotwise.live.catalog import Catalog
from slotwise.live.events import Change, FeatureTypes, Visit
from slotwise.live.learner import Learner
from slotwise.live.ledger import Entry, Ledger
from slotwise.live.offer import Offer
from slotwise.live.replica import Replica
from slotwise.live.settings import (
    Settings,
    changed,
    check_against,
    checked_id,
    checked_settings,
)
from slotwise.logs.products import Product, read_catalog
from slotwise.optimizer.arranging import random_layout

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
)
_COUNTER_OF = {"recorded": "outcomes", "duplicate": "duplicates", "conflict": "conflicts"}
_MANY_UNANSWERED = 1_000
_REUSED = "This id was first used for another request, and this is that request's layout."


@dataclass(frozen=True, slots=True)
class Decision:
    id: str
    items: list[str | None]
    """A product id for each slot, or None where it is empty."""
    holdout: bool
    """Is this visitor held out, and so shown the shop's own layout?"""
    notes: list[str] = field(default_factory=list, compare=False)
    """Whatever was passed over, in words."""


class Placement:
    def __init__(self, name: str, ledger: Ledger, clock: Callable[[], float]) -> None:
        self.name, self._ledger, self._clock = name, ledger, clock
        self._replica = Replica(ledger)
        self._new_types = FeatureTypes()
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
        now, fresh = self._clock(), list[Entry]()
        keys = [_attempt(_decision_id, ask.id, now) for ask in asks]
        given = [key for ask, key in zip(asks, keys, strict=True) if ask.id is not None]
        answers: list[Any] = list(keys)
        with self._ledger.transaction(exclusive=False):
            self._replica.catch_up()
            known = self._ledger.find([key for key in given if isinstance(key, str)])
            for at, key in enumerate(keys):
                if key in known:
                    answers[at] = self._repeated(known[key], asks[at])
                elif not isinstance(key, InputError):
                    answers[at] = entry = _attempt(self._new_entry, key, asks[at], now)
                    if isinstance(entry, Entry):
                        known[key], answers[at] = entry, _decision(entry)
                        fresh.append(entry)
            if beaten := self._ledger.insert(fresh):  # by another replica, with the same ids
                firsts = self._ledger.find(list(beaten))
                answers = [
                    self._repeated(firsts[key], ask) if key in firsts else answer
                    for key, ask, answer in zip(keys, asks, answers, strict=True)
                ]
            made = len(fresh) - len(beaten)
            notes = [len(answer.notes) for answer in answers if isinstance(answer, Decision)]
            self._ledger.count(
                {"decisions": made, "retries": len(notes) - made, "notes": sum(notes)}
            )
        self._settle_types()
        self._watch_for_silence(made)
        return answers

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
                entry.slot = None if chosen is None else entry.page.items.index(chosen)
                counts["purchases"] += chosen is not None
                touched.append(entry)
                if entry.due is None:
                    events.append(_close(entry))
            self._ledger.update(touched)
            self._ledger.count(counts)
        self._unanswered -= len(touched)
        return answers

    def close_windows(self, most: int) -> bool:
        """Learn up to `most` decisions whose windows have closed. Returns whether more may wait."""
        with self._replica.appending() as events:
            entries = self._ledger.due(self._clock(), most)
            events += map(_close, entries)
            self._ledger.update(entries)
        return len(entries) == most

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
        return stats | {"pending": stats["decisions"] - stats["learned"], "products": active}

    def _read(self, catalog: Any, settings: Settings) -> list[Product]:
        known = self.learner.catalog.vocabulary
        return read_catalog(catalog, known.names, known.numeric, settings.goal == "margin")

    def _new_entry(self, key: str, ask: Ask, now: float) -> Entry:
        query, settings = checked_query(ask, self.learner), self.learner.settings
        digest, offer = query.digest(), Offer(query, self.learner)
        request = offer.request
        held_out = settings.holdout > 0 and self._generator.random() < settings.holdout
        if held_out and offer.baseline is None:
            layout = random_layout(request.rules, self._generator)
        elif held_out and offer.baseline is not None:
            layout = offer.baseline
        elif settings.risk == 0 and len(request.usual) > 0:
            layout = request.usual
        else:
            layout = self.learner.policy.decide(request)
        page, due = offer.page(layout), now + settings.wait if settings.wait else None
        self._see_types(query)
        return Entry(
            key,
            now,
            page,
            query.context,
            held_out,
            settings.holdout,
            offer.notes,
            digest,
            due,
        )

    def _repeated(self, entry: Entry, ask: Ask) -> Decision:
        query = _attempt(checked_query, ask, self.learner)
        if entry.digest is None or (isinstance(query, Query) and query.digest() == entry.digest):
            return _decision(entry)
        return replace(_decision(entry), notes=[*entry.notes, _REUSED])

    def _see_types(self, query: Query) -> None:
        context, candidate, new = self.learner.context, self.learner.candidate, self._new_types
        for name in query.context.keys() - context.numeric.keys():
            new.context_types.setdefault(name, not isinstance(query.context[name], str))
        if query.listed and len(candidate.numeric) < len(candidate.names):
            for name, is_number in query.listed.features.types().items():
                if name not in candidate.numeric:
                    new.candidate_types.setdefault(name, is_number)

    def _settle_types(self) -> None:
        """A feature's first value settles its type for all replicas, long before it is learned."""
        types = self._new_types
        if types.context_types or types.candidate_types:
            self._new_types = FeatureTypes()
            with self._replica.appending() as events:
                events.append(types)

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
    return Decision(entry.id, entry.page.items, entry.held_out, list(entry.notes))


def _close(entry: Entry) -> Visit:
    entry.due, entry.learned = None, True
    return Visit(entry.page, entry.slot, entry.context, entry.held_out, entry.share, entry.at)


def _checked_outcome(key: Any, chosen: Any) -> tuple[str, str | None]:
    product = None if chosen is None else checked_id("chosen", chosen)
    return checked_id("A decision's id", key), product


def _status(entry: Entry | None, chosen: str | None, now: float) -> str:
    if entry is None:
        return "unknown"
    if chosen is not None and chosen not in entry.page.items:
        return "not_shown"
    if entry.answered:
        earlier = None if entry.slot is None else entry.page.items[entry.slot]
        return "duplicate" if chosen == earlier else "conflict"
    return "late" if entry.learned or (entry.due is not None and now >= entry.due) else "recorded"
