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
    from slotwise._arrays import whole_number
    from slotwise._progress import progress_bar
    from slotwise.experiments import paper
    from slotwise.experiments.claims import judge
    from slotwise.reports.paper import final_rows, write_reproduction

    usual = paper.Plan(horizon=2_000, runs=10) if quick else paper.Plan()
    plan = paper.Plan(horizon or usual.horizon, runs or usual.runs, whole_number("seed", seed, 0))
    with sweep_in(out, workers, scheduler) as runner:
        with progress_bar("Reproducing") as advance:
            result = paper.reproduce(plan, log, runner, advance)
        write_reproduction(result, out)
    claims = [
        {"claim": claim, **{constants: finding.verdict for constants, finding in findings.items()}}
        for claim, findings in judge(result)
    ]
    if as_json:
        print_json(vars(plan) | {"claims": claims, "regret": final_rows(result)})
        return
    rows = [(claim["printed"], claim["tuned"], claim["claim"]) for claim in claims]
    print_table(["As printed", "Tuned", "The paper's claim"], rows, text_columns=3)
    print(f"\n{plan.horizon:,} visitors, {plan.runs} runs. Wrote {out / 'report.html'}")
