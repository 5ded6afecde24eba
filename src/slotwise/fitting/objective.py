"""A log's likelihood as a function of the parameters, computed in parts on several threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import TypeVar

import numpy as np

from slotwise._arrays import Floats
from slotwise.fitting import kernels
from slotwise.fitting.kernels import Design

Part = TypeVar("Part")
_PARTS = 4  # fixed, so that sums are rounded alike on every machine
_THREADS = ThreadPoolExecutor(_PARTS)


class Objective:
    """Remembers each row's `chance` at the parameters that were evaluated last."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self.size = design.shared + design.items
        self.chance = np.empty(len(design.item))
        self.page_scores = np.empty(len(design.included))
        self._largest_page = int(np.diff(design.starts).max())
        parts = _PARTS if len(design.item) > 50_000 else 1
        self._bounds = np.linspace(0, len(design.included), parts + 1).astype(int).tolist()

    def evaluate(self, parameters: Floats) -> tuple[float, Floats]:
        """The log-likelihood and its gradient."""

        def part(first: int, last: int) -> Floats:
            gradient = np.zeros(self.size)
            kernels.evaluate(
                self.design, first, last, parameters, self.chance, self.page_scores, gradient
            )
            return gradient

        gradient = np.sum(self._in_parts(part), axis=0)
        return float(self.page_scores.sum()), gradient

    def multiply(self, vector: Floats) -> Floats:
        """Curvature × vector, where curvature is minus the Hessian."""

        def part(first: int, last: int) -> Floats:
            out, along = np.zeros(self.size), np.empty(self._largest_page)
            kernels.multiply(self.design, first, last, self.chance, vector, along, out)
            return out

        return np.asarray(np.sum(self._in_parts(part), axis=0))

    def curvature(self, cross: Floats | None = None) -> tuple[Floats, Floats]:
        """The block of the shared parameters, and the items' diagonal. Fills `cross` if given."""
        size = self.design.shared

        def part(first: int, last: int) -> tuple[Floats, Floats]:
            shared, by_item = np.zeros((size, size)), np.zeros(self.design.items)
            links = np.zeros((0, size)) if cross is None else cross
            kernels.curvature(
                self.design, first, last, self.chance, np.empty(size), shared, by_item, links
            )
            return shared, by_item

        parts = self._in_parts(part) if cross is None else [part(0, self._bounds[-1])]
        lower, by_item = (np.sum(sums, axis=0) for sums in zip(*parts, strict=True))
        return lower + np.tril(lower, -1).T, by_item

    def pair_counts(self, items: int) -> tuple[Floats, Floats]:
        """Each pair's choices and expected choices, items × slots."""
        wins, expected = np.zeros((2, items, self.design.slots))
        kernels.count_pairs(self.design, self.chance, wins, expected)
        return wins, expected

    def _in_parts(self, part: Callable[[int, int], Part]) -> list[Part]:
        if len(self._bounds) == 2:
            return [part(*self._bounds)]
        return list(_THREADS.map(lambda span: part(*span), pairwise(self._bounds)))
