"""The work on the whole catalog, done ever more rarely: shared parameters, spreads, forgetting."""

import math

from slotwise._arrays import Floats
from slotwise._compile import entry_kernel, kernel
from slotwise.policies.auto.context import refit_context
from slotwise.policies.auto.forgetting import forget, review_trust
from slotwise.policies.auto.product import appeal_from_features, linearise, update_product
from slotwise.policies.auto.state import (
    FEATURE_VARIANCE,
    GRADIENT,
    LINK,
    PRICE_STEP,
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


# A prior variance is the sum of squared deviations over their degrees of freedom (MacKay, 1992),
# with a few imagined ones to start from.


@kernel
def _learn_feature_variances(state: AutoState) -> None:
    posterior, slots = state.posterior, len(state.posterior.effects)
    learned = state.scratch.vectors[SCORE]
    for column in range(1, len(posterior.groups)):  # the price's prior is fixed
        group = posterior.groups[column]
        squares, freedom = FEATURE_VARIANCE, 1.0
        for other in range(slots, len(posterior.shared)):
            if posterior.groups[other - slots] == group:
                squares += (posterior.shared[other] - posterior.prior_mean[other]) ** 2
                kept = posterior.covariance[other, other] * posterior.prior_precision[other, other]
                freedom += max(1.0 - kept, 0.0)
        learned[slots + column] = freedom / squares
    for row in range(slots + 1, len(posterior.shared)):
        posterior.prior_precision[row, row] = learned[row]


@kernel
def _update_products(state: AutoState) -> None:
    """Refit every product, and learn the spreads of appeal and synergy on the way."""
    totals, evidence, posterior = state.totals[0], state.evidence, state.posterior
    knobs = state.knobs
    appeal_squares, appeal_freedom, synergy_squares, synergy_freedom = 0.0, -1.0, 0.0, 0.0
    synergy_information = 0.0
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
        appeal_freedom += 1.0 - totals["appeal_shape"] * ratio * variance
        shape = totals["synergy_shape"]
        for slot, effect in enumerate(posterior.effects):
            expected = posterior.appeal[item] * effect * evidence.exposure[item, slot]
            if expected > 0.0:
                own = expected / (shape + expected)
                synergy_squares += _deviance(
                    (shape + evidence.wins[item, slot]) / (shape + expected)
                )
                absorbed = shape * own * state.scratch.vectors[VARIANCE, slot]
                synergy_freedom += own * max(1.0 - absorbed, 0.0)
                synergy_information += (shape * own * max(1.0 - absorbed, 0.0)) ** 2 / 2.0
    appeal_shape = (knobs[6] + max(appeal_freedom, 0.0)) / (knobs[6] * knobs[5] + appeal_squares)
    synergy_shape = (knobs[8] + synergy_freedom) / (
        knobs[8] * state.synergy_prior + synergy_squares
    )
    totals["appeal_shape"], totals["synergy_shape"] = (
        max(appeal_shape, 0.3),
        max(synergy_shape, 0.3),
    )
    totals["synergy_doubt"] = knobs[13] / math.sqrt(
        synergy_information + 0.1 / state.synergy_prior**2
    )


@kernel
def _deviance(ratio: float) -> float:
    """For a Gamma variable with mean 1, what the squared deviation is for a normal one."""
    return 2.0 * (ratio - 1.0 - math.log(ratio))


@kernel
def _copy_hopes(state: AutoState, source: int, item: int) -> None:
    hopes = state.hopes
    state.posterior.appeal[item] = state.posterior.appeal[source]
    hopes.reach[item], hopes.doubt[item] = hopes.reach[source], hopes.doubt[source]
    hopes.boldness[item] = hopes.boldness[source]
    for slot in range(hopes.indices.shape[1]):
        hopes.indices[item, slot] = hopes.indices[source, slot]
