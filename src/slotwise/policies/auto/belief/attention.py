"""How a page shares out its visitor's attention: rivalry between its products, and scrolling.

    chance of a win in a slot = attraction / (1 + rivalry · Σ attraction)

At a rivalry of 1 this is the paper's model, and at 0 each slot is clicked independently. An
attraction is a rate ÷ that of choosing nothing, which is on every page and is counted as one.
"""

import math
from typing import NamedTuple

from slotwise._arrays import Floats
from slotwise.compiled import inlined_kernel, kernel
from slotwise.policies.auto import tuning
from slotwise.policies.auto.fields import drifting, evidence, learned
from slotwise.policies.requests import UNREPORTED


class Attention(NamedTuple):
    passes: Floats = drifting()  # visitors who chose nothing
    exposure: Floats = drifting()  # of that choice
    level: Floats = learned(start=1.0)  # a factor on all attractions, for a change in tracking
    rivalry: Floats = learned(start=1.0)
    pairs: Floats = evidence()  # of wins on one page
    independent_pairs: Floats = evidence()  # how many there would have been without rivalry
    arrivals: Floats = evidence("K")  # who said what they saw, and made no choice above the slot
    sightings: Floats = evidence("K")  # those of them who saw it


@inlined_kernel
def passing_rate(attention: Attention) -> float:
    return float((attention.passes[0] + 1.0) / (attention.exposure[0] + 1.0) / attention.level[0])


@inlined_kernel
def win_weight(attention: Attention, chance: float) -> float:
    """An independent win that is likely varies less than a Poisson count, and so tells more."""
    return float(1.0 / (1.0 - (1.0 - attention.rivalry[0]) * min(chance, tuning.SUREST_WIN)))


@inlined_kernel
def reach(attention: Attention, slot: int) -> float:
    """The chance that a visitor who has not chosen scrolls so far. Position effects include it."""
    return float((attention.sightings[slot] + 1.0) / (attention.arrivals[slot] + 1.0))


@kernel
def observe(attention: Attention, rates: Floats, wins: Floats, seen: int, shares: Floats) -> float:
    """Write each slot's chance ÷ its rate into `shares`. Returns the wins that were expected.

    Whoever has chosen stops scrolling, so the slots that were seen are no fair sample. As in Kaplan
    and Meier's estimate, a slot is then judged only on those who came to it without having chosen,
    against the rates that were still ahead of them.
    """
    rivalry, shown, won = attention.rivalry[0], 0.0, 0.0
    for rate in rates:
        shown += rate
    ahead = total = passing_rate(attention) + rivalry * shown
    for slot, rate in enumerate(rates):
        shares[slot] = 1.0 / total
        if seen != UNREPORTED and rate > 0.0:
            arriving = max(1.0 - rivalry * won, 0.0)
            attention.arrivals[slot] += arriving
            attention.sightings[slot] += arriving * (slot < seen)
            shares[slot] = (slot < seen) * arriving / ahead / reach(attention, slot)
        attention.independent_pairs[0] += wins[slot] * (shown - rate) / total
        ahead, won = ahead - rivalry * rate, won + wins[slot]
    attention.pairs[0] += won * (won - 1.0)
    attention.exposure[0] += 1.0 / total / attention.level[0]
    attention.passes[0] = max(attention.passes[0] + 1.0 - rivalry * won, 0.0)
    return float(shown / total)


@inlined_kernel
def learn_rivalry(attention: Attention) -> None:
    """Two wins share a page (1 − rivalry) times as often as they would if they were independent."""
    pairs = attention.pairs[0] + tuning.RIVALRY_MARGIN * math.sqrt(2.0 * attention.pairs[0])
    rivalry = 1.0 - pairs / (attention.independent_pairs[0] + 1.0)
    attention.rivalry[0] = max(rivalry, tuning.LEAST_RIVALRY)
