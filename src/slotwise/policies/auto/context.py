"""How a visitor's context multiplies the rates of the page, of each slot and of each product.

Each row has a log multiplier that is linear in the context, learned by recursive least squares
with one variance for each coefficient. A coefficient turns about the mean context in which its row
was shown, so that it never undoes what appeal has learned, and stays uncertain for visitors unlike
those. Prior variances are learned, which is what switches useless features off.
"""

import math

from slotwise._arrays import EMPTY, Floats, Ints
from slotwise.compiled import inlined_kernel, kernel
from slotwise.policies.auto import tuning
from slotwise.policies.auto.state import Context, Stage
from slotwise.policies.requests import Lesson

PAGE = 0  # the first row; slot k is row 1 + k, and product i is row 1 + K + i
COUNT, _MEAN, _VARIANCE = range(3)
_LARGEST_LOG = 12.0


@inlined_kernel
def product_row(state: Stage, item: int) -> int:
    return 1 + len(state.outlook.effects) + item


@kernel
def greet(state: Stage, visitor: Floats) -> None:
    """Write the scratch `visitor` and `slot_lift`. A missing number counts as the mean."""
    context, most = state.context, tuning.LARGEST_DEVIATION
    if len(context.typical) == 0:
        return
    for column, value in enumerate(visitor):
        if context.numeric[column]:
            deviation = math.sqrt(context.moments[_VARIANCE, column])
            away = value - context.moments[_MEAN, column]
            usable = deviation > 0.0 and not math.isnan(value)
            value = min(max(away / deviation, -most), most) if usable else 0.0
        state.scratch.visitor[column] = value
    page = log_multiplier(state, PAGE)[0]
    for slot in range(len(state.scratch.slot_lift)):
        state.scratch.slot_lift[slot] = bounded_exp(page + log_multiplier(state, 1 + slot)[0])


@kernel
def count_visitor(context: Context, visitor: Floats) -> None:
    """Update each column's mean and variance, so that one wild number moves them little."""
    moments = context.moments
    for column, value in enumerate(visitor):
        if math.isnan(value):
            continue
        moments[COUNT, column] += 1.0
        if context.numeric[column] and moments[COUNT, column] <= context.first_values.shape[1]:
            _start_scale(context, column, value)
            continue
        away, share = value - moments[_MEAN, column], 1.0 / moments[COUNT, column]
        if context.numeric[column] and moments[_VARIANCE, column] > 0.0:
            most = 10.0 * math.sqrt(moments[_VARIANCE, column])
            away = min(max(away, -most), most)
        moments[_MEAN, column] += share * away
        moments[_VARIANCE, column] += share * ((1.0 - share) * away**2 - moments[_VARIANCE, column])


@kernel
def _start_scale(context: Context, column: int, value: float) -> None:
    """The moments of the first values, each held within three interquartile ranges of the rest."""
    values = context.first_values[column, : int(context.moments[COUNT, column])]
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


@inlined_kernel
def log_multiplier(state: Stage, row: int) -> tuple[float, float]:
    """Its mean and variance, for the visitor who was greeted last."""
    context = state.context
    mean, variance = context.offset[row], context.resting_variance[row]
    for column, value in enumerate(state.scratch.visitor):
        if value != 0.0:
            mean += context.effect[row, column] * value
            lever = value * (value - 2.0 * context.centre[row, column])
            variance += context.variance[row, column] * lever
    return float(mean), float(max(variance, 0.0))


@inlined_kernel
def usual_variance(context: Context, row: int) -> float:
    """The variance of a row's log multiplier, averaged over visitors."""
    total = 0.0
    for column, mean in enumerate(context.typical):
        scatter = 1.0 if context.numeric[column] else mean * (1.0 - mean)
        away = mean - context.centre[row, column]
        total += context.variance[row, column] * (scatter + away * away)
    return total


@kernel
def learn_context(state: Stage, lesson: Lesson) -> None:
    """The scratch `rates` must hold the predicted chance of a win in each slot."""
    chances, total, wins = state.scratch.rates, 0.0, 0.0
    for slot, at in enumerate(lesson.items):
        if at != EMPTY:
            chance, won = chances[slot], state.scratch.wins[slot]
            total, wins = total + chance, wins + won
            for row in (1 + slot, product_row(state, lesson.candidates.products[at])):
                _learn_row(state, row, chance, won, 1.0 - chance)
    _learn_row(state, PAGE, total, wins, 1.0 - state.totals[0]["rivalry"] * total)


@kernel
def _learn_row(state: Stage, row: int, expected: float, wins: float, room: float) -> None:
    """`room` is the variance of the wins ÷ their mean."""
    context, room = state.context, max(room, 0.05)
    surprise = wins - expected
    # Counting the outcome itself as information keeps a rare purchase from causing a leap.
    weight = 0.5 * (wins * room + expected) * room
    earlier = context.weight[row] + 1.0  # the prior counts as one purchase in the mean context
    kept = earlier / (earlier + weight)
    context.weight[row] += weight
    for column, value in enumerate(state.scratch.visitor):
        away = value - context.centre[row, column]
        information = kept * weight * away * away
        context.score[row, column] += kept * away * surprise
        context.score[row, column] += information * context.effect[row, column]
        context.information[row, column] += information
        context.centre[row, column] += (1.0 - kept) * away
    _solve_row(state, row)


@kernel
def _solve_row(state: Stage, row: int) -> None:
    context = state.context
    item = row - product_row(state, 0)
    block = 2 if item >= 0 else min(row, 1)
    context.resting_variance[row] = 0.0
    for column in range(len(context.typical)):
        prior = context.prior_variance[block, column]
        expected = _taste(state, column, item) if item >= 0 else 0.0
        information, centre = context.information[row, column], context.centre[row, column]
        variance = prior / (1.0 + prior * information)
        effect = expected + variance * (context.score[row, column] - information * expected)
        context.offset[row] -= (effect - context.effect[row, column]) * centre
        context.effect[row, column], context.variance[row, column] = effect, variance
        context.resting_variance[row] += variance * centre * centre


@inlined_kernel
def _taste(state: Stage, column: int, item: int) -> float:
    """The effect of a context column on a product that its features predict."""
    total = 0.0
    for feature in range(state.context.taste.shape[1]):
        total += state.context.taste[column, feature] * state.evidence.features[item, feature]
    return total


@kernel
def restart_row(state: Stage, row: int) -> None:
    """Solve a row that was never shown, about the typical visitor."""
    context = state.context
    context.offset[row] = 0.0
    for column, mean in enumerate(context.typical):
        context.effect[row, column], context.centre[row, column] = 0.0, mean
    _solve_row(state, row)


@kernel
def refit_context(state: Stage, count: int) -> None:
    context, slots, known = state.context, state.scratch.slots, state.scratch.known[:count]
    if len(context.typical) == 0:
        return
    for column in range(len(context.typical)):
        context.typical[column] = 0.0 if context.numeric[column] else context.moments[_MEAN, column]
        _learn_taste(state, column, known)
    blocks = (PAGE, slots[:1]), (PAGE + 1, slots), (product_row(state, 0), known)
    for block, (first, members) in enumerate(blocks):
        _learn_prior_variances(state, block, first, members)
        for member in members:
            if context.weight[first + member] == 0.0:
                restart_row(state, first + member)
            else:
                _solve_row(state, first + member)


@kernel
def _learn_taste(state: Stage, column: int, known: Ints) -> None:
    """One sweep of a sparse regression of the products' effects on their features."""
    context, features = state.context, state.evidence.features
    residual, weight = state.scratch.residual, state.scratch.residual_weight
    for item in known:
        row = product_row(state, item)
        information = context.information[row, column]
        shrink = 1.0 / (1.0 + information * context.prior_variance[2, column])
        unexplained = context.score[row, column] - information * _taste(state, column, item)
        residual[item], weight[item] = shrink * unexplained, shrink * information
    for feature in range(features.shape[1]):
        old, score, information = context.taste[column, feature], 0.0, 0.0
        for item in known:
            score += features[item, feature] * residual[item]
            information += features[item, feature] ** 2 * weight[item]
        score += information * old
        log_odds = log_evidence(score, information, tuning.TASTE_VARIANCE) + tuning.TASTE_LOG_ODDS
        new = score / (information + 1.0 / tuning.TASTE_VARIANCE) / (1.0 + bounded_exp(-log_odds))
        context.taste[column, feature] = new
        for item in known:
            residual[item] -= (new - old) * features[item, feature] * weight[item]


@inlined_kernel
def log_evidence(score: float, information: float, variance: float) -> float:
    """The log Bayes factor for an effect with this prior variance, against none."""
    growth = 1.0 + information * variance
    return 0.5 * (score * score * variance / growth - math.log(growth))


@kernel
def _learn_prior_variances(state: Stage, block: int, first: int, rows: Ints) -> None:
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
        variance = tuning.LEAST_CONTEXT_VARIANCE
        for _ in range(tuning.CONTEXT_VARIANCES):
            log_odds = _group_evidence(state, group, first, rows, variance)
            log_odds *= max(members - 1, 1) / members  # one category is implied by the others
            log_odds += tuning.CONTEXT_LOG_ODDS - math.log(1.0 + 10.0 * variance)
            rescale = math.exp(min(largest - log_odds, 0.0))
            largest = max(largest, log_odds)
            odds = math.exp(log_odds - largest)
            total, mean = total * rescale + odds, mean * rescale + odds * variance
            variance *= 3.0
        context.prior_variance[block, first_column] = mean / total


@kernel
def _group_evidence(state: Stage, group: int, first: int, rows: Ints, variance: float) -> float:
    context, are_products, total = state.context, first == product_row(state, 0), 0.0
    for column in range(len(context.groups)):
        if context.groups[column] != group:
            continue
        for member in rows:
            information = context.information[first + member, column]
            if information > 0.0:
                expected = _taste(state, column, member) if are_products else 0.0
                unexplained = context.score[first + member, column] - information * expected
                total += log_evidence(unexplained, information, variance)
    return total
