"""The size of a product's orders: what they really bring, over its value as it was decided."""

from typing import NamedTuple

from slotwise._arrays import Bools, Floats
from slotwise.compiled import inlined_kernel, kernel
from slotwise.policies.auto import tuning
from slotwise.policies.auto.fields import evidence, learned
from slotwise.policies.requests import BOUGHT, Lesson


class Sizes(NamedTuple):
    orders: Floats = evidence("N")
    sums: Floats = evidence("N")
    moments: Floats = evidence("3")  # of all orders: their count, sum and sum of squares
    vary: Bools = learned(start=False)  # has any brought more or less than its product's value?


@inlined_kernel
def predict(sizes: Sizes, item: int) -> float:
    """Pulled toward the usual size, and the further the more that orders scatter."""
    if not sizes.vary[0]:
        return 1.0
    count = sizes.moments[0] + 1.0
    usual = (sizes.moments[1] + 1.0) / count
    scatter = (sizes.moments[2] + 1.0) / count / usual**2 - 1.0
    weight = max(scatter / tuning.SIZE_VARIANCE, 1.0)
    return float((sizes.sums[item] + weight * usual) / (sizes.orders[item] + weight))


@kernel
def observe(sizes: Sizes, lesson: Lesson) -> None:
    for slot, reaction in enumerate(lesson.reactions):
        if reaction == BOUGHT:
            item = lesson.candidates.products[lesson.items[slot]]
            size = min(lesson.sizes[slot], tuning.LARGEST_SIZE) if len(lesson.sizes) > 0 else 1.0
            sizes.orders[item] += 1.0
            sizes.sums[item] += size
            for power in range(3):
                sizes.moments[power] += size**power
            sizes.vary[0] |= size != 1.0
