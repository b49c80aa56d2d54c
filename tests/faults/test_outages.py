"""A store that fails refuses the write, and the same server carries on when it is back."""

import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import pytest

from sfilter.estimator import Estimator
from sfilter.storage import open_store
from sfilter_api.errors import UnavailableError
from sfilter_client import Client
from tests.support.forked import ForkedServer
from tests.support.instruments import Instruments, answer, spec, take_steps
from tests.support.probes import is_serving
from tests.support.service import eventually, metric, same_posterior


@contextmanager
def disk_full(server, path, room):
    """The kernel refuses the server's writes beyond `room` more bytes, even halfway through one."""
    resource = pytest.importorskip("resource")
    if not hasattr(resource, "prlimit"):
        pytest.skip("this system cannot limit another process")
    pid, kind = server.process.pid, resource.RLIMIT_FSIZE
    soft, hard = resource.prlimit(pid, kind)
    resource.prlimit(pid, kind, (Path(f"{path}-wal").stat().st_size + room, hard))
    try:
        yield
    finally:
        resource.prlimit(pid, kind, (soft, hard))


@pytest.mark.parametrize("room", [0, 6000], ids=["no room", "room for part of a commit"])
def test_a_full_disk_refuses_writes_until_there_is_room(tmp_path, room):
    path = tmp_path / "sessions.db"
    reference = Estimator(spec(1))
    with ForkedServer(f"sqlite:///{path}") as server, Client(server.address) as client:
        session = client.create_session("q0", spec(1))
        for each in (session, reference):
            take_steps(each, 10)
            waiting = each.suggest()

        with disk_full(server, path, room), Client(server.address, timeout=0.5) as impatient:
            refused = impatient.session("q0")
            for write in (
                lambda: refused.observe(waiting, zeros=answer(waiting).zeros),
                refused.suggest,
                lambda: impatient.create_session("q1", spec(2)),
            ):
                with pytest.raises(UnavailableError, match="disk I/O error"):
                    write()
            assert "disk I/O error" in server.wait_for("call refused")["cause"]
            assert same_posterior(session, reference)
            assert session.outstanding() == [waiting]
            assert metric(server, "sfilter_store_errors_total") >= 3

        for each in (session, reference):
            assert each.observe_many([answer(waiting)]).duplicates == 0
            take_steps(each, 10)
        assert same_posterior(session, reference)
    with open_store(f"sqlite:///{path}") as store:
        assert store.count() == 1
        assert store.load("q0").history == reference.history()


@pytest.mark.skipif(sys.platform == "win32", reason="an open file cannot be moved")
def test_a_lost_sqlite_file_refuses_writes_until_it_is_back(tmp_path):
    path, away = tmp_path / "sessions.db", tmp_path / "away.db"
    with ForkedServer(f"sqlite:///{path}") as server, Client(server.address) as client:
        session = client.create_session("q0", spec(1))
        with Client(server.address, timeout=0.5) as impatient:
            refused = impatient.session("q0")
            path.rename(away)
            with pytest.raises(UnavailableError):
                refused.observe(t=1.0, shots=3, zeros=1)
            path.touch()
            with pytest.raises(UnavailableError):
                refused.observe(t=1.0, shots=3, zeros=1)
        assert "moved, replaced or deleted" in server.wait_for("store lost")["cause"]
        eventually(lambda: not is_serving(server))

        away.replace(path)
        assert session.observe(t=2.0, shots=3, zeros=1).observations == 1
        eventually(lambda: is_serving(server))
    with open_store(f"sqlite:///{path}") as store:
        assert [each.t for each in store.load("q0").history] == [2.0]


def test_a_lost_database_refuses_calls_until_it_is_back(postgres):
    reference = Estimator(spec(1))
    with (
        ForkedServer(postgres.new_database()) as server,
        Client(server.address) as client,
        Client(server.address, timeout=0.5) as impatient,
        ThreadPoolExecutor(1) as thread,
    ):
        session = client.create_session("q0", spec(1))
        refused = impatient.session("q0")
        for each in (session, reference):
            take_steps(each, 10)
            waiting = each.suggest()

        with postgres.down():
            # Reads too: another server may have changed the session meanwhile.
            for call in (refused.estimate, lambda: refused.observe(t=1.0, shots=3, zeros=1)):
                with pytest.raises(UnavailableError):
                    call()
            eventually(lambda: not is_serving(server))
            assert is_serving(server, "liveness")
            assert metric(server, "sfilter_store_up") == 0
            patient = thread.submit(session.observe_many, [answer(waiting)])

        assert patient.result() == reference.observe_many([answer(waiting)])
        for each in (session, reference):
            take_steps(each, 10)
        assert session.history() == reference.history()
        assert same_posterior(session, reference)
        eventually(lambda: is_serving(server))


def test_a_database_that_crashes_under_load_costs_only_a_pause(postgres):
    with ForkedServer(postgres.new_database()) as server:
        with Instruments(server.address) as instruments:
            for _ in range(2):
                instruments.wait_until_all_are_answered()
                with postgres.down():
                    time.sleep(0.1)
        assert metric(server, "sfilter_store_errors_total") > 0
        audit = instruments.audit(server.address)
    assert audit.is_clean, audit
