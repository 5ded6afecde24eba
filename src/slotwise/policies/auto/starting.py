"""A state that has seen no visitor: what it believes, and what a catalog or a log tells it."""

from typing import NamedTuple

import numpy as np

from slotwise._arrays import Floats
from slotwise.features import Columns
from slotwise.policies.auto import tuning
from slotwise.policies.auto.belief import Belief
from slotwise.policies.auto.belief.drift import SPEEDS
from slotwise.policies.auto.deciding import new_scratch
from slotwise.policies.auto.effects.features import (
    CLICKS,
    DEMAND,
    FIRST_COLUMN,
    PRICE,
    RANK,
    UNSOLD,
)
from slotwise.policies.auto.effects.scales import FIRST_VALUES
from slotwise.policies.auto.fields import allocate, fading_of
from slotwise.policies.auto.funnel import Funnel, set_priors
from slotwise.policies.auto.steps import Fadings, State
from slotwise.policies.base import History, Setting
from slotwise.policies.requests import Candidates, priced

_LOGGED_PAIRS = 100.0  # a log's rivalry counts as so many pairs of clicks


class Kinds(NamedTuple):
    """The columns of the three kinds of feature. They give a state its shape."""

    item: Columns = Columns()
    candidate: Columns = Columns()
    context: Columns = Columns()


def new_state(setting: Setting, kinds: Kinds, pairs: int) -> State:
    items, sent, context = (len(columns.groups) for columns in kinds)
    products, slots, features = len(setting.revenue), setting.slots, FIRST_COLUMN + sent + items
    sizes = {"N": products + 1, "K": slots, "F": features, "D": sent, "C": context}
    sizes |= {"S": slots + features, "T": 1 + features, "V": FIRST_VALUES, "Q": pairs, "H": SPEEDS}
    state: State = allocate(State, sizes, scratch=new_scratch(0, slots, 1), fadings=None)
    funnel, page, second = state.funnel, state.funnel.page, state.funnel.conversion
    funnel.offered[0], given = products, setting.position_effects
    # Whoever gives position effects expects the multiplicative model to hold.
    funnel.typical_synergy[0] = tuning.SYNERGY_VARIANCE * (1.0 if given is None else 0.1)
    if slots > 1:
        page.products.synergy_shape[0] = 1 / funnel.typical_synergy[0]
    _set_priors(page, kinds, *_curve_prior(slots, given))
    page.regression.knows_curve[0] = given is not None
    page.effects.context.numeric[:] = kinds.context.numeric
    page.effects.context.groups[:] = kinds.context.groups
    page.effects.context.slot_numbers[:] = np.arange(slots)
    for values in (page.effects.features.prior_mean, page.effects.features.coefficients):
        values[[PRICE, RANK]] = tuning.PRICE_EFFECT, tuning.RANK_EFFECT
    page.effects.features.prior_variance[RANK] = tuning.ORDER_VARIANCE

    _set_priors(second, kinds, np.zeros(1), np.ones((1, 1)))
    second.effects.features.prior_variance[:CLICKS] = (
        tuning.ORDER_VARIANCE,
        tuning.ORDER_VARIANCE / 2,
    )
    second.effects.features.prior_variance[DEMAND] = tuning.ORDER_VARIANCE / 4
    second.attention.rivalry[0] = tuning.LEAST_RIVALRY
    second.products.appeal_shape[0] = 1 / tuning.CONVERSION_VARIANCE
    return with_fadings(state)


def with_fadings(state: State) -> State:
    page = fading_of(state, "drifting", within=lambda path: ".conversion." not in path)
    conversion = fading_of(state.funnel.conversion, "drifting")
    return state._replace(
        fadings=Fadings(fading_of(state, "evidence", "drifting"), page, conversion)
    )


def place_catalog(funnel: Funnel, catalog: Candidates, item_features: Floats) -> None:
    """Write the products' features. One that was never shown is centred at today's price."""
    products, dearness = catalog.products, np.nan_to_num(catalog.log_prices - catalog.price_level)
    for effects in (funnel.page.effects, funnel.conversion.effects):
        centre, fresh = effects.features.centre, np.isnan(effects.price.usual[products])
        centre[products, centre.shape[1] - item_features.shape[1] :] = item_features
        centre[products[fresh], PRICE] = dearness[fresh]


def begin_with_demand(funnel: Funnel) -> None:
    """Until it is shown again, a product is taken to sell as its price and rank suggest."""
    funnel.has_demand[0], features = True, funnel.page.effects.features
    set_priors(funnel)
    seen = funnel.page.products.seen
    features.centre[seen, DEMAND] = -features.centre[seen] @ features.prior_slope
    features.coefficients[:] += tuning.DEMAND_EFFECT * features.prior_slope
    features.coefficients[[DEMAND, UNSOLD]] = features.prior_mean[[DEMAND, UNSOLD]]


def add_history(funnel: Funnel, setting: Setting, history: History) -> None:
    page, catalog = funnel.page, history.catalog or priced(setting.revenue)
    _add_counts(page, history, catalog, setting.position_effects is None)
    features, sent = page.effects.features, FIRST_COLUMN + len(page.effects.features.numeric)
    if history.candidate_effects is not None:
        features.prior_mean[FIRST_COLUMN:sent] = history.candidate_effects
    if history.item_effects is not None:
        features.prior_mean[sent:] = history.item_effects
    features.coefficients[:] = features.prior_mean
    if history.rivalry < 1.0:
        page.attention.rivalry[0], page.attention.independent_pairs[0] = (
            history.rivalry,
            _LOGGED_PAIRS,
        )
        page.attention.pairs[0] = (1.0 - history.rivalry) * _LOGGED_PAIRS
    if (sales := history.sales) is not None:
        clicks, typical = history.wins.sum(axis=1, keepdims=True), np.array([sales.typical])
        converted = History(sales.purchases[:, None], clicks, clicks.sum(), typical)
        _add_counts(funnel.conversion, converted, catalog, True)
        funnel.conversion.log.visitors[0] = page.log.visitors[0]
        funnel.has_clicks[0], funnel.freshness[0] = True, 1.0


def _add_counts(belief: Belief, history: History, catalog: Candidates, sets_curve: bool) -> None:
    products, log, fit = belief.products, belief.log, belief.regression
    logged = np.flatnonzero(history.exposure.any(axis=1))
    for counts in (products, log):
        counts.wins[logged] += history.wins[logged]
        counts.exposure[logged] += history.exposure[logged]
    for total in (
        belief.attention.passes,
        belief.attention.exposure,
        log.passes,
        log.passing_exposure,
    ):
        total += history.no_purchases
    log.trust[0], log.visitors[0] = 1.0, history.rivalry * history.wins.sum() + history.no_purchases
    products.seen[logged] = fit.knows_curve[0] = True
    usual = np.where(products.seen[catalog.products], catalog.log_prices, np.nan)
    belief.effects.price.usual[catalog.products] = usual
    if sets_curve:
        fit.log_effects[:] = fit.prior_mean[:] = np.log(
            np.maximum(history.typical_attraction, 1e-12)
        )


def _set_priors(belief: Belief, kinds: Kinds, mean: Floats, covariance: Floats) -> None:
    fit, features = belief.regression, belief.effects.features
    fit.log_effects[:] = fit.prior_mean[:] = mean
    fit.prior_precision[:] = np.linalg.inv(covariance)
    features.numeric[:], features.variances[:] = kinds.candidate.numeric, features.prior_variance
    features.sent_variance[0] = tuning.FEATURE_VARIANCE / max(len(set(kinds.candidate.groups)), 1)
    fit.covariance[:] = np.diag(np.append(mean, features.variances))
    fit.covariance[: len(mean), : len(mean)] = covariance


def _curve_prior(slots: int, given: Floats | None) -> tuple[Floats, Floats]:
    """Any level of sales; a position curve that is probably smooth, and probably falls."""
    if given is None:
        depth = np.log(np.arange(1.0, slots + 1))
        depth -= depth.mean()
        apart = np.subtract.outer(np.arange(slots), np.arange(slots)) / max(slots / 4, 1)
        curve, spread = tuning.CURVE_SLOPE * depth, tuning.SLOPE_VARIANCE * np.outer(depth, depth)
        spread += tuning.BEND_VARIANCE * np.exp(-0.5 * apart**2)
        spread += tuning.SLOT_VARIANCE * np.eye(slots)
    else:
        curve, spread = np.log(np.maximum(given / (given.max() or 1.0), 1e-9)), 1e-5 * np.eye(slots)
    return curve + np.log(tuning.BUYING_ODDS / np.exp(curve).sum()), spread + tuning.LEVEL_VARIANCE
