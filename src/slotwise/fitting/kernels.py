"""The conditional logit's likelihood, gradient and curvature, over pages `first` to `last`.

A row's utility is item effect + slot effect + features·β, and its chance is exp(utility) over the
page's total, which includes 1 for the outside option if there is one. Parameters are one vector:
the slots' effects, then β, then the items' effects.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from slotwise._arrays import Bools, Floats, Ints
from slotwise._compile import entry_kernel, inlined_kernel


class Design(NamedTuple):
    starts: Ints  # pages + 1
    item: NDArray[np.int32]  # rows
    slot: NDArray[np.int32]  # rows
    chosen: Bools  # rows
    features: Floats  # rows × F
    included: Bools  # pages
    synergy: Floats  # items × slots of factors on attraction, or 0 × 0 for none
    slots: int
    items: int  # 0 if there are no item effects
    outside: float  # 1.0, or 0.0 if every visitor chooses something

    @property
    def shared(self) -> int:
        """How many parameters come before the items'."""
        return self.slots + int(self.features.shape[1])


@inlined_kernel
def _dot(design: Design, row: int, vector: Floats) -> float:
    width = design.features.shape[1]
    total: float = vector[design.slot[row]]
    for column in range(width):
        total += design.features[row, column] * vector[design.slots + column]
    if design.items:
        total += vector[design.slots + width + design.item[row]]
    return total


@inlined_kernel
def _add(design: Design, row: int, amount: float, vector: Floats) -> None:
    width = design.features.shape[1]
    vector[design.slot[row]] += amount
    for column in range(width):
        vector[design.slots + column] += design.features[row, column] * amount
    if design.items:
        vector[design.slots + width + design.item[row]] += amount


@entry_kernel
def evaluate(
    design: Design,
    first: int,
    last: int,
    parameters: Floats,
    chance: Floats,
    page_scores: Floats,
    gradient: Floats,
) -> None:
    """Write each row's chance and each page's log-likelihood, and add to the gradient.

    Several chosen rows share their page's one choice equally.
    """
    for page in range(first, last):
        start, stop = design.starts[page], design.starts[page + 1]
        page_scores[page] = 0.0
        if not design.included[page]:
            for row in range(start, stop):
                chance[row] = 0.0
            continue
        top, choices, chosen_utility = 0.0 if design.outside else -np.inf, 0, 0.0
        for row in range(start, stop):
            utility = _dot(design, row, parameters)
            if len(design.synergy):
                utility += math.log(design.synergy[design.item[row], design.slot[row]])
            chance[row], top = utility, max(top, utility)
            choices += design.chosen[row]
            chosen_utility += utility * design.chosen[row]
        total = math.exp(-top) if design.outside else 0.0
        for row in range(start, stop):
            chance[row] = math.exp(chance[row] - top)
            total += chance[row]
        share, scale = 1.0 / max(choices, 1), 1.0 / total
        page_scores[page] = chosen_utility * share - top - math.log(total)
        for row in range(start, stop):
            chance[row] *= scale
            _add(design, row, share * design.chosen[row] - chance[row], gradient)


@entry_kernel
def multiply(
    design: Design,
    first: int,
    last: int,
    chance: Floats,
    vector: Floats,
    along: Floats,
    out: Floats,
) -> None:
    """Add (curvature × vector) to `out`. `along` is scratch, a number for each row of a page."""
    for page in range(first, last):
        start, stop = design.starts[page], design.starts[page + 1]
        mean = 0.0
        for row in range(start, stop):
            along[row - start] = _dot(design, row, vector)
            mean += chance[row] * along[row - start]
        for row in range(start, stop):
            _add(design, row, chance[row] * (along[row - start] - mean), out)


@entry_kernel
def curvature(
    design: Design,
    first: int,
    last: int,
    chance: Floats,
    mean: Floats,
    shared: Floats,
    by_item: Floats,
    cross: Floats,
) -> None:
    """Add each page's Σ p·zzᵀ − (Σ p·z)(Σ p·z)ᵀ: to the lower triangle of `shared`, to the
    diagonal `by_item`, and to `cross` (items × shared) unless that is empty. `mean` is scratch.
    """
    slots, width = design.slots, design.features.shape[1]
    for page in range(first, last):
        start, stop = design.starts[page], design.starts[page + 1]
        for parameter in range(len(mean)):
            mean[parameter] = 0.0
        for row in range(start, stop):
            weight, slot = chance[row], design.slot[row]
            mean[slot] += weight
            shared[slot, slot] += weight
            for column in range(width):
                weighted = weight * design.features[row, column]
                mean[slots + column] += weighted
                shared[slots + column, slot] += weighted
                for other in range(column + 1):
                    shared[slots + column, slots + other] += weighted * design.features[row, other]
            if design.items:
                by_item[design.item[row]] += weight * (1.0 - weight)
        for parameter, value in enumerate(mean):
            for other in range(parameter + 1 if value != 0.0 else 0):
                shared[parameter, other] -= value * mean[other]
        for row in range(start, stop if len(cross) else start):
            weight, links = chance[row], cross[design.item[row]]
            for parameter in range(len(mean)):
                links[parameter] -= weight * mean[parameter]
            links[design.slot[row]] += weight
            for column in range(width):
                links[slots + column] += weight * design.features[row, column]


@entry_kernel
def count_pairs(design: Design, chance: Floats, wins: Floats, expected: Floats) -> None:
    """Add each pair's choices, and the choices that `chance` expects of it. Both items × slots."""
    for page in range(len(design.included)):
        start, stop = design.starts[page], design.starts[page + 1]
        choices = 0
        for row in range(start, stop):
            choices += design.chosen[row]
        for row in range(start, stop if design.included[page] else start):
            expected[design.item[row], design.slot[row]] += chance[row]
            if design.chosen[row]:
                wins[design.item[row], design.slot[row]] += 1.0 / choices
