"""Where a placement keeps its decisions, events and counters: the protocol, and its memory form."""

import heapq
from collections import Counter, OrderedDict, deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from itertools import islice, takewhile
from typing import NamedTuple, Protocol

from slotwise.features import Value
from slotwise.live.events import Event, Page
from slotwise.live.reactions import Reactions

REMEMBERED = 100_000  # decisions, without a store
VISITORS_PAGES = 200  # an event with no decision is looked for in so many of the visitor's latest
SAME_PAGES = 20  # and a layout to show again in so many that differ only in their stock


@dataclass(slots=True)
class Entry:
    """A decision, and what has become of it."""

    id: str
    at: float
    page: Page
    context: dict[str, Value]
    held_out: bool
    share: float  # the holdout's, at the time
    notes: list[str]
    since: float  # when this visit first had the page
    digest: int | None  # of the request
    visitor: str | None  # as a key
    follows: str | None  # the decision that this one reloads
    due: float | None  # when its window closes; None if it has none, or it has closed
    answered: bool = False  # by `record`
    slot: int | None = None  # of the purchase that `record` gave
    learned: bool = False  # or closed with nothing to learn
    reactions: Reactions = field(default_factory=Reactions)
    inherited: Reactions | None = None  # from the decision that it reloads, once that has closed
    handed_on: bool = False  # to its own reload

    @property
    def is_repeat(self) -> bool:
        """Does an earlier load of the page stand for its view?"""
        return self.follows is not None and self.inherited is None

    def whole_view(self) -> Reactions:
        return self.reactions.with_earlier(self.inherited) if self.inherited else self.reactions

    def hand_to(self, reload: "Entry") -> None:
        """As its window closes, leave the view to be learned with a reload that is still open."""
        if reload.due is not None and (self.lesson() or not self.is_repeat):
            reload.inherited, self.handed_on = self.whole_view(), True

    def lesson(self) -> Reactions | None:
        """None for a page that was never displayed, or that another of its loads stands for."""
        if self.handed_on:
            return None
        reactions = self.whole_view()
        if reactions.clicks or reactions.orders:
            return reactions
        return None if self.is_repeat or reactions.seen == 0 else reactions


class Receipt(NamedTuple):
    """An event_id that was counted, or that matched nothing."""

    event_id: str
    fingerprint: int
    until: float  # it is kept at least as long as its decision is open


class Ledger(Protocol):
    """All is done inside `transaction`, whose writes happen together or not at all."""

    durable: bool

    def transaction(self, exclusive: bool) -> AbstractContextManager[None]:
        """Only one exclusive transaction runs at a time, over all replicas of a placement."""

    def events_after(self, number: int) -> list[tuple[int, Event]]: ...

    def append(self, first: int, events: Sequence[Event]) -> None: ...

    def snapshot(self) -> tuple[int, bytes] | None: ...

    def save_snapshot(self, number: int, learner: bytes) -> None: ...

    def find(self, ids: Sequence[str]) -> dict[str, Entry]: ...

    def insert(self, entries: Sequence[Entry]) -> set[str]:
        """Returns the ids that another replica had inserted first."""

    def update(self, entries: Sequence[Entry]) -> None: ...

    def due(self, now: float, most: int) -> list[Entry]: ...

    def same_pages(self, visitor: str, digests: range, since: float) -> list[Entry]:
        """The visitor's last few decisions for these requests, latest first."""

    def open_pages(self, visitor: str, now: float) -> list[Entry]:
        """The visitor's decisions whose windows are open, latest first."""

    def reloads(self, ids: Sequence[str]) -> list[Entry]:
        """The decisions that follow these."""

    def receipts(self, event_ids: Sequence[str]) -> dict[str, int]:
        """The fingerprints of those that are known."""

    def remember(self, receipts: Sequence[Receipt]) -> None: ...

    def secret(self) -> str:
        """The same for all of a store's placements."""

    def count(self, counts: Mapping[str, int]) -> None: ...

    def counts(self) -> dict[str, int]: ...

    def prune(self, before: float, most: int) -> int: ...


class MemoryLedger:
    """Keeps every open window, and the latest decisions. Events are applied and not kept."""

    durable = False

    def __init__(self) -> None:
        self._entries: dict[str, Entry] = {}
        self._settled: deque[str] = deque()  # oldest first: those that wait for no window
        self._windows: list[tuple[float, str]] = []  # a heap
        self._by_visitor: dict[str, dict[str, Entry]] = {}  # oldest first
        self._reloads: dict[str, Entry] = {}
        self._receipts: OrderedDict[str, Receipt] = OrderedDict()
        self._counts: Counter[str] = Counter()

    def transaction(self, exclusive: bool) -> AbstractContextManager[None]:
        return nullcontext()

    def events_after(self, number: int) -> list[tuple[int, Event]]:
        return []

    def append(self, first: int, events: Sequence[Event]) -> None:
        pass

    def snapshot(self) -> tuple[int, bytes] | None:
        return None

    def save_snapshot(self, number: int, learner: bytes) -> None:
        pass

    def find(self, ids: Sequence[str]) -> dict[str, Entry]:
        return {key: self._entries[key] for key in ids if key in self._entries}

    def insert(self, entries: Sequence[Entry]) -> set[str]:
        for entry in entries:
            self._entries[entry.id] = entry
            if entry.visitor is not None:
                self._by_visitor.setdefault(entry.visitor, {})[entry.id] = entry
            if entry.follows is not None:
                self._reloads[entry.follows] = entry
            if entry.due is None:
                self._settle(entry.id)
            else:
                heapq.heappush(self._windows, (entry.due, entry.id))
        return set()

    def update(self, entries: Sequence[Entry]) -> None:
        for entry in entries:  # `find` and `due` hand out the entries themselves
            if entry.learned:  # and only the layout will be asked for again
                entry.page = Page(entry.page.ids, (), entry.page.shown)

    def due(self, now: float, most: int) -> list[Entry]:
        found: list[Entry] = []
        while self._windows and self._windows[0][0] <= now and len(found) < most:
            found.append(self._entries[heapq.heappop(self._windows)[1]])
            self._settle(found[-1].id)
        self._forget_receipts(now, REMEMBERED)
        return found

    def same_pages(self, visitor: str, digests: range, since: float) -> list[Entry]:
        recent = takewhile(lambda entry: entry.at > since, self._latest_first(visitor))
        return list(islice((e for e in recent if (e.digest or 0) in digests), SAME_PAGES))

    def open_pages(self, visitor: str, now: float) -> list[Entry]:
        latest = islice(self._latest_first(visitor), VISITORS_PAGES)
        return [entry for entry in latest if entry.due is not None and entry.due > now]

    def reloads(self, ids: Sequence[str]) -> list[Entry]:
        return [self._reloads[key] for key in ids if key in self._reloads]

    def receipts(self, event_ids: Sequence[str]) -> dict[str, int]:
        return {key: self._receipts[key].fingerprint for key in event_ids if key in self._receipts}

    def remember(self, receipts: Sequence[Receipt]) -> None:
        for receipt in receipts:
            self._receipts[receipt.event_id] = receipt

    def secret(self) -> str:
        return ""  # nothing is stored, and a seed then gives the same run each time

    def count(self, counts: Mapping[str, int]) -> None:
        for name, number in counts.items():
            self._counts[name] += number

    def counts(self) -> dict[str, int]:
        return dict(self._counts)

    def prune(self, before: float, most: int) -> int:
        pruned = 0
        while self._settled and self._entries[self._settled[0]].at < before and pruned < most:
            self._forget_oldest()
            pruned += 1
        self._forget_receipts(before, 0)
        return pruned

    def _latest_first(self, visitor: str) -> Iterator[Entry]:
        return reversed(self._by_visitor.get(visitor, {}).values())

    def _settle(self, key: str) -> None:
        self._settled.append(key)
        if len(self._settled) > REMEMBERED:
            self._forget_oldest()

    def _forget_oldest(self) -> None:
        entry = self._entries.pop(self._settled.popleft())
        self._reloads.pop(entry.follows or "", None)
        if entry.visitor is not None:
            del self._by_visitor[entry.visitor][entry.id]
            if not self._by_visitor[entry.visitor]:
                del self._by_visitor[entry.visitor]

    def _forget_receipts(self, before: float, kept: int) -> None:
        while len(self._receipts) > kept and next(iter(self._receipts.values())).until < before:
            self._receipts.popitem(last=False)
