"""Shops whose checkouts send orders to a real `Ranker`, for the tests and benchmarks."""

from dataclasses import replace

import numpy as np

import slotwise as sw
from slotwise.experiments.shops import SHOPS
from tests.shops import Clock

WAIT = 30


class Till:
    """One of the simulated carousels. Each visitor comes once, and their clicks are sent."""

    def __init__(self, name, seed, through="order", anyway=0.0, clicks_staple=False):
        self.shop = replace(SHOPS[name], anyway=anyway).draw(seed, 0)
        self.lists, self.random, self.clock = self.shop.lists, np.random.default_rng(seed), Clock()
        self.ranker = sw.Ranker({}, 8, wait=WAIT, clock=self.clock, seed=seed)
        self.ids = [str(item) for item in self.lists.products[0]]
        self.places = {item: at for at, item in enumerate(self.ids)}
        self.prices, self.appeal = self.lists.prices[0].tolist(), self.lists.appeal[0].copy()
        self.through, self.clicks_staple, self.orders = through, clicks_staple, 0

    def page(self, visitor):
        self.clock.now += 1
        candidates = {"item": self.ids, "price": self.prices}
        return self.ranker.decide(candidates=candidates, visitor=visitor)

    def buy(self, visitor, item, quantity=1):
        self.orders, revenue = self.orders + 1, quantity * self.prices[self.places[item]]
        if self.through == "order":
            line = {"item": item, "quantity": quantity, "revenue": revenue}
            self.ranker.order(self.orders, [line], visitor=visitor)
        else:
            self.ranker.track(None, "purchase", item, revenue=revenue, visitor=visitor)

    def play(self, views):
        """The revenue that the pages were expected to add."""
        earned, lists = 0.0, self.lists
        for choice, sale, staple in self.random.random((views, 3)):
            page = self.page(visitor := f"v{self.clock.now}")
            shown = [self.places[item] for item in page.items]
            pull = self.appeal[shown] * lists.effects
            clicks, converting = pull / (1 + pull.sum()), lists.conversion[0, shown]
            earned += clicks @ (converting * lists.prices[0, shown])
            if (slot := np.searchsorted(clicks.cumsum(), choice)) < len(shown):
                self.ranker.track(page.id, "click", page.items[slot])
                if sale < converting[slot]:
                    self.buy(visitor, page.items[slot])
            if staple < lists.anyway:
                item = str(lists.staples[int(len(lists.staples) * staple / lists.anyway)])
                if self.clicks_staple and item in page.items:
                    self.ranker.track(page.id, "click", item)
                self.buy(visitor, item)
        return earned


def with_staples(name, seed, views=40_000, **options):
    return Till(name, seed, **options).play(views)


def after_a_mishap(name, seed, mishap, views):
    """It befalls a product of the lower half of the page, or for a price any on the page."""
    till = Till(name, seed)
    till.play(views[0])
    page = till.page("odd")
    item = page.items[seed % 8 if mishap == "price" else 4 + seed % 4]
    if mishap == "wholesale":
        till.buy("odd", item, quantity=50)
    if mishap == "price":  # and nobody buys at it
        till.prices[till.places[item]] *= 100
        till.appeal[till.places[item]] = 0.0
    earned = 0.0
    for _ in range(views[1] // 50):
        if mishap == "tester":
            till.clock.now += 3_600
            till.page("odd")
            till.buy("odd", item)
        earned += till.play(50)
    return earned


def lifts(seed, views, lift=0.0, holdout=0.2, anyway=0.1):
    """`shop_lift` at every 1,000 views, where slotwise's visitors spend `lift` more.

    A few visitors make most views, each has a budget of their own, and orders have heavy tails.
    """
    random, clock, catalog = np.random.default_rng(seed), Clock(), dict.fromkeys("abcdef", 10.0)
    shop = sw.Ranker(
        catalog, 2, baseline=["a", "b"], holdout=holdout, wait=WAIT, clock=clock, risk=1
    )
    loyalty = random.pareto(2.0, people := views // 2) + 1
    budget, found = random.lognormal(3.0, 0.7, people), []
    for view, person in enumerate(random.choice(people, views, p=loyalty / loyalty.sum()), 1):
        page = shop.decide(visitor=(visitor := f"{seed}/{person}"))
        if random.random() < anyway * (1.0 if page.holdout else 1.0 + lift):
            line = {
                "item": "abcdef"[view % 6],
                "revenue": budget[person] * (1 + random.pareto(2.5)),
            }
            shop.order(view, [line], visitor=visitor)
        clock.now += 20
        if view % 1_000 == 0:
            found.append(shop.stats()["shop_lift"])
    return found


def misses(seed, views, lift):
    """Did the interval ever leave out the true lift?"""
    found = lifts(seed, views, lift)
    return any(it["low"] is not None and not it["low"] <= lift <= it["high"] for it in found)


class Reordering:
    """A shop where any page but its own order sells `factor` times as much, whatever is on it."""

    def __init__(self, seed, buying=0.03, holdout=0.2, **settings):
        self.random, self.clock, self.buying = np.random.default_rng(seed), Clock(), buying
        self.catalog = dict(zip("abcdefghijkl", np.geomspace(10, 12, 12).tolist(), strict=True))
        options = {"holdout": holdout, "wait": WAIT, "clock": self.clock, "seed": seed}
        self.ranker = sw.Ranker(self.catalog, 4, **options | settings)

    def play(self, views, factor):
        """For each view: was it reordered, and was the brake on at the last look?"""
        reordered, braked, order = [], [], list(self.catalog)
        for view in range(views):
            self.clock.now += 1
            page = self.ranker.decide(candidates=order, visitor=(visitor := f"v{self.clock.now}"))
            reordered.append(page.items != order[:4])
            if self.random.random() < self.buying * (factor if reordered[-1] else 1.0):
                item = page.items[self.random.integers(4)]
                self.ranker.order(visitor, [{"item": item}], visitor=visitor)
            braked.append(bool(self.ranker.stats()["brake"]) if view % 200 == 0 else braked[-1])
        return np.array(reordered), np.array(braked)
