"""Starting and stopping a real server."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from sfilter.estimator import Estimator
from sfilter.storage import open_store
from sfilter_api.errors import UnavailableError
from sfilter_client import Client
from tests.support.forked import ForkedServer
from tests.support.instruments import Instruments, answer, spec, take_steps
from tests.support.probes import is_serving
from tests.support.servers import environment
from tests.support.service import eventually, metric, same_posterior
from tests.support.stores import tamper

needs_signals = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGTERM")


def refusal(store_url, listen="127.0.0.1:0", http="127.0.0.1:0"):
    """The one line with which `sfilter serve` declines to start."""
    flags = "--store", store_url, "--listen", listen, "--http", http
    command = sys.executable, "-m", "sfilter", "serve", *flags
    result = subprocess.run(command, env=environment(), capture_output=True, text=True, timeout=120)
    assert result.returncode == 2
    (line,) = result.stderr.splitlines()
    return line


def test_a_second_server_gets_neither_the_file_nor_the_ports(tmp_path):
    taken, other = (f"sqlite:///{tmp_path / name}" for name in ("taken.db", "other.db"))
    with ForkedServer(taken) as server, Client(server.address) as client:
        session = client.create_session("q0", spec(1))
        assert "in use by another sfilter server" in refusal(taken)
        assert f"{server.address}: the port is in use" in refusal(other, listen=server.address)
        in_use = f"{server.http_address}: the port is in use"
        assert in_use in refusal(other, http=server.http_address)
        assert session.observe_many([answer(session.suggest())]).observations == 1


def test_a_store_from_a_newer_version_is_refused_untouched(tmp_path):
    url = f"sqlite:///{tmp_path / 'sessions.db'}"
    with open_store(url) as store:
        store.create("q0", spec(1))
    tamper(url, "UPDATE sfilter_format SET version = version + 1")
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    assert "from a newer sfilter" in refusal(url)
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


@needs_signals
def test_a_damaged_snapshot_is_rebuilt_from_the_log(store_url):
    damages = {
        "intact": lambda good: good,
        "one-bit": lambda good: good[:-99] + bytes([good[-99] ^ 1]) + good[-98:],
        "cut-short": lambda good: good[: len(good) // 2],
        "empty": lambda good: b"",
        "of-another": lambda _: Estimator(spec(2)).snapshot(),
    }
    reference = Estimator(spec(1))
    take_steps(reference, 20)
    with open_store(store_url) as store:
        for name, damage in damages.items():
            record = store.create(name, spec(1), history=reference.history(), suggested=20)
            store.save_snapshot(record.id, 20, damage(reference.snapshot()))
    take_steps(reference, 5)

    with ForkedServer(store_url) as server, Client(server.address) as client:
        for name in damages:
            take_steps(client.session(name), 5)
            assert same_posterior(client.session(name), reference)
        assert metric(server, "sfilter_snapshot_rebuilds_total") == len(damages) - 1
        server.terminate()
    with open_store(store_url) as store:
        assert {store.load(name).snapshot for name in damages} == {reference.snapshot()}


@needs_signals
def test_sigterm_under_load_exits_cleanly_and_leaves_no_commit_unanswered(store_url):
    with ForkedServer(store_url) as server:
        with Instruments(server.address) as instruments:
            for _ in range(2):
                instruments.wait_until_all_are_answered()
                assert server.terminate() == 0
                server.wait_for("stopped")
                server.start()
        audit = instruments.audit(server.address)
    assert audit.is_clean, audit
    assert audit.resent == 0


@needs_signals
def test_sigterm_finishes_the_call_in_progress_and_takes_no_other(postgres):
    url = postgres.new_database()
    waiting = "SELECT 1 FROM pg_locks WHERE NOT granted"
    with (
        ForkedServer(url) as server,
        Client(server.address) as client,
        Client(server.address, timeout=0.5) as latecomer,
        ThreadPoolExecutor(1) as thread,
    ):
        session = client.create_session("q0", spec(1))
        with psycopg.connect(url) as slow_database:
            slow_database.execute("SELECT * FROM sfilter_sessions FOR UPDATE")
            in_progress = thread.submit(session.observe, t=1.0, shots=3, zeros=2)
            eventually(lambda: tamper(url, waiting))
            server.process.terminate()
            eventually(lambda: not is_serving(server))
            with pytest.raises(UnavailableError):
                latecomer.create_session("q1", spec(2))
        assert in_progress.result().observations == 1
        assert server.process.wait(60) == 0
    with open_store(url) as store:
        assert (store.count(), store.load("q0").snapshot_at) == (1, 1)
