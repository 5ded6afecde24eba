"""The work on the whole catalog, done ever more rarely: shared parameters, spreads, forgetting."""

import math

from slotwise._arrays import Floats
from slotwise._compile import entry_kernel, inlined_kernel, kernel
from slotwise.policies.auto.context import bounded_exp, log_evidence, refit_context
from slotwise.policies.auto.forgetting import forget, review_trust
from slotwise.policies.auto.product import appeal_from_features, linearise, update_product
from slotwise.policies.auto.state import (
    APPEAL_VARIANCE,
    FEATURE_VARIANCE,
    GRADIENT,
    LINK,
    PRICE_STEP,
    PULL,
    SCORE,
    VARIANCE,
    AutoState,
)

_GROWTH = 1 / 40  # refit whenever the evidence has grown, or faded, by about this share


@entry_kernel
def refit(state: AutoState) -> None:
    totals = state.totals[0]
    forget(state, 0.5 ** ((totals["visitors"] - totals["last_refit"]) / state.half_life))
    review_trust(state)
    refit_context(state)
    _step_shared(state)
    _learn_feature_variances(state)
    _update_products(state)
    wait = min(totals["visitors"], state.half_life) * _GROWTH
    totals["last_refit"] = totals["visitors"]
    totals["next_refit"] = totals["visitors"] + max(wait, len(state.revenue) / 2000)


@kernel
def _step_shared(state: AutoState) -> None:
    """One Newton step, with every product's appeal eliminated by its Schur complement."""
    posterior, vectors, precision = state.posterior, state.scratch.vectors, state.scratch.precision
    size, slots = len(posterior.shared), len(posterior.effects)
    for row in range(size):
        vectors[GRADIENT, row] = 0.0
        for column in range(size):
            precision[row, column] = posterior.prior_precision[row, column]
            away = posterior.shared[column] - posterior.prior_mean[column]
            vectors[GRADIENT, row] -= precision[row, column] * away
    for item in range(len(state.revenue)):
        if not state.evidence.seen[item]:
            continue
        score, curvature = linearise(state, item, appeal_from_features(state, item))
        for row in range(size):
            link = vectors[LINK, row]
            if link == 0.0:
                continue
            vectors[GRADIENT, row] += vectors[SCORE, row] - link * score / curvature
            for column in range(row + 1):
                precision[row, column] -= link / curvature * vectors[LINK, column]
            if row < slots:
                precision[row, row] += link
            for column in range(slots, row + 1):
                precision[row, column] -= link * posterior.features[item, column - slots]

    _invert(precision, posterior.covariance)
    longest = 1.0
    for row in range(size):
        vectors[SCORE, row] = 0.0
        for column in range(size):
            vectors[SCORE, row] += posterior.covariance[row, column] * vectors[GRADIENT, column]
        longest = max(longest, abs(vectors[SCORE, row]))
    for row in range(size):
        posterior.shared[row] += vectors[SCORE, row] / longest
    for slot in range(slots):
        posterior.effects[slot] = math.exp(posterior.shared[slot])


@kernel
def _invert(matrix: Floats, inverse: Floats) -> None:
    """Invert a positive definite matrix, given by its lower triangle, by Gauss–Jordan sweeps."""
    size = len(matrix)
    for row in range(size):
        for column in range(row + 1):
            inverse[row, column] = inverse[column, row] = matrix[row, column]
    for pivot in range(size):
        scale = 1.0 / max(inverse[pivot, pivot], 1e-9)
        inverse[pivot, pivot] = 1.0
        for column in range(size):
            inverse[pivot, column] *= scale
        for row in range(size):
            if row != pivot:
                factor, inverse[row, pivot] = inverse[row, pivot], 0.0
                for column in range(size):
                    inverse[row, column] -= factor * inverse[pivot, column]


@kernel
def _learn_feature_variances(state: AutoState) -> None:
    """A feature is useless, or has a normal prior; the share that are useless is learned too.

    Each coefficient gets the normal prior that shrinks it as much as that mixture would.
    """
    posterior, vectors = state.posterior, state.scratch.vectors
    first, size = len(posterior.effects) + 1, len(posterior.shared)  # the price's prior is fixed
    information, evidence, log_odds = vectors[LINK], vectors[SCORE], vectors[PULL]
    for row in range(first, size):
        precision = 1.0 / posterior.covariance[row, row]
        information[row] = max(precision - posterior.prior_precision[row, row], 0.0)
        score = precision * (posterior.shared[row] - posterior.prior_mean[row])
        evidence[row] = log_evidence(score, information[row], FEATURE_VARIANCE)
    members, squares = vectors[GRADIENT], vectors[VARIANCE]
    for row in range(first, size):
        log_odds[row], members[row], squares[row] = 0.0, 0.0, 0.0
        for other in range(first, size):
            if posterior.groups[other - first + 1] == posterior.groups[row - first + 1]:
                log_odds[row] += evidence[other]
                members[row] += 1.0
                squares[row] += (posterior.shared[other] - posterior.prior_mean[other]) ** 2
    prior_odds = 1.0
    for _ in range(5):
        useful, useless = 1.0, 1.0
        for row in range(first, size):
            chance = 1.0 / (1.0 + bounded_exp(-log_odds[row]) / prior_odds)
            useful, useless = useful + chance / members[row], useless + (1 - chance) / members[row]
        prior_odds = useful / useless
    for row in range(first, size):
        # Doubled: the best of many products by a useless feature is where exploring is wasted.
        against = min(2.0 * bounded_exp(-log_odds[row]) / prior_odds, 2000.0)
        variance = FEATURE_VARIANCE + squares[row] / members[row]  # a strong one is let go
        wanted = (1.0 + against) / variance + against * information[row]
        # Half a step, since features that overlap would otherwise take turns to switch off.
        posterior.prior_precision[row, row] = math.sqrt(
            wanted * posterior.prior_precision[row, row]
        )


@kernel
def _update_products(state: AutoState) -> None:
    """Refit every product, and learn the spreads of appeal and synergy on the way.

    Each variance is a sum of squared deviations over their degrees of freedom, with some
    imagined ones to start from. Appeal has many, because the products that get shown are more
    alike than the catalog is, and too small a variance would end the search for better ones.
    """
    totals, evidence, posterior = state.totals[0], state.evidence, state.posterior
    appeal_squares, appeal_freedom = 16.0 * APPEAL_VARIANCE, 15.0  # the level takes one
    squares, freedom, information = 2.0 * state.synergy_prior, 2.0, 0.1 / state.synergy_prior**2
    twins = state.scratch.twins  # with no other feature, unseen products of one price are alike
    for band in range(len(twins)):
        twins[band] = -1
    for item in range(len(state.revenue)):
        band = int(posterior.features[item, 0] / PRICE_STEP) + len(twins) // 2
        if not evidence.seen[item] and twins[band] >= 0:
            _copy_hopes(state, twins[band], item)
            continue
        variance = update_product(state, item)
        if not evidence.seen[item]:
            twins[band] = item if len(posterior.groups) == 1 else -1
            continue
        ratio = posterior.appeal[item] / appeal_from_features(state, item)
        appeal_squares += _deviance(ratio)
        appeal_freedom += max(1.0 - totals["appeal_shape"] * ratio * variance, 0.0)
        shape = totals["synergy_shape"]
        for slot, effect in enumerate(posterior.effects):
            expected = posterior.appeal[item] * effect * evidence.exposure[item, slot]
            if expected > 0.0:
                own = expected / (shape + expected)
                own *= max(1.0 - shape * own * state.scratch.vectors[VARIANCE, slot], 0.0)
                squares += _deviance((shape + evidence.wins[item, slot]) / (shape + expected))
                freedom += own
                information += (shape * own) ** 2 / 2.0
    totals["appeal_shape"] = max(appeal_freedom / appeal_squares, 0.3)
    totals["synergy_shape"] = max(freedom / squares, 0.3)
    totals["synergy_doubt"] = 1.0 / math.sqrt(information)


@kernel
def _deviance(ratio: float) -> float:
    """For a Gamma variable with mean 1, what the squared deviation is for a normal one."""
    return 2.0 * (ratio - 1.0 - math.log(ratio))


@inlined_kernel
def _copy_hopes(state: AutoState, source: int, item: int) -> None:
    hopes = state.hopes
    state.posterior.appeal[item] = state.posterior.appeal[source]
    hopes.reach[item], hopes.doubt[item] = hopes.reach[source], hopes.doubt[source]
    hopes.boldness[item] = hopes.boldness[source]
    for slot in range(hopes.indices.shape[1]):
        hopes.indices[item, slot] = hopes.indices[source, slot]
