"""Timing, and Markdown."""

import inspect
import textwrap
import time

import numpy as np

import slotwise as sw
from slotwise._format import amount


def seconds(work):
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def side_by_side(*works, repeats=5):
    """Each one's median time. They take turns, so that a busy moment slows all of them."""
    return np.median([[seconds(work) for work in works] for _ in range(repeats)], axis=0)


def duration(value):
    unit, scale = ("s", 1) if value >= 1 else ("ms", 1e3) if value >= 1e-3 else ("µs", 1e6)
    return f"{amount(value * scale)} {unit}"


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values))))


def regrets(market, policies, horizon=10_000, runs=50, seed=0, **options):
    """Each policy's mean regret at the horizon, in order."""
    labelled = dict(enumerate(policies))
    run = sw.simulate(market, labelled, horizon, runs, seed, progress=False, **options)
    return np.array([regret[:, -1].mean() for regret in run.regret.values()])


def text(words):
    return textwrap.fill(" ".join(inspect.cleandoc(words).split()), 100, break_on_hyphens=False)


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    cells = ([amount(c) if isinstance(c, float) else str(c) for c in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


def targets(*rows):
    return table(["measure", "measured", "target", ""], rows)


def at_most(label, value, limit):
    return label, float(value), f"≤ {limit:g}", _verdict(value <= limit)


def at_least(label, value, limit):
    return label, float(value), f"≥ {limit:g}", _verdict(value >= limit)


def between(label, value, low, high):
    return label, float(value), f"{low:g} to {high:g}", _verdict(low <= value <= high)


def _verdict(met):
    return "met" if met else "**missed**"
