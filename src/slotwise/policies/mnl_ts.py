"""Thompson sampling for the MNL bandit (Agrawal, Avadhanula, Goyal and Zeevi, 2017)."""

from typing import NamedTuple

import numpy as np

from slotwise._arrays import EMPTY, NO_PURCHASE, Floats, Ints
from slotwise._random import Stream, gamma
from slotwise.compiled import kernel
from slotwise.policies.base import BuiltInPolicy, Setting, register
from slotwise.policies.boards import (
    ProductBoard,
    best_of_products,
    new_product_board,
    product_indices,
)


class ThompsonState(NamedTuple):
    board: ProductBoard
    purchases: Floats  # N
    epochs: Floats  # N


@kernel
def _propose(state: ThompsonState, stream: Stream, items: Ints) -> None:
    if state.board.stale[0]:
        # 1/p − 1 for p ~ Beta(1 + epochs, 1 + purchases) is this ratio of Gamma draws.
        for item in range(len(state.epochs)):
            bought = gamma(stream, 1.0 + state.purchases[item])
            state.board.indices[item] = bought / gamma(stream, 1.0 + state.epochs[item])
    best_of_products(state.board, items)


@kernel
def _observe(state: ThompsonState, items: Ints, chosen_slot: int) -> None:
    if chosen_slot != NO_PURCHASE:
        state.purchases[items[chosen_slot]] += 1.0
        return
    for item in items:
        if item != EMPTY:
            state.epochs[item] += 1.0
    state.board.stale[0] = True


register(ThompsonState, _propose, _observe)


class MNLTS(BuiltInPolicy):
    """Ignores position. Each epoch draws an appeal for every product, and lists the best first."""

    name = "mnl-ts"
    round_based = False

    def __init__(self, setting: Setting) -> None:
        purchases, epochs = np.zeros((2, len(setting.revenue)))
        board = new_product_board(setting, known_effects=False)
        super().__init__(setting, ThompsonState(board, purchases, epochs))

    def indices(self) -> Floats:
        return product_indices(self._state.board)
