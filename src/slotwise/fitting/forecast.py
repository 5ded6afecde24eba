"""What the best layout would earn against the logged ones, as far as the log can back it."""

import numpy as np

from slotwise._arrays import EMPTY, Bools, Floats, Ints
from slotwise.fitting.fitted import OFTEN, Fitted, Forecast
from slotwise.fitting.markets import as_market, first_slots, pair_counts
from slotwise.fitting.posterior import Posterior
from slotwise.fitting.stages import Fold, Stages
from slotwise.logs.pages import Pages
from slotwise.market import Market
from slotwise.optimizer import optimize

_DRAWS = 1_000
_SAMPLED_ROWS = 4_000
_DOUBT = 0.4  # in the log of whatever a layout's products borrow from the others
_ENOUGH_SALES = 25.0  # expected on held-out pages, to measure that


def item_revenues(pages: Pages) -> Floats:
    if pages.price is not None:
        what = "Items with no usable price, which count as earning nothing"
        pages.findings.count("items_without_price", np.isnan(pages.item_prices).sum(), what)
    return np.nan_to_num(pages.item_prices)


def well_known(pages: Pages, slots: int) -> Bools:
    """The products that may be picked: those shown often; or if they are too few, those shown a
    few times. Either way their price must be one that the log has seen sell."""
    shown, prices = pages.shown, np.nan_to_num(pages.item_prices)
    sold = np.sort(prices[pages.item[pages.sales]])
    highest = sold[-max(5, len(sold) // 20 * ((shown >= OFTEN).sum() < 2 * slots))]
    is_backed = (prices <= highest) | (shown * len(sold) >= 5 * len(pages.item))
    often = is_backed & (shown >= OFTEN)
    is_enough = often.sum() >= 2 * slots or shown[often].sum() > shown.sum() / 2
    return np.asarray(often if is_enough and often.sum() >= slots else is_backed & (shown >= 3))


def forecast(
    fitted: Fitted, stages: Stages, posterior: Posterior, folds: list[Fold], slots: int
) -> Forecast:
    """Both revenues under draws from the posterior, with the best one's corrected."""
    pages, (columns, positions) = stages.pages, first_slots(fitted, slots)
    market, known = as_market(fitted, slots=slots), np.flatnonzero(well_known(pages, slots))
    best = _best_of(market, known)
    logged_layouts, offered = _sampled_pages(pages, columns)
    layouts = np.vstack([best, logged_layouts, *(_best_of(market, items) for items in offered)])
    items, place = np.unique(layouts, return_inverse=True)
    attraction = (market.attraction[items] * (items != EMPTY)[:, None])[place, np.arange(slots)]
    pairs, pair_at = np.unique(place * slots + np.arange(slots), return_inverse=True)
    wins = pair_counts(fitted, items)[0][:, columns].ravel()[pairs]

    generator = np.random.default_rng(0)
    errors, slot_errors = posterior.draw(items, _DRAWS, generator)
    borrowed = posterior.own_variances / stages.choice.mode.item_variance
    worth = np.tile(market.revenue[items], (_DRAWS, 1))
    if stages.purchase and fitted.conversion:
        stages.purchase.objective.evaluate(stages.purchase.mode.parameters)
        second = Posterior(stages.purchase, stages.usual, 0)
        worth *= np.exp(
            second.draw(items, _DRAWS, generator)[0] * (1 - fitted.conversion.rates[items])
        )
        borrowed = np.maximum(borrowed, second.own_variances / stages.purchase.mode.item_variance)
    earned = np.empty((_DRAWS, 3))
    for draw in range(_DRAWS):
        shown = attraction * np.exp(errors[draw])[place] * np.exp(slot_errors[draw, columns])
        if fitted.kind == "general":
            shape = 1.0 / fitted.synergy_variance + wins
            shown *= (generator.gamma(shape) / shape)[pair_at]
        by_layout = np.einsum("ij,ij->i", shown, worth[draw][place]) / (1.0 + shown.sum(axis=1))
        earned[draw] = by_layout[0], *by_layout[1:].reshape(2, -1).mean(axis=1)

    picked = best[best != EMPTY]
    doubt = _DOUBT * float(borrowed[picked].mean()) if len(picked) else 0.0
    sales, expected = np.sum(
        [_held_out_sales(stages, fold, known, columns) for fold in folds], axis=0
    )
    top, logged, tidied = np.asarray(earned.T)
    top, reordering = top * _corrections(sales, expected, doubt, generator), tidied - logged
    if fitted.no_purchase_share is None:  # then the log itself says what its layouts earned
        in_slots = np.isin(pages.slot[pages.sales], columns)
        logged = logged * pages.takings()[in_slots].sum() / len(pages) / (logged.mean() or 1.0)
    if len(picked) and (typical := int(np.median(fitted.shown[picked]))) < OFTEN:
        fitted.notes.append(
            f"A typical product of the best layout was shown only {typical} times. Its forecast "
            "rests on how products of that price did on other pages, so test it before you use it."
        )
    names = [None if item == EMPTY else fitted.items[item] for item in best]
    return Forecast(names, positions, *map(_interval, (top, logged, top - logged, reordering)))


def _held_out_sales(stages: Stages, fold: Fold, known: Ints, columns: Ints) -> tuple[float, float]:
    """Pick a layout without the fold's pages. On them, how often did its products sell, and how
    often were they expected to? Where that is too few to tell, the runners-up are counted too."""
    pages, objective = stages.pages, stages.choice.objective
    whole, appeal = objective.design, np.exp(stages.by_item(fold.choice))[known]
    worth = (np.nan_to_num(pages.item_prices) * stages.conversions(fold.purchase))[known]
    effects = np.exp(stages.parts(fold.choice)[0][columns])
    layout = optimize(Market.multiplicative(appeal, effects, worth)).items
    value, count = appeal * worth, (layout != EMPTY).sum()
    value[layout[layout != EMPTY]] = np.inf
    picks = known[np.argsort(-value, kind="stable")[: 10 * len(columns)]]

    objective.design = whole._replace(weight=whole.weight * fold.held)
    objective.evaluate(fold.choice.parameters)
    objective.design = whole
    rows = pages.rows_of(np.flatnonzero(fold.held & stages.recipe.included))[0]
    rows = rows[np.isin(pages.item[rows], picks)]
    chance = stages.recipe.draws * objective.chance[rows] * stages.conversions(fold.purchase, rows)
    sold = (pages.chosen if pages.bought is None else pages.bought)[rows]
    sales, expected = (
        np.cumsum(np.bincount(pages.item[rows], each, len(pages.items))[picks])
        for each in (sold, chance)
    )
    last = min(max(count - 1, np.searchsorted(expected, _ENOUGH_SALES / 5)), len(picks) - 1)
    return float(sales[last]), float(expected[last])


def _corrections(
    sales: float, expected: float, doubt: float, generator: np.random.Generator
) -> Floats:
    """Draws of the factor by which the picks are misjudged, whose prior is log-normal."""
    logs = np.linspace(-6.0, 6.0, 601) * doubt
    density = sales * logs - expected * np.exp(logs) - np.linspace(-6.0, 6.0, 601) ** 2 / 2
    chances = np.exp(density - density.max())
    return np.asarray(np.exp(generator.choice(logs, _DRAWS, p=chances / chances.sum())))


def _best_of(market: Market, items: Ints) -> Ints:
    layout = optimize(market.attraction[items], market.revenue[items]).items
    return np.where(layout == EMPTY, EMPTY, items[layout])


def _sampled_pages(pages: Pages, columns: Ints) -> tuple[Ints, list[Ints]]:
    """Some of the log's layouts, cut to these slots, and all the items that each page had."""
    slots, random = len(columns), np.random.RandomState(0)
    count = min(max(_SAMPLED_ROWS // slots, 1), 1000)
    sample = random.permutation(len(pages))[:count]
    layouts = np.full((len(sample), slots), EMPTY, np.int64)
    offered: list[Ints] = []
    slot_of = np.full(len(pages.positions), -1)
    slot_of[columns] = np.arange(slots)
    for layout, page in zip(layouts, sample, strict=True):
        rows = slice(pages.starts[page], pages.starts[page + 1])
        item, slot = pages.item[rows], slot_of[pages.slot[rows]]
        offered.append(np.unique(item).astype(np.int64))
        if pages.columns["position"] is None:
            layout[: len(item)] = item[:slots]
        else:
            layout[slot[slot >= 0]] = item[slot >= 0]
    return layouts, offered


def _interval(draws: Floats) -> tuple[float, float, float]:
    low, high = np.quantile(draws, [0.025, 0.975])
    return float(draws.mean()), float(low), float(high)
