"""A state as named arrays: to save, or to carry into a state of another shape."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slotwise._arrays import Bools, Ints
from slotwise.features import Columns
from slotwise.policies.auto import fields
from slotwise.policies.auto.effects.features import FIRST_COLUMN
from slotwise.policies.auto.fields import Arrays
from slotwise.policies.auto.starting import Kinds
from slotwise.policies.auto.steps import State

Packed = Mapping[str, NDArray[Any]]
_CURVE = "funnel.page.regression."


def pack(state: State, kinds: Kinds) -> Arrays:
    known = np.flatnonzero(state.funnel.page.products.seen)
    arrays = fields.pack(state, known) | {"known": known}
    for kind, columns in kinds._asdict().items():
        arrays |= {f"{kind}_columns.{name}": array for name, array in vars(columns).items()}
    for name in ("page", "conversion"):  # an unseen product needs its features too
        arrays[f"{name}_centres"] = getattr(state.funnel, name).effects.features.centre
    return arrays


def kinds_in(arrays: Packed) -> Kinds:
    names = (f"{kind}_columns" for kind in Kinds._fields)
    return Kinds(*(Columns(arrays[f"{name}.groups"], arrays[f"{name}.numeric"]) for name in names))


def unpack(arrays: Packed, state: State, kept: list[Bools] | None = None) -> None:
    """The state may have more products, other slots, and more columns after those `kept`.

    What a dropped column explained is left to the products' own appeals.
    """
    kept = kept or [np.ones(len(columns.groups), np.bool_) for columns in kinds_in(arrays)]
    (items, sent, context), page = map(_places, kept), state.funnel.page
    before, after = len(arrays[f"{_CURVE}log_effects"]), len(page.slot_factors)
    first_item, slots = (
        FIRST_COLUMN + len(page.effects.features.numeric),
        _places(np.arange(before) < after),
    )
    features = np.r_[:FIRST_COLUMN, _shifted(sent, FIRST_COLUMN), _shifted(items, first_item)]
    places = {"N": arrays["known"], "K": slots, "F": features, "D": sent, "C": context}
    places |= {"S": np.r_[slots, _shifted(features, after)], "T": np.r_[0, _shifted(features, 1)]}
    for name in ("page", "conversion"):
        centres, own = arrays[f"{name}_centres"][:-1], getattr(state.funnel, name).effects.features
        own.centre[: len(centres), features[features >= 0]] = centres[:, features >= 0]
    fields.unpack(arrays, state, places)


def fit_to_slots(arrays: Arrays, fresh: State) -> None:
    """Showings further down count as fewer in the last slot that stays. New ones take the prior."""
    logs, prior = arrays[f"{_CURVE}log_effects"], fresh.funnel.page.regression
    last, curve = min(len(logs), len(prior.prior_mean)) - 1, prior.prior_mean.copy()
    for path, field in fields.table(State):
        if field.axes == "NK" and path in arrays:
            weights = 1.0 if path.endswith("wins") else np.exp(logs[last:] - logs[last])
            arrays[path][:, last] = (arrays[path][:, last:] * weights).sum(axis=1)
    prior.log_effects[:] = logs[last] + curve - curve[last]
    prior.prior_mean[:] = logs[0] + curve - curve[0]
    del arrays[f"{_CURVE}prior_mean"], arrays[f"{_CURVE}knows_curve"]


def _places(kept: Bools) -> Ints:
    return np.where(kept, np.cumsum(kept) - 1, -1)


def _shifted(places: Ints, by: int) -> Ints:
    return np.where(places >= 0, places + by, -1)
