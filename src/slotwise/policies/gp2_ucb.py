"""GP2-UCB, the paper's Algorithm 2, and `greedy`, which is the same without the optimism."""

import math
from typing import NamedTuple

from slotwise._arrays import Floats, Ints, real_number
from slotwise._random import Stream
from slotwise.compiled import entry_kernel, inlined_kernel, kernel
from slotwise.policies.base import BuiltInPolicy, History, Setting, register
from slotwise.policies.boards import PairBoard, best_of_pairs, new_pair_board
from slotwise.policies.constants import constant
from slotwise.policies.counts import Counts, add_history, count, new_counts, was_compared


class PairwiseState(NamedTuple):
    counts: Counts
    board: PairBoard
    greedy: bool
    log_term: float = 0.0  # the paper's L, times `confidence`
    root_factor: float = 0.0
    linear_factor: float = 0.0


@inlined_kernel
def _index(state: PairwiseState, item: int, slot: int) -> float:
    """p / (1 − p), where p = min(p̂ + 2·√(p̂(1 − p̂)·L / n) + 6·L / n, ½) and p̂ = wins / n."""
    wins, passes = state.counts.wins[item, slot], state.counts.passes[item, slot]
    if state.greedy:
        return float(wins + 1.0) / float(passes + 1.0)
    if wins + passes == 0.0:
        return 1.0
    rate, slack = float(wins / (wins + passes)), float(state.log_term / (wins + passes))
    spread = math.sqrt(rate * (1.0 - rate) * slack)
    bound = min(rate + state.root_factor * spread + state.linear_factor * slack, 0.5)
    return bound / (1.0 - bound)


@kernel
def _propose(state: PairwiseState, stream: Stream, items: Ints) -> None:
    best_of_pairs(state.board, items)


@kernel
def _observe(state: PairwiseState, items: Ints, chosen_slot: int) -> None:
    count(state.counts, items, chosen_slot)
    for slot, item in enumerate(items):
        if was_compared(items, slot, chosen_slot):
            index = _index(state, item, slot)
            if index != state.board.indices[item, slot]:
                state.board.indices[item, slot] = index
                state.board.stale[0] = True


@entry_kernel
def _refresh_indices(state: PairwiseState) -> None:
    products, slots = state.board.indices.shape
    for item in range(products):
        for slot in range(slots):
            state.board.indices[item, slot] = _index(state, item, slot)
    state.board.stale[0] = True


register(PairwiseState, _propose, _observe)


class _Pairwise(BuiltInPolicy):
    def indices(self) -> Floats:
        state: PairwiseState = self._state
        return state.board.indices.copy()

    def _refresh(self) -> None:
        self._call(_refresh_indices)

    def warm_start(self, history: History) -> None:
        add_history(self._state.counts, history)
        self._refresh()


class GP2UCB(_Pairwise):
    """An upper confidence bound for each product–slot pair, from its contests with buying nothing.

    >>> import slotwise as sw
    >>> policy = sw.make_policy("gp2-ucb", [1.0, 0.9], slots=1, horizon=100, confidence=0.01)
    >>> for _ in range(5):
    ...     policy.observe([0], None)
    >>> policy.propose().tolist()
    [1]
    """

    name = "gp2-ucb"
    needs = ("horizon",)
    assumes_attractions_up_to_one = True

    def __init__(
        self, setting: Setting, confidence: float = 1.0, constants: str = "printed"
    ) -> None:
        assert setting.horizon is not None
        confidence = real_number("confidence", confidence)
        delta = 2 / (3 * math.prod(setting.shape) * setting.horizon)
        log_term = confidence * math.log(2 * (math.ceil(math.log2(setting.horizon)) + 1) / delta)
        bonus = log_term, constant(2.0, constants), constant(6.0, constants)
        state = PairwiseState(new_counts(*setting.shape), new_pair_board(setting), False, *bonus)
        super().__init__(setting, state, confidence=confidence, constants=constants)


class Greedy(_Pairwise):
    """The best layout for (wins + 1) / (passes + 1), with no bonus for uncertainty."""

    name = "greedy"

    def __init__(self, setting: Setting) -> None:
        state = PairwiseState(new_counts(*setting.shape), new_pair_board(setting), greedy=True)
        super().__init__(setting, state)
