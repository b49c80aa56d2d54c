import functools
import time
import tomllib

import numpy as np
import pytest
from scipy.stats import norm

import sfilter
from sfilter import Estimator
from sfilter.estimator import SnapshotError
from sfilter.estimator.assembly import assemble
from sfilter.inference.smc.population import Population
from sfilter.inference.smc.tracking.belief import Belief
from sfilter.inference.smc.tracking.guided_walk import guided
from sfilter.outcomes.rows import Rows
from sfilter_api.errors import InvalidInputError, NotFoundError
from sfilter_api.readings import Reading
from tests.support import oracles, walks
from tests.support.drifting import (
    RATE,
    STEADY,
    drifting,
    follow,
    grid_filter,
    p0,
    random_walk,
    tracked,
)
from tests.support.noisy_ramsey import NoisyRamsey
from tests.support.oracles import UNIT
from tests.support.seeds import on_seeds

FEW = {"filter": {"particles": 300}}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def messages(estimator):
    return {warning.code: warning.message for warning in estimator.estimate().warnings}


def assert_follows(estimator, path, name="f", within=0.01, after=30):
    means, stds = tracked(estimator, name)[:, after:]
    misses = means - path[after:]
    assert np.sqrt(np.mean(misses**2)) < within
    assert np.mean(np.abs(misses) < 1.96 * stds) > 0.85


@pytest.mark.parametrize("strategy", ["pgh", "information"])
@on_seeds(0.75)
def test_the_track_and_the_evidence_are_those_of_the_exact_filter(seed, rng, strategy):
    spec = drifting(seed) | {"design": {"strategy": strategy}}
    estimator = follow(spec, path := random_walk(rng, 200), rng)
    (means, stds), (exact, widths, log_evidence) = (
        tracked(estimator),
        grid_filter(estimator.history()),
    )
    assert np.quantile(np.abs(means - exact) / widths, 0.95) < 0.15
    assert np.median(stds / widths) == pytest.approx(1, abs=0.05)
    assert estimator.estimate().log_evidence == pytest.approx(log_evidence, abs=1)
    assert not messages(estimator)
    assert_follows(estimator, path, within=0.0055)


@on_seeds(0.5)
def test_the_rate_is_learned_beside_a_constant(seed, rng):
    spec = drifting(seed, rate="learn", amplitude={"uniform": [0.2, 0.5]})
    estimator = follow(spec, path := random_walk(rng, 400), rng)
    (answer,) = estimator.estimate().answers
    assert list(answer.mean) == ["f", "amplitude", "f_rate"]
    assert answer.mean["f_rate"] == pytest.approx(RATE, rel=0.4)
    assert answer.mean["amplitude"] == pytest.approx(0.45, abs=3 * answer.std["amplitude"])
    assert_follows(estimator, path)


@pytest.mark.parametrize("problem", [walks.brightness, walks.qubit], ids=["sharp", "blunt"])
@on_seeds(0.75, lead=2)
def test_a_learned_rate_is_that_of_the_exact_posterior(seed, rng, problem):
    walk = problem(seed, rng, rows=250)
    (mean, std), (exact, width) = walk.learned(), walk.exact()
    assert mean == pytest.approx(exact, abs=0.6 * width)
    assert std == pytest.approx(width, rel=0.25)


@on_seeds(0.9, lead=2)
def test_a_sharp_row_of_two_walks_keeps_its_particles_and_is_weighed_exactly(seed, rng):
    rates, start, error = np.array([0.01, 0.03]), np.array([0.5, 0.4]), 1e-4
    spec = {
        "outcome": "analog",
        "signal": "a*exp(b)",
        "seed": seed,
        "prior": {name: {"uniform": [0, 1]} for name in "ab"},
        "drift": {"a": {"rate": rates[0]}, "b": {"rate": rates[1]}},
    }
    (model,) = assemble(Estimator(spec).spec).filter.models
    origin = Belief.of(Population.of(np.tile(start[:, None], 3000))).locked
    row = Rows(np.zeros((1, 2)), np.array([[0.8, 1, error, 0]]), np.ones(1))
    points, log_ratios = guided(origin, row, model, 1.0, rng)
    after, log_evidence = origin.reweighted(
        model.likelihood.log_likelihood(points[:-1], row) + log_ratios
    )
    # So sharp a row fixes a for each b, which leaves one integral.
    b = oracles.cells(0, 1, 2000)
    density = norm.pdf([0.8 * np.exp(-b), b], start[:, None], rates[:, None]).prod(0) * np.exp(-b)
    assert after.effective_size > 2000
    assert log_evidence == pytest.approx(np.log(density.mean()), abs=0.03)
    assert after.weights @ points[1] == pytest.approx(np.average(b, weights=density), abs=0.002)


@on_seeds(0.9)
def test_a_table_of_one_setting_is_tracked_from_its_first_row(seed, rng):
    spec = {"outcome": "analog", "signal": "x", "seed": seed, "prior": {"x": UNIT}}
    values = 0.5 + 0.03 * rng.choice([-1, 1], 8).cumsum()
    data = {"value": values, "error": 0.002, "clock": np.arange(8)}
    means, stds = tracked(sfilter.fit(spec | {"drift": {"x": {"rate": "learn"}}}, data), "x")
    assert means == pytest.approx(values, abs=0.001)
    assert stds == pytest.approx(0.002, rel=0.3)


@functools.cache
def after_a_jump(seed, jumps, size):
    """The estimator, the true path, and the clocks of the jumps that it found."""
    rng = np.random.default_rng([seed, 1])
    path = random_walk(rng, 130, start=0.1) + size * (np.arange(130) >= 50)
    estimator = follow(drifting(seed, jumps=jumps), path, rng)
    return estimator, path, [point.clock for point in estimator.track() if point.jumps]


JUMPS = {"expected": (1e-3, 0.2), "unexpected": (0, -0.7), "one fringe": (1e-3, 1 / 16)}


@pytest.mark.parametrize("name", JUMPS)
@on_seeds(0.5, lead=2)
def test_a_jump_is_followed(seed, name):
    estimator, path, _ = after_a_jump(seed, *JUMPS[name])
    assert_follows(estimator, path, after=100)


@pytest.mark.parametrize("name", JUMPS)
@on_seeds(0.75, lead=2)
def test_a_jump_counts_once_at_most_and_warns_only_if_unexpected(seed, name):
    estimator, _, clocks = after_a_jump(seed, *JUMPS[name])
    assert list(messages(estimator)) == (["DRIFT"] if name == "unexpected" else [])
    assert estimator.estimate().jumps == len(clocks) <= 1


@pytest.mark.parametrize("name", JUMPS)
@on_seeds(0.75, lead=2)
def test_a_jump_is_counted_and_placed(seed, name):
    # After one fringe, the walk gets there before a check does in about one run in five.
    *_, clocks = after_a_jump(seed, *JUMPS[name])
    assert clocks == [pytest.approx(50, abs=15)]


@on_seeds(0.75)
def test_both_signs_stay_while_the_value_passes_through_zero(seed, rng):
    spec = oracles.RABI | {"seed": seed, "shots": 20, "drift": {"omega": {"rate": 0.005}}}
    estimator = follow(spec, path := np.linspace(0.2, -0.3, 200), rng, oracles.rabi)
    assert [mode.weight for mode in estimator.estimate().modes] == pytest.approx([0.5, 0.5])
    assert_follows(estimator, np.abs(path), "omega")


def test_lines_that_drift_alike_swap_with_their_rates_and_others_do_not():
    def modes(**drift):
        spec = {"model": "spectrum", "seed": 1, "prior": {"E1": UNIT, "E2": UNIT}, "drift": drift}
        positions, weights = Estimator(spec | FEW).particles()
        return {tuple(point) for point in positions[weights > 0]}

    alike = modes(E1={"rate": "learn"}, E2={"rate": "learn"})
    assert all((b, a, second, first) in alike for a, b, first, second in alike)
    unlike = modes(E1={"rate": 0.1})
    assert not any((b, a) in unlike for a, b in unlike)


@on_seeds(0.75)
def test_a_phase_wraps(seed, rng):
    prior = {"f": 0.1, "phi": {"uniform": [-np.pi, np.pi]}}
    spec = {"model": "ramsey", "seed": seed, "shots": 50, "prior": prior, "design": {"t_max": 5}}
    path = np.linspace(2.5, 4.5, 80)

    def model(phi, t, theta):
        return 0.5 + 0.5 * np.cos(0.2 * np.pi * t + phi + theta)

    estimator = follow(spec | {"drift": {"phi": {"rate": 0.06}}}, path, rng, model)
    means, _ = tracked(estimator, "phi")
    assert np.abs(means).max() <= np.pi
    assert np.abs(np.angle(np.exp(1j * (means - path))))[10:].max() < 0.35


@on_seeds(0.75)
def test_a_value_that_leaves_the_prior_is_held_at_its_edge_with_a_warning(seed, rng):
    spec = drifting(seed) | {"prior": STEADY["prior"] | {"f": {"uniform": [0, 0.5]}}}
    estimator = follow(spec, np.minimum(np.linspace(0.4, 0.56, 120), 0.512), rng)
    assert estimator.particles()[0].max() <= 0.5
    assert "f = 0.5" in messages(estimator).get("PRIOR_EDGE", "")


@on_seeds(1 / 3)
def test_a_rate_that_is_too_small_is_noticed(seed, rng):
    estimator = follow(drifting(seed, rate=RATE / 5), random_walk(rng, 400), rng)
    assert "rate" in messages(estimator).get("DRIFT", "")


@on_seeds(0.75)
def test_a_wrong_model_is_noticed(seed, rng):
    estimator = follow(drifting(seed, T2=2000) | FEW, random_walk(rng, 250), rng)
    assert messages(estimator).keys() & {"MODEL_MISFIT", "DRIFT"}


@pytest.mark.parametrize("law", ["binomial", "photons", "analog"])
@on_seeds(0.5)
def test_each_law_is_tracked_through_junk(seed, rng, law):
    problem, path = NoisyRamsey(law, {"outliers": "learn"}), random_walk(rng, 120, start=0.5)
    estimator, junk = Estimator(problem.spec(seed) | {"drift": {"f": {"rate": RATE}}}), set()
    for clock, f in enumerate(path):
        asked = estimator.suggest()
        outcome, is_junk = problem.measure({"f": f, "outliers": 0.08}, asked.t, asked.theta, rng)
        estimator.observe(asked, clock=clock, **outcome)
        junk |= {clock} if is_junk else set()
    assert_follows(estimator, path)
    found = set(estimator.estimate().junk_rows)
    assert len(found & junk) > max(1, len(found - junk))


@on_seeds(0.75)
def test_a_line_in_hertz_is_followed_and_found_again_with_a_named_setting(seed, rng):
    spec = {
        "model": "formula",
        "p0": "0.95 - 0.5/(1 + ((drive - f0)/2e6)**2)",
        "seed": seed,
        "shots": 200,
        "prior": {"f0": {"uniform": [4.95e9, 5.05e9]}},
        "settings": {"drive": {"range": [4.95e9, 5.05e9]}},
        "drift": {"f0": {"rate": 1e5, "jumps": 1e-3}},
    }
    estimator = Estimator(spec)
    path = 5e9 + 1e5 * rng.normal(size=130).cumsum() + 3e7 * (np.arange(130) > 60)
    for clock, f0 in enumerate(path):
        asked = estimator.suggest()
        dip = 0.5 / (1 + ((asked.settings["drive"] - f0) / 2e6) ** 2)
        estimator.observe(asked, zeros=rng.binomial(200, 0.95 - dip), clock=clock)
    assert_follows(estimator, path, "f0", within=3e5, after=100)


@on_seeds(0.5)
def test_competing_models_are_weighed_while_they_drift(seed, rng):
    candidates = [
        {"name": name, "model": "ramsey", "prior": {"T2": t2}} for name, t2 in (("a", 5), ("b", 20))
    ]
    spec = {key: x for key, x in drifting(seed).items() if key != "model"} | {
        "candidates": candidates
    }
    estimator = follow(spec, path := random_walk(rng, 150), rng)
    assert estimator.estimate().models["b"] > 0.99
    assert_follows(estimator, path, after=80)


@on_seeds(0.75)
def test_a_table_is_taken_by_its_clocks_whatever_its_order(seed, rng):
    path = random_walk(rng, 12, rate=0.01)
    rows = [
        Reading(rng.binomial(200, p0(f, t, theta)), shots=200, t=t, theta=theta, clock=25.0 * n)
        for n, f in enumerate(path)
        for t, theta in zip(np.geomspace(0.3, 20, 10), [0, 1.5] * 5, strict=True)
    ]
    first, second = Estimator(drifting(seed)), Estimator(drifting(seed))
    first.observe_many(rows, as_table=True)
    second.observe_many(rows[::-1], as_table=True)
    assert first.track() == second.track()
    assert_follows(first, path, within=0.002, after=0)


@on_seeds(0.5)
def test_a_pause_shortens_the_next_time_and_the_lock_returns(seed, rng):
    path, start = random_walk(rng, 40), time.time() - 3640
    estimator = follow(drifting(seed), path, rng, start=round(start))
    soon = np.median([estimator.suggest(clock=start + 41).t for _ in range(9)])
    assert soon > 8
    assert max(estimator.suggest().t for _ in range(9)) < 1.5
    for _ in range(15):
        asked = estimator.suggest()
        estimator.observe(asked, zeros=rng.binomial(10, p0(path[-1] + 0.1, asked.t, asked.theta)))
    assert estimator.track()[-1].mean["f"] == pytest.approx(path[-1] + 0.1, abs=0.015)


@on_seeds(0.75)
def test_rows_may_arrive_out_of_order(seed, rng):
    estimator, path = Estimator(drifting(seed)), random_walk(rng, 200)
    for start in range(0, 200, 4):
        asked = [estimator.suggest() for _ in range(4)]
        for index in rng.permutation(4):
            zeros = rng.binomial(10, p0(path[start + index], asked[index].t, asked[index].theta))
            estimator.observe(asked[index], zeros=zeros, clock=start + index)
    clocks = [int(point.clock) for point in estimator.track()]
    assert clocks == sorted(set(clocks))
    assert_follows(estimator, path[clocks])


@pytest.mark.parametrize(
    ("clock", "cause"), [(3.0, "was reset"), (1.8e9, "ten years"), (None, "is required")]
)
def test_another_clock_is_refused_and_changes_nothing(rng, clock, cause):
    estimator = follow(drifting(1) | FEW, np.zeros(5), rng, start=5000)
    before = estimator.snapshot()
    good, bad = (Reading(5, shots=10, t=1, clock=each) for each in (5010.0, clock))
    with pytest.raises(InvalidInputError, match=f"clock: .*{cause}"):
        estimator.observe_many([good, bad])
    assert (estimator.snapshot(), len(estimator.history())) == (before, 5)


def test_a_replay_or_a_snapshot_with_the_latest_rows_carries_on_bit_for_bit(rng):
    live = follow(drifting(1, rate="learn", jumps=1e-3) | FEW, np.zeros(30), rng)
    snapshot = live.snapshot()
    follow(live, np.full(20, 0.3), rng, start=30)
    spec, rows = live.spec, live.history()
    copies = [
        Estimator.restore(spec, rows, suggested=50),
        Estimator.restore(spec, rows[29:], suggested=50, snapshot=snapshot, start=29),
    ]
    expected = live.estimate(), live.track(), live.suggest(), live.snapshot()
    for each in copies:
        assert (each.estimate(), each.track(), each.suggest(), each.snapshot()) == expected
    with pytest.raises(SnapshotError):
        Estimator.restore(spec, rows[30:], snapshot=snapshot, start=30)


def test_rows_are_forgotten_only_on_request(rng):
    estimator = follow(drifting(1) | FEW, np.zeros(12), rng)
    rows, estimate = estimator.history(), estimator.estimate()
    estimator.forget(5)
    assert (estimator.history(7), estimator.estimate()) == (rows[7:], estimate)
    with pytest.raises(NotFoundError, match="before 7"):
        estimator.history()
    with pytest.raises(InvalidInputError, match="drift"):
        Estimator(STEADY).forget(5)


def test_an_old_track_is_thinned_evenly_and_keeps_its_jumps():
    spec = {"model": "formula", "p0": "p", "seed": 1, "prior": {"p": UNIT}} | FEW
    clocks = np.arange(3300)
    data = {"shots": 50, "zeros": np.where((clocks + 500) // 1000 % 2, 40, 10), "clock": clocks}
    track = sfilter.fit(spec | {"drift": {"p": {"rate": 1e-4, "jumps": 1e-3}}}, data).track()
    kept = [point.clock for point in track]
    assert len(kept) <= 2048
    assert kept[-1024:] == clocks[-1024:].tolist()
    assert np.diff(kept).max() < 20
    jumps = [point.clock for point in track if point.jumps]
    assert jumps == pytest.approx([500, 1500, 2500], abs=40)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"drift": {"g": {"rate": 1}}}, "drift.g: .*f"),
        ({"drift": {"T2": {"rate": 1}}}, "drift.T2: is fixed"),
        ({"drift": {"f": {}}}, "drift.f: needs a rate"),
        ({"drift": {"f": 0.1}}, "drift.f: must be a table"),
        ({"drift": {"f": {"rate": -1}}}, "drift.f.rate: must not be negative"),
        ({"drift": {"f": {"jumps": "learn"}}}, "drift.f.jumps: must be a number"),
        ({"filter": {"preset": "paper"}}, "drift: has a filter of its own"),
    ],
)
def test_senseless_drift_is_refused(change, message):
    with pytest.raises(InvalidInputError, match=message):
        Estimator(drifting(1) | change)


@pytest.mark.parametrize("shift", [np.ones(80), np.linspace(0, 2, 80)], ids=["jump", "ramp"])
@on_seeds(0.75, lead=2)
def test_a_steady_session_notices_drift_and_its_lines_cure_it(seed, rng, shift):
    path, spec = np.append(np.zeros(80), 0.015 * shift) + 0.3, STEADY | {"seed": seed}
    steady = follow(spec, path[:80], rng)
    assert not messages(steady)
    message = messages(follow(steady, path[80:], rng, start=80)).get("DRIFT")
    assert message
    lines = tomllib.loads(message[message.index("[drift]") :])
    cured = Estimator.restore(spec | lines, steady.history())
    assert not messages(cured)
    answer = cured.estimate().answers[0]
    assert answer.mean["f"] == pytest.approx(path[-1], abs=3 * answer.std["f"])


@pytest.mark.parametrize("has_clock", [True, False])
@on_seeds(0.9)
def test_only_its_clocks_put_a_table_in_order_of_time(seed, rng, has_clock):
    times, path = np.tile(np.linspace(1, 20, 20), 5), np.linspace(0.3, 0.31, 100)
    rows = [
        Reading(rng.binomial(100, p0(f, t, 1.0)), shots=100, t=t, theta=1.0, clock=n * has_clock)
        for n, (f, t) in enumerate(zip(path, times, strict=True))
    ]
    estimator = Estimator(STEADY | {"seed": seed})
    estimator.observe_many([rows[n] for n in rng.permutation(100)], as_table=True)
    assert ("DRIFT" in messages(estimator)) == has_clock


@on_seeds(0.5)
def test_repeated_scans_with_a_clock_for_each_row_find_a_narrow_line(seed, rng):
    spec = {
        "outcome": "analog",
        "signal": "1 - depth/(1 + ((x - centre)/width)**2)",
        "seed": seed,
        "settings": {"x": {}},
        "prior": {
            "centre": {"uniform": [0, 1000]},
            "width": {"log_uniform": [1, 30]},
            "depth": {"uniform": [0.1, 2]},
        },
        "noise": {"sigma": 0.02},
        "drift": {"centre": {"rate": 0.1}},
    }
    places, path = np.tile(np.linspace(0, 1000, 150), 2), 830 + 0.1 * rng.normal(size=300).cumsum()
    values = rng.normal(1 - 0.5 / (1 + ((places - path) / 6) ** 2), 0.02)
    estimator = sfilter.fit(spec, {"x": places, "value": values, "clock": np.arange(300.0)})
    assert_follows(estimator, path, "centre", within=1.5, after=0)
    (answer,) = estimator.estimate().answers
    assert answer.mean["width"] == pytest.approx(6, abs=3 * answer.std["width"])


@on_seeds(0.75)
def test_repeats_that_share_a_clock_are_no_jumps(seed, rng):
    spec = {"model": "formula", "p0": "p", "seed": seed, "prior": {"p": UNIT}} | FEW
    data = {"shots": 1, "zeros": rng.integers(2, size=300), "clock": np.arange(300) // 100}
    estimate = sfilter.fit(spec | {"drift": {"p": {"rate": 1e-3, "jumps": 1e-3}}}, data).estimate()
    assert estimate.answers[0].mean["p"] == pytest.approx(data["zeros"].mean(), abs=0.03)
    assert not estimate.jumps


@pytest.mark.parametrize("leap", [3600, 3e7])
@on_seeds(0.5)
def test_one_mistyped_clock_does_not_make_the_later_rows_late(seed, rng, leap):
    path = random_walk(rng, 120)
    estimator = follow(drifting(seed), path[:40], rng)
    follow(estimator, path[40:41], rng, start=40 + int(leap))
    follow(estimator, path[41:], rng, start=41)
    clocks = [int(point.clock) for point in estimator.track()]
    assert clocks == [*range(40), *range(41, 120)]
    assert_follows(estimator, path[clocks], after=80)


@on_seeds(0.75)
def test_a_pause_does_not_let_a_reset_clock_pass_and_is_no_jump(seed, rng):
    estimator = follow(drifting(seed, rate=1e-5, jumps=1e-4), np.full(30, 0.3), rng, start=100)
    follow(estimator, np.full(40, 0.3), rng, start=200_000)
    assert not estimator.estimate().jumps
    for clock, cause in ((0, "was reset"), (1.8e12, "in seconds")):
        with pytest.raises(InvalidInputError, match=cause):
            estimator.observe(t=1, shots=1, zeros=1, clock=clock)


@on_seeds(0.75)
def test_batches_that_come_newest_first_leave_honest_error_bars(seed, rng):
    estimator, path = Estimator(drifting(seed) | {"shots": 200}), random_walk(rng, 360)
    for start in range(0, 360, 8):
        asked = [estimator.suggest() for _ in range(8)]
        for index in reversed(range(8)):
            zeros = rng.binomial(200, p0(path[start + index], asked[index].t, asked[index].theta))
            estimator.observe(asked[index], zeros=zeros, clock=start + index)
    assert_follows(estimator, path[7::8], after=3)
    assert not messages(estimator)
