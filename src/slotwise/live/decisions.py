"""Makes a batch of decisions and writes them to the ledger, inside one of its transactions."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from slotwise._arrays import Ints
from slotwise.errors import InputError, attempt
from slotwise.live.asking import Ask, Query, checked_query, with_any_stock
from slotwise.live.events import FeatureTypes
from slotwise.live.learner import Learner
from slotwise.live.ledger import Entry, Ledger
from slotwise.live.offer import Offer
from slotwise.live.settings import checked_id
from slotwise.live.visitors import LONGEST_VISIT, VISIT_PAUSE, Visitor, Visitors
from slotwise.optimizer.arranging import random_layout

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


class Decider:
    def __init__(self, ledger: Ledger, visitors: Visitors) -> None:
        self._ledger, self._visitors = ledger, visitors
        self._new_types = FeatureTypes()
        self._last_tick = self._last_time = -math.inf

    def reseed(self, *seeds: int) -> None:
        self._generator = np.random.default_rng(seeds)

    def decide(
        self, learner: Learner, asks: Sequence[Ask], now: float
    ) -> tuple[list[Decision | InputError], int]:
        """The answers, and how many of them are new."""
        keys = [attempt(_decision_id, ask.id, now) for ask in asks]
        given = [key for ask, key in zip(asks, keys, strict=True) if ask.id is not None]
        known = self._ledger.find([key for key in given if isinstance(key, str)])
        answers: list[Any] = list(keys)
        fresh: list[Entry] = []
        for at, key in enumerate(keys):
            if isinstance(key, str) and key in known:
                answers[at] = self._repeated(learner, known[key], asks[at])
            elif isinstance(key, str):
                answers[at] = entry = attempt(self._new_entry, learner, key, asks[at], now, fresh)
                if isinstance(entry, Entry):
                    known[key], answers[at] = entry, _decision(entry)
                    fresh.append(entry)
        if beaten := self._ledger.insert(fresh):  # by another replica, with the same ids
            firsts: dict[Any, Entry] = self._ledger.find(list(beaten))
            answers = [
                self._repeated(learner, firsts[key], ask) if key in firsts else answer
                for key, ask, answer in zip(keys, asks, answers, strict=True)
            ]
            fresh = [entry for entry in fresh if entry.id not in beaten]
        notes = [len(answer.notes) for answer in answers if isinstance(answer, Decision)]
        counts = {"decisions": len(fresh), "retries": len(notes) - len(fresh), "notes": sum(notes)}
        self._ledger.count(counts | {"reloads": sum([bool(entry.follows) for entry in fresh])})
        return answers, len(fresh)

    def take_new_types(self) -> FeatureTypes | None:
        """A feature's first value settles its type for all replicas, long before it is learned."""
        types = self._new_types
        if not types.context_types and not types.candidate_types:
            return None
        self._new_types = FeatureTypes()
        return types

    def _new_entry(
        self, learner: Learner, key: str, ask: Ask, now: float, batch: Sequence[Entry]
    ) -> Entry:
        query, settings, visitor = checked_query(ask, learner), learner.settings, self._who(ask)
        digest, offer = query.digest(), Offer(query, learner)
        if visitor is None:
            held_out = settings.holdout > 0 and self._generator.random() < settings.holdout
            earlier = None
        else:
            held_out = visitor.draw < settings.holdout
            earlier = self._same_page(visitor.key, digest, now, batch)
        layout = (
            offer.again(earlier.page.items) if earlier and earlier.held_out == held_out else None
        )
        if layout is None:
            earlier, layout = None, self._layout(learner, offer, held_out)
        page = offer.page(layout)
        self._see_types(learner, query)
        return Entry(
            key,
            now if visitor is None else self._after_the_last(now),
            page,
            query.context,
            held_out,
            settings.holdout,
            offer.notes,
            since=earlier.since if earlier else now,
            digest=digest,
            visitor=visitor.key if visitor else None,
            follows=earlier.id if earlier and _is_counted(earlier) else None,
            due=_due(now, settings.wait, earlier),
        )

    def _layout(self, learner: Learner, offer: Offer, held_out: bool) -> Ints:
        request = offer.request
        if held_out and offer.baseline is None:
            return random_layout(request.rules, self._generator)
        if held_out and offer.baseline is not None:
            return offer.baseline
        if learner.settings.risk == 0 and len(request.usual) > 0:
            return request.usual
        return learner.policy.decide(request)

    def _same_page(
        self, visitor: str, digest: int, now: float, batch: Sequence[Entry]
    ) -> Entry | None:
        """The decision that this visit last had for the same request, or else for other stock."""
        digests = with_any_stock(digest)
        same = [e for e in reversed(batch) if e.visitor == visitor and (e.digest or 0) in digests]
        same += self._ledger.same_pages(visitor, digests, now - VISIT_PAUSE)
        same = [entry for entry in same if now - entry.since < LONGEST_VISIT]
        exact = (entry for entry in same if entry.digest == digest)
        full = (entry for entry in same[:1] if None not in entry.page.items)  # stock may fill a gap
        if (wanted := next(exact, None) or next(full, None)) is None:
            return None
        return next(entry for entry in same if entry.page.items == wanted.page.items)

    def _after_the_last(self, now: float) -> float:
        """A visitor's latest page must be known, even among those from one tick of the clock."""
        is_same_tick, self._last_tick = now == self._last_tick, now
        self._last_time = math.nextafter(self._last_time, math.inf) if is_same_tick else now
        return self._last_time

    def _who(self, ask: Ask) -> Visitor | None:
        return None if ask.visitor is None else self._visitors.named(ask.visitor)

    def _repeated(self, learner: Learner, entry: Entry, ask: Ask) -> Decision:
        if entry.digest is None or attempt(self._is_retry, learner, entry, ask) is True:
            return _decision(entry)
        return replace(_decision(entry), notes=[*entry.notes, _REUSED])

    def _is_retry(self, learner: Learner, entry: Entry, ask: Ask) -> bool:
        visitor, digest = self._who(ask), checked_query(ask, learner).digest()
        return digest == entry.digest and (visitor.key if visitor else None) == entry.visitor

    def _see_types(self, learner: Learner, query: Query) -> None:
        context, candidate, new = learner.context, learner.candidate, self._new_types
        for name in query.context.keys() - context.numeric.keys():
            new.context_types.setdefault(name, not isinstance(query.context[name], str))
        if query.listed and len(candidate.numeric) < len(candidate.names):
            for name, is_number in query.listed.features.types().items():
                if name not in candidate.numeric:
                    new.candidate_types.setdefault(name, is_number)


def _is_counted(entry: Entry) -> bool:
    """Does it stand for a view? If it was never displayed, its reload is the first view."""
    return entry.is_repeat or entry.handed_on or entry.lesson() is not None


def _due(now: float, wait: float, earlier: Entry | None) -> float | None:
    """A reload closes after the load before it, even if `wait` has been shortened since."""
    if earlier is not None and earlier.due is not None and earlier.due > now:
        return max(now + wait, math.nextafter(earlier.due, math.inf))
    return now + wait if wait else None


def _decision_id(given: Any, now: float) -> str:
    """A new one is unguessable, but starts with the time, so that an index grows at its end."""
    if given is not None:
        return checked_id("A decision's id", given)
    return f"{int(now * 1000):011x}{os.urandom(10).hex()}"


def _decision(entry: Entry) -> Decision:
    return Decision(entry.id, entry.page.items, entry.held_out, list(entry.notes))
