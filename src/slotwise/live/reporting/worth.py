"""What `auto` expects of some of a request's candidates, with no optimism."""

from typing import NamedTuple

import numpy as np

from slotwise._arrays import Floats, Ints
from slotwise.goals import Goal
from slotwise.live.deciding.offer import Offer
from slotwise.live.reporting.moves import LEVEL, after_win
from slotwise.policies.auto.estimates import Estimates
from slotwise.policies.auto.policy import Auto


class Worth(NamedTuple):
    estimates: Estimates
    rivalry: float
    factors: dict[str, Floats]  # of what a win brings, before any boost

    @property
    def of_a_win(self) -> Floats:
        ones = np.ones(len(self.estimates.shown))
        return np.asarray(np.prod([ones, *self.factors.values()], axis=0))


def worth_of(offer: Offer, rows: Ints, policy: Auto, goal: Goal) -> Worth:
    whole = offer.request.candidates._replace(page=offer.number)
    arrays = ("products", "values", "log_prices", "log_ranks", "columns", "log_demand")
    some = whole._replace(**{a: own[rows] for a in arrays if len(own := getattr(whole, a))})
    estimates = policy.estimates_for(some, LEVEL, offer.request.context)
    funnel = policy.funnel_for(some, LEVEL)
    factors = after_win(funnel, goal)
    if goal.is_money:
        boosts = 1.0 if offer.factors is None else np.maximum(offer.factors[rows], 1e-300)
        factors["the value of a sale"] = some.values / boosts * factors.pop("order_size")
    return Worth(estimates, funnel.rivalry, factors)
