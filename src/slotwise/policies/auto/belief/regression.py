"""Fits the position effects and the features' coefficients together.

In a shop's own order a slot always holds the same rank, so neither can be fitted with the other
held still. The parameters are the K log effects, which carry the overall level, and then the F
coefficients.
"""

import math
from typing import NamedTuple

from slotwise._arrays import Bools, Floats, Ints
from slotwise.compiled import kernel
from slotwise.policies.auto.belief.attention import Attention, reach
from slotwise.policies.auto.belief.products import Products, pair_evidence, prior_information
from slotwise.policies.auto.effects.features import DEMAND, Features
from slotwise.policies.auto.fields import derived, evidence, learned
from slotwise.policies.auto.numerics import invert


class Regression(NamedTuple):
    log_effects: Floats = learned("K")
    prior_mean: Floats = learned("K")
    prior_precision: Floats = derived("KK")
    knows_curve: Bools = learned(start=False)  # did that prior come from outside?
    covariance: Floats = learned("SS")
    # What the products' counts had said of the parameters, before drift cut them.
    old_gradient: Floats = evidence("S")
    old_precision: Floats = evidence("SS")
    precision: Floats = derived("SS")  # the lower triangle
    gradient: Floats = derived("S")
    link: Floats = derived("S")  # one product's cross-information with each parameter
    step: Floats = derived("S")


@kernel
def newton_step(
    fit: Regression, features: Features, products: Products, attention: Attention, known: Ints
) -> None:
    """One step, with every product's appeal eliminated by its Schur complement."""
    slots, longest = len(fit.log_effects), 1.0
    _start_from_priors(fit, features, attention)
    for item in known:
        _add_product(fit, products, item, features.centre[item])
    invert(fit.precision, fit.covariance)
    for row, covariances in enumerate(fit.covariance):
        fit.step[row] = 0.0
        for column, covariance in enumerate(covariances):
            fit.step[row] += covariance * fit.gradient[column]
        unit = 1.0 if row < slots else 3.0 * math.sqrt(features.prior_variance[row - slots])
        longest = max(longest, abs(fit.step[row]) / unit)
    for row, step in enumerate(fit.step):
        for other in range(len(fit.step)):
            fit.old_gradient[other] -= (
                fit.old_precision[max(row, other), min(row, other)] * step / longest
            )
    for slot in range(slots):
        fit.log_effects[slot] += fit.step[slot] / longest
    for row in range(len(features.coefficients)):
        step = fit.step[slots + row] / longest
        features.coefficients[row] += step
        features.variances[row] = fit.covariance[slots + row, slots + row]
        for other in range(len(features.gradient)):
            features.gradient[other] -= (
                features.information[max(row, other), min(row, other)] * step
            )


@kernel
def remember(
    fit: Regression, products: Products, known: Ints, centres: Floats, sign: float, kept: float
) -> None:
    """Called before and after the counts are cut, it keeps what they lose about the parameters."""
    for row in range(len(fit.gradient)):
        fit.gradient[row] = 0.0
        for column in range(row + 1):
            fit.precision[row, column] = 0.0
    for item in known:
        _add_product(fit, products, item, centres[item])
    for row, gradient in enumerate(fit.gradient):
        fit.old_gradient[row] = kept * (fit.old_gradient[row] + sign * gradient)
        for column in range(row + 1):
            fit.old_precision[row, column] += sign * fit.precision[row, column]
            fit.old_precision[row, column] *= kept


@kernel
def _start_from_priors(fit: Regression, features: Features, attention: Attention) -> None:
    """A slot that nobody sees gets no evidence, so its prior must say that it is worth little."""
    slots = len(fit.log_effects)
    for row, gradient in enumerate(fit.old_gradient):
        fit.gradient[row] = gradient
        for column in range(row + 1):
            fit.precision[row, column] = fit.old_precision[row, column]
    for slot in range(slots):
        scrolling = 0.0 if fit.knows_curve[0] else math.log(reach(attention, slot))
        away = fit.log_effects[slot] - fit.prior_mean[slot] - scrolling
        for other, precision in enumerate(fit.prior_precision[slot]):
            fit.precision[slot, other] += precision * (other <= slot)
            fit.gradient[other] -= precision * away
    for row, variance in enumerate(features.prior_variance):
        slope, sales = features.prior_slope[row], slots + DEMAND
        away = features.coefficients[row] - features.prior_mean[row]
        away -= slope * features.coefficients[DEMAND]
        if slope != 0.0:
            fit.gradient[sales] += slope * away / variance
            fit.precision[sales, slots + row] -= slope / variance
            fit.precision[sales, sales] += slope * slope / variance
        fit.gradient[slots + row] += features.gradient[row] - away / variance
        for column in range(row + 1):
            fit.precision[slots + row, slots + column] += features.information[row, column]
        fit.precision[slots + row, slots + row] += 1.0 / variance


@kernel
def write_variances(
    fit: Regression, products: Products, item: int, centre: Floats, variances: Floats
) -> None:
    """Of log(appeal · effect) in each slot, by Laplace's approximation.

    It allows for a product that was seen only in slots whose own effects are uncertain.
    """
    information, pull, shared = _write_link(fit, products, item, centre)[1], fit.step, 0.0
    for row in range(len(pull)):
        pull[row] = 0.0
    for column, link in enumerate(fit.link):
        for row in range(len(pull) if link != 0.0 else 0):
            pull[row] += fit.covariance[column, row] * (link / information)
    for row, link in enumerate(fit.link):
        shared += link * pull[row]
    for slot in range(len(variances)):
        own = (1.0 + shared) / information
        variances[slot] = max(own + fit.covariance[slot, slot] - 2.0 * pull[slot], 0.0)


@kernel
def _add_product(fit: Regression, products: Products, item: int, centre: Floats) -> None:
    slots, (score, information) = len(fit.log_effects), _write_link(fit, products, item, centre)
    for column, value in enumerate(centre):
        fit.gradient[slots + column] -= fit.link[slots + column] + products.appeal_shape[0] * value
    for slot in range(slots):
        fit.gradient[slot] += pair_evidence(products, item, slot)[0]
        fit.precision[slot, slot] += fit.link[slot]
    for row, link in enumerate(fit.link):
        if link != 0.0:
            share = link / information
            fit.gradient[row] -= share * score
            for column in range(row + 1):
                fit.precision[row, column] -= share * fit.link[column]
            for column in range(slots, row + 1):
                fit.precision[row, column] -= link * centre[column - slots]


@kernel
def _write_link(
    fit: Regression, products: Products, item: int, centre: Floats
) -> tuple[float, float]:
    """Returns the score and the information of the product's log appeal."""
    slots, information = len(fit.log_effects), prior_information(products, item)
    score = products.appeal_shape[0] - information
    for column, value in enumerate(centre):
        fit.link[slots + column] = -information * value
    for slot in range(slots):
        own, fit.link[slot] = pair_evidence(products, item, slot)
        score, information = score + own, information + fit.link[slot]
    return score, information
