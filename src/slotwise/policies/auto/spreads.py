"""The prior variances that are learned: of appeal, of synergy, and of each feature's effect."""

import math

from slotwise._compile import inlined_kernel, kernel
from slotwise.policies.auto.context import bounded_exp, log_evidence
from slotwise.policies.auto.product import fit_product
from slotwise.policies.auto.state import FIRST_COLUMN, AutoState


@inlined_kernel
def is_informed(state: AutoState) -> bool:
    """Do requests come with an order or with features, which may explain most of the appeal?"""
    return bool(state.totals[0]["ordered_visitors"] > 0.0 or len(state.fit.scales) > 0)


@kernel
def learn_spreads(state: AutoState, count: int) -> None:
    """Each variance is a sum of squared deviations over their degrees of freedom.

    Both start from some imagined ones.
    """
    totals, evidence, scratch = state.totals[0], state.evidence, state.scratch
    appeal_freedom = state.tuning[0]["APPEAL_WEIGHT"]
    appeal_squares = (appeal_freedom + 1.0) * state.tuning[0][
        "APPEAL_VARIANCE"
    ]  # the level takes one
    if is_informed(state):
        appeal_freedom = state.tuning[0]["INFORMED_WEIGHT"]
        appeal_squares = appeal_freedom * state.tuning[0]["INFORMED_VARIANCE"]
    shape, freedom = totals["synergy_shape"], state.tuning[0]["SYNERGY_WEIGHT"]
    squares, information = freedom * state.synergy_prior, 0.1 / state.synergy_prior**2
    for item in scratch.known[:count]:
        predicted, curvature = fit_product(state, item)
        appeal = state.outlook.appeal[item]
        appeal_squares += _deviance(appeal / predicted)
        appeal_freedom += _own_freedom(state, item, appeal / predicted, curvature)
        for slot, effect in enumerate(state.outlook.effects):
            expected = appeal * effect * evidence.exposure[item, slot]
            if expected > 0.0:
                own = expected / (shape + expected)
                own *= max(1.0 - shape * own * scratch.slot_variance[slot], 0.0)
                squares += _deviance((shape + evidence.wins[item, slot]) / (shape + expected))
                freedom += own
                information += (shape * own) ** 2 / 2.0
    totals["appeal_shape"] = max(appeal_freedom / appeal_squares, state.tuning[0]["LEAST_SHAPE"])
    totals["synergy_shape"] = max(freedom / squares, state.tuning[0]["LEAST_SHAPE"])
    totals["synergy_doubt"] = 1.0 / math.sqrt(information)


@inlined_kernel
def _own_freedom(state: AutoState, item: int, ratio: float, curvature: float) -> float:
    """The share of the product's deviation that its own sales decide."""
    variance, slots = 1.0 / curvature, len(state.outlook.effects)
    if is_informed(state):  # with a light prior, what the shared parameters take up counts too
        scratch, features = state.scratch, state.evidence.features
        for row in range(len(scratch.link)):
            slope, pull = scratch.link[row] / curvature, scratch.pull[row]
            slope += features[item, row - slots] if row >= slots else 0.0
            if slope != 0.0:
                for column in range(features.shape[1]):
                    pull += state.fit.covariance[row, slots + column] * features[item, column]
                variance += slope * pull
    return float(max(1.0 - state.totals[0]["appeal_shape"] * ratio * variance, 0.0))


@inlined_kernel
def _deviance(ratio: float) -> float:
    """For a Gamma variable with mean 1, what the squared deviation is for a normal one."""
    return 2.0 * (ratio - 1.0 - math.log(ratio))


@kernel
def learn_feature_variances(state: AutoState) -> None:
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
        scratch.feature_evidence[column] = log_evidence(
            score, information, state.tuning[0]["FEATURE_VARIANCE"]
        )
    prior_odds = 1.0
    for _ in range(5):
        useful, useless = 1.0, 1.0
        for column in range(FIRST_COLUMN, len(fit.groups)):
            log_odds, members, _ = _whole_feature(state, column)
            chance = 1.0 / (1.0 + bounded_exp(-log_odds) / prior_odds)
            useful, useless = useful + chance / members, useless + (1.0 - chance) / members
        prior_odds = useful / useless
    for column in range(FIRST_COLUMN, len(fit.groups)):
        log_odds, members, squares = _whole_feature(state, column)
        against = min(
            state.tuning[0]["SCEPTICISM"] * bounded_exp(-log_odds) / prior_odds,
            state.tuning[0]["LONGEST_ODDS"],
        )
        variance = state.tuning[0]["FEATURE_VARIANCE"] + squares / members  # a strong one is let go
        wanted = (1.0 + against) / variance + against * scratch.feature_information[column]
        # Half a step, since features that overlap would otherwise take turns to switch off.
        row = slots + column
        fit.prior_precision[row, row] = math.sqrt(wanted * fit.prior_precision[row, row])


@kernel
def _whole_feature(state: AutoState, column: int) -> tuple[float, float, float]:
    """Over the columns of this column's feature: the evidence, their number, and Σ effect²."""
    fit, slots = state.fit, len(state.outlook.effects)
    log_odds, members, squares = 0.0, 0.0, 0.0
    for other in range(FIRST_COLUMN, len(fit.groups)):
        if fit.groups[other] == fit.groups[column]:
            log_odds, members = log_odds + state.scratch.feature_evidence[other], members + 1.0
            squares += (fit.shared[slots + other] - fit.prior_mean[slots + other]) ** 2
    return log_odds, members, squares
