"""Keeps a learner in step with a ledger's events.

Nothing is learned until it is committed, and then only by applying the events in order. So a crash
loses nothing that was acknowledged, and no replica learns anything twice.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from slotwise.live.events import Change, Event
from slotwise.live.learner import Learner
from slotwise.live.ledger import Ledger

_SNAPSHOT_EVERY = 10_000  # lessons; a change of catalog counts as a hundred


class Replica:
    """But for `appending`, its methods are called inside one of the ledger's transactions."""

    learner: Learner

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._applied = 0  # the number of the last event that `learner` holds
        self._since_snapshot = 0
        self._seeds: tuple[int, ...] = ()

    def reseed(self, *seeds: int) -> None:
        """Each replica needs a random stream of its own, whichever snapshot it has loaded."""
        self._seeds = seeds
        self.learner.policy.reseed(*seeds)

    def begin_with(self, learner: Learner) -> None:
        self.learner = learner
        if self._ledger.durable:
            self._ledger.save_snapshot(0, learner.to_bytes())

    @contextmanager
    def appending(self) -> Iterator[list[Event]]:
        """An exclusive transaction. Events put in the list are committed, and then applied."""
        events: list[Event] = []
        with self._ledger.transaction(exclusive=True):
            self.catch_up()
            pairs = len(self.learner.catalog.numbering.numbers) * self.learner.settings.slots
            snapshot = self._ledger.durable and self._since_snapshot >= max(
                _SNAPSHOT_EVERY, pairs // 20
            )
            if snapshot:
                self._ledger.save_snapshot(self._applied, self.learner.to_bytes())
            yield events
            self._ledger.append(self._applied + 1, events)
        if snapshot:
            self._since_snapshot = 0
        for event in events:
            self._apply(event)

    def catch_up(self) -> None:
        while events := self._ledger.events_after(self._applied):
            if events[0][0] > self._applied + 1:  # those between have gone into a snapshot
                self.load()
                self.learner.policy.reseed(*self._seeds, self._applied)
                continue
            for _, event in events:
                self._apply(event)

    def load(self) -> bool:
        snapshot = self._ledger.snapshot()
        if snapshot is not None:
            self.learner = Learner.from_bytes(snapshot[1])
            self._applied, self._since_snapshot = snapshot[0], 0
        return snapshot is not None

    def _apply(self, event: Event) -> None:
        self.learner.apply(event)
        self._applied += 1
        self._since_snapshot += 100 if isinstance(event, Change) else 1
