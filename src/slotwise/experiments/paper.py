"""Runs the paper's experiments, on its own examples or on those that it draws from a log."""

import warnings
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any, TypeVar

import numpy as np

from slotwise._arrays import Floats, whole_number
from slotwise.bundled import EXPEDIA_SIZES, Recipe, expedia_example
from slotwise.errors import InputError, SlotwiseWarning
from slotwise.experiments.comparisons import (
    EXPERIMENTS,
    Comparison,
    Experiment,
    Plan,
    compare,
)
from slotwise.experiments.contenders import Named, contenders
from slotwise.experiments.growth import (
    FIXED_MARKETS,
    FamilyPoint,
    Growth,
    family_sizes,
    on_family,
    on_fixed_market,
)
from slotwise.experiments.sweep import Runner
from slotwise.fitting.click_rate import click_rate_curve, fit_click_rates
from slotwise.fitting.fitted import Curve
from slotwise.fitting.markets import as_market
from slotwise.logs.options import LogOptions
from slotwise.logs.pages import read_pages
from slotwise.market import Market

EXAMPLES = range(1, 13)
Result = TypeVar("Result")


@dataclass(frozen=True)
class Reproduction:
    plan: Plan
    comparisons: list[Comparison]
    growth: list[Growth]
    family: list[FamilyPoint]
    guests: Sequence[str] = ()
    told: Sequence[str] = ()  # the guests that need θ, and so run only where it is known
    star_curves: dict[str, Curve] = field(default_factory=dict)  # the rest come from a log
    star_counts: Floats | None = None  # rows shown and clicks: 2 × star classes × positions
    log_notes: list[str] = field(default_factory=list)

    @property
    def has_log(self) -> bool:
        return self.star_counts is not None


def reproduce(
    plan: Plan,
    log: Any,
    runner: Runner,
    progress: Callable[[float, float], None],
    examples: Collection[int] = (),
    guests: Sequence[str] = (),
) -> Reproduction:
    """With `examples`, only the experiments on those. `guests` are further policies to compare."""
    wanted = {whole_number("example", each, most=EXAMPLES[-1]) for each in examples or EXAMPLES}
    markets = {number: Market.named(f"example-{number}") for number in wanted}
    from_log: dict[str, Any] = {}
    if log is not None:
        hotels, from_log = _read_expedia(log)
        for number in wanted & EXPEDIA_SIZES.keys():
            arrays, labels = expedia_example(number, hotels)
            markets[number] = Market.multiplicative(*arrays, **labels)
    panels = [(each, at) for each in EXPERIMENTS for at in each.examples if at in wanted]
    fixed = [number for number in FIXED_MARKETS if number in wanted]
    sizes = [] if examples else list(family_sizes(plan.horizon))
    done = count(1)

    def step(work: Callable[..., Result], *arguments: Any) -> Result:
        result = work(plan, runner, *arguments)
        progress(next(done), len(panels) + len(fixed) + len(sizes))
        return result

    def admitted(experiment: Experiment) -> list[str]:
        return [guest for guest in guests if experiment.tells_effects or guest not in told]

    with warnings.catch_warnings():  # the notes on the log explain any attraction above 1
        warnings.simplefilter("ignore", SlotwiseWarning)
        told = _checked_guests(runner, guests, any(each.tells_effects for each, _ in panels))
        comparisons = [step(compare, each, at, markets[at], admitted(each)) for each, at in panels]
        on_fixed = [step(on_fixed_market, number, markets[number]) for number in fixed]
        family = [step(on_family, *size) for size in sizes]
    return Reproduction(plan, comparisons, on_fixed, family, guests, told, **from_log)


def _checked_guests(runner: Runner, guests: Sequence[str], can_be_told: bool) -> list[str]:
    """Those that need θ. A guest that cannot run at all fails here, before any long run."""
    if not guests:
        return []
    Plan(horizon=10, runs=1).run(replace(runner, journal=None), Market.named("example-3"), guests)
    told = {label: each for label, each in contenders(guests).items() if each.needs_effects}
    if can_be_told:
        return list(told)
    for label in (label for label, each in told.items() if isinstance(each, Named)):
        raise InputError(f"{label} needs θ, which is known only on examples 1–3 and 7–9.")
    return []  # a user's class is then given None, as on any market that has no θ


def _read_expedia(log: Any) -> tuple[Recipe, dict[str, Any]]:
    stars = "prop_starrating"
    options = LogOptions(purchase=None, features=[stars], where={"random_bool": 1})
    pages = read_pages(log, replace(options, categorical={stars: False}))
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
