"""The second stage: a click's chance to become a purchase, and so what a click is worth."""

import math

from slotwise._arrays import EMPTY, Ints
from slotwise.compiled import inlined_kernel, kernel, spliced_kernel
from slotwise.policies.auto import tuning
from slotwise.policies.auto.context import bounded_exp
from slotwise.policies.auto.learning import add_lesson, enrol
from slotwise.policies.auto.orders import order_size
from slotwise.policies.auto.product import (
    appeal_from_features,
    boldness_squared,
    look_up,
    no_purchase_rate,
    pair_rate,
    typical_effect,
    update_product,
)
from slotwise.policies.auto.risk import add_lead
from slotwise.policies.auto.shifts import borrowed_share, measure, shift
from slotwise.policies.auto.state import CLICKS, DEPTH, FIRST_COLUMN, PRICE, RANK, Funnel, Stage
from slotwise.policies.requests import (
    BOUGHT,
    CLICKED,
    CLICKS_GOAL,
    MONEY_GOALS,
    UNREPORTED,
    Candidates,
    Lesson,
)


@inlined_kernel
def needs_conversion(first: Stage) -> bool:
    return bool(first.totals[0]["stage"] == CLICKS and first.totals[0]["goal"] != CLICKS_GOAL)


@inlined_kernel
def needs_sizes(first: Stage) -> bool:
    return bool(first.totals[0]["has_sizes"] and first.totals[0]["goal"] < len(MONEY_GOALS))


@inlined_kernel
def _own_factor(second: Stage) -> int:
    """The column of the feature that ties the stages together."""
    return FIRST_COLUMN + len(second.fit.scales)


@inlined_kernel
def conversion_of(second: Stage, candidates: Candidates, at: int) -> tuple[float, float]:
    """Its mean for this request, and the variance of its log."""
    item = look_up(second, candidates.products[at])
    mean, variance, from_columns = shift(second, item, measure(second, candidates, at, item))
    rate = pair_rate(second, item, 0) * bounded_exp(mean) / no_purchase_rate(second)
    return rate, second.outlook.doubt[item] ** 2 + variance + from_columns


@inlined_kernel
def _sale_value(first: Stage, candidates: Candidates, at: int) -> float:
    size = order_size(first, candidates.products[at]) if needs_sizes(first) else 1.0
    return float(candidates.values[at] * size)


@kernel
def write_worth(funnel: Funnel, candidates: Candidates, layout: Ints) -> None:
    """Write the bench's `worth` for the candidates in one layout."""
    first = funnel.first
    for at in layout:
        if at != EMPTY:
            first.bench.worth[at] = _sale_value(first, candidates, at)
            if needs_conversion(first):
                first.bench.worth[at] *= conversion_of(funnel.conversion, candidates, at)[0]


@kernel
def appraise_worth(funnel: Funnel, candidates: Candidates) -> None:
    """Write what a win is worth for each candidate: its mean, its variance and its hope.

    Hope belongs to the rate of sales, the product of both stages. The first stage's indices hold a
    part of it already, so the worth gets the rest.
    """
    first, second, bench = funnel.first, funnel.conversion, funnel.first.bench
    effect, offsetting = typical_effect(first), second.fit.shared[1 + _own_factor(second)]
    for at, product in enumerate(candidates.products):
        worth, variance, hope = _sale_value(first, candidates, at), 0.0, 0.0
        if needs_conversion(first):
            item = look_up(first, product)
            chance, variance = conversion_of(second, candidates, at)
            rate, own = first.outlook.appeal[item] * effect, first.outlook.doubt[item] ** 2
            both = variance + own * (1.0 + offsetting * borrowed_share(second, item)) ** 2
            hope = math.sqrt(both * boldness_squared(first, rate * chance, both))
            hope -= math.sqrt(own * boldness_squared(first, rate, own))
            worth, variance = worth * chance, both - own
        bench.worth[at], bench.worth_variance[at] = worth, variance
        bench.hopeful_worth[at] = worth * bounded_exp(hope)


@spliced_kernel
def learn_conversions(funnel: Funnel, lesson: Lesson) -> float:
    """Each click is a lesson of one slot. Returns the purchases that were expected of them."""
    second, candidates, expected = funnel.conversion, lesson.candidates, 0.0
    for layout in (lesson.items, lesson.usual):
        enrol(second, candidates, layout)
    if len(lesson.usual) > 0 and needs_conversion(funnel.first):
        _add_leads(funnel, lesson)
    for slot, reaction in enumerate(lesson.reactions):
        if reaction >= CLICKED:
            item, outcome = lesson.items[slot : slot + 1], lesson.reactions[slot : slot + 1]
            click = Lesson(
                candidates,
                lesson.context[:0],
                item[:0],
                item,
                outcome,
                UNREPORTED,
                lesson.sizes[:0],
            )
            expected += add_lesson(second, click, BOUGHT)
    return expected


@kernel
def _add_leads(funnel: Funnel, lesson: Lesson) -> None:
    """The first stage counted this page at today's conversions. These leads hold the difference."""
    first, second, candidates = funnel.first, funnel.conversion, lesson.candidates
    second.totals[0]["ordered_visitors"] += 1.0
    for row, layout in enumerate((lesson.items, lesson.usual)):
        for slot, at in enumerate(layout):
            if at != EMPTY:
                gain = (1.0 - 2.0 * row) * first.scratch.chances[row, slot] * first.bench.worth[at]
                second.totals[0]["settled_gain"] -= gain
                add_lead(
                    second, candidates, at, 0, gain / pair_rate(second, candidates.products[at], 0)
                )


@kernel
def tie_product(funnel: Funnel, item: int) -> None:
    """Tell the second stage how many more clicks the product gets than its features predict.

    And how many it must have had for its sales that came without any.
    """
    first, second = funnel.first, funnel.conversion
    factor = first.outlook.appeal[item] / appeal_from_features(first, item)
    evidence, trust, clicks = second.evidence, second.totals[0]["trust"], 0.0
    evidence.features[item, _own_factor(second)] = math.log(factor)
    if trust > 0.0:
        for slot in range(len(first.outlook.effects)):
            clicks += first.evidence.logged_exposure[item, slot] * pair_rate(first, item, slot)
        clicks /= no_purchase_rate(second)
        more = trust * (clicks - evidence.logged_exposure[item, 0])
        evidence.exposure[item, 0] = max(evidence.exposure[item, 0] + more, 0.0)
        evidence.logged_exposure[item, 0] = clicks
    update_product(second, item)


@kernel
def carry_sales_over(funnel: Funnel) -> None:
    """Give the second stage the sales from before there were clicks. It has no evidence yet."""
    known, evidence = funnel.first.evidence, funnel.conversion.evidence
    totals = funnel.conversion.totals[0]
    totals["trust"], totals["logged_visitors"] = 1.0, funnel.first.totals[0]["logged_visitors"]
    for item, seen in enumerate(known.seen):
        if seen:
            evidence.seen[item], evidence.ranked[item] = True, known.ranked[item]
            evidence.usual_price[item] = known.usual_price[item]
            for column in (PRICE, RANK, DEPTH):
                evidence.features[item, column] = known.features[item, column]
            for wins in known.wins[item]:
                evidence.wins[item, 0] += wins
            evidence.logged_wins[item, 0] = evidence.wins[item, 0]


@kernel
def expect_conversions(funnel: Funnel) -> None:
    """Set the second stage's priors. What an order says of sales must not be counted twice."""
    first, second, freshness = funnel.first, funnel.conversion, funnel.tracking[0]["freshness"]
    price, offsetting = tuning.CONVERSION_PRICE_EFFECT, 0.0
    if first.totals[0]["ordered_visitors"] > 0.0:
        offsetting = tuning.OFFSETTING
        if first.totals[0]["goal"] < len(MONEY_GOALS):
            on_clicks = first.fit.shared[len(first.outlook.effects) + PRICE]
            price = tuning.ORDERED_PRICE_EFFECT - on_clicks
    second.fit.prior_mean[1 + PRICE] = freshness * price
    second.fit.prior_mean[1 + _own_factor(second)] = freshness * offsetting
