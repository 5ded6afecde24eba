"""The report of a fit, for someone who is not a statistician."""

from pathlib import Path
from typing import Any

import numpy as np

from slotwise._files import write_csv
from slotwise.fitting.model import Z95, Model
from slotwise.optimizer import optimize
from slotwise.reports.figures import position_figure
from slotwise.reports.page import embedded, write_page

_LISTED = 12
_RARELY = 30  # times shown


def write_fit(model: Model, folder: Path, slots: int | None) -> None:
    items = _item_rows(model)
    write_csv(folder / "items.csv", ["item", "shown", "price", "appeal", "low", "high"], items)
    has_positions = model._columns["position"] is not None
    layout = _best_layout(model, slots)
    shown = [times for _, item, _, times in layout if item is not None]
    write_page(
        folder / "report.html",
        "fit.html",
        model=model,
        source=model._source,
        columns={role: column for role, column in model._columns.items() if column},
        rows=int(model._shown.sum()),
        revenue_note=model._revenue_note(),
        forecast=model._forecast,
        verdict=model._verdict,
        slots=[slot[:3] for slot in layout],
        rarely_shown=int(np.median(shown)) if shown and np.median(shown) < _RARELY else None,
        curve=embedded(position_figure({"all": model._curve()})) if has_positions else None,
        groups=_group_figure(model),
        strongest=items[:_LISTED],
        features=_feature_rows(model),
        heat_map=_heat_map(model) if model._verdict else None,
    )


def _item_rows(model: Model) -> list[tuple[Any, ...]]:
    """Strongest first, by the low end of the interval, so that luck does not top the list."""
    margin = np.exp(np.minimum(Z95 * model._appeal_errors, 50.0))
    low, high = model.appeal / margin, model.appeal * margin
    order = np.argsort(-low, kind="stable")
    columns = (
        column[order].tolist() for column in (model._shown, model.revenue, model.appeal, low, high)
    )
    return list(zip((model.items[row] for row in order), *columns, strict=True))


def _best_layout(model: Model, slots: int | None) -> list[tuple[int, str | None, float, int]]:
    """Each slot's position, item, price and times shown."""
    market = model.market(slots=model._report_slots(slots))
    return [
        (position, None if row < 0 else model.items[row], model.revenue[row], model._shown[row])
        for position, row in zip(market.positions, optimize(market).items, strict=True)
    ]


def _group_figure(model: Model) -> str | None:
    curves = {name: curve for name, curve in model.group_curves.items() if curve}
    return embedded(position_figure(curves)) if curves else None


def _feature_rows(model: Model) -> list[tuple[Any, ...]]:
    errors = model.standard_errors
    return [
        (name, value, errors[name], abs(value) > Z95 * errors[name])
        for name, value in model.coefficients.items()
    ]


def _heat_map(model: Model) -> dict[str, Any]:
    """The most shown items in the first positions. A pair never shown has no factor."""
    rows = np.argsort(-model._shown, kind="stable")[:_LISTED]
    columns, positions = (part[:15] for part in model._first_slots(None))
    factors = np.where(model._pair_counts(rows)[1] > 0, model._synergy(rows), np.nan)[:, columns]
    cells = [
        [(factor, _colour(factor)) if factor > 0 else None for factor in row] for row in factors
    ]
    return {
        "positions": positions,
        "rows": list(zip((model.items[row] for row in rows), cells, strict=True)),
    }


def _colour(factor: float) -> str:
    strength = 0.7 * min(abs(np.log2(factor)), 1.0)
    return f"rgba({'0,114,178' if factor > 1 else '213,94,0'},{strength:.2f})"
