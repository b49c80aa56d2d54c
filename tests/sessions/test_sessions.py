import sqlite3
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace

import pytest

from sfilter.estimator import Estimator
from sfilter.sessions import Policy, Sessions, Step, Target, Upkeep
from sfilter.sessions.live import revive
from sfilter.storage import StoreUnavailableError, open_store
from sfilter_api.errors import ConflictError, NotFoundError
from sfilter_api.readings import Reading
from sfilter_api.values import joined
from tests.support.service import RABI, eventually, measure, reference, same_posterior

Q0 = Target("q0")


class Tallies(Counter):
    def timed(self, stage, seconds):
        self[stage] += 1

    def counted(self, tally, amount=1):
        self[tally] += amount


class Server:
    """The sessions of one server. Several on one store stand for servers that share it."""

    def __init__(self, store, **policy):
        defaults = {"max_sessions": 99, "memory_bytes": 10**9, "idle_seconds": 1e6}
        self.events = Tallies()
        self.sessions = Sessions(
            store, Policy(**{**defaults, "snapshot_every": 5, **policy}), self.events
        )

    def create(self, name="q0", spec=RABI):
        self.sessions.create(Target(name), spec, exist_ok=False, request_id="")
        return self

    def suggest(self, target=Q0, **fields):
        return self.sessions.step(target, Step(suggest=True, **fields)).experiment

    def answer(self, experiment, target=Q0):
        counts = Reading(measure(experiment), experiment.id)
        return self.sessions.step(target, Step(counts=counts)).progress

    def run(self, steps, target=Q0):
        for _ in range(steps):
            self.answer(self.suggest(target), target)
        return self

    def posterior(self, target=Q0):
        return self.sessions.view(target).posterior


@pytest.fixture
def store(tmp_path):
    with open_store(f"sqlite:///{tmp_path / 'sessions.db'}") as store:
        yield store


@pytest.fixture
def pair(store):
    store.shared = True
    return Server(store).create(), Server(store)


def test_a_restart_replays_only_what_follows_the_snapshot(store, monkeypatch):
    first = Server(store).create().run(10)
    first.sessions.holder("q0").save_snapshot(wait=1)
    first.run(3)
    replayed = []
    advance = Estimator._advance
    with monkeypatch.context() as patch:
        patch.setattr(
            Estimator, "_advance", lambda e, rows: (replayed.extend(rows), advance(e, rows))
        )
        second = Server(store)
        second.posterior()
    assert len(replayed) == second.sessions.holder("q0").live.unsaved == 3
    assert same_posterior(second.run(7).posterior(), reference(20))


def test_a_damaged_snapshot_is_rebuilt_and_replaced(store, tmp_path):
    Server(store).create().run(10).sessions.holder("q0").save_snapshot(wait=1)
    with closing(sqlite3.connect(tmp_path / "sessions.db")) as database, database:
        database.execute("UPDATE sfilter_snapshots SET snapshot = substr(snapshot, 1, 500)")
    for rebuilds in (1, 0):
        server = Server(store)
        assert same_posterior(server.posterior(), reference(10))
        assert server.events["snapshot_rebuilds"] == rebuilds
        server.sessions.evict(server.sessions.holder("q0"))


@pytest.mark.parametrize("committed", [False, True])
def test_a_failed_commit_leaves_memory_and_store_in_agreement(store, monkeypatch, committed):
    server = Server(store).create().run(4)
    experiment, append = server.suggest(), store.append

    def fail(*arguments):
        if committed:
            append(*arguments)
        raise StoreUnavailableError("the disk is full")

    with monkeypatch.context() as patch:
        patch.setattr(store, "append", fail)
        with pytest.raises(StoreUnavailableError):
            server.answer(experiment)
    assert server.posterior().observations == 4 + committed
    assert server.answer(experiment).duplicates == committed
    assert same_posterior(server.run(3).posterior(), reference(8))


def test_a_request_id_holds_across_a_restart(store):
    server = Server(store).create()
    experiment = server.suggest(request_id="once")
    assert Server(store).suggest(request_id="once") == experiment
    server.answer(experiment)
    assert Server(store).suggest(request_id="once") == experiment
    with pytest.raises(ConflictError, match="request_id"):
        server.suggest(request_id="once", shots=7)
    assert store.find("q0").suggested == 1


def test_old_request_ids_are_forgotten_unless_outstanding(store, monkeypatch):
    monkeypatch.setattr("sfilter.sessions.step.REMEMBERED_REQUESTS", 4)
    server = Server(store).create()
    waiting = server.suggest(request_id="waiting")
    for number in range(30):
        server.answer(server.suggest(request_id=str(number)))
    assert len(server.sessions.holder("q0").live.requests) <= 9
    assert server.suggest(request_id="waiting") == waiting


def test_memory_stays_within_its_budget(store):
    server = Server(store, memory_bytes=150_000)
    targets = [Target(f"q{number}") for number in range(8)]
    for target in targets:
        server.create(target.name).run(4, target)
    assert 1 < len(server.sessions.resident()) < 5
    assert server.sessions.resident_bytes <= 150_000
    for target in targets:
        assert same_posterior(server.run(2, target).posterior(target), reference(6))
    assert server.events["evictions"] >= 8


def test_threads_and_constant_eviction_change_no_result(store):
    server = Server(store, memory_bytes=0)
    targets = [Target(f"q{number}") for number in range(4)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda target: server.create(target.name).run(12, target), targets))
    for target in targets:
        assert same_posterior(server.posterior(target), reference(12))


def test_unknown_names_leave_nothing_behind(store):
    sessions = Server(store).sessions
    with pytest.raises(NotFoundError):
        sessions.view(Q0)
    assert (sessions.resident(), sessions.resident_bytes) == ([], 0)


def test_upkeep_resamples_saves_and_evicts_without_changing_results(store, monkeypatch):
    monkeypatch.setattr("sfilter.sessions.upkeep._SWEEP_INTERVAL", 0.02)
    server = Server(store, idle_seconds=0).create()
    upkeep, session = Upkeep(server.sessions), server.sessions.holder("q0")

    def is_tended():
        upkeep.after_answer("q0")
        return not session.live.estimator.needs_preparing and session.live.unsaved < 5

    for _ in range(12):
        server.run(1)
        eventually(is_tended)
    assert server.events["resample"] > 0
    upkeep.start()
    eventually(lambda: not server.sessions.resident())
    upkeep.stop(time.monotonic() + 30)
    assert store.load("q0").snapshot_at == 12
    assert same_posterior(server.posterior(), reference(12))


def test_servers_that_take_turns_are_one_server(pair):
    one, two = pair
    for _ in range(8):
        two.answer(one.suggest())
        assert same_posterior(one.posterior(), two.posterior())
    assert same_posterior(one.posterior(), reference(8))


def test_a_server_that_lost_a_race_asks_before_it_computes(pair):
    one, two = pair
    for _ in range(5):
        two.answer(one.suggest())
    assert [server.events["write_conflicts"] for server in pair] == [1, 1]


def test_a_stale_cache_neither_refuses_nor_confirms(pair):
    one, two = pair
    two.posterior()
    experiment = one.suggest(request_id="shared")
    assert two.answer(experiment).observations == 1
    assert one.answer(experiment).duplicates == 1
    one.run(2)
    assert two.answer(experiment).observations == 3
    assert two.suggest(request_id="shared") == experiment


def test_deleting_and_creating_elsewhere_does_not_fool_a_cache(pair):
    one, two = pair
    one.run(2)
    two.sessions.delete(Q0)
    other = {**RABI, "seed": 4}
    two.create(spec=other).run(2)
    assert same_posterior(one.run(1).posterior(), reference(3, other))
    two.sessions.delete(Q0)
    with pytest.raises(NotFoundError):
        one.posterior()
    assert one.sessions.resident() == []


def test_series_of_a_session_deleted_elsewhere_go_away(pair, monkeypatch):
    monkeypatch.setattr("sfilter.sessions.upkeep._SWEEP_INTERVAL", 0.02)
    one, two = pair
    upkeep = Upkeep(one.sessions)
    upkeep.start()
    assert list(eventually(upkeep.summaries)) == ["q0"]
    two.sessions.delete(Q0)
    eventually(lambda: not upkeep.summaries())
    upkeep.stop(time.monotonic() + 30)


def test_racing_servers_keep_one_history(pair, store):
    def send(server, name):
        for number in range(15):
            step = Step(counts=Reading(2, shots=3, t=0.1 * number, key=f"{name}{number}"))
            server.sessions.step(Q0, step)

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(send, pair, "ab"))
    history = store.load("q0").history
    assert len({observation.key for observation in history}) == len(history) == 30
    for server in pair:
        assert same_posterior(server.posterior(), Estimator.restore(RABI, history))


def test_a_copy_in_memory_is_not_reused_for_a_log_with_other_marks(store, monkeypatch):
    server = Server(store).create().run(3)
    outdated, stored = server.sessions.holder("q0").live, store.load("q0")
    as_table = replace(stored, history=joined(stored.history))
    monkeypatch.delattr(Estimator, "snapshot")
    revived = revive(store, as_table, outdated, server.events)
    assert same_posterior(revived.estimator, Estimator.restore(RABI, as_table.history))
