from pathlib import Path
from typing import Annotated

import typer

from slotwise.cli.inputs import Out, Scheduler, Seed, Workers, sweep_in
from slotwise.cli.output import AsJson, print_json, print_table


def reproduce(
    out: Out,
    log: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Expedia's log, for examples 7–12 and Figure 1."),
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
    from slotwise.experiments.claims import OWN, judge
    from slotwise.reports.paper import final_rows, tally, write_reproduction

    usual = paper.Plan(horizon=2_000, runs=10) if quick else paper.Plan()
    plan = paper.Plan(horizon or usual.horizon, runs or usual.runs, seed)
    with sweep_in(out, workers, scheduler) as runner:
        with progress_bar("Reproducing") as advance:
            result = paper.reproduce(plan, log, runner, advance)
        write_reproduction(result, out)
    claims = judge(result)
    if as_json:
        rows = [
            {"claim": claim.in_full, "section": claim.section, "rests_on": claim.rests_on}
            | {constants: finding.verdict for constants, finding in claim.findings.items()}
            | {"evidence": {key: finding.evidence for key, finding in claim.findings.items()}}
            for claim in claims
        ]
        print_json(vars(plan) | {"claims": rows, "regret": final_rows(result)})
        return
    for rests_on in dict.fromkeys(claim.rests_on for claim in claims):
        own = [claim for claim in claims if claim.rests_on == rests_on]
        print(
            f"{'Claims that rest' if rests_on == OWN else 'Set apart, as resting'} on {rests_on}:\n"
        )
        lines = [(*(f.verdict for f in c.findings.values()), c.section, c.words) for c in own]
        print_table(["As printed", "Tuned", "Section", "Claim"], lines, text_columns=4)
        if rests_on == OWN:
            print(f"\nAs printed, {tally(own, 'printed')}.\nTuned, {tally(own, 'tuned')}.")
        print()
    print(f"This was {plan.runs:,} runs of {plan.horizon:,} visitors; the paper states no horizon.")
    print(f"What was measured, and why each verdict follows, is in {out / 'report.html'}")
