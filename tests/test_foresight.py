"""Steps worked out while the instrument measures are those that would be computed on arrival."""

import pytest

from sfilter import Estimator
from sfilter.estimator import state
from sfilter.server.embedded import embedded_server
from sfilter_client import Client
from tests.support.service import RABI, eventually, measure, reference, same_posterior

FEW = RABI | {"shots": 3}
SCANNED = {
    "model": "formula",
    "p0": "0.1 + 0.8 / (1 + (t * (drive - f0))**2)",
    "prior": {"f0": {"uniform": [-1, 1]}},
    "settings": {"drive": {"range": [-1, 1]}},
    "design": {"goal": ["f0"], "t_max": 10},
    "noise": {"outliers": 0.01},
}


@pytest.mark.parametrize("spec", [FEW, FEW | SCANNED], ids=["pgh", "goal"])
def test_foresight_gives_the_same_bits_and_spares_the_work(spec, monkeypatch):
    expected, estimator = reference(30, spec), Estimator(spec)
    experiment = estimator.suggest()
    for _ in range(30):
        assert estimator.can_foresee
        estimator.foresee()
        with monkeypatch.context() as patch:
            patch.delattr(state, "advanced")
            patch.delattr("sfilter.estimator.estimator.next_settings")
            estimator.observe(experiment, zeros=measure(experiment))
            experiment = estimator.suggest()
    assert experiment == expected.suggest()
    assert estimator.snapshot() == expected.snapshot()


def another_time(estimator, experiment):
    estimator.observe(experiment, zeros=1, t=0.7)


def other_shots_next(estimator, experiment):
    estimator.observe(experiment, zeros=1)
    estimator.suggest(40)


def another_outstanding(estimator, experiment):
    estimator.suggest()
    estimator.observe(experiment, zeros=1)


def a_row_in_between(estimator, experiment):
    estimator.observe(t=0.3, shots=3, zeros=3)
    estimator.observe(experiment, zeros=1)


def undone(estimator, experiment):
    rewind = estimator.bookmark()
    estimator.observe(experiment, zeros=0)
    rewind()
    estimator.withdraw(experiment)


@pytest.mark.parametrize(
    "surprise", [another_time, other_shots_next, another_outstanding, a_row_in_between, undone]
)
def test_what_was_not_foreseen_is_computed(surprise):
    one, other = reference(5, FEW), reference(5, FEW)
    experiments = one.suggest(), other.suggest()
    one.foresee()
    surprise(one, experiments[0])
    surprise(other, experiments[1])
    assert (one.outstanding(), one.suggest()) == (other.outstanding(), other.suggest())
    assert same_posterior(one, other)


@pytest.mark.parametrize("spec", [RABI, FEW | {"drift": {"omega": {"rate": 0.01}}}])
def test_many_shots_and_drift_have_too_many_futures(spec):
    estimator = Estimator(spec)
    estimator.suggest()
    assert not estimator.can_foresee


def test_an_idle_server_foresees(monkeypatch):
    monkeypatch.setattr("sfilter.sessions.upkeep._SWEEP_INTERVAL", 0.02)
    monkeypatch.setattr("sfilter.sessions.upkeep._IDLE_PACE", 10**6)
    with embedded_server() as server, Client(server.address) as client:
        session = client.create_session("q0", FEW)
        eventually(lambda: server._upkeep._is_idle)
        with session.loop(6) as loop:
            for experiment in loop:
                eventually(lambda: len(server.sessions.holder("q0").live.estimator._foreseen) == 4)
                loop.observe(zeros=measure(experiment))
        assert same_posterior(session, reference(6, FEW))
