"""The optimiser, the simulator, live decisions and start-up."""

import os
import re
import subprocess
import sys
import tempfile
import tracemalloc
from functools import partial
from pathlib import Path
from time import perf_counter

import numpy as np

import slotwise as sw
from benchmarks import peers
from benchmarks.tools import (
    QUICK,
    Headline,
    duration,
    figures,
    regrets,
    scaled,
    seconds,
    side_by_side,
    table,
    text,
)
from tests.shops import chosen_slot

VISITORS = scaled(10_000)


def report():
    yield "## Speed"
    yield "Each time is a median of turns taken with the peer. See `benchmarks/peers.py`."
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


def optimiser():
    yield "### `optimize`"
    yield text("""
        These are general markets with 20 slots, and `optimize`'s checks of its input are included.
        The peer is Dinkelbach's method over SciPy's `linear_sum_assignment`, and both must find the
        same revenue. A pass is the time that NumPy takes to find the largest number in the
        input.""")
    rows = []
    for products in (70, 1_000, 10_000, 100_000):
        markets = [general_market(products, seed) for seed in range(5)]
        problems = [(market.attraction, market.revenue) for market in markets]
        for problem in problems:
            assert np.isclose(
                sw.optimize(*problem).revenue, peers.scipy_dinkelbach(*problem)[1], rtol=1e-11
            )
        problems *= max(2_000 // products, 1)
        solvers = sw.optimize, peers.scipy_dinkelbach, lambda *arrays: [a.max() for a in arrays]
        ours, theirs, one_pass = side_by_side(
            *(lambda s=s, p=problems: [s(*one) for one in p] for s in solvers), repeats=9
        ) / len(problems)
        times = duration(ours), duration(theirs)
        rows.append((f"{products:,}", *times, theirs / ours, ours / one_pass))
    yield table(["products", "`optimize`", "SciPy", "times as fast", "passes"], rows)
    yield Headline("The best layout of 100,000 products", times[0], "SciPy", times[1])


def simulator():
    yield "### The simulator"
    yield "This is the time of a round on example 3, over runs of 10,000 visitors."
    market, rows = sw.Market.named("example-3"), []
    best = sw.optimize(market).revenue
    for name, peer in (("p2mle-ucb", peers.NumpyP2MLE), ("gp2-ucb", peers.NumpyGP2)):

        def numpy(peer=peer):
            return peers.numpy_run(peer(market, VISITORS), market, best, VISITORS)

        def compiled(workers, name=name):
            return regrets(market, [name], runs=100, workers=workers)[0]

        assert np.isclose(numpy(), compiled(2), rtol=0.5 if QUICK else 0.05)
        times = side_by_side(numpy, lambda: compiled(1), lambda: compiled(2)) / VISITORS
        theirs, one, two = times / [1, scaled(100), scaled(100)]
        rows.append((f"`{name}`", duration(one), duration(theirs), theirs / one, one / two))
    header = ["policy", "on one core", "a NumPy loop", "times as fast", "gain from a second core"]
    yield table(header, rows)
    yield Headline("Simulating a round of `gp2-ucb`", duration(one), "NumPy", duration(theirs))


def against_vowpal_wabbit():
    yield "### `auto` against Vowpal Wabbit"
    yield text("""
        This times `propose` and `observe` from Python over 10,000 visitors of example 6. The peer
        predicts and learns with `--ccb_explore_adf`, through its Python text interface. It runs
        once with each of its four settings, and is given its quickest time and its lowest
        regret.""")
    market = sw.Market.named("example-6")
    makers = [peers.vowpal_wabbit(settings) for settings in peers.VW_SETTINGS]
    their_time, their_regret = np.min(
        [timed_run(make(market.revenue, market.slots, 0), market) for make in makers], axis=0
    )
    policies = (sw.make_policy("auto", market.revenue, market.slots, seed=n) for n in range(5))
    ours, theirs = map(
        duration, (np.median([timed_run(p, market)[0] for p in policies]), their_time)
    )
    rows = [("time", ours, theirs), ("regret", regrets(market, ["auto"])[0], their_regret)]
    yield table(["", "`auto`", "Vowpal Wabbit"], rows)
    yield Headline("Deciding and learning on example 6", ours, "Vowpal Wabbit", theirs)


def timed_run(policy, market):
    """The policy's own time per round, and its regret."""
    random, spent, regret, best = np.random.default_rng(0), 0.0, 0.0, sw.optimize(market).revenue
    for _ in range(VISITORS):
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
    return spent / VISITORS, regret


def ranker():
    yield "### `Ranker`"
    yield text("""
        This times `decide` and `record` in memory with 20 slots, as the mean over a new placement's
        first 10,000 visitors, refits included. Memory is all that it holds once it is built.""")
    rows = []
    for products in (10_000, 100_000):
        market = general_market(products)
        catalog = dict(zip(market.products, market.revenue.tolist(), strict=True))
        sw.Ranker({"a": 1}, 1).decide()
        tracemalloc.start()
        shop = sw.Ranker(catalog, 20)
        size = tracemalloc.get_traced_memory()[0] / 2**20
        tracemalloc.stop()
        (solve,) = side_by_side(partial(peers.scipy_dinkelbach, market.attraction, market.revenue))
        visit = timed_run(AsPolicy(shop), market)[0]
        rows.append((f"{products:,}", duration(visit), duration(solve), size))
    yield table(["products", "a visitor", "one SciPy solve", "memory, MiB"], rows)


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
    yield "These are whole processes. A first run has an empty cache, and compiles what it needs."
    program, root = Path(sys.executable).with_name("slotwise"), Path(__file__).parents[1]
    readme = re.search(r"```python\n(.*?)```", (root / "README.md").read_text(), re.DOTALL)[1]

    def run(*command, is_first=False):
        with tempfile.TemporaryDirectory() as folder:
            env = os.environ | ({"NUMBA_CACHE_DIR": folder} if is_first and not QUICK else {})
            subprocess.run(command, check=True, capture_output=True, env=env, cwd=folder)

    works = {
        "`import numba`, to compare with": partial(run, sys.executable, "-c", "import numba"),
        "`slotwise --help`": partial(run, program, "--help"),
        "`optimize example-6`": partial(run, program, "optimize", "example-6"),
        "the README's first program": partial(run, sys.executable, "-c", readme),
        "the same, as a first run": partial(run, sys.executable, "-c", readme, is_first=True),
    }
    times = dict(zip(works, side_by_side(*works.values()), strict=True))
    times["a first `slotwise compile`"] = seconds(partial(run, program, "compile", is_first=True))
    yield figures(*((label, duration(time)) for label, time in times.items()))
