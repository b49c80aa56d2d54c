"""No job is sent that its time limit, the budget or IBM's limits would waste."""

import re
from dataclasses import replace

import pytest
from qiskit_ibm_runtime import QiskitRuntimeService, SamplerV2, server_side

from sfilter_api.errors import InvalidInputError
from sfilter_client.qiskit import (
    BackendError,
    Budget,
    ChipLoop,
    ClosedLoop,
    GapEstimation,
    PhaseEstimation,
    ProductFormula,
    T1Estimation,
)
from tests.support.circuits import ScriptedSession
from tests.support.ibm import DEVICE, Killed

BACKEND = f"ibm:{DEVICE}"
SPIN = PhaseEstimation("0.5*Z", "0", eigenvalues=1)
NIGHTHAWK = 4e-3


@pytest.fixture
def start(ibm, client):
    """A new client process. Each circuit takes 40 s, as 10,000 shots do on Nighthawk."""
    ibm.rep_delay = 100 * NIGHTHAWK

    def run(budget, backend=BACKEND, say=print, **options):
        loop = ClosedLoop(SPIN, backend, **options)
        session = client.create_session("paid", loop.spec(seed=1, shots=100), exist_ok=True)
        return loop.run(session, budget, say=say)

    return run


def sampler(kind=SamplerV2, **options):
    return kind(QiskitRuntimeService().backend(DEVICE), options=options)


def sizes(ibm):
    """The circuits of each job, once it is certain that none was lost."""
    assert all(job.state["status"] == "Completed" for job in ibm.jobs.values())
    return [len(job.circuits) for job in ibm.jobs.values()]


def rows(result):
    return result.estimate.observations


def forecast(job):
    return float(next(tag for tag in job.tags if "forecast" in tag).split("-")[-1][:-1])


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    ("protocol", "backend"),
    [
        (PhaseEstimation(ProductFormula("X", dt=1)), lambda: BACKEND),
        (GapEstimation("X"), lambda: sampler(execution={"rep_delay": 0.0})),
        (SPIN, lambda: sampler(server_side.SamplerV2, execution={"rep_delay": 1e-3})),
        (SPIN, lambda: sampler(server_side.SamplerV2)),
    ],
)
def test_the_forecast_is_ibms_formula(ibm, protocol, backend):
    ibm.rep_delay, ibm.simulated = NIGHTHAWK, False
    ClosedLoop(protocol, backend(), qubits=range(protocol.qubits)).run(
        ScriptedSession(20.0, shots=100), Budget(2)
    )
    (job,) = ibm.jobs.values()
    assert forecast(job) - 2 == pytest.approx(job.shot_seconds(NIGHTHAWK), abs=1e-6)


@pytest.mark.parametrize("ibm_session", [False, True])
@pytest.mark.parametrize("slowdown", [1, 1.9])
def test_a_batch_too_long_for_the_budget_is_split_and_nothing_is_wasted(
    ibm, start, ibm_session, slowdown
):
    ibm.slowdown, said = slowdown, []
    for _ in range(2):
        result = start(Budget(40), ibm_session=ibm_session, say=said.append)
        assert (result.stopped_by, rows(result)) == ("seconds", sum(sizes(ibm)))
    assert sizes(ibm)[0] == 3 and 300 - 43 * slowdown < result.usage.seconds <= 300
    assert "A job has room for 3 of 8 experiments" in said[1]


def test_a_job_is_forecast_from_its_own_delays_and_not_from_the_last_job(ibm, client):
    ibm.simulated = False
    loop = ChipLoop(T1Estimation(), BACKEND, qubits=[0])
    loop.group(client, "paid", shots=10_000)
    short = client.session("paid-q0").suggest()
    archive = client.session("paid-q0").export()
    client.delete_session("paid-q0")
    waiting = [replace(short, id=n + 1, t=t) for n, t in enumerate([1.0] * 4 + [1000.0] * 4)]
    client.import_session(replace(archive, outstanding=waiting))
    result = loop.run(client.group(["paid-q0"]), Budget(8, seconds=45), batch=4)
    assert (sizes(ibm), result.stopped_by) == ([4, 1, 1], "seconds")
    for job in ibm.jobs.values():
        assert forecast(job) - 2 == pytest.approx(job.shot_seconds(ibm.rep_delay), abs=1e-5)


@pytest.mark.parametrize(("ibm_session", "live"), [(False, False), (True, False), (True, True)])
def test_what_jobs_really_took_corrects_the_forecast_even_after_a_restart(ibm, ibm_session, live):
    ibm.overhead, ibm.live_elapsed_time, ibm.simulated = 30, live, False
    loop, session = ClosedLoop(SPIN, BACKEND, ibm_session=ibm_session), ScriptedSession(1.0)
    session.uid = "lasting"
    for _ in range(2):
        assert loop.run(session, Budget(100, seconds=77)).stopped_by == "seconds"
    assert sizes(ibm) == [8, 8]


def test_a_slow_short_job_adds_to_later_forecasts_and_does_not_multiply_them(ibm, start):
    ibm.rep_delay, ibm.overhead = 250e-6, 20
    start(Budget(1))
    ibm.rep_delay, ibm.overhead, said = 100 * NIGHTHAWK, 2, []
    assert rows(start(Budget(2, seconds=110), say=said.append)) == 1
    assert "needs 100 s" in said[-1]
    assert rows(start(Budget(2, seconds=120))) == 2


@pytest.mark.parametrize(("ibm_session", "slowdown"), [(False, 1.05), (False, 1.9), (True, 1.9)])
def test_the_advice_for_a_budget_that_is_too_small_can_be_followed(
    ibm, start, ibm_session, slowdown
):
    ibm.slowdown, said = slowdown, []
    assert start(Budget(5, seconds=30), say=said.append).stopped_by == "seconds"
    assert not ibm.submissions
    for recorded in (1, 2):
        least, whole = map(int, re.search(r"at least (\d+) s; about (\d+) s", said[-1]).groups())
        result = start(Budget(5, seconds=least), ibm_session=ibm_session, say=said.append)
        assert rows(result) == recorded
    assert rows(start(Budget(5, seconds=whole), ibm_session=ibm_session)) == sum(sizes(ibm)) == 5


def test_the_advice_after_a_job_that_ran_too_long_can_be_followed(ibm, start):
    ibm.slowdown = 3
    with pytest.raises(BackendError, match=r"time limit.* budget of at least 900 s"):
        start(Budget(3))
    assert rows(start(Budget(3, seconds=900))) == 3


def test_jobs_keep_to_the_samplers_own_limit_and_may_then_be_more(ibm, start):
    with pytest.raises(BackendError, match="raise the sampler's max_execution_time") as caught:
        start(Budget(3), sampler(max_execution_time=30))
    assert not ibm.submissions
    advised = int(re.search(r"max_execution_time to (\d+)", str(caught.value))[1])
    assert rows(start(Budget(1), sampler(max_execution_time=advised))) == 1
    assert start(Budget(4, jobs=2), sampler(max_execution_time=60)).stopped_by == "jobs"
    result = start(Budget(4), sampler(max_execution_time=60))
    assert (sizes(ibm), result.stopped_by, result.budget.jobs) == ([1] * 4, "steps", 4)


def test_a_chips_split_job_is_collected_after_a_kill(ibm, client):
    def start():
        loop = ChipLoop(T1Estimation(), BACKEND, qubits=[0, 1])
        return loop.run(loop.group(client, "paid", seed=1, shots=10_000), Budget(5))

    ibm.rep_delay, ibm.simulated, ibm.fates[1] = NIGHTHAWK, False, "killed after"
    with pytest.raises(Killed):
        start()
    assert start().qubits[1].estimate.observations == sum(sizes(ibm)) == 5
    assert sizes(ibm)[0] == 3


def test_a_job_holds_at_most_ten_million_executions(ibm):
    ibm.simulated = False
    loop, budget = ClosedLoop(SPIN, BACKEND), Budget(11, seconds=10_000)
    loop.run(ScriptedSession(1.0, shots=10**6), budget, batch=11)
    assert sizes(ibm) == [10, 1]
    with pytest.raises(InvalidInputError, match="at most 10,000,000"):
        loop.run(ScriptedSession(1.0, shots=10**7 + 1), budget)
    assert ibm.submissions == 2


def test_a_job_fits_the_control_systems_memory(ibm):
    ibm.simulated = False
    protocol = GapEstimation(ProductFormula("X + Z", dt=0.1, max_depth=200))
    ClosedLoop(protocol, BACKEND).run(ScriptedSession(20.0, shots=8000), Budget(3))
    assert sizes(ibm) == [2, 1]
