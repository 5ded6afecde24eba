"""A learning placement inside your own process."""

import math
import os
import threading
import time
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from slotwise._arrays import real_number, whole_number
from slotwise.errors import InputError
from slotwise.fitting.model import Model
from slotwise.live.asking import Ask
from slotwise.live.beliefs import beliefs
from slotwise.live.ledger import Ledger, MemoryLedger
from slotwise.live.placement import Decision, Placement
from slotwise.live.settings import Settings, checked_name
from slotwise.policies.requests import DEFAULT_RISK

if TYPE_CHECKING:
    from slotwise.live.store import Store

_CHUNK = 1_000  # decisions in one transaction


class Ranker:
    """Decides layouts for a catalog and learns from their outcomes. It is safe across threads.

    `catalog` is a path, a table, `{id: price}` or a list of dicts; it may be `{}` if each
    request brings its candidates. `store` is a SQLite path or a
    postgresql:// URL; if it has this `placement` already, learning goes on from there, and with
    `catalog=None` the settings left at their defaults are kept too.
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
        policy: str = "auto",
        model: Model | str | os.PathLike[str] | None = None,
        fill: bool = True,
        max_per_category: int | Mapping[str, int] | None = None,
        wait: float = 0,
        holdout: float = 0.0,
        baseline: Sequence[str | None] | None = None,
        item_features: Sequence[str] = (),
        context_features: Sequence[str] = (),
        half_life: float | None = None,
        position_effects: Sequence[float] | None = None,
        horizon: int = 1_000_000,
        candidate_features: Sequence[str] = (),
        ordered: bool = True,
        risk: float = DEFAULT_RISK,
        goal: str = "revenue",
        placement: str = "default",
        clock: Callable[[], float] | None = None,
    ) -> None:
        settings: dict[str, Any] = {
            "slots": slots,
            "policy": policy,
            "fill": fill,
            "max_per_category": max_per_category,
            "wait": wait,
            "holdout": holdout,
            "baseline": baseline,
            "item_features": item_features,
            "context_features": context_features,
            "half_life": half_life,
            "position_effects": position_effects,
            "horizon": horizon,
            "candidate_features": candidate_features,
            "ordered": ordered,
            "risk": risk,
            "goal": goal,
        }
        name, seed, model = checked_name(placement), whole_number("seed", seed, 0), as_model(model)
        self._lock, self._clock = threading.RLock(), clock or (lambda: time.time())
        self._next_look = -math.inf  # for windows that have closed
        self._store: Store | None = None
        ledger: Ledger = MemoryLedger()
        if store is not None:
            from slotwise.live import store as stores

            self._store = stores.Store(store)
            ledger = self._store.ledger(name)
        self._placement = Placement(name, ledger, self._clock)
        try:
            if catalog is None:
                usual: dict[str, Any] = vars(Settings(slots=0)) | {"slots": None}
                settings = {k: v for k, v in settings.items() if not np.array_equal(v, usual[k])}
            self._placement.open(catalog, settings, model, seed)
        except BaseException:
            self.close()
            raise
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
    ) -> Decision:
        """The layout for one visitor. The same `id` gets the same layout again, and counts once.

        `candidates` are ids, dicts or a table, in the shop's order; without them, the whole catalog
        is on offer. `slots` shortens the page. `pin` maps products to slots. `baseline` is the
        shop's own layout.
        """
        with self._lock:
            if self._clock() >= self._next_look:
                self._close_some_windows()
            (answer,) = self._placement.decide(
                [Ask(id, available, exclude, pin, context, baseline, candidates, slots)]
            )
        if isinstance(answer, InputError):
            raise answer
        return answer

    def record(self, id: str, chosen: str | None) -> str:
        """Report what the visitor bought, or None. Only "recorded" changes what is learned.

        The other answers are "duplicate", "conflict", "late", "unknown" and "not_shown".
        """
        with self._lock:
            (answer,) = self._placement.record([(id, chosen)])
        if isinstance(answer, InputError):
            raise answer
        return answer

    def update(self, catalog: Any) -> None:
        """Add these products, or reprice them and bring them back. The others stay as they are."""
        with self._lock:
            self._placement.update(catalog)

    def retire(self, *items: str) -> None:
        """Stop showing these products. What was learned about them is kept."""
        with self._lock:
            self._placement.retire(items)

    def stats(self) -> dict[str, Any]:
        """The counters, the revenue, and the lift over the holdout."""
        with self._lock:
            while self._close_some_windows():
                pass
            return self._placement.stats()

    def estimates(self) -> dict[str, Any]:
        """The best layout so far, and position effects, appeals and features with 90% intervals."""
        with self._lock:
            self.stats()
            return beliefs(self._placement.learner, None)

    def prune(self, days: float) -> int:
        """Delete decisions older than this, but not what they taught. Returns how many."""
        age, total = 86_400 * real_number("days", days), 0
        while True:
            with self._lock:
                pruned = self._placement.prune(age, _CHUNK)
            total += pruned
            if pruned < _CHUNK:
                return total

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


_OPEN: weakref.WeakSet[Ranker] = weakref.WeakSet()


def _after_fork() -> None:
    for ranker in _OPEN:
        ranker._after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def as_model(model: object) -> Model | None:
    if isinstance(model, str | os.PathLike):
        return Model.load(model)
    if not isinstance(model, Model | None):
        raise InputError(
            f"model must be the result of fit, or its path, not {type(model).__name__}."
        )
    return model
