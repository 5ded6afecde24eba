"""How a page shares out its visitor's attention: rivalry between its products, and scrolling.

    chance of a win in a slot = attraction / (1 + rivalry · Σ attraction)

At a rivalry of 1 this is the paper's model, and at 0 each slot is clicked independently. A visitor
who makes n choices has a rivalry of 1/n.
"""

import math

from slotwise._arrays import EMPTY, Ints
from slotwise.compiled import inlined_kernel, kernel
from slotwise.policies.auto import tuning
from slotwise.policies.auto.product import no_purchase_rate, win_weight
from slotwise.policies.auto.state import CONVERSION, Stage
from slotwise.policies.requests import UNREPORTED, Lesson


@kernel
def count_pairs(state: Stage, items: Ints, shown: float) -> None:
    """Count the pairs of wins on this page. `shown` is the sum of the scratch `rates`."""
    totals, scratch, wins = state.totals[0], state.scratch, 0.0
    if totals["stage"] == CONVERSION:
        return
    total = no_purchase_rate(state) + totals["rivalry"] * shown
    for slot, at in enumerate(items):
        if at != EMPTY and scratch.wins[slot] > 0.0:
            wins += 1.0
            totals["independent_pairs"] += (shown - scratch.rates[slot]) / total
    totals["pairs"] += wins * (wins - 1.0)


@kernel
def learn_rivalry(state: Stage) -> None:
    """Two wins share a page (1 − rivalry) times as often as they would if they were independent."""
    totals = state.totals[0]
    if totals["stage"] == CONVERSION:
        return
    pairs = totals["pairs"] + tuning.RIVALRY_DOUBT * math.sqrt(2.0 * totals["pairs"])
    totals["rivalry"] = max(1.0 - pairs / (totals["independent_pairs"] + 1.0), tuning.LEAST_RIVALRY)


@kernel
def share_attention(state: Stage, lesson: Lesson, shown: float) -> float:
    """Turn the scratch `rates` into chances and `exposures` into this page's, and write `weights`.

    Returns the wins that were expected. Whoever has chosen stops scrolling, so the slots that were
    seen are no fair sample. As in Kaplan and Meier's estimate, a slot is then judged only on those
    who came to it without having chosen, against the rates that were still ahead of them.
    """
    totals, scratch, pooled = state.totals[0], state.scratch, state.pooled
    rivalry = totals["rivalry"]
    total = no_purchase_rate(state) + rivalry * shown
    ahead, undecided = total, 1.0
    for slot, at in enumerate(lesson.items):
        if at == EMPTY:
            continue
        attention, rate = 1.0 / total, scratch.rates[slot]
        if lesson.seen != UNREPORTED:
            arriving = max(undecided, 0.0)
            pooled.arrivals[slot] += arriving
            pooled.sightings[slot] += arriving * (slot < lesson.seen)
            attention = (slot < lesson.seen) * arriving / ahead / _reach(state, slot)
        scratch.exposures[slot] *= attention
        scratch.rates[slot] = rate * attention
        scratch.weights[slot] = win_weight(state, scratch.rates[slot])
        ahead -= rivalry * rate
        undecided -= rivalry * scratch.wins[slot]
    totals["exposure"] += 1.0 / total
    totals["no_purchases"] = max(totals["no_purchases"] + undecided, 0.0)
    return float(shown / total)


@inlined_kernel
def _reach(state: Stage, slot: int) -> float:
    """The chance that a visitor who has not chosen scrolls so far. Position effects include it."""
    return float((state.pooled.sightings[slot] + 1.0) / (state.pooled.arrivals[slot] + 1.0))


@kernel
def expect_reach(state: Stage) -> None:
    """A slot that nobody sees gets no evidence, so its prior must say that it is worth little."""
    fit = state.fit
    if not state.totals[0]["knows_curve"]:
        for slot in range(len(fit.log_reach)):
            log_reach = math.log(_reach(state, slot))
            fit.prior_mean[slot] += log_reach - fit.log_reach[slot]
            fit.log_reach[slot] = log_reach
