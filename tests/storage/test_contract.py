"""What both kinds of store promise."""

import struct
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np
import pytest

from sfilter.storage import (
    REMEMBERED_REQUESTS,
    Change,
    StaleSessionError,
    StoreError,
    StoreUnavailableError,
    Suggestion,
    open_store,
    schema,
)
from sfilter_api.errors import ConflictError, LimitError, NotFoundError
from sfilter_api.values import Experiment, Observation
from tests.support.laws import bits
from tests.support.stores import tamper

SPEC = {"model": "rge", "seed": 2**63 - 1, "label": "λ\0", "prior": {"z": 0.1, "a": 1e-300}}
AWKWARD_TEXT = ["'; DROP TABLE sfilter_sessions; --", "100% ?s %s", "tab\t\\N\n", "Ω🙂"]


def counts(number, **fields):
    return Observation(float(number), 0.5, 10, number % 11, **fields)


def experiment(number):
    return Experiment(number, number / 3, -0.25, 3)


def suggestions(numbers, request_id=""):
    return [Suggestion(experiment(number), request_id) for number in numbers]


def test_a_session_comes_back_whole_after_reopening(store_url):
    with open_store(store_url) as store:
        record = store.create("q0", SPEC, request_id="first")
        record = store.append(record, Change(suggestions=suggestions([1, 2, 3])))
        history = [counts(7, experiment_id=2), counts(1, key="mine"), counts(4)]
        record = store.append(record, Change(history, suggestions([4]), withdrawals=[3]))
        store.save_snapshot(record.id, 3, b"\0filter\xff")
    with open_store(store_url) as store:
        stored = store.load("q0")
        store.create("idle", SPEC)
        assert store.awaited() == {record.id}
    assert stored.record == record
    assert (record.observations, record.shots, record.suggested) == (3, 30, 4)
    assert (stored.record.spec, stored.record.request_id) == (SPEC, "first")
    assert list(stored.record.spec["prior"]) == ["z", "a"]
    assert stored.history == history
    assert stored.outstanding == [experiment(1), experiment(4)]
    assert (stored.snapshot_at, stored.snapshot) == (3, b"\0filter\xff")


@pytest.mark.parametrize("batch", [1, 1000])
def test_floats_keep_every_bit(store, batch):
    drawn = np.frombuffer(np.random.default_rng(0).bytes(8 * 40), dtype=np.float64)
    edges = [0.0, -0.0, 5e-324, 1.7976931348623157e308, 0.1 + 0.2, 2.0**53 + 2, 3.0]
    values = [*edges, *drawn[np.isfinite(drawn)]]
    record = store.create("q0", SPEC)
    for start in range(0, len(values), batch):
        part = list(enumerate(values[start : start + batch], start + 1))
        observed = [Observation(x, x, np.int64(10**9), np.int64(0)) for _, x in part]
        suggested = [Suggestion(Experiment(number, x, x, 1)) for number, x in part]
        record = store.append(record, Change(observed, suggested))
    stored = store.load("q0")
    for settings in (stored.history, stored.outstanding):
        found = [struct.pack("dd", each.t, each.theta) for each in settings]
        assert found == [struct.pack("dd", x, x) for x in values]
        assert {type(each.t) for each in settings} == {float}
    assert {each.shots for each in stored.history} == {10**9}


@pytest.mark.parametrize("batch", [1, 1000])
def test_rows_of_every_kind_keep_every_bit(store, batch):
    history, waiting = [], []
    for x in (0.0, -0.0, 5e-324, -1.7976931348623157e308, 0.1 + 0.2, 2.0**53 + 2, 3.0):
        settings = dict.fromkeys(["zeros", "\0", *AWKWARD_TEXT], x) | {"basis": "00"}
        history += [
            Observation(0.0, 0.0, 1, zeros=0, settings=settings, clock=x),
            Observation(0.0, 0.0, 1, photons=0, clock=x),
            Observation(0.0, 0.0, 1, photons=2**62 + 1, settings=settings),
            Observation(0.0, 0.0, 1, value=x),
            Observation(0.0, 0.0, 1, value=complex(x, -x), error=x),
            Observation(0.0, 0.0, 1, counts=dict.fromkeys(["00", *settings], 0)),
            Observation(0.0, 0.0, 1, value=x, error=x, settings=settings, clock=x),
        ]
        waiting.append(Experiment(len(history), 0.0, 0.0, 1, settings))
    record = store.create("q0", SPEC, history=history, outstanding=waiting[1:])
    record = store.append(record, Change(suggestions=[Suggestion(waiting[0], "asked")]))
    for start in range(0, len(history), batch):
        record = store.append(record, Change(history[start : start + batch]))
    stored = store.load("q0")
    assert bits(stored.history) == bits(history * 2)
    assert bits(stored.outstanding) == bits(waiting)
    assert bits(stored.requests) == bits({"asked": waiting[0]})


def test_numpy_numbers_come_back_as_plain_ones(store):
    half = np.float32(0.5)
    row = Observation(0, 0, 1, photons=np.int64(3), settings={"x": half}, clock=half)
    store.create("q0", SPEC, history=[row])
    plain = Observation(0.0, 0.0, 1, photons=3, settings={"x": 0.5}, clock=0.5)
    assert bits(store.load("q0").history) == bits([plain])


@pytest.mark.parametrize("batch", [1, 4])
def test_the_marks_of_a_table_are_kept(store, batch):
    marks = [True, np.True_, False, False]
    history = [counts(number, with_next=mark) for number, mark in enumerate(marks)]
    record = store.create("q0", SPEC, history=history)
    for start in range(0, len(history), batch):
        record = store.append(record, Change(history[start : start + batch]))
    found = [row.with_next for row in store.load("q0").history]
    assert found == marks * 2
    assert {type(mark) for mark in found} == {bool}


def test_text_stays_text(store):
    for text in AWKWARD_TEXT:
        odd = text + "\0"
        record = store.create(text, SPEC, history=[counts(1, key=odd), counts(2, key=text)])
        store.append(record, Change([counts(3, key=odd * 2)], suggestions([1], odd)))
        stored = store.load(text)
        assert [each.key for each in stored.history] == [odd, text, odd * 2]
        assert stored.requests == {odd: experiment(1)}
        assert store.revision(odd) is None
    assert store.page(after="\0", limit=10) == store.page(limit=10)


def test_times_tell_of_creation_and_the_last_observation(store):
    before = datetime.now(UTC)
    created = store.create("q0", SPEC)
    suggested = store.append(created, Change(suggestions=suggestions([1])))
    assert suggested.last_observed is None
    observed = store.append(suggested, Change([counts(1)]))
    assert before <= observed.created == created.created <= observed.last_observed
    assert store.append(observed, Change(withdrawals=[1])).last_observed == observed.last_observed


def test_a_retried_request_finds_its_answer(store):
    last = REMEMBERED_REQUESTS + 10
    record = store.create("q0", SPEC)
    asked = [Suggestion(experiment(n), f"r{n}") for n in range(2, last)]
    record = store.append(record, Change(suggestions=asked))
    store.append(record, Change([counts(n, experiment_id=n) for n in range(3, last)]))
    requests = store.load("q0").requests
    assert requests["r2"] == experiment(2)
    assert requests[f"r{last - 1}"] == experiment(last - 1)
    assert "r3" not in requests
    assert len(requests) == REMEMBERED_REQUESTS + 1


def test_unknown_and_taken_names_are_refused(store):
    record = store.create("q0", SPEC)
    with pytest.raises(ConflictError, match="'q0' already exists"):
        store.create("q0", {}, history=[counts(1)])
    for call in (store.find, store.load, store.delete):
        with pytest.raises(NotFoundError, match="'Q0'"):
            call("Q0")
    assert store.find("q0") == record
    assert store.revision("q0") == record.revision


def test_a_stale_writer_changes_nothing(store):
    first = store.create("q0", SPEC)
    second = store.append(first, Change(suggestions=suggestions([1])))
    before = store.load("q0")
    with pytest.raises(StaleSessionError):
        store.append(first, Change([counts(1)], suggestions([2]), withdrawals=[1]))
    assert store.load("q0") == before
    assert store.revision("q0") == second.revision != first.revision


def test_a_new_session_of_the_same_name_is_another_session(store):
    old = store.create("q0", SPEC)
    store.delete("q0")
    new = store.create("q0", SPEC)
    with pytest.raises(StaleSessionError):
        store.append(old, Change([counts(1)]))
    with pytest.raises(NotFoundError):
        store.delete("q0", old.id)
    store.save_snapshot(old.id, 0, b"old")
    assert new.id != old.id
    assert store.revision("q0") != old.revision
    assert store.load("q0").snapshot is None


def test_deleting_leaves_no_row_and_spares_the_others(store, store_url):
    for name in ("gone", "kept"):
        store.create(name, SPEC, history=[counts(1)], outstanding=[experiment(1)], suggested=1)
    kept = store.load("kept")
    store.delete("gone")
    assert store.load("kept") == kept
    for table in ("sessions", "observations", "suggestions", "snapshots"):
        assert tamper(store_url, f"SELECT count(*) FROM sfilter_{table}") == [(1,)]


def test_a_change_that_fails_halfway_leaves_nothing(store):
    record = store.create("q0", SPEC, outstanding=[experiment(1)], suggested=1)
    before = store.load("q0")
    with pytest.raises(StoreError):
        store.append(record, Change([counts(1), counts(2)], suggestions([1])))
    assert store.load("q0") == before
    assert store.append(record, Change([counts(1)])).observations == 1


def test_an_import_is_whole_or_absent(store):
    history = [counts(number, experiment_id=number) for number in range(1, 20_101)]
    waiting = [experiment(20_102)]
    with pytest.raises(StoreError):
        store.create("q0", SPEC, history=history[:5], outstanding=waiting * 2)
    assert store.count() == 0
    record = store.create("q0", SPEC, history=history, outstanding=waiting, suggested=20_105)
    stored = store.load("q0")
    assert (stored.record, stored.history, stored.outstanding) == (record, history, waiting)
    assert record.suggested == 20_105


def test_a_snapshot_never_goes_back_or_runs_ahead_of_the_log(store):
    record = store.create("q0", SPEC, history=[counts(1), counts(2), counts(3)])
    for observations, offered, kept in [(2, b"a", b"a"), (1, b"b", b"a"), (4, b"c", b"a")]:
        store.save_snapshot(record.id, observations, offered)
        assert store.load("q0").snapshot == kept
    store.save_snapshot(record.id, 2, b"repaired")
    assert store.load("q0").snapshot == b"repaired"
    assert store.revision("q0") == record.revision


def test_revisions_and_records_are_read_in_bulk(store):
    first, second = (store.create(name, SPEC) for name in "ab")
    second = store.append(second, Change([counts(1)]))
    assert store.revisions() == {"a": first.revision, "b": second.revision}
    assert store.find_many(["b", "c"]) == [second]


def test_pages_follow_code_points(store):
    names = ["b", "A", "a-2", "a", "é", "Z", "a_1", "10"]
    for name in names:
        store.create(name, SPEC)
    pages = [store.page(limit=3)]
    while pages[-1]:
        pages.append(store.page(after=pages[-1][-1].name, limit=3))
    assert [len(page) for page in pages] == [3, 3, 2, 0]
    assert [record.name for page in pages for record in page] == sorted(names)


def test_racing_writers_leave_one_history_and_readers_see_whole_commits(store):
    store.create("q0", SPEC)

    def write(writer):
        for step in range(15):
            while True:
                stored = store.load("q0")
                assert len(stored.history) == len(stored.outstanding) == stored.record.suggested
                number = stored.record.observations + 1
                change = Change([counts(number, key=f"{writer}-{step}")], suggestions([number]))
                with suppress(StaleSessionError):
                    store.append(stored.record, change)
                    break

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write, range(4)))
    history = store.load("q0").history
    assert [each.t for each in history] == list(range(1, 61))
    assert len({each.key for each in history}) == 60


def test_racing_creators_cannot_pass_the_limit(store):
    together = threading.Barrier(8)

    def create(number):
        together.wait()
        with suppress(LimitError):
            return store.create(f"q{number}", SPEC, max_sessions=3)

    with ThreadPoolExecutor(8) as pool:
        made = [record for record in pool.map(create, range(8)) if record]
    assert len(made) == store.count() == 3
    with pytest.raises(ConflictError):
        store.create(made[0].name, SPEC, max_sessions=3)


def test_a_log_with_a_hole_is_reported(store, store_url):
    store.create("q0", SPEC, history=[counts(1), counts(2), counts(3)])
    tamper(store_url, "DELETE FROM sfilter_observations WHERE number = 2")
    with pytest.raises(StoreError, match="2 of its 3 observations"):
        store.load("q0")


def test_a_closed_store_says_so(store):
    store.close()
    with pytest.raises(StoreUnavailableError, match="closed"):
        store.count()


def test_a_migration_runs_once_and_whole(store_url, monkeypatch):
    with open_store(store_url) as store:
        record = store.create("q0", SPEC)
    released = schema.MIGRATIONS
    step = "CREATE TABLE sfilter_notes (note {bytes})"
    monkeypatch.setattr(schema, "MIGRATIONS", (*released, (step, "NOT SQL")))
    with pytest.raises(StoreError):
        open_store(store_url)
    assert tamper(store_url, "SELECT version FROM sfilter_format") == [(len(released),)]

    monkeypatch.setattr(schema, "MIGRATIONS", (*released, (step,)))
    for _ in range(2):
        with open_store(store_url) as store:
            assert store.find("q0") == record

    monkeypatch.undo()
    with pytest.raises(StoreError, match="from a newer sfilter"):
        open_store(store_url)
