"""Reading a part of a long log, at a cost that does not grow with it."""

import pytest

from sfilter.storage import (
    Change,
    StoreError,
    StoreUnavailableError,
    Suggestion,
    open_store,
    sqlite,
)
from sfilter.storage import postgres as driver
from sfilter_api.errors import NotFoundError
from sfilter_api.values import Experiment, Observation
from tests.support.stores import tamper

ENDLESS = {"drift": {"f": {"rate": 0.1}}}


def row(number):
    """Odd rows answer a suggestion, and all have a key."""
    identity = (
        {"experiment_id": number, "key": f"a{number}"} if number % 2 else {"key": str(number)}
    )
    return Observation(number, 0, 5, 2, clock=number, **identity)


def aged(store, name, rows, spec=ENDLESS):
    """The suggestion 0 is never answered."""
    asked = [Suggestion(Experiment(x, 1, 0, 5), f"r{x}") for x in (0, *range(1, rows, 2))]
    return store.append(store.create(name, spec), Change(list(map(row, range(rows))), asked))


@pytest.mark.parametrize(("snapshot_at", "start"), [(0, 30), (10, 30), (45, 44), (50, 49)])
def test_a_tail_begins_at_the_snapshot_unless_that_is_far(store, snapshot_at, start):
    store.save_snapshot(aged(store, "q0", 50).id, snapshot_at, b"state")
    stored = store.load("q0", tail=20)
    assert (stored.start, stored.history) == (start, store.load("q0").history[start:])


def test_a_session_without_drift_is_always_loaded_whole(store):
    aged(store, "q0", 50, {})
    assert len(store.load("q0", tail=20).history) == 50


def test_rows_are_found_by_id_or_key_within_their_session(store):
    record, _ = aged(store, "q0", 1200), aged(store, "other", 1300)
    assert store.identified(record, {"7", 8, "1250", "\0", -1}) == []
    found = store.identified(record, [x if x % 2 else str(x) for x in range(1200)])
    assert sorted(found, key=lambda each: each.t) == store.history(record, 0, 5000)
    assert len(found) == 1200
    assert store.identified(record, ["a9", 9, "a7", "a1251"]) == [row(7), row(9)]


def test_the_keys_of_a_store_that_lacks_their_index_get_it(store_url):
    with open_store(store_url) as store:
        record = aged(store, "q0", 10)
    tamper(store_url, "DROP INDEX sfilter_keys")
    with open_store(store_url) as store:
        assert store.identified(record, ["a7"]) == [row(7)]
    tamper(store_url, "DROP INDEX sfilter_keys")  # Fails unless it is back.


def test_a_page_with_a_gap_or_of_a_deleted_session_is_refused(store, store_url):
    record = aged(store, "q0", 50)
    tamper(store_url, "DELETE FROM sfilter_observations WHERE number = 15")
    assert store.history(record, 15, 20) == list(map(row, range(15, 20)))
    with pytest.raises(StoreError, match="damaged: it holds 9 of its 10"):
        store.history(record, 10, 20)
    store.delete("q0")
    aged(store, "q0", 50)
    with pytest.raises(NotFoundError):
        store.history(record, 0, 10)


@pytest.fixture
def work(monkeypatch):
    """What each query costs: SQLite's instructions, or the pages that PostgreSQL reads."""
    costs, on_sqlite, on_postgres = [], sqlite._Transaction.query, driver._Transaction.query

    def count_instructions(transaction, *query):
        transaction._connection.set_progress_handler(lambda: costs.append(1), 10)
        try:
            return on_sqlite(transaction, *query)
        finally:
            transaction._connection.set_progress_handler(None, 0)

    def count_pages(transaction, statement, *parameters):
        explained = f"EXPLAIN (ANALYZE, BUFFERS, FORMAT JSON) {statement}"
        plan = on_postgres(transaction, explained, *parameters)[0][0][0]["Plan"]
        costs.append(plan["Shared Hit Blocks"] + plan["Shared Read Blocks"])
        return on_postgres(transaction, statement, *parameters)

    monkeypatch.setattr(sqlite._Transaction, "query", count_instructions)
    monkeypatch.setattr(driver._Transaction, "query", count_pages)

    def of(read):
        read()  # PostgreSQL's first reader clears away dead rows.
        costs.clear()
        read()
        return sum(costs)

    return of


def test_reads_cost_an_old_session_no_more_than_a_young_one(store, store_url, work):
    young, _ = aged(store, "young", 600), aged(store, "other", 2000)
    if store.shared:
        tamper(store_url, "ANALYZE")  # In a large store, statistics long miss a new session.
    old = aged(store, "old", 12_000)
    if store.shared:
        tamper(store_url, "VACUUM")
    for read in (
        lambda record: store.load(record.name, tail=10),
        lambda record: store.history(record, 300, 310),
        lambda record: store.identified(record, [7]),
        lambda record: store.identified(record, ["8", "new", "a11", 9]),
    ):
        costs = [work(lambda read=read, record=record: read(record)) for record in (young, old)]
        assert costs[1] <= 1.5 * costs[0] + 5
    assert store.load("old", tail=10).outstanding == [Experiment(0, 1, 0, 5)]


@pytest.mark.parametrize("store_url", ["postgresql"], indirect=True)
def test_only_a_deletion_may_outlast_the_time_limit(store_url, monkeypatch):
    with open_store(store_url) as store:
        kept, _ = store.create("kept", {}), store.create("q0", {})
    tamper(
        store_url,
        "CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql"
        " AS 'BEGIN PERFORM pg_sleep(1); RETURN NULL; END';"
        "CREATE TRIGGER slow AFTER DELETE OR UPDATE ON sfilter_sessions EXECUTE FUNCTION slow()",
    )
    monkeypatch.setattr(driver, "STATEMENT_SECONDS", 0.5)
    monkeypatch.setattr(driver, "SILENCE_SECONDS", 0.8)
    with open_store(store_url) as store:
        store.delete("q0")
        with pytest.raises(StoreUnavailableError):
            store.append(kept, Change([row(0)]))
        assert store.page(limit=5) == [kept]
