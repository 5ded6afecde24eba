"""The paper's recipe for Expedia: click rates by position and by item, and capped prices."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from slotwise._arrays import Bools, Floats
from slotwise.bundled import LEAST_APPEAL
from slotwise.errors import InputError
from slotwise.fitting.diagnosis import find_limits, usable_positions
from slotwise.fitting.fingerprints import fingerprints
from slotwise.fitting.fitted import Curve, Effects, Fitted, Pairs, curve
from slotwise.fitting.forecast import item_revenues
from slotwise.fitting.groups import group_rows
from slotwise.fitting.markets import layout_size
from slotwise.fitting.scoring import page_scores
from slotwise.logs.pages import Pages

APPEAL_FLOOR = 0.01
_LEAST_ROWS = 30  # for a position's click rate to mean anything


def fit_click_rates(pages: Pages) -> Fitted:
    usable = usable_positions(pages, _LEAST_ROWS)
    limits = find_limits(pages, usable, layout_size(int(usable.sum()), None))
    rates, errors = _position_rates(pages, np.ones(len(pages.slot), np.bool_), usable)
    if not rates[usable][0] > 0:
        first = pages.positions[usable.argmax()]
        raise InputError(f"{pages.source} has no click in position {first}.")
    won = pages.chosen * (1.0 if pages.weight is None else pages.weight)
    shown, clicks = pages.shown, np.bincount(pages.item, won)
    appeal = np.maximum(clicks / shown / (clicks / shown).max(), APPEAL_FLOOR)
    eligible = appeal >= LEAST_APPEAL
    if (shown <= 2).mean() > 0.5:
        pages.findings.notes.append(
            f"Most appeals rest on one or two impressions: {(shown <= 2).sum():,} of "
            f"{len(shown):,} items. Of the {eligible.sum():,} with an appeal of at least "
            f"{LEAST_APPEAL}, {(appeal == 1).sum():,} have exactly 1. The likelihood method "
            "shrinks such estimates."
        )

    slots = len(pages.positions)
    cells, place = np.unique(pages.item.astype(np.int64) * slots + pages.slot, return_inverse=True)
    wins, exposure = (
        np.bincount(place, weights).astype(np.float64) for weights in (won, pages.weight)
    )
    pairs = Pairs(cells // slots, cells % slots, wins, exposure)
    typical = appeal.mean()
    model = Fitted(
        method="click-rate",
        items=pages.items,
        appeal=appeal,
        revenue=_capped_revenues(pages),
        log_likelihood=0.0,
        converged=True,
        pages=len(pages) if pages.weight is None else int(pages.weight.sum()),
        no_purchase_share=None,
        notes=pages.findings.notes,
        counts=pages.findings.counts,
        group_curves={
            name: click_rate_curve(pages, rows, usable) for name, rows in group_rows(pages)
        },
        source=Path(pages.source).name,
        form=pages.form,
        columns=pages.columns,
        fingerprints=fingerprints(pages),
        has_intervals=limits.has_intervals,
        shown=shown.astype(np.int64),
        appeal_errors=1.0 / np.sqrt(np.maximum(clicks, 1.0)),
        effects=Effects(np.log(appeal / typical)),
        positions=pages.positions,
        from_zero=pages.from_zero,
        usable=usable,
        slot_effects=np.log(np.maximum(rates / rates[usable][0], 1e-12) * typical),
        slot_errors=errors,
        pairs=pairs,
    )
    return replace(model, log_likelihood=float(page_scores(model, pages).sum()))


def click_rate_curve(pages: Pages, rows: Bools, usable: Bools) -> Curve:
    """Click rates of these rows relative to the first position's; empty if that has no click."""
    rates, errors = _position_rates(pages, rows, usable)
    if not rates[usable][0] > 0:
        return {}
    logs = np.log(np.maximum(rates / rates[usable][0], 1e-12))
    return curve(np.array(pages.positions)[usable].tolist(), logs[usable], errors[usable])


def _position_rates(pages: Pages, rows: Bools, usable: Bools) -> tuple[Floats, Floats]:
    """Each position's click rate, and the standard error of the log of its ratio to the first's."""
    shown = np.maximum(np.bincount(pages.slot[rows], pages.weights(rows), len(usable)), 1)
    clicked = rows & pages.chosen
    clicks = np.bincount(pages.slot[clicked], pages.weights(clicked), len(usable))
    variance = (1.0 - clicks / shown) / np.maximum(clicks, 0.5)
    errors = np.sqrt(variance + variance[usable][0])
    errors[usable.argmax()] = 0.0
    return clicks / shown, errors


def _capped_revenues(pages: Pages) -> Floats:
    revenue = item_revenues(pages)
    if pages.price is None:
        return revenue
    return np.minimum(revenue / float(np.nanquantile(pages.price, 0.95)), 1.0)
