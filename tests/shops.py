"""Made-up logs and visitors, for the tests and benchmarks."""

from pathlib import Path

import numpy as np
import polars as pl

import slotwise as sw

EXAMPLES = Path(__file__).parents[1] / "examples"


def random_market(random, products=20, slots=4, synergy=0.0):
    appeal, price = random.lognormal(-2, 0.6, products), random.uniform(5, 20, products).round(2)
    attraction = np.outer(appeal, 0.75 ** np.arange(slots))
    attraction *= random.lognormal(0, synergy, attraction.shape)
    return sw.Market(attraction, price, products=[f"p{item}" for item in range(products)])


def random_log(market, pages, random, **item_features):
    """Pages of products in random order."""
    products, slots = market.attraction.shape
    shown = np.argsort(random.random((pages, products)), axis=1)[:, :slots]
    weights = np.column_stack([market.attraction[shown, np.arange(slots)], np.ones(pages)])
    choice = np.argmax(np.log(weights + 1e-300) + random.gumbel(size=weights.shape), axis=1)
    columns = {
        "page": np.repeat(np.arange(pages), slots),
        "item": pl.Series(market.products).gather(shown.ravel()),
        "position": np.tile(np.arange(1, slots + 1), pages),
        "chosen": (choice[:, None] == np.arange(slots)).ravel() * 1,
        "price": market.revenue[shown.ravel()],
    }
    return pl.DataFrame(
        columns | {name: np.asarray(v)[shown.ravel()] for name, v in item_features.items()}
    )


def catalog_of(market):
    return dict(zip(market.products, market.revenue.tolist(), strict=True))


def indices(market, ids):
    return [-1 if item is None else market.products.index(item) for item in ids]


def chosen_slot(market, items, random):
    weights = np.cumsum(
        [0 if item < 0 else market.attraction[item, k] for k, item in enumerate(items)]
    )
    slot = int(np.searchsorted(weights, random.random() * (1 + weights[-1]), side="right"))
    return slot if slot < len(items) else None


def purchase(market, ids, random):
    slot = chosen_slot(market, indices(market, ids), random)
    return None if slot is None else ids[slot]


def visit(ranker, market, visitors, random, **request):
    """Sends visitors to a Ranker, and gives the expected revenue of each layout."""
    earned = []
    for _ in range(visitors):
        decision = ranker.decide(**request)
        ranker.record(decision.id, purchase(market, decision.items, random))
        earned.append(market.expected_revenue(indices(market, decision.items)))
    return np.array(earned)


class Clock:
    now = 1_700_000_000.0

    def __call__(self):
        return self.now


def false_lift(seed, views, holdout=0.2):
    """Does the lift's interval ever leave out 0, when both groups get the same layout?

    A few visitors make most views, each has a propensity and a budget of their own, and the sizes
    of orders have no variance to speak of.
    """
    random, clock = np.random.default_rng(seed), Clock()
    shop = sw.Ranker({"a": 1}, 1, baseline=["a"], holdout=holdout, wait=1, clock=clock)
    loyalty = random.pareto(1.5, people := views // 4) + 1
    buying, budget = random.beta(0.3, 5.0, people), random.lognormal(3.0, 1.0, people)
    for view, person in enumerate(random.choice(people, views, p=loyalty / loyalty.sum()), 1):
        decision = shop.decide(visitor=f"{seed}/{person}")
        if random.random() < buying[person]:
            revenue = budget[person] * (1 + random.pareto(1.5))
            shop.track(decision.id, "purchase", "a", revenue=revenue)
        clock.now += 3600
        lift = shop.stats()["lift"] if view % 1_000 == 0 else None
        if lift and lift["low"] is not None and not lift["low"] <= 0 <= lift["high"]:
            return True
    return False


def bait_shop(seed, views=10_000, products=30, slots=6):
    """For each view: was the first slot given to the bait, with five times the clicks?"""
    random, clock = np.random.default_rng(seed), Clock()
    appeal, effects = random.lognormal(0.0, 0.4, products), np.arange(1.0, slots + 1) ** -0.65
    prices, conversion = random.lognormal(3.0, 0.3, products), random.beta(6, 40, products)
    bait = random.integers(products)
    appeal *= 0.18 / (appeal.mean() * effects.sum())
    appeal[bait], conversion[bait] = 5 * appeal.mean(), 0.0
    market = sw.Market.multiplicative(appeal, effects, prices)
    shop, first = sw.Ranker(catalog_of(market), slots, wait=1, clock=clock, seed=seed), []
    for _ in range(views):
        decision = shop.decide()
        if (clicked := purchase(market, decision.items, random)) is not None:
            is_sale = random.random() < conversion[int(clicked)]
            shop.track(decision.id, "purchase" if is_sale else "click", clicked)
        first.append(decision.items[0] == str(bait))
        clock.now += 1
    return np.array(first)
