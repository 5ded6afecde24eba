"""Packed evidence, carried over to other slots or to fewer columns."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from slotwise._arrays import Bools, Floats
from slotwise.policies.auto.saving import CONVERSION_PREFIX, NAMED
from slotwise.policies.auto.state import FIRST_COLUMN, Stage

Packed = dict[str, NDArray[Any]]


def keep_columns(arrays: Packed, item: Bools, candidate: Bools, context: Bools) -> None:
    """What a dropped column explained is left to the products' own appeals."""
    for prefix, kept in (
        ("", (item, candidate, context)),
        (CONVERSION_PREFIX, (np.append(True, item), candidate, context[:0])),
    ):
        for kind, mask in zip(("item", "candidate", "context"), kept, strict=True):
            for part in ("groups", "numeric"):
                name = f"{prefix}{kind}_columns.{part}"
                arrays[name] = arrays[name][mask]
        moving = np.append(np.ones(FIRST_COLUMN, np.bool_), candidate)
        features = np.append(moving, kept[0])
        shared = np.append(np.ones(len(arrays[f"{prefix}fit.log_reach"]), np.bool_), features)
        held_still = np.where(shared, 0.0, arrays[f"{prefix}fit.shared"])
        score = arrays[f"{prefix}pooled.score"]
        arrays[f"{prefix}pooled.score"] = score - _information(arrays, prefix) @ held_still
        masks = {"R": moving, "F": features, "S": shared, "D": candidate, "C": kept[2]}
        for name, axes in NAMED.items():
            for axis, letter in enumerate(axes):
                if letter in masks:
                    arrays[prefix + name] = arrays[prefix + name].compress(masks[letter], axis)


def change_slots(arrays: Packed, fresh: Stage) -> None:
    """`fresh` has the new slots and no evidence. Its prior of the position curve is taken over."""
    before, after = len(arrays["fit.log_reach"]), len(fresh.fit.log_reach)
    shared, last = arrays["fit.shared"], min(before, after) - 1
    if after < before:
        _fold_into_slot(arrays, last, before)
    for name, axes in NAMED.items():
        for axis, letter in enumerate(axes):
            if letter in "KSW":
                first = int(letter == "W")  # the page's row comes before the slots'
                kept = np.delete(arrays[name], range(first + after, first + before), axis)
                more = [first + last + 1] * (after - before)
                arrays[name] = np.insert(kept, np.array(more, np.int64), 0.0, axis)
    curve = fresh.fit.prior_mean[:after]
    arrays["fit.shared"][last:after] = shared[last] + curve[last:] - curve[last]
    arrays["fit.prior_mean"][:after] = curve + shared[0] - curve[0]
    arrays["fit.prior_precision"][:after, :after] = fresh.fit.prior_precision[:after, :after]
    added = np.arange(last + 1, after)
    arrays["fit.covariance"][added, added] = fresh.fit.covariance[added, added]
    arrays["fit.log_reach"][:] = 0.0
    arrays["totals"] = arrays["totals"].copy()
    for name in ("roughness", "knows_curve"):
        arrays["totals"][name] = fresh.totals[name]


def _fold_into_slot(arrays: Packed, last: int, slots: int) -> None:
    """Showings further down count as fewer showings in the last slot that stays."""
    shared = arrays["fit.shared"]
    below = np.zeros(len(shared))
    below[last:slots] = shared[last:slots] - shared[last]
    worth = np.exp(below[last:slots])
    for name in ("wins", "logged_wins", "exposure", "logged_exposure", "lead"):
        table = arrays[f"evidence.{name}"]
        table[:, last] = (table[:, last:] * (1.0 if "wins" in name else worth)).sum(axis=1)
    tied = np.eye(len(shared))
    tied[last:slots, last] = 1.0
    information = _information(arrays, "")
    arrays["pooled.score"] = tied.T @ (arrays["pooled.score"] - information @ below)
    arrays["pooled.information"] = np.tril(tied.T @ information @ tied)


def _information(arrays: Packed, prefix: str) -> Floats:
    lower = np.tril(arrays[f"{prefix}pooled.information"])
    return np.asarray(lower + np.tril(lower, -1).T)
