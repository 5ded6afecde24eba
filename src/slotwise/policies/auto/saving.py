"""The evidence and the fit as named arrays: to save, or to carry into a state of another shape."""

from collections.abc import Mapping
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slotwise._arrays import Ints
from slotwise.features import Columns
from slotwise.policies.auto.beginning import conversion_kinds
from slotwise.policies.auto.state import FIRST_COLUMN, PRICE, TOTALS, Funnel, Kinds, Stage
from slotwise.policies.requests import Candidates

Arrays = Mapping[str, NDArray[Any]]

# A letter for each axis. N: the products that were seen. K: the slots. W: the context's rows for
# the page, the slots and those products. F: the features, of which R move. S: shared parameters.
# D and C: the candidates' columns and the context's. A dot never changes.
_AXES = {
    "evidence": {
        **dict.fromkeys(("wins", "exposure", "logged_wins", "logged_exposure", "lead"), "NK"),
        **dict.fromkeys(("ranked", "usual_price", "response_score", "response_information"), "N"),
        **dict.fromkeys(("orders", "order_sizes"), "N"),
        "features": ".F",
    },
    "pooled": {
        **dict.fromkeys(("log_sizes", "size_counts"), "D"),
        **dict.fromkeys(("arrivals", "sightings"), "K"),
        "gain_slopes": "R",
        "score": "S",
        "information": "SS",
    },
    "fit": {
        **dict.fromkeys(("shared", "prior_mean"), "S"),
        **dict.fromkeys(("covariance", "prior_precision"), "SS"),
        "scales": "D",
        "log_reach": "K",
    },
    "context": {
        **dict.fromkeys(("score", "information", "centre", "effect", "variance"), "WC"),
        **dict.fromkeys(("weight", "offset", "resting_variance"), "W"),
        **dict.fromkeys(("moments", "prior_variance"), ".C"),
        "first_values": "C.",
        "typical": "C",
        "taste": "CF",
    },
}
CONVERSION_PREFIX = "conversion."
NAMED = {f"{part}.{name}": axes for part, table in _AXES.items() for name, axes in table.items()}


def pack(funnel: Funnel, kinds: Kinds) -> dict[str, NDArray[Any]]:
    second = _pack_stage(funnel.conversion, conversion_kinds(kinds))
    arrays = _pack_stage(funnel.first, kinds) | {"tracking": funnel.tracking}
    return arrays | {CONVERSION_PREFIX + name: array for name, array in second.items()}


def unpack(arrays: Arrays, funnel: Funnel) -> None:
    """Write what was packed into a new state, which may have more products and columns."""
    names = [name for name in arrays if name.startswith(CONVERSION_PREFIX)]
    _unpack_stage(arrays, funnel.first)
    _unpack_stage({n.removeprefix(CONVERSION_PREFIX): arrays[n] for n in names}, funnel.conversion)
    funnel.tracking[:] = arrays["tracking"]


def _pack_stage(state: Stage, kinds: Kinds) -> dict[str, NDArray[Any]]:
    seen = np.flatnonzero(state.evidence.seen)
    places = _places(state, seen, np.arange(len(state.fit.groups)))
    arrays = {"totals": state.totals, "seen": seen}
    for name, axes in NAMED.items():
        whole = attrgetter(name)(state)
        arrays[name] = whole[places[axes[0]]] if axes[0] in "NW" else whole
    for kind, columns in kinds._asdict().items():
        arrays |= {f"{kind}_columns.{name}": array for name, array in vars(columns).items()}
    return arrays


def kinds_in(arrays: Arrays) -> Kinds:
    return Kinds(
        *(
            Columns(arrays[f"{kind}_columns.groups"], arrays[f"{kind}_columns.numeric"])
            for kind in Kinds._fields
        )
    )


def _unpack_stage(arrays: Arrays, state: Stage) -> None:
    kinds, first_item = kinds_in(arrays), FIRST_COLUMN + len(state.fit.scales)
    moving = np.arange(FIRST_COLUMN + len(kinds.candidate.groups))
    features = np.concatenate([moving, first_item + np.arange(len(kinds.item.groups))])
    _write(
        {name: arrays[name] for name in NAMED}, arrays["totals"], arrays["seen"], features, state
    )


def kinds_in_format_1(arrays: Arrays) -> Kinds:
    groups = arrays["input._item_groups"]
    context = Columns(arrays["input._context_groups"], arrays["input._context_numeric"])
    return Kinds(Columns(groups, np.zeros(len(groups), np.bool_)), Columns(), context)


def unpack_format_1(arrays: Arrays, state: Stage, catalog: Candidates) -> None:
    """Format 1 had every product's row, no rank among its features, and the context by columns."""
    seen = np.flatnonzero(arrays["state.evidence.seen"])
    rows, found = _places(state, seen, seen), {}
    for name, axes in NAMED.items():
        old = arrays.get(f"state.{name}".replace(".fit.", ".posterior."))
        if old is not None:
            old = old.T if axes[0] == "W" else old
            found[name] = old[rows[axes[0]]] if axes[0] in "NW" else old
    found["context.moments"], found["context.typical"] = np.split(found["context.moments"], [3])
    found["context.typical"] = found["context.typical"][0]
    dearness = np.nan_to_num(catalog.log_prices - catalog.price_level)
    found["evidence.features"] = np.column_stack([dearness, arrays["input._item_features"]])
    found["evidence.usual_price"] = catalog.log_prices[seen]
    features = np.append(PRICE, np.arange(FIRST_COLUMN, len(state.fit.groups)))
    _write(found, arrays["state.totals"], seen, features, state)


def keep_indices_of_format_1(arrays: Arrays, state: Stage) -> None:
    """It goes on with the indices that it had, until their products are next refitted."""
    outlook, indices = state.outlook, arrays["state.hopes.indices"]
    outlook.indices[:-1], outlook.reach[:-1] = indices, (indices / outlook.effects).max(axis=1)
    outlook.source[:], outlook.factor[:] = np.arange(len(outlook.source)), 1.0


def _write(arrays: Arrays, totals: NDArray[Any], seen: Ints, features: Ints, state: Stage) -> None:
    places = _places(state, seen, features)
    # Format 1 also has `synergy_doubt`, which nothing reads.
    for name in set(totals.dtype.names or ()) & set(TOTALS.names or ()):
        state.totals[name] = totals[name]
    state.evidence.seen[seen] = True
    for name, array in arrays.items():
        axes = zip(NAMED[name], array.shape, strict=True)
        cells = np.ix_(*(places.get(axis, np.arange(size)) for axis, size in axes))
        attrgetter(name)(state)[cells] = array


def _places(state: Stage, seen: Ints, features: Ints) -> dict[str, Ints]:
    slots = len(state.outlook.effects)
    return {
        "N": seen,
        "W": np.concatenate([np.arange(1 + slots), 1 + slots + seen]),
        "F": features,
        "S": np.concatenate([np.arange(slots), slots + features]),
    }
