import io
import json
import math
from dataclasses import replace

import numpy as np
import pytest
from rich.console import Console

from sfilter.cli import report
from sfilter_api.values import Estimate, EstimateWarning, Mode, StopReason, TreeNode, WarningCode

LEAF = TreeNode("filter", 0.5, model="ramsey", particles=1500, effective_sample_size=1200.4)
TREE = TreeNode("decision", 1.0, (TreeNode("mixture", 1.0, (LEAF, LEAF)),))


def mode(weight, model="ramsey", **mean):
    return Mode(weight, mean, dict.fromkeys(mean, 15.8), np.eye(len(mean)) * 15.8**2, model)


ESTIMATE = Estimate(
    observations=300,
    shots=307200,
    evolution_time=75.0,
    log_evidence=-1234.567,
    effective_sample_size=2400.0,
    modes=(mode(0.502, f1=39796.3, f2=46932.1), mode(0.498, f1=46932.1, f2=39796.3)),
    models={"ramsey": 1.0},
    warnings=(),
)


@pytest.fixture
def printed(capsys, monkeypatch):
    monkeypatch.setattr(report.stdout, "_width", 80)

    def printed(estimate, tree=None):
        report.print_estimate(estimate, tree)
        return [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]

    return printed


def test_modes_are_rounded_to_their_error_above_the_tree(printed):
    lines = printed(ESTIMATE, TREE)
    assert lines[0] == "300 observations, 307,200 shots, log evidence -1234.57"
    assert "mode weight f1 f2" in lines
    assert "A 0.502 39796(16) 46932(16)" in lines
    assert lines[-4:] == [
        "● decision 1.000",
        "└── ▲ mixture 1.000",
        "├── ■ filter 0.500 1,500 particles, 1,200 effective",
        "└── ■ filter 0.500 1,500 particles, 1,200 effective",
    ]


def test_modes_come_heaviest_first_under_the_letters_of_the_pictures(printed):
    modes = mode(0.6, f=3e4), mode(0.399, f=2e4), mode(0.001, f=1e4)
    assert printed(replace(ESTIMATE, modes=modes))[4:7] == [
        "B 0.600 30000(16)",
        "A 0.399 20000(16)",
        "C 0.001 10000(16)",
    ]


def test_a_table_too_wide_is_turned_and_no_number_is_cut(printed):
    means = {f"f{i}": 39796.3 for i in range(12)}
    assert "f11 39796(16)" in printed(replace(ESTIMATE, modes=(mode(1.0, **means),)))
    lines = printed(replace(ESTIMATE, modes=(mode(1 / 30, **means),) * 30))
    assert "X 0.033" + " 39796(16)" * 12 in lines
    assert "and 6 lighter modes, together of weight 0.200; --json lists them" in lines


def test_each_model_has_its_own_table_and_names_stay_text(printed):
    name = "[red]one\x1b[0m :smile:"
    estimate = replace(
        ESTIMATE,
        modes=(mode(0.9, f1=1e4, f2=2e4), mode(0.1, name, **{"[/b]": 3e4})),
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
    assert "mode weight [/b]" in lines
    assert "Done: the stop rule 'precision' is met." in lines
    assert lines[-1] == "Warning MODEL_MISFIT: Widen [prior]."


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


def test_a_terminal_gets_a_progress_bar(monkeypatch, capsys):
    terminal = Console(file=io.StringIO(), force_terminal=True, force_interactive=True, _environ={})
    monkeypatch.setattr(report, "stderr", terminal)
    with report.progress_bar("Fitting [q0]", 10) as show:
        show(10)
    assert "Fitting [q0]" in terminal.file.getvalue()
    assert "10/10" in terminal.file.getvalue()
    assert capsys.readouterr().out == ""
