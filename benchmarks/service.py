"""The service under load, on loopback."""

import tempfile
from contextlib import contextmanager

import numpy as np
import psutil

import slotwise as sw
from benchmarks.load import CONNECTIONS, EMPTY_ROUTE, decision_request, send
from benchmarks.tools import (
    at_least,
    at_most,
    between,
    duration,
    regrets,
    targets,
    text,
)
from tests.servers import Service
from tests.shops import catalog_of, indices, purchase

_PRICES = np.random.default_rng(0).lognormal(3, 0.5, 1000).round(2).tolist()
CATALOG = {f"sku-{number}": price for number, price in enumerate(_PRICES)}


def report():
    yield "## The service"
    yield text(f"""
        One process on SQLite, with 1,000 products and 10 slots. The load comes from another
        process, over {CONNECTIONS} connections. The empty route is `GET /healthz`. Latency is
        measured at half of the decisions' top rate for both routes, from
        the moment that a request falls due.""")
    yield from under_load()
    yield from through_http()


@contextmanager
def running(*arguments, **options):
    with tempfile.TemporaryDirectory() as folder:
        service = Service(*arguments, folder=folder, **options)
        try:
            yield service
        finally:
            service.kill()


def create(service, name, items=CATALOG, slots=10, **settings):
    service.http.put(
        f"v1/placements/{name}", json={"items": items, "slots": slots, **settings}
    ).raise_for_status()
    return decision_request(name)


def load_rows(service, request, label):
    turns = [[send(service, r, 15_000)[0] for r in (EMPTY_ROUTE, request)] for _ in range(3)]
    empty, rate = np.median(turns, axis=0)
    turns = [
        [np.quantile(send(service, r, 10_000, rate / 2)[1], 0.99) for r in (EMPTY_ROUTE, request)]
        for _ in range(3)
    ]
    empty_tail, tail = np.median(turns, axis=0)
    return [
        at_least(
            f"{label}: {rate:,.0f} decisions a second ÷ {empty:,.0f} empty", rate / empty, 0.333
        ),
        at_most(
            f"{label}: p99 of {duration(tail)} ÷ {duration(empty_tail)} empty", tail / empty_tail, 5
        ),
    ]


def under_load():
    with running() as service:
        rows = load_rows(service, create(service, "open"), "windows open")
        request, memory = create(service, "closing", wait=1), []
        rows += load_rows(service, request, "windows closing and learned too")
        for _ in range(10):
            send(service, request, 100_000)
            memory.append(psutil.Process(service.process.pid).memory_info().rss / 2**20)
        assert service.get("stats", "closing")["learned"] > 1_000_000
    label = f"memory after a million more decisions ({memory[-1]:.0f} MiB) ÷ after 100,000"
    yield targets(*rows, at_most(label, memory[-1] / memory[0], 1.05))


def through_http():
    yield text("""
        Regret on example 3 with `wait=0` and `fill` off, as in the simulator: 10,000 visitors, 5
        runs through HTTP against 200 simulated.""")
    market, random, losses = sw.Market.named("example-3"), np.random.default_rng(0), []
    with running() as service:
        for run in range(5):
            create(
                service, name := f"run-{run}", catalog_of(market), market.slots, wait=0, fill=False
            )
            earned = 0.0
            for _ in range(10_000):
                decision = service.decide(name).json()
                service.record(decision["id"], purchase(market, decision["items"], random), name)
                earned += market.expected_revenue(indices(market, decision["items"]))
            losses.append(10_000 * sw.optimize(market).revenue - earned)
    (simulated,) = regrets(market, ["auto"], runs=200)
    label = f"through HTTP ({np.mean(losses):.1f}) ÷ simulated ({simulated:.1f})"
    yield targets(between(label, np.mean(losses) / simulated, 0.75, 1.25))
