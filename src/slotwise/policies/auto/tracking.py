"""Notices that a shop has begun to send clicks, or now sends far more or fewer of them.

Such a change says nothing about any product, so only the level of all attractions follows it. Sales
without clicks count as a thin sample of clicks until real ones contradict that, and as conversions
of the clicks that they must have had.
"""

import math
from typing import NamedTuple

from slotwise._arrays import Floats, Ints
from slotwise.compiled import inlined_kernel, kernel
from slotwise.policies.auto import tuning
from slotwise.policies.auto.belief.products import counts
from slotwise.policies.auto.belief.trust import put_on_trust
from slotwise.policies.auto.effects.features import DEMAND, PRICE, RANK, UNSOLD
from slotwise.policies.auto.fields import learned
from slotwise.policies.auto.funnel import Funnel
from slotwise.policies.requests import BOUGHT, CARTED, CLICKED

_VIEWS, _CLICKS, _PURCHASES, _EXPECTED_WINS, _EXPECTED_PURCHASES = range(5)


class Tracking(NamedTuple):
    window: Floats = learned("5")  # of the latest pages


@kernel
def observe(
    tracking: Tracking, funnel: Funnel, reactions: Ints, expected: tuple[float, float], live: float
) -> bool:
    """`expected` is what `funnel.observe` gave, and `live` the visitors. True calls for a refit."""
    window, page, has_changed = tracking.window, funnel.page, False
    window[_VIEWS] += 1.0
    window[_EXPECTED_WINS] += expected[0]
    window[_EXPECTED_PURCHASES] += expected[1]
    for reaction in reactions:
        window[_CLICKS] += reaction >= CLICKED
        window[_PURCHASES] += reaction >= (CARTED if funnel.has_clicks[0] else BOUGHT)
    if funnel.has_clicks[0]:
        if max(window[_CLICKS], window[_EXPECTED_WINS]) < tuning.TRACKING_WINDOW:
            return False
        has_changed = _follow_jump(window, funnel)
    elif window[_CLICKS] > window[_PURCHASES]:
        # The more was learned from sales alone, the more exactly it must be scaled.
        sales = max(live + page.log.trust[0] * page.log.visitors[0] - page.attention.passes[0], 0.0)
        if window[_CLICKS] < min(sales, tuning.TRACKING_WINDOW):
            return False
        has_changed = window[_CLICKS] >= tuning.LEVEL_JUMP * window[_PURCHASES]
        if has_changed:
            _begin_with_clicks(window, funnel, sales, live)
    for at in range(len(window)):
        window[at] = 0.0
    return has_changed


@kernel
def amend(tracking: Tracking, learned: Ints, corrected: Ints) -> None:
    """Orders that always come late must not pass for clicks that bring no sales."""
    for slot, now in enumerate(corrected):
        tracking.window[_PURCHASES] += now == BOUGHT and CLICKED <= learned[slot] < CARTED


@inlined_kernel
def _begin_with_clicks(window: Floats, funnel: Funnel, sales: float, live: float) -> None:
    page, second, conversion = funnel.page, funnel.conversion, tuning.TYPICAL_CONVERSION
    has_sales = funnel.needs_sale[0] and sales >= 1.0  # under the goal of clicks, wins were clicks
    if funnel.needs_sale[0]:
        conversion = min((window[_EXPECTED_WINS] + 1.0) / (window[_CLICKS] + 1.0 / conversion), 1.0)
        _relevel(window, funnel, 1.0 / conversion)
    second.attention.level[0], funnel.has_clicks[0] = conversion, True
    funnel.freshness[0] = 1.0 / (1.0 + 2.0 * sales / tuning.TRACKING_WINDOW)
    if has_sales:
        put_on_trust(page.log, page.products, page.attention, live)
        second.log.trust[0], second.log.visitors[0] = 1.0, page.log.visitors[0]
    before, after = page.effects, second.effects
    for item, seen in enumerate(page.products.seen):
        if seen:
            second.products.seen[item], after.price.usual[item] = True, before.price.usual[item]
            after.features.ranked[item] = before.features.ranked[item]
            after.features.has_demand[item] = before.features.has_demand[item]
            for column in (PRICE, RANK, DEMAND, UNSOLD):
                after.features.centre[item, column] = before.features.centre[item, column]
            wins = counts(page.products, item)[0] * has_sales
            second.products.wins[item, 0] = second.log.wins[item, 0] = wins


@inlined_kernel
def _follow_jump(window: Floats, funnel: Funnel) -> bool:
    jump = (window[_CLICKS] + 1.0) / (window[_EXPECTED_WINS] + 1.0)
    # The Poisson log odds that purchases stayed as they were, against their following the clicks.
    odds = window[_EXPECTED_PURCHASES] * (1.0 - 1.0 / jump) - window[_PURCHASES] * math.log(jump)
    if max(jump, 1.0 / jump) < tuning.LEVEL_JUMP or odds < tuning.CHANCE_SCATTER:
        return False
    _relevel(window, funnel, jump)
    funnel.conversion.attention.level[0] /= jump
    return True


@inlined_kernel
def _relevel(window: Floats, funnel: Funnel, jump: float) -> None:
    """Scale all attractions so that there are `jump` times the wins."""
    attention = funnel.page.attention
    taken = attention.rivalry[0] * window[_EXPECTED_WINS] / window[_VIEWS]
    attention.level[0] *= jump * max(1.0 - taken, 0.5) / max(1.0 - jump * taken, 0.5)
