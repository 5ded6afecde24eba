"""Algolia Insights' events: each has `objectIDs`, and perhaps `positions` and `objectData`."""

import polars as pl

from slotwise.logs.findings import Findings
from slotwise.logs.forms.events import as_pages
from slotwise.logs.forms.flat_events import whole, with_places
from slotwise.logs.forms.long import Long, choose, other_columns, picked
from slotwise.logs.forms.stream import CLICK, PURCHASE, SHOWN, Stream
from slotwise.logs.names import AUTO, named
from slotwise.logs.nested import list_of_objects, members
from slotwise.logs.options import LogOptions
from slotwise.logs.table import ROW, Table

_KINDS = {"view": SHOWN, "click": CLICK, "conversion": PURCHASE}
_PARTS = ("objectIDs", "positions", "objectData", "eventSubtype", "eventName")


def read(table: Table, options: LogOptions, findings: Findings) -> Long | None:
    columns = table.columns
    event, parts = named(columns, "eventType"), {part: named(columns, part) for part in _PARTS}
    if not (event and parts["objectIDs"]):
        return None
    stream = Stream(
        *("Algolia Insights' events", event, _KINDS, "objectID"),
        page=choose(table, columns, options.page),  # a view has no queryID
        visitor=named(columns, "userToken"),
        account=named(columns, "authenticatedUserToken"),
        list_name=named(columns, "index", "indexName"),
        time=choose(table, columns, AUTO, "timestamp"),
        position="order of objectIDs",
        price="objectData.price",
        quantity="objectData.quantity",
        others=other_columns(table, options, columns),
        is_nested=True,
    )
    frame = whole(table, stream, *filter(None, parts.values()))
    own = picked(frame, parts)
    # With no subtype, only its name tells that a conversion is no purchase.
    is_cart = (
        own["eventSubtype"]
        .fill_null(own["eventName"])
        .str.contains("(?i)cart|basket|bag|wish|favo")
    )
    is_cart &= frame[event] == "conversion"
    frame = frame.with_columns(
        frame[event].set(is_cart.fill_null(False), None),
        objectID=members(own["objectIDs"], ","),
        _places=members(own["positions"], ","),
        _data=list_of_objects(own["objectData"], ["price", "quantity"]),
    ).explode("objectID", empty_as_null=False, keep_nulls=False)
    at = pl.int_range(pl.len()).over(ROW)
    data = pl.col("_data").list.get(at, null_on_oob=True)
    frame = frame.with_columns(
        pl.col("_places").list.get(at, null_on_oob=True).alias("order of objectIDs"),
        *(data.struct.field(name).alias(f"objectData.{name}") for name in ("price", "quantity")),
        place=(at + 1).cast(pl.String),
    )
    return as_pages(table, options, findings, with_places(frame, stream), stream)
