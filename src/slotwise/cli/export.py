from pathlib import Path
from typing import Annotated

import typer

from slotwise.cli.output import AsJson, print_json


def export(
    store: Annotated[
        str, typer.Argument(metavar="STORE", help="A SQLite path or a postgresql:// URL.")
    ],
    out: Annotated[Path, typer.Option(metavar="FILE", help="CSV, or .csv.gz or .parquet.")],
    placement: Annotated[
        str | None, typer.Option(help="[default: the only one, or default]")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Write a store's decisions as an impression log that fit reads."""
    from slotwise.live.reporting.export import export as write_log

    result = write_log(store, out, placement)
    if as_json:
        print_json(result)
    else:
        print(f"Wrote {result['pages']:,} pages in {result['rows']:,} rows to {out}")
        if result["pages"] == 0:
            print("A decision is exported once it has its outcome, or its window has closed.")
