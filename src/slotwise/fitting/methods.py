"""From an impression log to a model."""

import warnings
from collections.abc import Mapping, Sequence
from itertools import count
from typing import Any

from slotwise._arrays import whole_number
from slotwise._progress import progress_bar
from slotwise.errors import InputError, SlotwiseWarning, unknown
from slotwise.features import checked_names
from slotwise.fitting.click_rate import fit_click_rates
from slotwise.fitting.likelihood import fit_likelihood
from slotwise.fitting.model import Model, as_model
from slotwise.logs.names import AUTO, Column
from slotwise.logs.options import LogOptions
from slotwise.logs.pages import read_pages

METHODS = ("likelihood", "click-rate")


def fit(
    log: Any,
    *,
    page: Column = AUTO,
    item: Column = AUTO,
    position: Column = AUTO,
    chosen: Column = AUTO,
    price: Column = AUTO,
    purchase: Column = AUTO,
    where: Mapping[str, Any] | None = None,
    encoding: str | None = None,
    features: Sequence[str] = (),
    item_effects: bool = True,
    method: str = "likelihood",
    by: str | None = None,
    no_purchase_share: float | None = None,
    slots: int | None = None,
    progress: bool = True,
) -> Model:
    """Fit a choice model to a log of what was shown and chosen: a path, or a data frame.

    A column left out is recognised by its usual names, and None says that there is none. Where
    `chosen` is a click, `purchase` says which clicks were sales. `where` keeps rows with a value,
    or one of a list. A feature is a column, "log(column)" or "category(column)". `by` adds a
    position curve for each value of a column. `no_purchase_share` is the share of visitors who
    choose nothing, for a log that leaves them out. `slots` is the size of the layout to forecast.
    Each of the model's `notes` is also given as a SlotwiseWarning.
    """
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    features = checked_names("features", features)
    if method == "click-rate" and (features or not item_effects or no_purchase_share is not None):
        raise InputError("features, item_effects and no_purchase_share need the likelihood method.")
    if method == "click-rate":  # the paper's recipe knows of one outcome
        purchase = None
    slots = None if slots is None else whole_number("slots", slots)
    roles = page, item, position, chosen, price, purchase
    options = LogOptions(*roles, features, by, where or {}, encoding)
    with progress_bar("Fitting", shown=progress) as advance:
        pages = read_pages(log, options, lambda share: advance(share / 2, 1.0))
        if method == "click-rate":
            model = fit_click_rates(pages)
        else:
            steps = count(1)  # their number is not known, so the bar nears its end ever more slowly
            model = fit_likelihood(
                pages,
                item_effects,
                no_purchase_share,
                slots,
                lambda: advance(1 - 0.85 ** next(steps) / 2, 1.0),
            )
    for note in model.notes:
        warnings.warn(note, SlotwiseWarning, stacklevel=2)
    return as_model(model)
