"""The paid path: budgets, failures and restarts, on the real runtime classes."""

import numpy as np
import pytest
from qiskit_ibm_runtime import QiskitRuntimeService, SamplerV2, server_side
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.utils import validate_isa_circuits

from sfilter_api.errors import InvalidInputError
from sfilter_client import Session
from sfilter_client.qiskit import BackendError, Budget, ClosedLoop, GapEstimation, PhaseEstimation
from tests.support.commands import refuses, reports, sfilter
from tests.support.ibm import DEVICE, INSTANCE, OTHER_INSTANCE, TOKEN, Killed

BACKEND = f"ibm:{DEVICE}"
SPIN = PhaseEstimation("0.5*Z", "0", eigenvalues=1)


@pytest.fixture
def start(ibm, client):
    """Each call is a new client process: it shares nothing with the last but the session's name."""

    def run(budget=Budget(12), *, batch=4, backend=BACKEND, protocol=SPIN, say=print, **options):  # noqa: B008
        loop = ClosedLoop(protocol, backend, **options)
        session = client.create_session("paid", loop.spec(seed=1, shots=10), exist_ok=True)
        return loop.run(session, budget, batch=batch, say=say)

    return run


def recorded(client):
    return [observation.experiment_id for observation in client.session("paid").history()]


def completed(ibm):
    return [job for job in ibm.jobs.values() if job.state["status"] == "Completed"]


def not_found(*_, **__):
    raise RequestsApiError("Not found", status_code=404)


def test_jobs_hold_several_experiments_and_give_the_eigenvalue(ibm, start):
    result = start(Budget(40), batch=None)
    assert [len(job.program.items) for job in ibm.jobs.values()] == [8] * 5
    assert not ibm.sessions
    assert result.answers[0]["E1"].value == pytest.approx(0.5, abs=0.01)
    assert (result.usage.jobs, result.usage.shots, result.usage.seconds) == (5, 400, 10)
    target = QiskitRuntimeService().backend(DEVICE).target
    for job in ibm.jobs.values():
        validate_isa_circuits([item.circuit for item in job.program.items], target)
        assert all(len(tag) <= 86 and "paid" not in tag for tag in job.tags)


def test_gap_estimation_sends_one_row_a_shot(ibm, start):
    assert start(Budget(4), protocol=GapEstimation("0.3*ZI + 0.2*XX")).estimate.shots == 40
    (job,) = ibm.jobs.values()
    assert job.program.shots == 1
    assert [len(np.unique(i.circuit_arguments, axis=0)) for i in job.program.items] == [10] * 4


def test_the_budget_is_said_before_the_first_job(ibm, start):
    said = []
    start(say=lambda line: said.append((line, ibm.submissions)))
    ((line, submissions),) = said
    assert line.endswith("at most 12 experiments, 3 jobs, 120 shots, 300 s.")
    assert submissions == 0


@pytest.mark.parametrize(
    ("budget", "limit", "experiments"),
    [
        (Budget(10), "steps", 10),
        (Budget(100, jobs=2), "jobs", 8),
        (Budget(100, shots=65), "shots", 6),
        (Budget(100, seconds=8.5), "seconds", 12),
        (Budget(100, seconds=1), "seconds", 0),
    ],
)
def test_no_budget_is_exceeded_or_renewed_by_a_restart(
    ibm, start, client, budget, limit, experiments
):
    ibm.pending_bills = 2
    for _ in range(2):
        result = start(budget)
        assert (result.stopped_by, result.estimate.observations) == (limit, experiments)
    assert ibm.submissions == -(-experiments // 4)
    assert ibm.billed_seconds == result.usage.seconds <= result.budget.seconds
    # Only its circuit shows that an experiment does not fit.
    assert len(client.session("paid").outstanding()) == (limit == "seconds")


def test_a_session_filled_from_elsewhere_needs_no_job(ibm, start, client):
    start(Budget(1, seconds=1))
    client.session("paid").observe(t=1.0, theta=0.0, shots=10, zeros=9)
    assert (start(Budget(1)).stopped_by, ibm.submissions) == ("steps", 0)


def test_a_job_is_limited_to_the_seconds_that_are_left(ibm, start):
    ibm.overhead = 50
    with pytest.raises(BackendError, match="ran into its time limit"):
        start(Budget(12, seconds=20.5))
    assert ibm.billed_seconds == 20
    assert start(Budget(12, seconds=20.5)).stopped_by == "seconds"
    assert ibm.submissions == 1


def test_no_job_follows_one_whose_cost_is_unknown(ibm, start, client):
    ibm.pending_bills = 100
    with pytest.raises(BackendError, match="budget cannot be checked"):
        start()
    assert (ibm.submissions, recorded(client)) == (1, [1, 2, 3, 4])


def test_a_null_in_a_bill_is_not_taken_for_no_cost(ibm, start, monkeypatch):
    metadata = ibm.job_metadata
    monkeypatch.setattr(ibm, "job_metadata", lambda name: {"usage": None, "timestamps": None})
    with pytest.raises(BackendError, match="budget cannot be checked"):
        start(Budget(4))
    usage = {"status": "complete", "qpu_charge_time_seconds": None}
    monkeypatch.setattr(ibm, "job_metadata", lambda name: metadata(name) | {"usage": usage})
    assert start(Budget(4)).usage.seconds == 2


@pytest.mark.parametrize("ibm_session", [False, True])
def test_a_run_waits_out_the_rate_limit(ibm, start, client, ibm_session):
    said = []
    result = start(Budget(7), batch=1, ibm_session=ibm_session, say=said.append)
    assert (result.usage.jobs, recorded(client)) == (7, list(range(1, 8)))
    assert sum("five jobs a minute" in line for line in said) == 1
    assert ibm.accepted_at[5] - ibm.accepted_at[0] <= 70
    waiting_is_billed = sum(map(ibm.session_seconds, ibm.sessions))
    assert result.usage.seconds == (waiting_is_billed or ibm.billed_seconds)


def test_a_session_whose_seconds_go_on_the_rate_limit_ends_at_its_budget(ibm, start):
    result = start(Budget(7, seconds=30), batch=1, ibm_session=True)
    assert (result.stopped_by, result.usage.jobs, result.usage.seconds) == ("seconds", 5, 30)


def test_a_rate_limit_that_never_lifts_is_explained(ibm, start, client):
    ibm.accepted_at = [np.inf] * 5
    with pytest.raises(BackendError, match="rate limit refused a job for 240 s"):
        start(Budget(4))
    ibm.accepted_at = []
    assert (start(Budget(4)).usage.jobs, recorded(client)) == (1, [1, 2, 3, 4])


def test_a_job_made_before_its_retry_was_refused_is_not_sent_again(ibm, start, client):
    ibm.fates[1] = "retry refused"
    start(Budget(4))
    assert (ibm.submissions, recorded(client)) == (1, [1, 2, 3, 4])


def test_a_late_result_is_waited_for(ibm, start):
    ibm.fates[1] = "late result"
    assert start(Budget(4)).usage.jobs == 1


@pytest.mark.parametrize("batch", [4, 3])
def test_a_job_with_no_result_is_replaced_and_hides_no_other(ibm, start, client, batch):
    ibm.fates = {1: "no result", 2: "queued"}
    with pytest.raises(BackendError, match=r"job\d+ is done but has no complete result"):
        start(Budget(4))
    for _ in range(2):
        with pytest.raises(BackendError, match="not finished after"):
            start(Budget(4), batch=batch, timeout=1)
    _, replacement = ibm.jobs.values()
    assert replacement.state["status"] == "Queued"
    ibm.finish(replacement)
    result = start(Budget(4))
    assert (result.usage.shots, recorded(client)) == (80, [1, 2, 3, 4])


def test_a_result_that_is_gone_is_run_again(ibm, start, client, monkeypatch):
    options = {"environment": {"private": True}}
    sampler = SamplerV2(mode=QiskitRuntimeService().backend(DEVICE), options=options)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Session, "observe_many", lambda *_: 1 / 0)
        start(Budget(4), backend=sampler)
    said = []
    with monkeypatch.context() as patch, pytest.raises(BackendError, match="no complete result"):
        patch.setattr(ibm, "job_results", not_found)
        start(Budget(4, jobs=2), backend=sampler, say=said.append)
    assert said[0].endswith("so its experiments are still to run.")
    start(Budget(4), backend=sampler)
    assert (ibm.submissions, recorded(client)) == (2, [1, 2, 3, 4])


def test_jobs_are_found_whichever_instance_is_active(ibm, start, client):
    def backend():
        service = QiskitRuntimeService()
        found = service.backend(DEVICE)
        service.backends(instance=OTHER_INSTANCE)
        return found

    ibm.instances, ibm.fates[2] = [INSTANCE, OTHER_INSTANCE], "killed after"
    with pytest.raises(Killed):
        start(Budget(12, jobs=2), backend=backend())
    again = backend()
    assert start(Budget(12, jobs=2), backend=again).stopped_by == "jobs"
    assert (ibm.submissions, recorded(client)) == (2, list(range(1, 9)))
    assert again.service.active_instance() == OTHER_INSTANCE


def test_only_an_instance_that_is_not_in_use_may_refuse_a_listing(ibm, start):
    ibm.instances, ibm.forbidden, said = [INSTANCE, OTHER_INSTANCE], [OTHER_INSTANCE], []
    start(Budget(4), say=said.append)
    assert said[0] == "Caution: jobs in IBM instance 'lab1' cannot be listed."
    ibm.forbidden = [INSTANCE]
    with pytest.raises(BackendError, match="listing the session's jobs failed: Forbidden"):
        start()


@pytest.mark.parametrize(
    "fate", ["killed before", "killed after", "twice, killed after", "reply lost"]
)
@pytest.mark.parametrize("batch", [4, 3])
def test_a_restart_pays_and_counts_each_experiment_once(ibm, start, client, fate, batch):
    ibm.fates[2] = fate
    with pytest.raises((Killed, BackendError)):
        start()
    assert recorded(client) == [1, 2, 3, 4]
    start(batch=batch)
    assert recorded(client) == list(range(1, 13))
    assert sum(len(job.program.items) for job in completed(ibm)) == 12
    assert all(job.state["status"] != "Queued" for job in ibm.jobs.values())


@pytest.mark.parametrize("after_recording", [False, True])
def test_a_kill_around_the_recording_of_counts(ibm, start, client, monkeypatch, after_recording):
    record = Session.observe_many

    def die(*arguments):
        if after_recording:
            record(*arguments)
        raise Killed

    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(Session, "observe_many", die)
        start()
    start()
    assert (ibm.submissions, recorded(client)) == (3, list(range(1, 13)))


def test_a_paid_job_is_collected_even_when_the_budget_is_spent(ibm, start):
    ibm.fates[1] = "killed after"
    with pytest.raises(Killed):
        start(Budget(12, jobs=1))
    assert start(Budget(12, jobs=1)).estimate.observations == 4
    assert ibm.submissions == 1


def test_the_twin_of_a_retried_submission_is_cancelled(ibm, start, client):
    ibm.fates[1] = "twice"
    start(Budget(4))
    assert [job.state["status"] for job in ibm.jobs.values()] == ["Cancelled", "Completed"]
    assert recorded(client) == [1, 2, 3, 4]


def test_a_new_session_of_the_same_name_takes_no_old_job(ibm, start, client):
    ibm.fates[1] = "killed after"
    with pytest.raises(Killed):
        start()
    client.delete_session("paid")
    assert start().usage.jobs == 3
    assert ibm.submissions == 4


@pytest.mark.parametrize(
    ("fate", "message"),
    [("failed", r"job\d+ failed \(Qubit on fire\); run the same"), ("cancelled", "was cancelled")],
)
def test_a_lost_job_is_explained_counted_and_retried(ibm, start, client, fate, message):
    ibm.fates[2] = fate
    with pytest.raises(BackendError, match=message):
        start()
    result = start()
    assert recorded(client) == list(range(1, 13))
    assert (result.usage.jobs, result.usage.seconds) == (4, ibm.billed_seconds)


def test_a_job_that_outlasts_the_wait_is_collected_later(ibm, start, client):
    ibm.fates[1] = "queued"
    for _ in range(2):
        with pytest.raises(BackendError, match=r"not finished after 0\.01 s"):
            start(timeout=0.01)
    ibm.finish(*ibm.jobs.values())
    start()
    assert (ibm.submissions, recorded(client)) == (3, list(range(1, 13)))


@pytest.mark.parametrize("live_elapsed_time", [True, False])
def test_a_session_is_limited_to_the_budget_and_closed(ibm, start, live_elapsed_time):
    ibm.live_elapsed_time = live_elapsed_time
    result = start(Budget(100, seconds=11), ibm_session=True)
    ((name, session),) = ibm.sessions.items()
    assert session.max_ttl == 11 and session.close_asked
    assert {job.session_id for job in ibm.jobs.values()} == {name}
    assert (result.stopped_by, result.usage.seconds) == ("seconds", 9)


@pytest.mark.parametrize(
    ("closing_seconds", "away", "left"), [(0, 0, 94), (30, 0, 94), (30, 86_400, 35)]
)
def test_a_session_left_open_is_closed_and_charged(
    ibm, start, client, monkeypatch, closing_seconds, away, left
):
    ibm.fates[2], ibm.closing_seconds = "killed after", closing_seconds
    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(ibm, "close_session", lambda name: None)
        start(Budget(12, seconds=100), ibm_session=True)
    ibm.clock.sleep(away)
    result = start(Budget(12, seconds=100), ibm_session=True)
    assert [session.max_ttl for session in ibm.sessions.values()] == [100, left]
    assert all(session.close_asked for session in ibm.sessions.values())
    assert result.usage.seconds == sum(map(ibm.session_seconds, ibm.sessions))
    assert (ibm.submissions, recorded(client)) == (3, list(range(1, 13)))


@pytest.mark.parametrize("it_runs", [True, False])
def test_a_restart_gets_past_a_session_that_has_no_backend_yet(ibm, start, client, it_runs):
    ibm.fates[1] = "queued"
    for _ in range(2):
        with pytest.raises(BackendError, match="not finished after"):
            start(Budget(8), ibm_session=True, timeout=1)
    ((name, job),) = ibm.jobs.items()
    if it_runs:
        ibm.finish(job)
    else:
        ibm.job_cancel(name)
    result = start(Budget(8), ibm_session=True)
    assert (len(completed(ibm)), recorded(client)) == (2, list(range(1, 9)))
    assert 0 <= result.usage.seconds - sum(map(ibm.session_seconds, ibm.sessions)) <= 1


def test_a_session_that_ibm_has_forgotten_is_charged_for_its_jobs(ibm, start, monkeypatch):
    start(Budget(8), ibm_session=True)
    monkeypatch.setattr(ibm, "session_details", not_found)
    ibm.clock.sleep(86_400)
    assert start(Budget(8), ibm_session=True).usage.seconds == 5


def test_a_session_that_the_service_refuses_or_ends_is_explained(ibm, start, monkeypatch):
    ibm.open_plan = True
    with pytest.raises(BackendError, match="open plan"):
        start(ibm_session=True)
    ibm.open_plan = False
    monkeypatch.setattr(ibm, "job_results", closing_sessions(ibm))
    with pytest.raises(BackendError, match="Session has been closed"):
        start(ibm_session=True)


def closing_sessions(ibm):
    results = ibm.job_results

    def close_first(job_id):
        ibm.close_session(ibm.jobs[job_id].session_id)
        return results(job_id)

    return close_first


def test_the_users_own_sampler_keeps_its_options(ibm, start):
    options = {"environment": {"job_tags": ["thesis"]}, "max_execution_time": 7}
    sampler = SamplerV2(mode=QiskitRuntimeService().backend(DEVICE), options=options)
    start(backend=sampler)
    assert [(job.tags[0], len(job.tags), job.limit) for job in ibm.jobs.values()] == [
        ("thesis", 4, 7)
    ] * 3
    assert sampler.options.environment.job_tags == ["thesis"]


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    ("kind", "options", "limit"),
    [
        (server_side.SamplerV2, {}, 300),
        (server_side.SamplerV2, {"max_execution_time": 7}, 7),
        (SamplerV2, {"environment": {"max_execution_time": 7}}, 7),
    ],
)
def test_either_sampler_runs_with_its_time_limit(ibm, start, kind, options, limit):
    sampler = kind(mode=QiskitRuntimeService().backend(DEVICE), options=options)
    assert start(Budget(4), backend=sampler).estimate.shots == 40
    assert [job.limit for job in ibm.jobs.values()] == [limit]


def test_missing_credentials_are_one_line():
    line = refuses("run", "rge", "--hamiltonian", "X", "--backend", BACKEND)
    assert "no IBM credentials: set QISKIT_IBM_TOKEN" in line


def test_an_unknown_device_is_named(ibm):
    with pytest.raises(InvalidInputError, match="no 'ibm_atlantis'"):
        ClosedLoop(SPIN, "ibm:ibm_atlantis")


def test_the_command_resumes_from_its_own_store_and_keeps_the_token_out(ibm, tmp_path):
    command = ["run", "phase", "--hamiltonian", "X", "--backend", BACKEND, "--steps", 24]
    command += ["--store", f"sqlite:///{tmp_path / 'lab.db'}"]
    ibm.fates[2] = "reply lost"
    first = sfilter(*command)
    assert first.status == 2
    again = first.stderr.partition("this command with ")[2].split()[:4]
    report = reports(*command, *again)
    assert again[2:] == ["--qubits", ",".join(map(str, report["qubits"]))]
    assert (report["observations"], report["usage"]["jobs"], ibm.submissions) == (24, 3, 3)
    assert not any(TOKEN.encode() in path.read_bytes() for path in tmp_path.glob("lab.db*"))
