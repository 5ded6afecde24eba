"""What `auto` learns from clicks, scrolling and the sizes of orders."""

import numpy as np
import pytest

import slotwise as sw
from tests.shops import Clock, bait_shop, chosen_slot

APPEAL = np.array([0.5, 0.4, 0.3, 0.2, 0.15, 0.1])
MARKET = sw.Market.multiplicative(APPEAL, [1.0, 0.8, 0.6, 0.5], np.ones(6))
CATALOG = dict.fromkeys(MARKET.products, 1.0)


class Shop:
    """A ranker that learns each view before the next. `react` gives a view's events."""

    def __init__(self, catalog=CATALOG, slots=4, **settings):
        self.clock, self.random = Clock(), np.random.default_rng(0)
        self.ranker = sw.Ranker(catalog, slots, wait=1, clock=self.clock, **settings)

    def play(self, views, react):
        for _ in range(views):
            decision = self.ranker.decide()
            events = react([int(item) for item in decision.items], self.random)
            self.ranker.track([{"id": decision.id, **event} for event in events])
            self.clock.now += 1
        return self.ranker.estimates()


def one_choice(items, random):
    slot = chosen_slot(MARKET, items, random)
    return [] if slot is None else [{"event": "click", "item": items[slot]}]


def independent(items, random):
    liked = random.random(4) < MARKET.attraction[items, range(4)]
    return [{"event": "click", "item": item} for item in np.array(items)[liked]]


def converting(chances, send_clicks=True, revenue=(None,) * 6):
    def react(items, random):
        clicks = one_choice(items, random)
        sales = [
            {"event": "purchase", "item": click["item"], "revenue": revenue[click["item"]]}
            for click in clicks
            if random.random() < chances[click["item"]]
        ]
        return sales + clicks * send_clicks

    return react


def by_item(estimates, key="estimate"):
    return np.array([row[key] for row in sorted(estimates["products"], key=lambda r: r["item"])])


@pytest.mark.parametrize(("react", "rivalry"), [(one_choice, 1.0), (independent, 0.0)])
def test_whether_products_compete_is_learned(react, rivalry):
    estimates = Shop(goal="clicks", holdout=1.0).play(6_000, react)
    assert estimates["rivalry"] == pytest.approx(rivalry, abs=0.1)
    assert by_item(estimates) == pytest.approx(APPEAL, rel=0.2)


def test_a_saved_learner_has_the_same_indices_although_rivalry_was_moving():
    def two_choices(items, random):
        return one_choice(items, random) + one_choice(items, random)

    shop = Shop()
    assert 0.1 < shop.play(1_500, two_choices)["rivalry"] < 0.9
    policy = shop.ranker._placement.learner.policy
    assert (sw.restore_policy(policy.to_bytes()).indices() == policy.indices()).all()


def test_bait_sinks():
    assert np.mean([bait_shop(seed, 6_000)[-1_000:].mean() for seed in range(2)]) < 0.05


@pytest.mark.parametrize(("goal", "best"), [("clicks", "0"), ("purchases", "3"), ("revenue", "2")])
def test_each_goal_has_its_own_best_product(goal, best):
    react = converting([0.05, 0.1, 0.3, 0.9, 0.2, 0.2], revenue=[1, 1, 6, 1, 1, 1])
    assert Shop(goal=goal, holdout=0.5).play(6_000, react)["layout"][0]["item"] == best


def test_one_of_the_papers_policies_takes_clicks_as_its_choices_under_that_goal():
    shop = Shop(goal="clicks", slots=1, policy="gp2-ucb:confidence=0.03")
    estimates = shop.play(1_500, lambda items, _: [{"event": "click", "item": 4}] * (items == [4]))
    assert estimates["layout"][0]["item"] == "4"


def test_slots_that_were_not_seen_are_no_evidence_although_a_click_ends_the_scrolling():
    """Half would see two slots, and half all four; but nobody scrolls on after a click."""

    def react(items, random):
        depth = random.choice([2, 4])
        slot = chosen_slot(MARKET, items, random)
        if slot is None or slot >= depth:
            return [{"event": "seen", "slots": depth}]
        return [{"event": "seen", "slots": slot + 1}, {"event": "click", "item": items[slot]}]

    estimates = Shop(goal="clicks", holdout=1.0).play(12_000, react)
    effects = [effect["estimate"] for effect in estimates["position_effects"]]
    assert effects == pytest.approx([1.0, 0.8, 0.3, 0.25], rel=0.25)
    appeal = by_item(estimates)
    assert appeal / appeal.sum() == pytest.approx(APPEAL / APPEAL.sum(), rel=0.2)


def test_a_product_that_is_always_below_the_fold_stays_unknown():
    clock = Clock()
    shop, random = sw.Ranker(CATALOG, 4, wait=1, clock=clock), np.random.default_rng(0)
    for _ in range(2_000):
        decision = shop.decide(pin={"5": 3})
        shop.track(decision.id, "seen", slots=3)
        if random.random() < 0.3:
            shop.track(decision.id, "purchase", decision.items[random.integers(3)])
        clock.now += 1
    estimates = shop.estimates()
    assert by_item(estimates, "high")[5] > by_item(estimates, "high")[:5].max()


def test_a_shop_may_begin_to_send_clicks_and_stop_again():
    shop, chances = Shop(holdout=0.5), [0.02, 0.05, 0.1, 0.6, 0.1, 0.1]
    truth = sum(MARKET.attraction[[3, 2, 1, 4], range(4)] * np.take(chances, [3, 2, 1, 4])) / 1.755
    for send_clicks in (False, True, False):
        estimates = shop.play(4_000, converting(chances, send_clicks))
        assert estimates["layout"][0]["item"] == "3"
        assert estimates["expected_revenue"] == pytest.approx(truth, rel=0.3)


@pytest.mark.slow
def test_clicks_close_more_of_the_gap_than_purchases_alone():
    gaps = [
        sw.simulate("small", "auto", 30_000, 6, visitors=visitors).summary()[0]["gap_closed"]
        for visitors in ("purchases", "clicks", "baskets")
    ]
    assert 0.4 < gaps[0] < min(gaps[1:])


def test_clicks_that_bring_no_sales_do_not_make_it_bold():
    order, shown = [0, 1, 2, 3], []

    def only_clicks(items, random):
        shown.append(items)
        return one_choice(items, random)

    Shop(baseline=list(map(str, order)), risk=0.02, goal="purchases").play(1_500, only_clicks)
    assert 0 < np.mean([items != order for items in shown[300:]]) < 0.5
