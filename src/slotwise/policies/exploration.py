"""Random layouts: the `random` policy, and the first phase of `e-p2mle-ucb` and `ei-tlr`."""

import math
from typing import Any, NamedTuple

import numpy as np

from slotwise._arrays import EMPTY, Floats, Ints, whole_number
from slotwise._random import Stream, below
from slotwise.compiled import kernel
from slotwise.optimizer.arranging import random_layout
from slotwise.policies.base import BuiltInPolicy, History, Setting, register
from slotwise.policies.boards import ProductBoard, best_of_products, set_position_effects
from slotwise.policies.counts import Counts
from slotwise.policies.requests import Request


@kernel
def shuffle_into(stream: Stream, products: int, items: Ints) -> None:
    """Uniform over the layouts that fill as many slots as they can."""
    slots = len(items)
    for slot in range(slots):
        items[slot] = slot if slot < products else EMPTY
    for item in range(slots, products):  # a reservoir sample
        slot = below(stream, item + 1)
        if slot < slots:
            items[slot] = item
    for slot in range(1, slots):
        other = below(stream, slot + 1)
        items[slot], items[other] = items[other], items[slot]


@kernel
def explore_then_exploit(state: Any, stream: Stream, items: Ints) -> None:
    """Random layouts for `state.exploration` rounds, and then the best that the board knows."""
    if state.counts.visitors[0] < state.exploration:
        shuffle_into(stream, len(state.board.indices), items)
    else:
        best_of_products(state.board, items)


def exploration_rounds(setting: Setting, given: int | None) -> int:
    """By default ⌈0.1·√T⌉."""
    if given is not None:
        return whole_number("exploration", given, most=2**53)
    assert setting.horizon is not None
    return math.ceil(math.sqrt(setting.horizon) / 10)


@kernel
def estimate_position_effects(counts: Counts, board: ProductBoard) -> None:
    """θ ∝ (purchases from the slot + 1), with the largest at 1.

    Random layouts give each slot the same products, so purchases are proportional to θ. The added
    one keeps θ positive after the ten rounds that T = 10,000 allows.
    """
    effects = board.position_effects
    largest = 1.0
    for slot in range(len(effects)):
        effects[slot] = 1.0
        for item in range(len(counts.wins)):
            effects[slot] += counts.wins[item, slot]
        largest = max(largest, effects[slot])
    for slot in range(len(effects)):
        effects[slot] /= largest
    set_position_effects(board)


class RandomState(NamedTuple):
    products: int


@kernel
def _propose(state: RandomState, stream: Stream, items: Ints) -> None:
    shuffle_into(stream, state.products, items)


@kernel
def _observe(state: RandomState, items: Ints, chosen_slot: int) -> None:
    pass


register(RandomState, _propose, _observe)


class Random(BuiltInPolicy):
    """A full layout at random every time: the regret of learning nothing."""

    name = "random"

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting, RandomState(len(setting.revenue)))

    def indices(self) -> Floats:
        return np.ones(self.setting.shape)

    def warm_start(self, history: History) -> None:
        pass

    def decide(self, request: Request) -> Ints:
        return random_layout(request.rules, self._generator())
