"""A client or a server from before named settings, photons, analog values and clocks."""

from dataclasses import replace
from pathlib import Path

import grpc
import pytest
from google.protobuf import descriptor_pb2, message_factory

from sfilter.server.interceptor import Interceptor
from sfilter_api.v1 import service_pb2 as pb
from sfilter_api.values import EstimateWarning
from sfilter_client import Client, Experiment, InvalidInputError, Observation, WarningCode
from tests.support.laws import SPECS
from tests.support.posteriors import estimates_with
from tests.support.service import RABI, metric, raw_stub, reference, run, same_posterior

RELEASED = Path(__file__).resolve().parents[2] / "proto" / "released.binpb"
PHOTONS = {**RABI, "outcome": "photons", "prior": {**RABI["prior"], "level0": 2, "level1": 1}}


@pytest.fixture
def older(server, monkeypatch):
    """A client that does not say which protocol it knows."""
    with Client(server.address) as client:
        monkeypatch.setattr(client._transport, "metadata", lambda session: ())
        yield client


@pytest.mark.parametrize(
    ("spec", "cause"), [(SPECS["binomial"], "the settings drive, gain"), (PHOTONS, "photons rows")]
)
def test_an_older_client_gets_no_row_that_it_would_misread(client, older, spec, cause):
    ours = client.create_session("s", spec)
    experiment, before, theirs = ours.suggest(), ours.export(), older.session("s")
    for call in (
        theirs.suggest,
        theirs.outstanding,
        theirs.export,
        lambda: next(theirs.loop()),
        lambda: theirs.observe(experiment.id, zeros=1),
        lambda: theirs.observe_many([Observation(1, 0, 5, 1, experiment.id)]),
        lambda: theirs.predict(1.0),
    ):
        with pytest.raises(InvalidInputError, match=f"has {cause}, .* upgrade sfilter"):
            call()
    assert ours.export() == before
    ours.observe(experiment, **{"photons" if spec is PHOTONS else "zeros": 1})
    with pytest.raises(InvalidInputError, match=cause):
        theirs.history()
    assert same_posterior(theirs, ours)
    older.delete_session("s")


def test_an_older_client_measures_where_only_the_noise_is_new(client, older):
    spec = {**RABI, "outcome": "binomial", "noise": {"outliers": 0.01}}
    client.create_session("s", spec)
    assert same_posterior(run(older.session("s"), 5), reference(5, spec))


@pytest.mark.parametrize(
    ("protocol", "is_known"), [("1", False), ("two", False), ("2", True), ("4", True)]
)
def test_a_later_protocol_will_do(server, client, protocol, is_known):
    client.create_session("s", PHOTONS)
    with raw_stub(server.address) as stub:
        request, metadata = pb.SuggestRequest(session="s"), [("sfilter-protocol", protocol)]
        code = stub.Suggest.future(request, metadata=metadata).code()
    assert code is (grpc.StatusCode.OK if is_known else grpc.StatusCode.INVALID_ARGUMENT)


@pytest.mark.parametrize("code", [WarningCode.NO_SIGNAL, WarningCode.OUT_OF_RANGE])
@pytest.mark.parametrize("metadata", [(), (("sfilter-protocol", "2"),)])
def test_an_older_client_hears_of_a_new_warning_by_a_code_that_it_knows(
    client, session, monkeypatch, metadata, code
):
    warning = EstimateWarning(code, "Noise.")
    estimates_with(monkeypatch, warnings=(warning,))
    assert session.estimate().warnings == (warning,)
    monkeypatch.setattr(client._transport, "metadata", lambda session: metadata)
    assert session.estimate().warnings == (replace(warning, code=WarningCode.MODEL_MISFIT),)


def test_the_released_messages_still_carry_a_row(server, session):
    files = descriptor_pb2.FileDescriptorSet.FromString(RELEASED.read_bytes()).file
    released = message_factory.GetMessages(files)

    def call(method, **fields):
        request, reply = (released[f"sfilter_api.v1.{method}{x}"] for x in ("Request", "Response"))
        path = f"/sfilter_api.v1.EstimationService/{method}"
        send = stub.channel.unary_unary(path, request.SerializeToString, reply.FromString)
        return send(request(session="q0", **fields), timeout=60)

    with raw_stub(server.address) as stub:
        experiment = call("Suggest").experiment
        call("Observe", observation={"experiment_id": experiment.id, "zeros": 0})
        (row,) = call("GetHistory").observations
        assert list(call("Predict", t=[0.0]).p0) == pytest.approx([1.0])
    assert (row.t, row.shots, row.HasField("zeros"), row.zeros) == (experiment.t, 20, True, 0)
    assert session.history()[0].clock > 0


@pytest.fixture
def older_server(monkeypatch):
    """The server does not know that it can be asked for its protocol."""
    route = Interceptor.intercept_service

    def older(interceptor, continuation, details):
        is_new = details.method.endswith("/GetProtocol")
        return None if is_new else route(interceptor, continuation, details)

    monkeypatch.setattr(Interceptor, "intercept_service", older)


@pytest.mark.parametrize("field", ["settings", "photons", "value", "error", "clock"])
def test_what_an_older_server_would_drop_is_never_sent(client, session, older_server, field):
    newer = {field: {"drive": 1} if field == "settings" else 0}
    rows = [Observation(1, 0, 5, 2), Observation(1, 0, 5, 2, **newer)]
    archive = replace(session.export(), name="copy", history=rows)
    with session.loop() as loop:
        next(loop)
        for path, call in (
            ("", lambda: session.observe(t=1, shots=5, zeros=2, **newer)),
            ("", lambda: loop.observe(zeros=2, **newer)),
            ("observations[1].", lambda: session.observe_many(rows)),
            ("history[1].", lambda: client.import_session(archive)),
        ):
            with pytest.raises(InvalidInputError, match="server is too old") as caught:
                call()
            assert caught.value.field == path + field
        assert loop.observe(zeros=2).observations == 1
    assert len(client.list_sessions()) == 1


def test_an_older_server_gets_no_settings_outside_rows_either(client, session, older_server):
    with pytest.raises(InvalidInputError, match=r"^settings: the server is too old"):
        session.predict(1, settings={"drive": 1})
    archive = replace(session.export(), outstanding=[Experiment(1, 1, 0, 5, {"drive": 1})])
    with pytest.raises(InvalidInputError, match=r"^outstanding\[0\].settings: the server is too"):
        client.import_session(archive, "copy")


def test_an_older_server_gets_no_drift_and_no_clock_of_a_suggestion(client, session, older_server):
    with session.loop() as loop:
        next(loop)
        for field, call in (
            ("drift", lambda: client.create_session("s", RABI | {"drift": {"omega": {"rate": 1}}})),
            ("clock", lambda: session.suggest(clock=0)),
            ("clock", lambda: session.loop(clock=0)),
            ("next_clock", lambda: loop.observe(zeros=2, next_clock=0)),
        ):
            with pytest.raises(InvalidInputError, match=f"^{field}: the server is too old"):
                call()
    assert session.export().suggested == len(client.list_sessions()) == 1


def test_a_table_for_an_older_server_comes_with_a_warning(session, older_server):
    with pytest.warns(UserWarning, match="one by one"):
        assert session.observe_many([Observation(1, 0, 5, 2)] * 2, as_table=True).observations == 2


def test_an_upgrade_is_noticed_and_then_remembered(server, session, older_server, monkeypatch):
    with pytest.raises(InvalidInputError, match="too old"):
        session.observe(t=1, shots=5, zeros=2, clock=7)
    monkeypatch.undo()
    for clock in (7, 8):
        session.observe(t=1, shots=5, zeros=2, clock=clock)
    assert [row.clock for row in session.history()] == [7, 8]
    assert metric(server, "sfilter_rpcs_total", method="GetProtocol") == 1
