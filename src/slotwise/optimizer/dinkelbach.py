"""The paper's Algorithm 3 on a list of candidates.

A layout earns more than λ exactly when Σ (revenue − λ)·α > λ. So match with those weights, raise λ
to the matched layout's revenue, and repeat until it stops rising (Dinkelbach, 1967).
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from slotwise._arrays import EMPTY, Bools, Floats, Ints
from slotwise.compiled import kernel
from slotwise.market import layout_revenue
from slotwise.optimizer.matching import Matching, match, new_matching
from slotwise.optimizer.rules import Rules, may_take

# Each step asks for a layout that is better by this factor. Asking for "as good" would let the
# rounding of λ, times a huge attraction, hide a better one.
BETTER = 1.0 + 1e-13


_SEARCH = np.dtype(
    [
        ("count", np.int64),  # of the candidates
        ("solved", np.int64),  # how many of them the last round had
        ("level", np.float64),  # the revenue that was matched last, or a guess before that
        ("best", np.float64),  # the revenue of the best layout so far, or −1
        ("everyone", np.bool_),  # must any product be tried, whatever the prices say?
    ],
    align=True,
)


class Workspace(NamedTuple):
    search: NDArray[Any]  # one record
    candidates: Ints  # N: products, of which the search counts the first
    useful: Ints  # N: those candidates that are in the current matching problem
    rivals: Ints  # N: products that earn enough to be worth pricing
    waiting: Bools  # N: may be placed, but is not a candidate
    layout: Ints  # K
    matching: Matching


def new_workspace(products: int, slots: int, categories: int) -> Workspace:
    return Workspace(
        np.zeros(1, _SEARCH),
        np.empty(products, np.int64),
        np.empty(products, np.int64),
        np.empty(products, np.int64),
        np.empty(products, np.bool_),
        np.empty(slots, np.int64),
        new_matching(products, slots, categories),
    )


@kernel
def converge(
    attraction: Floats,
    revenue: Floats,
    rules: Rules,
    work: Workspace,
    count: int,
    level: float,
    best: float,
    items: Ints,
) -> tuple[float, float]:
    """Iterate from `level` on the first `count` candidates, until it has nearly stopped rising.

    `items` holds the best layout so far and `best` its revenue, or −1 if there is none. Returns
    the last level that was matched, which the prices belong to, and the new `best`. Once the two
    are equal, no layout of these candidates is better.
    """
    while True:
        _best_at_level(attraction, revenue, rules, work, count, level * BETTER)
        earned = layout_revenue(attraction, revenue, work.layout)
        if earned > best:
            best = earned
            for slot in range(len(items)):
                items[slot] = work.layout[slot]
        if abs(best - level) <= 0.05 * best:
            return level, best
        level = best


@kernel
def _best_at_level(
    attraction: Floats, revenue: Floats, rules: Rules, work: Workspace, count: int, level: float
) -> None:
    """Write the layout that maximises Σ (revenue − level)·α to `work.layout`."""
    matching, slots = work.matching, len(work.layout)
    size = 0
    for item in work.candidates[:count]:
        if rules.fill or revenue[item] > level:
            work.useful[size] = item
            matching.category[size] = rules.category[item]
            size += 1

    largest = 0.0
    for slot in range(slots):
        for candidate in range(size):
            item = work.useful[candidate]
            weight = (revenue[item] - level) * attraction[item, slot]
            usable = rules.open[slot] and may_take(rules, item, slot)
            if usable and (rules.fill or weight > 0.0):
                largest = max(largest, abs(weight))
            else:
                weight = -np.inf
            matching.weight[slot * size + candidate] = weight

    # To fill, an empty slot must cost more than any rearrangement could gain.
    penalty = 2.0 * slots * largest if largest > 0.0 else 1.0
    match(matching, size, rules.room, -penalty if rules.fill else 0.0)
    for slot, candidate in enumerate(matching.candidate_in):
        work.layout[slot] = rules.pinned[slot] if candidate == EMPTY else work.useful[candidate]
