"""The general model, shrunk toward the multiplicative one, and which of them predicts better.

Each pair's attraction is multiplied by a synergy γ ~ Gamma(κ, κ), whose posterior mean is
(κ + choices) / (κ + the choices that the multiplicative model expects).
"""

from dataclasses import dataclass

import numpy as np

from slotwise._arrays import Floats
from slotwise.fitting import kernels
from slotwise.fitting.newton import Mode, find_mode
from slotwise.fitting.objective import Objective

_NO_SYNERGY = np.empty((0, 0))
_LEAST_PAGES = 100
_LEAST_VARIANCE = 1e-4
_LEAST_GAIN = 1e-5  # per page; below it the two models are the same


@dataclass(frozen=True)
class Synergy:
    variance: float  # 1/κ
    wins: Floats  # items × slots
    expected: Floats  # items × slots, without the pair's own synergy

    def factors(self) -> Floats:
        return (1.0 + self.variance * self.wins) / (1.0 + self.variance * self.expected)


@dataclass(frozen=True)
class Verdict:
    """Log-likelihood per held-out page, of models fitted to the other pages."""

    pages: int
    multiplicative: float
    general: float
    standard_error: float  # of the difference

    @property
    def favours_general(self) -> bool:
        return self.general - self.multiplicative > max(2.0 * self.standard_error, _LEAST_GAIN)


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


def held_out_verdict(objective: Objective, prior: Floats, mode: Mode, items: int) -> Verdict | None:
    """Refit without a fifth of the pages and score those. None if there are too few to tell."""
    whole = objective.design
    held = whole.included & (np.random.RandomState(0).random_sample(len(whole.included)) < 0.2)
    if whole.included.sum() < _LEAST_PAGES or whole.slots < 2:
        return None
    objective.design = whole._replace(included=whole.included & ~held)
    trained = find_mode(objective, prior, mode, learn_variance=False, tolerance=1e-3)
    factors = fit_synergy(objective, trained, items, refine=True).factors()
    scores = []
    for synergy in (_NO_SYNERGY, factors):
        objective.design = whole._replace(included=held, synergy=synergy)
        objective.evaluate(trained.parameters)
        scores.append(objective.page_scores[held])
    objective.design = whole
    error = float(np.std(scores[1] - scores[0]) / np.sqrt(held.sum()))
    return Verdict(int(held.sum()), float(scores[0].mean()), float(scores[1].mean()), error)
