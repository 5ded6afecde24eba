"""What a product's features say of it, through coefficients that all products share.

    log factor = coefficients · (its features in this request − its centre)

A product's *centre* is the mean of the features with which it was shown, and its appeal belongs
there. Its price against the other candidates', its log rank, the shop's sales of it and the
candidates' columns move from one request to the next. So a coefficient is learned both here, from
how one product sold as they moved, and in `regression`, by comparing products.
"""

import math
from typing import NamedTuple

from slotwise._arrays import EMPTY, Bools, Floats, Ints
from slotwise.compiled import inlined_kernel, kernel
from slotwise.policies.auto import tuning
from slotwise.policies.auto.effects.scales import Scales, count_value
from slotwise.policies.auto.effects.showing import Showing
from slotwise.policies.auto.fields import derived, evidence, learned, part
from slotwise.policies.auto.numerics import clipped
from slotwise.policies.requests import Candidates

# The catalog's columns follow the candidates'. Only conversion has CLICKS: see `funnel`.
PRICE, RANK, CLICKS, DEMAND, UNSOLD, FIRST_COLUMN = range(6)


class Features(NamedTuple):
    centre: Floats = learned("NF")
    ranked: Bools = learned("N", False)  # is the rank of its centre known?
    has_demand: Bools = learned("N", False)  # likewise
    coefficients: Floats = learned("F")
    variances: Floats = learned("F")
    prior_mean: Floats = learned("F")
    prior_slope: Floats = learned("F")  # of each prior mean, in the coefficient of DEMAND
    prior_variance: Floats = derived("F", tuning.FEATURE_VARIANCE)
    gradient: Floats = evidence("F")  # of the log-likelihood of the moves, at the coefficients
    information: Floats = evidence("FF")  # likewise; the lower triangle
    sizes: Scales = part(Scales, X="D")  # of the candidates' columns, on the page
    numeric: Bools = derived("D", False)
    sent_variance: Floats = derived()  # the candidates' features share one prior variance
    units: Floats = derived("F", 1.0)  # as of the last refit
    away: Floats = derived("F")


@inlined_kernel
def predict(
    features: Features, candidates: Candidates, at: int, item: int, price: float, borrowed: float
) -> tuple[float, float]:
    """The log factor, and its variance. `price` is the product's usual log price.

    Where its centre is not known, its evidence may have come from just here. Then only the
    `borrowed` share of its appeal, which comes from the features, is moved.
    """
    mean, variance = 0.0, 0.0
    for column in range(_write_away(features, candidates, at, item, price, borrowed)):
        away = features.away[column]
        mean += away * features.coefficients[column]
        variance += away * away * features.variances[column]
    return mean, variance


@kernel
def observe(features: Features, candidates: Candidates, showing: Showing, price: float) -> float:
    """Moves the centre toward this request. Returns what that adds to the log appeal."""
    away, item, moved = features.away, showing.item, 0.0
    weight = (1.0 - showing.share) * showing.weight * showing.chance
    for row in range(_write_away(features, candidates, showing.at, item, price, 1.0)):
        features.centre[item, row] += showing.share * away[row]
        moved += showing.share * away[row] * features.coefficients[row]
        # One product's sales move mostly by chance, so only comparing products tells their worth.
        away[row] *= row != DEMAND
        if away[row] != 0.0:
            features.gradient[row] += away[row] * showing.surprise
            for column in range(row + 1):
                features.information[row, column] += weight * away[row] * away[column]
    return moved


@kernel
def refit(features: Features) -> None:
    """Puts the priors in the columns' own units. `regression` then fits the coefficients."""
    for column in range(len(features.numeric)):
        size = features.units[FIRST_COLUMN + column] = size_of(features, column)
        features.prior_variance[FIRST_COLUMN + column] = features.sent_variance[0] / size**2


@kernel
def count_sizes(features: Features, candidates: Candidates, items: Ints) -> bool:
    """Note how large each numeric column is. Returns whether one had no size before."""
    is_first = False
    for column in range(candidates.columns.shape[1]):
        total, count = 0.0, 0
        for at in items:
            if at != EMPTY:
                total, count = total + abs(candidates.columns[at, column]), count + 1
        if total > 1e-100 and features.numeric[column]:
            count_value(features.sizes, column, total / count, True)
            is_first |= features.sizes.values[column] == 1.0
    return is_first


@inlined_kernel
def size_of(features: Features, column: int) -> float:
    return float(features.sizes.mean[column]) if features.sizes.values[column] > 0.0 else 1.0


@inlined_kernel
def demand(features: Features, candidates: Candidates, at: int) -> tuple[float, float]:
    """DEMAND and UNSOLD. Where sales are few or none, those that its price and rank suggest stand
    in. Whether products that have never sold tend to be new or duds is learned apart."""
    dearer, weight = candidates.log_prices[at] - candidates.price_level, candidates.demand_weight
    suggested = 0.0 if math.isnan(dearer) else -features.prior_slope[PRICE] * dearer
    if len(candidates.log_ranks) > 0:
        suggested -= features.prior_slope[RANK] * candidates.log_ranks[at]
    if math.isnan(candidates.log_demand[at]):
        return suggested, weight
    return suggested + weight * (candidates.log_demand[at] - suggested), 0.0


@inlined_kernel
def log_appeal(features: Features, item: int) -> float:
    total = 0.0
    for column, coefficient in enumerate(features.coefficients):
        total += coefficient * features.centre[item, column]
    return total


@inlined_kernel
def _write_away(
    features: Features, candidates: Candidates, at: int, item: int, price: float, borrowed: float
) -> int:
    """Write how far the request is from the centre. Returns how many columns that took."""
    away, centre, columns = features.away, features.centre[item], candidates.columns
    away[PRICE] = price - candidates.price_level - centre[PRICE]
    if math.isnan(price):
        dearer = candidates.log_prices[at] - candidates.price_level - centre[PRICE]
        away[PRICE] = 0.0 if math.isnan(dearer) else borrowed * dearer
    if len(candidates.log_ranks) + len(candidates.log_demand) + len(columns) == 0:
        return 1  # most of a whole catalog, quickly
    away[RANK] = away[DEMAND] = away[UNSOLD] = 0.0
    if len(candidates.log_ranks) > 0:
        moving = 1.0 if features.ranked[item] else borrowed
        away[RANK] = moving * (candidates.log_ranks[at] - centre[RANK])
    if len(candidates.log_demand) > 0:
        moving = 1.0 if features.has_demand[item] else borrowed
        sales, unsold = demand(features, candidates, at)
        away[DEMAND] = moving * (sales - centre[DEMAND])
        away[UNSOLD] = moving * (unsold - centre[UNSOLD])
    for column in range(columns.shape[1]):
        value = clipped(columns[at, column], tuning.LARGEST_DEVIATION * size_of(features, column))
        away[FIRST_COLUMN + column] = value - centre[FIRST_COLUMN + column]
    return int(FIRST_COLUMN + columns.shape[1])
