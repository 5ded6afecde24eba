"""Each product's counts, and its posterior given all that the products share.

    wins[i, k] ~ Poisson(exposure[i, k] · appeal[i] · effect[k] · synergy[i, k])

Appeal and synergy have Gamma priors. With synergy integrated out, a pair's wins are negative
binomial. For μ = exposure · appeal · effect, and with respect to log appeal and log effect alike,

    score = κ·(wins − μ) / (κ + μ)        information = κ·μ·(κ + wins) / (κ + μ)²
"""

import math
from typing import NamedTuple

from slotwise._arrays import Bools, Floats, Ints
from slotwise.compiled import inlined_kernel, kernel
from slotwise.policies.auto import tuning
from slotwise.policies.auto.fields import derived, drifting, learned
from slotwise.policies.auto.numerics import GRID, clipped, grid_variance, posterior_variance

NO_SYNERGY = 1e-4  # as a variance
_LEAST_SHAPE = 0.3  # below it, a Gamma prior is nearly all at zero


class Products(NamedTuple):
    seen: Bools = learned("N", False)  # has it been in any lesson or log?
    wins: Floats = drifting("NK")
    exposure: Floats = drifting("NK")  # Σ (the request's factor on its rate) / (the page's rate)
    appeal_shape: Floats = learned(start=1 / tuning.APPEAL_VARIANCE)
    synergy_shape: Floats = learned(start=1 / NO_SYNERGY)  # κ
    slot_effects: Floats = derived("K")
    expected: Floats = derived("N")  # the prior mean of appeal
    appeal: Floats = derived("N")
    variance: Floats = derived("N")  # of log appeal
    likelihoods: Floats = derived(str(GRID))


@inlined_kernel
def pair_rate(products: Products, item: int, slot: int) -> float:
    """The posterior mean of appeal · effect · synergy."""
    shape, rate = products.synergy_shape[0], products.appeal[item] * products.slot_effects[slot]
    expected = rate * products.exposure[item, slot]
    return float(rate * (shape + products.wins[item, slot]) / (shape + expected))


@inlined_kernel
def pair_variance(products: Products, item: int, slot: int, shared: float) -> float:
    """Of the log of that rate, where `shared` is that of log(appeal · effect)."""
    shape, rate = products.synergy_shape[0], products.appeal[item] * products.slot_effects[slot]
    borrowed = shape / (shape + rate * products.exposure[item, slot])
    return float(borrowed**2 * shared + 1.0 / (shape + products.wins[item, slot]))


@inlined_kernel
def pair_evidence(products: Products, item: int, slot: int) -> tuple[float, float]:
    """Its score and its information."""
    shape, wins = products.synergy_shape[0], products.wins[item, slot]
    expected = products.appeal[item] * products.slot_effects[slot] * products.exposure[item, slot]
    share = 1.0 / (shape + expected)
    return shape * share * (wins - expected), shape * share * share * expected * (shape + wins)


@inlined_kernel
def prior_information(products: Products, item: int) -> float:
    """About log appeal. The prior's score is its shape less this."""
    return float(products.appeal_shape[0] * products.appeal[item] / products.expected[item])


@inlined_kernel
def borrowed_share(products: Products, item: int) -> float:
    """How much of a product's appeal comes from its features: 1 until it has been shown."""
    return float(min(products.appeal_shape[0] * products.variance[item], 1.0))


@inlined_kernel
def counts(products: Products, item: int) -> tuple[float, float]:
    """Its wins, and its exposure weighed by the slots' effects."""
    wins, exposure = 0.0, 0.0
    for slot, effect in enumerate(products.slot_effects):
        wins += products.wins[item, slot]
        exposure += effect * products.exposure[item, slot]
    return wins, exposure


@kernel
def fit_appeal(products: Products, item: int, expected: float) -> None:
    """Newton's method, from the answer that is exact if there is no synergy."""
    shape, (wins, exposure) = products.appeal_shape[0], counts(products, item)
    products.expected[item] = expected
    products.appeal[item] = (shape + wins) / (shape / expected + exposure)
    for _ in range(50):
        information = prior_information(products, item)
        score = shape - information
        for slot in range(len(products.slot_effects)):
            own = pair_evidence(products, item, slot)
            score, information = score + own[0], information + own[1]
        step, products.variance[item] = min(abs(score) / information, 1.0), 1.0 / information
        products.appeal[item] *= 1.0 + step if score > 0.0 else 1.0 / (1.0 + step)
        if step < 0.05:
            break


@kernel
def learn_appeal_variance(
    products: Products, known: Ints, usual: float, weight: float, offered: float
) -> None:
    """Half a Newton step in its log. The prior, `usual`, weighs less as the offer is explored."""
    shape, excess, informed = products.appeal_shape[0], 0.0, 0.0
    for item in known:
        excess += shape * _deviance(products.appeal[item] / products.expected[item])
        # The last term, from the series of ψ, is for products that have sold once or never.
        borrowed = borrowed_share(products, item)
        excess -= 1.0 - shape * products.variance[item]
        excess -= borrowed * (1.0 - borrowed**2) / (6.0 * shape)
        informed += max(1.0 - prior_information(products, item) * products.variance[item], 0.0) ** 2
    weight = 1.0 + weight * max(1.0 - informed / max(offered, 1.0), 0.0) ** 3
    step = 0.5 * (excess + weight * math.log(usual * shape)) / (weight + informed)
    products.appeal_shape[0] = max(shape * math.exp(-clipped(step, 0.5)), _LEAST_SHAPE)


@kernel
def learn_synergy(products: Products, known: Ints, typical: float, odds_against: float) -> None:
    """The evidence is taken as that of `pairs` alike pairs, each with a variance of `noise`.

    Synergy that was never looked for keeps its prior mean, and so is looked for.
    """
    shape, squares, freedom, freedom_squares = products.synergy_shape[0], 0.0, 1e-6, 1e-12
    for item in known:
        for slot, effect in enumerate(products.slot_effects):
            expected = products.appeal[item] * effect * products.exposure[item, slot]
            if expected > 0.0:
                own = expected / (shape + expected)
                own *= max(1.0 - shape * own * products.variance[item], 0.0)
                squares += _deviance((shape + products.wins[item, slot]) / (shape + expected))
                freedom, freedom_squares = freedom + own, freedom_squares + own * own
    own = min(freedom_squares / freedom, 0.999)
    pairs, noise = freedom / own, (1.0 - own) / own / shape
    scatter = squares / freedom_squares if freedom > 2e-6 else noise
    for step in range(GRID):
        total = grid_variance(step, typical) + noise
        products.likelihoods[step] = -0.5 * pairs * (math.log(total) + scatter / total)
    variance = posterior_variance(products.likelihoods, typical, odds_against)
    products.synergy_shape[0] = max(1.0 / (variance + NO_SYNERGY), _LEAST_SHAPE)


@inlined_kernel
def _deviance(ratio: float) -> float:
    """For a Gamma variable with mean 1, what the squared deviation is for a normal one."""
    return 2.0 * (ratio - 1.0 - math.log(ratio))
