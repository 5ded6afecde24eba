"""The true lift, its periods, the brake, and learning only what a page adds."""

import numpy as np
import pytest

import slotwise as sw
from slotwise.live.reporting import periods
from tests.shops import Clock
from tests.tills import Reordering, misses


class Shop:
    def __init__(self, catalog=None, slots=1, **settings):
        self.clock, self.random = Clock(), np.random.default_rng(0)
        catalog, settings = catalog or {"a": 10.0}, {"wait": 5, "clock": self.clock} | settings
        self.ranker = sw.Ranker(catalog, slots, **settings)

    def sell(self, visitors, ours, theirs, item="elsewhere"):
        for visitor in visitors:
            held_out = self.ranker.decide(visitor=visitor).holdout
            line = {"item": item, "revenue": theirs if held_out else ours}
            self.ranker.order(f"{self.clock.now}", [line], visitor=visitor)
            self.clock.now += 1
        self.clock.now += 60

    def play(self, views, react, **request):
        """`react` gives the products that are bought. Returns each product's share of the pages."""
        shown = []
        for _ in range(views):
            page = self.ranker.decide(visitor=(visitor := f"v{self.clock.now}"), **request)
            if lines := [{"item": item} for item in react(page)]:
                self.ranker.order(visitor, lines, visitor=visitor)
            self.clock.now += 1
            shown += page.items
        return lambda item: shown[-len(shown) // 4 :].count(item) / (views / 4)

    def bought(self, page, chances):
        return [item for item in page.items if self.random.random() < chances[item]]


def test_the_lift_is_in_all_that_a_visitor_spends_however_many_pages_they_see():
    shop = Shop(holdout=0.3)
    shop.ranker.order("no visitor", [{"item": "a"}])
    shop.ranker.order("no page", [{"item": "a", "revenue": 1e6}], visitor="stranger")
    shop.sell(range(300), 12.0, 10.0)
    for visitor in range(100):
        shop.clock.now += 7_200
        shop.ranker.decide(visitor=visitor)
    lift = shop.ranker.stats()["shop_lift"]
    assert lift["low"] == pytest.approx(lift["high"]) == pytest.approx(0.2)
    assert lift.items() >= {"visitors": 300, "orders": 300, "orders_without_visitor": 1}.items()


@pytest.mark.parametrize("later", [range(300), range(300, 600)])
def test_a_period_has_figures_of_its_own(later):
    shop = Shop(holdout=0.5)
    shop.sell(range(300), 10.0, 10.0, item="a")
    shop.clock.now = change = shop.clock.now + 7_200
    shop.sell(later, 15.0, 10.0, item="a")
    before, after = shop.ranker.stats(until=change), shop.ranker.stats(since=change)
    assert (before["learned"], before["revenue"], after["learned"]) == (300, 3_000, 300)
    assert before["shop_lift"]["estimate"] == before["lift"]["estimate"] == pytest.approx(0)
    assert (after["shop_lift"]["estimate"], after["lift"]["estimate"]) == pytest.approx((0.5, 5))
    assert shop.ranker.stats(since=2e9)["learned"] == 0
    with pytest.raises(sw.InputError, match="after until"):
        shop.ranker.stats(since=change, until=0)


def test_periods_stay_few_and_keep_each_change_of_settings(monkeypatch):
    monkeypatch.setattr(periods, "_MOST", 40)
    timeline = periods.Timeline()
    timeline.cut(12_345.0)
    for at in range(0, 50_000, 10):
        timeline.sums_at(0.5, float(at))[periods.VIEWS, 0, 0] += 1
    assert len(timeline.history()) <= 41
    for since, views, slack in ((12_345, 3_765, 0), (45_000, 500, 60), (0, 5_000, 0)):
        (stratum,) = periods.Timeline(timeline.saved()).between(since)
        assert stratum.sums.sum() == pytest.approx(views, abs=slack)


def test_a_change_of_the_holdouts_share_biases_no_figure(tmp_path):
    shop = Shop(holdout=0.1, store=tmp_path / "shop.db")
    shop.sell(range(400), 10.0, 10.0, item="a")
    sw.Ranker(None, store=tmp_path / "shop.db", holdout=0.6, clock=shop.clock)
    shop.clock.now += 7_200
    shop.sell(range(200, 600), 2.0, 2.0, item="a")
    stats = shop.ranker.stats()
    assert stats["revenue_per_visitor"] == stats["holdout_revenue_per_visitor"] == pytest.approx(6)
    assert stats["shop_lift"]["estimate"] == pytest.approx(0)


@pytest.mark.slow
@pytest.mark.parametrize("lift", [0.0, 0.3])
def test_the_interval_holds_the_true_lift_however_often_one_looks(lift):
    assert sum(misses(seed, 4_000, lift) for seed in range(10)) <= 1


@pytest.mark.slow
def test_the_brake_comes_on_says_so_and_recovers(caplog, tmp_path):
    shop = Reordering(0, buying=0.3, risk=0.05, holdout=0.3)
    shop.play(1_500, 1.5)
    reordered, braked = shop.play(9_000, 0.4)
    assert not braked[0]
    assert braked[-1_500:].all()
    assert 0.02 < reordered[-1_500:].mean() < 0.13
    assert shop.ranker.stats()["brake"]["trial"] == pytest.approx(0.1)
    assert "is on" in caplog.text
    assert np.mean([shop.ranker.decide(candidates=list("abcd")).holdout for _ in range(300)]) < 0.4
    assert not shop.play(12_000, 2.0)[1][-1]
    assert "is off" in caplog.text


def test_a_stop_acts_on_held_layouts_and_survives_a_restart(tmp_path):
    catalog, store, order = dict.fromkeys("abcdefgh", 1.0), tmp_path / "shop.db", list("abcdefgh")

    def reordered(shop):
        pages = (shop.decide(candidates=order, visitor=n).items for n in range(30))
        return sum(page != order[:3] for page in pages)

    worker = sw.Ranker(catalog, 3, store=store, risk=1)
    worker.record(worker.decide(candidates=order).id, None)
    assert reordered(worker)
    sw.Ranker(None, store=store, risk=0)
    assert not reordered(worker)
    for as_before in ({"risk": 1}, {}):
        with pytest.warns(sw.SlotwiseWarning, match="stays so"):
            assert not reordered(sw.Ranker(catalog, 3, store=store, **as_before))
    assert sw.Ranker(None, store=store, risk=0.5).estimates()["settings"]["risk"] == 0.5
    assert sw.Ranker(catalog, 3, store=store).estimates()["settings"]["risk"] == 0.05


CHANCES = {"staple": 0.005, "good": 0.06, "fair": 0.03, "poor": 0.01}


@pytest.mark.parametrize("through", ["order", "track"])
def test_a_product_that_sells_anyway_gets_no_place_for_it(through):
    shop = Shop(dict.fromkeys(CHANCES, 10.0), 2, risk=0.5)

    def react(page):
        bought = shop.bought(page, CHANCES) + ["staple"] * (shop.random.random() < 0.15)
        for item in set(bought) if through == "track" else ():
            shop.ranker.track(None, "purchase", item, visitor=f"v{shop.clock.now}")
        return bought if through == "order" else []

    assert shop.play(5_000, react, candidates=list(CHANCES))("staple") < 0.5


def test_a_product_that_mostly_comes_back_sinks():
    shop, sold = Shop({"flimsy": 10.0, "sound": 10.0}), []

    def react(page):
        bought = shop.bought(page, {"flimsy": 0.3, "sound": 0.15})
        sold.append(f"v{shop.clock.now}" if bought == ["flimsy"] else None)
        if len(sold) > 50 and sold[-50] and shop.random.random() < 0.85:
            shop.ranker.refund(sold[-50])
        return bought

    assert shop.play(3_000, react)("flimsy") < 0.2


@pytest.mark.parametrize("sends_clicks", [False, True])
def test_orders_that_come_late_teach_what_live_ones_do(sends_clicks):
    def appeals(is_late):
        shop, orders = Shop(dict.fromkeys(CHANCES, 10.0), 2, holdout=1), []
        for view in range(4_000):
            page = shop.ranker.decide(visitor=view)
            for item in shop.bought(page, {item: 3 * each for item, each in CHANCES.items()})[:1]:
                if sends_clicks:
                    shop.ranker.track(page.id, "click", item)
                if shop.random.random() < 0.4:
                    orders.append((view, [{"item": item}], view, shop.clock.now))
            shop.clock.now += 1
            while orders and (not is_late or view % 500 == 499):
                shop.ranker.order(*orders.pop())
        rows = sorted(shop.ranker.estimates()["products"], key=lambda row: row["item"])
        return [
            row["estimate"] * row.get("conversion", {"estimate": 1})["estimate"] for row in rows
        ]

    assert appeals(True) == pytest.approx(appeals(False), rel=0.15)


def test_carts_tell_products_apart_before_any_is_bought():
    shop = Shop({"liked": 10.0, "other": 10.0})

    def react(page):
        if shop.random.random() < 0.3:
            shop.ranker.track(page.id, "click", page.items[0])
            if shop.random.random() < (0.5 if page.items == ["liked"] else 0.1):
                shop.ranker.track(page.id, "add_to_cart", page.items[0])
        return []

    assert shop.play(1_500, react)("liked") > 0.9


@pytest.mark.parametrize("mishap", ["wholesale", "tester", "price", "candidate's price"])
def test_one_order_one_visitor_or_one_typo_turns_no_layout_over(mishap):
    catalog = dict.fromkeys(CHANCES, 10.0)
    shop = Shop(catalog, 2, holdout=0.3, ordered=False)
    shop.play(3_000, lambda page: shop.bought(page, CHANCES), candidates=catalog)
    for order in range({"wholesale": 1, "tester": 100}.get(mishap, 0)):
        shop.clock.now += 3_600
        shop.ranker.decide(visitor="odd", pin={"poor": 0})
        line = {"item": "poor", "quantity": 50 if mishap == "wholesale" else 1}
        assert shop.ranker.order(order, [line], visitor="odd") == ["recorded"]
    if mishap == "price":
        with pytest.warns(sw.SlotwiseWarning, match="mistyped: 'poor'"):
            shop.ranker.update({"poor": 1000})
    request = {"candidates": catalog | {"poor": 1000}} if mishap == "candidate's price" else {}
    shop.clock.now += 60
    pages = [shop.ranker.decide(**request) for _ in range(100)]
    assert not any("poor" in page.items for page in pages if not page.holdout)
    assert any("mistyped: 'poor'" in note for note in pages[0].notes) == ("price" in mishap)


def test_a_typo_that_is_corrected_costs_its_product_nothing():
    shop = Shop(dict.fromkeys(CHANCES, 10.0) | {"good": 0.1}, 2, holdout=0.3)
    shop.play(1_000, lambda page: shop.bought(page, CHANCES))
    shop.ranker.update({"good": 10.0})
    assert shop.play(2_000, lambda page: shop.bought(page, CHANCES))("good") > 0.7


def test_voiding_a_testers_orders_takes_back_just_what_was_learned_of_them():
    shop = Shop()
    shop.play(50, lambda page: page.items)
    for order in range(20):
        shop.clock.now += 3_600
        shop.ranker.decide(visitor="tester")
        shop.ranker.order(order, [{"item": "a"}], visitor="tester")
    shop.clock.now += 60

    def learned():
        shop.ranker.stats()
        return shop.ranker._placement.learner.policy._state.funnel.checkout.orders[0]

    assert 50 < learned() < 60
    for order in range(20):
        shop.ranker.refund(order)
    assert learned() == 50
