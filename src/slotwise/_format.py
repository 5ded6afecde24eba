"""Numbers for people."""

import math


def amount(value: float | None) -> str:
    """At least three significant digits, whatever the currency or unit."""
    if value is None:
        return "–"
    if value == 0 or not 1e-5 <= abs(value) < 1e12:
        return f"{value:.3g}"
    return f"{value:,.{max(2 - math.floor(math.log10(abs(value))), 0)}f}"
