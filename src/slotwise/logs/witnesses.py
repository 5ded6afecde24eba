"""The columns that a fit does not use, but that a log is checked against."""

import re
from collections.abc import Sequence

import polars as pl

from slotwise._arrays import Bools, Ints
from slotwise.logs.findings import Findings
from slotwise.logs.names import CURRENCY, named, plain, usual
from slotwise.logs.values import is_marked, rough_numbers

# These are matched against plain names.
_NO_CUSTOMER = re.compile(
    r"(is|was)?(bot|robot|crawler|spider|fraud)(flag|traffic|user)?|is(test|internal|staff)"
    r"|(is)?(test|internal|staff)(order|traffic|user)|(traffic|user)type"
)
_UNDONE = re.compile(
    r"(is|was|qty|quantity|units|amount)?(refund(ed)?|returned|cancell?ed|voided|chargeback)"
    r"(flag|at|date|id|amount|value|qty|quantity|units)?|return(amount|value|qty|quantity)"
    r"|(order|payment|financial|transaction)(status|state)"
)
_WEIGHT = re.compile("sampl.*(weight|rate|ratio|prob|factor|frac|interval)")
_MAY_BE_A_WEIGHT = re.compile("weight|wt$|wgt|sampl|keep|inclu|prob|factor|multipl")
_MOST_WEIGHTS = 5
# And these against cells.
_VOID = (
    r"(?i)^(part\w*.)?(refund|returned|cancel|void|fail|declin|chargeb)|^(test|internal|staff|bot)$"
)
_NO_DATE = r"^(NaT|1970|1900|0001|0000|9999)"
_ROBOT = (
    r"(?i)^(ro)?bot$|bot/\d|googlebot|crawler|spider|headlesschrome|phantomjs|lighthouse|scrapy"
)


def witnesses(columns: Sequence[str]) -> dict[str, str]:
    """Each with its role."""
    weights = [c for c in columns if names_a_weight(c) or _MAY_BE_A_WEIGHT.search(_inner(c))]
    weights.sort(key=names_a_weight, reverse=True)
    found: dict[str | None, str] = {
        **dict.fromkeys(weights[:_MOST_WEIGHTS], "sampling"),
        named(columns, *usual("visitor"), *usual("session"), "ip", "ip_address"): "visitor",
        named(columns, *usual("agent")): "is_robot",
        named(columns, *CURRENCY): "currency",
        **{c: "flagged" for c in columns if _NO_CUSTOMER.fullmatch(_inner(c)) or _is_of_sales(c)},
    }
    return {own: role for own, role in found.items() if own and columns.count(own) == 1}


def names_a_weight(column: str) -> bool:
    return bool(named([column], *usual("sampling")) or _WEIGHT.search(_inner(column)))


def is_flagged(cells: pl.Series) -> pl.Series:
    """Marked as a bot's, a test, or a sale that was undone."""
    if _inner(cells.name).endswith(("status", "state", "type")):
        return _holds(cells, _VOID)
    if _inner(cells.name).endswith(("at", "date", "id")):
        return is_marked(cells) & ~_holds(cells, _NO_DATE)
    return (rough_numbers(cells) != 0).fill_null(False)


def is_robot(agents: pl.Series) -> pl.Series:
    return _holds(agents, _ROBOT)


def check_flag(column: str, flags: Bools, sales: Ints | slice, findings: Findings) -> None:
    sold, marked = len(flags[sales]), flags[sales].sum()
    of_sales, elsewhere = _is_of_sales(column), (flags.sum() - marked) / max(len(flags) - sold, 1)
    # What marks the other rows as often is about products or visitors, and not about sales.
    if marked > max(0.05, 2 * elsewhere * of_sales) * sold or (elsewhere > 0.02 and not of_sales):
        findings.doubt(
            f"{column!r} marks {flags.sum():,} of its rows, which still count. Leave out bots "
            "and tests with --where, and take refunds off their sales.",
            of_sales,
        )


def _holds(cells: pl.Series, pattern: str) -> pl.Series:
    return cells.cast(pl.String).str.contains(pattern).fill_null(False)


def _is_of_sales(column: str) -> bool:
    return bool(_UNDONE.fullmatch(_inner(column)))


def _inner(column: str) -> str:
    return plain(column.rpartition(".")[2])
