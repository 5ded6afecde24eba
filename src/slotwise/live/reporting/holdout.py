"""The lift that is measured against a holdout's visitors."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from slotwise.live.state.updates import View

_TIGHTEST_AT = 10_000  # visitors
_FEWEST_SALES = 10
_MOST_PERIODS = 64
_CLUSTERS = 1024  # of visitors: enough to judge a variance by, and of a fixed size
STEPS = ("views", "clicks", "purchases", "revenue")


@dataclass
class FunnelCounts:
    """The STEPS of the decisions that were learned, for each group."""

    slotwise: list[float] = field(default_factory=lambda: [0, 0, 0, 0.0])
    holdout: list[float] = field(default_factory=lambda: [0, 0, 0, 0.0])

    def add(self, view: View) -> None:
        group, reactions = self.holdout if view.held_out else self.slotwise, view.reactions
        group[0] += 1
        if reactions.clicks or reactions.purchases:
            group[1] += len(reactions.clicked)
            group[2] += len(reactions.purchases)
            group[3] += reactions.revenue

    def report(self) -> dict[str, dict[str, float]]:
        return {name: dict(zip(STEPS, group, strict=True)) for name, group in vars(self).items()}


@dataclass
class Tally:
    """Revenue from the decisions that were learned. In each pair, the holdout's comes second."""

    visitors: list[int] = field(default_factory=lambda: [0, 0])
    revenue: list[float] = field(default_factory=lambda: [0.0, 0.0])
    trials: int = 0  # visitors who could have gone either way
    gain: float = 0.0
    squares: float = 0.0  # of the gains of views with no known visitor
    pooled_squares: float = 0.0  # what those would be on average, had the groups been drawn anew
    clusters: list[list[float]] = field(default_factory=list)  # each: trials, gain, pooled gain
    expected_holdout_sales: float = 0.0
    periods: list[list[float]] = field(default_factory=list)  # end, 2 × visitors, 2 × revenue
    period_length: int = 50

    def add(self, earned: float, view: View, pooled: bool) -> None:
        held_out, share = view.held_out, view.share
        if 0.0 < share < 1.0:
            # Unbiased for this visitor's gain, however the share and the learner change over time.
            surprise = earned - sum(self.revenue) / max(sum(self.visitors), 1)
            gain = -surprise / share if held_out else surprise / (1.0 - share)
            self.trials += 1
            self.gain += gain
            self._add_scatter(view.visitor, gain, pooled * surprise / math.sqrt(share - share**2))
            self.expected_holdout_sales += min(share, 1.0 - share) * (earned > 0)
        self.visitors[held_out] += 1
        self.revenue[held_out] += earned
        if not self.periods or self.periods[-1][1] + self.periods[-1][2] >= self.period_length:
            self._open_period()
        period = self.periods[-1]
        period[0] = max(period[0], view.at)
        period[1 + held_out] += 1
        period[3 + held_out] += earned

    def _add_scatter(self, visitor: str | None, gain: float, pooled_gain: float) -> None:
        if visitor is None:
            self.squares += gain * gain
            self.pooled_squares += pooled_gain * pooled_gain
            return
        self.clusters = self.clusters or [[0, 0.0, 0.0] for _ in range(_CLUSTERS)]
        cluster = self.clusters[int(visitor, 16) % _CLUSTERS]
        cluster[:] = cluster[0] + 1, cluster[1] + gain, cluster[2] + pooled_gain

    def _variance(self) -> float:
        """For each trial. One visitor's views are summed first, since they rise and fall together.

        A small holdout that has yet to meet a very large order looks both poorer and steadier
        than it is. So the variance is at least what the orders of both groups would give.
        """
        trials, gains, pooled_gains = np.reshape(self.clusters, (-1, 3)).T
        mean, alone = self.gain / self.trials, self.trials - trials.sum()
        realised = self.squares - 2.0 * mean * (self.gain - gains.sum()) + alone * mean * mean
        realised += np.square(gains - trials * mean).sum()
        pooled = self.pooled_squares + np.square(pooled_gains).sum()
        return float(max(realised, pooled)) / self.trials

    def _open_period(self) -> None:
        if len(self.periods) == _MOST_PERIODS:
            pairs = zip(self.periods[::2], self.periods[1::2], strict=True)
            self.periods = [
                [b[0], *(x + y for x, y in zip(a[1:], b[1:], strict=True))] for a, b in pairs
            ]
            self.period_length *= 2
        self.periods.append([0.0, 0, 0, 0.0, 0.0])

    def lift(self) -> dict[str, float | None] | None:
        """The gain in revenue per visitor, in a 95% confidence sequence: Robbins' normal mixture.

        It holds at all times at once, so one may stop whenever one likes. It rests on the central
        limit, so there is no interval until the smaller group can be expected to have ten sales.
        """
        if self.trials == 0:
            return None
        mean = self.gain / self.trials
        if self.expected_holdout_sales < _FEWEST_SALES:
            return {"estimate": mean, "low": None, "high": None}
        radius = _radius(self._variance(), self.trials)
        return {"estimate": mean, "low": mean - radius, "high": mean + radius}

    def views_until_sure(self) -> int | None:
        """Until the interval leaves out 0, if the gain and its scatter stay as they are.

        While there is no interval, it is the views until there is one. None if there is no telling.
        """
        if not self.expected_holdout_sales:
            return None
        if self.expected_holdout_sales < _FEWEST_SALES:
            return math.ceil(self.trials * (_FEWEST_SALES / self.expected_holdout_sales - 1))
        variance, trials = self._variance(), self.trials
        # At least its standard error: one that chance has put near 0 would foretell no end.
        gain = max(abs(self.gain) / trials, math.sqrt(variance / trials))
        while _radius(variance, trials) >= gain:
            if (trials := math.ceil(1.02 * trials)) > 1_000 * self.trials:
                return None
        return trials - self.trials

    def report(self) -> dict[str, Any]:
        return {
            "learned": sum(self.visitors),
            "revenue": sum(self.revenue),
            "revenue_per_visitor": _ratio(self.revenue[0], self.visitors[0]),
            "holdout_visitors": self.visitors[1],
            "holdout_revenue_per_visitor": _ratio(self.revenue[1], self.visitors[1]),
            "lift": self.lift(),
        }

    def history(self) -> list[dict[str, Any]]:
        keys = ("until", "visitors", "holdout_visitors", "revenue", "holdout_revenue")
        return [dict(zip(keys, period, strict=True)) for period in self.periods]


def _radius(variance: float, trials: int) -> float:
    prior = _TIGHTEST_AT / 8
    widened = trials + prior
    return math.sqrt(variance * widened * math.log(widened / prior / 0.05**2)) / trials


def _ratio(total: float, count: int) -> float | None:
    return total / count if count else None
