"""The posterior mode by Newton's method, and the Gaussian around it (Laplace's approximation)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from slotwise._arrays import Floats
from slotwise.fitting.objective import Objective

MAX_STEPS = 100
_LARGE_CATALOG = 50_000
_VARIANCES = np.geomspace(1e-4, 25.0, 25)


@dataclass
class Mode:
    parameters: Floats
    item_variance: float
    converged: bool = False


@dataclass(frozen=True)
class Spread:
    covariance: Floats  # of the shared parameters
    response: Floats  # items × shared: an item's effect moves by −response·(their change)
    item_variances: Floats  # given the shared parameters


def find_mode(
    objective: Objective,
    prior: Floats,
    start: Mode,
    learn_variance: bool = True,
    tolerance: float = 1e-6,
    on_step: Callable[[], None] = lambda: None,
) -> Mode:
    """`prior` is the precision of the shared parameters; item effects are N(0, item_variance).

    It stops after a step that gains under `tolerance` for each parameter. The error that such a
    step leaves is a small part of √tolerance standard errors.
    """
    size, parameters, variance = len(prior), start.parameters, start.item_variance
    has_items = objective.size > size
    value, gradient = objective.evaluate(parameters)
    settled, moved = not (has_items and learn_variance), np.inf
    for number in range(MAX_STEPS):
        if moved > 0.3 or not has_items:  # with items it only has to be roughly right
            shared = objective.rough_curvature() if has_items else objective.curvature()[0]
            inverse = _inverse(shared + prior)
            moved = 0.0
        if not settled and number >= 1:
            change = (
                _likeliest_variance(parameters[size:], gradient[size:], objective.item_curvature)
                / variance
            )
            variance *= min(change, 4.0) ** (1.0 if number < 10 else 0.5)
            settled = number > 2 and abs(np.log(change)) < 0.02 * (1 + number // 20)
        slope = gradient - _pull(prior, 1.0 / variance, parameters)
        step = _newton_step(objective, prior, variance, inverse, slope)
        promised = _inner(slope, step) / 2
        before = value - _penalty(prior, variance, parameters)
        step *= min(1.0, 5.0 / max(np.abs(step).max(), 1e-300))
        for _ in range(40):
            value, gradient = objective.evaluate(parameters + step)
            if value - _penalty(prior, variance, parameters + step) >= before - 1e-12 * abs(before):
                break
            step /= 2
        parameters, moved = parameters + step, moved + np.abs(step[:size]).max()
        on_step()
        if settled and promised < tolerance * (objective.size if has_items else 0.1):
            return Mode(parameters, variance, converged=True)
    return Mode(parameters, variance, converged=False)


def _newton_step(
    objective: Objective, prior: Floats, variance: float, inverse: Floats, slope: Floats
) -> Floats:
    size, diagonal = len(prior), objective.item_curvature + 1.0 / variance

    def roughly_solve(vector: Floats) -> Floats:
        """Leaves out the links among items, and between them and the shared parameters."""
        return np.concatenate([inverse @ vector[:size], vector[size:] / diagonal])

    def multiply(vector: Floats) -> Floats:
        return objective.multiply(vector) + _pull(prior, 1.0 / variance, vector)

    return (
        _conjugate_gradients(multiply, roughly_solve, slope, 1e-3)
        if len(diagonal)
        else roughly_solve(slope)
    )


def spread_at(objective: Objective, prior: Floats, mode: Mode) -> Spread:
    """The shared parameters' covariance allows for the item effects that move with them.

    It is the inverse of shared − crossᵀ·response, where response = (the items' block)⁻¹·cross.
    In a large catalog the slots' response comes from that block's diagonal alone.
    """
    size, slots = len(prior), objective.design.slots
    shared, cross = objective.curvature(with_items=True)
    diagonal = objective.item_curvature + 1.0 / mode.item_variance
    response = cross / diagonal[:, None]

    def among_items(vector: Floats) -> Floats:
        return (
            objective.multiply(np.concatenate([np.zeros(size), vector]))[size:]
            + vector / mode.item_variance
        )

    large = len(diagonal) >= _LARGE_CATALOG
    for column in range(slots if large else 0, size if len(diagonal) else 0):
        tolerance = 1e-4 if large else 1e-12
        response[:, column] = _conjugate_gradients(
            among_items, lambda v: v / diagonal, cross[:, column], tolerance
        )
    lower = np.tril(response.T @ cross)  # the half that has the features' exact responses
    return Spread(_inverse(shared + prior - lower - np.tril(lower, -1).T), response, 1.0 / diagonal)


def _inverse(precision: Floats) -> Floats:
    """A direction that nothing determines gets a vast variance, and not an error."""
    scale = 1.0 / np.sqrt(np.maximum(np.diag(precision), 1e-300))
    values, vectors = np.linalg.eigh(precision * np.outer(scale, scale))
    scaled = vectors * scale[:, None]
    return np.asarray(scaled / np.maximum(np.abs(values), 1e-12) @ scaled.T, np.float64)


def _likeliest_variance(effects: Floats, gradient: Floats, information: Floats) -> float:
    """Each item's evidence / information is N(0, variance + 1 / information).

    A weak prior keeps the variance off zero.
    """
    evidence = gradient + information * effects

    def log_posterior(variance: float) -> float:
        growth = 1.0 + information * variance
        fit = float(np.sum(evidence**2 * variance / growth - np.log(growth)))
        return fit + float(np.log(variance)) - variance

    grid = _VARIANCES
    for _ in range(2):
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
