"""One placement's decisions and outcomes, in batches. It is for one thread at a time.

Nothing is learned until it is committed, and then only by applying the ledger's events in order.
So a crash loses nothing that was acknowledged, and no replica learns anything twice.
"""

import os
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from slotwise._arrays import EMPTY, Ints
from slotwise._random import new_stream
from slotwise.errors import InputError, SlotwiseWarning
from slotwise.fitting.model import Model
from slotwise.live import holdout
from slotwise.live.catalog import Catalog
from slotwise.live.learner import Event, Learner
from slotwise.live.ledger import Entry, Ledger
from slotwise.live.settings import changed, checked_baseline, checked_id, checked_settings
from slotwise.logs.products import read_catalog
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
_SNAPSHOT_EVERY = 10_000  # lessons; a change of catalog counts as a hundred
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
    learner: Learner

    def __init__(self, name: str, ledger: Ledger, clock: Callable[[], float]) -> None:
        self.name, self._ledger, self._clock = name, ledger, clock
        self._applied = -1  # the number of the last event that `learner` holds
        self._since_snapshot = 0
        self._unanswered, self._warn_at = 0, _MANY_UNANSWERED

    def open(self, catalog: Any, given: Mapping[str, Any], model: Model | None, seed: int) -> None:
        """Load the placement and bring it in line with `catalog` and `given`, or else create it."""
        with self._ledger.transaction(exclusive=True):
            if self._load():
                self._catch_up()
            else:
                self._create(catalog, given, model)
                catalog, given = None, {}
            self._ledger.count({"openings": 1})
            opening = self._ledger.counts()["openings"]
        self.learner.policy._stream[:] = new_stream(seed, opening)  # each replica has its own
        self._generator = np.random.default_rng([seed, opening])
        if catalog is not None or given:
            self.configure(given, catalog)

    def read(self) -> None:
        """Load a stored placement only to look at it."""
        with self._ledger.transaction(exclusive=False):
            self._load()
            self._catch_up()

    def _create(self, catalog: Any, given: Mapping[str, Any], model: Model | None) -> None:
        if catalog is None:
            raise InputError(f"There is no placement {self.name!r} yet, so it needs a catalog.")
        settings = checked_settings(given)
        products = read_catalog(catalog, settings.item_features)
        change = (
            Catalog(settings).difference(products)
            if self._ledger.durable
            else {"products": products}
        )
        self.learner, self._applied = Learner.new(settings, change, model), 0
        self._check_against_catalog(settings.baseline, settings.max_per_category, [])
        if self._ledger.durable:
            self._ledger.save_snapshot(0, self.learner.to_bytes())

    def decide(self, asks: Sequence[Ask]) -> list[Decision | InputError]:
        now, answers = self._clock(), list[Any]()
        with self._ledger.transaction(exclusive=False):
            self._catch_up()
            keys = [
                _attempt(checked_id, "A decision's id", a.id) if a.id is not None else None
                for a in asks
            ]
            known = self._ledger.find([key for key in keys if isinstance(key, str)])
            fresh: list[Entry] = []
            for ask, key in zip(asks, keys, strict=True):
                answer = key if isinstance(key, InputError) else known.get(key or "")
                if answer is None:
                    answer = _attempt(self._new_entry, key or _new_id(now), ask, now)
                    if isinstance(answer, Entry):
                        known[answer.id] = answer
                        fresh.append(answer)
                answers.append(answer)
            if beaten := self._ledger.insert(fresh):
                known |= self._ledger.find(list(beaten))
            made = len(fresh) - len(beaten)
            given = sum(isinstance(answer, Entry) for answer in answers)
            self._ledger.count({"decisions": made, "retries": given - made})
        self._watch_for_silence(made)
        return [_decision(known[a.id]) if isinstance(a, Entry) else a for a in answers]

    def record(self, outcomes: Sequence[tuple[Any, Any]]) -> list[str | InputError]:
        now, counts, touched = self._clock(), Counter[str](), []
        answers = [_attempt(_checked_outcome, *outcome) for outcome in outcomes]
        with self._appending() as events:
            entries = self._ledger.find(
                [answer[0] for answer in answers if isinstance(answer, tuple)]
            )
            for at, answer in enumerate(answers):
                if isinstance(answer, InputError):
                    continue
                key, chosen = answer
                status = answers[at] = _status(entries.get(key), chosen, now)
                counts[_COUNTER_OF.get(status, status)] += 1
                if status == "recorded":
                    entry = entries[key]
                    entry.answered, entry.slot = (
                        True,
                        None if chosen is None else entry.items.index(chosen),
                    )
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
        with self._appending() as events:
            entries = self._ledger.due(self._clock(), most)
            events += map(self._close, entries)
            self._ledger.update(entries)
        return len(entries) == most

    def configure(self, given: Mapping[str, Any], catalog: Any = None) -> None:
        """`catalog` is a whole one: what changed in it since the last whole one is applied."""
        products = None
        if catalog is not None:
            stored = self.learner.catalog.vocabulary
            changed(self.learner.settings, given, self.name)  # its refusal is the clearer one
            products = read_catalog(catalog, stored.names, stored.numeric)
        with self._appending() as events:
            settings = changed(self.learner.settings, given, self.name)
            event = self.learner.catalog.difference(products) if products else {}
            self.learner.catalog.check(event.get("products", ()), settings.slots)
            if settings != self.learner.settings:
                self._check_against_catalog(
                    settings.baseline, settings.max_per_category, products or []
                )
                event["settings"] = asdict(settings)
            events += [event] if event else []

    def update(self, catalog: Any) -> int:
        stored = self.learner.catalog.vocabulary
        products = read_catalog(catalog, stored.names, stored.numeric)
        with self._appending() as events:
            self.learner.catalog.check(products, self.learner.settings.slots)
            events.append({"products": products})
        return len(products)

    def retire(self, items: Sequence[Any]) -> None:
        with self._appending() as events:
            catalog = self.learner.catalog
            events.append({"retire": [catalog.ids[catalog.find(item)] for item in items]})

    def prune(self, age: float, most: int) -> int:
        with self._ledger.transaction(exclusive=True):
            return self._ledger.prune(self._clock() - age, most)

    def stats(self) -> dict[str, Any]:
        with self._ledger.transaction(exclusive=True):  # so that the counts and the events agree
            self._catch_up()
            counts = self._ledger.counts()
        stats = {name: counts.get(name, 0) for name in COUNTERS} | self.learner.tally.report()
        active = int(self.learner.catalog.rules.free.sum())
        return stats | {"pending": stats["decisions"] - stats["learned"], "products": active}

    def _new_entry(self, key: str, ask: Ask, now: float) -> Entry:
        learner, settings, catalog = self.learner, self.learner.settings, self.learner.catalog
        rules = catalog.rules_for(ask.available, ask.exclude, ask.pin)
        context = {} if ask.context is None else learner.context_types.checked(ask.context)
        baseline = (
            settings.baseline
            if ask.baseline is None
            else checked_baseline(ask.baseline, settings.slots)
        )
        held_out = settings.holdout > 0 and self._generator.random() < settings.holdout
        layout = (
            self._baseline(rules, baseline) if held_out else learner.propose(rules, context)
        ).tolist()
        if len(learner.context_types.numeric) < len(settings.context_features):
            for name, value in context.items():
                learner.context_types.numeric.setdefault(name, not isinstance(value, str))
        items = [None if at == EMPTY else catalog.ids[at] for at in layout]
        prices = [0.0 if at == EMPTY else catalog.prices[at] for at in layout]
        due = now + settings.wait if settings.wait else None
        return Entry(key, now, items, prices, context, held_out, settings.holdout, due)

    def _baseline(self, rules: Rules, baseline: list[str | None] | None) -> Ints:
        if baseline is None:
            return holdout.random_layout(rules, self._generator)
        index = self.learner.catalog.index
        return holdout.own_layout(rules, [index.get(item or "", EMPTY) for item in baseline])

    def _check_against_catalog(self, baseline: Any, caps: Any, arriving: Sequence[Any]) -> None:
        products = [*self.learner.catalog.products, *arriving]
        for item in set(baseline or ()) - {None, *(product["item"] for product in products)}:
            raise InputError(f"baseline shows {item!r}, which is not in the catalog.")
        if caps is not None and not any(product.get("category") for product in products):
            raise InputError("max_per_category needs a category column in the catalog.")

    def _close(self, entry: Entry) -> Event:
        entry.due, entry.learned, index = None, True, self.learner.catalog.index
        return {
            "items": [EMPTY if item is None else index[item] for item in entry.items],
            "slot": entry.slot,
            "earned": 0.0 if entry.slot is None else entry.prices[entry.slot],
            "context": entry.context,
            "held_out": entry.held_out,
            "share": entry.share,
            "at": entry.at,
        }

    @contextmanager
    def _appending(self) -> Iterator[list[Event]]:
        """An exclusive transaction. Events put in the list are committed, and then applied."""
        events: list[Event] = []
        with self._ledger.transaction(exclusive=True):
            self._catch_up()
            pairs = len(self.learner.catalog.ids) * self.learner.settings.slots
            snapshot = self._ledger.durable and self._since_snapshot >= max(
                _SNAPSHOT_EVERY, pairs // 20
            )
            if snapshot:
                self._ledger.save_snapshot(self._applied, self.learner.to_bytes())
            yield events
            self._ledger.append(self._applied + 1, events)
        if snapshot:
            self._since_snapshot = 0
        for event in events:
            self._apply(event)

    def _catch_up(self) -> None:
        while events := self._ledger.events_after(self._applied):
            if events[0][0] > self._applied + 1:  # those between have gone into a snapshot
                stream = self.learner.policy._stream
                self._load()
                self.learner.policy._stream[:] = stream
                continue
            for _, event in events:
                self._apply(event)

    def _load(self) -> bool:
        snapshot = self._ledger.snapshot()
        if snapshot is not None:
            self.learner = Learner.from_bytes(snapshot[1])
            self._applied, self._since_snapshot = snapshot[0], 0
        return snapshot is not None

    def _apply(self, event: Event) -> None:
        self.learner.apply(event)
        self._applied += 1
        self._since_snapshot += 1 if "items" in event else 100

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


def _new_id(now: float) -> str:
    """Unguessable, but starting with the time, so that a database appends to its index."""
    return f"{int(now * 1000):011x}{os.urandom(10).hex()}"


def _decision(entry: Entry) -> Decision:
    return Decision(entry.id, list(entry.items), entry.held_out)


def _checked_outcome(key: Any, chosen: Any) -> tuple[str, str | None]:
    return checked_id("A decision's id", key), None if chosen is None else checked_id(
        "chosen", chosen
    )


def _status(entry: Entry | None, chosen: str | None, now: float) -> str:
    if entry is None:
        return "unknown"
    if chosen is not None and chosen not in entry.items:
        return "not_shown"
    if entry.answered:
        earlier = None if entry.slot is None else entry.items[entry.slot]
        return "duplicate" if chosen == earlier else "conflict"
    return "late" if entry.learned or (entry.due is not None and now >= entry.due) else "recorded"
