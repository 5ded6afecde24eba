"""The work on all known products, done ever more rarely: shared parameters, spreads, forgetting."""

import math

from slotwise._arrays import Floats
from slotwise.compiled import inlined_kernel, kernel
from slotwise.policies.auto import tuning
from slotwise.policies.auto.attention import expect_reach, learn_rivalry
from slotwise.policies.auto.context import product_row, refit_context, restart_row
from slotwise.policies.auto.forgetting import erase_product, forget, review_trust
from slotwise.policies.auto.orders import pool_order_sizes
from slotwise.policies.auto.product import appeal_from_features, linearise, stranger, update_product
from slotwise.policies.auto.risk import audit_product, count_wins, product_gain, write_gain
from slotwise.policies.auto.roughness import learn_roughness
from slotwise.policies.auto.shifts import pool_price_responses, rescale_columns
from slotwise.policies.auto.spreads import (
    doubt_the_order,
    is_informed,
    learn_feature_variances,
    learn_spreads,
)
from slotwise.policies.auto.state import Stage


@kernel
def refit(state: Stage) -> None:
    totals, count = state.totals[0], _list_known(state)
    kept = 0.5 ** ((totals["visitors"] - totals["last_refit"]) / state.half_life)
    forget(state, count, kept)
    review_trust(state, count)
    rescale_columns(state, count)
    refit_context(state, count)
    pool_price_responses(state, count)
    pool_order_sizes(state, count)
    expect_reach(state)
    learn_rivalry(state)
    _step_shared(state, count)
    learn_roughness(state)
    learn_feature_variances(state)
    learn_spreads(state, count)
    doubt_the_order(state)
    count_wins(state, count)

    # Exploring pays over the visitors still to come, and only live ones hint at their number.
    live = max(totals["exposure"] - totals["trust"] * totals["logged_no_purchases"], 0.0)
    choice = max(totals["offered"] / len(state.outlook.effects), 1.0)
    asked_for = min(totals["offered"] / max(count, 1), 1.0)  # looking pays only for what returns
    totals["chances"] = live * asked_for * tuning.PATIENCE * choice**tuning.PATIENCE_POWER
    totals["noise"] = tuning.INFORMED_NOISE if is_informed(state) else 1.0
    totals["refits"] += 1.0
    totals["last_refit"] = totals["visitors"]
    totals["next_refit"] = totals["visitors"] + max(
        min(totals["visitors"], state.half_life) * tuning.REFIT_GROWTH,
        count / tuning.VISITS_WHILE_CHEAP,
        (count - tuning.CHEAP_PRODUCTS) / tuning.VISITS,
        totals["offered"] / tuning.STRANGER_VISITS,
    )
    gain, variance = derive(state)
    write_gain(state, gain, variance)


@kernel
def derive(state: Stage) -> tuple[float, float]:
    """Write the outlook of every known product. Returns the sums of `audit_product`."""
    _write_effects(state)
    if len(state.context.typical) > 0:
        restart_row(state, product_row(state, stranger(state)))
    update_product(state, stranger(state))
    gain, variance = 0.0, 0.0
    for parameter in range(len(state.scratch.gradient)):
        state.scratch.gradient[parameter] = 0.0
    for item in state.scratch.known[: _list_known(state)]:
        update_product(state, item)
        if state.totals[0]["ordered_visitors"] > 0.0:
            own_gain, own_variance = audit_product(state, item)
            gain, variance = gain + own_gain, variance + own_variance
    return gain, variance


@kernel
def release(state: Stage, item: int) -> None:
    """Forget a product, but for what it said about the shared parameters and the gain."""
    pooled, scratch, size = state.pooled, state.scratch, len(state.fit.shared)
    if state.evidence.seen[item]:
        _clear_system(state)
        _add_product(state, item)
        for row in range(size):
            pooled.score[row] += scratch.gradient[row]
            for column in range(size):
                curvature = scratch.precision[max(row, column), min(row, column)]
                pooled.score[row] += curvature * state.fit.shared[column]
                pooled.information[row, column] += scratch.precision[row, column]
        state.totals[0]["settled_gain"] += product_gain(state, item)
    erase_product(state, item)


@kernel
def _list_known(state: Stage) -> int:
    count = 0
    for item, seen in enumerate(state.evidence.seen):
        if seen:
            state.scratch.known[count] = item
            count += 1
    return count


@kernel
def relevel(state: Stage, factor: float) -> None:
    """From now on there are `factor` times the wins, for a reason that favours no product."""
    evidence, pooled, slots = state.evidence, state.pooled, len(state.outlook.effects)
    for item in state.scratch.known[: _list_known(state)]:
        for table in (evidence.exposure, evidence.logged_exposure, evidence.lead):
            for slot in range(slots):
                table[item, slot] /= factor
    for slot in range(slots):
        state.fit.shared[slot] += math.log(factor)
        state.fit.prior_mean[slot] += math.log(factor)
        for row in range(len(pooled.score)):
            information = pooled.information[max(row, slot), min(row, slot)]
            pooled.score[row] += information * math.log(factor)
    _write_effects(state)


@inlined_kernel
def _write_effects(state: Stage) -> None:
    for slot in range(len(state.outlook.effects)):
        state.outlook.effects[slot] = math.exp(state.fit.shared[slot])


@kernel
def _step_shared(state: Stage, count: int) -> None:
    """One Newton step, with every product's appeal eliminated by its Schur complement."""
    fit, pooled, scratch = state.fit, state.pooled, state.scratch
    gradient, precision, size = scratch.gradient, scratch.precision, len(fit.shared)
    _clear_system(state)
    for item in scratch.known[:count]:
        _add_product(state, item)
    for row in range(size):
        gradient[row] += pooled.score[row]
        for column in range(size):
            information = pooled.information[max(row, column), min(row, column)]
            prior = fit.prior_precision[row, column]
            precision[row, column] += information + prior
            gradient[row] -= information * fit.shared[column]
            gradient[row] -= prior * (fit.shared[column] - fit.prior_mean[column])

    _invert(precision, fit.covariance)
    longest = 1.0
    for row in range(size):
        scratch.step[row] = 0.0
        for column in range(size):
            scratch.step[row] += fit.covariance[row, column] * gradient[column]
        longest = max(longest, abs(scratch.step[row]))
    for row in range(size):
        fit.shared[row] += scratch.step[row] / longest
    _write_effects(state)


@inlined_kernel
def _clear_system(state: Stage) -> None:
    for row in range(len(state.scratch.gradient)):
        state.scratch.gradient[row] = 0.0
        for column in range(len(state.scratch.gradient)):
            state.scratch.precision[row, column] = 0.0


@kernel
def _add_product(state: Stage, item: int) -> None:
    """Add its part of the gradient, and of the lower triangle of the precision."""
    scratch, slots = state.scratch, len(state.outlook.effects)
    score, curvature = linearise(state, item, appeal_from_features(state, item))
    for row, link in enumerate(scratch.link):
        if link == 0.0:
            continue
        scratch.gradient[row] += scratch.score[row] - link * score / curvature
        share = link / curvature
        for column in range(row + 1):
            scratch.precision[row, column] -= share * scratch.link[column]
        if row < slots:
            scratch.precision[row, row] += link
        for column in range(slots, row + 1):
            scratch.precision[row, column] -= link * state.evidence.features[item, column - slots]


@kernel
def _invert(matrix: Floats, inverse: Floats) -> None:
    """Invert a positive definite matrix, given by its lower triangle, by Gauss–Jordan sweeps."""
    size = len(matrix)
    for row in range(size):
        for column in range(row + 1):
            inverse[row, column] = inverse[column, row] = matrix[row, column]
    for pivot in range(size):
        scale = 1.0 / max(inverse[pivot, pivot], 1e-9)
        inverse[pivot, pivot] = 1.0
        for column in range(size):
            inverse[pivot, column] *= scale
        for row in range(size):
            if row != pivot:
                factor, inverse[row, pivot] = inverse[row, pivot], 0.0
                for column in range(size):
                    inverse[row, column] -= factor * inverse[pivot, column]
