"""The CSV files and the report of a simulation."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from slotwise._arrays import EMPTY, Floats, Ints
from slotwise._files import write_csv
from slotwise.experiments.contenders import display_name
from slotwise.experiments.simulator import Simulation
from slotwise.optimizer import optimize
from slotwise.reports.figures import legend_below, new_figure, plot_regret, plot_runs
from slotwise.reports.page import chart, write_page

REGRET_COLUMNS = ("policy", "round", "mean_regret", "standard_error")
EARNINGS_COLUMNS = ("policy", "round", "mean_against_order", "standard_error")


def curve_rows(policy: str, rounds: Ints, regret: Floats) -> Iterator[tuple[Any, ...]]:
    errors = (
        regret.std(axis=0, ddof=1) / np.sqrt(len(regret)) if len(regret) > 1 else [""] * len(rounds)
    )
    for values in zip(rounds, regret.mean(axis=0), errors, strict=True):
        yield policy, *values


def earnings_rows(run: Simulation) -> list[tuple[str, ...]]:
    return [
        (
            display_name(row["policy"]),
            f"{row['against_order']:.3f}",
            f"{round(100 * row['gap_closed'])}%",
            f"{row['lowest']:.3f}",
            f"{row['lowest_run']:.3f}",
            "not yet" if row["break_even"] is None else f"{row['break_even']:,}",
        )
        for row in run.summary()
    ]


def write_simulation(run: Simulation, folder: Path) -> list[Path]:
    """Returns the files that were written."""
    tables = {"regret.csv": (REGRET_COLUMNS, run.regret)}
    if run.against_order:
        tables["earnings.csv"] = EARNINGS_COLUMNS, run.against_order
    for name, (columns, curves) in tables.items():
        rows = (row for pair in curves.items() for row in curve_rows(pair[0], run.rounds, pair[1]))
        write_csv(folder / name, columns, rows)
    (_write_shop_report if run.against_order else _write_market_report)(run, folder / "report.html")
    return [folder / name for name in (*tables, "report.html")]


def earnings_figure(run: Simulation, narrow: bool) -> Figure:
    assert run.best_against_order is not None
    figure, (axes,) = new_figure(narrow, 4.4)
    curves = {row["policy"]: run.against_order[row["policy"]] for row in run.summary()}
    plot_runs(axes, run.rounds, curves | {"the best layouts": run.best_against_order})
    axes.axhline(1.0, color="#555555", linewidth=0.8, zorder=1)
    axes.set(xlabel="Visitors", ylabel="Revenue so far, as a ratio")
    legend_below(figure)
    return figure


def _regret_figure(run: Simulation, narrow: bool) -> Figure:
    summary, (figure, (axes,)) = run.summary(), new_figure(narrow, 4.4)
    best_first = {row["policy"]: run.regret[row["policy"]] for row in summary}
    plot_regret(axes, run.rounds, best_first, loc="upper left")
    axes.set(xlabel="Visitors", ylabel="Revenue lost so far")
    if len(summary) > 2 and summary[-1]["regret"] > 2 * summary[-2]["regret"] > 0:
        axes.set_ylim(0, 1.5 * summary[-2]["regret"])  # the worst would flatten all the others
    if narrow:
        legend_below(figure)
    return figure


def _write_shop_report(run: Simulation, path: Path) -> None:
    assert run.best_against_order is not None
    write_page(
        path,
        "shop.html",
        run=run,
        runs=len(run.best_against_order),
        best=run.best_against_order[:, -1].mean(),
        rows=earnings_rows(run),
        figure=chart(partial(earnings_figure, run)),
    )


def _write_market_report(run: Simulation, path: Path) -> None:
    summary, market = run.summary(), run.market
    best = optimize(market)
    write_page(
        path,
        "simulation.html",
        run=run,
        runs=len(next(iter(run.regret.values()))),
        summary=[row | {"policy": display_name(row["policy"])} for row in summary],
        figure=chart(partial(_regret_figure, run)),
        slots=[
            (position, None, None)
            if item == EMPTY
            else (position, market.products[item], market.revenue[item])
            for position, item in zip(market.positions, best.items, strict=True)
        ],
    )
