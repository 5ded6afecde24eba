"""Maximum-weight matching of slots to candidates, with a cap for each category.

It is a min-cost flow, slot → candidate → category → sink, solved by successive shortest paths:
slots are seated one at a time, each by Dijkstra's search over reduced costs. Without caps this is
the method of Jonker and Volgenant (1987). Prices, the dual variables, keep

    slot price + candidate price + category price ≥ weight

with equality on matched pairs, so they prove that a product left out would not have helped.
"""

from typing import NamedTuple

import numpy as np

from slotwise._arrays import EMPTY, Floats, Ints
from slotwise.compiled import inlined_kernel, kernel

_NONE = -1
_VIA_CATEGORY = -2


class Matching(NamedTuple):
    weight: Floats  # K×size, flat so that it is contiguous for any size; −inf forbids a pair
    category: Ints  # per candidate
    slot_of: Ints  # per candidate
    candidate_in: Ints  # per slot: the answer
    slot_price: Floats
    candidate_price: Floats
    category_price: Floats
    shown: Ints  # per category
    distance: Floats  # per candidate; inf once it is settled
    toll: Floats  # per candidate: its price and its category's; inf once it is settled
    reached_from: Ints  # per candidate: a slot, or _VIA_CATEGORY
    entered_by: Ints  # per category: the unmatched candidate by which the search came in


def new_matching(candidates: int, slots: int, categories: int) -> Matching:
    return Matching(
        np.empty(slots * candidates),
        np.empty(candidates, np.int64),
        np.empty(candidates, np.int64),
        np.empty(slots, np.int64),
        np.empty(slots),
        np.empty(candidates),
        np.empty(categories),
        np.empty(categories, np.int64),
        np.empty(candidates),
        np.empty(candidates),
        np.empty(candidates, np.int64),
        np.empty(categories, np.int64),
    )


@kernel
def match(work: Matching, size: int, room: Ints, empty_weight: float) -> None:
    """Match the first `size` candidates, given `work.weight` and `work.category`.

    An empty slot is worth `empty_weight`. At most `room[c]` candidates come from category c.
    """
    for candidate in range(size):
        work.slot_of[candidate] = _NONE
        work.candidate_price[candidate] = 0.0
    for category in range(len(room)):
        work.shown[category] = 0
        work.category_price[category] = 0.0
    for slot in range(len(work.candidate_in)):
        work.candidate_in[slot] = EMPTY
        work.slot_price[slot] = 0.0
    for slot in range(len(work.candidate_in)):
        _seat(work, size, room, empty_weight, slot)


@inlined_kernel
def _seat(work: Matching, size: int, room: Ints, empty_weight: float, first: int) -> None:
    """Add slot `first`. The cheapest path from it ends at a free candidate or empties a slot."""
    for candidate in range(size):
        category = work.category[candidate]
        work.distance[candidate] = np.inf
        work.toll[candidate] = work.candidate_price[candidate] + work.category_price[category]
        work.entered_by[category] = _NONE

    # A node's price moves by (path length − its distance). The distance is taken off when the
    # node is settled, and `_reprice` adds the length once that is known.
    slot, reach = first, 0.0
    emptied, emptied_at = first, np.inf
    while True:
        if slot != _NONE:
            work.slot_price[slot] += reach
            if work.slot_price[slot] - empty_weight < emptied_at:
                emptied, emptied_at = slot, work.slot_price[slot] - empty_weight
            _relax(work, size, slot)
        nearest, reach = _nearest(work, size)
        if emptied_at <= reach:
            _reprice(work, size, first, emptied_at)
            _augment(work, first, emptied, EMPTY)
            return
        slot, category = work.slot_of[nearest], work.category[nearest]
        work.distance[nearest] = work.toll[nearest] = np.inf
        if slot != _NONE:
            work.candidate_price[nearest] -= reach
        elif work.shown[category] < room[category]:
            work.shown[category] += 1
            _reprice(work, size, first, reach)
            _augment(work, first, work.reached_from[nearest], nearest)
            return
        elif work.entered_by[category] == _NONE:
            _enter_category(work, size, nearest, reach)


@inlined_kernel
def _relax(work: Matching, size: int, slot: int) -> None:
    weight = work.weight[slot * size : (slot + 1) * size]
    price = work.slot_price[slot]
    for candidate in range(size):  # no branches, so that it is vectorised
        through = price + work.toll[candidate] - weight[candidate]
        known, source = work.distance[candidate], work.reached_from[candidate]
        work.reached_from[candidate] = slot if through < known else source
        work.distance[candidate] = through if through < known else known


@inlined_kernel
def _nearest(work: Matching, size: int) -> tuple[int, float]:
    nearest, least = _NONE, np.inf
    for candidate in range(size):
        distance = work.distance[candidate]
        nearest = candidate if distance < least else nearest
        least = distance if distance < least else least
    return nearest, least


@kernel
def _enter_category(work: Matching, size: int, entrant: int, reach: float) -> None:
    """The entrant's category is full, so the path goes on by unseating one of its members."""
    category = work.category[entrant]
    work.entered_by[category] = entrant
    work.category_price[category] -= reach
    for member in range(size):
        if work.category[member] == category and work.slot_of[member] != _NONE:
            work.candidate_price[member] += reach
            through = work.candidate_price[member]
            if work.toll[member] != np.inf and through < work.distance[member]:
                work.distance[member] = through
                work.reached_from[member] = _VIA_CATEGORY


@inlined_kernel
def _reprice(work: Matching, size: int, first: int, length: float) -> None:
    work.slot_price[first] -= length
    for candidate in range(size):
        entrant = work.entered_by[work.category[candidate]]
        if candidate == entrant:
            work.category_price[work.category[candidate]] += length
        elif work.slot_of[candidate] != _NONE:
            if work.toll[candidate] == np.inf:
                work.candidate_price[candidate] += length
                work.slot_price[work.slot_of[candidate]] -= length
            if entrant != _NONE:
                work.candidate_price[candidate] -= length


@inlined_kernel
def _augment(work: Matching, first: int, slot: int, candidate: int) -> None:
    """Put `candidate` in `slot`, and pass each one displaced back along the path to `first`."""
    while True:
        displaced = work.candidate_in[slot]
        work.candidate_in[slot] = candidate
        if candidate != EMPTY:
            work.slot_of[candidate] = slot
        if slot == first:
            return
        candidate = displaced
        if work.reached_from[displaced] == _VIA_CATEGORY:
            work.slot_of[displaced] = _NONE
            work.candidate_price[displaced] = 0.0
            candidate = work.entered_by[work.category[displaced]]
        slot = work.reached_from[candidate]
