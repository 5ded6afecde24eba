"""Policies against a known market, scored by the expected revenue that they lose."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from slotwise._arrays import Floats, Ints, whole_number
from slotwise._progress import progress_bar
from slotwise.errors import InputError
from slotwise.experiments.contenders import Named, Policies, contenders, warn_of_assumptions
from slotwise.experiments.scenario import Scenario
from slotwise.experiments.sweep import Job, Progress, Runner
from slotwise.market import Market, MarketSource

MAX_HORIZON = 10**10
MAX_RUNS = 100_000
MAX_BATCH = 1_000_000
_CHECKPOINTS = 200


@dataclass(frozen=True, eq=False)
class Simulation:
    market: Market
    rounds: Ints
    """The checkpoints; the last is the horizon."""
    regret: dict[str, Floats]
    """For each policy, runs × checkpoints of cumulative regret."""
    best_revenue: float
    """Per visitor, from the best layouts."""
    seed: int
    batch: int

    def summary(self) -> list[dict[str, Any]]:
        """Each policy's regret at the horizon, least first. One run has no standard error."""
        best = self.best_revenue * int(self.rounds[-1])
        rows = []
        for policy, regret in sorted(self.regret.items(), key=lambda pair: pair[1][:, -1].mean()):
            final = regret[:, -1]
            error = float(final.std(ddof=1) / np.sqrt(len(final))) if len(final) > 1 else None
            rows.append(
                {
                    "policy": policy,
                    "regret": float(final.mean()),
                    "standard_error": error,
                    "worst_run": float(final.max()),
                    "share_lost": float(final.mean() / best) if best > 0 else 0.0,
                }
            )
        return rows


def simulate(
    market: MarketSource | Scenario | str,
    policies: Policies = "auto",
    horizon: int = 10_000,
    runs: int = 50,
    seed: int = 0,
    *,
    batch: int = 1,
    workers: int | None = None,
    client: Any = None,
    progress: bool = True,
) -> Simulation:
    """Run each policy `runs` times for `horizon` visitors, with feedback every `batch` of them.

    A policy is a name with options ("gp2-ucb:confidence=0.03"), or your own class; a mapping gives
    them labels. Results depend on `seed` alone: not on `workers` (by default every core), nor on
    `client`, a Dask client. A long run shows its `progress` on a terminal.

    >>> run = simulate("example-1", ["auto", "random"], horizon=1000, runs=5)
    >>> [row["policy"] for row in run.summary()]
    ['auto', 'random']
    """
    runner = Runner(
        None if workers is None else whole_number("workers", workers, most=1024), client
    )
    with progress_bar("Simulating", shown=progress) as advance:
        return run_simulation(runner, advance, market, policies, horizon, runs, seed, batch)


def run_simulation(
    runner: Runner,
    progress: Progress,
    market: MarketSource | Scenario | str,
    policies: Policies,
    horizon: int,
    runs: int,
    seed: int,
    batch: int = 1,
) -> Simulation:
    scenario, entries = _as_scenario(market), contenders(policies)
    horizon = whole_number("horizon", horizon, most=MAX_HORIZON)
    runs, seed = whole_number("runs", runs, most=MAX_RUNS), whole_number("seed", seed, 0)
    batch = whole_number("batch", batch, most=MAX_BATCH)
    warn_of_assumptions(entries.values(), scenario)
    for entry in entries.values():
        if isinstance(entry, Named):
            entry.make(scenario, horizon, 0)  # so that a bad option fails before any run
    rounds = np.unique(-(-np.arange(1, _CHECKPOINTS + 1) * horizon // _CHECKPOINTS))
    jobs = [
        Job(entry, rounds, batch, seed, run) for entry in entries.values() for run in range(runs)
    ]
    results = np.reshape(runner.run(scenario, jobs, progress), (len(entries), runs, len(rounds)))
    best_revenue = float(scenario._best_total(rounds)[-1]) / horizon
    regret = dict(zip(entries, results, strict=True))
    return Simulation(scenario.first, rounds, regret, best_revenue, seed, batch)


def _as_scenario(market: object) -> Scenario:
    if isinstance(market, Scenario):
        return market
    if isinstance(market, str):
        market = Market.named(market)
    if not isinstance(market, MarketSource):
        raise InputError(
            f"simulate needs a market, a model or a name, not {type(market).__name__}."
        )
    return Scenario(market.market())
