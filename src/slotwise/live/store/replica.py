"""Keeps a learner in step with a ledger's updates.

Nothing is learned until it is committed, and then only by applying the updates in order. So a crash
loses nothing that was acknowledged, and no replica learns anything twice.
"""

import copy
import heapq
import random
import secrets
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from operator import attrgetter
from typing import Any, NoReturn, ParamSpec, Self, TypeVar

from slotwise.errors import StoreError
from slotwise.live.state.entries import Entry
from slotwise.live.state.learner import Learner
from slotwise.live.state.updates import Change, Sales, Update
from slotwise.live.store.codec import StoredUpdate, as_stored, decode_update, encode
from slotwise.live.store.ledger import (
    AFTER_ALL_UPDATES,
    ConflictError,
    DamageError,
    Found,
    Head,
    Ledger,
    OutageError,
    Wanted,
    Writes,
)
from slotwise.live.store.outages import SLOW, Outages

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_SNAPSHOT_EVERY = 10_000  # lessons; a change of catalog counts as a hundred
_LONGEST_REPLAY = 10.0  # seconds of changes and sales, which may be large
_LONG_UPDATE = 1_000_000  # characters, which are slow even to decode
_ATTEMPTS = 40
_JITTER = random.SystemRandom()


def retried(work: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Read, work and write again for as long as another replica comes first."""

    @wraps(work)
    def until_written(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        for attempt in range(_ATTEMPTS):
            try:
                return work(*arguments, **options)
            except ConflictError:
                time.sleep(_JITTER.uniform(0.0, min(0.001 * 2**attempt, 0.1)))
        raise StoreError("Other replicas kept changing the same rows. Try again.")

    return until_written


class Replica:
    """With a heartbeat it is a service's, whose chores do what is slow. Until then it `is_behind`.

    A replica that is *held* serves from its learner as it is. One that was *lent* shares that
    learner, and copies it before it applies anything.
    """

    learner: Learner

    def __init__(
        self, ledger: Ledger, clock: Callable[[], float] | None = None, has_heartbeat: bool = False
    ) -> None:
        self._ledger, self.clock, self._has_chores = ledger, clock or ledger.now, has_heartbeat
        self._outages = Outages(has_heartbeat, may_step=clock is None)
        self.lock = threading.RLock()
        self._head, self._read_at = Head(), 0.0  # as it was last read
        self._epoch: int | None = None  # of `learner`; None if it has to be loaded
        self._applied = 0  # the number of the last update that it holds
        self._lessons_to_replay, self._seconds_to_replay = 0, 0.0  # after the last snapshot
        self._unappliable: tuple[int, str] | None = None
        self._seeds: tuple[int, ...] = ()
        self.is_behind = self._is_held = self._is_lent = self._shares_learner = False

    def reseed(self, *seeds: int) -> None:
        """Each replica needs a random stream of its own, whichever snapshot it has loaded."""
        self._seeds = seeds
        self.learner.policy.reseed(*seeds)

    def create(self, learner: Learner) -> None:
        epoch = _new_epoch()
        self._ledger.create(epoch, self._saved(learner))
        self.learner, self._epoch, self._applied = learner, epoch, 0

    def read(self, wanted: Wanted) -> Found:
        """What is wanted, with the learner brought up to the same moment."""
        may_excuse = True  # once, or a store that is always slow would be read for ever
        while True:
            now, started, before = self.clock(), time.monotonic(), self._head
            after = AFTER_ALL_UPDATES if self._is_held else self._applied
            found: Found = self._exchange(self._ledger.read, wanted, after, now, now - before.away)
            self._head, self._read_at = (head := found.head), now
            then, took = self.clock(), time.monotonic() - started
            has_stepped = self._outages.may_step and not -SLOW < then - now < took + SLOW
            if head.snapshot_number != before.snapshot_number:
                self._lessons_to_replay, self._seconds_to_replay = 0, 0.0
            if (
                not (self._is_held or self._follow(found))
                or head.away != before.away
                or has_stepped
            ):
                continue
            until = then if took > SLOW else now  # a read that hung is part of the outage
            seconds = self._outages.owed(head, until, self.learner.settings.wait)
            if seconds and may_excuse:
                with suppress(ConflictError):
                    self._exchange(self._ledger.write, Writes(excused=seconds), head, until)
                    self._outages.ended(until)
                    may_excuse = False
                continue
            self._outages.ended(now)
            return found

    def commit(self, writes: Writes) -> None:
        """On the strength of the last read. Updates that follow others' wait for the next."""
        if self._ledger.durable:
            writes.updates = list(map(as_stored, writes.updates))
        is_left = self._is_held or (
            self._has_chores and any(map(self.learner.is_slow, writes.updates))
        )
        writes.is_followed = is_left or self._is_lent
        last = self._exchange(self._ledger.write, writes, self._head, self._read_at)
        if not writes.updates or is_left:
            return
        if self._is_lent:  # its lender applies what is quick, with no copy
            if any(map(self.learner.is_slow, writes.updates)):
                self._own_learner()
            return
        if last == self._applied + len(writes.updates):
            with suppress(DamageError):  # they are committed, and the next read will tell
                for update in writes.updates:
                    self._apply(update)
        if not self._has_chores:
            self.save_snapshot()

    def recent(self, most: int) -> list[Entry]:
        """The latest decisions. Nothing is applied."""
        found = self._exchange(self._ledger.read, Wanted(recent=most), AFTER_ALL_UPDATES, 0.0, 0.0)
        return heapq.nlargest(most, found.entries.values(), key=attrgetter("at"))

    def lend(self) -> Self:
        lent, self._is_held = copy.copy(self), True
        lent._outages = Outages(has_heartbeat=False, may_step=False)
        lent._is_lent = lent._shares_learner = True
        lent.is_behind = lent._is_held = lent._has_chores = False
        return lent

    def take_back(self, lent: Self) -> None:
        self.learner, self._epoch, self._applied = lent.learner, lent._epoch, lent._applied
        self._lessons_to_replay = lent._lessons_to_replay
        self._seconds_to_replay, self._unappliable = lent._seconds_to_replay, lent._unappliable
        self.is_behind = self._is_held = False

    def replace(self, learner: Learner, writes: Writes) -> None:
        """Put this learner in the place of the present one, on every replica."""
        writes.snapshot = self._applied, self._saved(learner)
        writes.epoch, writes.exclusive = _new_epoch(), True
        self.commit(writes)
        self._adopt(learner, writes.epoch, self._applied)

    def save_snapshot(self) -> None:
        if self.needs_snapshot:
            with suppress(StoreError):  # another replica has one as good, or the next write tells
                self.commit(Writes(snapshot=(self._applied, self.learner.to_bytes())))
                self._lessons_to_replay, self._seconds_to_replay = 0, 0.0

    def drop_updates(self) -> None:
        snapshot = self._applied, self.learner.to_bytes()
        self._ledger.write(Writes(snapshot=snapshot, drops_updates=True), self._head, None)

    @property
    def needs_snapshot(self) -> bool:
        if not self._ledger.durable or self._epoch is None:
            return False
        pairs = len(self.learner.catalog.numbering.numbers) * self.learner.settings.slots
        is_long = self._lessons_to_replay >= max(_SNAPSHOT_EVERY, pairs // 20)
        return is_long or self._seconds_to_replay >= _LONGEST_REPLAY

    def _follow(self, found: Found) -> bool:
        """Returns whether the learner now holds all the updates up to the head."""
        head, updates = found.head, found.updates
        if self._unappliable and updates and updates[0][:2] == self._unappliable:
            self._damaged()  # without replaying all the way to it for every request
        is_next = bool(updates) and updates[0].number == self._applied + 1
        if head.epoch != self._epoch or (head.snapshot_number > self._applied and not is_next):
            if self._has_chores and self._epoch is not None and self.learner.is_large:
                return self._fall_behind()
            self._load()
            return False
        if self._applied < head.last_update and not is_next:
            self._damaged()
        for stored in updates:
            if stored.number != self._applied + 1:
                break
            if self._has_chores and len(stored.text) > _LONG_UPDATE:
                return self._fall_behind()
            try:
                update = decode_update(stored)
            except Exception:
                if head.snapshot_number >= stored.number:
                    self._load()
                    return False
                self._damaged()
            if self._has_chores and self.learner.is_slow(update):
                return self._fall_behind()
            self._apply(update, stored)
        return self._applied >= head.last_update

    def _fall_behind(self) -> bool:
        self.is_behind = self._is_held = True
        return True

    def _own_learner(self) -> None:
        if self._shares_learner:
            self.learner, self._shares_learner = self.learner.copy(), False

    def _load(self) -> None:
        self._epoch = None
        self._head, saved = self._exchange(self._ledger.snapshot)
        try:
            learner = Learner.from_bytes(saved)
        except MemoryError:
            raise
        except Exception as error:
            raise DamageError(self._ledger.name, "snapshot") from error
        self._adopt(learner, self._head.epoch, self._head.snapshot_number)

    def _adopt(self, learner: Learner, epoch: int, applied: int) -> None:
        self.learner, self._epoch, self._applied = learner, epoch, applied
        self._lessons_to_replay, self._seconds_to_replay, self._unappliable = 0, 0.0, None
        self._shares_learner = False
        learner.policy.reseed(*self._seeds, applied)

    def _apply(self, update: Update, stored: StoredUpdate | None = None) -> None:
        self._own_learner()
        started = time.thread_time() if isinstance(update, Change | Sales) else None
        try:
            self.learner.apply(update)
        except BaseException as error:
            if not self._ledger.durable:
                self._applied += 1
                raise
            self._epoch = None  # it may be half applied
            if isinstance(error, MemoryError) or not isinstance(error, Exception):
                raise
            self._unappliable = self._applied + 1, stored.text if stored else encode(update)
            self._damaged()
        self._applied += 1
        if self._applied > self._head.snapshot_number:
            self._lessons_to_replay += 100 if isinstance(update, Change) else 1
            self._seconds_to_replay += 0.0 if started is None else time.thread_time() - started

    def _damaged(self) -> NoReturn:
        self._outages.began(self.clock())
        number = self._applied + 1
        raise DamageError(self._ledger.name, f"event, number {number}", number)

    def _saved(self, learner: Learner) -> bytes:
        return learner.to_bytes() if self._ledger.durable else b""

    def _exchange(self, method: Callable[..., Any], *arguments: Any) -> Any:
        if not self._ledger.durable:
            with self.lock:
                return method(*arguments)
        at, started = self.clock(), time.monotonic()
        try:
            return method(*arguments)
        except OutageError:
            self._outages.began(at)
            raise
        finally:
            if time.monotonic() - started > SLOW:
                self._outages.began(at)


def _new_epoch() -> int:
    return 1 + secrets.randbits(62)
