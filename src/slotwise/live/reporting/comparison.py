"""slotwise's visitors against the holdout's, over some periods."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from slotwise._arrays import Floats
from slotwise.live.reporting import periods
from slotwise.live.reporting.periods import CLUSTERS, RETURNS, VISITORS, Stratum

FEWEST_SALES = 10  # that the smaller group can be expected to have had, for the central limit
_TIGHTEST_AT = 10_000  # units


class Measure(NamedTuple):
    """Rows of a period's sums."""

    amounts: tuple[int, ...]
    per: int
    sales: int


SPENDING = Measure((periods.SPENT,), VISITORS, periods.ORDERS)
CREDITED = {
    "revenue": Measure((periods.REVENUE,), periods.VIEWS, periods.PURCHASES),
    "margin": Measure((periods.MARGIN,), periods.COSTED_VIEWS, periods.PURCHASES),
    "purchases": Measure((periods.PURCHASES,), periods.VIEWS, periods.PURCHASES),
    "clicks": Measure((periods.CLICKS,), periods.VIEWS, periods.CLICKS),
}


def boundary(units: float) -> float:
    """In standard errors: a 95% confidence sequence, by Robbins' normal mixture.

    It holds at all times at once, so one may look as often as one likes.
    """
    prior = _TIGHTEST_AT / 8
    return math.sqrt((1.0 + prior / units) * math.log((1.0 + units / prior) / 0.05**2))


class Comparison(NamedTuple):
    ours: float
    theirs: float
    variances: tuple[float, float]  # of those two means
    units: float
    sales: float

    def difference(self) -> dict[str, float | None]:
        gain, radius = self.ours - self.theirs, boundary(self.units) * sum(self.variances) ** 0.5
        if self.sales < FEWEST_SALES:
            return {"estimate": gain, "low": None, "high": None}
        return {"estimate": gain, "low": gain - radius, "high": gain + radius}

    def share(self, errors: float | None = None) -> dict[str, float | None]:
        """The gain as a share of the holdout's result, within so many errors of its log."""
        if self.theirs <= 0.0:
            return dict.fromkeys(("estimate", "low", "high"))
        ratio, errors = self.ours / self.theirs, errors or boundary(self.units)
        if self.sales < FEWEST_SALES:
            return {"estimate": ratio - 1.0, "low": None, "high": None}
        if ratio <= 0.0:  # so it has no log; a count of none is below z² at z standard errors
            return {"estimate": -1.0, "low": -1.0, "high": errors**2 / self.sales - 1.0}
        spread = math.sqrt(self.variances[0] / self.ours**2 + self.variances[1] / self.theirs**2)
        factor = math.exp(min(errors * spread, 20.0))
        return {"estimate": ratio - 1.0, "low": ratio / factor - 1.0, "high": ratio * factor - 1.0}


def compare(strata: Sequence[Stratum], measure: Measure) -> Comparison | None:
    """Each group's mean, had it had all the units of each stratum that has both."""
    means, variances, total, sales = np.zeros(2), np.zeros(2), 0.0, 0.0
    for stratum in strata:
        units, amounts = _units(stratum, measure.per), stratum.sums[list(measure.amounts)].sum(0)
        counts = units.sum(axis=1)
        if counts.min() > 0.0:
            mean, size = amounts.sum(axis=1).round(8) / counts, counts.sum()
            means, total = means + size * mean, total + size
            variances += size**2 * _unit_variances(units, amounts, mean) / counts
            sales += stratum.sums[measure.sales].sum() * counts.min() / size
    if total == 0.0:
        return None
    ours, theirs = (means / total).tolist()
    return Comparison(ours, theirs, tuple((variances / total**2).tolist()), total, sales)


def _units(stratum: Stratum, row: int) -> Floats:
    """A period's visitors are its new ones, and as many of the earlier ones as came back."""
    units: Floats = stratum.sums[row]
    if row != VISITORS:
        return units
    returning = stratum.sums[RETURNS].sum() / max(stratum.earlier_visitors.sum(), 1.0)
    return units + min(float(returning), 1.0) * stratum.earlier_visitors


def _unit_variances(units: Floats, amounts: Floats, mean: Floats) -> Floats:
    """A small group that has yet to meet a very large order looks both poorer and steadier than it
    is. So neither's variance is less than what the orders of both would give it."""
    squares = np.square(amounts - mean[:, None] * units).sum(axis=1) * CLUSTERS / (CLUSTERS - 1)
    pooled = squares.sum() * np.abs(mean) / max(np.abs(amounts.sum(axis=1)).sum(), 1e-300)
    return np.asarray(np.maximum(squares / units.sum(axis=1), pooled))
