"""What `auto` believes, with intervals."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from slotwise._arrays import Floats, Ints
from slotwise.compiled import entry_kernel
from slotwise.compiled.pinned import pinned
from slotwise.policies.auto.belief import Belief, predict, write_slot_variances
from slotwise.policies.auto.belief.attention import passing_rate
from slotwise.policies.auto.belief.products import pair_rate, pair_variance
from slotwise.policies.auto.checkout import Checkout, bought_share, order_size
from slotwise.policies.auto.effects import paging, set_request
from slotwise.policies.auto.effects.features import DEMAND, FIRST_COLUMN, PRICE, RANK, size_of
from slotwise.policies.auto.funnel import Funnel
from slotwise.policies.requests import Candidates, once_clicked


class Interval(NamedTuple):
    estimate: Floats
    low: Floats
    high: Floats


@dataclass(frozen=True, eq=False)
class Estimates:
    attraction: Interval
    """Products × slots, for the average visitor."""
    appeal: Interval
    """Each product's attraction in the first slot, synergy aside."""
    position_effects: Interval
    """Relative to the first slot."""
    synergy: float
    """How far pairs stray from appeal × effect, as a share of it: 0 is a multiplicative market."""
    shown: Floats
    """Products × slots: each pair's exposure, which is 0 if it was never shown."""
    wins: Floats
    """Products × slots: each pair's clicks, or else its sales, as far as they have not faded."""


class FunnelEstimates(NamedTuple):
    rivalry: float  # a win's chance is attraction / (1 + rivalry · Σ attraction)
    conversion: Interval | None  # for each candidate; None while a win is a purchase
    order_size: Floats  # for each candidate


class FeatureEffects(NamedTuple):
    """Factors on appeal."""

    double_price: Interval
    double_rank: Interval
    double_sales: Interval  # the whole shop's
    columns: Interval  # of a category, or a number's usual deviation; the candidates' come first


class _Survey(NamedTuple):
    """For M candidates. Variances are of logs."""

    attraction: Floats  # M×K
    variance: Floats  # M×K
    appeal: Floats  # M
    appeal_variance: Floats  # M


def estimates_of(
    belief: Belief, candidates: Candidates, level: float, visitor: Floats | None = None
) -> Estimates:
    context, count, slots = (
        belief.effects.context,
        len(candidates.products),
        len(belief.slot_factors),
    )
    survey = _Survey(*np.empty((2, count, slots)), *np.empty((2, count)))
    typical = np.where(context.numeric, np.nan, context.typical)
    _survey(pinned(belief), candidates, typical if visitor is None else visitor, survey)
    effects, scale = (
        belief.products.slot_effects * belief.slot_factors,
        1.0 / (belief.attention.passes[0] + 1.0),
    )
    covariance = belief.regression.covariance[:slots, :slots]
    relative = np.maximum(np.diag(covariance) + covariance[0, 0] - 2.0 * covariance[0], 0.0)
    return Estimates(
        _interval(survey.attraction, survey.variance + scale, level),
        _interval(survey.appeal * effects[0], survey.appeal_variance + scale, level),
        _interval(effects / effects[0], relative, level),
        float(belief.products.synergy_shape[0] ** -0.5),
        belief.products.exposure[candidates.products],
        belief.products.wins[candidates.products],
    )


def funnel_of(funnel: Funnel, candidates: Candidates, level: float) -> FunnelEstimates:
    conversion, (sizes, bought) = None, np.empty((2, len(candidates.products)))
    _survey_checkout(pinned(funnel.checkout), candidates.products, sizes, bought)
    if funnel.has_clicks[0]:
        interval = estimates_of(funnel.conversion, once_clicked(candidates), level).attraction
        conversion = Interval(*(np.minimum(bound[:, 0], 1.0) * bought for bound in interval))
    return FunnelEstimates(float(funnel.page.attention.rivalry[0]), conversion, sizes)


def feature_effects(belief: Belief, level: float) -> FeatureEffects:
    features, z = belief.effects.features, NormalDist().inv_cdf(0.5 + level / 2)
    units = np.ones(len(features.coefficients))
    units[[PRICE, RANK, DEMAND]] = np.log(2.0)
    for column in range(len(features.numeric)):
        units[FIRST_COLUMN + column] = size_of(features, column)
    logs = features.coefficients + np.outer([0.0, -z, z], np.sqrt(features.variances))
    ends = np.exp(np.clip(units * logs, -100.0, 100.0))
    return FeatureEffects(
        *(Interval(*ends[:, at]) for at in ([PRICE], [RANK], [DEMAND], slice(FIRST_COLUMN, None)))
    )


def later_pages(belief: Belief) -> dict[int, Floats]:
    """By number, those that were shown: their position effects, against the very first slot's."""
    own, effects, found = belief.effects.paging, belief.products.slot_effects, {}
    for number in (np.flatnonzero(own.expected.any(axis=1)) + 2).tolist():
        paging.set_page(own, number, factors := effects / effects[0])
        found[number] = factors
    return found


def context_effects(belief: Belief) -> tuple[Floats, Floats, Floats]:
    """For each context column: its factor on the odds of buying from what has been shown, and how
    far it moves position effects and appeals apart, as standard deviations of their logs."""
    context, spreads = belief.effects.context, []
    level = context.page.effect[0].copy()
    for rows, members in (
        (context.slots, context.slot_numbers),
        (context.products, belief.products.seen),
    ):
        effects, weights = rows.effect[members].T, rows.weight[members] + 1e-9
        weights /= weights.sum()
        mean = effects @ weights
        spreads.append(np.sqrt((effects - mean[:, None]) ** 2 @ weights))
        level += mean
    return np.exp(level), spreads[0], spreads[1]


@entry_kernel
def _survey(belief: Belief, candidates: Candidates, visitor: Floats, survey: _Survey) -> None:
    set_request(belief.effects, visitor, candidates.page, belief.slot_factors)
    for at, variances in enumerate(survey.variance):
        item, factor, moved = predict(belief, candidates, at)
        factor /= passing_rate(belief.attention)
        write_slot_variances(belief, item, variances)
        survey.appeal[at] = belief.products.appeal[item] * factor
        survey.appeal_variance[at] = variances[0] + moved
        for slot, slot_factor in enumerate(belief.slot_factors):
            survey.attraction[at, slot] = (
                pair_rate(belief.products, item, slot) * factor * slot_factor
            )
            variances[slot] = pair_variance(belief.products, item, slot, variances[slot]) + moved


@entry_kernel
def _survey_checkout(checkout: Checkout, products: Ints, sizes: Floats, bought: Floats) -> None:
    for at, item in enumerate(products):
        sizes[at], bought[at] = order_size(checkout, item), bought_share(checkout, item)


def _interval(mean: Floats, variance: Floats, level: float) -> Interval:
    """Quantiles of the Gamma distribution with this mean and this squared relative spread."""
    half = NormalDist().inv_cdf(0.5 + level / 2) * np.sqrt(variance) / 3.0
    centre = 1.0 - np.minimum(variance, 3.0) / 9.0
    low, high = np.maximum(centre - half, 0.0), np.maximum(centre + half, 1.0)
    return Interval(mean, mean * low**3, mean * high**3)
