"""What one lesson adds to the evidence."""

import math

from slotwise._arrays import EMPTY, Ints
from slotwise.compiled import inlined_kernel, kernel, spliced_kernel
from slotwise.policies.auto import tuning
from slotwise.policies.auto.attention import count_pairs, share_attention
from slotwise.policies.auto.context import (
    bounded_exp,
    count_visitor,
    greet,
    learn_context,
    log_multiplier,
    product_row,
)
from slotwise.policies.auto.product import (
    look_up,
    no_purchase_rate,
    outside_rate,
    pair_rate,
    update_product,
)
from slotwise.policies.auto.refit import refit
from slotwise.policies.auto.risk import add_lead, product_gain, tie_gain_to_coefficients
from slotwise.policies.auto.shifts import (
    count_sizes,
    depth,
    expect_price_effect,
    is_at_centre,
    measure,
    price_response,
    shift,
)
from slotwise.policies.auto.state import DEPTH, FIRST_COLUMN, PRICE, RANK, Stage
from slotwise.policies.requests import Candidates, Lesson


@spliced_kernel
def add_lesson(state: Stage, lesson: Lesson, winning: int) -> float:
    """A page exposes each of its pairs, and buying nothing, by 1 / (its total rate).

    A reaction of `winning` or more is a win. Returns how many were expected. Each candidate in
    either layout must have a product of its own: none may be a stranger. The outlooks of the
    products shown are left to be brought up to date.
    """
    if _prepare(state, lesson):
        refit(state)
    return _add_page(state, lesson, winning)


@kernel
def _add_page(state: Stage, lesson: Lesson, winning: int) -> float:
    candidates, items, scratch = lesson.candidates, lesson.items, state.scratch
    count_visitor(state.context, lesson.context)
    greet(state, lesson.context)
    enrol(state, candidates, items)
    if len(lesson.usual) > 0:
        enrol(state, candidates, lesson.usual)
        _add_leads(state, lesson)

    for slot, reaction in enumerate(lesson.reactions):
        scratch.wins[slot] = reaction >= winning
    shown = _write_rates(state, candidates, items)
    count_pairs(state, items, shown)
    _write_page_pull(state, lesson, outside_rate(state) + shown)
    expected = share_attention(state, lesson, shown)
    for slot, at in enumerate(items):
        if at != EMPTY:
            _expose(state, lesson, slot)
    if len(state.context.typical) > 0:
        learn_context(state, lesson)
    return expected


@inlined_kernel
def _prepare(state: Stage, lesson: Lesson) -> bool:
    """The first order changes what is expected of prices, and the first numbers set scales.

    Returns whether they did so, which calls for a refit.
    """
    if len(lesson.usual) > 0 and state.totals[0]["ordered_visitors"] == 0.0:
        expect_price_effect(state)
        state.totals[0]["next_refit"] = 0.0
    return count_sizes(state, lesson.candidates, lesson.items)


@kernel
def enrol(state: Stage, candidates: Candidates, layout: Ints) -> None:
    """Give the layout's products a centre, where they lack one, at this request's features."""
    evidence = state.evidence
    for at in layout:
        if at == EMPTY:
            continue
        item, price = look_up(state, candidates.products[at]), candidates.log_prices[at]
        changed = not evidence.seen[item]
        evidence.seen[item] = True
        if math.isnan(evidence.usual_price[item]) and not math.isnan(price):
            evidence.usual_price[item], changed = price, True
            evidence.features[item, PRICE] = price - candidates.price_level
        if len(candidates.log_ranks) > 0 and not evidence.ranked[item]:
            evidence.ranked[item], changed = True, True
            evidence.features[item, RANK] = candidates.log_ranks[at]
            evidence.features[item, DEPTH] = depth(state, candidates, at)
        if changed:
            update_product(state, item)


@kernel
def _write_rates(state: Stage, candidates: Candidates, layout: Ints) -> float:
    """Write the scratch `rates` and `exposures`, and return the sum of the rates."""
    scratch, total = state.scratch, 0.0
    for slot, at in enumerate(layout):
        if at == EMPTY:
            continue
        item, log_lift = candidates.products[at], 0.0
        if not is_at_centre(state, candidates, at, item):
            log_lift = shift(state, item, measure(state, candidates, at, item))[0]
        if len(state.context.typical) > 0:
            log_lift += log_multiplier(state, product_row(state, item))[0]
        lift = 1.0 if log_lift == 0.0 else bounded_exp(log_lift)
        scratch.exposures[slot] = lift * scratch.slot_lift[slot]
        scratch.rates[slot] = pair_rate(state, item, slot) * scratch.exposures[slot]
        total += scratch.rates[slot]
    return total


@kernel
def _add_leads(state: Stage, lesson: Lesson) -> None:
    """Credit the pairs that were shown, and debit those of the shop's layout.

    A layout's earnings are taken as linear in its rates, with slopes (value − rivalry · earnings) /
    total. Writes the scratch `chances`.
    """
    totals, candidates, scratch = state.totals[0], lesson.candidates, state.scratch
    totals["ordered_visitors"] += 1.0
    rivalry, nothing = totals["rivalry"], no_purchase_rate(state)
    for row, layout in enumerate((lesson.items, lesson.usual)):
        sign, earned = 1.0 - 2.0 * row, 0.0
        total = nothing + rivalry * _write_rates(state, candidates, layout)
        for slot, at in enumerate(layout):
            if at != EMPTY:
                scratch.chances[row, slot] = scratch.rates[slot] / total
                earned += candidates.values[at] * scratch.chances[row, slot]
        totals["usual_earnings"] += row * earned
        totals["settled_gain"] += sign * earned * (1.0 - nothing / total)
        for slot, at in enumerate(layout):
            if at != EMPTY:
                slope = sign * (candidates.values[at] - rivalry * earned) / total
                add_lead(state, candidates, at, slot, slope * scratch.exposures[slot])


@kernel
def _write_page_pull(state: Stage, lesson: Lesson, total: float) -> None:
    """How the log of the page's total rate grows with each coefficient: Σ chance · feature.

    Exposure is divided by that total, so a feature counts only beyond this. Otherwise, where most
    visitors buy, pages that a wrong coefficient picked would seem to confirm it.
    """
    candidates, scratch = lesson.candidates, state.scratch
    for column in range(len(scratch.page_pull)):
        scratch.page_pull[column] = 0.0
    first = RANK if len(candidates.log_ranks) > 0 else FIRST_COLUMN
    last = FIRST_COLUMN + candidates.columns.shape[1]
    for slot, at in enumerate(lesson.items):
        if at != EMPTY and first < last:
            item = candidates.products[at]
            measure(state, candidates, at, item)
            for column in range(first, last):
                value = state.evidence.features[item, column] + scratch.away[column]
                scratch.page_pull[column] += value * scratch.rates[slot] / total


@inlined_kernel
def _expose(state: Stage, lesson: Lesson, slot: int) -> None:
    evidence, scratch, at = state.evidence, state.scratch, lesson.items[slot]
    item, exposure = lesson.candidates.products[at], scratch.weights[slot] * scratch.exposures[slot]
    evidence.exposure[item, slot] += exposure
    evidence.wins[item, slot] += scratch.weights[slot] * scratch.wins[slot]
    if exposure > 0.0 and not is_at_centre(state, lesson.candidates, at, item):
        _learn_from_move(state, lesson, slot, exposure)


@kernel
def _learn_from_move(state: Stage, lesson: Lesson, slot: int, exposure: float) -> None:
    """Learn from a product that was shown away from its centre, and move the centre toward it.

    Whatever its appeal, a product's wins fall among its showings as its exposure does. So if this
    one is a `share` of the exposure, the surprise is (won − share · all its wins).
    """
    evidence, effects, at = state.evidence, state.outlook.effects, lesson.items[slot]
    item, wins, total = lesson.candidates.products[at], 0.0, 0.0
    for other, effect in enumerate(effects):
        wins += evidence.wins[item, other]
        total += evidence.exposure[item, other] * effect
    share, counted = exposure * effects[slot] / total, state.scratch.weights[slot]
    won, expected = counted * state.scratch.wins[slot], counted * state.scratch.rates[slot]
    surprise, weight = won - share * wins, (1.0 - share) * expected
    dearer = measure(state, lesson.candidates, at, item)
    for column, pull in enumerate(state.scratch.page_pull):
        state.scratch.away[column] -= pull
    rescale = bounded_exp(share * shift(state, item, dearer)[0])
    if dearer != 0.0:
        # Wins, not expected wins, are what a Gamma posterior's certainty grows with.
        certainty = tuning.WINS_SHARE * won * (1.0 - share) + (1.0 - tuning.WINS_SHARE) * weight
        _learn_response(state, item, dearer * surprise, dearer * dearer * certainty)
        evidence.usual_price[item] += share * dearer
        evidence.features[item, PRICE] += share * dearer
    _learn_coefficients(state, surprise, weight)

    tie_gain_to_coefficients(state, -share * product_gain(state, item))
    for column, away in enumerate(state.scratch.away):
        evidence.features[item, column] += share * away
    for other in range(len(effects)):  # its appeal now belongs to the new centre
        evidence.exposure[item, other] /= rescale
        evidence.lead[item, other] /= rescale
        if evidence.logged_exposure[item, other] > 0.0:
            evidence.logged_exposure[item, other] /= rescale


@inlined_kernel
def _learn_response(state: Stage, item: int, score: float, information: float) -> None:
    evidence = state.evidence
    score += evidence.response_score[item] + information * price_response(state, item)[0]
    information += evidence.response_information[item]
    kept = min(tuning.MOST_RESPONSE_INFORMATION / information, 1.0)
    evidence.response_score[item] = kept * score
    evidence.response_information[item] = kept * information


@inlined_kernel
def _learn_coefficients(state: Stage, surprise: float, weight: float) -> None:
    pooled, away, slots = state.pooled, state.scratch.away, len(state.outlook.effects)
    predicted = 0.0
    for column in range(len(away)):
        predicted += away[column] * state.fit.shared[slots + column]
    for row in range(len(away)):
        if away[row] != 0.0:
            pooled.score[slots + row] += away[row] * (surprise + weight * predicted)
            for column in range(row + 1):
                pooled.information[slots + row, slots + column] += weight * away[row] * away[column]
