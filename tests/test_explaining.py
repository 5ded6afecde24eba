"""What the dashboard's sentences rest on: the products that moved, and the wait for an answer."""

import numpy as np
import pytest

import slotwise as sw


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
