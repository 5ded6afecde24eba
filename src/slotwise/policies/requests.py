"""What a learner is told, asked and taught. Compiled code and Python pass the same records.

A product is a learner's own number for it. A layout holds places in the list of candidates.
"""

import math
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from slotwise._arrays import EMPTY, NO_PURCHASE, Floats, Ints
from slotwise.compiled import entry_kernel, inlined_kernel
from slotwise.features import Columns
from slotwise.optimizer.rules import Rules, no_rules

STRANGER = -1  # the product of a candidate that the learner has no number for

IGNORED, CLICKED, CARTED, BOUGHT = range(4)  # how far a visitor went with one slot
UNREPORTED = -1  # for the number of slots that came into view

NO_ORDER, NO_LAYOUT, NO_COLUMNS = np.empty(0), np.empty(0, np.int64), np.empty((0, 0))
NO_SIZES, NO_DEMAND, NO_QUERY = np.empty(0), np.empty(0), 0
_WILD = 8.0  # mean deviations


class Candidates(NamedTuple):
    """The M products that one request may show."""

    products: Ints  # M
    values: Floats  # M: what a sale is worth to the goal
    log_prices: Floats  # M: NaN for a product that is free
    log_ranks: Floats  # M, from `log_ranks`; or NO_ORDER
    columns: Floats  # M×D encoded features, each number less the request's mean; or NO_COLUMNS
    price_level: float  # the request's mean log price
    offered: int  # M as it was in the request: a lesson may keep only those that it needs
    log_demand: Floats  # M: the shop's sales ÷ a typical one's, or NaN if none; or NO_DEMAND
    demand_weight: float  # from 0 to 1, as those sales are few or many
    query: int  # a positive hash of what the list was asked for by, or NO_QUERY
    page: int  # of that list, from 1


class Request(NamedTuple):
    candidates: Candidates
    context: Floats  # the visitor's, encoded
    rules: Rules
    usual: Ints  # K: the shop's own layout, or NO_LAYOUT
    risk: float


class Lesson(NamedTuple):
    candidates: Candidates
    context: Floats
    usual: Ints
    items: Ints  # K: the layout that was shown
    reactions: Ints  # K: from IGNORED to BOUGHT
    seen: int  # how many slots came into view, or UNREPORTED
    sizes: Floats  # K: what a purchase brought ÷ the product's value; or NO_SIZES if all are 1


@dataclass(frozen=True, eq=False)
class Description:
    """What holds for all requests. Columns are only ever added, at the end of their kind."""

    catalog: Candidates
    item_features: Floats  # for each of the catalog's products, standardised
    item_columns: Columns = field(default_factory=Columns)
    candidate_columns: Columns = field(default_factory=Columns)
    context_columns: Columns = field(default_factory=Columns)
    goal: str = "revenue"
    half_life: float | None = None  # None leaves it as it is
    has_demand: bool = False  # do requests bring the shop's sales?


@inlined_kernel
def chosen_slot(reactions: Ints) -> int:
    """The first slot that was bought from, which is all that the paper's model has room for."""
    for slot, reaction in enumerate(reactions):
        if reaction == BOUGHT:
            return slot
    return NO_PURCHASE


@inlined_kernel
def once_clicked(own: Candidates) -> Candidates:
    """Neither the query nor the page's number then counts. A kernel has no `_replace`."""
    products, values, prices, ranks, columns, level, offered, demand, weight, _, _ = own
    return Candidates(
        products, values, prices, ranks, columns, level, offered, demand, weight, NO_QUERY, 1
    )


def candidates_of(
    products: Ints, values: Floats, prices: Floats, columns: Floats = NO_COLUMNS
) -> Candidates:
    """The simulator and a live placement both build theirs here, in no order yet."""
    logs = np.empty(len(prices))
    level = _write_log_prices(prices, logs)
    return Candidates(
        products, values, logs, NO_ORDER, columns, level, len(prices), NO_DEMAND, 0.0, NO_QUERY, 1
    )


def priced(prices: Floats) -> Candidates:
    """Products 0, 1, … in no order, each worth its price."""
    return candidates_of(np.arange(len(prices)), prices, prices)


def log_ranks(ranks: Floats, slots: int) -> Floats:
    """Ranks count from 1. The last that makes the shop's page becomes 0."""
    return np.log(ranks / slots)


class PlainList(NamedTuple):
    """Of candidates in the shop's order, which no rule restricts. Its arrays are shared."""

    rules: Rules
    log_ranks: Floats
    usual: Ints


@lru_cache(256)
def plain_list(count: int, slots: int, fill: bool) -> PlainList:
    rules, places = no_rules(count, slots, fill), np.arange(slots)
    rules = rules._replace(open=places < count) if fill else rules
    ranks = log_ranks(np.arange(1.0, count + 1), slots)
    return PlainList(rules, ranks, np.where(places < count, places, EMPTY))


@entry_kernel
def write_means(numbers: Floats, means: Floats) -> None:
    """The mean of each row, leaving out the missing and the wild."""
    for row in range(len(numbers)):
        mean, reach = 0.0, math.inf
        for _ in range(2):
            total, count = 0.0, 0
            for value in numbers[row]:
                if abs(value - mean) <= reach:
                    total, count = total + value, count + 1
            mean, reach = total / max(count, 1), 0.0
            for value in numbers[row]:
                reach += 0.0 if math.isnan(value) else abs(value - mean)
            reach *= _WILD / max(count, 1)
        means[row] = mean


@entry_kernel
def write_centred(numbers: Floats, means: Floats, columns: Ints, table: Floats) -> None:
    """An engine's scores mean little across requests, and only differences can change an order."""
    for row, column in enumerate(columns):
        for at, value in enumerate(numbers[row]):
            if column >= 0 and abs(value - means[row]) > 1e-12 * abs(means[row]):  # not if missing
                table[at, column] = value - means[row]


@entry_kernel
def _write_log_prices(prices: Floats, logs: Floats) -> float:
    """Returns their mean."""
    total, count = 0.0, 0
    for at, price in enumerate(prices):
        logs[at] = math.log(price) if price > 0.0 else math.nan
        if price > 0.0:
            total, count = total + logs[at], count + 1
    return total / max(count, 1)
