"""The prior variances that are learned: of appeal, of synergy, and of each feature's effect."""

import math

from slotwise._compile import inlined_kernel, kernel
from slotwise.policies.auto import tuning
from slotwise.policies.auto.context import bounded_exp, log_evidence
from slotwise.policies.auto.product import fit_product
from slotwise.policies.auto.state import CONVERSION, FIRST_COLUMN, RANK, Stage


@inlined_kernel
def is_informed(state: Stage) -> bool:
    """Do requests come with an order or with features, which may explain most of the appeal?"""
    return bool(state.totals[0]["ordered_visitors"] > 0.0 or len(state.fit.scales) > 0)


@kernel
def learn_spreads(state: Stage, count: int) -> None:
    """Each variance is a sum of squared deviations over their degrees of freedom.

    Synergy's start from some imagined ones. Appeal's takes a Newton step in its log.
    """
    totals, evidence, scratch = state.totals[0], state.evidence, state.scratch
    appeal_shape, shape = totals["appeal_shape"], totals["synergy_shape"]
    usual, weight = tuning.APPEAL_VARIANCE, tuning.APPEAL_WEIGHT
    if totals["stage"] == CONVERSION:
        usual, weight = tuning.CONVERSION_VARIANCE, tuning.CONVERSION_WEIGHT
    elif is_informed(state):
        usual, weight = tuning.INFORMED_VARIANCE, tuning.INFORMED_WEIGHT
    excess = weight * math.log(usual * appeal_shape)
    freedom = tuning.SYNERGY_WEIGHT
    squares, information = freedom * state.synergy_prior, 0.1 / state.synergy_prior**2
    for item in scratch.known[:count]:
        predicted, curvature = fit_product(state, item)
        appeal = state.outlook.appeal[item]
        excess += appeal_shape * _deviance(appeal / predicted) - _freedom(state, item, curvature)
        weight += max(1.0 - appeal_shape * appeal / predicted / curvature, 0.0) ** 2
        for slot, effect in enumerate(state.outlook.effects):
            expected = appeal * effect * evidence.exposure[item, slot]
            if expected > 0.0:
                own = expected / (shape + expected)
                own *= max(1.0 - shape * own * scratch.slot_variance[slot], 0.0)
                squares += _deviance((shape + evidence.wins[item, slot]) / (shape + expected))
                freedom += own
                information += (shape * own) ** 2 / 2.0
    step = min(max(0.5 * excess / weight, -0.5), 0.5)  # half, as the shared parameters move too
    totals["appeal_shape"] = max(appeal_shape * math.exp(-step), tuning.LEAST_SHAPE)
    totals["synergy_shape"] = max(freedom / squares, tuning.LEAST_SHAPE)
    totals["synergy_doubt"] = 1.0 / math.sqrt(information)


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
    priors of price and rank are fixed.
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
    """The chance that rank has no effect at all, from its posterior ÷ prior density at 0."""
    fit, row = state.fit, len(state.outlook.effects) + RANK
    now, before = 1.0 / fit.covariance[row, row], fit.prior_precision[row, row]
    surprise = now * fit.shared[row] ** 2 - before * fit.prior_mean[row] ** 2
    odds = tuning.WORTHLESS_ORDER_ODDS * math.sqrt(now / before) * bounded_exp(-0.5 * surprise)
    state.totals[0]["order_doubt"] = odds / (1.0 + odds)
