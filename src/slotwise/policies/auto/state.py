"""What `auto` remembers, and what it believes before it has seen anything.

    wins[i, k] ~ Poisson(exposure[i, k] · appeal[i] · effect[k] · synergy[i, k])

Appeal and synergy have Gamma priors whose spreads are learned. The `shared` parameters are the K
log position effects, which also carry the overall level, and then the F feature coefficients. The
first feature is always the log price: dear products are tried first, and may not be typical.
Rates are relative to the rate of buying nothing: an attraction is a rate divided by that one.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from slotwise._arrays import EMPTY, Bools, Floats, Ints
from slotwise.optimizer.dinkelbach import Workspace, new_workspace
from slotwise.optimizer.rules import Rules, no_rules
from slotwise.policies.base import Setting, unsaved

# Prior guesses at variances of logs. Each is then learned.
APPEAL_VARIANCE = 0.75
SYNERGY_VARIANCE = 0.035
FEATURE_VARIANCE = 0.1
PRICE_STEP, PRICE_BANDS = 0.25, 65  # log prices are rounded to bands, 8 to either side of the mean

_TOTALS = np.dtype(
    [
        (name, np.float64)
        for name in (
            "visitors",
            "no_purchases",
            "exposure",  # of buying nothing, which is on every page
            "logged_no_purchases",
            "logged_visitors",
            "trust",  # the weight that a warm start's counts still have
            "last_refit",
            "next_refit",
            "appeal_shape",  # 1 / the variance of appeal around what the features predict
            "synergy_shape",  # κ: large for a multiplicative market
            "synergy_doubt",  # the standard error of 1/κ
            "level",  # the last layout's revenue, a guess at the next
        )
    ]
)


class Evidence(NamedTuple):
    """Sums over visitors, so those of batches and replicas add up."""

    wins: Floats  # N×K, with the trusted part of the logged ones
    exposure: Floats  # N×K: Σ 1 / (the page's total rate)
    logged_wins: Floats  # N×K
    logged_exposure: Floats  # N×K
    seen: Bools  # N


@unsaved("features", "groups")
class Posterior(NamedTuple):
    appeal: Floats  # N
    effects: Floats  # K: exp(shared[:K])
    shared: Floats  # K+F
    covariance: Floats  # (K+F)²
    prior_mean: Floats  # K+F
    prior_precision: Floats  # (K+F)²
    features: Floats  # N×F
    groups: Ints  # F: columns of one feature share a prior variance


class OptimisticRates(NamedTuple):
    """Optimistic rates, which decisions are made on."""

    indices: Floats  # N×K
    reach: Floats  # N: the largest index / effect
    doubt: Floats  # N: the standard deviation of log appeal
    boldness: Floats  # N: how many deviations to hope for from the visitor's context


@unsaved("visitor", "scaled", "numeric", "groups")
class Context(NamedTuple):
    """Effects of the C context columns on R = 1 + K + N rows: the page, each slot, each product."""

    visitor: Floats  # C: as the caller wrote it
    scaled: Floats  # C: numbers in standard deviations
    numeric: Bools  # C
    groups: Ints  # C
    moments: Floats  # 4×C: the count, mean and variance of the values, and the mean when scaled
    first_values: Floats  # C × a few, sorted: a number's scale starts from these
    score: Floats  # C×R: the evidence for an effect is score / information
    information: Floats  # C×R
    centre: Floats  # C×R: the mean context in which the row was shown
    effect: Floats  # C×R
    variance: Floats  # C×R
    weight: Floats  # R: expected purchases so far
    offset: Floats  # R: the log multiplier when all columns are zero
    resting_variance: Floats  # R: its variance
    prior_variance: Floats  # 3×C: for the page, slots and products
    taste: Floats  # C×F: how each column changes the liking for each product feature


class Scratch(NamedTuple):
    vectors: Floats  # 5×(K+F), named by the row numbers below
    precision: Floats  # (K+F)²
    rows: Floats  # 3×R, likewise
    drawn: Floats  # N×K: the attractions for this decision, written for candidates only
    twins: Ints  # per price band: a product that was never shown


LINK, SCORE, PULL, GRADIENT, VARIANCE = range(5)
LIFT, SPREAD, BOUND = range(3)


@unsaved("scratch", "revenue", "rules", "work")
class AutoState(NamedTuple):
    totals: NDArray[Any]  # one record
    evidence: Evidence
    posterior: Posterior
    hopes: OptimisticRates
    context: Context
    last_layout: Ints  # K
    scratch: Scratch
    revenue: Floats
    rules: Rules
    work: Workspace
    half_life: float
    synergy_prior: float
    patience: float  # with exploring: more in a large catalog, whose best is far above its mean


def new_state(
    setting: Setting,
    half_life: float,
    features: Floats,
    feature_groups: Ints,
    context_groups: Ints,
    context_numeric: Bools,
) -> AutoState:
    products, slots = shape = setting.shape
    features = np.ascontiguousarray(np.column_stack([_dearness(setting.revenue), features]))
    feature_groups = np.concatenate([[-1], feature_groups])
    shared, rows = slots + features.shape[1], 1 + slots + products
    # Whoever gives position effects expects the multiplicative model to hold.
    synergy = SYNERGY_VARIANCE * (1.0 if setting.position_effects is None else 0.1)
    totals = np.zeros(1, _TOTALS)
    totals["appeal_shape"], totals["synergy_shape"] = 1 / APPEAL_VARIANCE, 1 / synergy
    return AutoState(
        totals,
        Evidence(*np.zeros((4, *shape)), np.zeros(products, np.bool_)),  # type: ignore[call-arg]
        _prior(setting, features, feature_groups),
        OptimisticRates(np.ones(shape), *np.ones((3, products))),
        _new_context(context_groups, context_numeric, rows, features.shape[1]),
        np.full(slots, EMPTY, np.int64),
        Scratch(
            np.zeros((5, shared)),
            np.eye(shared),
            np.ones((3, rows)),
            np.empty(shape),
            np.empty(PRICE_BANDS, np.int64),
        ),
        setting.revenue,
        no_rules(*shape, fill=False),
        new_workspace(*shape, categories=1),
        half_life,
        synergy,
        1.5 * max(products / slots, 1.0) ** 0.4,
    )


def _dearness(revenue: Floats) -> Floats:
    priced = revenue[revenue > 0]
    if len(priced) == 0:
        return np.zeros(len(revenue))
    logs = np.log(np.maximum(revenue, priced.min())) - np.log(priced).mean()
    bands: Floats = np.clip(np.round(logs / PRICE_STEP), -(PRICE_BANDS // 2), PRICE_BANDS // 2)
    return bands * PRICE_STEP


def _prior(setting: Setting, features: Floats, groups: Ints) -> Posterior:
    """Any level of sales; a position curve that is probably smooth, and probably falls."""
    slots, size = setting.slots, setting.slots + features.shape[1]
    mean, covariance = np.zeros(size), np.eye(size) * FEATURE_VARIANCE
    if setting.position_effects is None:
        depth = np.log(np.arange(1.0, slots + 1))
        depth -= depth.mean()
        apart = np.subtract.outer(np.arange(slots), np.arange(slots)) / max(slots / 4, 1)
        curve = -0.3 * depth
        spread = 0.25 * np.outer(depth, depth) + 0.1 * np.exp(-0.5 * apart**2)
        spread += 0.03 * np.eye(slots)
    else:
        given = setting.position_effects
        curve = np.log(np.maximum(given / (given.max() or 1.0), 1e-9))
        spread = 1e-5 * np.eye(slots)
    mean[:slots] = curve + np.log(0.5 / np.exp(curve).sum())
    covariance[:slots, :slots] = spread + 4.0
    mean[slots], covariance[slots, slots] = -0.25, 0.15  # dear products sell a little less
    appeal, precision = np.ones(len(features)), np.asarray(np.linalg.inv(covariance), np.float64)
    return Posterior(
        appeal, np.exp(mean[:slots]), mean.copy(), covariance, mean, precision, features, groups
    )


def _new_context(groups: Ints, numeric: Bools, rows: int, features: int) -> Context:
    columns = len(groups)
    score, information, centre, effect, variance = np.zeros((5, columns, rows))
    weight, offset, resting_variance = np.zeros((3, rows))
    return Context(
        np.where(numeric, np.nan, 0.0),
        np.zeros(columns),
        numeric,
        groups,
        np.zeros((4, columns)),
        np.zeros((columns, 32)),
        score,
        information,
        centre,
        effect,
        variance,
        weight,
        offset,
        resting_variance,
        np.zeros((3, columns)),
        np.zeros((columns, features)),
    )
