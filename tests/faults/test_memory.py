"""A server that runs out of memory or threads refuses the call and carries on, or else exits."""

import os
import re
import threading
from contextlib import ExitStack
from pathlib import Path

import pytest

from sfilter import Estimator
from sfilter.estimator.posterior import Posterior
from sfilter.server import memory
from sfilter.server.embedded import embedded_server
from sfilter.server.threads import CallThreads
from sfilter_client import Client, InvalidInputError, LimitError, UnavailableError
from tests.support.forked import ForkedServer
from tests.support.probes import is_serving
from tests.support.service import RABI, eventually, measure, metric

ROW = {"t": 1.0, "shots": 5}


def cap(server, spare_bytes):
    """As `ulimit -v`, so much above what the server has now."""
    resource = pytest.importorskip("resource")
    if not hasattr(resource, "prlimit"):
        pytest.skip("this system cannot limit another process")
    status = Path(f"/proc/{server.process.pid}/status").read_text()
    used = 1024 * int(re.search(r"VmSize:\s*(\d+)", status)[1])
    resource.prlimit(server.process.pid, resource.RLIMIT_AS, (used + spare_bytes,) * 2)


def run_out_of_memory(*_, **__):
    raise MemoryError


def chip(client, size=4):
    return client.group([client.create_session(f"q{n}", RABI).name for n in range(size)])


def observe(group, zeros=2):
    return group.observe(**ROW, zeros=dict.fromkeys(group.sessions, zeros))


def test_under_a_cap_a_loop_is_refused_and_the_others_carry_on(tmp_path):
    with (
        ForkedServer(f"sqlite:///{tmp_path / 'sessions.db'}") as server,
        Client(server.address, timeout=5) as client,
        ExitStack() as stack,
    ):
        session, waiting = client.create_session("q0", RABI), []
        cap(server, 120 * 2**20)
        with pytest.raises(LimitError, match="cannot start a thread"):
            for _ in range(200):
                loop = stack.enter_context(session.loop())
                waiting.append((loop, next(loop)))
        for loop, experiment in waiting:
            loop.observe(zeros=measure(experiment))
        assert metric(server, "sfilter_observations_total") == len(waiting) > 0
        stack.close()
        assert len(session.history()) == len(waiting)
        assert is_serving(server)
        assert server.terminate() == 0


def test_with_no_thread_to_be_had_a_call_is_refused_and_the_server_stops(monkeypatch):
    start = threading.Thread.start

    def start_only_the_clients(thread):
        if thread.name.startswith("sfilter") or "cancel_all_calls" in thread.name:
            raise RuntimeError("can't start new thread")
        start(thread)

    with embedded_server() as server, Client(server.address, timeout=0.3) as client:
        monkeypatch.setattr(threading.Thread, "start", start_only_the_clients)
        with pytest.raises(UnavailableError, match="cannot start a thread"):
            client.list_sessions()


def test_a_thread_that_is_not_needed_ends(monkeypatch):
    monkeypatch.setattr("sfilter.server.threads._IDLE_SECONDS", 0.01)
    before = set(threading.enumerate())
    with embedded_server() as server, Client(server.address) as client:
        for _ in range(2):
            assert client.list_sessions() == []
            eventually(
                lambda: all(x in before or x.name != "sfilter-call" for x in threading.enumerate())
            )


class Doomed(ForkedServer):
    """Its gRPC thread fails at the first call."""

    @staticmethod
    def prepare():
        CallThreads.submit = None


def test_a_server_that_loses_a_thread_exits_with_an_error(tmp_path):
    if not hasattr(os, "fork"):
        pytest.skip("the server is altered after a fork")
    with Doomed(f"sqlite:///{tmp_path / 'sessions.db'}") as server:
        with Client(server.address, connect_timeout=0.1) as client, pytest.raises(UnavailableError):
            client.list_sessions()
        assert server.process.wait(30) == 1
        assert "TypeError" in str(server.wait_for("a thread failed; exiting"))


def test_a_group_that_runs_out_of_memory_is_refused_and_frees_it(monkeypatch):
    with embedded_server() as server, Client(server.address) as client:
        group, advance = chip(client), Estimator._advance

        def advance_if_there_is_room(*arguments):
            if sum(each.live is not None for each in server.sessions.holders(group.sessions)) > 2:
                raise MemoryError
            advance(*arguments)

        monkeypatch.setattr(Estimator, "_advance", advance_if_there_is_room)
        with pytest.raises(LimitError, match="ran out of memory"):
            observe(group)
        assert group.sessions["q3"].observe(**ROW, zeros=2).observations == 1


def test_a_step_whose_verdict_runs_out_of_memory_is_not_called_refused(monkeypatch):
    progress, failures = Posterior.progress, [MemoryError()]

    def fail_once(posterior, duplicates, with_verdict=True):
        if with_verdict and failures:
            raise failures.pop()
        return progress(posterior, duplicates, with_verdict)

    monkeypatch.setattr(Posterior, "progress", fail_once)
    with embedded_server() as server, Client(server.address) as client:
        session = client.create_session("q0", RABI | {"stop": {"observations": 1}})
        assert session.observe(**ROW, zeros=2).observations == 1
    assert not failures


@pytest.mark.parametrize("as_group", [False, True])
@pytest.mark.parametrize(
    "place",
    [
        "sfilter.sessions.live.Live.note_tables",
        "sfilter.sessions.step.Outcome.with_verdict",
        "sfilter.server.servicer.Servicer._tend_afterwards",
    ],
)
def test_a_stored_row_is_not_called_refused(monkeypatch, place, as_group):
    with embedded_server() as server, Client(server.address, timeout=0.3) as client:
        group = chip(client, 1)
        session = group.sessions["q0"]
        with monkeypatch.context() as patch, pytest.raises(UnavailableError):
            patch.setattr(place, run_out_of_memory)
            observe(group) if as_group else session.observe(**ROW, zeros=2)
        assert len(session.history()) == 1
        monkeypatch.setattr(Estimator, "_advance", run_out_of_memory)
        with pytest.raises(LimitError):
            session.observe(**ROW, zeros=3)


def test_a_group_too_large_for_the_container_is_refused_before_the_kill(tmp_path, monkeypatch):
    (tmp_path / "own").write_text("0::/lab/sfilter\n")
    (tmp_path / "lab" / "sfilter").mkdir(parents=True)
    (tmp_path / "lab" / "sfilter" / "memory.max").write_text("max\n")
    (tmp_path / "lab" / "memory.max").write_text("300000\n")
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    with embedded_server(memory_mb=0) as server, Client(server.address) as client:
        with pytest.raises(LimitError, match="of this group of 8 take more than"):
            observe(chip(client, 8))
        assert metric(server, "sfilter_live_sessions") <= 1
        progress = observe(client.group(["q0", "q1"]))
        assert [each.observations for each in progress.values()] == [1, 1]


def test_a_refused_group_stays_in_memory_and_no_log_is_read_again():
    with embedded_server() as server, Client(server.address) as client:
        group = chip(client)
        before = metric(server, "sfilter_live_sessions_bytes")
        with pytest.raises(InvalidInputError):
            observe(group, zeros=6)
        assert metric(server, "sfilter_live_sessions_bytes") == before > 0
        observe(group)
        group.sessions["q0"].observe(**ROW, zeros=2)
        assert group.sessions["q0"].estimate().observations == 2
        assert metric(server, "sfilter_load_duration_seconds_count") == 0
