"""How one request moves a product's rate from where it is at its centre.

    log factor = coefficients · (features − centre) + response · (log price − usual log price)

The coefficients are shared, and compare products too. The response to price is the product's own,
since what a dearer product sells says little about what one sells when it is made dearer.
"""

import math

from slotwise._arrays import EMPTY, Ints
from slotwise.compiled import inlined_kernel, kernel
from slotwise.policies.auto import tuning
from slotwise.policies.auto.state import DEPTH, FIRST_COLUMN, PRICE, RANK, SALES, Stage
from slotwise.policies.requests import MONEY_GOALS, Candidates


@inlined_kernel
def is_at_centre(state: Stage, candidates: Candidates, at: int, item: int) -> bool:
    """A quick test that passes for most of a catalog whose prices stand still."""
    evidence, price = state.evidence, candidates.log_prices[at]
    return bool(
        price - candidates.price_level == evidence.features[item, PRICE]
        and not abs(price - evidence.usual_price[item]) > 0.0
        and len(candidates.log_ranks) + len(candidates.columns) == 0
    )


@inlined_kernel
def borrowed_share(state: Stage, item: int) -> float:
    """How much of a product's appeal comes from its features: 1 until it has been shown."""
    return float(min(state.totals[0]["appeal_shape"] * state.outlook.doubt[item] ** 2, 1.0))


@inlined_kernel
def depth(state: Stage, candidates: Candidates, at: int) -> float:
    """How far past the end of the shop's page the candidate comes, as a share of the list."""
    pages = candidates.offered / len(state.outlook.effects)
    return float((math.exp(candidates.log_ranks[at]) - 1.0) / max(pages, 1.0))


@inlined_kernel
def measure(state: Stage, candidates: Candidates, at: int, item: int) -> float:
    """Write the scratch `away`, and return how far the log price is from the usual one."""
    evidence, away = state.evidence, state.scratch.away
    price, usual = candidates.log_prices[at], evidence.usual_price[item]
    # Where its centre is not known, its evidence may have come from just here: only the part of
    # its appeal that is borrowed from the features moves.
    borrowed = borrowed_share(state, item)
    for column in range(len(away)):
        away[column] = 0.0
    if not math.isnan(usual):
        away[PRICE] = usual - candidates.price_level - evidence.features[item, PRICE]
    elif not math.isnan(price):
        away[PRICE] = borrowed * (price - candidates.price_level - evidence.features[item, PRICE])
    if len(candidates.log_ranks) > 0:
        moving = 1.0 if evidence.ranked[item] else borrowed
        away[RANK] = moving * (candidates.log_ranks[at] - evidence.features[item, RANK])
        away[DEPTH] = moving * (depth(state, candidates, at) - evidence.features[item, DEPTH])
    for column in range(candidates.columns.shape[1]):
        value = candidates.columns[at, column] / state.fit.scales[column]
        value = min(max(value, -tuning.LARGEST_DEVIATION), tuning.LARGEST_DEVIATION)
        away[FIRST_COLUMN + column] = value - evidence.features[item, FIRST_COLUMN + column]
    return 0.0 if math.isnan(price - usual) else float(price - usual)


@inlined_kernel
def shift(state: Stage, item: int, dearer: float) -> tuple[float, float, float]:
    """The log factor for what `measure` gave; its variance from price and rank; and the rest."""
    fit, slots = state.fit, len(state.outlook.effects)
    mean, variance, from_columns = 0.0, 0.0, 0.0
    for column, away in enumerate(state.scratch.away):
        mean += away * fit.shared[slots + column]
        part = away * away * fit.covariance[slots + column, slots + column]
        variance += part if column < FIRST_COLUMN else 0.0
        from_columns += 0.0 if column < FIRST_COLUMN else part
    if dearer != 0.0:
        response, response_variance = price_response(state, item)
        mean, variance = mean + dearer * response, variance + dearer**2 * response_variance
    return mean, variance, from_columns


@inlined_kernel
def hunch_for(state: Stage, item: int) -> float:
    """The scratch `hunch`'s part in the log rate. It spares what the product's own sales tell."""
    scratch, borrowed, total = state.scratch, borrowed_share(state, item), 0.0
    for column, hunch in enumerate(scratch.hunch):
        total += hunch * (scratch.away[column] + borrowed * state.evidence.features[item, column])
    return total


@inlined_kernel
def price_response(state: Stage, item: int) -> tuple[float, float]:
    """A product's sales go as a power of its price: that power's mean and variance."""
    totals, information = state.totals[0], state.evidence.response_information[item]
    borrowed = 1.0 / (1.0 + tuning.OWN_RESPONSE_VARIANCE * information)
    own = borrowed * tuning.OWN_RESPONSE_VARIANCE
    mean = borrowed * totals["price_response"] + own * state.evidence.response_score[item]
    return float(mean), float(own + borrowed**2 * totals["price_response_variance"])


@inlined_kernel
def price_share(state: Stage) -> float:
    return 1.0 if state.totals[0]["stage"] == SALES else tuning.PRICE_SHARE


@kernel
def expect_price_effect(state: Stage) -> None:
    """Set the prior for a shop that has an order."""
    fit, price = state.fit, len(state.outlook.effects) + PRICE
    for_money = state.totals[0]["goal"] < len(MONEY_GOALS)
    fit.prior_mean[price] = tuning.ORDERED_PRICE_EFFECT * price_share(state) if for_money else 0.0
    fit.prior_precision[price, price] = 1.0 / tuning.ORDERED_PRICE_VARIANCE


@kernel
def pool_price_responses(state: Stage, count: int) -> None:
    """The typical response, from the first `count` known products."""
    evidence, totals = state.evidence, state.totals[0]
    information = 1.0 / tuning.SHARED_RESPONSE_VARIANCE
    score = information * tuning.PRICE_RESPONSE * price_share(state)
    for item in state.scratch.known[:count]:
        borrowed = 1.0 / (1.0 + tuning.OWN_RESPONSE_VARIANCE * evidence.response_information[item])
        score += borrowed * evidence.response_score[item]
        information += borrowed * evidence.response_information[item]
    totals["price_response"] = score / information
    totals["price_response_variance"] = 1.0 / information


@kernel
def count_sizes(state: Stage, candidates: Candidates, items: Ints) -> bool:
    """Note how large each numeric column is. Returns whether one had no size before.

    Averaging logs keeps one wild value from setting the scale.
    """
    first = False
    for column in range(candidates.columns.shape[1]):
        total, count = 0.0, 0
        for at in items:
            if at != EMPTY:
                total, count = total + abs(candidates.columns[at, column]), count + 1
        if total > 0.0 and state.fit.numeric[column]:
            state.pooled.log_sizes[column] += math.log(total / count)
            state.pooled.size_counts[column] += 1.0
            first |= state.pooled.size_counts[column] == 1.0
    return first


@kernel
def rescale_columns(state: Stage, count: int) -> None:
    """Put the numeric columns in units of their usual size, with all that was learned of them."""
    fit, pooled, slots = state.fit, state.pooled, len(state.outlook.effects)
    for column in range(len(fit.scales)):
        if pooled.size_counts[column] == 0.0:
            continue
        scale = math.exp(pooled.log_sizes[column] / pooled.size_counts[column])
        ratio, feature = fit.scales[column] / scale, FIRST_COLUMN + column
        if abs(ratio - 1.0) < tuning.SCALE_TOLERANCE:
            continue
        fit.scales[column], own = scale, slots + feature
        fit.shared[own] /= ratio
        fit.prior_mean[own] /= ratio
        pooled.score[own] *= ratio
        pooled.gain_slopes[feature] *= ratio
        for other in range(len(fit.shared)):
            pooled.information[own, other] *= ratio
            pooled.information[other, own] *= ratio
        for item in state.scratch.known[:count]:
            state.evidence.features[item, feature] *= ratio
