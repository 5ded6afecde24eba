"""A fit's estimates as a market, and as a warm start."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from slotwise._arrays import Floats, Ints, whole_number
from slotwise._names import whole_id
from slotwise.bundled import LEAST_APPEAL
from slotwise.errors import InputError, SlotwiseWarning
from slotwise.fitting.fitted import CLICKS_AS_SALES, OFTEN, Curve, Fitted, curve, has_only_clicks
from slotwise.fitting.synergy import Synergy
from slotwise.market import Market, first_of
from slotwise.policies.base import History, Sales


def as_market(fitted: Fitted, products: int | None = None, slots: int | None = None) -> Market:
    rows, (columns, positions) = _selection(fitted, products), first_slots(fitted, slots)
    labels: dict[str, Any] = {"products": [fitted.items[row] for row in rows]}
    labels |= {"positions": positions, "name": fitted.source, "note": market_note(fitted)}
    appeal, effects = fitted.appeal[rows] / fitted.draws, _position_effects(fitted)[columns]
    if fitted.kind == "multiplicative":
        return Market.multiplicative(appeal, effects, worth(fitted)[rows], **labels)
    attraction = np.outer(appeal, effects) * synergy_factors(fitted, rows)[:, columns]
    return Market(attraction, worth(fitted)[rows], **labels)


def worth(fitted: Fitted) -> Floats:
    """What each item earns when a market's visitor, who makes only one choice, picks it."""
    sales = 1.0 if fitted.conversion is None else fitted.conversion.rates
    return fitted.revenue * sales * fitted.order_size * fitted.draws


def revenue_note(fitted: Fitted) -> str:
    if fitted.method == "click-rate":
        return "In the paper's recipe the best appeal is 1, and so is the capped price."
    notes = []
    if fitted.no_purchase_share is not None:
        share = f"{100 * fitted.no_purchase_share:g}%"
        notes.append(f"Revenues assume that {share} of visitors chose nothing.")
    if fitted.conversion is not None:
        notes.append("A click earns the price times its chance to become a purchase.")
    elif fitted.columns["price"] and has_only_clicks(fitted.columns):
        notes.append(CLICKS_AS_SALES)
    return " ".join(notes)


def notes_on_revenue(fitted: Fitted) -> str:
    """With no forecast, the only revenue on show is the log's own, which assumes nothing else."""
    note = revenue_note(fitted)
    return CLICKS_AS_SALES * (CLICKS_AS_SALES in note) if fitted.no_forecast else note


def market_note(fitted: Fitted) -> str:
    notes = [revenue_note(fitted)]
    if fitted.draws > 1.0:
        notes.append(f"One choice here stands for {fitted.draws:.3g} of the log's.")
    if fitted.no_forecast or (fitted.method != "click-rate" and fitted.shown.min() < OFTEN):
        notes.append("This takes the estimates as the truth, and is no forecast.")
    return " ".join(filter(None, notes))


def first_slots(fitted: Fitted, slots: int | None) -> tuple[Ints, list[int]]:
    """The columns of the first usable positions, and their labels."""
    if fitted.columns["position"] is None:
        usual = round(fitted.shown.sum() / fitted.pages)
        count = usual if slots is None else whole_number("slots", slots)
        return np.zeros(count, np.int64), list(range(1, count + 1))
    columns = np.flatnonzero(fitted.usable)[: first_of("slots", slots, int(fitted.usable.sum()))]
    return columns, [fitted.positions[column] for column in columns]


def layout_size(usable: int, slots: int | None) -> int:
    """By default a whole page, or the top of a long one."""
    return slots if slots is not None else usable if usable <= 12 else 10


def position_curve(fitted: Fitted) -> Curve:
    columns, positions = first_slots(fitted, None)
    logs = fitted.slot_effects[columns] - fitted.slot_effects[columns[0]]
    return curve(positions, logs, fitted.slot_errors[columns] * fitted.has_intervals)


def pair_counts(fitted: Fitted, rows: Ints) -> tuple[Floats, Floats]:
    """Wins and exposure, rows × all positions. Row −1 is an item that the log lacks."""
    place = np.full(len(fitted.items) + 1, -1)
    place[rows] = np.arange(len(rows))
    pairs, (wins, exposure) = fitted.pairs, np.zeros((2, len(rows), len(fitted.positions)))
    kept = place[pairs.item] >= 0
    cells = place[pairs.item[kept]], pairs.slot[kept]
    wins[cells], exposure[cells] = pairs.wins[kept], pairs.exposure[kept]
    return wins, exposure


def synergy_factors(fitted: Fitted, rows: Ints) -> Floats:
    wins, exposure = pair_counts(fitted, rows)
    expected = exposure * np.outer(fitted.appeal[rows], _position_effects(fitted))
    return Synergy(fitted.synergy_variance, wins, expected).factors()


def rows_of(fitted: Fitted, products: Sequence[str] | int) -> Ints:
    """Each product's row, or −1. Where only a count is given, whole-number ids are indices."""
    if isinstance(products, int):
        if set(fitted.items) <= set(map(str, range(products))):
            products = [str(index) for index in range(products)]
        elif products <= len(fitted.items):
            return _selection(fitted, products)
        else:
            raise InputError(
                f"The model has {len(fitted.items):,} items but there are {products:,} revenues. "
                "Give their ids as products."
            )
    if isinstance(products, str):
        raise InputError(f"products must be a list of ids, not {products!r}.")
    rows = {spelt(item): row for spelt in (whole_id, str) for row, item in enumerate(fitted.items)}
    found = (rows.get(item, rows.get(whole_id(item), -1)) for item in map(str, products))
    return np.fromiter(found, np.int64)


def as_history(fitted: Fitted, products: Sequence[str] | int, slots: int) -> History:
    """Slots past the log's last position get its typical attraction, and no counts."""
    rows = rows_of(fitted, products)
    if (rows < 0).all():
        message = f"No product is in the model, whose ids are like {fitted.items[0]!r}."
        warnings.warn(message, SlotwiseWarning, stacklevel=4)
    usable = np.flatnonzero(fitted.usable)
    columns = usable[np.minimum(np.arange(slots), len(usable) - 1)]
    weight = np.arange(slots) < len(usable)
    if fitted.columns["position"] is None:
        weight = np.full(slots, 1.0 / slots)
    all_wins, all_exposure = pair_counts(fitted, rows)
    wins, exposure = all_wins[:, columns] * weight, all_exposure[:, columns] * weight
    # Where the log's level is an assumption, only live visitors may set it.
    measured = fitted.no_purchase_share is None and fitted.method != "click-rate"
    no_purchases: float = fitted.counts["pages_without_purchase"] if measured else 0
    if fitted.draws > 1.0:
        no_purchases = fitted.pages - float(fitted.pairs.wins.sum()) / fitted.draws
    typical, sales = np.exp(fitted.slot_effects[columns]), None
    if (conversion := fitted.conversion) is not None:
        usual = 1.0 / (1.0 + np.exp(-conversion.level))
        in_slots = wins.sum(axis=1) / np.maximum(all_wins.sum(axis=1), 1e-9)
        rates = np.where(rows >= 0, conversion.rates[rows], usual)
        sales = Sales(conversion.purchases[rows] * in_slots, rates, usual)
    return History(wins, exposure, no_purchases, typical, rivalry=1 / fitted.draws, sales=sales)


def _position_effects(fitted: Fitted) -> Floats:
    return np.asarray(np.exp(fitted.slot_effects - fitted.slot_effects[fitted.usable][0]))


def _selection(fitted: Fitted, products: int | None) -> Ints:
    count = first_of("products", products, len(fitted.items))
    if fitted.method == "click-rate":
        order = np.random.RandomState(0).permutation(len(fitted.items))
        order = order[np.argsort(fitted.appeal[order] < LEAST_APPEAL, kind="stable")]
    else:
        order = np.argsort(-fitted.shown, kind="stable")
    return np.sort(order[:count])
