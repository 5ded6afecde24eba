"""Evidence loses weight as it ages, and a warm start's as live visitors outnumber or refute it."""

import math

from slotwise._arrays import Floats
from slotwise._compile import kernel
from slotwise.policies.auto.product import pair_rate
from slotwise.policies.auto.state import AutoState


@kernel
def forget(state: AutoState, kept: float) -> None:
    if kept == 1.0:
        return
    totals, context = state.totals[0], state.context
    totals["no_purchases"] *= kept
    totals["exposure"] *= kept
    totals["trust"] *= kept
    for table in (state.evidence.wins, state.evidence.exposure, context.score, context.information):
        _scale(table, kept)
    for row in range(len(context.weight)):
        context.weight[row] *= kept


@kernel
def _scale(table: Floats, factor: float) -> None:
    for row in range(table.shape[0]):
        for column in range(table.shape[1]):
            value = table[row, column] * factor
            table[row, column] = value if abs(value) > 1e-100 else 0.0  # denormals are slow


@kernel
def review_trust(state: AutoState) -> None:
    """Weigh the logged counts by how well they agree with the live ones.

    If the two agree, a product's wins divide between them as its expected wins do. Scatter beyond
    three standard errors of chance measures how far the log is off, and a log that is off by a
    variance τ² is worth at most 1/τ² wins to a product.
    """
    totals = state.totals[0]
    trust, logged_total = totals["trust"], totals["logged_no_purchases"]
    if trust == 0.0:
        return
    excess, noise, information, logged_wins, compared = 0.0, 0.0, 0.0, 0.0, 0.0
    for item in range(len(state.revenue) + 1):
        if item < len(state.revenue):
            old_wins, old_expected, wins, expected = _product_counts(state, item)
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
    deserved = 1.0 / (1.0 + totals["visitors"] / (4.0 * totals["logged_visitors"] + 1.0))
    if excess > 3.0 * math.sqrt(noise):
        error_variance = (excess - 3.0 * math.sqrt(noise)) / information
        deserved /= 1.0 + error_variance * logged_wins / compared
    if deserved < trust:
        _withdraw(state, trust - deserved)


@kernel
def _product_counts(state: AutoState, item: int) -> tuple[float, float, float, float]:
    """Wins and expected wins: the log's, and then all that count."""
    evidence = state.evidence
    old_wins, old_expected, wins, expected = 0.0, 0.0, 0.0, 0.0
    for slot in range(evidence.wins.shape[1] if evidence.seen[item] else 0):
        rate = pair_rate(state, item, slot)
        old_wins += evidence.logged_wins[item, slot]
        old_expected += rate * evidence.logged_exposure[item, slot]
        wins += evidence.wins[item, slot]
        expected += rate * evidence.exposure[item, slot]
    return old_wins, old_expected, wins, expected


@kernel
def _withdraw(state: AutoState, share: float) -> None:
    totals, evidence = state.totals[0], state.evidence
    totals["trust"] -= share
    totals["no_purchases"] = max(
        totals["no_purchases"] - share * totals["logged_no_purchases"], 0.0
    )
    totals["exposure"] = max(totals["exposure"] - share * totals["logged_no_purchases"], 0.0)
    for item in range(evidence.wins.shape[0]):
        for slot in range(evidence.wins.shape[1]):
            wins = evidence.wins[item, slot] - share * evidence.logged_wins[item, slot]
            exposure = evidence.exposure[item, slot] - share * evidence.logged_exposure[item, slot]
            evidence.wins[item, slot] = max(wins, 0.0)
            evidence.exposure[item, slot] = max(exposure, 0.0)
