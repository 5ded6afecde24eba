"""One product's posterior, given the shared parameters, and the outlook that follows from it.

With synergy integrated out, a pair's wins are negative binomial. For μ = exposure·appeal·effect,

    score = κ·(wins − μ) / (κ + μ)        information = κ·μ·(κ + wins) / (κ + μ)²

with respect to log appeal and log effect alike. An outlook depends only on the product's evidence
and on the last refit, so it need not be saved, and replicas agree on it.
"""

import math

from slotwise.compiled import inlined_kernel, kernel
from slotwise.policies.auto import tuning
from slotwise.policies.auto.context import bounded_exp, product_row, restart_row, usual_variance
from slotwise.policies.auto.state import CLICKS, Stage
from slotwise.policies.requests import CLICKS_GOAL


@inlined_kernel
def stranger(state: Stage) -> int:
    return len(state.evidence.seen) - 1


@inlined_kernel
def wins_are_clicks(state: Stage) -> bool:
    return bool(state.totals[0]["stage"] == CLICKS or state.totals[0]["goal"] == CLICKS_GOAL)


@inlined_kernel
def no_purchase_rate(state: Stage) -> float:
    totals = state.totals[0]
    return float((totals["no_purchases"] + 1.0) / (totals["exposure"] + 1.0))


@inlined_kernel
def outside_rate(state: Stage) -> float:
    """What products compete with. A win's chance is rate / (this + Σ rates) / rivalry."""
    return no_purchase_rate(state) / float(state.totals[0]["rivalry"])


@inlined_kernel
def win_weight(state: Stage, chance: float) -> float:
    """An independent win that is likely varies less than a Poisson count, and so tells more."""
    return float(1.0 / (1.0 - (1.0 - state.totals[0]["rivalry"]) * min(chance, tuning.SUREST_WIN)))


@inlined_kernel
def pair_rate(state: Stage, item: int, slot: int) -> float:
    """The posterior mean of appeal · effect · synergy."""
    shape = state.totals[0]["synergy_shape"]
    rate = state.outlook.appeal[item] * state.outlook.effects[slot]
    expected = rate * state.evidence.exposure[item, slot]
    return float(rate * (shape + state.evidence.wins[item, slot]) / (shape + expected))


@inlined_kernel
def appeal_from_features(state: Stage, item: int) -> float:
    features, slots, total = state.evidence.features, len(state.outlook.effects), 0.0
    for column in range(features.shape[1]):
        total += features[item, column] * state.fit.shared[slots + column]
    return math.exp(min(max(total, -20.0), 20.0))


@inlined_kernel
def linearise(state: Stage, item: int, predicted: float) -> tuple[float, float]:
    """The score and curvature of the product's log appeal, of which `predicted` is the prior mean.

    Writes the scratch `score` and `link`.
    """
    evidence, scratch, effects = state.evidence, state.scratch, state.outlook.effects
    slots, appeal = len(effects), state.outlook.appeal[item]
    shape, synergy_shape = state.totals[0]["appeal_shape"], state.totals[0]["synergy_shape"]
    curvature = shape * appeal / predicted
    score = shape - curvature
    for column in range(evidence.features.shape[1]):
        scratch.score[slots + column] = -score * evidence.features[item, column]
        scratch.link[slots + column] = -curvature * evidence.features[item, column]
    for slot in range(slots):
        wins = evidence.wins[item, slot]
        expected = appeal * effects[slot] * evidence.exposure[item, slot]
        share = 1.0 / (synergy_shape + expected)
        scratch.score[slot] = synergy_shape * share * (wins - expected)
        scratch.link[slot] = synergy_shape * share * share * expected * (synergy_shape + wins)
        score += scratch.score[slot]
        curvature += scratch.link[slot]
    return float(score), float(curvature)


@inlined_kernel
def fit_appeal(state: Stage, item: int) -> tuple[float, float]:
    """Write the appeal's posterior mode. Returns what the features predict, and the curvature."""
    shape, appeal = state.totals[0]["appeal_shape"], state.outlook.appeal
    predicted, curvature = appeal_from_features(state, item), 1.0
    wins, exposure = shape, shape / predicted
    for slot, effect in enumerate(state.outlook.effects):
        wins += state.evidence.wins[item, slot]
        exposure += effect * state.evidence.exposure[item, slot]
    appeal[item] = wins / exposure  # exact, if there is no synergy
    for _ in range(50):
        score, curvature = linearise(state, item, predicted)
        step = min(abs(score) / curvature, 1.0)
        appeal[item] *= 1.0 + step if score > 0.0 else 1.0 / (1.0 + step)
        if step < 0.05:
            break
    return predicted, curvature


@inlined_kernel
def fit_product(state: Stage, item: int) -> tuple[float, float]:
    """As `fit_appeal`, and writes the scratch `slot_variance`, of log(appeal · effect).

    That allows for the product having been seen only in slots whose own effects are uncertain.
    """
    predicted, curvature = fit_appeal(state, item)
    covariance, link, pull = state.fit.covariance, state.scratch.link, state.scratch.pull
    size = len(link)
    for other in range(size):
        pull[other] = 0.0
    for parameter in range(size):
        if link[parameter] != 0.0:
            share = link[parameter] / curvature
            for other in range(size):
                pull[other] += share * covariance[parameter, other]
    variance = 1.0
    for parameter in range(size):
        variance += link[parameter] * pull[parameter]
    variance /= curvature
    for slot in range(len(state.outlook.effects)):
        both = variance + covariance[slot, slot] - 2.0 * pull[slot]
        state.scratch.slot_variance[slot] = max(both, 0.0)
    return predicted, curvature


@inlined_kernel
def shared_variance(state: Stage, item: int, slot: int) -> float:
    """What appeal and effect add to the variance of a log rate, for the product fitted last."""
    shape = state.totals[0]["synergy_shape"]
    rate = state.outlook.appeal[item] * state.outlook.effects[slot]
    borrowed = shape / (shape + rate * state.evidence.exposure[item, slot])
    return float(borrowed * borrowed * state.scratch.slot_variance[slot])


@inlined_kernel
def pair_variance(state: Stage, item: int, slot: int) -> float:
    own = 1.0 / (state.totals[0]["synergy_shape"] + state.evidence.wins[item, slot])
    return float(shared_variance(state, item, slot) + own)


@kernel
def update_product(state: Stage, item: int) -> None:
    """Refit a product and write its outlook. Each index is rate·exp(z·deviation).

    A pair shares its product's turns with all the other slots. Synergy that so few wins could not
    reveal is not hoped for, or a long page would be shuffled for nothing.
    """
    _, curvature = fit_product(state, item)
    totals, outlook = state.totals[0], state.outlook
    shape = totals["synergy_shape"]
    reach, turns = 0.0, totals["chances"] * tuning.PAIR_PATIENCE / len(outlook.effects)
    for slot, effect in enumerate(outlook.effects):
        rate = pair_rate(state, item, slot)
        wins = rate * state.evidence.exposure[item, slot]
        synergy = 1.0 / (wins + shape)
        learnable = 1.0 - 1.0 / (1.0 + turns * rate * synergy)
        spread = shared_variance(state, item, slot) + learnable * synergy
        index = rate * bounded_exp(math.sqrt(spread * boldness_squared(state, rate, spread)))
        outlook.indices[item, slot], reach = index, max(reach, index / effect)
    outlook.source[item], outlook.factor[item], outlook.reach[item] = item, 1.0, reach
    _write_doubt(state, item, 1.0 / curvature)


@inlined_kernel
def look_up(state: Stage, product: int) -> int:
    """The row of a candidate's product, with its outlook up to date."""
    item = product if product >= 0 else stranger(state)
    if state.outlook.as_of[item] != state.totals[0]["refits"]:
        _imagine(state, item)
    return item


@kernel
def _imagine(state: Stage, item: int) -> None:
    """An unseen product is the stranger, scaled by its features and by the doubt that they add.

    It is worked out only when it is asked for, so that a refit need not visit the whole catalog.
    """
    totals, outlook, covariance = state.totals[0], state.outlook, state.fit.covariance
    features, slots = state.evidence.features, len(outlook.effects)
    own = 1.0 / totals["appeal_shape"]
    plain = spread = own + 1.0 / totals["synergy_shape"] + covariance[0, 0]
    for column in range(features.shape[1]):
        if features[item, column] != 0.0:
            pull = 2.0 * covariance[slots + column, 0]
            for other in range(features.shape[1]):
                pull += covariance[slots + column, slots + other] * features[item, other]
            spread += pull * features[item, column]
    appeal, effect = appeal_from_features(state, item), typical_effect(state)
    hope = math.sqrt(spread * boldness_squared(state, appeal * effect, spread))
    factor = appeal * bounded_exp(hope - math.sqrt(plain * boldness_squared(state, effect, plain)))
    outlook.appeal[item], outlook.factor[item] = appeal, factor
    outlook.source[item] = stranger(state)
    outlook.reach[item] = factor * outlook.reach[stranger(state)]
    if len(state.context.typical) > 0:
        restart_row(state, product_row(state, item))
    _write_doubt(state, item, own)


@inlined_kernel
def _write_doubt(state: Stage, item: int, variance: float) -> None:
    outlook = state.outlook
    outlook.doubt[item], outlook.as_of[item] = math.sqrt(variance), state.totals[0]["refits"]
    if len(state.context.typical) > 0:
        spread = variance + usual_variance(state.context, product_row(state, item))
        rate = outlook.appeal[item] * typical_effect(state)
        outlook.boldness[item] = math.sqrt(boldness_squared(state, rate, spread))


@inlined_kernel
def typical_effect(state: Stage) -> float:
    total = 0.0
    for effect in state.outlook.effects:
        total += effect
    return total / len(state.outlook.effects)


@inlined_kernel
def boldness_squared(state: Stage, rate: float, variance: float) -> float:
    """z², for a rate whose log has this variance. It is near 0 for a pair that is always shown.

    chances · rate · variance, the *neglect*, is about all visitors over those that the pair had.
    """
    weight = win_weight(state, rate)
    log = math.log(1.0 + state.totals[0]["chances"] * weight * rate * variance)
    return float(log * (tuning.BOLDNESS + tuning.BOLDNESS_GROWTH * log))
