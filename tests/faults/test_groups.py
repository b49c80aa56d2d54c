"""Groups on real servers that are killed, stopped, and share a store."""

import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from sfilter import Estimator
from sfilter.storage import open_store
from sfilter_client import Client
from tests.support.forked import ForkedServer
from tests.support.service import RABI, eventually, measure, reference, same_posterior

SPECS = {f"q{n:02}": RABI | {"seed": n} for n in range(16)}


def created(client):
    for name, spec in SPECS.items():
        client.create_session(name, spec)
    return client.group(SPECS)


def test_a_kill_loses_no_row(store_url):
    steps, done = 25, []

    def instrument(group):
        experiments = group.suggest()
        for _ in range(steps):
            zeros = {name: measure(each) for name, each in experiments.items()}
            experiments = group.step(experiments, zeros=zeros)
            done.append(experiments)

    with (
        ForkedServer(store_url, "--workers", 2, "--snapshot-every", 7) as server,
        Client(server.address) as client,
        ThreadPoolExecutor(1) as pool,
    ):
        group = created(client)
        running = pool.submit(instrument, group)
        eventually(lambda: len(done) >= 10)
        acknowledged = len(done)
        server.kill()
        with open_store(store_url) as store:
            (stored,) = {record.observations for record in store.find_all(list(SPECS))}
        assert stored >= acknowledged
        server.start()
        running.result(120)
        for name, session in group.sessions.items():
            assert same_posterior(session, reference(steps, SPECS[name]))
            assert len(session.outstanding()) == 1


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGTERM")
def test_a_drain_saves_the_filters_of_a_group(tmp_path):
    url = f"sqlite:///{tmp_path / 'sessions.db'}"
    with ForkedServer(url, "--workers", 2) as server, Client(server.address) as client:
        created(client).observe(t=1.0, shots=5, zeros=dict.fromkeys(SPECS, 2))
        assert server.terminate() == 0
    assert not [event for event in server.logs if event.get("level") != "info"]
    with open_store(url) as store:
        assert {store.load(name).snapshot_at for name in SPECS} == {1}


def test_overlapping_groups_on_two_servers_take_turns(postgres):
    url, names, rounds = postgres.new_database(), list(SPECS), 6
    with (
        ForkedServer(url, "--workers", 2) as first,
        ForkedServer(url, "--workers", 0) as second,
        Client(first.address) as one,
        Client(second.address) as two,
    ):
        created(one)

        def send(client, order):
            group = client.group(order)
            for _ in range(rounds):
                experiments = group.suggest()
                group.observe(experiments, zeros={x: measure(y) for x, y in experiments.items()})

        def send_alone():
            for _ in range(rounds):
                two.session("q05").observe(t=1.0, shots=5, zeros=2)

        with ThreadPoolExecutor(4) as pool:
            callers = (one, names), (two, names[::-1]), (two, names[3:8])
            running = [pool.submit(send, *each) for each in callers] + [pool.submit(send_alone)]
            for each in running:
                each.result(120)
        for name, calls in (("q00", 2), ("q04", 3), ("q05", 4)):
            history = one.session(name).history()
            assert len(history) == calls * rounds
            for client in (one, two):
                assert same_posterior(client.session(name), Estimator.restore(SPECS[name], history))
    # Waiting for a lock is no failure, and a deadlock would be logged as one.
    assert not [x for x in first.logs + second.logs if x.get("level") != "info"]
