"""Evidence loses weight as it ages, and a warm start's as live visitors outnumber or refute it."""

import math

from slotwise._arrays import Floats
from slotwise.compiled import inlined_kernel, kernel
from slotwise.policies.auto import tuning
from slotwise.policies.auto.context import product_row
from slotwise.policies.auto.product import pair_rate
from slotwise.policies.auto.state import Stage


@kernel
def forget(state: Stage, count: int, kept: float) -> None:
    """Keep this share of all evidence. The first `count` known products are all that have any."""
    if kept == 1.0:
        return
    totals, evidence, pooled = state.totals[0], state.evidence, state.pooled
    totals["no_purchases"] *= kept
    totals["exposure"] *= kept
    totals["trust"] *= kept
    totals["usual_earnings"] *= kept
    totals["settled_gain"] *= kept
    totals["pairs"] *= kept
    totals["independent_pairs"] *= kept
    totals["size_squares"] *= kept
    for values in (pooled.score, pooled.gain_slopes, pooled.arrivals, pooled.sightings):
        _scale(values, kept)
    for row in range(len(pooled.information)):
        _scale(pooled.information[row], kept)
    for row in range(product_row(state, 0)):
        _scale_context(state, row, kept)
    for item in state.scratch.known[:count]:
        for table in (evidence.wins, evidence.exposure, evidence.lead):
            _scale(table[item], kept)
        evidence.response_score[item] *= kept
        evidence.response_information[item] *= kept
        evidence.orders[item] *= kept
        evidence.order_sizes[item] *= kept
        _scale_context(state, product_row(state, item), kept)


@kernel
def erase_product(state: Stage, item: int) -> None:
    evidence = state.evidence
    for table in (evidence.wins, evidence.exposure, evidence.lead, evidence.features):
        _scale(table[item], 0.0)
    for table in (evidence.logged_wins, evidence.logged_exposure):
        _scale(table[item], 0.0)
    evidence.seen[item] = evidence.ranked[item] = False
    evidence.response_score[item] = evidence.response_information[item] = 0.0
    if evidence.orders[item] > 0.0:  # its scatter stays, as if the others' had been wider
        state.totals[0]["size_squares"] -= evidence.order_sizes[item] ** 2 / evidence.orders[item]
    evidence.orders[item] = evidence.order_sizes[item] = 0.0
    evidence.usual_price[item], state.outlook.as_of[item] = math.nan, -1
    _scale_context(state, product_row(state, item), 0.0)


@inlined_kernel
def _scale_context(state: Stage, row: int, factor: float) -> None:
    state.context.weight[row] *= factor
    _scale(state.context.score[row], factor)
    _scale(state.context.information[row], factor)


@kernel
def _scale(values: Floats, factor: float) -> None:
    for at in range(len(values)):
        value = values[at] * factor
        values[at] = value if abs(value) > 1e-100 else 0.0  # denormals are slow


@kernel
def put_on_trust(state: Stage) -> None:
    """Treat all the evidence so far as a log's, to be set aside if what follows contradicts it.

    As in a log, the rates must be relative to that of buying nothing.
    """
    totals, evidence = state.totals[0], state.evidence
    totals["trust"], totals["logged_visitors"] = 1.0, totals["logged_visitors"] + totals["visitors"]
    totals["logged_no_purchases"] = totals["exposure"] = totals["no_purchases"]
    for item, seen in enumerate(evidence.seen):
        for slot in range(evidence.wins.shape[1] if seen else 0):
            evidence.logged_wins[item, slot] = evidence.wins[item, slot]
            evidence.logged_exposure[item, slot] = evidence.exposure[item, slot]


@kernel
def review_trust(state: Stage, count: int) -> None:
    """Weigh the logged counts by how well they agree with the live ones.

    If the two agree, a product's wins divide between them as its expected wins do. Scatter beyond
    chance measures how far the log is off, and a log that is off by a
    variance τ² is worth at most 1/τ² wins to a product.
    """
    totals = state.totals[0]
    trust, logged_total = totals["trust"], totals["logged_no_purchases"]
    if trust == 0.0:
        return
    excess, noise, information, logged_wins, compared = 0.0, 0.0, 0.0, 0.0, 0.0
    for at in range(count + 1):
        if at < count:
            old_wins, old_expected, wins, expected = _product_counts(state, state.scratch.known[at])
        else:  # buying nothing is compared as one more product
            old_wins, old_expected = logged_total, logged_total
            wins, expected = totals["no_purchases"], totals["exposure"]
        new_wins, new_expected = wins - trust * old_wins, expected - trust * old_expected
        if old_expected > 0.0 and new_expected > 0.0:
            share = new_expected / (old_expected + new_expected)
            variance = (old_wins + new_wins) * share * (1.0 - share)
            if variance > 1.0:
                excess += (new_wins - share * (old_wins + new_wins)) ** 2 / variance - 1.0
                noise += 2.0 + 1.0 / variance
                information += variance
                logged_wins += old_wins
                compared += 1.0
    deserved = 1.0 / (
        1.0 + totals["visitors"] / (tuning.LOG_LIFETIME * totals["logged_visitors"] + 1.0)
    )
    if excess > tuning.CHANCE_SCATTER * math.sqrt(noise):
        error_variance = (excess - tuning.CHANCE_SCATTER * math.sqrt(noise)) / information
        deserved /= 1.0 + error_variance * logged_wins / compared
    if deserved < trust:
        _withdraw(state, count, trust - deserved)


@kernel
def _product_counts(state: Stage, item: int) -> tuple[float, float, float, float]:
    """Wins and expected wins: the log's, and then all that count."""
    evidence = state.evidence
    old_wins, old_expected, wins, expected = 0.0, 0.0, 0.0, 0.0
    for slot in range(evidence.wins.shape[1]):
        rate = pair_rate(state, item, slot)
        old_wins += evidence.logged_wins[item, slot]
        old_expected += rate * evidence.logged_exposure[item, slot]
        wins += evidence.wins[item, slot]
        expected += rate * evidence.exposure[item, slot]
    return old_wins, old_expected, wins, expected


@kernel
def _withdraw(state: Stage, count: int, share: float) -> None:
    totals, evidence = state.totals[0], state.evidence
    totals["trust"] -= share
    totals["no_purchases"] = max(
        totals["no_purchases"] - share * totals["logged_no_purchases"], 0.0
    )
    totals["exposure"] = max(totals["exposure"] - share * totals["logged_no_purchases"], 0.0)
    for item in state.scratch.known[:count]:
        for slot in range(evidence.wins.shape[1]):
            wins = evidence.wins[item, slot] - share * evidence.logged_wins[item, slot]
            exposure = evidence.exposure[item, slot] - share * evidence.logged_exposure[item, slot]
            evidence.wins[item, slot] = max(wins, 0.0)
            evidence.exposure[item, slot] = max(exposure, 0.0)
