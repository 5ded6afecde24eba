"""Layouts that obey the rules and take no account of revenue: a given one, and a random one."""

import numpy as np

from slotwise._arrays import EMPTY, Floats, Ints
from slotwise.optimizer import best_under
from slotwise.optimizer.rules import Rules


def own_layout(rules: Rules, baseline: list[int]) -> Ints:
    """The shop's layout, less whatever the rules forbid; a product moves only if it must."""
    wanted = [
        (item, slot) for slot, item in enumerate(baseline) if item != EMPTY and rules.free[item]
    ]
    liking = np.ones((len(wanted), len(rules.pinned)))
    for row, (_, slot) in enumerate(wanted):
        liking[row, slot] = 2.0 + 1.0 / (1 + slot)
    return _fill_from(rules, np.array([item for item, _ in wanted], np.int64), liking)


def random_layout(rules: Rules, generator: np.random.Generator) -> Ints:
    """Drawn from a sample of the products, or from all if the sample cannot fill the page."""
    free, slots = np.flatnonzero(rules.free), len(rules.pinned)
    for count in dict.fromkeys((min(4 * slots, len(free)), len(free))):
        sample = generator.choice(free, count, replace=False)
        layout = _fill_from(rules, sample, 1.0 + generator.random((count, slots)))
        if EMPTY not in layout:
            break
    return layout


def _fill_from(rules: Rules, products: Ints, liking: Floats) -> Ints:
    """The fullest layout of these products and the pinned ones, with most total `liking`."""
    pinned = rules.pinned != EMPTY
    rows = np.concatenate([products, rules.pinned[pinned]])
    if len(rows) == 0:
        return rules.pinned.copy()
    among = Rules(
        np.arange(len(rows)) < len(products),
        rules.allowed[rows] if len(rules.allowed) else rules.allowed,
        np.where(pinned, len(products) + np.cumsum(pinned) - 1, EMPTY),
        rules.category[rows],
        rules.room,
        True,
    )
    attraction = np.vstack([liking, np.ones((len(rows) - len(products), len(pinned)))])
    layout = best_under(among, attraction / len(pinned), np.ones(len(rows))).items
    return np.where(layout == EMPTY, EMPTY, rows[layout])
