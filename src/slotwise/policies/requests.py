"""What a learner is told, asked and taught. Compiled code and Python pass the same records.

A product is a learner's own number for it. A layout holds places in the list of candidates.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from slotwise._arrays import NO_PURCHASE, Floats, Ints
from slotwise.compiled import entry_kernel, inlined_kernel
from slotwise.features import Columns
from slotwise.optimizer.rules import Rules

STRANGER = -1  # the product of a candidate that the learner has no number for

IGNORED, CLICKED, BOUGHT = range(3)  # a visitor's reaction to one slot
UNREPORTED = -1  # for the number of slots that came into view

NO_ORDER, NO_LAYOUT, NO_COLUMNS = np.empty(0), np.empty(0, np.int64), np.empty((0, 0))
NO_SIZES = np.empty(0)


class Candidates(NamedTuple):
    """The M products that one request may show."""

    products: Ints  # M
    values: Floats  # M: what a sale is worth to the goal
    log_prices: Floats  # M: NaN for a product that is free
    log_ranks: Floats  # M, from `log_ranks`; or NO_ORDER
    columns: Floats  # M×D encoded features, each number less the request's mean; or NO_COLUMNS
    price_level: float  # the request's mean log price
    offered: int  # M as it was in the request: a lesson may keep only those that it needs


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
    reactions: Ints  # K: IGNORED, CLICKED or BOUGHT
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


@inlined_kernel
def chosen_slot(reactions: Ints) -> int:
    """The first slot that was bought from, which is all that the paper's model has room for."""
    for slot, reaction in enumerate(reactions):
        if reaction == BOUGHT:
            return slot
    return NO_PURCHASE


def log_prices(prices: Floats) -> Floats:
    return np.log(np.where(prices > 0.0, prices, np.nan))


def log_ranks(ranks: Floats, slots: int) -> Floats:
    """Ranks count from 1. The last that makes the shop's page becomes 0."""
    return np.log(ranks / slots)


@entry_kernel
def mean_of_known(values: Floats) -> float:
    total, count = 0.0, 0
    for value in values:
        if not math.isnan(value):
            total, count = total + value, count + 1
    return total / max(count, 1)


def priced(prices: Floats) -> Candidates:
    """Products 0, 1, … in no order, each worth its price."""
    logs = log_prices(prices)
    products = np.arange(len(prices))
    return Candidates(products, prices, logs, NO_ORDER, NO_COLUMNS, mean_of_known(logs), len(logs))
