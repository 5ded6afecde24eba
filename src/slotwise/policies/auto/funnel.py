"""From a view to money: a win on the page, perhaps its conversion, and the size of the order.

Until a shop sends clicks, a win on the page is a purchase. From then on it is a click, and a second
belief of the same kind, with one slot, gives its chance to reach the cart or the till.
"""

import math
from typing import NamedTuple

from slotwise._arrays import EMPTY, Bools, Floats, Ints
from slotwise.compiled import inlined_kernel, kernel
from slotwise.policies.auto import anyway, belief, checkout, effects, tuning
from slotwise.policies.auto.anyway import Anyway
from slotwise.policies.auto.belief import Belief, enrol, look_up
from slotwise.policies.auto.belief.attention import learn_rivalry, passing_rate
from slotwise.policies.auto.belief.drift import steadiness
from slotwise.policies.auto.belief.products import (
    borrowed_share,
    learn_appeal_variance,
    learn_synergy,
    pair_rate,
)
from slotwise.policies.auto.checkout import Checkout, bought_share, order_size
from slotwise.policies.auto.effects.features import CLICKS, DEMAND, PRICE, RANK, UNSOLD
from slotwise.policies.auto.fields import derived, learned, part
from slotwise.policies.requests import (
    BOUGHT,
    CARTED,
    CLICKED,
    UNREPORTED,
    Candidates,
    Lesson,
    once_clicked,
)


class Funnel(NamedTuple):
    page: Belief = part(Belief)
    conversion: Belief = part(Belief, K="1", C="0", Q="0", S="T")  # T is 1 + F
    checkout: Checkout = part(Checkout)
    anyway: Anyway = part(Anyway)
    has_clicks: Bools = learned(start=False)
    has_order: Bools = learned(start=False)  # has any lesson come with the shop's own layout?
    has_demand: Bools = learned(start=False)  # do requests bring the whole shop's sales?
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
    """What a win that converts is worth to the goal."""
    item, value = candidates.products[at], candidates.values[at]
    if funnel.is_for_money[0]:
        value *= order_size(funnel.checkout, item)
    if funnel.needs_sale[0]:
        value *= bought_share(funnel.checkout, item)
    return float(value)


@kernel
def conversion(funnel: Funnel, candidates: Candidates, at: int) -> tuple[float, float]:
    """The chance that a win counts, and the variance of the log of the whole rate of sales."""
    page, second = funnel.page, funnel.conversion
    own = page.products.variance[look_up(page, candidates.products[at])]
    if not needs_conversion(funnel):
        return 1.0, own
    item, factor, variance = belief.predict(second, once_clicked(candidates), at)
    chance = factor * pair_rate(second.products, item, 0) / passing_rate(second.attention)
    # More clicks than expected mean a lower conversion, as far as that is borrowed from features.
    tie = second.effects.features.coefficients[CLICKS] * borrowed_share(second.products, item)
    return chance, variance + second.products.variance[item] + own * (1.0 + tie) ** 2


@kernel
def observe(funnel: Funnel, lesson: Lesson) -> tuple[float, float]:
    """Returns the wins that were expected of the page, and the conversions of its clicks."""
    wins, conversions = belief.observe(funnel.page, lesson, _winning(funnel)), 0.0
    checkout.observe(funnel.checkout, lesson, funnel.has_clicks[0], 1.0)
    for slot, at in enumerate(lesson.items):
        if funnel.has_clicks[0] and at != EMPTY:
            if lesson.reactions[slot] >= CLICKED:
                conversions += belief.observe(funnel.conversion, _click(lesson, slot), CARTED)
            _tie(funnel, lesson.candidates.products[at])
    return wins, conversions


@kernel
def amend(funnel: Funnel, learned: Lesson, corrected: Lesson) -> None:
    checkout.observe(funnel.checkout, learned, funnel.has_clicks[0], -1.0)
    checkout.observe(funnel.checkout, corrected, funnel.has_clicks[0], 1.0)
    for slot, now in enumerate(corrected.reactions):
        was = learned.reactions[slot]
        if now == was:
            continue
        item = corrected.candidates.products[corrected.items[slot]]
        wins = _crossed(was, now, _winning(funnel))
        belief.amend(funnel.page, corrected, slot, wins, 0.0)
        if funnel.has_clicks[0]:
            click = _click(corrected, slot)
            belief.amend(funnel.conversion, click, 0, _crossed(was, now, CARTED), wins)
            _tie(funnel, item)
        if funnel.anyway.is_reported[0]:
            sales = funnel.anyway.sales[item] + _crossed(was, now, BOUGHT)
            funnel.anyway.sales[item] = max(sales, 0.0)


@inlined_kernel
def _click(lesson: Lesson, slot: int) -> Lesson:
    """As a page of one slot, for the belief about conversion."""
    candidates, context, usual, items, reactions, _, sizes = lesson
    item, reaction = items[slot : slot + 1], reactions[slot : slot + 1]
    return Lesson(once_clicked(candidates), context, usual, item, reaction, UNREPORTED, sizes)


@inlined_kernel
def _winning(funnel: Funnel) -> int:
    return CLICKED if funnel.has_clicks[0] or not funnel.needs_sale[0] else BOUGHT


@inlined_kernel
def _crossed(was: int, now: int, step: int) -> float:
    return (1.0 if now >= step else 0.0) - (1.0 if was >= step else 0.0)


@inlined_kernel
def enrol_page(funnel: Funnel, candidates: Candidates, layout: Ints) -> None:
    enrol(funnel.page, candidates, layout)
    if funnel.has_clicks[0]:
        enrol(funnel.conversion, candidates, layout)


@kernel
def refit(funnel: Funnel, known: Ints, visitors: float) -> None:
    page, second, has_clicks = funnel.page, funnel.conversion, funnel.has_clicks[0]
    response = set_priors(funnel)
    if funnel.anyway.is_reported[0] and funnel.needs_sale[0]:
        _keep_what_was_added(funnel, known)
    learn_rivalry(page.attention)
    belief.refit(page, known, visitors, response)
    usual, weight = tuning.APPEAL_VARIANCE, tuning.APPEAL_WEIGHT
    is_informed = (
        funnel.has_order[0] or funnel.has_demand[0] or len(page.effects.features.numeric) > 0
    )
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


@kernel
def _keep_what_was_added(funnel: Funnel, known: Ints) -> None:
    """A sale that came anyway takes its click with it."""
    page, second = funnel.page, funnel.conversion
    selling = second if funnel.has_clicks[0] else page
    anyway.refit(funnel.anyway, known)
    for item in known:
        withheld = effects.withheld(selling.effects, look_up(selling, item))
        sales = anyway.discount(funnel.anyway, item, selling.products, withheld)
        if sales != 0.0:
            kept = belief.discount(page, item, sales, funnel.anyway.set_aside[item])
            if funnel.has_clicks[0]:
                second.products.wins[item, 0] -= sales
                second.products.exposure[item, 0] *= kept
            second.fitted_at[item] = 0


@inlined_kernel
def set_priors(funnel: Funnel) -> float:
    """With an order, −1 on price in all makes revenue follow the rank, and so that order.

    As far as the shop's sales are trusted, they have already said what price and rank would.
    Returns the response to price that is expected of each step.
    """
    first, second = funnel.page.effects.features, funnel.conversion.effects.features
    response = -0.5 if funnel.has_clicks[0] else -1.0
    whole, tie = tuning.PRICE_EFFECT, 0.0  # of price, on sales
    if funnel.has_order[0]:
        whole = -1.0 if funnel.is_for_money[0] else whole
        first.prior_mean[PRICE] = response if funnel.is_for_money[0] else 0.0
        first.prior_variance[PRICE], tie = tuning.ORDER_VARIANCE, tuning.CLICKS_ON_CONVERSION
    if funnel.has_demand[0]:
        first.prior_mean[DEMAND], first.prior_variance[DEMAND] = (
            tuning.DEMAND_EFFECT,
            tuning.DEMAND_VARIANCE,
        )
        first.prior_slope[PRICE], first.prior_slope[RANK] = -whole, -tuning.RANK_EFFECT
        first.prior_mean[UNSOLD], first.prior_variance[UNSOLD] = tuning.UNSOLD_EFFECT, 1.0
    left = whole / 2.0
    if funnel.has_order[0] and funnel.is_for_money[0]:
        left = whole * (1.0 - first.coefficients[DEMAND]) - first.coefficients[PRICE]
    second.prior_mean[PRICE] = funnel.freshness[0] * left
    steady = steadiness(
        funnel.page.drift
    )  # clicks that come with the season convert as well as any
    second.prior_mean[CLICKS] = steady * funnel.freshness[0] * tie
    second.prior_variance[CLICKS] = steady**2 * tuning.FEATURE_VARIANCE
    return response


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
