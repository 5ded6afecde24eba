"""Which impression each click and purchase belongs to, and what is lost where none fits."""

import math
import re
from collections.abc import Iterator
from typing import Any

import polars as pl
from scipy.special import bdtrc

from slotwise._limits import DAY
from slotwise.errors import listing
from slotwise.logs.findings import Findings
from slotwise.logs.forms.stream import CLICK, ITEM, PAGE, PURCHASE, kind
from slotwise.logs.table import ROW

_WINDOW = DAY  # from a list to an event that does not name it
_EARLY = 5.0  # seconds by which a click may be stamped before its list
_RARE = 1e-4  # the chance that a test accuses a log that is sound
_MATERIAL = 0.05  # of the purchases that did match

_at, _item, _order, _units = map(pl.col, ("_at", ITEM, "_order", "_units"))


def once(actions: pl.DataFrame) -> pl.DataFrame:
    """An order's id says all: a reloaded receipt may name another page or list."""
    origin = pl.struct(PAGE, "_list", pl.when("_timed").then("_time"))
    origin = pl.when(_order.is_null() | (kind != PURCHASE)).then(origin).alias("_origin")
    line = pl.col(ROW).cum_count().over(ROW, ITEM)
    same = pl.struct(ITEM, "_variant", "_visitor", "_order", "_revenue", line, origin)
    return actions.filter(same.is_first_distinct())


def less_refunds(
    purchases: pl.DataFrame, refunds: pl.DataFrame, findings: Findings
) -> pl.DataFrame:
    """A refund names its order, or is of the visitor's last purchase of the item."""
    if len(refunds) == 0:
        return purchases
    lines, back = purchases.with_row_index("_at"), refunds.drop_nulls(ITEM)
    for name, keys in (("line", ["_order", ITEM]), ("any line", ["_order"])):  # for a variant's id
        found = lines.select(*keys, _at.alias(name)).unique(keys, keep="first")
        back = back.join(found, on=keys, how="left", maintain_order="left")
    last = _nearest(back, lines, ["_visitor", ITEM])["_at"]
    back = back.with_columns(_at=pl.coalesce("line", last, "any line"))
    whole = (
        refunds.filter(_item.is_null())
        .group_by("_order")
        .agg(amount=pl.col("_refunded").fill_null(math.inf).sum())
    )
    lines = lines.join(whole, "_order", "left", maintain_order="left")
    lines = lines.join(
        back.group_by("_at").agg(back=_units.sum()), "_at", "left", maintain_order="left"
    )
    amount, revenue, left = (
        pl.col("amount"),
        pl.col("_revenue"),
        _units - pl.col("back").fill_null(0.0),
    )
    kept = (
        left
        / _units
        * (1.0 - (amount / revenue.sum().over("_order")).fill_null(0.0).clip(0.0, 1.0))
    )
    lines = lines.with_columns(_revenue=revenue * kept, _units=left, kept=kept)
    what = "Purchases that were refunded in whole or in part, which comes off their revenue"
    findings.count("refunds", (lines["kept"] < 1).sum(), what)
    lost = back["_at"].null_count() + len(whole.join(lines, "_order", "anti"))
    findings.count("unmatched_refunds", lost, "Refunds that match no purchase, left out")
    if lost > max(10, 2 * _MATERIAL * len(lines)):
        findings.doubt(
            f"{lost:,} refunds match no purchase. Give each its order's id.", of_sales=True
        )
    return lines.filter(pl.col("kept") > 0).drop("_at", "back", "amount", "kept")


def matched(
    actions: pl.DataFrame, choices: list[pl.DataFrame], findings: Findings, name: str
) -> pl.DataFrame:
    """With `_at`: the impression that each names, or else the visitor's latest of its item,
    looked for in each of `choices` in turn. It is null where there is none."""
    actions = _as_listed(actions, choices[-1][ITEM], findings, name)
    by_page = choices[-1].select(PAGE, ITEM, "_at").unique([PAGE, ITEM], keep="first")
    actions = actions.join(by_page, on=[PAGE, ITEM], how="left", maintain_order="left")
    may_search = pl.col(PAGE).is_null() | (kind != CLICK)  # a checkout often has a stale page id
    if actions["_at"].count() == 0:  # the id is each request's own
        may_search = pl.lit(True)
    for shown in choices:
        for keys in (["_visitor", ITEM, "_list"], ["_visitor", ITEM]):
            found = pl.when(may_search).then(_latest(actions, shown, keys))
            actions = actions.with_columns(_at.fill_null(found))
    lost = actions["_at"].null_count()
    share = f"{lost / max(len(actions), 1):.0%}"
    what = f"{name.title()} that match no list that was shown ({share} of all), left out"
    findings.count(f"unmatched_{name}", lost, what)
    return actions


def check_lost_clicks(clicks: pl.DataFrame, shown: pl.DataFrame, findings: Findings) -> None:
    """Those on a list that is never logged as shown are no loss to these pages."""
    is_here = pl.col("_list").is_null() | pl.col("_list").is_in(shown["_list"].unique().implode())
    clicks = clicks.filter(is_here | (shown["_list"].count() == 0))
    by_item = clicks.group_by(ITEM).agg(lost=_at.null_count(), found=_at.count())
    is_uneven = (pl.col("lost") >= 10) & (pl.col("lost") > pl.col("found"))
    worst = by_item.filter(is_uneven).sort("lost", ITEM, descending=[True, False])
    lost = clicks["_at"].null_count()
    if lost > max(10, 0.1 * len(clicks)) or worst["lost"].sum() > 0.02 * len(clicks):
        above_all = f", above all those on {listing(worst[ITEM], 5)}" if len(worst) else ""
        findings.doubt(
            f"{lost / len(clicks):.0%} of its clicks match no list that was shown{above_all}. Log "
            "every list, with the ids of items and visitors that its clicks have."
        )


def check_listed_order(places: pl.DataFrame, findings: Findings) -> None:
    """Clicks gather at the top. If only their `own` positions do, the `listed` are no slots."""
    own, listed = pl.col("own"), pl.col("listed")
    heavier = (own - own.min()).mean() < (listed - listed.min()).mean()
    is_told = own != own.mode().min()  # the commonest may be a placeholder
    agreement = pl.corr(own.filter(is_told), listed.filter(is_told), method="spearman")
    if len(places) and places.select((is_told.sum() >= 30) & (agreement < 0.3) & heavier).item():
        findings.doubt(
            "its clicks' positions do not follow its lists' order, as when a list's ids are sent "
            "sorted. Log each list in the order in which it was shown."
        )


def check_lost_purchases(
    sales: pl.DataFrame, looks: pl.DataFrame, shown: pl.DataFrame, findings: Findings
) -> None:
    """Many sales owe nothing to these pages. Those that do follow one of the `looks`."""
    lost = sales.filter(_at.is_null()).drop("_at")
    if len(lost) == 0:
        return
    findings.notes.append("If these lists led to those purchases, the revenues here are too low.")
    idle = looks.filter(~_at.is_in(sales["_at"].drop_nulls().implode()))
    least = _MATERIAL * sales["_at"].count()
    before, after = (_nearest(lost, idle, [ITEM], way)["gap"] for way in ("backward", "forward"))
    follow, precede = int((before < after).sum()), int((before > after).sum())
    if follow - precede > least and bdtrc(follow - 1, follow + precede, 0.5) < _RARE:
        findings.doubt(
            f"{len(lost) / len(sales):.0%} of its purchases are lost, so its revenues are too low: "
            "they follow another visitor's interest in the product, as when an id changes at "
            "checkout. Keep a visitor's id until the purchase.",
            of_sales=True,
        )
    causes = {
        "are not within a day after their visitor's click. Check the clocks": len(
            lost.join(idle, ["_visitor", ITEM], "semi")
        ),
        "name no item. Give each its items' ids": lost[ITEM].null_count(),
    }
    for cause, count in causes.items():
        if count > max(10, 0.2 * len(sales)):
            findings.doubt(f"{count / len(sales):.0%} of its purchases {cause}.", of_sales=True)
    unlisted = lost.filter(~_item.is_in(shown[ITEM].unique().implode()))
    looked_at = _nearest(unlisted, idle, ["_visitor"], most=_WINDOW)[ITEM]
    _check_other_ids(
        pl.DataFrame({"sold": unlisted[ITEM], ITEM: looked_at}).drop_nulls(), least, findings
    )


def _check_other_ids(pairs: pl.DataFrame, least: float, findings: Findings) -> None:
    """The buyers of one id that no list has had all looked at the same product."""
    chance = float(((pairs[ITEM].unique_counts() / max(len(pairs), 1)) ** 2).sum())
    again = pairs.with_columns(agrees=_item == _item.shift().over("sold")).drop_nulls()
    same = again.filter("agrees")
    is_sure = same[ITEM].n_unique() == 1 or bdtrc(len(same) - 1, len(again), chance) < _RARE
    if len(same) > max(5, least / 2, len(again) / 2) and is_sure:
        findings.doubt(
            f"{listing(same[ITEM].unique().sort(), 8)} are clicked, and then bought under ids that "
            f"no list has, such as {same['sold'][0]!r}. Give a variant's purchase the listed id.",
            of_sales=True,
        )


def _as_listed(
    actions: pl.DataFrame, shown: pl.Series, findings: Findings, name: str
) -> pl.DataFrame:
    """An id that no list has stands for a listed one within it, if that never comes itself."""
    used = set(actions[ITEM].drop_nulls().unique())
    listed = set(shown.drop_nulls().unique())
    unused = {item.casefold(): item for item in sorted(listed - used)}
    parents = {
        item: unused[max(found, key=len)]
        for item in sorted(used - listed)
        if (found := [part for part in _parts(item.casefold()) if part in unused])
    }
    for item, parent in list(parents.items())[:1]:
        what = f"{name.title()} under a variant's id, read as its product's, such as {item!r} for "
        count = actions[ITEM].is_in(list(parents)).sum()
        findings.count(f"{name}_of_variants", count, f"{what}{parent!r}")
    return actions.with_columns(_item.replace(parents))


def _parts(item: str) -> Iterator[str]:
    """All that begin and end with one of its words. Only the first may be short."""
    words = list(re.finditer(r"[^\W_]+", item))[:10]
    for at, first in enumerate(words):
        for last in words[at:]:
            if at == 0 or last.end() - first.start() > 4:
                yield item[first.start() : last.end()]


def _latest(actions: pl.DataFrame, shown: pl.DataFrame, keys: list[str]) -> pl.Series:
    """Without times, the file may be in any order, and so a later list will do too."""
    before, after = (_WINDOW, _EARLY) if actions["_timed"].any() else (None, None)
    earlier = _nearest(actions, shown, keys, "backward", before)["_at"]
    return earlier.fill_null(_nearest(actions, shown, keys, "forward", after)["_at"])


def _nearest(
    events: pl.DataFrame,
    others: pl.DataFrame,
    keys: list[str],
    way: Any = "backward",
    most: float | None = None,
) -> pl.DataFrame:
    """For each event, the `_at` and item of the nearest other with these keys, and the `gap`."""
    right = others.select(*dict.fromkeys([*keys, ITEM]), "_at", "_time", then="_time")
    found = events.select(*keys, "_time").join_asof(
        right, on="_time", by=keys, strategy=way, tolerance=most, check_sortedness=False
    )
    return found.with_columns(gap=(pl.col("then") - pl.col("_time")).abs())
