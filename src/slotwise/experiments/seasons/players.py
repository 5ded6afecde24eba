"""Who may fill a season's lists: a real `Ranker`, and two rules that a shop could write itself."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from slotwise._arrays import EMPTY, Floats, Ints
from slotwise._limits import DAY
from slotwise.experiments.seasons.history import PAST_DAYS
from slotwise.experiments.seasons.shop import Day, Season
from slotwise.live.ranker import Ranker

_WAIT = 600.0


class Trending:
    """Each day, it sorts every list by the whole shop's revenue, with a half-life of 3 days."""

    def __init__(self, shop: Season) -> None:
        self._shop = shop

    def play(self, number: int, day: Day, asked: Ints, draws: Floats) -> Ints:
        sales = 0.5 + 0.5 ** (np.arange(number)[::-1] / 3.0) @ self._shop.sales[:number]
        rows, places = np.unique(asked, return_inverse=True)
        revenue = (sales * self._shop.history.prices)[day.lists[rows]]
        return _best_first(day.lists[rows], revenue, self._shop.slots)[places]


class Counting:
    """Each day, it weighs the shop's order by a product's clicks in the list over those expected,
    with a half-life of 20 days, and by its sales per click. It is told the position effects."""

    def __init__(self, shop: Season) -> None:
        self._shop, prices = shop, shop.history.prices
        shape = 2, len(shop.day(PAST_DAYS).lists), len(prices)
        self._pairs = np.zeros(shape, np.float32)  # clicks, and those expected
        self._converting = (
            0.14 * (prices / np.median(prices)) ** -0.25
        )  # as the shops have it on average
        self._sales = np.zeros((2, len(prices)))  # and those expected

    def play(self, number: int, day: Day, asked: Ints, draws: Floats) -> Ints:
        shop, (rows, places) = self._shop, np.unique(asked, return_inverse=True)
        lists, worth = day.lists[rows], shop.history.prices * self._converting
        prior = np.arange(1.0, lists.shape[1] + 1) ** -0.4 * np.ones(lists.shape)
        if len(day.lists) == 1:  # a carousel is in order of revenue
            prior /= worth[lists]
        prior /= (prior[:, : shop.slots] @ shop.effects)[:, None]
        clicks, expected = self._pairs[:, rows[:, None], lists] + 1.0
        worth *= (self._sales[0] + 7.0) / (self._sales[1] + 7.0)
        layouts = _best_first(lists, prior * clicks / expected * worth[lists], shop.slots)[places]
        self._learn(day, asked, layouts, draws, prior[places[:, None], layouts] * shop.effects)
        return layouts

    def _learn(self, day: Day, asked: Ints, layouts: Ints, draws: Floats, prior: Floats) -> None:
        passed = self._shop.click_chances(day, asked, layouts).cumsum(axis=1) > draws[:, :1]
        clicks, shown = np.diff(passed, prepend=False), day.lists[asked[:, None], layouts]
        np.add.at(self._pairs[0], (asked[:, None], shown), clicks)
        np.add.at(self._pairs[1], (asked[:, None], shown), prior * clicks.sum() / prior.sum())
        self._pairs *= 0.5 ** (1 / 20)
        clicked = shown[clicks]
        np.add.at(self._sales[0], clicked, draws[passed[:, -1], 1] < self._shop.conversion[clicked])
        np.add.at(self._sales[1], clicked, self._converting[clicked])


class Live:
    """A `Ranker` with default settings. It is sent clicks and purchases, and each night the day's
    other `sales`, by product, if there are any."""

    def __init__(self, shop: Season, sales: Ints | None, seed: int) -> None:
        self._shop, self._sales, self._now = shop, sales, PAST_DAYS * DAY
        self.ranker = Ranker(
            dict(zip(shop.history.items, shop.history.prices.tolist(), strict=True)),
            shop.slots,
            candidate_features=[] if shop.scores is None else ["score"],
            wait=_WAIT,
            seed=seed,
            clock=lambda: self._now,
        )
        self._ids = np.array(shop.history.items, object)
        for number in range(PAST_DAYS):
            self._send_orders(number)

    def play(self, number: int, day: Day, asked: Ints, draws: Floats) -> Ints:
        shop, layouts, requests = self._shop, [], dict(self._requests(day, np.unique(asked)))
        for view, (row, (click, sale)) in enumerate(zip(asked.tolist(), draws, strict=True)):
            self._now, (request, places) = (number + view / len(asked)) * DAY, requests[row]
            page = self.ranker.decide(**request)
            layouts.append(layout := [places[item] for item in page.items])
            shown = (day.appeal[row, layout] * shop.effects).cumsum()
            if (slot := shown.searchsorted(click * (1.0 + shown[-1]))) < shop.slots:
                self.ranker.track(page.id, "click", page.items[slot])
                if sale < shop.conversion[product := day.lists[row, layout[slot]]]:
                    self.buy(page.id, int(product))
        self._send_orders(number)
        return np.array(layouts)

    def buy(self, page: str, product: int) -> None:
        self.ranker.track(page, "purchase", self._ids[product])

    def _requests(self, day: Day, rows: Ints) -> Iterator[tuple[int, tuple[Any, Any]]]:
        for row in rows.tolist():
            ids = self._ids[day.lists[row][day.lists[row] != EMPTY]].tolist()
            scores = {} if self._shop.scores is None else {"score": self._shop.scores[row]}
            query = f"list {row}" if len(day.lists) > 1 else None
            request = {"candidates": {"item": ids} | scores, "query": query}
            yield row, (request, {item: at for at, item in enumerate(ids)})

    def _send_orders(self, number: int) -> None:
        """The nth order of the day has each product that sold n times or more."""
        sales = np.zeros(1, int) if self._sales is None else self._sales[number]
        for nth in range(sales.max()):
            lines = [{"item": item} for item in self._ids[sales > nth]]
            self.ranker.order(f"{number}/{nth}", lines, time=(number + 0.99) * DAY)


def _best_first(lists: Ints, merit: Floats, slots: int) -> Ints:
    return np.argsort(np.where(lists == EMPTY, np.inf, -merit), axis=1, kind="stable")[:, :slots]
