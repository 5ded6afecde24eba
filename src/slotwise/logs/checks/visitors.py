"""Page ids that several visitors share, and visitors who behave as no person does."""

import numpy as np
import polars as pl

from slotwise._arrays import Bools, Floats, Ints
from slotwise.errors import InputError
from slotwise.logs.findings import SHARED_IDS, Findings
from slotwise.logs.rows import Rows

_ODDS = 30.0  # of a click on a page, against the others' or theirs against it
_LEAST_CLICKS = 25  # made, or twice as many missed, to judge one visitor
_UNLIKELY = 1e-3  # that one of a crowd never clicks, or always does


def split_by_visitor(rows: Rows, findings: Findings) -> None:
    """A cached page keeps its id, and so does a placeholder."""
    if rows.page is None or rows.visitor is None:
        return
    (page, ids), visitor = rows.page, rows.visitor
    passed = (page >= 0) & (visitor != 0) & ~(rows.chosen > 0)  # a click may follow a login
    anyone, is_shared = np.zeros(len(ids) + 1, np.uint64), np.zeros(len(ids) + 1, np.bool_)
    anyone[page[passed]] = visitor[passed]
    is_shared[page[passed & (anyone[page] != visitor)]] = True
    if not is_shared.any():
        return
    place = rows.item[0] if rows.position is None else rows.position
    frame = pl.DataFrame({"page": page, "visitor": visitor * is_shared[page], "place": place})
    shared = frame.filter(is_shared[page])
    views, places = (shared.n_unique(["page", other]) for other in ("visitor", "place"))
    if len(shared) < 1.2 * max(views, places):  # the column names rows, or sellers
        rows.visitor = None if is_shared.mean() > 0.5 else visitor
        return
    codes = frame.select(pl.struct("page", "visitor").rank("dense")).to_series().to_numpy()
    codes = np.where(page >= 0, codes.astype(np.int32) - 1 - (page < 0).any(), -1)
    source = np.zeros(codes.max() + 1, np.int64)
    source[codes[page >= 0]] = page[page >= 0]
    rows.page = codes.astype(np.int32), ids.gather(source)
    findings.count("shared_page_ids", is_shared.sum(), SHARED_IDS)


def crawled(source: str, rows: Rows, complete: Bools, findings: Findings) -> Bools:
    """The rows of pages that no person made."""
    if rows.page is None:
        return np.zeros_like(complete)
    page, count = rows.page[0], len(rows.page[1])
    sizes, clicks = (
        np.bincount(page[own], minlength=count) for own in (complete, complete & (rows.chosen > 0))
    )
    is_full = (clicks == sizes) & (sizes > 1)
    if is_full.sum() >= max(10, 0.9 * np.count_nonzero(clicks)):
        raise InputError(
            f"{source}: column {rows.columns['chosen']!r} is the same on all the rows of a page, "
            "and is no position, so it does not say which item was chosen. Mark only that row."
        )
    # People who open many items are fewer than those who open one less.
    pages_with = np.bincount(clicks)
    bumps = np.flatnonzero(pages_with[3:] >= 10 + 3 * pages_with[2:-1])
    is_odd = clicks >= (bumps[0] + 3 if len(bumps) and pages_with[1] >= 10 else len(pages_with))
    if rows.is_robot is not None:
        is_odd[page[complete & rows.is_robot]] = True
    if rows.visitor is not None:
        visitors = np.zeros(count, np.uint64)
        visitors[page[complete]] = rows.visitor[complete]
        known, who = np.unique(visitors, return_inverse=True)
        is_odd |= _is_script(who, sizes > 0, clicks > 0)[who] & (visitors != 0)
        sold = complete & ((rows.chosen if rows.purchase is None else rows.purchase) > 0)
        sales = np.bincount(who[page[sold & ~is_odd[page]]], minlength=len(known)) * (known != 0)
        _check_buyers(sales, np.bincount(who), findings)
        _check_fans(rows, complete & ~is_odd[page], findings)
    odd: Bools = complete & is_odd[page]
    if odd.sum() == complete.sum():
        raise InputError(
            f"{source}: every page of it is a robot's, by its user agent. If people made them, "
            "leave that column out."
        )
    what = "Rows left out because their visitor says it is a robot, or clicks as no person does"
    findings.rows("crawled_rows", odd, rows.number, what)
    return odd


def _is_script(who: Ints, is_seen: Bools, is_clicked: Bools) -> Bools:
    views, clicks = np.bincount(who, is_seen), np.bincount(who, is_clicked)
    is_usual = views < _LEAST_CLICKS  # or many scripts would hide each other
    if views[is_usual].sum() < 100:
        is_usual = views < views.max()
    usual = (clicks[is_usual].sum() + 0.5) / (views[is_usual].sum() + 1.0)
    odds: Floats = (clicks + 0.5) / (views - clicks + 0.5) * (1.0 - usual) / usual
    is_eager = (odds > _ODDS) & (clicks >= _LEAST_CLICKS)
    is_blind = (odds < 1 / _ODDS) & (usual * views >= 2 * _LEAST_CLICKS)
    is_odd = is_eager | is_blind
    # Among people, regulars who never click are fewer than those who seldom do. So for misses.
    for times, chance in ((clicks, usual), (views - clicks, 1.0 - usual)):
        is_regular = (1.0 - chance) ** views < _UNLIKELY
        never, seldom = is_regular & (times == 0), is_regular & (times > 0) & (times < 4)
        is_odd |= never & (never.sum() >= 5 + 3 * seldom.sum())
    return np.asarray(is_odd & (views[is_usual].sum() >= 100))


def _check_fans(rows: Rows, kept: Bools, findings: Findings) -> None:
    """A script may push one product, and treat the others as a person would."""
    assert rows.visitor is not None
    (item, labels), clicked = rows.item, kept & (rows.chosen > 0)
    clicks = pl.DataFrame({"visitor": rows.visitor[clicked], "item": item[clicked]})
    pairs = clicks.group_by("visitor", "item").len().filter(pl.col("len") >= _LEAST_CLICKS)
    most = pairs.filter(pl.col("visitor") != 0).top_k(5, by=["len", "item", "visitor"])
    for visitor, code, count in most.iter_rows():
        shown = np.flatnonzero(kept & (item == code))
        share = count / clicked[shown].sum()
        if share > max(0.25, 3 * np.mean(rows.visitor[shown] == np.uint64(visitor))):
            findings.doubt(
                f"one visitor made {share:.0%} of the clicks on {labels[code]!r}, as a script that "
                "pushes it would. Leave that visitor out."
            )


def _check_buyers(sales: Ints, views: Ints, findings: Findings) -> None:
    top = sales.argmax()
    share = sales[top] / max(sales.sum(), 1)
    if sales[top] >= 10 and share > max(0.1, 3 * views[top] / views.sum()):
        findings.doubt(
            f"one visitor made {share:.0%} of its sales on {views[top]:,} of its pages, as a "
            "tester would. Leave that visitor out."
        )
