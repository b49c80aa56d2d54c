"""A tracking session that is many times longer than what a server keeps of it."""

from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest

from sfilter import Estimator
from sfilter.server.embedded import embedded_server
from sfilter.server.page_source import PageSource
from sfilter.sessions import Target
from sfilter.storage import rows as stored_rows
from sfilter_api.archive import SessionArchive
from sfilter_client import Client, ConflictError, LimitError, NotFoundError, Observation, joined
from tests.support.drifting import drifting, p0
from tests.support.laws import bits
from tests.support.service import RABI, metric, same_posterior
from tests.support.stores import tamper

KEPT = 8
SPEC = drifting(1) | {"filter": {"particles": 200}}


@pytest.fixture(autouse=True)
def short_memory(monkeypatch):
    for module in ("live", "session"):
        monkeypatch.setattr(f"sfilter.sessions.{module}.KEPT_ROWS", KEPT)


@pytest.fixture
def decoded(monkeypatch):
    """The rows that are read from a store."""
    read, decode = [], stored_rows.to_observation
    monkeypatch.setattr(stored_rows, "to_observation", lambda x: (read.append(x), decode(x))[1])
    return read


@contextmanager
def served(store_url):
    with embedded_server(store_url) as server, Client(server.address) as client:
        yield server, client


def sweep(start, stop):
    rng, times = np.random.default_rng(start), {x: 0.3 * (x % 11) for x in range(start, stop)}
    return [
        Observation(t, 0.0, 10, rng.binomial(10, p0(0.3, t, 0)), key=f"k{x}", clock=100.0 * x)
        for x, t in times.items()
    ]


def estimator_after(rows):
    return Estimator.restore(SPEC, rows)


def same(session, estimator):
    return same_posterior(session, estimator) and session.track() == estimator.track()


def test_old_rows_leave_memory_and_are_read_from_the_store(store_url, monkeypatch):
    monkeypatch.setattr("sfilter_api.convert.counts.MAX_HISTORY_PAGE", 7)
    rows = sweep(0, 50)
    with served(store_url) as (server, client):
        session = client.create_session("q0", SPEC)
        for row in rows:
            session.observe_many([row])
        assert len(server.sessions.holder("q0").live.estimator._ledger.history) == KEPT
        assert bits(session.history()) == bits(session.export().history) == bits(rows)
        assert session.history(38, 45) == rows[38:45]
        assert PageSource(server.sessions).view("q0").history(3, 9) == rows[3:9]
        log = server.sessions.export(Target("q0")).history
        assert (log[-1], log[::-20], log[9:3]) == (rows[-1], rows[::-20], [])
        assert same(session, estimator_after(rows))


def test_a_repeat_of_a_forgotten_row_counts_once(store_url):
    with served(store_url) as (_, client):
        session = client.create_session("q0", SPEC)
        answered, withdrawn, waiting = (session.suggest() for _ in range(3))
        session.withdraw(withdrawn.id)
        session.observe(answered, zeros=4, clock=0, key="both")
        session.observe_many(sweep(1, 40))
    with served(store_url) as (_, client):
        session = client.session("q0")
        for experiment in (answered, answered.id):
            assert session.observe(experiment, zeros=4, clock=0).duplicates == 1
        again = {"t": answered.t, "theta": answered.theta, "shots": answered.shots, "key": "both"}
        for experiment in (None, waiting):
            assert session.observe(experiment, zeros=4, clock=4000, **again).duplicates == 1
        with pytest.raises(ConflictError, match="experiment_id: 1 was already observed"):
            session.observe(answered, zeros=5, clock=4000)
        with pytest.raises(ConflictError, match="key: 'k1' was already observed"):
            session.observe_many([*sweep(40, 41), replace(sweep(1, 2)[0], t=9.0)])
        with pytest.raises(NotFoundError):
            session.observe(withdrawn, zeros=4, clock=4000)
        progress = session.observe_many(sweep(1, 45))
        assert (progress.observations, progress.duplicates) == (45, 39)
        assert session.observe(t=1, shots=10, zeros=4, key="1", clock=4500).duplicates == 0
        assert session.observe(waiting, zeros=4, clock=4600).observations == 47
        assert same(session, estimator_after(session.history()))


def test_a_loop_never_searches_the_log(store_url, monkeypatch):
    monkeypatch.setattr("sfilter.storage.Store.identified", lambda *_: pytest.fail("searched"))
    with served(store_url) as (_, client):
        session = client.create_session("q0", SPEC)
        with session.loop(3 * KEPT) as loop:
            for experiment in loop:
                loop.observe(zeros=5, clock=experiment.id)
        assert session.info().observations == 3 * KEPT


@pytest.mark.parametrize("how", ["import", "batch"])
def test_many_rows_are_in_a_snapshot_before_the_answer(store_url, decoded, monkeypatch, how):
    monkeypatch.setattr("sfilter.sessions.Upkeep.after_answer", lambda *_, **__: None)
    rows = joined(sweep(0, 40))
    with served(store_url) as (_, client):
        if how == "import":
            client.import_session(SessionArchive("q0", SPEC, rows))
        else:
            client.create_session("q0", SPEC).observe_many(rows)
        assert tamper(store_url, "SELECT observations FROM sfilter_snapshots") == [(40,)]
    with served(store_url) as (_, client):
        assert same(client.session("q0"), estimator_after(rows))
    assert len(decoded) == 1


@pytest.mark.parametrize(
    ("change", "rebuilds"), [("substr(snapshot, 1, 99)", 1), ("NULL", 0)], ids=["damaged", "lost"]
)
def test_without_a_snapshot_the_log_is_replayed_in_stretches(
    store_url, monkeypatch, change, rebuilds
):
    # A table is taken in the order of its clocks, so one that was split would give other bits.
    rows = [*sweep(0, 5), *joined(sweep(5, 25)[::-1]), *sweep(25, 70)]
    with served(store_url) as (_, client):
        client.import_session(SessionArchive("q0", SPEC, rows))
    tamper(store_url, f"UPDATE sfilter_snapshots SET snapshot = {change}")
    expected, restore, lengths = estimator_after(rows), Estimator.restore, []

    def watched(spec, history, **rest):
        lengths.append(len(history))
        return restore(spec, history, **rest)

    monkeypatch.setattr(Estimator, "restore", watched)
    with served(store_url) as (server, client):
        assert same(client.session("q0"), expected)
        assert metric(server, "sfilter_snapshot_rebuilds_total") == rebuilds
        assert tamper(store_url, "SELECT snapshot FROM sfilter_snapshots") == [
            (expected.snapshot(),)
        ]
    assert sorted(lengths)[-2:] == [KEPT + 1, 25]


@pytest.mark.parametrize("store_url", ["postgresql"], indirect=True)
def test_two_servers_catch_up_on_each_other_from_the_tail(store_url, decoded):
    rows = sweep(0, 80)
    with served(store_url) as (_, one), served(store_url) as (_, two):
        sessions = one.import_session(SessionArchive("q0", SPEC, rows[:40])), two.session("q0")
        for number, start in enumerate(range(40, 80, 2)):
            decoded.clear()
            sessions[number % 2].observe_many(rows[start : start + 2])
            assert len(decoded) <= KEPT + 1
        for session in sessions:
            assert session.observe_many(rows).duplicates == 80
            assert same(session, estimator_after(rows))


def test_the_history_limit_stops_only_constant_sessions_and_imports(store_url, monkeypatch):
    for module in ("estimator.ledger", "server.requests"):
        monkeypatch.setattr(f"sfilter.{module}.MAX_OBSERVATIONS", 20)
    with served(store_url) as (_, client):
        with pytest.raises(LimitError, match="at most 20 observations"):
            client.create_session("constant", RABI).observe_many(sweep(0, 21))
        client.create_session("q0", SPEC).observe_many(sweep(0, 30))
    with served(store_url) as (_, client):
        archive = client.session("q0").export()
        assert archive.history == sweep(0, 30)
        with pytest.raises(LimitError, match="an import holds at most 20 observations, not 30"):
            client.import_session(archive, "copy")
        latest = client.import_session(replace(archive, history=archive.history[-20:]), "copy")
        assert latest.observe_many(sweep(30, 31)).observations == 21
