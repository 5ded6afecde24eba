"""The service on PostgreSQL: what each step costs, several replicas, and a large table."""

import http.client
import json
import os
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import numpy as np
import psutil
import psycopg

import slotwise as sw
from benchmarks.load import send
from benchmarks.service import CATALOG, create, running
from benchmarks.tools import QUICK, duration, scaled, seconds, table, text
from slotwise.live.deciding.calls import Call
from slotwise.live.placement import Placement
from slotwise.live.store.database import Store
from slotwise.live.store.sql_ledger import SqlLedger
from tests.servers import Postgres, eventually
from tests.shops import Clock
from tests.wire import Wire

BATCH = 100


def report():
    yield "## On PostgreSQL"
    if not (programs := os.environ.get("SLOTWISE_POSTGRES_BIN")):
        yield "Not measured: set `SLOTWISE_POSTGRES_BIN` to the folder that holds `initdb`."
        return
    yield text("""
        The replicas, their visitors and a PostgreSQL with default settings all share the same
        cores. There are 1,000 products and 10 slots.""")
    with Postgres(Path(programs)) as postgres:
        for part in (costs, replicas, cold_start, large_table):
            yield from part(postgres)


def costs(postgres):
    count, visits = scaled(20_000), scaled(1_000)
    yield "### What a decision costs"
    yield text(f"""
        One replica makes {count:,} decisions over 64 connections, and learns each as its window
        closes. [Deploying](deploying.md#scaling) works from these figures.""")
    with running("--store", store := postgres.new_database()) as service:
        request = create(service, "default", wait=1)
        processes = psutil.Process(service.process.pid), psutil.Process(postgres.pid)
        before = np.array(list(map(_cpu_seconds, processes)))
        rate = send(service, request, count)[0]
        eventually(lambda: not service.get("stats")["pending"])
        replica, database = (list(map(_cpu_seconds, processes)) - before) / count
    with Wire(store) as wire:
        ahead = sw.Ranker(CATALOG, 10, store=wire.url, placement="replay", clock=Clock())
        behind, trips = sw.Ranker(None, store=store, placement="replay"), np.zeros(2)
        ahead.decide()
        for _ in range(visits):
            marks = wire.round_trips, ahead.decide().id, wire.round_trips
            ahead.record(marks[1], None)
            trips += marks[2] - marks[0], wire.round_trips - marks[2]
        replay = seconds(behind.stats) / visits
    yield table(
        ["cost", "measured"],
        [
            ("decisions a second", rate),
            ("the replica's CPU for each, from HTTP to learning", duration(replica)),
            ("PostgreSQL's CPU for each", duration(database)),
            ("another replica reading and learning the same lesson", duration(replay)),
            (
                "round trips for a decision, and for an outcome",
                "{:g} and {:g}".format(*trips / visits),
            ),
        ],
    )


def replicas(postgres):
    length = scaled(10)
    yield "### Four replicas against one"
    yield text(f"""
        A relay adds 5 ms to each round trip to the database. A visit is a decision and its outcome,
        and each visitor comes again at once. Each rate is taken over {length} seconds.""")
    with Wire(postgres.new_database(), delay=0.005) as wire, ExitStack() as stack:
        services = [stack.enter_context(running("--store", wire.url)) for _ in range(4)]
        create(services[0], "default", wait=0)
        _visit_for(services, 1, 1)
        rows = []
        for visitors in (1, 8):
            one, four = (
                len(_visit_for(some, visitors, length)) / length
                for some in (services[:1], services)
            )
            rows.append((visitors, one, four, four / one))
    yield table(["visitors at a time on each", "visits a second on one", "on four", "ratio"], rows)


def cold_start(postgres):
    yield "### While a replica starts"
    yield text("""
        Four visitors keep one replica busy, while another starts with no compiled code. The usual
        worst is taken afterwards, over as long a time.""")
    with running("--store", store := postgres.new_database()) as live, ExitStack() as stack:
        create(live, "default", wait=0)
        empty = {"NUMBA_CACHE_DIR": stack.enter_context(tempfile.TemporaryDirectory())}
        _visit_for([live], 4, 3)
        with ThreadPoolExecutor(1) as pool:
            starting = pool.submit(
                stack.enter_context, running("--store", store, env={} if QUICK else empty)
            )
            turns = []
            while not starting.done():
                turns.append(max(_visit_for([live], 4, 2)))
        starting.result()
        usual = max(_visit_for([live], 4, 2 * len(turns)))
    yield table(
        ["the start took", "the longest visit meanwhile", "the usual worst", "ratio"],
        [(f"{2 * len(turns)} s", duration(max(turns)), duration(usual), max(turns) / usual)],
    )


def large_table(postgres):
    tenth = scaled(100_000) // BATCH
    yield "### A million decisions"
    yield text(f"""
        The tables are analysed while they are empty. Decisions then come {BATCH} at a time, each
        with a random id and visitor. One in seven gets a click with an `event_id`, and all are
        learned as their windows close. A machine's speed drifts over the minutes that this takes,
        so the last tenth also takes turns with the first tenth of a second, new server.""")
    with _visits_to(postgres) as old:
        first = np.mean([seconds(old) for _ in range(9 * tenth)][:tenth])
        with Postgres(postgres.programs) as second, _visits_to(second) as new:
            last, fresh = np.mean([(seconds(old), seconds(new)) for _ in range(tenth)], axis=0)
    yield table(
        ["the first tenth is that of", "a decision in it", "one in the last tenth", "ratio"],
        [
            (label, duration(early / BATCH), duration(last / BATCH), last / early)
            for label, early in (("the same server, earlier", first), ("the new server", fresh))
        ],
    )


@contextmanager
def _visits_to(postgres):
    random, clock = np.random.default_rng(0), Clock()
    with closing(Store(url := postgres.new_database())) as store:
        with psycopg.connect(url, autocommit=True) as database:
            database.execute("ANALYZE")
        placement = Placement(SqlLedger(store, "default"), clock)
        placement.open_or_create(CATALOG, {"slots": 10, "wait": 100}, None, 0, restart=True)

        def visit():
            keys = [random.bytes(16).hex() for _ in range(BATCH)]
            made = placement.decide([Call(key, visitor=key) for key in keys])[::7]
            clicks = [{"id": d.id, "item": d.items[0], "event_id": d.id} for d in made]
            placement.track([[click | {"event": "click"} for click in clicks]])
            placement.close_windows(BATCH)
            clock.now += 10

        yield visit


def _visit_for(services, visitors, length):
    """The time of each visit."""
    end = time.perf_counter() + length

    def visitor(service):
        connection, times = http.client.HTTPConnection("127.0.0.1", service.http.base_url.port), []

        def post(route, body):
            headers = {"Content-Type": "application/json"}
            connection.request("POST", f"/v1/placements/default/{route}", json.dumps(body), headers)
            return json.load(connection.getresponse())

        while (started := time.perf_counter()) < end:
            outcome = {"id": post("decisions", {})["id"], "chosen": None}
            assert post("outcomes", outcome) == {"status": "recorded"}
            times.append(time.perf_counter() - started)
        connection.close()
        return times

    with ThreadPoolExecutor(visitors * len(services)) as pool:
        return np.concatenate(list(pool.map(visitor, services * visitors)))


def _cpu_seconds(process):
    return sum(sum(each.cpu_times()[:4]) for each in (process, *process.children()))
