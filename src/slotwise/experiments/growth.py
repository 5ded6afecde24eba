"""How regret grows: with the horizon on a fixed market, and on Theorem 3's family."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from slotwise._arrays import Floats, Ints
from slotwise.experiments.bounds import gp2_upper_bound, lower_bound, lower_bound_market
from slotwise.experiments.comparisons import CONTROL, LONGEST, Plan
from slotwise.experiments.sweep import Runner
from slotwise.market import Market

FIXED_MARKETS = {3: "p2mle-ucb", 4: "gp2-ucb"}  # an example for each of Theorems 1 and 2


@dataclass(frozen=True)
class Growth:
    """A policy's constants depend on its horizon, so each horizon has runs of its own."""

    example: int
    policy: str
    horizons: Ints
    regret: dict[str, Floats]  # for "printed", "unit" and the control: runs × horizons

    def slopes(self, name: str) -> Floats:
        """For each run, the power of the horizon that its regret follows."""
        logs = np.log(np.maximum(self.regret[name], 1e-12))
        return np.asarray(np.polyfit(np.log(self.horizons), logs.T, 1)[0])


def on_fixed_market(plan: Plan, runner: Runner, example: int, market: Market) -> Growth:
    policy, horizons = FIXED_MARKETS[example], plan.horizon * 2 ** np.arange(LONGEST.bit_length())
    policies = {"printed": policy, "unit": f"{policy}:constants=unit", CONTROL: CONTROL}
    runs = [plan.run(runner, market, policies, horizon=at, runs=plan.few_runs) for at in horizons]
    regret = {name: np.transpose([run.regret[name][:, -1] for run in runs]) for name in policies}
    return Growth(example, policy, horizons, regret)


@dataclass(frozen=True)
class FamilyPoint:
    varied: str
    horizon: int
    products: int
    slots: int
    regret: float
    lower_bound: float
    upper_bound: float
    random: float


def family_sizes(horizon: int) -> Iterator[tuple[str, int, int, int]]:
    horizon = max(horizon, 400)
    yield from (("horizon", horizon * factor // 4, 32, 4) for factor in (1, 2, 4, 8, 16))
    yield from (("products", horizon, products, 4) for products in (16, 32, 64, 128))
    yield from (("slots", horizon, 32, slots) for slots in (2, 3, 4, 6, 8))


def on_family(
    plan: Plan, runner: Runner, varied: str, horizon: int, products: int, slots: int
) -> FamilyPoint:
    """GP2-UCB as printed. The members differ only in their labels, so each run meets another."""
    market = lower_bound_market(products, slots, horizon)
    run = plan.run(runner, market, ["gp2-ucb", CONTROL], horizon=horizon, runs=plan.few_runs)
    ours, control = (float(regret[:, -1].mean()) for regret in run.regret.values())
    bounds = lower_bound(products, slots, horizon), gp2_upper_bound(market, horizon)
    return FamilyPoint(varied, horizon, products, slots, ours, *bounds, control)
