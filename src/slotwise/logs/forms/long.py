"""What every reader gives, and what they share."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import polars as pl

from slotwise.logs.names import Column, find_column, named
from slotwise.logs.request import Request
from slotwise.logs.roles import Roles
from slotwise.logs.table import ROW, Table
from slotwise.logs.values import numbers_in

# A reader's own columns, by role. The page's name leaves "page" free for a page number.
OWN = {
    "page": "page view",
    "item": "item",
    "position": "position",
    "chosen": "clicked",
    "price": "price",
    "purchase": "purchased",
    "revenue": "revenue",
    "weight": "impressions counted",
}


class Long(NamedTuple):
    form: str  # in words
    table: Table
    roles: Roles  # columns of that table
    origins: Roles  # where in the file each role came from


def long_form(
    form: str, table: Table, request: Request, frame: pl.DataFrame, origins: Roles
) -> Long:
    """`frame` has the columns of OWN for which `origins` has a role."""
    origins = {r: c for r, c in origins.items() if c and getattr(request, r, c) is not None}
    absent = dict.fromkeys(("page", "item", "position", "chosen", "price"))
    by = {"by": request.by and find_column(table.name, frame.columns, request.by)}
    roles = absent | {role: OWN[role] for role in origins}
    return Long(form, table.reshaped(frame), roles | by, absent | origins | by)


def choose(table: Table, columns: Sequence[str], given: Column, *usual: str) -> str | None:
    """The column that the caller named, or else the first of these."""
    if isinstance(given, str):
        return find_column(table.name, columns, given)
    return None if given is None else named(columns, *usual)


def other_columns(table: Table, request: Request, columns: Sequence[str]) -> dict[str, str]:
    """The source of each column that the request uses for features and filters."""
    others = (name for name in request.others(columns) if name not in OWN.values())
    return {name: find_column(table.name, columns, name) for name in others}


def picked(frame: pl.DataFrame, sources: Mapping[str, str | None]) -> pl.DataFrame:
    """These columns under new names, and ROW. One with no source is empty."""
    empty = pl.repeat(None, len(frame), dtype=pl.String, eager=True)
    cells = {name: frame[source] if source else empty for name, source in sources.items()}
    return pl.DataFrame(cells | {ROW: frame[ROW]})


def parsed(table: Table, frame: pl.DataFrame, column: str | None, money: bool = False) -> pl.Series:
    if column is None:
        return pl.repeat(None, len(frame), dtype=pl.Float64, eager=True)
    return pl.Series(numbers_in(table, frame, column, money=money), nan_to_null=True)


def as_seconds(cells: pl.Series) -> pl.Series:
    """From a date and time, or from a count of any unit since 1970. Null where it is neither."""
    counted = cells.cast(pl.Float64, strict=False)
    if counted.null_count() == cells.null_count():
        size = counted.drop_nulls().abs().to_numpy().max(initial=0.0)
        return counted / 1000.0 ** int((size > 1e11).sum() + (size > 1e14) + (size > 1e17))
    text = cells.cast(pl.String).str.replace(r"(\d)T", "${1} ").str.replace(" UTC", "Z")
    seconds = counted / 1000.0  # Metarank mixes dates with milliseconds
    for form in (
        "%F %T%.f%#z",
        "%F %T%.f",
        "%F %R%#z",
        "%F %R",
        "%F",
        "%m/%d/%Y %r",
        "%d.%m.%Y %T",
    ):
        if seconds.null_count() > cells.null_count():
            seconds = seconds.fill_null(
                text.str.to_datetime(form, strict=False).dt.epoch("us") / 1e6
            )
    return seconds
