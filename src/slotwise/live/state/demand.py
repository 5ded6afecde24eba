"""What the whole shop sells today, to those who had no page of this placement open.

A product's share of the sales is counted with several half-lives, and its demand is a mixture of
those shares. As each day ends, the mixture is refitted to how well it would have predicted the day.
So a shop whose demand moves fast gets a short memory, and a shop with few orders a long one.

A sale counts by its day alone, so it makes no difference when it is sent, and it can be taken back.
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

# The columns of the counts: units with four half-lives, lines, and the units of two days alone.
_UNITS, _LONGEST, _LINES, _TODAY, _YESTERDAY = slice(4), 3, 4, 5, 6
_HALF_LIVES = np.array([1.0, 4.0, 16.0, 64.0, 64.0])  # days
_FIRST_MIXTURE = [1.0, 6.0, 6.0, 3.0, 4.0]  # in imagined sales; the last is for all products alike
_MIXTURE_KEPT, _EM_STEPS = 0.9, 30  # each day
_BORROWED = 30.0  # sales, from the longest memory, lest the first after a pause fill a short one
_NEVER = 0.01  # units, in the longest memory


class Demand:
    """Row 0 is for any product that has never sold."""

    def __init__(self, saved: Mapping[str, Any] | None = None) -> None:
        saved = saved or {}
        self._rows: dict[str, int] = {item: row for row, item in enumerate(saved.get("ids", [""]))}
        self._counts: Floats = np.array(saved.get("counts", np.zeros((1, _YESTERDAY + 1))))
        # Of each product's last sale, and of its last refund.
        self._buyers: list[list[str]] = [list(both) for both in saved.get("buyers", [("", "")])]
        self._today: int = saved.get("day", 0)
        self._mixture: Floats = np.array(saved.get("mixture", _FIRST_MIXTURE))
        self._own = OwnSales(saved.get("own"))
        self._sales: Floats | None = None
        self._last: tuple[Sequence[str], Floats, float] | None = None  # as a catalog recurs

    @property
    def has_sales(self) -> bool:
        return len(self._rows) > 1

    def saved(self) -> dict[str, Any]:
        parts = {"ids": list(self._rows), "counts": self._counts.tolist(), "buyers": self._buyers}
        return parts | {
            "day": self._today,
            "mixture": self._mixture.tolist(),
            "own": self._own.saved(),
        }

    def add(self, sales: Sales) -> None:
        if sales.day > self._today:
            self._end_day()
            self._move_to(sales.day)
        rows, units = [], []
        for item, quantity, buyer in sales.lines:
            if (row := self._rows.setdefault(item, len(self._rows))) == len(self._buyers):
                self._buyers.append(["", ""])
            if not buyer or buyer != self._buyers[row][quantity < 0.0]:  # so a tester counts once
                rows.append(row)
                units.append(quantity)
            self._buyers[row][quantity < 0.0] = buyer
        if more := len(self._rows) - len(self._counts):
            self._counts = np.pad(self._counts, ((0, more), (0, 0)))
        self._count(sales.day, rows, units)

    def add_own(self, day: int, items: Sequence[str]) -> None:
        """Purchases that were reported to the placement, and not as lines of an order."""
        if not self.has_sales:
            return
        self._own.add(day, items)
        if day < self._today:
            rows = [self._rows.get(item, 0) for item in items]
            self._count(day, rows, [-self._own.overlap] * len(rows))
        elif day == self._today:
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
            counts, mixture = self._counts, self._mixture / self._mixture.sum()
            # Many units for each line may be daily totals, but only many lines can show that.
            most = counts[:, _LINES] * np.maximum(counts[:, _LINES], 1.0)
            backed = np.minimum(most / (counts[:, _LONGEST] + 1e-9), 1.0)
            others = np.maximum(counts[:, _UNITS] - self._own_today()[:, None], 0.0)
            others *= backed[:, None]
            remembered = (others @ mixture[_UNITS]).sum() / mixture[_UNITS].sum()
            self._sales = _shares(others) @ (remembered * mixture)
            self._sales[others[:, _LONGEST] < _NEVER] = np.nan
        return self._sales

    def _count(self, day: int, rows: list[int], units: list[float]) -> None:
        age = self._today - day
        weights = np.append(0.5 ** (age / _HALF_LIVES), [age == 0, 0.0])
        amounts = np.outer(units, weights)
        amounts[:, _LINES] = np.clip(units, -1.0, 1.0) * weights[_LINES]
        np.add.at(self._counts, rows, amounts)
        self._counts[rows] = np.maximum(self._counts[rows], 0.0)
        self._sales = self._last = None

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
        before, own = np.maximum(counts[:, _UNITS] - days[:, :1], 0.0), self._own_today()
        counts[:, _UNITS] = np.maximum(counts[:, _UNITS] - own[:, None], 0.0)
        if before.any() and (sold := days[:, 0] - own).any():
            shares, sales, mixture = _shares(before)[sold > 0.0], sold[sold > 0.0], self._mixture
            for _ in range(_EM_STEPS):
                mixture = mixture * (sales / (shares @ mixture) @ shares)
            self._mixture = _MIXTURE_KEPT * self._mixture + mixture + 0.1  # none dies out

    def _move_to(self, day: int) -> None:
        counts, days, self._today = self._counts, day - self._today, day
        counts[:, :_TODAY] *= 0.5 ** (days / _HALF_LIVES)
        counts[:, _YESTERDAY], counts[:, _TODAY] = counts[:, _TODAY] * (days == 1), 0.0
        if len(self._rows) > MAX_PRODUCTS:
            best = np.argsort(-counts[1:, _LONGEST], kind="stable")[:MAX_PRODUCTS] + 1
            kept, ids = [0, *best.tolist()], list(self._rows)
            self._rows = {ids[old]: row for row, old in enumerate(kept)}
            self._counts, self._buyers = counts[kept], [self._buyers[old] for old in kept]


def _shares(units: Floats) -> Floats:
    """By each half-life, and then for all products alike."""
    totals = np.ones(len(units)) @ units + 1e-9
    borrowed = _BORROWED * units[:, _LONGEST:] / totals[_LONGEST]
    alike = np.full(len(units), 1.0 / len(units))
    return np.column_stack([(units + borrowed) / (totals + _BORROWED), alike])
