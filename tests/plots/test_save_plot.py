"""Pictures of real estimators."""

import itertools
import re
import subprocess
import sys
import tomllib
import xml.etree.ElementTree as ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

from sfilter import Estimator
from sfilter.plots import check_plot_path, checked_views, save_plot
from sfilter.plots.chart import Dots
from sfilter.plots.draw import draw_posterior, draw_tree
from sfilter.plots.figure import report_figure
from sfilter.plots.report import report_of
from sfilter.server.embedded import embedded_server
from sfilter_api.errors import InvalidInputError
from sfilter_api.values import Departure, Observation
from sfilter_client import Client
from tests.support.posteriors import RGE, GaussianModes, estimates_with
from tests.support.service import RABI, reference, run

MARKUP = r"$\nonsense{ <b>&amp; $x^2$ 量子" + "\x00\n"


@pytest.fixture(scope="module")
def rabi():
    return reference(25)


def texts(figure):
    return [text for text in figure.findobj(Text) if text.get_visible() and text.get_text()]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "start"), [("a.PNG", b"\x89PNG"), ("a.svg", b"<?xml"), ("a.pdf", b"%PDF")]
)
def test_each_format_is_written_whatever_the_title_holds(rabi, tmp_path, name, start):
    settings = dict(dict.items(matplotlib.rcParams))
    save_plot(rabi, tmp_path / name, title=MARKUP, views=["fit"])
    assert (tmp_path / name).read_bytes().startswith(start)
    assert dict(dict.items(matplotlib.rcParams)) == settings
    if name == "a.svg":
        assert not ElementTree.parse(tmp_path / name).findall(".//{*}b")


def test_the_sheet_has_the_four_views_and_all_its_text_is_on_it():
    unsplit = reference(25, RABI | {"filter": RABI["filter"] | {"clusters": [1]}})
    figure = report_figure(report_of(unsplit), "W" * 200)
    figure.draw_without_rendering()
    words = [text.get_text() for text in texts(figure)]
    assert {"Posterior", "Structure", "Uncertainty", "Counts and fit"} <= set(words)
    assert any(word.startswith("Answer A") for word in words)
    assert words.count("A") == 2, "both signs of omega"
    assert "One filter holds 100% of the weight." in words
    assert report_of(unsplit, ["structure"]).charts[0].panels, "it is drawn if asked for alone"
    assert any("no counts can tell them apart" in word for word in words)
    for text in texts(figure):
        assert figure.bbox.count_contains(text.get_window_extent().corners()) == 4, text


@pytest.mark.parametrize(
    ("words", "label"), [("it fades", "fit: {}"), ("so" * 40, "In the fit, {}.")]
)
def test_the_sheet_has_the_verdict_and_the_fit_names_its_departure(monkeypatch, words, label):
    estimator = Estimator(RABI)
    sweep = [Observation(t, 0, 100, round(100 * np.cos(0.3 * t) ** 2)) for t in range(12)]
    estimator.observe_many(sweep)
    estimates_with(monkeypatch, trusted=True, departures=(Departure("fade", 0.8, {}, {}, words),))
    shown = " ".join(text.get_text() for text in texts(report_figure(report_of(estimator))))
    assert "Trusted: one clear answer" in shown and f"probability 0.80: {words}." in shown
    assert label.format(words) in shown


def test_the_lines_of_a_misfit_stay_lines_and_cover_nothing():
    estimator = Estimator(RABI)
    estimator.observe_many([Observation(1, 0, 1000, k) for k in (800, 990) * 10], as_table=True)
    figure = report_figure(report_of(estimator))
    figure.draw_without_rendering()
    boxes = {text.get_text().strip(): text.get_window_extent() for text in texts(figure)}
    lines = [
        boxes[x] for x in ("[noise]", 'outliers = "learn"', 'scatter = "learn"', "Counts and fit")
    ]
    assert all(above.y0 > below.y1 for above, below in itertools.pairwise(lines))


def test_a_session_on_a_server_gives_the_same_picture(rabi, tmp_path):
    with embedded_server() as server, Client(server.address, timeout=200) as client:
        save_plot(run(client.create_session("q0", RABI), 25), tmp_path / "remote.png")
    save_plot(rabi, tmp_path / "local.png")
    assert (tmp_path / "remote.png").read_bytes() == (tmp_path / "local.png").read_bytes()


def test_drawing_changes_no_later_result():
    drawn, untouched = reference(10), reference(10)
    report_of(drawn)
    assert drawn.suggest() == untouched.suggest()


def test_before_any_observation_the_prior_is_shown():
    report = report_of(Estimator(RGE))
    assert [chart.title for chart in report.charts if chart.panels] == ["Prior"]
    figure = report_figure(report)
    figure.draw_without_rendering()
    words = [text.get_text() for text in texts(figure)]
    assert words.count("Nothing has been measured yet.") == 2
    assert not any("answer" in word.lower() or " = " in word for word in words)


@pytest.mark.parametrize("trusted", [True, False])
def test_the_goal_and_the_verdict_head_the_views_that_were_asked_for(monkeypatch, trusted):
    spec = RABI | {"subject": "q7", "units": {"t": "$s", "omega": "rad/$s", "period": "$s"}}
    spec |= {"derived": {"period": "2*pi/omega"}, "design": {"goal": ["period"], "t_max": 9}}
    estimates_with(monkeypatch, trusted=trusted)
    report = report_of(reference(8, spec), checked_views("uncertainty, fit"))
    assert [chart.title for chart in report.charts] == ["Uncertainty", "Counts and fit"]
    figure = report_figure(report)
    subject, goal, verdict = figure.artists[:3]
    assert subject.get_text() == "q7"
    assert re.fullmatch(r"period = [\d.()]+ \$s", goal.get_text())
    assert verdict.get_text().startswith("Trusted: " if trusted else "Not trusted: ")
    assert (goal.get_fontweight() == "bold") == trusted
    assert report.charts[1].panels[0].x.label.startswith("t ($s)")
    assert "ω (rad/$s)" in [text.get_text() for text in texts(figure)]


@pytest.mark.parametrize("views", [["fit", "tree"], [], "", 3, [None]])
def test_an_unknown_view_is_refused_with_the_valid_ones(rabi, tmp_path, views):
    with pytest.raises(InvalidInputError, match=r"views: unknown view .*track, fit, posterior"):
        save_plot(rabi, tmp_path / "a.png", views=views)


def test_competing_models_get_bars_and_their_names_stay_text():
    candidates = [
        {"name": "$\\nonsense{$", "model": "rabi", "prior": RABI["prior"]},
        {"name": "wider", "model": "rabi", "prior": {"omega": {"uniform": [-2, 2]}}},
    ]
    report = report_of(run(Estimator({"seed": 1, "candidates": candidates}), 2))
    charts = {chart.title: chart for chart in report.charts}
    assert charts["Posterior of “wider”"].panels[0].x.high == 2
    assert charts["Posterior of “$\\nonsense{$”"].panels[0].x.high == 1
    assert "Competing models" in charts
    report_figure(report).draw_without_rendering()


def test_the_ibm_counts_lie_on_their_curves(measured_data):
    folder = measured_data / "ibm-cusco-q45"
    estimator = Estimator(tomllib.loads((folder / "spec.toml").read_text()))
    rows = sorted(np.loadtxt(folder / "data.csv", delimiter=",", skiprows=1).tolist())
    estimator.observe_many([Observation(t, theta, int(n), int(k)) for t, n, k, theta in rows])
    counts, posterior, others, *_ = report_of(estimator).charts
    assert [panel.x.label for panel in posterior.panels[1:]] == ["Δf₁"]
    assert len(others.panels) == 4
    residuals = [mark.y for mark in counts.panels[0].strip.marks if isinstance(mark, Dots)]
    assert np.mean(np.square(residuals)) == pytest.approx(1.32, abs=0.1)


def test_the_posterior_and_the_tree_draw_on_ones_own_axes():
    source = GaussianModes(RGE, [(0.2, 0.7), (0.7, 0.2)], 0.02)
    left, right = Figure().subplots(1, 2)
    draw_posterior(left, source)
    draw_tree(right, source.tree())
    assert (left.get_xlim(), left.get_xlabel()) == ((0, 1), "λ₁")
    assert [text.xy for text in left.texts] == [(0.2, 0.7), (0.7, 0.2)]
    assert {line.get_marker() for line in right.lines} == {"o", "s"}


@pytest.mark.parametrize(
    ("name", "cause"),
    [("a.jpg", "must end in"), ("missing/a.png", "no folder"), ("folder.png", "is a folder")],
)
def test_a_bad_path_is_refused_with_its_cause(tmp_path, name, cause):
    (tmp_path / "folder.png").mkdir()
    with pytest.raises(InvalidInputError, match=cause):
        check_plot_path(tmp_path / name)


def test_the_server_loads_no_matplotlib_and_drawing_no_pyplot():
    script = (
        "import sys, sfilter.server.web; assert 'matplotlib' not in sys.modules;"
        "import sfilter.plots.figure; assert 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
