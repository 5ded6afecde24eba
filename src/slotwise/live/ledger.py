"""Where a placement keeps its decisions, events and counters: the protocol, and its memory form."""

import heapq
from collections import Counter, deque
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Protocol

from slotwise.features import Value
from slotwise.live.events import Event, Page

REMEMBERED = 100_000  # decisions, without a store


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
    digest: int | None  # of the request
    due: float | None  # when its window closes; None if it has none, or it has closed
    answered: bool = False
    slot: int | None = None  # of the purchase
    learned: bool = False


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
        return found

    def count(self, counts: Mapping[str, int]) -> None:
        for name, number in counts.items():
            self._counts[name] += number

    def counts(self) -> dict[str, int]:
        return dict(self._counts)

    def prune(self, before: float, most: int) -> int:
        pruned = 0
        while self._settled and self._entries[self._settled[0]].at < before and pruned < most:
            del self._entries[self._settled.popleft()]
            pruned += 1
        return pruned

    def _settle(self, key: str) -> None:
        self._settled.append(key)
        if len(self._settled) > REMEMBERED:
            del self._entries[self._settled.popleft()]
