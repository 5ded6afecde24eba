"""The paper's regret bounds, with the constants of its proofs, and its lower-bound family."""

import math

import numpy as np

from slotwise._arrays import whole_number
from slotwise.errors import InputError
from slotwise.market import Market
from slotwise.optimizer import optimize

_C6 = 8 + 16 * math.sqrt(2)
_C7 = (208 + 32 * math.sqrt(6) + 32 * math.sqrt(42)) / 3


def p2mle_upper_bound(market: Market, horizon: int) -> float:
    """Theorem 1."""
    assert market.position_effects is not None
    products, slots = len(market.revenue), market.slots
    weakest, page = float(market.position_effects.min()), 1 + _largest_total_attraction(market)
    log_term = math.log(3 * (math.ceil(math.log2(horizon / weakest)) + 1) * products * horizon)
    factor = _C6 * math.sqrt(log_term / weakest) + _C7 * log_term / weakest
    start = products * max(2 * math.log(3 * products * horizon**2) * page**2, 2 * slots * page)
    return 1 + start + factor * math.sqrt(2 * (1 + math.log(horizon)) * products * horizon)


def gp2_upper_bound(market: Market, horizon: int) -> float:
    """Theorem 2."""
    pairs, page = market.attraction.size, 1 + _largest_total_attraction(market)
    log_term = math.log(3 * pairs * horizon * (math.ceil(math.log2(horizon)) + 1))
    start = max(
        2 * math.log(3 * pairs * horizon**2) * page**2, 160 * log_term * (1 + market.slots) ** 2
    )
    return (
        1 + pairs * start + 4 * math.sqrt(21 * (1 + math.log(horizon)) * log_term * pairs * horizon)
    )


def lower_bound(products: int, slots: int, horizon: int) -> float:
    """Theorem 3: what every policy loses on some member of the family."""
    return 4 / (675 * math.sqrt(3)) * math.sqrt(slots * products * horizon)


def _largest_total_attraction(market: Market) -> float:
    """With equal revenues, the best layout is the one with most attraction."""
    share = optimize(market.attraction, np.ones(len(market.revenue))).revenue
    return share / (1 - share)


def lower_bound_market(products: int, slots: int, horizon: int, seed: int = 0) -> Market:
    """A member of Theorem 3's family: α = 1/K, but (1 + ε)/K along one planted layout."""
    products, slots = whole_number("products", products), whole_number("slots", slots)
    if 4 * slots > products or 243 * whole_number("horizon", horizon) < 4 * slots * products:
        raise InputError(
            "Theorem 3 needs slots ≤ products / 4, and horizon ≥ 4·slots·products / 243."
        )
    attraction = np.full((products, slots), 1 / slots)
    planted = np.random.RandomState(seed).choice(products, slots, replace=False)
    attraction[planted, np.arange(slots)] *= 1 + math.sqrt(slots * products / (243 * horizon))
    note = f"The lower-bound family of Theorem 3, for a horizon of {horizon:,}."
    return Market(attraction, np.ones(products), name="lower-bound", note=note)
