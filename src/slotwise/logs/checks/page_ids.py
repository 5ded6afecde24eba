"""What one page id holds: copies of a row, and perhaps more than one view."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from slotwise._arrays import Bools, Ints
from slotwise.logs.findings import Findings
from slotwise.logs.names import has_role
from slotwise.logs.prices import Codes
from slotwise.logs.roles import not_a_page
from slotwise.logs.rows import Rows
from slotwise.logs.structure import LARGEST_PAGE
from slotwise.logs.table import Table


def without_duplicates(
    rows: Rows, slot: Codes, kept: Any, page: NDArray[Any], findings: Findings
) -> tuple[Any, NDArray[Any]]:
    slot, item, numbers = slot[kept], rows.item[0][kept], rows.number[kept][1:]
    same_place = (page[1:] == page[:-1]) & (slot[1:] == slot[:-1])
    repeated = same_place & (item[1:] == item[:-1])
    findings.rows("duplicate_rows", repeated, numbers, "Duplicated rows, each counted once")
    if rows.position is not None:
        what = "Rows whose position another item on the page has too; both are kept"
        findings.rows("shared_positions", same_place & ~repeated, numbers, what)
        _check_clashes(rows.chosen[kept] > 0, same_place & ~repeated, findings)
    if not repeated.any():
        return kept, page
    _check_copies(rows, kept, repeated, findings)
    first = np.flatnonzero(np.concatenate([[True], ~repeated]))
    firsts = np.arange(len(rows.chosen))[kept][first]
    for outcome in rows.outcomes:  # chosen if any of its copies is
        outcome[firsts] = np.fmax.reduceat(outcome[kept], first)
    return firsts, page[first]


def _check_clashes(chosen: Bools, clashes: Bools, findings: Findings) -> None:
    own = np.sum(clashes & (chosen[1:] | chosen[:-1]))
    if own > max(10, 0.1 * chosen.sum(), 0.9 * clashes.sum()):
        findings.doubt(
            f"{own:,} of its chosen rows stand in another item's position, as when clicks count "
            "from 1 and lists from 0. Give each the position in which it was shown."
        )


def _check_copies(rows: Rows, kept: Any, repeated: Bools, findings: Findings) -> None:
    """Copies that differ may be several views, and those of sales alone an order's lines."""
    chosen = rows.chosen[kept] > 0
    sold = chosen if rows.purchase is None else rows.purchase[kept] > 0
    unlike = np.sum(repeated & (chosen[1:] != chosen[:-1])) + findings.counts.get(
        "clicks_on_own_rows", 0
    )
    findings.counts["unlike_copies"] = int(unlike)
    twice = np.sum(repeated & sold[1:] & sold[:-1])
    if twice > max(0.05 * sold.sum(), 0.9 * repeated.sum(), 2):
        findings.doubt(
            f"{twice:,} of its sales have a second row, though no other row does. Add them up if "
            "they are two lines of an order, and otherwise drop the copies.",
            of_sales=True,
        )


def check_pages(table: Table, rows: Rows, starts: Ints, findings: Findings) -> None:
    """A guessed column must not have put several views into one page."""
    column, kept, largest = str(rows.columns["page"]), starts[-1], np.diff(starts).max()
    if largest > LARGEST_PAGE:
        raise not_a_page(table.name, column, f"one of its pages holds {largest:,} rows")
    shared, copies = findings.counts.get("shared_positions", 0), findings.counts["duplicate_rows"]
    is_sure = has_role(column, "page_id")
    if kept + copies < 30:
        return
    if shared > (0.8 if is_sure else 0.1) * kept:
        raise not_a_page(table.name, column, f"{shared:,} rows share a page and a position")
    if copies > (10 if is_sure else 2) * kept:
        raise not_a_page(table.name, column, f"{copies:,} rows repeat a page and an item")
    remedy = "Name the column of one view of one list with --page."
    assert rows.page is not None
    sizes = np.bincount(rows.page[0] + 1)[1:]
    if sizes.max() > max(0.02 * sizes.sum(), 20 * kept / (len(starts) - 1)):
        placeholder = rows.page[1][int(sizes.argmax())]
        findings.doubt(f"{sizes.max():,} rows have the page id {placeholder!r}. Leave them out.")
    if shared > 0.1 * kept:
        findings.doubt(f"{shared:,} rows share a page and a position with another. {remedy}")
    if copies > 0.5 * kept and findings.counts["unlike_copies"]:
        findings.doubt(
            f"{copies:,} rows repeat a page and an item, not all with its outcome. {remedy}"
        )
