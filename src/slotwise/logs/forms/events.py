"""Streams in which a list is shown and later events name it, joined into pages.

They may come in any order, twice, or with no page.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from slotwise._limits import DAY
from slotwise.errors import InputError, listing
from slotwise.logs.findings import Findings
from slotwise.logs.forms.long import OWN, Long, long_form, parsed, picked
from slotwise.logs.names import AUTO
from slotwise.logs.options import LogOptions
from slotwise.logs.roles import joined
from slotwise.logs.table import ROW, Table
from slotwise.logs.times import read_times
from slotwise.logs.values import as_ids

SHOWN, CLICK, PURCHASE, DESCRIBED = "shown", "click", "purchase", "described"
WINDOW = 24 * 3600.0  # seconds from a list to an event that does not name it
_EARLY = 5.0  # by which a click may be stamped before its list
_TWICE = 2.0  # within which the same impression is a second copy
_PAUSE = 1800.0  # after which further items are a new view of a list

_PAGE, _ITEM, _POSITION, _PRICE = (OWN[role] for role in ("page", "item", "position", "price"))
_kind, _time, _page, _position = map(pl.col, ("_kind", "_time", _PAGE, _POSITION))


@dataclass
class Stream:
    """Which columns of a frame, with a row for each event and item, hold what."""

    form: str
    event: str
    kinds: Mapping[str, str]  # by the event's name, in lower case and without punctuation
    item: str
    page: str | None = None
    visitor: str | None = None
    list_name: str | None = None
    time: str | None = None
    position: str | None = None
    price: str | None = None
    revenue: str | None = None
    quantity: str | None = None
    order: str | None = None  # a purchase's own id
    variant: str | None = None  # an order may have a line for each size of one item
    others: Mapping[str, str] = field(default_factory=dict)  # for features, filters and scores
    is_nested: bool = False  # so a row of the file is a whole list


def plain_names(events: pl.Series) -> pl.Series:
    return events.cast(pl.String).str.to_lowercase().str.replace_all(r"[\W_]", "")


def as_pages(
    table: Table, options: LogOptions, findings: Findings, frame: pl.DataFrame, stream: Stream
) -> Long:
    events = _described(_events(table, frame, stream, findings), list(stream.others))
    _check_kinds(table, frame[stream.event], events["_kind"])
    if options.page is AUTO and stream.visitor and _names_single_items(events):
        events, stream.page = events.with_columns(pl.lit(None, pl.String).alias(_PAGE)), None
    shown = events.filter(_kind == SHOWN)
    shown = _with_pages(table, shown, stream, findings).with_row_index("_at")
    clicks = _matched(events.filter(_kind == CLICK), [shown], findings, "Clicks")
    clicked = shown.filter(pl.col("_at").is_in(clicks["_at"].implode()))
    bought = events.filter(_kind == PURCHASE) if options.purchase is not None else events.clear()
    sales = _matched(bought, [clicked, shown], findings, "Purchases")
    elsewhere = clicks[_POSITION] != shown[_POSITION].gather(clicks["_at"])
    what = "Clicks whose position is not their impression's; that one is used"
    findings.count("misplaced_clicks", elsewhere.sum(), what)
    totals = sales.group_by("_at").agg(
        pl.col("_units").sum().alias(OWN["purchase"]),
        pl.col("_revenue").sum().alias(OWN["revenue"]),
    )
    shown = shown.join(totals, on="_at", how="left", maintain_order="left").with_columns(
        pl.col("_at").is_in(clicks["_at"].implode()).alias(OWN["chosen"])
    )
    origins = {
        "page": stream.page or f"{stream.visitor}'s view",
        "item": stream.item,
        "position": stream.position and _has(shown, _POSITION, stream.position),
        "chosen": "click",
        "price": stream.price and _has(shown, _PRICE, stream.price),
        "purchase": "purchase" if len(sales) else None,
        "revenue": (stream.revenue or stream.price) if len(sales) else None,
    }
    return long_form(stream.form, table, options, shown, origins)


def _check_kinds(table: Table, names: pl.Series, kinds: pl.Series) -> None:
    found = listing(names.drop_nulls().unique(maintain_order=True))
    if SHOWN not in kinds:
        raise InputError(
            f"{table.name} has no event for a list that was shown, only: {found}. Clicks alone say "
            "nothing of what was passed over. Log each list's items, with their positions, in "
            "events named impression."
        )
    if CLICK not in kinds and PURCHASE not in kinds:
        raise InputError(f"{table.name} has no event named click or purchase, only: {found}.")


def _names_single_items(events: pl.DataFrame) -> bool:
    """Is the supposed page an id of each impression on it?"""
    rows = events.filter(_kind == SHOWN).select(_PAGE, _ITEM, _POSITION).drop_nulls().head(50_000)
    return rows[_POSITION].n_unique() > 1 and rows.n_unique([_PAGE, _ITEM]) == rows.n_unique(_PAGE)


def _has(frame: pl.DataFrame, column: str, origin: str) -> str | None:
    return origin if frame[column].null_count() < len(frame) else None


def _events(table: Table, frame: pl.DataFrame, stream: Stream, findings: Findings) -> pl.DataFrame:
    names = plain_names(frame[stream.event])
    kinds = names.replace_strict(stream.kinds, default=None, return_dtype=pl.String)
    passed = frame[stream.event].filter(kinds.is_null()).drop_nulls()
    what = f"Events of no use here, such as {listing(passed.unique(maintain_order=True), 4)}"
    findings.count("other_events", len(passed), what)
    frame, kinds = frame.filter(kinds.is_not_null()), kinds.drop_nulls()
    ids = {_PAGE: stream.page, _ITEM: stream.item, "_visitor": stream.visitor}
    ids |= {"_list": stream.list_name, "_order": stream.order, "_variant": stream.variant}
    events = picked(frame, {**stream.others, **ids})
    time = read_times(frame[stream.time]).seconds if stream.time else None
    if time is not None and not stream.page and (time % DAY == 0).all():
        time = None  # dates alone would mix the lists of one day
    if time is None or time.null_count() > len(time) / 2:
        stream.time, time = None, frame[ROW].cast(pl.Float64)
    units = parsed(table, frame, stream.quantity).fill_null(1.0).clip(1.0).round()
    price = parsed(table, frame, stream.price, money=True)
    return events.with_columns(
        *(as_ids(events[name]).cast(pl.String) for name in ids),
        parsed(table, frame, stream.position).alias(_POSITION),
        price.alias(_PRICE),
        _kind=kinds,
        _time=time.fill_null(strategy="forward").fill_null(strategy="backward"),
        _units=units,
        _revenue=parsed(table, frame, stream.revenue, money=True).fill_null(price * units),
        _timed=pl.lit(stream.time is not None),
    ).sort("_time", maintain_order=True)


def _described(events: pl.DataFrame, others: list[str]) -> pl.DataFrame:
    """What a list does not say of an item is taken from the nearest event that does."""
    sources = dict.fromkeys(others, _kind == DESCRIBED) | {_PRICE: _kind != SHOWN}
    for name, tells in sources.items():
        if events[name].has_nulls():
            known = pl.when(tells).then(pl.col(name)).forward_fill().backward_fill().over(_ITEM)
            events = events.with_columns(pl.col(name).fill_null(known))
    return events


def _with_pages(
    table: Table, shown: pl.DataFrame, stream: Stream, findings: Findings
) -> pl.DataFrame:
    named, rest = shown.filter(_page.is_not_null()), shown.filter(_page.is_null())
    loose = rest.filter(pl.col("_visitor").is_not_null())
    what = "Impressions with no page and no visitor, left out since no click could find them"
    findings.count("impressions_without_page", len(rest) - len(loose), what)
    if len(named) + len(loose) == 0:
        raise InputError(
            f"{table.name}: its lists have no page id and no visitor, so no click can find its "
            "own. Name the column that they share with --page (page= in Python)."
        )
    once = pl.concat([named.unique([_PAGE, _ITEM, _POSITION], keep="first"), _views(loose, stream)])
    what = "Impressions that were sent twice, each counted once"
    findings.count("duplicate_events", len(named) + len(loose) - len(once), what)
    if stream.time is None and stream.position and len(loose) > 30:
        firsts = once.group_by(_PAGE).agg(_position.min())[_POSITION]
        if (firsts == firsts.min()).sum() < 0.6 * len(firsts):
            raise InputError(
                f"{table.name}: a visitor has several lists, and with no times and no order "
                "nothing tells them apart. Add a timestamp, or name a page id with --page."
            )
    return once.sort("_time", _PAGE, _POSITION)


def _views(shown: pl.DataFrame, stream: Stream) -> pl.DataFrame:
    """A visitor's view of a list goes on while positions rise, since items come as they scroll."""
    own = ["_visitor", "_list"]
    place = [*own, _POSITION, _ITEM]
    if stream.time is None:  # one view, unless a slot holds two items: then the file's order tells
        shown = shown.with_columns(
            _several=pl.struct(_POSITION, _ITEM).n_unique().over(own)
            > _position.n_unique().over(own)
        ).filter(pl.col("_several") | pl.struct(place).is_first_distinct())
        turn = pl.when("_several").then(_time).otherwise(0.0)
        shown = shown.with_columns(_turn=turn, _event=0).drop("_several")
    else:
        shown = shown.filter((_time.diff().over(place) > _TWICE).fill_null(True))
        shown = shown.with_columns(_turn=_time, _event=pl.col(ROW) * stream.is_nested)
    shown = shown.sort(*own, "_turn", "_event", _POSITION)
    pause = pl.col("_turn").diff()
    goes_on = (_position.diff() > 0).fill_null(pause == 0) & (pause < _PAUSE)
    for column in own:
        goes_on &= pl.col(column).eq_missing(pl.col(column).shift())
    began = pl.when(~goes_on.fill_null(False)).then(pl.int_range(pl.len()).cum_count().over(own))
    shown = shown.with_columns(_began=began.forward_fill())
    shown = shown.with_columns(joined([*own, "_began"]).alias(_PAGE))
    return shown.drop("_turn", "_event", "_began")


def _matched(
    actions: pl.DataFrame, choices: list[pl.DataFrame], findings: Findings, what: str
) -> pl.DataFrame:
    """Each action, once, with `_at`: the impression that it names, or else the visitor's latest
    of its item, looked for in each of `choices` in turn."""
    # An order's id says all: a reloaded receipt may name another page or list.
    origin = pl.struct(_PAGE, "_list", pl.when("_timed").then(_time))
    origin = pl.when(pl.col("_order").is_null() | (_kind == CLICK)).then(origin).alias("_origin")
    line = pl.col(ROW).cum_count().over(ROW, _ITEM)
    actions = actions.filter(
        pl.struct(_ITEM, "_variant", "_visitor", "_order", line, origin).is_first_distinct()
    )
    by_page = choices[-1].select(_PAGE, _ITEM, "_at").unique([_PAGE, _ITEM], keep="first")
    actions = actions.join(by_page, on=[_PAGE, _ITEM], how="left", maintain_order="left")
    may_search = _page.is_null() | (_kind == PURCHASE)  # a checkout often has a stale page id
    if actions["_at"].count() == 0:  # the id is each request's own
        may_search = pl.lit(True)
    for shown in choices:
        for keys in (["_visitor", _ITEM, "_list"], ["_visitor", _ITEM]):
            found = pl.when(may_search).then(_latest(actions, shown, keys))
            actions = actions.with_columns(pl.col("_at").fill_null(found))
    lost = f"{what} that match no list that was shown, left out"
    findings.count(f"unmatched_{what.lower()}", actions["_at"].null_count(), lost)
    return actions.drop_nulls("_at")


def _latest(actions: pl.DataFrame, shown: pl.DataFrame, keys: list[str]) -> pl.Series:
    """Without times, the file may be in any order, and so a later list will do too."""
    left, right = actions.select(*keys, "_time"), shown.select(*keys, "_time", "_at")
    before, after = (WINDOW, _EARLY) if actions["_timed"].any() else (None, None)
    ways: Any = (("backward", before), ("forward", after))
    earlier, later = (
        left.join_asof(
            right, on="_time", by=keys, strategy=way, tolerance=most, check_sortedness=False
        )["_at"]
        for way, most in ways
    )
    return earlier.fill_null(later)
