"""Shops that are built from an export of orders."""

import json

import numpy as np
import polars as pl
import pytest

import slotwise as sw
from slotwise.experiments.seasons.history import PAST_DAYS, _is_fee, read_history
from slotwise.experiments.seasons.players import Counting, Trending
from slotwise.experiments.seasons.runs import BEST, USUAL, play_season, play_seasons, result_of
from slotwise.experiments.seasons.shop import KINDS, Season, kinds_for

COLOURS, THINGS = ("red", "blue", "green"), ("mug", "pot", "cup")


def export(days=70, products=90):
    """Each product has a season of its own. Every order pays postage, and one is cancelled."""
    random, rows = np.random.default_rng(0), []
    peaks, prices = random.uniform(0, days, products), random.integers(2, 30, products)
    for order in range(days * 40):
        demand = 0.1 + np.exp(-(((order // 40 - peaks) / 12) ** 2))
        head = order, 1_700_000_000 + order * 2_160, f"u{order % 500}"
        for item in random.choice(products, 5, replace=False, p=demand / demand.sum()).tolist():
            name = f"{COLOURS[item % 3]} {THINGS[item // 3 % 3]} <b>"
            rows.append((*head, f"sku-{item}", name, 1 + item % 4, int(prices[item])))
        rows.append((*head, "<i>post</i>", "\uff30ostage", 1, 900))
    rows.append((10**6, *head[1:], "sku-1", "blue mug", -500, 4))
    columns = ["order_id", "time", "customer_id", "sku", "product_name", "quantity", "price"]
    return pl.DataFrame(rows, columns, orient="row")


def peers(shop, seed):
    return {"trending": Trending(shop), "counting": Counting(shop)}


def test_a_product_whose_name_only_holds_a_fees_word_is_no_fee():
    products = "Felt tip pens", "Manual coffee grinder", "Carriage clock", "Adjustable dumbbell set"
    fees = "DOTCOM POSTAGE", "Next Day Carriage", "Bank Charges", "Manual", "Adjust bad debt"
    assert tuple(filter(_is_fee, products + fees)) == fees


def test_a_history_has_the_products_seasons_and_no_fees_or_cancellations():
    history = read_history(export())
    assert history.fees == ["<i>post</i>"]
    assert (len(history.items), history.baskets.sum()) == (90, 70 * 40 * 5)
    assert history.shares.sum(axis=1) == pytest.approx(1.0)
    assert np.median(history.shares[20:].max(axis=0) / history.shares[20:].min(axis=0)) > 4
    assert kinds_for(history) == list(KINDS)
    assert kinds_for(read_history(export().drop("product_name"))) == ["weekly", "all-time"]


def test_variants_are_one_product():
    orders = export().with_columns(
        parent="sku", sku=pl.format("{}-{}", "sku", pl.col("order_id") % 2)
    )
    plain, history = read_history(export()), read_history(orders)
    assert (history.items, history.words) == (plain.items, plain.words)


@pytest.mark.parametrize("sizes", [{"days": 20}, {"products": 10}])
def test_too_few_orders_are_refused(sizes):
    with pytest.raises(sw.InputError, match="20 products over 42 days"):
        read_history(export(**sizes))


@pytest.mark.parametrize("kind", KINDS)
def test_no_layout_beats_the_best_and_the_shops_order_starts_with_its_share_of_clicks(kind):
    shop, random = Season(read_history(export()), kind, 0), np.random.default_rng(0)
    day = shop.day(PAST_DAYS)
    asked = random.choice(len(day.lists), 2_000, p=day.traffic)
    clicks = shop.click_chances(day, asked, np.arange(shop.slots)).sum(axis=1)
    assert clicks.mean() == pytest.approx(0.15, abs=0.01)
    greedy = np.argsort(-day.appeal * day.worth, axis=1)[asked, : shop.slots]
    assert 0.9 < shop.revenue(day, asked, greedy) / shop.best_revenue(day, asked) <= 1.0


@pytest.mark.slow
def test_simulate_takes_an_export_of_orders(tmp_path, cli):
    export().write_csv(path := tmp_path / "orders.csv")
    status, output, _ = cli("simulate", path, "--out", tmp_path, "--horizon", 9_000, "--json")
    found = json.loads(output)
    assert (status, found["days"], list(found["lists"])) == (0, 10, list(KINDS))
    assert "The demand is real" in found["notes"][0]
    assert "visitors are simulated" in found["notes"][0]
    for results in found["lists"].values():
        assert list(results) == ["slotwise", "trending", "counting", USUAL, BEST]
        assert results[USUAL]["against_order"] == 1.0
    assert np.mean([each["slotwise"]["gap_closed"] for each in found["lists"].values()]) > 0.3
    assert "&lt;i&gt;post" in (tmp_path / "report.html").read_text()
    status, _, errors = cli("simulate", path, "--policy", "greedy")
    assert (status, "Orders take only" in errors) == (2, True)


@pytest.mark.slow
def test_the_gift_shops_seasons_leave_a_simple_rule_its_known_share_of_the_gap(real_data):
    history = read_history(real_data("online_retail.csv.gz"))
    assert {"POST", "DOT", "M", "AMAZONFEE", "BANK CHARGES"} <= set(history.fees)

    for kind, best, trending in (("categories", 1.52, 0.76), ("related", 1.97, 0.65)):
        run = play_season(history, kind, 0, len(history.shares) - PAST_DAYS, peers)
        earnings = {name: days[None] for name, days in run.items()}
        assert result_of(earnings, BEST).against_order == pytest.approx(best, abs=0.06)
        assert result_of(earnings, "trending").gap_closed == pytest.approx(trending, abs=0.03)
        assert result_of(earnings, "counting").gap_closed > 0.4


@pytest.mark.slow
def test_so_do_its_carousels_whose_runs_differ_more_and_their_progress_is_told(real_data):
    history, told = read_history(real_data("online_retail.csv.gz")), []
    known = {"weekly": (1.14, 0.02), "all-time": (1.32, 0.38)}
    days = len(history.shares) - PAST_DAYS
    played = play_seasons(
        history, list(known), range(3), days, lambda *done: told.append(done), players=peers
    )
    for kind, (best, trending) in known.items():
        assert result_of(played[kind], BEST).against_order == pytest.approx(best, abs=0.08)
        assert result_of(played[kind], "trending").gap_closed == pytest.approx(trending, abs=0.12)
    assert told[0][0] < told[-1][0] == told[-1][1] == 6 * days
