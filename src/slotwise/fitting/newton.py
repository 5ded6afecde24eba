"""The posterior mode by Newton's method, and the Gaussian around it (Laplace's approximation)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from slotwise._arrays import Floats
from slotwise.fitting.objective import Objective

MAX_STEPS = 100
_VARIANCES = np.geomspace(1e-4, 25.0, 25)


@dataclass
class Mode:
    parameters: Floats
    item_variance: float
    log_likelihood: float = 0.0
    converged: bool = False


@dataclass(frozen=True)
class Spread:
    covariance: Floats  # of the shared parameters
    response: Floats  # items × shared: an item's effect moves by −response·(their change)
    item_variances: Floats  # given the shared parameters


class _Curvature:
    """Of the log posterior, at the parameters that `objective` evaluated last."""

    def __init__(self, objective: Objective, prior: Floats, cross: Floats | None = None) -> None:
        self._objective, self._prior, self._size = objective, prior, len(prior)
        shared, self.by_item = objective.curvature(cross)
        self.shared = shared + prior
        self.item_precision = 1.0
        scale = 1.0 / np.sqrt(np.maximum(np.diag(self.shared), 1e-300))
        unit = self.shared * np.outer(scale, scale) + 1e-12 * np.eye(self._size)
        self.shared_inverse: Floats = np.asarray(
            np.linalg.inv(unit) * np.outer(scale, scale), np.float64
        )

    def multiply(self, vector: Floats) -> Floats:
        return self._objective.multiply(vector) + _pull(self._prior, self.item_precision, vector)

    def roughly_solve(self, vector: Floats) -> Floats:
        """Exact but for the links between items, and between them and the shared parameters."""
        shared, items = vector[: self._size], vector[self._size :]
        return np.concatenate(
            [self.shared_inverse @ shared, items / (self.by_item + self.item_precision)]
        )


def find_mode(
    objective: Objective,
    prior: Floats,
    start: Mode,
    learn_variance: bool = True,
    on_step: Callable[[], None] = lambda: None,
) -> Mode:
    """`prior` is the precision of the shared parameters; item effects are N(0, item_variance)."""
    size, parameters, variance = len(prior), start.parameters, start.item_variance
    has_items = objective.size > size
    # The last Newton step gains about this much log-likelihood, so the error left is far smaller.
    tolerance = 1e-4 if has_items else 1e-7
    value, gradient = objective.evaluate(parameters)
    settled = not (has_items and learn_variance)
    for number in range(MAX_STEPS):
        curvature = _Curvature(objective, prior)
        if not settled and number >= 2:
            evidence = gradient[size:] + curvature.by_item * parameters[size:]
            change = _likeliest_variance(evidence, curvature.by_item) / variance
            variance *= min(change, 4.0) ** (1.0 if number < 10 else 0.5)
            settled = number > 3 and abs(np.log(change)) < 0.01 * (1 + number // 20)
        curvature.item_precision = 1.0 / variance
        slope = gradient - _pull(prior, 1.0 / variance, parameters)
        if has_items:
            step = _conjugate_gradients(curvature.multiply, curvature.roughly_solve, slope, 1e-3)
        else:
            step = curvature.roughly_solve(slope)
        promised = _inner(slope, step) / 2
        before = value - _penalty(prior, variance, parameters)
        step *= min(1.0, 5.0 / max(np.abs(step).max(), 1e-300))
        for _ in range(40):
            value, gradient = objective.evaluate(parameters + step)
            if value - _penalty(prior, variance, parameters + step) >= before - 1e-12 * abs(before):
                break
            step /= 2
        parameters = parameters + step
        on_step()
        if settled and promised < tolerance:
            return Mode(parameters, variance, value, converged=True)
    return Mode(parameters, variance, value, converged=False)


def spread_at(objective: Objective, prior: Floats, mode: Mode) -> Spread:
    """The shared parameters' covariance allows for the item effects that move with them.

    It is the inverse of ZᵀHZ, with Z = (I, −response). An error in `response` enters only squared,
    so a large catalog's response to the slots can come from the items' diagonal alone.
    """
    size, items = len(prior), objective.design.items
    response = np.zeros((items, size))
    curvature = _Curvature(objective, prior, response)
    curvature.item_precision = 1.0 / mode.item_variance
    diagonal = curvature.by_item + curvature.item_precision
    if items == 0:
        return Spread(curvature.shared_inverse, response, diagonal)

    def among_items(vector: Floats) -> Floats:
        return curvature.multiply(np.concatenate([np.zeros(size), vector]))[size:]

    for column in range(size):
        links = response[:, column].copy()
        if column >= objective.design.slots or items < 20_000:
            response[:, column] = _conjugate_gradients(
                among_items, lambda v: v / diagonal, links, 1e-6
            )
        else:
            response[:, column] = links / diagonal
    precision = np.empty((size, size))
    for column, unit in enumerate(np.eye(size)):
        moved = curvature.multiply(np.concatenate([unit, -response[:, column]]))
        precision[column] = moved[:size] - np.einsum("i,ij->j", moved[size:], response)
    return Spread(
        np.linalg.pinv((precision + precision.T) / 2, hermitian=True), response, 1.0 / diagonal
    )


def _likeliest_variance(evidence: Floats, information: Floats) -> float:
    """Each evidence / information is N(0, variance + 1 / information). A prior keeps it off 0."""

    def log_posterior(variance: float) -> float:
        growth = 1.0 + information * variance
        fit = float(np.sum(evidence**2 * variance / growth - np.log(growth)))
        return fit + float(np.log(variance)) - variance

    grid = _VARIANCES
    for _ in range(3):
        best = int(np.argmax([log_posterior(variance) for variance in grid]))
        found = float(grid[best])
        grid = np.geomspace(grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)], 17)
    return found


def _conjugate_gradients(
    multiply: Callable[[Floats], Floats],
    roughly_solve: Callable[[Floats], Floats],
    target: Floats,
    tolerance: float,
) -> Floats:
    solution, residual = np.zeros_like(target), target.copy()
    direction = roughly_solve(residual)
    size = first = _inner(residual, direction)
    for _ in range(200):
        if size <= tolerance * first:
            break
        moved = multiply(direction)
        length = size / _inner(direction, moved)
        solution += length * direction
        residual -= length * moved
        solved = roughly_solve(residual)
        size, previous = _inner(residual, solved), size
        direction = solved + size / previous * direction
    return solution


def _inner(left: Floats, right: Floats) -> float:
    return float(np.einsum("i,i", left, right))  # BLAS would spin threads against the kernels'


def _pull(prior: Floats, item_precision: float, vector: Floats) -> Floats:
    return np.concatenate([prior @ vector[: len(prior)], item_precision * vector[len(prior) :]])


def _penalty(prior: Floats, item_variance: float, parameters: Floats) -> float:
    return _inner(parameters, _pull(prior, 1.0 / item_variance, parameters)) / 2
