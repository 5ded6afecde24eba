"""The service on a bad day: too many visitors, and slow work beside them. And the store's size."""

import http.client
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import slotwise as sw
from benchmarks.load import decision_request, offer, send
from benchmarks.service import create, running
from benchmarks.tools import QUICK, duration, processes, scaled, table, text

SECONDS = 0.5 if QUICK else 30
PRODUCTS = 2_000 if QUICK else 50_000


def report():
    yield "## Under strain"
    prices = np.random.default_rng(0).lognormal(3, 0.5, PRODUCTS).round(2).tolist()
    large = [{"item": f"sku-{n}", "price": p, "brand": f"b{n % 20}"} for n, p in enumerate(prices)]
    with running() as service:
        create(service, "small")
        create(service, "large", large, 16, item_features=["brand"], wait=1)
        yield from overload(service)
        yield from stalls(service, large)
    yield from stored_bytes()


def overload(service):
    yield "### Twice the capacity"
    yield text(f"""
        Capacity is the rate over 64 connections that are always busy. Visitors then arrive at
        random: at half of it, which gives the usual wait, at twice it for {SECONDS} seconds, and at
        half again. A machine's speed drifts, so the table has the mean of the capacity before
        and after. Waits are the median and the 95th percentile. Afterwards is from one second
        after the end. The store is SQLite.""")
    rows = [
        _overload_row(service, "small", "1,000", scaled(10_000)),
        _overload_row(service, "large", f"{PRODUCTS:,}", scaled(1_500)),
    ]
    header = ["products", "capacity, a second", "served ÷ it", "usual wait", "served in"]
    yield table([*header, "refused in", "afterwards", "refused then"], rows)


def _overload_row(service, name, label, count):
    request, random = decision_request(name), np.random.default_rng(0)

    def rate():
        return np.median([send(service, request, count)[0] for _ in range(3)])

    capacity, calm = rate(), SECONDS / 5
    spans = (0.5, 0, calm), (2, calm, SECONDS), (0.5, calm + SECONDS, 1 + calm)
    parts = [
        np.sort(start + length * random.random(round(load * capacity * length) + 1))
        for load, start, length in spans
    ]
    waits, served = offer(service, request, due := np.concatenate(parts))
    during, after = (calm <= due) & (due < calm + SECONDS), due >= calm + SECONDS + 1

    def waited(some):
        quantiles = np.quantile(waits[some], [0.5, 0.95]) if some.any() else []
        return " and ".join(map(duration, quantiles))

    time.sleep(1)  # while an overload lasts, 64 at once would be refused
    capacity = (capacity + rate()) / 2
    share = served[during].sum() / SECONDS / capacity
    times = map(waited, (due < calm, during & served, during & ~served, after))
    return label, capacity, share, *times, f"{np.mean(~served[after]):.1%}"


def stalls(service, catalog):
    yield "### Slow work beside the decisions"
    yield text(f"""
        One visitor asks for 16 of {PRODUCTS:,} products, again and again, and another asks a
        small placement. Meanwhile an owner does one kind of work four times.""")
    path = "v1/placements/large"

    def ask(method, route="", **body):
        service.http.request(method, path + route, json=body or None).raise_for_status()

    def dearer(n):
        return [row | {"price": row["price"] + n + 1} for row in catalog]

    works = {
        "nothing": lambda n: time.sleep(SECONDS / 30),
        "the dashboard's poll": lambda n: [ask("GET", each) for each in ("/stats", "/estimates")],
        "adding a product": lambda n: ask("PUT", "/items", items={f"new-{n}": 5.0}),
        "retiring one": lambda n: ask("DELETE", f"/items/new-{n}"),
        "sending the same catalog": lambda n: ask("PUT", items=catalog),
        "changing every price": lambda n: ask("PUT", items=dearer(n)),
        "adding a rule": lambda n: ask("PUT", f"/rules/r{n}", where={"brand": f"b{n}"}, boost=2),
        "changing `slots`": lambda n: ask("PUT", slots=15 + n % 2),
    }
    rows = []
    with processes() as pool:
        for name, work in works.items():
            with tempfile.TemporaryDirectory() as folder:
                visitors = pool.submit(_slowest, service.http.base_url.port, Path(folder))
                while not (Path(folder) / "begun").exists():
                    time.sleep(0.05)
                started = time.perf_counter()
                for number in range(4):
                    work(number)
                took = (time.perf_counter() - started) / 4
                time.sleep(SECONDS / 30)  # for the chores that it leaves
                (Path(folder) / "over").touch()
                rows.append((name, duration(took), *map(duration, visitors.result())))
    yield table(["meanwhile", "it takes", "the slowest decision", "in the other placement"], rows)


def _slowest(port, signals):
    slowest = {"large": 0.0, "small": 0.0}

    def visit(name):
        connection = http.client.HTTPConnection("127.0.0.1", port)
        while not (signals / "over").exists():
            started = time.perf_counter()
            connection.request("POST", f"/v1/placements/{name}/decisions")
            answer = connection.getresponse()
            assert answer.status == 200
            answer.read()
            slowest[name] = max(slowest[name], time.perf_counter() - started)
            time.sleep(0.02)

    with ThreadPoolExecutor(2) as threads:
        visits = threads.map(visit, list(slowest))
        (signals / "begun").touch()
        list(visits)
    return list(slowest.values())


def stored_bytes():
    yield "### What a decision stores"
    count, random, names = scaled(2_000), np.random.default_rng(0), [f"f{n}" for n in range(10)]
    yield text(f"""
        A request has 100 candidates with 10 random features, for 16 slots. The figure is what a
        SQLite file grows by for each of {count:,} decisions, with its copy in the replication
        log.""")
    prices = random.lognormal(3, 0.5, 5_000).round(2)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "shop.db")
        sw.Ranker({}, 16, store=file, candidate_features=names).close()
        empty = file.stat().st_size
        with sw.Ranker(None, store=file) as ranker:
            for _ in range(count):
                rows = random.choice(5_000, 100, replace=False)
                columns = dict(zip(names, random.normal(size=(10, 100)), strict=True))
                columns |= {"item": [f"sku-{row}" for row in rows], "price": prices[rows]}
                page = ranker.decide(candidates=columns)
                ranker.record(page.id, page.items[0] if random.random() < 0.05 else None)
        each = (file.stat().st_size - empty) / count
    yield table(["measure", "figure"], [("kB for a decision", each / 1_000)])
