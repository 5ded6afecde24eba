"""Small pieces of mathematics that several parts of `auto` share."""

import math

from slotwise._arrays import Floats
from slotwise.compiled import inlined_kernel, kernel

_LARGEST_LOG = 20.0
GRID = 9  # variances on which a posterior is worked out: none, and eight around a typical one


@inlined_kernel
def clipped(value: float, most: float) -> float:
    return min(max(value, -most), most)


@inlined_kernel
def bounded_exp(value: float) -> float:
    return 1.0 if value == 0.0 else math.exp(clipped(value, _LARGEST_LOG))


@inlined_kernel
def shrunk(prior: float, variance: float, score: float, information: float) -> float:
    """The posterior mean, where the evidence alone would say score / information."""
    return (prior + variance * score) / (1.0 + variance * information)


@inlined_kernel
def saturation(shape: float, kept: float, wins: float, expected: float) -> float:
    """The factor on drifting counts, besides `kept`. `belief.drift` gives the reason."""
    return shape / (shape + (1.0 - kept) * expected * (shape + wins) / (shape + expected))


@inlined_kernel
def log_evidence(score: float, information: float, variance: float) -> float:
    """The log Bayes factor for an effect with this prior variance, against none."""
    growth = 1.0 + information * variance
    return 0.5 * (score * score * variance / growth - math.log(growth))


@inlined_kernel
def grid_variance(step: int, typical: float) -> float:
    return 0.0 if step == 0 else typical * 2.0 ** (step - 5)


@kernel
def posterior_variance(log_likelihoods: Floats, typical: float, odds_against: float) -> float:
    """The posterior mean of a variance that is either 0 or log-normal, given each on the grid."""
    largest, total, weighted = -math.inf, 0.0, 0.0
    first = 0 if odds_against > 0.0 else 1
    for step in range(first, GRID):
        largest = max(largest, log_likelihoods[step])
    for step in range(first, GRID):
        prior = odds_against if step == 0 else math.exp(-((step - 5) ** 2) / math.pi) / math.pi
        chance = prior * math.exp(log_likelihoods[step] - largest)
        total, weighted = total + chance, weighted + chance * grid_variance(step, typical)
    return weighted / total


@kernel
def invert(matrix: Floats, inverse: Floats) -> None:
    """Invert a positive definite matrix, given by its lower triangle, by Gauss–Jordan sweeps."""
    size = len(matrix)
    for row in range(size):
        for column in range(row + 1):
            inverse[row, column] = inverse[column, row] = matrix[row, column]
    for pivot in range(size):
        scale = 1.0 / max(inverse[pivot, pivot], 1e-12 * matrix[pivot, pivot])
        inverse[pivot, pivot] = 1.0
        for column in range(size):
            inverse[pivot, column] *= scale
        for row in range(size):
            if row != pivot:
                factor, inverse[row, pivot] = inverse[row, pivot], 0.0
                for column in range(size):
                    inverse[row, column] -= factor * inverse[pivot, column]
