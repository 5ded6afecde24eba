from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from slotwise._format import amount
from slotwise.cli.inputs import Out, Scheduler, Seed, Slots, Source, Workers, load_source, sweep_in
from slotwise.cli.orders import DayFirst
from slotwise.cli.output import AsJson, layout_result, print_json, print_layout, print_table
from slotwise.errors import InputError

if TYPE_CHECKING:
    from slotwise.experiments.simulator import Simulation
    from slotwise.market import Market

_USUAL_POLICIES = ["auto", "gp2-ucb", "e-p2mle-ucb", "mnl-ts", "greedy", "random"]
_USUAL_PRODUCTS = 200  # of a fitted model, which may have hundreds of thousands


def simulate(
    source: Source,
    out: Out = Path("out"),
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
    horizon: Annotated[
        int | None,
        typer.Option(
            metavar="T",
            help="Visitors in each run. [default: 10,000; 100,000 in a shop; all days of orders]",
        ),
    ] = None,
    runs: Annotated[
        int | None,
        typer.Option(
            metavar="R", help="Runs of each policy. [default: 50; 10 in a shop; 1 on orders]"
        ),
    ] = None,
    seed: Seed = 0,
    batch: Annotated[int, typer.Option(metavar="B", help="Feedback arrives every B visitors.")] = 1,
    visitors: Annotated[
        str,
        typer.Option(
            metavar="KIND",
            help="In a shop: purchases, clicks (sent too), baskets (several clicks and sales), or "
            "anyway (clicks, and some buy a staple whatever is shown).",
        ),
    ] = "purchases",
    workers: Workers = None,
    scheduler: Scheduler = None,
    day_first: DayFirst = None,
    as_json: AsJson = False,
) -> None:
    """Measure how fast each policy learns a market, or what it earns against a shop's order.

    The shops are bestsellers, popular, small, arbitrary, categories and search. If SOURCE is your
    own export of orders, shops are built from its demand, with two simple rules as peers.
    """
    from slotwise._progress import progress_bar
    from slotwise.experiments.shops import SHOPS
    from slotwise.experiments.simulator import run_simulation
    from slotwise.reports.simulation import write_simulation

    if _is_orders(source):
        from slotwise.cli.seasons import simulate_orders

        if (
            products
            or slots
            or policy
            or scheduler
            or batch != 1
            or visitors not in ("purchases", "clicks")
        ):
            raise InputError("Orders take only --horizon, --runs, --seed, --workers and --out.")
        options: dict[str, Any] = {
            "horizon": horizon,
            "runs": runs,
            "seed": seed,
            "workers": workers,
        }
        simulate_orders(source, out, day_first=day_first, as_json=as_json, **options)
        return
    market: Any = None if Path(source).is_file() else SHOPS.get(source)
    if market is None:
        market = _market(source, products, slots)
        known = ["p2mle-ucb"] * (market.position_effects is not None)
        usual = _USUAL_POLICIES + known, 10_000, 50
    elif products is None and slots is None:
        usual = ["auto", "shop-order"], 100_000, 10
    else:
        raise InputError("A shop has its own numbers of products and slots.")
    horizon, runs = usual[1] if horizon is None else horizon, usual[2] if runs is None else runs
    with sweep_in(out, workers, scheduler) as runner:
        with progress_bar("Simulating") as advance:
            policies = policy or usual[0]
            run = run_simulation(
                runner, advance, market, policies, horizon, runs, seed, batch, visitors
            )
        written = write_simulation(run, out)
    if as_json:
        settings = {"horizon": horizon, "runs": runs, "seed": seed, "batch": batch}
        print_json({"market": market.name, **settings, **_best(run), "policies": run.summary()})
        return
    scope = f"over {horizon:,} visitors, the mean of {runs:,} runs"
    (_print_earnings if run.against_order else _print_regret)(run, scope)
    print(f"\nWrote {', '.join(map(str, written[:-1]))} and {written[-1]}")


def _is_orders(source: str) -> bool:
    from slotwise.logs.orders import is_export

    with suppress(InputError, OSError):  # it may be a model, and otherwise its reader will say
        return Path(source).is_file() and is_export(source)
    return False


def _market(source: str, products: int | None, slots: int | None) -> "Market":
    loaded = load_source(source)
    if products is None and len(getattr(loaded, "items", ())) > _USUAL_PRODUCTS:
        products = _USUAL_PRODUCTS
        typer.echo(
            f"Note: Using {products} of the model's items. --products sets how many.", err=True
        )
    return loaded.market(products=products, slots=slots)


def _best(run: "Simulation") -> dict[str, Any]:
    from slotwise.optimizer import optimize

    if run.best_against_order is not None:
        return {"best_against_order": float(run.best_against_order[:, -1].mean())}
    return {"best": layout_result(run.market, optimize(run.market))}


def _print_regret(run: "Simulation", scope: str) -> None:
    from slotwise.experiments.contenders import display_name
    from slotwise.optimizer import optimize

    print_layout(run.market, optimize(run.market))
    print(f"\nRevenue lost {scope}:\n")
    rows = [
        (
            display_name(row["policy"]),
            amount(row["regret"]),
            amount(row["standard_error"]),
            f"{row['share_lost']:.1%}",
        )
        for row in run.summary()
    ]
    print_table(["Policy", "Regret", "Standard error", "Share lost"], rows)


def _print_earnings(run: "Simulation", scope: str) -> None:
    from slotwise.reports.simulation import earnings_rows

    print(f"{run.market.note}\n\nRevenue ÷ the shop's own order's, {scope}:\n")
    header = ["Policy", "Earned", "Gap closed", "Lowest", "In the worst run", "Break-even"]
    print_table(header, earnings_rows(run))
    print(f"\nThe best layouts would earn {_best(run)['best_against_order']:.2f}.")
    print("The lowest points leave out the first tenth of the visitors.")
