"""Events and orders on their way. One thread sends them in order, and again until they arrive."""

import atexit
import logging
import os
import random
import threading
import time
import weakref
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice, takewhile
from typing import Any

from slotwise.client.transport import Transport, UnavailableError, as_json
from slotwise.errors import InputError

MOST_QUEUED = 100_000
_log = logging.getLogger("slotwise")
_BATCH, _LARGEST_EVENT = 500, 8_000  # together, within the limit on a request's body
_PATIENCE, _LONGEST_PAUSE, _AT_EXIT = 15.0, 2.0, 5.0  # seconds
_JITTER = random.SystemRandom()


@dataclass(slots=True)
class _Letter:
    route: str
    body: bytes
    status: Any = "queued"
    is_awaited: bool = False


class Outbox:
    def __init__(self, transport: Transport, events: str) -> None:
        self._transport, self._events, self.process = transport, events, os.getpid()
        self._queue: deque[_Letter] = deque()
        self._changed = threading.Condition()
        self._is_sending = self._is_failing = False
        _OUTBOXES.add(self)

    def put(self, events: Sequence[Any], end: float = 0.0, route: str | None = None) -> list[Any]:
        """Each one's status, as far as it is known by `end`. While sending fails, it is at once."""
        letters = [_Letter(route or self._events, as_json(e), is_awaited=True) for e in events]
        with self._changed:
            for letter in letters:
                if len(letter.body) > _LARGEST_EVENT and route is None:
                    letter.status = "invalid: The event is far too long."
                elif len(self._queue) >= MOST_QUEUED:
                    letter.status = "dropped"
                    _log.error("An event was dropped, since %d are queued.", MOST_QUEUED)
                else:
                    self._queue.append(letter)
            if self._queue and not self._is_sending:
                self._is_sending = True
                threading.Thread(target=self._send_all, daemon=True).start()
            self._changed.wait_for(
                lambda: self._is_failing or all(each.status != "queued" for each in letters),
                end - time.monotonic(),
            )
            for letter in letters:
                letter.is_awaited = False
            return [letter.status for letter in letters]

    def withdraw(self, key: str) -> None:
        """An outage brings one for each page, and they must leave room for the purchases."""
        if len(self._queue) < MOST_QUEUED // 2:
            self.put([{"event": "withdrawn", "id": key}])

    def wait_until_empty(self, seconds: float) -> int:
        with self._changed:
            if not self._changed.wait_for(lambda: not self._queue, seconds):
                _log.error("%d events have not reached the service.", len(self._queue))
            return len(self._queue)

    def _send_all(self) -> None:
        pause = 0.05
        while True:
            with self._changed:
                if not self._queue:
                    self._is_sending = False
                    return
                events = takewhile(lambda letter: letter.route == self._events, self._queue)
                letters = list(islice(events, _BATCH)) or [self._queue[0]]
            statuses = self._statuses(letters)
            with self._changed:
                self._is_failing = not statuses
                for status in statuses:
                    (letter := self._queue.popleft()).status = status
                    if str(status).startswith("invalid") and not letter.is_awaited:
                        _log.error("A queued event was %s", status)
                self._changed.notify_all()
            pause = 0.05 if statuses else min(2 * pause, _LONGEST_PAUSE)
            time.sleep(0.0 if statuses else pause * _JITTER.uniform(0.5, 1.0))

    def _statuses(self, letters: Sequence[_Letter]) -> list[Any]:
        route, body = letters[0].route, b",".join(letter.body for letter in letters)
        try:
            if route != self._events:
                answer = self._transport.post(route, body, _PATIENCE)
                return [answer.get("statuses") or answer["status"]]
            answers = self._transport.post(route, b"[" + body + b"]", _PATIENCE)
        except InputError as error:
            return [f"invalid: {error}"] * len(letters)
        except UnavailableError as error:
            if not self._is_failing:
                _log.warning("Events are being queued, since the service failed: %s", error)
            return []
        return [f"invalid: {a['detail']}" if a.get("detail") else a["status"] for a in answers]


_OUTBOXES: weakref.WeakSet[Outbox] = weakref.WeakSet()


@atexit.register
def _send_the_last() -> None:
    end = time.monotonic() + _AT_EXIT
    for outbox in list(_OUTBOXES):
        if outbox.process == os.getpid():
            outbox.wait_until_empty(end - time.monotonic())
