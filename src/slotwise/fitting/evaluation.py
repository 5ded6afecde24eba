"""What would this other order have earned on my log?"""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from slotwise._arrays import Floats
from slotwise.errors import InputError, SlotwiseWarning, quoted, unknown
from slotwise.fitting.fingerprints import among
from slotwise.fitting.fitted import Evaluation, Fitted
from slotwise.fitting.likelihood import fit_stages
from slotwise.fitting.markets import rows_of
from slotwise.fitting.ranking import row_values
from slotwise.fitting.reordering import GOALS, Order, held_out_order, judge
from slotwise.fitting.scoring import request_like
from slotwise.fitting.terms import kinds_of
from slotwise.logs.findings import Findings
from slotwise.logs.names import AUTO, Column
from slotwise.logs.options import LogOptions
from slotwise.logs.pages import Pages, read_pages

_ENOUGH_NEW = 0.2  # of the pages, to judge a model on those alone


def evaluate(
    log: Any,
    order: str | Fitted,
    *,
    goal: str = "revenue",
    page: Column = AUTO,
    item: Column = AUTO,
    position: Column = AUTO,
    chosen: Column = AUTO,
    price: Column = AUTO,
    purchase: Column = AUTO,
    where: Mapping[str, Any] | None = None,
    encoding: str | None = None,
) -> Evaluation:
    """What another order of each page's own products would have brought, against the log's.

    `order` is a column, highest first, or a Model. `goal` is revenue, purchases or clicks, and the
    other arguments are `fit`'s. Some of the log's pages must have been shuffled, or it is refused.
    Each of the result's `notes` is also given as a SlotwiseWarning.
    """
    if goal not in GOALS:
        raise unknown("goal", goal, GOALS)
    roles = page, item, position, chosen, price, purchase
    options = LogOptions(*roles, where=where or {}, encoding=encoding)
    if isinstance(order, Fitted):
        pages = read_pages(log, request_like(order, options))
        judged = _by_model(order, pages, goal)
    elif isinstance(order, str):
        pages = read_pages(log, replace(options, features=[order], categorical={order: False}))
        judged = Order(pages, _by_column(pages, order))
    else:
        raise InputError(f"order must be a column's name or a Model, not {quoted(order)}.")
    result = judge(judged, goal)
    result.notes[:0] = pages.findings.notes
    if pages.price is None and goal == "revenue":
        result.notes.append("The log has no prices, so every sale counts as a revenue of 1.")
    for note in result.notes:
        warnings.warn(note, SlotwiseWarning, stacklevel=2)
    return result


def _by_column(pages: Pages, order: str) -> Floats:
    scores = np.asarray(pages.features.pop(order), np.float64)
    if np.isnan(scores).all():
        raise InputError(f"{pages.source}: column {order!r}, the order, is empty.")
    pages.findings.count("missing_order", np.isnan(scores).sum(), f"Rows with no {order}, put last")
    return scores


def _by_model(model: Fitted, pages: Pages, goal: str) -> Order:
    """Never on a page that it was fitted to, where its luck would pass for skill."""
    rows = rows_of(model, pages.items)
    if pages.ids is not None:
        spelt = [model.items[at] if at >= 0 else pages.items[n] for n, at in enumerate(rows)]
        seen = _seen_by(model, replace(pages, items=spelt))  # an older model may have 7.0 for 7
        if 1.0 - seen.mean() < _ENOUGH_NEW:
            return _cross_fitted(model, pages, goal)
        what = "Pages that the model was fitted to, left out"
        pages.findings.count("fitted_pages", seen.sum(), what)
        pages = pages.only(~seen)
    rows, prices = rows[pages.item], pages.prices_of(slice(None))
    prices = prices if pages.price is not None else 0.0 * prices
    return Order(pages, row_values(model, rows, pages.features, prices, goal))


def _seen_by(model: Fitted, pages: Pages) -> Any:
    if model.items == pages.items and np.array_equal(model.shown, pages.shown):
        wins = np.bincount(model.pairs.item, model.pairs.wins, len(model.items))
        if np.allclose(wins, np.bincount(pages.item, pages.chosen)):  # only its page ids differ
            return np.ones(len(pages), np.bool_)
    if model.fingerprints is None:
        raise InputError(
            "The model does not know which pages it was fitted to, and must not be judged on them. "
            "Fit it again, to a log with page ids."
        )
    return among(pages, model.fingerprints)


def _cross_fitted(model: Fitted, pages: Pages, goal: str) -> Order:
    if model.method != "likelihood":
        raise InputError("The model was fitted to these pages. Judge it on others.")
    own = {name: pages.features[name] for name in kinds_of(model.terms)}
    as_fitted = replace(pages, features=own, findings=Findings())
    stages = fit_stages(as_fitted, model.has_item_effects)[0]
    pages.findings.notes.append(
        "The model was fitted to these pages. So each fifth of them was judged by the same kind of "
        "fit to the other four."
    )
    return held_out_order(stages, stages.folds(every=True), goal)._replace(pages=pages)
