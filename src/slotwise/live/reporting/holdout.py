"""The lift in what is credited to a placement's pages, per view and since its start."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

import numpy as np

from slotwise.live.reporting.comparison import FEWEST_SALES, boundary
from slotwise.live.state.updates import View

_CLUSTERS = 1024  # of visitors: enough to judge a variance by, and of a fixed size


@dataclass
class Tally:
    """In each pair, the holdout's comes second."""

    visitors: list[int] = field(default_factory=lambda: [0, 0])
    revenue: list[float] = field(default_factory=lambda: [0.0, 0.0])
    trials: int = 0  # visitors who could have gone either way
    gain: float = 0.0
    squares: float = 0.0  # of the gains of views with no known visitor
    pooled_squares: float = 0.0  # what those would be on average, had the groups been drawn anew
    clusters: list[list[float]] = field(default_factory=list)  # each: trials, gain, pooled gain
    expected_holdout_sales: float = 0.0
    since: float = -math.inf  # earlier views are not in it

    @classmethod
    def restored(cls, saved: Mapping[str, Any]) -> Self:
        return cls(**{each.name: saved[each.name] for each in fields(cls) if each.name in saved})

    def add(self, earned: float, view: View, pooled: bool) -> None:
        usual = sum(self.revenue) / max(sum(self.visitors), 1)
        self._add_surprise(earned - usual, view, 1, earned > 0, pooled)
        self.visitors[view.held_out] += 1
        self.revenue[view.held_out] += earned

    def amend(self, before: float, after: float, view: View) -> None:
        if view.at < self.since:
            return
        self._add_surprise(after - before, view, 0, (after > 0) - (before > 0), True)
        self.revenue[view.held_out] += after - before

    def _add_surprise(
        self, surprise: float, view: View, trials: int, sales: int, pooled: bool
    ) -> None:
        if not 0.0 < (share := view.share) < 1.0:
            return
        # Unbiased for this visitor's gain, however the share and the learner change over time.
        gain = -surprise / share if view.held_out else surprise / (1.0 - share)
        pooled_gain = pooled * surprise / math.sqrt(share - share**2)
        self.trials, self.gain = self.trials + trials, self.gain + gain
        self.expected_holdout_sales += min(share, 1.0 - share) * sales
        if view.visitor is None:
            self.squares += gain * gain
            self.pooled_squares += pooled_gain * pooled_gain
            return
        self.clusters = self.clusters or [[0, 0.0, 0.0] for _ in range(_CLUSTERS)]
        cluster = self.clusters[int(view.visitor, 16) % _CLUSTERS]
        cluster[:] = cluster[0] + trials, cluster[1] + gain, cluster[2] + pooled_gain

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

    def lift(self) -> dict[str, float | None] | None:
        """The gain per view, in a confidence sequence."""
        if self.trials == 0:
            return None
        mean = self.gain / self.trials
        if self.expected_holdout_sales < FEWEST_SALES:
            return {"estimate": mean, "low": None, "high": None}
        radius = _radius(self._variance(), self.trials)
        return {"estimate": mean, "low": mean - radius, "high": mean + radius}

    def views_until_sure(self) -> int | None:
        """Until the interval leaves out 0, if the gain and its scatter stay as they are.

        While there is no interval, it is the views until there is one. None if there is no telling.
        """
        if self.expected_holdout_sales <= 1e-9 or not self.trials:
            return None
        if self.expected_holdout_sales < FEWEST_SALES:
            return math.ceil(self.trials * (FEWEST_SALES / self.expected_holdout_sales - 1))
        variance, trials = self._variance(), self.trials
        # At least its standard error: one that chance has put near 0 would foretell no end.
        gain = max(abs(self.gain) / trials, math.sqrt(variance / trials))
        while _radius(variance, trials) >= gain:
            if (trials := math.ceil(1.02 * trials)) > 1_000 * self.trials:
                return None
        return trials - self.trials


def _radius(variance: float, trials: int) -> float:
    return boundary(trials) * math.sqrt(variance / trials)
