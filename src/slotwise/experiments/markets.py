"""The paper's examples, its lower-bound family, and the bundled hotel market."""

import math

import numpy as np

from slotwise._arrays import Floats, whole_number
from slotwise.errors import InputError, unknown
from slotwise.market import Market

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


def named_market(name: str) -> Market:
    if name not in NAMES:
        raise unknown("market", name, NAMES)
    if name == "hotels":
        return _hotels()
    number = int(name.removeprefix("example-"))
    note = f"Example {number} of the paper, as printed."
    if number in _MULTIPLICATIVE:
        return Market.multiplicative(*_MULTIPLICATIVE[number], name=name, note=note)
    if number in _GENERAL:
        rows, revenue = _GENERAL[number]
        return Market(
            [_tenths(row) for row in rows.split()], _tenths(revenue), name=name, note=note
        )
    return expedia_example(number, _stand_in_hotels())


def expedia_example(number: int, hotels: Market) -> Market:
    """One of examples 7–12: hotels drawn at random from a market made by the paper's recipe."""
    assert hotels.appeal is not None
    assert hotels.position_effects is not None
    products, slots = EXPEDIA_SIZES[number]
    eligible = np.flatnonzero(hotels.appeal >= LEAST_APPEAL)
    if len(eligible) < products or hotels.slots < slots:
        raise InputError(
            f"Example {number} needs {products} hotels with an appeal of at least {LEAST_APPEAL} "
            f"and {slots} positions. The log has {len(eligible)} and {hotels.slots}."
        )
    drawn = np.random.RandomState(number).choice(eligible, products, replace=False)
    return Market.multiplicative(
        hotels.appeal[drawn],
        hotels.position_effects[:slots],
        hotels.revenue[drawn],
        products=[hotels.products[item] for item in drawn],
        positions=hotels.positions[:slots],
        name=f"example-{number}",
        note=hotels.note,
    )


def lower_bound_market(products: int, slots: int, horizon: int, seed: int = 0) -> Market:
    """A member of Theorem 3's family: α = 1/K, but (1 + ε)/K along one planted layout."""
    products, slots = whole_number("products", products), whole_number("slots", slots)
    if 4 * slots > products or 243 * whole_number("horizon", horizon) < 4 * slots * products:
        raise InputError(
            "Theorem 3 needs slots ≤ products / 4, and horizon ≥ 4·slots·products / 243."
        )
    attraction = np.full((products, slots), 1 / slots)
    planted = np.random.RandomState(seed).choice(products, slots, replace=False)
    attraction[planted, np.arange(slots)] *= 1 + math.sqrt(slots * products / (243 * horizon))
    note = f"The lower-bound family of Theorem 3, for a horizon of {horizon:,}."
    return Market(attraction, np.ones(products), name="lower-bound", note=note)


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


def _hotels() -> Market:
    appeal, effects, price = _draw_hotels(70, seed=2013)
    return Market.multiplicative(
        appeal * EXPEDIA_CLICK_RATES[1] / appeal.mean(),
        effects,
        price.round(),
        products=[f"hotel-{number:02}" for number in range(1, 71)],
        name="hotels",
        note="Generated around published Expedia figures for position effects and prices.",
    )


def _stand_in_hotels() -> Market:
    appeal, effects, price = _draw_hotels(500, seed=2014)
    return Market.multiplicative(
        appeal / appeal.max(),
        effects,
        price / _TOP_PRICE,
        positions=list(EXPEDIA_CLICK_RATES),
        note="A stand-in: generated around published Expedia figures, not taken from the log.",
    )
