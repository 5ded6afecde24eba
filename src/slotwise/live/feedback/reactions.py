"""What a visitor did with one page. Events may come in any order, and each counts once."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple


class Order(NamedTuple):
    slot: int
    revenue: float
    named: bool = False  # by an event_id
    stated: bool = False  # its revenue was reported, and is not just the price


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

    def buy(self, order: Order) -> None:
        """Two orders of a product are the same one, unless each has its own event_id."""
        for at, known in enumerate(self.orders):
            if known.slot == order.slot and not (known.named and order.named):
                surer = max(known, order, key=lambda each: (each.stated, each.named))
                self.orders[at] = surer._replace(named=known.named or order.named)
                return
        self.orders.append(order)

    def with_earlier(self, earlier: "Reactions") -> "Reactions":
        """Two loads of the same page, as one view."""
        seen = None if self.seen is None or earlier.seen is None else max(self.seen, earlier.seen)
        both = Reactions(sorted({*earlier.clicks, *self.clicks}), list(earlier.orders), seen)
        for order in self.orders:
            both.buy(order)
        return both

    def adds_nothing(self, order: Order) -> bool:
        return Reactions(orders=[order]).with_earlier(self).orders == self.orders
