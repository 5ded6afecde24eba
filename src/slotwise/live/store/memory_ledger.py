"""The ledger of a placement that has no store."""

import heapq
from collections import Counter, OrderedDict, deque
from collections.abc import Iterator
from itertools import islice, takewhile

from slotwise.live.state.entries import Entry, Receipt
from slotwise.live.state.updates import Page
from slotwise.live.store.ledger import (
    SAME_PAGES,
    VISITORS_PAGES,
    Found,
    Head,
    NoPlacementError,
    Wanted,
    Writes,
)
from slotwise.live.visitors import VISIT_PAUSE

REMEMBERED = 100_000  # decisions


class MemoryLedger:
    """Keeps every open window, and the latest decisions. Updates are applied and not kept.

    It has one user, so no write is refused, and a read hands out the entries themselves.
    """

    durable = False

    def __init__(self, name: str) -> None:
        self.name = name
        self._epoch: int | None = None
        self._last_update = self._pending = 0
        self._entries: dict[str, Entry] = {}
        self._settled: deque[str] = deque()  # oldest first: those that wait for no window
        self._windows: list[tuple[float, str]] = []  # a heap
        self._by_visitor: dict[str, dict[str, Entry]] = {}  # oldest first
        self._reloads: dict[str, Entry] = {}
        self._receipts: OrderedDict[str, Receipt] = OrderedDict()
        self._counts: Counter[str] = Counter()

    def create(self, epoch: int, learner: bytes) -> None:
        self._epoch = epoch

    def delete(self) -> None:
        if self._epoch is None:
            raise NoPlacementError(self.name)
        vars(self).update(vars(MemoryLedger(self.name)))

    def snapshot(self) -> tuple[Head, bytes]:
        raise NoPlacementError(self.name)  # one that exists has its learner already

    def read(self, wanted: Wanted, after_update: int, now: float, window_time: float) -> Found:
        if self._epoch is None:
            raise NoPlacementError(self.name)
        found = Found(Head(self._epoch, self._last_update, 0, self._pending), now)
        if wanted.ids:
            found.entries = {key: self._entries[key] for key in wanted.ids if key in self._entries}
        for visitor, digests in wanted.same_pages:
            recent = takewhile(lambda e: e.at > now - VISIT_PAUSE, self._latest_first(visitor))
            same = islice((e for e in recent if (e.digest or 0) in digests), SAME_PAGES)
            found.by_visitor.setdefault(visitor, []).extend(same)
        for visitor in wanted.open_pages:
            latest = islice(self._latest_first(visitor), VISITORS_PAGES)
            found.by_visitor[visitor] = [e for e in latest if e.due is not None and e.due > now]
        if wanted.event_ids:
            known = (self._receipts[key] for key in wanted.event_ids if key in self._receipts)
            found.receipts = {receipt.event_id: receipt.fingerprint for receipt in known}
        if wanted.due:
            found.due = self._take_due(now, wanted.due)
            reloads = (self._reloads[e.id] for e in found.due if e.id in self._reloads)
            found.entries |= {entry.id: entry for entry in reloads}
        if wanted.settled:
            before, most = wanted.settled
            oldest = (self._entries[key] for key in islice(self._settled, most))
            found.settled = [(e.id, e.learned) for e in takewhile(lambda e: e.at < before, oldest)]
        if wanted.counts:
            found.counts = dict(self._counts)
        return found

    def write(self, writes: Writes, head: Head, now: float | None) -> int | None:
        for entry in writes.updated:
            if entry.learned:  # only retries and late events will ask for it again
                entry.page = Page(entry.page.ids, entry.page.prices, entry.page.shown)
        for entry in writes.inserted:
            self._insert(entry)
        for _ in writes.removed:
            self._forget_oldest()
        for receipt in writes.receipts:
            self._receipts[receipt.event_id] = receipt
        if writes.receipts_before is not None:
            self._forget_receipts(writes.receipts_before, 0)
        if writes.counts_anew:
            self._counts.clear()
        for name, number in writes.counts.items():
            self._counts[name] += number
        self._pending += writes.pending
        while len(self._settled) > REMEMBERED:
            if not self._forget_oldest().learned:
                self._pending -= 1
                self._counts["expired"] += 1
        self._epoch = writes.epoch or self._epoch
        self._last_update += len(writes.updates)
        return self._last_update

    def secret(self) -> str:
        return ""  # nothing is stored, and a seed then gives the same run each time

    def _insert(self, entry: Entry) -> None:
        self._entries[entry.id] = entry
        if entry.visitor is not None:
            self._by_visitor.setdefault(entry.visitor, {})[entry.id] = entry
        if entry.follows is not None:
            self._reloads[entry.follows] = entry
        if entry.due is None:
            self._settled.append(entry.id)
        else:
            heapq.heappush(self._windows, (entry.due, entry.id))

    def _take_due(self, now: float, most: int) -> list[Entry]:
        due: list[Entry] = []
        while self._windows and self._windows[0][0] <= now and len(due) < most:
            self._settled.append(key := heapq.heappop(self._windows)[1])
            if (entry := self._entries[key]).due is not None:  # or it was withdrawn
                due.append(entry)
        self._forget_receipts(now, REMEMBERED)
        return due

    def _latest_first(self, visitor: str) -> Iterator[Entry]:
        return reversed(self._by_visitor.get(visitor, {}).values())

    def _forget_oldest(self) -> Entry:
        entry = self._entries.pop(self._settled.popleft())
        self._reloads.pop(entry.follows or "", None)
        if entry.visitor is not None:
            del self._by_visitor[entry.visitor][entry.id]
            if not self._by_visitor[entry.visitor]:
                del self._by_visitor[entry.visitor]
        return entry

    def _forget_receipts(self, before: float, kept: int) -> None:
        while len(self._receipts) > kept and next(iter(self._receipts.values())).until < before:
            self._receipts.popitem(last=False)
