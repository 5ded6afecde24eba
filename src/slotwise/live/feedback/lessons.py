"""A visitor's reactions in the learner's terms."""

import numpy as np

from slotwise._arrays import Floats, Ints
from slotwise.live.feedback.reactions import Purchase
from slotwise.live.state.updates import Page, View
from slotwise.policies.requests import BOUGHT, CARTED, CLICKED, NO_SIZES


def slot_reactions(view: View, slots: int, clicks_are_sales: bool) -> Ints:
    reactions = np.zeros(slots, np.int64)
    for slot in view.reactions.clicks:
        reactions[slot] = BOUGHT if clicks_are_sales else CLICKED
    for slot in view.reactions.carts:
        reactions[slot] = BOUGHT if clicks_are_sales else CARTED
    for purchase in view.reactions.purchases:
        reactions[purchase.slot] = BOUGHT
    return reactions


def order_sizes(view: View, slots: int, goal: str) -> Floats:
    """What each slot's purchases brought, over what one sale at the price as decided would have."""
    if not view.reactions.purchases:
        return NO_SIZES
    sizes, page, goal = np.zeros(slots), view.page, "margin" if goal == "margin" else "revenue"
    for purchase in view.reactions.purchases:
        listed = _money(page, Purchase(purchase.slot, page.prices[page.shown[purchase.slot]]), goal)
        sizes[purchase.slot] += (
            max(_money(page, purchase, goal) / listed, 0.0) if listed > 0.0 else 1.0
        )
    return sizes


def worth_to_goal(view: View, goal: str) -> float:
    reactions = view.reactions
    if goal in ("clicks", "purchases"):
        return float(len(reactions.clicked if goal == "clicks" else reactions.purchases))
    return sum([_money(view.page, purchase, goal) for purchase in reactions.purchases], 0.0)


def _money(page: Page, purchase: Purchase, goal: str) -> float:
    """With no quantity, it has the whole number of units that its revenue comes nearest to."""
    if goal != "margin":
        return purchase.revenue
    if not page.costs:  # it was decided under another goal
        return 0.0
    price, cost = page.prices[page.shown[purchase.slot]], page.costs[page.shown[purchase.slot]]
    units = max(np.rint(purchase.revenue / price), 1.0) if price > 0.0 else 1.0
    return float(
        purchase.revenue - cost * (units if purchase.quantity is None else purchase.quantity)
    )
