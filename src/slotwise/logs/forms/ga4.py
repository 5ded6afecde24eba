"""Google Analytics 4's BigQuery export: a row for each event, with its `items` inside."""

import polars as pl

from slotwise.logs.findings import Findings
from slotwise.logs.forms.events import as_pages
from slotwise.logs.forms.flat_events import (
    KINDS,
    sources,
    stream_in,
    whole,
    with_items,
    with_places,
)
from slotwise.logs.forms.long import Long
from slotwise.logs.forms.stream import Stream
from slotwise.logs.names import AUTO, named
from slotwise.logs.nested import keys_in
from slotwise.logs.options import LogOptions, currencies
from slotwise.logs.table import Table
from slotwise.logs.values import is_missing

_ITEM_FIELDS = (
    "item_id item_name item_list_index item_list_id item_list_name price quantity item_revenue"
)
_TRUSTED = ("session_id", "transaction_id", "traffic_type")


def read(table: Table, options: LogOptions, findings: Findings) -> Long | None:
    if not {"event_name", "items"} <= set(table.columns):
        return None
    keys = keys_in(table.sample(["items"])["items"])
    fields = [f"items.{key}" for key in dict.fromkeys([*_ITEM_FIELDS.split(), *keys])]
    stream = Stream("Google Analytics 4's events", "event_name", KINDS, "", is_nested=True)
    # An event's parameters are free-form, so only a few are trusted to mean what they say.
    trusted = [c for c in table.columns if "." not in c or c.endswith(_TRUSTED)]
    others = [named(table.columns, name) for name in options.others(table.columns)]
    given = [named(table.columns, options.page)] if isinstance(options.page, str) else []
    stream = stream_in(table, options, [*fields, *trusted, *filter(None, others + given)], stream)
    outer = (named(table.columns, f"event_params.item_list_{end}") for end in ("id", "name"))
    lists = ["items.item_list_id", "items.item_list_name", *filter(None, outer)]
    if options.price is AUTO and "price_in_usd" in keys and len(currencies(table, options)) > 1:
        stream.price = "items.price_in_usd"
        stream.revenue = named(fields, "item_revenue_in_usd")
    wanted = [name for name in fields if name in (*sources(stream), *lists, "items.item_name")]
    frame = with_items(whole(table, stream, "items", *lists), wanted)
    unset = (frame[name].set(is_missing(frame[name]), None) for name in lists)
    frame = frame.with_columns(pl.coalesce(unset).alias("item list"))
    stream.list_name = "item list"
    if stream.item == "items.item_id":  # an item needs an id or a name
        ids = frame[stream.item]
        names = frame["items.item_name"].zip_with(is_missing(ids), ids)
        frame = frame.with_columns(names.alias(stream.item))
    if stream.position and stream.position in frame.columns:
        frame = with_places(frame, stream)
    return as_pages(table, options, findings, frame, stream)
