"""The data against the fit, for each law and any settings, from real estimators."""

import tomllib
from itertools import product

import numpy as np
import pytest
from matplotlib.image import imread

from sfilter import Estimator
from sfilter.plots import save_plot
from sfilter.plots.chart import Cells, Dots, Line, Segments
from sfilter.plots.report import Report, build_report, report_of
from sfilter.plots.shades import SIGNED
from sfilter_api.readings import Reading
from sfilter_api.values import Experiment
from tests.support.laws import LABELLED, labelled_outcome

SMALL = {"seed": 1, "filter": {"particles": 300}}
# One formula serves many tests, so that it is compiled once.
WAVE = SMALL | {
    "outcome": "analog",
    "signal": "a*sin(x) + y + z",
    "settings": {"x": {}, "y": {}, "z": {}},
    "prior": {"a": {"uniform": [0, 3]}},
    "noise": {"outliers": 0.02},
}
RISE = WAVE | {"signal": "a*x/(x + 30)", "settings": {"x": {}}, "noise": {}}


def fitted(spec, rows):
    estimator = Estimator(spec)
    estimator.observe_many(rows, as_table=True)
    return estimator


def wave(x, y=0.0, z=0.0, *, error=0.05, added=0.0):
    x, y, z = (each.ravel() for each in np.broadcast_arrays(x, y, z))
    values = np.sin(x) + y + z + np.random.default_rng(0).normal(0, error, len(x)) + added
    rows = [
        Reading(settings=dict(zip("xyz", at, strict=True)), value=value, error=error)
        for *at, value in zip(x, y, z, values, strict=True)
    ]
    return fitted(WAVE, rows)


def view(source):
    [chart] = (source if isinstance(source, Report) else report_of(source, ["fit"])).views["fit"]
    return chart


def marks(panel, kind, shape="circle"):
    found = [mark for mark in panel.marks if isinstance(mark, kind)]
    return [mark for mark in found if getattr(mark, "shape", shape) == shape]


def half_bars(panel):
    return np.diff(marks(panel, Segments)[0].y.reshape(-1, 2)).ravel() / 2


def shown_values(panel):
    """A map's values, read back from its colours."""
    [cells] = marks(panel, Cells)
    values = panel.scale.x.at((cells.shades + 0.5) / len(cells.palette)) + panel.scale.x.origin
    return np.where(cells.shades < 0, np.nan, values)


@pytest.mark.parametrize(
    ("outcome", "label", "shot_noise", "scatter"),
    [
        ("binomial", "Fraction of zeros", 0.5 / 30, 0.04),
        ("photons", "Photons a shot", 0.5**0.5 / 30, 0.08),
        ("analog", "Value", 0.01, 0.04),
    ],
)
def test_each_law_has_its_label_and_bars_that_include_the_learned_scatter(
    outcome, label, shot_noise, scatter
):
    rng, drives = np.random.default_rng(2), np.linspace(-1, 1, 120)
    signals = 0.5 + 0.1 * drives + rng.normal(0, 0.04, 120)
    outcomes = {
        "binomial": [{"zeros": k} for k in rng.binomial(900, signals)],
        "photons": [{"photons": k} for k in rng.poisson(900 * signals)],
        "analog": [{"value": value, "error": 0.01} for value in rng.normal(signals, 0.01)],
    }[outcome]
    spec = SMALL | {
        "model": "formula",
        "outcome": outcome,
        "p0" if outcome == "binomial" else "signal": "0.5 + slope*drive",
        "settings": {"drive": {}},
        "prior": {"slope": {"uniform": [0, 0.4]}},
        "noise": {"scatter": "learn"},
    }
    rows = [
        Reading(settings={"drive": drive}, shots=900, **fields)
        for drive, fields in zip(drives, outcomes, strict=True)
    ]
    chart, posterior, others, *_ = report_of(fitted(spec, rows)).charts
    [panel] = chart.panels
    assert (panel.x.label, panel.y.label) == ("drive", label)
    assert np.median(half_bars(panel)) == pytest.approx(np.hypot(shot_noise, 0.04), rel=0.2)
    assert marks(panel.strip, Dots)[0].y.std() == pytest.approx(1, abs=0.1)
    quoted = chart.note.partition("a scatter of ")[2].split()[0].rstrip(".")
    assert float(quoted) == pytest.approx(scatter, rel=0.25)
    assert panel.y.high - panel.y.low < 0.7, "a shallow slope fills its panel"
    assert [each.panels[0].x.label for each in (posterior, others)] == ["slope", "scatter"]


def test_wild_junk_is_marked_at_the_edge_and_stretches_no_axis():
    added = np.zeros(60)
    added[[10, 50]] = 1e30, -1e4
    estimator = wave(np.arange(60) / 10, added=added)
    chart = view(estimator)
    [panel] = chart.panels
    assert max(-panel.y.low, panel.y.high) < 1.4
    assert len(marks(panel, Dots)[0].x) == 58
    for each in (panel, panel.strip):
        [junk] = marks(each, Dots, "cross")
        assert junk.x == pytest.approx([1, 5])
        assert each.y.fraction(junk.y) == pytest.approx([0.95, 0.05], abs=0.04)
    assert "2 rows judged junk" in chart.note
    assert any("off scale" in key.text for key in chart.legend)

    latest = build_report(estimator, estimator.spec, estimator.history, 30).views["fit"][0]
    assert marks(latest.panels[0], Dots, "cross")[0].x == pytest.approx([5])


def test_junk_is_not_averaged_into_the_repeats_of_its_setting():
    [panel] = view(wave(np.tile([0, 1, 2], 4), added=50 * (np.arange(12) == 4))).panels
    assert marks(panel, Dots)[0].y == pytest.approx(np.sin([0, 1, 2]), abs=0.1)
    assert half_bars(panel) == pytest.approx(0.05 / np.sqrt([4, 3, 4]))


def test_a_crowd_of_long_error_bars_is_pooled():
    chart = view(wave(np.linspace(0, 6, 960), error=2))
    assert "pooled" in chart.note
    assert np.median(half_bars(chart.panels[0])) < 0.5


def test_a_decay_keeps_its_curve_where_a_log_axis_has_to_hold_a_delay_of_zero():
    spec = {"model": "formula", "p0": "1 - 0.9*exp(-t/T1)", "prior": {"T1": {"uniform": [1, 99]}}}
    times = [0, 5, 10, 20, 30, 50, 4000]
    rows = [Reading(t=t, shots=1000, zeros=round(1000 - 900 * np.exp(-t / 20))) for t in times]
    [panel] = view(fitted(spec, rows)).panels
    [_, curve], [dots] = marks(panel, Line), marks(panel, Dots)
    assert panel.x.log
    assert panel.x.ticks[0] == (dots.x[0], "0")
    assert panel.x.fraction(dots.x[0]) > 0.01
    assert np.interp(dots.x, curve.x, curve.y) == pytest.approx(dots.y, abs=0.01)


def test_a_map_on_a_log_axis_calls_its_column_of_zero_by_that_name():
    data = view(wave(np.r_[0, np.geomspace(2, 4000, 15)][:, None], np.linspace(0, 1, 10))).panels[0]
    [cells] = marks(data, Cells)
    assert data.x.log
    assert [text for at, text in data.x.ticks if at < cells.x[1]] == ["0"]


def test_a_few_levels_of_a_second_setting_get_a_curve_each():
    panels = view(wave(np.linspace(0, 6, 20), np.array([[-1], [0], [2]]))).panels
    assert [panel.title for panel in panels] == ["y = −1", "y = 0", "y = 2"]
    [curve] = marks(panels[2], Line)
    assert curve.y == pytest.approx(np.sin(curve.x) + 2, abs=0.05)


def test_a_grid_is_mapped_cell_by_cell_and_a_miss_shows_in_its_own_cell(tmp_path):
    x, y = np.meshgrid(np.linspace(0, 6, 12), np.linspace(-1, 1, 9))
    added = np.zeros(x.shape)
    added[2, 7], added[6, 3] = 0.15, 1e12
    estimator = wave(x, y, added=added.ravel())
    data, fit, residual = panels = view(estimator).panels
    assert [(panel.title, panel.x.label, panel.y.label) for panel in panels] == [
        (title, "x", "y") for title in ("Data", "Fit", "Residual")
    ]
    assert shown_values(fit) == pytest.approx(np.sin(x) + y, abs=0.08)
    assert np.nanmax(np.abs(shown_values(data) - np.sin(x) - y)) < 0.3
    assert np.argwhere(np.isnan(shown_values(data))).tolist() == [[6, 3]]
    assert np.nanargmax(shown_values(residual)) == 2 * 12 + 7
    [junk] = marks(data, Dots, "cross")
    assert (*junk.x, *junk.y) == pytest.approx((x[6, 3], y[6, 3]))

    save_plot(estimator, tmp_path / "map.png")
    pixels = (255 * imread(tmp_path / "map.png")[..., :3]).round()
    assert np.all(pixels == list(bytes.fromhex(SIGNED[20][1:])), axis=2).sum() > 5000


def test_scattered_settings_are_pooled_into_cells_beside_the_whole_fit():
    x, y = np.random.default_rng(4).uniform(0, 6, (2, 150))
    chart = view(wave(x, y))
    data, fit, residual = map(shown_values, chart.panels)
    assert 0.2 < np.isnan(data).mean() < 0.8
    assert np.isfinite(fit).all()
    assert np.nanstd(residual) == pytest.approx(1, abs=0.25)
    assert "Hatched cells have no data" in chart.note


def test_a_third_setting_with_two_levels_gets_two_rows_of_maps():
    panels = view(wave(*np.meshgrid(np.arange(8), np.arange(8), [0, 5]))).panels
    assert [panel.captions for panel in panels] == [("z = 0",)] * 3 + [("z = 5",)] * 3
    assert np.mean(shown_values(panels[3]) - shown_values(panels[0])) == pytest.approx(5, abs=0.1)


def test_three_free_settings_get_no_curve_and_their_residuals_name_the_faulty_one():
    x, y, z = np.random.default_rng(5).uniform(-1, 1, (3, 600))
    chart = view(wave(x, y, z, added=0.06 * y))
    assert [panel.x.label for panel in chart.panels] == ["x", "y", "z", "Fitted value"]
    assert "3 settings vary" in chart.note
    assert not any(marks(panel, Line) for panel in chart.panels[:3])
    worst = [np.abs(marks(panel.strip, Dots)[0].y).max() for panel in chart.panels[:3]]
    assert [each > 4.5 for each in worst] == [False, True, False]


def test_without_t_the_axis_is_theta_or_else_the_row():
    spec = WAVE | {"signal": "a*cos(theta)", "settings": {}}
    for thetas, label in ((np.linspace(0, 3, 9), "θ"), (np.zeros(9), "Row")):
        rows = [Reading(theta=theta, value=np.cos(theta), error=0.1) for theta in thetas]
        [panel] = view(fitted(spec, rows)).panels
        assert (panel.x.label, len(marks(panel, Dots)[0].x)) == (label, 9)


def test_the_leading_model_is_named_and_rows_that_it_has_no_value_for_are_left_out():
    spec = WAVE | {"settings": {"x": {}}, "noise": {"sigma": "learn"}}
    spec["candidates"] = [{"name": "root", "signal": "a*sqrt(x)"}, {"name": "flat", "signal": "a"}]
    del spec["signal"]
    noise = np.random.default_rng(6).normal(0, 0.1, 30)
    rows = [Reading(settings={"x": x}, value=x**0.5 + noise[x]) for x in range(30)]
    estimator = fitted(spec, rows)
    chart = view(estimator)
    assert "The fit is that of “root”" in chart.note
    assert half_bars(chart.panels[0]) == pytest.approx(noise.std(), rel=0.2)

    rows.append(Reading(settings={"x": -1}, value=0))
    chart = view(fitted(spec | {"candidates": spec["candidates"][:1]}, rows))
    assert "no value are left out" in chart.note
    assert len(marks(chart.panels[0], Dots)[0].x) == 30


def test_iq_points_have_their_own_bars_in_i_and_q_and_a_round_plane():
    rng, times = np.random.default_rng(1), np.linspace(0, 90, 300)
    # The qubit's own noise lies along I, where it is most of the noise.
    shares = rng.binomial(50, np.exp(-times / 30)) / 50
    values = 1e-6 * (3j + 4 * shares + [0.5, 0.5j] @ rng.normal(size=(2, 300)) / 50**0.5)
    spec = SMALL | {"outcome": "iq", "model": "formula", "p0": "exp(-t/T1)", "units": {"t": "us"}}
    spec["prior"] = {"T1": {"uniform": [5, 99]}}
    rows = [Reading(t=t, shots=50, value=value) for t, value in zip(times, values, strict=True)]
    report = report_of(fitted(spec, rows))
    i, q, plane = view(report).panels
    assert [(x.x.label[:6], x.y.label[0]) for x in (i, q)] == [("t (us)", "I"), ("t (us)", "Q")]
    assert half_bars(q) == pytest.approx(0.5e-6 / 50**0.5, rel=0.15)
    assert half_bars(i).max() == pytest.approx(np.hypot(0.5, 2) * 1e-6 / 50**0.5, rel=0.15)
    assert [marks(x.strip, Dots)[0].y.std() for x in (i, q)] == pytest.approx([1, 1], abs=0.12)
    assert plane.square
    assert plane.x.high - plane.x.low == pytest.approx(plane.y.high - plane.y.low)
    assert marks(plane, Dots)[0].x + 1j * marks(plane, Dots)[0].y == pytest.approx(values)
    labels = {x.x.label for chart in report.charts for x in chart.panels}
    assert not any("level" in label or "σ" in label for label in labels), "they crowd out T1"


@pytest.mark.parametrize("law", LABELLED)
def test_each_label_of_a_setting_gets_a_curve_for_each_component(law):
    asked = [
        Experiment(number, 0, 0, 400, {"basis": basis, "drive": drive})
        for number, (basis, drive) in enumerate(product(["-x", "00"], np.linspace(-4, 4, 40)), 1)
    ]
    rows = [Reading(settings=x.settings, shots=400, **labelled_outcome(law, x)) for x in asked]
    estimator = fitted(LABELLED[law], rows)
    chart = view(estimator)
    assert [key.text for key in chart.legend[:2]] == ["basis = -x", "basis = 00"]
    titles = {"binomial": [""], "iq": ["", "", ""], "counts": ["T", "=1", "00"]}
    assert [panel.title for panel in chart.panels] == titles[law]
    for panel in chart.panels[:2]:
        crests = [x.x[np.abs(x.y - x.y[0]).argmax()] for x in marks(panel, Line)]
        assert crests == pytest.approx([0.7, 1.7], abs=0.1)
    if law == "counts":
        share = marks(chart.panels[2], Dots)[0].y
        binomial = np.sqrt(share * (1 - share) / 400)
        assert half_bars(chart.panels[2]) == pytest.approx(binomial, rel=0.02)

    at_one_drive = build_report(estimator, estimator.spec, lambda *_: estimator.history()[::40], 80)
    assert [text for _, text in view(at_one_drive).panels[0].x.ticks] == ["-x", "00"]


def test_many_labels_get_small_panels_and_on_a_map_those_that_vary_most():
    chances = {f"${k}": f"1/16 + {k - 7.5}*a*x*y" for k in range(16)}
    spec = SMALL | {"outcome": "counts", "probabilities": chances, "settings": {"x": {}, "y": {}}}
    spec["prior"] = {"a": {"uniform": [0, 0.008]}}
    rows = [
        Reading(
            settings={"x": x / 7, "y": y / 7},
            counts={f"${k}": round(1e4 / 16 + (k - 7.5) * x * y) for k in range(16)},
        )
        for x, y in np.ndindex(8, 8)
    ]
    estimator = fitted(spec, rows)
    maps = view(estimator)
    assert [panel.captions for panel in maps.panels[::3]] == [("$0",), ("$1",), ("$14",), ("$15",)]
    assert "Of 16 labels, the 4 that vary most" in maps.note
    scan = view(build_report(estimator, estimator.spec, estimator.history, 8))
    assert [(panel.title, panel.strip) for panel in scan.panels] == [(x, None) for x in chances]


@pytest.mark.parametrize(
    ("usual", "wild", "ticks"),
    [
        (np.geomspace(1, 900, 20), [1e-12, 1e12], ["10⁻¹²", "10¹²"]),
        (np.geomspace(1, 900, 20), [0, *np.geomspace(1e-12, 1e-4, 9)], ["≤0.0001"]),
        (np.linspace(7000, 7010, 20), [0], ["0"]),
    ],
)
def test_settings_far_from_the_rest_stand_at_the_ends_of_the_axis(usual, wild, ticks):
    rows = [Reading(settings={"x": x}, value=x / (x + 30), error=0.01) for x in [*wild, *usual]]
    [panel] = view(fitted(RISE, rows)).panels
    assert np.ptp(panel.x.fraction(panel.x.place(usual))) > 0.75
    assert [text for at, text in panel.x.ticks if at in panel.x.strays] == ticks
    assert len(marks(panel, Dots)[0].x) == len(rows)


def test_a_wild_value_that_is_not_judged_junk_is_marked_off_scale():
    rows = [Reading(settings={"x": x}, value=x / (x + 30), error=0.01) for x in range(30)]
    rows[3] = Reading(settings={"x": 3}, value=500, error=5)
    chart = view(fitted(RISE, rows))
    [panel] = chart.panels
    assert (panel.y.high < 0.6, panel.strip.y.high) == (True, 4)
    assert [marks(x, Dots, "triangle")[0].x.tolist() for x in (panel, panel.strip)] == [[3], [3]]
    assert chart.legend[-1].text == "off scale"


@pytest.mark.usefixtures("brief_searches")
def test_the_measured_chevron_is_mapped_and_its_misfit_is_in_patches(measured_data):
    folder = measured_data / "qibocal-chevron"
    spec = tomllib.loads((folder / "spec.toml").read_text())
    spec |= {"p0": spec["p0"].replace("theta", "flux"), "settings": {"flux": {}}}
    spec |= {"noise": {"scatter": "learn"}, "filter": {"particles": 300}}
    rows = [
        Reading(t=t, settings={"flux": flux}, shots=int(shots), zeros=int(shots - ones))
        for t, flux, shots, ones in np.loadtxt(folder / "data.csv", delimiter=",", skiprows=1)
    ]
    data, fit, residual = map(shown_values, view(fitted(spec, rows)).panels)
    assert data.size == len(rows)
    assert np.corrcoef(data.ravel(), fit.ravel())[0, 1] > 0.97
    assert residual.std() == pytest.approx(1, abs=0.1)
    assert np.mean(residual[1:] * residual[:-1]) > 0.5
