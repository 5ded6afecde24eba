"""The multiplicative model needs no matching: the heaviest products take the strongest slots."""

import numpy as np

from slotwise._arrays import EMPTY, Floats, Ints
from slotwise.compiled import entry_kernel, kernel
from slotwise.optimizer.dinkelbach import BETTER


def strongest_first(position_effects: Floats) -> Ints:
    return np.argsort(-position_effects, kind="stable").astype(np.int64)


@kernel
def heaviest(appeal: Floats, revenue: Floats, level: float, floor: float, top: Ints) -> int:
    """Fill `top` with the products of largest (revenue − level)·appeal above `floor`, in order.

    Returns how many there are.
    """
    count = 0
    for item in range(len(appeal)):
        weight = (revenue[item] - level) * appeal[item]
        if weight > floor:
            count = min(count + 1, len(top))
            place = count - 1
            while place > 0 and (revenue[top[place - 1]] - level) * appeal[top[place - 1]] < weight:
                top[place] = top[place - 1]
                place -= 1
            top[place] = item
            if count == len(top):
                floor = (revenue[top[-1]] - level) * appeal[top[-1]]
    return count


@entry_kernel
def best_multiplicative(
    appeal: Floats,
    position_effects: Floats,
    slot_order: Ints,
    revenue: Floats,
    guess: float,
    top: Ints,
    items: Ints,
) -> float:
    """Dinkelbach's iteration for α = appeal × position effect. Returns the revenue of `items`.

    appeal, revenue: N. position_effects, slot_order (strongest first), top (scratch), items: K.
    """
    best, level = -1.0, guess
    while True:
        count = heaviest(appeal, revenue, level * BETTER, 0.0, top)
        earned, total = 0.0, 1.0
        for rank in range(count):
            attraction = appeal[top[rank]] * position_effects[slot_order[rank]]
            earned += revenue[top[rank]] * attraction
            total += attraction
        earned /= total
        if earned <= best:
            return best
        best = earned
        for rank, slot in enumerate(slot_order):
            items[slot] = top[rank] if rank < count and position_effects[slot] > 0.0 else EMPTY
        if earned == level:
            return best
        level = earned
