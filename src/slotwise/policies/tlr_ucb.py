"""TLR-UCB and EI-TLR, reconstructed from the abstract of Luo et al. (2025).

The authors' constants were not available. These are the smallest that the description supports.
"""

import math
from typing import ClassVar, NamedTuple

import numpy as np

from slotwise._arrays import EMPTY, NO_PURCHASE, Floats, Ints, real_number
from slotwise.compiled import kernel
from slotwise.policies.base import BuiltInPolicy, Setting, register
from slotwise.policies.boards import (
    ProductBoard,
    new_product_board,
    product_indices,
)
from slotwise.policies.constants import constant
from slotwise.policies.counts import Counts, count, new_counts
from slotwise.policies.exploration import (
    estimate_position_effects,
    exploration_rounds,
    explore_then_exploit,
)

_COUNT_VARIANCE = 2.0  # the most that a geometric count with a mean of at most 1 can have


class TruncatedState(NamedTuple):
    counts: Counts  # wins are truncated
    board: ProductBoard
    in_epoch: Floats  # N: purchases in the product's open epoch
    truncation: float
    variance: float  # σ², times `confidence`
    log_union: float  # 2·log(NT)
    exploration: int  # rounds of random layouts; 0 if θ is known


@kernel
def _update_index(state: TruncatedState, item: int) -> None:
    """min(1, Σθ·purchases / V + √(σ²·(2·log(NT) + log(1 + V)) / V)), V = Σθ² over epochs."""
    moment, design = 0.0, 0.0
    for slot, effect in enumerate(state.board.position_effects):
        moment += effect * state.counts.wins[item, slot]
        design += effect * effect * state.counts.passes[item, slot]
    if design > 0.0:
        log_term = state.log_union + math.log1p(design)
        radius = math.sqrt(state.variance * log_term / design)
        state.board.indices[item] = min(moment / design + radius, 1.0)
        state.board.stale[0] = True


@kernel
def _observe(state: TruncatedState, items: Ints, chosen_slot: int) -> None:
    count(state.counts, items, chosen_slot)
    visitors = state.counts.visitors[0]
    if chosen_slot == NO_PURCHASE:
        for item in items:
            if item != EMPTY:
                state.in_epoch[item] = 0.0
                if visitors > state.exploration:
                    _update_index(state, item)
    elif visitors > state.exploration:
        item = items[chosen_slot]
        state.in_epoch[item] += 1.0
        if state.in_epoch[item] > state.truncation:
            state.counts.wins[item, chosen_slot] -= 1.0
    if visitors == state.exploration:
        estimate_position_effects(state.counts, state.board)
        for item in range(len(state.in_epoch)):
            _update_index(state, item)


register(TruncatedState, explore_then_exploit, _observe)


def _new_state(
    setting: Setting, confidence: float, constants: str, exploration: int
) -> TruncatedState:
    assert setting.horizon is not None
    return TruncatedState(
        new_counts(*setting.shape),
        new_product_board(setting, known_effects=exploration == 0),
        np.zeros(len(setting.revenue)),
        float(max(math.ceil(math.log2(setting.horizon)), 1)),
        constant(_COUNT_VARIANCE, constants) * confidence,
        constant(2.0, constants) * math.log(len(setting.revenue) * setting.horizon),
        exploration,
    )


class TLRUCB(BuiltInPolicy):
    """Regress each epoch's purchases, cut off at ⌈log₂ T⌉, on the known position effect."""

    name = "tlr-ucb"
    needs: ClassVar[tuple[str, ...]] = ("horizon", "position_effects")
    round_based = False
    assumes_attractions_up_to_one = True
    reconstruction = True

    def __init__(
        self, setting: Setting, confidence: float = 1.0, constants: str = "printed"
    ) -> None:
        confidence = real_number("confidence", confidence)
        state = _new_state(setting, confidence, constants, exploration=0)
        super().__init__(setting, state, confidence=confidence, constants=constants)

    def indices(self) -> Floats:
        return product_indices(self._state.board)


class EITLR(TLRUCB):
    """Random layouts for ⌈0.1√T⌉ rounds, then TLR-UCB as if the estimate of θ were true."""

    name = "ei-tlr"
    needs = ("horizon",)

    def __init__(
        self,
        setting: Setting,
        confidence: float = 1.0,
        constants: str = "printed",
        exploration: int | None = None,
    ) -> None:
        confidence = real_number("confidence", confidence)
        rounds = exploration_rounds(setting, exploration)
        options = {"confidence": confidence, "constants": constants, "exploration": rounds}
        state = _new_state(setting, confidence, constants, rounds)
        BuiltInPolicy.__init__(self, setting, state, **options)
