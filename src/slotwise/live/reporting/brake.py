"""Back to the shop's order when the holdout shows a loss past `risk`, until a trial shows none."""

from dataclasses import dataclass

import numpy as np

from slotwise.live.reporting.comparison import CREDITED, SPENDING, Comparison, compare
from slotwise.live.reporting.periods import ELSEWHERE, EVER, ORDERS, Timeline
from slotwise.live.settings import Settings

_LARGEST_TRIAL = 0.1
# In standard errors, by the share of the views that is judged: harm may begin at any time.
_SURE = {1.0: 2.6, 0.5: 3.0, 0.25: 3.3}


@dataclass
class Brake:
    loss: float | None = None  # as a share, when it came on; None while it is off
    since: float = -EVER  # earlier evidence is of another state

    def holdout(self, settings: Settings) -> float:
        """The share of visitors who get the shop's layout. The trial can lose twice the risk."""
        if self.loss is None:
            return settings.holdout
        return max(settings.holdout, 1.0 - min(2.0 * settings.risk, _LARGEST_TRIAL))

    def review(self, timeline: Timeline, settings: Settings, now: float) -> None:
        for share, errors in _SURE.items() if is_possible(settings) else ():
            if (comparison := self._compare(timeline, settings, share)) is None:
                continue
            estimate, low, high = comparison.share(errors).values()
            if estimate is None or low is None or high is None:
                continue
            if (high < -settings.risk) if self.loss is None else (low > -settings.risk):
                self.loss, self.since = -estimate if self.loss is None else None, now
                return timeline.cut(now)
        return None

    def _compare(self, timeline: Timeline, settings: Settings, share: float) -> Comparison | None:
        """By all that is bought, since a layout is also credited with sales that come anyway."""
        since = self.since if share == 1.0 else timeline.start_of_last(share, self.since)
        strata = [s for s in timeline.between(since) if s.share == self.holdout(settings)]
        if settings.goal == "revenue" and any(np.any(each.sums[ORDERS]) for each in strata):
            return compare(strata, SPENDING)
        credited = CREDITED[settings.goal]
        return compare(strata, credited._replace(amounts=(*credited.amounts, ELSEWHERE)))


def is_possible(settings: Settings) -> bool:
    return 0.0 < settings.holdout < 1.0 and 0.0 < settings.risk < 1.0
