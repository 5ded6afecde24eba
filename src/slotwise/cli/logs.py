"""The arguments that say how to read a log."""

from pathlib import Path
from typing import Annotated, Any

import typer

from slotwise.cli.inputs import pair

Log = Annotated[
    Path, typer.Argument(metavar="LOG", help="A row for each item shown, or an export of events.")
]
Column = Annotated[
    str | None,
    typer.Option(metavar="COLUMN", help="Recognised by name if left out; 'none' if absent."),
]
Where = Annotated[
    list[str] | None,
    typer.Option(
        metavar="COLUMN=VALUE", help="Keep these rows. Repeat a column to allow more values."
    ),
]
Encoding = Annotated[
    str | None, typer.Option(metavar="NAME", help="Such as gbk or cp1252. [default: guessed]")
]


def reading(where: list[str] | None, encoding: str | None, **given: str | None) -> dict[str, Any]:
    filters: dict[str, list[str]] = {}
    for condition in where or ():
        column, value = pair("--where", condition, "COLUMN=VALUE")
        filters.setdefault(column, []).append(value)
    columns = {role: None if name == "none" else name for role, name in given.items() if name}
    return {**columns, "where": filters, "encoding": encoding}
