"""`auto`, the default learner. docs/auto.md gives the model and the method."""

import math
from functools import cached_property
from typing import Any, Self

import numpy as np

from slotwise._arrays import Bools, Floats, Ints, real_number
from slotwise.optimizer.dinkelbach import new_workspace
from slotwise.policies.auto import rounds
from slotwise.policies.auto.estimates import (
    Estimates,
    Interval,
    context_effects,
    estimates_of,
    feature_effects,
)
from slotwise.policies.auto.refit import refit
from slotwise.policies.auto.state import AutoState, new_state
from slotwise.policies.base import BuiltInPolicy, History, Setting, decide_kernel, register_learner
from slotwise.policies.requests import Request

register_learner(AutoState, rounds.decide, rounds.learn)


class Auto(BuiltInPolicy):
    """Learns appeal, position effects, and as much synergy as the data supports.

    `half_life`, in visitors, halves the weight of old evidence.

    >>> import slotwise as sw
    >>> policy = sw.make_policy("auto", revenue=[1.0, 1.0], slots=1)
    >>> for visitor in range(200):
    ...     items = policy.propose()
    ...     policy.observe(items, 0 if items[0] == 1 and visitor % 2 else None)
    >>> policy.propose().tolist()
    [1]
    """

    name = "auto"
    _state: AutoState

    def __init__(
        self,
        setting: Setting,
        half_life: float | None = None,
        _item_features: Floats | None = None,
        _item_groups: Ints | None = None,
        _context_groups: Ints | None = None,
        _context_numeric: Bools | None = None,
    ) -> None:
        if half_life is not None:
            half_life = real_number("half_life", half_life, least=1.0)
        nothing = np.zeros(0, np.int64)
        features = {
            "_item_features": _or(_item_features, np.zeros((len(setting.revenue), 0))),
            "_item_groups": _or(_item_groups, nothing),
            "_context_groups": _or(_context_groups, nothing),
            "_context_numeric": _or(_context_numeric, nothing.astype(np.bool_)),
        }
        state = new_state(setting, half_life or math.inf, *features.values())
        super().__init__(setting, state, half_life=half_life, **features)

    def estimates(self, level: float = 0.9) -> Estimates:
        """Attractions, appeals and position effects, with intervals at this level."""
        return estimates_of(self._state, real_number("level", level, 0.01, 0.9999))

    def indices(self) -> Floats:
        totals = self._state.totals[0]
        scale = float((totals["exposure"] + 1.0) / (totals["no_purchases"] + 1.0))
        return self._state.hopes.indices * scale

    @cached_property
    def plain_request(self) -> Request:
        return Request(self._state.rules, np.where(self._state.context.numeric, np.nan, 0.0))

    def feature_effects(self) -> Interval:
        return feature_effects(self._state)

    def context_effects(self) -> tuple[Floats, Floats, Floats]:
        return context_effects(self._state)

    def _refresh(self) -> None:
        self._call(refit)

    def warm_start(self, history: History) -> None:
        evidence, posterior, totals = (
            self._state.evidence,
            self._state.posterior,
            self._state.totals,
        )
        evidence.logged_wins[:], evidence.logged_exposure[:] = history.wins, history.exposure
        evidence.wins[:] += history.wins
        evidence.exposure[:] += history.exposure
        evidence.seen[:] |= history.exposure.any(axis=1)
        for total in ("no_purchases", "exposure", "logged_no_purchases"):
            totals[total] += history.no_purchases
        totals["trust"], totals["logged_visitors"] = 1.0, history.wins.sum() + history.no_purchases
        slots = self.setting.slots
        if self.setting.position_effects is None:
            posterior.prior_mean[:slots] = np.log(np.maximum(history.typical_attraction, 1e-12))
        if history.feature_effects is not None:
            posterior.prior_mean[slots + 1 :] = history.feature_effects
        posterior.shared[:] = posterior.prior_mean
        posterior.effects[:] = np.exp(posterior.shared[:slots])
        for _ in range(30):
            self._refresh()

    def decide(self, request: Request) -> Ints:
        state, rules = self._state, request.rules
        if rules is not state.rules:
            work = state.work
            if len(rules.room) > len(work.matching.shown):
                work = new_workspace(*self.setting.shape, len(rules.room))
            self._state = state._replace(rules=rules, work=work)
        items = np.empty(self.setting.slots, np.int64)
        self.run(decide_kernel, request, items)
        return items

    def with_catalog(self, revenue: Floats, **changes: Any) -> Self:
        grown = super().with_catalog(revenue, **changes)
        context, known = grown._state.context, len(self._state.context.visitor)
        # A new category was absent, and not unknown, for all the visitors before it.
        context.moments[0, known:] = ~context.numeric[known:] * self._state.totals["visitors"]
        for _ in range(2):  # prices and features may have been scaled anew
            grown._refresh()
        return grown


def _or(given: Any, default: Any) -> Any:
    return default if given is None else np.array(given, default.dtype, order="C")
