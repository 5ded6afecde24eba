"""What `auto` believes, with intervals."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from slotwise._arrays import Floats
from slotwise._compile import entry_kernel
from slotwise.policies.auto.product import fit_product, pair_rate, pair_variance
from slotwise.policies.auto.state import VARIANCE, AutoState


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


def estimates_of(state: AutoState, level: float) -> Estimates:
    # Fitting moves appeals a little; looking must not change what the policy does next.
    posterior = state.posterior._replace(appeal=state.posterior.appeal.copy())
    rates, variances = np.empty((2, *state.hopes.indices.shape))
    appeal_variances = np.empty(len(rates))
    _describe(state._replace(posterior=posterior), rates, variances, appeal_variances)

    totals, context, slots = state.totals[0], state.context, len(posterior.effects)
    usual = np.exp(context.offset + context.moments[3] @ context.effect)
    by_slot, by_product = usual[1 : 1 + slots], usual[1 + slots :]
    scale = usual[0] * (totals["exposure"] + 1.0) / (totals["no_purchases"] + 1.0)
    scale_variance = 1.0 / (totals["no_purchases"] + 1.0)
    effects, covariance = posterior.effects * by_slot, posterior.covariance[:slots, :slots]
    effect_variances = np.diag(covariance) + covariance[0, 0] - 2.0 * covariance[0]

    z = NormalDist().inv_cdf(0.5 + level / 2)
    return Estimates(
        _interval(rates * scale * np.outer(by_product, by_slot), variances + scale_variance, z),
        _interval(
            posterior.appeal * by_product * effects[0] * scale, appeal_variances + scale_variance, z
        ),
        _interval(effects / effects[0], np.maximum(effect_variances, 0.0), z),
        float(totals["synergy_shape"] ** -0.5),
        state.evidence.exposure.copy(),
    )


@entry_kernel
def _describe(state: AutoState, rates: Floats, variances: Floats, appeal_variances: Floats) -> None:
    for item in range(len(rates)):
        fit_product(state, item)
        appeal_variances[item] = state.scratch.vectors[VARIANCE, 0]
        for slot in range(rates.shape[1]):
            rates[item, slot] = pair_rate(state, item, slot)
            variances[item, slot] = pair_variance(state, item, slot)


def _interval(mean: Floats, variance: Floats, z: float) -> Interval:
    """Quantiles of the Gamma distribution with this mean and this squared relative spread."""
    centre, half = 1.0 - np.minimum(variance, 3.0) / 9.0, z * np.sqrt(variance) / 3.0
    high = np.maximum(centre + half, 1.0)
    return Interval(mean, mean * np.maximum(centre - half, 0.0) ** 3, mean * high**3)


def feature_effects(state: AutoState, z: float = 1.645) -> Interval:
    """The factor on appeal of each encoded column: of a category, or of one standard deviation."""
    first = len(state.posterior.effects) + 1  # after the price
    logs, errors = (
        state.posterior.shared[first:],
        np.sqrt(np.diag(state.posterior.covariance)[first:]),
    )
    return Interval(np.exp(logs), np.exp(logs - z * errors), np.exp(logs + z * errors))


def context_effects(state: AutoState) -> tuple[Floats, Floats, Floats]:
    """For each context column: its factor on the odds of buying from what has been shown, and how
    far it moves position effects and appeals apart, as standard deviations of their logs."""
    context, first = state.context, 1 + len(state.posterior.effects)
    level, spreads = context.effect[:, 0].copy(), []
    for rows in (slice(1, first), slice(first, None)):
        effects, weights = context.effect[:, rows], context.weight[rows] + 1e-9
        mean = effects @ weights / weights.sum()
        spreads.append(np.sqrt((effects - mean[:, None]) ** 2 @ weights / weights.sum()))
        level += mean
    return np.exp(level), spreads[0], spreads[1]
