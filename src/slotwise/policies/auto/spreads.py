"""The prior variances that are learned: of appeal, of synergy, and of each feature's effect."""

import math

from slotwise.compiled import inlined_kernel, kernel
from slotwise.policies.auto import tuning
from slotwise.policies.auto.context import bounded_exp, log_evidence
from slotwise.policies.auto.product import fit_product, wins_are_clicks
from slotwise.policies.auto.state import CONVERSION, DEPTH, FIRST_COLUMN, RANK, Stage


@inlined_kernel
def is_informed(state: Stage) -> bool:
    """Do requests come with an order or with features, which may explain most of the appeal?"""
    return bool(state.totals[0]["ordered_visitors"] > 0.0 or len(state.fit.scales) > 0)


@kernel
def learn_spreads(state: Stage, count: int) -> None:
    """Appeal's variance takes a Newton step in its log, and synergy's is its posterior mean."""
    totals, evidence, scratch = state.totals[0], state.evidence, state.scratch
    appeal_shape, shape = totals["appeal_shape"], totals["synergy_shape"]
    usual, weight = tuning.APPEAL_VARIANCE, tuning.APPEAL_WEIGHT
    if totals["stage"] == CONVERSION:
        usual, weight = tuning.CONVERSION_VARIANCE, tuning.CONVERSION_WEIGHT
    elif is_informed(state):
        usual, weight = tuning.INFORMED_VARIANCE, tuning.INFORMED_WEIGHT
    excess, informed = 0.0, 0.0
    squares, freedom, freedom_squares = 0.0, 0.0, 0.0
    for item in scratch.known[:count]:
        predicted, curvature = fit_product(state, item)
        appeal = state.outlook.appeal[item]
        excess += appeal_shape * _deviance(appeal / predicted) - _freedom(state, item, curvature)
        informed += max(1.0 - appeal_shape * appeal / predicted / curvature, 0.0) ** 2
        for slot, effect in enumerate(state.outlook.effects):
            expected = appeal * effect * evidence.exposure[item, slot]
            if expected > 0.0:
                own = expected / (shape + expected)
                own *= max(1.0 - shape * own * scratch.slot_variance[slot], 0.0)
                squares += _deviance((shape + evidence.wins[item, slot]) / (shape + expected))
                freedom, freedom_squares = freedom + own, freedom_squares + own * own
    unexplored = max(1.0 - informed / max(totals["offered"], 1.0), 0.0)
    weight = min(weight, 1.0 + weight * unexplored**3)
    excess += weight * math.log(usual * appeal_shape)
    # Half a step, as the shared parameters move too.
    step = min(max(0.5 * excess / (weight + informed), -0.5), 0.5)
    totals["appeal_shape"] = max(appeal_shape * math.exp(-step), tuning.LEAST_SHAPE)
    if len(state.outlook.effects) > 1:  # with one slot, synergy could not be told from appeal
        _weigh_synergy(state, squares, freedom, freedom_squares)


@kernel
def _weigh_synergy(state: Stage, squares: float, freedom: float, freedom_squares: float) -> None:
    """The posterior mean of synergy's variance, on a grid that begins with none at all.

    The evidence is taken as that of `pairs` alike pairs, each measured with a variance of `noise`.
    Synergy that was never looked for keeps its prior mean, and so is looked for.
    """
    totals = state.totals[0]
    own = min((freedom_squares + 1e-12) / (freedom + 1e-6), 0.999)
    pairs, noise = freedom / own, (1.0 - own) / own / totals["synergy_shape"]
    scatter = squares / (freedom_squares + 1e-12) if freedom > 1e-6 else noise
    likeliest = max(scatter, noise)
    total, weighted = 0.0, 0.0
    for step in range(-13, 17):
        deviations = step / 4.0
        variance = state.synergy_prior * math.exp(tuning.SYNERGY_SCATTER * deviations)
        chance = 0.1 * math.exp(-0.5 * deviations**2)
        if step == -13:
            variance, chance = tuning.LEAST_SYNERGY, _odds_against_synergy(state)
        misfit = math.log((variance + noise) / likeliest) + scatter / (variance + noise)
        chance *= math.exp(max(-0.5 * pairs * (misfit - scatter / likeliest), -600.0))
        total, weighted = total + chance, weighted + chance * variance
    totals["synergy_shape"] = max(total / weighted, tuning.LEAST_SHAPE)


@inlined_kernel
def _odds_against_synergy(state: Stage) -> float:
    """An order, clicks or a known position curve mark a shop. Without them, anything may hold."""
    if is_informed(state) or wins_are_clicks(state) or state.totals[0]["knows_curve"]:
        return tuning.SHOP_NO_SYNERGY_ODDS
    return tuning.NO_SYNERGY_ODDS


@inlined_kernel
def _freedom(state: Stage, item: int, curvature: float) -> float:
    """The share of the fitted product's deviation that its own sales decide.

    With the deviance it gives the negative binomial's own estimate, by the series of ψ, which
    matters where most products have sold once or never. The shared parameters take their part.
    """
    scratch, features, slots = state.scratch, state.evidence.features, len(state.outlook.effects)
    shape, variance = state.totals[0]["appeal_shape"], 1.0 / curvature
    second_order = (1.0 - min(shape * variance, 1.0) ** 2) / (6.0 * shape)
    for row in range(len(scratch.link)):
        slope, pull = scratch.link[row] / curvature, scratch.pull[row]
        slope += features[item, row - slots] if row >= slots else 0.0
        if slope != 0.0:
            for column in range(features.shape[1]):
                pull += state.fit.covariance[row, slots + column] * features[item, column]
            variance += slope * pull
    return float(1.0 - shape * variance + second_order)


@inlined_kernel
def _deviance(ratio: float) -> float:
    """For a Gamma variable with mean 1, what the squared deviation is for a normal one."""
    return 2.0 * (ratio - 1.0 - math.log(ratio))


@kernel
def learn_feature_variances(state: Stage) -> None:
    """A feature is useless, or has a normal prior; the share that are useless is learned too.

    Each coefficient gets the normal prior that shrinks it as much as that mixture would. The
    priors of price, rank and depth are fixed.
    """
    fit, scratch, slots = state.fit, state.scratch, len(state.outlook.effects)
    for column in range(FIRST_COLUMN, len(fit.groups)):
        row = slots + column
        precision = 1.0 / fit.covariance[row, row]
        information = max(precision - fit.prior_precision[row, row], 0.0)
        score = precision * (fit.shared[row] - fit.prior_mean[row])
        scratch.feature_information[column] = information
        scratch.feature_evidence[column] = log_evidence(score, information, _slab(state, column))
    prior_odds = 1.0
    for _ in range(5):
        useful, useless = 1.0, 1.0
        for column in range(FIRST_COLUMN, len(fit.groups)):
            log_odds, members, _ = _whole_feature(state, column)
            chance = 1.0 / (1.0 + bounded_exp(-log_odds) / prior_odds)
            useful, useless = useful + chance / members, useless + (1.0 - chance) / members
        prior_odds = useful / useless
    for column in range(FIRST_COLUMN, len(fit.groups)):
        if fit.groups[column] == -1:
            continue
        log_odds, members, squares = _whole_feature(state, column)
        is_sent = column < FIRST_COLUMN + len(fit.scales)
        scepticism = tuning.CANDIDATE_SCEPTICISM if is_sent else tuning.SCEPTICISM
        against = min(scepticism * bounded_exp(-log_odds) / prior_odds, tuning.LONGEST_ODDS)
        variance = _slab(state, column) + squares / members  # a strong one is let go
        wanted = (1.0 + against) / variance + against * scratch.feature_information[column]
        # Half a step, since features that overlap would otherwise take turns to switch off.
        row = slots + column
        fit.prior_precision[row, row] = math.sqrt(wanted * fit.prior_precision[row, row])


@kernel
def _slab(state: Stage, column: int) -> float:
    """The prior variance of an effect that is real. Candidate features share one between them."""
    sent = state.fit.groups[FIRST_COLUMN : FIRST_COLUMN + len(state.fit.scales)]
    features = 1
    for group in sent:  # they are numbered −2, −3, …
        features = max(features, -1 - group)
    return tuning.FEATURE_VARIANCE / (features if column < FIRST_COLUMN + len(sent) else 1)


@kernel
def _whole_feature(state: Stage, column: int) -> tuple[float, float, float]:
    """Over the columns of this column's feature: the evidence, their number, and Σ effect²."""
    fit, slots = state.fit, len(state.outlook.effects)
    log_odds, members, squares = 0.0, 0.0, 0.0
    for other in range(FIRST_COLUMN, len(fit.groups)):
        if fit.groups[other] == fit.groups[column]:
            log_odds, members = log_odds + state.scratch.feature_evidence[other], members + 1.0
            squares += (fit.shared[slots + other] - fit.prior_mean[slots + other]) ** 2
    return log_odds, members, squares


@kernel
def doubt_the_order(state: Stage) -> None:
    """The chance that rank and depth do nothing, from their posterior ÷ prior density at 0."""
    fit, slots = state.fit, len(state.outlook.effects)
    rank, depth, log_odds = slots + RANK, slots + DEPTH, 0.0
    slope = fit.covariance[rank, depth] / fit.covariance[rank, rank]
    for row, share in ((rank, 0.0), (depth, slope)):  # the depth's is given that the rank's is 0
        mean = fit.shared[row] - share * fit.shared[rank]
        now = 1.0 / (fit.covariance[row, row] - share * fit.covariance[rank, depth])
        before = fit.prior_precision[row, row]
        log_odds += 0.5 * (
            math.log(now / before) - now * mean**2 + before * fit.prior_mean[row] ** 2
        )
    odds = tuning.WORTHLESS_ORDER_ODDS * bounded_exp(log_odds)
    state.totals[0]["order_doubt"] = odds / (1.0 + odds)
