from dataclasses import replace
from inspect import signature

import numpy as np
import pytest

from sfilter import Estimator, Spec
from sfilter_api.limits import MAX_BATCH
from sfilter_client import (
    ConflictError,
    Experiment,
    InvalidInputError,
    LimitError,
    NotFoundError,
    Observation,
    Session,
    SessionArchive,
)
from tests.support.oracles import RGE, rge
from tests.support.service import RABI, measure, reference, run, same_posterior

MIRRORED = "suggest observe observe_many outstanding withdraw history estimate region tree trace"


@pytest.mark.parametrize("name", [*MIRRORED.split(), "particles", "parameters", "predict"])
def test_a_session_takes_the_arguments_of_an_estimator(name):
    def shape(owner):
        parameters = signature(getattr(owner, name)).parameters.values()
        return [(each.name, each.kind, each.default) for each in parameters]

    assert shape(Session) == shape(Estimator)


def test_every_reader_gives_the_numbers_of_an_estimator(session):
    local = reference(25)
    run(session, 25)
    assert same_posterior(session, local)
    assert session.spec == local.spec.to_dict()
    assert session.history() == local.history()
    assert session.history(-5, -1) == local.history(-5, -1)
    assert (session.tree(), session.trace()) == (local.tree(), local.trace())
    assert session.parameters() == local.parameters()
    t = np.linspace(0, 9, 10_007)
    np.testing.assert_array_equal(session.predict(t), local.predict(t))
    for method in ("ellipsoid", "hull", "mvee"):
        ours, theirs = session.region(0.9, method), local.region(0.9, method)
        assert (ours.method, ours.parameters, ours.periods) == (method, ("omega",), theirs.periods)
        for left, right in zip(ours.pieces, theirs.pieces, strict=True):
            for part in ("center", "axes", "vertices", "facets"):
                np.testing.assert_array_equal(getattr(left, part), getattr(right, part))


def test_rge_reports_the_four_modes(client):
    session = client.create_session("gaps", RGE)
    rng = np.random.default_rng(1)
    with session.loop(300) as loop:
        for experiment in loop:
            loop.observe(zeros=rng.binomial(3, rge((0.75, 0.15), experiment.t)))
    found = sorted(
        tuple(np.round(list(mode.mean.values()), 3)) for mode in session.estimate().modes
    )
    assert found == [(0.15, 0.75), (0.6, 0.75), (0.75, 0.15), (0.75, 0.6)]


def test_suggestions_are_answered_in_any_order_and_once(client, session):
    first, second, third = (session.suggest() for _ in range(3))
    session.observe(third.id, zeros=4, shots=10)
    assert client.session("q0").outstanding() == [first, second]
    assert session.observe(third.id, zeros=4, shots=10).duplicates == 1
    with pytest.raises(ConflictError, match="zeros=4"):
        session.observe(third.id, zeros=5, shots=10)
    session.withdraw(first.id)
    with pytest.raises(NotFoundError):
        session.withdraw(first.id)
    assert session.outstanding() == [second]
    assert session.history() == [Observation(third.t, third.theta, 10, 4, third.id)]


def test_equal_counts_of_your_own_count_twice_unless_they_share_a_key(session):
    for _ in range(2):
        session.observe(t=1, shots=5, zeros=4)
        session.observe(t=1, shots=5, zeros=4, key="run-7")
        session.observe_many([Observation(1, 0, 5, 4)] * 2)
    assert session.info().observations == 7


@pytest.mark.parametrize(
    ("arguments", "field"),
    [
        ({"zeros": 6}, "zeros"),
        ({"zeros": -1}, "zeros"),
        ({"zeros": 1.5}, "zeros"),
        ({"zeros": "3"}, "zeros"),
        ({"zeros": None}, "zeros"),
        ({"zeros": 10**30}, "zeros"),
        ({"shots": 0}, "shots"),
        ({"shots": None}, "shots"),
        ({"t": -1}, "t"),
        ({"t": None}, "t"),
        ({"t": float("nan")}, "t"),
        ({"theta": float("inf")}, "theta"),
        ({"key": "a\0b"}, "key"),
        ({"key": "\ud800"}, "key"),
        ({"experiment": 0}, "experiment_id"),
    ],
    ids=repr,
)
def test_bad_counts_name_their_field_and_change_nothing(session, arguments, field):
    run(session, 2)
    with pytest.raises(InvalidInputError) as caught:
        session.observe(**{"t": 1.0, "shots": 5, "zeros": 2, **arguments})
    assert caught.value.field == field
    assert same_posterior(run(session, 1), reference(3))


def test_a_batch_is_applied_whole_or_not_at_all(session):
    good = Observation(1, 0, 5, 2)
    with pytest.raises(InvalidInputError, match=r"observations\[1\].zeros"):
        session.observe_many([good, replace(good, zeros=9)])
    with pytest.raises(InvalidInputError, match=r"observations\[1\]: must be an Observation"):
        session.observe_many([good, (1, 0, 5, 2)])
    with pytest.raises(NotFoundError):
        session.observe_many([good, replace(good, experiment_id=4)])
    with pytest.raises(LimitError):
        session.observe_many([good] * (MAX_BATCH + 1))
    assert session.history() == []


@pytest.mark.parametrize(
    ("read", "field"),
    [
        (lambda session: session.region(95), "level"),
        (lambda session: session.region(0), "level"),
        (lambda session: session.region(method="box"), "method"),
        (lambda session: session.region(parameters=["omgea"]), "parameters"),
        (lambda session: session.particles("ramsey"), "model"),
        (lambda session: session.predict([1, 2], [1, 2, 3]), "theta"),
        (lambda session: session.predict([np.nan]), "t"),
        (lambda session: session.suggest(0), "shots"),
    ],
)
def test_bad_arguments_name_their_field(session, read, field):
    with pytest.raises(InvalidInputError) as caught:
        read(session)
    assert caught.value.field == field


@pytest.mark.parametrize(
    ("change", "field"),
    [
        ({"model": "rabbi"}, "model"),
        ({"prior": {"omega": {"uniform": [1, 0]}}}, "prior.omega.uniform"),
        ({"prior": {"omgea": {"uniform": [0, 1]}}}, "prior.omgea"),
        ({"filter": {"particles": 10**9}}, "filter.particles"),
    ],
)
def test_a_bad_spec_creates_nothing(client, change, field):
    with pytest.raises(InvalidInputError) as caught:
        client.create_session("q0", {**RABI, **change})
    assert caught.value.field == field
    assert client.list_sessions() == []


@pytest.mark.parametrize("name", ["", "a b", "../x", "é", "a\n", "x" * 129, None])
def test_a_bad_name_is_refused(client, name):
    with pytest.raises(InvalidInputError, match="session: a name is"):
        client.create_session(name, RABI)


def test_exist_ok_needs_the_same_spec(client):
    prior = {"lambda1": {"uniform": [0, 1]}, "lambda2": {"uniform": [0, 2]}}
    spec = {"model": "rge", "prior": prior}
    first = client.create_session("gaps", spec)
    assert client.create_session("gaps", Spec.parse(spec), exist_ok=True).spec == first.spec
    assert client.create_session("gaps", first.spec, exist_ok=True).uid == first.uid
    with pytest.raises(ConflictError, match="already exists"):
        client.create_session("gaps", spec)
    with pytest.raises(ConflictError, match="another seed"):
        client.create_session("gaps", {**spec, "seed": first.spec["seed"] + 1}, exist_ok=True)
    with pytest.raises(ConflictError, match="another prior"):
        client.create_session(
            "gaps", {**spec, "prior": dict(reversed(prior.items()))}, exist_ok=True
        )


def test_an_old_handle_cannot_touch_a_new_session_of_its_name(client, session):
    experiment = session.suggest()
    client.delete_session("q0")
    with pytest.raises(NotFoundError):
        client.delete_session("q0")
    successor = client.create_session("q0", RABI)
    successor.suggest()
    for call in (lambda: session.observe(experiment, zeros=1), session.estimate, session.export):
        with pytest.raises(NotFoundError, match="open it again"):
            call()
    assert successor.history() == []


def test_the_list_follows_every_page(client, monkeypatch):
    monkeypatch.setattr("sfilter_client._client.MAX_SESSIONS_PAGE", 2)
    for name in "dcba":
        run(client.create_session(name, {**RABI, "label": name.upper()}), 1)
    listed = client.list_sessions()
    assert [(info.name, info.label, info.models, info.observations) for info in listed] == [
        (name, name.upper(), ("rabi",), 1) for name in "abcd"
    ]
    assert all(info.created <= info.updated for info in listed)


def test_an_imported_session_carries_on_like_the_original(client, session):
    run(session, 10)
    waiting = session.suggest()
    session.withdraw(session.suggest().id)
    copy = client.import_session(session.export(), "copy")
    assert copy.outstanding() == [waiting]
    for each in (session, copy):
        each.observe(waiting, zeros=measure(waiting))
        run(each, 5)
    assert same_posterior(copy, session)
    with pytest.raises(ConflictError):
        client.import_session(session.export())


@pytest.mark.parametrize(
    ("parts", "field"),
    [
        ({"history": [Observation(1, 0, 5, 6)]}, "history[0].zeros"),
        ({"history": [Observation(1, 0, 5, 2, 1)] * 2, "suggested": 1}, "history[1]"),
        ({"history": [Observation(1, 0, 5, 2, 0, "k")] * 2}, "history[1]"),
        ({"outstanding": [Experiment(2, 1, 0, 5)] * 2, "suggested": 2}, "outstanding[1].id"),
        ({"outstanding": [Experiment(1, np.inf, 0, 5)], "suggested": 2}, "outstanding[0].t"),
        ({"suggested": -1}, "suggested"),
    ],
)
def test_a_bad_archive_creates_nothing(client, parts, field):
    with pytest.raises(InvalidInputError) as caught:
        client.import_session(SessionArchive("q0", RABI, **parts))
    assert caught.value.field == field
    assert client.list_sessions() == []


def test_an_import_never_issues_an_id_again(client):
    waiting = [Experiment(3, 1, 0, 5), Experiment(2, 1, 0, 5)]
    session = client.import_session(SessionArchive("q0", RABI, outstanding=waiting, suggested=1))
    assert session.outstanding() == waiting[::-1]
    assert session.suggest().id == 4


def test_a_file_name_is_not_an_archive(client):
    with pytest.raises(InvalidInputError, match="archive: must be a SessionArchive"):
        client.import_session("q0.json")


def test_a_million_particles_arrive(client):
    spec = {**RABI, "filter": {"particles": 1_000_000}}
    positions, weights = client.create_session("large", spec).particles()
    np.testing.assert_array_equal(positions, Estimator(spec).particles()[0])
    assert weights.shape == (1_000_000,)


def test_a_history_of_several_pages_goes_both_ways(client):
    history = [Observation(0.0, 0.0, 1, 1, key=f"row-{number}") for number in range(10_500)]
    session = client.import_session(SessionArchive("long", RABI, history))
    assert session.history() == history
    assert session.history(9_990, 10_010) == history[9_990:10_010]
    assert session.export().history == history
