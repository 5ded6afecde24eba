"""A board holds a policy's indices and their best layout, which is solved only after a change."""

from typing import NamedTuple

import numpy as np

from slotwise._arrays import EMPTY, Bools, Floats, Ints
from slotwise.compiled import kernel
from slotwise.compiled.pinned import unpinned
from slotwise.errors import InputError
from slotwise.market import layout_revenue
from slotwise.optimizer.dinkelbach import Workspace, new_workspace
from slotwise.optimizer.general import improve
from slotwise.optimizer.rules import Rules, no_rules
from slotwise.optimizer.selection import best_multiplicative, strongest_first
from slotwise.policies.base import Setting, unsaved


@unsaved("revenue", "rules", "work")
class PairBoard(NamedTuple):
    indices: Floats  # N×K
    layout: Ints  # K
    stale: Bools  # one flag: the indices have changed since `layout` was solved
    revenue: Floats
    rules: Rules
    work: Workspace


def new_pair_board(setting: Setting) -> PairBoard:
    return PairBoard(
        np.ones(setting.shape),
        np.full(setting.slots, EMPTY, np.int64),
        np.ones(1, np.bool_),
        setting.revenue,
        no_rules(*setting.shape, fill=False),
        new_workspace(*setting.shape, categories=1),
    )


@kernel
def best_of_pairs(board: PairBoard, items: Ints) -> None:
    if board.stale[0]:
        board.stale[0] = False
        count = 0
        for item in board.layout:  # the last layout is the best guess at the next
            if item != EMPTY:
                board.work.candidates[count] = item
                count += 1
        guess = layout_revenue(board.indices, board.revenue, board.layout)
        rules = unpinned(board.rules)  # as all other callers pass them, so that one solver serves
        improve(board.indices, board.revenue, rules, board.work, count, guess, board.layout)
    for slot in range(len(items)):
        items[slot] = board.layout[slot]


@unsaved("revenue", "top")
class ProductBoard(NamedTuple):
    indices: Floats  # N
    position_effects: Floats  # K
    slot_order: Ints  # K, strongest first
    layout: Ints  # K
    stale: Bools
    level: Floats  # one number: the revenue of `layout`, the best guess at the next
    revenue: Floats
    top: Ints


def new_product_board(setting: Setting, known_effects: bool) -> ProductBoard:
    effects = np.ones(setting.slots)
    if known_effects:
        assert setting.position_effects is not None
        if not setting.position_effects.any():
            raise InputError("position_effects are all zero.")
        # The paper scales θ to at most 1, so that appeals are at most 1 when attractions are.
        effects = setting.position_effects / max(setting.position_effects.max(), 1.0)
    return ProductBoard(
        np.ones(len(setting.revenue)),
        effects,
        strongest_first(effects),
        np.full(setting.slots, EMPTY, np.int64),
        np.ones(1, np.bool_),
        np.zeros(1),
        setting.revenue,
        np.empty(setting.slots, np.int64),
    )


@kernel
def set_position_effects(board: ProductBoard) -> None:
    """Sort the slots again, after `board.position_effects` were written."""
    effects, order = board.position_effects, board.slot_order
    for slot in range(len(order)):
        place = slot
        while place > 0 and effects[order[place - 1]] < effects[slot]:
            order[place] = order[place - 1]
            place -= 1
        order[place] = slot
    board.stale[0] = True


@kernel
def best_of_products(board: ProductBoard, items: Ints) -> None:
    if board.stale[0]:
        board.stale[0] = False
        board.level[0] = best_multiplicative(
            board.indices,
            board.position_effects,
            board.slot_order,
            board.revenue,
            board.level[0],
            board.top,
            board.layout,
        )
    for slot in range(len(items)):
        items[slot] = board.layout[slot]


def product_indices(board: ProductBoard) -> Floats:
    return np.outer(board.indices, board.position_effects)
