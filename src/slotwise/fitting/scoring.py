"""A model's log-likelihood on pages that it was not fitted to."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from slotwise._arrays import Floats
from slotwise.errors import InputError
from slotwise.fitting.kernels import Design
from slotwise.fitting.model import Model
from slotwise.fitting.objective import Objective
from slotwise.fitting.terms import term_matrix
from slotwise.logs.pages import Pages, read_pages
from slotwise.logs.rows import Request


def score(model: Model, log: Any, where: Mapping[str, Any]) -> float:
    categorical = dict.fromkeys((term.feature for term in model._terms), False)
    categorical |= {term.feature: True for term in model._terms if term.category is not None}
    columns: dict[str, Any] = model._columns | {"price": None, "by": None}
    request = Request(
        **columns,
        features=list(categorical),
        where=where,
        categorical=categorical,
        from_zero=model._from_zero,
    )
    scores = page_scores(model, read_pages(log, request))
    if len(scores) == 0:
        raise InputError(
            "This model gives only relative effects, and no page of the log has a choice."
        )
    return float(scores.mean())


def page_scores(model: Model, pages: Pages) -> Floats:
    """A position that the model has not seen takes its effect from those on either side."""
    rows = model._rows_of(pages.items)
    relative = model.no_purchase_share is not None
    included = pages.choices() > 0 if relative else np.ones(len(pages), np.bool_)
    synergy = np.empty((0, 0))
    if model.kind == "general":
        factors = np.column_stack([model._synergy(rows), np.ones(len(rows))])
        columns = {position: column for column, position in enumerate(model._positions)}
        synergy = np.ascontiguousarray(factors[:, [columns.get(at, -1) for at in pages.positions]])
    features, sizes = term_matrix(pages, model._terms), (len(pages.positions), len(rows))
    objective = Objective(
        Design(
            pages.starts,
            pages.item,
            pages.slot,
            pages.chosen,
            features,
            included,
            synergy,
            *sizes,
            float(not relative),
        )
    )
    slot_effects = np.interp(pages.positions, model._positions, model._slot_effects)
    item_effects = np.where(rows >= 0, model._item_effects[rows], 0.0)
    objective.evaluate(np.concatenate([slot_effects, model._weights, item_effects]))
    return objective.page_scores[included]
