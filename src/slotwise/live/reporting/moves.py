"""The products that the latest pages placed unlike the shop's own layout, and why."""

from collections import Counter, defaultdict, deque
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from slotwise._arrays import EMPTY, Floats, Ints
from slotwise.goals import Goal
from slotwise.live.state.catalog import Catalog
from slotwise.live.state.updates import Page
from slotwise.policies.auto.estimates import Estimates, FunnelEstimates
from slotwise.policies.auto.policy import Auto
from slotwise.policies.requests import NO_QUERY

LEVEL = 0.9  # of the intervals that a shop is shown
_MOST_PAGES, _MOST_SLOTS = 200, 4_000
_LISTED = 5  # each way
_LEAST_MOVE = 0.01  # of a first slot on every page
_MORE_PAGES = 1.25  # times as many, for a move that leaves a product's usual position alone


class _Kept(NamedTuple):
    ids: Any
    prices: Any
    costs: Any
    shown: Any
    usual: Any
    query: int = NO_QUERY


class LatestPages:
    def __init__(self, slots: int, saved: Iterable[Any] = ()) -> None:
        self._pages = deque(
            (_Kept(*page) for page in saved), min(_MOST_PAGES, _MOST_SLOTS // slots)
        )

    def add(self, page: Page) -> None:
        if page.usual and page.number == 1:
            self._pages.append(_Kept(*(getattr(page, name) for name in _Kept._fields)))

    def saved(self) -> list[Any]:
        return list(self._pages)

    def moves(self, policy: Auto, catalog: Catalog, goal: Goal) -> list[dict[str, Any]]:
        """Furthest up first. Each factor is against the typical product of the shop's layouts."""
        amounts, ours, theirs = self._placings()
        known, retired = catalog.numbering.numbers, catalog.retired
        ids = [item for item in amounts if item in known and item not in retired]
        weights = np.array([len(theirs[item]) for item in ids])
        if not weights.any():
            return []
        prices, costs = np.array([amounts[item] for item in ids]).T.copy()
        candidates = catalog.as_candidates(ids, prices, costs, goal.name)
        estimates, queries = policy.estimates_for(candidates, LEVEL), self._usual_queries(ids)
        appeal = estimates.appeal
        for query in set(queries.tolist()) - {NO_QUERY}:
            rows = np.flatnonzero(queries == query)
            asked = [ids[at] for at in rows]
            some = catalog.as_candidates(asked, prices[rows], costs[rows], goal.name)
            found = policy.estimates_for(some._replace(query=query), LEVEL).appeal
            appeal.estimate[rows], appeal.high[rows] = found.estimate, found.high
        funnel = policy.funnel_for(candidates, LEVEL)
        factors = {"appeal": appeal.estimate, "value": candidates.values, **after_win(funnel, goal)}
        doubt = np.log(appeal.high / appeal.estimate)
        if "conversion" in factors and (conversion := funnel.conversion):
            doubt = np.hypot(doubt, np.log(conversion.high / conversion.estimate))
        doubt = np.minimum(doubt, 20.0)  # JSON has no infinity
        against = {name: values / typical(values, weights) for name, values in factors.items()}
        against["worth"] = np.prod(list(against.values()), axis=0)
        rises = np.array([_rise(ours[item], theirs[item]) for item in ids])
        order, least = np.argsort(-rises, kind="stable"), _LEAST_MOVE * len(self._pages)
        up, down = order[rises[order] > least], order[rises[order] < -least]
        return [
            {
                "item": ids[at],
                "rose": bool(rises[at] > 0),
                "slotwise": self._placing(ours[ids[at]]),
                "shop": self._placing(theirs[ids[at]]),
                **{name: float(values[at]) for name, values in against.items()},
                "worth_low": float(against["worth"][at] * np.exp(-doubt[at])),
                "worth_high": float(against["worth"][at] * np.exp(doubt[at])),
                **evidence(estimates, at),
            }
            for at in [*up[:_LISTED], *down[::-1][:_LISTED]]
        ]

    def _placings(self) -> tuple[dict[str, Any], dict[str, list[int]], dict[str, list[int]]]:
        """Each product's latest price and cost, and its positions on either side."""
        amounts = {}
        ours, theirs = defaultdict[str, list[int]](list), defaultdict[str, list[int]](list)
        for page in self._pages:
            for positions, layout in ((ours, page.shown), (theirs, page.usual)):
                for position, at in enumerate(layout, 1):
                    if at != EMPTY:
                        positions[page.ids[at]].append(position)
                        amounts[page.ids[at]] = (
                            page.prices[at],
                            page.costs[at] if page.costs else 0.0,
                        )
        return amounts, ours, theirs

    def _usual_queries(self, ids: list[str]) -> Ints:
        """A product may do well in its own search, and nowhere else."""
        counts = Counter((item, page.query) for page in self._pages for item in page.ids)
        usual = {item: query for (item, query), _ in reversed(counts.most_common())}
        return np.array([usual[item] for item in ids], np.int64)

    def _placing(self, positions: list[int]) -> dict[str, float | None]:
        usual = float(np.median(positions)) if positions else None
        return {"share": len(positions) / len(self._pages), "position": usual}


def after_win(funnel: FunnelEstimates, goal: Goal) -> dict[str, Floats]:
    """The factors that turn a candidate's value into what a win brings."""
    factors = {"order_size": funnel.order_size} if goal.is_money else {}
    if goal.needs_sale and funnel.conversion:
        factors["conversion"] = funnel.conversion.estimate
    return factors


def typical(values: Floats, weights: Ints) -> float:
    """A geometric mean, so that the factors multiply."""
    weights = weights * (values > 0)
    logs = np.log(np.where(values > 0, values, 1.0))
    return float(np.exp(logs @ weights / max(weights.sum(), 1)))


def evidence(estimates: Estimates, at: int) -> dict[str, Any]:
    """Without these, a product's figures are only what the others suggest."""
    return {"was_shown": bool(estimates.shown[at].any()), "wins": float(estimates.wins[at].sum())}


def _rise(ours: list[int], theirs: list[int]) -> float:
    """In attention, roughly. It is 0 unless its usual position or its pages show that move."""
    rise = float(np.sum(1.0 / np.sqrt(ours)) - np.sum(1.0 / np.sqrt(theirs)))
    better, worse = (ours, theirs) if rise > 0.0 else (theirs, ours)
    is_more_often = len(better) > _MORE_PAGES * len(worse)
    return rise * bool(is_more_often or np.median(better) + 1 <= np.median(worse))
