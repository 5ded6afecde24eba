"""The general model, shrunk toward the multiplicative one, and which of them predicts better.

Each pair's attraction is multiplied by a synergy γ ~ Gamma(κ, κ), whose posterior mean is
(κ + choices) / (κ + the choices that the multiplicative model expects).
"""

from dataclasses import dataclass

import numpy as np

from slotwise._arrays import Bools, Floats
from slotwise.fitting import kernels
from slotwise.fitting.fitted import Verdict
from slotwise.fitting.newton import Mode
from slotwise.fitting.objective import Objective

NO_SYNERGY = np.empty((0, 0))
_LEAST_VARIANCE = 1e-4


@dataclass(frozen=True)
class Synergy:
    variance: float  # 1/κ
    wins: Floats  # items × slots
    expected: Floats  # items × slots, without the pair's own synergy

    def factors(self) -> Floats:
        return (1.0 + self.variance * self.wins) / (1.0 + self.variance * self.expected)


def fit_synergy(objective: Objective, mode: Mode, items: int, refine: bool) -> Synergy:
    """`objective` must have been evaluated at `mode`, without synergy."""
    wins, expected = objective.pair_counts(items)
    synergy = Synergy(_variance(wins, expected, mode.item_variance), wins, expected)
    plain = objective.design
    # A strong pair takes choices from its page's others, which hides part of its strength.
    for _ in range(4 if refine and synergy.variance > 0.01 else 0):
        factors = synergy.factors()
        objective.design = plain._replace(synergy=factors)
        objective.evaluate(mode.parameters)
        expected = objective.pair_counts(items)[1] / factors
        synergy = Synergy(_variance(wins, expected, mode.item_variance), wins, expected)
    objective.design = plain
    return synergy


def _variance(wins: Floats, expected: Floats, item_variance: float) -> float:
    """By weighted moments: (wins − μ)² averages (μ + variance·μ²)·(the share that is left after
    fitting the item's own effect)."""
    totals, variance = expected.sum(axis=1) + 1.0 / item_variance, 0.0
    for _ in range(5):
        excess, scale = kernels.synergy_moments(wins, expected, totals, variance)
        previous, variance = variance, min(max(excess / (scale + 1.0), _LEAST_VARIANCE), 3.0)
        if abs(variance - previous) < 0.001:
            break
    return float(variance)


def held_out_verdict(objective: Objective, held: Bools, trained: Mode, items: int) -> Verdict:
    """Score the `held` pages under a mode that was found without them."""
    whole = objective.design
    objective.design = whole._replace(weight=whole.weight * ~held)
    objective.evaluate(trained.parameters)
    factors = fit_synergy(objective, trained, items, refine=True).factors()
    scores = []
    for synergy in (NO_SYNERGY, factors):
        objective.design = whole._replace(weight=whole.weight * held, synergy=synergy)
        objective.evaluate(trained.parameters)
        scores.append(objective.page_scores[held])
    objective.design = whole
    error = float(np.std(scores[1] - scores[0]) / np.sqrt(held.sum()))
    return Verdict(int(held.sum()), float(scores[0].mean()), float(scores[1].mean()), error)
