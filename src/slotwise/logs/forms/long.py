"""What every reader gives, and what they share."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import polars as pl

from slotwise.errors import InputError
from slotwise.logs.names import Column, find_column, named, score_columns
from slotwise.logs.options import LogOptions
from slotwise.logs.roles import Roles
from slotwise.logs.table import ROW, Table
from slotwise.logs.values import as_ids, numbers_in
from slotwise.logs.witnesses import witnesses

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
    form: str, table: Table, options: LogOptions, frame: pl.DataFrame, origins: Roles
) -> Long:
    """`frame` has the columns of OWN for which `origins` has a role."""
    if options.chosen is None:
        raise InputError(f"{table.name} was read as {form}, so chosen cannot be none.")
    origins = {r: c for r, c in origins.items() if c and getattr(options, r, c) is not None}
    absent = dict.fromkeys(("page", "item", "position", "chosen", "price"))
    by = {"by": options.by and find_column(table.name, frame.columns, options.by)}
    roles = absent | {role: OWN[role] for role in origins}
    return Long(form, table.reshaped(frame), roles | by, absent | origins | by)


def choose(table: Table, columns: Sequence[str], given: Column, *usual: str) -> str | None:
    """The column that the caller named, or else the first of these."""
    if isinstance(given, str):
        return find_column(table.name, columns, given)
    return None if given is None else named(columns, *usual)


def fullest(table: Table, columns: Sequence[str], *usual: str) -> str | None:
    """The first of these that is about as full as any: a user's id is there only after a login."""
    found = [c for c in dict.fromkeys(named(columns, n) for n in usual) if c in table.columns]
    if len(found) < 2:
        return named(columns, *usual)
    sample = table.sample(list(filter(None, found)))
    counts = {str(column): as_ids(sample[str(column)]).count() for column in found}
    return next(column for column, count in counts.items() if count >= 0.9 * max(counts.values()))


def other_columns(table: Table, options: LogOptions, columns: Sequence[str]) -> dict[str, str]:
    """The source of each column for the options' features and filters, and for the checks."""
    unasked = *score_columns(columns), *witnesses(columns)
    names = (
        *options.others(columns),
        *(c for c in unasked if c not in table.columns or table.can_read(c)),
    )
    others = (name for name in names if name not in OWN.values())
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
