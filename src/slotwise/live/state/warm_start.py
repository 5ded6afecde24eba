"""A fitted model in a placement's terms: its products by their numbers, its features by column."""

from dataclasses import replace

import numpy as np

from slotwise.errors import InputError
from slotwise.features import Vocabulary, standardised
from slotwise.fitting.markets import rows_of
from slotwise.fitting.model import Model
from slotwise.live.state.catalog import Catalog
from slotwise.policies.base import History


def history_for(model: Model, catalog: Catalog, candidate: Vocabulary, slots: int) -> History:
    """The model's categories join `candidate`, and with no catalog its products get numbers."""
    coefficients = model.coefficients
    for name in candidate.names:
        labels = [label for label in coefficients if label.startswith(f"{name}=")]
        for value in [0.0] if name in coefficients else [x[len(name) + 1 :] for x in labels]:
            candidate.learn({name: value})
    by_item, by_candidate = (
        np.array([coefficients.get(label, 0.0) for label in vocabulary.labels()])
        for vocabulary in (catalog.vocabulary, candidate)
    )
    shares_features = by_item.any() or by_candidate.any()
    if catalog.ids and not shares_features and (rows_of(model, catalog.ids) < 0).all():
        raise InputError(
            f"The model and the catalog share no product id and no feature. The model has "
            f"{model.items[0]!r}, say, and the catalog {catalog.ids[0]!r}."
        )
    if not catalog.ids:  # then its products are expected as candidates
        most_shown = np.argsort(-model.shown, kind="stable")[: catalog.numbering.most_passing]
        for row in np.sort(most_shown).tolist():
            catalog.numbering.meet(model.items[row], float(model.revenue[row]), 0.0)
    deviations = standardised(catalog.encoded_features(), catalog.vocabulary.kinds().numeric)[1]
    return replace(
        model.history(list(catalog.numbering.numbers), slots),
        catalog=catalog.candidates,
        item_effects=by_item * deviations,
        candidate_effects=by_candidate,
    )
