"""A state that has seen no visitor: its arrays, what it believes, and what a log tells it."""

import math
from dataclasses import replace

import numpy as np

from slotwise._arrays import EMPTY, Floats
from slotwise.features import Columns
from slotwise.optimizer.dinkelbach import new_workspace
from slotwise.policies.auto import tuning
from slotwise.policies.auto.state import (
    CLICKS,
    CONVERSION,
    DEPTH,
    FIRST_COLUMN,
    PRICE,
    RANK,
    TOTALS,
    TRACKING,
    Bench,
    Context,
    Evidence,
    Fit,
    Funnel,
    Kinds,
    Outlook,
    Pooled,
    Scratch,
    Stage,
)
from slotwise.policies.base import History, Setting
from slotwise.policies.requests import Candidates, priced

_FIRST_VALUES = 32
_LOGGED_PAIRS = 100.0  # a log's rivalry counts as so many pairs of clicks


def new_funnel(setting: Setting, half_life: float | None, kinds: Kinds) -> Funnel:
    one_slot = replace(setting, slots=1, position_effects=None)
    conversion = _new_stage(one_slot, half_life, conversion_kinds(kinds))
    totals, precision = conversion.totals, conversion.fit.prior_precision
    totals["stage"], totals["rivalry"] = CONVERSION, tuning.LEAST_RIVALRY
    totals["appeal_shape"] = 1 / tuning.CONVERSION_VARIANCE
    own_factor = 1 + FIRST_COLUMN + len(kinds.candidate.groups)
    for row, variance in (
        (0, tuning.CONVERSION_LEVEL_VARIANCE),
        (1 + PRICE, tuning.ORDERED_PRICE_VARIANCE),
        (1 + RANK, tuning.CONVERSION_RANK_VARIANCE),
        (1 + DEPTH, tuning.CONVERSION_RANK_VARIANCE),
        (own_factor, tuning.OFFSETTING_VARIANCE),
    ):
        precision[row, row] = 1 / variance
    conversion.fit.prior_mean[:] = conversion.fit.shared[:] = 0.0
    return Funnel(_new_stage(setting, half_life, kinds), conversion, np.zeros(1, TRACKING))


def conversion_kinds(kinds: Kinds) -> Kinds:
    items = Columns(np.append(-1, kinds.item.groups), np.append(True, kinds.item.numeric))
    return Kinds(items, kinds.candidate, Columns())


def _new_stage(setting: Setting, half_life: float | None, kinds: Kinds) -> Stage:
    products = len(setting.revenue)
    candidate_columns, context_columns = kinds.candidate, kinds.context
    rows, slots, columns = products + 1, setting.slots, len(candidate_columns.groups)
    groups = np.concatenate([[-1] * FIRST_COLUMN, -2 - candidate_columns.groups, kinds.item.groups])
    features, moving = len(groups), FIRST_COLUMN + columns
    # Whoever gives position effects expects the multiplicative model to hold.
    synergy = tuning.SYNERGY_VARIANCE * (1.0 if setting.position_effects is None else 0.1)
    totals = np.zeros(1, TOTALS)
    totals["appeal_shape"] = 1 / tuning.APPEAL_VARIANCE
    totals["synergy_shape"] = 1 / (synergy if slots > 1 else tuning.LEAST_SYNERGY)
    totals["offered"], totals["rivalry"] = products, 1.0
    totals["roughness"] = tuning.SLOT_VARIANCE
    totals["knows_curve"] = setting.position_effects is not None
    mean, covariance = _prior(setting, features)
    precision = np.asarray(np.linalg.inv(covariance), np.float64)
    numeric = candidate_columns.numeric.copy()
    return Stage(
        totals,
        _no_evidence(rows, slots, features),
        Pooled(
            score=np.zeros(len(mean)),
            information=np.zeros_like(covariance),
            gain_slopes=np.zeros(moving),
            log_sizes=np.zeros(columns),
            size_counts=np.zeros(columns),
            arrivals=np.zeros(slots),
            sightings=np.zeros(slots),
        ),
        Fit(
            mean.copy(),
            covariance,
            mean,
            precision,
            np.ones(columns),
            numeric,
            groups,
            np.zeros(slots),
        ),
        Outlook(
            effects=np.exp(mean[:slots]),
            as_of=np.full(rows, -1),
            appeal=np.ones(rows),
            doubt=np.ones(rows),
            indices=np.zeros((rows, slots)),
            source=np.arange(rows),
            factor=np.ones(rows),
            reach=np.ones(rows),
            boldness=np.ones(rows),
        ),
        _new_context(context_columns, 1 + slots + rows, features),
        _new_scratch(rows, slots, features, moving, len(context_columns.groups)),
        new_bench(0, slots, categories=1),
        half_life or math.inf,
        synergy,
    )


def place_catalog(state: Stage, catalog: Candidates, item_features: Floats) -> None:
    """Write the products' features. One that was never shown is centred at today's price."""
    features, products = state.evidence.features, catalog.products
    features[products, features.shape[1] - item_features.shape[1] :] = item_features
    fresh = np.isnan(state.evidence.usual_price[products])
    features[products[fresh], PRICE] = np.nan_to_num(catalog.log_prices - catalog.price_level)[
        fresh
    ]


def add_history(funnel: Funnel, setting: Setting, history: History) -> None:
    first, totals = funnel.first, funnel.first.totals
    _add_counts(first, setting, history)
    if history.rivalry < 1.0:
        totals["rivalry"], totals["independent_pairs"] = history.rivalry, _LOGGED_PAIRS
        totals["pairs"] = (1.0 - history.rivalry) * _LOGGED_PAIRS
    if (sales := history.sales) is not None:
        clicks, typical = history.wins.sum(axis=1, keepdims=True), np.array([sales.typical])
        converted = History(
            sales.purchases[:, None], clicks, clicks.sum(), typical, history.catalog
        )
        _add_counts(funnel.conversion, replace(setting, slots=1, position_effects=None), converted)
        funnel.conversion.totals["logged_visitors"] = totals["logged_visitors"]
        totals["stage"], funnel.tracking["freshness"] = CLICKS, 1.0


def _add_counts(state: Stage, setting: Setting, history: History) -> None:
    evidence, fit, totals, slots = state.evidence, state.fit, state.totals, setting.slots
    logged = np.flatnonzero(history.exposure.any(axis=1))
    for table in (evidence.logged_wins, evidence.wins):
        table[logged] += history.wins[logged]
    for table in (evidence.logged_exposure, evidence.exposure):
        table[logged] += history.exposure[logged]
    catalog = history.catalog or priced(setting.revenue)
    evidence.seen[logged] = True
    evidence.usual_price[catalog.products] = np.where(
        evidence.seen[catalog.products], catalog.log_prices, np.nan
    )
    for total in ("no_purchases", "exposure", "logged_no_purchases"):
        totals[total] += history.no_purchases
    totals["trust"], totals["logged_visitors"] = (
        1.0,
        history.rivalry * history.wins.sum() + history.no_purchases,
    )
    totals["knows_curve"] = 1.0
    if setting.position_effects is None:
        fit.prior_mean[:slots] = np.log(np.maximum(history.typical_attraction, 1e-12))
    first_item = slots + FIRST_COLUMN + len(fit.scales)
    if history.candidate_effects is not None:
        fit.prior_mean[slots + FIRST_COLUMN : first_item] = history.candidate_effects * fit.scales
    if history.item_effects is not None:
        fit.prior_mean[first_item:] = history.item_effects
    fit.shared[:] = fit.prior_mean


def new_bench(candidates: int, slots: int, categories: int) -> Bench:
    return Bench(
        log_lift=np.empty(candidates),
        lift_variance=np.empty(candidates),
        hopeful_lift=np.empty(candidates),
        bound=np.empty(candidates),
        stake=np.zeros(candidates),
        worth=np.zeros(candidates),
        hopeful_worth=np.zeros(candidates),
        worth_variance=np.zeros(candidates),
        drawn=np.empty((candidates, slots)),
        last_layout=np.full(slots, EMPTY, np.int64),
        work=new_workspace(candidates, slots, categories),
    )


def _prior(setting: Setting, features: int) -> tuple[Floats, Floats]:
    """Any level of sales; a position curve that is probably smooth, and probably falls."""
    slots, size = setting.slots, setting.slots + features
    mean, covariance = np.zeros(size), np.eye(size) * tuning.FEATURE_VARIANCE
    if setting.position_effects is None:
        depth = np.log(np.arange(1.0, slots + 1))
        depth -= depth.mean()
        apart = np.subtract.outer(np.arange(slots), np.arange(slots)) / max(slots / 4, 1)
        curve = tuning.CURVE_SLOPE * depth
        spread = tuning.SLOPE_VARIANCE * np.outer(depth, depth)
        spread += tuning.BEND_VARIANCE * np.exp(-0.5 * apart**2)
        spread += tuning.SLOT_VARIANCE * np.eye(slots)
    else:
        given = setting.position_effects
        curve = np.log(np.maximum(given / (given.max() or 1.0), 1e-9))
        spread = 1e-5 * np.eye(slots)
    mean[:slots] = curve + np.log(tuning.BUYING_ODDS / np.exp(curve).sum())
    covariance[:slots, :slots] = spread + tuning.LEVEL_VARIANCE
    for row, effect, variance in (
        (slots + PRICE, tuning.PRICE_EFFECT, tuning.PRICE_VARIANCE),
        (slots + RANK, tuning.RANK_EFFECT, tuning.RANK_VARIANCE),
        (slots + DEPTH, tuning.DEPTH_EFFECT, tuning.DEPTH_VARIANCE),
    ):
        mean[row], covariance[row, row] = effect, variance
    return mean, covariance


def _no_evidence(rows: int, slots: int, features: int) -> Evidence:
    # Zeros take no memory until they are written, and most of a large catalog never is.
    return Evidence(
        seen=np.zeros(rows, np.bool_),
        wins=np.zeros((rows, slots)),
        exposure=np.zeros((rows, slots)),
        logged_wins=np.zeros((rows, slots)),
        logged_exposure=np.zeros((rows, slots)),
        lead=np.zeros((rows, slots)),
        features=np.zeros((rows, features)),
        ranked=np.zeros(rows, np.bool_),
        usual_price=np.full(rows, np.nan),
        response_score=np.zeros(rows),
        response_information=np.zeros(rows),
        orders=np.zeros(rows),
        order_sizes=np.zeros(rows),
    )


def _new_context(columns: Columns, rows: int, features: int) -> Context:
    count = len(columns.groups)
    return Context(
        numeric=columns.numeric.copy(),
        groups=columns.groups.copy(),
        moments=np.zeros((3, count)),
        first_values=np.zeros((count, _FIRST_VALUES)),
        typical=np.zeros(count),
        score=np.zeros((rows, count)),
        information=np.zeros((rows, count)),
        centre=np.zeros((rows, count)),
        effect=np.zeros((rows, count)),
        variance=np.zeros((rows, count)),
        weight=np.zeros(rows),
        offset=np.zeros(rows),
        resting_variance=np.zeros(rows),
        prior_variance=np.zeros((3, count)),
        taste=np.zeros((count, features)),
    )


def _new_scratch(rows: int, slots: int, features: int, moving: int, context: int) -> Scratch:
    shared = slots + features
    return Scratch(
        link=np.zeros(shared),
        score=np.zeros(shared),
        pull=np.zeros(shared),
        slot_variance=np.zeros(slots),
        gradient=np.zeros(shared),
        step=np.zeros(shared),
        precision=np.zeros((shared, shared)),
        feature_information=np.zeros(features),
        feature_evidence=np.zeros(features),
        away=np.zeros(moving),
        hunch=np.zeros(moving),
        page_pull=np.zeros(moving),
        visitor=np.zeros(context),
        slot_lift=np.ones(slots),
        rates=np.zeros(slots),
        exposures=np.zeros(slots),
        weights=np.ones(slots),
        wins=np.zeros(slots),
        chances=np.zeros((2, slots)),
        known=np.zeros(rows, np.int64),
        slots=np.arange(slots),
        residual=np.zeros(rows),
        residual_weight=np.zeros(rows),
    )
