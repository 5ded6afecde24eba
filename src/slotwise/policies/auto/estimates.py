"""What `auto` believes, with intervals."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from slotwise._arrays import Floats
from slotwise.compiled import entry_kernel
from slotwise.compiled.pinned import pinned
from slotwise.policies.auto.beginning import new_bench
from slotwise.policies.auto.context import bounded_exp, greet
from slotwise.policies.auto.deciding import appraise, write_attractions
from slotwise.policies.auto.orders import write_order_sizes
from slotwise.policies.auto.product import (
    fit_product,
    look_up,
    no_purchase_rate,
    pair_rate,
    pair_variance,
)
from slotwise.policies.auto.state import CLICKS, DEPTH, FIRST_COLUMN, PRICE, RANK, Funnel, Stage
from slotwise.policies.requests import Candidates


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


class FunnelEstimates(NamedTuple):
    rivalry: float  # a win's chance is attraction / (1 + rivalry · Σ attraction)
    conversion: Interval | None  # for each candidate; None while a win is a purchase
    order_size: Floats  # for each candidate


class _Survey(NamedTuple):
    """For M candidates. Variances are of logs."""

    attraction: Floats  # M×K
    variance: Floats  # M×K
    appeal: Floats  # M
    appeal_variance: Floats  # M


def estimates_of(state: Stage, candidates: Candidates, level: float) -> Estimates:
    context, slots = state.context, len(state.outlook.effects)
    state, survey = _surveyed(state, candidates, np.where(context.numeric, np.nan, context.typical))
    scale_variance = 1.0 / (state.totals[0]["no_purchases"] + 1.0)
    effects = state.outlook.effects * state.scratch.slot_lift
    covariance = state.fit.covariance[:slots, :slots]
    effect_variances = np.diag(covariance) + covariance[0, 0] - 2.0 * covariance[0]
    z = NormalDist().inv_cdf(0.5 + level / 2)
    return Estimates(
        _interval(survey.attraction, survey.variance + scale_variance, z),
        _interval(survey.appeal * effects[0], survey.appeal_variance + scale_variance, z),
        _interval(effects / effects[0], np.maximum(effect_variances, 0.0), z),
        float(state.totals[0]["synergy_shape"] ** -0.5),
        state.evidence.exposure[candidates.products],
    )


def funnel_of(funnel: Funnel, candidates: Candidates, level: float) -> FunnelEstimates:
    first, conversion = funnel.first, None
    if first.totals[0]["stage"] == CLICKS:
        interval = estimates_of(funnel.conversion, candidates, level).attraction
        conversion = Interval(*(np.minimum(bound[:, 0], 1.0) for bound in interval))
    sizes = np.empty(len(candidates.products))
    write_order_sizes(pinned(first), candidates, sizes)
    return FunnelEstimates(float(first.totals[0]["rivalry"]), conversion, sizes)


def indices_of(state: Stage, candidates: Candidates) -> Floats:
    nobody = np.where(state.context.numeric, np.nan, 0.0)
    return _surveyed(state, candidates, nobody)[0].bench.drawn


def _surveyed(state: Stage, candidates: Candidates, visitor: Floats) -> tuple[Stage, _Survey]:
    count, slots = len(candidates.products), len(state.outlook.effects)
    state = state._replace(bench=new_bench(count, slots, categories=1))
    survey = _Survey(*np.empty((2, count, slots)), *np.empty((2, count)))
    state.scratch.hunch[:] = 0.0
    _survey(pinned(state), candidates, visitor, survey)
    return state, survey


@entry_kernel
def _survey(state: Stage, candidates: Candidates, visitor: Floats, survey: _Survey) -> None:
    greet(state, visitor)
    appraise(state, candidates)
    appeals, slot_lifts = state.outlook.appeal, state.scratch.slot_lift
    for at, product in enumerate(candidates.products):
        write_attractions(state, candidates, at)
        item = look_up(state, product)
        before, unsure = appeals[item], state.bench.lift_variance[at]
        lift = bounded_exp(state.bench.log_lift[at]) / no_purchase_rate(state)
        fit_product(state, item)
        survey.appeal[at] = appeals[item] * lift
        survey.appeal_variance[at] = state.scratch.slot_variance[0] + unsure
        for slot, slot_lift in enumerate(slot_lifts):
            survey.attraction[at, slot] = pair_rate(state, item, slot) * lift * slot_lift
            survey.variance[at, slot] = pair_variance(state, item, slot) + unsure
        appeals[item] = before  # looking must not change a decision, even by a rounding


def _interval(mean: Floats, variance: Floats, z: float) -> Interval:
    """Quantiles of the Gamma distribution with this mean and this squared relative spread."""
    centre, half = 1.0 - np.minimum(variance, 3.0) / 9.0, z * np.sqrt(variance) / 3.0
    high = np.maximum(centre + half, 1.0)
    return Interval(mean, mean * np.maximum(centre - half, 0.0) ** 3, mean * high**3)


class FeatureEffects(NamedTuple):
    """Factors on appeal."""

    double_price: Interval
    double_rank: Interval  # at the end of the page, and with the depth's effect
    columns: Interval  # of a category, or a number's usual deviation; the candidates' come first


def feature_effects(state: Stage, level: float) -> FeatureEffects:
    slots = len(state.outlook.effects)
    sums = np.eye(len(state.fit.groups))
    sums[RANK, DEPTH] = min(slots / max(state.totals[0]["offered"], 1.0), 1.0)
    logs = sums @ state.fit.shared[slots:]
    errors = np.sqrt(np.diag(sums @ state.fit.covariance[slots:, slots:] @ sums.T))
    z = NormalDist().inv_cdf(0.5 + level / 2)
    ends = np.exp([logs, logs - z * errors, logs + z * errors])
    price, rank = (Interval(*ends[:, [column]] ** np.log(2.0)) for column in (PRICE, RANK))
    return FeatureEffects(price, rank, Interval(*ends[:, FIRST_COLUMN:]))


def context_effects(state: Stage) -> tuple[Floats, Floats, Floats]:
    """For each context column: its factor on the odds of buying from what has been shown, and how
    far it moves position effects and appeals apart, as standard deviations of their logs."""
    context, first = state.context, 1 + len(state.outlook.effects)
    level, spreads = context.effect[0].copy(), []
    for rows in (np.arange(1, first), first + np.flatnonzero(state.evidence.seen)):
        effects, weights = context.effect[rows].T, context.weight[rows] + 1e-9
        weights /= weights.sum()
        mean = effects @ weights
        spreads.append(np.sqrt((effects - mean[:, None]) ** 2 @ weights))
        level += mean
    return np.exp(level), spreads[0], spreads[1]
