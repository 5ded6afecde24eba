"""Rows that lack a part, and values that a column cannot hold."""

from functools import reduce

import numpy as np

from slotwise._arrays import Bools, Floats
from slotwise.errors import InputError
from slotwise.logs.checks.impressions import impressions
from slotwise.logs.findings import Findings
from slotwise.logs.names import plain
from slotwise.logs.rows import Rows
from slotwise.logs.table import Table

MAX_POSITION = 1_000_000
_ONE_CHOICE = ("chosen", "choice", "selected")  # where a 2 would be the alternative, not a count


def complete_rows(table: Table, rows: Rows, findings: Findings) -> Bools:
    unknown = np.isnan(rows.chosen)
    if unknown.any() and not (rows.chosen == 0).any():  # only the chosen rows are marked
        what = "Rows with no choice marked, read as not chosen"
        findings.count("unmarked_rows", unknown.sum(), what)
        rows.chosen[unknown] = 0.0
    if rows.purchase is not None:
        rows.purchase[np.isnan(rows.purchase)] = 0.0
        _check_purchases(table, rows, rows.purchase > 0)
        rows.chosen[(rows.purchase > 0) & ~(rows.chosen > 0)] = 1.0  # it implies its click
    lacking = {"chosen": np.isnan(rows.chosen), "item": rows.item[0] < 0}
    if rows.page is not None:
        lacking["page"] = rows.page[0] < 0
    if rows.position is not None:
        lacking["position"] = np.isnan(rows.position)
    for role in (role for role, absent in lacking.items() if absent.all()):
        raise InputError(f"{table.name}: column {rows.columns[role]!r}, the {role}, is empty.")
    missing: Bools = reduce(np.logical_or, lacking.values())
    _check_values(table, rows, ~missing)
    if not (rows.chosen == 0).any():
        raise InputError(
            f"{table.name} has only chosen rows. Without the items that were passed over, "
            "nothing can be said of any. Log a row for each item shown, with its page and position."
        )
    shown = impressions(rows, findings)
    what = "Rows left out because they lack a page, item, position or choice"
    findings.rows("incomplete_rows", missing & shown, rows.number, what)
    lost = rows.chosen[missing & shown] > 0  # if all are chosen, they may be sales from elsewhere
    if max(10, 0.1 * np.sum(rows.chosen > 0)) < lost.sum() < 0.9 * len(lost):
        worst = max(lacking, key=lambda role: lacking[role].sum())
        findings.doubt(
            f"{lost.sum():,} of its chosen rows are incomplete, as when a 0 is saved as an empty "
            f"cell. Give each row its {worst}."
        )
    if not (complete := shown & ~missing).any():
        raise InputError(
            f"{table.name} has no row with all of its page, item, position and choice."
        )
    return complete


def _check_purchases(table: Table, rows: Rows, bought: Bools) -> None:
    """An order that was joined on by its page alone would count once for each item shown."""
    if rows.page is None or bought.sum() < 10:
        return
    buying = np.unique(rows.page[0][bought])
    is_spread = bought.sum() > 1.5 * max(len(buying), (rows.chosen[bought] > 0).sum())
    if is_spread and np.isin(rows.page[0], buying).sum() == bought.sum():
        raise InputError(
            f"{table.name}: column {rows.columns['purchase']!r} is the same on all the rows of a "
            "page, so it does not say which item was bought. Mark only that item's row, or give "
            "--purchase none (purchase=None in Python)."
        )


def _check_values(table: Table, rows: Rows, complete: Bools) -> None:
    def refuse(role: str, values: Floats | None, most: float, cause: str) -> None:
        if values is not None:
            wrong = (values < 0) | (values > most) | (values > np.floor(values))
            for at in np.flatnonzero(wrong & complete)[:1]:
                column = str(rows.columns[role])
                raise table.fault(rows.number[at], column, f"{values[at]:g} {cause}")

    count = f"is not a whole number from 0 to {MAX_POSITION:,}."
    if plain(str(rows.columns["chosen"])) in _ONE_CHOICE:
        refuse("chosen", rows.chosen, 1, "is not 0 or 1. Name a column of counts 'quantity'.")
    else:
        refuse("chosen", rows.chosen, MAX_POSITION, "is not 0 or 1, or a count.")
    refuse("purchase", rows.purchase, MAX_POSITION, "is no count. Take a refund off its sale.")
    refuse("position", rows.position, MAX_POSITION, count)
