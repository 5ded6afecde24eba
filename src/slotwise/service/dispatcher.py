"""Gives the placements one job at a time, and commits the requests that arrive together as one."""

import asyncio
import logging
from collections import defaultdict, deque
from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple, TypeVar

from slotwise.errors import StoreError
from slotwise.service.placements import Placements

Result = TypeVar("Result")
Step = Literal["decide", "record", "track"]
_log = logging.getLogger("slotwise")
_BATCH = 256
_MOST_WAITING = 20_000


class _Ticket(NamedTuple):
    placement: str
    step: Step
    request: Any
    answer: asyncio.Future[Any]


class Dispatcher:
    def __init__(self, placements: Placements) -> None:
        self.placements = placements
        self.fault: str | None = None  # why the store cannot be written, until it can again
        self._turn = asyncio.Lock()
        self._waiting: deque[_Ticket] = deque()
        self._arrived = asyncio.Event()
        self._last_batch = 0

    def submit(self, placement: str, step: Step, request: Any) -> asyncio.Future[Any]:
        """The answer comes only after its batch is committed."""
        if len(self._waiting) >= _MOST_WAITING:
            raise StoreError("Too many requests are waiting for the store.")
        answer = asyncio.get_running_loop().create_future()
        self._waiting.append(_Ticket(placement, step, request, answer))
        self._arrived.set()
        return answer

    async def run(self, job: Callable[[], Result], brief: bool = False) -> Result:
        """A `brief` job on a local store runs here: a thread would wait longer for the GIL."""
        async with self._turn:
            try:
                if brief and self.placements.is_local and self.fault is None:
                    return job()
                work = asyncio.ensure_future(asyncio.to_thread(job))
                try:
                    return await asyncio.shield(work)
                except asyncio.CancelledError:
                    await asyncio.wait([work])  # the turn is not over until the thread is
                    raise
            except StoreError as error:
                if self.fault is None:
                    _log.error("%s", error)
                self.fault = str(error)
                raise

    async def serve_batches(self) -> None:
        while True:
            await self._arrived.wait()
            await asyncio.sleep(0)  # requests that were read in this turn of the loop join in
            batches = defaultdict(list)
            self._last_batch = min(len(self._waiting), _BATCH)
            for _ in range(self._last_batch):
                ticket = self._waiting.popleft()
                batches[ticket.placement, ticket.step].append(ticket)
            if not self._waiting:
                self._arrived.clear()
            for tickets in batches.values():
                await self._serve(tickets)

    async def keep_tidy(self) -> None:
        """Small steps keep the latency of decisions low. They grow with the load, to keep up."""
        pause, step = 0.0, 16
        while True:
            await asyncio.sleep(pause)
            try:
                if self.fault:  # no decision may come to find out that it has passed
                    await self.run(self.placements.try_writing)
                    self.fault = None
                if pause:
                    await self.run(self.placements.load_all, brief=True)
                busy = [
                    await self.run(partial(self.placements.tidy, name, step), brief=True)
                    for name in list(self.placements.loaded)
                ]
            except Exception as error:
                if not isinstance(error, StoreError):
                    _log.exception("Closing windows failed")
                busy = []
            pause = 0.0 if any(busy) else 0.2
            step = min(
                max(16, 4 * self._last_batch) * (1 if self.placements.is_local else 16), 1_000
            )

    async def _serve(self, tickets: list[_Ticket]) -> None:
        name, step, requests = tickets[0].placement, tickets[0].step, [t.request for t in tickets]
        try:
            answers = await self.run(
                lambda: getattr(self.placements.get(name), step)(requests),
                brief=name in self.placements.loaded,
            )
            self.fault = None
        except Exception as error:
            answers = [error] * len(tickets)
        for ticket, answer in zip(tickets, answers, strict=True):
            if not ticket.answer.done():
                settle = (
                    ticket.answer.set_exception
                    if isinstance(answer, Exception)
                    else ticket.answer.set_result
                )
                settle(answer)
