"""A stream of events, in the columns and units that joining them needs."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

import polars as pl

from slotwise._limits import DAY
from slotwise.errors import listing, quoted
from slotwise.logs.findings import Findings
from slotwise.logs.forms.long import OWN, parsed, picked
from slotwise.logs.table import ROW, Table
from slotwise.logs.times import read_times
from slotwise.logs.values import LOST_DIGITS, as_ids, has_lost_digits, is_missing

SHOWN, CLICK, PURCHASE, REFUND, DESCRIBED = "shown", "click", "purchase", "refund", "described"
PAGE, ITEM, POSITION, PRICE = (OWN[role] for role in ("page", "item", "position", "price"))
kind = pl.col("_kind")
_ON_THE_WAY = re.compile("(?i)view|cart|basket|wish|add|remove|begin|start|step|share|promo")


@dataclass
class Stream:
    """Which columns of a frame, with a row for each event and item, hold what."""

    form: str
    event: str
    kinds: Mapping[str, str]  # by the event's name, in lower case and without punctuation
    item: str
    page: str | None = None
    visitor: str | None = None
    account: str | None = None  # it stays when a visitor's id changes
    list_name: str | None = None
    time: str | None = None
    position: str | None = None
    price: str | None = None
    revenue: str | None = None
    quantity: str | None = None
    refunded: str | None = None  # the amount of a refund that names no item
    order: str | None = None  # a purchase's own id
    variant: str | None = None  # an order may have a line for each size of one item
    others: Mapping[str, str] = field(default_factory=dict)  # for features, filters and checks
    is_nested: bool = False  # so a row of the file is a whole list

    def kinds_in(self, frame: pl.DataFrame) -> pl.Series:
        names = plain_names(frame[self.event])
        return names.replace_strict(self.kinds, default=None, return_dtype=pl.String)


def plain_names(events: pl.Series) -> pl.Series:
    names = events.cast(pl.String)
    distinct = names.unique().drop_nulls()
    plain = distinct.str.normalize("NFKC").str.to_lowercase().str.replace_all(r"[\W_]", "")
    return names.replace_strict(distinct, plain, default=None, return_dtype=pl.String)


def read_events(
    table: Table, frame: pl.DataFrame, stream: Stream, findings: Findings
) -> pl.DataFrame:
    """Oldest first. Where times are of no use, the file's order stands in for them."""
    kinds = stream.kinds_in(frame)
    _note_others(frame.filter(kinds.is_null()), stream, findings)
    frame, kinds = frame.filter(kinds.is_not_null()), kinds.drop_nulls()
    ids = {
        PAGE: stream.page,
        ITEM: stream.item,
        "_visitor": stream.visitor,
        "_account": stream.account,
    }
    ids |= {"_list": stream.list_name, "_order": stream.order, "_variant": stream.variant}
    events = picked(frame, {**stream.others, **ids})
    for column in filter(None, (stream.page, stream.item)):
        table.refuse(frame, column, has_lost_digits(frame[column]), f"the id {LOST_DIGITS}")
    time = _times(frame, stream, findings) if stream.time else None
    if time is None:
        stream.time, time = None, frame[ROW].cast(pl.Float64)
    quantity = parsed(table, frame, stream.quantity).fill_null(1.0)
    if not (quantity.filter(kinds == PURCHASE) != 0).any():  # a tag that never sets it
        quantity = quantity.replace(0.0, 1.0)
    price, revenue = (parsed(table, frame, c, money=True) for c in (stream.price, stream.revenue))
    is_back = (kinds == PURCHASE) & ((quantity < 0) | (revenue.fill_null(price) < 0))
    units, price = quantity.abs().clip(1.0).round(), price.set(is_back.fill_null(False), None)
    events = events.with_columns(
        *(as_ids(events[name]).cast(pl.String).str.strip_chars() for name in ids),
        parsed(table, frame, stream.position).alias(POSITION),
        price.alias(PRICE),
        _kind=kinds.set(is_back.fill_null(False), REFUND),
        _time=time.fill_null(strategy="forward").fill_null(strategy="backward"),
        _units=units,
        _revenue=revenue.fill_null(price * quantity.abs()),
        _refunded=parsed(table, frame, stream.refunded, money=True).abs(),
        _timed=pl.lit(stream.time is not None),
    )
    events = events.with_columns(pl.col(ITEM).str.normalize("NFC"))  # as a log's rows are read
    is_empty = (kinds == PURCHASE) & (quantity == 0)
    if is_empty.sum() > max(10, 0.1 * int((kinds == PURCHASE).sum())):
        cause = f"{is_empty.sum():,} of its purchases have a quantity of 0. Give each its own."
        findings.doubt(cause, of_sales=True)
    events = events.filter(~is_empty)
    events = _described(events.sort("_time", maintain_order=True), list(stream.others))
    return events if stream.account in (None, stream.visitor) else _by_account(events)


def _by_account(events: pl.DataFrame) -> pl.DataFrame:
    """An event whose visitor saw no list goes to one of the same account who did."""
    visitor = pl.col("_visitor")
    saw = visitor.is_in(events.filter(kind == SHOWN)["_visitor"].drop_nulls().implode())
    known = pl.when(saw).then(visitor)
    is_personal = pl.col("_account").is_not_null() & (known.n_unique().over("_account") <= 10)
    other = pl.when(is_personal).then(known.forward_fill().backward_fill().over("_account"))
    return events.with_columns(pl.coalesce(known, pl.when(kind != SHOWN).then(other), visitor))


def _note_others(passed: pl.DataFrame, stream: Stream, findings: Findings) -> None:
    """Any export has events with no product, and the steps from a click to a purchase."""
    findings.counts["other_events"] = passed[stream.event].count()
    names = passed.drop_nulls([stream.event, stream.item])[stream.event].cast(pl.String)
    if odd := [
        n for n in names.unique(maintain_order=True).head(1_000) if not _ON_THE_WAY.search(n)
    ]:
        findings.notes.append(f"Events that were not understood, and left out: {listing(odd, 6)}.")


def _times(frame: pl.DataFrame, stream: Stream, findings: Findings) -> pl.Series | None:
    cells = frame[str(stream.time)]
    time, ambiguous = read_times(cells)
    unread = cells.filter(time.is_null() & ~is_missing(cells.cast(pl.String)))
    if len(unread):
        what = f"Times in {stream.time!r} that cannot be read, such as {quoted(unread[0])}"
        findings.count("unread_times", len(unread), what)
        if len(unread) > 0.02 * len(time) and not stream.page:
            findings.doubt(
                f"times such as {quoted(unread[0])} cannot be read, and a click needs its time to "
                "find its page. Write them as in 2027-03-01T09:30:00Z."
            )
    if ambiguous:
        findings.notes.append(f"Dates such as {quoted(ambiguous)} were read with the month first.")
    is_dates = not stream.page and (time % DAY == 0).all()  # they would mix the lists of one day
    return None if is_dates or time.null_count() > len(time) / 2 else time


def _described(events: pl.DataFrame, others: list[str]) -> pl.DataFrame:
    """What a list does not say of an item is taken from the nearest event that does."""
    sources = [(name, kind == DESCRIBED) for name in others]
    # The price of several units may be their total.
    sources += [(PRICE, (kind != SHOWN) & (pl.col("_units") == 1)), (PRICE, kind != SHOWN)]
    for name, tells in sources:
        if events[name].has_nulls():
            known = pl.when(tells).then(pl.col(name)).forward_fill().backward_fill().over(ITEM)
            events = events.with_columns(pl.col(name).fill_null(known))
    return events
