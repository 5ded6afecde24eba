"""A log is checked against itself: a fault is repaired and said, or else withholds the verdict."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pytest

import slotwise as sw
from slotwise.logs.options import LogOptions
from slotwise.logs.pages import read_pages
from tests.clean_logs import alarms
from tests.logs import World, flat_events, in_order, segment_events
from tests.test_forms import visits

_random = np.random.default_rng(1)
WORLD = World.drawn(_random, 20, 6, 0.5, clicks=True)
WORLD.conversion[:] = 0.5
LOG = WORLD.log(_random, WORLD.layouts(_random, 900)).with_columns(item=pl.format("p{}", "item"))
page, item, position, price = map(pl.col, ("page_id", "item", "position", "price"))
clicked, purchased, user, time = map(pl.col, ("clicked", "purchased", "user_id", "timestamp"))
UNITS = LOG.with_columns(purchased * (1 + page % 3))
CLICKS = LOG.drop("purchased")
is_sale = pl.col("event") == "purchase"


def events(log=LOG):
    """A purchase has its quantity and an order's id."""
    number = (time - 1_700_000_000) // 600
    quantity = 1 + number % 3 if log is UNITS else pl.lit(1)
    sale = pl.when(is_sale)
    return flat_events(log).with_columns(quantity=sale.then(quantity), order_id=sale.then(number))


def at_checkout(log=LOG, only=True, **changes):
    own = events(log)
    return own.with_columns(
        pl.when(is_sale & only).then(new).otherwise(name).alias(name)
        for name, new in changes.items()
    )


def with_more(more):
    return pl.concat([events(), more(events().filter(is_sale))], how="diagonal_relaxed")


def in_parts(pause=0, own_ids=False, **more):
    for event in segment_events(LOG):
        about = event["properties"] | dict.fromkeys(more, event["timestamp"] // 600)
        if event["event"] != "Product List Viewed":
            yield event | {"timestamp": event["timestamp"] + 2 * pause}
            continue
        for part in range(3):
            products = about["products"][2 * part : 2 * part + 2]
            ids = {"request_id": f"{event['timestamp']}/{part}"} if own_ids else {}
            own = {"properties": about | {"products": products} | ids}
            yield from [event | own | {"timestamp": event["timestamp"] + part * pause}] * (
                1 + (pause == 0)
            )


where = (position * clicked).sum().over(page)
KEPT = LOG.with_columns(purchased * (page % 4 > 0))
returned = pl.col("order_id") % 4 == 0
crawl = CLICKS.head(600).with_columns(page + 5_000)
named, unclicked = CLICKS.with_columns(visitor_id=page // 2), CLICKS.with_columns(clicked * 0)

REPAIRED = {  # the log, the one that it must read as, and what is said
    "cents": (at_checkout(price=100 * price), LOG, "cents"),
    "cents from one app": (at_checkout(only=user < "u2", price=100 * price), LOG, "cents"),
    "micros in rows": (LOG.with_columns(revenue=1e6 * price * purchased), LOG, "millionths"),
    "line totals": (at_checkout(UNITS, price=price * pl.col("quantity")), UNITS, "whole line"),
    "line totals in cents": (
        at_checkout(UNITS, price=100 * price * pl.col("quantity")),
        UNITS,
        "whole line",
    ),
    "line totals in rows": (UNITS.with_columns(price * purchased.clip(1)), UNITS, "whole line"),
    "a negative quantity": (
        with_more(lambda s: s.filter(returned).with_columns(time + 10, quantity=-1, order_id=None)),
        KEPT,
        "refunded",
    ),
    "a negative price": (
        with_more(lambda s: s.filter(returned).with_columns(time + 10**6, -price)),
        KEPT,
        "refunded",
    ),
    "a whole order's refund": (
        with_more(
            lambda s: s.filter(returned).select("order_id", time + 9, event=pl.lit("refund"))
        ),
        KEPT,
        "refunded",
    ),
    "variants": (at_checkout(only=item < "p3", item=pl.format("{}_XL", item)), LOG, "variant"),
    "variants with a prefix": (at_checkout(item=item.str.to_uppercase()), LOG, "variant"),
    "a cached id": (
        pl.concat([named, unclicked.with_columns(visitor_id=page + 999)]).sort(page, "visitor_id"),
        pl.concat([CLICKS, unclicked.with_columns(page + 999)]),
        "several visitors",
    ),
    "a placeholder": (
        events().with_columns(
            request_id=pl.when(user < "u2").then(0).otherwise((time - 1_700_000_000) // 600)
        ),
        LOG,
        "several visitors",
    ),
    "two bases": (LOG.with_columns(position - (page % 7 == 0)), LOG, "from 1"),
    "parts at once": (list(in_parts()), LOG, "part"),
    "parts as it scrolls": (list(in_parts(8)), LOG, "part"),
    "parts with an id": (list(in_parts(60, request_id=1)), LOG, "part"),
    "parts with an id each": (list(in_parts(own_ids=True)), LOG, "no page"),
    "parts with an id each, as it scrolls": (
        events().with_columns(
            time + 2 * ((position.fill_null(9) - 1) // 3),
            request_id=pl.format("{}/{}", (time - 1_700_000_000) // 600, (position - 1) // 3),
        ),
        LOG,
        "no page",
    ),
    "the place on each row": (CLICKS.with_columns(clicked=where), CLICKS, "position"),
    "the place from 0": (
        CLICKS.with_columns(click_rank=(where - 1).replace(-1, None)).drop("clicked"),
        CLICKS,
        "position",
    ),
    "the place, or -1": (CLICKS.with_columns(position - 1, clicked=where - 1), CLICKS, "position"),
    "the place on its row": (CLICKS.with_columns(clicked=position * clicked), CLICKS, "position"),
    "a crawler": (
        pl.concat(
            [
                named,
                crawl.with_columns(clicked=(position == 1).cast(int), visitor_id=pl.lit(-1, int)),
            ]
        ),
        CLICKS,
        "no person",
    ),
    "a scraper": (
        pl.concat(
            [
                named,
                pl.concat([crawl, crawl.with_columns(page + 100)]).with_columns(
                    clicked * 0, visitor_id=pl.lit(-1, int)
                ),
            ]
        ),
        CLICKS,
        "no person",
    ),
    "a crowd of scrapers": (
        pl.concat(
            [named, unclicked.head(1_200).with_columns(page + 5_000, visitor_id=-1 - page % 10)]
        ),
        CLICKS,
        "no person",
    ),
    "crawlers with no name": (
        pl.concat([CLICKS, crawl.with_columns(clicked * 0 + 1)]),
        CLICKS,
        "no person",
    ),
    "a crowd that always clicks": (
        pl.concat(
            [
                named.with_columns(clicked * (page % 2)),
                crawl.with_columns(clicked=(position == 1).cast(int), visitor_id=-1 - page % 10),
            ]
        ),
        CLICKS.with_columns(clicked * (page % 2)),
        "no person",
    ),
    "robots that say so": (
        pl.concat([CLICKS, crawl]).with_columns(
            user_agent=pl.when(page < 5_000)
            .then(pl.lit("CUBOT X30"))
            .otherwise(pl.lit("bingbot/2"))
        ),
        CLICKS,
        "is a robot",
    ),
    "a chargeback": (
        with_more(
            lambda s: s.filter(returned).select("order_id", time + 9, event=pl.lit("chargeback"))
        ),
        KEPT,
        "refunded",
    ),
    "an app's pages in cents": (
        events().with_columns(price * pl.when(user < "u15").then(100).otherwise(1)),
        LOG,
        "cents",
    ),
    "the back button": (
        pl.concat(
            [
                events(),
                events()
                .filter(pl.col("event") == "impression", user < "u2")
                .with_columns(time + 20),
            ]
        ),
        LOG,
        "saw again",
    ),
    "crawlers that skip one": (
        pl.concat([CLICKS, crawl.with_columns(clicked=(position > 1).cast(int))]),
        CLICKS,
        "no person",
    ),
    "the place beside a purchase": (
        LOG.with_columns(click_rank=where).drop("clicked"),
        LOG,
        "position",
    ),
    "an id for each row": (
        LOG.rename({"page_id": "load"}).with_row_index("impression_id"),
        LOG,
        "'load' behaves as the page",
    ),
    "a slot that is the widget": (
        LOG.rename({"position": "tile"}).with_columns(slot=1),
        LOG,
        "'tile' behaves as the position",
    ),
    "a page named id": (LOG.rename({"page_id": "id"}), LOG, "as the page"),
    "unusual names": (LOG.rename({"page_id": "id", "item": "ware"}), LOG, "as the item"),
    "a page within a person": (
        LOG.with_columns(id=page // 9, round=page % 9).drop("page_id"),
        LOG,
        "'id+round'",
    ),
}


@pytest.mark.parametrize("fault", REPAIRED)
def test_what_is_certain_is_repaired_and_said(fault):
    log, clean, said = REPAIRED[fault]
    findings = read_pages(log, LogOptions()).findings
    assert visits(log) == visits(clean)
    assert (said in " ".join(findings.notes), findings.doubts) == (True, {})


def test_a_quantity_counts_beside_a_flag_and_in_fractions_and_so_does_a_partial_refund():
    assert visits(LOG.with_columns(quantity=UNITS["purchased"])) == visits(UNITS)
    assert visits(at_checkout(quantity=0.5))[2] == pytest.approx(visits(LOG)[2] / 2)
    back = with_more(
        lambda s: s.select("order_id", time + 9, event=pl.lit("refund"), refund_value=price / 4)
    )
    assert visits(back)[2] == pytest.approx(0.75 * visits(LOG)[2])


def test_an_accent_that_the_checkout_composes_otherwise_finds_its_list():
    accent = pl.when(is_sale).then(pl.lit("e\u0301")).otherwise(pl.lit("é"))
    assert visits(events().with_columns(item + accent)) == visits(LOG.with_columns(item + "é"))


def test_pages_that_nearly_all_go_on_are_pages_if_their_column_is_named():
    log = DOUBTED["parts with an id each"][0]
    assert not read_pages(log, LogOptions(page="page_id")).findings.doubts


@pytest.mark.parametrize(
    "change",
    [
        time // 86_400 * 86_400,
        pl.when(pl.col("event") == "impression").then(user),
        time + 60 * ((position > 3) & (time // 600 % 5 == 0)),
    ],
    ids=["times of whole days", "clicks with no visitor", "a fifth are not parts"],
)
def test_page_ids_stay_unless_they_surely_name_parts(change):
    log = REPAIRED["parts with an id each, as it scrolls"][0].with_columns(change)
    assert "no page" not in " ".join(read_pages(log, LogOptions()).findings.notes)


def test_two_lines_of_one_product_add_up_and_an_account_finds_its_visitor():
    two = with_more(lambda sales: sales.with_columns(price * 0.5))
    assert visits(two)[2] == pytest.approx(1.5 * visits(LOG)[2])
    from_the_server = events().with_columns(
        anonymous_id=pl.when(~is_sale).then(pl.format("c{}", user))
    )
    assert visits(
        from_the_server.with_columns(pl.when(pl.col("event") != "impression").then(user))
    ) == visits(LOG)


@pytest.mark.parametrize("form", ["%b %d, %Y @ %T%.3f", "%F %T,%3f", "%a %d %b %Y %T GMT"])
def test_times_as_dashboards_write_them(form):
    written = events().with_columns(pl.from_epoch("timestamp").dt.strftime(form))
    assert visits(written) == visits(LOG)


dwell = pl.Series(_random.integers(5, 90, len(LOG)))
today, buys = [item, page // 60], purchased.max().over(page) > 0
DOUBTED = {  # the log, and the cause
    "another id at checkout": (
        at_checkout(only=user < "u2", user_id=pl.format("x{}", user)),
        "id changes at checkout",
    ),
    "numbers for variants": (
        at_checkout(only=item < "p13", item=item.hash().cast(str)),
        "p0.* are clicked",
    ),
    "clicks with no list": (
        events().filter((pl.col("event") != "impression") | (user > "u15")),
        "clicks match no list",
    ),
    "another currency": (at_checkout(price=11.3 * price), "11 times their listed price"),
    "a unit's price for the line": (
        events(UNITS).with_columns(revenue=pl.when(is_sale).then(price)),
        "times their listed",
    ),
    "lines that are alike": (
        with_more(lambda sales: sales.head(60)),
        "lines of its orders come twice",
    ),
    "sales on two rows": (pl.concat([LOG, LOG.filter(purchased > 0)]), "have a second row"),
    "a refund in a row": (
        LOG.with_columns(revenue=price * purchased * (2 * (page % 2) - 1)),
        "below 0",
    ),
    "several currencies": (
        LOG.with_columns(currency=pl.format("C{}", page % 2)),
        "several currencies",
    ),
    "unread times": (
        events().with_columns(
            pl.when(user < "u12").then(pl.lit("noon")).otherwise(time.cast(str)).alias("timestamp")
        ),
        "'noon' cannot be read",
    ),
    "parts in rows": (LOG.with_columns(position % 3), "share a page and a position"),
    "parts with an id each": (LOG.with_columns(page * 2 + (position > 3)), "another page id"),
    "a tester": (
        LOG.head(3_000).with_columns(
            visitor_id=pl.when(buys & (page < 80)).then(-1).otherwise(page)
        ),
        "one visitor made",
    ),
    "a script that pushes one product": (
        pl.concat(
            [
                named,
                crawl.with_columns(clicked=(item == "p3").cast(int), visitor_id=pl.lit(-1, int)),
            ]
        ),
        "of the clicks on 'p3'",
    ),
    "tracking that stops, with hashed pages": (
        LOG.with_columns(purchased * (page < 500), page.hash()),
        "has no purchase",
    ),
    "a flag beside a harmless one": (LOG.with_columns(is_bot=0, refunded=purchased), "'refunded'"),
    "sampling beside a product's weight": (
        LOG.with_columns(weight=price, sampling_factor=1 + page % 2),
        "'sampling_factor'",
    ),
    "tracking that stops": (events().filter(~is_sale | (time < 1_700_300_000)), "has no purchase"),
    "tracking that stops, in rows": (LOG.with_columns(purchased * (page < 500)), "has no purchase"),
    "a server's clock": (
        at_checkout(only=user < "u2", timestamp=time - 18_000),
        "Check the clocks",
    ),
    "an order's total": (
        LOG.with_columns(revenue=purchased * (price + 7 * (page % 9))),
        "times their listed",
    ),
    "refunds with no order": (
        with_more(lambda s: s.with_columns(user_id=pl.lit("staff"), order_id=None, quantity=-1)),
        "refunds match no",
    ),
    "a receipt with no id": (
        with_more(lambda s: s.with_columns(time + 30)).drop("order_id"),
        "come twice",
    ),
    "an empty cell for 0": (LOG.with_columns((position - 1).replace(0, None)), "its position"),
    "clicks that count from 1": (LOG.with_columns(position - 1 + clicked), "clicks count from 1"),
    "lists that are sent sorted": (
        events().with_columns(
            pl.when(pl.col("event") == "impression")
            .then(item.rank().over(user, time))
            .otherwise(position)
            .alias("position")
        ),
        "do not follow its lists' order",
    ),
    "a price that was not charged": (LOG.with_columns(sale_price=price / 2), "'sale_price' is"),
    "a quantity of 0": (at_checkout(only=returned, quantity=0), "a quantity of 0"),
    "rounded times": (
        events().with_columns(
            timestamp=pl.when(user < "u12").then(pl.lit("1.70000E+09")).otherwise(time.cast(str))
        ),
        "cannot be read",
    ),
    "an order under two ids": (
        with_more(lambda s: s.filter(returned).with_columns(time + 2, pl.col("order_id") + 10**6)),
        "come twice",
    ),
    "cancelled orders": (
        LOG.with_columns(order_status=pl.when(buys & (page % 4 == 0)).then(pl.lit("Cancelled"))),
        "'order_status' marks",
    ),
    "a refund's amount on a purchase": (
        events().with_columns(refund_amount=pl.when(returned).then(-price)),
        "'refund_amount' marks",
    ),
    "a date of return": (
        LOG.with_columns(returned_at=pl.when(purchased * (page % 3) == 1).then(pl.lit("1 May"))),
        "'returned_at' marks",
    ),
    "the shop's own staff": (
        events().with_columns(traffic_type=pl.when(user < "u15").then(pl.lit("internal"))),
        "'traffic_type' marks",
    ),
    "a column of bots": (LOG.with_columns(is_bot=page % 5 == 0), "'is_bot' marks"),
    "a placeholder in rows": (LOG.with_columns(page * (page % 15 > 0)), "have the page id '0'"),
    "a dwell time": (LOG.with_columns(x=dwell * clicked), "'x' .*only after"),
    "a hover time": (
        pl.concat([LOG.with_columns(page + 900 * n) for n in range(3)]).with_columns(
            x=(1 + 3 * clicked) * pl.Series(_random.lognormal(0, 0.6, 3 * len(LOG)))
        ),
        "'x' .*only after",
    ),
    "today's takings a view, over three days": (
        LOG.with_columns(x=(price * purchased).mean().over(item, page // 300)),
        "'x' .*only after",
    ),
    "a cart": (
        LOG.with_columns(
            x=pl.when((purchased > 0) | (clicked * page % 5 == 1)).then(pl.lit("yes"))
        ),
        "'x' .*only after",
    ),
    "today's rate": (
        LOG.with_columns(x=(clicked.sum() + 1).over(today) / (pl.len() + 9).over(today)),
        "'x' .*only after",
    ),
    "today's takings": (
        LOG.with_columns(x=(price * purchased).sum().over(today)),
        "'x' .*only after",
    ),
}


@pytest.mark.parametrize("fault", DOUBTED)
def test_a_doubt_is_named_and_gets_no_forecast_and_no_verdict(fault):
    log, cause = DOUBTED[fault]
    features = ["x"] * ("x" in log.columns)
    with pytest.warns(sw.SlotwiseWarning, match=cause):
        model = sw.fit(log, features=features)
    assert (model.forecast, model.check, model.advice.answer, model.advice.gain) == (
        None,
        None,
        "cannot tell",
        None,
    )
    with pytest.raises(sw.InputError, match=cause):
        sw.evaluate(log, model)


def test_a_doubt_about_money_leaves_the_clicks_to_be_judged():
    assert sw.evaluate(DOUBTED["another currency"][0], "price", goal="clicks").pages == 900


@pytest.mark.parametrize(
    ("column", "weight"), [("weight", 4.0), ("sample_rate", 0.25), ("wt", 4.0), ("keep_prob", 0.25)]
)
def test_sampled_pages_count_as_their_weights_say(column, weight):
    is_idle = clicked.sum().over(page) == 0
    sampled = LOG.filter(~is_idle | (page % 4 == 0)).with_columns(
        pl.when(is_idle).then(weight).otherwise(1.0).alias(column)
    )
    model = sw.fit(sampled)
    assert model.logged_revenue == pytest.approx(sw.fit(LOG).logged_revenue, rel=0.05)
    assert column in model.advice.reason
    assert not sw.fit(LOG.with_columns(weight=price / 10, tax_rate=1 + page % 2)).notes


@pytest.mark.parametrize(
    "unused",
    [
        {"returned": page % 2},
        {"refunded_at": pl.when(purchased > 0).then(pl.lit("1970-01-01"))},
        {"payment_status": pl.when(purchased > 0).then(pl.lit("not_refunded"))},
        {"user_agent": pl.lit("shop-headless-storefront/2.1")},
        {"sample_id": page % 100},
        {"buy_prob": pl.when(buys).then(1).otherwise((page + 1) / 1_000)},
        {"sale_price": pl.when(page % 50 == 0).then(price / 2)},
    ],
    ids=lambda unused: next(iter(unused)),
)
def test_a_column_that_only_looks_like_a_fault_gets_no_note(unused):
    assert not read_pages(LOG.with_columns(**unused), LogOptions()).findings.notes


@pytest.mark.parametrize("name", ["qty_ordered", "units"])
def test_a_quantity_under_another_name_counts_but_a_fact_about_the_product_does_not(name):
    assert visits(events(UNITS).rename({"quantity": name})) == visits(UNITS)
    assert visits(LOG.with_columns(**{name: UNITS["purchased"]})) == visits(UNITS)
    for fact in (pl.lit("pcs"), pl.lit(12)):
        assert visits(events().drop("quantity").with_columns(units=fact)) == visits(LOG)


def test_a_list_that_leaves_out_its_index_0_is_whole():
    events = list(segment_events(LOG))
    for event in (each for each in events if each["event"] == "Product List Viewed"):
        first, *rest = event["properties"]["products"]
        numbered = (product | {"position": at} for at, product in enumerate(rest, 1))
        event["properties"]["products"] = [first, *numbered]
    assert visits(events) == visits(LOG)


def test_sales_from_other_pages_among_the_rows_are_no_doubt():
    others = LOG.filter(purchased > 0).drop("page_id", "position")
    pages = read_pages(pl.concat([LOG, others], how="diagonal"), LogOptions())
    assert (pages.findings.doubts, pages.takings().sum()) == ({}, pytest.approx(visits(LOG)[2]))


def test_a_rank_that_is_the_products_own_brings_a_hint():
    log = LOG.rename({"position": "tile"}).with_columns(rank=item.rank("dense"))
    assert "'tile' may be the position" in read_pages(log, LogOptions()).findings.notes[0]


@pytest.mark.parametrize(
    "wrong",
    [
        pl.when(time // 600 % 5 > 0).then(0).otherwise(position),
        position - time // 600 % 2,
        position + 6 * (time // 600 % 3),
        1 + time.hash() % 6,
    ],
    ids=["a placeholder", "two bases", "later pages", "noise"],
)
def test_a_clicks_wrong_position_casts_no_doubt_on_its_list(wrong):
    own = pl.when(pl.col("event") == "click").then(wrong).otherwise(position)
    log = events().with_columns(position=own)
    assert visits(log) == visits(LOG)
    assert not read_pages(log, LogOptions()).findings.doubts


def test_what_a_page_holds_several_of_is_a_category():
    log = LOG.with_columns(product=item.str.tail(1).cast(int) % 4)
    log[0, "product"] = 9
    assert visits(log.rename({"item": "ean"})) == visits(LOG)
    unsure = read_pages(log.rename({"item": "titel"}), LogOptions())
    assert "'titel' may be the item" in unsure.findings.notes[0]


def test_grades_are_no_units():
    graded = LOG.with_columns(label=clicked + purchased).drop("clicked", "purchased")
    assert "seems to hold grades" in sw.fit(graded, chosen="label").advice.reason
    assert sw.fit(CLICKS.rename({"clicked": "label"}), chosen="label").forecast


def test_a_log_of_robots_alone_is_refused():
    with pytest.raises(sw.InputError, match="every page of it is a robot's"):
        sw.fit(LOG.with_columns(user_agent=pl.lit("HeadlessChrome/120")))


def test_a_count_of_the_clicks_so_far_is_no_leak():
    rare = CLICKS.with_columns(item=pl.format("{}/{}", item, page % 60))
    log = rare.with_columns(x=(clicked.cum_sum() - clicked).over(item))
    assert not read_pages(log, LogOptions(features=["x"])).findings.notes


def test_a_strong_score_that_was_known_before_is_no_leak():
    random = np.random.default_rng(0)
    score, slot = random.normal(0, 2, len(LOG)), LOG["position"].to_numpy()
    log = CLICKS.with_columns(x=score, clicked=random.logistic(2, 1, len(LOG)) < score - slot / 3)
    ranked = log.with_columns(position=pl.col("x").rank(descending=True).over(page))
    assert not any(
        read_pages(own, LogOptions(features=["x"])).findings.notes for own in (log, ranked)
    )


def test_alternatives_with_no_names_go_by_their_rows():
    log = LOG.filter(clicked.sum().over(page) == 1).select(
        id=page // 9, obs=page, cost=price, choice=clicked
    )
    options = {"features": ["cost"], "item_effects": False}
    named = sw.fit(log.with_row_index("item").rename({"obs": "page_id"}), **options)
    assert sw.fit(log, **options).coefficients == pytest.approx(named.coefficients)


@pytest.mark.parametrize(
    ("log", "hint"),
    [
        (LOG.with_columns(a=item, b=pl.format("{}!", item)).drop("item"), "--item.*may be a, b"),
        (CLICKS.rename({"clicked": "hit"}), "--chosen.*may be hit"),
        (CLICKS.with_columns(clicked.max().over(page)), "same on all the rows"),
    ],
)
def test_where_it_is_unsure_it_names_the_likely_column(log, hint):
    with pytest.raises(sw.InputError, match=hint):
        sw.fit(log)


@pytest.mark.parametrize("role", ["position", "purchase", "price"])
def test_a_likely_column_is_named_in_a_note(role):
    names = {
        "position": {"position": "stelle"},
        "purchase": {"purchased": "gekauft"},
        "price": {"price": "preis"},
    }[role]
    with pytest.warns(
        sw.SlotwiseWarning, match=f"'{next(iter(names.values()))}' may be the {role}"
    ):
        sw.fit(LOG.rename(names))


def test_a_likely_price_is_named_in_events_too():
    with pytest.warns(sw.SlotwiseWarning, match="'price_cents' may be the price"):
        sw.fit(events().rename({"price": "price_cents"}))


def test_clean_logs_get_no_note():
    assert [note for seed in range(20) for note in alarms(seed)] == []


def test_the_advice_is_go_no_go_or_cannot_tell(cli, tmp_path):
    random = np.random.default_rng(0)
    world = World.drawn(random, 20, 4, 0.4)
    shown = world.layouts(random, 30_000)
    go = sw.fit(log := world.log(random, shown))
    assert (go.advice.answer, go.advice.gain) == (
        "go",
        (go.check.gain, go.check.low, go.check.high),
    )
    assert "times as many shuffled pages" in sw.fit(log.head(1_200)).advice.next_step
    assert "no purchases" in sw.fit(log.rename({"purchased": "clicked"})).advice.reason
    assert "not shuffled" in sw.fit(world.log(random, in_order(shown, world.appeal))).advice.reason
    check = replace(go.check, gain=-0.02, low=-0.04, high=0.005)
    assert sw.Model(**vars(go) | {"check": check}).advice.answer == "no-go"

    log.write_csv(tmp_path / "log.csv")
    assert cli("fit", tmp_path / "log.csv", "--out", tmp_path)[1].startswith(go.advice.headline)
    report = (tmp_path / "report.html").read_text()
    assert report.index("Go: expect") < report.index("only a holdout") < report.index("Read as")
    assert (
        json.loads(cli("fit", tmp_path / "log.csv", "--out", tmp_path, "--json")[1])["advice"][
            "answer"
        ]
        == "go"
    )


def test_a_currency_that_comes_late_in_the_file_is_found(monkeypatch):
    monkeypatch.setattr("slotwise.logs.table._SAMPLE", 1_000)
    log = LOG.with_columns(
        currency=pl.when(page < 750).then(pl.lit("EUR")).otherwise(pl.lit("PLN"))
    )
    assert "(EUR, PLN)" in read_pages(log, LogOptions()).findings.first_doubt()


def test_ids_that_lost_their_digits_are_refused_in_events_and_in_a_workbook(tmp_path):
    long = (item.str.slice(1).cast(pl.Int64) * 200 + 1_234_567_890_123_456_000).cast(pl.Float64)
    LOG.head(600).with_columns(long).write_excel(tmp_path / "log.xlsx")
    for log in (events().with_columns(long), tmp_path / "log.xlsx"):
        with pytest.raises(sw.InputError, match="has lost digits"):
            read_pages(log, LogOptions())


def test_a_padded_id_in_a_nested_event_finds_its_list():
    text = json.dumps(list(segment_events(LOG)))
    padded = [
        json.loads(json.dumps(event).replace('"p3"', '"p3 "'))
        if "List" not in event["event"]
        else event
        for event in json.loads(text)
    ]
    assert visits(padded) == visits(LOG)


@pytest.mark.parametrize(
    "unused",
    [
        {"note": pl.lit("a\0b")},
        {"score_note": pl.lit("a\0b")},
        {"blobs": pl.lit([b"\xff"])},
        {"event": pl.lit("view"), "data": pl.lit("{'a': 1}")},
    ],
)
def test_an_unused_column_stops_no_log_that_must_be_guessed_at(unused):
    log = LOG.drop("position").with_columns(**unused)
    log = pd.DataFrame(log.to_dict(as_series=False)) if "blobs" not in unused else log
    assert len(read_pages(log, LogOptions())) == 900
