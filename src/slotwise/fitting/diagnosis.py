"""What a log cannot tell."""

import numpy as np

from slotwise._arrays import Bools, real_number
from slotwise.errors import InputError, listing
from slotwise.logs.pages import Pages

ASSUMED_NO_PURCHASE_SHARE = 0.5


def outside_option(pages: Pages, share: float | None) -> tuple[Bools, float | None]:
    """The pages to fit, and the share of visitors who choose nothing if it must be assumed."""
    has_choice, findings = pages.choices() > 0, pages.findings
    if not has_choice.any():
        raise InputError(f"{pages.source}: no row is chosen in column {pages.columns['chosen']!r}.")
    if pages.columns["page"] is None:
        if has_choice.all():
            raise InputError(
                f"{pages.source} has only chosen rows. The rows passed over are needed too."
            )
        if share is not None:
            raise InputError("no_purchase_share needs a log with page ids.")
        findings.notes.append(
            "The log has no page id, so each row is fitted alone against choosing nothing. That "
            "ignores competition on the page, which matters little while choices are rare. "
            "Duplicated rows cannot be found."
        )
        return np.ones_like(has_choice), None
    without = len(pages) - has_choice.sum()
    # A page or two cut short must not pass for a measurement of visitors who leave.
    if share is None and without > (max(1, len(pages) // 500) if len(pages) >= 50 else 0):
        return np.ones_like(has_choice), None
    if len(pages) == len(pages.item):
        raise InputError(
            f"{pages.source} has one row for each page, so nothing was chosen over anything."
        )
    findings.count("pages_without_choice", without, "Pages with no choice, left out")
    if share is not None:
        return has_choice, real_number("no_purchase_share", share, 0.001, 0.999999)
    findings.notes.append(
        "Every page has a choice, so the log cannot tell how many visitors choose nothing. "
        f"Relative effects are fitted, and revenues assume that {ASSUMED_NO_PURCHASE_SHARE:.0%} "
        "do. Set the no-purchase share if you know it."
    )
    return has_choice, ASSUMED_NO_PURCHASE_SHARE


def usable_positions(pages: Pages, least: int = 0) -> Bools:
    """Not those that are nearly always skipped, nor those with under `least` rows while others
    have five times as many."""
    rows = np.bincount(pages.slot, minlength=len(pages.positions))
    later = np.maximum.accumulate(rows[::-1])[::-1]
    usable: Bools = (rows >= later / 5) & (rows >= min(least, rows.max() / 5))
    if not usable.all():
        thin = (
            f"{pages.positions[slot]} ({rows[slot]:,} rows)" for slot in np.flatnonzero(~usable)
        )
        pages.findings.notes.append(f"Positions left out for too few rows: {listing(thin, 40)}.")
    return usable


def note_limits(pages: Pages, usable: Bools) -> None:
    notes = pages.findings.notes
    if pages.chosen.sum() < 30:
        notes.append(f"The log has only {pages.chosen.sum()} choices, which is too few to rely on.")
    if len(pages.items) == len(pages.item) >= 100:
        notes.append(
            f"No item appears twice. Is {pages.columns['item']!r} really the items' column?"
        )
    if pages.price is None:
        notes.append("The log has no prices, so every choice counts as a revenue of 1.")
    if pages.columns["position"] is None:
        notes.append("The log has no positions, so all slots are taken to be alike.")
        return
    if pages.columns["page"] is not None and _rows_were_sampled(pages, usable):
        notes.append(
            "The pages are broken: most positions above each page's last are missing, as when rows "
            "are sampled singly. Competition and revenue will be wrong. Sample whole pages instead."
        )
    shown = np.bincount(pages.item, minlength=len(pages.items))
    home = np.empty(len(pages.items), np.int32)
    home[pages.item] = pages.slot
    moved = np.zeros(len(pages.items), np.bool_)
    moved[pages.item[home[pages.item] != pages.slot]] = True
    repeated = shown[shown > 1].sum()
    if usable.sum() > 1 and repeated > len(pages.item) / 2 and shown[moved].sum() < 0.05 * repeated:
        notes.append(
            "Items never, or hardly ever, change position, so appeal and position cannot be told "
            "apart. How the fit divides them is a guess. Shuffle the order for some visitors."
        )


def _rows_were_sampled(pages: Pages, usable: Bools) -> bool:
    depth = np.cumsum(usable)[pages.slot[pages.starts[1:] - 1]]
    return bool(len(pages.item) < 0.75 * depth.sum())
