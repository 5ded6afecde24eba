"""Google Analytics 4's BigQuery export: a row for each event, with its `items` inside."""

import polars as pl

from slotwise.logs.findings import Findings
from slotwise.logs.forms.events import Stream, as_pages
from slotwise.logs.forms.flat_events import KINDS, sources, stream_in, whole
from slotwise.logs.forms.long import Long
from slotwise.logs.names import named
from slotwise.logs.nested import keys_in, list_of_objects
from slotwise.logs.request import Request
from slotwise.logs.table import ROW, Table
from slotwise.logs.values import is_missing

_ITEM_FIELDS = "item_id item_list_index item_list_id item_list_name price quantity item_revenue"


def read(table: Table, request: Request, findings: Findings) -> Long | None:
    if not {"event_name", "items"} <= set(table.columns):
        return None
    keys = keys_in(table.sample(["items"])["items"])
    fields = [f"items.{key}" for key in dict.fromkeys([*_ITEM_FIELDS.split(), *keys])]
    stream = Stream("Google Analytics 4's events", "event_name", KINDS, "", is_nested=True)
    # An event's parameters are free-form, so only a few are trusted to mean what they say.
    trusted = [
        c for c in table.columns if "." not in c or c.endswith(("session_id", "transaction_id"))
    ]
    others = [named(table.columns, name) for name in request.others(table.columns)]
    given = [named(table.columns, request.page)] if isinstance(request.page, str) else []
    stream = stream_in(table, request, [*fields, *trusted, *filter(None, others + given)], stream)
    lists = [named(table.columns, f"event_params.item_list_{end}") for end in ("id", "name")]
    lists = ["items.item_list_id", "items.item_list_name", *filter(None, lists)]
    wanted = [name for name in fields if name in (*sources(stream), *lists)]
    frame = with_items(whole(table, stream, "items", *filter(None, lists)), wanted)
    unset = (frame[name].set(is_missing(frame[name]), None) for name in filter(None, lists))
    frame = frame.with_columns(pl.coalesce(unset).alias("item list"))
    stream.list_name = "item list"
    if stream.position and stream.position in frame.columns:  # the index is optional
        index = frame[stream.position].cast(pl.String)
        frame = frame.with_columns(
            frame["place"].zip_with(is_missing(index), index).alias(index.name)
        )
    return as_pages(table, request, findings, frame, stream)


def with_items(frame: pl.DataFrame, fields: list[str]) -> pl.DataFrame:
    """A row for each of the `items`, with these `items.*` fields and its `place` from 1."""
    items = list_of_objects(frame["items"], (name.removeprefix("items.") for name in fields))
    frame = frame.with_columns(items).explode("items", empty_as_null=True, keep_nulls=True)
    inner = frame["items"].struct.rename_fields(fields).struct.unnest()
    place = pl.col(ROW).cum_count().over(ROW).cast(pl.String)
    return frame.drop("items").hstack(inner).with_columns(place=place)
