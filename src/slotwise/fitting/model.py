"""What a fit gives: estimates, their uncertainty, and the log's ids."""

import math
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from slotwise._arrays import Bools, Floats, Ints, whole_number
from slotwise.errors import InputError, SlotwiseWarning
from slotwise.experiments.markets import LEAST_APPEAL
from slotwise.fitting.synergy import Synergy, Verdict
from slotwise.fitting.terms import Term
from slotwise.market import Market, first_of
from slotwise.policies.base import History

Z95 = 1.959964
Curve = dict[int, tuple[float, float, float]]  # position: estimate, low, high


@dataclass(frozen=True)
class Forecast:
    """Revenue per visitor in the first slots, as estimate, low and high of a 95% interval."""

    items: list[str | None]
    positions: list[int]
    best: tuple[float, float, float]
    logged: tuple[float, float, float]
    gain: tuple[float, float, float]
    reordering_gain: tuple[float, float, float]  # from the best layout of each page's own items


@dataclass(frozen=True, eq=False)
class Pairs:
    """Counts for each item–position pair in the log: wins ≈ attraction × exposure."""

    item: Ints
    slot: Ints
    wins: Floats
    exposure: Floats


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """The result of `slotwise.fit`. It stands in for a market in `optimize` and `simulate`."""

    method: str
    items: list[str]
    appeal: Floats
    """Each item's attraction in the first position."""
    revenue: Floats
    log_likelihood: float
    converged: bool
    pages: int
    no_purchase_share: float | None
    """The share of visitors assumed to choose nothing, or None if the log showed it."""
    notes: list[str]
    """What was wrong with the log, and what it cannot tell."""
    counts: dict[str, int]
    """The number of each kind of fault."""
    _source: str
    _columns: dict[str, str | None]
    _shown: Ints  # per item: its rows
    _appeal_errors: Floats  # of the logs
    _item_effects: Floats  # the log of appeal, less what the features explain
    _positions: list[int]  # all that are in the log
    _from_zero: bool  # did the log count them from 0?
    _usable: Bools  # per position
    _slot_effects: Floats  # per position: the log attraction of a typical item
    _slot_errors: Floats  # of each against the first usable position's
    _pairs: Pairs
    _terms: list[Term] = field(default_factory=list)
    _weights: Floats = field(default_factory=lambda: np.empty(0))  # per term, as it is scaled
    _weight_errors: Floats = field(default_factory=lambda: np.empty(0))
    _synergy_variance: float = 0.0
    _verdict: Verdict | None = None
    _forecast: Forecast | None = None
    group_curves: dict[str, Curve] = field(default_factory=dict)
    """With `by`: for each group, each position's effect and its 95% interval."""

    @property
    def position_effects(self) -> dict[int, float]:
        """Relative to the first position."""
        return {position: effect for position, (effect, _, _) in self._curve().items()}

    @property
    def position_intervals(self) -> dict[int, tuple[float, float]]:
        """95% intervals for `position_effects`."""
        return {position: (low, high) for position, (_, low, high) in self._curve().items()}

    @property
    def coefficients(self) -> dict[str, float]:
        """Each feature's effect on log attraction, in the feature's own units."""
        return self._by_term(self._weights)

    @property
    def standard_errors(self) -> dict[str, float]:
        return self._by_term(self._weight_errors)

    @property
    def kind(self) -> str:
        """Multiplicative, or general if synergy predicted held-out pages clearly better."""
        return "general" if self._verdict and self._verdict.favours_general else "multiplicative"

    def market(self, *, products: int | None = None, slots: int | None = None) -> Market:
        """The estimates taken as the truth, for the first `slots` positions.

        `products` takes that many of the most shown items. A click-rate model draws them as the
        paper does, at random among those with an appeal of at least 0.1.
        """
        rows, (columns, positions) = self._selection(products), self._first_slots(slots)
        effects = np.exp(self._slot_effects[columns] - self._slot_effects[self._usable][0])
        labels: dict[str, Any] = {
            "products": [self.items[row] for row in rows],
            "positions": positions,
        }
        labels |= {"name": self._source, "note": self._revenue_note()}
        if self.kind == "multiplicative":
            return Market.multiplicative(self.appeal[rows], effects, self.revenue[rows], **labels)
        attraction = np.outer(self.appeal[rows], effects) * self._synergy(rows)[:, columns]
        return Market(attraction, self.revenue[rows], **labels)

    def score(self, log: Any, where: Mapping[str, Any] | None = None) -> float:
        """The mean log-likelihood per page of another log with the same columns.

        An item that the model has not seen is taken as typical of its features.
        """
        from slotwise.fitting.scoring import score

        return score(self, log, where or {})

    def save(self, path: str | os.PathLike[str]) -> None:
        from slotwise.fitting.model_file import save

        save(self, path)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Model":
        from slotwise.fitting.model_file import load

        return load(path)

    def __repr__(self) -> str:
        size = f"{len(self.items):,} items, {self.pages:,} pages"
        return f"<Model of {self._source!r} by {self.method}: {size}>"

    def _curve(self) -> Curve:
        columns, positions = self._first_slots(None)
        logs = self._slot_effects[columns] - self._slot_effects[columns[0]]
        return curve(positions, logs, self._slot_errors[columns])

    def _by_term(self, values: Floats) -> dict[str, float]:
        return {
            term.label: float(v) / term.scale for term, v in zip(self._terms, values, strict=True)
        }

    def _revenue_note(self) -> str:
        if self.method == "click-rate":
            return "In the paper's recipe the best appeal is 1, and so is the capped price."
        if self.no_purchase_share is None:
            return ""
        return f"Revenues assume that {100 * self.no_purchase_share:g}% of visitors chose nothing."

    def _first_slots(self, slots: int | None) -> tuple[Ints, list[int]]:
        """The columns of the first usable positions, and their labels."""
        if self._columns["position"] is None:
            count = (
                round(self._shown.sum() / self.pages)
                if slots is None
                else whole_number("slots", slots)
            )
            return np.zeros(count, np.int64), list(range(1, count + 1))
        columns = np.flatnonzero(self._usable)[: first_of("slots", slots, int(self._usable.sum()))]
        return columns, [self._positions[column] for column in columns]

    def _report_slots(self, slots: int | None) -> int:
        """By default a whole page, or the top of a long one."""
        every = len(self.position_effects)
        return slots if slots is not None else every if every <= 12 else 10

    def _selection(self, products: int | None) -> Ints:
        count = first_of("products", products, len(self.items))
        if self.method == "click-rate":
            order = np.random.RandomState(0).permutation(len(self.items))
            order = order[np.argsort(self.appeal[order] < LEAST_APPEAL, kind="stable")]
        else:
            order = np.argsort(-self._shown, kind="stable")
        return np.sort(order[:count])

    def _pair_counts(self, rows: Ints) -> tuple[Floats, Floats]:
        """Wins and exposure, rows × all positions. Row −1 is an item that the log lacks."""
        place = np.full(len(self.items) + 1, -1)
        place[rows] = np.arange(len(rows))
        pairs, (wins, exposure) = self._pairs, np.zeros((2, len(rows), len(self._positions)))
        kept = place[pairs.item] >= 0
        cells = place[pairs.item[kept]], pairs.slot[kept]
        wins[cells], exposure[cells] = pairs.wins[kept], pairs.exposure[kept]
        return wins, exposure

    def _synergy(self, rows: Ints) -> Floats:
        wins, exposure = self._pair_counts(rows)
        effects = np.exp(self._slot_effects - self._slot_effects[self._usable][0])
        expected = exposure * np.outer(self.appeal[rows], effects)
        return Synergy(self._synergy_variance, wins, expected).factors()

    def _rows_of(self, products: Sequence[str] | int) -> Ints:
        """Each product's row, or −1. Where only a count is given, whole-number ids are indices."""
        if isinstance(products, int):
            if set(self.items) <= set(map(str, range(products))):
                products = [str(index) for index in range(products)]
            elif products <= len(self.items):
                return self._selection(products)
            else:
                raise InputError(
                    f"The model has {len(self.items):,} items but there are {products:,} revenues. "
                    "Give their ids as products."
                )
        if isinstance(products, str):
            raise InputError(f"products must be a list of ids, not {products!r}.")
        rows = {item: row for row, item in enumerate(self.items)}
        return np.array([rows.get(str(product), -1) for product in products], np.int64)

    def history(self, products: Sequence[str] | int, slots: int) -> History:
        """Slots past the log's last position get its typical attraction, and no counts."""
        rows = self._rows_of(products)
        if (rows < 0).all():
            message = f"No product is in the model, whose ids are like {self.items[0]!r}."
            warnings.warn(message, SlotwiseWarning, stacklevel=3)
        wins, exposure = self._pair_counts(rows)
        usable = np.flatnonzero(self._usable)
        columns = usable[np.minimum(np.arange(slots), len(usable) - 1)]
        weight = np.arange(slots) < len(usable)
        if self._columns["position"] is None:
            weight = np.full(slots, 1.0 / slots)
        # Where the log's level is an assumption, only live visitors may set it.
        measured = self.no_purchase_share is None and self.method != "click-rate"
        no_purchases = self.counts["pages_without_purchase"] if measured else 0
        typical = np.exp(self._slot_effects[columns])
        return History(
            wins[:, columns] * weight, exposure[:, columns] * weight, no_purchases, typical
        )


def curve(positions: Sequence[int], logs: Floats, errors: Floats) -> Curve:
    def bounded(value: float) -> float:
        return math.exp(min(value, 50.0))

    return {
        position: (bounded(log), bounded(log - Z95 * error), bounded(log + Z95 * error))
        for position, log, error in zip(positions, logs, errors, strict=True)
    }
