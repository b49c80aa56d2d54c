"""IQ points, counts by label and settings that are text, through a real server."""

from dataclasses import replace

import grpc
import numpy as np
import pytest

from sfilter import Estimator
from sfilter.server import servicer
from sfilter.server.embedded import embedded_server
from sfilter_api.convert import counts, predictions
from sfilter_api.v1 import service_pb2 as pb
from sfilter_client import Client, ConflictError, Experiment, InvalidInputError, Observation
from tests.support.laws import LABELLED, bits, labelled_outcome
from tests.support.service import RABI, raw_stub, run, same_posterior
from tests.support.stores import postgres, store_url, tamper  # noqa: F401

each_law = pytest.mark.parametrize("law", LABELLED)
SETTINGS = {"basis": "00", "drive": 0.5}


def step(law, session, steps):
    for _ in range(steps):
        experiment = session.suggest()
        session.observe(experiment, **labelled_outcome(law, experiment))


def refusal(call, *arguments, **keywords):
    with pytest.raises(InvalidInputError) as caught:
        call(*arguments, **keywords)
    return caught.value


@each_law
def test_a_session_gives_the_numbers_of_an_estimator(client, law, monkeypatch):
    remote, local = client.create_session("s", LABELLED[law]), Estimator(LABELLED[law])
    with remote.loop(steps=4) as loop:
        for experiment in loop:
            assert bits(experiment) == bits(local.suggest())
            ran = labelled_outcome(law, experiment) | {"clock": experiment.id}
            assert loop.observe(**ran) == local.observe(experiment, **ran)
    own = Experiment(9, 0.0, 0.0, 50, SETTINGS)
    row = Observation(0.0, 0.0, 50, key="k", settings=SETTINGS, **labelled_outcome(law, own))
    for each in (remote, local):
        each.observe(each.suggest().id, settings=SETTINGS, **labelled_outcome(law, own), clock=5)
        assert each.observe_many([replace(row, clock=6)] * 2).duplicates == 1
        with pytest.raises(ConflictError, match="basis"):
            each.observe_many([replace(row, settings=SETTINGS | {"basis": "-x"})])
    assert bits(remote.history()) == bits(local.history())
    assert same_posterior(remote, local)
    assert remote.spec == local.spec.to_dict()

    monkeypatch.setattr(predictions, "MAX_PREDICTIONS", 2)
    for basis, drive in [(np.array(["-x", "00", "-x"]), 1), ("00", [0, 1, 2]), ([], 1)]:
        ours, theirs = (
            x.predict(settings={"basis": basis, "drive": drive}) for x in (remote, local)
        )
        np.testing.assert_equal(ours, theirs)
        assert list(ours) == list(theirs)
        assert getattr(ours, "dtype", None) == getattr(theirs, "dtype", None)
    for basis in ("y", 0, ["00", 0], ["00"] * 2):
        given = {"settings": {"basis": basis, "drive": [0, 1, 2]}}
        assert str(refusal(remote.predict, **given)) == str(refusal(local.predict, **given))


def test_a_group_mixes_every_kind_of_row(client):
    group = client.group([client.create_session(law, x).name for law, x in LABELLED.items()])
    experiments = group.suggest()
    for _ in range(2):
        rows = {}
        for law, experiment in experiments.items():
            ((field, measured),) = labelled_outcome(law, experiment).items()
            rows[field] = {law: measured}
        experiments = group.step(experiments, **rows)
    for law, spec in LABELLED.items():
        step(law, local := Estimator(spec), 2)
        assert group.sessions[law].history() == local.history()
        assert experiments[law] == local.suggest()
    error = refusal(group.observe, counts={"counts": {"2": 1}}, settings={"counts": SETTINGS})
    assert error.field == "sessions['counts'].counts"


def test_restarts_and_imports_keep_every_bit(store_url):  # noqa: F811
    with embedded_server(store_url) as server, Client(server.address) as client:
        archives = {}
        for law, spec in LABELLED.items():
            step(law, session := client.create_session(law, spec), 3)
            session.suggest()
            archives[law] = session.export(), session.estimate()
    for _ in ("from the snapshot", "by replay"):
        with embedded_server(store_url) as server, Client(server.address) as client:
            for law, (archive, estimate) in archives.items():
                for session in client.session(law), client.import_session(archive, "copy"):
                    assert session.estimate() == estimate
                    assert bits(replace(session.export(), name=law)) == bits(archive)
                client.delete_session("copy")
        tamper(store_url, "UPDATE sfilter_snapshots SET snapshot = NULL")


FAULTS = {
    "binomial": [
        ("counts", {"counts": {"00": 1}}),
        ("value", {"value": 1j}),
        ("settings.basis", {"settings": SETTINGS | {"basis": "y"}}),
        ("settings.basis", {"settings": SETTINGS | {"basis": 0.0}}),
        ("settings.drive", {"settings": SETTINGS | {"drive": "00"}}),
    ],
    "iq": [("value", {"value": x}) for x in (0.5, None, complex(0, np.nan), np.ones(2, complex))],
    "counts": [
        *[("counts", {"counts": x}) for x in (None, {}, [1, 2], {0: 1}, {"0": 1}, {"00": 0})],
        *[("counts.00", {"counts": {"00": x}}) for x in (-1, 0.5, "1")],
        ("counts", {"shots": 49}),
    ],
}


@each_law
def test_a_bad_row_is_refused_as_in_process(client, law):
    remote, local = client.create_session("s", LABELLED[law]), Estimator(LABELLED[law])
    good = {"shots": 50, "settings": SETTINGS}
    good |= labelled_outcome(law, Experiment(1, 0, 0, 50, SETTINGS))
    for field, fault in FAULTS[law]:
        error = refusal(remote.observe, **good | fault)
        assert (error.field, str(error)) == (field, str(refusal(local.observe, **good | fault)))
    assert remote.observe(**good).observations == 1


@pytest.mark.parametrize(
    "row",
    [
        {"value": 1, "point": {}},
        {"counts": [{"label": "00", "shots": 1}] * 2},
        {"settings": {"basis": 1}, "labels": {"basis": "00"}},
    ],
    ids=lambda row: "+".join(row),
)
def test_a_message_that_says_one_thing_twice_is_refused(server, session, row):
    with raw_stub(server.address) as stub:
        call = stub.Observe.future(pb.ObserveRequest(session=session.name, observation=row))
        assert call.code() is grpc.StatusCode.INVALID_ARGUMENT
        assert "twice" in call.details() or "only one of" in call.details()


def test_pages_of_long_rows_are_cut_short(client, monkeypatch):
    step("counts", session := client.create_session("s", LABELLED["counts"]), 5)
    archive = session.export()
    monkeypatch.setattr(counts, "_PAGE_BYTES", 200)
    assert [len(page) for page in counts.archive_pages(archive)] == [2, 2, 1]
    assert session.history(1) == archive.history[1:]
    assert client.import_session(session.export(), "copy").history() == archive.history


@pytest.mark.parametrize("metadata", [(), (("sfilter-protocol", "2"),)], ids=["1", "2"])
def test_an_older_client_gets_no_row_that_it_would_misread(server, client, monkeypatch, metadata):
    causes = {"binomial": "labels for basis", "iq": "iq rows", "counts": "counts rows"}
    with Client(server.address) as older:
        monkeypatch.setattr(older._transport, "metadata", lambda session: metadata)
        for law, spec in LABELLED.items():
            ours = client.create_session(law, spec)
            step(law, ours, 1)
            experiment, before, theirs = ours.suggest(), ours.export(), older.session(law)
            for call, *arguments in (
                (theirs.suggest,),
                (theirs.outstanding,),
                (theirs.history,),
                (theirs.export,),
                (theirs.predict, 1.0),
                (theirs.observe, experiment.id),
                (theirs.observe_many, [Observation(1, 0, 5, 1)]),
                (next, theirs.loop()),
                (older.group([law]).suggest,),
            ):
                assert f"has {causes[law]}, " in str(refusal(call, *arguments))
            assert ours.export() == before
        prior = {"omega": {"uniform": [0, 1], "near": [0.5, 0.1]}}
        client.create_session("plain", RABI | {"subject": "q7", "prior": prior})
        assert run(older.session("plain"), 1).history()
        assert older.group(["plain"]).suggest()


def test_an_older_server_is_sent_nothing_that_it_would_drop(client, session, monkeypatch):
    monkeypatch.setattr(servicer, "PROTOCOL", 2)
    group, empty = client.group([session.name]), replace(session.export(), name="copy")
    for field, newer in [("value", 1j), ("counts", {"0": 1}), ("settings", {"basis": "x"})]:
        given, rows = {field: newer, "shots": 5}, [Observation(1, 0, 5, 2, **{field: newer})]
        with session.loop() as loop:
            next(loop)
            errors = [
                refusal(loop.observe, zeros=2, **given),
                refusal(session.observe, t=1, zeros=2, **given),
                refusal(session.observe_many, rows),
                refusal(client.import_session, replace(empty, history=rows)),
                refusal(group.observe, t=1, zeros={"q0": 2}, **{field: {"q0": newer}}),
            ]
        assert all(f"{field}: the server is too old" in str(error) for error in errors)
    asked = replace(empty, outstanding=[Experiment(1, 1, 0, 5, {"basis": "x"})])
    assert "too old" in str(refusal(client.import_session, asked))
    assert "outcome: the server is too old" in str(
        refusal(client.create_session, "s", LABELLED["iq"])
    )
    assert session.observe(t=1, shots=5, zeros=2, clock=1).observations == 1
