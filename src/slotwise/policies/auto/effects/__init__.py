"""All that moves a product's rate from one request to the next. Their log factors add up.

An effect is a record with `predict`, `observe` and `refit`, and is listed here once for each.
One that counts wins for itself is also listed in the four from `leave_to_product` on.
"""

import math
from typing import NamedTuple

from slotwise._arrays import Floats, Ints
from slotwise.compiled import inlined_kernel, kernel
from slotwise.policies.auto.effects import context, features, paging, price, query
from slotwise.policies.auto.effects.context import Context
from slotwise.policies.auto.effects.features import DEMAND, PRICE, RANK, UNSOLD, Features
from slotwise.policies.auto.effects.paging import Paging
from slotwise.policies.auto.effects.price import Price
from slotwise.policies.auto.effects.query import Queries
from slotwise.policies.auto.effects.showing import Showing
from slotwise.policies.auto.fields import learned, part
from slotwise.policies.requests import Candidates


class Effects(NamedTuple):
    price: Price = part(Price)
    features: Features = part(Features)
    context: Context = part(Context)
    queries: Queries = part(Queries)
    paging: Paging = part(Paging)
    # A product's counts stay in the units of its first centre. This is the log of its rate at
    # today's centre, in those units.
    moved: Floats = learned("N")


@inlined_kernel
def set_request(effects: Effects, visitor: Floats, page: int, slot_factors: Floats) -> None:
    """Write the factors on whole slots. The other kernels are then about this request."""
    context.set_visitor(effects.context, visitor, slot_factors)
    paging.set_page(effects.paging, page, slot_factors)


@inlined_kernel
def predict(
    effects: Effects, candidates: Candidates, at: int, item: int, borrowed: float
) -> tuple[float, float]:
    """The log factor on the product's appeal, and its variance."""
    usual, log_price = effects.price.usual[item], candidates.log_prices[at]
    by_price = price.predict(effects.price, item, log_price)
    by_features = features.predict(effects.features, candidates, at, item, usual, borrowed)
    by_query = query.predict(effects.queries, candidates.query, item)
    mean = by_price[0] + by_features[0] + by_query[0] + context.predict(effects.context, item)
    dearness = effects.features.centre[item, PRICE]
    mean += price.distrust(effects.price, item, log_price, candidates.price_level, dearness)
    return effects.moved[item] + mean, by_price[1] + by_features[1] + by_query[1]


@inlined_kernel
def untried(effects: Effects, candidates: Candidates, at: int, item: int) -> float:
    """The part of that variance which is worth exploring, and which counts as a risk."""
    return price.untried(effects.price, item, candidates.log_prices[at])


@kernel
def observe(effects: Effects, candidates: Candidates, showing: Showing) -> None:
    item, usual = showing.item, effects.price.usual[showing.item]
    effects.moved[item] += features.observe(effects.features, candidates, showing, usual)
    effects.moved[item] += price.observe(effects.price, showing, candidates.log_prices[showing.at])
    context.observe(effects.context, showing)
    query.observe(effects.queries, candidates.query, showing)
    paging.observe(effects.paging, candidates.page, showing)
    if not math.isnan(usual):  # price as a feature follows the usual price
        effects.features.centre[item, PRICE] += effects.price.usual[item] - usual


@kernel
def refit(effects: Effects, known: Ints, price_response: float) -> None:
    price.refit(effects.price, known, price_response)
    features.refit(effects.features)
    query.refit(effects.queries)
    context.refit(effects.context, known, effects.features.centre, effects.features.units)


@inlined_kernel
def leave_to_product(effects: Effects, candidates: Candidates, item: int, wins: float) -> float:
    """The share of a showing's evidence that counts for the product's own appeal."""
    share = paging.leave_to_product(effects.paging, candidates.page)
    return share * query.leave_to_product(effects.queries, candidates.query, item, share * wins)


@inlined_kernel
def withheld(effects: Effects, item: int) -> float:
    """The product's wins that were not left to it."""
    return float(effects.queries.withheld[item])


@inlined_kernel
def age(effects: Effects, known: Ints, kept: float, shares: Floats) -> None:
    """All that drifts is about to fade to `kept`, and each product's counts by its share too."""
    query.age(effects.queries, known, kept, shares)


@inlined_kernel
def discount(effects: Effects, item: int, kept: float, anyway: float) -> None:
    """The product's wins are cut to `kept`, since this share of them came `anyway`."""
    query.discount(effects.queries, item, kept, anyway)


@inlined_kernel
def expected_log_appeal(effects: Effects, item: int) -> float:
    """What the product's features predict, in the units of its counts."""
    return float(features.log_appeal(effects.features, item) - effects.moved[item])


@inlined_kernel
def centre(effects: Effects, candidates: Candidates, at: int, item: int) -> bool:
    """Give a product a centre, where it lacks one, at this request. Returns whether it did."""
    log_price, own, is_new = candidates.log_prices[at], effects.features, False
    if math.isnan(effects.price.usual[item]) and not math.isnan(log_price):
        effects.price.usual[item], is_new = log_price, True
        own.centre[item, PRICE] = log_price - candidates.price_level
    if len(candidates.log_ranks) > 0 and not own.ranked[item]:
        own.centre[item, RANK], own.ranked[item], is_new = candidates.log_ranks[at], True, True
    if len(candidates.log_demand) > 0 and not own.has_demand[item]:
        own.centre[item, DEMAND], own.centre[item, UNSOLD] = features.demand(own, candidates, at)
        own.has_demand[item] = is_new = True
    return is_new
