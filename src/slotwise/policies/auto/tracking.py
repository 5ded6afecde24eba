"""Notices that a shop has begun to send clicks, or now sends far more or fewer of them.

Such a change says nothing about any product. So the evidence from before it is kept, and scaled to
the new level. Sales without clicks count as a thin sample of clicks until real ones contradict
that, and as conversions of the clicks that they must have had.
"""

import math

from slotwise.compiled import inlined_kernel, kernel
from slotwise.policies.auto import tuning
from slotwise.policies.auto.conversion import carry_sales_over
from slotwise.policies.auto.forgetting import put_on_trust
from slotwise.policies.auto.product import no_purchase_rate
from slotwise.policies.auto.refit import relevel
from slotwise.policies.auto.shifts import expect_price_effect
from slotwise.policies.auto.state import CLICKS, Funnel
from slotwise.policies.requests import BOUGHT, CLICKED, CLICKS_GOAL, Lesson


@kernel
def watch_tracking(funnel: Funnel, lesson: Lesson, wins: float, purchases: float) -> None:
    """`wins` and `purchases` are those that the two stages expected of this lesson."""
    window, totals = funnel.tracking[0], funnel.first.totals[0]
    window["views"] += 1.0
    window["expected_wins"] += wins
    window["expected_purchases"] += purchases
    for reaction in lesson.reactions:
        window["clicks"] += reaction >= CLICKED
        window["purchases"] += reaction == BOUGHT
    if totals["stage"] == CLICKS:
        if max(window["clicks"], window["expected_wins"]) < tuning.TRACKING_WINDOW:
            return
        _follow_jump(funnel)
    elif window["clicks"] > window["purchases"]:
        # The more was learned from sales alone, the more exactly it must be scaled.
        visitors = totals["visitors"] + totals["trust"] * totals["logged_visitors"]
        sales = max(visitors - totals["no_purchases"], 0.0)
        if window["clicks"] < min(sales, tuning.TRACKING_WINDOW):
            return
        if window["clicks"] >= tuning.LEAST_CLICKS_PER_SALE * window["purchases"]:
            _begin_with_clicks(funnel, sales)
    window["views"] = window["clicks"] = window["purchases"] = 0.0
    window["expected_wins"] = window["expected_purchases"] = 0.0


@inlined_kernel
def _begin_with_clicks(funnel: Funnel, sales: float) -> None:
    first, window = funnel.first, funnel.tracking[0]
    conversion = tuning.TYPICAL_CONVERSION
    if first.totals[0]["goal"] != CLICKS_GOAL:  # under that goal the wins were clicks all along
        conversion = min(
            (window["expected_wins"] + 1.0) / (window["clicks"] + 1.0 / conversion), 1.0
        )
        relevel(first, _on_attraction(funnel, 1.0 / conversion))
        if sales >= 1.0:
            relevel(first, 1.0 / no_purchase_rate(first))
            put_on_trust(first)
            carry_sales_over(funnel)
    relevel(funnel.conversion, conversion)
    first.totals[0]["stage"], first.totals[0]["next_refit"] = CLICKS, 0.0
    window["freshness"] = 1.0 / (1.0 + sales / tuning.SETTLED_SALES)
    if first.totals[0]["ordered_visitors"] > 0.0:
        expect_price_effect(first)


@inlined_kernel
def _follow_jump(funnel: Funnel) -> None:
    window = funnel.tracking[0]
    jump = (window["clicks"] + 1.0) / (window["expected_wins"] + 1.0)
    if abs(math.log(jump)) < math.log(tuning.LEVEL_JUMP):
        return
    # The Poisson log odds that purchases stayed as they were, against their following the clicks.
    odds = window["expected_purchases"] * (1.0 - 1.0 / jump) - window["purchases"] * math.log(jump)
    if odds > tuning.JUMP_EVIDENCE:
        relevel(funnel.first, _on_attraction(funnel, jump))
        relevel(funnel.conversion, 1.0 / jump)
        funnel.first.totals[0]["next_refit"] = 0.0


@inlined_kernel
def _on_attraction(funnel: Funnel, jump: float) -> float:
    """The factor on all attractions that gives this factor on the wins."""
    window = funnel.tracking[0]
    taken = funnel.first.totals[0]["rivalry"] * window["expected_wins"] / window["views"]
    return float(jump * max(1.0 - taken, 0.5) / max(1.0 - jump * taken, 0.5))
