import json
import logging
import subprocess

import numpy as np
import pytest
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
from grpc_health.v1.health_pb2_grpc import HealthStub

from sfilter.estimator.posterior import Posterior
from sfilter.server.logs import JsonFormatter, TextFormatter
from sfilter.server.server import Server
from sfilter.server.settings import Address, Settings
from sfilter.sessions import Summary, Target
from sfilter.storage import Store, StoreUnavailableError
from sfilter_api.values import EstimateWarning
from sfilter_client import Client, NotFoundError, SessionArchive, UnavailableError, WarningCode
from tests.support.drifting import drifting, follow
from tests.support.posteriors import estimates_with
from tests.support.service import RABI, eventually, fetch, metric, raw_stub, run, samples


@pytest.fixture(autouse=True)
def brisk(monkeypatch):
    monkeypatch.setattr("sfilter.sessions.upkeep._SWEEP_INTERVAL", 0.02)
    monkeypatch.setattr("sfilter.server.health._CHECK_INTERVAL", 0.02)


def health(server, service=""):
    with raw_stub(server.address) as stub:
        reply = HealthStub(stub.channel).Check(HealthCheckRequest(service=service))
    return HealthCheckResponse.ServingStatus.Name(reply.status)


def test_calls_and_shots_are_counted(server, client, session):
    run(session, 10)
    session.observe(1, zeros=session.history()[0].zeros)
    with pytest.raises(NotFoundError):
        client.session("nobody")
    assert metric(server, "sfilter_rpcs_total", method="Observe", code="OK") == 11
    assert metric(server, "sfilter_rpcs_total", method="GetSession", code="NOT_FOUND") == 1
    assert metric(server, "sfilter_rpc_duration_seconds_count", method="Suggest") == 10
    assert metric(server, "sfilter_observations_total") == 10
    assert metric(server, "sfilter_shots_total") == 200
    assert metric(server, "sfilter_duplicate_observations_total") == 1
    assert metric(server, "sfilter_update_duration_seconds_count") == 10
    assert metric(server, "sfilter_resample_duration_seconds_count") >= 1
    assert not any("nobody" in sample.labels.values() for sample in samples(server))


def test_a_session_has_series_until_it_is_deleted(server, client, session, program):
    run(session, 10).observe(t=0, shots=5, zeros=0)
    estimate = session.estimate()
    eventually(lambda: metric(server, "sfilter_session_observations", session="q0") == 11)
    assert metric(server, "sfilter_session_modes") == len(estimate.modes)
    assert metric(server, "sfilter_session_effective_sample_size") == estimate.effective_sample_size
    assert metric(server, "sfilter_session_tree_nodes") >= 2
    assert metric(server, "sfilter_session_warning", code="IMPOSSIBLE_OUTCOME") == 1
    assert metric(server, "sfilter_session_trusted") == 0
    observed = session.info().updated.timestamp()
    assert metric(server, "sfilter_session_last_observation_timestamp_seconds") == observed
    text = fetch(f"http://{server.http_address}/metrics")
    subprocess.run([program("promtool"), "check", "metrics"], input=text, text=True, check=True)
    client.delete_session("q0")
    assert not any("session" in sample.labels for sample in samples(server))


def test_the_uncertainty_is_that_of_the_heaviest_answer(server, session):
    answers = run(session, 10).estimate().answers
    eventually(lambda: metric(server, "sfilter_session_observations") == 10)
    assert metric(server, "sfilter_session_answers") == len(answers) > 0
    std = answers[0].std["omega"]
    assert metric(server, "sfilter_session_uncertainty", parameter="omega") == std


def test_a_trusted_session_says_so(server, session):
    assert run(session, 25).estimate().trusted
    eventually(lambda: metric(server, "sfilter_session_trusted", session="q0") == 1)


def test_only_a_tracking_session_has_values_and_a_count_of_jumps(server, client, session):
    spec = drifting(3, "learn", jumps=1e-3) | {"filter": {"particles": 1000}}
    rows = follow(spec, [0.3] * 40 + [-0.4] * 50, np.random.default_rng(0)).history()
    estimate = client.import_session(SessionArchive("moving", spec, rows)).estimate()
    run(session, 1)
    eventually(lambda: metric(server, "sfilter_session_observations") == 91)
    names = "sfilter_session_value", "sfilter_session_jumps_total"
    assert [(x.labels, x.value) for x in samples(server) if x.name in names] == [
        ({"session": "moving", "parameter": "f"}, estimate.answers[0].mean["f"]),
        ({"session": "moving"}, estimate.jumps),
    ]
    assert estimate.jumps > 0


def test_without_an_answer_there_is_no_uncertainty(server, client, monkeypatch):
    estimates_with(monkeypatch, answers=())
    client.create_session("q0", RABI)
    eventually(lambda: metric(server, "sfilter_session_answers") == 0)
    assert metric(server, "sfilter_session_uncertainty") is None


def test_every_warning_reaches_the_metrics_and_the_page(server, client, monkeypatch):
    estimates_with(monkeypatch, warnings=tuple(EstimateWarning(code, "") for code in WarningCode))
    client.create_session("q0", RABI)
    for code in WarningCode:
        assert eventually(lambda c=code: metric(server, "sfilter_session_warning", code=c)) == 1
    url = f"http://{server.http_address}/api/session?name=q0"
    shown = json.loads(eventually(lambda: (page := fetch(url)).strip("{}") and page))["warnings"]
    assert [each["code"] for each in shown if each["headline"]] == list(WarningCode)


def test_labels_are_bounded_and_a_scrape_computes_nothing(server, client, monkeypatch):
    monkeypatch.setattr("sfilter.sessions.upkeep.MAX_SUMMARIES", 2)
    for name in "abcd":
        client.create_session(name, RABI)

    def reported():
        return {sample.labels.get("session") for sample in samples(server)} - {None}

    eventually(lambda: reported() == {"c", "d"})
    monkeypatch.delattr(Posterior, "estimate")
    assert reported() == {"c", "d"}


def test_every_qubit_of_a_large_chip_has_series(server, client, session, monkeypatch):
    summary = Summary.of(server.sessions.view(Target("q0")))
    monkeypatch.setattr(Summary, "of", lambda _: summary)
    for number in range(1, 156):
        client.create_session(f"q{number}", RABI)
    eventually(lambda: metric(server, "sfilter_session_tree_nodes") == 156 * summary.tree_nodes, 10)
    # The time that the alerts go by is fresh, however stale the rest.
    session.observe(t=1, shots=5, zeros=2)
    observed = metric(server, "sfilter_session_last_observation_timestamp_seconds", session="q0")
    assert observed == session.info().updated.timestamp()


def test_the_page_reads_the_sessions(server, session):
    run(session, 3)
    url = f"http://{server.http_address}/api"
    assert '"q0"' in eventually(lambda: fetch(f"{url}/sessions").strip("{}"))
    assert "omega" in eventually(lambda: fetch(f"{url}/session?name=q0").strip("{}"))


def test_nothing_is_served_until_the_server_opens(tmp_path):
    store = f"sqlite:///{tmp_path / 'sessions.db'}"
    settings = Settings(store=store, listen=Address("127.0.0.1", 0), http=None)
    with Server(settings) as server, Client(server.address, timeout=1) as client:
        assert (health(server), health(server, "liveness")) == ("NOT_SERVING", "SERVING")
        with pytest.raises(UnavailableError, match="starting"):
            client.list_sessions()
        server.open()
        assert health(server) == health(server, "sfilter_api.v1.EstimationService") == "SERVING"


def test_health_follows_the_store(server, monkeypatch):
    def down(_):
        raise StoreUnavailableError("down")

    with monkeypatch.context() as patch:
        patch.setattr(Store, "count", down)
        eventually(lambda: health(server) == "NOT_SERVING")
        assert (health(server, "liveness"), metric(server, "sfilter_store_up")) == ("SERVING", 0)
    eventually(lambda: health(server) == "SERVING")


def test_a_users_text_stays_on_its_log_line():
    text = 'x"\n\x1b[2J\x9b'
    record = logging.makeLogRecord({"msg": "call refused", "levelname": "INFO", "cause": text})
    assert json.loads(JsonFormatter().format(record))["cause"] == text
    assert JsonFormatter().format(record).isprintable()
    assert TextFormatter().format(record).isprintable()
