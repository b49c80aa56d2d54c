"""Two servers on one PostgreSQL store, with nothing to keep a session on one of them."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from sfilter.estimator import Estimator
from sfilter_api.errors import ConflictError, NotFoundError
from sfilter_client import Client
from tests.support.forked import ForkedServer
from tests.support.instruments import answer, replayed, spec, take_steps
from tests.support.service import metric, same_posterior


@pytest.fixture(scope="module")
def servers(postgres):
    url = postgres.new_database()
    with ForkedServer(url) as one, ForkedServer(url) as two:
        yield one, two


@pytest.fixture
def clients(servers):
    with ExitStack() as stack:
        yield [stack.enter_context(Client(server.address)) for server in servers]


def on_both(clients, name):
    return [client.create_session(name, spec(1), exist_ok=True) for client in clients]


def test_a_race_cannot_fork_the_history(servers, clients):
    def work(client):
        session = client.create_session("race", spec(1), exist_ok=True)
        acknowledged = {}
        for _ in range(15):
            counts = answer(session.suggest())
            acknowledged[session.observe_many([counts]).observations] = counts
        return acknowledged

    with ThreadPoolExecutor(4) as threads:
        told = [entry for each in threads.map(work, clients * 2) for entry in each.items()]
    one, two = on_both(clients, "race")
    assert sorted(told, key=lambda entry: entry[0]) == list(enumerate(one.history(), start=1))
    assert sorted(counts.experiment_id for _, counts in told) == list(range(1, 61))
    assert one.history() == two.history()
    assert same_posterior(one, two)
    assert same_posterior(one, replayed(one))
    assert sum(metric(server, "sfilter_write_conflicts_total") for server in servers) > 0


def test_a_stale_cache_never_answers(clients):
    one, two = on_both(clients, "stale")
    reference = Estimator(spec(1))
    readers = (
        lambda session: session.estimate(),
        lambda session: session.tree(),
        lambda session: session.trace(),
        lambda session: session.history(),
        lambda session: session.particles()[0].tolist(),
        lambda session: session.region().contains({"lambda1": 0.75, "lambda2": 0.15}),
        lambda session: session.suggest(),
        lambda session: session.outstanding(),
    )
    for read in readers:
        one.estimate()
        for each in (two, reference):
            take_steps(each, 2)
            each.suggest()
        assert read(one) == read(reference)


def test_repeats_and_contradictions_are_seen_across_servers(clients):
    one, two = on_both(clients, "repeat")
    first, second, third = one.suggest(), one.suggest(), one.suggest()
    two.observe(first, zeros=1)
    assert one.observe(first, zeros=1).duplicates == 1
    two.observe(second, zeros=1)
    with pytest.raises(ConflictError):
        one.observe(second, zeros=2)
    two.withdraw(third.id)
    with pytest.raises(NotFoundError):
        one.observe(third, zeros=2)
    assert one.observe(two.suggest(), zeros=0).observations == 3


def test_a_session_deleted_and_made_again_elsewhere_starts_afresh(clients):
    old = clients[0].create_session("again", spec(1))
    take_steps(old, 3)
    clients[1].delete_session("again")
    clients[1].create_session("again", spec(2))
    with pytest.raises(NotFoundError):
        old.observe(t=1.0, shots=3, zeros=1)
    assert same_posterior(clients[0].session("again"), Estimator(spec(2)))
