from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from slotwise._format import amount
from slotwise.cli.inputs import Out, pair, prepare_folder
from slotwise.cli.output import AsJson, print_json, print_table, printable

if TYPE_CHECKING:
    from slotwise.fitting.model import Model

Column = Annotated[
    str | None,
    typer.Option(metavar="COLUMN", help="Recognised by name if left out; 'none' if absent."),
]


def fit(
    log: Annotated[Path, typer.Argument(metavar="LOG", help="A row for each item shown.")],
    out: Out,
    method: Annotated[
        str, typer.Option(help="likelihood, or click-rate: the paper's recipe.")
    ] = "likelihood",
    where: Annotated[
        list[str] | None,
        typer.Option(
            metavar="COLUMN=VALUE", help="Keep these rows. Repeat a column to allow more values."
        ),
    ] = None,
    page: Column = None,
    item: Column = None,
    position: Column = None,
    chosen: Column = None,
    price: Column = None,
    feature: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN", help="Or 'log(column)' or 'category(column)'. Repeatable."),
    ] = None,
    item_effects: Annotated[
        bool, typer.Option(help="Without them, a plain conditional logit.")
    ] = True,
    by: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="A position curve for each group.")
    ] = None,
    no_purchase_share: Annotated[
        float | None,
        typer.Option(help="Of visitors, for a log that leaves them out. [default: 0.5]"),
    ] = None,
    slots: Annotated[
        int | None, typer.Option(metavar="K", help="The size of the report's layout.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Fit a model to an impression log, and report on it."""
    from slotwise.fitting.methods import fit as fit_log
    from slotwise.reports.fit import write_fit

    filters: dict[str, list[str]] = {}
    for condition in where or ():
        column, value = pair("--where", condition, "COLUMN=VALUE")
        filters.setdefault(column, []).append(value)
    given = {"page": page, "item": item, "position": position, "chosen": chosen, "price": price}
    columns: dict[str, Any] = {
        role: None if name == "none" else name for role, name in given.items() if name
    }
    prepare_folder(out)
    model = fit_log(
        log,
        **columns,
        where=filters,
        features=feature or (),
        item_effects=item_effects,
        method=method,
        by=by,
        no_purchase_share=no_purchase_share,
        slots=slots,
    )
    write_fit(model, out, slots)
    model.save(out / "model.json")
    if as_json:
        print_json(_result(model))
    else:
        _print_summary(model)
        print(f"\nWrote {out / 'model.json'} and {out / 'report.html'}")


def _result(model: "Model") -> dict[str, Any]:
    names = ["method", "kind", "converged", "pages", "log_likelihood", "no_purchase_share"]
    names += ["position_effects", "position_intervals", "coefficients", "standard_errors"]
    result = {name: getattr(model, name) for name in [*names, "group_curves", "counts", "notes"]}
    return result | {
        "items": len(model.items),
        "columns": model._columns,
        "forecast": model._forecast and asdict(model._forecast),
    }


def _print_summary(model: "Model") -> None:
    print(f"{model.pages:,} pages, {len(model.items):,} items; the {model.kind} model.")
    used = (f"{column} as {role}" for role, column in model._columns.items() if column)
    print(f"Columns: {printable(', '.join(used))}.\n")
    rows = [
        (at, f"{effect:.3f}", f"{low:.3f} to {high:.3f}")
        for at, (effect, low, high) in model._curve().items()
    ]
    print_table(["Position", "Effect", "95% interval"], rows)
    if model.coefficients:
        print()
        errors = model.standard_errors
        features = [
            (name, amount(value), amount(errors[name]))
            for name, value in model.coefficients.items()
        ]
        print_table(["Feature", "Coefficient", "Standard error"], features)
    if forecast := model._forecast:
        best, low, high = map(amount, forecast.best)
        print(
            f"\nBest layout: {printable(', '.join(item or '(empty)' for item in forecast.items))}"
        )
        logged = amount(forecast.logged[0])
        print(f"Averaged over what is uncertain, it earns {best} per visitor ({low} to {high}),")
        print(f"against {logged} as logged. That assumes that any item suits any visitor.")
        if model._columns["page"]:
            print(f"Reordering each page's own items adds {amount(forecast.reordering_gain[0])}.")
        if model._revenue_note():
            print(model._revenue_note())
