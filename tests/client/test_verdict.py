"""The verdict and `robust` through a real server, against an estimator in process."""

import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from sfilter import Estimator
from sfilter.estimator.posterior import Posterior
from sfilter.server.embedded import embedded_server
from sfilter_client import Client, Observation, WarningCode
from tests.support.service import RABI, measure, run
from tests.support.stores import postgres, store_url  # noqa: F401

ROWS = 25
SPEC = RABI | {"stop": {"observations": ROWS}}


def begun(session, is_sound):
    """At t = 0 every shot must give 0."""
    session.observe(t=0, shots=5, zeros=5 * is_sound)
    return session


def alone(client, session, rows):
    experiments = (session.suggest() for _ in range(rows))
    return [session.observe(each, zeros=measure(each)) for each in experiments]


def in_batches(client, session, rows):
    return [
        session.observe_many([Observation(x.t, x.theta, x.shots, measure(x), x.id)])
        for x in (session.suggest() for _ in range(rows))
    ]


def in_a_loop(client, session, rows):
    with session.loop() as loop:
        return [loop.observe(zeros=measure(experiment)) for experiment in loop]


def in_a_group(client, session, rows):
    group, name = client.group([session.name]), session.name
    asked = (group.suggest() for _ in range(rows))
    return [group.observe(each, zeros={name: measure(each[name])})[name] for each in asked]


@pytest.mark.parametrize("is_sound", [True, False])
def test_every_path_gives_the_verdict_on_the_row_that_is_done(client, is_sound):
    estimator = begun(Estimator(SPEC), is_sound)
    *before, last = expected = alone(None, estimator, ROWS - 1)
    assert not any(each.done or each.trusted or each.warnings for each in before)
    assert (last.done, last.trusted) == (True, is_sound)
    assert is_sound != (WarningCode.IMPOSSIBLE_OUTCOME in {each.code for each in last.warnings})
    for path in (alone, in_batches, in_a_loop, in_a_group):
        session = begun(client.create_session(path.__name__, SPEC), is_sound)
        assert path(client, session, ROWS - 1) == expected
        assert session.estimate() == estimator.estimate()


@pytest.mark.parametrize("path", [alone, in_a_group])
def test_a_verdict_is_worked_out_after_the_commit_with_no_lock_held(client, monkeypatch, path):
    session = client.create_session("q0", RABI | {"stop": {"observations": 1}})
    entered, release, estimate = threading.Event(), threading.Event(), Posterior.estimate

    def stalled(posterior):
        if posterior.observations == 1:
            entered.set()
            release.wait(60)
        return estimate(posterior)

    monkeypatch.setattr(Posterior, "estimate", stalled)
    with ThreadPoolExecutor() as pool:
        first = pool.submit(path, client, session, 1)
        assert entered.wait(60)
        assert session.observe(t=1, shots=5, zeros=4).observations == 2
        assert not first.done()
        release.set()
        assert first.result()[0].observations == 1


def test_robust_and_the_verdict_survive_a_restart_and_an_import(store_url):  # noqa: F811
    spec = SPEC | {"robust": ["fade", "contrast"]}
    with embedded_server(store_url) as server, Client(server.address) as client:
        client.create_session("all", RABI | {"robust": True})
        session = run(client.create_session("some", spec), ROWS - 1)
        experiment = session.suggest()
        last, estimate = session.observe(experiment, zeros=measure(experiment)), session.estimate()
    assert (last.done, last.trusted, last.warnings) == (True, estimate.trusted, estimate.warnings)
    with embedded_server(store_url) as server, Client(server.address) as client:
        assert client.session("all").export().spec["robust"] is True
        session = client.create_session("some", spec, exist_ok=True)
        for each in (session, client.import_session(session.export(), "copy")):
            assert each.spec["robust"] == spec["robust"]
            assert each.observe_many([]) == last
            assert each.observe(experiment, zeros=measure(experiment)) == replace(
                last, duplicates=1
            )
            assert each.estimate() == estimate
