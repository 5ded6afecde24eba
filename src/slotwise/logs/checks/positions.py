"""Positions that are not slots, and choices that are really positions."""

import numpy as np

from slotwise._arrays import Bools, Floats
from slotwise.logs.findings import Findings
from slotwise.logs.names import names_a_position
from slotwise.logs.rows import Rows


def choices_from_positions(rows: Rows, findings: Findings) -> None:
    """The column may say where the click was: on the clicked row, or on all rows of its page."""
    written, position, column = rows.chosen, rows.position, str(rows.columns["chosen"])
    is_named = names_a_position(column)
    if rows.page is None or position is None or not (is_named or (written > 1).sum() >= 10):
        return
    page, is_marked = rows.page[0], written >= 0
    marks = [is_marked & (written > 0)] + [is_marked] * (not is_marked.all())  # 0 may be a place
    readings = [
        (
            np.unique(page[found]).size / np.unique(page[marked]).size,
            found.sum(),
            -abs(shift),
            found,
        )
        for marked in marks
        if marked.any()
        for shift in (0, -1, 1)
        for found in [marked & (written == position + shift)]
    ]
    readings = [reading for reading in readings if reading[0] >= 0.98]
    if not readings:
        return
    best = max(readings, key=lambda reading: (reading[0] == 1, *reading[1:3]))[-1]
    # A count of the page's clicks would pass too, but it seldom reaches the later slots.
    if is_named or np.mean(position[best] > np.nanmedian(position)) > 0.1:
        rows.chosen = best.astype(written.dtype)
        findings.count(
            "chosen_by_position", best.sum(), f"Choices read from {column!r} as a position"
        )


def restart_positions(rows: Rows, complete: Bools, is_guessed: bool, findings: Findings) -> None:
    """Each page's first slot gets the same number."""
    if rows.page is None or rows.position is None:
        return
    page, position = rows.page[0], rows.position
    if not complete.all():
        page, position = page[complete], position[complete]
    first, pages = position.min(), len(rows.page[1])
    if (position == first).sum() >= 0.995 * pages:
        return
    low, high = np.full(pages, np.inf, position.dtype), np.zeros(pages, position.dtype)
    np.minimum.at(low, page, position)
    np.maximum.at(high, page, position)
    lengths = high - low + 1
    shift = _counted_from_one(low, lengths, findings)
    shift += _run_on(np.where(lengths > 0, low - shift - first, 0), lengths, is_guessed, findings)
    rows.position[complete] -= shift[page]


def _counted_from_one(low: Floats, lengths: Floats, findings: Findings) -> Floats:
    """A page that had merely lost its first row would be shorter than the others."""
    late, early = low == 1, low == 0
    late &= late.any() and early.any() and lengths[late].mean() > lengths[early].mean() - 0.5
    what = "Pages that count positions from 1 where others count from 0; all now start alike"
    findings.count("pages_from_one", late.sum(), what)
    return np.asarray(late, low.dtype)


def _run_on(starts: Floats, lengths: Floats, is_guessed: bool, findings: Findings) -> Floats:
    """Where the second page of results starts at 25, say, that is its first slot."""
    size = np.quantile(lengths[lengths > 0], 0.99, method="lower")
    shift = starts // size * size
    later = shift > 0
    if not (size > 1 and later.any() and np.mean(starts[later] == shift[later]) >= 0.9):
        return np.zeros_like(starts)
    what = f"Pages whose positions ran on from a page before; each now starts at 1 of {size:g}"
    findings.count("continued_pages", later.sum(), what)
    if is_guessed and np.sum(shift == size) > 0.9 * np.sum(~later & (lengths > 0)):
        findings.doubt(
            f"nearly every list goes on under another page id from its position {size + 1:g}. Name "
            "the column of a whole list with --page, or this one if those are pages of their own."
        )
    return np.asarray(shift)
