"""What a placement's learner believes, by product id, for the dashboard and `Ranker.estimates`."""

from dataclasses import asdict
from itertools import count
from typing import Any

import numpy as np

from slotwise._arrays import EMPTY, Floats
from slotwise.live.reporting.moves import LEVEL, after_win, evidence
from slotwise.live.state.learner import Learner
from slotwise.market import layout_revenue
from slotwise.optimizer import best_under
from slotwise.optimizer.arranging import without_holes
from slotwise.optimizer.rules import Rules, no_rules
from slotwise.policies.auto.estimates import Interval
from slotwise.policies.auto.policy import Auto
from slotwise.policies.requests import Candidates

_LISTS = (
    "moves",
    "position_effects",
    "later_pages",
    "products",
    "item_features",
    "context_features",
    "candidate_features",
)


def beliefs(learner: Learner, most_products: int | None) -> dict[str, Any]:
    """Only `auto` has estimates. Another policy gives the layout that it would show now."""
    policy, (ids, prices, candidates, rules) = learner.policy, _known_products(learner)
    demand, weight = learner.demand.of(ids)
    candidates = candidates._replace(log_demand=demand, demand_weight=weight)
    estimates = policy.estimates_for(candidates, LEVEL) if isinstance(policy, Auto) else None
    attraction = estimates.attraction.estimate if estimates else policy.indices()
    funnel = policy.funnel_for(candidates, LEVEL) if isinstance(policy, Auto) else None
    goal, rivalry, earnings, worth = learner.settings.objective, 1.0, prices, candidates.values
    if funnel is not None:
        sales = 1.0 if funnel.conversion is None else funnel.conversion.estimate
        rivalry, earnings = funnel.rivalry, prices * sales * funnel.order_size
        worth = np.prod([worth, *after_win(funnel, goal).values()], axis=0)
    rules, attraction = without_holes(rules) if rules.fill else rules, rivalry * attraction
    best = best_under(rules, np.ascontiguousarray(attraction), worth)

    def product(at: int) -> dict[str, Any]:
        return {"item": ids[at], "price": float(prices[at])}

    result: dict[str, Any] = {
        "settings": asdict(learner.settings),
        "layout": [None if at == EMPTY else product(at) for at in best.items],
        "history": learner.figures.history(),
        "views_until_sure": learner.figures.goal_tally.views_until_sure(),
        **dict.fromkeys(("expected_revenue", "synergy", "rivalry", "price", "rank")),
        **dict.fromkeys(("shop_sales", "drift")),
        **{key: [] for key in _LISTS},
    }
    if not isinstance(policy, Auto) or estimates is None or funnel is None:
        return result
    order = np.argsort(-estimates.appeal.estimate * worth, kind="stable")
    order = order[rules.free[order]][:most_products]
    by_context = zip(learner.context.labels(), *policy.context_effects(), strict=True)
    return (
        result
        | _feature_effects(learner, policy)
        | {
            "expected_revenue": layout_revenue(attraction, earnings, best.items) / rivalry,
            "moves": learner.figures.latest.moves(policy, learner.catalog, goal),
            "rivalry": rivalry,
            "synergy": estimates.synergy,
            "position_effects": [
                _at(estimates.position_effects, slot) for slot in range(len(best.items))
            ],
            "later_pages": [
                {"page": number, "position_effects": effects.tolist()}
                for number, effects in policy.later_pages().items()
            ],
            "products": [
                product(at)
                | _at(estimates.appeal, at)
                | evidence(estimates, at)
                | ({"conversion": _at(funnel.conversion, at)} if funnel.conversion else {})
                for at in order.tolist()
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
    )


def _known_products(learner: Learner) -> tuple[list[str], Floats, Candidates, Rules]:
    """The catalog; or if there is none, the products that came as candidates, as they last did."""
    catalog, settings, numbering = learner.catalog, learner.settings, learner.catalog.numbering
    if catalog.ids:
        rules = catalog.rules._replace(free=catalog.rules.free.copy())
        rules.free[catalog.variants] = False
        return catalog.ids, catalog.prices, catalog.candidates, rules
    ids = list(numbering.passing)
    prices, costs = np.array(list(numbering.passing.values())).reshape(-1, 2).T.copy()
    candidates = catalog.as_candidates(ids, prices, costs, settings.goal)
    return ids, prices, candidates, no_rules(len(ids), settings.slots, settings.fill)


def _feature_effects(learner: Learner, policy: Auto) -> dict[str, Any]:
    effects = policy.feature_effects(LEVEL)
    labels = {"candidate_features": learner.candidate.labels()}
    labels["item_features"] = learner.catalog.vocabulary.labels()
    columns = count()
    return {
        "price": _at(effects.double_price, 0),
        "rank": _at(effects.double_rank, 0) if policy.has_met_an_order else None,
        "shop_sales": _at(effects.double_sales, 0) if learner.demand.has_sales else None,
        "drift": policy.drift,
        **{
            key: [{"feature": label, **_at(effects.columns, next(columns))} for label in names]
            for key, names in labels.items()
        },
    }


def _at(interval: Interval, index: int) -> dict[str, float]:
    return {name: float(values[index]) for name, values in interval._asdict().items()}
