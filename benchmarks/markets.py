"""Generated markets. `auto` was developed on seed 1, and is reported on another."""

import numpy as np

import slotwise as sw

DEVELOPMENT, REPORT = 1, 2027

# products, slots, conversion of a random layout, position curve, synergy, prices
SHAPES = [
    (5, 2, 0.30, "steep", 0.0, "varied"),
    (5, 3, 0.80, "flat", 0.5, "equal"),
    (8, 4, 0.05, "peaked", 0.0, "varied"),
    (10, 3, 0.60, "steep", np.inf, "varied"),
    (12, 4, 0.01, "steep", 0.0, "equal"),
    (15, 5, 0.20, "peaked", 0.3, "decades"),
    (20, 2, 0.80, "steep", 0.0, "varied"),
    (20, 5, 0.10, "flat", 0.0, "varied"),
    (25, 6, 0.40, "peaked", 0.8, "equal"),
    (30, 8, 0.03, "steep", 0.3, "varied"),
    (30, 4, 0.15, "flat", np.inf, "varied"),
    (40, 8, 0.70, "peaked", 0.0, "decades"),
    (50, 10, 0.25, "steep", 0.0, "equal"),
    (60, 6, 0.02, "peaked", 0.5, "decades"),
    (80, 10, 0.50, "steep", 0.5, "varied"),
    (100, 5, 0.10, "steep", 0.0, "varied"),
    (100, 12, 0.30, "flat", 0.2, "decades"),
    (200, 8, 0.20, "peaked", 0.0, "varied"),
    (500, 10, 0.05, "steep", 0.3, "equal"),
    (1000, 10, 0.40, "steep", 0.0, "varied"),
    (2000, 8, 0.15, "flat", 0.5, "decades"),
    (5000, 10, 0.30, "steep", 0.0, "varied"),
]


def suite(seed):
    return [generated(np.random.default_rng([seed, n]), *shape) for n, shape in enumerate(SHAPES)]


def generated(random, products, slots, conversion, curve, synergy, prices):
    """Synergy is the standard deviation of its log; infinite means no structure at all."""
    effects, revenue = position_curve(curve, slots), price_list(random, prices, products)
    appeal = random.lognormal(0.0, random.uniform(0.5, 1.0), products)
    if prices != "equal":
        appeal *= revenue ** -random.uniform(0.2, 0.7)  # dear products sell less
    name = (
        f"{products}×{slots}, {conversion:.0%} buy, {curve}, synergy {synergy:g}, {prices} prices"
    )
    name = name.replace("synergy inf", "synergy total")
    odds = conversion / (1 - conversion)
    if synergy == 0:
        appeal *= odds / (appeal.mean() * effects.sum())
        return sw.Market.multiplicative(appeal, effects, revenue, name=name)
    if np.isinf(synergy):
        attraction = random.exponential(1.0, (products, slots))
    else:
        attraction = np.outer(appeal, effects) * random.lognormal(0.0, synergy, (products, slots))
    return sw.Market(attraction * odds / attraction.mean(axis=0).sum(), revenue, name=name)


def position_curve(kind, slots):
    place = np.arange(slots)
    if kind == "peaked":
        return 0.3 + 0.7 * np.exp(-(((place - (slots - 1) / 2) / (slots / 4)) ** 2))
    return np.ones(slots) if kind == "flat" else 1.0 / (place + 1.0)


def price_list(random, kind, products):
    if kind == "decades":
        return 10 ** random.uniform(0, 3, products)
    return np.full(products, 20.0) if kind == "equal" else random.lognormal(3.0, 0.5, products)
