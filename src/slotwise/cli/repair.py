from contextlib import closing
from typing import Annotated

import typer

from slotwise.cli.output import AsJson, print_json, printable


def repair(
    store: Annotated[
        str, typer.Argument(metavar="STORE", help="A SQLite path or a postgresql:// URL.")
    ],
    placement: Annotated[str | None, typer.Option(help="[default: all]")] = None,
    as_json: AsJson = False,
) -> None:
    """Set aside what is damaged in a store, and keep the rest. The service may keep running."""
    from slotwise.live.store import upkeep
    from slotwise.live.store.database import Store
    from slotwise.live.store.sql_ledger import SqlLedger

    with closing(Store(store, create=False)) as opened:
        names = [opened.named(placement)] if placement else opened.placements()
        repaired = {}
        for name in names:
            repaired[name] = upkeep.repair(SqlLedger(opened, name))
            for line in () if as_json else repaired[name] or ["Nothing is damaged."]:
                print(f"{name}: {printable(line)}")
    if as_json:
        print_json(repaired)
