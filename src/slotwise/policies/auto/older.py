"""The arrays of formats 1 and 2, under today's names. What has no place here is dropped."""

import numpy as np

from slotwise._arrays import Floats, Ints
from slotwise.policies.auto.effects.features import CLICKS, FIRST_COLUMN
from slotwise.policies.auto.effects.scales import FIRST_VALUES
from slotwise.policies.auto.fields import Arrays
from slotwise.policies.auto.saving import Packed
from slotwise.policies.requests import Candidates

_FIRST = 3  # their first column of the candidates'; today's has the shop's sales before it
_BELIEF = {
    "products": "evidence.wins evidence.exposure appeal_shape synergy_shape",
    "attention": "passes=no_purchases exposure rivalry pairs independent_pairs pooled.arrivals "
    "pooled.sightings",
    "regression": "knows_curve",
    "log": "trust visitors=logged_visitors wins=evidence.logged_wins passes=logged_no_purchases "
    "exposure=evidence.logged_exposure passing_exposure=logged_no_purchases",
    "effects.price": "usual=evidence.usual_price score=evidence.response_score "
    "information=evidence.response_information typical=price_response",
    "effects.features": "evidence.ranked",
    "effects.context": "context.typical",
    "effects.context.scales": "context.first_values",
}
_WHOLE = {
    "funnel": "offered freshness",
    "funnel.checkout": "evidence.orders sizes=evidence.order_sizes sizes_vary=has_sizes",
    "account": "evidence.lead usual=usual_earnings settled=settled_gain standing",
    "": "goal visitors last_refit next_refit last_value=level",
}


def from_format_2(saved: Packed) -> Arrays:
    known, old = saved["seen"], _flattened(saved, "")
    arrays = {name: saved[name] for name in saved if "_columns." in name} | _renamed(old, _WHOLE)
    arrays |= {"known": known} | _belief(old, "page")
    if "conversion.totals" in saved:
        second = _flattened(saved, "conversion.")
        rows = np.searchsorted(known, second["seen"])
        for name, array in second.items():  # it may have seen fewer products
            if name.startswith("evidence.") and name != "evidence.features":
                second[name] = np.full(
                    (len(known), *array.shape[1:]), np.nan if "usual" in name else 0.0
                )
                second[name][rows] = array
        arrays |= _belief(second | {"seen": known}, "conversion")
        counts = (
            old["evidence.orders"].sum(),
            old["evidence.order_sizes"].sum(),
            *old["size_squares"],
        )
        arrays["funnel.checkout.moments"] = np.array(counts)
        arrays["funnel.has_clicks"], arrays["funnel.has_order"] = (
            old["stage"],
            old["ordered_visitors"],
        )
        arrays["funnel.is_for_money"], arrays["funnel.needs_sale"] = (
            old["goal"] < 2,
            old["goal"] < 3,
        )
    return arrays | {"conversion_centres": arrays.get("conversion_centres", arrays["page_centres"])}


def from_format_1(saved: Packed, catalog: Candidates) -> Arrays:
    """It had every product's row, no rank among its features, and the context by columns."""
    old = {n.removeprefix("state.").replace("posterior.", "fit."): saved[n] for n in saved}
    known, slots = np.flatnonzero(old["evidence.seen"]), old["evidence.wins"].shape[1]
    for name in [name for name in old if name.startswith("evidence.")]:
        old[name] = old[name][known]
    for name in ("score", "information", "centre", "effect", "weight", "offset"):
        old[f"context.{name}"] = old[f"context.{name}"].T[np.r_[: 1 + slots, 1 + slots + known]]
    old["context.moments"], old["context.typical"] = (
        old["context.moments"][:3],
        old["context.moments"][3],
    )
    dearness, items = (
        np.nan_to_num(catalog.log_prices - catalog.price_level),
        old["input._item_groups"],
    )
    features = np.column_stack(
        [dearness, np.zeros((len(dearness), 2)), old["input._item_features"]]
    )
    for name in ("fit.shared", "fit.prior_mean"):
        old[name] = np.insert(old[name], [slots + 1] * 2, 0.0)
    old["context.taste"] = np.insert(old["context.taste"], [1, 1], 0.0, axis=1)
    old |= {"seen": known, "evidence.features": np.vstack([features, 0 * features[:1]])}
    old |= {"evidence.usual_price": catalog.log_prices[known], "fit.scales": np.ones(0)}
    old |= {"item_columns.groups": items, "item_columns.numeric": np.zeros(len(items), np.bool_)}
    old |= {"candidate_columns.groups": items[:0], "candidate_columns.numeric": items[:0] > 0}
    old |= {f"context_columns.{n}": old[f"input._context_{n}"] for n in ("groups", "numeric")}
    return from_format_2(old)


def _belief(old: Arrays, name: str) -> Arrays:
    slots, scales, known = old["evidence.wins"].shape[1], old["fit.scales"], old["seen"]
    sent, columns = len(scales), np.arange(old["evidence.features"].shape[1])
    if name == "conversion":  # its tie to clicks was its first item feature
        columns[CLICKS] = _FIRST + sent
        columns = np.delete(columns, _FIRST + sent)
    columns = np.insert(columns, [_FIRST] * (FIRST_COLUMN - _FIRST), 0)
    units = np.r_[np.ones(FIRST_COLUMN), scales, np.ones(len(columns) - FIRST_COLUMN - sent)]
    used = np.r_[1, 1, name == "conversion", 0, 0, np.ones(len(columns) - FIRST_COLUMN)]
    centres, shared = old["evidence.features"][:, columns] * units * used, old["fit.shared"]
    features = {"centre": centres[known], "coefficients": shared[slots + columns] / units * used}
    features["prior_mean"] = old["fit.prior_mean"][slots + columns] / units * used
    if "pooled.score" in old:
        lower, own = np.tril(old["pooled.information"]), np.ix_(slots + columns, slots + columns)
        information = lower + np.tril(lower, -1).T
        gradient = (old["pooled.score"] - information @ shared)[slots + columns]
        features["gradient"] = gradient * units * used
        features["information"] = information[own] * np.outer(units * used, units * used)
        features |= {"sizes.values": old["pooled.size_counts"], "sizes.mean": scales}
        features |= {
            "sizes.variance": scales**2,
            "sizes.first_values": np.outer(scales, np.ones(FIRST_VALUES)),
        }
    new = {f"effects.features.{key}": array for key, array in features.items()}
    new |= {"products.seen": known >= 0, "regression.log_effects": shared[:slots]}
    new["regression.prior_mean"] = old["fit.prior_mean"][:slots] - old.get("fit.log_reach", 0.0)
    if name == "page":
        new |= _context(old, slots, columns, used / units)
    new |= _renamed(old, _BELIEF)
    return {f"funnel.{name}.{path}": array for path, array in new.items()} | {
        f"{name}_centres": centres
    }


def _context(old: Arrays, slots: int, columns: Ints, per_unit: Floats) -> Arrays:
    new = {
        f"scales.{n}": row
        for n, row in zip(("values", "mean", "variance"), old["context.moments"], strict=True)
    }
    new["taste"] = old["context.taste"][:, columns] * per_unit
    blocks = {"page": slice(1), "slots": slice(1, 1 + slots), "products": slice(1 + slots, None)}
    for (block, rows), variance in zip(blocks.items(), old["context.prior_variance"], strict=True):
        new[f"{block}.prior_variance"] = variance
        for name in ("score", "information", "centre", "effect", "weight", "offset"):
            new[f"{block}.{name}"] = old[f"context.{name}"][rows]
    return {f"effects.context.{path}": array for path, array in new.items()}


def _flattened(saved: Packed, prefix: str) -> Arrays:
    """One stage's arrays, with each field of its records as an array of its own."""
    arrays = {name.removeprefix(prefix): saved[name] for name in saved if name.startswith(prefix)}
    for record in (arrays["totals"], arrays.get("tracking", arrays["totals"])):
        arrays |= {name: record[name] for name in record.dtype.names or ()}
    return arrays


def _renamed(old: Arrays, table: dict[str, str]) -> Arrays:
    """An entry is `new=old`, or just `old` if its last word is the new name."""
    new = {}
    for record, entries in table.items():
        for entry in entries.split():
            name, _, source = entry.rpartition("=")
            if source in old:
                new[f"{record}.{name or source.rpartition('.')[2]}".lstrip(".")] = old[source]
    return new
