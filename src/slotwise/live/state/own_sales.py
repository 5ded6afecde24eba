"""Purchases that were reported to a placement itself, and whether the shop's orders hold them too.

An order that names no visitor cannot be credited to a page, and so may repeat such a purchase. If
orders do, a product's orders rise and fall from one day to the next with its purchases here.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any

_DAYS_KEPT = 35  # for which a day's orders may be late
_SUREST = 20.0  # as log odds, so that a change in what the shop sends is followed


class OwnSales:
    def __init__(self, saved: Mapping[str, Any] | None = None) -> None:
        self._days = {day: Counter[str](own) for day, own in (saved["days"] if saved else ())}
        self._log_odds: float = saved["log_odds"] if saved else 1.0

    def saved(self) -> dict[str, Any]:
        return {"days": list(self._days.items()), "log_odds": self._log_odds}

    @property
    def overlap(self) -> float:
        """The chance that the orders hold them."""
        return 1.0 / (1.0 + math.exp(-self._log_odds))

    def add(self, day: int, items: Iterable[str]) -> None:
        self._days.setdefault(day, Counter()).update(items)
        if len(self._days) > _DAYS_KEPT:
            del self._days[min(self._days)]

    def on(self, day: int) -> Counter[str]:
        return self._days.get(day, Counter())

    def compare(
        self, day: int, orders_of: Callable[[str], tuple[float, float]], growth: float
    ) -> None:
        """`orders_of` gives that day's and the day before's. All orders grew by `growth`."""
        now, before = self.on(day), self.on(day - 1)
        for item in sorted(now | before):
            ordered, earlier = orders_of(item)
            rise, variance = now[item] - growth * before[item], ordered + growth**2 * earlier + 1.0
            self._log_odds += rise * (ordered - growth * earlier - rise / 2.0) / variance
        self._log_odds = min(max(self._log_odds, -_SUREST), _SUREST)
