"""The conditional logit's likelihood, gradient and curvature, over pages `first` to `last`.

A row's utility is item effect + slot effect + features·β, and its chance is exp(utility) over the
page's total, which includes 1 for the outside option if there is one. Parameters are one vector:
the slots' effects, then β, then the items' effects. A page counts `weight` times.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from slotwise._arrays import Bools, Floats, Ints
from slotwise.compiled import entry_kernel, inlined_kernel


class Design(NamedTuple):
    starts: Ints  # pages + 1
    item: NDArray[np.int32]  # rows
    slot: NDArray[np.int32]  # rows
    chosen: Bools  # rows
    features: Floats  # rows × F
    weight: Floats  # pages; 0 leaves one out
    synergy: Floats  # items × slots of factors on attraction, or 0 × 0 for none
    slots: int
    items: int  # 0 if there are no item effects
    outside: float  # 1.0, or 0.0 if every visitor chooses something
    share: float = 0.0  # of its page's one choice that a chosen row is; 0.0 to divide it equally

    @property
    def shared(self) -> int:
        """How many parameters come before the items'."""
        return self.slots + int(self.features.shape[1])


@inlined_kernel
def _utilities(design: Design, start: int, stop: int, vector: Floats, out: Floats) -> None:
    """out = (the page's rows of the design matrix) × vector."""
    slot, item, features = (
        design.slot[start:stop],
        design.item[start:stop],
        design.features[start:stop],
    )
    by_item = vector[design.slots + features.shape[1] :]
    for row in range(len(slot)):
        out[row] = vector[np.uint32(slot[row])]  # unsigned, so that no test for a negative is made
        if design.items:
            out[row] += by_item[np.uint32(item[row])]
    for column in range(features.shape[1]):
        weight = vector[design.slots + column]
        for row in range(len(slot)):
            out[row] += features[row, column] * weight


@inlined_kernel
def _spread(design: Design, start: int, stop: int, amounts: Floats, vector: Floats) -> None:
    """vector += (the page's rows of the design matrix)ᵀ × amounts."""
    slot, item, features = (
        design.slot[start:stop],
        design.item[start:stop],
        design.features[start:stop],
    )
    by_item = vector[design.slots + features.shape[1] :]
    for row in range(len(slot)):
        vector[np.uint32(slot[row])] += amounts[row]
        if design.items:
            by_item[np.uint32(item[row])] += amounts[row]
    for column in range(features.shape[1]):
        total = 0.0
        for row in range(len(slot)):
            total += features[row, column] * amounts[row]
        vector[design.slots + column] += total


@entry_kernel
def evaluate(
    design: Design,
    first: int,
    last: int,
    parameters: Floats,
    scratch: Floats,
    chance: Floats,
    page_scores: Floats,
    gradient: Floats,
    item_curvature: Floats,
) -> None:
    """Write each row's chance and each page's log-likelihood, and add to the last two arrays.

    `scratch` holds the longest page.
    """
    for page in range(first, last):
        start, stop = design.starts[page], design.starts[page + 1]
        own, chosen, item = chance[start:stop], design.chosen[start:stop], design.item[start:stop]
        page_scores[page], weight = 0.0, design.weight[page]
        if weight == 0.0:
            for row in range(len(own)):
                own[row] = 0.0
            continue
        _utilities(design, start, stop, parameters, own)
        for row in range(len(own) if len(design.synergy) else 0):
            own[row] += math.log(design.synergy[item[row], design.slot[start + row]])
        top, choices, chosen_utility = 0.0 if design.outside else -np.inf, 0, 0.0
        for row in range(len(own)):
            top, choices = max(top, own[row]), choices + chosen[row]
            chosen_utility += own[row] * chosen[row]
        total = math.exp(-top) if design.outside else 0.0
        for row in range(len(own)):
            own[row] = math.exp(own[row] - top)
            total += own[row]
        share, scale = design.share if design.share else 1.0 / max(choices, 1), 1.0 / total
        page_scores[page] = weight * (chosen_utility * share - top - math.log(total))
        for row in range(len(own)):
            own[row] *= scale
            scratch[row] = weight * (share * chosen[row] - own[row])
            if design.items:
                item_curvature[np.uint32(item[row])] += weight * own[row] * (1.0 - own[row])
        _spread(design, start, stop, scratch, gradient)


@entry_kernel
def multiply(
    design: Design,
    first: int,
    last: int,
    chance: Floats,
    vector: Floats,
    scratch: Floats,
    out: Floats,
) -> None:
    """Add (curvature × vector) to `out`."""
    for page in range(first, last):
        start, stop = design.starts[page], design.starts[page + 1]
        weight = design.weight[page]
        if weight == 0.0:
            continue
        _utilities(design, start, stop, vector, scratch)
        own, mean = chance[start:stop], 0.0
        for row in range(len(own)):
            mean += own[row] * scratch[row]
        for row in range(len(own)):
            scratch[row] = weight * own[row] * (scratch[row] - mean)
        _spread(design, start, stop, scratch, out)


@entry_kernel
def curvature(
    design: Design,
    first: int,
    last: int,
    chance: Floats,
    mean: Floats,
    shared: Floats,
    cross: Floats,
) -> None:
    """Add each page's Σ p·zzᵀ − (Σ p·z)(Σ p·z)ᵀ to the lower triangle of `shared`, and to `cross`
    (items × shared) unless that is empty. `mean` is scratch.
    """
    slots, width = design.slots, design.features.shape[1]
    for page in range(first, last):
        start, stop = design.starts[page], design.starts[page + 1]
        times = design.weight[page]
        if times == 0.0:
            continue
        for parameter in range(len(mean)):
            mean[parameter] = 0.0
        for row in range(start, stop):
            weight, slot = times * chance[row], design.slot[row]
            mean[slot] += chance[row]
            shared[slot, slot] += weight
            for column in range(width):
                weighted = weight * design.features[row, column]
                mean[slots + column] += chance[row] * design.features[row, column]
                shared[slots + column, slot] += weighted
                for other in range(column + 1):
                    shared[slots + column, slots + other] += weighted * design.features[row, other]
        for parameter, value in enumerate(mean):
            for other in range(parameter + 1 if value != 0.0 else 0):
                shared[parameter, other] -= times * value * mean[other]
        for row in range(start, stop if len(cross) else start):
            weight, links = times * chance[row], cross[design.item[row]]
            for parameter in range(len(mean)):
                links[parameter] -= weight * mean[parameter]
            links[design.slot[row]] += weight
            for column in range(width):
                links[slots + column] += weight * design.features[row, column]


@entry_kernel
def count_pairs(design: Design, chance: Floats, wins: Floats, expected: Floats) -> None:
    """Add each pair's choices, and the choices that `chance` expects of it. Both items × slots."""
    for page in range(len(design.weight)):
        start, stop = design.starts[page], design.starts[page + 1]
        choices, weight = 0, design.weight[page]
        for row in range(start, stop):
            choices += design.chosen[row]
        for row in range(start, stop if weight else start):
            expected[design.item[row], design.slot[row]] += weight * chance[row]
            if design.chosen[row]:
                share = design.share if design.share else 1.0 / choices
                wins[design.item[row], design.slot[row]] += weight * share


@entry_kernel
def synergy_moments(
    wins: Floats, expected: Floats, totals: Floats, variance: float
) -> tuple[float, float]:
    """Weighted sums of the pairs' scatter beyond chance, and of what a variance of 1 would add."""
    excess, scale = 0.0, 0.0
    for item in range(len(wins)):
        for slot in range(wins.shape[1]):
            won, mean = wins[item, slot], expected[item, slot]
            absorbed, weight = mean / totals[item], 1.0 / (1.0 + variance * mean) ** 2
            # Choices stand in for μ as the noise, so that a choice shared among rows counts less.
            excess += weight * ((won - mean) ** 2 - won * min(won, 1.0) + mean * absorbed)
            scale += weight * (1.0 - absorbed) * mean * mean
    return excess, scale
