"""From a view to money: a win on the page, perhaps its conversion, and the size of the order.

Until a shop sends clicks, a win on the page is a purchase. From then on it is a click, and a second
belief of the same kind, with one slot, gives its chance to become a purchase.
"""

import math
from typing import NamedTuple

from slotwise._arrays import EMPTY, Bools, Floats, Ints
from slotwise.compiled import inlined_kernel, kernel
from slotwise.policies.auto import belief, sizes, tuning
from slotwise.policies.auto.belief import Belief, enrol, look_up
from slotwise.policies.auto.belief.attention import learn_rivalry, passing_rate
from slotwise.policies.auto.belief.products import (
    borrowed_share,
    learn_appeal_variance,
    learn_synergy,
    pair_rate,
)
from slotwise.policies.auto.effects.features import CLICKS, PRICE
from slotwise.policies.auto.fields import derived, learned, part
from slotwise.policies.auto.sizes import Sizes
from slotwise.policies.requests import BOUGHT, CLICKED, UNREPORTED, Candidates, Lesson


class Funnel(NamedTuple):
    page: Belief = part(Belief)
    conversion: Belief = part(Belief, K="1", C="0", S="T")  # T is 1 + F
    sizes: Sizes = part(Sizes)
    has_clicks: Bools = learned(start=False)
    has_order: Bools = learned(start=False)  # has any lesson come with the shop's own layout?
    is_for_money: Bools = learned(start=True)  # the goal
    needs_sale: Bools = learned(start=True)
    freshness: Floats = learned()  # 1 if clicks came from the start, near 0 after many sales
    offered: Floats = learned()  # the mean number of candidates
    typical_synergy: Floats = derived()


@inlined_kernel
def needs_conversion(funnel: Funnel) -> bool:
    return bool(funnel.has_clicks[0] and funnel.needs_sale[0])


@inlined_kernel
def worth(funnel: Funnel, candidates: Candidates, at: int) -> float:
    """What the sale that a win may lead to is worth to the goal."""
    size = sizes.predict(funnel.sizes, candidates.products[at]) if funnel.is_for_money[0] else 1.0
    return float(candidates.values[at] * size)


@kernel
def conversion(funnel: Funnel, candidates: Candidates, at: int) -> tuple[float, float]:
    """The chance that a win counts, and the variance of the log of the whole rate of sales."""
    page, second = funnel.page, funnel.conversion
    own = page.products.variance[look_up(page, candidates.products[at])]
    if not needs_conversion(funnel):
        return 1.0, own
    item, factor, variance = belief.predict(second, candidates, at)
    chance = factor * pair_rate(second.products, item, 0) / passing_rate(second.attention)
    # More clicks than expected mean a lower conversion, as far as that is borrowed from features.
    tie = second.effects.features.coefficients[CLICKS] * borrowed_share(second.products, item)
    return chance, variance + second.products.variance[item] + own * (1.0 + tie) ** 2


@kernel
def observe(funnel: Funnel, lesson: Lesson) -> tuple[float, float]:
    """Returns the wins that were expected of the page, and the purchases of its clicks."""
    winning = CLICKED if funnel.has_clicks[0] or not funnel.needs_sale[0] else BOUGHT
    wins, purchases = belief.observe(funnel.page, lesson, winning), 0.0
    sizes.observe(funnel.sizes, lesson)
    candidates, context, usual, items, reactions, _, none = lesson
    for slot, at in enumerate(items):
        if funnel.has_clicks[0] and at != EMPTY:
            if reactions[slot] >= CLICKED:
                item, outcome = items[slot : slot + 1], reactions[slot : slot + 1]
                click = Lesson(candidates, context, usual, item, outcome, UNREPORTED, none)
                purchases += belief.observe(funnel.conversion, click, BOUGHT)
            _tie(funnel, candidates.products[at])
    return wins, purchases


@inlined_kernel
def enrol_page(funnel: Funnel, candidates: Candidates, layout: Ints) -> None:
    enrol(funnel.page, candidates, layout)
    if funnel.has_clicks[0]:
        enrol(funnel.conversion, candidates, layout)


@kernel
def refit(funnel: Funnel, known: Ints, visitors: float) -> None:
    page, second, has_clicks = funnel.page, funnel.conversion, funnel.has_clicks[0]
    response = -0.5 if has_clicks else -1.0  # two steps share what is expected of a price
    _expect_prices(funnel, response)
    learn_rivalry(page.attention)
    belief.refit(page, known, visitors, response)
    usual, weight = tuning.APPEAL_VARIANCE, tuning.APPEAL_WEIGHT
    is_informed = funnel.has_order[0] or len(page.effects.features.numeric) > 0
    if is_informed:
        usual, weight = tuning.INFORMED_VARIANCE, 0.0
    is_shop = (
        is_informed or has_clicks or not funnel.needs_sale[0] or page.regression.knows_curve[0]
    )
    if len(page.slot_factors) > 1:  # with one slot, synergy could not be told from appeal
        odds = tuning.SHOP_NO_SYNERGY_ODDS if is_shop else tuning.NO_SYNERGY_ODDS
        learn_synergy(page.products, known, funnel.typical_synergy[0], odds)
    learn_appeal_variance(page.products, known, usual, weight, funnel.offered[0])
    belief.derive(page)
    if has_clicks:
        for item in known:
            _tie(funnel, item)
        belief.refit(second, known, visitors, response)
        learn_appeal_variance(second.products, known, tuning.CONVERSION_VARIANCE, 1.0, math.inf)
    belief.derive(second)


@inlined_kernel
def _expect_prices(funnel: Funnel, response: float) -> None:
    """With an order, −1 in all makes revenue follow the rank, so the first guess is that order."""
    first, second = funnel.page.effects.features, funnel.conversion.effects.features
    left, tie = tuning.PRICE_EFFECT / 2.0, 0.0
    if funnel.has_order[0]:
        first.prior_mean[PRICE] = response if funnel.is_for_money[0] else 0.0
        first.prior_variance[PRICE], tie = tuning.ORDER_VARIANCE, tuning.CLICKS_ON_CONVERSION
        left = -1.0 - first.coefficients[PRICE] if funnel.is_for_money[0] else left
    second.prior_mean[PRICE] = funnel.freshness[0] * left
    second.prior_mean[CLICKS] = funnel.freshness[0] * tie


@kernel
def _tie(funnel: Funnel, item: int) -> None:
    """Tell conversion how many more clicks the product gets than its features predict.

    And how many it must have had for its sales in a log, or from before any clicks were sent.
    """
    page, second = funnel.page, funnel.conversion
    clicked, log, clicks = page.products, second.log, 0.0
    look_up(page, item)
    second.effects.features.centre[item, CLICKS] = math.log(
        clicked.appeal[item] / clicked.expected[item]
    )
    if log.trust[0] > 0.0:
        for slot, exposure in enumerate(page.log.exposure[item]):
            clicks += exposure * pair_rate(clicked, item, slot)
        clicks *= page.attention.level[0]
        more = log.trust[0] * (clicks / passing_rate(second.attention) - log.exposure[item, 0])
        second.products.exposure[item, 0] = max(second.products.exposure[item, 0] + more, 0.0)
        log.exposure[item, 0] += more / log.trust[0]
    second.fitted_at[item] = 0
