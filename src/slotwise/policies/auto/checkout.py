"""What a product's conversions bring: how many leave the cart, and how large the orders are.

An order's *size* is what it really brought ÷ the product's value as it was decided.
"""

from typing import NamedTuple

from slotwise._arrays import Bools, Floats
from slotwise.compiled import inlined_kernel, kernel
from slotwise.policies.auto import tuning
from slotwise.policies.auto.fields import evidence, learned
from slotwise.policies.requests import BOUGHT, CARTED, Lesson


class Checkout(NamedTuple):
    orders: Floats = evidence("N")
    sizes: Floats = evidence("N")  # their sum
    abandoned: Floats = evidence("N")  # carts
    moments: Floats = evidence("3")  # of all orders' sizes: their count, sum and sum of squares
    all_abandoned: Floats = evidence()
    sizes_vary: Bools = learned(start=False)


@inlined_kernel
def order_size(checkout: Checkout, item: int) -> float:
    if not checkout.sizes_vary[0]:
        return 1.0
    count = checkout.moments[0] + 1.0
    usual = (checkout.moments[1] + 1.0) / count
    scatter = (checkout.moments[2] + 1.0) / count / usual**2 - 1.0
    return _pulled(checkout.sizes[item], checkout.orders[item], usual, scatter)


@inlined_kernel
def bought_share(checkout: Checkout, item: int) -> float:
    """Of its carts. It is 1 in a shop that reports none."""
    if checkout.all_abandoned[0] == 0.0:
        return 1.0
    odds, orders = checkout.all_abandoned[0] / (checkout.moments[0] + 1.0), checkout.orders[item]
    return _pulled(orders, orders + checkout.abandoned[item], 1.0 / (1.0 + odds), odds)


@kernel
def observe(checkout: Checkout, lesson: Lesson, counts_carts: bool, sign: float) -> None:
    """A `sign` of −1 takes the lesson back."""
    for slot, reaction in enumerate(lesson.reactions):
        if reaction < CARTED:  # its slot may be empty
            continue
        item = lesson.candidates.products[lesson.items[slot]]
        if reaction == CARTED and counts_carts:
            _add(checkout.abandoned, item, sign)
            _add(checkout.all_abandoned, 0, sign)
        elif reaction == BOUGHT:
            size = lesson.sizes[slot] if len(lesson.sizes) > 0 else 1.0
            size = min(size, tuning.LARGEST_SIZE * order_size(checkout, item))
            _add(checkout.orders, item, sign)
            _add(checkout.sizes, item, sign * size)
            for power in range(3):
                _add(checkout.moments, power, sign * size**power)
            checkout.sizes_vary[0] |= size != 1.0


@inlined_kernel
def _pulled(total: float, count: float, usual: float, scatter: float) -> float:
    """A mean, pulled toward the usual one, and the further the more that its terms scatter."""
    weight = max(scatter, 1.0) / tuning.CHECKOUT_VARIANCE
    return (total + weight * usual) / (count + weight)


@inlined_kernel
def _add(sums: Floats, at: int, amount: float) -> None:
    sums[at] = max(sums[at] + amount, 0.0)  # what is taken back may have faded since
