"""How sure a stage is of its estimates."""

import numpy as np

from slotwise._arrays import Floats, Ints
from slotwise.fitting.newton import spread_at
from slotwise.fitting.stages import Stage


class Posterior:
    """The stage's objective must have been evaluated last at its mode."""

    def __init__(self, stage: Stage, usual: Floats, first: int) -> None:
        design, self._first = stage.objective.design, first
        spread = spread_at(stage.objective, stage.prior, stage.mode)
        self.covariance = spread.covariance
        self.own_variances = spread.item_variances if design.items else np.zeros(len(usual))
        # How each item's log odds in the first position move with the shared parameters.
        self._loading = -spread.response if design.items else np.zeros((len(usual), design.shared))
        self._loading[:, design.slots :] += usual
        self._loading[:, first] += 1.0

    def errors(self) -> Floats:
        """Of the shared parameters."""
        return np.asarray(np.sqrt(np.abs(np.diag(self.covariance))))

    def item_errors(self) -> Floats:
        shared = np.einsum("ij,ij->i", self._loading @ self.covariance, self._loading)
        return np.asarray(np.sqrt(np.maximum(self.own_variances + shared, 0.0)))

    def draw(
        self, items: Ints, count: int, generator: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """So many draws of the errors in these items' log odds, and in the log slot effects."""
        values, vectors = np.linalg.eigh(self.covariance)
        root, variances = vectors * np.sqrt(np.maximum(values, 0.0)), self.own_variances[items]
        shared = generator.standard_normal((count, len(root))) @ root.T
        # The fitted appeals add up to the observed choices, so they are means and not medians.
        own = generator.standard_normal((count, len(items))) * np.sqrt(variances) - variances / 2
        return own + shared @ self._loading[items].T, shared - shared[:, [self._first]]


def errors_against(covariance: Floats, first: int) -> Floats:
    variances = np.diag(covariance) + covariance[first, first] - 2.0 * covariance[first]
    return np.asarray(np.sqrt(np.maximum(variances, 0.0)))
