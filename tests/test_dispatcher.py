"""The queue in front of a placement."""

import asyncio
import random
import socket
import sqlite3
import threading
import time
from contextlib import closing

import httpx
import pytest
import uvicorn

from slotwise.client.pace import Pace
from slotwise.live.deciding.calls import Call
from slotwise.live.store.ledger import UnstorableError
from slotwise.service.admission import Admission
from slotwise.service.app import create_app
from slotwise.service.dispatcher import BusyError, Dispatcher, OverloadError
from slotwise.service.placements import Placements
from tests.servers import eventually
from tests.shops import EXAMPLES


def with_a_queue(work, decide=None):
    placements, may_go_on = Placements(), threading.Event()
    placement = placements.put("shop", {"a": 1}, {"slots": 1})
    usual = placement.decide
    placement.decide = decide or (lambda calls: may_go_on.wait() and usual(calls))

    async def run():
        queue = Dispatcher(placements, deadline=30)
        queue.is_ready = True
        try:
            await work(queue, may_go_on)
        finally:
            may_go_on.set()
            await queue.stop()

    asyncio.run(run())
    return placement.stats()


def test_an_overload_refuses_decisions_but_keeps_events_and_then_ends():
    async def work(queue, may_go_on):
        def ask(count):
            return [queue.start(queue.submit("shop", "decide", Call())) for _ in range(count)]

        under_way = ask(3)
        await asyncio.sleep(0.05)
        waiting = ask(100)
        event = queue.start(queue.submit("shop", "track", [{"event": "withdrawn", "id": "x"}]))
        await asyncio.sleep(0.25)
        refused = await asyncio.gather(*waiting, *ask(5), return_exceptions=True)
        assert sum(isinstance(each, OverloadError) for each in refused) == queue.refused == 105
        may_go_on.set()
        assert await event == ["recorded"]
        await asyncio.gather(*under_way)
        await asyncio.sleep(0.6)
        await asyncio.gather(*ask(100))

    with_a_queue(work)


def test_a_few_slow_requests_are_no_overload_and_end_at_the_deadline():
    async def work(queue, may_go_on):
        queue.deadline = 0.5
        first = queue.start(queue.submit("shop", "decide", Call("a")))
        await asyncio.sleep(0.3)
        queue.deadline = 30
        others = [queue.start(queue.submit("shop", "decide", Call(key))) for key in "bcd"]
        with pytest.raises(BusyError, match="no answer"):
            await first
        may_go_on.set()
        assert [decision.id for decision in await asyncio.gather(*others)] == list("bcd")

    with_a_queue(work)


@pytest.mark.parametrize("clients", [0, 1, 64])
@pytest.mark.parametrize(
    ("fixed", "each", "least"), [(0.0003, 0.0004, 0.8), (0.0, 0.011, 0.8), (0.02, 0.0005, 0.6)]
)
def test_at_twice_the_capacity_most_of_it_is_served_and_waits_stay_short(
    fixed, each, least, clients
):
    """A batch takes `fixed` seconds, and `each` more for every request. With no clients, nobody
    backs off."""
    admission, capacity, draws = Admission(0.01), 64 / (fixed + 64 * each), random.Random(0)
    paces, pace_of = [Pace(draws) for _ in range(clients)], {}
    waiting, batch, done_at, waits = [], [], 0.0, []
    for now in (number / (2 * capacity) for number in range(int(60 * capacity))):
        if now >= done_at and (batch or waiting):
            if batch:
                admission.served(fixed + len(batch) * each, now - batch[0])
            for arrival in batch:
                admission.leave(arrival)
                pace_of[arrival].answered()
                waits.append(now - arrival)
            batch, waiting = waiting, []
            done_at = now + fixed + len(batch) * each
        pace = pace_of[now] = draws.choice(paces) if paces else Pace(draws)
        if pace.next_try(now) > now:
            continue
        if len(admission) > 64 and admission.begins_overload(now):
            while waiting:
                admission.leave(arrival := waiting.pop())
                pace_of[arrival].refused(now, 1.0, is_overload=True)
        if admission.refuses(now):
            pace.refused(now, 1.0, is_overload=True)
        else:
            admission.enter(now, now)
            waiting.append(now)
    assert len(waits) > least * 30 * capacity
    assert sorted(waits)[len(waits) * 9 // 10] < 5 * (fixed + each) + 0.015


def test_over_http_an_overload_is_refused_by_name_and_counted():
    async def work(queue, may_go_on):
        transport = httpx.ASGITransport(create_app(queue, None, ()))
        async with httpx.AsyncClient(transport=transport, base_url="http://localhost") as http:

            def ask(route, count, **body):
                path = f"/v1/placements/shop/{route}"
                return [queue.start(http.post(path, json=body)) for _ in range(count)]

            under_way = ask("decisions", 1)
            await asyncio.sleep(0.1)
            waiting = ask("events", 100, event="withdrawn", id="x")
            await asyncio.sleep(2.2)  # events may wait far longer than decisions
            waiting += ask("events", 1, event="withdrawn", id="x")
            refused = await asyncio.gather(*waiting[:100])
            decisions = ask("decisions", 100)
            await asyncio.wait(decisions, return_when="FIRST_COMPLETED")
            refused += [each.result() for each in decisions if each.done()]
            may_go_on.set()
            await asyncio.gather(*under_way, *waiting, *decisions)
            for answer in refused:
                headers = answer.headers["Retry-After"], answer.headers["Slotwise-Refusal"]
                assert (answer.status_code, *headers) == (503, "1", "overload")
            metrics = (await http.get("/metrics")).text
            assert f"slotwise_refused_total {queue.refused:.1f}" in metrics

    with_a_queue(work)


def test_a_few_refusals_do_not_keep_an_overload_going():
    admission = Admission(0.01)
    for request in range(100):
        admission.enter(request, 0.0)
    assert admission.begins_overload(1.0)
    for request in range(100):
        admission.leave(request)

    def refusals(start):
        """In half a second, 200 come one by one and then three together."""
        for now in (start + number / 500 for number in range(200)):
            assert not admission.refuses(now)
            admission.enter(now, now)
            admission.leave(now)
        admitted = [n for n in "abc" if not (admission.refuses(now) or admission.enter(n, now))]
        for request in admitted:
            admission.leave(request)
        return 3 - len(admitted)

    assert [refusals(start) for start in (1.0, 1.51, 2.02)] == [1, 1, 0]


def test_an_owners_slow_jobs_take_no_thread_from_the_decisions(tmp_path):
    (placements := Placements()).keep_in(tmp_path / "shop.db", 5.0)
    placements.put("shop", {"a": 1}, {"slots": 1})

    async def run():
        queue, may_end = Dispatcher(placements, deadline=20), threading.Event()
        queue.is_ready = True
        for number in range(20):
            queue.start(queue.run(f"other-{number}", may_end.wait))
        await asyncio.sleep(0.1)
        try:
            assert (await queue.submit("shop", "decide", Call())).items == ["a"]
        finally:
            may_end.set()
            await queue.stop()

    asyncio.run(run())


def test_one_value_that_the_database_refuses_fails_no_other_request():
    def decide(calls):
        if any(call.id == "bad" for call in calls):
            raise UnstorableError("bad")
        return [call.id for call in calls]

    async def work(queue, _):
        asked = (queue.submit("shop", "decide", Call(key)) for key in ("a", "bad", "b"))
        first, bad, last = await asyncio.gather(*asked, return_exceptions=True)
        assert (first, type(bad), last, queue.fault) == ("a", UnstorableError, "b", None)

    with_a_queue(work, decide)


def test_no_decision_is_made_for_a_caller_who_has_gone(serve, tmp_path):
    service = serve(EXAMPLES / "catalog.csv", "--slots", 3, "--deadline", 30)
    with closing(sqlite3.connect(tmp_path / "slotwise.db")) as other:
        other.execute("BEGIN IMMEDIATE")
        for key in range(5):
            with pytest.raises(httpx.ReadTimeout):
                service.http.post("v1/placements/default/decisions", json={"id": key}, timeout=0.2)
        time.sleep(0.2)
    eventually(lambda: service.decide(id="last").status_code == 200)
    assert service.get("stats")["decisions"] == 2  # the first was under way


def test_a_job_that_is_given_up_while_it_waits_for_a_thread_is_not_done(tmp_path):
    (placements := Placements()).keep_in(tmp_path / "shop.db", 5.0)
    may_end, begun = threading.Event(), []

    async def run():
        queue = Dispatcher(placements, deadline=20)
        queue.is_ready = True
        for number in range(20):
            queue.start(queue.run(f"busy-{number}", may_end.wait))
        await asyncio.sleep(0.1)
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(queue.run("shop", lambda: begun.append("first")), 0.1)
        await asyncio.sleep(0.05)
        may_end.set()
        await queue.run("shop", lambda: begun.append("second"))
        await queue.stop()

    asyncio.run(run())
    assert begun == ["second"]


def test_reads_whose_callers_have_gone_are_dropped_and_changes_are_still_made():
    placements, may_go_on, asked = Placements(), threading.Event(), []
    placement = placements.put("shop", {"a": 1}, {"slots": 1})
    placement.preview = placement.stats = placement.estimates = lambda *_: asked.append("read")
    requests = ["POST previews", "GET stats", "GET estimates", "DELETE items/a"]

    async def run():
        queue = Dispatcher(placements, deadline=30)
        queue.is_ready, listener = True, socket.create_server(("127.0.0.1", 0))
        config = uvicorn.Config(create_app(queue, None, ()), lifespan="off", log_config=None)
        serving = queue.start((server := uvicorn.Server(config)).serve([listener]))
        queue.start(queue.run("shop", may_go_on.wait))
        url = f"http://127.0.0.1:{listener.getsockname()[1]}/v1/placements/shop/"
        try:
            async with httpx.AsyncClient(base_url=url, timeout=0.3, trust_env=False) as http:
                for request in requests:
                    with pytest.raises(httpx.ReadTimeout):
                        await http.request(*request.split())
        finally:
            may_go_on.set()
            server.should_exit = True
            await serving
            await queue.stop()

    asyncio.run(run())
    assert (asked, placement.learner.catalog.rules.free.sum()) == ([], 0)
