"""regret.csv and the report of a simulation."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from slotwise._arrays import EMPTY, Floats, Ints
from slotwise._files import write_csv
from slotwise.experiments.contenders import display_name
from slotwise.experiments.simulator import Simulation
from slotwise.optimizer import optimize
from slotwise.reports.figures import new_figure, plot_regret
from slotwise.reports.page import embedded, write_page

REGRET_COLUMNS = ("policy", "round", "mean_regret", "standard_error")


def regret_rows(policy: str, rounds: Ints, regret: Floats) -> Iterator[tuple[Any, ...]]:
    errors = (
        regret.std(axis=0, ddof=1) / np.sqrt(len(regret)) if len(regret) > 1 else [""] * len(rounds)
    )
    for values in zip(rounds, regret.mean(axis=0), errors, strict=True):
        yield policy, *values


def write_simulation(run: Simulation, folder: Path) -> None:
    rows = (
        row for name, regret in run.regret.items() for row in regret_rows(name, run.rounds, regret)
    )
    write_csv(folder / "regret.csv", REGRET_COLUMNS, rows)
    summary, market = run.summary(), run.market
    figure, (axes,) = new_figure(1, 1, 4.4)
    best_first = {row["policy"]: run.regret[row["policy"]] for row in summary}
    plot_regret(axes, run.rounds, best_first, loc="upper left")
    axes.set(xlabel="Visitors", ylabel="Revenue lost so far")
    if len(summary) > 2 and summary[-1]["regret"] > 2 * summary[-2]["regret"] > 0:
        axes.set_ylim(0, 1.5 * summary[-2]["regret"])  # the worst would flatten all the others
    best = optimize(market)
    write_page(
        folder / "report.html",
        "simulation.html",
        run=run,
        runs=len(next(iter(run.regret.values()))),
        summary=[row | {"policy": display_name(row["policy"])} for row in summary],
        figure=embedded(figure),
        slots=[
            (position, None, None)
            if item == EMPTY
            else (position, market.products[item], market.revenue[item])
            for position, item in zip(market.positions, best.items, strict=True)
        ],
    )
