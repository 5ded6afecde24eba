"""A visitor's reactions in the learner's terms."""

import numpy as np

from slotwise._arrays import Floats, Ints
from slotwise.live.feedback.reactions import Order
from slotwise.live.state.updates import Page, Visit
from slotwise.policies.requests import BOUGHT, CLICKED, NO_SIZES


def slot_reactions(visit: Visit, slots: int, clicks_are_sales: bool) -> Ints:
    reactions = np.zeros(slots, np.int64)
    for slot in visit.reactions.clicks:
        reactions[slot] = BOUGHT if clicks_are_sales else CLICKED
    for order in visit.reactions.orders:
        reactions[order.slot] = BOUGHT
    return reactions


def order_sizes(visit: Visit, slots: int, goal: str) -> Floats:
    """What each slot's orders brought, over what one sale at the price as decided would have."""
    if not visit.reactions.orders:
        return NO_SIZES
    sizes, page, goal = np.zeros(slots), visit.page, "margin" if goal == "margin" else "revenue"
    for order in visit.reactions.orders:
        listed = _money(page, Order(order.slot, page.prices[page.shown[order.slot]]), goal)
        sizes[order.slot] += max(_money(page, order, goal) / listed, 0.0) if listed > 0.0 else 1.0
    return sizes


def worth_to_goal(visit: Visit, goal: str) -> float:
    reactions = visit.reactions
    if goal in ("clicks", "purchases"):
        return float(len(reactions.clicked if goal == "clicks" else reactions.orders))
    return sum([_money(visit.page, order, goal) for order in reactions.orders], 0.0)


def _money(page: Page, order: Order, goal: str) -> float:
    """An order's cost is that of the whole number of units that its revenue comes nearest to."""
    if goal != "margin":
        return order.revenue
    if not page.costs:  # it was decided under another goal
        return 0.0
    price, cost = page.prices[page.shown[order.slot]], page.costs[page.shown[order.slot]]
    units = max(np.rint(order.revenue / price), 1.0) if price > 0.0 else 1.0
    return float(order.revenue - cost * units)
