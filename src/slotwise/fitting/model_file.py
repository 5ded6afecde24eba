"""model.json. docs/reference.md describes the format; its names never change within a version."""

import base64
import json
import os
import zlib
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slotwise._files import read_json, replacing
from slotwise.errors import InputError
from slotwise.fitting.model import Forecast, Model, Pairs
from slotwise.fitting.synergy import Verdict
from slotwise.fitting.terms import Term

FORMAT_VERSION = 1

_PLAIN = ("method", "_from_zero", "_source", "_columns", "pages", "log_likelihood", "converged")
_PLAIN_TOO = ("no_purchase_share", "notes", "counts", "_synergy_variance", "_positions", "items")
_ARRAYS = {  # field: its type, and the list that it runs beside
    "_usable": (np.bool_, "positions"),
    "_slot_effects": (np.float64, "positions"),
    "_slot_errors": (np.float64, "positions"),
    "_weights": (np.float64, "terms"),
    "_weight_errors": (np.float64, "terms"),
    "appeal": (np.float64, "items"),
    "revenue": (np.float64, "items"),
    "_shown": (np.int64, "items"),
    "_appeal_errors": (np.float64, "items"),
    "_item_effects": (np.float64, "items"),
}
_PAIRS = {"item": "<i4", "slot": "<i4", "wins": "<f4", "exposure": "<f4"}


def save(model: Model, path: str | os.PathLike[str]) -> None:
    content: dict[str, Any] = {"format": "slotwise-model", "format_version": FORMAT_VERSION}
    # For people and other programs; `load` works these two out again.
    content |= {"position_effects": model.position_effects, "coefficients": model.coefficients}
    content |= {name.lstrip("_"): getattr(model, name) for name in _PLAIN + _PLAIN_TOO}
    content |= {name.lstrip("_"): getattr(model, name).tolist() for name in _ARRAYS}
    content |= {
        "terms": [asdict(term) for term in model._terms],
        "verdict": model._verdict and asdict(model._verdict),
        "forecast": model._forecast and asdict(model._forecast),
        "group_curves": model.group_curves,
        "pairs": {
            name: _packed(getattr(model._pairs, name), kind) for name, kind in _PAIRS.items()
        },
    }
    lines = (
        f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}"
        for key, value in content.items()
    )
    with replacing(Path(path)) as draft:
        draft.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def load(path: str | os.PathLike[str]) -> Model:
    return from_content(read_json(path), str(path))


def is_model(content: Any) -> bool:
    return isinstance(content, dict) and content.get("format") == "slotwise-model"


def from_content(content: Any, name: str) -> Model:
    if not is_model(content):
        raise InputError(f"{name} is not a model written by slotwise fit.")
    if content.get("format_version") != FORMAT_VERSION:
        raise InputError(
            f"{name} has format version {content.get('format_version')!r}, and this slotwise reads "
            f"up to {FORMAT_VERSION}. Upgrade slotwise."
        )
    try:
        return _model(content)
    except (KeyError, TypeError, ValueError, AttributeError, zlib.error) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{name} is damaged: {cause}.") from None


def _model(content: dict[str, Any]) -> Model:
    fields = {name: content[name.lstrip("_")] for name in _PLAIN + _PLAIN_TOO}
    for name, (kind, beside) in _ARRAYS.items():
        array = fields[name] = np.array(content[name.lstrip("_")], kind)
        if array.shape != (len(content[beside]),) or not np.isfinite(array).all():
            raise ValueError(f"{name.lstrip('_')} must hold a number for each of the {beside}")
    pairs = Pairs(
        **{name: _unpacked(content["pairs"][name], kind) for name, kind in _PAIRS.items()}
    )
    if pairs.item.max() >= len(content["items"]) or pairs.slot.max() >= len(content["positions"]):
        raise ValueError("its pairs name items or positions that it does not have")
    if not fields["_usable"].any():
        raise ValueError("it has no usable position")
    return Model(
        **fields,
        _pairs=pairs,
        _terms=[Term(**term) for term in content["terms"]],
        _verdict=content["verdict"] and Verdict(**content["verdict"]),
        _forecast=content["forecast"] and Forecast(**content["forecast"]),
        group_curves={
            group: {int(position): tuple(effect) for position, effect in curve.items()}
            for group, curve in content["group_curves"].items()
        },
    )


def _packed(array: NDArray[Any], kind: str) -> str:
    """There can be millions of pairs: as JSON numbers they would take longer than the fit."""
    return base64.b64encode(zlib.compress(array.astype(kind).tobytes(), 1)).decode()


def _unpacked(text: str, kind: str) -> Any:
    return np.frombuffer(zlib.decompress(base64.b64decode(text)), kind)
