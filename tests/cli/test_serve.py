import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
import typer

from sfilter.cli import app
from sfilter.server.embedded import embedded_server
from sfilter.server.settings import Address
from sfilter.storage import open_store
from sfilter_api.v1.service_pb2 import ObserveBatchRequest
from sfilter_client import Client, SfilterError
from tests.support.commands import refuses
from tests.support.servers import ServerProcess, environment
from tests.support.service import (
    RABI,
    Stall,
    eventually,
    measure,
    metric,
    raw_stub,
    reference,
    same_posterior,
)


@pytest.fixture
def store(tmp_path):
    return f"sqlite:///{tmp_path / 'sessions.db'}"


def test_every_flag_has_a_variable():
    options = typer.main.get_command(app).commands["serve"].params
    assert len(options) > 15
    for option in options:
        assert option.envvar == f"SFILTER_{option.opts[0][2:].upper().replace('-', '_')}"


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--listen", "50051"], "--listen: must be HOST:PORT"),
        (["--listen", "127.0.0.1:99999"], "--listen: must be HOST:PORT"),
        (["--http", "::1:80"], "--http: must be HOST:PORT"),
        (["--token", ""], "--token: must be printable"),
        (["--read-token", "a"], "needs a --token"),
        (["--token", "a", "--read-token", "a"], "must differ"),
        (["--token-file", "missing"], "--token-file: cannot read"),
        (["--tls-cert", "cert.pem"], "go together"),
        (["--tls-client-ca", "ca.pem"], "needs --tls-cert"),
        (["--max-streams", "0"], "--max-streams"),
        (["--idle-seconds", "nan"], "--idle-seconds"),
    ],
)
def test_a_mistake_is_one_line(flags, cause, store):
    assert cause in refuses("serve", "--store", store, *flags)


def test_an_empty_token_file_does_not_open_the_server(tmp_path, store):
    (tmp_path / "tokens").write_text("\n")
    assert "no token" in refuses("serve", "--store", store, "--token-file", tmp_path / "tokens")


def test_a_port_in_use_is_one_line(store):
    with embedded_server() as first:
        flags = ["--store", store, "--listen", first.address, "--http", "off"]
        result = subprocess.run(
            [sys.executable, "-m", "sfilter", "serve", *flags],
            env=environment(),
            capture_output=True,
            text=True,
            timeout=120,
        )
    (line,) = result.stderr.splitlines()
    assert result.returncode == 2
    assert f"{first.address}: the port is in use" in line


@pytest.mark.parametrize("flag", ["listen", "http"])
def test_a_failed_start_frees_the_store(store, flag):
    with socket.create_server(("127.0.0.1", 0)) as holder:
        taken = {flag: Address(*holder.getsockname())}
        with (
            pytest.raises(SfilterError, match=f"--{flag}.*in use"),
            embedded_server(store, **taken),
        ):
            pass
    with embedded_server(store) as server:
        assert server.address


def test_draining_finishes_the_call_in_progress(store, monkeypatch):
    with embedded_server(store) as server, Client(server.address) as client:
        session = client.create_session("q0", {**RABI, "label": "slow"})
        with ThreadPoolExecutor(2) as pool, Stall(monkeypatch) as stall:
            pending = pool.submit(session.observe, t=1, shots=5, zeros=2)
            assert stall.entered.wait(30)
            closing = pool.submit(server.close)
            eventually(lambda: metric(server, "sfilter_ready") == 0)
            stall.release.set()
            assert (pending.result().observations, closing.result()) == (1, True)


@pytest.mark.skipif(sys.platform == "win32", reason="needs Unix signals")
def test_a_loop_outlasts_ctrl_c_and_sigterm(store, tmp_path):
    (tmp_path / "tokens").write_text("\ufefffrom-file\r\n", encoding="utf-8")
    variables = {"SFILTER_TOKEN": "old new", "SFILTER_TOKEN_FILE": str(tmp_path / "tokens")}
    with (
        ServerProcess(store, "--drain-seconds", 200, env=variables) as server,
        Client(server.address, token="new") as client,
        Client(server.address, token="from-file") as other,
    ):
        with client.create_session("q0", RABI).loop(8) as loop:
            for experiment in loop:
                if experiment.id == 5:
                    server.process.send_signal(signal.SIGINT)
                    assert server.process.wait(60) == 0
                    server.wait_for("stopped")
                    server.start()
                loop.observe(zeros=measure(experiment))
        assert same_posterior(other.session("q0"), reference(8))
        assert server.terminate() == 0
    life = ["warming up", "serving", "draining", "stopped"]
    assert [event["message"] for event in server.logs if event["message"] in life] == life * 2
    assert all("level" in event for event in server.logs)


@pytest.mark.skipif(sys.platform == "win32", reason="needs Unix signals")
def test_a_call_that_outlasts_the_drain_is_neither_acknowledged_nor_kept(store):
    with (
        ServerProcess(store, "--drain-seconds", 0) as server,
        Client(server.address) as client,
        raw_stub(server.address) as stub,
    ):
        client.create_session("q0", {**RABI, "filter": {"particles": 500_000}})
        rows = [{"t": 0.01, "shots": 1, "zeros": 1}] * 100_000
        call = stub.ObserveBatch.future(ObserveBatchRequest(session="q0", observations=rows))
        before = psutil.Process(server.process.pid).cpu_times().user
        eventually(lambda: psutil.Process(server.process.pid).cpu_times().user > before + 0.5)
        assert server.terminate() == 0
        assert call.exception() is not None
    assert "calls unfinished" in server.logs[-1]["message"]
    with open_store(store) as opened:
        assert opened.find("q0").observations == 0
