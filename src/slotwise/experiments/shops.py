"""Simulated shops: thousands of products, few buyers, and an order of their own to beat.

A visitor asks for a list, clicks on the products shown, and may then buy what was clicked. Each run
draws a shop of its own from the recipe, so that no result belongs to one lucky catalog.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from slotwise._arrays import Floats, Ints
from slotwise.features import Columns
from slotwise.market import Market
from slotwise.policies.requests import (
    NO_LAYOUT,
    Candidates,
    Description,
    candidates_of,
    plain_list,
    priced,
    write_centred,
    write_means,
)

_TYPICAL_PRICE, _TYPICAL_CONVERSION, _PAST_ORDERS = 30.0, 0.12, 20_000
_STAPLES = 10

# How visitors click: on one product by the position-aware logit; on the first that they like as
# they read down, which makes a cascade; or on each product independently.
CHOOSING, READING_DOWN, BROWSING = range(3)


class Lists(NamedTuple):
    """A shop as the compiled loop reads it: L lists of M candidates, each in the shop's order."""

    demand: Floats  # L: the share of views that ask for this list or an earlier one
    products: Ints  # L×M
    prices: Floats  # L×M
    log_prices: Floats  # L×M
    price_levels: Floats  # L
    log_ranks: Floats  # M
    scores: Floats  # L×M×(0 or 1): an engine's, less the list's mean
    appeal: Floats  # L×M: for a click
    conversion: Floats  # L×M
    effects: Floats  # K
    habit: int  # READING_DOWN makes effects[k] the chance to reach slot k, if nothing was clicked
    sends_clicks: bool
    usual_revenue: Floats  # L: per view, from the shop's order
    best_revenue: Floats  # L
    staples: Ints = NO_LAYOUT  # products
    anyway: float = 0.0  # the share of visitors who buy one of those, whatever is shown


@dataclass(frozen=True)
class Shop:
    """A recipe for shops. docs/shops.md gives the distributions."""

    name: str
    note: str
    order: Literal["sales", "popularity", "nothing", "score"]
    products: int = 3_000
    lists: int = 1
    listed: int = 100
    slots: int = 8
    clicking: float = 0.15  # clicks for each view, in the shop's order
    price_response: float = -0.7  # sales are proportional to the price to this power
    habit: int = CHOOSING
    sends_clicks: bool = False  # otherwise a policy hears only of purchases
    anyway: float = 0.0  # the share of visitors who come for one of ten staples
    misleading: bool = False  # the score that is sent along is the reverse of the one that sorts

    def draw(self, *seeds: int) -> "DrawnShop":
        random = np.random.default_rng(seeds)
        dearness = random.normal(0.0, 0.75, self.products)
        prices = (_TYPICAL_PRICE * np.exp(dearness)).round(2)
        by_price = 0.5 * self.price_response * dearness  # half on the click, and half on the sale
        appeal = np.exp(random.normal(0.0, 0.8, self.products) + by_price)
        conversion = _TYPICAL_CONVERSION * np.exp(random.normal(0.0, 0.4, self.products) + by_price)
        conversion = np.minimum(conversion, 1.0)
        effects = np.arange(1.0, self.slots + 1) ** -random.uniform(0.5, 0.8)

        products, relevance, scores = self._lists(random, appeal * conversion, prices)
        demand = (np.arange(1.0, self.lists + 1) + 2.0) ** -0.8
        demand /= demand.sum()
        listed_appeal = appeal[products] * np.exp(relevance)
        scale = self._scale_for_clicking(listed_appeal[:, : self.slots], effects, demand)
        listed_appeal *= scale
        worth = (prices * conversion)[products]
        usual = (
            self._click_chances(listed_appeal[:, : self.slots], effects) * worth[:, : self.slots]
        )
        sent = [_as_sent(*each) for each in zip(products, prices[products], scores, strict=True)]
        lists = Lists(
            np.cumsum(demand),
            products,
            prices[products],
            np.array([each.log_prices for each in sent]),
            np.array([each.price_level for each in sent]),
            plain_list(self.listed, self.slots, True).log_ranks,
            np.array([each.columns for each in sent]),
            listed_appeal,
            conversion[products],
            effects,
            self.habit,
            self.sends_clicks,
            usual.sum(axis=1),
            _BEST[self.habit](listed_appeal, worth, effects),
            random.choice(products[0], min(_STAPLES, self.listed), replace=False),
            self.anyway,
        )
        sales = scale * appeal * conversion
        catalog = Market.multiplicative(sales, effects, prices, name=self.name, note=self.note)
        return DrawnShop(catalog, lists)

    def _lists(
        self, random: np.random.Generator, sales: Floats, prices: Floats
    ) -> tuple[Ints, Floats, Floats]:
        """Each list's products in the shop's order, their log relevance, and the scores sent."""
        shape, logs = (self.lists, self.listed), np.log(sales)
        popularity = ((logs - logs.mean()) / logs.std() + random.normal(size=len(logs))) / 2**0.5
        if self.order == "score":
            members = np.array([random.choice(len(logs), shape[1], False) for _ in range(shape[0])])
            relevance = random.normal(size=shape)
            merit = relevance + random.normal(0.0, 0.5, shape) + 0.2 * popularity[members]
        else:
            members = random.permutation(self.products).reshape(self.lists, -1)
            relevance = np.zeros(members.shape)
            merit = {
                "sales": random.multinomial(_PAST_ORDERS, sales / sales.sum()) * prices,
                "popularity": popularity,
                "nothing": np.zeros(self.products),
            }[self.order][members]
        top = np.argsort(-merit, axis=1, kind="stable")[:, : self.listed]
        rows = np.arange(self.lists)[:, None]
        sent = (-merit if self.misleading else merit)[rows, top, None]
        return members[rows, top], relevance[rows, top], sent[:, :, : self.order == "score"]

    def _click_chances(self, appeal: Floats, effects: Floats) -> Floats:
        """For pages × slots of appeals."""
        if self.habit == BROWSING:
            return np.minimum(appeal, 1.0) * effects
        if self.habit == READING_DOWN:
            passing = np.cumprod(1.0 / (1.0 + appeal), axis=1)
            return appeal * passing * effects
        return np.asarray(appeal * effects / (1.0 + appeal @ effects)[:, None])

    def _scale_for_clicking(self, appeal: Floats, effects: Floats, demand: Floats) -> float:
        scale = 1e-3
        for _ in range(30):
            clicking = demand @ self._click_chances(scale * appeal, effects).sum(axis=1)
            scale *= self.clicking / float(clicking)
        return scale


@dataclass(frozen=True, eq=False)
class DrawnShop:
    first: Market
    """The whole catalog, with each product's attraction for a sale."""
    lists: Lists

    @cached_property
    def description(self) -> Description:
        """There is no catalog: all that a learner is told comes with the candidates."""
        count = self.lists.scores.shape[2]
        scores = Columns(np.arange(count), np.ones(count, np.bool_))
        return Description(priced(np.zeros(0)), np.zeros((0, 0)), candidate_columns=scores)

    def candidates(self, asked: int) -> list[dict[str, Any]]:
        """One list, as a shop would send it."""
        lists = self.lists
        columns = (table[asked].tolist() for table in (lists.products, lists.prices, lists.scores))
        return [
            {"item": item, "price": price} | ({"score": score[0]} if score else {})
            for item, price, score in zip(*columns, strict=True)
        ]


def _as_sent(products: Ints, prices: Floats, scores: Floats) -> Candidates:
    numbers, means, columns = scores.T.copy(), np.empty(scores.shape[1]), np.zeros(scores.shape)
    write_means(numbers, means)
    write_centred(numbers, means, np.arange(len(means)), columns)
    return candidates_of(products, prices, prices, columns)


def best_logit(appeal: Floats, worth: Floats, effects: Floats) -> Floats:
    """Dinkelbach's iteration, on all lists at once. The effects must fall from slot to slot."""
    level = np.zeros((len(appeal), 1))
    while True:
        weight = (worth - level) * appeal
        top = np.argsort(-weight, axis=1)[:, : len(effects)]
        shown = np.take_along_axis(appeal * (weight > 0.0), top, axis=1) * effects
        earned = (shown * np.take_along_axis(worth, top, axis=1)).sum(axis=1) / (
            1 + shown.sum(axis=1)
        )
        if (earned <= level[:, 0]).all():
            return level[:, 0].copy()
        level = np.maximum(level, earned[:, None])


def _best_cascade(appeal: Floats, worth: Floats, effects: Floats) -> Floats:
    """What each list could earn if its visitors could be offered the best product at every step.

    No layout earns more. The bound is kept tight by letting each product count once: the k-th
    best chance of a sale goes to the k-th slot, and only the least clicked stand in its way.
    """
    clicked = appeal / (1.0 + appeal)
    sales = -np.sort(-clicked * worth, axis=1)[:, : len(effects)]
    passing = np.cumprod(1.0 - np.sort(clicked, axis=1)[:, : len(effects) - 1], axis=1)
    return np.asarray((sales * np.pad(passing, ((0, 0), (1, 0)), constant_values=1.0)) @ effects)


def _best_independent(appeal: Floats, worth: Floats, effects: Floats) -> Floats:
    sales = -np.sort(-np.minimum(appeal, 1.0) * worth, axis=1)[:, : len(effects)]
    return np.asarray(sales @ np.sort(effects)[::-1])


_BEST = {CHOOSING: best_logit, READING_DOWN: _best_cascade, BROWSING: _best_independent}

# What `simulate` calls the visitors of a shop.
VISITORS: dict[str, dict[str, Any]] = {
    "purchases": {},
    "clicks": {"sends_clicks": True},
    "baskets": {"sends_clicks": True, "habit": BROWSING},
    "anyway": {"sends_clicks": True, "anyway": 0.05},
}

_POPULAR = Shop("popular", "A carousel of the 100 most popular of 3,000 products.", "popularity")

SHOPS = {
    shop.name: shop
    for shop in (
        Shop("bestsellers", "A carousel of the 100 best sellers of 3,000, by revenue.", "sales"),
        _POPULAR,
        replace(
            _POPULAR,
            name="small",
            note="A carousel of the 100 most popular of 150 products.",
            products=150,
        ),
        Shop("arbitrary", "A carousel of any 100 products, in no useful order.", "nothing"),
        Shop(
            "categories",
            "100 category pages of 30 products, each sorted by popularity.",
            "popularity",
            lists=100,
            listed=30,
            slots=16,
        ),
        Shop(
            "search",
            "2,000 searches with 30 results each, sorted by a score that is sent along.",
            "score",
            lists=2_000,
            listed=30,
            slots=16,
        ),
    )
}
