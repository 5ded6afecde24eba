"""What the paper's policies and their baselines remember about each product–slot pair."""

from typing import NamedTuple

import numpy as np

from slotwise._arrays import EMPTY, NO_PURCHASE, Floats, Ints
from slotwise.compiled import inlined_kernel
from slotwise.policies.base import History


class Counts(NamedTuple):
    """The paper's w is `wins` and its n is `wins + passes`. Every pass also ends an epoch."""

    wins: Floats  # N×K: visitors who bought this pair
    passes: Floats  # N×K: visitors who saw this pair and bought nothing
    visitors: Ints  # one number
    epochs: Ints  # one number: visitors who bought nothing


def new_counts(products: int, slots: int) -> Counts:
    shape = products, slots
    return Counts(np.zeros(shape), np.zeros(shape), np.zeros(1, np.int64), np.zeros(1, np.int64))


def add_history(counts: Counts, history: History) -> None:
    history = history.of_purchases()
    counts.wins[:] += history.wins
    counts.passes[:] += history.exposure


@inlined_kernel
def count(counts: Counts, items: Ints, chosen_slot: int) -> None:
    counts.visitors[0] += 1
    if chosen_slot != NO_PURCHASE:
        counts.wins[items[chosen_slot], chosen_slot] += 1.0
        return
    counts.epochs[0] += 1
    for slot, item in enumerate(items):
        if item != EMPTY:
            counts.passes[item, slot] += 1.0


@inlined_kernel
def was_compared(items: Ints, slot: int, chosen_slot: int) -> bool:
    """Did this visitor compare the product in `slot` with buying nothing?"""
    return slot == chosen_slot or (chosen_slot == NO_PURCHASE and items[slot] != EMPTY)
