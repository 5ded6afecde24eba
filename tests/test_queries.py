"""What is learned of each query, and what is kept of its text."""

import csv
import os
import sqlite3
import subprocess
import sys

import numpy as np
import pytest

import slotwise as sw
from tests.shops import EXAMPLES, Clock

ITEMS = list("abcdef")


def teach(shop, rounds, favourites, random, has_visitors=False):
    """Each query's favourite sells to one visitor in three, and other products hardly at all."""
    for _ in range(rounds):
        for query, favourite in favourites.items():
            visitor = str(random.random()) if has_visitors else None
            page = shop.decide(candidates=ITEMS, query=query, visitor=visitor)
            chances = [
                (0.4 if item == favourite else 0.03) / n for n, item in enumerate(page.items, 1)
            ]
            slot = np.searchsorted(np.cumsum(chances), random.random())
            shop.record(page.id, page.items[slot] if slot < len(chances) else None)


def firsts(shop, query):
    return [shop.decide(candidates=ITEMS, query=query).items[0] for _ in range(40)]


@pytest.fixture(scope="module")
def taught():
    shop = sw.Ranker(dict.fromkeys(ITEMS, 10.0), 3)
    favourites = {"große tasse": "f"} | {f"other {n}": "abc"[n % 3] for n in range(8)}
    teach(shop, 400, favourites, np.random.default_rng(0))
    return shop


def test_the_best_product_of_one_search_is_not_buried_by_eight_others(taught):
    assert firsts(taught, "große tasse").count("f") > 35
    assert firsts(taught, "other 1").count("b") > 35


@pytest.mark.parametrize("query", [None, "", " \t", "never asked"])
def test_a_rare_query_gets_what_is_known_of_the_products(taught, query):
    assert set(firsts(taught, query)) <= set("abc")


@pytest.mark.parametrize(
    "query", ["GROSSE  Tasse ", "\uff47roße\u00a0tasse", "gro\u00adße\ntas\x00se\u200b\ud800"]
)
def test_case_spaces_and_unicode_forms_are_folded(taught, query):
    assert firsts(taught, query).count("f") > 35


def test_any_text_or_an_id_is_a_query_and_nothing_else_is(taught):
    for query in ("x" * 1_000_000, 17, "'; DROP TABLE slotwise_decisions; --"):
        assert all(taught.decide(query=query).items)
    with pytest.raises(sw.InputError, match="query must be text"):
        taught.decide(query=["red", "boots"])


def test_with_visitors_a_busy_querys_sales_are_not_taken_for_ones_that_came_anyway():
    shop = sw.Ranker(dict.fromkeys(ITEMS, 10.0), 1)
    teach(shop, 1_500, {"q": "f"}, np.random.default_rng(0), has_visitors=True)
    assert shop.estimates()["layout"][0]["item"] == "f"
    assert firsts(shop, "q").count("f") > 30


def test_a_search_with_no_results_is_learned_from_without_harm(tmp_path):
    program = (
        "import slotwise as sw; shop = sw.Ranker({}, 2, store='shop.db');"
        "shop.record(shop.decide(candidates=[], query='q').id, None);"
        "print(shop.stats()['learned'])"
    )
    plain = os.environ | {"NUMBA_DISABLE_JIT": "1"}  # which checks each index
    assert (
        subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, env=plain) == b"1\n"
    )


def test_another_query_is_no_reload():
    shop = sw.Ranker(dict.fromkeys(ITEMS, 10.0), 3, wait=60)
    for query in ("mugs", "Mugs", "pots"):
        shop.decide(visitor="u", query=query)
    assert shop.stats()["reloads"] == 1


@pytest.mark.slow
def test_busy_queries_outlast_a_flood_of_others_in_bounded_memory():
    shop, random, sizes = sw.Ranker(dict.fromkeys(range(50), 1.0), 50), np.random.default_rng(0), []
    shop.update(dict.fromkeys(ITEMS, 10.0))
    for turn in range(300):
        teach(shop, 2, {"busy": "f", "other": "a"}, random)
        for number in range(60):  # three times the pairs that the table holds, in all
            shop.record(shop.decide(query=f"{turn}/{number}").id, None)
        sizes += [len(shop._placement.learner.policy.to_bytes())] if turn % 100 == 99 else []
    assert len(set(sizes)) == 1
    assert firsts(shop, "busy").count("f") > 35
    assert firsts(shop, "other").count("a") > 35


def test_a_querys_text_stays_text_in_an_export_and_goes_with_its_decisions(tmp_path, cli):
    path, clock, text = tmp_path / "shop.db", Clock(), '=cmd("my secret")'
    shop = sw.Ranker(dict.fromkeys(ITEMS, 10.0), 1, store=path, wait=60, clock=clock)
    for query in (text, None):
        page = shop.decide(query=query, visitor="u")
        shop.order(str(query is None), [{"item": page.items[0]}], visitor="u")
    clock.now += 3 * 86_400
    shop.stats()
    assert cli("export", path, "--out", tmp_path / "log.csv")[0] == 0
    with (tmp_path / "log.csv").open() as file:
        assert [row["query"] for row in csv.DictReader(file)] == [f"'{text}", ""]

    def mentions():
        with sqlite3.connect(path) as store:
            return sum("my secret" in line for line in store.iterdump())

    assert mentions() == 1
    assert shop.prune(1) == 2
    assert mentions() == 0


def test_a_query_reaches_the_service(serve):
    service = serve(EXAMPLES / "catalog.csv", "--slots", 2)
    with sw.Client(service.url, budget=30) as client:
        for query in ("mugs", "MUGS", "pots", 17, "\ud800"):
            assert not client.decide(visitor="u", query=query).fallback
        with pytest.raises(sw.InputError, match="query"):
            client.decide(query={"words": "mugs"})
    assert service.get("stats")["reloads"] == 1
