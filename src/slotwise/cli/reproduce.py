import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from slotwise._format import amount
from slotwise.cli.inputs import Out, Scheduler, Seed, Workers, sweep_in
from slotwise.cli.output import AsJson, print_json, print_table

if TYPE_CHECKING:
    from slotwise.experiments.claims import Judged
    from slotwise.experiments.paper import Reproduction


def reproduce(
    out: Out,
    log: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Expedia's log, for examples 7–12 and Figure 1."),
    ] = None,
    example: Annotated[
        list[int] | None,
        typer.Option(min=1, max=12, metavar="N", help="Run only this example. Repeatable."),
    ] = None,
    policy: Annotated[
        list[str] | None,
        typer.Option(help="One more to draw, such as auto or your_module:YourClass. Repeatable."),
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="2,000 visitors and 10 runs.")] = False,
    horizon: Annotated[
        int | None, typer.Option(min=10, metavar="T", help="[default: 10,000]")
    ] = None,
    runs: Annotated[int | None, typer.Option(min=2, metavar="R", help="[default: 50]")] = None,
    seed: Seed = 0,
    workers: Workers = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
) -> None:
    """Run the paper's experiments, and test its claims."""
    from slotwise._progress import progress_bar
    from slotwise.experiments import paper
    from slotwise.experiments.comparisons import Plan
    from slotwise.reports.paper import write_reproduction

    usual = Plan(horizon=2_000, runs=10) if quick else Plan()
    plan = Plan(horizon or usual.horizon, runs or usual.runs, seed)
    with sweep_in(out, workers, scheduler) as runner:
        with progress_bar("Reproducing") as advance:
            result = paper.reproduce(plan, log, runner, advance, example or (), policy or ())
        write_reproduction(result, out)
    if as_json:
        print_json(vars(plan) | _as_json(result))
        return
    _print_comparisons(result, policy or [])
    _print_claims(result)
    print(f"This was {plan.runs:,} runs of {plan.horizon:,} visitors; the paper states no horizon.")
    print(f"The curves, and why each verdict follows, are in {out / 'report.html'}")


def _as_json(result: "Reproduction") -> dict[str, Any]:
    from slotwise.experiments.claims import judge, judge_growth, pairings
    from slotwise.reports.paper import final_rows

    def row(claim: "Judged") -> dict[str, Any]:
        return (
            {"claim": claim.in_full, "section": claim.section, "rests_on": claim.rests_on}
            | {reading: finding.verdict for reading, finding in claim.findings.items()}
            | {"evidence": {key: finding.evidence for key, finding in claim.findings.items()}}
        )

    comparisons = [
        {"example": comparison.example, "policy": comparison.experiment.ours, "baseline": baseline}
        | {reading: finding.verdict for reading, finding in findings.items()}
        | {"regret": regret}
        for comparison, baseline, regret, findings in pairings(result)
    ]
    return {
        "comparisons": comparisons,
        "growth": list(map(row, judge_growth(result))),
        "claims": list(map(row, judge(result))),
        "regret": final_rows(result),
    }


def _print_comparisons(result: "Reproduction", guests: list[str]) -> None:
    from slotwise.experiments.claims import pairings
    from slotwise.experiments.comparisons import CONSTANTS, READINGS
    from slotwise.experiments.contenders import display_name
    from slotwise.reports.paper import final_rows, summary

    print("Regret of the paper's policy, and of its baseline:\n")
    rows = [
        (
            *(comparison.example, comparison.experiment.ours, baseline),
            *(" v. ".join(map(amount, pair)) for pair in regret.values()),
        )
        for comparison, baseline, regret, _ in pairings(result)
    ]
    titles = [reading.title for reading in READINGS.values()]
    print_table(["Example", "Policy", "Baseline", *titles], rows, text_columns=3)
    print(
        "",
        *(textwrap.fill(sentence, 100, break_on_hyphens=False) for sentence in summary(result)),
        "",
        sep="\n",
    )
    if guests:
        rows = [
            (row["example"], row["setting"], row["policy"], *(amount(row[c]) for c in CONSTANTS))
            for row in final_rows(result)
            if row["policy"] in map(display_name, guests)
        ]
        print_table(["Example", "Setting", "Policy", "As given", "At 1", "Tuned"], rows, 3)
        print()


def _print_claims(result: "Reproduction") -> None:
    from slotwise.experiments.claims import OWN, judge, judge_growth
    from slotwise.experiments.verdicts import NOT_TESTED
    from slotwise.reports.paper import TITLES

    claims = [*judge_growth(result), *judge(result)]
    tested = [c for c in claims if {f.verdict for f in c.findings.values()} != {NOT_TESTED}]
    for rests_on in dict.fromkeys(claim.rests_on for claim in tested):
        print(
            f"{'Claims that rest' if rests_on == OWN else 'Set apart, as resting'} on {rests_on}:"
        )
        for claim in (claim for claim in tested if claim.rests_on == rests_on):
            found = (f"{TITLES[name]}: {each.verdict}." for name, each in claim.distinct.items())
            print(f"  {claim.section:<4} {claim.words}\n       {' '.join(found)}")
        print()
    if untested := len(claims) - len(tested):
        print(f"{untested} of {len(claims)} claims were not tested by this run.")
