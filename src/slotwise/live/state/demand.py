"""What the whole shop sells today, apart from the sales that this placement is credited with.

A product's share of the sales is counted with several half-lives, and its demand is a mixture of
those shares. As each day ends, the mixture is refitted to how well it would have predicted the day.
So a shop whose demand moves fast gets a short memory, and a shop with few orders a long one.

Sales count by their day alone, so it makes no difference when in the day they are sent.
"""

from collections.abc import Mapping, Sequence
from itertools import repeat
from typing import Any

import numpy as np

from slotwise._arrays import Floats
from slotwise.live.state.own_sales import OwnSales
from slotwise.live.state.updates import Sales
from slotwise.policies.requests import NO_DEMAND

MAX_PRODUCTS = 100_000  # past it, those that sell least are dropped as the day ends
_HALF_LIVES = np.array([1.0, 4.0, 16.0, 64.0])  # days
_FIRST_MIXTURE = [1.0, 6.0, 6.0, 3.0, 4.0]  # in imagined sales; the last is for all products alike
_NEVER = 0.01  # sales, in the longest memory
_MIXTURE_KEPT, _EM_STEPS = 0.9, 30  # each day
_PAST, _TODAY, _YESTERDAY = slice(4), 4, 5  # the columns of the counts; the past has today too
_NOTHING: dict[str, Any] = {
    "ids": [""],
    "counts": [[0.0] * 6],
    "buyers": [""],
    "day": 0,
    "mixture": _FIRST_MIXTURE,
}


class Demand:
    """Row 0 is for any product that has never sold."""

    def __init__(self, saved: Mapping[str, Any] | None = None) -> None:
        saved = saved or _NOTHING
        self._rows: dict[str, int] = {item: row for row, item in enumerate(saved["ids"])}
        self._counts: Floats = np.array(saved["counts"])
        self._buyers: list[str] = list(saved["buyers"])  # of each product's last sale
        self._today: int = saved["day"]
        self._mixture: Floats = np.array(saved["mixture"])
        self._own = OwnSales(saved.get("own"))
        self._sales: Floats | None = None
        self._last: tuple[Sequence[str], Floats, float] | None = None  # as a catalog recurs

    @property
    def has_sales(self) -> bool:
        return len(self._rows) > 1

    def saved(self) -> dict[str, Any]:
        parts = {"ids": list(self._rows), "counts": self._counts.tolist(), "buyers": self._buyers}
        parts |= {"own": self._own.saved(), "mixture": self._mixture.tolist()}
        return parts | {"day": self._today}

    def add_own(self, day: int, items: Sequence[str]) -> None:
        """Purchases that were reported to the placement, and not as lines of an order."""
        if self.has_sales:
            self._own.add(day, items)
            for row in (self._rows.get(item, 0) for item in items if day < self._today):
                late = self._own.overlap * self._weights(day)
                self._counts[row] = np.maximum(self._counts[row] - late, 0.0)
            if day <= self._today:
                self._sales = self._last = None

    def add(self, sales: Sales) -> None:
        if sales.day > self._today:  # days with no order at all age nothing
            self._end_day()
            self._today = sales.day
        rows, units = [], []
        for item, quantity, buyer in sales.lines:
            if (row := self._rows.setdefault(item, len(self._rows))) == len(self._buyers):
                self._buyers.append("")
            buyer = buyer and buyer + "-" * (quantity < 0.0)
            if not buyer or buyer != self._buyers[row]:  # so a tester counts once
                rows.append(row)
                units.append(quantity)
            self._buyers[row] = buyer
        if more := len(self._rows) - len(self._counts):
            self._counts = np.pad(self._counts, ((0, more), (0, 0)))
        # Many units may be a day's total or a wholesaler's, so they count up to about a day's.
        most = 1.0 + 1.5 * np.maximum(self._counts[rows, 0] - self._counts[rows, _TODAY], 0.0)
        np.add.at(
            self._counts, rows, np.outer(np.clip(units, -most, most), self._weights(sales.day))
        )
        self._counts[rows] = np.maximum(self._counts[rows], 0.0)
        self._sales = self._last = None

    def of(self, ids: Sequence[str]) -> tuple[Floats, float]:
        """As `Candidates.log_demand` and `demand_weight`."""
        if not self.has_sales:
            return NO_DEMAND, 0.0
        if self._last is None or self._last[0] is not ids:
            rows = np.fromiter(map(self._rows.get, ids, repeat(0)), np.int64, len(ids))
            sales = self._expected_sales()[rows]
            sold = sales[sales > 0.0]
            typical = float(sold @ sold / sold.sum()) if len(sold) else 1.0
            # A sale's product has one sale by that alone, so only those beyond it tell anything.
            self._last = ids, np.log(sales / typical), max(typical - 1.0, 0.0) / (typical + 1.0)
        return self._last[1:]

    def _expected_sales(self) -> Floats:
        """Among as many as the mixture remembers."""
        if self._sales is None:
            others = self._counts[:, _PAST] - self._own_today()[:, None]
            mixture = self._mixture / self._mixture.sum()
            remembered = (others @ mixture[_PAST]).sum() / mixture[_PAST].sum()
            self._sales = _shares(others) @ (remembered * mixture)
            self._sales[others[:, -1] < _NEVER] = np.nan
        return self._sales

    def _weights(self, day: int) -> Floats:
        return np.append(0.5 ** ((self._today - day) / _HALF_LIVES), [day == self._today, 0.0])

    def _own_today(self) -> Floats:
        own = np.zeros(len(self._counts))
        for item, count in self._own.on(self._today).items():
            own[self._rows.get(item, 0)] = self._own.overlap * count
        return np.minimum(own, self._counts[:, _TODAY])

    def _end_day(self) -> None:
        counts, days = self._counts, self._counts[:, _TODAY:]
        if days[:, 1].any():
            growth = days[:, 0].sum() / days[:, 1].sum()
            self._own.compare(self._today, lambda item: days[self._rows.get(item, 0)], growth)
        before = np.maximum(counts[:, _PAST] - days[:, :1], 0.0)
        sold = days[:, 0] - self._own_today()
        if before.any() and sold.any():
            shares, sales, mixture = _shares(before)[sold > 0.0], sold[sold > 0.0], self._mixture
            for _ in range(_EM_STEPS):
                mixture = mixture * (sales / (shares @ mixture) @ shares)
            self._mixture = _MIXTURE_KEPT * self._mixture + mixture + 0.1  # none dies out
        counts[:, _PAST] = (before + sold[:, None]) * 0.5 ** (1.0 / _HALF_LIVES)
        counts[:, _YESTERDAY], counts[:, _TODAY] = counts[:, _TODAY], 0.0
        if len(self._rows) > MAX_PRODUCTS:
            best = np.argsort(-counts[1:, _PAST][:, -1], kind="stable")[:MAX_PRODUCTS] + 1
            kept, ids = [0, *best.tolist()], list(self._rows)
            self._rows = {ids[old]: row for row, old in enumerate(kept)}
            self._counts, self._buyers = self._counts[kept], [self._buyers[old] for old in kept]


def _shares(counts: Floats) -> Floats:
    totals = np.ones(len(counts)) @ counts + 1e-9
    return np.column_stack([counts / totals, np.full(len(counts), 1.0 / len(counts))])
