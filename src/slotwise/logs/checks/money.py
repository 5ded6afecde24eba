"""What each sale brought, against its product's listed price and its quantity."""

import numpy as np

from slotwise._arrays import Bools, Floats
from slotwise.errors import listing
from slotwise.logs.findings import Findings
from slotwise.logs.names import names_a_grade, plain

_UNITS = {100.0: "cents", 1e3: "thousandths", 1e6: "millionths"}
_LEAST_SALES, _FAR = 3, 7.0
_UNEXPLAINED = 0.1  # of all revenue


def other_units(ratio: Floats, units: Floats | float, findings: Findings, what: str) -> Floats:
    """For each amount, 100 if it is in cents, say, and otherwise 1. `ratio` is to the usual."""
    factor = np.ones(len(ratio))
    for unit, name in _UNITS.items() if (ratio > 30).any() else ():
        left = ratio / factor
        is_scaled = (left > unit / 3) & (left < 30 * unit)
        if _most(is_scaled, _near(left, unit) | _near(left, unit * units)):
            factor[is_scaled] = unit
            findings.count(
                f"{what.lower()}_in_{name}", is_scaled.sum(), f"{what} that were in {name}"
            )
    return factor


def check_currencies(found: list[str], price: str | None, findings: Findings) -> None:
    """A column such as price_usd has been converted."""
    if len(found) > 1 and price and not plain(price).endswith(("usd", "eur", "gbp")):
        findings.counts["currencies"] = len(found)
        cause = f"its prices are in several currencies ({listing(found, 5)}). Convert them, or "
        findings.doubt(f"{cause}keep one with --where.", of_sales=True)


def check_units(column: str, units: Floats, findings: Findings) -> None:
    """A ranker's training data may have 1 for a click and 2 for a purchase."""
    if names_a_grade(column) and (units > 1).any():
        findings.doubt(
            f"{column!r} seems to hold grades, and they count as units sold. Give clicks and "
            "purchases a column each.",
            of_sales=True,
        )


def mend_prices(price: Floats, usual: Floats, findings: Findings) -> None:
    """An app and a site may list one product in different units."""
    price /= other_units(price / usual, 1.0, findings, "Prices")
    if (share := np.mean((price > _FAR * usual) | (price < usual / _FAR))) > 0.05:
        findings.doubt(
            f"{share:.0%} of its prices are over {_FAR:g} times as high or as low as that "
            "product's usual one. Give them all in one currency and unit.",
            of_sales=True,
        )


def overstatement(paid: Floats, listed: Floats, units: Floats, findings: Findings) -> Floats:
    """The factor by which each is surely too high. `listed` is the price of one, or 0."""
    ratio = np.divide(paid, listed * units, np.ones(len(paid)), where=listed > 0)
    factor, is_several = other_units(ratio, units, findings, "Sales"), (units > 1) & (listed > 0)
    is_total = is_several & _near(ratio / factor, units)
    if _most(is_several, is_total):
        factor[is_total] *= units[is_total]
        what = "Sales whose price was the whole line's, and is not multiplied by the quantity"
        findings.count("line_totals", is_total.sum(), what)
    return factor


def check_values(paid: Floats, listed: Floats, units: Floats, findings: Findings) -> None:
    """Discounts, taxes and variants explain a little, and an unknown quantity a whole multiple."""
    due, is_counted = np.where(listed > 0, listed * units, paid), units.max(initial=1.0) > 1
    ratio = np.divide(paid, due, np.ones(len(paid)), where=due > 0)
    is_several = (abs(ratio - ratio.round()) < 0.02 * ratio) & (ratio < 10) & (not is_counted)
    is_high = (ratio > 1.9) & ~is_several
    is_low = (ratio < 0.2) | (_most(units > 1, paid == listed) & (paid == listed) & (units > 1))
    for is_odd in (is_high, is_low):
        if (
            is_odd.sum() >= _LEAST_SALES
            and abs(paid - due)[is_odd].sum() > _UNEXPLAINED * paid.sum()
        ):
            times = np.median(ratio[is_odd])
            findings.doubt(
                f"{is_odd.sum():,} of its sales bring about {times:.2g} times their listed price "
                "and quantity. Give each line its own value, in the prices' currency.",
                of_sales=True,
            )


def _near(ratio: Floats, wanted: Floats | float) -> Bools:
    return (ratio > 0.7 * wanted) & (ratio < 1.3 * wanted)


def _most(among: Bools, fits: Bools) -> bool:
    return bool((among & fits).sum() >= max(_LEAST_SALES, among.sum() / 2))
