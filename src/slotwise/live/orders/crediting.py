"""What a batch of orders and refunds does to the shop's books, and to each placement."""

import hashlib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress

from slotwise.live.orders.pages import Buyer, Pages
from slotwise.live.orders.records import Credit, Exposure, Line, Net, Order, Placed, Refund
from slotwise.live.state.entries import Entry, best_claim, views_among
from slotwise.live.state.updates import Sale, Spending
from slotwise.live.store.books import Books
from slotwise.live.store.ledger import NoPlacementError
from slotwise.live.visitors import People, Visitors

_GONE = Net(0.0, 0.0, 0.0)


class Crediting:
    """It reads all that the batch may touch. Nothing is stored until `commit`."""

    def __init__(self, books: Books, visitors: Visitors, batch: Sequence[Placed | Refund]) -> None:
        self._books, self._changed = books, dict[str, Order]()
        placed = [each for each in batch if isinstance(each, Placed)]
        self._named = {each.visitor: visitors.named(each.visitor) for each in placed}
        keys = {visitor.key for named in self._named.values() for visitor in named}
        self._orders, links = books.read([each.id for each in batch], keys)
        self._people = People(links)
        placed = [each for each in placed if not self._is_duplicate(each)]
        self._by_visitor: dict[str, list[Order]] = defaultdict(list)
        returning = [(k, p.at) for p in placed if p.is_cancellation for k in self._keys(p)]
        for order in books.orders_before(returning):
            self._orders.setdefault(order.id, order)
        for order in self._orders.values():
            self._by_visitor[order.visitor or ""].append(order)
        self._pages = self._read_pages([Buyer(self._keys(each), each.at) for each in placed])
        items = {line.item or "" for each in placed for line in each.lines} if self._pages else ()
        self._parents = books.parents(items)

    def order(self, placed: Placed) -> list[str]:
        if self._is_duplicate(placed):
            self._keys(placed)  # it may name a second id
            return ["duplicate"] * len(placed.items)
        order = self._orders.setdefault(placed.id, Order(placed.id))
        self._changed[order.id], is_replaced = order, bool(order.lines)
        if order.exposures:
            self._carry_out(order, order.net(), {})
        keys = self._keys(placed) or ([order.visitor] if order.visitor else [])
        order.lines, order.credits, order.exposures = placed.lines, {}, {}
        order.visitor = order.visitor or next(iter(keys), None)
        if placed.is_cancellation:
            order.at = None
            self._cancel(placed, keys)
        else:
            order.at = placed.at if order.at is None else order.at
            self._by_visitor[order.visitor or ""].append(order)
            self._match(order, Buyer(keys, order.at))
        if order.exposures:
            self._carry_out(order, {}, order.net())
        if is_replaced:
            return ["replaced"] * len(placed.items)
        return ["recorded" if item in order.credits else "unmatched" for item in placed.items]

    def refund(self, refund: Refund) -> str:
        order = self._orders.setdefault(refund.id, Order(refund.id))
        if order.refunds.get(refund.key) == refund.lines:
            return "duplicate"
        before, items = order.net(), {None, *(line.item for line in order.lines)}
        order.refunds[refund.key], self._changed[order.id] = refund.lines, order
        self._carry_out(order, before, order.net())
        is_strange = order.lines and any(line.item not in items for line in refund.lines)
        return "unmatched" if is_strange else "recorded"

    def commit(self) -> None:
        writes = [(pages.ledger, pages.head, pages.writes()) for pages in self._pages.values()]
        writes = [each for each in writes if each[2].updated or each[2].updates]
        if self._changed or self._people.new_links:
            self._books.write(list(self._changed.values()), self._people.new_links, writes)

    def _is_duplicate(self, placed: Placed) -> bool:
        order = self._orders.get(placed.id)
        if order is None or (placed.visitor and order.visitor is None):
            return False
        return list(map(_as_bought, order.lines)) == list(map(_as_bought, placed.lines))

    def _keys(self, placed: Placed) -> list[str]:
        return self._people.keys(self._named[placed.visitor])

    def _read_pages(self, buyers: list[Buyer]) -> dict[str, Pages]:
        known, decisions = [o for o in self._orders.values() if o.exposures], defaultdict(list)
        for order in known:
            buyers.append(Buyer([order.visitor or ""], order.at or 0.0))
            for credit in order.credits.values():
                decisions[credit.placement].append(credit.decision)
        visited = self._books.visited({key for buyer in buyers for key in buyer.keys})
        pages = {}
        for name in sorted({*visited, *(name for order in known for name in order.exposures)}):
            own = [buyer for buyer in buyers if not visited.get(name, set()).isdisjoint(buyer.keys)]
            with suppress(NoPlacementError):
                pages[name] = Pages(self._books.ledger(name), own, decisions[name])
        return pages

    def _match(self, order: Order, buyer: Buyer) -> None:
        shown: dict[str, list[Entry]] = {}
        for name, pages in self._pages.items():
            if (last := pages.last_before(buyer)) is not None:
                share = 0.0 if last.wait is None else last.share  # or its visitor was never counted
                order.exposures[name] = Exposure(last.held_out, share, last.at)
                shown[name] = pages.open_for(buyer)
        for line in order.lines if any(shown.values()) else ():
            if (line.quantity or 0.0) > 0.0 and (line.revenue or 0.0) >= 0.0:
                self._match_line(order, line, shown)

    def _match_line(self, order: Order, line: Line, shown: dict[str, list[Entry]]) -> None:
        item, ids = line.item or "", self._ids(line)
        claims = {name: claim for name in shown if (claim := best_claim(shown[name], ids))}
        winner = max(claims, key=lambda name: claims[name].strength, default=None)
        for name, entries in shown.items():
            if name == winner:
                entry = claims[name].entry
                order.credits[item] = Credit(name, entry.id, entry.one_slot(claims[name].slot))
            elif entries:
                order.exposures[name].lacking[item] = 0 if name in claims else views_among(entries)

    def _ids(self, line: Line) -> list[str]:
        item = line.item or ""
        return [item, parent] if (parent := line.parent or self._parents.get(item)) else [item]

    def _cancel(self, placed: Placed, keys: list[str]) -> None:
        """Each line is a refund of the visitor's last order that had the product."""
        own = (order for key in keys for order in self._by_visitor.get(key, ()))
        earlier = [order for order in own if order.at is not None and order.at <= placed.at]
        earlier.sort(key=lambda order: (order.at, order.id), reverse=True)
        returned = {line.item: line for line in placed.lines}
        for order in earlier:
            lines = [returned.pop(line.item) for line in order.lines if line.item in returned]
            if lines:
                self.refund(Refund(order.id, placed.id, list(map(_reversed, lines))))

    def _carry_out(self, order: Order, before: Mapping[str, Net], after: Mapping[str, Net]) -> None:
        """Tell each placement how what is left of the order has changed."""
        moved = [
            line
            for line in order.lines
            if before.get(line.item or "") != after.get(line.item or "")
        ]
        changes = [
            (line, before.get(line.item or ""), after.get(line.item or "")) for line in moved
        ]
        for line, old, new in changes:
            if (credit := order.credits.get(line.item or "")) and credit.placement in self._pages:
                name = hashlib.blake2b(repr((order.id, line.item)).encode(), digest_size=6)
                self._pages[credit.placement].credit(credit, name.hexdigest(), old, new)
        for placement, exposure in order.exposures.items() if changes else ():
            sales = [
                Sale(
                    self._ids(line),
                    (new is not None) - (old is not None),
                    (new or _GONE).revenue - (old or _GONE).revenue,
                    (new or _GONE).unpriced - (old or _GONE).unpriced,
                    exposure.lacking.get(line.item or ""),
                )
                for line, old, new in changes
            ]
            group = exposure.held_out, exposure.share, exposure.page_at, order.visitor
            if placement in self._pages:
                spending = Spending(sales, *group, order.at, bool(after) - bool(before))
                self._pages[placement].updates.append(spending)


def _as_bought(line: Line) -> tuple[str | None, float | None, float | None]:
    return line.item, line.quantity, line.revenue


def _reversed(line: Line) -> Line:
    return Line(line.item, -(line.quantity or 0.0), line.revenue and abs(line.revenue))
