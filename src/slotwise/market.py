"""The choice model: a visitor picks product i with probability α / (1 + Σα), or nothing."""

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from slotwise._arrays import (
    EMPTY,
    NO_PURCHASE,
    Floats,
    Ints,
    check_size,
    non_negative,
    whole_number,
)
from slotwise.bundled import recipe
from slotwise.compiled import entry_kernel
from slotwise.errors import InputError


class Market:
    """True attractions (products × slots) and revenues: what a simulation runs against.

    `products` and `positions` label the rows and columns in reports, and `note` says where the
    numbers come from. `appeal` and `position_effects` are None unless the market is multiplicative.

    >>> Market([[1.0, 0.5], [0.5, 0.5]], revenue=[10, 20]).expected_revenue([0, 1])
    8.0
    """

    def __init__(
        self,
        attraction: ArrayLike,
        revenue: ArrayLike,
        *,
        products: Sequence[str] | None = None,
        positions: Sequence[int] | None = None,
        name: str = "market",
        note: str = "",
    ) -> None:
        checked_attraction, checked_revenue = checked_problem(attraction, revenue)
        self.attraction = checked_attraction.copy()
        self.revenue = checked_revenue.copy()
        self.appeal: Floats | None = None
        self.position_effects: Floats | None = None
        count, slots = self.attraction.shape
        self.products = [str(label) for label in (range(count) if products is None else products)]
        self.positions = list(range(1, slots + 1) if positions is None else positions)
        if (len(self.products), len(self.positions)) != (count, slots):
            raise InputError(f"A {count} × {slots} market needs a label for each row and column.")
        if len(set(self.products)) < count:
            raise InputError("Two products have the same label.")
        self.name = name
        self.note = note

    @classmethod
    def multiplicative(
        cls,
        appeal: ArrayLike,
        position_effects: ArrayLike,
        revenue: ArrayLike,
        *,
        products: Sequence[str] | None = None,
        positions: Sequence[int] | None = None,
        name: str = "market",
        note: str = "",
    ) -> "Market":
        """The market in which attraction = appeal × position effect."""
        appeal = non_negative("appeal", appeal, 1)
        effects = non_negative("position_effects", position_effects, 1)
        check_size(len(appeal), len(effects))
        attraction = np.outer(appeal, effects)
        market = cls(
            attraction, revenue, products=products, positions=positions, name=name, note=note
        )
        market.appeal, market.position_effects = appeal.copy(), effects.copy()
        return market

    @classmethod
    def named(cls, name: str) -> "Market":
        """A bundled market: `example-1` … `example-12` from the paper, or `hotels`."""
        arrays, labels = recipe(name)
        if len(arrays) == 3:
            return Market.multiplicative(*arrays, **labels)
        return Market(*arrays, **labels)

    @property
    def slots(self) -> int:
        return len(self.positions)

    def expected_revenue(self, items: ArrayLike) -> float:
        """Revenue per visitor from a layout: a product index, or -1, for each slot."""
        layout = checked_layout(items, len(self.revenue), self.slots)
        return layout_revenue(self.attraction, self.revenue, layout)

    def market(self, *, products: int | None = None, slots: int | None = None) -> "Market":
        """The part of this market that has only its first `products` and `slots`."""
        count = first_of("products", products, len(self.revenue))
        width = first_of("slots", slots, self.slots)
        if (count, width) == self.attraction.shape:
            return self
        part = Market(
            self.attraction[:count, :width],
            self.revenue[:count],
            products=self.products[:count],
            positions=self.positions[:width],
            name=self.name,
            note=self.note,
        )
        if self.appeal is not None and self.position_effects is not None:
            part.appeal, part.position_effects = self.appeal[:count], self.position_effects[:width]
        return part

    def __repr__(self) -> str:
        return f"<Market {self.name!r}: {len(self.revenue)} products, {self.slots} slots>"


@runtime_checkable
class MarketSource(Protocol):
    """A market, or what can stand in for one, as a fitted model does."""

    def market(self, *, products: int | None = None, slots: int | None = None) -> Market: ...


def first_of(name: str, wanted: int | None, present: int) -> int:
    """How many products or slots to take: `wanted`, or all if that is None."""
    if wanted is not None and whole_number(name, wanted) > present:
        raise InputError(f"{wanted:,} {name} were asked for, but there are only {present:,}.")
    return present if wanted is None else int(wanted)


def checked_problem(attraction: ArrayLike, revenue: ArrayLike) -> tuple[Floats, Floats]:
    attraction = non_negative("attraction", attraction, 2)
    revenue = non_negative("revenue", revenue, 1)
    if len(revenue) != len(attraction):
        raise InputError(
            f"There are attractions for {len(attraction)} products but revenues for {len(revenue)}."
        )
    check_size(*attraction.shape)
    return attraction, revenue


def checked_layout(items: ArrayLike, products: int, slots: int) -> Ints:
    """`items` as an array, if it puts each product in at most one slot."""
    try:
        layout = np.array(items)
    except ValueError:
        layout = np.empty(0)
    if layout.shape != (slots,) or layout.dtype.kind not in "iu":
        raise InputError(
            f"A layout is {slots} product indices, with -1 for an empty slot, not {items!r}."
        )
    layout = layout.astype(np.int64, copy=False)
    slot = _first_illegal_slot(layout, products)
    if slot < 0:
        return layout
    if 0 <= layout[slot] < products:
        raise InputError(f"The layout shows product {layout[slot]} twice.")
    raise InputError(f"The layout shows product {layout[slot]}; products are 0 to {products - 1}.")


@entry_kernel
def _first_illegal_slot(items: Ints, products: int) -> int:
    for slot, item in enumerate(items):
        if item < EMPTY or item >= products:
            return slot
        for earlier in range(slot):
            if item != EMPTY and items[earlier] == item:
                return slot
    return -1


@entry_kernel
def layout_revenue(attraction: Floats, revenue: Floats, items: Ints) -> float:
    """Σ revenue·α / (1 + Σα) over the pairs shown. attraction: N×K, revenue: N, items: K."""
    earned, total = 0.0, 1.0
    for slot, item in enumerate(items):
        if item != EMPTY:
            earned += revenue[item] * attraction[item, slot]
            total += attraction[item, slot]
    return earned / total


@entry_kernel
def choose(attraction: Floats, items: Ints, draw: float) -> int:
    """The slot that a visitor buys from, or NO_PURCHASE, for a `draw` uniform on [0, 1)."""
    total = 1.0
    for slot, item in enumerate(items):
        if item != EMPTY:
            total += attraction[item, slot]
    left = draw * total
    for slot, item in enumerate(items):
        if item != EMPTY:
            left -= attraction[item, slot]
            if left < 0.0:
                return slot
    return NO_PURCHASE
