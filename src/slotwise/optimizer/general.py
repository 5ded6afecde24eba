"""The best layout of a whole catalog, without matching all of it.

Solve on a few likely products. The matching's prices then show, in one pass, whether any other
product could improve the layout; add those that could and solve again. The last pass is the proof.
"""

import numpy as np

from slotwise._arrays import EMPTY, Floats, Ints
from slotwise._compile import entry_kernel, inlined_kernel, kernel
from slotwise.optimizer.dinkelbach import BETTER, Workspace, converge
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
    best, rivals = -1.0, -1
    while True:
        matched, best = converge(attraction, revenue, rules, work, count, guess, best, items)
        if rivals < 0:
            rivals = _list_rivals(revenue, rules, work, count, -np.inf if rules.fill else best)
        before, everyone = count, must_try_everyone(rules, items)
        level = open_prices(rules, work, matched)
        for item in work.rivals[:rivals]:
            margin = revenue[item] - level
            if (margin <= 0.0 and not rules.fill) or not work.waiting[item]:
                continue
            if everyone or outbids(attraction, rules, work, item, margin):
                work.waiting[item], work.candidates[count] = False, item
                count += 1
        if count == before and matched == best:
            return best
        guess = best
        if everyone and count > before:  # a fuller layout wins even if it earns less
            best = -1.0


@kernel
def _list_rivals(revenue: Floats, rules: Rules, work: Workspace, count: int, floor: float) -> int:
    """A product that earns no more than a layout already does can only lower its revenue."""
    mark_waiting(rules, work, count)
    rivals = 0
    for item in range(len(revenue)):
        if revenue[item] > floor:
            work.rivals[rivals] = item
            rivals += 1
    return rivals


@kernel
def mark_waiting(rules: Rules, work: Workspace, count: int) -> None:
    for item in range(len(work.waiting)):
        work.waiting[item] = rules.free[item]
    for item in work.candidates[:count]:
        work.waiting[item] = False


@kernel
def must_try_everyone(rules: Rules, items: Ints) -> bool:
    """Prices cannot say who might fill an empty slot at a loss."""
    empty = False
    for item in items:
        empty |= item == EMPTY
    return empty and rules.fill


@kernel
def open_prices(rules: Rules, work: Workspace, earned: float) -> float:
    """Ready the slots' prices for `outbids`, and return the revenue that a rival must beat."""
    price = work.matching.slot_price
    for slot in range(len(price)):
        price[slot] += earned * (BETTER - 1.0) if rules.pinned[slot] == EMPTY else np.inf
    return earned * BETTER


@inlined_kernel
def outbids(attraction: Floats, rules: Rules, work: Workspace, item: int, margin: float) -> bool:
    """Does this product's weight in some slot beat that slot's price?

    If so it raises the price that it beats by most, which keeps the list of rivals short.
    """
    price = work.matching.slot_price
    toll = work.matching.category_price[rules.category[item]]
    beats = False
    for slot in range(len(price)):  # no branches, so that it is vectorised
        beats |= margin * attraction[item, slot] - price[slot] > toll
    if not beats or rules.room[rules.category[item]] == 0:
        return False
    best_slot, best_gain = EMPTY, 0.0
    for slot in range(len(price)):
        gain = margin * attraction[item, slot] - price[slot] - toll
        if gain > best_gain and may_take(rules, item, slot):
            best_slot, best_gain = slot, gain
    if best_slot != EMPTY:
        price[best_slot] += best_gain
    return best_slot != EMPTY


@kernel
def _likely_products(
    attraction: Floats, revenue: Floats, rules: Rules, work: Workspace
) -> tuple[int, float]:
    """Seed the candidates by three of their attractions, as if the first slots were the strongest.

    Returns their number and a guess at the best revenue. Only speed depends on either.
    """
    products, slots = attraction.shape
    appeal, price = work.matching.distance, work.matching.toll  # unused until the first matching
    top = work.candidates[: min(slots + slots // 2 + 2, products)]
    count, level, listed, start = 0, 0.0, 0, 0
    # Each stretch of the catalog gives a revenue to beat, so most of the next need not be read.
    while start < products:
        stop = min(8 * start + 128, products)
        for item in range(start, stop):
            if revenue[item] > level and rules.free[item]:
                work.rivals[listed], price[listed] = item, revenue[item]
                appeal[listed] = (
                    attraction[item, 0] + attraction[item, slots // 2] + attraction[item, -1]
                )
                listed += 1
        for _ in range(1 if start else 2):
            count = heaviest(appeal[:listed], price, level, 0.0, top)
            earned, total = 0.0, 1.0
            for slot, place in enumerate(top[: min(count, slots)]):
                earned += price[place] * attraction[work.rivals[place], slot]
                total += attraction[work.rivals[place], slot]
            level = max(level, earned / total)
        start = stop
    for rank in range(count):
        top[rank] = work.rivals[top[rank]]
    return count, level
