"""The numbers of the bundled markets: the paper's examples, and `hotels`."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from slotwise._arrays import Floats
from slotwise.errors import InputError, unknown

# Click rates on randomly ordered Expedia pages, for the first twenty positions that are in use.
# Source: github.com/janeruxi1/Hotel-Search-Ranking, computed on the full ICDM 2013 data.
EXPEDIA_CLICK_RATES = {
    1: 0.10921, 2: 0.0822, 3: 0.069116, 4: 0.058936, 6: 0.052363, 7: 0.046682, 8: 0.044286,
    9: 0.042213, 10: 0.039357, 12: 0.036224, 13: 0.035595, 14: 0.034274, 15: 0.032831,
    16: 0.0326, 18: 0.029084, 19: 0.029038, 20: 0.029391, 21: 0.02721, 22: 0.026796, 24: 0.026089,
}  # fmt: skip
_MEDIAN_PRICE, _TOP_PRICE = 122.0, 400.0  # the full data's median and 95th percentile

EXPEDIA_SIZES = {7: (30, 8), 8: (50, 15), 9: (70, 20), 10: (20, 5), 11: (30, 8), 12: (50, 15)}
LEAST_APPEAL = 0.1  # the paper draws its hotels from those with at least this appeal
NAMES = [*(f"example-{number}" for number in range(1, 13)), "hotels"]

_MULTIPLICATIVE = {  # appeal, position effects, revenue
    1: ([1 / 4, 2 / 5, 4 / 5], [1, 1 / 2], [4 / 5, 3 / 4, 1 / 2]),
    2: ([1, 0.8, 0.6, 0.4, 0.2], [1, 1 / 2, 1 / 3], [0.4, 0.2, 0.8, 0.6, 0.2]),
    3: (
        [(31 - i) / 30 for i in range(1, 31)],
        [(11 - k) / 10 for k in range(1, 11)],
        [(i + 9) / 40 for i in range(1, 31)],
    ),
}
_GENERAL = {  # in tenths, as a digit for each slot of each product, and each product's revenue
    4: ("411 151 226 314 111", "98965"),
    5: ("8652 1593 6261 3145 7118 2546 4382 1111", "98965743"),
    6: ("86521 45932 63613 37454 71285 35464 44823 61211 23142 54311", "9897657463"),
}


class Recipe(NamedTuple):
    arrays: Sequence[Any]  # appeal, position effects and revenue; or attraction and revenue
    labels: dict[str, Any]


def recipe(name: str) -> Recipe:
    if name not in NAMES:
        raise unknown("market", name, NAMES)
    if name == "hotels":
        return _hotels()
    number = int(name.removeprefix("example-"))
    labels = {"name": name, "note": f"Example {number} of the paper, as printed."}
    if number in _MULTIPLICATIVE:
        return Recipe(_MULTIPLICATIVE[number], labels)
    if number in _GENERAL:
        rows, revenue = _GENERAL[number]
        return Recipe(([_tenths(row) for row in rows.split()], _tenths(revenue)), labels)
    return expedia_example(number, _stand_in_hotels())


def expedia_example(number: int, hotels: Recipe) -> Recipe:
    """One of examples 7–12: hotels drawn at random from a market made by the paper's recipe."""
    (appeal, effects, revenue), labels = hotels
    products, slots = EXPEDIA_SIZES[number]
    eligible = np.flatnonzero(appeal >= LEAST_APPEAL)
    if len(eligible) < products or len(effects) < slots:
        raise InputError(
            f"Example {number} needs {products} hotels with an appeal of at least {LEAST_APPEAL} "
            f"and {slots} positions. The log has {len(eligible)} and {len(effects)}."
        )
    drawn = np.random.RandomState(number).choice(eligible, products, replace=False)
    own = {
        "products": [labels["products"][item] for item in drawn],
        "positions": labels["positions"][:slots],
        "name": f"example-{number}",
    }
    return Recipe((appeal[drawn], effects[:slots], revenue[drawn]), labels | own)


def _tenths(digits: str) -> list[float]:
    return [int(digit) / 10 for digit in digits]


def _draw_hotels(count: int, seed: int) -> tuple[Floats, Floats, Floats]:
    """Relative appeals, position effects and prices.

    Prices are log-normal with Expedia's median and 95th percentile. Appeal falls with price as in
    the published conditional logit, −1.747 + 1.376 for a hotel's usual log price; its scatter of
    0.5 is our assumption. NumPy promises that RandomState's draws never change.
    """
    random = np.random.RandomState(seed)
    log_price = random.normal(0.0, math.log(_TOP_PRICE / _MEDIAN_PRICE) / 1.645, count)
    appeal = np.exp((-1.747281 + 1.376189) * log_price + random.normal(0.0, 0.5, count))
    rates = np.array(list(EXPEDIA_CLICK_RATES.values()))
    return appeal, rates / rates[0], np.minimum(_MEDIAN_PRICE * np.exp(log_price), _TOP_PRICE)


def _hotels() -> Recipe:
    appeal, effects, price = _draw_hotels(70, seed=2013)
    labels = {
        "products": [f"hotel-{number:02}" for number in range(1, 71)],
        "name": "hotels",
        "note": "Generated around published Expedia figures for position effects and prices.",
    }
    return Recipe((appeal * EXPEDIA_CLICK_RATES[1] / appeal.mean(), effects, price.round()), labels)


def _stand_in_hotels() -> Recipe:
    appeal, effects, price = _draw_hotels(500, seed=2014)
    labels = {
        "products": range(len(appeal)),
        "positions": list(EXPEDIA_CLICK_RATES),
        "note": "A stand-in: generated around published Expedia figures, not taken from the log.",
    }
    return Recipe((appeal / appeal.max(), effects, price / _TOP_PRICE), labels)
