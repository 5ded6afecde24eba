"""How many of a product's sales `auto` takes to have come anyway."""

import pytest

from tests.lessons import Taught


def reporting():
    auto = Taught(2)
    auto.policy.learn_elsewhere(1, 1.0, 0.0)
    return auto


def set_aside(auto, views, selling, unshown, uncredited=0.0, **request):
    """Product 0 is on every other page. The rates are of its sales when it is, and is not."""
    for _ in range(views // 50):
        auto.show(50, {0: selling, 1: 0.1}, **request)
        auto.policy.learn_elsewhere(0, 50 * unshown, 50 * uncredited)
    return auto.refit().funnel.anyway.set_aside[0] / views


def test_as_many_are_set_aside_as_sell_without_the_page_and_one_error_more():
    assert 0.105 < set_aside(reporting(), 1000, 0.2, 0.1) < 0.115


def test_sales_that_another_placement_was_credited_with_are_not_set_aside_here_too():
    assert set_aside(reporting(), 1000, 0.2, 0.1, uncredited=0.1) < 0.02


def test_a_long_past_with_no_reports_does_not_pass_for_what_the_page_adds_now():
    auto = Taught(2)
    auto.show(3000, {0: 0.2, 1: 0.1})
    auto.policy.learn_elsewhere(1, 1.0, 0.0)
    assert set_aside(auto, 200, 0.2, 0.1) > 0.09


def test_views_from_before_any_unshown_sale_was_sent_are_no_evidence_of_none():
    auto = Taught(2)
    auto.policy.learn_elsewhere(0, 0.0, 0.0)
    auto.show(1, {0: 0.0})
    auto.show(2000, {1: 0.1})
    assert set_aside(auto, 500, 0.2, 0.1) > 0.09


def test_nor_are_views_from_before_the_product_came():
    auto = reporting()
    auto.show(2000, {1: 0.1})
    assert set_aside(auto, 500, 0.2, 0.1) > 0.09


def test_a_query_does_not_give_back_what_was_set_aside():
    auto = reporting()
    set_aside(auto, 2000, 0.2, 0.18, query=1)
    staple, other = auto.attractions(query=1)
    assert staple < 0.2 * other


@pytest.mark.parametrize("query", [0, 1])
def test_a_sale_is_either_counted_or_set_aside_however_the_counts_age(query):
    auto = reporting()
    set_aside(auto, 1000, 0.2, 0.1, query=query)
    auto.drift_a_little()
    page, anyway = auto.state.funnel.page, auto.state.funnel.anyway
    counted = page.products.wins[0, 0] + page.effects.queries.withheld[0]
    assert counted + anyway.set_aside[0] == pytest.approx(anyway.sales[0])
    assert anyway.sales[0] < 150
