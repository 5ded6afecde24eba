"""Stores that earlier releases wrote, on SQLite and on a real PostgreSQL."""

import gzip
import json
import sqlite3
from contextlib import closing
from pathlib import Path

import alembic.command
import alembic.config
import numpy as np
import polars as pl
import pytest
import sqlalchemy as sa

import slotwise as sw
from tests.shops import Clock, catalog_of, random_market

FIXTURES = Path(__file__).parent / "fixtures"


def unpack(name, path):
    Path(path).write_bytes(gzip.decompress((FIXTURES / f"{name}.db.gz").read_bytes()))
    return path


def stats_of(name):
    """As the release that wrote the store gave them."""
    return json.loads((FIXTURES / f"{name}.json").read_text())


@pytest.fixture
def released(store, tmp_path):
    """Fills the store with a fixture's rows, in the tables of that fixture's version."""

    def fill(name):
        if not store.startswith("postgresql"):
            return unpack(name, store)
        source = sa.create_engine(f"sqlite:///{unpack(name, tmp_path / 'old.db')}")
        target = sa.create_engine(store.replace(":", "+psycopg:", 1), poolclass=sa.NullPool)
        with source.connect() as old, target.begin() as new:
            settings = alembic.config.Config(attributes={"connection": new})
            settings.set_main_option("script_location", "slotwise.live.store:migrations")
            alembic.command.upgrade(settings, old.scalar(sa.text("SELECT * FROM slotwise_version")))
            (tables := sa.MetaData()).reflect(old)
            for table in tables.sorted_tables:
                new.execute(table.delete())
                if rows := old.execute(table.select()).mappings().all():
                    new.execute(table.insert(), rows)
        return store

    return fill


def test_a_store_of_version_1_still_opens(released):
    shop = sw.Ranker(None, store=released("store-v1"))
    assert shop.stats().items() >= {"decisions": 301, "learned": 300, "products": 23}.items()
    assert {p["item"]: p["price"] for p in shop.estimates()["products"]}["white-mug"] == 999.0
    assert shop.decide(id="pending").items[0] == "blue-jug"
    assert shop.record("pending", "blue-jug") == "recorded"


def test_the_open_windows_of_version_1_take_events_and_are_learned(released, tmp_path, cli):
    """Of its last three decisions, one had a sale."""
    store, before, clock = released("store-v1-windows"), stats_of("store-v1-windows"), Clock()
    prices = catalog_of(random_market(np.random.default_rng(0), products=10, slots=3))
    shop = sw.Ranker(None, store=store, clock=clock)
    stats = shop.stats()
    assert stats["lift"] == pytest.approx(before.pop("lift"))
    assert stats.items() >= before.items()
    sold, quiet = shop.decide(id="sold").items[0], shop.decide(id="quiet").items[1]
    assert shop.track("sold", "purchase", sold) == shop.record("sold", sold) == "duplicate"
    assert shop.track("quiet", "purchase", quiet, revenue=1000) == "recorded"
    clock.now += 601
    stats = shop.stats()
    assert (stats["pending"], stats["learned"]) == (0, before["learned"] + 3)
    assert stats["revenue"] == pytest.approx(before["revenue"] + prices[sold] + 1000)
    cli("export", store, "--out", tmp_path / "log.csv")
    assert pl.read_csv(tmp_path / "log.csv")["revenue"].sum() == pytest.approx(stats["revenue"])


def test_a_store_of_version_2_keeps_its_visitors_and_receipts(released):
    """Its one open window showed "new" to the visitor "last", who clicked it."""
    before, clock = stats_of("store-v2"), Clock()
    shop = sw.Ranker(None, store=released("store-v2"), clock=clock)
    stats = shop.stats()
    assert {name: stats[name] for name in before} == pytest.approx(before)
    assert shop.track(None, "click", "new", visitor="last", event_id="click-1") == "duplicate"
    assert shop.track(None, "purchase", "new", visitor="last", revenue=1000) == "recorded"
    clock.now += 601
    stats = shop.stats()
    assert (stats["pending"], stats["learned"]) == (0, before["learned"] + 1)
    assert stats["revenue"] == pytest.approx(before["revenue"] + 1000)


def test_what_version_2_learned_of_clicks_features_and_context_carries_over(released):
    now = sw.Ranker(None, store=released("store-v2-features"), clock=Clock()).estimates()
    products = sorted(now["products"], key=lambda product: product["item"])
    found = {
        "appeal": [product["estimate"] for product in products],
        "conversion": [product["conversion"]["estimate"] for product in products],
        "position_effects": [effect["estimate"] for effect in now["position_effects"]],
        "score": [now["candidate_features"][0]["estimate"]],
        "tastes": [feature["tastes"] for feature in now["context_features"][:2]],
        "expected_revenue": [now["expected_revenue"]],
    }
    for name, before in stats_of("store-v2-features").items():
        assert found[name] == pytest.approx(before, rel=0.1, abs=0.03), name


def test_ids_that_version_2_kept_padded_are_trimmed_with_what_was_learned(released):
    shop = sw.Ranker(None, store=released("store-v2-padded"))
    best, *others = shop.estimates()["products"]
    assert (best["item"], best["wins"] > 10) == ("a", True)
    assert sorted(each["item"] for each in others) == ["b", "c", "d"]
    assert shop.record("open", " b") == "recorded"


def test_a_store_of_version_3_keeps_its_orders_rules_and_queries(released):
    """It hides p7, and its one open window showed p2 to the visitor "last"."""
    before, clock, listed = stats_of("store-v3"), Clock(), [f"p{n}" for n in range(8)]
    clock.now = before["now"]
    shop = sw.Ranker(None, store=released("store-v3"), clock=clock)
    stats, products = shop.stats(), shop.estimates()["products"]
    assert {name: stats[name] for name in before["stats"]} == before["stats"]
    assert stats["shop_lift"]["estimate"] == pytest.approx(before["shop_lift"])
    assert {p["item"]: p["estimate"] for p in products} == pytest.approx(before["appeal"])
    for query, first in before["first"].items():
        assert shop.preview(candidates=listed, query=query).items[0] == first
    assert shop.preview(candidates=["p7", "p0"]).items == ["p0", None, None]
    assert shop.order("kept", [{"item": "p5", "revenue": 40}], visitor="nobody") == ["duplicate"]
    assert shop.order("new", [{"item": "p2", "revenue": 1000}], visitor="last") == ["recorded"]
    clock.now += 601
    assert shop.stats()["revenue"] == pytest.approx(stats["revenue"] + 1000)


def test_a_store_from_a_newer_release_is_refused_untouched(tmp_path):
    store = unpack("store-v1", tmp_path / "old.db")
    with closing(sqlite3.connect(store)) as database, database:
        database.execute("UPDATE slotwise_version SET version_num = '99'")
    before = store.read_bytes()
    with pytest.raises(sw.InputError, match="newer slotwise"):
        sw.Ranker({"a": 1}, 3, store=store)
    assert store.read_bytes() == before
