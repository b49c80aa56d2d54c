"""A second run on the same sessions is refused before it pays, and a restart is not."""

import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from threading import Barrier, Event
from types import SimpleNamespace

import pytest

from sfilter.server.embedded import embedded_server
from sfilter_api.errors import ConflictError
from sfilter_client.qiskit import (
    Budget,
    ChipLoop,
    ClosedLoop,
    PhaseEstimation,
    T1Estimation,
    _claim,
)
from tests.support.commands import refuses, reports, sfilter
from tests.support.ibm import DEVICE, Killed

STEPS = 4
PATIENCE = 60


@pytest.fixture
def apart(monkeypatch):
    """Runs share no lock, as on different computers."""
    monkeypatch.setattr(_claim, "_locked", lambda session: nullcontext())


@pytest.fixture(params=["chip", "system"])
def runs(request, client):
    """`start` is a new client, which calls `in_job` during each of its jobs."""
    paid = []

    def start(in_job=lambda: None):
        if request.param == "chip":
            loop = ChipLoop(T1Estimation(), "fake_manila", qubits=[0, 1])
            sessions = loop.group(client, "shared", seed=1)
        else:
            loop = ClosedLoop(PhaseEstimation("Z", eigenvalues=1))
            sessions = client.create_session("shared", loop.spec(seed=1), exist_ok=True)
        run = loop._runner.run
        loop._runner.run = lambda job: (in_job(), paid.append(job), run(job))[-1]
        return loop.run(sessions, Budget(STEPS))

    def spent():
        rows = {session.observations for session in client.list_sessions()}
        left = [client.session(each.name).outstanding() for each in client.list_sessions()]
        assert rows == {STEPS} and not any(left)
        return len(paid)

    return SimpleNamespace(start=start, spent=spent)


def refused(run):
    with pytest.raises(ConflictError, match="another run is using session 'shared"):
        run()


def test_on_one_computer_the_second_is_refused_at_once(runs, monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    runs.start(in_job=lambda: refused(runs.start))
    assert runs.spent() == STEPS and not list(tmp_path.iterdir())


def test_on_another_computer_the_second_sees_the_first_move(runs, apart, monkeypatch):
    busy, watched = Event(), Event()
    with ThreadPoolExecutor() as pool:
        first = pool.submit(runs.start, lambda: (busy.set(), watched.wait(PATIENCE)))
        busy.wait(PATIENCE)
        watch = SimpleNamespace(sleep=lambda seconds: (watched.set(), first.result()))
        monkeypatch.setattr(_claim, "time", watch)
        refused(runs.start)
    assert runs.spent() == STEPS


def test_of_two_that_draw_at_the_same_moment_one_goes_on(runs, apart, monkeypatch):
    barrier, confirm, have_drawn = Barrier(2, timeout=PATIENCE), _claim.Claim.confirm, set()

    def once_both_have_drawn(claim, *arguments, **options):
        if claim not in have_drawn:
            have_drawn.add(claim)
            barrier.wait()
        confirm(claim, *arguments, **options)

    monkeypatch.setattr(_claim.Claim, "take_over", lambda *_, **__: barrier.wait())
    monkeypatch.setattr(_claim.Claim, "confirm", once_both_have_drawn)
    with ThreadPoolExecutor() as pool:
        errors = [each.exception() for each in [pool.submit(runs.start), pool.submit(runs.start)]]
    assert {type(error) for error in errors} == {ConflictError, type(None)}
    assert runs.spent() == STEPS


def test_a_suggestion_drawn_by_another_while_a_run_starts_is_left_to_it(runs, client, monkeypatch):
    def another_draws(*_, **__):
        client.session(client.list_sessions()[-1].name).suggest()

    monkeypatch.setattr(_claim.Claim, "take_over", another_draws)
    refused(lambda: runs.start(in_job=lambda: pytest.fail("a job was sent")))


def test_a_run_that_was_taken_for_dead_stops_when_it_wakes(runs, apart, monkeypatch):
    monkeypatch.setattr(_claim, "WATCH_SECONDS", 0)
    refused(lambda: runs.start(in_job=runs.start))
    assert runs.spent() == STEPS + 1


def test_a_second_run_neither_pays_for_a_queued_job_nor_closes_its_session(
    ibm, client, apart, monkeypatch
):
    def start(**options):
        loop = ChipLoop(T1Estimation(), f"ibm:{DEVICE}", qubits=[0], ibm_session=True)
        return loop.run(loop.group(client, "shared"), Budget(STEPS), batch=2, **options)

    def second_collects_it_too(job_id):
        monkeypatch.setattr(ibm, "job_results", results)
        second.append(pool.submit(refused, start))
        watching.wait(PATIENCE)
        return results(job_id)

    def second_looks_again(progress):
        if progress.observations == STEPS:
            moved.set()
            second[0].result()
            assert not any(session.close_asked for session in ibm.sessions.values())

    results, second, watching, moved = ibm.job_results, [], Event(), Event()
    monkeypatch.setattr(ibm, "job_results", second_collects_it_too)
    watch = SimpleNamespace(sleep=lambda seconds: (watching.set(), moved.wait(PATIENCE)))
    monkeypatch.setattr(_claim, "time", watch)
    with ThreadPoolExecutor() as pool:
        assert start(on_progress=second_looks_again).stopped_by == "steps"
    assert (ibm.submissions, len(ibm.sessions)) == (2, 1)


def test_rows_of_ones_own_are_no_second_run(client):
    loop = ClosedLoop(PhaseEstimation("Z", eigenvalues=1))
    session = client.create_session("shared", loop.spec())
    result = loop.run(
        session, Budget(STEPS), on_progress=lambda _: session.observe(t=0.1, shots=1, zeros=1)
    )
    assert result.stopped_by == "steps"


def test_without_a_folder_for_the_lock_a_run_still_resumes(runs, monkeypatch, tmp_path):
    def die():
        raise Killed

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    monkeypatch.setattr(_claim, "WATCH_SECONDS", 0)
    with pytest.raises(Killed):
        runs.start(in_job=die)
    runs.start()
    assert runs.spent() == STEPS


HANGING = """
import sys
from sfilter_client import Client
from sfilter_client.qiskit import ClosedLoop, PhaseEstimation

loop = ClosedLoop(PhaseEstimation("Z", eigenvalues=1))
loop._runner.run = lambda job: (print("in a job", flush=True), input())
loop.run(Client(sys.argv[1]).create_session("shared", loop.spec()))
"""


def test_the_command_is_refused_until_the_other_process_is_killed(client, monkeypatch):
    monkeypatch.setattr(_claim, "WATCH_SECONDS", 0)
    command = ["run", "phase", "--hamiltonian", "Z", "--eigenvalues", 1, "--steps", 2]
    command += ["--server", client.address, "--session", "shared"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HANGING, client.address], **pipes) as first:
        assert first.stdout.readline().strip() == b"in a job"
        second = sfilter(*command)
        first.kill()
    assert second.status == 2 and "another run is using session 'shared'" in second.stderr
    assert reports(*command)["observations"] == 2


def test_a_local_store_holds_one_run_at_a_time(tmp_path):
    store = f"sqlite:///{tmp_path / 'lab.db'}"
    with embedded_server(store):
        assert "in use" in refuses("run", "t1", "--session", "shared", "--store", store)
