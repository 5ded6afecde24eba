import os
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from slotwise.errors import InputError, missing_extra


def serve(
    catalog: Annotated[
        Path | None,
        typer.Argument(
            metavar="[CATALOG]",
            help="Columns item and price, and perhaps category, slots and features.",
        ),
    ] = None,
    slots: Annotated[int | None, typer.Option(metavar="K", help="Needed the first time.")] = None,
    model: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Start from this model.json.")
    ] = None,
    store: Annotated[
        str | None,
        typer.Option(
            metavar="PATH|URL",
            envvar="SLOTWISE_STORE",
            help="SQLite or PostgreSQL. [default: slotwise.db]",
        ),
    ] = None,
    wait: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS", help="For a purchase; 0 if you report every outcome. [default: 600]"
        ),
    ] = None,
    holdout: Annotated[
        float | None, typer.Option(help="The share of visitors who get the shop's own order.")
    ] = None,
    policy: Annotated[str | None, typer.Option(help="[default: auto]")] = None,
    fill: Annotated[
        bool | None, typer.Option("--fill/--no-fill", help="Fill every slot. [default: fill]")
    ] = None,
    max_per_category: Annotated[int | None, typer.Option(metavar="N", help="On one page.")] = None,
    item_feature: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN", help="Repeatable.")
    ] = None,
    context_feature: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Repeatable.")
    ] = None,
    candidate_feature: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Sent with each candidate. Repeatable.")
    ] = None,
    ordered: Annotated[
        bool | None,
        typer.Option(
            "--ordered/--no-ordered", help="Candidates come in the shop's order. [default: ordered]"
        ),
    ] = None,
    risk: Annotated[
        float | None,
        typer.Option(
            metavar="SHARE",
            help="Of the shop's own result, that learning may cost. [default: 0.05]",
        ),
    ] = None,
    goal: Annotated[
        str | None, typer.Option(help="revenue, margin, purchases or clicks. [default: revenue]")
    ] = None,
    half_life: Annotated[
        float | None, typer.Option(metavar="DECISIONS", help="Forget old evidence.")
    ] = None,
    keep_days: Annotated[
        float | None, typer.Option(min=0, help="Prune older decisions. [default: keep all]")
    ] = None,
    deadline: Annotated[
        float, typer.Option(metavar="SECONDS", help="After which a request gets a 503.")
    ] = 5.0,
    host: Annotated[str, typer.Option(help="Any but loopback needs API keys.")] = "127.0.0.1",
    port: Annotated[
        int, typer.Option(min=0, max=65535, metavar="P", help="0 takes a free one.")
    ] = 8000,
    seed: Annotated[int, typer.Option(min=0)] = 0,
    demo: Annotated[
        bool, typer.Option("--demo", help="Watch it learn from simulated visitors.")
    ] = False,
) -> None:
    """Run the decision service and its dashboard.

    CATALOG creates the placement "default", and so does --slots alone if requests bring their
    candidates. A setting left out keeps its stored value. API keys come from
    SLOTWISE_DECIDE_KEY and SLOTWISE_ADMIN_KEY.
    """
    try:
        from slotwise.service import server
    except ModuleNotFoundError:
        raise missing_extra("slotwise serve", "serve") from None
    from slotwise._arrays import real_number
    from slotwise.fitting.model import loaded_model
    from slotwise.live.store.ledger import DamageError
    from slotwise.service.demo import Demo
    from slotwise.service.dispatcher import Dispatcher
    from slotwise.service.guard import Keys
    from slotwise.service.placements import Placements

    flags: dict[str, Any] = {
        "slots": slots,
        "wait": wait,
        "holdout": holdout,
        "policy": policy,
        "fill": fill,
        "max_per_category": max_per_category,
        "item_features": item_feature,
        "context_features": context_feature,
        "half_life": half_life,
        "candidate_features": candidate_feature,
        "ordered": ordered,
        "risk": risk,
        "goal": goal,
    }
    settings = {name: value for name, value in flags.items() if value is not None}
    if demo and store:
        raise InputError("--demo keeps its simulated visitors in memory, so it takes no store.")
    keys = Keys.checked(os.environ.get("SLOTWISE_DECIDE_KEY"), os.environ.get("SLOTWISE_ADMIN_KEY"))
    start = loaded_model(model)
    placements = Placements(seed, keep_days)
    dispatcher = Dispatcher(placements, real_number("--deadline", deadline, 0.01, 3_600.0))

    def prepare() -> list[Any]:
        if demo:
            return [Demo(placements, catalog, settings, start, seed)]
        placements.keep_in(store or "slotwise.db", max(deadline, 1.0))
        is_new = "default" not in placements.names()
        with suppress(DamageError):  # the log and its requests will tell; the others must go on
            if not is_new:
                placements.get("default")
            if catalog or settings or start:
                products: Any = {} if catalog is None and is_new else catalog
                placements.put("default", products, settings, start, restart=True)
        return []

    with server.listen(host, port, keys) as listener, placements:
        server.run(dispatcher, keys, listener, prepare)
