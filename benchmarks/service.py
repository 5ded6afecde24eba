"""The service under load, on loopback."""

import tempfile
from contextlib import contextmanager

import numpy as np
import psutil

import slotwise as sw
from benchmarks.load import CONNECTIONS, EMPTY_ROUTE, decision_request, send
from benchmarks.tools import duration, figures, regrets, scaled, table, text
from tests.servers import Service, eventually
from tests.shops import catalog_of, indices, purchase

_PRICES = np.random.default_rng(0).lognormal(3, 0.5, 1000).round(2).tolist()
CATALOG = {f"sku-{number}": price for number, price in enumerate(_PRICES)}


def report():
    yield "## The service"
    yield text(f"""
        One process serves 1,000 products in 10 slots from SQLite. The load comes from another
        process, over {CONNECTIONS} connections. The empty route is `GET /healthz`. Latency is
        measured at half of the decisions' top rate for both routes, from the moment that a request
        falls due.""")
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


def load_row(service, request, label):
    turns = [
        [send(service, r, scaled(15_000))[0] for r in (EMPTY_ROUTE, request)] for _ in range(3)
    ]
    empty, rate = np.median(turns, axis=0)
    turns = [
        [
            np.quantile(send(service, r, scaled(10_000), rate / 2)[1], 0.99)
            for r in (EMPTY_ROUTE, request)
        ]
        for _ in range(3)
    ]
    empty_tail, tail = np.median(turns, axis=0)
    return label, rate, empty, duration(tail), duration(empty_tail)


def under_load():
    with running() as service:
        rows = [load_row(service, create(service, "open"), "windows open")]
        request, memory = create(service, "closing", wait=1), []
        rows.append(load_row(service, request, "windows closing, and learned too"))
        for _ in range(10):
            send(service, request, scaled(100_000))
            memory.append(psutil.Process(service.process.pid).memory_info().rss / 2**20)
        eventually(lambda: service.get("stats", "closing")["learned"] > scaled(1_000_000))
    yield table(["", "decisions a second", "empty requests", "p99", "empty p99"], rows)
    yield text(f"""
        The process held {memory[0]:.0f} MiB after 100,000 more decisions, and {memory[-1]:.0f} MiB
        after a million.""")


def through_http():
    yield text("""
        The service should learn as the simulator does. This is the regret on example 3 after 10,000
        visitors, with `wait=0` and `fill` off.""")
    market, random, losses = sw.Market.named("example-3"), np.random.default_rng(0), []
    with running() as service:
        for run in range(5):
            create(
                service, name := f"run-{run}", catalog_of(market), market.slots, wait=0, fill=False
            )
            earned = 0.0
            for _ in range(scaled(10_000)):
                decision = service.decide(name).json()
                service.record(decision["id"], purchase(market, decision["items"], random), name)
                earned += market.expected_revenue(indices(market, decision["items"]))
            losses.append(scaled(10_000) * sw.optimize(market).revenue - earned)
    (simulated,) = regrets(market, ["auto"], runs=200)
    error = np.std(losses, ddof=1) / len(losses) ** 0.5
    yield figures(
        ("5 runs through HTTP ± their error", f"{np.mean(losses):.1f} ± {error:.1f}"),
        ("200 simulated runs", simulated),
    )
