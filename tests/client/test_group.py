"""Groups through a real server."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from sfilter import Estimator
from sfilter.server.embedded import embedded_server
from sfilter.storage import StoreUnavailableError
from sfilter_api.v1 import service_pb2 as pb
from sfilter_client import (
    Client,
    ConflictError,
    InvalidInputError,
    LimitError,
    NotFoundError,
    Observation,
)
from tests.support.service import (
    RABI,
    eventually,
    measure,
    metric,
    raw_stub,
    reference,
    run,
    same_posterior,
)

SIZE = 16
LINE = {
    "signal": "3 / (1 + ((drive - f0)/0.2)**2)",
    "outcome": "photons",
    "prior": {"f0": {"uniform": [-1, 1]}},
    "settings": {"drive": {"range": [-1, 1]}},
    "filter": {"particles": 300},
    "seed": 1,
}


@pytest.fixture(scope="module")
def server():
    with embedded_server(workers=2, snapshot_every=4) as server:
        yield server


@pytest.fixture
def client(server):
    with Client(server.address, timeout=20) as client:
        yield client
        for info in client.list_sessions():
            client.delete_session(info.name)


def chip(client, **others):
    specs = {f"q{n}": RABI | {"seed": n} for n in range(SIZE)} | others
    for name, spec in specs.items():
        client.create_session(name, spec)
    return client.group(specs), specs


def counts(experiments):
    return {name: measure(experiment) for name, experiment in experiments.items()}


def run_group(group, steps):
    experiments = group.suggest()
    for _ in range(steps - 1):
        experiments = group.step(experiments, zeros=counts(experiments))
    return group.observe(experiments, zeros=counts(experiments))


def assert_as_alone(group, specs, steps):
    for name, session in group.sessions.items():
        assert same_posterior(session, reference(steps, specs[name]))
        assert session.outstanding() == []


def test_each_session_gets_the_numbers_that_it_would_get_alone(server, client):
    group, specs = chip(client)
    progress = run_group(group, 12)
    assert {each.observations for each in progress.values()} == {12}
    assert_as_alone(group, specs, 12)
    assert metric(server, "sfilter_workers") == server.sessions.policy.workers


def test_sessions_pass_between_the_group_and_calls_of_their_own(client):
    group, specs = chip(client)
    for session in group.sessions.values():
        run(session, 2)
    run_group(group, 2)
    for number, session in enumerate(group.sessions.values()):
        if number % 2:
            session.withdraw(session.suggest().id)
    run_group(group, 1)
    for number, (name, session) in enumerate(group.sessions.items()):
        alone = reference(4, specs[name])
        if number % 2:
            alone.withdraw(alone.suggest())
        run(alone, 1)
        table = [Observation(row.t, 0, 20, 7, key=f"k{row.t}") for row in alone.history()]
        for each in (session, alone):
            each.observe_many(table, as_table=True)
        assert session.suggest() == alone.suggest()


def test_other_readouts_and_drift_go_in_one_call(client):
    group, specs = chip(client, line=LINE, drifting=RABI | {"drift": {"omega": {"rate": 1e-3}}})
    alone = {name: Estimator(specs[name]) for name in ("line", "drifting")}
    for clock in (1.0, 2.0, 3.0):
        experiments = group.suggest({"line": 2}, clock=clock)
        assert experiments["line"] == alone["line"].suggest(2)
        assert experiments["drifting"] == alone["drifting"].suggest(clock=clock)
        zeros = counts({name: each for name, each in experiments.items() if name != "line"})
        group.observe(experiments, zeros=zeros, photons={"line": 3}, clock=clock)
        alone["line"].observe(experiments["line"], photons=3)
        alone["drifting"].observe(experiments["drifting"], zeros=zeros["drifting"], clock=clock)
    for name, estimator in alone.items():
        assert same_posterior(group.sessions[name], estimator)


@pytest.mark.parametrize("culprit", ["q0", "q15"])
def test_a_bad_row_refuses_the_whole_call_and_names_its_session(client, culprit):
    group, specs = chip(client)
    run_group(group, 2)
    experiments = group.suggest()
    zeros = counts(experiments)
    with pytest.raises(InvalidInputError) as refusal:
        group.step(experiments, zeros=dict.fromkeys(zeros, 0) | {culprit: 21})
    assert refusal.value.field == f"sessions['{culprit}'].zeros"
    with pytest.raises(NotFoundError, match=f"'{culprit}'.*never suggested"):
        group.observe(experiments | {culprit: 77}, zeros=zeros)
    with pytest.raises(InvalidInputError, match=f"'{culprit}'.*zeros.*required"):
        group.observe(experiments, zeros={x: zeros[x] for x in zeros if x != culprit})
    assert {info.observations for info in client.list_sessions()} == {2}
    assert group.sessions["q7"].estimate().observations == 2
    group.observe(experiments, zeros=zeros)
    assert_as_alone(group, specs, 3)


def test_a_session_that_cannot_suggest_undoes_the_rows_of_all(client):
    stuck = {"model": "formula", "p0": "x", "prior": {"x": {"uniform": [0, 1]}}}
    group, specs = chip(client, stuck=stuck)
    with pytest.raises(InvalidInputError, match=r"'stuck'.*t_max"):
        group.step(t=1.0, shots=5, zeros=dict.fromkeys(specs, 2), key="first")
    assert [x.estimate().observations for x in group.sessions.values()] == [0] * len(specs)
    progress = group.observe(t=1.0, shots=5, zeros=dict.fromkeys(specs, 3), key="first")
    assert {(each.observations, each.duplicates) for each in progress.values()} == {(1, 0)}


def test_a_repeat_counts_once_and_gets_the_same_settings(client):
    group, specs = chip(client)
    first = group.suggest()
    second = group.step(first, zeros=counts(first))
    assert client.group(specs).step(first, zeros=counts(first)) == second
    assert {x.duplicates for x in group.observe(first, zeros=counts(first)).values()} == {1}
    with pytest.raises(ConflictError, match=r"'q3'.*already observed"):
        group.observe(first, zeros=counts(first) | {"q3": (measure(first["q3"]) + 1) % 20})
    group.observe(second, zeros=counts(second))
    assert_as_alone(group, specs, 2)


def test_rows_of_your_own_with_a_key_are_one_step_however_often_sent(client):
    group, specs = chip(client)
    rows = {"t": 1.0, "shots": 5, "zeros": dict.fromkeys(specs, 2), "key": "k" * 128}
    assert group.step(**rows) == group.step(experiments=None, **rows)
    assert (len(group.sessions["q0"].history()), len(group.sessions["q0"].outstanding())) == (1, 1)


def test_sessions_that_are_done_drop_out_of_the_loop(client):
    specs = {f"q{n}": RABI | {"stop": {"observations": 1 + n % 3}} for n in range(SIZE)}
    group, _ = chip(client, **specs)
    experiments, sizes = group.suggest(), []
    while experiments:
        sizes.append(len(experiments))
        experiments = group.step(experiments, zeros=counts(experiments), next_shots=7)
        assert {each.shots for each in experiments.values()} <= {7}
    assert sizes == [16, 10, 5]
    with pytest.warns(UserWarning, match="already finished"):
        assert list(group.suggest(only=["q5", "q1"])) == ["q5", "q1"]


@pytest.mark.parametrize("committed", [False, True])
def test_a_failed_commit_leaves_all_sessions_in_agreement(server, client, monkeypatch, committed):
    group, specs = chip(client)
    experiments, store = group.suggest(), server.sessions.store
    write, failures = store._append_all, [StoreUnavailableError("the disk is full")]

    def fail_once(appends):
        if committed or not failures:
            write(appends)
        if failures:
            raise failures.pop()

    monkeypatch.setattr(store, "_append_all", fail_once)
    progress = group.observe(experiments, zeros=counts(experiments))
    assert {each.duplicates for each in progress.values()} == {committed}
    assert_as_alone(group, specs, 1)


def test_a_deleted_session_is_named_and_not_mistaken_for_its_successor(client):
    group, specs = chip(client)
    experiments = group.suggest()
    client.delete_session("q4")
    with pytest.raises(NotFoundError, match="'q4'"):
        group.observe(experiments, zeros=counts(experiments))
    client.create_session("q4", RABI)
    with pytest.raises(NotFoundError, match="'q4' was deleted"):
        group.observe(experiments, zeros=counts(experiments))
    run_group(client.group(["q4"]), 2)
    assert same_posterior(client.session("q4"), reference(2))
    assert client.session("q5").estimate() == Estimator(specs["q5"]).estimate()


def test_overlapping_groups_and_readers_wait_for_one_another(client):
    _, specs = chip(client)
    names, stop = list(specs), threading.Event()

    def send(order):
        group = client.group(order)
        for _ in range(6):
            group.observe(t=1.5, shots=4, zeros=dict.fromkeys(order, 2))

    def read():
        seen = [0]
        while not stop.is_set():
            seen.append(client.session("q8").estimate().observations)
        return seen

    with ThreadPoolExecutor(4) as pool:
        reader = pool.submit(read)
        try:
            list(pool.map(send, [names, names[::-1], names[5:9]], timeout=60))
        finally:
            stop.set()
    assert reader.result() == sorted(reader.result())
    session = client.session("q8")
    assert len(session.history()) == 18
    assert same_posterior(session, Estimator.restore(session.spec, session.history()))


def test_snapshots_metrics_and_eviction_reach_every_session(server, client):
    before = metric(server, "sfilter_observations_total")
    group, specs = chip(client)
    run_group(group, 5)
    assert metric(server, "sfilter_observations_total") - before == 5 * SIZE
    eventually(lambda: all(server.sessions.store.load(name).snapshot_at >= 4 for name in specs))
    eventually(lambda: metric(server, "sfilter_session_observations", session="q15") == 5)
    for session in server.sessions.resident():
        server.sessions.evict(session)
    assert server.sessions.resident_bytes == 0
    run_group(group, 1)
    assert_as_alone(group, specs, 6)


@pytest.mark.parametrize("threshold", [0, 10**9], ids=["in parallel", "on one thread"])
def test_a_group_is_resampled_between_its_calls(server, client, monkeypatch, threshold):
    monkeypatch.setattr("sfilter.sessions.upkeep._PARALLEL_BYTES", threshold)
    group, specs = chip(client)
    before = metric(server, "sfilter_resample_duration_seconds_count")
    lives = [server.sessions.holder(name).live for name in specs]
    for _ in range(8):
        run_group(group, 1)
        eventually(lambda: not any(live.estimator.needs_preparing for live in lives))
    assert metric(server, "sfilter_resample_duration_seconds_count") > before
    assert_as_alone(group, specs, 8)


def test_a_group_larger_than_the_memory_limit_is_not_evicted_by_itself():
    with embedded_server(workers=0, memory_mb=0) as server, Client(server.address) as client:
        run_group(chip(client)[0], 3)
        assert metric(server, "sfilter_load_duration_seconds_count") < SIZE


def test_a_bad_call_is_refused_with_its_cause(server, client):
    group, _ = chip(client)
    experiments = group.suggest(only=["q0", "q1"])
    for refused, message in (
        (lambda: client.group("q0"), "names: must be a list"),
        (lambda: client.group(["q0", "q1", "q0"]), "'q0' is given more than once"),
        (lambda: client.group(["q0", "no/slash"]), "a name is 1 to 128"),
        (lambda: group.suggest(only=["q99"]), "unknown session of this group 'q99'"),
        (lambda: group.suggest({"q2": 0}), r"sessions\['q2'\].shots"),
        (lambda: group.observe(experiments, zeros=3), "zeros: must be a dict"),
        (lambda: group.observe(experiments, zero={}), "unknown argument 'zero'"),
        (lambda: group.observe(experiments, zeros={"q0": 1, "q1": "2"}), r"'q1'\].zeros"),
        (lambda: group.observe(experiments, zeros={"q2": 1}), "not among the experiments"),
        (lambda: group.observe(t=1.0), "zeros: is required"),
    ):
        with pytest.raises(InvalidInputError, match=message):
            refused()
    with pytest.raises(NotFoundError, match="'q99'"):
        client.group(["q0", "q99"])
    with pytest.raises(LimitError, match="at most 2000"):
        client.group(f"q{n}" for n in range(2001))
    with raw_stub(server.address) as stub, pytest.raises(Exception, match="more than once"):
        stub.StepGroup(pb.StepGroupRequest(steps=[pb.LoopRequest(session="q0")] * 2), timeout=10)
    assert client.group([]).suggest() == {}
