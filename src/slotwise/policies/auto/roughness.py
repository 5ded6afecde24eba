"""How far single slots stray from a smooth position curve: hardly in a list, and far in a grid."""

import math

from slotwise.compiled import kernel
from slotwise.policies.auto import tuning
from slotwise.policies.auto.state import Stage


@kernel
def learn_roughness(state: Stage) -> None:
    """Half a Newton step in the log of that variance, on the evidence of the last fit."""
    totals, fit, slots = state.totals[0], state.fit, len(state.outlook.effects)
    if totals["knows_curve"] or slots < 3:
        return
    variance, prior, weight = totals["roughness"], fit.prior_precision, tuning.SLOT_WEIGHT
    excess = weight * math.log(tuning.SLOT_VARIANCE / variance)
    for slot in range(slots):
        pull, freedom = 0.0, prior[slot, slot]
        for row in range(slots):
            pull += prior[slot, row] * (fit.shared[row] - fit.prior_mean[row])
            for column in range(slots):
                freedom -= prior[slot, row] * fit.covariance[row, column] * prior[slot, column]
        excess += variance * (pull * pull - freedom)
        weight += (variance * freedom) ** 2
    totals["roughness"] *= math.exp(min(max(0.5 * excess / weight, -0.5), 0.5))
    for slot in range(slots):
        _widen_prior(state, slot, totals["roughness"] - variance)


@kernel
def _widen_prior(state: Stage, slot: int, more: float) -> None:
    """Add to one slot's prior variance, by the formula of Sherman and Morrison."""
    prior, before, slots = state.fit.prior_precision, state.scratch.step, len(state.outlook.effects)
    for row in range(slots):
        before[row] = prior[slot, row]
    share = more / (1.0 + more * before[slot])
    for row in range(slots):
        for column in range(slots):
            prior[row, column] -= share * before[row] * before[column]
