"""How a visitor's context multiplies the rates of the page, of each slot and of each product.

Each has a row of coefficients on the context's columns, learned by recursive least squares. A row
turns about the mean context in which it was shown, so that it never undoes what appeal has learned.
Prior variances are learned, which is what switches useless columns off.
"""

import math
from typing import NamedTuple

from slotwise._arrays import Bools, Floats, Ints
from slotwise.compiled import inlined_kernel, kernel
from slotwise.policies.auto import tuning
from slotwise.policies.auto.effects.scales import Scales, count_value
from slotwise.policies.auto.effects.showing import Showing
from slotwise.policies.auto.fields import derived, evidence, learned, part
from slotwise.policies.auto.numerics import (
    GRID,
    bounded_exp,
    clipped,
    grid_variance,
    log_evidence,
    posterior_variance,
    shrunk,
)


class Rows(NamedTuple):
    score: Floats = evidence("XC")
    information: Floats = evidence("XC")
    weight: Floats = evidence("X")  # expected wins so far
    centre: Floats = learned("XC")
    effect: Floats = learned("XC")
    offset: Floats = learned("X")  # the log factor when all columns are zero
    prior_mean: Floats = learned("XC")
    prior_variance: Floats = learned("C")


class Context(NamedTuple):
    page: Rows = part(Rows, X="1")
    slots: Rows = part(Rows, X="K")
    products: Rows = part(Rows, X="N")
    taste: Floats = learned("CF")  # how each column changes the liking for each product feature
    scales: Scales = part(Scales, X="C")
    typical: Floats = learned("C")  # the mean scaled value, as of the last refit
    numeric: Bools = derived("C", False)
    groups: Ints = derived("C", 0)  # the columns of one feature share a prior variance
    visitor: Floats = derived("C")  # scaled
    slot_numbers: Ints = derived("K", 0)
    likelihoods: Floats = derived(str(GRID))


@kernel
def set_visitor(context: Context, visitor: Floats, slot_factors: Floats) -> None:
    """The other kernels are about this visitor. A missing number counts as the mean."""
    for column in range(len(context.visitor)):
        value, deviation = visitor[column], math.sqrt(context.scales.variance[column])
        if context.numeric[column]:
            away, usable = value - context.scales.mean[column], deviation > 0.0 and value == value
            value = clipped(away / deviation, tuning.LARGEST_DEVIATION) if usable else 0.0
        context.visitor[column] = value
    page = _log_factor(context.page, 0, context.visitor)
    for slot in range(len(slot_factors)):
        slot_factors[slot] = bounded_exp(page + _log_factor(context.slots, slot, context.visitor))


@inlined_kernel
def predict(context: Context, item: int) -> float:
    return _log_factor(context.products, item, context.visitor) if len(context.visitor) else 0.0


@inlined_kernel
def observe(context: Context, showing: Showing) -> None:
    if len(context.visitor) > 0:
        for rows, row in ((context.slots, showing.slot), (context.products, showing.item)):
            _learn_row(rows, row, context.visitor, showing.chance, showing.won, 1.0)


@kernel
def observe_page(
    context: Context, visitor: Floats, expected: float, wins: float, rivalry: float
) -> None:
    if len(context.visitor) > 0:
        _learn_row(context.page, 0, context.visitor, expected, wins, rivalry)
    for column in range(len(context.visitor)):
        if not math.isnan(visitor[column]):
            count_value(context.scales, column, visitor[column], context.numeric[column])


@kernel
def refit(context: Context, known: Ints, features: Floats, units: Floats) -> None:
    """`features` has a row for each product, and `units` the usual size of each of its columns."""
    if len(context.visitor) == 0:
        return
    for column, mean in enumerate(context.scales.mean):
        context.typical[column] = 0.0 if context.numeric[column] else mean
        _learn_taste(context, column, known, features, units)
    slots = context.slot_numbers
    for rows, members in (
        (context.page, slots[:1]),
        (context.slots, slots),
        (context.products, known),
    ):
        _learn_prior_variances(context, rows, members)
        for row in members:
            _solve_row(rows, row, context.typical)


@kernel
def expect_product(context: Context, item: int, features: Floats) -> None:
    """Solve the row of a product that was never shown, from its features alone."""
    for column, taste in enumerate(context.taste):
        context.products.prior_mean[item, column] = _dot(taste, features)
    _solve_row(context.products, item, context.typical)


@inlined_kernel
def _log_factor(rows: Rows, row: int, visitor: Floats) -> float:
    return float(rows.offset[row] + _dot(rows.effect[row], visitor))


@inlined_kernel
def _dot(first: Floats, second: Floats) -> float:
    total = 0.0
    for at, value in enumerate(first):
        total += value * second[at]
    return total


@kernel
def _learn_row(
    rows: Rows, row: int, visitor: Floats, expected: float, wins: float, rivalry: float
) -> None:
    room = max(1.0 - rivalry * expected, 0.05)  # the variance of the wins ÷ their mean
    # Counting the outcome itself as information keeps a rare purchase from causing a leap.
    weight = 0.5 * (max(wins, 0.0) * room + expected) * room
    rows.weight[row] += weight
    kept = 1.0 - weight / (rows.weight[row] + 1.0)  # the prior is one win in the mean context
    for column, value in enumerate(visitor):
        away = value - rows.centre[row, column]
        information = kept * weight * away * away
        rows.score[row, column] += kept * away * (wins - expected)
        rows.score[row, column] += information * rows.effect[row, column]
        rows.information[row, column] += information
        rows.centre[row, column] += (1.0 - kept) * away
    _solve_row(rows, row, visitor)


@kernel
def _solve_row(rows: Rows, row: int, typical: Floats) -> None:
    """A row that was never shown turns about the `typical` visitor."""
    if rows.weight[row] == 0.0:
        rows.offset[row] = 0.0
        for column, mean in enumerate(typical):
            rows.effect[row, column], rows.centre[row, column] = 0.0, mean
    for column, variance in enumerate(rows.prior_variance):
        score, information = rows.score[row, column], rows.information[row, column]
        effect = shrunk(rows.prior_mean[row, column], variance, score, information)
        rows.offset[row] -= (effect - rows.effect[row, column]) * rows.centre[row, column]
        rows.effect[row, column] = effect


@kernel
def _learn_taste(
    context: Context, column: int, known: Ints, features: Floats, units: Floats
) -> None:
    """One sweep of a sparse regression of the products' effects on their features."""
    rows, taste = context.products, context.taste[column]
    for item in known:
        rows.prior_mean[item, column] = _dot(taste, features[item])
    for feature, old in enumerate(taste):
        score, information = 0.0, 0.0
        for item in known:
            own, value = rows.information[item, column], features[item, feature]
            others = rows.prior_mean[item, column] - old * value
            value /= units[feature]
            weight = value / (1.0 + own * rows.prior_variance[column])
            score += weight * (rows.score[item, column] - own * others)
            information += weight * value * own
        odds = bounded_exp(log_evidence(score, information, tuning.TASTE_VARIANCE))
        if_real = shrunk(0.0, tuning.TASTE_VARIANCE, score, information)
        taste[feature] = if_real * odds / (odds + tuning.NO_TASTE_ODDS) / units[feature]
        for item in known:
            rows.prior_mean[item, column] += (taste[feature] - old) * features[item, feature]


@kernel
def _learn_prior_variances(context: Context, rows: Rows, members: Ints) -> None:
    groups, likelihoods = context.groups, context.likelihoods
    for group in range(max(groups) + 1):
        size = 0
        for each in groups:
            size += each == group
        for step in range(GRID):
            total, variance = 0.0, grid_variance(step, tuning.TASTE_VARIANCE)
            for column, each in enumerate(groups):
                for row in members[: len(members) * (each == group)]:
                    information = rows.information[row, column]
                    score = rows.score[row, column] - information * rows.prior_mean[row, column]
                    total += log_evidence(score, information, variance)
            likelihoods[step] = total * max(size - 1, 1) / max(size, 1)  # one category is implied
        variance = posterior_variance(likelihoods, tuning.TASTE_VARIANCE, tuning.NO_CONTEXT_ODDS)
        for column, each in enumerate(groups):
            if each == group:
                rows.prior_variance[column] = variance
