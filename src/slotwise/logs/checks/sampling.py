"""Logs that kept some pages more often than others, and say so in a column."""

from typing import Any

import numpy as np

from slotwise._arrays import Floats, Ints
from slotwise.logs.findings import Findings
from slotwise.logs.names import plain
from slotwise.logs.rows import Rows
from slotwise.logs.witnesses import names_a_weight

_MOST_ROWS = 5_000_000
_MOST_RATES = 5
_LEAST_MISSED = 15  # sales that would have fallen on the other pages


def times_seen(rows: Rows, kept: Any, starts: Ints, findings: Findings) -> Ints | None:
    """How many pages each stands for; None if all count once."""
    sizes = np.diff(starts)
    for column, cells in rows.sampling.items() if rows.weight is None else ():
        written = np.where(cells > 0, cells, 1.0)[kept].astype(np.float64)
        weights = written[starts[:-1]]
        is_by_page = np.array_equal(np.repeat(weights, sizes), written) and rows.page is not None
        if (is_by_page or "sampl" in plain(column)) and _are_weights(column, written, rows, kept):
            break
    else:
        return None
    findings.doubt(
        f"{column!r} says that some of it was sampled more than the rest, and no interval allows "
        "for that. Export all the pages, or the same share of each kind."
    )
    if "weight" not in plain(column) and weights.max() <= 1:  # the chance to be kept
        weights = 1.0 / weights
    weights /= weights.min()
    if not is_by_page or weights @ sizes > max(_MOST_ROWS, 2 * len(written)):
        findings.notes.append(f"{column!r} is not applied, so revenues and appeals are off.")
        return None
    findings.notes.append(f"Each page counts as often as {column!r} says.")
    return np.diff(np.append(0, weights.cumsum().round())).astype(np.int64)


def _are_weights(column: str, written: Floats, rows: Rows, kept: Any) -> bool:
    """A weight may be a product's. Under a vague name, it must be 1 wherever something sold."""
    item = rows.item[0][kept]
    by_item = np.zeros(item.max() + 1)
    by_item[item] = written
    sold = (rows.chosen if rows.purchase is None else rows.purchase)[kept] > 0
    is_whole = written == 1
    keeps_sales = is_whole[sold].all() and sold.sum() * np.mean(~is_whole) >= _LEAST_MISSED
    keeps_sales = keeps_sales and len(np.unique(written)) <= _MOST_RATES
    return (keeps_sales or names_a_weight(column)) and not np.array_equal(by_item[item], written)
