"""What is drawn, checked as data."""

from collections import Counter
from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest

from sfilter import Estimator
from sfilter.plots.chart import Area, Dots, Label, Line, Segments
from sfilter.plots.peaks import name_peaks, symmetry_notes
from sfilter.plots.report import build_report, report_of
from sfilter.plots.tree import tree_chart
from sfilter.plots.uncertainty import uncertainty_chart
from sfilter.spec import Spec
from sfilter_api.values import Observation, TracePoint
from tests.support.posteriors import RGE, RGE_MODES, GaussianModes, balanced_tree, counts


def counts_chart(history):
    return report_of(GaussianModes(RGE, RGE_MODES[:1], 0.1, history=history), ["fit"]).charts[0]


def marks(panel, kind):
    return [mark for mark in panel.marks if isinstance(mark, kind)]


def posterior(*arguments, **options):
    return report_of(GaussianModes(*arguments, **options)).views["posterior"][0]


def residuals(panel):
    return np.concatenate([dots.y for dots in marks(panel.strip, Dots)])


def test_modes_1e_14_wide_each_get_a_close_up_in_offsets():
    overview, *zooms = posterior(RGE, RGE_MODES, 1e-14).panels
    assert (overview.x.low, overview.x.high) == (0, 1)
    lettered = {label.text: (label.x, label.y) for label in marks(overview, Label)}
    assert lettered == dict(zip("ABCD", sorted(RGE_MODES), strict=True))
    assert [(zoom.x.origin, zoom.y.origin) for zoom in zooms] == sorted(RGE_MODES)
    assert zooms[0].captions == ("λ₁ = 0.150000000000000(10)", "λ₂ = 0.750000000000000(10)")
    for zoom in zooms:
        [dots], [region] = marks(zoom, Dots), marks(zoom, Area)
        assert dots.color == zoom.accent
        assert dots.x.std() / 1e-14 == pytest.approx(1, abs=0.15)
        assert np.hypot(region.x, region.y) / 1e-14 == pytest.approx(2.45)


def test_broad_modes_get_marginals_in_place_of_close_ups():
    _, first, second = posterior(RGE, RGE_MODES, 0.05).panels
    assert (first.x.label, second.x.label) == ("λ₁", "λ₂")
    crests = [line.x[line.y.argmax()] for line in marks(first, Line)]
    assert crests == pytest.approx([0.15, 0.6, 0.75, 0.75], abs=0.04)


def test_letters_hold_still_when_rivals_trade_ranks():
    def letters(means):
        estimate = GaussianModes(RGE, means, 1e-6, weights=[0.28, 0.26, 0.24, 0.22]).estimate()
        return {tuple(peak.answer.mean.values()): peak.letter for peak in name_peaks(estimate)}

    assert letters(RGE_MODES) == letters(RGE_MODES[::-1])


def test_of_many_modes_the_twelve_heaviest_are_zoomed_and_all_are_marked():
    means = np.random.default_rng(3).random((40, 2))
    weights = np.linspace(2, 1, 40) / 60
    chart = posterior(RGE, means, 1e-9, weights=list(weights))
    assert sorted(zoom.x.origin for zoom in chart.panels if zoom.accent) == pytest.approx(
        sorted(means[:12, 0])
    )
    assert sum(len(dots.x) for dots in marks(chart.panels[0], Dots) if dots.outlined) == 40
    assert "12 of its 40 answers" in chart.note


def spectrum(*energies):
    """Every numbering of each of these spectra."""
    names = [f"E{j + 1}" for j in range(len(energies[0]))]
    spec = {"model": "spectrum", "prior": {name: {"uniform": [0, 1]} for name in names}}
    means = [order for each in energies for order in permutations(each)]
    return GaussianModes(spec, means, 1e-4, images=len(means) // len(energies))


def test_every_image_is_marked_with_its_answers_letter_and_only_answers_are_zoomed():
    chart = report_of(spectrum((0.5, 0.9), (0.1, 0.3))).views["posterior"][0]
    overview, *zooms = chart.panels
    assert {(label.x, label.y): label.text for label in marks(overview, Label)} == {
        (0.1, 0.3): "A", (0.3, 0.1): "A", (0.5, 0.9): "B", (0.9, 0.5): "B"
    }  # fmt: skip
    assert [zoom.title for zoom in zooms] == ["Answer A · 50%", "Answer B · 50%"]
    assert [zoom.captions[0] for zoom in zooms] == ["E₁ = 0.10000(10)", "E₁ = 0.50000(10)"]
    assert "equivalent mode" in [key.text for key in chart.legend]
    for dots in marks(overview, Dots):
        assert np.all((dots.x < 0.4) == (dots.color == zooms[0].accent))


def test_120_images_take_one_close_up_and_further_parameters_follow_the_answer():
    plane, others = report_of(spectrum((0.1, 0.3, 0.5, 0.7, 0.9))).views["posterior"]
    overview, zoom = plane.panels
    marked = {dots.shape: len(dots.x) for dots in marks(overview, Dots) if dots.outlined}
    assert marked == {"circle": 1, "square": 19}
    assert [label.text for label in marks(overview, Label)] == ["A"] * 20
    assert len(np.unique(marks(zoom, Dots)[0].x)) > 450
    for panel, energy in zip(others.panels, (0.5, 0.7, 0.9), strict=True):
        [curve] = marks(panel, Line)
        assert panel.x.origin + curve.x[curve.y.argmax()] == pytest.approx(energy, abs=1e-4)


def test_an_answer_whose_modes_are_not_listed_is_still_drawn_and_lends_no_colour():
    source = spectrum((0.1, 0.15, 0.2, 0.25, 0.3), (0.6, 0.7, 0.8, 0.9, 0.95))
    plane, others = report_of(source).views["posterior"]
    overview, first, second = plane.panels
    assert "121 of 240 modes are marked" in plane.note
    assert [dots.color for dots in marks(second, Dots)] == ["muted", second.accent]
    assert all(dots.x.max() < 0.4 for dots in marks(overview, Dots) if dots.color == first.accent)
    assert [len(marks(panel, Line)) for panel in others.panels] == [2] * 3


def test_an_answer_that_overlaps_its_image_is_called_sorted():
    source = GaussianModes(RGE, [(0.4, 0.4)], 1e-3)
    estimate = source.estimate()
    assert symmetry_notes(name_peaks(estimate)) == []
    mean, std = {"lambda1": 0.3994, "lambda2": 0.4006}, dict.fromkeys(source.names, 8e-4)
    answer = replace(estimate.answers[0], mean=mean, std=std)
    source.estimate = lambda: replace(estimate, answers=(answer,))
    report = report_of(source)
    [note] = symmetry_notes(report.peaks)
    assert "overlap in A" in note
    assert report.views["posterior"][0].panels[1].captions[0] == "λ₁ = 0.39940(80), sorted"


def test_a_phase_among_the_further_parameters_is_in_one_piece():
    prior = {
        "f1": {"uniform": [0, 1]},
        "f2": {"uniform": [0, 1]},
        "phi": {"uniform": [-3.14, 3.14]},
    }
    spec, periods = {"model": "ramsey", "prior": prior}, {"phi": 2 * np.pi}
    source = GaussianModes(spec, [(0.2, 0.5, 3.13)], [0.01, 0.01, 0.1], periods=periods)
    [curve] = marks(report_of(source).views["posterior"][1].panels[0], Line)
    assert np.interp(3.25, curve.x, curve.y) > 0.3


def test_the_counts_quote_the_estimates_chi_squared():
    for history in (counts(np.arange(20), 0, 100), counts(np.geomspace(1, 1e9, 99), 0, 1)):
        note = (
            report_of(GaussianModes(RGE, RGE_MODES, 0.01, history=history), ["fit"]).charts[0].note
        )
        assert note.count("χ²") == 1
        assert "Reduced χ² at the best fit: 1.23." in note


def test_modes_that_share_a_spot_get_a_map_of_their_own():
    means = [(0.3, 0.5), (0.3 + 4e-9, 0.5 - 2e-9), (0.8, 0.1)]
    overview, crowd, *zooms = posterior(RGE, means, 1e-11).panels
    assert [label.text for label in marks(overview, Label)] == ["A B", "C"]
    assert (crowd.title, crowd.x.label.split()[:2]) == ("Around A", ["λ₁", "−"])
    assert np.ptp(crowd.x.fraction([label.x for label in marks(crowd, Label)])) > 0.5
    assert len(zooms) == 3


def test_further_parameters_are_drawn_alone_at_a_scale_that_shows_their_shape():
    spec = {"model": "formula", "prior": {name: {"uniform": [0, 1]} for name in "abcde"}}
    means = [(0.2, 0.2, 0.5, 0.5, 0.1), (0.2, 0.2, 0.5, 0.5004, 0.9)]
    plane, others = report_of(GaussianModes(spec, means, 1e-4)).views["posterior"]
    assert [panel.title for panel in plane.panels] == ["", "Answer A · 50%", "Answer B · 50%"]
    shared, near, far = others.panels
    assert shared.captions == ("c = 0.50000(10)",)
    assert (near.captions, far.x.label[:2]) == ((), "Δe")
    for panel in others.panels:
        assert [np.ptp(panel.x.fraction(line.x)) > 0.4 for line in marks(panel, Line)] == [True] * 2


def test_a_phase_at_the_seam_is_one_peak_close_up_and_at_both_edges_of_the_prior():
    spec = {
        "model": "ramsey",
        "prior": {"phi": {"uniform": [-np.pi, np.pi]}, "f": {"beta": [2, 2]}},
    }
    overview, zoom = posterior(spec, [(3.1, 0.5)], [0.1, 0.01], periods={"phi": 2 * np.pi}).panels
    assert (overview.x.label, overview.y.label) == ("f", "φ")
    assert sorted(marks(overview, Area)[0].y.mean(axis=1)) == pytest.approx([3.1 - 2 * np.pi, 3.1])
    assert marks(zoom, Dots)[0].y.std() == pytest.approx(0.1, rel=0.15)


def test_one_parameter_shows_weights_then_densities_with_the_interval():
    spec = {"model": "rabi", "prior": {"omega": {"uniform": [-1, 1]}}}
    overview, _, zoom = posterior(spec, [[0.4], [-0.4]], 1e-9, weights=[0.6, 0.4]).panels
    assert [(s.x[0], s.y[1]) for s in marks(overview, Segments)] == [(-0.4, 0.4), (0.4, 0.6)]
    assert np.ptp(marks(zoom, Area)[0].x) / 1e-9 == pytest.approx(2 * 1.96)


def test_a_close_up_ends_where_the_prior_does():
    source = GaussianModes(RGE, [(1 - 2e-6, 0.5)], 1e-6)
    positions, weights = source.particles()
    source.particles = lambda model: (np.minimum(positions, 1), weights)
    zoom = report_of(source).views["posterior"][0].panels[1]
    assert np.array([zoom.x.low, zoom.x.high]) / 1e-6 == pytest.approx([-4.2, 2])


def test_a_mode_of_no_width_is_still_drawn():
    zoom = posterior(RGE, RGE_MODES[:1], 0.0).panels[1]
    assert zoom.x.high > 0
    assert np.all(np.abs(zoom.x.fraction(marks(zoom, Dots)[0].x) - 0.5) < 0.5)


def test_the_tree_uses_the_papers_shapes_and_shades_edges_by_weight():
    [panel] = tree_chart(balanced_tree(4)).panels
    assert {dots.shape: len(dots.x) for dots in marks(panel, Dots)} == {
        "circle": 1,
        "triangle": 2,
        "square": 4,
    }
    light, heavy = sorted(marks(panel, Segments), key=lambda edges: edges.opacity)
    assert np.all(light.x[1::2] < light.x[::2]), "the light child is the left one"
    assert heavy.opacity > 1.3 * light.opacity
    assert [label.text for label in marks(panel, Label)] == ["9%", "21%", "21%", "49%"]


def test_256_leaves_take_the_full_width_and_do_not_overlap():
    chart = tree_chart(balanced_tree(256))
    [squares] = [dots for dots in marks(chart.panels[0], Dots) if dots.shape == "square"]
    assert chart.wide
    assert len(squares.x) == 256
    assert np.diff(chart.panels[0].x.fraction(squares.x)).min() > squares.room


def test_uncertainty_follows_the_trace_and_shows_the_goal():
    spec = RGE | {"stop": {"precision": {"lambda1": 1e-12}}}
    source = GaussianModes(spec, RGE_MODES, 1e-9, history=counts(np.arange(50), 0, 1))
    [chart] = [chart for chart in report_of(source).charts if chart.title == "Uncertainty"]
    [panel] = chart.panels
    ends = sorted((line.y[-1], line.dashed) for line in marks(panel, Line))
    assert [dashed for _, dashed in ends] == [True, False, False]
    assert np.log10([end for end, _ in ends]) == pytest.approx([-12, -9, -9])
    assert panel.y.log
    assert panel.y.low < 1e-12


def test_equal_uncertainty_curves_show_on_both_sides_of_each_other():
    trace = [TracePoint(n, 1.0, {"a": 1 / n, "b": 1 / n, "c": n**-2, "d": 1 / n}) for n in (1, 9)]
    spec = Spec.parse({"prior": {name: {"uniform": [0, 1]} for name in "abcd"}})
    [panel] = uncertainty_chart(trace, spec).panels
    in_drawing_order = [(line.color, line.width) for line in marks(panel, Line)]
    assert in_drawing_order == [("orange", 5.5), ("green", 1.5), ("vermilion", 3.5), ("blue", 1.5)]


@pytest.mark.parametrize("symmetry", [True, False])
def test_a_leaf_carries_the_letter_of_the_answer_that_its_particles_lie_in(symmetry):
    prior = {"omega": {"uniform": [-5, 5]}}
    spec = {"model": "rabi", "prior": prior, "seed": 1, "filter": {"symmetry": symmetry}}
    estimator = Estimator(spec)
    for _ in range(6):
        estimator.observe(t=2.0, shots=200, zeros=100)
    report = report_of(estimator)
    [panel] = next(chart for chart in report.charts if chart.title == "Structure").panels
    letters = {label.x: label.text for label in marks(panel, Label) if label.bold}
    (population,) = estimator.posterior._state.average.populations.values()
    filters = [population.cluster(label) for label in range(len(population.masses))]
    assert len(letters) == len(filters) > 1
    assert len(set(letters.values())) > 1
    images = [(mode.mean["omega"], peak.letter) for peak in report.peaks for mode in peak.images]
    for place, leaf in enumerate(filters):
        weights = Counter()
        for omega, weight in zip(leaf.positions[0], leaf.weights, strict=True):
            weights[min(images, key=lambda image: abs(image[0] - omega))[1]] += weight
        assert weights.most_common(1)[0][0] in letters[place]
        assert all(weights[letter] > 0.05 for letter in letters[place].rstrip("…"))

    earlier = estimator.tree()
    estimator.observe(t=0.5, shots=3, zeros=3)
    estimator.tree = lambda: earlier
    [panel] = next(c for c in report_of(estimator).charts if c.title == "Structure").panels
    assert not any(label.bold for label in marks(panel, Label)), "the tree is of another moment"


def test_uncertainty_does_not_join_the_widths_of_two_models():
    widths = [{"f": 0.3, "T2": 0.9}, {"f1": 0.2, "f2": 0.2, "T2": 0.8}, {"f": 0.1, "T2": 0.1}]
    trace = [TracePoint(count, 1.0, std) for count, std in enumerate(widths)]
    [panel] = uncertainty_chart(trace, Spec.parse(RGE)).panels
    assert [list(line.x) for line in marks(panel, Line)] == [[0, 2], [0, 2]]


def test_a_scan_gets_a_curve_for_each_theta_and_unit_residuals():
    history = counts(np.tile(np.linspace(0.3, 60, 150), 2), np.repeat([0, 0.8], 150), 1024)
    [panel] = counts_chart(history).panels
    for line, theta in zip(marks(panel, Line), (0, 0.8), strict=True):
        assert line.y == pytest.approx(np.cos(line.x / 2 + theta) ** 2)
    assert residuals(panel).std() == pytest.approx(1, abs=0.15)


def test_a_sweep_of_theta_is_drawn_against_theta():
    [panel] = counts_chart(counts(2.0, np.linspace(0, 3, 30), 100)).panels
    assert panel.x.label == "θ"


def test_repeated_single_shots_are_merged_into_a_scan():
    [panel] = counts_chart(counts(np.tile(np.arange(20), 50), 0, 1)).panels
    assert len(marks(panel, Dots)[0].x) == 20


def test_no_curve_is_drawn_through_oscillations_too_fast_to_show():
    outcomes, _ = counts_chart(counts(np.geomspace(1, 1e9, 99), 0, 500)).panels
    assert not marks(outcomes, Line)


@pytest.mark.parametrize("decays", [False, True])
def test_adaptive_single_shots_show_a_decay_that_the_fit_lacks(decays):
    t, theta = np.geomspace(1, 1e12, 1500), np.random.default_rng(7).uniform(0, 3, 1500)
    history = counts(t, theta, 1, contrast=np.exp(-t / 1e6) if decays else 1)
    outcomes, calibration = counts_chart(history).panels
    assert outcomes.x.log
    assert np.abs(residuals(outcomes)[:10]).max() < 4
    assert (residuals(outcomes)[-8:].mean() < -4) == decays
    assert (np.abs(residuals(calibration)).max() > 5) == decays


def test_t_stays_logarithmic_after_a_long_stay_at_its_cap():
    t = np.r_[np.geomspace(1, 1e12, 150), np.linspace(5e11, 1e12, 750)]
    assert counts_chart(counts(t, 0, 1)).panels[0].x.log


def test_an_outcome_that_the_fit_rules_out_stays_on_the_page():
    [panel] = counts_chart([Observation(0, 0, 100, 90)]).panels
    assert panel.strip.y.low < residuals(panel)[0] < -4


def test_the_chart_says_what_it_leaves_out():
    source = GaussianModes(RGE, RGE_MODES, 0.01, history=counts(np.arange(3000), 0, 1))
    note = build_report(source, source.spec, source.history, 2500).views["fit"][0].note
    assert "latest 2,500 of 3,000 observations" in note
    assert "2,000 of 2,500 settings" in note
