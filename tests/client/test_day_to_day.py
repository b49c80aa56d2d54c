"""Asking what is due, and beginning a run on a session that has finished."""

import time
import warnings

import pytest

from sfilter import Estimator
from sfilter_client import FinishedSessionWarning, InvalidInputError, NotFoundError, SfilterError
from tests.support.service import RABI, measure, run
from tests.support.subjects import lock_on, tracking_spec

pytestmark = pytest.mark.filterwarnings("error::sfilter_client.FinishedSessionWarning")

SHORT = RABI | {"stop": {"observations": 3}}


@pytest.fixture
def next_day(monkeypatch):
    now = time.time
    return lambda: monkeypatch.setattr(time, "time", lambda: now() + 86400)


def run_loop(client, **options):
    with client.create_session("s", SHORT, exist_ok=True).loop(**options) as loop:
        return len([loop.observe(zeros=measure(experiment)) for experiment in loop])


def run_group(group, rounds=100):
    experiments = group.suggest()
    while experiments and (rounds := rounds - 1) >= 0:
        zeros = {name: measure(experiment) for name, experiment in experiments.items()}
        experiments = group.step(experiments, zeros=zeros)


def warns_here(match):
    return pytest.warns(FinishedSessionWarning, match=match)


def test_a_loop_warns_only_if_an_earlier_run_finished_the_session(client, next_day):
    assert run_loop(client, steps=1) == 1
    assert run_loop(client) == 2
    with warns_here("session 's' was already finished on .* new name.*carry_into") as caught:
        assert run_loop(client) == 0
    assert [each.filename for each in caught] == [__file__]
    assert run_loop(client, resume=True) == 0
    next_day()
    with warns_here("already finished"):
        run_loop(client, resume=True)
    with warnings.catch_warnings(action="ignore"):
        client.session("s").suggest()
    with warns_here("already finished") as caught:
        assert run_loop(client, resume=True) == 1
    assert [each.filename for each in caught] == [__file__]


def test_suggest_warns_at_the_start_of_a_run(client, next_day):
    session = run(client.create_session("s", SHORT), 5)
    with warns_here("already finished") as caught:
        again = client.session("s")
        again.suggest(), again.suggest()
    assert [each.filename for each in caught] == [__file__]
    next_day()
    with warns_here("already finished"):
        session.suggest()


def test_a_group_warns_unless_it_carries_on_after_a_crash(client, next_day):
    for count in range(1, 6):
        client.create_session(f"q{count}", RABI | {"stop": {"observations": count}})
    names = [info.name for info in client.list_sessions()]
    run_group(client.group(names), rounds=2)
    run_group(group := client.group(names))
    with warns_here("sessions 'q1', 'q2', 'q3' and 2 more were already finished") as caught:
        run_group(group)
    assert [each.filename for each in caught] == [__file__]
    endless = client.create_session("endless", RABI)
    with warns_here("session 'q1' was"):
        client.group(["q1", "endless"]).suggest()
    run(endless, 1)
    client.group(["q1", "endless"]).suggest()
    next_day()
    with warns_here("session 'q1' was"):
        client.group(["q1", "endless"]).suggest()


def test_a_session_that_follows_a_drift_may_be_measured_again(client):
    run(client.create_session("s", tracking_spec(stop={"observations": 1})), 1)
    client.session("s").suggest()
    client.group(["s"]).suggest()
    with warns_here(r"leave out \[stop\]"):
        assert list(client.session("s").loop()) == []


def test_due_is_that_of_an_estimator(client, session):
    served, local = client.create_session("s", tracking_spec()), Estimator(tracking_spec())
    assert (session.due(), served.due()) == (None, 0.0)
    lock_on(served, 100.0), lock_on(local, 100.0)
    assert 100 < served.due() == local.due() < served.due(0.2) == local.due(0.2)
    for risk in (0, 1, float("nan"), "high"):
        with pytest.raises(InvalidInputError, match="risk"):
            served.due(risk)
    client.delete_session("s")
    client.create_session("s", tracking_spec())
    with pytest.raises(NotFoundError):
        served.due()


def test_a_group_names_what_is_due_the_longest_overdue_first(client, session):
    hour_ago = time.time() - 3600
    slow, fast, _ = (
        lock_on(client.create_session(name, tracking_spec(rate)), clock)
        for name, rate, clock in (
            ("slow", 1e-5, hour_ago),
            ("fast", 2e-4, hour_ago),
            ("own", 1e-5, 5.0),
        )
    )
    client.create_session("new", tracking_spec())
    assert client.group(["q0", "slow", "own", "fast", "new"]).due() == ["new", "fast"]
    group = client.group(["slow", "fast"])
    assert group.due(fast.due() - 1) == group.due(fast.due(), risk=0.2) == []
    assert group.due(fast.due()) == ["fast"]
    assert group.due(slow.due()) == ["fast", "slow"]
    with pytest.raises(InvalidInputError, match="clock"):
        group.due(float("nan"))
    with pytest.warns(UserWarning, match="no session of this group has a tolerance"):
        assert client.group([session.name]).due() == []


def test_an_older_server_is_named_as_the_cause(client, session, monkeypatch):
    monkeypatch.setattr("sfilter.server.servicer.PROTOCOL", 2)
    client._transport._server_protocol = 1
    for call in (client.calibrations, session.due, client.group([session.name]).due):
        with pytest.raises(SfilterError, match="the server is too old"):
            call()
