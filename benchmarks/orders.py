"""Orders through a `Ranker`: what it learns from them, the true lift, the brake, and imports."""

import tempfile
import threading
import time
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

import slotwise as sw
from benchmarks.markets import REPORT
from benchmarks.tools import Headline, duration, figures, processes, scaled, seconds, table, text
from tests.tills import Reordering, after_a_mishap, misses, with_staples

CAROUSELS, SHOPS = ("bestsellers", "popular"), scaled(24)


def report(seed=REPORT):
    yield "## What a page adds"
    with processes() as pool:
        for part in (staples, mishaps, true_lift, brake):
            yield from part(pool, 1_000 * seed)
    yield from importing()


def ratios(pool, seed, plain, cases):
    """For each case and carousel: each shop's revenue ÷ the plain run's."""

    def earned(run):
        jobs = [[pool.submit(run, name, seed + n) for n in range(SHOPS)] for name in CAROUSELS]
        return np.array([[job.result() for job in shops] for shops in jobs])

    usual = earned(plain)
    return {label: earned(run) / usual for label, run in cases.items()}


def ratio_table(what, found):
    rows = [
        (label, *(f"{own.mean():.3f} ± {own.std(ddof=1) / SHOPS**0.5:.3f}" for own in carousels))
        for label, carousels in found.items()
    ]
    return table([what, *CAROUSELS], rows)


def staples(pool, seed):
    yield "### Visitors who buy anyway"
    yield text(f"""
        One visitor in twenty buys one of ten of the candidates, whatever is shown. The figure is
        the revenue that the pages add over 40,000 views, divided by that with no such visitors, as
        the mean of {SHOPS} shops ± its error. Clicks are sent.""")
    plain = partial(with_staples, views=scaled(40_000))
    cases = {
        "sent as orders": partial(plain, anyway=0.05),
        "clicked if it is shown, and sent through `track`": partial(
            plain, anyway=0.05, clicks_staple=True, through="track"
        ),
    }
    found = ratios(pool, seed, plain, cases)
    yield ratio_table("the staple is", found)
    kept = f"{np.mean(list(found.values()), axis=2).min():.2f}"
    yield Headline("Revenue kept where 5% buy a staple anyway, at least", kept, "none do", "1")


def mishaps(pool, seed):
    yield "### One order, one visitor, one typo"
    yield text("""
        The figure is the revenue of the 5,000 views after the mishap, divided by that without it,
        in the same shops after 10,000 views. The tester buys once in 50 views. Nobody buys at the
        mistyped price, so that row also holds the loss of a product of the page.""")
    run = partial(after_a_mishap, views=(scaled(10_000), scaled(5_000)))
    labels = {"wholesale": "an order of 50 units", "tester": "a tester keeps buying one product"}
    labels["price"] = "a price is mistyped a hundredfold"
    cases = {label: partial(run, mishap=mishap) for mishap, label in labels.items()}
    yield ratio_table("mishap", ratios(pool, seed, partial(run, mishap=None), cases))


def true_lift(pool, seed):
    runs, views = scaled(200), 4_000
    yield "### The true lift"
    yield text(f"""
        A tenth of the views bring an order that owes nothing to the page, and a fifth of the
        visitors are held out. Visitors return at Pareto-distributed rates, with a budget of their
        own, and orders are Pareto too. `shop_lift` is looked at every 1,000 of {views:,} views. The
        figure is the share of {runs} runs whose interval held the true lift at every look.""")
    rows = []
    for lift in (0.0, 0.3):
        wrong = list(pool.map(partial(misses, views=views, lift=lift), range(seed, seed + runs)))
        rows.append((f"a true lift of {lift:.0%}", f"{1 - np.mean(wrong):.1%}"))
    yield figures(*rows)


def brake(pool, seed):
    yield "### The brake"
    yield text("""
        Any page but the shop's own order sells a fixed multiple of what that does, whatever is on
        it, and the learner's model has no room for this. Of the shop's views 10% bring an order,
        30% of visitors are held out, and `risk` is 0.05. A run has 20,000 views.""")
    rows = []
    for factor, runs in ((0.5, scaled(8)), (1.1, scaled(40))):
        found = pool.map(partial(_braking, factor=factor), range(seed, seed + runs))
        acted, whole, last = np.mean(list(found), axis=0)
        rows.append((f"{factor:g}", runs, f"{acted:.0%}", f"{whole:.3f}", f"{last:.3f}"))
    header = ["multiple", "runs", "it acted in", "revenue ÷ the order's", "in the last quarter"]
    yield table(header, rows)


def _braking(seed, factor):
    reordered, braked = Reordering(seed, 0.1, 0.3).play(views := scaled(20_000), factor)
    earned = np.where(reordered, factor, 1.0)
    return braked.any(), earned.mean(), earned[-views // 4 :].mean()


def importing():
    yield "### Importing"
    yield text("""
        `import_orders` reads a CSV of orders with five lines each into SQLite. Meanwhile a thread
        asks the same `Ranker` for a decision every 10 ms.""")
    rows = []
    for lines in (scaled(100_000), scaled(1_000_000)):
        with tempfile.TemporaryDirectory() as folder:
            _write_orders(path := Path(folder, "orders.csv"), lines)
            shop = sw.Ranker({"sku-1": 1.0}, 1, store=Path(folder, "shop.db"), wait=600)
            shop.decide()
            job = threading.Thread(target=partial(shop.import_orders, path, progress=False))
            started, waits = time.perf_counter(), []
            job.start()
            while job.is_alive():
                waits.append(seconds(shop.decide))
                time.sleep(0.01)
            took, read = time.perf_counter() - started, seconds(partial(pl.read_csv, path))
        times = took, read, np.median(waits), max(waits)
        rows.append((f"{lines:,}", *map(duration, times), took / read))
    header = ["lines", "importing", "Polars reading", "a decision", "the slowest", "÷ Polars"]
    yield table(header, rows)


def _write_orders(path, lines):
    random, order = np.random.default_rng(0), np.arange(lines) // 5
    columns = {"order_id": order, "time": (1_700_000_000 + 30 * order) * 1_000}
    columns |= {"item": random.integers(5_000, size=lines), "visitor": order * 7 % 50_000}
    columns |= {"quantity": random.integers(1, 4, lines), "price": random.integers(1, 50, lines)}
    frame = pl.DataFrame(columns)
    frame.with_columns(pl.col("time").cast(pl.Datetime("ms"))).write_csv(path)
