"""What a visitor did with one page. Events may come in any order, and each counts once."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple


class Order(NamedTuple):
    slot: int
    revenue: float
    named: bool = False  # by an event_id


@dataclass(slots=True)
class Reactions:
    clicks: list[int] = field(default_factory=list)  # the slots whose clicks were reported
    orders: list[Order] = field(default_factory=list)
    seen: int | None = None  # how many slots came into view, if that was reported

    @classmethod
    def stored(cls, fields: Sequence[Any]) -> "Reactions":
        clicks, orders, seen = fields
        return cls(clicks, [Order(*order) for order in orders], seen)

    @property
    def clicked(self) -> set[int]:
        """A purchase implies its click."""
        return {*self.clicks, *(order.slot for order in self.orders)}

    @property
    def in_view(self) -> int | None:
        """What was clicked was seen, whatever was reported."""
        if self.seen is None:
            return None
        return max([self.seen, *(slot + 1 for slot in self.clicked)])

    @property
    def revenue(self) -> float:
        return sum([order.revenue for order in self.orders], 0.0)

    def bought(self, slot: int | None) -> bool:
        return any(order.slot == slot for order in self.orders)

    def buy(self, slot: int, revenue: float | None, price: float, named: bool) -> None:
        """An order with no event_id may be any order, so the first that has one takes its place."""
        for at, order in enumerate(self.orders):
            if order.slot == slot and not order.named:
                self.orders[at] = Order(slot, order.revenue if revenue is None else revenue, named)
                return
        self.orders.append(Order(slot, price if revenue is None else revenue, named))

    def with_earlier(self, earlier: "Reactions") -> "Reactions":
        """Two views of the same page, as one."""
        seen = None if self.seen is None or earlier.seen is None else max(self.seen, earlier.seen)
        return Reactions(
            sorted({*earlier.clicks, *self.clicks}), earlier.orders + self.orders, seen
        )
