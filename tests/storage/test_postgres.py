import threading
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, nullcontext

import psycopg
import pytest

from sfilter.storage import (
    Append,
    Change,
    StaleSessionError,
    StoreBusyError,
    StoreError,
    StoreUnavailableError,
    open_store,
)
from sfilter.storage import postgres as driver
from sfilter.storage.database import ConnectionLostError
from sfilter_api.errors import SfilterError
from sfilter_api.values import Observation
from tests.support.postgres import pgbouncer, run_sql
from tests.support.relay import Relay
from tests.support.service import eventually

FIRST = Observation(0.1 + 0.2, 0.0, 10, 3)
SECOND = Observation(2.0, 0.0, 10, 4)


@pytest.fixture
def store_url(postgres):
    return postgres.new_database()


@pytest.fixture
def relay(postgres):
    with Relay(postgres.port) as running:
        yield running


@pytest.fixture
def relayed(postgres, store_url, relay):
    with open_store(store_url.replace(str(postgres.port), str(relay.port))) as store:
        yield store


def alter_database(url, setting):
    run_sql(url, f"ALTER DATABASE {url.rpartition('/')[2]} SET {setting}")


def test_servers_may_start_together_on_an_empty_database(store_url):
    together = threading.Barrier(6)

    def start(number):
        together.wait()
        with open_store(store_url) as store:
            store.create(f"q{number}", {})

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(start, range(6)))
    assert run_sql(store_url, "SELECT count(*) FROM sfilter_sessions") == [(6,)]


def test_the_databases_own_settings_weaken_nothing(store_url):
    alter_database(store_url, "synchronous_commit = off")
    alter_database(store_url, "extra_float_digits = -5")
    alter_database(store_url, "default_transaction_isolation = serializable")
    with closing(driver.PostgresDatabase(store_url)) as database, database.writing() as transaction:
        assert transaction.query("SHOW synchronous_commit") == [("on",)]
        assert transaction.query("SHOW transaction_isolation") == [("read committed",)]
        assert transaction.query("SELECT ?::float8", FIRST.t) == [(FIRST.t,)]


def test_other_tables_may_share_the_database(store_url):
    run_sql(store_url, "CREATE TABLE sessions (name TEXT)")
    with open_store(store_url) as store:
        assert store.shared
        assert store.count() == 0


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ("UPDATE sfilter_format SET version = 99", "format 99, from a newer sfilter"),
        ("DROP TABLE sfilter_format", "not sfilter's"),
    ],
)
def test_a_newer_or_foreign_store_is_refused_untouched(store_url, change, reason):
    open_store(store_url).close()
    run_sql(store_url, change)
    # Every write takes a transaction id, even one that is rolled back.
    next_id = "SELECT pg_snapshot_xmax(pg_current_snapshot())::text"
    before = run_sql(store_url, next_id)
    with pytest.raises(StoreError, match=reason):
        open_store(store_url)
    assert run_sql(store_url, next_id) == before


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://nobody:hunter2@{address}/postgres",
        "postgresql://nobody@{address}/postgres?password=hunter2",
        "postgresql://postgres:hunter2@{address}/absent",
        "postgresql://postgres:hunter2@{address}/postgres?nonsense=1",
        "postgresql://postgres:hunter2%zz@{address}/postgres",
        "postgresql://postgres:hunter2%ff@{address}/postgres",
        "postgresql://postgres:a@hunter2@{address}/postgres",
        "postgresql://localhost:hunter2/a@{address}/postgres",
        "postgresql://localhost:hunter2/postgres",
        "postgresql://postgres:hunter2@[{address}/postgres",
    ],
)
def test_no_error_shows_the_password(postgres, url):
    with pytest.raises(SfilterError) as refusal:
        open_store(url.format(address=f"127.0.0.1:{postgres.port}"))
    assert "hunter2" not in "".join(traceback.format_exception(refusal.value))
    assert "\n" not in str(refusal.value)


def test_an_outage_fails_calls_and_the_first_one_after_it_works(postgres, store):
    record = store.create("q0", {})
    with postgres.down():
        for call in (store.count, lambda: store.append(record, Change([FIRST]))):
            with pytest.raises(StoreUnavailableError, match="cannot reach"):
                call()
    store.append(record, Change([SECOND]))
    assert store.load("q0").history == [SECOND]


def test_connections_closed_while_idle_go_unnoticed(store, store_url):
    record = store.create("q0", {})
    for call in (store.count, lambda: store.append(record, Change([FIRST]))):
        closed = run_sql(
            store_url,
            "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity"
            " WHERE application_name = 'sfilter' AND datname = current_database()",
        )
        assert closed == [(True,)]
        call()
    assert store.load("q0").history == [FIRST]


@pytest.mark.parametrize("how", ["lose request", "lose answer", "go silent"])
def test_a_lost_commit_takes_effect_exactly_once(relayed, relay, how, monkeypatch):
    monkeypatch.setattr(driver, "SILENCE_SECONDS", 0.7 if how == "go silent" else 20)

    def lost(write):
        relay.break_at(b"COMMIT\0", how)
        result = write()
        assert relay.trap is None
        return result

    record = lost(lambda: relayed.create("q0", {}, history=[FIRST]))
    record = lost(lambda: relayed.append(record, Change([SECOND])))
    stored = relayed.load("q0")
    assert (stored.record, stored.history) == (record, [FIRST, SECOND])
    lost(lambda: relayed.delete("q0"))
    assert relayed.count() == 0


def test_a_lost_commit_overtaken_by_another_server_is_not_called_stale(relayed, relay, store):
    """Stale would invite the caller to apply it again."""
    record = relayed.create("q0", {})
    relay.break_at(
        b"COMMIT\0", "lose answer", lambda: store.append(store.find("q0"), Change([SECOND]))
    )
    with pytest.raises(StoreUnavailableError, match="may have taken effect"):
        relayed.append(record, Change([FIRST]))
    assert store.load("q0").history == [FIRST, SECOND]


@pytest.mark.parametrize("overtaken", ["", "a", "b", "ab"])
@pytest.mark.parametrize("how", ["lose request", "lose answer"])
def test_a_groups_lost_commit_is_acknowledged_only_if_whole(relayed, relay, store, how, overtaken):
    appends = [Append.of(relayed.create(name, {}), Change([FIRST])) for name in "ab"]
    writing = relayed._database.writing

    def after_another_server(**options):
        if relay.trap is None:
            for name in overtaken:
                store.append(store.find(name), Change([SECOND]))
        return writing(**options)

    relayed._database.writing = after_another_server
    relay.break_at(b"COMMIT\0", how)
    is_committed = how == "lose answer" or not overtaken
    is_known = is_committed and overtaken != "ab"
    with nullcontext() if is_known else pytest.raises(StoreUnavailableError, match="may have"):
        relayed.append_together("ab", lambda _: appends)
    for name in "ab":
        assert store.load(name).history == [FIRST] * is_committed + [SECOND] * (name in overtaken)


def test_a_group_is_not_decided_twice_when_its_own_read_is_lost(store):
    record, calls = store.create("a", {}), []

    def decide(revisions):
        calls.append(revisions)
        if len(calls) == 1:
            raise ConnectionLostError("a member's read")
        return [Append.of(record, Change([FIRST]))]

    with pytest.raises(StoreUnavailableError, match="lost its connection"):
        store.append_together("a", decide)
    assert len(calls) == 1
    assert store.load("a").history == []


def test_a_silent_connection_does_not_cost_another_its_transaction(store_url, monkeypatch):
    monkeypatch.setattr(driver, "STATEMENT_SECONDS", 0.4)
    ping, is_silent, answers = driver._Connection.ping, threading.Event(), threading.Event()

    def first_is_silent(connection):
        if not is_silent.is_set():
            is_silent.set()
            answers.wait(10)
        ping(connection)

    with closing(driver.PostgresDatabase(store_url)) as database:
        monkeypatch.setattr(driver._Connection, "ping", first_is_silent)
        with pytest.raises(ConnectionLostError), database.writing():
            assert is_silent.wait(10)
            with database.writing() as healthy:
                time.sleep(0.6)
                found = healthy.query("SELECT 1")
            answers.set()
    assert found == [(1,)]


def test_a_held_lock_fails_the_write_in_bounded_time(store_url):
    with open_store(store_url) as store:
        record = store.create("q0", {})
        with psycopg.connect(store_url) as frozen:
            frozen.execute("SELECT * FROM sfilter_sessions FOR UPDATE")
            with pytest.raises(StoreBusyError, match="lock timeout"):
                store.append(record, Change([FIRST]))
            assert store.find("q0") == record
        assert store.append(record, Change([FIRST])).observations == 1


def test_a_lost_commit_that_then_meets_a_lock_is_not_called_busy(
    postgres, store_url, relay, monkeypatch
):
    """Busy would invite the caller to apply it again."""
    monkeypatch.setattr(driver, "WAIT_SECONDS", 0.05)
    url = store_url.replace(str(postgres.port), str(relay.port))
    with open_store(url) as store, psycopg.connect(store_url) as other:
        record = store.create("q0", {})
        lock = "SELECT * FROM sfilter_sessions FOR UPDATE"
        relay.break_at(b"COMMIT\0", "lose answer", lambda: other.execute(lock))
        with pytest.raises(StoreUnavailableError, match="may have taken effect"):
            store.append_together(["q0"], lambda _: [Append.of(record, Change([FIRST]))])


def test_only_a_server_that_has_frozen_loses_its_locks(store_url, monkeypatch):
    monkeypatch.setattr(driver, "STATEMENT_SECONDS", 0.2)
    monkeypatch.setattr(driver._Connection, "ping", lambda _: None)
    lock = "SELECT name FROM sfilter_sessions FOR UPDATE"
    with open_store(store_url) as store:
        store.create("q0", {})
        with pytest.raises(StoreUnavailableError), store._database.writing() as transaction:
            transaction.query(lock)
            assert run_sql(store_url, lock) == [("q0",)]


def test_spare_connections_are_given_back(store_url, monkeypatch):
    monkeypatch.setattr(driver, "UNUSED_SECONDS", 0.2)
    ours = (
        "SELECT count(*) FROM pg_stat_activity"
        " WHERE application_name = 'sfilter' AND datname = current_database()"
    )
    with open_store(store_url) as store:
        with store._database.reading(), store._database.reading(), store._database.reading():
            assert run_sql(store_url, ours) == [(3,)]
        eventually(lambda: store.count() == 0 and run_sql(store_url, ours) == [(1,)], 5)


def test_a_full_pooler_is_named_unless_a_connection_of_ours_comes_free(
    postgres, store_url, program, monkeypatch
):
    with (
        pgbouncer(program("pgbouncer"), postgres, pool_size=1) as port,
        open_store(store_url.replace(str(postgres.port), str(port))) as store,
        ThreadPoolExecutor(1) as thread,
    ):
        monkeypatch.setattr(driver, "CONNECT_SECONDS", 0.5)
        with store._database.reading():
            with pytest.raises(StoreUnavailableError, match="PgBouncer, its pool may be used up"):
                store.count()
            waiting = thread.submit(store.count)
            time.sleep(0.05)
        assert waiting.result() == 0


def test_a_restored_backup_cannot_fool_a_cache(postgres, store, store_url, tmp_path):
    backed_up = store.create("q0", {})
    postgres.run("pg_dump", "--format=custom", "--file", tmp_path / "dump", store_url)
    cached = store.append(backed_up, Change([FIRST]))
    postgres.run("pg_restore", "--clean", "--dbname", store_url, tmp_path / "dump")
    store.append(backed_up, Change([SECOND]))
    assert store.revision("q0") != cached.revision
    with pytest.raises(StaleSessionError):
        store.append(cached, Change([FIRST]))
