"""The report of `slotwise reproduce`, with its figures and data beside it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import astuple, fields
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from slotwise._arrays import Floats
from slotwise._files import write_csv
from slotwise.experiments import verdicts
from slotwise.experiments.bounds import p2mle_upper_bound
from slotwise.experiments.claims import (
    EVERY,
    INTERVALS,
    OWN,
    Pairing,
    behind_random,
    judge,
    judge_growth,
    pairings,
)
from slotwise.experiments.comparisons import CONTROL, READINGS
from slotwise.experiments.contenders import display_name
from slotwise.experiments.growth import FamilyPoint
from slotwise.experiments.paper import Reproduction
from slotwise.experiments.tuner import CONFIDENCES, FIRST_RUNS
from slotwise.experiments.verdicts import FAILS, HOLDS, TOO_CLOSE
from slotwise.reports import paper_figures
from slotwise.reports.figures import position_figure
from slotwise.reports.page import chart, write_page
from slotwise.reports.simulation import REGRET_COLUMNS, curve_rows

TITLES = {name: reading.title for name, reading in READINGS.items()}
TITLES |= {CONTROL: "The control", EVERY: "Under every reading"}
OUTCOMES = {HOLDS: "wins", FAILS: "loses", TOO_CLOSE: "too close"}
_LEADS = {
    "printed": "With the constants as printed",
    "paper_unit": "With their own constants at 1, and the baselines' unchanged",
    "unit": "With every policy's constants at 1",
    "tuned": "With every policy tuned",
}


def write_reproduction(result: Reproduction, folder: Path) -> None:
    _write_data(result, folder)
    drawings = {"main": partial(paper_figures.main_figure, result)}
    for name, reading in READINGS.items():
        drawings[name] = partial(paper_figures.reading_figure, result, reading)
    if result.growth:
        drawings["horizons"] = partial(paper_figures.growth_figure, result.growth)
    if result.family:
        drawings["growth"] = partial(paper_figures.family_figure, result.family)
    if curves := {
        name: dict(list(curve.items())[:15]) for name, curve in result.star_curves.items() if curve
    }:
        drawings["stars"] = partial(position_figure, curves, label="Click rate, against the first")
    write_page(
        folder / "report.html",
        "paper.html",
        result=result,
        summary=summary(result),
        pairings=pairings(result),
        claims=judge(result),
        growth=judge_growth(result),
        figures={name: chart(draw, folder / "figures" / name) for name, draw in drawings.items()},
        finals=final_rows(result),
        tuning_runs=[result.plan.tuning_runs(each.market) for each in result.comparisons],
        **{"own": OWN, "titles": TITLES, "outcomes": OUTCOMES, "intervals": INTERVALS},
        **{"confidences": CONFIDENCES, "first_runs": FIRST_RUNS, "rules": verdicts},
    )


def summary(result: Reproduction) -> list[str]:
    """A sentence for each reading."""
    found, sentences = pairings(result), []
    for name, lead in _LEADS.items():
        wins, losses, ties = (_with_verdict(found, name, verdict) for verdict in OUTCOMES)
        sentence = (
            f"{lead}, the paper's policies win {len(wins) or 'none'} of {len(found)} comparisons"
        )
        sentence += f" and lose {len(losses) or 'none'}"
        if losses and len(rivals := {pairing.baseline for pairing in losses}) <= 2:
            sentence += f", to {' and '.join(sorted(rivals))}"
        if ties:
            sentence += f"; {len(ties)} {'is' if len(ties) == 1 else 'are'} too close to tell"
        if examples := behind_random(result, name):
            where = f"example{'s' * (len(examples) > 1)} {_in_words(examples)}"
            sentence += f". On {where}, one of them surely loses more than a random layout does"
        sentences.append(f"{sentence}.")
    return sentences


def final_rows(result: Reproduction) -> list[dict[str, Any]]:
    return [
        {
            "example": comparison.example,
            "setting": comparison.experiment.setting,
            "policy": display_name(policy),
            **{constants: float(runs[:, -1].mean()) for constants, runs in regret.items()},
            "confidence": comparison.confidence.get(policy),
            CONTROL: float(comparison.regret[CONTROL]["printed"][:, -1].mean()),
            "bound": p2mle_upper_bound(comparison.market, result.plan.horizon)
            if policy == "p2mle-ucb"
            else None,
        }
        for comparison in result.comparisons
        for policy, regret in comparison.regret.items()
        if policy != CONTROL
    ]


def _with_verdict(found: Iterable[Pairing], reading: str, verdict: str) -> list[Pairing]:
    return [pairing for pairing in found if pairing.findings[reading].verdict == verdict]


def _in_words(numbers: Sequence[int]) -> str:
    *others, last = map(str, numbers)
    return f"{', '.join(others)} and {last}" if others else last


def _write_data(result: Reproduction, folder: Path) -> None:
    labels, rounds = ["example", "constants", "confidence"], result.comparisons[0].rounds
    curves = (
        (*label, *row, setting)
        for label, policy, setting, regret in _sets_of_runs(result)
        for row in curve_rows(policy, rounds, regret)
    )
    write_csv(folder / "regret.csv", [*labels, *REGRET_COLUMNS, "setting"], curves)
    runs = (
        (*label, policy, run, rounds[at], curve[at], setting)
        for label, policy, setting, regret in _sets_of_runs(result)
        for run, curve in enumerate(regret)
        for at in np.unique(verdicts.checkpoints(rounds))
    )
    write_csv(folder / "runs.csv", [*labels, "policy", "run", "round", "regret", "setting"], runs)
    findings = (
        (claim.in_full, name, finding.verdict, finding.evidence)
        for claim in [*judge_growth(result), *judge(result)]
        for name, finding in claim.findings.items()
    )
    write_csv(folder / "claims.csv", ["claim", "constants", "verdict", "evidence"], findings)
    if result.growth:
        horizons = (
            (each.example, *((name, "") if name == CONTROL else (each.policy, name)), run, *point)
            for each in result.growth
            for name, regret in each.regret.items()
            for run, curve in enumerate(regret)
            for point in zip(each.horizons, curve, strict=True)
        )
        header = ["example", "policy", "constants", "run", "horizon", "regret"]
        write_csv(folder / "horizons.csv", header, horizons)
    if result.family:
        header = [each.name for each in fields(FamilyPoint)]
        write_csv(folder / "growth.csv", header, map(astuple, result.family))
    if result.star_curves:
        points = (
            (name, at, *point)
            for name, curve in result.star_curves.items()
            for at, point in curve.items()
        )
        write_csv(folder / "stars.csv", ["class", "position", "effect", "low", "high"], points)


def _sets_of_runs(result: Reproduction) -> Iterator[tuple[tuple[Any, ...], str, str, Floats]]:
    """The control's runs are the same in both settings of an example, and are given once."""
    controls = {each.example: each for each in reversed(result.comparisons)}
    for comparison in result.comparisons:
        for policy, regret in comparison.regret.items():
            if policy == CONTROL and controls[comparison.example] is not comparison:
                continue
            for constants, runs in regret.items():
                confidence = comparison.confidence.get(policy, 1.0) if constants == "tuned" else 1.0
                label = comparison.example, constants, confidence
                yield label, display_name(policy), comparison.experiment.setting, runs
