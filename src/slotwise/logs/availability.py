"""Which of a catalog's products the shop would list and sell today."""

from collections.abc import Iterator, Sequence

import polars as pl

from slotwise.errors import listing
from slotwise.logs.names import columns_for, has_role, named, plain
from slotwise.logs.values import is_marked, is_missing, is_out_of_stock, rough_numbers

_ROLES = ("status", "withheld", "stock", "stock_count", "tracking", "backorders")
_OFF = (
    r"(?i)^(draft|archived?|private|pending|future|proposed|rejected|trash|deleted|discontinued|"
    r"disabled|in.?active|un.?published|unlisted|hidden|none|not visible.*|paused|inaktiv|"
    r"out.?of.?stock|sold.?out|unavailable|not.?(active|available|published)|retired|offline|"
    r"expired|withdrawn|removed|suspended|deactivated)$"
)
_ON = r"(?i)^(active|publish(ed)?|enabled|live|online|visible|available|approved|in.?stock|aktiv)$"


def availability_columns(columns: Sequence[str]) -> list[str]:
    own = [column for role in _ROLES for column in columns_for(columns, role)]
    return list(dict.fromkeys(own + list(filter(None, [named(columns, "type_id")])))) if own else []


def is_off_sale(frame: pl.DataFrame, columns: Sequence[str]) -> pl.Series:
    """`columns` are those of `availability_columns`."""
    off = pl.repeat(False, len(frame), eager=True)
    for column in columns_for(columns, "status"):
        off |= _says_off(frame[column], is_magento=named(columns, "type_id") is not None)
    for column in columns_for(columns, "withheld"):
        is_time = column.lower().endswith("_at")
        off |= (
            is_marked(frame[column])
            if is_time
            else (rough_numbers(frame[column]) == 1).fill_null(False)
        )
    flags, counts = columns_for(columns, "stock"), columns_for(columns, "stock_count")
    for column in flags[:1]:
        is_gone = is_out_of_stock(frame[column]) | _has_word(frame[column], _OFF)
        managed = named(columns, "extension_attributes.stock_item.manage_stock")  # in Magento
        off |= is_gone & (is_marked(frame[managed]) if managed else True)
    counts.sort(key=lambda column: rough_numbers(frame[column]).count() == 0)  # one may say "pcs"
    if not counts:
        return off
    # A flag allows for backorders already, so beside one a count holds only if it is tracked.
    runs_out = pl.repeat(not flags, len(frame), eager=True)
    for column in columns_for(columns, "tracking")[:1]:
        runs_out = is_marked(frame[column]) & ~_has_word(
            frame[column], "(?i)^(none|by option|variant)$"
        )
    for column in columns_for(columns, "backorders")[:1]:
        allowed = (rough_numbers(frame[column]) == 1).fill_null(False)
        runs_out &= ~(allowed | _has_word(frame[column], "(?i)^(continue|notify)$"))
    is_empty = is_out_of_stock(frame[counts[0]])
    return off | (
        runs_out & (_unless_all(is_empty) if named(counts[:1], "quantity", "qty") else is_empty)
    )


def status_notes(frame: pl.DataFrame, columns: Sequence[str]) -> Iterator[str]:
    statuses = columns_for(columns, "status")
    for column in (c for c in statuses if plain(c).endswith("status")):  # a state may be Ohio
        words = frame[column].cast(pl.String).unique(maintain_order=True)
        is_known = is_missing(words) | _has_word(words, _OFF) | _has_word(words, _ON)
        unknown = words.filter(~is_known & rough_numbers(words.str.strip_prefix("'")).is_null())
        if len(unknown):
            yield (
                f"In column {column!r}, these are not known words, and are taken to mean on sale: "
                f"{listing(unknown, 5)}. Write draft or 0 for a product that must not be shown."
            )


def _says_off(cells: pl.Series, is_magento: bool) -> pl.Series:
    """A 2 is Magento's disabled, or WooCommerce's pending. Magento's visibility 1 is none."""
    numbers = rough_numbers(cells.cast(pl.String).str.strip_prefix("'"))
    if has_role(cells.name, "visibility"):
        is_off = numbers == (1 if is_magento else 0)
    elif is_magento or not named([cells.name], "status"):
        is_off = numbers.is_in([-1.0, 0.0, 2.0])
    else:
        is_off = _unless_all((numbers <= 0).fill_null(False))
    return is_off.fill_null(False) | _has_word(cells, _OFF)


def _unless_all(is_off: pl.Series) -> pl.Series:
    """A vague column that is 0 throughout means something else."""
    return is_off & (len(is_off) < 2 or not is_off.all())


def _has_word(cells: pl.Series, pattern: str) -> pl.Series:
    return cells.cast(pl.String).str.contains(pattern).fill_null(False)
