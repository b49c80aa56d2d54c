import io
import json
import math
from dataclasses import replace

import numpy as np
import pytest
from rich.console import Console

from sfilter.cli import report
from sfilter_api.values import (
    Answer,
    Departure,
    Estimate,
    EstimateWarning,
    Mode,
    StopReason,
    TreeNode,
    WarningCode,
)

LEAF = TreeNode("filter", 0.5, model="ramsey", particles=1500, effective_sample_size=1200.4)
TREE = TreeNode("decision", 1.0, (TreeNode("mixture", 1.0, (LEAF, LEAF)),))


def answer(weight, model="ramsey", multiplicity=1, **mean):
    std, covariance = dict.fromkeys(mean, 15.8), np.eye(len(mean)) * 15.8**2
    return Answer(weight, mean, std, covariance, model, multiplicity)


def mode(weight, **mean):
    return Mode(weight, mean, dict.fromkeys(mean, 15.8), np.eye(len(mean)) * 15.8**2, "ramsey")


def holding(*answers, **changes):
    return replace(ESTIMATE, answers=answers, modes=(), **changes)


ESTIMATE = Estimate(
    observations=300,
    shots=307200,
    evolution_time=75.0,
    log_evidence=-1234.567,
    effective_sample_size=2400.0,
    modes=(mode(0.5, f1=39796.3, f2=46932.1), mode(0.5, f1=46932.1, f2=39796.3)),
    models={"ramsey": 1.0},
    warnings=(),
    answers=(answer(1.0, multiplicity=2, f1=39796.3, f2=46932.1),),
)


@pytest.fixture
def printed(capsys, monkeypatch):
    monkeypatch.setattr(report.stdout, "_width", 80)

    def printed(estimate, tree=None):
        report.print_estimate(estimate, tree)
        return [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]

    return printed


def test_answers_are_rounded_to_their_error_above_the_tree(printed):
    lines = printed(ESTIMATE, TREE)
    assert lines[0] == "300 observations, 307,200 shots, log evidence -1234.57"
    assert "answer weight modes f1 f2" in lines
    assert lines[4] == "A 1.000 2 39796(16) 46932(16)"
    assert lines[5].endswith("no counts can tell them apart.")
    assert lines[6].startswith("Brackets")
    assert lines[-6:-2] == [
        "● decision 1.000",
        "└── ▲ mixture 1.000",
        "├── ■ filter 0.500 1,500 particles, 1,200 effective",
        "└── ■ filter 0.500 1,500 particles, 1,200 effective",
    ]


def test_the_goal_comes_first_with_its_unit_and_a_prior_is_no_answer(printed):
    lines = printed(replace(ESTIMATE, goal=("f2",), units={"f2": "kHz"}))
    assert (lines[2], lines[4]) == (
        "answer weight modes f2 (kHz) f1",
        "A 1.000 2 46932(16) 39796(16)",
    )
    assert "answer" not in " ".join(printed(replace(ESTIMATE, observations=0)))


def test_the_evidence_has_its_error_and_the_fit_its_chi_squared(printed):
    lines = printed(replace(ESTIMATE, log_evidence_error=0.123, reduced_chi2=1.3241))
    assert lines[0].endswith("log evidence -1234.57 +/- 0.12, reduced chi-squared 1.32")


def test_answers_come_heaviest_first_under_the_letters_of_the_pictures(printed):
    assert printed(holding(answer(0.6, f=3e4), answer(0.399, f=2e4), answer(0.001, f=1e4)))[
        4:-2
    ] == [
        "B 0.600 1 30000(16)",
        "A 0.399 1 20000(16)",
        "C 0.001 1 10000(16)",
        "Brackets hold one standard deviation, in the last digits.",
    ]


def test_a_single_mode_of_overlapping_images_is_said_to_be_sorted(printed):
    wider = replace(mode(1.0, f1=1e4, f2=1e4), std={"f1": 19.0, "f2": 19.0})
    lines = printed(replace(holding(answer(1.0, f1=9989.0, f2=10011.0)), modes=(wider,)))
    assert lines[4] == "A 1.000 1 9989(16) 10011(16)"
    assert lines[5].startswith("Equivalent modes overlap in A. Values are sorted")


def test_a_table_too_wide_is_turned_and_no_number_is_cut(printed):
    means = {f"f{i}": 39796.3 for i in range(12)}
    assert "f11 39796(16)" in printed(holding(answer(1.0, **means)))
    lines = printed(holding(*[answer(1 / 30, **means)] * 30))
    assert "X 0.033 1" + " 39796(16)" * 12 in lines
    assert "and 6 lighter answers, together of weight 0.200; --json lists them" in lines


def test_each_model_has_its_own_table_and_names_stay_text(printed):
    name = "[red]one\x1b[0m :smile:"
    estimate = holding(
        answer(0.9, f1=1e4, f2=2e4),
        answer(0.1, name, **{"[/b]": 3e4}),
        models={name: 0.1, "ramsey": 0.9, "pruned": 0.0},
        warnings=(EstimateWarning(WarningCode.MODEL_MISFIT, "Widen [prior]."),),
        stop_reason=StopReason.PRECISION,
    )
    lines = printed(estimate)
    assert [line for line in lines if line.startswith("Model")] == [
        "Model ramsey: probability 0.9",
        "Model [red]one\\x1b[0m :smile:: probability 0.1",
        "Model pruned: probability 0",
    ]
    assert "answer weight modes [/b]" in lines
    assert "Done: the stop rule 'precision' is met." in lines
    assert lines[-1] == "Warning MODEL_MISFIT: Widen [prior]."


def test_a_warning_keeps_its_lines_and_no_other_control_character(printed):
    message = f'{"Long. " * 30}\x1b[2J\n\n[noise]\nscatter = "learn"'
    lines = printed(
        replace(ESTIMATE, warnings=(EstimateWarning(WarningCode.MODEL_MISFIT, message),))
    )
    assert lines[-4].startswith("Warning MODEL_MISFIT: Long.")
    assert lines[-4].endswith("Long. \\x1b[2J")
    assert lines[-3:] == ["", "[noise]", 'scatter = "learn"']


def test_a_long_list_of_junk_is_cut_short(printed):
    line = printed(replace(ESTIMATE, junk_rows=tuple(range(25))))[-3]
    assert line.startswith("25 rows judged to be junk")
    assert "18, 19 and 5 more" in line


def test_a_legacy_console_gets_ascii(monkeypatch):
    file = io.TextIOWrapper(io.BytesIO(), encoding="cp1252")
    monkeypatch.setattr(report.stdout, "_file", file)
    report.print_estimate(ESTIMATE, TREE)
    text = file.buffer.getvalue().decode("ascii")
    assert "-- mixture 1.000" in text


def test_json_is_strict_and_unrounded(capsys):
    report.print_json(report.estimate_json(replace(ESTIMATE, log_evidence=-math.inf)))
    result = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert result["log_evidence"] is None
    assert result["modes"][0]["mean"] == {"f1": 39796.3, "f2": 46932.1}
    assert (result["reduced_chi2"], result["log_evidence_error"]) == (None, None)
    assert [mode["answer"] for mode in result["modes"]] == [0, 0]
    [only] = result["answers"]
    assert (only["weight"], only["multiplicity"], only["std"]["f1"]) == (1, 2, 15.8)
    assert only.keys() - {"multiplicity"} == result["modes"][0].keys() - {"answer"}


def test_a_terminal_gets_a_progress_bar(monkeypatch, capsys):
    terminal = Console(file=io.StringIO(), force_terminal=True, force_interactive=True, _environ={})
    monkeypatch.setattr(report, "stderr", terminal)
    with report.progress_bar("Fitting [q0]", 10) as show:
        show(10)
    assert "Fitting [q0]" in terminal.file.getvalue()
    assert "10/10" in terminal.file.getvalue()
    assert capsys.readouterr().out == ""


def test_the_verdict_comes_with_the_departures_that_were_found(printed):
    found = Departure("stretch", 0.987, {"k": 0.68}, {"k": 0.04}, "stretched\x1b, k = 0.68(4)")
    estimate = replace(ESTIMATE, trusted=True, departures=(found, Departure("bend", 0.49, {}, {})))
    assert printed(estimate)[-2:] == [
        "Trusted: one clear answer, and no reason for doubt.",
        "Found and allowed for, with probability 0.99: stretched\\x1b, k = 0.68(4).",
    ]
    document = report.estimate_json(estimate)
    assert document["trusted"] is True
    assert [(x["name"], x["mean"]) for x in document["departures"]] == [
        ("stretch", {"k": 0.68}),
        ("bend", {}),
    ]
    rivals = holding(answer(0.6, f=1.0), answer(0.4, f=2.0))
    assert printed(rivals)[-1] == "Not trusted: several answers fit."
