"""P2MLE-UCB, the paper's Algorithm 1, and two variants that estimate θ."""

import math
from typing import ClassVar, NamedTuple, Self

import numpy as np

from slotwise._arrays import Floats, Ints, real_number
from slotwise.compiled import entry_kernel, kernel
from slotwise.optimizer.arranging import random_layout
from slotwise.policies.base import BuiltInPolicy, History, Setting, register
from slotwise.policies.boards import (
    ProductBoard,
    new_product_board,
    product_indices,
    set_position_effects,
)
from slotwise.policies.constants import constant
from slotwise.policies.counts import Counts, add_history, count, new_counts, was_compared
from slotwise.policies.exploration import (
    estimate_position_effects,
    exploration_rounds,
    explore_then_exploit,
)
from slotwise.policies.requests import Request

_ROOT_FACTOR = 16.0  # the paper's C₄
_LINEAR_FACTOR = (200 + 32 * math.sqrt(6)) / 3  # C₅
_FIRST_REFIT = 10
_MOST_SWEEPS = 200


class P2MLEState(NamedTuple):
    counts: Counts
    board: ProductBoard
    appeal: Floats  # N: the clipped estimates
    log_term: Floats  # one number: log(c / δ), times `confidence`
    confidence: float
    root_factor: float
    linear_factor: float
    horizon: int
    exploration: int  # rounds of random layouts; 0 if θ is known
    refits: bool  # θ is fitted again whenever the rounds have doubled


@kernel
def _clipped_mle(wins: Floats, passes: Floats, effects: Floats, start: float, ties: float) -> float:
    """min(1, the root v of Σ wins − n·vθ / (1 + vθ)), by Newton's method. All arrays: K.

    `ties` adds that many wins, and as many passes, at θ = 1.

    The score is convex and falls, so Newton's steps approach the root from below after the first.
    With no finite root they reach the clip.
    """
    appeal = start
    for _ in range(100):
        score, slope = ties * (1.0 - appeal) / (1.0 + appeal), 2.0 * ties / (1.0 + appeal) ** 2
        for slot in range(len(effects)):
            miss = 1.0 / (1.0 + appeal * effects[slot])
            rate = (wins[slot] + passes[slot]) * effects[slot] * miss
            score += wins[slot] - rate * appeal
            slope += rate * miss
        if slope == 0.0:  # never compared
            break
        previous, appeal = appeal, min(max(appeal + score / slope, 0.0), 1.0)
        if abs(appeal - previous) <= 1e-7 * appeal:  # the error left is the square of this step
            break
    return appeal


@kernel
def _update_index(state: P2MLEState, item: int) -> None:
    """v̂ + C₄·√(v̂·L / D) + C₅·L / D, where D = Σ n·θ. It is not capped at 1."""
    wins, passes = state.counts.wins[item], state.counts.passes[item]
    effects = state.board.position_effects
    exposure = 0.0
    for slot in range(len(effects)):
        exposure += (wins[slot] + passes[slot]) * effects[slot]
    index = 1.0
    if exposure > 0.0:
        appeal = state.appeal[item] = _clipped_mle(wins, passes, effects, state.appeal[item], 0.0)
        slack = state.log_term[0] / exposure
        index = appeal + state.root_factor * math.sqrt(appeal * slack) + state.linear_factor * slack
    state.board.indices[item] = index
    state.board.stale[0] = True


@entry_kernel
def _refresh_indices(state: P2MLEState) -> None:
    weakest = 1.0
    for effect in state.board.position_effects:
        if effect > 0.0:
            weakest = min(weakest, effect)
    peeling = 2.0 * (math.ceil(math.log2(state.horizon / weakest)) + 1.0)
    delta = 2.0 / (3.0 * len(state.appeal) * state.horizon)
    state.log_term[0] = state.confidence * math.log(peeling / delta)
    for item in range(len(state.appeal)):
        _update_index(state, item)


@kernel
def _fit_jointly(counts: Counts, appeal: Floats, effects: Floats) -> None:
    """Maximise Σ w·log(vθ) − n·log(1 + vθ) over v and θ in turn, with the largest θ at 1.

    The likelihood is symmetric in the two, so one solver serves both. Each slot gets one tie: at
    θ = 0 it could never be shown to be better.
    """
    wins, passes = counts.wins, counts.passes
    for _ in range(_MOST_SWEEPS):
        for item in range(len(appeal)):
            appeal[item] = _clipped_mle(wins[item], passes[item], effects, appeal[item], 0.0)
        largest, change = 0.0, 0.0
        for slot, before in enumerate(effects):
            effects[slot] = _clipped_mle(wins[:, slot], passes[:, slot], appeal, before, 1.0)
            largest, change = max(largest, effects[slot]), max(change, abs(effects[slot] - before))
        for slot in range(len(effects)):
            effects[slot] /= largest
        if change < 1e-6:
            break


@kernel
def _is_due_a_refit(state: P2MLEState) -> bool:
    phases, rest = divmod(int(state.counts.visitors[0]), state.exploration)
    return rest == 0 and phases & (phases - 1) == 0


@kernel
def _observe(state: P2MLEState, items: Ints, chosen_slot: int) -> None:
    count(state.counts, items, chosen_slot)
    if state.refits and _is_due_a_refit(state):
        _fit_jointly(state.counts, state.appeal, state.board.position_effects)
        set_position_effects(state.board)
        _refresh_indices(state)
    elif state.counts.visitors[0] == state.exploration:
        estimate_position_effects(state.counts, state.board)
        _refresh_indices(state)
    elif state.counts.visitors[0] > state.exploration:
        for slot, item in enumerate(items):
            if was_compared(items, slot, chosen_slot):
                _update_index(state, item)


register(P2MLEState, explore_then_exploit, _observe)


def _new_state(
    setting: Setting, confidence: float, constants: str, exploration: int, refits: bool = False
) -> P2MLEState:
    assert setting.horizon is not None
    return P2MLEState(
        new_counts(*setting.shape),
        new_product_board(setting, known_effects=exploration == 0),
        np.zeros(len(setting.revenue)),
        np.zeros(1),
        real_number("confidence", confidence),
        constant(_ROOT_FACTOR, constants),
        constant(_LINEAR_FACTOR, constants),
        setting.horizon,
        exploration,
        refits,
    )


class P2MLEUCB(BuiltInPolicy):
    """An upper confidence bound for each product's appeal, pooled over slots of known effect.

    >>> import slotwise as sw
    >>> policy = sw.make_policy("p2mle-ucb", [0.8, 1.0], 2, horizon=100, position_effects=[0.5, 1])
    >>> policy.propose().tolist()
    [0, 1]
    """

    name = "p2mle-ucb"
    needs: ClassVar[tuple[str, ...]] = ("horizon", "position_effects")
    assumes_attractions_up_to_one = True

    def __init__(
        self, setting: Setting, confidence: float = 1.0, constants: str = "printed"
    ) -> None:
        state = _new_state(setting, confidence, constants, exploration=0)
        super().__init__(setting, state, confidence=state.confidence, constants=constants)

    def indices(self) -> Floats:
        return product_indices(self._state.board)

    def with_slots(self, slots: int, position_effects: Floats | None) -> Self:
        """The effects are those given; or else a new slot's is that of the last one."""
        resized = super().with_slots(slots, position_effects)
        effects = resized._state.board.position_effects
        if "position_effects" in self.needs:
            effects[:] = new_product_board(resized.setting, True).position_effects
        else:
            effects[self.setting.slots :] = self._state.board.position_effects[-1]
        set_position_effects(resized._state.board)
        resized._refresh()
        return resized

    def _refresh(self) -> None:
        self._call(_refresh_indices)

    def warm_start(self, history: History) -> None:
        add_history(self._state.counts, history)
        self._refresh()

    def decide(self, request: Request) -> Ints:
        if self._state.counts.visitors[0] < self._state.exploration:
            return random_layout(request.rules, self._generator())
        return super().decide(request)


class EP2MLEUCB(P2MLEUCB):
    """Random layouts for ⌈0.1√T⌉ rounds, then P2MLE-UCB as if the estimate of θ were true."""

    name = "e-p2mle-ucb"
    needs = ("horizon",)
    _refits = False

    def __init__(
        self,
        setting: Setting,
        confidence: float = 1.0,
        constants: str = "printed",
        exploration: int | None = None,
    ) -> None:
        if exploration is None and self._refits:
            exploration = _FIRST_REFIT
        rounds = exploration_rounds(setting, exploration)
        state = _new_state(setting, confidence, constants, rounds, self._refits)
        options = {"confidence": state.confidence, "constants": constants, "exploration": rounds}
        BuiltInPolicy.__init__(self, setting, state, **options)


class JointP2MLEUCB(EP2MLEUCB):
    """Not in the paper: θ and the appeals are fitted together, at rounds 10, 20, 40 and so on."""

    name = "joint-p2mle-ucb"
    _refits = True
