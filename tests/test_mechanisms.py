"""Each of `auto`'s smaller mechanisms, in a case that goes wrong without it."""

import numpy as np
import pytest

import slotwise as sw
from slotwise.features import Columns
from slotwise.policies.auto.effects.features import DEMAND, PRICE
from slotwise.policies.auto.exploring import optimism
from slotwise.policies.auto.funnel import conversion, worth
from slotwise.policies.base import History
from slotwise.policies.requests import BOUGHT, CARTED, CLICKED, NO_SIZES
from tests.lessons import Taught
from tests.shops import Clock, catalog_of, chosen_slot, visit

MARKET = sw.Market.multiplicative(np.geomspace(0.2, 0.01, 12), [1, 0.6, 0.4], np.full(12, 10.0))
BEST = MARKET.products


def by_item(shop, *keys):
    rows = {int(row["item"]): row for row in shop.estimates()["products"]}
    for key in keys:
        rows = {item: row[key] for item, row in rows.items()}
    return np.array([rows[item] for item in sorted(rows)])


def widths(shop):
    return by_item(shop, "high") / by_item(shop, "low")


def browse(shop, clock, views, clicking, converting, seed=0, **request):
    """Each product is clicked independently, and every `converting`-th of its clicks is a sale."""
    random, clicks, shown = np.random.default_rng(seed), np.zeros(len(clicking)), []
    for _ in range(views):
        decision = shop.decide(**request)
        shown.append(items := [int(item) for item in decision.items])
        for item in items:
            if random.random() < clicking[item]:
                clicks[item] += 1
                event = "click" if clicks[item] % converting[item] else "purchase"
                shop.track(decision.id, event, item)
        clock.now += 1
    return np.array(shown)


def clicked_shop(prices, slots, **settings):
    clock = Clock()
    return sw.Ranker(dict(enumerate(prices)), slots, wait=1, clock=clock, **settings), clock


def test_an_order_that_may_say_nothing_has_its_tail_tried():
    shop = sw.Ranker(dict.fromkeys(range(100), 1.0), 4, risk=1)
    shop.record(shop.decide(candidates=range(100)).id, None)
    pages = [shop.decide(candidates=range(100)).items for _ in range(200)]
    assert 0.2 < np.mean([max(map(int, page)) >= 20 for page in pages]) < 0.8


def test_in_an_order_by_sales_more_clicks_than_the_rank_suggests_mean_a_lower_conversion():
    shop, clock = clicked_shop([10] * 8, 8, risk=0)
    clicking = np.where(np.arange(8) == 4, 0.2, 0.03)
    browse(shop, clock, 400, clicking, [8] * 8, candidates=range(8))
    conversion = by_item(shop, "conversion", "estimate")
    assert conversion[4] < 0.85 * conversion[[3, 5]].mean()


def test_a_dear_product_that_is_clicked_as_often_is_first_taken_to_convert_less():
    shop, clock = clicked_shop([10, 100] * 4, 8, risk=0)
    browse(shop, clock, 300, [0.05] * 8, [8] * 8, candidates=range(8))
    conversion = by_item(shop, "conversion", "estimate")
    assert conversion[1::2].mean() < 0.55 * conversion[::2].mean()


def test_a_product_whose_first_clicks_sold_nothing_gets_another_chance():
    shop, clock = clicked_shop([10, 10], 1)
    browse(shop, clock, 2000, [0.2, 0.2], [8, 8], pin={"1": 0})
    browse(shop, clock, 80, [0.2, 0.2], [1000, 8], pin={"0": 0})
    assert (browse(shop, clock, 2000, [0.2, 0.2], [2, 8])[-500:] == 0).mean() > 0.9


def test_products_that_seldom_return_are_explored_less():
    def boldness(listed):
        shop, random = (
            sw.Ranker(dict.fromkeys(range(201), 1.0), 2, risk=0),
            np.random.default_rng(0),
        )
        for view in range(1000):
            decision = shop.decide(candidates=random.permutation(200)[:listed])
            shop.record(decision.id, decision.items[0] if view % 4 == 0 else None)
        policy = shop._placement.learner.policy
        return np.log(policy.indices() / policy.estimates().attraction.estimate)[200, 0]

    assert boldness(4) < 0.7 * boldness(200)


def test_a_product_that_kept_to_one_slot_is_as_unsure_as_that_slots_effect():
    shop = sw.Ranker(catalog_of(MARKET), 3)
    visit(shop, MARKET, 4000, np.random.default_rng(0), pin={"0": 0, "1": 1, "2": 2})
    assert widths(shop)[2] > 4


def test_a_first_order_does_not_bury_what_sales_have_shown():
    shop = sw.Ranker(catalog_of(MARKET), 3, risk=1)
    visit(shop, MARKET, 6000, np.random.default_rng(0))
    order = [*MARKET.products[1:], *({"item": f"new{n}", "price": 0.1} for n in range(200)), "0"]
    assert all("0" in shop.decide(candidates=order).items for _ in range(50))


def test_a_new_product_goes_to_the_visitors_who_like_its_kind():
    catalog = [{"item": n, "price": 1, "kind": "ab"[n % 2]} for n in range(40)]
    shop = sw.Ranker(catalog, 2, item_features=["kind"], context_features=["likes"], holdout=0.5)
    random = np.random.default_rng(0)
    for likes in random.integers(2, size=4000):
        decision = shop.decide(context={"likes": "ab"[likes]})
        liked = [item for item in decision.items if int(item) % 2 == likes]
        shop.record(decision.id, liked[0] if liked and random.random() < 0.5 else None)
    shop.update([{"item": kind, "price": 1, "kind": kind} for kind in "ab"])
    for kind in "ab":
        pages = (shop.decide(context={"likes": kind}, available=["a", "b"]) for _ in range(40))
        assert {page.items[0] for page in pages if not page.holdout} == {kind}


def test_context_that_changes_nothing_is_switched_off():
    shop, random = (
        sw.Ranker(catalog_of(MARKET), 3, context_features=["noise"], holdout=1),
        np.random.default_rng(0),
    )
    for _ in range(4000):
        visit(shop, MARKET, 1, random, context={"noise": random.normal()})
    assert shop.estimates()["context_features"][0]["tastes"] < 0.03


def test_a_likely_click_tells_more_than_a_poisson_count_would():
    shop, clock = clicked_shop([1, 1], 2, goal="clicks", position_effects=[1, 1])
    browse(shop, clock, 1000, [0.7, 0.7], [9999] * 2)
    counted = shop._placement.learner.policy._state.funnel.page.products.wins.sum()
    assert counted > 2 * shop.stats()["clicks"]


def test_independent_clicks_are_not_taken_for_rivals_by_chance():
    def rivalry(seed):
        shop, clock = clicked_shop([1] * 4, 4, goal="clicks")
        browse(shop, clock, 300, [0.15] * 4, [9999] * 4, seed)
        return shop.estimates()["rivalry"]

    assert np.mean([*map(rivalry, range(12))]) < 0.02


def test_a_shop_expects_little_synergy_and_products_that_are_much_as_its_order_says():
    def after_a_few(**request):
        shop = sw.Ranker(catalog_of(MARKET), 3)
        visit(shop, MARKET, 30, np.random.default_rng(0), **request)
        learned = shop._placement.learner.policy._state.funnel.page.products
        return shop.estimates()["synergy"], 1 / learned.appeal_shape[0]

    assert (np.divide(after_a_few(candidates=MARKET.products), after_a_few()) < 0.6).all()


def test_a_few_alike_products_do_not_end_the_search_among_many():
    market = sw.Market.multiplicative(np.full(500, 0.2), [1, 0.6], np.ones(500))
    policy, random = sw.make_policy("auto", market.revenue, 2), np.random.default_rng(0)
    for _ in range(4000):
        items = random.choice(10, 2, replace=False)
        policy.observe(items, chosen_slot(market, items, random))
    estimate, _, high = policy.estimates().appeal
    assert high[-1] > 1.8 * estimate[-1]


def test_the_spread_of_products_is_found_where_most_have_sold_once_or_never():
    random, policy = np.random.default_rng(0), sw.make_policy("auto", np.ones(20_000), 1)
    wins = random.poisson(random.gamma(1.0, 1.0, (20_000, 1))) * 1.0
    policy.warm_start(History(wins, np.full(wins.shape, 100.0), 1e6, np.array([0.01])))
    variance = 1 / policy._state.funnel.page.products.appeal_shape[0]
    assert 0.8 < variance < 1.45


def test_a_feature_is_learned_from_how_one_product_sold_as_it_moved():
    shop, random = sw.Ranker({}, 1, candidate_features=["match"]), np.random.default_rng(0)
    for match in random.choice([-1.0, 1.0], 2000):
        candidates = {"item": ["a", "b"], "price": [1, 1], "match": [match, -match]}
        decision = shop.decide(candidates=candidates, pin={"a": 0})
        shop.record(decision.id, "a" if random.random() < 0.15 + 0.1 * match else None)
    assert shop.estimates()["candidate_features"][0]["low"] > 1.7


def test_what_was_gained_pays_for_exploring():
    def trying_new_products(order):
        shop = sw.Ranker(catalog_of(MARKET), 3, risk=0.01)
        visit(shop, MARKET, 4000, np.random.default_rng(0), candidates=order)
        new = [{"item": f"new{n}", "price": 10} for n in range(20)]
        pages = (shop.decide(candidates=[*BEST[:3], *new]).items for _ in range(300))
        return np.mean([page != list(BEST[:3]) for page in pages])

    assert trying_new_products(BEST[::-1]) > 0.9 > 0.5 > trying_new_products(BEST)


@pytest.mark.parametrize("drift", [0.0, 0.21])
def test_a_gain_is_taken_back_when_the_clicks_that_made_it_turn_out_not_to_sell(drift):
    shop, clock = clicked_shop([10, 10], 1)

    def gain_after(views, converting, candidates):
        browse(shop, clock, views, [0.2, 0.6], [4, converting], candidates=candidates)
        account = shop._placement.learner.policy._state.account
        return account.standing[0] * account.usual[0]

    gain_after(1000, 2, [0])
    gain_after(300, 2, [1])
    assert gain_after(200, 2, [0, 1]) > 200
    shop._placement.learner.policy._state.funnel.page.drift.owed[0] = drift  # of clicks alone
    clock.now += 3_600
    assert gain_after(3000, 10_000, [1]) < 100


def test_what_was_gained_toward_one_goal_pays_for_none_toward_another(tmp_path):
    shop = sw.Ranker(catalog_of(MARKET), 3, store=tmp_path / "shop.db")
    visit(shop, MARKET, 1500, np.random.default_rng(0), candidates=BEST[::-1])
    assert shop._placement.learner.policy._state.account.standing[0] > 0.1
    shop = sw.Ranker(None, goal="purchases", store=tmp_path / "shop.db")
    assert shop._placement.learner.policy._state.account.standing[0] == 0


def test_a_product_that_its_new_price_drove_off_the_page_is_tried_at_it():
    shop, random = sw.Ranker({"0": 10, "1": 10}, 1), np.random.default_rng(0)
    market = sw.Market.multiplicative([0.15, 0.1], [1], [10, 10])
    for item in "01":
        visit(shop, market, 3000, random, pin={item: 0})
    shop.update({"1": 30})  # it is expected to earn what it did, but its sales hold
    market = sw.Market.multiplicative([0.15, 0.1], [1], [10, 30])
    visit(shop, market, 1000, random)
    assert shop.decide().items == ["1"]


def test_a_tenfold_price_gets_no_optimism_and_a_threefold_one_only_what_the_risk_allows():
    market = sw.Market.multiplicative([0.15, 0.1], [1], [10, 10])

    def shown(price, risk):
        shop = sw.Ranker({"0": 10, "1": 10}, 1, risk=risk)
        for item in "01":
            visit(shop, market, 2000, np.random.default_rng(0), candidates=[item])
        ask = {"candidates": {"0": 10, "1": price}}
        return np.mean([shop.decide(**ask).items == ["1"] for _ in range(1000)])

    assert shown(100, risk=1) == 0
    assert shown(30, risk=1) == 1
    assert shown(30, risk=0.05) < 0.08


@pytest.mark.parametrize("ask", [{}, {"query": "mugs"}, {"page": 2}])
def test_conversion_is_learned_alike_whatever_the_query_and_the_page(ask):
    shop, clock = clicked_shop([10, 10], 1, risk=0)
    order = [1, 0] if "page" in ask else [0, 1]
    browse(shop, clock, 400, [0.5, 0.5], [3, 3], candidates=order, **ask)
    assert by_item(shop, "conversion", "estimate")[0] == pytest.approx(1 / 3, rel=0.1)
    policy = shop._placement.learner.policy
    candidates = policy.plain_request.candidates._replace(query=7)
    assert conversion(policy._state.funnel, candidates, 0)[1] < 0.1


def test_clicks_that_jump_while_sales_stay_change_no_expected_revenue():
    shop, clock = clicked_shop([10] * 4, 2)
    browse(shop, clock, 4000, [0.05] * 4, [2] * 4)
    browse(shop, clock, 300, [0.4] * 4, [16] * 4)
    assert by_item(shop, "conversion", "estimate").max() < 0.15


def test_a_slot_that_nobody_sees_is_worth_little():
    shop, clock = clicked_shop([1] * 6, 4, goal="clicks")
    for view in range(500):
        decision = shop.decide()
        shop.track(decision.id, "seen", slots=3)
        if view % 4 < 3:
            shop.track(decision.id, "click", decision.items[view % 4])
        clock.now += 1
    assert shop.estimates()["position_effects"][3]["high"] < 0.1


def test_a_features_unit_changes_no_page_though_tastes_for_it_differ():
    def pages(unit):
        shop = sw.Ranker({}, 2, candidate_features=["score"], context_features=["likes"])
        listed = [{"item": n, "price": 1, "score": unit * n} for n in range(8)]
        for view in range(300):
            decision = shop.decide(candidates=listed, context={"likes": "ab"[view % 2]})
            liked = [item for item in decision.items if (int(item) < 4) == view % 2]
            shop.record(decision.id, liked[0] if liked else None)
            yield decision.items

    assert list(pages(2.0**-10)) == list(pages(1.0)) == list(pages(2.0**290))


def test_replicas_agree_while_evidence_fades_though_only_one_decides(tmp_path):
    store = tmp_path / "shop.db"
    busy, idle = (sw.Ranker(catalog_of(MARKET), 3, half_life=50, store=store) for _ in range(2))
    visit(busy, MARKET, 300, np.random.default_rng(0))
    assert busy.estimates() == idle.estimates()


def test_equal_products_get_equal_chances():
    policy = sw.make_policy("auto", np.ones(5), 1)
    assert np.bincount([policy.propose()[0] for _ in range(500)], minlength=5).min() > 60


def test_the_optimism_of_a_neglected_product_outgrows_the_log_of_its_neglect():
    indices = Taught(1).state.indices
    indices.exposure[0] = 1.0
    assert optimism(indices, 1e8, 1.0) ** 2 > 2.2 * optimism(indices, 1e4, 1.0) ** 2


def test_a_first_order_is_heeded_at_once_however_rare_refits_have_become():
    auto = Taught(2)
    auto.show(2000, {0: 0.2, 1: 0.2})
    auto.refit()
    auto.show(1, {0: 0.0}, usual=0)
    assert auto.state.funnel.page.effects.features.prior_mean[PRICE] == -1.0


@pytest.mark.parametrize(("views", "pays"), [(20, False), (150, False), (1500, True)])
def test_a_gain_that_chance_may_explain_pays_for_nothing(views, pays):
    auto = Taught(2)
    auto.show(1000, {0: 0.2}, usual=0)
    auto.show(views, {1: 0.3}, usual=0)
    assert auto.attractions()[1] > auto.attractions()[0]
    assert (auto.gain() > 0) == pays


def test_one_busy_query_that_a_product_does_not_suit_is_not_held_against_it():
    auto = Taught(2)
    auto.show(2000, {0: 0.05, 1: 0.15}, query=1)
    for query in range(2, 10):
        auto.show(50, {0: 0.3, 1: 0.15}, query=query)
    elsewhere = auto.attractions(query=99)
    assert elsewhere[0] > elsewhere[1]


def test_how_much_queries_matter_is_learned():
    def variance(rates):
        auto = Taught(2)
        for query in range(1, 21):
            auto.show(100, dict(enumerate(np.roll(rates, query))), query=query)
        return auto.refit().funnel.page.effects.queries.variance[0]

    assert variance([0.2, 0.2]) < 0.1 < 0.5 < variance([0.02, 0.4])


def whatever_the_price(turns):
    """Of six products, five have sold as well at half their price as at twice."""
    auto = Taught(6)
    auto.show(500, {5: 0.2})
    for log_price in [-0.7, 0.7] * turns:
        auto.show(25, dict.fromkeys(range(5), 0.2), log_prices=np.full(6, log_price))
    return auto


def test_a_product_is_expected_to_respond_to_a_new_price_as_the_others_have():
    auto = whatever_the_price(10)
    assert auto.attractions(log_prices=np.full(6, np.log(2)))[5] > 0.75 * auto.attractions()[5]


def test_a_response_to_price_is_never_known_for_good():
    once, later = (whatever_the_price(n).state.funnel.page.effects.price for n in (10, 30))
    assert later.information[0] == pytest.approx(once.information[0])


def test_a_hundredfold_price_is_not_believed_even_of_a_product_that_sells_at_any():
    auto = whatever_the_price(10)
    mistyped = auto.attractions(log_prices=np.log([100, 1, 1, 1, 1, 1]))[0]
    assert 100 * mistyped < auto.attractions()[0]


def test_a_wild_score_counts_as_a_large_one():
    auto = Taught(2, candidate_columns=Columns(np.array([0]), np.array([True])))
    auto.show(300, {0: 0.3, 1: 0.1}, columns=np.array([[1.0], [-1.0]]))
    usual, large, wild = (
        auto.attractions(columns=np.array([[score], [0.0]]))[0] for score in (1.0, 10.0, 1e6)
    )
    assert 1.5 * usual < large == pytest.approx(wild, rel=0.02)


def test_the_chance_in_one_products_other_sales_does_not_discredit_them():
    auto = Taught(2, has_demand=True)
    for noise in [-0.5, 0.5] * 40:
        sales = np.log([2.0, 0.5]) + noise * np.array([1, -1])
        auto.show(20, {0: 0.2, 1: 0.05}, log_demand=sales, demand_weight=1.0)
    assert auto.refit().funnel.page.effects.features.coefficients[DEMAND] > 0.7


def test_a_product_that_has_never_sold_starts_below_a_typical_one_that_has():
    sales = {"log_demand": np.array([0.0, np.nan]), "demand_weight": 1.0}
    typical, unsold = Taught(2, has_demand=True).attractions(**sales)
    assert unsold < 0.5 * typical


def test_while_the_shops_sales_are_in_doubt_some_pages_keep_its_order():
    shop = sw.Ranker(dict.fromkeys(range(12), 10.0), 3, risk=1)
    for number in range(100):
        shop.order(number, [{"item": item} for item in range(12) if item > 8 or number < 3])
    pages = [shop.decide(candidates=range(12)).items for _ in range(300)]
    assert 0.1 < np.mean([page == ["0", "1", "2"] for page in pages]) < 0.35


def test_where_demand_moves_more_clicks_mean_the_season_and_no_lower_conversion():
    def conversions(speed):
        auto = Taught(6)
        auto.state.funnel.page.drift.speed[0] = speed
        for _ in range(4):
            auto.show(25, dict(enumerate([0.8] + [0.12] * 5)), 0.34, usual=0)
        auto.refit()
        first, *others = auto.policy.funnel_for(auto.catalog, 0.9).conversion.estimate
        return first / np.mean(others)

    assert conversions(1 / 20) > 1.05 * conversions(0.0)


@pytest.mark.parametrize("sizes", [np.array([2.0]), NO_SIZES])
def test_a_product_is_worth_more_if_its_orders_are_larger_or_its_carts_are_bought(sizes):
    auto = Taught(2)
    for _ in range(200):
        auto.show(4, {0: 0.5, 1: 0.5}, 0.5)
        auto.policy.learn(auto.lesson(0, BOUGHT, sizes=sizes))
        auto.policy.learn(auto.lesson(1, BOUGHT if len(sizes) else CARTED))
    first, second = (worth(auto.state.funnel, auto.catalog, at) for at in (0, 1))
    assert first > 1.3 * second


def test_a_rush_whose_orders_come_late_is_no_change_of_tracking():
    auto = Taught(1)

    def level_after(views, one_in):
        for view in range(views):
            auto.policy.learn(lesson := auto.lesson(0, CLICKED * (view % one_in == 0)))
            if view % (2 * one_in) == 0:
                auto.policy.amend(lesson, auto.lesson(0, BOUGHT))
        return auto.state.funnel.conversion.attention.level[0]

    assert level_after(4000, 10) == level_after(1000, 2)


def test_one_large_order_says_little_of_a_products_next():
    auto = Taught(2)
    auto.show(100, {1: 0.5})
    auto.policy.learn(auto.lesson(0, BOUGHT, sizes=np.array([3.0])))
    assert 1.0 < worth(auto.state.funnel, auto.catalog, 0) < 1.3
