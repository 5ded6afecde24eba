"""Starting from a shop's order: risk, prices, goals, and the simulated shops."""

import itertools
import json
from dataclasses import replace

import numpy as np
import pytest

import slotwise as sw
from slotwise.experiments.shop_loop import visit as visit_shop
from slotwise.experiments.shops import BROWSING, CHOOSING, READING_DOWN, SHOPS
from slotwise.policies.auto.policy import Auto
from slotwise.policies.requests import BOUGHT, CLICKED
from tests.shops import catalog_of, visit

MARKET = sw.Market.multiplicative(np.geomspace(0.2, 0.01, 12), [1, 0.6, 0.4], np.full(12, 10.0))
BEST_FIRST, WORST_FIRST = MARKET.products, MARKET.products[::-1]


class ThroughRanker:
    def __init__(self, slots, seed):
        self.ranker = sw.Ranker({}, slots, seed=seed, candidate_features=["score"])

    def propose(self, candidates):
        self.decision = self.ranker.decide(candidates=candidates)
        ids = [str(candidate["item"]) for candidate in candidates]
        return [ids.index(item) for item in self.decision.items]

    def observe(self, items, chosen_slot, candidates):
        chosen = None if chosen_slot is None else self.decision.items[chosen_slot]
        self.ranker.record(self.decision.id, chosen)


def shown_share(shop, item, **request):
    return np.mean([item in shop.decide(**request).items for _ in range(100)])


@pytest.mark.parametrize("given_as", ["candidates", "baseline", "setting"])
def test_at_risk_0_it_shows_the_order_and_still_learns(given_as):
    request = {"candidates": {"candidates": WORST_FIRST}, "baseline": {"baseline": WORST_FIRST[:3]}}
    setting = {"baseline": WORST_FIRST[:3]} if given_as == "setting" else {}
    shop = sw.Ranker(catalog_of(MARKET), 3, risk=0, **setting)
    earned = visit(shop, MARKET, 3000, np.random.default_rng(0), **request.get(given_as, {}))
    assert set(earned) == {MARKET.expected_revenue([11, 10, 9])}
    appeal = {product["item"]: product for product in shop.estimates()["products"]}["11"]
    assert 0.003 < appeal["low"] < 0.01 < appeal["high"] < 0.03


@pytest.mark.parametrize("given_as", ["candidates", "baseline"])
def test_a_good_order_is_kept_to_and_a_bad_one_is_left(given_as):
    def against(order, **options):
        shop = sw.Ranker(catalog_of(MARKET), 3, **options)
        request = {given_as: order if given_as == "candidates" else order[:3]}
        earned = visit(shop, MARKET, 4000, np.random.default_rng(0), **request)
        return earned / MARKET.expected_revenue([int(item) for item in order[:3]])

    assert against(BEST_FIRST)[:500].mean() > 0.95
    assert against(WORST_FIRST)[-500:].mean() > 8


def test_the_holdout_gets_the_shops_order_under_the_rules():
    shop = sw.Ranker(catalog_of(MARKET), 3, holdout=0.5, risk=1)
    visit(shop, MARKET, 500, np.random.default_rng(0), candidates=WORST_FIRST)
    decisions = [
        shop.decide(candidates=WORST_FIRST, exclude=["10"], pin={"0": 1}) for _ in range(40)
    ]
    assert {tuple(d.items) for d in decisions if d.holdout} == {("11", "0", "9")}
    assert any(d.items != ["11", "0", "9"] for d in decisions)


@pytest.mark.parametrize("by_candidates", [False, True])
@pytest.mark.parametrize(("power", "low", "high"), [(-2.5, 0, 0.25), (0, 0.9, 1)])
def test_a_new_price_reopens_the_question(power, low, high, by_candidates):
    shop, random = sw.Ranker(catalog_of(MARKET), 3, ordered=False), np.random.default_rng(0)
    visit(shop, MARKET, 4000, random)
    appeal, prices = MARKET.appeal.copy(), MARKET.revenue.copy()
    appeal[0], prices[0] = appeal[0] * 3**power, 30
    after = sw.Market.multiplicative(appeal, MARKET.position_effects, prices)
    request = {"candidates": catalog_of(after)} if by_candidates else {}
    if not by_candidates:
        shop.update({"0": 30})
    visit(shop, after, 4000, random, **request)
    assert low <= shown_share(shop, "0", **request) <= high


@pytest.mark.parametrize("by_candidates", [False, True])
@pytest.mark.parametrize(
    ("goal", "best"), [("revenue", "dear"), ("margin", "own"), ("purchases", "cheap")]
)
def test_each_goal_has_its_own_best_product(goal, best, by_candidates):
    products = [
        {"item": "cheap", "price": 2, "cost": 1},
        {"item": "dear", "price": 100, "cost": 98},
        {"item": "own", "price": 20, "margin": 15},
    ]
    market = sw.Market([[0.8], [0.2], [0.25]], [2, 100, 20], products=["cheap", "dear", "own"])
    shop = sw.Ranker({} if by_candidates else products, 1, goal=goal, holdout=0.2)
    request = {"candidates": products[:: -1 if best == "cheap" else 1]} if by_candidates else {}
    visit(shop, market, 2500, np.random.default_rng(0), **request)
    assert shop.estimates()["layout"][0]["item"] == best
    assert shop.stats()["goal_lift"]["low"] > 0


def test_margin_needs_costs_and_a_goal_can_change(tmp_path):
    store, costed = tmp_path / "shop.db", [{"item": "a", "price": 2, "cost": 1}]
    with pytest.raises(sw.InputError, match="margin or cost column"):
        sw.Ranker({"a": 2}, 1, goal="margin")
    with pytest.raises(sw.InputError, match="Did you mean 'margin'"):
        sw.Ranker({"a": 2}, 1, goal="margins")
    sw.Ranker(costed, 1, store=store).update({"a": 5})
    with pytest.raises(sw.InputError, match="margin or cost column"):
        sw.Ranker(None, store=store, goal="margin")
    shop = sw.Ranker(costed, 1, store=store, goal="margin")
    assert shop.estimates()["layout"] == [{"item": "a", "price": 5}]  # as it was changed, live
    with pytest.raises(sw.InputError, match="Candidate 'new' needs a margin or a cost"):
        shop.decide(candidates={"a": 5, "new": 1})
    assert shop.stats()["goal"] == "margin"


@pytest.mark.parametrize("habit", [CHOOSING, READING_DOWN, BROWSING])
def test_a_shops_visitors_act_as_expected_and_no_layout_beats_its_best(habit):
    recipe = replace(
        SHOPS["search"], lists=1, listed=6, slots=3, clicking=0.5, habit=habit, sends_clicks=True
    )
    lists, stream, totals = recipe.draw(0).lists, np.zeros(1, np.uint64), np.zeros(3)
    reactions = np.zeros((100_000, 3), np.int64)
    for row in reactions:
        visit_shop(lists, stream, 0, np.arange(3), row, totals)
    takings = (reactions == BOUGHT).sum(axis=0) @ lists.prices[0, :3]
    assert totals[0] == pytest.approx(totals[1]) == pytest.approx(takings, rel=0.05)
    assert (reactions >= CLICKED).sum() == pytest.approx(50_000, rel=0.02)
    assert ((reactions == BOUGHT).sum(axis=1).max() > 1) == (habit == BROWSING)

    def revenue(layout):
        visit_shop(lists, stream, 0, np.array(layout), reactions[0], earned := np.zeros(3))
        return earned[0]

    best = max(map(revenue, itertools.permutations([*range(6), -1, -1], 3)))
    assert best <= lists.best_revenue[0] * (1 + 1e-12)
    assert habit == READING_DOWN or best == pytest.approx(lists.best_revenue[0])


@pytest.mark.slow
def test_auto_beats_a_weak_order_and_stays_near_a_good_one():
    weak, good = (
        {
            row["policy"]: row
            for row in sw.simulate(shop, ["auto", "shop-order"], 30_000, 6).summary()
        }
        for shop in ("popular", "bestsellers")
    )
    assert weak["auto"]["gap_closed"] > 0.5
    assert good["auto"]["lowest"] > 0.95
    assert weak["shop-order"]["against_order"] == pytest.approx(1)


def test_less_risk_costs_less_where_there_is_nothing_to_gain():
    policies = [f"auto:risk={risk}" for risk in (0, 0.05, 1)]
    none, some, any_ = sw.simulate("bestsellers", policies, 3_000, 20).against_order.values()
    np.testing.assert_allclose(none, 1)
    assert some[:, -1].mean() > max(0.95, any_[:, -1].mean())
    assert np.quantile(some[:, -1], 0.1) > 0.95 > np.quantile(any_[:, -1], 0.1)


def test_the_simulator_and_a_ranker_ask_the_learner_the_same(monkeypatch):
    shop, asked = replace(SHOPS["search"], products=60, lists=1, slots=4), []
    run = Auto.run

    def noting(policy, loop, request, *arguments):
        asked.append(request)
        run(policy, loop, request, *arguments)

    monkeypatch.setattr(Auto, "run", noting)
    sw.simulate(shop, {"loop": "auto"}, 2, 1)
    sw.simulate(shop, {"ranker": ThroughRanker}, 2, 1)
    loop, ranker = asked[0], asked[-1]
    for field in set(loop.candidates._fields) - {"products"}:  # each has numbers of its own
        ours, theirs = (getattr(request.candidates, field) for request in (loop, ranker))
        np.testing.assert_allclose(ours, theirs, atol=1e-12, strict=True, err_msg=field)
    np.testing.assert_equal(loop[1:], ranker[1:])


@pytest.mark.slow
def test_a_ranker_earns_what_the_simulators_own_loop_does():
    shop = replace(SHOPS["search"], products=200, lists=20, slots=4, clicking=0.6)
    run = sw.simulate(shop, {"loop": "auto", "ranker": ThroughRanker}, 4_000, 4)
    loop, ranker = (ratios[:, -1].mean() for ratios in run.against_order.values())
    assert loop > 1.1
    assert ranker == pytest.approx(loop, rel=0.07)


class SortsInPlace:
    def propose(self, candidates):
        candidates.sort(key=lambda candidate: candidate["price"])
        return range(8)

    def observe(self, items, chosen_slot, candidates):
        pass


class ObservesNoCandidates(SortsInPlace):
    def observe(self, items, chosen_slot):
        pass


@pytest.mark.parametrize(
    ("market", "policy", "cause"),
    [
        ("small", SortsInPlace, "changed its list"),
        ("small", ObservesNoCandidates, "must take candidates"),
        ("example-1", SortsInPlace, "only a shop has"),
        ("small", "shop-order:risk=0.5", "shop-order takes no options"),
        ("small", "mine:Policy:boldness=2", "mine:Policy takes no options"),
        ("hotels", "shop-order", "needs a shop"),
        ("small", "mnl-ts", "repeats its layouts"),
        ("small", "auto:risk=2", "risk"),
        ("small", "auto:rsik=0.1", "Its options: half_life, position_effects, features.* risk"),
        ("serach", "auto", "Did you mean 'search'"),
    ],
)
def test_what_cannot_run_in_a_shop_is_refused(market, policy, cause):
    with pytest.raises(sw.InputError, match=cause):
        sw.simulate(market, policy, 10, 1)


def test_the_command_reports_earnings_against_the_order(cli, tmp_path):
    arguments = "simulate", "small", "--horizon", 500, "--runs", 2, "--out", tmp_path
    status, out, _ = cli(*arguments, "--policy", "auto", "--policy", "greedy", "--json")
    assert status == 0
    assert {"lowest", "break_even", "gap_closed"} < json.loads(out)["policies"][0].keys()
    assert "Break-even" in cli(*arguments)[1]
    assert "shop-order" in (tmp_path / "earnings.csv").read_text()
    assert "Break-even" in (tmp_path / "report.html").read_text()


def test_auto_cannot_do_without_a_shops_features():
    with pytest.raises(sw.InputError, match="all the features"):
        sw.simulate("search", "auto:features=none", 10, 1, progress=False)
