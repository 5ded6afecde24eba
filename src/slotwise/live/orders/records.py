"""An order as it is stored: its lines and refunds, and what was made of them."""

from typing import NamedTuple

from msgspec import Struct, field

from slotwise.live.state.updates import View

_NOTHING = 1e-9  # of a line's revenue: what is left by rounding


class Line(Struct, frozen=True, omit_defaults=True):
    item: str | None = None  # None in a refund of an amount
    quantity: float | None = None  # None in a refund of the whole line, or of an amount
    revenue: float | None = None  # of the whole line; None if it is the product's price
    parent: str | None = None


class Credit(Struct, omit_defaults=True):
    """The page that a line was credited to. `view` has just enough to outlast its decision."""

    placement: str
    decision: str
    view: View


class Exposure(Struct, omit_defaults=True):
    """Where the order's visitor stood in one placement: by their last page before it."""

    held_out: bool
    share: float
    page_at: float
    lacking: dict[str, int] = field(default_factory=dict)  # as in `Sale.views`, by item


class Net(NamedTuple):
    """What is left of a line after refunds."""

    quantity: float
    revenue: float
    unpriced: float  # units that are worth the product's price, on top of that revenue


class Order(Struct, omit_defaults=True):
    id: str
    at: float | None = None  # None if only a refund has come, and for a cancellation
    visitor: str | None = None  # as a key
    lines: list[Line] = field(default_factory=list)  # one for each item, sorted
    refunds: dict[str, list[Line]] = field(default_factory=dict)  # with no lines, it is whole
    credits: dict[str, Credit] = field(default_factory=dict)  # by item
    exposures: dict[str, Exposure] = field(default_factory=dict)  # by placement
    revision: int = 0  # how often it has been written

    def net(self) -> dict[str, Net]:
        """The lines of which anything is left."""
        if not all(self.refunds.values()):
            return {}
        refunded = [line for lines in self.refunds.values() for line in lines]
        total = sum(max(line.revenue or 0.0, 0.0) for line in self.lines)
        spread = sum(line.revenue or 0.0 for line in refunded if line.item is None) / (total or 1.0)
        left = ((line.item, _net(line, refunded, spread)) for line in self.lines)
        return {item or "": net for item, net in left if net is not None}


class Placed(NamedTuple):
    """An order as it was sent."""

    id: str
    at: float
    visitor: tuple[str, ...]  # the ids of one person, or none
    lines: list[Line]  # as in `Order`
    items: list[str]  # of the lines as they were sent

    @property
    def is_cancellation(self) -> bool:
        """An export may give returns a number of their own, and not that of their order."""
        return all((line.quantity or 0.0) < 0.0 for line in self.lines)


class Refund(NamedTuple):
    id: str  # the order's
    key: str  # a refund that comes again with it replaces the first
    lines: list[Line]


def _net(line: Line, refunded: list[Line], spread: float) -> Net | None:
    bought, paid = line.quantity or 0.0, line.revenue or 0.0
    quantity, revenue = bought, paid - spread * max(paid, 0.0)
    for back in refunded:
        if back.item == line.item:
            if back.quantity is None and back.revenue is None:
                return None
            units = back.quantity or 0.0
            quantity -= units
            revenue -= paid * units / (bought or 1.0) if back.revenue is None else back.revenue
    if (revenue <= _NOTHING * paid) if paid > 0.0 else (quantity <= 0.0 and paid == 0.0):
        return None
    return Net(max(quantity, 0.0), revenue, quantity if line.revenue is None else 0.0)
