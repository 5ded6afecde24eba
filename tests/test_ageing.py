"""How `auto` finds the speed of drift, and what it keeps and lets go as time passes."""

import numpy as np
import pytest

from slotwise.policies.auto.effects import query
from slotwise.policies.auto.fields import allocate
from slotwise.policies.base import History
from tests.lessons import Taught

APPEAL = np.geomspace(0.5, 2.0, 8)


def after_days(appeals, exposure=20.0):
    auto, random = Taught(8), np.random.default_rng(0)
    auto.show(1, dict.fromkeys(range(8), 0.0))
    for appeal in appeals:
        fresh = auto.state.funnel.page.drift.fresh
        fresh[:8, 0], fresh[:8, 1] = random.poisson(exposure * appeal), exposure
        auto.wait(1)
    return auto


def moving(days):
    return [np.roll(APPEAL, 3 * (day // 5)) for day in range(days)]


def test_a_shop_is_taken_to_be_steady_until_it_shows_otherwise():
    assert (after_days([APPEAL] * 3, exposure=1.0).policy.drift or np.inf) > 300


def test_a_shop_that_has_settled_down_stops_forgetting():
    assert after_days(moving(200)).policy.drift < 10
    assert (after_days(moving(200) + [APPEAL] * 700).policy.drift or np.inf) > 100


def test_a_week_with_no_visitor_costs_what_a_day_does():
    def evidence(pause):
        auto = after_days(moving(40))
        auto.show(100, {0: 0.3})
        auto.wait(pause)
        return auto.state.funnel.page.products.wins.sum()

    assert evidence(7) == evidence(1) < 0.5 * evidence(0)


@pytest.mark.parametrize(
    ("belief", "later"), [("page", ({1: 0.02}, 0.5)), ("conversion", ({1: 0.6}, 0.0))]
)
def test_last_seasons_gain_stands_when_its_product_goes_out_of_season(belief, later):
    auto = Taught(2)
    auto.show(1000, {0: 0.2, 1: 0.6}, 0.5, usual=0)
    gain = auto.gain()
    auto.drift_a_little(belief)
    auto.show(400, *later)
    assert auto.gain() > 0.5 * gain > 0


def test_a_loss_is_not_forgotten_with_the_product_that_made_it():
    auto = Taught(2)
    auto.show(1000, {0: 0.3, 1: 0.05}, usual=0)
    loss = auto.gain()
    auto.policy.forget(1)
    assert auto.gain() == pytest.approx(loss, rel=0.03)


def test_a_busy_query_is_judged_on_its_last_few_days():
    auto = Taught(2)
    auto.show(1000, {0: 0.4, 1: 0.1}, query=1)
    auto.show(1000, {0: 0.1, 1: 0.4}, query=2)
    auto.drift_a_little()
    auto.show(200, {0: 0.1, 1: 0.4}, query=1)
    fallen, risen = auto.attractions(query=1)
    assert risen > 1.5 * fallen


def test_queries_that_were_busy_once_give_way_to_those_that_are_now():
    queries = allocate(query.Queries, {"Q": query.KEPT_PAIRS, "N": 1})
    keys = [n * query.KEPT_PAIRS for n in range(1, 11)]  # which all want the same places
    for key in keys[:8]:
        queries.counts[query._claim(queries, key)] += 20.0
    for key in keys[8:] * 300:
        queries.counts[query._claim(queries, key)] += 0.5
    assert set(keys[8:]) <= set(queries.keys[:8])


def with_a_log():
    auto, (wins, exposure) = Taught(2), np.full((2, 2, 1), [[[50.0]], [[200.0]]])
    auto.policy.warm_start(History(wins, exposure, 400.0, np.array([0.25])))
    return auto


def test_a_log_that_holds_true_weighs_half_once_live_visitors_are_four_times_its_own():
    auto = with_a_log()
    auto.show(1000, {0: 0.2, 1: 0.2})
    assert auto.refit().funnel.page.log.trust[0] == pytest.approx(0.5, abs=0.02)


def test_a_logs_counts_age_with_the_rest_so_that_no_live_sale_is_withdrawn_for_them():
    auto = with_a_log()
    auto.drift_a_little()
    page = auto.state.funnel.page
    assert page.log.trust[0] * page.log.wins[0, 0] == pytest.approx(page.products.wins[0, 0])


def test_coefficients_age_too_if_slowly():
    auto = Taught(2)
    auto.show(500, {0: 0.2, 1: 0.1})
    precisions = []
    for _ in range(100):
        auto.drift_a_little()
        precisions.append(auto.state.funnel.page.regression.old_precision[0, 0])
    assert 0.02 < precisions[-1] / max(precisions) < 0.3
