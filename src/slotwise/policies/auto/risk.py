"""Keeps the running total above 1 − risk of what the shop's own layouts would have earned.

As in conservative bandits (Wu et al., 2016; Kazerouni et al., 2017), exploring is paid for from an
allowance and from what has been gained. Each pair's `lead` records how much more it was shown than
the shop would have shown it, so every refit judges the whole past by what is known now.
"""

import math

from slotwise._arrays import EMPTY, Ints
from slotwise._random import Stream, uniform
from slotwise.compiled import inlined_kernel, kernel
from slotwise.policies.auto import tuning
from slotwise.policies.auto.context import bounded_exp
from slotwise.policies.auto.product import outside_rate, pair_rate
from slotwise.policies.auto.shifts import measure
from slotwise.policies.auto.state import Funnel, Stage
from slotwise.policies.requests import Candidates, Request


@kernel
def keep_within_risk(
    state: Stage, stream: Stream, request: Request, wins: float, items: Ints
) -> None:
    """Put the shop's layout in the place of `items`, as often as the allowance demands.

    A decision changes no account, so this holds however late the outcomes come, on any replica.
    """
    totals, risk = state.totals[0], request.risk
    if risk >= 1.0:
        return
    if risk > 0.0 and totals["exposure"] + totals["trust"] > 0.0:
        allowed = _share_to_spend(wins) * risk
        if totals["ordered_visitors"] > 0.0:
            # A surplus is spent, or a debt repaid, over as many visitors as have come so far.
            allowed += totals["standing"] + allowed
        loss = _likely_loss(state, request, items)
        if loss <= 0.0 or uniform(stream) * loss < allowed:
            return
    for slot, at in enumerate(request.usual):
        items[slot] = at


@inlined_kernel
def _share_to_spend(wins: float) -> float:
    """Until there are wins to judge by, a loss is estimated from priors that may not fit."""
    earned = wins / (wins + tuning.RISK_WINS)
    return tuning.FIRST_RISK_SPENT + earned * (tuning.RISK_SPENT - tuning.FIRST_RISK_SPENT)


@kernel
def count_wins(state: Stage, count: int) -> None:
    wins = 0.0
    for item in state.scratch.known[:count]:
        for won in state.evidence.wins[item]:
            wins += won
    state.totals[0]["wins"] = wins


@inlined_kernel
def _likely_loss(state: Stage, request: Request, items: Ints) -> float:
    """What `items` may lose against the shop's layout, as a share of what that earns."""
    bench, candidates = state.bench, request.candidates
    usual = _add_stakes(state, candidates, request.usual, -1.0)
    gain, variance = _add_stakes(state, candidates, items, 1.0) - usual, 0.0
    for layout in (items, request.usual):
        for at in layout:
            if at != EMPTY:
                doubt = state.outlook.doubt[candidates.products[at]]
                unsure = doubt * doubt + bench.lift_variance[at] + bench.worth_variance[at]
                variance += bench.stake[at] ** 2 * unsure
                bench.stake[at] = 0.0
    return (tuning.CAUTION * math.sqrt(variance) - gain) / usual if usual > 0.0 else 0.0


@kernel
def _add_stakes(state: Stage, candidates: Candidates, layout: Ints, sign: float) -> float:
    """What the layout should earn. Adds its slope in each candidate's log rate to their stakes."""
    rates, total, earned = state.scratch.rates, outside_rate(state), 0.0
    for slot, at in enumerate(layout):
        if at != EMPTY:
            lift = bounded_exp(state.bench.log_lift[at]) * state.scratch.slot_lift[slot]
            rates[slot] = pair_rate(state, candidates.products[at], slot) * lift
            total, earned = total + rates[slot], earned + candidates.values[at] * rates[slot]
    for slot, at in enumerate(layout):
        if at != EMPTY:
            margin = candidates.values[at] - earned / total
            state.bench.stake[at] += sign * margin * rates[slot] / total
    return earned / total


@inlined_kernel
def product_gain(state: Stage, item: int) -> float:
    """What the product has earned beyond what it would have in the shop's layouts."""
    gain = 0.0
    for slot in range(len(state.outlook.effects)):
        gain += state.evidence.lead[item, slot] * pair_rate(state, item, slot)
    return gain


@inlined_kernel
def audit_product(state: Stage, item: int) -> tuple[float, float]:
    """The gain of the product that was fitted last, and the variance that its appeal gives that.

    Adds the gain's slope in each shared parameter to the scratch `gradient`.
    """
    scratch, gain, variance = state.scratch, 0.0, state.outlook.doubt[item] ** 2
    for slot in range(len(state.outlook.effects)):
        part = state.evidence.lead[item, slot] * pair_rate(state, item, slot)
        scratch.gradient[slot] += part
        gain += part
    for parameter, link in enumerate(scratch.link):
        scratch.gradient[parameter] -= gain * link * variance
    return gain, gain * gain * variance


@kernel
def write_gain(state: Stage, gain: float, variance: float) -> None:
    """Finish the audit, given the sums over all products."""
    totals, fit, slopes = state.totals[0], state.fit, state.scratch.gradient
    slots = len(state.outlook.effects)
    gain += totals["settled_gain"]
    for column, slope in enumerate(state.pooled.gain_slopes):
        gain += slope * fit.shared[slots + column]
        slopes[slots + column] += slope
    for row in range(len(slopes)):
        for column in range(len(slopes)):
            variance += slopes[row] * fit.covariance[row, column] * slopes[column]
    totals["gain"], totals["gain_variance"] = gain, max(variance, 0.0)


@inlined_kernel
def write_standing(funnel: Funnel) -> None:
    """The first stage judges the past at the conversions of its day, and the second corrects it."""
    first, second = funnel.first.totals[0], funnel.conversion.totals[0]
    deviation = math.sqrt(first["gain_variance"] + second["gain_variance"])
    cautious = first["gain"] + second["gain"] - tuning.CAUTION * deviation
    first["standing"] = cautious / first["usual_earnings"] if first["usual_earnings"] > 0.0 else 0.0


@kernel
def add_lead(state: Stage, candidates: Candidates, at: int, slot: int, lead: float) -> None:
    """`lead` is how the gain grows with the pair's rate at its product's centre."""
    item = candidates.products[at]
    state.evidence.lead[item, slot] += lead
    measure(state, candidates, at, item)
    tie_gain_to_coefficients(state, lead * pair_rate(state, item, slot))


@inlined_kernel
def tie_gain_to_coefficients(state: Stage, gain: float) -> None:
    """A gain at the scratch `away` from a centre must be judged again as coefficients change."""
    slots = len(state.outlook.effects)
    for column, away in enumerate(state.scratch.away):
        state.pooled.gain_slopes[column] += gain * away
        state.totals[0]["settled_gain"] -= gain * away * state.fit.shared[slots + column]


def restart_account(state: Stage, goal: int) -> None:
    """What was gained toward one goal says nothing of another."""
    state.totals["goal"] = goal
    for total in (
        "ordered_visitors",
        "usual_earnings",
        "settled_gain",
        "gain",
        "gain_variance",
        "standing",
    ):
        state.totals[total] = 0.0
    state.evidence.lead[state.evidence.seen] = 0.0
    state.pooled.gain_slopes[:] = 0.0
    state.bench.worth_variance[:] = 0.0  # under the goal of clicks, nothing writes it again
