import threading
from dataclasses import replace

import numpy as np
import pytest

from sfilter import Estimator
from sfilter.estimator import ledger
from sfilter.estimator.snapshot import SnapshotError
from sfilter_api.errors import ConflictError, InvalidInputError, LimitError, NotFoundError
from sfilter_api.values import Experiment, Observation
from tests.support import oracles
from tests.support.oracles import RABI, RGE, closed_loop
from tests.support.seeds import on_seeds

TRUTH = (0.75, 0.15)


def test_rge_finds_the_four_modes_of_the_paper():
    estimate = closed_loop(RGE, oracles.rge, TRUTH, 400).estimate()
    means = sorted(tuple(np.round(list(mode.mean.values()), 6)) for mode in estimate.modes)
    np.testing.assert_allclose(means, oracles.RGE_ANSWERS)
    assert [mode.weight for mode in estimate.modes] == pytest.approx([0.25] * 4, abs=0.06)
    assert (estimate.observations, estimate.shots, estimate.warnings) == (400, 1200, ())


@pytest.mark.parametrize("seed", range(5))
def test_rabi_keeps_both_signs(seed):
    positions, weights = closed_loop(
        RABI | {"seed": seed}, oracles.rabi, 0.62, 200, seed
    ).particles()
    assert 0.4 < weights[positions[:, 0] > 0].sum() < 0.6


@pytest.mark.parametrize("preset", ["default", "paper", "liu-west"])
@pytest.mark.parametrize("with_snapshot", [True, False])
def test_a_restored_estimator_carries_on_exactly(preset, with_snapshot):
    first = closed_loop(RGE | {"filter": {"preset": preset}}, oracles.rge, TRUTH, 30)
    first.observe(t=0, shots=3, zeros=0, key="impossible")
    snapshot = first.snapshot() if with_snapshot else None
    waiting = closed_loop(first, oracles.rge, TRUTH, 10).suggest()
    second = Estimator.restore(
        first.spec,
        first.history(),
        outstanding=first.outstanding(),
        suggested=first.suggested,
        snapshot=snapshot,
    )
    for each in (first, second):
        each.observe(waiting, zeros=2)
        closed_loop(each, oracles.rge, TRUTH, 20)
    assert second.history() == first.history()
    assert second.snapshot() == first.snapshot()


def test_an_unusable_snapshot_is_refused():
    estimator = closed_loop(RABI, oracles.rabi, 0.3, 5)
    snapshot, history = estimator.snapshot(), estimator.history()
    for spec, log, data in [
        (RABI, history, snapshot[:-1]),
        (RABI, history, b""),
        (RABI, history[:-1], snapshot),
        (RABI, history[::-1], snapshot),
        (RABI | {"seed": 2}, history, snapshot),
    ]:
        with pytest.raises(SnapshotError):
            Estimator.restore(spec, log, snapshot=data)


def test_a_snapshot_is_refused_if_the_parameters_have_changed_places():
    swapped = RGE | {"prior": dict(reversed(RGE["prior"].items()))}
    with pytest.raises(SnapshotError):
        Estimator.restore(swapped, [], snapshot=Estimator(RGE).snapshot())


def test_restoring_checks_the_records():
    answered = Observation(1, 0, 1, 1, experiment_id=4)
    assert Estimator.restore(RABI, [answered]).suggest().id == 5
    for history, outstanding, message in [
        ([replace(answered, zeros=2)], [], r"history\[0\].zeros"),
        ([answered, answered], [], r"history\[1\]: repeats"),
        ([answered], [Experiment(4, 1, 0, 1)], r"outstanding\[0\].id"),
    ]:
        with pytest.raises(InvalidInputError, match=message):
            Estimator.restore(RABI, history, outstanding=outstanding)


def test_neither_reading_nor_preparing_nor_batching_changes_a_result():
    plain = closed_loop(RGE, oracles.rge, TRUTH, 100)
    busy, prepared = Estimator(RGE), 0
    for observation in plain.history():
        prepared += busy.needs_preparing
        (worker := threading.Thread(target=busy.prepare)).start()
        busy.estimate(), busy.region(), busy.tree(), busy.trace(), busy.predict([1.0])
        busy.particles()[1][:] = 0
        assert busy.suggest().t == observation.t
        busy.observe(observation.experiment_id, zeros=observation.zeros)
        worker.join()
    batched = Estimator(RGE)
    batched.observe_many(replace(each, experiment_id=0) for each in plain.history())
    assert prepared > 2
    assert busy.snapshot() == batched.snapshot() == plain.snapshot()


def test_suggestions_are_answered_in_any_order_and_count_once():
    estimator = Estimator(RGE)
    first, second, third = (estimator.suggest() for _ in range(3))
    estimator.observe(third, zeros=1, shots=2)
    estimator.withdraw(first.id)
    assert estimator.outstanding() == [second]
    progress = estimator.observe(third, zeros=1, shots=2)
    assert (progress.observations, progress.duplicates) == (1, 1)
    with pytest.raises(ConflictError, match="already observed with zeros=1"):
        estimator.observe(third, zeros=2, shots=2)
    with pytest.raises(NotFoundError, match="withdrawn"):
        estimator.observe(first, zeros=1)
    assert estimator.history() == [Observation(third.t, 0, 2, 1, third.id)]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"zeros": 4}, "zeros: 4 is above shots"),
        ({"zeros": -1}, "zeros: must be from 0"),
        ({"zeros": 1.5}, "zeros: must be a whole number"),
        ({"shots": 0}, "shots: must be from 1"),
        ({"t": -1}, "t: must not be negative"),
        ({"t": np.nan}, "t: must be finite"),
        ({"t": "1"}, "t: must be a number"),
        ({"t": np.float32("inf")}, "t: must be finite"),
        ({"theta": np.inf}, "theta: must be finite"),
        ({"key": "a\0"}, "key: must be printable"),
    ],
)
def test_a_batch_with_one_bad_row_changes_nothing(change, message):
    estimator, good = Estimator(RABI), Observation(1.0, 0.0, 3, 1)
    with pytest.raises(InvalidInputError, match=rf"observations\[1\].{message}"):
        estimator.observe_many([good, replace(good, **change)])
    assert estimator.history() == []
    assert estimator.snapshot() == Estimator(RABI).snapshot()


def test_limits(monkeypatch):
    monkeypatch.setattr(ledger, "MAX_OUTSTANDING", 1)
    monkeypatch.setattr(ledger, "MAX_OBSERVATIONS", 1)
    estimator = Estimator(RABI)
    experiment = estimator.suggest()
    with pytest.raises(LimitError, match="outstanding"):
        estimator.suggest()
    estimator.observe(experiment, zeros=1)
    with pytest.raises(LimitError, match="at most 1 observations"):
        estimator.observe(t=1, shots=1, zeros=1)


@pytest.mark.parametrize(
    ("rule", "reason", "is_met"),
    [
        ({"observations": 7}, "OBSERVATIONS", lambda e: e.observations >= 7),
        ({"shots": 20}, "SHOTS", lambda e: e.shots >= 20),
        ({"evolution_time": 500}, "EVOLUTION_TIME", lambda e: e.evolution_time >= 500),
        (
            {"precision": {"omega": 1e-3}},
            "PRECISION",
            lambda e: e.done and sum(m.weight for m in e.modes if m.std["omega"] <= 1e-3) >= 0.99,
        ),
    ],
)
def test_the_stop_rule_fires_when_it_is_first_met(rule, reason, is_met):
    estimator = Estimator(RABI | {"shots": 3, "stop": rule})
    for seed in range(100):
        estimate = closed_loop(estimator, oracles.rabi, 0.62, 1, seed).estimate()
        assert estimator.observe_many([]).done == estimate.done == is_met(estimate)
        if estimate.done:
            break
    assert estimate.stop_reason == reason
    assert estimate.modes[0].std["omega"] > 1e-5


def test_prediction_and_trace():
    estimator = closed_loop(RABI | {"shots": 10}, oracles.rabi, 0.62, 100)
    t = np.linspace(0, 10, 1500)
    np.testing.assert_allclose(estimator.predict(t), oracles.rabi(0.62, t), atol=0.01)
    first, *_, last = estimator.trace()
    assert (first.observations, last.observations) == (0, 100)
    assert first.std["omega"] == pytest.approx(3**-0.5, rel=0.01)
    assert last.std["omega"] == pytest.approx(estimator.estimate().modes[0].std["omega"], rel=0.5)
    with pytest.raises(InvalidInputError, match="one for each t"):
        estimator.predict([1, 2], [1, 2, 3])


def test_the_precision_rule_waits_for_rivals_to_be_refuted_but_not_for_mirror_images():
    spec = RABI | {"shots": 5, "stop": {"precision": {"omega": 0.01}}}
    estimator = oracles.scan(spec, oracles.rabi, 0.62, [20] * 5, 200)
    aliased = estimator.estimate()
    assert len(aliased.modes) > 2
    assert max(mode.std["omega"] for mode in aliased.modes) < 0.01
    assert not aliased.done
    assert closed_loop(estimator, oracles.rabi, 0.62, 40).estimate().done


def test_a_held_posterior_does_not_change_after_a_rewind():
    estimator = closed_loop(RGE, oracles.rge, TRUTH, 20)
    rewind = estimator.bookmark()
    estimator.observe(t=2.0, shots=3, zeros=3)
    held, latest = estimator.posterior, estimator.history(20)
    before = held.snapshot(latest)
    rewind()
    estimator.observe(t=9.0, shots=50, zeros=1)
    assert held.snapshot(latest) == before


@on_seeds(1 / 3)
def test_a_table_gives_the_same_whether_or_not_the_estimator_was_prepared(seed):
    # So few particles lose the truth, and the guard recovers while preparing for some row.
    spec = RGE | {"seed": seed, "shots": 30, "filter": {"particles": 10}}
    estimator = Estimator(spec)
    for step in range(60):
        closed_loop(estimator, oracles.rge, TRUTH, 1, step)
        if has_recovered := "GUARD_RECOVERY" in [x.code for x in estimator.estimate().warnings]:
            break
    assert has_recovered
    plain, prepared = (Estimator.restore(spec, estimator.history()[:-1]) for _ in range(2))
    prepared.prepare()
    for each in (plain, prepared):
        each.observe_many([Observation(t, 0, 5, 5) for t in (0.1, 0.2)], as_table=True)
    assert plain.snapshot() == prepared.snapshot()


@pytest.mark.filterwarnings("error")
def test_the_precision_rule_is_silent_where_a_probe_overflows():
    p0 = "0.5 + 0.4*cos(w*t) + 1e-300*exp(w*w*t*t)"
    spec = {"model": "formula", "p0": p0, "seed": 1, "prior": {"w": {"uniform": [-1, 1]}}}
    spec |= {"filter": {"symmetry": False}, "stop": {"precision": {"w": 0.01}}}
    estimator = oracles.scan(spec, lambda w, t, _: 0.5 + 0.4 * np.cos(w * t), 0.7, range(9), 2000)
    assert len(estimator.estimate().answers) == 2
    assert estimator.estimate().done
