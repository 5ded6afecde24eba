"""A stream's impressions as pages: each is one visitor's view of one list."""

import polars as pl

from slotwise.errors import InputError
from slotwise.logs.findings import SHARED_IDS, Findings
from slotwise.logs.forms.stream import ITEM, PAGE, POSITION, SHOWN, Stream, kind
from slotwise.logs.names import has_role
from slotwise.logs.roles import joined
from slotwise.logs.table import ROW, Table

_TWICE = 2.0  # seconds within which the same impression is a second copy
_SCROLL = 30.0  # within which a list's next part may come
_PAUSE = 1800.0  # after which further items are a new view of a list

_time, _page, _position = map(pl.col, ("_time", PAGE, POSITION))
# Of a row with a list of items: does it share none with the row before?
_is_new = pl.col(ITEM).list.set_intersection(pl.col(ITEM).shift()).list.len() == 0


def with_true_page_ids(
    events: pl.DataFrame, stream: Stream, is_guessed: bool, findings: Findings
) -> pl.DataFrame:
    """Without those that name an impression, a part, or several views. The visitor then tells."""
    if not (stream.page and stream.visitor):
        return events
    if is_guessed and (_names_single_items(events) or _names_parts(events, stream, findings)):
        stream.page = None
        return events.with_columns(pl.lit(None, pl.String).alias(PAGE))
    ids = (
        events.filter(kind == SHOWN)
        .group_by(PAGE)
        .agg(
            visitors=pl.col("_visitor").drop_nulls().n_unique(),
            lists=pl.col("_list").drop_nulls().n_unique(),
            repeats=_position.is_duplicated().any(),
        )
        .filter("repeats", _page.is_not_null())
    )
    findings.count("shared_page_ids", (ids["visitors"] > 1).sum(), SHARED_IDS)
    shared = ids.filter(pl.max_horizontal("visitors", "lists") > 1)[PAGE]
    return events.with_columns(pl.when(~_page.is_in(shared.implode())).then(_page))


def _names_single_items(events: pl.DataFrame) -> bool:
    """Is the supposed page an id of each impression on it?"""
    rows = events.filter(kind == SHOWN).select(PAGE, ITEM, POSITION).drop_nulls().head(50_000)
    return rows[POSITION].n_unique() > 1 and rows.n_unique([PAGE, ITEM]) == rows.n_unique(PAGE)


def _names_parts(events: pl.DataFrame, stream: Stream, findings: Findings) -> bool:
    """Do nearly all lists go on at once under a new id, and then never repeat an item?"""
    own, low = ["_visitor", "_list"], pl.col("low")
    named = events.drop_nulls(PAGE).head(50_000)
    if not stream.time or named["_visitor"].has_nulls() or (named["_time"] % 60 == 0).all():
        return False  # visitors and times could not stand in for the ids
    shown = named.filter(kind == SHOWN)
    ids = shown.group_by(PAGE, *own).agg(
        ITEM, _time.min(), low=_position.min(), high=_position.max()
    )
    # Two lists that have no names, and start alike, may be two widgets of one page.
    pause = pl.when(low > pl.col("high").shift()).then(_SCROLL).when(pl.col("_list").is_not_null())
    is_next = (pl.struct(own).rle_id().diff() == 0) & (_time.diff() <= pause.then(_TWICE))
    later = ids.sort(*own, "_time", low, PAGE).select(_is_new.filter(is_next)).to_series()
    if later.sum() <= max(0.47 * len(ids), 0.98 * len(later)):  # two parts each would be half
        return False
    findings.notes.append(f"Each part of a list has its own {stream.page!r}, so that is no page.")
    return True


def as_views(table: Table, shown: pl.DataFrame, stream: Stream, findings: Findings) -> pl.DataFrame:
    shown = _numbered_on(shown, stream, findings)
    named, rest = shown.filter(_page.is_not_null()), shown.filter(_page.is_null())
    loose = rest.filter(pl.col("_visitor").is_not_null())
    what = "Impressions with no page and no visitor, left out since no click could find them"
    findings.count("impressions_without_page", len(rest) - len(loose), what)
    if len(named) + len(loose) == 0:
        raise InputError(
            f"{table.name}: its lists have no page id and no visitor, so no click can find its "
            "own. Name the column that they share with --page (page= in Python)."
        )
    once = pl.concat([named.unique([PAGE, ITEM, POSITION], keep="first"), _views(loose, stream)])
    what = "Impressions that were sent twice, each counted once"
    findings.count("duplicate_events", len(named) + len(loose) - len(once), what)
    if stream.time is None and stream.position and len(loose) > 30:
        firsts = once.group_by(PAGE).agg(_position.min())[POSITION]
        if (firsts == firsts.min()).sum() < 0.6 * len(firsts):
            raise InputError(
                f"{table.name}: a visitor has several lists, and with no times and no order "
                "nothing tells them apart. Add a timestamp, or name a page id with --page. "
                + " ".join(findings.notes)
            )
    return _without_returns(once, stream, findings).sort("_time", PAGE, POSITION)


def _without_returns(shown: pl.DataFrame, stream: Stream, findings: Findings) -> pl.DataFrame:
    """The back button shows a list again. A few such views may be chance, and do no harm."""
    if stream.page or not stream.time:
        return shown
    views = shown.group_by(PAGE, "_visitor", "_list").agg(
        _time.min(), content=pl.struct(ITEM, POSITION).hash().sum()
    )
    same = pl.struct("_visitor", "_list", "content").rle_id().diff() == 0
    again = views.sort("_visitor", "_list", "_time", PAGE).filter(same & (_time.diff() < _PAUSE))[
        PAGE
    ]
    if len(again) <= 0.05 * len(views):
        return shown
    findings.count(
        "repeated_views", len(again), "Lists that a visitor saw again at once, each counted once"
    )
    return shown.filter(~_page.is_in(again.implode()))


def _numbered_on(shown: pl.DataFrame, stream: Stream, findings: Findings) -> pl.DataFrame:
    """A long list may come in parts, each of which numbers its items from the start."""
    own, gap, items = [PAGE, "_visitor", "_list"], pl.col("gap"), pl.col(ITEM)
    if not (stream.is_nested or stream.time):
        return shown
    shown = shown.with_columns(_part=ROW if stream.is_nested else _time)
    parts = shown.group_by(*own, "_part").agg(
        items, _time.min(), low=_position.min(), high=_position.max()
    )
    parts = parts.filter(items.list.len() > 1, pl.coalesce(PAGE, "_visitor").is_not_null())
    parts = parts.sort(*own, "_time", "_part").with_columns(
        _visit=pl.struct(own).rle_id(), size=pl.col("high") - pl.col("low") + 1
    )
    is_next = pl.col("_visit").diff() == 0
    parts = parts.with_columns(
        gap=pl.when(is_next & ~items.eq(items.shift()) & (pl.col("low").diff() == 0)).then(
            _time.diff()
        ),
        is_new=_is_new,
    )
    if (pause := _pause_between_parts(parts.filter(gap < _PAUSE), len(parts), stream)) is None:
        return shown.drop("_part")
    burst = (~(is_next & (_time.diff() <= pause)).fill_null(False)).cum_sum()
    parts = parts.with_columns(burst=burst, content=items.list.join("\x1f"))
    size, low = pl.col("size"), pl.col("low")
    once = parts.unique(["burst", "content"], keep="first", maintain_order=True)
    once = once.select(
        "burst", "content", offset=(size.cum_sum() - size + low.first() - low).over("burst")
    )
    parts = parts.join(once, on=["burst", "content"]).select(*own, "_part", "offset")
    what = "Lists that came as a further part of the one before, and were numbered on"
    findings.count("list_parts", (once["offset"] > 0).sum(), what)
    shown = shown.join(
        parts, on=[*own, "_part"], how="left", nulls_equal=True, maintain_order="left"
    )
    return shown.with_columns(_position + pl.col("offset").fill_null(0)).drop("_part", "offset")


def _pause_between_parts(later: pl.DataFrame, lists: int, stream: Stream) -> float | None:
    """Parts follow at once or share an id, and never repeat an item as separate views do."""
    pauses = [(_SCROLL, len(later) / 2), (_TWICE, 0.0)] if stream.time else []
    if has_role(stream.page and stream.page.rpartition(".")[2], "page_id"):
        later, pauses = later.drop_nulls(PAGE), [(_PAUSE, 0.0)]
    for pause, least in pauses:
        is_new = later.filter(pl.col("gap") <= pause)["is_new"]
        if is_new.sum() >= max(least, 0.98 * len(is_new), 0.02 * lists):
            return pause
    return None


def _views(shown: pl.DataFrame, stream: Stream) -> pl.DataFrame:
    """A visitor's view of a list goes on while positions rise, since items come as they scroll."""
    own = ["_visitor", "_list"]
    place = [*own, POSITION, ITEM]
    if stream.time is None:  # one view, unless a slot holds two items: then the file's order tells
        shown = shown.with_columns(
            _several=pl.struct(POSITION, ITEM).n_unique().over(own) > _position.n_unique().over(own)
        ).filter(pl.col("_several") | pl.struct(place).is_first_distinct())
        turn = pl.when("_several").then(_time).otherwise(0.0)
        shown = shown.with_columns(_turn=turn, _event=0).drop("_several")
    else:
        # Two lists in quick succession may share an item's place by chance, but hardly all.
        shown = shown.with_columns(_gap=_time.diff().over(place).fill_null(_PAUSE))
        is_copy = (pl.col("_gap") == 0) | (pl.col("_gap").max().over(*own, "_time") <= _TWICE)
        shown = shown.filter(~is_copy).drop("_gap")
        shown = shown.with_columns(_turn=_time, _event=pl.col(ROW) * stream.is_nested)
    shown = shown.sort(*own, "_turn", "_event", POSITION)
    pause = pl.col("_turn").diff()
    goes_on = (_position.diff() > 0).fill_null(pause == 0) & (pause < _PAUSE)
    for column in own:
        goes_on &= pl.col(column).eq_missing(pl.col(column).shift())
    began = pl.when(~goes_on.fill_null(False)).then(pl.int_range(pl.len()).cum_count().over(own))
    shown = shown.with_columns(_began=began.forward_fill())
    shown = shown.with_columns(joined([*own, "_began"]).alias(PAGE))
    return shown.drop("_turn", "_event", "_began")
