"""The figures of `slotwise reproduce`."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from slotwise._arrays import Floats, Ints
from slotwise.experiments.comparisons import CONTROL, EXPERIMENTS, READINGS, Comparison, Reading
from slotwise.experiments.growth import FamilyPoint, Growth
from slotwise.experiments.paper import Reproduction
from slotwise.reports.figures import (
    COLOURS,
    NARROW,
    WIDE,
    Style,
    new_figure,
    plot_regret,
    share_legend,
    tidy,
)

_CONTROL_STYLE = "#777777", ":"
_GUEST_COLOURS = "#CC79A7", "#000000", "#E69F00", "#56B4E9"
_GUEST_STYLES = [(colour, line) for line in ("--", "-.", "-") for colour in _GUEST_COLOURS]
_HEADROOM = 3  # times the worst learner: above this the control would squeeze them together


class _Row(NamedTuple):
    title: str
    panels: dict[str, tuple[Comparison, Reading]]

    @property
    def policies(self) -> list[str]:
        return list(next(iter(self.panels.values()))[0].regret)


def main_figure(result: Reproduction, narrow: bool) -> Figure:
    """The largest example of each setting, under every reading. Printed examples come first."""
    largest: dict[str, Comparison] = {}
    for comparison in sorted(result.comparisons, key=lambda each: each.example <= 6):
        largest[comparison.experiment.setting] = comparison
    rows = [
        _Row(
            f"{_example(result, comparison)}, {comparison.experiment.setting}",
            {reading.title: (comparison, reading) for reading in READINGS.values()},
        )
        for comparison in sorted(largest.values(), key=lambda each: each.experiment.section)
    ]
    return _figure(rows, result.guests, narrow)


def reading_figure(result: Reproduction, reading: Reading, narrow: bool) -> Figure:
    """A row for each of the paper's figures."""
    rows = []
    for experiment in EXPERIMENTS:
        own = [each for each in result.comparisons if each.experiment == experiment]
        if own:
            panels = {_example(result, comparison): (comparison, reading) for comparison in own}
            rows.append(_Row(f"Section {experiment.section}, {experiment.setting}", panels))
    return _figure(rows, result.guests, narrow)


def growth_figure(growths: Sequence[Growth], narrow: bool) -> Figure:
    figure, panels = new_figure(narrow, 3.4, 1, len(growths))
    for axes, growth in zip(panels, growths, strict=True):
        labels = f"{growth.policy}, as printed", f"{growth.policy}, at 1", CONTROL
        styles = (COLOURS[0], "o-"), (COLOURS[2], "o-"), (_CONTROL_STYLE[0], "o:")
        for name, label, (colour, line) in zip(growth.regret, labels, styles, strict=True):
            label = f"{label}: slope {growth.slopes(name).mean():.2f}"
            regret = growth.regret[name].mean(axis=0)
            axes.loglog(growth.horizons, regret, line, color=colour, label=label)
        axes.set_title(f"Example {growth.example}", fontsize=10)
        _label_sizes(axes, list(growth.horizons), "Horizon, T", "upper left")
        axes.set_ylim(top=4 * axes.get_ylim()[1])
    panels[0].set_ylabel("Regret")
    return figure


def family_figure(points: Sequence[FamilyPoint], narrow: bool) -> Figure:
    figure, panels = new_figure(narrow, 3.6, 1, 3)
    lines = {
        "upper_bound": ("Theorem 2", COLOURS[1], "--"),
        "regret": ("gp2-ucb", COLOURS[0], "o-"),
        "random": (CONTROL, "#000000", "x:"),
        "lower_bound": ("Theorem 3", COLOURS[2], "--"),
    }
    letters = {"horizon": "T", "products": "N", "slots": "K"}
    for axes, (varied, letter) in zip(panels, letters.items(), strict=True):
        own = [point for point in points if point.varied == varied]
        sizes = [getattr(point, varied) for point in own]
        for name, (label, colour, line) in lines.items():
            values = [getattr(point, name) for point in own]
            slope = np.polyfit(np.log(sizes), np.log(values), 1)[0]
            axes.loglog(sizes, values, line, color=colour, label=f"{label}: slope {slope:.2f}")
        _label_sizes(axes, sizes, f"{varied.capitalize()}, {letter}", "center")
    panels[0].set_ylabel("Regret")
    return figure


def _label_sizes(axes: Axes, sizes: list[int], label: str, legend_at: Any) -> None:
    axes.set_xticks(sizes, [f"{size:,}" for size in sizes])
    axes.xaxis.set_minor_locator(NullLocator())
    axes.set_xlabel(label)
    axes.legend(frameon=False, fontsize=8, loc=legend_at)


def _example(result: Reproduction, comparison: Comparison) -> str:
    products, slots = comparison.market.attraction.shape
    stand_in = ", stand-in" * (comparison.example > 6 and not result.has_log)
    return f"Example {comparison.example} ({products}×{slots}{stand_in})"


def _figure(rows: Sequence[_Row], guests: Sequence[str], narrow: bool) -> Figure:
    """Laid out by hand, in inches: Matplotlib's solver would take most of the report's time."""
    width, columns, size = (NARROW, 2, 7) if narrow else (WIDE, max(3, len(rows[0].panels)), 9)
    across, tiers = (2 if narrow else 4), [-(-len(row.panels) // columns) for row in rows]
    feet = [0.5 + 0.18 * -(-len(row.policies) // across) for row in rows]
    heights = [
        0.1 + foot + count * (1.6 if narrow else 2.0)
        for foot, count in zip(feet, tiers, strict=True)
    ]
    figure = Figure(figsize=(width, sum(heights)))
    parts = figure.subfigures(len(rows), squeeze=False, height_ratios=heights).flat
    for part, row, count, foot, height in zip(parts, rows, tiers, feet, heights, strict=True):
        font = {"fontsize": size + 2, "fontweight": "bold"}
        part.suptitle(row.title, x=0.01, y=1 - 0.08 / height, ha="left", **font)
        sides = {"left": size * 0.08 / width, "right": 1 - 0.25 / width, "wspace": 0.36}
        ends = {"bottom": (foot + 0.05) / height, "top": 1 - 0.55 / height, "hspace": 0.55}
        grid = part.add_gridspec(count, columns, **sides, **ends)
        for place, (title, (comparison, reading)) in enumerate(row.panels.items()):
            axes = tidy(part.add_subplot(grid[place]), size)
            _plot(axes, comparison.rounds, comparison.under(reading), _styles(comparison, guests))
            axes.set_title(title, fontsize=size, y=1)
            axes.set_xlabel("Visitors" * (place + columns >= len(row.panels)), fontsize=size)
            axes.set_ylabel("" if place % columns else "Regret", fontsize=size)
            axes.set_xticks(comparison.rounds[-1] * np.array([0, 1, 2]) // 2)
            axes.locator_params("y", nbins=4)
        share_legend(part, loc="lower left", ncols=across, fontsize=size)
    return figure


def _plot(axes: Axes, rounds: Ints, regret: Mapping[str, Floats], styles: list[Style]) -> None:
    plot_regret(axes, rounds, regret, styles)
    worst = max(runs[:, -1].mean() for policy, runs in regret.items() if policy != CONTROL)
    if 0 < _HEADROOM * worst < axes.get_ylim()[1]:
        axes.set_ylim(top=_HEADROOM * worst)


def _styles(comparison: Comparison, guests: Sequence[str]) -> list[Style]:
    """The paper's policy is always blue, and each guest and family of baselines keeps its own."""
    experiment, styles = comparison.experiment, dict(zip(guests, cycle(_GUEST_STYLES)))
    styles |= {name: (COLOURS[1 if "tlr" in name else 2], "-") for name in experiment.baselines}
    styles |= {experiment.ours: (COLOURS[0], "-"), CONTROL: _CONTROL_STYLE}
    return [styles[policy] for policy in comparison.regret]
