"""Orders as a placement's `Demand` hears of them."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from slotwise._limits import DAY
from slotwise.live.orders.records import Line, Order
from slotwise.live.state.updates import Sales

_MOST_UNITS = 30.0  # of a line with no visitor, which may be a day's total or a wholesaler's


class Sold(NamedTuple):
    at: float
    line: Line
    buyer: str  # four digits of their key, which thousands of ids share; or none
    seen_in: frozenset[str]  # the placements where its buyer had a page open
    sign: float = 1.0


def sold_in(order: Order) -> list[Sold]:
    """The lines of which any units are left."""
    if order.at is None:
        return []
    left, buyer = order.net(), (order.visitor or "")[:4]
    placements = {credit.placement for credit in order.credits.values()}
    seen_in = frozenset(placements | {name for name, it in order.exposures.items() if it.lacking})
    return [
        Sold(order.at, line, buyer, seen_in)
        for line in order.lines
        if line.item in left and left[line.item].quantity > 0.0
    ]


def net_change(before: list[Sold], after: list[Sold]) -> list[Sold]:
    if not before:
        return after
    gone, new = Counter(before) - Counter(after), Counter(after) - Counter(before)
    return [*(each._replace(sign=-1.0) for each in gone.elements()), *new.elements()]


def sales_for(
    placement: str, sold: Iterable[Sold], parents: Mapping[str, str | None], now: float
) -> list[Sales]:
    """Its own visitors' orders are left out: it caused a line that it showed, and one that it did
    not show needs no page. One person's line counts once, however large."""
    days: dict[int, list[tuple[str, float, str]]] = defaultdict(list)
    for at, line, buyer, seen_in, sign in sold:
        if placement not in seen_in:
            lines = days[int(min(at, now + DAY) // DAY)]  # a mistyped year must not age the rest
            units = sign if buyer else sign * min(max(line.quantity or 0.0, 1.0), _MOST_UNITS)
            lines.append((line.item, units, buyer))
            if (parent := line.parent or parents.get(line.item)) and parent != line.item:
                lines.append((parent, units, buyer))
    return [Sales(day, lines) for day, lines in sorted(days.items())]
