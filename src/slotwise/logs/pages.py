"""A log's rows as checked pages. Whatever is wrong with them is counted and said."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from slotwise._arrays import MAX_SLOTS, Bools, Floats, Ints
from slotwise.errors import InputError
from slotwise.logs.rows import Labelled, Request, Rows, read_rows
from slotwise.logs.sources import open_table
from slotwise.logs.table import Table

Codes = NDArray[np.int32]
MAX_POSITION = 1_000_000


@dataclass
class Findings:
    """What was wrong with a log, and what it cannot tell."""

    notes: list[str] = field(default_factory=list)
    counts: dict[str, int] = field(default_factory=dict)

    def count(self, key: str, number: Any, what: str, first_row: Any = None) -> None:
        self.counts[key] = int(number)
        if number:
            where = "" if first_row is None else f" The first is row {first_row}."
            self.notes.append(f"{what}: {int(number):,}.{where}")

    def rows(self, key: str, faulty: Bools, numbers: NDArray[Any], what: str) -> None:
        self.count(key, faulty.sum(), what, numbers[faulty].min() if faulty.any() else None)


@dataclass
class Pages:
    """Rows in order of page, then position. Page p is rows starts[p] to starts[p + 1]."""

    source: str
    columns: dict[str, str | None]
    items: list[str]
    positions: list[int]  # [1] if the log has none
    starts: Ints
    item: Codes
    slot: Codes
    chosen: Bools
    price: Floats | None  # NaN where it is missing or unusable
    group: Labelled | None
    features: dict[str, Floats | Labelled]
    findings: Findings
    from_zero: bool

    def __len__(self) -> int:
        return len(self.starts) - 1

    def choices(self) -> Ints:
        """The number of chosen rows on each page."""
        return np.add.reduceat(self.chosen, self.starts[:-1], dtype=np.int64)

    def item_prices(self) -> Floats:
        """Each item's median price, or NaN if it has none."""
        assert self.price is not None
        return _medians(self.item, self.price, len(self.items))


def read_pages(
    log: Any, request: Request, progress: Callable[[float], None] = lambda _: None
) -> Pages:
    with open_table(log, "The log") as table:
        rows = read_rows(table, request, progress)
    findings = Findings(rows.notes)
    complete = _complete_rows(table, rows, findings)
    _check_values(table, rows, complete)
    if not complete.any():
        raise InputError(
            f"{table.name} has no row with all of its page, item, position and choice."
        )
    positions, slot = _slots(table, rows, complete)
    kept, page = _in_order(rows, slot, complete, len(positions))
    if rows.page is not None:
        kept, page = _without_duplicates(rows, slot, kept, page, findings)

    item, items = _renumbered((rows.item[0][kept], rows.item[1]))
    starts = np.flatnonzero(np.concatenate([[True], page[1:] != page[:-1], [True]]))
    pages = Pages(
        table.name,
        rows.columns,
        items.to_list(),
        positions,
        starts,
        item,
        slot[kept],
        rows.chosen[kept] > 0,
        None if rows.price is None else rows.price[kept],
        None if rows.group is None else (rows.group[0][kept], rows.group[1]),
        {
            name: (values[0][kept], values[1]) if isinstance(values, tuple) else values[kept]
            for name, values in rows.features.items()
        },
        findings,
        rows.from_zero,
    )
    _check_prices(pages, rows.number[kept])
    what = "Pages with several chosen rows, which share the page's one choice"
    findings.count("pages_with_several_choices", (pages.choices() > 1).sum(), what)
    return pages


def _check_values(table: Table, rows: Rows, complete: Bools) -> None:
    def refuse(role: str, values: Floats, wrong: Bools, cause: str) -> None:
        for at in np.flatnonzero(wrong & complete)[:1]:
            raise table.fault(rows.number[at], str(rows.columns[role]), f"{values[at]:g} {cause}")

    chosen = rows.chosen
    refuse(
        "chosen",
        chosen,
        (chosen < 0) | (chosen > 1) | ((chosen > 0) & (chosen < 1)),
        "is not 0 or 1.",
    )
    if (position := rows.position) is not None:
        wrong = (position < 0) | (position > MAX_POSITION) | (position > np.floor(position))
        refuse("position", position, wrong, f"is not a whole number from 0 to {MAX_POSITION:,}.")


def _complete_rows(table: Table, rows: Rows, findings: Findings) -> Bools:
    unknown = np.isnan(rows.chosen)
    if not (rows.chosen == 0).any():  # only the chosen rows are marked
        findings.count(
            "unmarked_rows", unknown.sum(), "Rows with no choice marked, read as not chosen"
        )
        rows.chosen[unknown], unknown = 0.0, np.zeros_like(unknown)
    lacking = {"chosen": unknown, "item": rows.item[0] < 0}
    if rows.page is not None:
        lacking["page"] = rows.page[0] < 0
    if rows.position is not None:
        lacking["position"] = np.isnan(rows.position)
    for role in (role for role, absent in lacking.items() if absent.all()):
        raise InputError(f"{table.name}: column {rows.columns[role]!r}, the {role}, is empty.")
    missing: Bools = np.any(list(lacking.values()), axis=0)
    what = "Rows left out because they lack a page, item, position or choice"
    findings.rows("incomplete_rows", missing, rows.number, what)
    return ~missing


def _slots(table: Table, rows: Rows, complete: Bools) -> tuple[list[int], Codes]:
    """The positions as people count them, from 1, and each row's index among them."""
    if rows.position is None:
        return [1], np.zeros(len(complete), np.int32)
    rows.position[~complete] = rows.position[complete.argmax()]
    written = rows.position.astype(np.int32)
    used = np.bincount(written) > 0
    if used.sum() > MAX_SLOTS:
        raise InputError(
            f"{table.name}, column {rows.columns['position']!r}: {used.sum():,} different "
            f"positions is past the limit of {MAX_SLOTS:,}."
        )
    return (np.flatnonzero(used) + (used[0] or rows.from_zero)).tolist(), (
        np.cumsum(used, dtype=np.int32) - 1
    )[written]


def _in_order(rows: Rows, slot: Codes, complete: Bools, slots: int) -> tuple[Any, NDArray[Any]]:
    """The complete rows, in an order that does not depend on the file's, and their pages."""
    item, items = rows.item[0], len(rows.item[1])
    if rows.page is None:
        key = (item.astype(np.int64) * slots + slot) * 2 + (rows.chosen > 0)
    else:
        key = (rows.page[0].astype(np.int64) * slots + slot) * items + item
    key[~complete] = -1
    if complete.all() and (key[1:] >= key[:-1]).all():
        kept: Any = slice(None)
    else:
        kept = np.argsort(key, kind="stable")[len(key) - complete.sum() :].astype(np.uint32)
    return kept, np.arange(complete.sum()) if rows.page is None else rows.page[0][kept]


def _without_duplicates(
    rows: Rows, slot: Codes, kept: Any, page: NDArray[Any], findings: Findings
) -> tuple[Any, NDArray[Any]]:
    slot, item, numbers = slot[kept], rows.item[0][kept], rows.number[kept][1:]
    same_place = (page[1:] == page[:-1]) & (slot[1:] == slot[:-1])
    repeated = same_place & (item[1:] == item[:-1])
    findings.rows("duplicate_rows", repeated, numbers, "Duplicated rows, each counted once")
    if rows.position is not None:
        what = "Rows whose position another item on the page has too; both are kept"
        findings.rows("shared_positions", same_place & ~repeated, numbers, what)
    if not repeated.any():
        return kept, page
    first = np.flatnonzero(np.concatenate([[True], ~repeated]))
    chosen = np.maximum.reduceat(rows.chosen[kept], first)  # chosen if any of its copies is
    kept = np.arange(len(rows.chosen))[kept][first]
    rows.chosen[kept] = chosen
    return kept, page[first]


def _renumbered(labelled: Labelled) -> Labelled:
    codes, labels = labelled
    used = np.bincount(codes, minlength=len(labels)) > 0
    if used.all():
        return labelled
    return (np.cumsum(used, dtype=np.int32) - 1)[codes], labels.filter(pl.Series(used))


def _check_prices(pages: Pages, numbers: NDArray[Any]) -> None:
    """Set aside prices of zero or less, and absurd ones.

    A price is absurd far above the log's others (20 times the upper quartile, and four
    interquartile ranges of the logs), unless its item often has a price like it.
    """
    price = pages.price
    if price is None:
        return
    ignored = "the rows are kept and their prices are not used"
    pages.findings.rows("missing_prices", np.isnan(price), numbers, "Rows with no price")
    pages.findings.rows("bad_prices", price <= 0, numbers, f"Prices of zero or less; {ignored}")
    price[price <= 0] = np.nan
    known = price[~np.isnan(price)]
    if len(known) == 0:
        pages.price = None
        return
    low, high = np.quantile(known[:: 1 + len(known) // 1_000_000], [0.25, 0.75])
    absurd = price > high * min(max(20.0, (high / low) ** 4), 1e4)
    suspects = np.zeros(len(pages.items), np.bool_)
    suspects[pages.item[absurd]] = True
    theirs = np.flatnonzero(suspects[pages.item])
    item, asked = pages.item[theirs], price[theirs]
    usual = _medians(item, asked, len(suspects))[item]
    often = np.bincount(item, minlength=len(suspects))[item] >= 5
    absurd[theirs[often & (asked < 3 * usual) & (asked < 1e4 * high)]] = False
    pages.findings.rows("absurd_prices", absurd, numbers, f"Absurdly high prices; {ignored}")
    price[absurd] = np.nan


def _medians(codes: Codes, values: Floats, count: int) -> Floats:
    frame = pl.DataFrame({"code": codes, "value": pl.Series(values, nan_to_null=True)})
    found = frame.group_by("code").agg(pl.col("value").median())
    medians = np.full(count, np.nan)
    medians[found["code"].to_numpy()] = found["value"].to_numpy()
    return medians
