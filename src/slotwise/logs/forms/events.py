"""Streams in which a list is shown and later events name it, joined into pages.

They may come in any order, twice, or with no page.
"""

import polars as pl

from slotwise.errors import InputError, listing
from slotwise.logs.checks.gaps import check_gaps
from slotwise.logs.findings import Findings
from slotwise.logs.forms import joins
from slotwise.logs.forms.long import OWN, Long, long_form
from slotwise.logs.forms.stream import (
    CLICK,
    ITEM,
    POSITION,
    PRICE,
    PURCHASE,
    REFUND,
    SHOWN,
    Stream,
    kind,
    read_events,
)
from slotwise.logs.forms.views import as_views, with_true_page_ids
from slotwise.logs.names import AUTO
from slotwise.logs.options import LogOptions
from slotwise.logs.table import ROW, Table
from slotwise.logs.witnesses import check_flag, is_flagged, witnesses

_AGAIN = 600.0  # seconds within which few people order the same thing twice


def as_pages(
    table: Table, options: LogOptions, findings: Findings, frame: pl.DataFrame, stream: Stream
) -> Long:
    events = read_events(table, frame, stream, findings)
    _check_kinds(table, frame[stream.event], events["_kind"])
    events = with_true_page_ids(events, stream, options.page is AUTO, findings)
    shown = as_views(table, events.filter(kind == SHOWN), stream, findings).with_row_index("_at")
    clicks = _clicks(events, shown, findings)
    shown = shown.with_columns(pl.col("_at").is_in(clicks["_at"].implode()).alias(OWN["chosen"]))
    sales = _sales(events.clear() if options.purchase is None else events, shown, clicks, findings)
    shown = shown.join(sales, on="_at", how="left", maintain_order="left")
    if stream.time:
        outcomes = {"click": shown[OWN["chosen"]], "purchase": shown[OWN["purchase"]].is_not_null()}
        check_gaps({name: flags.to_numpy() for name, flags in outcomes.items()}, findings)
    origins = {
        "page": stream.page or f"{stream.visitor}'s view",
        "item": stream.item,
        "position": stream.position and _has(shown, POSITION, stream.position),
        "chosen": "click",
        "price": stream.price and _has(shown, PRICE, stream.price),
        "purchase": "purchase" if len(sales) else None,
        "revenue": (stream.revenue or stream.price) if len(sales) else None,
    }
    return long_form(stream.form, table, options, shown, origins)


def _clicks(events: pl.DataFrame, shown: pl.DataFrame, findings: Findings) -> pl.DataFrame:
    sent = events.filter(kind == CLICK).drop_nulls(ITEM)  # with none, it is on some other link
    clicks = joins.matched(joins.once(sent), [shown], findings, "clicks")
    joins.check_lost_clicks(clicks, shown, findings)
    clicks = clicks.drop_nulls("_at")
    places = clicks.select(own=POSITION, listed=shown[POSITION].gather(clicks["_at"])).drop_nulls()
    joins.check_listed_order(places, findings)
    offsets = places["own"] - places["listed"]
    if offsets.n_unique() > 1:  # otherwise they only count from another number
        what = "Clicks whose position is not their impression's; that one is used"
        findings.count("misplaced_clicks", len(offsets) - offsets.unique_counts().max(), what)  # type: ignore[operator]
    return clicks


def _sales(
    events: pl.DataFrame, shown: pl.DataFrame, clicks: pl.DataFrame, findings: Findings
) -> pl.DataFrame:
    """The units and the revenue of each impression that has any."""
    lines = joins.once(sent := events.filter(kind == PURCHASE))
    copies, what = len(sent) - len(lines), "Purchases that were sent twice, each counted once"
    findings.count("duplicate_purchases", copies, what)
    lines = joins.less_refunds(lines, joins.once(events.filter(kind == REFUND)), findings)
    sales = joins.matched(lines, [shown.filter(OWN["chosen"]), shown], findings, "purchases")
    # An order's id and a later time tell a receipt that was reloaded. Other copies may be lines.
    same = [ITEM, "_variant", "_visitor", "_order", "_revenue"]
    at_once = min(copies, len(sent) - sent.n_unique([*same, "_time"]))
    found, order = sales.drop_nulls("_at"), pl.col("_order")
    nameless = found.filter(order.is_null())
    is_again = order.ne_missing(order.shift()) & (pl.col("_time").diff() < _AGAIN)
    unclear = (
        at_once * (not findings.counts["duplicate_events"])
        + nameless.n_unique([*same, "_at", ROW])
        - nameless.n_unique([*same, "_at"])
        + len(found.filter(is_again.over("_at", "_variant")))  # as a page and a server may send it
    )
    if unclear > max(2, 0.05 * len(sales)):
        findings.doubt(
            f"{unclear:,} lines of its orders come twice, and may or may not be copies. Add them "
            "up if they are two lines, and give each purchase one id for its order.",
            of_sales=True,
        )
    for column, role in witnesses(found.columns).items():
        if role == "flagged":
            check_flag(column, is_flagged(found[column]).to_numpy(), slice(None), findings)
    joins.check_lost_purchases(sales, clicks if len(clicks) else shown, shown, findings)
    return found.group_by("_at").agg(
        pl.col("_units").sum().alias(OWN["purchase"]),
        pl.col("_revenue").sum().alias(OWN["revenue"]),
    )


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


def _has(frame: pl.DataFrame, column: str, origin: str) -> str | None:
    return origin if frame[column].null_count() < len(frame) else None
