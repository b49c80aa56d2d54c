"""Steps that outlast every time limit of a shared store, which is shrunk to make them so."""

import logging
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import psycopg
import pytest

from sfilter import Estimator
from sfilter.server.embedded import embedded_server
from sfilter_client import Client, Observation, UnavailableError
from tests.support.service import RABI, eventually, metric, same_posterior

LIMIT = 0.4
SLOW = 9.0
"""A row at this time takes longer than the limit."""


@pytest.fixture
def url(postgres, monkeypatch):
    monkeypatch.setattr("sfilter.storage.postgres.STATEMENT_SECONDS", LIMIT)
    monkeypatch.setattr("sfilter.storage.postgres.WAIT_SECONDS", LIMIT / 4)
    advance = Estimator._advance

    def slowly(estimator, rows, *rest):
        # A replay has no ledger yet.
        if estimator.spec.label == "slow" and estimator.history() and rows and rows[0].t == SLOW:
            time.sleep(1.5 * LIMIT)
        advance(estimator, rows, *rest)

    monkeypatch.setattr(Estimator, "_advance", slowly)
    return postgres.new_database()


@pytest.fixture
def clients(url):
    with ExitStack() as stack:
        servers = [stack.enter_context(embedded_server(url)) for _ in range(2)]
        clients = [stack.enter_context(Client(each.address, timeout=2)) for each in servers]
        clients[0].create_session("a", RABI)
        clients[0].create_session("b", RABI | {"label": "slow"}).observe(t=1, shots=5, zeros=2)
        yield clients
        assert [metric(each, "sfilter_store_errors_total") for each in servers] == [0, 0]
        assert [metric(each, "sfilter_rpcs_total", code="UNAVAILABLE") for each in servers] == [
            None
        ] * 2


def as_a_group(client):
    client.group(["a", "b"]).observe(t=SLOW, shots=5, zeros={"a": 2, "b": 2})


def as_a_batch(client):
    client.session("b").observe_many([Observation(SLOW, 0, 5, 2)])


@pytest.mark.parametrize("send", [as_a_group, as_a_batch])
def test_a_long_step_finishes_while_another_server_sends_rows(clients, send):
    session, sent = clients[1].session("b"), 0
    with ThreadPoolExecutor(1) as thread:
        long = thread.submit(send, clients[0])
        while not long.done():
            sent += 1 - session.observe(t=1, shots=5, zeros=2).duplicates
            time.sleep(LIMIT / 4)
        long.result()
    history = session.history()
    assert sorted(row.t for row in history) == [1] * (1 + sent) + [SLOW]
    assert same_posterior(clients[0].session("b"), Estimator.restore(RABI, history))


def test_long_groups_that_overlap_both_finish(clients):
    with ThreadPoolExecutor(2) as threads:
        list(threads.map(as_a_group, clients))
    assert [row.t for row in clients[0].session("a").history()] == [SLOW] * 2


def test_a_wait_for_a_lock_ends_with_its_caller(url, caplog):
    caplog.set_level(logging.INFO)
    with embedded_server(url) as server, Client(server.address) as client:
        session = client.create_session("a", RABI)
        with psycopg.connect(url) as other, Client(server.address, timeout=0.5) as impatient:
            other.execute("SELECT * FROM sfilter_sessions FOR UPDATE")
            with pytest.raises(UnavailableError):
                impatient.session("a").observe(t=1, shots=5, zeros=2)
            eventually(lambda: any(getattr(x, "work", "") == "wait" for x in caplog.records), 5)
        assert session.observe(t=2, shots=5, zeros=2).observations == 1
        assert metric(server, "sfilter_store_errors_total") == 0
