"""A learning placement inside your own process."""

import math
import os
import threading
import time
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self, overload

from slotwise._arrays import real_number, whole_number
from slotwise._names import checked_name
from slotwise.compiled.first_start import FirstStart, first_start
from slotwise.errors import InputError
from slotwise.fitting.model import Model, loaded_model
from slotwise.live.deciding.calls import Call, rereadable
from slotwise.live.deciding.decisions import Decision
from slotwise.live.feedback.events import checked_list
from slotwise.live.placement import Placement
from slotwise.live.reporting.beliefs import beliefs
from slotwise.live.settings import DEFAULTS, FEATURES
from slotwise.live.store.database import Store
from slotwise.live.store.ledger import Ledger
from slotwise.live.store.memory_ledger import MemoryLedger
from slotwise.live.store.sql_ledger import SqlLedger
from slotwise.live.store.upkeep import PRUNED_AT_ONCE, prune
from slotwise.policies import parse_policy

_CHUNK = 1_000  # decisions in one transaction


class _LeftOut:
    def __repr__(self) -> str:
        return "<left out>"


LEFT_OUT: Any = _LeftOut()


class Ranker:
    """Decides layouts for a catalog and learns from their outcomes. It is safe across threads.

    `catalog` is a path, a table, `{id: price}` or a list of dicts; it may be `{}` if each
    request brings its candidates. `store` is a SQLite path or a
    postgresql:// URL; if it has this `placement` already, learning goes on from there, and with
    `catalog=None` the settings that are left out are kept too.
    docs/reference.md describes every setting.

    >>> ranker = Ranker({"tea": 4.0, "mug": 12.0, "pot": 30.0}, slots=2)
    >>> decision = ranker.decide(exclude=["pot"])
    >>> sorted(decision.items)
    ['mug', 'tea']
    >>> ranker.record(decision.id, "mug")
    'recorded'
    """

    def __init__(
        self,
        catalog: Any,
        slots: int | None = None,
        *,
        store: str | os.PathLike[str] | None = None,
        seed: int = 0,
        policy: str = LEFT_OUT,
        model: Model | str | os.PathLike[str] | None = None,
        fill: bool = LEFT_OUT,
        max_per_category: int | Mapping[str, int] | None = LEFT_OUT,
        wait: float = LEFT_OUT,
        holdout: float = LEFT_OUT,
        baseline: Sequence[str | None] | None = LEFT_OUT,
        item_features: Sequence[str] | None = None,
        context_features: Sequence[str] | None = None,
        half_life: float | None = LEFT_OUT,
        position_effects: Sequence[float] | None = LEFT_OUT,
        horizon: int = LEFT_OUT,
        candidate_features: Sequence[str] | None = None,
        ordered: bool = LEFT_OUT,
        risk: float = LEFT_OUT,
        goal: str = LEFT_OUT,
        placement: str = "default",
        clock: Callable[[], float] | None = None,
    ) -> None:
        settings = _given_settings(locals())
        name, seed = checked_name(placement), whole_number("seed", seed, 0)
        model = loaded_model(model)
        self._lock, self._clock = threading.RLock(), clock or (lambda: time.time())
        self._next_look = -math.inf  # for windows that have closed
        self._store = None if store is None else Store(store)
        self._ledger: Ledger = SqlLedger(self._store, name) if self._store else MemoryLedger(name)
        self._placement = Placement(self._ledger, self._clock)
        try:
            with _first_start_of(settings.get("policy", "auto")).turn():
                self._placement.open_or_create(catalog, settings, model, seed, restart=True)
        except BaseException:
            self.close()
            raise
        self._start = _first_start_of(self._placement.learner.settings.policy)
        _OPEN.add(self)

    def decide(
        self,
        id: str | None = None,
        available: Iterable[str] | None = None,
        exclude: Iterable[str] = (),
        pin: Mapping[str, int] | None = None,
        context: Mapping[str, Any] | None = None,
        baseline: Sequence[str | None] | None = None,
        *,
        candidates: Any = None,
        slots: int | None = None,
        visitor: str | None = None,
    ) -> Decision:
        """The layout for one visitor. The same `id` gets the same layout again, and counts once.

        `candidates` are ids, dicts or a table, in the shop's order; without them, the whole catalog
        is on offer. `slots` shortens the page. `pin` maps products to slots. `baseline` is the
        shop's own layout. A `visitor` who reloads gets the same layout, and stays in or out of
        the holdout.
        """
        call = Call(id, available, exclude, pin, context, baseline, candidates, slots, visitor)
        with self._lock, self._start.turn():
            if self._clock() >= self._next_look:
                self._close_some_windows()
            (answer,) = self._placement.decide([call.repeatable() if self._store else call])
        if isinstance(answer, InputError):
            raise answer
        return answer

    def record(self, id: str, chosen: str | None) -> str:
        """Report what the visitor bought, or None. Only "recorded" changes what is learned.

        The other answers are "duplicate", "conflict", "late", "unknown" and "not_shown".
        """
        with self._lock, self._start.turn():
            (answer,) = self._placement.record([(id, chosen)])
        if isinstance(answer, InputError):
            raise answer
        return answer

    @overload
    def track(self, id: Sequence[Mapping[str, Any]]) -> list[str]: ...

    @overload
    def track(
        self,
        id: str | None,
        event: str,
        item: str | None = None,
        *,
        revenue: float | None = None,
        event_id: str | None = None,
        visitor: str | None = None,
        slots: int | None = None,
    ) -> str: ...

    def track(
        self,
        id: Any = None,
        event: str | None = None,
        item: str | None = None,
        *,
        revenue: float | None = None,
        event_id: str | None = None,
        visitor: str | None = None,
        slots: int | None = None,
    ) -> str | list[str]:
        """Report a "click", a "purchase", or how many `slots` were "seen". It needs a `wait`.

        With a `visitor` and no id, the decision is looked for. An `event_id` makes a retry count
        once. The answers are those of `record`, and "unmatched". A list of events, as dicts with
        these keys, gets a list of answers, in which a bad event's is "invalid: " and the cause.

        >>> ranker = Ranker({"tea": 4.0, "mug": 12.0}, slots=2, wait=3600)
        >>> decision = ranker.decide(visitor="u-17")
        >>> ranker.track(decision.id, "click", "mug")
        'recorded'
        >>> ranker.track(None, "purchase", "mug", revenue=24.0, visitor="u-17")
        'recorded'
        """
        one = {"event": event, "item": item, "revenue": revenue, "event_id": event_id}
        one |= {"visitor": visitor, "slots": slots}
        is_whole = isinstance(id, list | tuple | Mapping)
        if is_whole and any(value is not None for value in one.values()):
            raise InputError("Give events either as dicts or as arguments, and not both.")
        is_list = isinstance(id, list | tuple)
        events = id if is_list else [id if is_whole else {"id": id, **one}]
        with self._lock, self._start.turn():
            (answers,) = self._placement.track([checked_list(events)])
        if is_list:
            return [a if isinstance(a, str) else f"invalid: {a}" for a in answers]
        if isinstance(answers[0], InputError):
            raise answers[0]
        return answers[0]

    def update(self, catalog: Any) -> None:
        """Add these products, or reprice them and bring them back. The others stay as they are."""
        with self._lock, self._start.turn():
            self._placement.update(rereadable(catalog))

    def retire(self, *items: str) -> None:
        """Stop showing these products. What was learned about them is kept."""
        with self._lock, self._start.turn():
            self._placement.retire(items)

    def stats(self) -> dict[str, Any]:
        """The counters, the revenue, and the lift over the holdout."""
        with self._lock, self._start.turn():
            while self._close_some_windows():
                pass
            return self._placement.stats()

    def estimates(self) -> dict[str, Any]:
        """The best layout so far, and position effects, appeals and features with 90% intervals."""
        with self._lock, self._start.turn():
            self.stats()
            return beliefs(self._placement.learner, None)

    def prune(self, days: float) -> int:
        """Delete decisions older than this, but not what they taught. Returns how many."""
        before, total = self._clock() - 86_400 * real_number("days", days), 0
        while True:
            with self._lock, self._start.turn():
                pruned = prune(self._ledger, before)
            total += pruned
            if pruned < PRUNED_AT_ONCE:
                return total

    def reset(self, *, model: Model | str | os.PathLike[str] | None = None) -> None:
        """Forget what was learned and counted, and perhaps start from a model.

        The catalog, the settings and the decisions that `slotwise export` writes all stay.
        """
        with self._lock, self._start.turn():
            self._placement.reset(loaded_model(model))

    def delete(self) -> None:
        """Delete the placement, with all that is stored of it, for every replica."""
        with self._lock, self._start.turn():
            self._ledger.delete()

    def close(self) -> None:
        """Release the store's connection. Nothing is lost without this."""
        with self._lock:
            if self._store:
                self._store.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _after_fork(self) -> None:
        """A worker of a pre-forking server must share neither a connection nor a random stream."""
        self._lock = threading.RLock()
        self._placement.reseed(os.getpid(), time.time_ns())
        if self._store:
            self._store.disown()

    def _close_some_windows(self) -> bool:
        more = self._placement.close_windows(_CHUNK)
        pause = min(self._placement.learner.settings.wait / 20 or 1.0, 1.0)
        self._next_look = -math.inf if more else self._clock() + pause
        return more


def _given_settings(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """With a catalog, the call describes the whole placement, so what it leaves out is reset."""
    given = {name: arguments[name] for name in DEFAULTS if arguments[name] is not LEFT_OUT}
    if arguments["catalog"] is not None:
        given = DEFAULTS | given
    shape = ("slots", *FEATURES)  # leaving one out must not drop what was learned of it
    return {name: value for name, value in given.items() if value is not None or name not in shape}


def _first_start_of(policy: str) -> FirstStart:
    return first_start(parse_policy(policy)[0])


_OPEN: weakref.WeakSet[Ranker] = weakref.WeakSet()


def _after_fork() -> None:
    for ranker in _OPEN:
        ranker._after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
