"""A log of any form as checked pages. Whatever is wrong with them is counted and said."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from slotwise._arrays import Bools, Floats, Ints
from slotwise._limits import MAX_SLOTS
from slotwise.errors import InputError
from slotwise.logs.checks import gaps, leaks, money, sampling, visitors
from slotwise.logs.checks.completeness import complete_rows
from slotwise.logs.checks.page_ids import check_pages, without_duplicates
from slotwise.logs.checks.positions import choices_from_positions, restart_positions
from slotwise.logs.findings import Findings
from slotwise.logs.forms import in_long_form
from slotwise.logs.names import AUTO, ROWS, has_role
from slotwise.logs.options import LogOptions, currencies
from slotwise.logs.prices import Codes, medians, usable_prices
from slotwise.logs.roles import Roles
from slotwise.logs.rows import Features, Labelled, Rows, read_rows
from slotwise.logs.sources import open_table
from slotwise.logs.table import Table
from slotwise.logs.values import whole_if_floats
from slotwise.logs.witnesses import check_flag


@dataclass(eq=False)
class Pages:
    """Rows in order of page, then position. Page p is rows starts[p] to starts[p + 1]."""

    source: str
    form: str  # how the file was read, in words
    columns: Roles
    items: list[str]
    positions: list[int]  # [1] if the log has none
    starts: Ints
    ids: pl.Series | None  # of the pages
    item: Codes
    slot: Codes
    chosen: Bools
    price: Floats | None  # NaN where it is missing or unusable
    group: Labelled | None
    features: Features
    scores: dict[str, Floats]  # what the site may have ranked by
    findings: Findings
    from_zero: bool
    weight: Floats | None  # for totals: the impressions that each row stands for
    bought: Bools | None  # where purchases are logged beside the clicks in `chosen`
    units: Floats  # of each row in `sales`
    stated_revenue: Floats | None  # likewise, and NaN where there is none
    vouched: bool = False  # a column of the log says that these pages were shuffled

    def __len__(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def choices(self) -> Ints:
        """The number of chosen rows on each page."""
        return np.bincount(self.page_of(np.flatnonzero(self.chosen)), minlength=len(self))

    @cached_property
    def sales(self) -> Ints:
        """The rows that earned."""
        return np.flatnonzero(self.chosen if self.bought is None else self.bought)

    @cached_property
    def item_prices(self) -> Floats:
        """Each item's median price, or NaN if it has none. With no prices at all, 1."""
        if self.price is None:
            return np.ones(len(self.items))
        return medians(self.item, self.price, len(self.items))

    @cached_property
    def shown(self) -> Floats:
        """How often each item was."""
        return np.bincount(self.item, self.weight, len(self.items)).astype(np.float64)

    def page_of(self, rows: Ints) -> Ints:
        return np.searchsorted(self.starts, rows, side="right") - 1

    def rows_of(self, pages: Ints) -> tuple[Ints, Ints]:
        """The rows of these pages, and where among them each page starts."""
        return _rows_of(self.starts, pages)

    def only(self, kept: Bools) -> "Pages":
        """These pages. Items and positions keep their numbers."""
        if kept.all():
            return self
        rows, starts = self.rows_of(np.flatnonzero(kept))
        sold = kept[self.page_of(self.sales)]
        by_row = ("item", "slot", "chosen", "price", "group", "weight", "bought")
        part = replace(
            self,
            starts=starts,
            ids=None if self.ids is None else self.ids.filter(kept),
            features={name: _taken(values, rows) for name, values in self.features.items()},
            scores={name: values[rows] for name, values in self.scores.items()},
            **{name: _taken(getattr(self, name), rows) for name in by_row},
            **{name: _taken(getattr(self, name), sold) for name in ("units", "stated_revenue")},
        )
        part.item_prices = self.item_prices
        return part

    def weights(self, rows: Any) -> Floats | None:
        return None if self.weight is None else self.weight[rows]

    def prices_of(self, rows: Any) -> Floats:
        """A row with no usable price has its item's usual one, or else 0."""
        usual = np.nan_to_num(self.item_prices)[self.item[rows]]
        own = usual if self.price is None else self.price[rows]
        return np.asarray(np.where(own > 0, own, usual))

    def takings(self) -> Floats:
        """What each of `sales` brought."""
        listed, stated = self.prices_of(self.sales) * self.units, self.stated_revenue
        return listed if stated is None else np.where(stated > 0, stated, listed)


def read_pages(
    log: Any, options: LogOptions, progress: Callable[[float], None] = lambda _: None
) -> Pages:
    with open_table(log, "The log", options.encoding) as table:
        findings = Findings(table.notes)
        long = in_long_form(table, options, findings)
        rows = read_rows(long, options, progress)
        codes = sorted({*rows.currency, *currencies(table, options)})
        money.check_currencies(codes, long.origins["price"], findings)
    visitors.split_by_visitor(rows, findings)
    choices_from_positions(rows, findings)
    complete = complete_rows(table, rows, findings)
    complete &= ~visitors.crawled(table.name, rows, complete, findings)
    restart_positions(rows, complete, options.page is AUTO, findings)
    positions, slot = _slots(table, rows, complete, options.from_zero)
    kept, page = _in_order(rows, slot, complete, len(positions))
    if rows.page is not None:
        kept, page = without_duplicates(rows, slot, kept, page, findings)
    starts = np.flatnonzero(np.concatenate([[True], page[1:] != page[:-1], [True]]))
    if rows.page is not None and options.page is AUTO:
        check_pages(table, rows, starts, findings)
    ids = None if rows.page is None else rows.page[1].gather(page[starts[:-1]])
    if ids is not None and (times := sampling.times_seen(rows, kept, starts, findings)) is not None:
        copies = np.repeat(np.arange(len(times)), times)
        again, starts = _rows_of(starts, copies)
        kept, ids = np.arange(len(slot))[kept][again], ids.gather(copies)

    item, items = _renumbered((rows.item[0][kept], rows.item[1]))
    price, chosen = _taken(rows.price, kept), rows.chosen[kept] > 0
    bought = _purchases(rows, kept, chosen, findings)
    sales = np.flatnonzero(chosen if bought is None else bought)
    sales = sales if isinstance(kept, slice) else kept[sales]
    counts = rows.purchase if rows.purchase is not None and rows.purchase.any() else rows.chosen
    is_sale = counts is rows.purchase or not has_role(rows.columns["chosen"], "click")
    names = whole_if_floats(items).to_list()
    pages = Pages(
        *(table.name, long.form, rows.columns, names, positions, starts),
        ids=ids,
        item=item,
        slot=slot[kept],
        chosen=chosen,
        price=None if price is None else usable_prices(price, item, rows.number[kept], findings),
        group=_taken(rows.by, kept),
        features={name: _taken(values, kept) for name, values in rows.features.items()},
        scores={name: values[kept] for name, values in rows.scores.items()},
        findings=findings,
        from_zero=rows.from_zero or options.from_zero,
        weight=_taken(rows.weight, kept),
        bought=bought,
        units=counts[sales].astype(np.float64) if is_sale else np.ones(len(sales)),
        stated_revenue=_taken(rows.revenue, sales),
        vouched=options.keeps_shuffled,
    )
    findings.counts["pages_with_several_choices"] = int((pages.choices > 1).sum())
    _note_twin_items(items, findings)
    _check_money(pages)
    for column, flags in rows.flagged.items():
        check_flag(column, flags[kept], pages.sales, findings)
    if long.form == ROWS and ids is not None:
        order = _oldest_first(rows.number[kept], starts)
        gaps.check_gaps({"click": chosen[order], "purchase": _taken(bought, order)}, findings)
    if pages.weight is None:
        outcomes = [chosen] if bought is None else [chosen, bought]
        leaks.check_features(pages.features, item, pages.slot, outcomes, findings)
    return pages


def _rows_of(starts: Ints, pages: Ints) -> tuple[Ints, Ints]:
    sizes = starts[pages + 1] - starts[pages]
    own = np.append(0, np.cumsum(sizes))
    return np.arange(own[-1]) + np.repeat(starts[pages] - own[:-1], sizes), own


def _oldest_first(numbers: NDArray[Any], starts: Ints) -> Any:
    """The rows in the file's order of pages, if each lies together there; or else by their ids."""
    first, last = (way.reduceat(numbers, starts[:-1]) for way in (np.minimum, np.maximum))
    if (first[1:] >= first[:-1]).all() or np.mean(last - first < 2 * np.diff(starts)) < 0.9:
        return slice(None)
    return _rows_of(starts, np.argsort(first, kind="stable"))[0]


def _check_money(pages: Pages) -> None:
    """With no revenue of its own, a sale's row may still have another price than the item's."""
    sales, stated, findings = pages.sales, pages.stated_revenue, pages.findings
    if stated is not None and (negative := np.sum(stated < 0)):
        cause = f"{negative:,} of its sales have a revenue below 0. Take refunds off their sales."
        findings.doubt(cause, of_sales=True)
    if stated is None:
        column = pages.columns.get("purchase") or pages.columns["chosen"]
        money.check_units(str(column), pages.units, findings)
    if pages.price is None:
        return
    money.mend_prices(pages.price, pages.item_prices[pages.item], findings)
    usual = np.nan_to_num(pages.item_prices)[pages.item[sales]]
    listed = usual if stated is None else pages.prices_of(sales)
    factor = money.overstatement(pages.takings(), listed, pages.units, findings)
    if stated is None:
        pages.price[sales] /= factor
    else:
        pages.stated_revenue = stated / factor
        money.check_values(pages.takings(), listed, pages.units, findings)


def _taken(values: Any, rows: Any) -> Any:
    if isinstance(values, tuple):
        return values[0][rows], values[1]
    return None if values is None else values[rows]


def _purchases(rows: Rows, kept: Any, chosen: Bools, findings: Findings) -> Bools | None:
    """None unless they tell more than the clicks do."""
    if rows.purchase is None:
        return None
    bought = rows.purchase[kept] > 0
    if not bought.any():
        findings.notes.append(f"Column {rows.columns['purchase']!r} has no purchase.")
        findings.counts["empty_purchase_columns"] = 1
        del rows.columns["purchase"]
    return bought if 0 < bought.sum() < chosen.sum() else None


def _note_twin_items(items: pl.Series, findings: Findings) -> None:
    twins = items.filter(items.str.to_lowercase().is_duplicated())
    if len(twins):
        pair = twins.filter(twins.str.to_lowercase() == twins.str.to_lowercase()[0])
        what = f"Items whose ids differ only in case, as {pair[0]!r} and {pair[1]!r}; all are kept"
        findings.count("twin_items", len(twins), what)


def _slots(table: Table, rows: Rows, complete: Bools, from_zero: bool) -> tuple[list[int], Codes]:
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
    positions = np.flatnonzero(used) + (used[0] or rows.from_zero or from_zero)
    return positions.tolist(), (np.cumsum(used, dtype=np.int32) - 1)[written]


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


def _renumbered(labelled: Labelled) -> Labelled:
    codes, labels = labelled
    used = np.bincount(codes, minlength=len(labels)) > 0
    if used.all():
        return labelled
    return (np.cumsum(used, dtype=np.int32) - 1)[codes], labels.filter(pl.Series(used))
