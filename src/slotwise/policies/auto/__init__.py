"""`auto`, the default learner. docs/auto.md gives the model and the method."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from slotwise._arrays import Bools, Floats, Ints, real_number
from slotwise.features import Columns
from slotwise.policies.auto import reshaping, saving
from slotwise.policies.auto.beginning import add_history, new_bench, new_funnel, place_catalog
from slotwise.policies.auto.context import COUNT
from slotwise.policies.auto.estimates import (
    Estimates,
    FeatureEffects,
    FunnelEstimates,
    context_effects,
    estimates_of,
    feature_effects,
    funnel_of,
    indices_of,
)
from slotwise.policies.auto.funnel import decide, derive_both, learn, refit_both, release_both
from slotwise.policies.auto.risk import restart_account
from slotwise.policies.auto.state import Funnel, Kinds
from slotwise.policies.base import (
    BuiltInPolicy,
    History,
    Setting,
    decide_kernel,
    learn_kernel,
    register_learner,
)
from slotwise.policies.requests import GOALS, Candidates, Description, Lesson, Request, priced

register_learner(Funnel, decide, learn)

_WARM_REFITS = 30  # each is one Newton step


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
    meets_strangers = True
    tells_clicks_apart = True
    state_format = 2
    _state: Funnel

    def __init__(self, setting: Setting, half_life: float | None = None) -> None:
        if half_life is not None:
            half_life = real_number("half_life", half_life, least=1.0)
        self._kinds = Kinds(Columns(), Columns(), Columns())
        state = new_funnel(setting, half_life, self._kinds)
        for stage in (state.first, state.conversion):
            place_catalog(stage, priced(setting.revenue), np.zeros((len(setting.revenue), 0)))
        super().__init__(setting, state, half_life=half_life)

    def estimates(self, level: float = 0.9) -> Estimates:
        """Attractions, appeals and position effects, with intervals at this level."""
        level = real_number("level", level, 0.01, 0.9999)
        return self.estimates_for(self.plain_request.candidates, level)

    def indices(self) -> Floats:
        return indices_of(self._state.first, self.plain_request.candidates)

    @cached_property
    def plain_request(self) -> Request:
        unknown = np.where(self._kinds.context.numeric, np.nan, 0.0)
        return super().plain_request._replace(context=unknown)

    def decide(self, request: Request) -> Ints:
        items = np.empty(self.setting.slots, np.int64)
        self.run(decide_kernel, request, items)
        return items

    def learn(self, lesson: Lesson) -> None:
        self._widen_bench(len(lesson.candidates.products), categories=1)
        self._call(learn_kernel, lesson)

    def describe(self, description: Description) -> None:
        kinds = Kinds(
            description.item_columns, description.candidate_columns, description.context_columns
        )
        known = len(self._kinds.context.groups)
        if not all(
            np.array_equal(a.groups, b.groups) for a, b in zip(kinds, self._kinds, strict=True)
        ):
            self._reshape(self.setting, kinds)
        # A new category was absent, and not unknown, for all the visitors before it.
        first, second, tracking = self._state
        first.context.moments[COUNT, known:] = (
            ~kinds.context.numeric[known:] * first.totals["visitors"]
        )
        if (half_life := description.half_life) is not None:
            first, second = (stage._replace(half_life=half_life) for stage in (first, second))
            self._state = Funnel(first, second, tracking)
            self._options["half_life"] = half_life if half_life < math.inf else None
        for stage in (first, second):
            if stage.totals[0]["goal"] != GOALS.index(description.goal):
                restart_account(stage, GOALS.index(description.goal))
            place_catalog(stage, description.catalog, description.item_features)
        for _ in range(2):  # features may have been scaled anew
            self._refresh()

    def warm_start(self, history: History) -> None:
        add_history(self._state, self.setting, history)
        self._call(derive_both)
        for _ in range(_WARM_REFITS):
            self._refresh()

    def with_room(self, products: int) -> Self:
        known = self.setting.revenue
        if products > len(known):  # by half again, so that adding products one by one is cheap
            more = max(products - len(known), len(known) // 2)
            revenue = np.pad(known, (0, more))
            self._reshape(replace(self.setting, revenue=revenue), self._kinds)
        return self

    def with_slots(self, slots: int, position_effects: Floats | None) -> Self:
        learned = self._saved()
        setting = replace(self.setting, slots=slots, position_effects=position_effects)
        self._start_over(setting, self._kinds)
        reshaping.change_slots(learned, self._state.first)
        self._take_over(learned)
        return self

    def keep_columns(self, item: Bools, candidate: Bools, context: Bools) -> None:
        learned = self._saved()
        reshaping.keep_columns(learned, item, candidate, context)
        self._start_over(self.setting, saving.kinds_in(learned))
        self._take_over(learned)

    def forget(self, product: int) -> None:
        self._call(release_both, product)

    def load(self, arrays: Mapping[str, NDArray[Any]], state_format: int) -> None:
        self._stream[:] = arrays["stream"]
        if state_format > 1:
            self._start_over(self.setting, saving.kinds_in(arrays))
            self._take_over(arrays)
            return
        self._start_over(self.setting, saving.kinds_in_format_1(arrays))
        saving.unpack_format_1(arrays, self._state.first, self.plain_request.candidates)
        self._call(derive_both)
        self._refresh()
        self.indices()  # which writes every product's outlook
        saving.keep_indices_of_format_1(arrays, self._state.first)

    def estimates_for(self, candidates: Candidates, level: float) -> Estimates:
        return estimates_of(self._state.first, candidates, level)

    def funnel_for(self, candidates: Candidates, level: float) -> FunnelEstimates:
        return funnel_of(self._state, candidates, level)

    @property
    def has_met_an_order(self) -> bool:
        return bool(self._state.first.totals[0]["ordered_visitors"] > 0.0)

    def feature_effects(self, level: float) -> FeatureEffects:
        return feature_effects(self._state.first, level)

    def context_effects(self) -> tuple[Floats, Floats, Floats]:
        return context_effects(self._state.first)

    def _make_room_for(self, request: Request) -> None:
        self._widen_bench(len(request.rules.free), len(request.rules.room))

    def _refresh(self) -> None:
        self._call(refit_both)

    def _widen_bench(self, candidates: int, categories: int) -> None:
        first = self._state.first
        present = len(first.bench.bound), len(first.bench.work.matching.shown)
        if candidates > present[0] or categories > present[1]:
            candidates, categories = map(max, (candidates, categories), present)
            bench = new_bench(candidates, self.setting.slots, categories)
            self._state = self._state._replace(first=first._replace(bench=bench))

    def _saved(self) -> dict[str, NDArray[Any]]:
        return saving.pack(self._state, self._kinds)

    def _reshape(self, setting: Setting, kinds: Kinds) -> None:
        learned = self._saved()
        self._start_over(setting, kinds)
        self._take_over(learned)

    def _take_over(self, learned: saving.Arrays) -> None:
        saving.unpack(learned, self._state)
        self._call(derive_both)

    def _start_over(self, setting: Setting, kinds: Kinds) -> None:
        self.setting, self._kinds = setting, kinds
        self._state = new_funnel(setting, self._options["half_life"], kinds)
        for cached in ("plain_request", "_plain_round"):
            vars(self).pop(cached, None)
