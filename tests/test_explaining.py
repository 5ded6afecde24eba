"""What the dashboard's sentences rest on: the products that moved, and the wait for an answer."""

import numpy as np
import pytest

import slotwise as sw
from tests.shops import Clock


def shop(ranker, chances, views, random):
    for _ in range(views):
        decision = ranker.decide(candidates=[{"item": item, "price": 10} for item in chances])
        (item,) = decision.items
        ranker.record(decision.id, item if random.random() < chances[item] else None)


def test_it_names_the_products_that_moved_and_a_restart_agrees(tmp_path):
    ranker = sw.Ranker({}, 1, holdout=0.1, store=tmp_path / "shop.db")
    assert ranker.estimates()["moves"] == []
    shop(ranker, {"dull": 0.05, "gem": 0.4}, 1_500, np.random.default_rng(0))
    up, down = ranker.estimates()["moves"]
    assert (up["item"], up["rose"], down["item"], down["rose"]) == ("gem", True, "dull", False)
    assert (up["shop"], down["shop"]["share"]) == ({"share": 0, "position": None}, 1)
    assert up["slotwise"]["share"] > 0.9
    assert up["worth_low"] > 2
    assert up["value"] == pytest.approx(1)
    longer = sw.Ranker({}, 2, holdout=0.1, store=tmp_path / "shop.db")  # this saves a snapshot
    assert sw.Ranker(None, store=tmp_path / "shop.db").estimates() == longer.estimates()
    assert [move["item"] for move in longer.estimates()["moves"]] == ["gem", "dull"]


def test_the_wait_that_it_foretells_is_about_the_wait_that_there_is():
    ratios = []
    for seed in range(9):
        ranker, random = sw.Ranker({}, 1, holdout=0.5, seed=seed), np.random.default_rng(seed)
        assert ranker.estimates()["views_until_sure"] is None
        shop(ranker, chances := {"dull": 0.2, "gem": 0.28}, 800, random)
        foretold = 800 + (ranker.estimates()["views_until_sure"] or 0)
        while not (ranker.stats()["lift"]["low"] or 0) > 0:
            shop(ranker, chances, 100, random)
        assert ranker.estimates()["views_until_sure"] == 0
        ratios.append(foretold / ranker.stats()["learned"])
    assert 1 / 3 < np.median(ratios) < 3


def moves(ranker):
    return {move["item"]: move for move in ranker.estimates()["moves"]}


def test_a_product_that_stayed_or_is_retired_has_not_moved():
    ranker, random = sw.Ranker({"dull": 10, "gem": 10, "top": 10}, 2), np.random.default_rng(0)
    for _ in range(1_500):
        decision = ranker.decide(candidates=["top", "dull", "gem"], pin={"top": 0})
        is_bought = "gem" in decision.items and random.random() < 0.3
        ranker.record(decision.id, "gem" if is_bought else None)
    found = moves(ranker)
    assert set(found) == {"gem", "dull"}
    assert (found["dull"]["was_shown"], found["dull"]["wins"]) == (True, 0)
    ranker.retire("gem")
    assert set(moves(ranker)) == {"dull"}


def test_a_move_is_explained_by_the_query_that_it_was_made_for():
    ranker, random = sw.Ranker({}, 1), np.random.default_rng(0)
    lists = {"a": {"dull": 0.1, "gem": 0.5}, "b": {"cup": 0.1, "gem": 0.02}}
    for query in "aab" * 1_000:
        listed = [{"item": item, "price": 10} for item in lists[query]]
        (item,) = (decision := ranker.decide(candidates=listed, query=query)).items
        ranker.record(decision.id, item if random.random() < lists[query][item] else None)
    assert moves(ranker)["gem"]["appeal"] > 4


def test_a_product_that_rose_by_selling_in_threes_is_said_to_be_worth_more():
    clock, random = Clock(), np.random.default_rng(0)
    ranker = sw.Ranker({"one": 10, "three": 10}, 1, wait=1, clock=clock)
    for _ in range(2_000):
        (item,) = (decision := ranker.decide(candidates=["one", "three"])).items
        if random.random() < 0.3:
            ranker.track(decision.id, "purchase", item, revenue={"one": 10, "three": 30}[item])
        clock.now += 1
    move = moves(ranker)["three"]
    assert move["value"] == pytest.approx(1)
    assert move["order_size"] == pytest.approx(3, rel=0.25)
    assert move["worth_low"] > 1.5
