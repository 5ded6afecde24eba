"""What `auto` does for each visitor: decide on a layout, and learn from the outcome."""

import math

import numpy as np

from slotwise._arrays import EMPTY, NO_PURCHASE, Floats, Ints
from slotwise._compile import inlined_kernel, kernel
from slotwise._random import Stream, bell, reserve
from slotwise.market import layout_revenue
from slotwise.optimizer.general import begin_search, consider, level_to_beat, search_on
from slotwise.optimizer.selection import heaviest
from slotwise.policies.auto.context import (
    PAGE,
    count_visitor,
    learn_context,
    multiplier,
    scale_visitor,
    write_lifts,
)
from slotwise.policies.auto.product import no_purchase_rate, pair_rate, update_product
from slotwise.policies.auto.refit import refit
from slotwise.policies.auto.state import BOUND, GRADIENT, LIFT, AutoState
from slotwise.policies.requests import Lesson, Request

_PRODUCT_NOISE, _PAIR_NOISE = 0.2, 0.1  # in posterior standard deviations


@kernel
def decide(state: AutoState, stream: Stream, request: Request, items: Ints) -> None:
    """The best layout under the rules, exactly, for hopeful attractions with a little noise.

    The noise spreads exploration while feedback is delayed, and treats equal products equally.
    Attractions are written out only for products whose bound lets them reach the page.
    """
    rules, work, revenue = state.rules, state.work, state.revenue
    slots, drawn = len(items), state.scratch.drawn
    _introduce(state, request.context)
    _draw_lifts(state, stream)
    bound = state.scratch.rows[BOUND, : len(revenue)]
    shortlist = work.candidates[: min(slots + slots // 2 + 2, len(revenue))]
    guess = state.totals[0]["level"]
    count = heaviest(bound, revenue, guess, -np.inf, shortlist)
    for item in shortlist[:count]:
        _write_attractions(state, item)
        _shake_pairs(state, stream, item)
    for item in rules.pinned:
        if item != EMPTY:
            _write_attractions(state, item)
    begin_search(rules, work, count, guess)
    work.search[0]["level"] = _guess(state, guess)
    while search_on(drawn, revenue, rules, work, items):
        _consider_rivals(state)
    state.totals[0]["level"] = work.search[0]["best"]
    for slot, item in enumerate(items):
        state.last_layout[slot] = item


@inlined_kernel
def _guess(state: AutoState, level: float) -> float:
    """What the last layout would earn now. If it is still the best, one matching proves it."""
    for item in state.last_layout:
        if item != EMPTY and (state.work.waiting[item] or not state.rules.free[item]):
            return level  # its attractions have not been written
    return layout_revenue(state.scratch.drawn, state.revenue, state.last_layout) or level


@kernel
def _draw_lifts(state: AutoState, stream: Stream) -> None:
    """Write LIFT, so that attraction = index × the slot's lift × the product's, and BOUND."""
    lift, bound = state.scratch.rows[LIFT], state.scratch.rows[BOUND]
    first, hopes, free = 1 + len(state.posterior.effects), state.hopes, state.rules.free
    if len(state.context.visitor) > 0:
        write_lifts(state)
    else:
        for row in range(len(lift)):
            lift[row] = 1.0
    for row in range(1, first):
        lift[row] *= lift[PAGE] / no_purchase_rate(state)
    own, start = lift[first:], reserve(stream, len(free))
    for item in range(len(free)):
        own[item] *= 1.0 + _PRODUCT_NOISE * min(hopes.doubt[item], 1.0) * bell(start, item)
        # NaN fails every comparison, which keeps a product that is not free off the shortlist.
        bound[item] = hopes.reach[item] * own[item] * (1.0 if free[item] else np.nan)


@inlined_kernel
def _write_attractions(state: AutoState, item: int) -> None:
    lift, slots = state.scratch.rows[LIFT], len(state.posterior.effects)
    for slot in range(slots):
        lifted = lift[1 + slot] * lift[1 + slots + item]
        state.scratch.drawn[item, slot] = state.hopes.indices[item, slot] * lifted


@inlined_kernel
def _shake_pairs(state: AutoState, stream: Stream, item: int) -> None:
    shape, slots = state.totals[0]["synergy_shape"], len(state.posterior.effects)
    start = reserve(stream, slots)
    for slot in range(slots):
        doubt = 1.0 / math.sqrt(max(shape + state.evidence.wins[item, slot], 1.0))
        state.scratch.drawn[item, slot] *= 1.0 + _PAIR_NOISE * doubt * bell(start, slot)


@kernel
def _consider_rivals(state: AutoState) -> None:
    """Consider the products whose bound lets them outbid the cheapest slot."""
    rules, work, revenue = state.rules, state.work, state.revenue
    level, cheapest = level_to_beat(work), np.inf
    lift, bound = state.scratch.rows[LIFT], state.scratch.rows[BOUND]
    for slot, effect in enumerate(state.posterior.effects):
        cheapest = min(cheapest, work.matching.slot_price[slot] / (effect * lift[1 + slot]))
    if (
        work.search[0]["everyone"] or cheapest < 0.0
    ):  # then even a product that loses revenue may help
        cheapest = -np.inf
    for item in range(len(revenue)):
        margin = revenue[item] - level
        if margin * bound[item] > cheapest and work.waiting[item]:
            _write_attractions(state, item)
            consider(state.scratch.drawn, rules, work, item, margin)


@inlined_kernel
def _introduce(state: AutoState, context: Floats) -> None:
    for column in range(len(state.context.visitor)):
        state.context.visitor[column] = context[column]


@kernel
def learn(state: AutoState, lesson: Lesson) -> None:
    """A page exposes each of its pairs, and buying nothing, by 1 / (its total rate)."""
    items, chosen_slot = lesson.items, lesson.chosen_slot
    _introduce(state, lesson.context)
    totals, evidence, context = state.totals[0], state.evidence, state.context
    slots, has_context = len(items), len(context.visitor) > 0
    lift, rates = state.scratch.rows[LIFT], state.scratch.vectors[GRADIENT]
    if has_context:
        count_visitor(context)
        scale_visitor(context)
    page_lift = multiplier(context, PAGE) if has_context else 1.0
    total = no_purchase_rate(state)
    for slot, item in enumerate(items):
        if item != EMPTY:
            lift[slot] = page_lift
            if has_context:
                lift[slot] *= multiplier(context, 1 + slot) * multiplier(context, 1 + slots + item)
            rates[slot] = pair_rate(state, item, slot) * lift[slot]
            total += rates[slot]

    totals["visitors"] += 1.0
    totals["exposure"] += 1.0 / total
    if chosen_slot == NO_PURCHASE:
        totals["no_purchases"] += 1.0
    else:
        evidence.wins[items[chosen_slot], chosen_slot] += 1.0
    for slot, item in enumerate(items):
        if item != EMPTY:
            evidence.exposure[item, slot] += lift[slot] / total
            evidence.seen[item] = True
            rates[slot] /= total
    if has_context:
        learn_context(state, items, chosen_slot, rates)

    if totals["visitors"] >= totals["next_refit"]:
        refit(state)
        return
    for item in items:
        if item != EMPTY:
            update_product(state, item)
