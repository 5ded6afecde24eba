"""The epoch-based UCB of Agrawal, Avadhanula, Goyal and Zeevi (2019), adapted to positions.

An epoch repeats a layout until a visitor buys nothing, so a pair's purchases per epoch have its
attraction as their mean. Indices change only when an epoch ends, which is what repeats the layout.
"""

import math
from typing import NamedTuple

import numpy as np

from slotwise._arrays import EMPTY, NO_PURCHASE, Floats, Ints, real_number
from slotwise._random import Stream
from slotwise.compiled import inlined_kernel, kernel
from slotwise.policies.base import BuiltInPolicy, Setting, register
from slotwise.policies.boards import (
    PairBoard,
    ProductBoard,
    best_of_pairs,
    best_of_products,
    new_pair_board,
    new_product_board,
    product_indices,
)
from slotwise.policies.constants import constant
from slotwise.policies.counts import Counts, count, new_counts

_LOG_FACTOR = 48.0
_TIE_BREAK = 1e-7


@inlined_kernel
def _log_term(factor: float, arms: int, epochs: int) -> float:
    return factor * math.log(math.sqrt(arms) * epochs + 1.0)


@inlined_kernel
def _index(purchases: float, epochs: float, log_term: float) -> float:
    """min(1, m + √(m·b) + b), where m = purchases / epochs and b = log term / epochs.

    Attractions are assumed to be at most 1, so the cap leaves it an upper bound. Without the cap,
    whatever was shown first would outrank all that was never shown, which starts at 1. Ties at
    the cap go to the higher bound, or the first layout would stay for thousands of epochs.
    """
    if epochs == 0.0:
        return 1.0
    bound = (purchases + math.sqrt(purchases * log_term) + log_term) / epochs
    return bound if bound < 1.0 else 1.0 - _TIE_BREAK / bound


class PairEpochs(NamedTuple):
    counts: Counts
    board: PairBoard
    log_factor: float  # 48, times `confidence`


@kernel
def _propose_pairs(state: PairEpochs, stream: Stream, items: Ints) -> None:
    best_of_pairs(state.board, items)


@kernel
def _observe_pairs(state: PairEpochs, items: Ints, chosen_slot: int) -> None:
    counts, index = state.counts, state.board.indices
    count(counts, items, chosen_slot)
    if chosen_slot == NO_PURCHASE:
        log_term = _log_term(state.log_factor, index.size, counts.epochs[0])
        for item in range(index.shape[0]):
            for slot in range(index.shape[1]):
                wins, epochs = counts.wins[item, slot], counts.passes[item, slot]
                index[item, slot] = _index(wins, epochs, log_term)
        state.board.stale[0] = True


class ProductEpochs(NamedTuple):
    board: ProductBoard
    purchases: Floats  # N
    exposure: Floats  # N: Σθ over the epochs that showed the product
    epochs: Ints  # one number
    log_factor: float  # 48, times `confidence`


@kernel
def _propose_products(state: ProductEpochs, stream: Stream, items: Ints) -> None:
    best_of_products(state.board, items)


@kernel
def _observe_products(state: ProductEpochs, items: Ints, chosen_slot: int) -> None:
    if chosen_slot != NO_PURCHASE:
        state.purchases[items[chosen_slot]] += 1.0
        return
    state.epochs[0] += 1
    for slot, item in enumerate(items):
        if item != EMPTY:
            state.exposure[item] += state.board.position_effects[slot]
    log_term = _log_term(state.log_factor, len(state.exposure), state.epochs[0])
    for item in range(len(state.exposure)):
        state.board.indices[item] = _index(state.purchases[item], state.exposure[item], log_term)
    state.board.stale[0] = True


register(PairEpochs, _propose_pairs, _observe_pairs)
register(ProductEpochs, _propose_products, _observe_products)


class AUCBGen(BuiltInPolicy):
    """Each product–slot pair is an item of its own."""

    name = "a-ucb-gen"
    round_based = False
    assumes_attractions_up_to_one = True

    def __init__(
        self, setting: Setting, confidence: float = 1.0, constants: str = "printed"
    ) -> None:
        confidence = real_number("confidence", confidence)
        factor = confidence * constant(_LOG_FACTOR, constants)
        state = PairEpochs(new_counts(*setting.shape), new_pair_board(setting), factor)
        super().__init__(setting, state, confidence=confidence, constants=constants)

    def indices(self) -> Floats:
        state: PairEpochs = self._state
        return state.board.indices.copy()


class AUCBV(BuiltInPolicy):
    """One index for each product; an epoch in a slot of effect θ counts as θ of an epoch."""

    name = "a-ucb-v"
    needs = ("position_effects",)
    round_based = False
    assumes_attractions_up_to_one = True

    def __init__(
        self, setting: Setting, confidence: float = 1.0, constants: str = "printed"
    ) -> None:
        confidence = real_number("confidence", confidence)
        factor = confidence * constant(_LOG_FACTOR, constants)
        purchases, exposure = np.zeros((2, len(setting.revenue)))
        board = new_product_board(setting, known_effects=True)
        state = ProductEpochs(board, purchases, exposure, np.zeros(1, np.int64), factor)
        super().__init__(setting, state, confidence=confidence, constants=constants)

    def indices(self) -> Floats:
        return product_indices(self._state.board)
