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
