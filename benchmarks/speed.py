"""The optimiser, the simulator, live decisions and start-up."""

import os
import subprocess
import sys
import tempfile
import tracemalloc
from pathlib import Path
from time import perf_counter

import numpy as np

import slotwise as sw
from benchmarks import peers
from benchmarks.tools import (
    at_least,
    at_most,
    duration,
    regrets,
    seconds,
    side_by_side,
    targets,
    text,
)
from tests.shops import chosen_slot


def report():
    yield "## Speed"
    yield "Times are medians of turns taken with the peer. The peers are in `benchmarks/peers.py`."
    yield from optimiser()
    yield from simulator()
    yield from against_vowpal_wabbit()
    yield from ranker()
    yield from start_up()


def general_market(products, seed=0):
    """Appeal × a falling position curve × synergy, in 20 slots; 30% buy from a random layout."""
    random = np.random.default_rng(seed)
    attraction = np.outer(random.lognormal(0, 0.7, products), np.arange(1, 21) ** -0.5)
    attraction *= random.lognormal(0, 0.3, attraction.shape)
    return sw.Market(
        attraction * 0.43 / attraction.mean(axis=0).sum(), random.lognormal(3, 0.5, products)
    )


def faster(label, ours, theirs, limit):
    return at_least(f"{label}: {duration(theirs)} ÷ {duration(ours)}", theirs / ours, limit)


def optimiser():
    yield "### `optimize`"
    yield text("""
        General markets with 20 slots (appeal × position × synergy), input checks included, against
        Dinkelbach over SciPy's `linear_sum_assignment`. Both must find the same revenue.""")
    rows = []
    for products, limit in ((70, 3), (1_000, 8), (10_000, 25), (100_000, 40)):
        problems = [
            (m.attraction, m.revenue) for m in (general_market(products, seed) for seed in range(5))
        ]
        for problem in problems:
            assert np.isclose(
                sw.optimize(*problem).revenue, peers.scipy_dinkelbach(*problem)[1], rtol=1e-11
            )
        problems *= max(2_000 // products, 1)
        solvers = sw.optimize, peers.scipy_dinkelbach
        times = side_by_side(
            *(lambda s=s, p=problems: [s(*one) for one in p] for s in solvers), repeats=9
        )
        rows.append(faster(f"{products:,} products", *times / len(problems), limit))
    yield targets(*rows)


def simulator():
    yield "### The simulator"
    yield "Time per round on example 3, over runs of 10,000 visitors."
    market, rows = sw.Market.named("example-3"), []
    for name, peer in (("p2mle-ucb", peers.NumpyP2MLE), ("gp2-ucb", peers.NumpyGP2)):

        def numpy(peer=peer):
            return peers.numpy_run(
                peer(market, 10_000), market, sw.optimize(market).revenue, 10_000
            )

        def compiled(workers, name=name):
            return regrets(market, [name], runs=100, workers=workers)[0]

        assert np.isclose(numpy(), compiled(2), rtol=0.05)
        theirs, one, two = side_by_side(numpy, lambda: compiled(1), lambda: compiled(2)) / [
            1e4,
            1e6,
            1e6,
        ]
        rows += [
            faster(f"`{name}`, NumPy ÷ one core", one, theirs, 30),
            faster(f"`{name}`, one core ÷ two", two, one, 1.8),
        ]
    yield targets(*rows)


def against_vowpal_wabbit():
    yield "### `auto` against Vowpal Wabbit"
    yield text("""
        `propose` + `observe` from Python, against `--ccb_explore_adf`'s predict + learn through its
        Python text interface, over 10,000 visitors. Its time is that of its quickest setting, and
        its regret that of its best, among the four above; one run of each.""")
    rows = []
    for name in ("example-3", "example-6"):
        market = sw.Market.named(name)
        makers = [peers.vowpal_wabbit(settings) for settings in peers.VW_SETTINGS]
        theirs = np.array(
            [timed_run(make(market.revenue, market.slots, 0), market) for make in makers]
        ).min(axis=0)
        policies = (
            sw.make_policy("auto", market.revenue, market.slots, seed=seed) for seed in range(5)
        )
        time, regret = (
            np.median([timed_run(p, market)[0] for p in policies]),
            regrets(market, ["auto"])[0],
        )
        rows.append(faster(f"{name}, time", time, theirs[0], 30))
        rows.append(
            at_least(f"{name}, regret: {theirs[1]:,.0f} ÷ {regret:,.0f}", theirs[1] / regret, 10)
        )
    yield targets(*rows)


def timed_run(policy, market):
    """The policy's own time per round, and its regret."""
    random, spent, regret, best = np.random.default_rng(0), 0.0, 0.0, sw.optimize(market).revenue
    for _ in range(10_000):
        started = perf_counter()
        items = policy.propose()
        spent += perf_counter() - started
        slot, regret = (
            chosen_slot(market, items, random),
            regret + best - market.expected_revenue(items),
        )
        started = perf_counter()
        policy.observe(items, slot)
        spent += perf_counter() - started
    return spent / 10_000, regret


def ranker():
    yield "### `Ranker`"
    yield text("""
        `decide` + `record` in memory with 20 slots, as the mean over a new placement's first
        10,000 visitors, refits included. Memory is all that it holds after it is built.""")
    times, sizes = [], []
    for products in (10_000, 100_000):
        market = general_market(products)
        catalog = dict(zip(market.products, market.revenue.tolist(), strict=True))
        sw.Ranker({"a": 1}, 1).decide()
        tracemalloc.start()
        shop = sw.Ranker(catalog, 20)
        sizes.append(tracemalloc.get_traced_memory()[0] / 2**20)
        tracemalloc.stop()
        times.append(timed_run(AsPolicy(shop), market)[0])
    market = general_market(10_000)
    (solve,) = side_by_side(
        lambda: peers.scipy_dinkelbach(market.attraction, market.revenue), repeats=30
    )
    yield targets(
        faster("one SciPy solve ÷ a visitor, 10,000 products", times[0], solve, 20),
        at_most(f"time, 100,000 products ({duration(times[1])}) ÷ 10,000", times[1] / times[0], 10),
        at_most(f"memory, {sizes[1]:.0f} MiB ÷ {sizes[0]:.1f} MiB", sizes[1] / sizes[0], 10),
    )


class AsPolicy:
    def __init__(self, ranker):
        self.ranker = ranker

    def propose(self):
        self.decision = self.ranker.decide()
        return [int(item) for item in self.decision.items]

    def observe(self, items, slot):
        self.ranker.record(self.decision.id, None if slot is None else self.decision.items[slot])


def start_up():
    yield "### Start-up"
    yield "Whole processes. A first run starts with an empty cache, and compiles what it needs."
    program = Path(sys.executable).with_name("slotwise")

    def run(*command, cache=None):
        env = os.environ | ({"NUMBA_CACHE_DIR": cache} if cache else {})
        return lambda: subprocess.run(command, check=True, capture_output=True, env=env)

    with tempfile.TemporaryDirectory() as folder:
        run(
            program, "fit", Path(__file__).parents[1] / "examples/shop_log.csv.gz", "--out", folder
        )()
        numpy, help_, numba, named, model = side_by_side(
            run(sys.executable, "-c", "import numpy"),
            run(program, "--help"),
            run(sys.executable, "-c", "import numba"),
            run(program, "optimize", "example-6"),
            run(program, "optimize", folder),
            repeats=9,
        )
        brief = "simulate", "hotels", "--horizon", "100", "--runs", "2", "--out", folder
        first_optimize = seconds(run(program, "optimize", "example-6", cache=f"{folder}/a"))
        first_simulate = seconds(run(program, *brief, cache=f"{folder}/b"))
    yield targets(
        at_most(f"`--help` ({duration(help_)}) ÷ `import numpy`", help_ / numpy, 2),
        at_most(
            f"a second `optimize example-6` ({duration(named)}) ÷ `import numba`", named / numba, 3
        ),
        at_most(
            f"a second `optimize model.json` ({duration(model)}) ÷ `import numba`", model / numba, 3
        ),
        at_most("seconds for a first `optimize`", first_optimize, 60),
        at_most("seconds for a first `simulate`, with seven policies", first_simulate, 60),
    )
