"""What the best layout would earn against the logged ones, with honest intervals."""

from collections.abc import Callable

import numpy as np

from slotwise._arrays import EMPTY, Floats, Ints
from slotwise.fitting.model import Forecast, Model
from slotwise.logs.pages import Pages
from slotwise.market import Market
from slotwise.optimizer import optimize

_DRAWS = 400
_SAMPLED_ROWS = 10_000

# So many draws of the errors in these items' log appeals, and in all the log slot effects.
DrawErrors = Callable[[Ints, int, np.random.Generator], tuple[Floats, Floats]]


def item_revenues(pages: Pages) -> Floats:
    if pages.price is None:
        return np.ones(len(pages.items))
    prices = pages.item_prices()
    what = "Items with no usable price, which count as earning nothing"
    pages.findings.count("items_without_price", np.isnan(prices).sum(), what)
    return np.nan_to_num(prices)


def forecast(model: Model, pages: Pages, slots: int | None, draw_errors: DrawErrors) -> Forecast:
    """Both revenues under draws from the posterior.

    The winner among noisy estimates is usually overestimated. A posterior whose prior was learned
    from the whole catalog has allowed for that already, whichever layout is picked from it.
    """
    slots = model._report_slots(slots)
    columns, positions = model._first_slots(slots)
    market = model.market(slots=slots)
    logged_layouts, offered = _sampled_pages(pages, columns)
    reordered = [_best_of(market, items) for items in offered]
    layouts = np.vstack([optimize(market).items, logged_layouts, *reordered])
    items, place = np.unique(layouts, return_inverse=True)
    attraction = (market.attraction[items] * (items != EMPTY)[:, None])[place, np.arange(slots)]
    revenue, generator = market.revenue[layouts], np.random.default_rng(0)
    pairs, pair_at = np.unique(place * slots + np.arange(slots), return_inverse=True)
    wins = (
        model._pair_counts(items)[0][:, columns].ravel()[pairs] if model.kind == "general" else None
    )

    earned = np.empty((_DRAWS, 3))
    for draw, item_errors, slot_errors in zip(
        earned, *draw_errors(items, _DRAWS, generator), strict=True
    ):
        shown = attraction * np.exp(item_errors)[place] * np.exp(slot_errors[columns])
        if wins is not None:
            shape = 1.0 / model._synergy_variance + wins
            shown *= (generator.gamma(shape) / shape)[pair_at]
        by_layout = np.einsum("ij,ij->i", shown, revenue) / (1.0 + shown.sum(axis=1))
        draw[:] = by_layout[0], *by_layout[1:].reshape(2, -1).mean(axis=1)
    best, logged, tidied = earned.T
    names = [None if item == EMPTY else model.items[item] for item in layouts[0]]
    return Forecast(
        names, positions, *map(_interval, (best, logged, best - logged, tidied - logged))
    )


def _best_of(market: Market, items: Ints) -> Ints:
    layout = optimize(market.attraction[items], market.revenue[items]).items
    return np.where(layout == EMPTY, EMPTY, items[layout])


def _sampled_pages(pages: Pages, columns: Ints) -> tuple[Ints, list[Ints]]:
    """Some of the log's layouts, cut to these slots, and all the items that each page had.

    Without page ids, pages are made up from the log's rows.
    """
    slots, random = len(columns), np.random.RandomState(0)
    count = min(max(_SAMPLED_ROWS // slots, 1), 1000)
    if pages.columns["page"] is None:
        pools = (pages.item[pages.slot == column] for column in columns)
        made_up = np.column_stack([random.choice(pool, count) for pool in pools]).astype(np.int64)
        return made_up, [np.unique(layout) for layout in made_up]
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
