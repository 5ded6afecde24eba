"""A placement's life: other slots and features, resets, deletion, damage and outages."""

import json
import sqlite3
from contextlib import closing

import numpy as np
import pytest
import sqlalchemy as sa

import slotwise as sw
from slotwise.live.state.learner import Learner
from slotwise.live.store import schema
from slotwise.live.store.database import Store
from slotwise.live.store.ledger import OutageError
from tests.servers import eventually
from tests.shops import EXAMPLES, Clock

CATALOG = [{"item": f"p{n}", "price": 5, "stars": n % 4, "hue": "rgb"[n % 3]} for n in range(12)]
FEATURES = {"item_features": ["hue", "stars"], "context_features": ["device", "hour"]}
FEATURES["candidate_features"] = ["noise", "score"]


def run_sql(address, statement):
    with closing(Store(address)) as store, store.long_transaction(writes=True) as connection:
        result = connection.execute(sa.text(statement) if isinstance(statement, str) else statement)
        return result.all() if result.returns_rows else None


def shoppers(shop, count, features=True):
    """p3 is much liked, and so is a high score."""
    random = np.random.default_rng(count)
    for _ in range(count):
        scores, asked = random.normal(size=12), {}
        if features:
            rows = [{"item": f"p{n}", "score": s, "noise": n % 2} for n, s in enumerate(scores)]
            asked = {"candidates": rows, "context": {"device": random.choice(["a", "b"])}}
        decision = shop.decide(**asked)
        rates = [
            (1.0 if item == "p3" else 0.1) * np.exp(0.5 * scores[int(item[1:])]) / (slot + 1)
            for slot, item in enumerate(decision.items)
        ]
        chances = np.array([*rates, 1.0]) / (1.0 + sum(rates))
        shop.record(decision.id, random.choice([*decision.items, None], p=chances))


def appeal_of_the_best(shop):
    best = shop.estimates()["products"][0]
    assert best["item"] == "p3"
    return best["estimate"]


@pytest.mark.parametrize("slots", [1, 2, 7])
def test_other_slots_keep_what_was_learned(slots, tmp_path):
    options = {"store": tmp_path / "shop.db", "ordered": False}
    shoppers(old := sw.Ranker(CATALOG, 4, **options, **FEATURES), 1_000)
    before, unanswered = appeal_of_the_best(old), old.decide()
    new = sw.Ranker(CATALOG, slots, **options)
    assert appeal_of_the_best(new) == pytest.approx(before, rel=0.15)
    assert old.record(unanswered.id, unanswered.items[3]) == "recorded"
    assert len(old.decide().items) == slots
    shoppers(new, 200)
    assert appeal_of_the_best(new) == pytest.approx(before, rel=0.3)
    assert new.stats()["learned"] == 1_201
    assert old.estimates() == new.estimates() == sw.Ranker(None, **options).estimates()


@pytest.mark.parametrize("policy", ["gp2-ucb:confidence=0.03", "p2mle-ucb", "greedy"])
def test_the_papers_policies_take_other_slots_too(policy, tmp_path):
    options = {"store": tmp_path / "shop.db", "policy": policy}
    shop = sw.Ranker(CATALOG, 3, position_effects=[1, 0.5, 0.3], **options)
    shoppers(shop, 300, features=False)
    wins = shop._placement.learner.policy._saved()["state.counts.wins"].copy()
    with pytest.raises(sw.InputError, match="need as many position_effects"):
        sw.Ranker(None, 2, store=options["store"])
    assert len(sw.Ranker(CATALOG, 2, position_effects=[1, 0.5], **options).decide().items) == 2
    shop.stats()
    assert (shop._placement.learner.policy._saved()["state.counts.wins"] == wins[:, :2]).all()


def test_other_slots_bring_their_own_position_effects(tmp_path):
    options = {"store": tmp_path / "shop.db", "policy": "p2mle-ucb"}
    prices = {"dear": 10, "fair": 9}
    sw.Ranker(prices, 3, position_effects=[1, 0.5, 0.3], **options).close()
    shop = sw.Ranker(prices, 2, position_effects=[0.2, 1], **options)
    assert shop.decide().items == ["fair", "dear"]


def test_other_features_keep_what_was_learned(store):
    shoppers(old := sw.Ranker(CATALOG, 4, store=store, ordered=False, **FEATURES), 600)
    before = old.estimates()
    unanswered = old.decide(candidates=[{"item": "p1", "noise": 1}], context={"hour": 3})
    features = {"item_features": ["stars", "size"], "context_features": ["device", "town"]}
    features |= {"candidate_features": ["score"], "store": store, "ordered": False}
    with pytest.raises(sw.InputError, match="'size' needs a catalog"):
        sw.Ranker(None, **features)
    new = sw.Ranker([row | {"size": n} for n, row in enumerate(CATALOG)], **features)
    assert old.record(unanswered.id, None) == "recorded"
    after = new.estimates()
    assert [each["feature"] for each in after["item_features"]] == ["stars", "size"]
    assert appeal_of_the_best(new) == pytest.approx(before["products"][0]["estimate"], rel=0.15)
    (score,) = after["candidate_features"]
    assert score["estimate"] == pytest.approx(before["candidate_features"][1]["estimate"], rel=0.1)
    assert score["low"] > 1
    assert old.record(old.decide(context={"town": "Oslo"}).id, None) == "recorded"
    with pytest.raises(sw.InputError, match="Unknown feature 'hour'"):
        old.decide(context={"hour": 3})
    assert old.estimates() == new.estimates()


@pytest.mark.parametrize("kept", [True, False], ids=["stored", "in memory"])
def test_a_reset_forgets_all_but_the_catalog_and_the_settings(kept, tmp_path):
    clock = Clock()
    options = {"wait": 5, "holdout": 0.1, "clock": clock}
    shop = sw.Ranker(CATALOG, 3, store=tmp_path / "shop.db" if kept else None, **options)
    other = sw.Ranker(None, store=tmp_path / "shop.db", clock=clock) if kept else shop
    shoppers(shop, 50, features=False)
    shop.retire("p0")
    clock.now += 6
    shop.track(key := shop.decide(pin={"p1": 0}).id, "purchase", "p1")
    clock.now += 1
    other.reset()
    clock.now += 6
    (fresh := sw.Ranker(CATALOG, 3, **options)).retire("p0")
    assert shop.estimates()["layout"] == other.estimates()["layout"]
    assert shop.estimates()["history"] == []
    assert appeal_of(shop) == pytest.approx(appeal_of(fresh), rel=0.01)
    left = {"decisions": 1, "skipped": 1, "pending": 0, "learned": 0, "revenue": 0, "products": 11}
    assert shop.stats().items() >= left.items()
    assert shop.decide(id=key).items[0] == "p1"


def appeal_of(shop):
    return {product["item"]: product["estimate"] for product in shop.estimates()["products"]}


def test_a_deleted_placement_leaves_nothing_and_its_name_is_free(store):
    one, other = (sw.Ranker(CATALOG, 3, store=store, wait=60) for _ in range(2))
    neighbour = sw.Ranker(CATALOG, 3, store=store, placement="neighbour")
    shoppers(neighbour, 5, features=False)
    one.track(one.decide(id="a", pin={"p1": 0}).id, "click", "p1", event_id="e")
    one.update({"p1": 3})
    one.delete()
    with pytest.raises(sw.InputError, match="no placement 'default'"):
        other.decide()
    for table in (schema.heads, schema.updates, schema.decisions, schema.receipts, schema.counters):
        assert not run_sql(store, sa.select(table).where(table.c.placement == "default"))
    sw.Ranker({"new": 1}, 1, store=store)
    assert other.decide(id="a").items == ["new"]
    assert neighbour.stats()["learned"] == 5


def test_a_deletion_that_was_cut_short_is_finished_before_the_name_is_used(store):
    sw.Ranker(CATALOG, 3, store=store).decide(id="a")
    run_sql(store, "DELETE FROM slotwise_placements")
    run_sql(store, "UPDATE slotwise_heads SET epoch = NULL")
    assert sw.Ranker({"new": 1}, 1, store=store).decide(id="a").items == ["new"]


def test_a_placements_life_over_http(serve, tmp_path):
    sw.fit(EXAMPLES / "shop_log.csv.gz").save(tmp_path / "model.json")
    model, path = json.loads((tmp_path / "model.json").read_text()), "v1/placements/home"
    service, other = serve(), serve()
    http, items = service.http, dict.fromkeys([*model["items"], "a\nb\n"], 9.0)

    def appeals():
        return {round(p["estimate"], 3) for p in other.get("estimates", "home")["products"]}

    http.put(path, json={"items": items, "slots": 2, "wait": 0, "model": model}).raise_for_status()
    assert 'slotwise_products{placement="home"}' not in other.http.get("metrics").text
    assert 'slotwise_decisions_total{placement="home"} 0' in other.http.get("metrics").text
    assert len(appeals()) > 5
    assert http.delete(f"{path}/items/a%0Ab%0A").json()["products"] == len(items) - 1
    service.record(service.decide("home").json()["id"], None, "home")
    assert "reset" in http.put(path, json={"model": model}).json()["detail"]
    assert "not a model" in http.post(f"{path}/reset", json={"model": {}}).json()["detail"]
    assert http.put(path, json={"slots": 3}).json()["settings"]["slots"] == 3
    assert len(other.decide("home").json()["items"]) == 3
    http.post(f"{path}/reset").raise_for_status()
    assert (len(appeals()), other.get("stats", "home")["learned"]) == (1, 0)
    http.post(f"{path}/reset", json={"model": model}).raise_for_status()
    assert len(appeals()) > 5
    assert [http.delete(path).status_code for _ in "12"] == [204, 404]
    assert (other.decide("home").status_code, http.get("v1/placements").json()) == (404, [])


@pytest.mark.parametrize(
    "damage",
    [
        "UPDATE slotwise_events SET event = '{' WHERE number = 3",
        "UPDATE slotwise_events SET event = replace(event, '[0,1,2]', '[0,1,99]') WHERE number = 3",
        """UPDATE slotwise_events SET event = '{"costs": {"no": 1}}', checksum = NULL
        WHERE number = 3""",
        "DELETE FROM slotwise_events WHERE number = 3",
    ],
    ids=["cut short", "still JSON", "cannot be applied", "missing"],
)
def test_a_damaged_event_is_named_and_can_be_set_aside(store, damage, cli):
    behind, ahead = (sw.Ranker(CATALOG, 3, store=store) for _ in range(2))
    shoppers(ahead, 6, features=False)
    run_sql(store, damage)
    for call in (behind.decide, behind.stats, lambda: sw.Ranker(None, store=store)):
        with pytest.raises(sw.StoreError, match=r"'default' has a damaged event, number 3.*repair"):
            call()
    assert cli("repair", store)[:2] == (0, "default: Set aside event 3.\n")
    assert behind.stats().items() >= {"learned": 5, "pending": 0}.items()
    assert behind.estimates() == ahead.estimates()
    assert "Nothing is damaged" in cli("repair", store)[1]


def test_a_damaged_decision_is_named_and_can_be_deleted(store, cli):
    shop = sw.Ranker(CATALOG, 3, store=store, wait=5, clock=(clock := Clock()))
    for key in "abc":
        shop.decide(id=key)
    run_sql(store, "UPDATE slotwise_decisions SET page = '[' WHERE id = 'b'")
    clock.now += 6
    with pytest.raises(sw.StoreError, match="damaged decision, 'b'"):
        shop.stats()
    assert "Deleted the decision 'b'" in cli("repair", store)[1]
    assert shop.stats().items() >= {"learned": 2, "pending": 0}.items()


def test_damage_takes_down_no_other_placement_and_no_start(serve, tmp_path, cli):
    store = tmp_path / "slotwise.db"
    for name in ("default", "sound"):
        shoppers(sw.Ranker(CATALOG, 3, store=store, placement=name), 3, features=False)
    run_sql(store, "UPDATE slotwise_events SET event = x'ff' WHERE placement = 'default'")
    service = serve("--holdout", 0.1)
    refusal = service.decide()
    assert (refusal.status_code, "event, number 1" in refusal.json()["detail"]) == (503, True)
    assert [service.decide("sound").status_code, service.http.get("healthz").status_code] == [
        200
    ] * 2
    assert 'slotwise_damaged{placement="default"} 1' in service.http.get("metrics").text
    assert cli("repair", store, "--placement", "default")[0] == 0
    assert service.decide().status_code == 200
    eventually(lambda: 'damaged{placement="default"} 0' in service.http.get("metrics").text)


def test_windows_stand_still_while_the_store_is_away(store, monkeypatch):
    clock = Clock()
    one, other = (sw.Ranker(CATALOG, 3, store=store, wait=60, clock=clock) for _ in range(2))
    sold, _ = (one.decide(pin={"p1": 0}) for _ in range(2))
    clock.now += 50
    with monkeypatch.context() as patch:
        patch.setattr(Store, "_using", lambda *_: (_ for _ in ()).throw(OutageError()))
        for shop in (one, other):
            with pytest.raises(sw.StoreError):
                shop.record(sold.id, "p1")
    clock.now += 3_600
    assert other.stats()["pending"] == 2
    after = one.decide()
    clock.now += 59
    assert one.record(sold.id, "p1") == "recorded"
    clock.now += 2  # a new page gets its wait, and the old ones what they had left and a minute
    assert (one.record(after.id, None), one.stats()["pending"]) == ("late", 2)
    clock.now += 10
    assert other.stats().items() >= {"pending": 0, "revenue": 5}.items()


def test_windows_stand_still_while_no_service_runs(serve, tmp_path):
    sw.Ranker(CATALOG, 3, store=tmp_path / "slotwise.db", wait=600, clock=Clock()).decide(
        id="long ago", pin={"p1": 0}
    )
    assert serve().record("long ago", "p1").json() == {"status": "recorded"}


def test_no_lock_is_held_while_a_replica_replays(store, monkeypatch):
    live = sw.Ranker(CATALOG, 3, store=store)
    live.update({"p1": 7})
    apply, answers = Learner.apply, []

    def slowly(learner, event):
        monkeypatch.setattr(Learner, "apply", apply)
        answers.append(live.record(live.decide().id, None))
        apply(learner, event)

    monkeypatch.setattr(Learner, "apply", slowly)
    assert (sw.Ranker(None, store=store).stats()["learned"], answers) == (1, ["recorded"])


def test_a_locked_file_stalls_no_other_route(serve, tmp_path):
    service = serve(EXAMPLES / "catalog.csv", "--slots", 3, "--deadline", 0.5)
    with closing(sqlite3.connect(tmp_path / "slotwise.db", isolation_level=None)) as holder:
        holder.execute("BEGIN IMMEDIATE")
        assert "within 0.5 s" in service.decide().json()["detail"]  # the loop's timer has run
        eventually(lambda: service.http.get("healthz").status_code == 503)
    eventually(lambda: service.http.get("healthz").status_code == 200)
    assert service.decide().status_code == 200


def test_a_copy_by_vacuum_into_is_put_in_wal_mode(tmp_path):
    shoppers(sw.Ranker(CATALOG, 3, store=tmp_path / "shop.db"), 3, features=False)
    with closing(sqlite3.connect(tmp_path / "shop.db")) as database:
        database.execute("VACUUM INTO ?", [str(copy := tmp_path / "copy.db")])
    assert sw.Ranker(None, store=copy).stats()["learned"] == 3
    assert run_sql(copy, "PRAGMA journal_mode") == [("wal",)]


@pytest.mark.parametrize("kept", [True, False], ids=["stored", "in memory"])
def test_pruned_decisions_are_no_longer_pending(kept, store):
    shop = sw.Ranker(CATALOG, 3, store=store if kept else None, clock=(clock := Clock()))
    for key in "abcd":
        shop.decide(id=key)
    shop.record("a", None)
    clock.now += 1
    assert shop.prune(days=0) == 4
    assert shop.stats().items() >= {"pending": 0, "expired": 3, "learned": 1}.items()


def test_a_product_gets_back_a_slot_that_had_gone(tmp_path):
    catalog, store = [{"item": "a", "price": 1, "slots": [2]}], tmp_path / "shop.db"
    pages = [sw.Ranker(catalog, k, store=store, fill=False).decide().items for k in (3, 2, 3)]
    assert pages == [[None, None, "a"], [None, None], [None, None, "a"]]


def test_a_reset_keeps_the_position_effects_that_a_model_gave():
    model = sw.fit(EXAMPLES / "shop_log.csv.gz")
    shop = sw.Ranker(dict.fromkeys(model.items, 9.0), 2, policy="p2mle-ucb", model=model)
    shop.reset()
    assert None not in shop.decide().items


def test_other_item_features_undo_no_live_change(tmp_path):
    shop = sw.Ranker(CATALOG, 3, store=tmp_path / "shop.db")
    shop.retire("p0")
    shop.update({"p1": 9})
    for names in (["stars"], []):
        now = sw.Ranker(CATALOG, 3, store=tmp_path / "shop.db", item_features=names).estimates()
        prices = {product["item"]: product["price"] for product in now["products"]}
        assert ("p0" in prices, prices["p1"]) == (False, 9)
        assert [each["feature"] for each in now["item_features"]] == names


@pytest.mark.parametrize("page", ["'['", "replace(page, '[0,1,2]', '[0,1,99]')"])
def test_a_damaged_decision_with_no_window_can_be_deleted_too(store, page, cli):
    shop = sw.Ranker(CATALOG, 3, store=store)
    for key in "abc":
        shop.decide(id=key)
    shop.record("a", None)
    run_sql(store, f"UPDATE slotwise_decisions SET page = {page} WHERE id <> 'c'")
    with pytest.raises(sw.StoreError, match="damaged decision, 'b'"):
        shop.record("b", None)
    assert cli("repair", store)[1].count("Deleted the decision") == 2
    assert [shop.record(key, None) for key in "abc"] == ["unknown", "unknown", "recorded"]
    assert shop.stats().items() >= {"learned": 2, "pending": 0, "expired": 1}.items()
