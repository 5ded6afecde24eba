"""The plots that the reports share."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.legend import Legend
from matplotlib.ticker import FuncFormatter, MaxNLocator
from scipy.special import stdtrit

from slotwise._arrays import Floats, Ints
from slotwise.experiments.contenders import display_name
from slotwise.fitting.fitted import Curve

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
Style = tuple[str, str]  # a colour and a kind of line
_STYLES = [(colour, line) for line in ("-", "--", ":") for colour in COLOURS]
WIDE, NARROW = 10.0, 3.7  # inches


def new_figure(
    narrow: bool, height: float, rows: int = 1, columns: int = 1
) -> tuple[Figure, list[Axes]]:
    """`height` is a row's. A narrow figure is a phone's width, and stacks its panels."""
    if narrow:
        rows, columns, height = rows * columns, 1, min(height, 3.0)
    figure = Figure(figsize=(NARROW if narrow else WIDE, rows * height), layout="constrained")
    return figure, [tidy(axes) for axes in figure.subplots(rows, columns, squeeze=False).flat]


def tidy(axes: Axes, font_size: int = 9) -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e8e8e8")
    axes.set_axisbelow(True)
    axes.tick_params(labelsize=font_size)
    return axes


def legend_below(figure: Figure) -> None:
    """For a chart with no free corner, as on a phone."""
    labels = [text.get_text() for text in _legends(figure)[0].get_texts()]
    columns = 2 if max(map(len, labels)) <= 20 else 1
    figure.set_figheight(figure.get_figheight() + 0.2 * len(labels) / columns)
    share_legend(figure, loc="outside lower left", ncols=columns)


def share_legend(figure: Figure | SubFigure, **options: Any) -> None:
    """One legend in place of the panels' own, which must be alike."""
    first, *_ = legends = _legends(figure)
    labels = [text.get_text()[:40] for text in first.get_texts()]
    for legend in legends:
        legend.remove()
    _legend(figure, first.get_lines(), labels, **options)


def _legends(figure: Figure | SubFigure) -> list[Legend]:
    return [legend for axes in figure.axes if (legend := axes.get_legend())]


def plot_regret(
    axes: Axes,
    rounds: Ints,
    regret: Mapping[str, Floats],
    styles: Sequence[Style] = _STYLES,
    **legend: Any,
) -> None:
    from_zero = {label: np.pad(runs, ((0, 0), (1, 0))) for label, runs in regret.items()}
    plot_runs(axes, np.concatenate([[0], rounds]), from_zero, styles, **legend)
    axes.set(ylim=(0, None))


def plot_runs(
    axes: Axes,
    visitors: Ints,
    curves: Mapping[str, Floats],
    styles: Sequence[Style] = _STYLES,
    **legend: Any,
) -> None:
    """The mean of each set of runs, in a 95% confidence band for that mean."""
    lines = []
    for runs, (colour, style) in zip(curves.values(), cycle(styles), strict=False):
        mean = runs.mean(axis=0)
        lines += axes.plot(visitors, mean, color=colour, linestyle=style, linewidth=1.6)
        if len(runs) > 1:
            half = stdtrit(len(runs) - 1, 0.975) * runs.std(axis=0, ddof=1) / np.sqrt(len(runs))
            axes.fill_between(
                visitors, mean - half, mean + half, color=colour, alpha=0.2, linewidth=0
            )
    axes.set(xlim=(0, visitors[-1]))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
    axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.5, 5], integer=True))
    _legend(axes, lines, [display_name(label) for label in curves], **legend)


def position_figure(
    curves: Mapping[str, Curve],
    narrow: bool,
    label: str = "Effect, against the first position",
) -> Figure:
    figure, (axes,) = new_figure(narrow, 3.6)
    lines, top = [], 1.0
    for curve, (colour, style) in zip(curves.values(), cycle(_STYLES), strict=False):
        effect, low, high = np.array(list(curve.values())).T
        lines += axes.plot(list(curve), effect, "o", color=colour, linestyle=style, markersize=4)
        axes.fill_between(list(curve), low, high, color=colour, alpha=0.16, linewidth=0)
        top = max(top, float(np.minimum(high, 2 * effect.max()).max()))
    axes.set(xlabel="Position", ylabel=label, ylim=(0, 1.05 * top))
    axes.xaxis.set_major_locator(
        MaxNLocator(6 if narrow else 10, integer=True, steps=[1, 2, 5, 10])
    )
    if len(curves) > 1:
        _legend(axes, lines, list(curves))
    return figure


def _legend(
    owner: Axes | Figure | SubFigure, lines: list[Any], labels: list[str], **options: Any
) -> None:
    legend = owner.legend(lines, [""] * len(lines), **{"frameon": False, "fontsize": 9} | options)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label[:60], parse_math=False)  # a user's "$" is a dollar sign
