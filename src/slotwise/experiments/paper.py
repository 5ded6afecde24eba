"""The paper's experiments: twelve examples, and the growth of regret on its lower-bound family."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from slotwise._arrays import Floats, Ints, whole_number
from slotwise.bundled import EXPEDIA_SIZES, Recipe, expedia_example
from slotwise.errors import SlotwiseWarning
from slotwise.experiments.bounds import gp2_upper_bound, lower_bound, lower_bound_market
from slotwise.experiments.simulator import MAX_HORIZON, MAX_RUNS, run_simulation
from slotwise.experiments.sweep import Runner
from slotwise.fitting.click_rate import click_rate_curve, fit_click_rates
from slotwise.fitting.fitted import Curve
from slotwise.fitting.markets import as_market
from slotwise.logs.pages import read_pages
from slotwise.logs.request import Request
from slotwise.market import Market

CONFIDENCES = (1.0, 0.3, 0.1, 0.03, 0.01, 0.003, 0.001, 0.0003, 0.0001)
CONSTANTS = ("printed", "tuned")
_KNOWN, _UNKNOWN, _GENERAL = "θ known", "θ unknown", "general model"
COMPARISONS = [
    *((example, _KNOWN, ("p2mle-ucb", "tlr-ucb", "a-ucb-v")) for example in (1, 2, 3)),
    *((example, _UNKNOWN, ("e-p2mle-ucb", "ei-tlr")) for example in (1, 2, 3)),
    *((example, _GENERAL, ("gp2-ucb", "a-ucb-gen")) for example in (4, 5, 6)),
    *((example, _KNOWN, ("p2mle-ucb", "tlr-ucb")) for example in (7, 8, 9)),
    *((example, _UNKNOWN, ("e-p2mle-ucb", "ei-tlr")) for example in (10, 11, 12)),
]
_FAMILY_MEMBERS = 5
_LONGEST_GROWTH = 4  # times the horizon
_TUNING_SEED = 2**40  # the same for every --seed, so that verdicts compare the same policies


@dataclass(frozen=True)
class Plan:
    horizon: int = 10_000
    runs: int = 50
    seed: int = 0

    def __post_init__(self) -> None:
        whole_number("horizon", self.horizon, most=MAX_HORIZON // _LONGEST_GROWTH)
        whole_number("runs", self.runs, most=MAX_RUNS)
        whole_number("seed", self.seed, 0)

    @property
    def tuning_runs(self) -> int:
        return max(self.runs // 5, min(self.runs, 10))


@dataclass(frozen=True)
class Comparison:
    example: int
    setting: str
    market: Market
    rounds: Ints
    regret: dict[str, dict[str, Floats]]  # by constants, then by policy: runs × checkpoints
    confidence: dict[str, float]  # as tuned


@dataclass(frozen=True)
class GrowthPoint:
    varied: str
    horizon: int
    products: int
    slots: int
    regret: float
    lower_bound: float
    upper_bound: float


@dataclass(frozen=True)
class Reproduction:
    plan: Plan
    comparisons: list[Comparison]
    growth: list[GrowthPoint]
    star_curves: dict[str, Curve] = field(default_factory=dict)  # the rest come from a log
    star_counts: Floats | None = None  # rows shown and clicks: 2 × star classes × positions
    log_notes: list[str] = field(default_factory=list)


def reproduce(
    plan: Plan, log: Any, runner: Runner, progress: Callable[[float, float], None]
) -> Reproduction:
    markets = {number: Market.named(f"example-{number}") for number in range(1, 13)}
    from_log: dict[str, Any] = {}
    if log is not None:
        hotels, from_log = _read_expedia(log)
        for number in EXPEDIA_SIZES:
            arrays, labels = expedia_example(number, hotels)
            markets[number] = Market.multiplicative(*arrays, **labels)
    sizes = list(_growth_sizes(plan.horizon))
    steps, comparisons, growth = len(COMPARISONS) + len(sizes), [], []
    with warnings.catch_warnings():  # the notes on the log explain any attraction above 1
        warnings.simplefilter("ignore", SlotwiseWarning)
        for example, setting, policies in COMPARISONS:
            comparisons.append(_compare(plan, runner, example, setting, markets[example], policies))
            progress(len(comparisons), steps)
        for size in sizes:
            growth.append(_growth_point(plan, runner, *size))
            progress(len(comparisons) + len(growth), steps)
    return Reproduction(plan, comparisons, growth, **from_log)


def _read_expedia(log: Any) -> tuple[Recipe, dict[str, Any]]:
    stars = "prop_starrating"
    request = Request(purchase=None, features=[stars], where={"random_bool": 1})
    pages = read_pages(log, replace(request, categorical={stars: False}))
    model = fit_click_rates(pages)
    notes, rating = list(model.notes), np.asarray(pages.features[stars], np.float64)
    usable = model.usable
    groups = {"4–5 stars": rating >= 4, "1–2 stars": (rating >= 1) & (rating <= 2)}
    curves = {name: click_rate_curve(pages, rows, usable) for name, rows in groups.items()}
    market, note = as_market(model), "Drawn from the log by the paper's recipe."
    labels = {"products": market.products, "positions": market.positions, "note": note}
    hotels = Recipe((market.appeal, market.position_effects, market.revenue), labels)
    counts = [
        [
            np.bincount(pages.slot[rows & among], minlength=len(usable))[usable]
            for rows in groups.values()
        ]
        for among in (True, pages.chosen)
    ]
    return hotels, {"star_curves": curves, "star_counts": np.array(counts), "log_notes": notes}


def _compare(
    plan: Plan,
    runner: Runner,
    example: int,
    setting: str,
    market: Market,
    policies: tuple[str, ...],
) -> Comparison:
    def run(specs: dict[Any, str], runs: int, seed: int) -> Any:
        return run_simulation(runner, lambda *_: None, market, specs, plan.horizon, runs, seed)

    confidence = {}
    for policy in policies:
        grid = {value: f"{policy}:confidence={value}" for value in CONFIDENCES}
        trials = run(grid, plan.tuning_runs, _TUNING_SEED + (plan.seed == _TUNING_SEED)).regret
        confidence[policy] = surest_confidence([runs[:, -1] for runs in trials.values()])
    printed = run({policy: policy for policy in policies}, plan.runs, plan.seed)
    tuned = run({p: f"{p}:confidence={confidence[p]}" for p in policies}, plan.runs, plan.seed)
    regret = {"printed": printed.regret, "tuned": dict(tuned.regret)}
    for policy in policies:
        if tuned.regret[policy][:, -1].mean() > printed.regret[policy][:, -1].mean():
            confidence[policy], regret["tuned"][policy] = 1.0, printed.regret[policy]
    return Comparison(example, setting, market, printed.rounds, regret, confidence)


def surest_confidence(regrets: list[Floats]) -> float:
    """From each one's runs. A small one now and then locks onto a wrong layout, so its gain over
    the printed one counts only after two standard errors are taken off."""
    gains = regrets[0] - np.array(regrets)
    errors = gains.std(axis=1, ddof=1) / np.sqrt(gains.shape[1])
    return CONFIDENCES[int(np.argmax(gains.mean(axis=1) - 2 * errors))]


def _growth_sizes(horizon: int) -> Iterator[tuple[str, int, int, int]]:
    horizon = max(horizon, 400)
    yield from (("horizon", horizon * factor // 4, 32, 4) for factor in (1, 2, 4, 8, 16))
    yield from (("products", horizon, products, 4) for products in (16, 32, 64, 128))
    yield from (("slots", horizon, 32, slots) for slots in (2, 3, 4, 6, 8))


def _growth_point(
    plan: Plan, runner: Runner, varied: str, horizon: int, products: int, slots: int
) -> GrowthPoint:
    """GP2-UCB as printed, averaged over members of the family."""
    regrets, runs = [], max(plan.runs // _FAMILY_MEMBERS, 1)
    for member in range(_FAMILY_MEMBERS):
        market = lower_bound_market(products, slots, horizon, seed=member)
        run = run_simulation(
            runner, lambda *_: None, market, "gp2-ucb", horizon, runs, plan.seed + member
        )
        regrets.append(run.regret["gp2-ucb"][:, -1].mean())
    bounds = lower_bound(products, slots, horizon), gp2_upper_bound(market, horizon)
    return GrowthPoint(varied, horizon, products, slots, float(np.mean(regrets)), *bounds)
