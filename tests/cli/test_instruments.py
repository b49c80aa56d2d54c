"""Named settings, photons, analog values and noisy rows, from a table to a server and back."""

import json
import re
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import sfilter
from sfilter.cli.report import estimate_json
from sfilter_api.errors import InvalidInputError
from tests.support import fixtures
from tests.support.commands import refuses, reports, succeeds

LINE = """\
outcome = "analog"
signal = "slope*drive"
seed = 1
settings.drive.range = [-1, 1]
prior.slope.uniform = [0, 5]
filter.particles = 500
"""
FIT = "fit", "spec.toml", "data.csv"

client, server = fixtures.client, fixtures.server


@pytest.fixture(autouse=True)
def frame(tmp_path, monkeypatch):
    """A line of slope 2, in falling order, so that no row's line is its place in the history."""
    monkeypatch.chdir(tmp_path)
    drive = np.linspace(1, -1, 41)
    value = 2 * drive + np.random.default_rng(1).normal(0, 0.1, 41)
    frame = pd.DataFrame({"drive": drive, "value": value, "error": 0.1})
    frame.to_csv("data.csv", index=False)
    Path("spec.toml").write_text(LINE)
    return frame


def write_counts(p0, shots, **settings):
    """The counts that are expected, so that chance plays no part."""
    table = pd.DataFrame(settings | {"shots": shots, "zeros": np.rint(shots * p0).astype(int)})
    table.to_csv("data.csv", index=False)


def write_formula(p0, prior, more=""):
    ranges = "".join(f"prior.{name}.uniform = {ends}\n" for name, ends in prior.items())
    Path("spec.toml").write_text(f'model = "formula"\nseed = 1\np0 = "{p0}"\n{ranges}{more}')


def test_python_gives_the_numbers_of_the_command(frame):
    expected = reports(*FIT)
    assert expected["answers"][0]["mean"]["slope"] == pytest.approx(2, abs=0.08)
    arrays = {"f": frame.drive.to_numpy(), "signal": list(frame.value), "error": 0.1}
    for estimator in (
        sfilter.fit("spec.toml", "data.csv"),
        sfilter.fit(tomllib.loads(LINE), frame),
        sfilter.fit("spec.toml", arrays, columns={"drive": "f", "t": None}),
    ):
        assert estimate_json(estimator.estimate()).items() <= expected.items()
    frame.loc[2, "value"] = np.nan
    with pytest.raises(InvalidInputError, match="data, row 3, column 2: value is empty"):
        sfilter.fit("spec.toml", frame)


def test_the_analog_example_of_the_walk_through_runs():
    page = (Path(__file__).parents[2] / "docs" / "your-data.md").read_text(encoding="utf-8")
    table, spec = re.findall(r"```\w+\n(.*?)```", page.split("## Other instruments")[1], re.S)[:2]
    Path("data.csv").write_text(table)
    Path("spec.toml").write_text(spec)
    rows = reports(*FIT, "--check")["rows"]
    assert [row["settings"]["detuning"] for row in rows] == [-2, 0, 2]


def test_check_prints_the_new_columns():
    Path("data.csv").write_text("clock,signal,error,drive\n1970-01-01T00:01Z,-0.5,0.25,-1")
    text = "t,theta,shots,value,error,drive,clock\n0.0,0.0,1,-0.5,0.25,-1.0,60.0\n"
    assert succeeds(*FIT, "--check").stdout == text
    row = {"t": 0, "theta": 0, "shots": 1, "value": -0.5, "error": 0.25, "clock": 60}
    assert reports(*FIT, "--check") == {"rows": [row | {"settings": {"drive": -1}}]}


def test_junk_is_named_by_the_lines_of_the_table(frame, client, caplog):
    frame.loc[[3, 30], "value"] += 3
    Path("data.csv").write_text(f"A title\n\n{frame.to_csv()}")
    Path("spec.toml").write_text(f'{LINE}noise.outliers = "learn"')
    text = succeeds(*FIT).stdout
    assert re.search(r"2 rows judged to be junk.*: lines 7, 34 of the table", text)
    assert re.search(r"slope +outliers\n", text)
    result = reports(*FIT, "--server", client.address, "--session", "q0")
    assert (result["junk_lines"], result["junk_rows"]) == ([7, 34], [10, 37])
    show = "sessions", "show", "q0", "--server", client.address
    assert "places 10, 37 of the history" in succeeds(*show).stdout
    assert reports(*show)["junk_rows"] == [10, 37]
    sfilter.fit("spec.toml", frame)
    assert "row 4, 31" in caplog.text


def test_a_long_list_of_junk_is_cut_short(frame, caplog):
    many = pd.concat([frame] * 6, ignore_index=True)
    many.loc[::8, "value"] += 5
    sfilter.fit(tomllib.loads(f'{LINE}noise.outliers = "learn"'), many)
    assert re.search(r"row 1, 9, (\d+, ){17}153 and 11 more$", caplog.text.strip())


def test_clocks_do_not_make_a_table_look_different(frame, client):
    remote = "--server", client.address
    first = reports(*FIT, *remote)
    assert first == reports(*FIT) | {"session": first["session"]}
    live = client.create_session("live", tomllib.loads(LINE))
    live.observe_many(client.session(first["session"]).history(), as_table=True)
    assert live.history()[0].clock > 0
    assert succeeds(*FIT, *remote, "--session", "live").stderr == ""

    succeeds("sessions", "export", "live", "data.csv", "--force", *remote)
    assert reports(*FIT, *remote) == first
    assert "without the table's clock" in succeeds(*FIT, *remote).stderr


@pytest.mark.parametrize("column", ["drive", "value", "error"])
def test_any_other_change_makes_another_session(frame, client, column):
    remote = "--server", client.address
    name = reports(*FIT, *remote)["session"]
    frame.loc[0, column] += 0.01
    frame.to_csv("data.csv")
    assert reports(*FIT, *remote)["session"] != name
    assert "exists with other counts" in refuses(*FIT, *remote, "--session", name)


@pytest.mark.parametrize(
    ("changes", "outcomes"),
    [
        ({"noise": {"sigma": 0.1}}, [{"value": -0.5}, {"value": 0.0, "error": 0.25}]),
        ({"outcome": "photons", "signal": "slope*(2+drive)"}, [{"photons": 0}, {"photons": 7}]),
    ],
)
def test_a_session_is_exported_and_imported_whole(client, changes, outcomes):
    remote = "--server", client.address
    spec = tomllib.loads(LINE) | changes
    session = client.create_session("q0", spec)
    session.observe(session.suggest(), **outcomes[0])
    session.observe(settings={"drive": -2.0}, clock=0.0, **outcomes[1])
    waiting = session.suggest()
    (shown,) = reports("sessions", "show", "q0", *remote)["outstanding"]
    assert shown["settings"] == waiting.settings

    succeeds("sessions", "export", "q0", "q0.json", *remote)
    succeeds("sessions", "import", "q0.json", "--name", "copy", *remote)
    copy = client.session("copy")
    assert repr(copy.history()) == repr(session.history())
    assert (copy.outstanding(), copy.suggest()) == ([waiting], session.suggest())

    succeeds("sessions", "export", "q0", "q0.csv", *remote)
    for read, row in zip(sfilter.fit(spec, "q0.csv").history(), copy.history()[::-1], strict=True):
        for name in ("settings", "shots", "photons", "value", "error", "clock"):
            assert getattr(read, name) == getattr(row, name)

    saved = json.loads(Path("q0.json").read_text())
    del saved["history"][1]["settings"]
    Path("q0.json").write_text(json.dumps(saved))
    line = refuses("sessions", "import", "q0.json", "--name", "faulty", *remote)
    assert "q0.json, key history[1].settings.drive: is required" in line


def test_following_the_advice_fits_a_signed_sweep():
    t = np.linspace(-1, 1, 11)
    write_counts(np.cos(4.03 * t / 2) ** 2, 1000, t=t)
    write_formula("cos(omega*t/2)**2", {"omega": [0, 10]})
    advice = re.search(r"add (.+) under (\S+) .* pass (--column) (\S+)", refuses(*FIT))
    write_formula("cos(omega*x/2)**2", {"omega": [0, 10]}, f"{advice[2]}\n{advice[1]}")
    (answer,) = reports(*FIT, advice[3], advice[4])["answers"]
    assert answer["mean"]["omega"] == pytest.approx(4.03, abs=0.01)
    assert answer["std"]["omega"] == pytest.approx(1 / np.sqrt(1000 * t @ t), rel=0.1)


def test_a_table_needs_no_t_where_the_formula_has_none():
    freq = np.linspace(5e9, 5.2e9, 21)
    write_counts(1 - 0.5 / (1 + ((freq - 5.1e9) / 3e7) ** 2), 200, freq=freq)
    prior = {"f0": [5.05e9, 5.2e9]}
    write_formula("1 - 0.5/(1 + ((freq - f0)/3e7)**2)", prior, "settings.freq = {}")
    named = reports(*FIT)["answers"][0]
    assert named["mean"]["f0"] == pytest.approx(5.1e9, abs=1e7)
    write_formula("1 - 0.5/(1 + ((theta - f0)/3e7)**2)", prior)
    as_theta = reports(*FIT, "--column", "t=-", "--column", "theta=freq")["answers"][0]
    assert as_theta["mean"] == pytest.approx(named["mean"], abs=1e6)


def test_the_lines_that_a_misfit_prints_can_be_pasted_and_cure_it():
    # Twenty sequences of each length, which differ by about twice the shot noise.
    t, scatter = np.meshgrid([20, 60, 120, 250, 500], norm.ppf(np.linspace(0.025, 0.975, 20)))
    write_counts((0.5 + 0.4 * 0.997**t + 0.052 * scatter).ravel().clip(max=1), 200, t=t.ravel())
    model = "0.5 + A*alpha**t", {"A": [0.3, 0.5], "alpha": [0.99, 1]}
    write_formula(*model)
    (narrow,) = reports(*FIT)["answers"]
    text = succeeds(*FIT).stdout
    assert "Warning MODEL_MISFIT" in text
    for lines in (text[text.index("\n[noise]\n") :], '[noise]\nscatter = "learn"'):
        write_formula(*model, lines)
        result = reports(*FIT)
        (wide,) = result["answers"]
        assert result["warnings"] == []
        assert wide["mean"]["scatter"] > 3 * wide["std"]["scatter"]
        assert 1.6 < wide["std"]["alpha"] / narrow["std"]["alpha"] < 2.4
        assert abs(wide["mean"]["alpha"] - 0.997) < 2.5 * wide["std"]["alpha"]
