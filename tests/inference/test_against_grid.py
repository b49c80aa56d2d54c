import numpy as np
import pytest

from tests.support import oracles
from tests.support.oracles import RABI, RGE, cells, grid_posterior, largest_cdf_gap, scan
from tests.support.seeds import on_seeds

TIMES = (9 / 8) ** np.arange(40)


def chance_gap(estimator):
    """Kolmogorov's 0.1% bound, for the effective number of distinct particles."""
    positions, weights = estimator.particles()
    _, places = np.unique(positions, axis=0, return_inverse=True)
    size = 1 / (np.bincount(places, weights) ** 2).sum()
    return 1.95 / np.sqrt(size)


def compare(estimator, p0, grid, log_prior=0.0):
    """The largest Kolmogorov distance along several directions, and the evidence's error."""
    exact, log_evidence = grid_posterior(p0, grid, estimator.history(), log_prior)
    positions, weights = estimator.particles()
    grid = np.atleast_2d(grid)
    directions = [[1]] if len(grid) == 1 else [[1, 0.01], [0.01, 1], [1, 0.71], [1, -0.71]]
    gap = max(
        largest_cdf_gap(positions @ way, weights, way @ grid, exact) for way in np.array(directions)
    )
    return gap, abs(estimator.estimate().log_evidence - log_evidence)


@pytest.mark.parametrize("shots", [1, 500])
@on_seeds(0.75, lead=3)
def test_one_dimension(seed, shots):
    estimator = scan(RABI | {"seed": seed}, oracles.rabi, 0.62, TIMES, shots, seed)
    gap, evidence_error = compare(estimator, oracles.rabi, cells(-1, 1, 100_000))
    assert gap < chance_gap(estimator)
    assert evidence_error < 0.35


@pytest.mark.parametrize("particles", [None, 20_000])
@on_seeds(0.75, lead=2)
def test_two_dimensions(seed, particles):
    spec = RGE | {"seed": seed, "filter": {"particles": particles}}
    estimator = scan(spec, oracles.rge, (0.75, 0.15), TIMES[:32], 10, seed)
    grid = oracles.lattice((0, 1), (0, 1))
    gap, evidence_error = compare(estimator, oracles.rge, grid)
    assert gap < chance_gap(estimator)
    assert evidence_error < (0.1 if particles else 0.35)


@pytest.mark.parametrize(
    ("prior", "log_density"),
    [
        ({"normal": [0.2, 0.3]}, lambda x: -(((x - 0.2) / 0.3) ** 2) / 2),
        ({"beta": [2, 5]}, lambda x: np.log(x) + 4 * np.log1p(-x)),
        ({"log_uniform": [0.01, 1]}, lambda x: -np.log(x)),
    ],
)
@on_seeds(0.9)
def test_the_prior_decides_between_aliases(seed, prior, log_density):
    spec = RABI | {"prior": {"omega": prior}}
    estimator = scan(spec | {"seed": seed}, oracles.rabi, 0.2, [20, 40, 60, 80] * 3, 30, seed)
    grid = cells(*((-1.5, 2) if "normal" in prior else (0.01, 1)), 50_000)
    gap, evidence_error = compare(estimator, oracles.rabi, grid, log_density(grid))
    assert gap < chance_gap(estimator)
    assert evidence_error < 0.35


@pytest.mark.parametrize("preset", ["paper", "liu-west"])
@pytest.mark.parametrize("tempering", [False, True])
@on_seeds(0.75)
def test_the_published_presets_on_one_peak(seed, preset, tempering):
    spec = RABI | {"prior": {"omega": oracles.UNIT}}
    spec |= {"filter": {"preset": preset, "tempering": tempering}}
    estimator = scan(
        spec | {"seed": seed}, oracles.rabi, 0.62, TIMES[:25], 200 if tempering else 10, seed
    )
    gap, evidence_error = compare(estimator, oracles.rabi, cells(0, 1, 50_000))
    assert gap < 0.1
    assert evidence_error < 0.5


@on_seeds(0.75)
def test_liu_west_fails_on_two_peaks_where_the_tree_does_not(seed):
    def gap(preset):
        estimator = scan(
            RABI | {"filter": {"preset": preset}, "seed": seed}, oracles.rabi, 0.62, TIMES, 3, seed
        )
        exact, _ = grid_posterior(oracles.rabi, grid := cells(0, 1, 50_000), estimator.history())
        positions, weights = estimator.particles()
        return largest_cdf_gap(abs(positions[:, 0]), weights, grid, exact)

    assert gap("paper") < 0.15 < 0.3 < gap("liu-west")


@on_seeds(0.75)
def test_a_phase_at_the_cut_is_one_mode(seed):
    def p0(x, t, theta):
        return (1 + 0.8 * np.cos(2 * np.pi * x[0] * t + x[1])) / 2

    prior = {"f": {"uniform": [0.05, 0.15]}, "phi": {"uniform": [-np.pi, np.pi]}, "amplitude": 0.4}
    estimator = scan(
        {"model": "ramsey", "seed": seed, "prior": prior}, p0, (0.1, np.pi), range(20), 50, seed
    )
    grid = oracles.lattice((0.05, 0.15), (-np.pi, np.pi))
    gap, evidence_error = compare(estimator, p0, grid)
    assert gap < chance_gap(estimator)
    assert evidence_error < 0.35
    (mode,) = estimator.estimate().modes
    exact, _ = grid_posterior(p0, grid, estimator.history())
    exact_variance = np.cov(grid[1] % (2 * np.pi), aweights=exact, bias=True)
    assert mode.std["phi"] == pytest.approx(np.sqrt(exact_variance), rel=0.1)
    assert all(estimator.region(0.999).contains({"f": 0.1, "phi": end}) for end in (-np.pi, np.pi))


@pytest.mark.parametrize("order", ["falling", "shuffled"])
@on_seeds(0.75, lead=3)
def test_recorded_rows_in_a_bad_order(seed, rng, order):
    def p0(f, t, theta):
        return 0.5 + 0.4 * np.cos(2 * np.pi * f * t)

    times = np.geomspace(500, 0.05, 40)
    if order == "shuffled":
        rng.shuffle(times)
    spec = {"model": "ramsey", "seed": seed, "prior": {"f": {"uniform": [0, 10]}, "amplitude": 0.4}}
    estimator = scan(spec, p0, 3.3, times, 200, seed)
    # Outside this thousandth of the prior the posterior is negligible.
    gap, _ = compare(estimator, p0, grid := cells(3.295, 3.305, 50_000))
    assert gap < chance_gap(estimator)
    exact = grid_posterior(p0, grid, estimator.history())[1] + np.log(1e-3)
    assert estimator.estimate().log_evidence == pytest.approx(exact, abs=0.6)


@pytest.mark.parametrize(
    ("preset", "resampler"), [("default", "liu-west"), ("paper", "metropolis")]
)
@on_seeds(0.75)
def test_either_resampler_works_in_either_preset(seed, preset, resampler):
    spec = RABI | {"shots": 5, "filter": {"preset": preset, "resampler": resampler}}
    mode = (
        oracles.closed_loop(spec | {"seed": seed}, oracles.rabi, 0.62, 80, seed).estimate().modes[0]
    )
    assert abs(mode.mean["omega"]) == pytest.approx(0.62, abs=1e-3)
