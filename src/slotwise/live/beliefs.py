"""What a placement's learner believes, by product id, for the dashboard and `Ranker.estimates`."""

from dataclasses import asdict
from typing import Any

import numpy as np

from slotwise._arrays import EMPTY
from slotwise.live.learner import Learner
from slotwise.optimizer import best_under
from slotwise.policies.auto import Auto
from slotwise.policies.auto.estimates import Interval


def beliefs(learner: Learner, most_products: int | None) -> dict[str, Any]:
    """Only `auto` has estimates. Another policy gives the layout that it would show now."""
    catalog, policy = learner.catalog, learner.policy
    estimates = policy.estimates() if isinstance(policy, Auto) else None
    attraction = estimates.attraction.estimate if estimates else policy.indices()
    prices = np.array(catalog.prices)
    best = best_under(catalog.rules, np.ascontiguousarray(attraction), prices)
    result: dict[str, Any] = {
        "settings": asdict(learner.settings),
        "layout": [
            None if at == EMPTY else {"item": catalog.ids[at], "price": catalog.prices[at]}
            for at in best.items
        ],
        "history": learner.tally.history(),
        "expected_revenue": None,
        "synergy": None,
        **{
            key: [] for key in ("position_effects", "products", "item_features", "context_features")
        },
    }
    if not isinstance(policy, Auto) or estimates is None:
        return result
    worth = estimates.appeal.estimate * prices
    order = [at for at in np.argsort(-worth, kind="stable").tolist() if catalog.rules.free[at]]
    by_feature = policy.feature_effects()
    by_context = zip(learner.context.labels(), *policy.context_effects(), strict=True)
    return result | {
        "expected_revenue": best.revenue,
        "synergy": estimates.synergy,
        "position_effects": [
            _at(estimates.position_effects, slot) for slot in range(len(best.items))
        ],
        "products": [
            {"item": catalog.ids[at], "price": catalog.prices[at], **_at(estimates.appeal, at)}
            for at in order[:most_products]
        ],
        "item_features": [
            {"feature": label, **_at(by_feature, at)}
            for at, label in enumerate(catalog.vocabulary.labels())
        ],
        "context_features": [
            {
                "feature": label,
                "buying": float(buying),
                "positions": float(positions),
                "tastes": float(tastes),
            }
            for label, buying, positions, tastes in by_context
        ],
    }


def _at(interval: Interval, index: int) -> dict[str, float]:
    return {name: float(values[index]) for name, values in interval._asdict().items()}
