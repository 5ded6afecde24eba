"""A model's log-likelihood on pages that it was not fitted to."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from slotwise._arrays import Floats
from slotwise.errors import InputError
from slotwise.fitting.fitted import Fitted
from slotwise.fitting.kernels import Design
from slotwise.fitting.markets import rows_of, synergy_factors
from slotwise.fitting.objective import Objective
from slotwise.fitting.synergy import NO_SYNERGY
from slotwise.fitting.terms import kinds_of, term_matrix
from slotwise.logs.names import AUTO, ROWS
from slotwise.logs.options import LogOptions
from slotwise.logs.pages import Pages, read_pages


def request_like(fitted: Fitted, options: LogOptions) -> LogOptions:
    """With the model's features, and with its columns where the log has them."""
    kinds = kinds_of(fitted.terms)
    return replace(options, features=list(kinds), categorical=kinds, usual=fitted.own_columns)


def score(fitted: Fitted, log: Any, where: Mapping[str, Any], encoding: str | None) -> float:
    absent: Any = {role: None for role in ("page", "position") if not fitted.columns[role]}
    options = LogOptions(**absent, where=where, encoding=encoding, from_zero=fitted.from_zero)
    price = None if fitted.form == ROWS else AUTO  # other forms give it to the features
    pages = read_pages(log, request_like(fitted, replace(options, price=price)))
    scores = page_scores(fitted, pages)
    if len(scores) == 0:
        raise InputError(
            "This model gives only relative effects, and no page of the log has a choice."
        )
    return float(scores.sum() / (len(scores) if pages.weight is None else pages.weight.sum()))


def page_scores(fitted: Fitted, pages: Pages) -> Floats:
    """A position that the model has not seen takes its effect from those on either side."""
    rows, draws, synergy = rows_of(fitted, pages.items), fitted.draws, NO_SYNERGY
    relative = fitted.no_purchase_share is not None
    included = pages.choices > 0 if relative else np.ones(len(pages), np.bool_)
    if fitted.kind == "general":
        factors = np.column_stack([synergy_factors(fitted, rows), np.ones(len(rows))])
        columns = {position: column for column, position in enumerate(fitted.positions)}
        synergy = np.ascontiguousarray(factors[:, [columns.get(at, -1) for at in pages.positions]])
    design = Design(
        *(pages.starts, pages.item, pages.slot, pages.chosen),
        features=term_matrix(pages.features, len(pages.item), fitted.terms),
        weight=np.where(included, draws if pages.weight is None else pages.weight, 0.0),
        synergy=synergy,
        slots=len(pages.positions),
        items=len(rows),
        outside=float(not relative),
        share=1.0 / draws if draws > 1.0 else 0.0,
    )
    objective = Objective(design)
    slot_effects = np.interp(pages.positions, fitted.positions, fitted.slot_effects) - np.log(draws)
    item_effects = np.where(rows >= 0, fitted.effects.items[rows], 0.0)
    objective.evaluate(np.concatenate([slot_effects, fitted.effects.weights, item_effects]))
    return objective.page_scores[included]
