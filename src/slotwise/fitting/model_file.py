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
from slotwise.fitting.fitted import (
    Conversion,
    Dearness,
    Effects,
    Evaluation,
    Fitted,
    Forecast,
    Pairs,
    Term,
    Verdict,
)

FORMAT_VERSION = 2

_PLAIN = (
    *("method", "from_zero", "source", "columns", "pages", "log_likelihood", "converged"),
    *("no_purchase_share", "notes", "counts", "synergy_variance", "positions", "items"),
)
_SINCE_2 = (
    "form",
    "logged_revenue",
    "no_forecast",
    "no_check",
    "has_intervals",
    "draws",
    "order_size",
)
_ARRAYS = {  # field: its type, and the list that it runs beside
    "usable": (np.bool_, "positions"),
    "slot_effects": (np.float64, "positions"),
    "slot_errors": (np.float64, "positions"),
    "weight_errors": (np.float64, "terms"),
    "appeal": (np.float64, "items"),
    "revenue": (np.float64, "items"),
    "shown": (np.int64, "items"),
    "appeal_errors": (np.float64, "items"),
}
_RECORDS = {"verdict": Verdict, "forecast": Forecast, "check": Evaluation, "dearness": Dearness}
_PAIRS = {"item": "<i4", "slot": "<i4", "wins": "<f4", "exposure": "<f4"}


def save(fitted: Fitted, summary: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """The summary is for people and other programs, and is not read back."""
    content = {"format": "slotwise-model", "format_version": FORMAT_VERSION, **summary}
    content |= {name: getattr(fitted, name) for name in (*_PLAIN, *_SINCE_2, "group_curves")}
    content |= {name: getattr(fitted, name).tolist() for name in _ARRAYS}
    content |= {name: (record := getattr(fitted, name)) and asdict(record) for name in _RECORDS}
    content |= _written(fitted.effects)
    conversion, prints = fitted.conversion, fitted.fingerprints
    content |= {
        "conversion": conversion
        and {
            "level": conversion.level,
            "rates": conversion.rates.tolist(),
            "purchases": conversion.purchases.tolist(),
            **_written(conversion.effects),
        },
        "terms": [asdict(term) for term in fitted.terms],
        "pairs": {
            name: _packed(getattr(fitted.pairs, name), kind) for name, kind in _PAIRS.items()
        },
        "fingerprints": None if prints is None else _packed(prints, "<u8"),
    }
    lines = (
        f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}"
        for key, value in content.items()
    )
    with replacing(Path(path)) as draft:
        draft.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def _written(effects: Effects) -> dict[str, Any]:
    return {
        "item_effects": effects.items.tolist(),
        "weights": effects.weights.tolist(),
        "dearness_effect": effects.dearness,
    }


def load(path: str | os.PathLike[str]) -> Fitted:
    return from_content(read_json(path), str(path))


def is_model(content: Any) -> bool:
    return isinstance(content, dict) and content.get("format") == "slotwise-model"


def from_content(content: Any, name: str) -> Fitted:
    if not is_model(content):
        raise InputError(f"{name} is not a model written by slotwise fit.")
    if content.get("format_version") not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{name} has format version {content.get('format_version')!r}, and this slotwise reads "
            f"up to {FORMAT_VERSION}. Upgrade slotwise."
        )
    try:
        return _fitted(content)
    except (KeyError, TypeError, ValueError, AttributeError, zlib.error) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{name} is damaged: {cause}.") from None


def _fitted(content: dict[str, Any]) -> Fitted:
    def array(holder: dict[str, Any], name: str, beside: str, kind: Any = np.float64) -> Any:
        values = np.array(holder[name], kind)
        if values.shape != (len(content[beside]),) or not np.isfinite(values).all():
            raise ValueError(f"{name} must hold a number for each of the {beside}")
        return values

    def effects(holder: dict[str, Any]) -> Effects:
        arrays = array(holder, "item_effects", "items"), array(holder, "weights", "terms")
        return Effects(*arrays, float(holder.get("dearness_effect", 0.0)))

    names = _PLAIN + (_SINCE_2 if content["format_version"] > 1 else ())
    fields = {name: content[name] for name in names}
    fields |= {name: array(content, name, beside, kind) for name, (kind, beside) in _ARRAYS.items()}
    fields |= {name: kind(**content[name]) for name, kind in _RECORDS.items() if content.get(name)}
    if second := content.get("conversion"):
        counts = array(second, "rates", "items"), array(second, "purchases", "items")
        fields["conversion"] = Conversion(float(second["level"]), effects(second), *counts)
    if content.get("fingerprints"):
        fields["fingerprints"] = _unpacked(content["fingerprints"], "<u8")
    pairs = Pairs(
        **{name: _unpacked(content["pairs"][name], kind) for name, kind in _PAIRS.items()}
    )
    if pairs.item.max() >= len(content["items"]) or pairs.slot.max() >= len(content["positions"]):
        raise ValueError("its pairs name items or positions that it does not have")
    if not fields["usable"].any():
        raise ValueError("it has no usable position")
    return Fitted(
        **fields,
        effects=effects(content),
        pairs=pairs,
        terms=[Term(**term) for term in content["terms"]],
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
