"""T1 and Ramsey runs over a chip: the numbers, sick qubits, and paid jobs."""

import json
from functools import cache
from itertools import count
from pathlib import Path

import pytest
from qiskit_aer.noise import NoiseModel
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeCairoV2, FakeManilaV2

from sfilter import Estimator
from sfilter.server.embedded import embedded_server
from sfilter_api.errors import ConflictError, InvalidInputError
from sfilter_client import Client, Group
from sfilter_client.qiskit import BackendError, Budget, ChipLoop, RamseyEstimation, T1Estimation
from tests.support.chips import Ailing, in_process, with_times
from tests.support.ibm import DEVICE, Killed
from tests.support.seeds import on_seeds

# As the release 9ad5e28 wrote them, for qubit 0 of fake_manila to 5%.
RELEASED_SPECS = Path(__file__).with_name("released_chip_specs.json")


@pytest.fixture
def start(ibm, client):
    """Each call is a new client process. Qubits 1, 2 and 4 run, four circuits to a job."""

    def run(budget=Budget(8), protocol=None, qubits=(1, 2, 4), say=print):  # noqa: B008
        loop = ChipLoop(protocol or T1Estimation(), f"ibm:{DEVICE}", qubits=qubits)
        return loop.run(loop.group(client, "paid", seed=1), budget, batch=4, say=say)

    return run


@cache
def relaxation():
    """Just the delays' noise, which is far quicker to load than the gates'."""
    noise = NoiseModel()
    noise._custom_noise_passes = NoiseModel.from_backend(FakeManilaV2())._custom_noise_passes
    return noise


def recorded(client, qubit):
    return [row.experiment_id for row in client.session(f"paid-q{qubit}").history()]


def near(found, truth):
    return abs(found.value - truth) < 3.5 * found.std


@on_seeds(0.75)
def test_each_qubit_gets_its_own_t1_and_stops_at_the_precision(seed):
    times = {0: (5, 5), 1: (250, 100), 2: (60, 60), 4: (20, 20)}
    sampler = Ailing(with_times(FakeManilaV2(), times))
    loop = ChipLoop(T1Estimation(), sampler, qubits=[4, 0, 2, 1])
    result = in_process(loop, 40, seed=seed, precision="7%")
    assert result.stopped_by == "session"
    for qubit, (t1, _) in times.items():
        found = result.qubits[qubit]
        assert (found.status, found.reported) == ("done", pytest.approx(t1))
        assert near(found["T1"], t1) and 0.05 < found["T1"].std / found["T1"].value < 0.075
        assert near(found["readout_error"], sampler.backend.target["measure"][qubit,].error)
    rows = [qubit.estimate.observations for qubit in result.qubits.values()]
    assert sum(circuit.num_clbits for circuit in sampler.circuits) == sum(rows) < 4 * max(rows)
    assert result.usage.shots == 100 * max(rows)


@on_seeds(0.75)
def test_ramsey_finds_signed_detunings_and_gives_no_number_beyond_its_range(seed):
    sampler = Ailing(FakeManilaV2(), detunings={0: 310, 1: -45, 3: 2500})
    loop = ChipLoop(RamseyEstimation(), sampler, qubits=[0, 1, 3])
    result = in_process(loop, 20, seed=seed)
    for qubit in (0, 1):
        assert (found := result.qubits[qubit]).quantities
        assert near(found["detuning"], sampler.detunings[qubit]) and found["detuning"].std < 1
        assert near(found["T2"], found.reported)
    assert result.qubits[3].status in ("misfit", "out_of_range")
    assert not result.qubits[3].quantities


@on_seeds(0.75)
def test_sick_qubits_get_no_number_and_do_not_keep_the_run_going(seed):
    device = with_times(FakeManilaV2(), {3: (0.3, 0.3), 4: (None, None)})
    sampler = Ailing(device, stuck={0: 0.0, 1: 1.0, 2: 0.5})
    result = in_process(ChipLoop(T1Estimation(), sampler), 100, seed=seed, precision="1%")
    assert [(q.status, q.reason) for q in result.qubits.values()] == [
        ("dead", "nearly always reads 0"),
        ("dead", "nearly always reads 1; is T1 far above 1000 us?"),
        ("dead", "too little contrast between 0 and 1"),
        ("out_of_range", "T1 is about 1 us or less"),
        ("dead", "nearly always reads 1; is T1 far above 1000 us?"),
    ]
    assert not any(qubit.quantities for qubit in result.qubits.values())
    assert result.stopped_by == "session" and len(sampler.circuits) < 20


@pytest.mark.parametrize("protocol", [T1Estimation(), RamseyEstimation()], ids=["t1", "t2"])
@on_seeds(0.75)
def test_a_readout_with_0_and_1_exchanged_is_not_called_stuck(seed, protocol):
    device = FakeManilaV2()
    device.target["measure"][0,].error = 0.97
    found = in_process(ChipLoop(protocol, device, qubits=[0]), 30, seed=seed).qubits[0]
    assert (found.status, found.reason) == ("dead", "reads 0 for 1, and 1 for 0")


@on_seeds(0.75)
def test_a_qubit_that_stops_just_out_of_range_is_not_left_unresolved(seed):
    loop = ChipLoop(T1Estimation(), with_times(FakeManilaV2(), {0: (0.8, 0.8)}), qubits=[0])
    spec = loop.specs(seed=seed, shots=2000)[0] | {"stop": {"observations": 5}}
    found = loop.run({0: Estimator(spec)}).qubits[0]
    assert (found.status, found.estimate.done) == ("out_of_range", True)


@on_seeds(0.75)
def test_too_few_shots_give_no_number(seed):
    loop = ChipLoop(T1Estimation(), "fake_manila", qubits=[0])
    assert in_process(loop, 2, seed=seed, shots=5).qubits[0].status == "unresolved"


def test_the_calibration_does_not_enter_the_spec():
    other = with_times(FakeManilaV2(), {0: (3, 3)})
    other.target["measure"][0,].error = 0.3
    assert (
        ChipLoop(T1Estimation(), other).specs() == ChipLoop(T1Estimation(), "fake_manila").specs()
    )


def test_precisions_have_units():
    rule = RamseyEstimation().stop_rule
    assert rule("5%, 2 kHz") == {"log_T2": 0.05, "f": 0.002}
    assert rule("1e2ns") == {"log_T2": 0.2, "T2": pytest.approx(0.1)}
    assert rule("2khz, 3US") == rule("2kHz, 3us")
    with pytest.raises(InvalidInputError, match="needs a unit"):
        rule("2mHz")


@on_seeds(0.75)
def test_a_resumed_run_on_a_server_gives_the_numbers_of_one_in_process(seed, client):
    loop = ChipLoop(T1Estimation(), Ailing(FakeManilaV2(), stuck={1: 0}), qubits=[0, 1])
    for steps in (3, 7, 9):
        result = loop.run(loop.group(client, f"parts{seed}", seed=seed), Budget(steps))
    whole = in_process(loop, 9, seed=seed)
    assert result.qubits[0].quantities == whole.qubits[0].quantities != {}
    rows = [[q.estimate.observations for q in each.qubits.values()] for each in (result, whole)]
    assert rows[0] == rows[1] and rows[0][1] < rows[0][0] == 9


@pytest.mark.parametrize("protocol", [T1Estimation(), RamseyEstimation()], ids=["t1", "t2"])
def test_a_run_that_a_release_began_resumes_with_its_spec(client, protocol):
    released = json.loads(RELEASED_SPECS.read_text())[protocol.name]
    client.create_session("former-q0", released).observe(t=10, shots=100, zeros=9)
    before = client.session("former-q0").spec
    loop = ChipLoop(protocol, "fake_manila", qubits=[0])
    group = loop.group(client, "former", precision="5%", budget=Budget(2))
    assert loop.run(group, Budget(2)).qubits[0].estimate.observations == 2
    assert client.session("former-q0").spec == before
    with pytest.raises(ConflictError):
        loop.group(client, "former", precision="6%")
    with pytest.raises(ConflictError):
        spec = loop.specs(precision="5%")[0] | {"robust": ["stretch"]}
        client.create_session("former-q0", spec, exist_ok=True)


@pytest.mark.filterwarnings("error::sfilter_client.FinishedSessionWarning")
@pytest.mark.parametrize("budget", [Budget(2), Budget(shots=250), Budget(jobs=2)], ids=str)
def test_sessions_are_done_with_their_budget_and_a_later_run_may_raise_it(client, budget):
    loop = ChipLoop(T1Estimation(), "fake_manila", qubits=[0])
    result = loop.run(loop.group(client, "short", budget=budget), budget)
    assert result.stopped_by != "session" and result.qubits[0].status != "done"
    assert (result.qubits[0].estimate.observations, result.qubits[0].estimate.done) == (2, True)
    for steps, given in ((3, Budget(3)), (4, None)):
        result = loop.run(loop.group(client, "short", budget=given), Budget(steps))
        assert (result.stopped_by, result.qubits[0].estimate.observations) == ("steps", steps)


def test_each_spec_names_its_qubit_and_its_goals_with_units():
    for protocol, goals in (
        (T1Estimation(), {"T1": "us"}),
        (RamseyEstimation(), {"T2": "us", "detuning": "kHz"}),
    ):
        spec = ChipLoop(protocol, "fake_manila", qubits=[3]).specs()[3]
        assert spec["subject"] == "fake_manila q3"
        assert {name: spec["units"][name] for name in spec["design"]["goal"]} == goals


def test_an_older_server_gets_no_robust_and_that_is_said(monkeypatch):
    monkeypatch.setattr("sfilter.server.servicer.PROTOCOL", 2)
    loop = ChipLoop(T1Estimation(), "fake_manila", qubits=[0])
    with embedded_server() as server, Client(server.address) as client:
        with pytest.warns(UserWarning, match="too old to allow for departures"):
            loop.group(client, "old")
        assert not {"robust", "accept", "subject", "units"} & client.session("old-q0").spec.keys()


def test_sessions_must_be_those_of_the_qubits():
    loop = ChipLoop(T1Estimation(), "fake_manila", qubits=[0, 1])
    first, second = loop.specs().values()
    with pytest.raises(ConflictError, match="qubit 1"):
        loop.run({0: Estimator(second), 1: Estimator(first)})
    with pytest.raises(InvalidInputError, match="each of the 2 qubits"):
        loop.run({0: Estimator(first)})
    del first["derived"]["readout_error"]
    with pytest.raises(InvalidInputError, match=r"derived\.readout_error"):
        loop.run({0: Estimator(first), 1: Estimator(second)})


@pytest.mark.parametrize(
    "options", [{"dynamical_decoupling": {"enable": True}}, {"execution": {"init_qubits": False}}]
)
def test_a_sampler_that_would_measure_something_else_is_refused(options):
    with pytest.raises(InvalidInputError, match="the sampler's"):
        ChipLoop(RamseyEstimation(), SamplerV2(FakeManilaV2(), options=options))


def test_only_a_fake_device_itself_can_be_simulated_whole():
    device = FakeCairoV2()
    with pytest.raises(InvalidInputError, match="27 qubits together"):
        ChipLoop(T1Estimation(), SamplerV2(device))
    assert len(in_process(ChipLoop(T1Estimation(), device), 1).qubits) == 27


def test_a_job_outlives_its_client_and_the_budget_is_not_renewed(ibm, start, client):
    ibm.fates, ibm.noise = {2: "killed after"}, relaxation()
    with pytest.raises(Killed):
        start(Budget(100, jobs=3))
    for _ in range(2):
        result = start(Budget(100, jobs=3))
        assert (result.stopped_by, result.usage.shots, ibm.submissions) == ("jobs", 1200, 3)
    for qubit, found in result.qubits.items():
        assert recorded(client, qubit) == list(range(1, 13))
        assert near(found["T1"], found.reported)
    assert all(len(tag) <= 86 for job in ibm.jobs.values() for tag in job.tags)
    with pytest.raises(ConflictError):
        start(qubits=[1, 2])


def test_a_refused_set_of_qubits_leaves_no_session_behind(start, client):
    ChipLoop(T1Estimation(), f"ibm:{DEVICE}", qubits="apart2").group(client, "paid")
    with pytest.raises(ConflictError, match="paid-q1"):
        start(qubits="all")
    assert [session.name for session in client.list_sessions()] == ["paid-q1", "paid-q3"]


@pytest.mark.parametrize("killed_in_job", [1, 2])
def test_deleting_a_qubits_session_does_not_pay_for_a_job_again(ibm, start, client, killed_in_job):
    ibm.fates = {killed_in_job: "killed after"}
    with pytest.raises(Killed):
        start()
    client.delete_session("paid-q1")
    with pytest.raises(ConflictError, match="'paid-q1' is missing"):
        start()
    assert (ibm.submissions, len(client.list_sessions())) == (killed_in_job, 2)


def test_a_run_killed_while_creating_its_sessions_creates_the_rest(client):
    loop = ChipLoop(T1Estimation(), "fake_manila", qubits=[0, 1])
    seed = client.create_session("half-q1", loop.specs()[1]).spec["seed"]
    assert [each.spec["seed"] for each in loop.group(client, "half").sessions.values()] == [
        seed
    ] * 2


def test_a_half_recorded_job_is_finished_without_paying_again(ibm, start, client, monkeypatch):
    ibm.noise = relaxation()
    observe, calls = Group.observe, count(1)

    def dies_at_the_third(*arguments, **rows):
        if next(calls) == 3:
            raise Killed
        return observe(*arguments, **rows)

    monkeypatch.setattr(Group, "observe", dies_at_the_third)
    with pytest.raises(Killed):
        start(Budget(4))
    assert recorded(client, 4) == [1, 2]
    assert (start(Budget(4)).stopped_by, ibm.submissions) == ("steps", 1)
    resumed = client.session("paid-q4").history()
    for qubit in (1, 2, 4):
        client.delete_session(f"paid-q{qubit}")
    ibm.jobs.clear()  # The stub then draws the same counts again.
    start(Budget(4))
    assert client.session("paid-q4").history() == resumed


def test_a_qubit_that_turns_faulty_is_left_out_until_it_is_back(ibm, start, client):
    ibm.fates = {1: "failed", 3: "killed after"}
    with pytest.raises(BackendError, match="on fire"):
        start(Budget(4))
    ibm.faulty = (2,)
    assert start(Budget(4)).qubits[2].status == "faulty"
    assert (recorded(client, 1), recorded(client, 2)) == ([1, 2, 3, 4], [])
    ibm.faulty = ()
    with pytest.raises(Killed):
        start()
    start()
    assert (recorded(client, 2), ibm.submissions) == ([5, 6, 7, 8], 3)


@pytest.mark.parametrize(("qubits", "cautions"), [([0, 1], 1), ([0, 2], 0)])
def test_ramsey_on_real_neighbours_draws_a_caution(start, qubits, cautions):
    said = []
    result = start(Budget(1), RamseyEstimation(), qubits, said.append)
    assert sum("ZZ" in line for line in said) == len(result.cautions) == cautions
    assert result.qubits[0].estimate.shots == 100
