"""The service under load, on loopback."""

import tempfile
from contextlib import contextmanager

import numpy as np
import psutil

from benchmarks.load import CONNECTIONS, EMPTY_ROUTE, decision_request, send
from benchmarks.tools import duration, scaled, table, text
from tests.servers import Service, eventually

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
        for _ in range(4):
            send(service, request, scaled(50_000))
            memory.append(psutil.Process(service.process.pid).memory_info().rss / 2**20)
        eventually(lambda: service.get("stats", "closing")["learned"] > scaled(200_000))
    yield table(["", "decisions a second", "empty requests", "p99", "empty p99"], rows)
    yield text(f"""
        The process held {memory[0]:.0f} MiB after 50,000 more decisions, and {memory[-1]:.0f} MiB
        after 200,000.""")
