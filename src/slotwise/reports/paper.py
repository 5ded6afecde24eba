"""The report of `slotwise reproduce`, with its figures and data beside it."""

from dataclasses import astuple, fields
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from slotwise._files import write_csv
from slotwise.experiments.bounds import p2mle_upper_bound
from slotwise.experiments.claims import INTERVALS, OWN, Judged, judge
from slotwise.experiments.contenders import display_name
from slotwise.experiments.paper import CONFIDENCES, CONSTANTS, GrowthPoint, Reproduction
from slotwise.experiments.verdicts import FLAT, LEAST_HORIZON, STRAIGHT, VERDICTS
from slotwise.reports.figures import COLOURS, new_figure, plot_regret, position_figure
from slotwise.reports.page import chart, write_page
from slotwise.reports.simulation import REGRET_COLUMNS, curve_rows


def write_reproduction(result: Reproduction, folder: Path) -> None:
    claims = judge(result)
    _write_data(result, claims, folder)
    drawings = {name: partial(_regret_figure, result, name) for name in CONSTANTS}
    drawings["growth"] = partial(_growth_figure, result.growth)
    if curves := {
        name: dict(list(curve.items())[:15]) for name, curve in result.star_curves.items() if curve
    }:
        drawings["stars"] = partial(position_figure, curves, label="Click rate, against the first")
    own = [claim for claim in claims if claim.rests_on == OWN]
    write_page(
        folder / "report.html",
        "paper.html",
        result=result,
        own=own,
        apart=[claim for claim in claims if claim.rests_on != OWN],
        tallies={name: tally(own, name) for name in CONSTANTS},
        intervals=INTERVALS,
        figures={name: chart(draw, folder / "figures" / name) for name, draw in drawings.items()},
        finals=final_rows(result),
        grid=", ".join(f"{value:g}" for value in CONFIDENCES),
        flat=FLAT,
        straight=STRAIGHT,
        least_horizon=LEAST_HORIZON,
    )


def tally(claims: list[Judged], constants: str) -> str:
    verdicts = [claim.findings[constants].verdict for claim in claims]
    hold, fail, close = map(verdicts.count, VERDICTS)
    return (
        f"{hold} of {len(claims)} hold{'s' * (hold == 1)}, {fail} {'does' if fail == 1 else 'do'} "
        f"not, and {close} {'is' if close == 1 else 'are'} too close to tell"
    )


def final_rows(result: Reproduction) -> list[dict[str, Any]]:
    horizon = result.plan.horizon
    return [
        {
            "example": comparison.example,
            "policy": display_name(policy),
            **{name: float(comparison.regret[name][policy][:, -1].mean()) for name in CONSTANTS},
            "confidence": confidence,
            "bound": p2mle_upper_bound(comparison.market, horizon)
            if policy == "p2mle-ucb"
            else None,
        }
        for comparison in result.comparisons
        for policy, confidence in comparison.confidence.items()
    ]


def _write_data(result: Reproduction, claims: list[Judged], folder: Path) -> None:
    curves = (
        (comparison.example, name, confidence if name == "tuned" else 1.0, *row)
        for comparison in result.comparisons
        for name in CONSTANTS
        for policy, confidence in comparison.confidence.items()
        for row in curve_rows(
            display_name(policy), comparison.rounds, comparison.regret[name][policy]
        )
    )
    write_csv(
        folder / "regret.csv", ["example", "constants", "confidence", *REGRET_COLUMNS], curves
    )
    write_csv(
        folder / "growth.csv", [f.name for f in fields(GrowthPoint)], map(astuple, result.growth)
    )
    verdicts = (
        (claim.in_full, name, finding.verdict, finding.evidence)
        for claim in claims
        for name, finding in claim.findings.items()
    )
    write_csv(folder / "claims.csv", ["claim", "constants", "verdict", "evidence"], verdicts)
    if result.star_curves:
        points = (
            (name, at, *point)
            for name, curve in result.star_curves.items()
            for at, point in curve.items()
        )
        write_csv(folder / "stars.csv", ["class", "position", "effect", "low", "high"], points)


def _regret_figure(result: Reproduction, constants: str, narrow: bool) -> Figure:
    figure, panels = new_figure(narrow, 2.6, 5, 3)
    for axes, comparison in zip(panels, result.comparisons, strict=True):
        plot_regret(axes, comparison.rounds, comparison.regret[constants], fontsize=8)
        products, slots = comparison.market.attraction.shape
        stand_in = ", stand-in" if comparison.example > 6 and result.star_counts is None else ""
        title = f"Example {comparison.example} ({products}×{slots}{stand_in}), {comparison.setting}"
        axes.set_title(title, fontsize=9)
        axes.set_xlabel("Visitors", fontsize=9)
        axes.set_ylabel("Regret", fontsize=9)
    return figure


def _growth_figure(points: list[GrowthPoint], narrow: bool) -> Figure:
    figure, panels = new_figure(narrow, 3.6, 1, 3)
    labels = {"upper_bound": "Theorem 2", "regret": "gp2-ucb", "lower_bound": "Theorem 3"}
    for axes, (varied, letter) in zip(
        panels, [("horizon", "T"), ("products", "N"), ("slots", "K")], strict=True
    ):
        own = [point for point in points if point.varied == varied]
        sizes = [getattr(point, varied) for point in own]
        for (name, label), colour in zip(labels.items(), COLOURS, strict=False):
            values = [getattr(point, name) for point in own]
            slope = np.polyfit(np.log(sizes), np.log(values), 1)[0]
            style = "o-" if name == "regret" else "--"
            axes.loglog(sizes, values, style, color=colour, label=f"{label}: slope {slope:.2f}")
        axes.set_xticks(sizes, [f"{size:,}" for size in sizes])
        axes.xaxis.set_minor_locator(NullLocator())
        axes.set_xlabel(f"{varied.capitalize()}, {letter}")
        axes.legend(frameon=False, fontsize=8, loc="center")
    panels[0].set_ylabel("Regret")
    return figure
