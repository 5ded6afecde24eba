"""The best layout of a whole catalog, without matching all of it.

Solve on a few likely products. The matching's prices then show, in one pass, whether any other
product could improve the layout; add those that could and solve again. The last pass is the proof.
"""

import numpy as np

from slotwise._arrays import EMPTY, Floats, Ints
from slotwise.compiled import entry_kernel, inlined_kernel, kernel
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
    begin_search(rules, work, count, guess)
    rivals = -1
    while search_on(attraction, revenue, rules, work, items):
        if rivals < 0:
            rivals = _list_rivals(revenue, work, -np.inf if rules.fill else work.search[0]["best"])
        level = level_to_beat(work)
        for item in work.rivals[:rivals]:
            margin = revenue[item] - level
            if (margin > 0.0 or rules.fill) and work.waiting[item]:
                consider(attraction, rules, work, item, margin)
    return float(work.search[0]["best"])


@kernel
def begin_search(rules: Rules, work: Workspace, count: int, guess: float) -> None:
    """Start from the first `count` candidates, and a guess at the best revenue."""
    for item in range(len(rules.free)):
        work.waiting[item] = rules.free[item]
    for item in work.candidates[:count]:
        work.waiting[item] = False
    search = work.search[0]
    search["count"], search["solved"], search["level"], search["best"] = count, -1, guess, -1.0


@kernel
def search_on(
    attraction: Floats, revenue: Floats, rules: Rules, work: Workspace, items: Ints
) -> bool:
    """Solve on the candidates so far, unless `items` is proved best: then return False.

    After each round the caller must `consider` every waiting product that might help. Only the
    attractions of candidates, of pinned products and of those considered are ever read.
    """
    search = work.search[0]
    count, guess, best = search["count"], search["level"], search["best"]
    if search["solved"] >= 0:
        grown = count > search["solved"]
        if not grown and guess == best:
            return False
        guess = best
        if grown and search["everyone"]:  # a fuller layout wins even if it earns less
            best = -1.0
    level, best = converge(attraction, revenue, rules, work, count, guess, best, items)
    search["solved"], search["level"], search["best"] = count, level, best
    search["everyone"] = False  # prices cannot say who might fill an empty slot at a loss
    price = work.matching.slot_price
    for slot, item in enumerate(items):
        search["everyone"] |= item == EMPTY and rules.fill and rules.open[slot]
        price[slot] += level * (BETTER - 1.0) if rules.open[slot] else np.inf
    return True


@inlined_kernel
def level_to_beat(work: Workspace) -> float:
    """A product's margin is its revenue less this."""
    return float(work.search[0]["level"] * BETTER)


@inlined_kernel
def consider(attraction: Floats, rules: Rules, work: Workspace, item: int, margin: float) -> None:
    """Make a waiting product a candidate, if it could improve the layout."""
    search = work.search[0]
    if search["everyone"] or _outbids(attraction, rules, work, item, margin):
        work.waiting[item], work.candidates[search["count"]] = False, item
        search["count"] += 1


@kernel
def _list_rivals(revenue: Floats, work: Workspace, floor: float) -> int:
    """A product that earns no more than a layout already does can only lower its revenue."""
    rivals = 0
    for item in range(len(revenue)):
        work.rivals[rivals] = item
        rivals += revenue[item] > floor
    return rivals


@inlined_kernel
def _outbids(attraction: Floats, rules: Rules, work: Workspace, item: int, margin: float) -> bool:
    """Does this product's weight in some slot beat that slot's price?

    If so it raises the price that it beats by most, which keeps the candidates few.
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


@inlined_kernel
def shortlist_size(products: int, slots: int) -> int:
    """Of a first guess at the products in the best layout. Only speed depends on it."""
    return min(slots + slots // 2 + 2, products)


@kernel
def _likely_products(
    attraction: Floats, revenue: Floats, rules: Rules, work: Workspace
) -> tuple[int, float]:
    """Seed the candidates by three of their attractions, as if the first slots were the strongest.

    Returns their number and a guess at the best revenue. Only speed depends on either.
    """
    products, slots = attraction.shape
    appeal, worth = work.matching.distance, work.matching.toll  # unused until the first matching
    top, listed = work.useful[: shortlist_size(products, slots)], work.rivals
    count, level, start = 0, 0.0, 0
    # Each stretch of the catalog gives a revenue to beat, so most of the next need not be read.
    while start < products:
        stop, size = min(4 * start + 96, products), count
        for rank in range(count):
            listed[rank] = work.candidates[rank]
        for item in range(start, stop):  # no branches, so that many rows are fetched at once
            listed[size] = item
            size += (revenue[item] > level) & rules.free[item]
        for place, item in enumerate(listed[:size]):
            worth[place] = revenue[item]
            appeal[place] = (
                attraction[item, 0] + attraction[item, slots // 2] + attraction[item, -1]
            )
        count = heaviest(appeal[:size], worth, level, 0.0, top)
        for rank, place in enumerate(top[:count]):
            work.candidates[rank] = listed[place]
        level = max(level, _greedy_revenue(attraction, revenue, level, work.candidates[:count]))
        start = stop
    return count, level


@kernel
def _greedy_revenue(attraction: Floats, revenue: Floats, level: float, products: Ints) -> float:
    """Each slot in turn takes the product that gains it most. `products` is left in that order."""
    earned, total = 0.0, 1.0
    for slot in range(min(attraction.shape[1], len(products))):
        best, most = slot, 0.0
        for place in range(slot, len(products)):
            gain = (revenue[products[place]] - level) * attraction[products[place], slot]
            best, most = (place, gain) if gain > most else (best, most)
        products[slot], products[best] = products[best], products[slot]
        earned += revenue[products[slot]] * attraction[products[slot], slot]
        total += attraction[products[slot], slot]
    return earned / total
