"""Policies against a known market, scored by the expected revenue that they lose."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from slotwise._arrays import Floats, Ints, whole_number
from slotwise._progress import progress_bar
from slotwise.bundled import NAMES
from slotwise.errors import InputError, listing, unknown
from slotwise.experiments.contenders import Named, Policies, contenders, warn_of_assumptions
from slotwise.experiments.scenario import Scenario
from slotwise.experiments.shop_loop import BEST, EARNED, USUAL
from slotwise.experiments.shops import SHOPS, VISITORS, Shop
from slotwise.experiments.sweep import Job, Progress, Runner
from slotwise.market import Market, MarketSource

MAX_HORIZON = 10**10
MAX_RUNS = 100_000
MAX_BATCH = 1_000_000
_CHECKPOINTS = 200
_ROUNDING = 1e-9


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
    against_order: dict[str, Floats] = field(default_factory=dict)
    """In a shop, for each policy: runs × checkpoints of revenue so far ÷ the shop's order's."""
    best_against_order: Floats | None = None
    """The same for the best layouts."""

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
                    **self._earnings(policy),
                }
            )
        return rows

    def _earnings(self, policy: str) -> dict[str, Any]:
        """The lowest point leaves out the first tenth of the visitors, when little is at stake."""
        if self.best_against_order is None:
            return {}
        runs, gap = self.against_order[policy], self.best_against_order[:, -1].mean() - 1.0
        mean, judged = runs.mean(axis=0), 10 * self.rounds >= self.rounds[-1]
        ahead_for_good = np.logical_and.accumulate(mean[::-1] > 1.0 - _ROUNDING)[::-1]
        return {
            "against_order": float(mean[-1]),
            "gap_closed": float((mean[-1] - 1.0) / gap) if gap > _ROUNDING else 0.0,
            "lowest": float(mean[judged].min()),
            "lowest_run": float(runs[:, judged].min()),
            "break_even": int(self.rounds[ahead_for_good][0]) if ahead_for_good[-1] else None,
        }


def simulate(
    market: MarketSource | Scenario | Shop | str,
    policies: Policies = "auto",
    horizon: int = 10_000,
    runs: int = 50,
    seed: int = 0,
    *,
    batch: int = 1,
    workers: int | None = None,
    client: Any = None,
    progress: bool = True,
    visitors: str = "purchases",
) -> Simulation:
    """Run each policy `runs` times for `horizon` visitors, with feedback every `batch` of them.

    `market` may be the name of a market or of a shop, where "shop-order" is a policy too. A
    shop's `visitors` send "purchases" alone, or their "clicks" too, or fill "baskets": they click
    each product independently, and may buy several. With "anyway" they send clicks, and some
    buy a staple whatever is shown, which counts for no policy.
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
        return run_simulation(
            runner, advance, market, policies, horizon, runs, seed, batch, visitors
        )


def run_simulation(
    runner: Runner,
    progress: Progress,
    market: MarketSource | Scenario | Shop | str,
    policies: Policies,
    horizon: int,
    runs: int,
    seed: int,
    batch: int = 1,
    visitors: str = "purchases",
) -> Simulation:
    scenario, entries = _with_visitors(_as_scenario(market), visitors), contenders(policies)
    horizon = whole_number("horizon", horizon, most=MAX_HORIZON)
    runs, seed = whole_number("runs", runs, most=MAX_RUNS), whole_number("seed", seed, 0)
    batch = whole_number("batch", batch, most=MAX_BATCH)
    example = scenario.draw(seed, 0)
    if isinstance(scenario, Scenario):
        warn_of_assumptions(entries.values(), scenario)
    for entry in entries.values():
        if isinstance(entry, Named):
            entry.make(example, horizon, 0)  # so that a bad option fails before any run
    rounds = np.unique(-(-np.arange(1, _CHECKPOINTS + 1) * horizon // _CHECKPOINTS))
    jobs = [
        Job(entry, rounds, batch, seed, run) for entry in entries.values() for run in range(runs)
    ]
    results = np.array(runner.run(scenario, jobs, progress))
    results = results.reshape(len(entries), runs, *results.shape[1:])
    if isinstance(scenario, Scenario):
        best_revenue = float(scenario.best_total(rounds)[-1]) / horizon
        regret = dict(zip(entries, results, strict=True))
        return Simulation(scenario.first, rounds, regret, best_revenue, seed, batch)
    earned, usual, best = results[:, :, EARNED], results[0, :, USUAL], results[0, :, BEST]
    return Simulation(
        example.first,
        rounds,
        dict(zip(entries, best - earned, strict=True)),
        float(best[:, -1].mean()) / horizon,
        seed,
        batch,
        dict(zip(entries, earned / usual, strict=True)),
        best / usual,
    )


def _with_visitors(scenario: Scenario | Shop, visitors: str) -> Scenario | Shop:
    if not isinstance(visitors, str) or visitors not in VISITORS:
        raise unknown("kind of visitors", visitors, VISITORS)
    if isinstance(scenario, Shop):
        return replace(scenario, **VISITORS[visitors])
    if VISITORS[visitors]:
        raise InputError(f"Only the visitors of a shop click: {listing(SHOPS)}.")
    return scenario


def _as_scenario(market: object) -> Scenario | Shop:
    if isinstance(market, Scenario | Shop):
        return market
    if isinstance(market, str):
        if market not in NAMES and market not in SHOPS:
            raise unknown("market", market, [*NAMES, *SHOPS])
        return SHOPS.get(market) or Scenario(Market.named(market))
    if not isinstance(market, MarketSource):
        raise InputError(
            f"simulate needs a market, a model or a name, not {type(market).__name__}."
        )
    return Scenario(market.market())
