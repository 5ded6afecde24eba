"""The best layout of a whole catalog, without matching all of it.

Solve on a few likely products. The matching's prices then show, in one pass, whether any other
product could improve the layout; add those that could and solve again. The last pass is the proof.
"""

import numpy as np

from slotwise._arrays import EMPTY, Floats, Ints
from slotwise._compile import entry_kernel, kernel
from slotwise.optimizer.dinkelbach import BETTER, Workspace, dinkelbach
from slotwise.optimizer.rules import Rules, may_take
from slotwise.optimizer.selection import heaviest


@entry_kernel
def best_general(
    attraction: Floats, revenue: Floats, rules: Rules, work: Workspace, items: Ints
) -> float:
    """Write the best layout to `items` and return its revenue. attraction: N×K, revenue: N."""
    count, guess = _likely_products(attraction, revenue, rules, work)
    return improve(attraction, revenue, rules, work, count, guess, items)


@kernel
def improve(
    attraction: Floats,
    revenue: Floats,
    rules: Rules,
    work: Workspace,
    count: int,
    guess: float,
    items: Ints,
) -> float:
    """Solve on the first `count` candidates, admitting other products until none can help."""
    waiting = work.waiting
    for item in range(len(waiting)):
        waiting[item] = rules.free[item]
    for item in work.candidates[:count]:
        waiting[item] = False
    while True:
        guess = dinkelbach(attraction, revenue, rules, work, count, guess, items)
        before = count
        if rules.fill and _has_empty_slot(items):
            # Prices cannot say who might fill a slot at a loss, so everyone is tried.
            for item in range(len(revenue)):
                if waiting[item]:
                    waiting[item], work.candidates[count] = False, item
                    count += 1
        else:
            count = _admit_rivals(attraction, revenue, rules, work, count, guess * BETTER)
        if count == before:
            return guess


@kernel
def _has_empty_slot(items: Ints) -> bool:
    empty = False
    for item in items:
        empty |= item == EMPTY
    return empty


@kernel
def _admit_rivals(
    attraction: Floats,
    revenue: Floats,
    rules: Rules,
    work: Workspace,
    count: int,
    level: float,
) -> int:
    """Append products whose weight in some slot beats that slot's price. Returns the new count.

    Each one raises the price of the slot it beats by most, which keeps the list short.
    """
    price, waiting = work.matching.slot_price, work.waiting
    for slot in range(len(price)):
        price[slot] += level * (BETTER - 1.0) if rules.pinned[slot] == EMPTY else np.inf
    for item in range(len(revenue)):
        margin = revenue[item] - level
        if (margin <= 0.0 and not rules.fill) or not waiting[item]:
            continue
        toll = work.matching.category_price[rules.category[item]]
        beats = False
        for slot in range(len(price)):  # no branches, so that it is vectorised
            beats |= margin * attraction[item, slot] - price[slot] > toll
        if not beats or rules.room[rules.category[item]] == 0:
            continue
        best_slot, best_gain = EMPTY, 0.0
        for slot in range(len(price)):
            gain = margin * attraction[item, slot] - price[slot] - toll
            if gain > best_gain and may_take(rules, item, slot):
                best_slot, best_gain = slot, gain
        if best_slot != EMPTY:
            price[best_slot] += best_gain
            waiting[item], work.candidates[count] = False, item
            count += 1
    return count


@kernel
def _likely_products(
    attraction: Floats, revenue: Floats, rules: Rules, work: Workspace
) -> tuple[int, float]:
    """Seed the candidates as if each product had its middle slot's attraction in every slot.

    Returns their number and a guess at the best revenue. Only speed depends on either.
    """
    products, slots = attraction.shape
    appeal = work.matching.weight[:products]  # unused until the first matching
    for item in range(products):
        appeal[item] = attraction[item, slots // 2] if rules.free[item] else 0.0
    top = work.candidates[: min(slots + slots // 2 + 2, products)]
    count, level = 0, 0.0
    for _ in range(3):
        count = heaviest(appeal, revenue, level, 0.0, top)
        earned, total = 0.0, 1.0
        for item in top[: min(count, slots)]:
            earned += revenue[item] * appeal[item]
            total += appeal[item]
        level = max(level, earned / total)
    return count, level
