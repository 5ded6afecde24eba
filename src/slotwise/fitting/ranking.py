"""A model's order for candidates, which may be products that its log never saw."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl
from scipy.special import expit

from slotwise._arrays import Floats, Ints
from slotwise._candidates import as_columns
from slotwise.errors import InputError, unknown
from slotwise.fitting.fitted import Effects, Fitted
from slotwise.fitting.markets import rows_of
from slotwise.fitting.terms import kinds_of, term_matrix
from slotwise.goals import GOALS
from slotwise.logs.names import column_for, named, required_column
from slotwise.logs.products import MAX_PRODUCTS
from slotwise.logs.rows import FeatureReader, Features
from slotwise.logs.sources import open_table
from slotwise.logs.table import ROW, Table
from slotwise.logs.values import Labels, numbers_in


def row_values(fitted: Fitted, rows: Ints, features: Features, prices: Floats, goal: str) -> Floats:
    """What each row brings in one and the same slot. `rows` are the model's, or −1 for a stranger.

    A price above those that the log saw counts as the highest of them.
    """
    dearness, is_known = fitted.dearness, rows >= 0
    usual = np.where(is_known, fitted.revenue[rows], np.exp(dearness.centre))
    prices = np.minimum(np.where(prices > 0, prices, usual), dearness.highest or np.inf)
    terms = term_matrix(features, len(rows), fitted.terms)
    dearer = dearness.of(prices) - dearness.of(usual)

    def log_odds(effects: Effects) -> Floats:
        own = np.where(is_known, effects.items[rows], 0.0)
        return np.asarray(own + terms @ effects.weights + effects.dearness * dearer)

    values = np.exp(np.clip(log_odds(fitted.effects), -200.0, 200.0))
    if goal != "clicks" and fitted.conversion is not None:
        values *= expit(fitted.conversion.level + log_odds(fitted.conversion.effects))
    return values * prices if goal == "revenue" else values


def rank(fitted: Fitted, candidates: Any, goal: str, encoding: str | None) -> list[str]:
    if goal not in GOALS:
        raise unknown("goal", goal, GOALS)
    if isinstance(candidates := _as_rows(candidates), list) and not candidates:
        return []
    with open_table(candidates, "The table", encoding) as table:
        name, columns, kinds = table.name, table.columns, kinds_of(fitted.terms)
        own = {role: named(columns, c) for role, c in fitted.own_columns.items() if c}
        item = own.get("item") or required_column(name, columns, "item")
        price = own.get("price") or column_for(name, columns, "price")
        money = {role: column_for(name, columns, role) for role in ("margin", "cost")}
        reader, labels = FeatureReader(table, list(kinds), kinds), Labels(table, item, keep_na=True)
        wanted = [
            item,
            price,
            *reader.columns.values(),
            *(money.values() if goal == "margin" else ()),
        ]
        frames = [f for f in table.batches(list(filter(None, wanted)), MAX_PRODUCTS) if len(f)]
    if not frames:
        return []
    frame = pl.concat(frames)
    for each in (reader, labels):
        each.add(frame)
    codes, ids = labels.finish()
    for at in np.flatnonzero(codes < 0)[:1].tolist():
        raise table.fault(frame[ROW][at], item, "the id is missing.")
    prices = numbers_in(table, frame, price, money=True) if price else np.full(len(frame), np.nan)
    rows = rows_of(fitted, ids.to_list())[codes]
    values = row_values(fitted, rows, reader.finish(), prices, goal)
    if goal == "margin":
        values *= _margins(table, frame, money, prices)
    return list(dict.fromkeys(ids.gather(codes[np.argsort(-values, kind="stable")])))


def _as_rows(candidates: Any) -> Any:
    """A file or a table is read as a log is, which is quicker than as Python's values."""
    if not isinstance(candidates, Mapping | list | tuple):
        return candidates
    columns = as_columns(candidates, MAX_PRODUCTS)
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _margins(
    table: Table, frame: pl.DataFrame, money: Mapping[str, str | None], prices: Floats
) -> Floats:
    margins, costs = (
        numbers_in(table, frame, column, money=True) if column else np.full(len(frame), np.nan)
        for column in money.values()
    )
    margins = np.where(np.isnan(margins), prices - costs, margins)
    for at in np.flatnonzero(np.isnan(margins))[:1].tolist():
        raise InputError(
            f"{table.name}, row {frame[ROW][at]}: this goal needs a margin, or a price and a cost."
        )
    return margins
