"""How a visitor's context multiplies the rates of the page, of each slot and of each product.

Each row has a log multiplier that is linear in the context, learned by recursive least squares
with one variance for each coefficient. A coefficient turns about the mean context in which its row
was shown, so that it never undoes what appeal has learned, and stays uncertain for visitors unlike
those. Prior variances are learned, which is what switches useless features off.
"""

import math

from slotwise._arrays import EMPTY, NO_PURCHASE, Floats, Ints
from slotwise._compile import inlined_kernel, kernel
from slotwise.policies.auto.state import BOUND, LIFT, SPREAD, AutoState, Context

PAGE = 0  # the first row; slot k is row 1 + k, and product i is row 1 + K + i
_COUNT, _MEAN, _VARIANCE, _SCALED_MEAN = range(4)
_LARGEST_LOG = 12.0


@kernel
def scale_visitor(context: Context) -> None:
    """Numbers become deviations from the mean so far, at most 4; a missing one is the mean."""
    for column, value in enumerate(context.visitor):
        if context.numeric[column]:
            deviation = math.sqrt(context.moments[_VARIANCE, column])
            away = value - context.moments[_MEAN, column]
            usable = deviation > 0.0 and not math.isnan(value)
            value = min(max(away / deviation, -4.0), 4.0) if usable else 0.0
        context.scaled[column] = value


@kernel
def count_visitor(context: Context) -> None:
    """Update each column's mean and variance, so that one wild number moves them little."""
    moments = context.moments
    for column, value in enumerate(context.visitor):
        if math.isnan(value):
            continue
        moments[_COUNT, column] += 1.0
        if context.numeric[column] and moments[_COUNT, column] <= context.first_values.shape[1]:
            _start_scale(context, column, value)
            continue
        away, share = value - moments[_MEAN, column], 1.0 / moments[_COUNT, column]
        if context.numeric[column] and moments[_VARIANCE, column] > 0.0:
            most = 10.0 * math.sqrt(moments[_VARIANCE, column])
            away = min(max(away, -most), most)
        moments[_MEAN, column] += share * away
        moments[_VARIANCE, column] += share * ((1.0 - share) * away**2 - moments[_VARIANCE, column])
        moments[_SCALED_MEAN, column] = 0.0 if context.numeric[column] else moments[_MEAN, column]


@kernel
def _start_scale(context: Context, column: int, value: float) -> None:
    """The moments of the first values, each held within three interquartile ranges of the rest."""
    values = context.first_values[column, : int(context.moments[_COUNT, column])]
    place = len(values) - 1
    while place > 0 and values[place - 1] > value:
        values[place] = values[place - 1]
        place -= 1
    values[place] = value
    low, high = values[len(values) // 4], values[-1 - len(values) // 4]
    slack = 3.0 * (high - low) if high > low else math.inf
    mean, square = 0.0, 0.0
    for seen in values:
        away = min(max(seen, low - slack), high + slack) - low
        mean, square = mean + away / len(values), square + away * away / len(values)
    context.moments[_MEAN, column] = low + mean
    context.moments[_VARIANCE, column] = max(square - mean * mean, 0.0)


@inlined_kernel
def bounded_exp(value: float) -> float:
    return math.exp(min(max(value, -_LARGEST_LOG), _LARGEST_LOG))


@kernel
def multiplier(context: Context, row: int) -> float:
    total = context.offset[row]
    for column, value in enumerate(context.scaled):
        total += context.effect[column, row] * value
    return bounded_exp(total)


@kernel
def write_lifts(state: AutoState) -> None:
    """Write each row's LIFT for this visitor: its multiplier, and for a product a hopeful one."""
    context, hopes = state.context, state.hopes
    lift, spread = state.scratch.rows[LIFT], state.scratch.rows[SPREAD]
    first = len(lift) - len(state.revenue)
    scale_visitor(context)
    for row in range(len(lift)):
        lift[row], spread[row] = context.offset[row], context.resting_variance[row]
    for column, value in enumerate(context.scaled):
        if value != 0.0:
            effect, variance = context.effect[column], context.variance[column]
            centre = context.centre[column]
            for row in range(len(lift)):
                lift[row] += effect[row] * value
                spread[row] += variance[row] * value * (value - 2.0 * centre[row])
    for item, doubt in enumerate(hopes.doubt):
        extra = math.sqrt(doubt * doubt + max(spread[first + item], 0.0)) - doubt
        lift[first + item] += hopes.boldness[item] * extra
    for row in range(len(lift)):
        lift[row] = bounded_exp(lift[row])


@kernel
def learn_context(state: AutoState, items: Ints, chosen_slot: int, chances: Floats) -> None:
    """`chances` holds the predicted probability of a purchase from each slot."""
    slots, total = len(items), 0.0
    for slot, item in enumerate(items):
        if item != EMPTY:
            total += chances[slot]
            _learn_row(state, 1 + slot, chances[slot], slot == chosen_slot)
            _learn_row(state, 1 + slots + item, chances[slot], slot == chosen_slot)
    _learn_row(state, PAGE, total, chosen_slot != NO_PURCHASE)


@kernel
def _learn_row(state: AutoState, row: int, chance: float, bought: bool) -> None:
    context = state.context
    surprise = bought - chance
    # Counting the outcome itself as information keeps a rare purchase from causing a leap.
    weight = 0.5 * (bought * (1.0 - chance) + chance) * (1.0 - chance)
    earlier = context.weight[row] + 1.0  # the prior counts as one purchase in the mean context
    kept = earlier / (earlier + weight)
    context.weight[row] += weight
    for column, value in enumerate(context.scaled):
        away = value - context.centre[column, row]
        information = kept * weight * away * away
        context.score[column, row] += kept * away * surprise
        context.score[column, row] += information * context.effect[column, row]
        context.information[column, row] += information
        context.centre[column, row] += (1.0 - kept) * away
    _solve_row(state, row)


@kernel
def _solve_row(state: AutoState, row: int) -> None:
    context = state.context
    item = row - 1 - len(state.posterior.effects)
    block = 2 if item >= 0 else min(row, 1)
    context.resting_variance[row] = 0.0
    for column in range(len(context.scaled)):
        prior = context.prior_variance[block, column]
        expected = _taste(state, column, item) if item >= 0 else 0.0
        information, centre = context.information[column, row], context.centre[column, row]
        variance = prior / (1.0 + prior * information)
        effect = expected + variance * (context.score[column, row] - information * expected)
        context.offset[row] -= (effect - context.effect[column, row]) * centre
        context.effect[column, row], context.variance[column, row] = effect, variance
        context.resting_variance[row] += variance * centre * centre


@inlined_kernel
def _taste(state: AutoState, column: int, item: int) -> float:
    """The effect of a context column on a product that its features predict."""
    total = 0.0
    for feature in range(state.context.taste.shape[1]):
        total += state.context.taste[column, feature] * state.posterior.features[item, feature]
    return total


@kernel
def refit_context(state: AutoState) -> None:
    context = state.context
    if len(context.visitor) == 0:
        return
    rows, first = len(context.weight), 1 + len(state.posterior.effects)
    for column in range(len(context.visitor)):
        _learn_taste(state, column, first)
    for block, (start, stop) in enumerate(((PAGE, 1), (1, first), (first, rows))):
        _learn_prior_variances(state, block, start, stop)
    for row in range(rows):
        if context.weight[row] == 0.0:
            context.offset[row] = 0.0
            for column in range(len(context.visitor)):
                context.effect[column, row] = 0.0
                context.centre[column, row] = context.moments[_SCALED_MEAN, column]
        _solve_row(state, row)


@kernel
def _learn_taste(state: AutoState, column: int, first: int) -> None:
    """One sweep of a sparse regression of the products' effects on their features."""
    context, features = state.context, state.posterior.features
    residual, weight = state.scratch.rows[BOUND], state.scratch.rows[SPREAD]
    for item in range(len(features) if features.shape[1] else 0):
        information = context.information[column, first + item]
        shrink = 1.0 / (1.0 + information * context.prior_variance[2, column])
        unexplained = context.score[column, first + item] - information * _taste(
            state, column, item
        )
        residual[item], weight[item] = shrink * unexplained, shrink * information
    for feature in range(features.shape[1]):
        old, score, information = context.taste[column, feature], 0.0, 0.0
        for item in range(len(features)):
            score += features[item, feature] * residual[item]
            information += features[item, feature] ** 2 * weight[item]
        score += information * old
        # The posterior mean, if one taste in twenty is not zero, and those have variance 0.3.
        log_odds = log_evidence(score, information, 0.3) - 3.0
        new = score / (information + 1.0 / 0.3) / (1.0 + bounded_exp(-log_odds))
        context.taste[column, feature] = new
        for item in range(len(features)):
            residual[item] -= (new - old) * features[item, feature] * weight[item]


@inlined_kernel
def log_evidence(score: float, information: float, variance: float) -> float:
    """The log Bayes factor for an effect with this prior variance, against none."""
    growth = 1.0 + information * variance
    return 0.5 * (score * score * variance / growth - math.log(growth))


@kernel
def _learn_prior_variances(state: AutoState, block: int, start: int, stop: int) -> None:
    """Each feature's posterior mean variance, over a grid whose prior favours zero."""
    context = state.context
    for first_column, group in enumerate(context.groups):
        members, leader = 0, -1
        for column in range(len(context.groups)):
            if context.groups[column] == group:
                members, leader = members + 1, column if leader < 0 else leader
        if leader < first_column:
            context.prior_variance[block, first_column] = context.prior_variance[block, leader]
            continue
        largest, total, mean = 0.0, 1.0, 0.0
        variance = 0.003
        for _ in range(7):
            log_odds = _group_evidence(state, group, start, stop, variance)
            log_odds *= max(members - 1, 1) / members  # one category is implied by the others
            log_odds -= 2.0 + math.log(1.0 + 10.0 * variance)
            rescale = math.exp(min(largest - log_odds, 0.0))
            largest = max(largest, log_odds)
            odds = math.exp(log_odds - largest)
            total, mean = total * rescale + odds, mean * rescale + odds * variance
            variance *= 3.0
        context.prior_variance[block, first_column] = mean / total


@kernel
def _group_evidence(state: AutoState, group: int, start: int, stop: int, variance: float) -> float:
    context, first, total = state.context, 1 + len(state.posterior.effects), 0.0
    for column in range(len(context.groups)):
        for row in range(start, stop if context.groups[column] == group else start):
            information = context.information[column, row]
            if information > 0.0:
                expected = _taste(state, column, row - first) if row >= first else 0.0
                unexplained = context.score[column, row] - information * expected
                total += log_evidence(unexplained, information, variance)
    return total
