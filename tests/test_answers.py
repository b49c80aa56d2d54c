"""Answers, and the modes, particles and regions that show their images."""

import itertools

import numpy as np
import pytest

import sfilter
from sfilter import Estimator
from sfilter_api.errors import InvalidInputError
from tests.support import oracles
from tests.support.oracles import RABI, RGE, RGE_ANSWERS, UNIT, scan
from tests.support.seeds import on_seeds


@on_seeds(0.75, lead=2)
def test_four_modes_of_exactly_equal_weight_are_one_answer(seed):
    estimator = scan(
        RGE | {"seed": seed}, oracles.rge, (0.75, 0.15), np.geomspace(0.5, 500, 60), 50, seed
    )
    estimate = estimator.estimate()
    (answer,) = estimate.answers
    assert (answer.weight, answer.multiplicity) == (pytest.approx(1), 4)
    assert list(answer.mean.values()) == pytest.approx([0.15, 0.75], abs=1e-3)
    assert [(mode.weight, mode.answer) for mode in estimate.modes] == [(answer.weight / 4, 0)] * 4
    means = sorted(tuple(round(x, 2) for x in mode.mean.values()) for mode in estimate.modes)
    np.testing.assert_allclose(means, RGE_ANSWERS)

    positions, weights = estimator.particles()
    nearest = ((positions[:, None] - RGE_ANSWERS) ** 2).sum(axis=2).argmin(axis=1)
    assert np.bincount(nearest, weights) == pytest.approx([0.25] * 4, abs=1e-12)
    for mode in estimate.modes:
        own = np.abs(positions - list(mode.mean.values())).max(axis=1) < 0.01
        measured = np.cov(positions[own].T, aweights=weights[own], bias=True)
        np.testing.assert_allclose(mode.covariance, measured, rtol=0.02)


@on_seeds(0.9, lead=2)
def test_the_blind_filter_gives_each_mode_as_an_answer_and_the_same_evidence(seed):
    known, blind = (
        scan(
            RABI | {"filter": {"symmetry": x}, "seed": seed},
            oracles.rabi,
            0.62,
            range(1, 20),
            50,
            seed,
        ).estimate()
        for x in (True, False)
    )
    assert [answer.multiplicity for answer in blind.answers] == [1, 1]
    assert [a.mean for a in blind.answers] == [mode.mean for mode in blind.modes]
    assert known.log_evidence == pytest.approx(blind.log_evidence, abs=0.3)


@pytest.mark.parametrize("omega", [None, 0.0])
@on_seeds(0.75, lead=2)
def test_images_that_run_into_one_another_are_one_mode(seed, omega):
    spec = RABI | {"prior": RABI["prior"] | {"contrast": 0.9}}
    times = [] if omega is None else range(1, 20)
    estimate = scan(spec | {"seed": seed}, lambda *_: 0.95, omega, times, 50, seed).estimate()
    assert len(estimate.modes) == 1
    ((answer,), (mode,)) = estimate.answers, estimate.modes
    assert (answer.multiplicity, answer.mean, mode.mean) == (1, {"omega": 0.0}, {"omega": 0.0})


@pytest.fixture(scope="module")
def five_levels():
    spec = {"model": "rge", "seed": 1, "prior": {f"lambda{j}": UNIT for j in (1, 2, 3, 4)}}
    return scan(spec, oracles.rge, (0.1, 0.35, 0.5, 0.9), np.geomspace(0.5, 300, 60), 200)


def test_five_levels_have_48_modes(five_levels):
    estimate = five_levels.estimate()
    assert (len(estimate.modes), len({mode.weight for mode in estimate.modes})) == (48, 1)
    assert list(estimate.answers[0].mean.values()) == pytest.approx([0.1, 0.35, 0.5, 0.9], abs=2e-3)


@pytest.mark.parametrize("method", ["ellipsoid", "hull", "mvee"])
@pytest.mark.parametrize("axes", [(0, 1, 2, 3), (3, 0, 2, 1), (2, 0), (1,)])
@on_seeds(0.75)
def test_a_region_holds_its_level_of_every_images_particles(rng, five_levels, method, axes):
    names = [five_levels.parameters()[axis] for axis in axes]
    region = five_levels.region(0.8, method, parameters=names)
    positions, weights = five_levels.particles()
    drawn = positions[rng.choice(len(weights), 300, p=weights)][:, axes]
    inside = [region.contains(dict(zip(names, point, strict=True))) for point in drawn]
    assert np.mean(inside) == pytest.approx(0.8, abs=0.08)
    assert all(np.array_equal(np.tril(piece.axes), piece.axes) for piece in region.pieces)


@on_seeds(0.75)
def test_a_group_too_large_to_list_is_cut_at_120_modes_and_its_region_is_whole(seed):
    places = np.array([5.0, 15, 25, 35, 45, 55, 65])
    names = [f"f{j}" for j in range(7)]
    p0 = "0.9 - " + " - ".join(f"0.1*exp(-(theta - {name})**2/4)" for name in names)
    prior = {name: {"uniform": [0, 70]} for name in names}
    theta = np.arange(0, 70.0)
    zeros = np.rint(2000 * (0.9 - 0.1 * np.exp(-((theta[:, None] - places) ** 2) / 4).sum(axis=1)))
    spec = {
        "model": "formula",
        "p0": p0,
        "prior": prior,
        "seed": seed,
        "filter": {"particles": 1500},
    }
    estimator = sfilter.fit(spec, {"t": 0, "theta": theta, "shots": 2000, "zeros": zeros})
    estimate = estimator.estimate()
    assert (estimate.answers[0].multiplicity, len(estimate.modes)) == (5040, 120)
    assert estimate.modes[0].weight == pytest.approx(1 / 5040)
    region = estimator.region(parameters=names[::-1])
    for order in itertools.islice(itertools.permutations(places), 0, None, 211):
        assert region.contains(dict(zip(names, order, strict=True)))
    assert not region.contains(dict(zip(names, places[::-1] + 1, strict=True)))
    positions, weights = estimator.particles()
    assert weights @ positions == pytest.approx([35] * 7, abs=3)
    with pytest.raises(InvalidInputError, match="name fewer, or all"):
        estimator.region(parameters=names[:5])


@on_seeds(0.75, lead=2)
def test_an_answer_cut_by_a_wall_is_given_once(seed):
    # The domain orders the frequencies, which are equal here. The decay times tell the tones apart.
    def p0(_, t, theta):
        return 0.5 + (np.exp(-t / 3) + np.exp(-t / 60)) * np.cos(0.7 * t) / 4.2

    tones = " + ".join(f"exp(-t/T{j})*cos(f{j}*t)/4.2" for j in (1, 2))
    prior = {"f1": UNIT, "f2": UNIT} | {f"T{j}": {"log_uniform": [1, 100]} for j in (1, 2)}
    spec = {"model": "formula", "p0": f"0.5 + {tones}", "prior": prior, "seed": seed}
    (answer,) = scan(spec, p0, None, np.linspace(0.3, 60, 100), 500, seed).estimate().answers
    assert answer.multiplicity == 2
    assert sorted([answer.mean["T1"], answer.mean["T2"]]) == pytest.approx([3, 60], rel=0.25)


@pytest.mark.parametrize("method", ["hull", "mvee"])
@pytest.mark.parametrize("parameters", [None, ["contrast"]])
@pytest.mark.parametrize("level", [0.68, 0.95])
@on_seeds(0.9)
def test_a_region_reaches_a_bound_on_which_the_posterior_peaks(seed, method, parameters, level):
    estimator = Estimator(RABI | {"prior": {"omega": UNIT, "contrast": UNIT}, "seed": seed})
    for t in np.linspace(0, 20, 40):
        estimator.observe(t=t, shots=200, zeros=round(200 * oracles.rabi(0.5, t)))
    region, truth = estimator.region(level, method, parameters=parameters), {"omega": 0.5}
    truth = {"contrast": 1.0} | ({} if parameters else truth)
    assert region.contains(truth)
    assert not region.contains(truth | {"contrast": 0.98})
