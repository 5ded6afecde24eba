"""Runs a placement's work on threads, so that the event loop never waits.

Visitors' requests that arrive while it is busy are committed as one. An owner's go beside them.
"""

import asyncio
import logging
import time
from collections import defaultdict, deque
from collections.abc import Awaitable, Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal, TypeVar
from weakref import WeakValueDictionary

from slotwise.errors import StoreError
from slotwise.live.deciding.decisions import Decision
from slotwise.live.store.ledger import DamageError, NoPlacementError, OutageError, UnstorableError
from slotwise.service.admission import Admission
from slotwise.service.placements import Placements

Result = TypeVar("Result")
Step = Literal["decide", "record", "track", "send"]

THE_STORE = ""  # in place of a placement's name, for a job that is about all of them
THE_SHOP = " orders"  # likewise
_log = logging.getLogger("slotwise")
_BATCH = 256
_THREADS, _THREADS_ASIDE = 8, 4  # and so connections to the database
_MOST_ASIDE = 1_000  # jobs of an owner
_CROWD = 64  # so few requests are no overload, however long they take
_DECISIONS_SLACK, _REPORTS_SLACK = 0.01, 0.1  # seconds; so decisions are refused first
_UNWATCHED = 0.02  # seconds: most answers come before it is worth asking if the caller has gone


class BusyError(StoreError):
    """Its message may be shown to a caller."""


class OverloadError(BusyError):
    def __init__(self) -> None:
        super().__init__("Too many requests are waiting, and nothing was done with this one.")


@dataclass(slots=True, eq=False)
class _Ticket:
    step: Step
    request: Any
    answer: asyncio.Future[Any]
    arrival: float


class Dispatcher:
    def __init__(self, placements: Placements, deadline: float) -> None:
        self.placements, self.deadline = placements, deadline
        self.is_ready = False
        self.fault: str | None = None  # why the store cannot be used, until it can be written
        self.damage: dict[str, str] = {}  # by placement
        self.refused = self._under_way = 0
        self._threads = ThreadPoolExecutor(_THREADS), ThreadPoolExecutor(_THREADS_ASIDE)
        self._jobs: set[asyncio.Task[Any]] = set()
        self._turns: WeakValueDictionary[Any, asyncio.Lock] = WeakValueDictionary()
        self._waiting: dict[str, deque[_Ticket]] = {}
        self._admissions: dict[tuple[str, bool], Admission] = {}  # for decisions, and the rest
        self._tasks: set[asyncio.Task[Any]] = set()

    def refuses(self, placement: str, is_decision: bool) -> bool:
        """As an overload begins, it also refuses those that are waiting: they would be late."""
        if (admission := self._admissions.get((placement, is_decision))) is None:
            return False
        now = time.monotonic()
        if self._under_way > _CROWD and admission.begins_overload(now):
            for ticket in self._waiting.get(placement, ()):
                if (ticket.step == "decide") == is_decision and not ticket.answer.done():
                    ticket.answer.set_exception(OverloadError())
                    self.refused += 1
        self.refused += (is_full := admission.refuses(now))
        return is_full

    async def submit(
        self,
        placement: str,
        step: Step,
        request: Any,
        until_gone: Callable[[], Awaitable[Any]] | None = None,
    ) -> Any:
        """The answer comes after its batch is committed, or else a BusyError at the deadline."""
        self._check_ready()
        if self.refuses(*(key := (placement, step == "decide"))):
            raise OverloadError
        if (admission := self._admissions.get(key)) is None:
            slack = _DECISIONS_SLACK if step == "decide" else _REPORTS_SLACK
            admission = self._admissions[key] = Admission(slack)
        if placement not in self._waiting:
            self._waiting[placement] = deque()
            self.start(self._serve_batches(placement))
        loop = asyncio.get_running_loop()
        ticket = _Ticket(step, request, loop.create_future(), time.monotonic())
        timer = loop.call_later(_UNWATCHED, lambda: self.start(self._watch(ticket, until_gone)))
        self._waiting[placement].append(ticket)
        admission.enter(ticket, ticket.arrival)
        self._under_way += 1
        try:
            return await ticket.answer
        finally:
            timer.cancel()
            admission.leave(ticket)
            self._under_way -= 1
            if not admission and placement != THE_SHOP and placement not in self.placements.loaded:
                self._admissions.pop(key, None)

    async def run(self, placement: str, job: Callable[[], Result]) -> Result:
        """A job may outlast the deadline, as a large catalog does, but not if the store is away.

        If the wait for it ends before its turn has come, it is not done.
        """
        self._check_ready()
        if len(self._jobs) >= _MOST_ASIDE:
            raise OverloadError
        work, patience = self.start(self.in_turn(placement, job, is_aside=True)), self.deadline
        self._jobs.add(work)
        work.add_done_callback(self._jobs.discard)
        try:
            while not (await asyncio.wait([work], timeout=patience))[0]:
                if self.fault:
                    raise OutageError(self.fault)
                patience = 0.1
        finally:
            work.cancel()
        return work.result()

    async def in_turn(
        self, placement: str, job: Callable[[], Result], is_aside: bool = False
    ) -> Result:
        async with self._turn_of(placement, is_aside):
            return await self._on_a_thread(placement, job, is_aside)

    def start(self, work: Coroutine[Any, Any, Result]) -> asyncio.Task[Result]:
        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(self._tasks.discard)
        return task

    async def stop(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        for threads in self._threads:
            threads.shutdown()

    def _check_ready(self) -> None:
        if not self.is_ready:
            raise BusyError("The service is starting.")

    def _turn_of(self, placement: str, is_aside: bool = False) -> asyncio.Lock:
        """In memory, an order writes to every placement's ledger."""
        key = (placement, is_aside) if self.placements.is_stored else None
        return self._turns.setdefault(key, asyncio.Lock())

    async def _on_a_thread(
        self, placement: str, job: Callable[[], Result], is_aside: bool = False
    ) -> Result:
        work = asyncio.wrap_future(queued := self._threads[is_aside].submit(job))
        try:
            return await asyncio.shield(work)
        except asyncio.CancelledError:
            queued.cancel()  # if it has begun, the turn lasts as the thread does
            await asyncio.gather(work, return_exceptions=True)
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
                    await self._serve(placement, step, tickets)
        del self._waiting[placement]

    async def _serve(self, name: str, step: Step, tickets: list[_Ticket]) -> None:
        if not (tickets := [ticket for ticket in tickets if not ticket.answer.done()]):
            return
        requests, started = [ticket.request for ticket in tickets], time.monotonic()
        try:
            answers = await self._on_a_thread(
                name, lambda: getattr(self._server(name), step)(requests)
            )
        except Exception as error:
            answers = [error] * len(tickets)
        if isinstance(answers[0], UnstorableError) and len(tickets) > 1:
            for ticket in tickets:  # one bad value must not fail the others
                await self._serve(name, step, [ticket])
            return
        if not isinstance(answers[0], Exception):
            self.fault, now = None, time.monotonic()
            if (admission := self._admissions.get((name, step == "decide"))) is not None:
                admission.served(now - started, now - tickets[0].arrival)
        for ticket, answer in zip(tickets, answers, strict=True):
            if not ticket.answer.done():
                is_fault = isinstance(answer, Exception)
                (ticket.answer.set_exception if is_fault else ticket.answer.set_result)(answer)
            elif isinstance(answer, Decision) and ticket.request.id is None:  # nobody has its id
                self.start(self._withdraw(name, answer.id))

    def _server(self, name: str) -> Any:
        return self.placements.shop if name == THE_SHOP else self.placements.get(name)

    async def _withdraw(self, name: str, key: str) -> None:
        with suppress(StoreError, NoPlacementError):
            await self.submit(name, "track", [{"event": "withdrawn", "id": key}])

    async def _watch(self, ticket: _Ticket, until_gone: Callable[[], Any] | None) -> None:
        """Give a ticket up at the deadline, or once its caller has gone."""
        gone = [self.start(until_gone())] if until_gone else []
        left = ticket.arrival + self.deadline - time.monotonic()
        await asyncio.wait([ticket.answer, *gone], timeout=left, return_when="FIRST_COMPLETED")
        for task in gone:
            task.cancel()
        if not ticket.answer.done():
            cause = f"There was no answer within {self.deadline:g} s; retry with the same id."
            ticket.answer.set_exception(BusyError(cause))
