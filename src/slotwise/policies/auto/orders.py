"""The size of a product's orders: what they really bring, over its value as it was decided."""

from slotwise._arrays import Floats
from slotwise.compiled import entry_kernel, inlined_kernel, kernel
from slotwise.policies.auto import tuning
from slotwise.policies.auto.state import Stage
from slotwise.policies.requests import BOUGHT, Candidates, Lesson


@kernel
def count_orders(state: Stage, lesson: Lesson) -> None:
    totals = state.totals[0]
    for slot, reaction in enumerate(lesson.reactions):
        if reaction == BOUGHT:
            item = lesson.candidates.products[lesson.items[slot]]
            size = min(lesson.sizes[slot], tuning.LARGEST_SIZE) if len(lesson.sizes) > 0 else 1.0
            state.evidence.orders[item] += 1.0
            state.evidence.order_sizes[item] += size
            totals["size_squares"] += size * size
            totals["has_sizes"] = max(totals["has_sizes"], 1.0 * (size != 1.0))


@kernel
def pool_order_sizes(state: Stage, count: int) -> None:
    """A one-way analysis of variance over the first `count` known products."""
    totals, evidence = state.totals[0], state.evidence
    orders, sizes, explained, products = 0.0, 0.0, 0.0, 0.0
    for item in state.scratch.known[:count]:
        if evidence.orders[item] > 0.0:
            orders, sizes = orders + evidence.orders[item], sizes + evidence.order_sizes[item]
            explained += evidence.order_sizes[item] ** 2 / evidence.orders[item]
            products += min(evidence.orders[item], 1.0)
    usual = (sizes + 1.0) / (orders + 1.0)
    scatter = max(totals["size_squares"] - orders * usual * usual, 0.0) / (orders + 1.0)
    within = (max(totals["size_squares"] - explained, 0.0) + scatter) / (orders - products + 1.0)
    imagined = tuning.SIZE_WEIGHT * tuning.SIZE_VARIANCE * usual * usual
    between = (products * max(scatter - within, 0.0) + imagined) / (products + tuning.SIZE_WEIGHT)
    totals["usual_size"], totals["size_weight"] = usual, max(within / between, 1.0)


@inlined_kernel
def order_size(state: Stage, item: int) -> float:
    totals, weight = state.totals[0], state.totals[0]["size_weight"]
    if not totals["has_sizes"]:
        return 1.0
    own = state.evidence.order_sizes[item] + weight * totals["usual_size"]
    return float(own / (state.evidence.orders[item] + weight))


@entry_kernel
def write_order_sizes(state: Stage, candidates: Candidates, sizes: Floats) -> None:
    for at, item in enumerate(candidates.products):
        sizes[at] = order_size(state, item)
