"""PostgreSQL as shops run it: pooled, strict, far away, in other encodings, and hanging."""

import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from pathlib import Path

import polars as pl
import psycopg
import pytest

import slotwise as sw
from slotwise.live.reporting import export
from slotwise.live.store import postgres as postgresql
from slotwise.live.store.addresses import sqlite_path
from slotwise.live.store.database import Store
from slotwise.live.store.outages import SLOW
from tests.conftest import lacking
from tests.servers import at_port, eventually, free_port
from tests.shops import EXAMPLES, Clock
from tests.wire import Wire

CATALOG = {"a": 1.0, "b": 2.0, "c": 3.0}
SHOP = EXAMPLES / "catalog.csv", "--slots", 3


def run_sql(url, *statements):
    with psycopg.connect(url, autocommit=True) as database:
        cursor = [database.execute(statement) for statement in statements][-1]
        return cursor.fetchall() if cursor.description else None


def race(url, visits=40):
    """Three replicas are each sent the same decisions and events at the same time."""
    clock = Clock()

    def work(_):
        shop, layouts = sw.Ranker(CATALOG, 2, store=url, wait=60, clock=clock), []
        for number in range(visits):
            layouts.append(items := shop.decide(id=number, visitor=number).items)
            shop.track(number, "click", items[0])
            shop.track(None, "purchase", items[1], visitor=number, event_id=number)
            shop.update({"a": 1.0 + number % 2})
        return shop, layouts

    with ThreadPoolExecutor(3) as pool:
        shops, layouts = zip(*pool.map(work, range(3)), strict=True)
        clock.now += 1_000
        list(pool.map(sw.Ranker.stats, shops))
    assert layouts[0] == layouts[1] == layouts[2]
    assert shops[0].estimates() == shops[1].estimates() == shops[2].estimates()
    counts = [shops[0].stats()[name] for name in ("decisions", "learned", "purchases", "clicks")]
    assert counts == [visits, visits, visits, 2 * visits]


def test_it_works_behind_pgbouncers_transaction_pooling(postgres, cli, tmp_path):
    program = shutil.which("pgbouncer") or shutil.which("pgbouncer", path="/usr/sbin")
    with postgres.behind_pgbouncer(program or lacking("needs pgbouncer")) as port:
        race(url := at_port(postgres.new_database(), port))
        assert cli("export", url, "--out", tmp_path / "log.csv")[0] == 0
        assert run_sql(url, "SHOW statement_timeout") == [("0",)]  # nothing was left behind
    assert pl.read_csv(tmp_path / "log.csv").height == 80


@pytest.mark.parametrize("level", ["serializable", "repeatable read"])
def test_the_servers_own_defaults_do_not_matter(postgres, level):
    url = postgres.new_database()
    settings = f"default_transaction_isolation = '{level}'", "extra_float_digits = 0"
    settings += ("standard_conforming_strings = off", "escape_string_warning = off")
    run_sql(url, *(f"ALTER DATABASE {url.rpartition('/')[2]} SET {each}" for each in settings))
    race(url)


def test_the_language_of_the_servers_messages_does_not_matter(postgres):
    url, german = postgres.new_database(), postgres.learn_german()
    run_sql(url, f"ALTER DATABASE {url.rpartition('/')[2]} SET lc_messages = '{german}'")
    with pytest.raises(psycopg.DataError, match="Division durch Null"):
        run_sql(url, "SELECT 1 / 0")
    race(url, visits=10)


def test_the_servers_timeouts_end_no_decision_and_no_export(postgres, cli, tmp_path, monkeypatch):
    url, frames = postgres.new_database(), export._frames
    shop = sw.Ranker(dict.fromkeys(range(20_000), 1.0), 2, store=url)
    for name in ("statement", "lock", "idle_in_transaction_session"):
        run_sql(url, f"ALTER DATABASE {url.rpartition('/')[2]} SET {name}_timeout = '200ms'")
    shop.close()

    def while_locked(work):
        with psycopg.connect(url) as other, ThreadPoolExecutor(1) as pool:
            other.execute("SET idle_in_transaction_session_timeout = 0; LOCK slotwise_decisions")
            working = pool.submit(work)
            time.sleep(0.6)
            other.rollback()
            return working.result()

    def slowly(*arguments):
        for frame in frames(*arguments):
            yield frame
            time.sleep(0.4)

    assert shop.record(while_locked(shop.decide).id, None) == "recorded"
    shop.update(dict.fromkeys(range(20_000), 2.0))  # a large message
    monkeypatch.setattr(export, "_frames", slowly)
    assert while_locked(lambda: export.export(url, tmp_path / "log.csv", None))["pages"] == 1


def test_a_large_write_that_comes_second_is_done_again(postgres, monkeypatch):
    monkeypatch.setattr(postgresql, "_LARGE", 0)
    race(postgres.new_database(), visits=10)


def test_a_value_that_the_database_refuses_is_no_outage(postgres):
    shop = sw.Ranker(CATALOG, 2, store=(url := postgres.new_database()))
    run_sql(url, "ALTER TABLE slotwise_decisions ALTER id TYPE varchar(40)")
    with pytest.raises(sw.InputError, match="cannot hold"):
        shop.decide(id="x" * 41)
    assert shop.decide().items


@pytest.mark.parametrize(
    ("address", "expected"),
    [
        ("postgres://me:pw@h:6543/db?pgbouncer=true&supa=base-pooler.x", {"port": "6543"}),
        (
            "postgresql://h:5432/db?user=me@shop&password=p@w",
            {"user": "me@shop", "password": "p@w"},
        ),
        ("postgresql://h?password=p@w&dbname=db", {"password": "p@w"}),
        ("postgresql://me:p@w/x?#@h/db?application_name=a@b", {"password": "p@w/x?#"}),
        ("postgresql+psycopg://me@shop:p%40%w@h/db", {"user": "me@shop", "password": "p@%w"}),
        (
            "postgresql://h/db?ssl=true&options=-c+a%3Db",
            {"sslmode": "require", "options": "-c a=b"},
        ),
        ("postgresql://[::1]:1,%2Frun/db", {"host": "::1,/run"}),
        ("postgresql://me:2024/pw@h/db", {"user": "me", "password": "2024/pw"}),
        ("host=h dbname=db password='p w://'", {"password": "p w://"}),
    ],
)
def test_addresses_as_libpq_and_providers_write_them(address, expected):
    assert sqlite_path(address) is None
    wanted = {"host": "h", "dbname": "db"} | expected
    assert postgresql._parameters(address).items() >= wanted.items()


@pytest.mark.parametrize(
    "address",
    [
        "postgresql://me:hunter2@h/db?sslmod=require",
        "postgresql://me:hunter2@h:port/db",
        "host=h password=hunter2 nonsense",
        "Host=h;Password=hunter2",
        "host=h;user=me;password=hunter2",
        "Server=h;Uid=me;Pwd=hunter2",
        Path("postgresql://me:hunter2@h/db"),
    ],
)
def test_a_wrong_address_is_refused_and_its_password_kept(address, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(psycopg, "connect", None)
    with pytest.raises(sw.InputError) as refusal:
        sw.Ranker(CATALOG, 2, store=address)
    assert ("hunter2" in str(refusal.value), list(tmp_path.iterdir())) == (False, [])


def test_keywords_and_a_schema_reach_the_server(postgres, cli, tmp_path):
    url = postgres.new_database()
    keywords = f"host=127.0.0.1 port={postgres.port} user=slotwise dbname={url.rpartition('/')[2]}"
    assert sw.Ranker(CATALOG, 2, store=keywords).decide().items
    apart = sw.Ranker({"z": 1.0}, 1, store=f"{url}?schema=Shop&pgbouncer=true")
    apart.record(apart.decide().id, "z")
    assert run_sql(url, 'SELECT count(*) FROM "Shop".slotwise_decisions') == [(1,)]
    assert cli("export", f"{url}?schema=Shop", "--out", tmp_path / "log.csv")[0] == 0


@pytest.mark.parametrize("encoding", ["LATIN1", "EUC_JP", "SQL_ASCII", "UTF8"])
def test_any_id_works_in_any_encoding(postgres, encoding, cli, tmp_path):
    url, clock = postgres.new_database(encoding), Clock()
    ids = ["é", "日本", "〜", "¥", "🛒", "';--\\", "%s :x", "a\nb", '\x1bjson:"é"']
    shop = sw.Ranker(dict.fromkeys(ids, 1.0), len(ids), store=url, wait=5, clock=clock)
    for key in ids:
        assert shop.decide(id=key, visitor="日本") == shop.decide(id=key, visitor="日本")
        statuses = [shop.track(key, "purchase", key, event_id=key) for _ in "12"]
        assert statuses == ["recorded", "duplicate"]
    clock.now += 1_000
    assert sw.Ranker(None, store=url, clock=clock).stats()["revenue"] == len(ids)
    assert cli("export", url, "--out", tmp_path / "log.parquet")[0] == 0
    assert set(pl.read_parquet(tmp_path / "log.parquet")["page_id"]) == {ids[-1]}
    assert shop.prune(days=0) == len(ids)


def test_a_url_may_name_several_hosts(postgres):
    url, dead = postgres.new_database(), free_port()
    name = url.rpartition("/")[2]
    for address in (
        url.replace("@", f":secret@127.0.0.1:{dead},"),
        f"postgresql://slotwise@/{name}?host=127.0.0.1:{dead}&host=127.0.0.1:{postgres.port}",
    ):
        assert sw.Ranker(CATALOG, 2, store=address).decide().items
    with pytest.raises(sw.StoreError, match="Cannot use the store") as refusal:
        sw.Ranker(CATALOG, 2, store=f"postgresql://me:secret@127.0.0.1:{dead},127.0.0.1:{dead}/a")
    assert "secret" not in str(refusal.value)


def test_a_decision_an_outcome_and_an_event_take_two_round_trips_each(postgres):
    with Wire(postgres.new_database()) as wire:
        shop = sw.Ranker(CATALOG, 2, store=wire.url, wait=60, clock=Clock())
        at_once = sw.Ranker(CATALOG, 2, store=wire.url, placement="other", clock=Clock())
        item, unanswered = shop.decide(visitor="u").items[0], at_once.decide()
        for call in (
            shop.decide,
            lambda: shop.decide(id="mine", visitor="u"),
            lambda: shop.track(None, "purchase", item, visitor="u", event_id="order"),
            lambda: at_once.record(unanswered.id, None),
        ):
            before = wire.round_trips
            call()
            assert wire.round_trips - before == 2


def test_statistics_from_before_a_placement_lead_to_no_scan_of_it(postgres):
    url, clock = postgres.new_database(), Clock()

    def visit(shop, visits):
        for number in range(visits):
            item = shop.decide(id=number, visitor=number).items[0]
            shop.track([{"id": number, "event": "click", "item": item, "event_id": number}] * 2)
            clock.now += 1

    def rows_read():
        query = """SELECT sum(seq_tup_read) + (SELECT sum(idx_tup_read) FROM pg_stat_user_indexes)
            FROM pg_stat_user_tables WHERE relname IN ('slotwise_decisions', 'slotwise_receipts')"""
        others = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database()"
        eventually(lambda: run_sql(url, others) == [(1,)])  # they report as they leave
        return run_sql(url, query)[0][0]

    with sw.Ranker(CATALOG, 2, store=url, placement="old", wait=5, clock=clock) as shop:
        visit(shop, 30)
    copies = "generate_series(1, 1000) AS n"
    run_sql(
        url,
        *(
            f"ALTER TABLE slotwise_{t} SET (autovacuum_enabled = off)"
            for t in ("decisions", "receipts")
        ),
        "ANALYZE",
        f"""INSERT INTO slotwise_decisions (placement, id, at, page, answered, learned, visitor)
        SELECT 'default', id || '-' || n, at, page, true, true, visitor || n
        FROM slotwise_decisions, {copies}""",
        f"""INSERT INTO slotwise_receipts
        SELECT event_id || '-' || n, 'default', 1, until FROM slotwise_receipts, {copies}""",
    )
    before = rows_read()
    with sw.Ranker(CATALOG, 2, store=url, wait=5, clock=clock) as shop:
        visit(shop, 30)
    assert rows_read() - before < 10_000  # one scan would read 30,000


@pytest.mark.slow
def test_a_database_that_hangs_gives_503_and_late_purchases_still_count(serve, postgres):
    with Wire(postgres.new_database()) as wire:
        store = f"{wire.url}?options=-c%20statement_timeout%3D0"
        service = serve(*SHOP, "--store", store, "--deadline", 1, "--wait", 2)
        sale = {"id": "a", "event": "purchase", "item": service.decide(id="a").json()["items"][0]}
        wire.requests.clear()
        assert [service.track(sale).status_code, service.decide().status_code] == [503, 503]
        assert service.http.get("v1/placements/default/stats").status_code == 503
        assert [service.http.get(path).status_code for path in ("healthz", "livez")] == [503, 200]
        wire.mend()
        answer = eventually(lambda: service.track(sale).json().get("status"))
        assert answer in ("recorded", "duplicate")
        eventually(lambda: service.http.get("healthz").status_code == 200)
        eventually(lambda: service.get("stats")["funnel"]["slotwise"]["purchases"] == 1)


def test_windows_stand_still_while_a_read_hangs_though_it_succeeds_at_last(postgres):
    with Wire(postgres.new_database()) as wire, ThreadPoolExecutor(1) as pool:
        shop = sw.Ranker(CATALOG, 2, store=wire.url, wait=60, clock=(clock := Clock()))
        page, before = shop.decide(), wire.round_trips
        wire.answers.clear()
        reading = pool.submit(shop.stats)
        eventually(lambda: wire.round_trips > before)
        time.sleep(SLOW)
        clock.now += 100
        wire.mend()
        reading.result()
        assert shop.track(page.id, "purchase", page.items[0]) == "recorded"
        clock.now += 121  # its own wait, and as long again for retries
        assert shop.stats()["learned"] == 1


def test_a_store_that_is_always_slow_still_answers(postgres, monkeypatch):
    shop = sw.Ranker(CATALOG, 2, store=postgres.new_database(), wait=60)
    monkeypatch.setattr("slotwise.live.store.replica.SLOW", 0.05)
    exchange, exchanges = Store._exchange, count()

    def slowly(*arguments, **options):
        assert next(exchanges) < 100, "it reads for ever"
        time.sleep(0.06)
        return exchange(*arguments, **options)

    monkeypatch.setattr(Store, "_exchange", slowly)
    page = shop.decide()
    for event in ("click", "purchase"):
        assert shop.track(page.id, event, page.items[0]) == "recorded"


def test_a_replica_that_freezes_in_the_middle_of_a_write_holds_nothing(postgres):
    url = postgres.new_database()
    with Wire(url) as wire, ThreadPoolExecutor(1) as pool:
        frozen, other = (sw.Ranker(CATALOG, 2, store=each) for each in (wire.url, url))
        key, before = frozen.decide().id, wire.round_trips
        wire.answers.clear()
        recording = pool.submit(frozen.record, key, None)
        eventually(lambda: wire.round_trips > before)
        assert other.record(key, None) == "recorded"
        wire.mend()
        assert recording.result() == "duplicate"  # its write rested on a row that had changed
    assert other.stats()["learned"] == 1


def test_a_connection_that_the_server_closed_while_idle_costs_no_request(postgres):
    shop = sw.Ranker(CATALOG, 2, store=(url := postgres.new_database()))
    others = "pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()"
    assert run_sql(url, f"SELECT pg_terminate_backend(pid, 5000) FROM {others}") == [(True,)]
    assert shop.decide().items
