"""The layout for one request."""

import math

import numpy as np

from slotwise._arrays import EMPTY, Ints
from slotwise._random import Stream, bell, reserve, uniform
from slotwise.compiled import inlined_kernel, kernel
from slotwise.market import layout_revenue
from slotwise.optimizer.general import (
    begin_search,
    consider,
    level_to_beat,
    search_on,
    shortlist_size,
)
from slotwise.optimizer.selection import heaviest
from slotwise.policies.auto import tuning
from slotwise.policies.auto.context import bounded_exp, greet, log_multiplier, product_row
from slotwise.policies.auto.product import (
    boldness_squared,
    look_up,
    outside_rate,
    typical_effect,
)
from slotwise.policies.auto.shifts import hunch_for, is_at_centre, measure, shift
from slotwise.policies.auto.state import DEPTH, FIRST_COLUMN, RANK, Stage
from slotwise.policies.requests import Candidates, Request


@kernel
def best_layout(state: Stage, stream: Stream, request: Request, items: Ints) -> None:
    """The best layout under the rules, exactly, for hopeful attractions with a little noise.

    Attractions are written out only for candidates whose bound lets them reach the page.
    """
    bench, rules, values = state.bench, request.rules, request.candidates.values
    work, slots, guess = bench.work, len(items), state.totals[0]["level"]
    greet(state, request.context)
    _draw_hunch(state, stream, request.candidates)
    appraise(state, request.candidates)
    _add_noise(state, stream, request)
    shortlist = work.candidates[: shortlist_size(len(values), slots)]
    count = heaviest(bench.bound[: len(values)], values, guess, -np.inf, shortlist)
    for at in shortlist[:count]:
        _shake_pairs(state, stream, at, write_attractions(state, request.candidates, at))
    for at in rules.pinned:
        if at != EMPTY:
            write_attractions(state, request.candidates, at)
    begin_search(rules, work, count, guess)
    work.search[0]["level"] = _last_layouts_value(state, request) or guess
    while search_on(bench.drawn, values, rules, work, items):
        _consider_rivals(state, request)
    for slot, at in enumerate(items):
        bench.last_layout[slot] = at
    state.totals[0]["level"] = layout_revenue(bench.drawn, values, items)


@kernel
def appraise(state: Stage, candidates: Candidates) -> None:
    """Write each candidate's lifts and their variance, for the visitor who was greeted last."""
    bench, outlook, effect = state.bench, state.outlook, typical_effect(state)
    has_context = len(state.context.typical) > 0
    for at, product in enumerate(candidates.products):
        item = look_up(state, product)
        moved = not is_at_centre(state, candidates, at, item)
        if not moved and not has_context:  # the usual case, quickly
            bench.log_lift[at], bench.lift_variance[at], bench.hopeful_lift[at] = 0.0, 0.0, 1.0
            continue
        doubt, mean, variance, drawn, hope = outlook.doubt[item], 0.0, 0.0, 0.0, 0.0
        if moved:
            mean, variance, drawn = shift(state, item, measure(state, candidates, at, item))
            hope = hunch_for(state, item)
        if variance > 0.0:  # what the hunch explores needs no hope as well
            spread, rate = doubt * doubt + variance, outlook.appeal[item] * effect
            boldness = math.sqrt(boldness_squared(state, rate * bounded_exp(mean), spread))
            hope += boldness * (math.sqrt(spread) - doubt)
        if has_context:
            liking, unsure = log_multiplier(state, product_row(state, item))
            hope += outlook.boldness[item] * (math.sqrt(doubt * doubt + unsure) - doubt)
            mean, variance = mean + liking, variance + unsure
        bench.log_lift[at], bench.lift_variance[at] = mean, variance + drawn
        bench.hopeful_lift[at] = 1.0 if mean + hope == 0.0 else bounded_exp(mean + hope)


@kernel
def _draw_hunch(state: Stage, stream: Stream, candidates: Candidates) -> None:
    """Write the scratch `hunch`, by which this decision departs from the coefficients.

    Hope for one product at a time would never test what holds for all: that the order says
    nothing, or that a feature works the other way. So those are drawn, as in Thompson sampling.
    """
    fit, hunch, slots = state.fit, state.scratch.hunch, len(state.outlook.effects)
    doubted = len(candidates.log_ranks) > 0 and uniform(stream) < state.totals[0]["order_doubt"]
    for column in (RANK, DEPTH):
        hunch[column] = -fit.shared[slots + column] if doubted else 0.0
    start = reserve(stream, len(fit.scales))
    for column in range(len(fit.scales)):
        own = slots + FIRST_COLUMN + column
        hunch[FIRST_COLUMN + column] = (
            tuning.HUNCH * math.sqrt(fit.covariance[own, own]) * bell(start, column)
        )


@kernel
def _add_noise(state: Stage, stream: Stream, request: Request) -> None:
    """Shake each candidate's hopeful lift, and write its bound."""
    bench, outlook, products = state.bench, state.outlook, request.candidates.products
    start, size = (
        reserve(stream, len(products)),
        tuning.PRODUCT_NOISE * state.totals[0]["noise"],
    )
    for at, item in enumerate(products):  # a stranger's −1 is the last row
        noise = size * min(outlook.doubt[item], 1.0) * bell(start, at)
        bench.hopeful_lift[at] *= 1.0 + noise
        # NaN fails every comparison, which keeps a candidate that is not free off the shortlist.
        free = 1.0 if request.rules.free[at] else np.nan
        bench.bound[at] = outlook.reach[item] * bench.hopeful_lift[at] * free


@inlined_kernel
def write_attractions(state: Stage, candidates: Candidates, at: int) -> int:
    """Write the candidate's row of `drawn`. Returns the product whose indices it has."""
    item, outlook = candidates.products[at], state.outlook
    source = int(outlook.source[item])
    lift = state.bench.hopeful_lift[at] * outlook.factor[item] / outside_rate(state)
    for slot, slot_lift in enumerate(state.scratch.slot_lift):
        state.bench.drawn[at, slot] = outlook.indices[source, slot] * slot_lift * lift
    return source


@inlined_kernel
def _shake_pairs(state: Stage, stream: Stream, at: int, item: int) -> None:
    shape, slots = state.totals[0]["synergy_shape"], len(state.outlook.effects)
    start, size = reserve(stream, slots), tuning.PAIR_NOISE * state.totals[0]["noise"]
    for slot in range(slots):
        doubt = 1.0 / math.sqrt(max(shape + state.evidence.wins[item, slot], 1.0))
        state.bench.drawn[at, slot] *= 1.0 + size * doubt * bell(start, slot)


@inlined_kernel
def _last_layouts_value(state: Stage, request: Request) -> float:
    """If it is still the best, one matching proves it. 0 if its attractions were not written."""
    bench, free = state.bench, request.rules.free
    for at in bench.last_layout:
        if at != EMPTY and (at >= len(free) or bench.work.waiting[at] or not free[at]):
            return 0.0
    return layout_revenue(bench.drawn, request.candidates.values, bench.last_layout)


@kernel
def _consider_rivals(state: Stage, request: Request) -> None:
    """Consider the candidates whose bound lets them outbid the cheapest slot."""
    bench, work = state.bench, state.bench.work
    level, cheapest = level_to_beat(work), np.inf
    for slot, effect in enumerate(state.outlook.effects):
        strength = effect * state.scratch.slot_lift[slot] / outside_rate(state)
        cheapest = min(cheapest, work.matching.slot_price[slot] / strength)
    if work.search[0]["everyone"] or cheapest < 0.0:  # then even one that loses revenue may help
        cheapest = -np.inf
    for at, value in enumerate(request.candidates.values):
        margin = value - level
        if margin * bench.bound[at] > cheapest and work.waiting[at]:
            write_attractions(state, request.candidates, at)
            consider(bench.drawn, request.rules, work, at, margin)
