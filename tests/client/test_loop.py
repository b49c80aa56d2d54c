import runpy
from pathlib import Path

import pytest

from sfilter_api.values import StopReason
from sfilter_client import Client, InvalidInputError, SfilterError, UnavailableError
from tests.support.service import (
    RABI,
    Stall,
    eventually,
    measure,
    metric,
    reference,
    same_posterior,
)


def drive(loop):
    with loop:
        return [loop.observe(zeros=measure(experiment)) for experiment in loop]


def test_the_loop_gives_the_numbers_of_an_estimator_in_one_commit_a_step(server, session):
    progress = drive(session.loop(30))
    assert [each.observations for each in progress] == list(range(1, 31))
    assert same_posterior(session, reference(30))
    assert session.outstanding() == []
    assert metric(server, "sfilter_commit_duration_seconds_count") == 31
    eventually(lambda: metric(server, "sfilter_open_streams") == 0)


def test_loops_follow_one_another_seamlessly(session):
    for steps in (4, 0, 6):
        assert len(drive(session.loop(steps))) == steps
    assert same_posterior(session, reference(10))


def test_the_stop_rule_ends_the_loop(client):
    session = client.create_session("q0", {**RABI, "stop": {"shots": 35}})
    progress = drive(session.loop(shots=10))
    assert [each.stop_reason for each in progress] == [None, None, None, StopReason.SHOTS]
    with pytest.warns(UserWarning, match="already finished"):
        assert drive(session.loop()) == []
    assert session.outstanding() == []


def test_leaving_early_leaves_no_unseen_suggestion(session):
    with session.loop() as loop:
        loop.observe(zeros=measure(next(loop)))
        assert len(session.outstanding()) == 1
    assert session.outstanding() == []


def test_resume_runs_what_a_killed_client_left(session):
    left = [session.suggest(), session.suggest()]
    with session.loop(3, resume=True) as loop:
        ran = [(experiment, loop.observe(zeros=1))[0] for experiment in loop]
    assert ran[:2] == left
    assert ran[2].id == 3
    assert session.outstanding() == []


def test_refused_counts_can_be_corrected(session):
    with session.loop(5) as loop:
        with pytest.raises(SfilterError, match="no experiment to answer"):
            loop.observe(zeros=1)
        for experiment in loop:
            with pytest.raises(InvalidInputError, match="zeros"):
                loop.observe(zeros=99)
            loop.observe(zeros=measure(experiment))
            assert loop.observe(zeros=measure(experiment)).duplicates == 1
    assert same_posterior(session, reference(5))


def test_an_experiment_passed_over_stays_outstanding(session):
    with session.loop(3) as loop:
        for experiment in loop:
            if experiment.id != 2:
                loop.observe(zeros=1, shots=5, t=0.5)
    assert [experiment.id for experiment in session.outstanding()] == [2]
    assert [(each.shots, each.t) for each in session.history()] == [(5, 0.5)] * 2


def test_a_step_has_a_deadline_and_can_then_be_repeated(server, client, monkeypatch):
    session = client.create_session("q0", {**RABI, "label": "slow"})
    drive(session.loop(1))
    with Client(server.address, timeout=2) as hasty, hasty.session("q0").loop(2) as loop:
        zeros = measure(next(loop))
        with Stall(monkeypatch), pytest.raises(UnavailableError, match="timed out"):
            loop.observe(zeros=zeros)
        assert loop.observe(zeros=zeros).observations == 2
        loop.observe(zeros=measure(next(loop)))
    assert same_posterior(session, reference(3))
    assert session.outstanding() == []


def test_a_forgotten_loop_frees_its_stream(server, session):
    next(session.loop())
    eventually(lambda: metric(server, "sfilter_open_streams") == 0)
    assert len(session.outstanding()) == 1


def test_the_example_of_the_reference_runs(server, capsys, tmp_path):
    page = (Path(__file__).resolve().parents[2] / "docs" / "api.md").read_text(encoding="utf-8")
    example = page.split("```python")[1].split("```")[0].replace("127.0.0.1:50051", server.address)
    script = tmp_path / "example.py"
    script.write_text(example.replace('"shots": 20', '"shots": 20, "seed": 0'))
    runpy.run_path(str(script), {"measure": measure})
    assert float(capsys.readouterr().out.split()[0]) == pytest.approx(0.6, abs=1e-3)
