"""Gives each placement one job at a time, on a thread, so that the event loop never waits.

The requests that arrive for a placement while it is busy are committed as one.
"""

import asyncio
import logging
from collections import defaultdict, deque
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, Literal, NamedTuple, TypeVar
from weakref import WeakValueDictionary

from slotwise.errors import StoreError
from slotwise.live.deciding.decisions import Decision
from slotwise.live.store.ledger import DamageError, NoPlacementError, OutageError
from slotwise.service.placements import Placements

Result = TypeVar("Result")
Step = Literal["decide", "record", "track", "send"]

THE_STORE = ""  # in place of a placement's name, for a job that is about all of them
THE_SHOP = " orders"  # likewise
_log = logging.getLogger("slotwise")
_BATCH = 256
_MOST_WAITING = 20_000
_THREADS = 8  # and so connections to the database


class BusyError(StoreError):
    """Its message may be shown to a caller."""


class _Ticket(NamedTuple):
    step: Step
    request: Any
    answer: asyncio.Future[Any]
    timer: asyncio.TimerHandle


class Dispatcher:
    def __init__(self, placements: Placements, deadline: float) -> None:
        self.placements, self.deadline = placements, deadline
        self.is_ready = False
        self.fault: str | None = None  # why the store cannot be used, until it can be written
        self.damage: dict[str, str] = {}  # by placement
        self._threads = ThreadPoolExecutor(_THREADS)
        self._turns: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        self._waiting: dict[str, deque[_Ticket]] = {}
        self._tasks: set[asyncio.Task[Any]] = set()

    def submit(self, placement: str, step: Step, request: Any) -> asyncio.Future[Any]:
        """The answer comes after its batch is committed, or else a BusyError at the deadline."""
        self._check_ready()
        if (waiting := self._waiting.get(placement)) is None:
            waiting = self._waiting[placement] = deque()
            self.start(self._serve_batches(placement))
        if len(waiting) >= _MOST_WAITING:
            raise BusyError("Too many requests are waiting.")
        loop = asyncio.get_running_loop()
        answer = loop.create_future()
        timer = loop.call_later(self.deadline, self._expire, answer)
        waiting.append(_Ticket(step, request, answer, timer))
        return answer

    async def run(self, placement: str, job: Callable[[], Result]) -> Result:
        """A job may outlast the deadline, as a large catalog does, but not if the store is away."""
        self._check_ready()
        work, patience = self.start(self.in_turn(placement, job)), self.deadline
        while not (await asyncio.wait([work], timeout=patience))[0]:
            if self.fault:
                work.cancel()
                raise OutageError(self.fault)
            patience = 0.1
        return work.result()

    async def in_turn(self, placement: str, job: Callable[[], Result]) -> Result:
        async with self._turn_of(placement):
            return await self._on_a_thread(placement, job)

    def start(self, work: Coroutine[Any, Any, Result]) -> asyncio.Task[Result]:
        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(self._tasks.discard)
        return task

    async def stop(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        self._threads.shutdown()

    def _check_ready(self) -> None:
        if not self.is_ready:
            raise BusyError("The service is starting.")

    def _turn_of(self, placement: str) -> asyncio.Lock:
        """In memory, an order writes to every placement's ledger."""
        return self._turns.setdefault(placement * self.placements.is_stored, asyncio.Lock())

    async def _on_a_thread(self, placement: str, job: Callable[[], Result]) -> Result:
        work = asyncio.get_running_loop().run_in_executor(self._threads, job)
        try:
            return await asyncio.shield(work)
        except asyncio.CancelledError:
            await asyncio.gather(work, return_exceptions=True)  # the turn lasts as the thread does
            raise
        except OutageError as error:
            if self.fault is None:
                _log.error("%s", error)
            self.fault = str(error)
            raise
        except DamageError as error:
            if self.damage.get(placement) != str(error):
                _log.error("%s", error)
            self.damage[placement] = str(error)
            raise
        except NoPlacementError:  # another replica may have deleted it
            self.placements.unload(placement)
            raise

    async def _serve_batches(self, placement: str) -> None:
        waiting = self._waiting[placement]
        while waiting:
            await asyncio.sleep(0)  # requests that were read in this turn of the loop join in
            async with self._turn_of(placement):
                batches = defaultdict(list)
                for _ in range(min(len(waiting), _BATCH)):
                    ticket = waiting.popleft()
                    batches[ticket.step].append(ticket)
                for step, tickets in batches.items():
                    if tickets := [ticket for ticket in tickets if not ticket.answer.done()]:
                        await self._serve(placement, step, tickets)
        del self._waiting[placement]

    async def _serve(self, name: str, step: Step, tickets: list[_Ticket]) -> None:
        requests = [ticket.request for ticket in tickets]
        try:
            answers = await self._on_a_thread(
                name, lambda: getattr(self._server(name), step)(requests)
            )
        except Exception as error:
            answers = [error] * len(tickets)
        if not isinstance(answers[0], Exception):
            self.fault = None
        for ticket, answer in zip(tickets, answers, strict=True):
            ticket.timer.cancel()
            if not ticket.answer.done():
                is_fault = isinstance(answer, Exception)
                (ticket.answer.set_exception if is_fault else ticket.answer.set_result)(answer)
            elif isinstance(answer, Decision) and ticket.request.id is None:  # nobody has its id
                self._withdraw(name, answer.id)

    def _server(self, name: str) -> Any:
        return self.placements.shop if name == THE_SHOP else self.placements.get(name)

    def _withdraw(self, name: str, key: str) -> None:
        with suppress(BusyError):  # or it would end the task that empties the queue
            withdrawal = self.submit(name, "track", [{"event": "withdrawn", "id": key}])
            withdrawal.add_done_callback(asyncio.Future.exception)

    def _expire(self, answer: asyncio.Future[Any]) -> None:
        if not answer.done():
            cause = f"There was no answer within {self.deadline:g} s; retry with the same id."
            answer.set_exception(BusyError(cause))
