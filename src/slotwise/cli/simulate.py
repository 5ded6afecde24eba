import sys
from typing import Annotated

import typer

from slotwise._format import amount
from slotwise.cli.inputs import Out, Scheduler, Seed, Slots, Source, Workers, load_source, sweep_in
from slotwise.cli.output import AsJson, layout_result, print_json, print_layout, print_table

_USUAL_POLICIES = ["auto", "gp2-ucb", "e-p2mle-ucb", "mnl-ts", "greedy", "random"]
_USUAL_PRODUCTS = 200  # of a fitted model, which may have hundreds of thousands


def simulate(
    source: Source,
    out: Out,
    products: Annotated[
        int | None,
        typer.Option(metavar="N", help="Use only N products. [default: all, or 200 of a model]"),
    ] = None,
    slots: Slots = None,
    policy: Annotated[
        list[str] | None,
        typer.Option(
            help="Such as auto, gp2-ucb:confidence=0.03 or your_module:YourClass. Repeatable."
        ),
    ] = None,
    horizon: Annotated[int, typer.Option(metavar="T", help="Visitors in each run.")] = 10_000,
    runs: Annotated[int, typer.Option(metavar="R", help="Runs of each policy.")] = 50,
    seed: Seed = 0,
    batch: Annotated[int, typer.Option(metavar="B", help="Feedback arrives every B visitors.")] = 1,
    workers: Workers = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
) -> None:
    """Measure how fast each policy learns a market."""
    from slotwise._progress import progress_bar
    from slotwise.experiments.contenders import display_name
    from slotwise.experiments.simulator import run_simulation
    from slotwise.optimizer import optimize
    from slotwise.reports.simulation import write_simulation

    loaded = load_source(source)
    if products is None and len(getattr(loaded, "items", ())) > _USUAL_PRODUCTS:
        products = _USUAL_PRODUCTS
        typer.echo(
            f"Note: Using {products} of the model's items. --products sets how many.", err=True
        )
    market = loaded.market(products=products, slots=slots)
    policies = policy or _USUAL_POLICIES + ["p2mle-ucb"] * (market.position_effects is not None)
    sys.path.append("")  # your_module:YourClass may be in the current folder
    with sweep_in(out, workers, scheduler) as runner:
        with progress_bar("Simulating") as advance:
            run = run_simulation(runner, advance, market, policies, horizon, runs, seed, batch)
        write_simulation(run, out)
    best, summary = optimize(market), run.summary()
    if as_json:
        settings = {"horizon": horizon, "runs": runs, "seed": seed, "batch": batch}
        print_json(
            {
                "market": market.name,
                **settings,
                "best": layout_result(market, best),
                "policies": summary,
            }
        )
        return
    print_layout(market, best)
    print(f"\nRevenue lost over {horizon:,} visitors, the mean of {runs:,} runs:\n")
    rows = [
        (
            display_name(row["policy"]),
            amount(row["regret"]),
            amount(row["standard_error"]),
            f"{row['share_lost']:.1%}",
        )
        for row in summary
    ]
    print_table(["Policy", "Regret", "Standard error", "Share lost"], rows)
    print(f"\nWrote {out / 'regret.csv'} and {out / 'report.html'}")
