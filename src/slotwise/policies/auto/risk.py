"""Keeps the running total above 1 − risk of what the shop's own layouts would have earned.

As in conservative bandits (Wu et al., 2016; Kazerouni et al., 2017), exploring is paid for from an
allowance and from what has been gained. Each pair's `lead` records how much more it was shown than
the shop would have shown it, so every refit judges the whole past by what is known now. A gain
counts only beyond what chance may explain, since the products that are shown are those whose
estimates came out high.
"""

import math
from typing import NamedTuple

from slotwise._arrays import EMPTY, Bools, Floats, Ints
from slotwise._random import Stream, uniform
from slotwise.compiled import inlined_kernel, kernel
from slotwise.policies.auto import tuning
from slotwise.policies.auto.belief import look_up, write_page
from slotwise.policies.auto.belief.attention import passing_rate
from slotwise.policies.auto.belief.products import pair_rate
from slotwise.policies.auto.effects import untried
from slotwise.policies.auto.fields import derived, drifting, learned
from slotwise.policies.auto.funnel import Funnel, conversion, needs_conversion, worth
from slotwise.policies.requests import Candidates, Lesson, Request


class Account(NamedTuple):
    lead: Floats = drifting("NK")  # the slope of the gain in each pair's rate
    conversion_lead: Floats = drifting("N")  # and in each product's conversion
    settled: Floats = drifting()  # the part of the gain that no lead holds
    usual: Floats = drifting()  # what the shop's layouts were expected to earn
    standing: Floats = learned()  # the cautious gain, as a share of that
    factors: Floats = derived("K")  # of the page that was valued last
    rates: Floats = derived("K")
    slopes: Floats = derived("K")  # of its earnings, in each slot's rate
    earnings: Floats = derived("K")


@kernel
def is_allowed(
    account: Account, funnel: Funnel, stream: Stream, request: Request, items: Ints, stakes: Floats
) -> bool:
    """If `items` may lose more than the allowance, they are allowed only that share of the time.

    A decision changes no account, so this holds however late the outcomes come, on any replica.
    `stakes` has a zero for each candidate, and is left so.
    """
    candidates, page, gain, usual, variance = request.candidates, funnel.page, 0.0, 0.0, 0.0
    if request.risk in (0.0, 1.0) or page.attention.exposure[0] + page.log.trust[0] == 0.0:
        return request.risk == 1.0
    for sign, layout in ((1.0, items), (-1.0, request.usual)):
        usual = _value(account, funnel, candidates, layout)
        gain += sign * usual
        for slot, at in enumerate(layout):
            if at != EMPTY:
                stakes[at] += sign * account.slopes[slot] * account.rates[slot]
    for layout in (items, request.usual):
        for at in layout:
            if at != EMPTY and stakes[at] != 0.0:
                item = look_up(page, candidates.products[at])
                unsure = untried(page.effects, candidates, at, item)
                variance += stakes[at] ** 2 * (conversion(funnel, candidates, at)[1] + unsure)
                stakes[at] = 0.0
    allowed = tuning.RISK_SPENT * request.risk
    if account.usual[0] > 0.0:  # a surplus or a debt is spread over as many visitors as have come
        allowed += account.standing[0] + allowed
    loss = (math.sqrt(variance) - gain) / usual if usual > 0.0 else 0.0
    return loss <= 0.0 or uniform(stream) * loss < allowed


@kernel
def observe(account: Account, funnel: Funnel, lesson: Lesson) -> None:
    """Credit the pairs that were shown, and debit those of the shop's layout."""
    candidates, earned = lesson.candidates, 0.0
    for sign, layout in ((1.0, lesson.items), (-1.0, lesson.usual)):
        earned = _value(account, funnel, candidates, layout)
        account.settled[0] += sign * earned
        for slot, at in enumerate(layout):
            if at != EMPTY:
                item, slope = candidates.products[at], sign * account.slopes[slot]
                account.lead[item, slot] += slope * account.factors[slot]
                account.settled[0] -= slope * account.rates[slot]
                if needs_conversion(funnel):
                    own = sign * account.earnings[slot]
                    account.conversion_lead[item] += own / _conversion_rate(funnel, item)
                    account.settled[0] -= own
    account.usual[0] += earned


@kernel
def refit(account: Account, funnel: Funnel, known: Ints) -> None:
    if account.usual[0] == 0.0:
        return
    gain, variance = account.settled[0], 0.0
    for item in known:
        by_rates, by_conversion = _product_gains(account, funnel, item)
        gain += by_rates + by_conversion
        variance += by_rates * by_rates * funnel.page.products.variance[item]
        variance += by_conversion * by_conversion * funnel.conversion.products.variance[item]
    account.standing[0] = (gain - tuning.CHANCE_SCATTER * math.sqrt(variance)) / account.usual[0]


@kernel
def settle(account: Account, funnel: Funnel, item: int, wins: float, conversions: float) -> None:
    """As a product keeps only these shares of its counts, so less of its past is judged anew."""
    by_rates, by_conversion = _product_gains(account, funnel, item)
    account.settled[0] += (1.0 - wins) * by_rates + (1.0 - conversions) * by_conversion
    account.conversion_lead[item] *= conversions
    for slot in range(len(account.rates)):
        account.lead[item, slot] *= wins


def restart(account: Account, seen: Bools) -> None:
    account.lead[seen] = account.conversion_lead[seen] = 0.0
    account.settled[0] = account.usual[0] = account.standing[0] = 0.0


@kernel
def _product_gains(account: Account, funnel: Funnel, item: int) -> tuple[float, float]:
    """The parts of the gain that rest on its rates, and on its conversion."""
    gain, lead = 0.0, account.conversion_lead[item]
    for slot, own in enumerate(account.lead[look_up(funnel.page, item)]):
        gain += own * pair_rate(funnel.page.products, item, slot)
    return gain, lead * _conversion_rate(funnel, item) if lead != 0.0 else 0.0


@inlined_kernel
def _conversion_rate(funnel: Funnel, item: int) -> float:
    return pair_rate(funnel.conversion.products, look_up(funnel.conversion, item), 0)


@kernel
def _value(account: Account, funnel: Funnel, candidates: Candidates, layout: Ints) -> float:
    """What the layout should earn. Writes the account's factors, rates, slopes and earnings."""
    attention, earned = funnel.page.attention, 0.0
    shown = write_page(funnel.page, candidates, layout, account.factors, account.rates)
    total = passing_rate(attention) + attention.rivalry[0] * shown
    for slot, at in enumerate(layout):
        if at != EMPTY:
            account.slopes[slot] = (
                worth(funnel, candidates, at) * conversion(funnel, candidates, at)[0]
            )
            account.earnings[slot] = account.slopes[slot] * account.rates[slot] / total
            earned += account.earnings[slot]
    for slot in range(len(layout)):
        account.slopes[slot] = (account.slopes[slot] - attention.rivalry[0] * earned) / total
    return earned
