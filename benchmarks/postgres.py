"""The service on PostgreSQL: what each step costs, and several replicas."""

import http.client
import json
import os
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import psutil

import slotwise as sw
from benchmarks.load import send
from benchmarks.service import CATALOG, create, running
from benchmarks.tools import duration, scaled, seconds, table, text
from tests.servers import Postgres, eventually
from tests.shops import Clock
from tests.wire import Wire


def report():
    yield "## On PostgreSQL"
    if not (programs := os.environ.get("SLOTWISE_POSTGRES_BIN")):
        yield "Not measured: set `SLOTWISE_POSTGRES_BIN` to the folder that holds `initdb`."
        return
    yield text("""
        The replicas, their visitors and a PostgreSQL with default settings all share the same
        cores. There are 1,000 products and 10 slots.""")
    with Postgres(Path(programs)) as postgres:
        for part in (costs, replicas):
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
