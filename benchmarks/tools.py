"""Sizes, timing and Markdown."""

import inspect
import os
import textwrap
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import numpy as np

import slotwise as sw
from slotwise._format import amount

# In the environment, so that worker processes see it too.
QUICK = bool(os.environ.get("QUICK"))
FOLDER = Path(__file__).parents[1] / ("out" if QUICK else "docs")


class Headline(NamedTuple):
    """A row of the page's first table. It links to the heading that came last."""

    what: str
    ours: str
    peer: str
    theirs: str


def scaled(size):
    """A count of runs or visitors, or a hundredth of it in the quick form."""
    return max(size // 100, 2) if QUICK else size


def processes():
    """Spawned, since a fork can hang once Polars has started its threads."""
    quiet = warnings.simplefilter, ("ignore", sw.SlotwiseWarning)
    return ProcessPoolExecutor(None, get_context("spawn"), *quiet)


def seconds(work):
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def side_by_side(*works, repeats=5):
    """Each one's median time. They take turns, so that a busy moment slows all of them."""
    turns = range(1 if QUICK else repeats)
    return np.median([[seconds(work) for work in works] for _ in turns], axis=0)


def duration(value):
    unit, scale = ("s", 1) if value >= 1 else ("ms", 1e3) if value >= 1e-3 else ("µs", 1e6)
    return f"{amount(value * scale)} {unit}"


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values))))


def regrets(market, policies, horizon=10_000, runs=50, seed=0, **options):
    """Each policy's mean regret at the horizon, in order."""
    labelled = dict(enumerate(policies))
    horizon, runs = scaled(horizon), min(scaled(runs), runs)
    run = sw.simulate(market, labelled, horizon, runs, seed, progress=False, **options)
    return np.array([regret[:, -1].mean() for regret in run.regret.values()])


def text(words):
    return textwrap.fill(" ".join(inspect.cleandoc(words).split()), 100, break_on_hyphens=False)


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    cells = ([amount(c) if isinstance(c, float) else str(c) for c in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


def figures(*rows):
    return table(["measure", "figure"], rows)


def timings(what, peer, rows):
    """Rows of a label, slotwise's time and the peer's."""
    cells = (
        (label, duration(ours), duration(theirs), theirs / ours) for label, ours, theirs in rows
    )
    return table([what, "slotwise", peer, "times as fast"], cells)
