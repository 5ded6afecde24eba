"""How fast the products' appeals change, and what that does to their counts.

An appeal wanders about what its features predict (an Ornstein–Uhlenbeck process). If it keeps a
share p of its variance over some time, then by Kalman's filter n wins are worth

    n · p·α / (α + (1 − p)·n),  where α is the prior's shape.

So a busy product is judged on its last few days, and one that was tried once is long remembered.
To learn the speed, the counts are kept again for each of several, and scored on later wins.
"""

import math
from typing import NamedTuple

from slotwise._arrays import Floats, Ints
from slotwise.compiled import inlined_kernel, kernel
from slotwise.policies.auto import tuning
from slotwise.policies.auto.belief.products import Products
from slotwise.policies.auto.fields import learned
from slotwise.policies.auto.numerics import saturation

SPEEDS = 10  # the axis H: no drift, and then half-lives from _SLOWEST down to a day
_SLOWEST, _RATIO = 1_500.0, 2.5


class Drift(NamedTuple):
    wins: Floats = learned("NH")
    exposure: Floats = learned("NH")
    fresh: Floats = learned("N3")  # since time last passed: wins, exposure, and wins that came late
    likelihoods: Floats = learned("H")
    speed: Floats = learned()  # halvings a day
    owed: Floats = learned()  # halvings, since the evidence last faded


@inlined_kernel
def observe(drift: Drift, item: int, wins: float, exposure: float, is_late: bool) -> None:
    drift.fresh[item, 2 if is_late else 0] += wins
    drift.fresh[item, 1] += exposure


@inlined_kernel
def steadiness(drift: Drift) -> float:
    """Near 1 where what is learned of a product holds for years, and near 0 where it does not."""
    return float(1.0 / (1.0 + (drift.speed[0] * tuning.STEADY_DAYS) ** 2))


@kernel
def pass_time(drift: Drift, products: Products, known: Ints, days: float) -> float:
    """Returns the halvings that the busiest product's counts are owed."""
    shape, most = products.appeal_shape[0], 0.0
    for step in range(SPEEDS):
        kept, score = 0.5 ** (days * _speed(step)), 0.0
        for item in known:
            wins, exposure = drift.wins[item, step], drift.exposure[item, step]
            more, longer, late = drift.fresh[item, 0], drift.fresh[item, 1], drift.fresh[item, 2]
            prior = products.expected[item]
            score += _log_chance(more, longer, shape + wins, shape / prior + exposure)
            if late != 0.0:  # their exposure was scored long ago, so they are no burst
                score += late * math.log((shape + wins) / (shape / prior + exposure))
            wins, exposure = max(wins + more + late, 0.0), exposure + longer
            share = kept * saturation(shape, kept, wins, exposure * prior) * (exposure > 1e-100)
            drift.wins[item, step], drift.exposure[item, step] = share * wins, share * exposure
        drift.likelihoods[step] *= 0.5 ** (days / tuning.DRIFT_MEMORY)
        drift.likelihoods[step] += score
    for item in known:
        drift.fresh[item, 0] = drift.fresh[item, 1] = drift.fresh[item, 2] = 0.0
        most = max(most, 1.0 / products.variance[item])
    drift.speed[0] = _likely_speed(drift.likelihoods)
    drift.owed[0] += days * drift.speed[0]
    return float(drift.owed[0] * most / shape)


@inlined_kernel
def _speed(step: float) -> float:
    return float(_RATIO**step - 1.0) / (_RATIO - 1.0) / _SLOWEST


@inlined_kernel
def _log_chance(wins: float, exposure: float, shape: float, rate: float) -> float:
    """The negative binomial's, less what does not depend on its Gamma prior."""
    if exposure <= 0.0:
        return 0.0
    log = -shape * math.log1p(exposure / rate)
    if wins > 0.0:
        log += math.lgamma(shape + wins) - math.lgamma(shape) - wins * math.log(rate + exposure)
    return log


@inlined_kernel
def _likely_speed(likelihoods: Floats) -> float:
    best, total, mean = max(likelihoods), 0.0, 0.0
    for step, value in enumerate(likelihoods):
        chance = math.exp(value - best - tuning.DRIFT_DOUBT * step)
        total, mean = total + chance, mean + chance * step
    return _speed(mean / total)
