"""Sales that would have come anyway, and so are taken out of what the beliefs count.

    its sales when shown ~ Poisson(added + anyway · showings)
    its sales when not   ~ Poisson(anyway · absences)

Nothing is counted until a shop reports sales by visitor, since only then can it report the second.
"""

import math
from typing import NamedTuple

from slotwise._arrays import EMPTY, Bools, Floats, Ints
from slotwise.compiled import inlined_kernel, kernel
from slotwise.policies.auto import tuning
from slotwise.policies.auto.belief.products import Products, counts
from slotwise.policies.auto.fields import drifting, learned
from slotwise.policies.requests import BOUGHT, Lesson


class Anyway(NamedTuple):
    is_reported: Bools = learned(start=False)
    has_unshown: Bools = learned(start=False)
    all_sales: Floats = learned()
    views: Floats = drifting()
    before: Floats = drifting("N")  # the views that are no evidence of its absence
    showings: Floats = drifting("N")
    sales: Floats = drifting("N")
    set_aside: Floats = drifting("N")  # of those sales
    uncredited: Floats = drifting("N")  # shown here and bought, but another placement had the click
    unshown: Floats = drifting("N")
    typical: Floats = learned()  # the share of all products' sales that came anyway


@kernel
def discount(anyway: Anyway, item: int, selling: Products, withheld: float) -> float:
    """How many more of its sales to set aside, by expectation–maximisation. Both rates have Gamma
    priors, and `selling` holds that of the added one, with all sales that are not set aside yet
    or `withheld` from it by an effect."""
    sales, showings, before = anyway.sales[item], anyway.showings[item], anyway.set_aside[item]
    (wins, exposure), aside, shape = counts(selling, item), before, selling.appeal_shape[0]
    if min(wins, showings) <= 0.0:
        return 0.0
    wins, exposure = wins + withheld, exposure * (wins + withheld) / wins
    lately = min(max(sales - before, 0.1) / wins, 1.0)  # the rest is from before any was reported
    weight = lately * exposure / (shape / selling.expected[item] + exposure)
    guess = max(anyway.typical[0], 0.01) * max(sales, 1.0)
    trials = tuning.ANYWAY_SHAPE / guess + _absences(anyway, item) / showings + 1.0
    # One error high: a product that is left out corrects that, and one that stays shown cannot.
    unshown, uncredited = (
        anyway.unshown[item] + math.sqrt(anyway.unshown[item]),
        anyway.uncredited[item],
    )
    for _ in range(20):
        came = (tuning.ANYWAY_SHAPE + unshown + uncredited + aside) / trials
        came, added = max(came - uncredited, 0.0), weight * (shape + wins + before - aside)
        aside = min(sales * came / (came + added), before + 0.9 * wins)
    anyway.set_aside[item] = aside
    return float(aside - before)


@inlined_kernel
def is_untested(anyway: Anyway, item: int) -> bool:
    """Has it been left out too seldom to tell, even if all of its sales came anyway?

    That is worth knowing where others' do, or where it has most of the page's sales. If some do,
    their rate must be known ever more exactly.
    """
    sales = anyway.sales[item]
    suspicion = min(5.0 * anyway.typical[0] + (sales / (anyway.all_sales[0] + 1.0)) ** 2, 1.0)
    known = math.sqrt(anyway.set_aside[item]) if anyway.unshown[item] > 0.0 else 0.0
    wanted = tuning.TEST_SALES * (suspicion * math.log(1.0 + sales) + known)
    return bool(_absences(anyway, item) * sales < anyway.showings[item] * wanted)


@kernel
def observe(anyway: Anyway, seen: Bools, lesson: Lesson) -> None:
    """Before the lesson's products are enrolled."""
    products = lesson.candidates.products
    for layout in (lesson.items, lesson.usual):
        for at in layout:
            if at != EMPTY and not seen[products[at]]:
                anyway.before[products[at]] = anyway.views[0]
    anyway.views[0] += 1.0
    for slot, at in enumerate(lesson.items):
        if at != EMPTY:
            anyway.showings[products[at]] += 1.0
            anyway.sales[products[at]] += lesson.reactions[slot] == BOUGHT


@kernel
def observe_elsewhere(
    anyway: Anyway, seen: Bools, item: int, unshown: float, uncredited: float
) -> None:
    anyway.is_reported[0] = True
    if unshown > 0.0 and not anyway.has_unshown[0]:  # until now, such sales may not have been sent
        anyway.has_unshown[0] = True
        for other, is_seen in enumerate(seen):
            if is_seen:
                anyway.before[other] += _absences(anyway, other)
    if seen[item]:
        anyway.unshown[item] = max(anyway.unshown[item] + unshown, 0.0)
        anyway.uncredited[item] = max(anyway.uncredited[item] + uncredited, 0.0)


@kernel
def refit(anyway: Anyway, known: Ints) -> None:
    """Mantel and Haenszel's pooled ratio of the two rates."""
    without, shown, anyway.all_sales[0] = 0.0, 1.0, 0.0
    for item in known:
        share = anyway.showings[item] / (anyway.showings[item] + _absences(anyway, item) + 1.0)
        without += share * anyway.unshown[item] - (1.0 - share) * anyway.uncredited[item]
        shown += (1.0 - share) * anyway.sales[item]
        anyway.all_sales[0] += anyway.sales[item]
    anyway.typical[0] = min(max(without / shown, 0.0), 0.9)


@kernel
def shorten(anyway: Anyway, known: Ints, kept: Floats) -> None:
    """A product's showings are remembered as long as its wins are. Its absences stay."""
    for item in known:
        anyway.before[item] += (1.0 - kept[item]) * anyway.showings[item]
        for sums in (anyway.showings, anyway.sales, anyway.set_aside, anyway.uncredited):
            sums[item] *= kept[item]


@inlined_kernel
def _absences(anyway: Anyway, item: int) -> float:
    return float(max(anyway.views[0] - anyway.before[item] - anyway.showings[item], 0.0))
