"""Features that know the outcome, since they were worked out after it."""

import numpy as np
from scipy.special import bdtrc, chdtri

from slotwise._arrays import Bools, Floats, Ints
from slotwise.logs.findings import Findings
from slotwise.logs.names import has_role
from slotwise.logs.prices import Codes
from slotwise.logs.rows import Features

_ROWS_TO_LOOK_AT = 100_000
_LEAST_EXPECTED = 15.0  # so that none comes by chance once in three million
_RARE = 1e-4  # the chance that a test accuses a sound feature
_EXACT_BY_LUCK = 0.25  # at most, as small counts such as 1 and 2 may be


def check_features(
    features: Features, item: Codes, slot: Codes, outcomes: list[Bools], findings: Findings
) -> None:
    if not features:
        return
    rows = np.flatnonzero(item % (1 + len(item) // _ROWS_TO_LOOK_AT) == 0)[: 5 * _ROWS_TO_LOOK_AT]
    item, slot, outcomes = item[rows], slot[rows], [won[rows] for won in outcomes]
    for name, values in features.items():
        if has_role(name, "stock") or has_role(name, "stock_count"):
            continue
        is_numeric = not isinstance(values, tuple)
        own = (values[0] if isinstance(values, tuple) else values)[rows].astype(np.float64)
        level = np.unique(own, return_inverse=True)[1]
        group = np.unique(level * (item.max() + np.int64(1)) + item, return_inverse=True)[1]
        if any(
            _marks_it(level, item, won)
            or _counts_it(group, won)
            or (is_numeric and _sums_it(own, group, item, won))
            or (is_numeric and _echoes_it(level, slot, won))
            for won in outcomes
        ):
            findings.doubt(
                f"{name!r} fits each row's outcome too well, and so seems to be known only after "
                "the click. Use its value from before the page was shown, or leave it out."
            )


def _marks_it(level: Ints, item: Codes, won: Bools) -> bool:
    """Its most common value never wins, or any other nearly always does, as with a dwell time."""
    is_usual = level == np.bincount(level).argmax()
    rates = np.bincount(item, won) / np.maximum(np.bincount(item), 1)
    expected, surprise = rates[item[is_usual]].sum(), np.sum(1.0 - rates[item[~is_usual]])
    never = expected >= _LEAST_EXPECTED and won[is_usual].sum() <= 0.02 * expected
    always = surprise >= _LEAST_EXPECTED and np.sum(~won[~is_usual]) <= 0.05 * surprise
    return bool(never or always)


def _counts_it(group: Ints, won: Bools) -> bool:
    """As the same day's click rate does.

    The rows are grouped by value and item, in order of value. Neighbours' rates must then differ
    by sampling noise at least, unless that noise went into the value.
    """
    sizes = np.bincount(group)
    rates: Floats = np.bincount(group, won) / sizes
    telling = min(np.sum(rates > 0), np.sum(rates < 1)) / 2
    if telling < 10:
        return False
    scatter = np.mean(np.diff(rates) ** 2 / (1 / sizes[1:] + 1 / sizes[:-1]))
    noise = rates.mean() * (1.0 - rates.mean())
    return bool(scatter < 0.5 * noise * chdtri(telling, 1 - _RARE) / telling)


def _sums_it(values: Floats, group: Ints, item: Codes, won: Bools) -> bool:
    """An item's values are in exact proportion to their groups' wins or rates, with no noise."""
    sizes, wins, row = np.bincount(group), np.bincount(group, won), np.zeros(group.max() + 1, int)
    row[group] = np.arange(len(group))
    kept = np.flatnonzero((wins > 0) & (wins < sizes) & (values[row] > 0))
    kept = kept[np.argsort(item[row[kept]], kind="stable")]
    sizes, wins, row = sizes[kept], wins[kept], row[kept]
    variance, step = 1 / wins - 1 / sizes, np.diff(np.log(values[row]))
    slack = 0.1 * np.sqrt(variance[1:] + variance[:-1])
    is_pair = (np.diff(item[row]) == 0) & (step > 2 * slack)
    misses = (abs(np.diff(np.log(own)) - step) for own in (wins, wins / sizes))
    fits, pairs = max(int(np.sum(is_pair & (miss < slack))) for miss in misses), is_pair.sum()
    return bool(fits > pairs / 2 and bdtrc(fits - 1, pairs, _EXACT_BY_LUCK) < _RARE)


def _echoes_it(level: Ints, slot: Codes, won: Bools) -> bool:
    """It is higher in the slots that win more, but only through the wins, as a hover time is."""
    if won.all() or abs(with_wins := _correlation(level, won)[0]) < 0.25:
        return False
    strength = (np.bincount(slot, won) / np.maximum(np.bincount(slot), 1))[slot]
    overall, among_losers = _correlation(level, strength), _correlation(level[~won], strength[~won])
    return bool(np.sign(with_wins) * overall[1] > 3.5 and abs(among_losers[1]) < 2.5)


def _correlation(one: Ints, other: Floats | Bools) -> tuple[float, float]:
    """And the same in standard errors."""
    a, b = one - one.mean(), other - other.mean()
    both, scale, error = np.sum(a * b), np.linalg.norm(a) * np.linalg.norm(b), np.linalg.norm(a * b)
    return float(both / (scale + 1e-9)), float(both / (error + 1e-9))
