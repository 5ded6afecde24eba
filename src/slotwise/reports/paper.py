"""The report of `slotwise reproduce`, with its figures and data beside it."""

from dataclasses import astuple, fields
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from slotwise._files import write_csv
from slotwise.experiments.bounds import p2mle_upper_bound
from slotwise.experiments.claims import FLAT, LINEAR, judge
from slotwise.experiments.contenders import display_name
from slotwise.experiments.paper import CONFIDENCES, CONSTANTS, GrowthPoint, Reproduction
from slotwise.reports.figures import COLOURS, new_figure, plot_regret, position_figure
from slotwise.reports.page import embedded, write_page
from slotwise.reports.simulation import REGRET_COLUMNS, regret_rows


def write_reproduction(result: Reproduction, folder: Path) -> None:
    claims = judge(result)
    _write_data(result, claims, folder)
    figures = {name: _regret_figure(result, name) for name in CONSTANTS}
    figures["growth"] = _growth_figure(result.growth)
    if curves := {
        name: dict(list(curve.items())[:15]) for name, curve in result.star_curves.items() if curve
    }:
        figures["stars"] = position_figure(curves, "Click rate, against the first position")
    write_page(
        folder / "report.html",
        "paper.html",
        result=result,
        claims=claims,
        held={
            name: sum(findings[name].holds is True for _, findings in claims) for name in CONSTANTS
        },
        figures={
            name: embedded(figure, folder / "figures" / name) for name, figure in figures.items()
        },
        finals=final_rows(result),
        grid=", ".join(f"{value:g}" for value in CONFIDENCES),
        flat=FLAT,
        linear=LINEAR,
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


def _write_data(result: Reproduction, claims: list[Any], folder: Path) -> None:
    curves = (
        (comparison.example, name, confidence if name == "tuned" else 1.0, *row)
        for comparison in result.comparisons
        for name in CONSTANTS
        for policy, confidence in comparison.confidence.items()
        for row in regret_rows(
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
        (claim, name, finding.verdict, finding.evidence)
        for claim, findings in claims
        for name, finding in findings.items()
    )
    write_csv(folder / "claims.csv", ["claim", "constants", "verdict", "evidence"], verdicts)
    if result.star_curves:
        points = (
            (name, at, *point)
            for name, curve in result.star_curves.items()
            for at, point in curve.items()
        )
        write_csv(folder / "stars.csv", ["class", "position", "effect", "low", "high"], points)


def _regret_figure(result: Reproduction, constants: str) -> Figure:
    figure, panels = new_figure(5, 3, 13)
    for axes, comparison in zip(panels, result.comparisons, strict=True):
        plot_regret(axes, comparison.rounds, comparison.regret[constants], fontsize=8)
        products, slots = comparison.market.attraction.shape
        stand_in = ", stand-in" if comparison.example > 6 and result.star_counts is None else ""
        title = f"Example {comparison.example} ({products}×{slots}{stand_in}), {comparison.setting}"
        axes.set_title(title, fontsize=9)
    figure.supxlabel("Visitors", fontsize=10)
    figure.supylabel("Cumulative regret", fontsize=10)
    return figure


def _growth_figure(points: list[GrowthPoint]) -> Figure:
    figure, panels = new_figure(1, 3, 3.6)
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
