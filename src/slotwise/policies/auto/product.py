"""One product's posterior, given the shared parameters, and the hopes that follow from it.

With synergy integrated out, a pair's wins are negative binomial. For μ = exposure·appeal·effect,

    score = κ·(wins − μ) / (κ + μ)        information = κ·μ·(κ + wins) / (κ + μ)²

with respect to log appeal and log effect alike.
"""

import math

from slotwise._compile import inlined_kernel, kernel
from slotwise.policies.auto.context import bounded_exp
from slotwise.policies.auto.state import LINK, PULL, SCORE, VARIANCE, AutoState, Context


@inlined_kernel
def no_purchase_rate(state: AutoState) -> float:
    totals = state.totals[0]
    return float((totals["no_purchases"] + 1.0) / (totals["exposure"] + 1.0))


@inlined_kernel
def pair_rate(state: AutoState, item: int, slot: int) -> float:
    """The posterior mean of appeal · effect · synergy."""
    shape = state.totals[0]["synergy_shape"]
    rate = state.posterior.appeal[item] * state.posterior.effects[slot]
    expected = rate * state.evidence.exposure[item, slot]
    return float(rate * (shape + state.evidence.wins[item, slot]) / (shape + expected))


@inlined_kernel
def appeal_from_features(state: AutoState, item: int) -> float:
    posterior, total = state.posterior, 0.0
    for column in range(posterior.features.shape[1]):
        coefficient = posterior.shared[len(posterior.effects) + column]
        total += posterior.features[item, column] * coefficient
    return 1.0 if total == 0.0 else math.exp(min(max(total, -20.0), 20.0))


@inlined_kernel
def linearise(state: AutoState, item: int, predicted: float) -> tuple[float, float]:
    """The score and curvature of the product's log appeal, of which `predicted` is the prior mean.

    Writes each shared parameter's SCORE from this product, and its LINK: their cross-curvature.
    """
    posterior, vectors = state.posterior, state.scratch.vectors
    slots, appeal = len(posterior.effects), posterior.appeal[item]
    shape, synergy_shape = state.totals[0]["appeal_shape"], state.totals[0]["synergy_shape"]
    curvature = shape * appeal / predicted
    score = shape - curvature
    for column in range(posterior.features.shape[1]):
        vectors[SCORE, slots + column] = -score * posterior.features[item, column]
        vectors[LINK, slots + column] = -curvature * posterior.features[item, column]
    for slot in range(slots):
        wins = state.evidence.wins[item, slot]
        expected = appeal * posterior.effects[slot] * state.evidence.exposure[item, slot]
        share = 1.0 / (synergy_shape + expected)
        vectors[SCORE, slot] = synergy_shape * share * (wins - expected)
        vectors[LINK, slot] = synergy_shape * share * share * expected * (synergy_shape + wins)
        score += vectors[SCORE, slot]
        curvature += vectors[LINK, slot]
    return float(score), float(curvature)


@kernel
def fit_product(state: AutoState, item: int) -> float:
    """Move the appeal to its posterior mode, and return the variance of its log.

    Writes the VARIANCE of log(appeal · effect) for each slot. It allows for the product having
    been seen only in slots whose own effects are uncertain.
    """
    posterior, vectors = state.posterior, state.scratch.vectors
    predicted, curvature = appeal_from_features(state, item), 1.0
    if not state.evidence.seen[item]:
        posterior.appeal[item] = predicted
    for _ in range(50):
        score, curvature = linearise(state, item, predicted)
        step = min(abs(score) / curvature, 1.0)
        posterior.appeal[item] *= 1.0 + step if score > 0.0 else 1.0 / (1.0 + step)
        if step < 0.05:
            break

    size = len(posterior.shared)
    for other in range(size):
        vectors[PULL, other] = 0.0
    for parameter in range(size):
        link = vectors[LINK, parameter] / curvature
        if link != 0.0:
            for other in range(size):
                vectors[PULL, other] += link * posterior.covariance[parameter, other]
    variance = 1.0
    for parameter in range(size):
        variance += vectors[LINK, parameter] * vectors[PULL, parameter]
    variance /= curvature
    for slot in range(len(posterior.effects)):
        both = variance + posterior.covariance[slot, slot] - 2.0 * vectors[PULL, slot]
        vectors[VARIANCE, slot] = max(both, 0.0)
    return float(1.0 / curvature)


@inlined_kernel
def pair_variance(state: AutoState, item: int, slot: int) -> float:
    """The variance of the pair's log rate, for the product that was fitted last."""
    shape = state.totals[0]["synergy_shape"]
    rate = state.posterior.appeal[item] * state.posterior.effects[slot]
    borrowed = shape / (shape + rate * state.evidence.exposure[item, slot])
    own = 1.0 / (shape + state.evidence.wins[item, slot])
    return float(borrowed * borrowed * state.scratch.vectors[VARIANCE, slot] + own)


@kernel
def update_product(state: AutoState, item: int) -> float:
    """Refit a product and write its hopes, each rate·exp(z·deviation). Returns `fit_product`'s."""
    variance = fit_product(state, item)
    totals, effects, hopes = state.totals[0], state.posterior.effects, state.hopes
    shape = totals["synergy_shape"]
    # Synergy that was never looked for must not be taken as absent, or it never would be.
    open_shape = 1.0 / (1.0 / shape + totals["synergy_doubt"])
    # Exploring pays over the visitors still to come, and only live ones hint at their number.
    live = max(totals["exposure"] - totals["trust"] * totals["logged_no_purchases"], 0.0)
    chances = live * state.patience
    reach, typical = 0.0, 0.0
    for slot in range(len(effects)):
        rate = pair_rate(state, item, slot)
        wins = rate * state.evidence.exposure[item, slot]
        spread = pair_variance(state, item, slot) + 1.0 / (wins + open_shape) - 1.0 / (wins + shape)
        hope = rate * bounded_exp(math.sqrt(spread * _boldness_squared(chances * rate * spread)))
        hopes.indices[item, slot], reach = hope, max(reach, hope / effects[slot])
        typical += rate / len(effects)
    hopes.reach[item], hopes.doubt[item] = reach, math.sqrt(variance)
    if len(state.context.visitor) > 0:
        spread = variance + _usual_variance(state.context, 1 + len(effects) + item)
        hopes.boldness[item] = math.sqrt(_boldness_squared(chances * typical * spread))
    return variance


@inlined_kernel
def _boldness_squared(neglect: float) -> float:
    """z², where `neglect` is about all visitors over those that the pair has had.

    It is near 0 for a pair that is always shown. It grows faster than the log, so that a pair
    that was unlucky is tried again in the end.
    """
    log = math.log(1.0 + neglect)
    return log * (0.25 + 0.013 * log)


@inlined_kernel
def _usual_variance(context: Context, row: int) -> float:
    """The variance of a row's log multiplier, averaged over visitors."""
    total = 0.0
    for column in range(len(context.visitor)):
        mean = context.moments[3, column]
        scatter = 1.0 if context.numeric[column] else mean * (1.0 - mean)
        total += context.variance[column, row] * (
            scatter + (mean - context.centre[column, row]) ** 2
        )
    return total
