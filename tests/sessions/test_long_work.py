"""Work that would take long stops when it has no use, and leaves nothing behind."""

import logging
import threading
from contextlib import contextmanager
from dataclasses import replace
from functools import cache

import grpc
import numpy as np
import pytest

from sfilter import Estimator
from sfilter.estimator.assembly import assemble
from sfilter.kernels.interruption import InterruptionError, current_check
from sfilter.server.embedded import embedded_server
from sfilter.sessions import Counts, Step, Target
from sfilter.sessions.live import revive
from sfilter.spec import Spec
from sfilter.storage import open_store
from sfilter_api.archive import SessionArchive
from sfilter_api.convert import counts
from sfilter_api.v1 import service_pb2 as pb
from sfilter_client import Client, NotFoundError, Observation, joined
from tests.support.service import RABI, eventually, metric, raw_stub, reference, run, same_posterior
from tests.support.stores import tamper

HEAVY = RABI | {"filter": {"particles": 100_000}}
TRACKING = HEAVY | {"drift": {"omega": {"rate": 1e-3}}}
Code = grpc.StatusCode


@cache
def scan(count=8000):
    return [Observation(1 + 1e-4 * n, 0.0, 20, 9 + n % 3, clock=float(n)) for n in range(count)]


@cache
def batch(as_table=False):
    rows = counts.observations_to_messages(joined(scan()) if as_table else scan())
    return pb.ObserveBatchRequest(session="q0", observations=rows)


@contextmanager
def served(store_url=None):
    with (
        embedded_server(store_url) as server,
        Client(server.address) as client,
        raw_stub(server.address) as stub,
    ):
        yield server, client, stub


@pytest.fixture
def logged(caplog, monkeypatch):
    """Waits for an event about this kind of work in session q0."""
    monkeypatch.setattr("sfilter.sessions.work._BUSY_AFTER", 0.2)
    caplog.set_level(logging.INFO, "sfilter")

    def find(message, work):
        return eventually(
            lambda: [x for x in caplog.records if x.message == message and x.work == work]
        )[0]

    return find


def is_idle(server):
    return eventually(lambda: metric(server, "sfilter_calls_in_progress") == 0)


@pytest.mark.parametrize(
    ("spec", "as_table"),
    [(HEAVY, False), (HEAVY, True), (TRACKING, False), (TRACKING, True)],
    ids=["rows", "table", "drift", "drift table"],
)
def test_a_cancelled_batch_stops_and_leaves_no_trace(logged, spec, as_table):
    first, last = Observation(1.0, 0.0, 1, 1, clock=-2.0), Observation(2.0, 0.0, 1, 0, clock=-1.0)
    with served() as (server, client, stub):
        session = client.create_session("q0", spec)
        session.observe_many([first])
        call = stub.ObserveBatch.future(batch(as_table))
        assert logged("session busy", "batch").session == "q0"
        assert len(session.history()) == 1
        call.cancel()
        assert is_idle(server)
        assert session.observe_many([last]).observations == 2
        found = server.sessions.holder("q0").live.estimator
        assert all(
            map(
                np.array_equal,
                found.particles(),
                Estimator.restore(spec, [first, last]).particles(),
            )
        )


def test_a_batch_stops_at_its_deadline():
    with served() as (_, client, stub):
        session = client.create_session("q0", HEAVY)
        assert stub.ObserveBatch.future(batch(True), timeout=0.5).code() is Code.DEADLINE_EXCEEDED
        assert session.observe(t=1, shots=1, zeros=1).observations == 1


def test_only_its_own_deletion_stops_a_batch(logged):
    with served() as (_, client, stub):
        client.create_session("q0", HEAVY)
        call = stub.ObserveBatch.future(batch(True))
        logged("session busy", "batch")
        stale = pb.DeleteSessionRequest(session="q0", session_uid="another")
        assert stub.DeleteSession.future(stale, timeout=30).code() is Code.NOT_FOUND
        assert not call.done()
        client.delete_session("q0")
        assert (call.code(), call.details()) == (Code.UNAVAILABLE, "session 'q0' is being deleted")
        assert same_posterior(run(client.create_session("q0", RABI), 3), reference(3))


def test_a_deletion_through_another_server_stops_a_batch(logged, postgres):
    url = postgres.new_database()
    with served(url) as (_, client, stub), served(url) as (_, other, _):
        client.create_session("q0", HEAVY)
        call = stub.ObserveBatch.future(batch(True), timeout=60)
        logged("session busy", "batch")
        other.delete_session("q0")
        assert call.code() in (Code.UNAVAILABLE, Code.NOT_FOUND)


def test_a_drain_stops_a_batch_and_saves_what_came_before(logged, tmp_path, monkeypatch):
    monkeypatch.setattr("sfilter.server.server._BATCH_GRACE_SECONDS", 0)
    url = f"sqlite:///{tmp_path / 'sessions.db'}"
    with served(url) as (server, client, stub):
        client.create_session("q0", HEAVY).observe(t=1, shots=1, zeros=1)
        call = stub.ObserveBatch.future(batch(True))
        logged("session busy", "batch")
        assert server.close()
        assert (call.code(), call.details()) == (Code.UNAVAILABLE, "the server is shutting down")
    with open_store(url) as store:
        assert (store.find("q0").observations, store.load("q0").snapshot_at) == (1, 1)


def test_a_cancelled_import_stops_and_frees_its_name(logged):
    archive = SessionArchive("q0", HEAVY, joined(scan()))
    parts = [
        pb.ImportSessionRequest(header=counts.archive_header(archive)),
        pb.ImportSessionRequest(observations=batch(True).observations),
    ]
    with served() as (server, client, stub):
        call = stub.ImportSession.future(iter(parts))
        logged("session busy", "import")
        call.cancel()
        assert is_idle(server)
        with pytest.raises(NotFoundError):
            client.session("q0")
        client.create_session("q0", RABI)


def test_a_deletion_stops_a_replay(logged, tmp_path):
    url = f"sqlite:///{tmp_path / 'sessions.db'}"
    with open_store(url) as store:
        store.create("q0", HEAVY, history=joined(scan()))
    with served(url) as (_, client, stub):
        call = stub.GetTree.future(pb.GetTreeRequest(session="q0"))
        logged("session busy", "replay")
        client.delete_session("q0")
        assert call.code() is Code.UNAVAILABLE


@pytest.mark.parametrize("drift", [{}, {"drift": TRACKING["drift"]}], ids=["constant", "drift"])
def test_replays_that_are_stopped_add_up(store_url, monkeypatch, drift):
    """Each server drains after five rows. The snapshot that was there is of no use."""
    spec, rows = RABI | drift, [replace(row, t=0.3 * n) for n, row in enumerate(scan(23))]
    with open_store(store_url) as store:
        store.save_snapshot(store.create("q0", spec, history=rows).id, len(rows), b"damaged")
    replayed, advance = [], Estimator._advance
    monkeypatch.setattr("sfilter.sessions.live.KEPT_ROWS", 3)
    monkeypatch.setattr("sfilter.sessions.work._ASK_EVERY", 0)

    def advance_until_the_drain(estimator, table):
        advance(estimator, table)
        replayed.extend(table)
        if len(replayed) % 5 == 0:
            server.sessions.halt()

    with monkeypatch.context() as patch:
        patch.setattr(Estimator, "_advance", advance_until_the_drain)
        for done in (5, 10, 15, 20):
            with embedded_server(store_url) as server, pytest.raises(InterruptionError):
                server.sessions.view(Target("q0"))
            assert tamper(store_url, "SELECT observations FROM sfilter_snapshots") == [(done,)]
        with embedded_server(store_url) as server:
            posterior = server.sessions.view(Target("q0")).posterior
    assert replayed == rows
    assert same_posterior(posterior, Estimator.restore(spec, rows))


def test_a_single_row_outlives_its_caller(monkeypatch):
    monkeypatch.setattr("sfilter.sessions.work._ASK_EVERY", 0)
    with served() as (server, client, _):
        session = client.create_session("q0", RABI)
        gone = Target("q0", is_wanted=lambda: False)
        server.sessions.step(gone, Step(counts=Counts(2, shots=5, t=1.0)))
        assert session.info().observations == 1


@pytest.mark.parametrize("with_a_row", [False, True], ids=["a read", "a row"])
def test_a_replay_outlives_its_caller(tmp_path, monkeypatch, with_a_row):
    monkeypatch.setattr("sfilter.sessions.work._ASK_EVERY", 0)
    url = f"sqlite:///{tmp_path / 'sessions.db'}"
    with open_store(url) as store:
        store.create("q0", RABI, history=joined(scan(5)))
    with served(url) as (server, client, stub):

        def revive_once_the_caller_has_left(*arguments):
            loading.set()
            assert has_left.wait(30)
            return revive(*arguments)

        loading, has_left = threading.Event(), threading.Event()
        monkeypatch.setattr("sfilter.sessions.session.revive", revive_once_the_caller_has_left)
        if with_a_row:
            (row,) = counts.observations_to_messages(scan(1))
            call = stub.Observe.future(pb.ObserveRequest(session="q0", observation=row))
        else:
            call = stub.GetTree.future(pb.GetTreeRequest(session="q0"))
        assert loading.wait(30)
        assert call.cancel()
        # The cancellation goes down the same connection first.
        stub.GetSession(pb.GetSessionRequest(session="q0"), timeout=30)
        has_left.set()
        assert is_idle(server)
        assert server.sessions.holder("q0").live
        assert client.session("q0").info().observations == 5 + with_a_row


@pytest.mark.parametrize(
    "spec", [RABI, RABI | {"drift": TRACKING["drift"]}], ids=["still", "drift"]
)
@pytest.mark.parametrize("how", ["batch", "import", "replay"])
def test_a_table_is_in_a_snapshot_before_the_answer(tmp_path, spec, how):
    url, rows = f"sqlite:///{tmp_path / 'sessions.db'}", [*joined(scan(4)), scan(5)[-1]]
    if how == "replay":
        with open_store(url) as store:
            store.create("q0", spec, history=rows)
    with served(url) as (_, client, _):
        if how == "batch":
            client.create_session("q0", spec).observe_many(rows)
        elif how == "import":
            client.import_session(SessionArchive("q0", spec, rows))
        else:
            client.session("q0").tree()
        assert tamper(url, "SELECT observations FROM sfilter_snapshots") == [(5,)]
        client.session("q0").observe(t=1, shots=1, zeros=1, clock=9.0)
        assert tamper(url, "SELECT observations FROM sfilter_snapshots") == [(5,)]


def test_a_reader_does_not_wait_for_the_batch_that_loaded_its_session(monkeypatch):
    with served() as (server, client, stub):
        client.create_session("q0", HEAVY)
        server.sessions.evict(server.sessions.holder("q0"))
        loading = threading.Event()

        def revive_once_the_reader_waits(*arguments):
            loading.set()
            eventually(lambda: metric(server, "sfilter_calls_in_progress") == 2)
            return revive(*arguments)

        monkeypatch.setattr("sfilter.sessions.session.revive", revive_once_the_reader_waits)
        call = stub.ObserveBatch.future(batch(True))
        assert loading.wait(30)
        assert stub.GetHistory(pb.GetHistoryRequest(session="q0"), timeout=30).total == 0
        assert call.cancel()


@pytest.mark.parametrize("noise", [{}, {"noise": {"outliers": "learn"}}], ids=["plain", "noisy"])
def test_a_likelihood_in_shares_has_the_same_bits_and_can_be_stopped(monkeypatch, noise):
    parts = assemble(Spec.parse(RABI | noise))
    (model,), rows = parts.filter.models, parts.form.rows(scan(50))
    positions = model.prior.sample(1001, np.random.default_rng(0))
    whole = model.likelihood.log_likelihood(positions, rows)
    monkeypatch.setattr("sfilter.models.likelihood._BETWEEN_CHECKPOINTS", 1)
    checks = []
    token = current_check.set(lambda: checks.append(True))
    try:
        assert np.array_equal(model.likelihood.log_likelihood(positions, rows), whole)
    finally:
        current_check.reset(token)
    assert len(checks) > 1001 // 256
