import numpy as np
import pytest

from sfilter import Estimator
from sfilter_api.errors import InvalidInputError
from tests.support.calibrations import PLAIN, PROBLEMS, Calibration
from tests.support.oracles import UNIT
from tests.support.seeds import on_seeds

T1, RAMSEY = PROBLEMS["T1"], PROBLEMS["Ramsey f"]


def over_the_bound(problem, seed, **options):
    estimator, truth = problem.run(seed, **options)
    answer, goal = estimator.estimate().answers[0], problem.goal
    assert answer.mean[goal] == pytest.approx(truth[goal], abs=4 * answer.std[goal])
    return np.linalg.norm([answer.std[x] for x in problem.spec["design"]["goal"]]) / problem.bound(
        truth
    )


def loop(spec, measure, steps, seed):
    estimator, rng = Estimator(spec | {"seed": seed}), np.random.default_rng([seed, 1])
    for step in range(steps):
        experiment = estimator.suggest()
        if estimator.observe(experiment, **measure(experiment, rng, step)).done:
            break
    return estimator


def counts(p0):
    return lambda x, rng, step: {"zeros": rng.binomial(x.shots, p0(x))}


def test_the_bound_is_the_known_one_for_a_bare_decay():
    # Rows at one t have the variance T²·(eˣ − 1)/x² each, which is least at x = t/T = 1.594.
    spec = {"prior": {"T": UNIT}, "design": {"goal": ["T"]}}
    decay = Calibration(spec, lambda x, t: np.exp(-t / x["T"]), {"t": np.linspace(0.01, 3, 3000)})
    assert decay.bound({"T": 0.5}, 1) == pytest.approx(0.5 * np.sqrt(np.expm1(1.594)) / 1.594, 1e-3)


@pytest.mark.parametrize("name", PLAIN)
@on_seeds(0.5, lead=2)
def test_each_template_closes_its_loop_near_the_bound(seed, name):
    assert over_the_bound(PLAIN[name], seed) < 1.4


@on_seeds(0.75, lead=2)
def test_a_decay_time_is_learned_once_the_fringe_is_found(seed):
    assert over_the_bound(PROBLEMS["Ramsey T2"], seed) < 1.4


@on_seeds(0.5)
def test_outstanding_suggestions_complement_one_another(seed):
    estimator, truth = T1.run(seed, experiments=22)
    times = np.array([estimator.suggest(100).t for _ in range(12)]) / truth["T1"]
    # The optimal design has three points: the start, about T1, and the end.
    assert np.histogram(times, [0, 0.2, 3, np.inf])[0].min() >= 1
    assert over_the_bound(T1, seed, outstanding=50) < 1.4


@on_seeds(0.75)
def test_a_chirp_needs_no_hint_and_no_limit(seed):
    spec = {
        "model": "formula",
        "p0": "0.5 + 0.45*cos(f*t + k*t**2 + theta)",
        "shots": 50,
        "prior": {"f": {"uniform": [0, 1e6]}, "k": {"uniform": [0, 1e10]}},
        "design": {"goal": ["k"]},
    }
    measure = counts(lambda x: 0.5 + 0.45 * np.cos(3e5 * x.t + 7e9 * x.t**2 + x.theta))
    answer = loop(spec, measure, 40, seed).estimate().answers[0]
    assert 1e-5 < answer.std["k"] < 1e3  # t stops growing before float64 fails
    assert answer.mean["k"] == pytest.approx(7e9, abs=4 * answer.std["k"])


@pytest.mark.parametrize("scale", [1e-9, 1e6])
@on_seeds(0.75)
def test_the_time_scale_is_found_in_any_unit(seed, scale):
    prior = T1.spec["prior"] | {"T1": {"log_uniform": [10 * scale, 300 * scale]}}
    spec = T1.spec | {"shots": 100, "prior": prior, "design": {"goal": ["T1"]}}
    measure = counts(lambda x: 0.95 - 0.7 * np.exp(-x.t / (50 * scale)))
    estimator = loop(spec, measure, 60, seed)
    assert estimator.estimate().answers[0].std["T1"] < 3 * scale
    assert np.quantile([row.t for row in estimator.history()], 0.9) < 1000 * scale


@on_seeds(0.75, lead=2)
def test_a_python_function_can_have_a_goal(seed):
    prior = {"T1": {"log_uniform": [10, 300]}, "A": {"uniform": [0.6, 0.9]}}
    spec = {"prior": prior, "seed": seed, "design": {"goal": ["T1"], "t_max": 3000}}
    estimator = Estimator(spec, lambda x, t, theta: 0.05 + x["A"] * np.exp(-t / x["T1"]))
    for _ in range(20):
        asked = estimator.suggest(1000)
        estimator.observe(asked, zeros=round(1000 * (0.05 + 0.8 * np.exp(-asked.t / 70))))
    assert estimator.estimate().answers[0].mean["T1"] == pytest.approx(70, abs=1)


@on_seeds(0.75)
def test_aliases_that_nothing_can_refute_do_not_blind_the_goal(seed):
    spec = {
        "model": "formula",
        "p0": "0.5 + 0.45*cos(omega*t)",
        "shots": 100,
        "prior": {"omega": {"uniform": [-1, 1]}},
        "filter": {"symmetry": False},
        "design": {"goal": ["omega"], "t_max": 100},
    }
    measure = counts(lambda x: 0.5 + 0.45 * np.cos(0.6 * x.t))
    answers = loop(spec, measure, 60, seed).estimate().answers
    assert sorted(answer.mean["omega"] for answer in answers) == pytest.approx([-0.6, 0.6], 1e-3)
    assert answers[0].std["omega"] < 1.4 / (0.9 * 100 * np.sqrt(6000))


@pytest.mark.parametrize("power", [1, 2])
@on_seeds(0.75)
def test_competing_models_are_told_apart(seed, power):
    candidates = [
        {"name": str(each), "model": "formula", "p0": f"1 - B - A*exp(-(t/T1)**{each})"}
        for each in (1, 2)
    ]
    spec = {"shots": 100, "candidates": candidates} | {x: T1.spec[x] for x in ("prior", "design")}
    measure = counts(lambda x: 0.95 - 0.7 * np.exp(-((x.t / 50) ** power)))
    assert loop(spec, measure, 30, seed).estimate().models[str(power)] > 0.99


@on_seeds(0.75)
def test_a_second_buys_shorter_times(seed):
    def rate(**design):
        estimator, _ = T1.with_design(**design).run(seed, experiments=60)
        seconds = sum(row.shots * (row.t + 1) for row in estimator.history())
        return 1 / (estimator.estimate().answers[0].std["T1"] ** 2 * seconds)

    assert rate(per="second", overhead=1) > 1.1 * rate()


@pytest.mark.parametrize("name", ["ramsey", "echo"])
@on_seeds(0.75, lead=2)
def test_rows_that_take_no_time_do_not_stall_a_goal_per_second(seed, name):
    problem = PLAIN[name].with_design(per="second", t_min=0)
    estimator, truth = problem.run(seed)
    assert estimator.estimate().answers[0].std[problem.goal] < 10 * problem.bound(truth)


@on_seeds(0.75, lead=3)
def test_two_lines_that_beat_are_not_passed_off_as_one_that_decays(seed):
    def p0(x):
        waves = np.cos(2 * np.pi * np.array([0.70, 0.76]) * x.t + x.theta)
        return 0.5 + 0.45 * np.exp(-x.t / 30) * waves.mean()

    assert loop(PLAIN["ramsey"].spec, counts(p0), 100, seed).estimate().warnings


def test_abandoned_suggestions_are_soon_ignored():
    def after(abandon):
        estimator, truth = T1.run(0, experiments=10)
        for experiment in [estimator.suggest(100) for _ in range(64)]:
            abandon(estimator, experiment)
        for step in range(8):
            estimator.observe(
                estimator.suggest(100), t=step * truth["T1"], zeros=90 if step else 20
            )
        return estimator.suggest(100)

    assert after(lambda *_: None) == after(Estimator.withdraw)


@on_seeds(0.75)
def test_precision_aims_at_whatever_is_furthest_from_its_target(seed):
    def widths(**precision):
        problem = Calibration(
            RAMSEY.spec | {"stop": {"precision": precision}}, RAMSEY.p0, RAMSEY.grid
        )
        return problem.run(seed, experiments=60)[0].estimate().answers[0].std

    for_f, for_t2 = widths(f=1e-9, T2=1), widths(f=1e-2, T2=1e-3)
    assert for_f["f"] < for_t2["f"] / 1.3
    assert for_t2["T2"] < for_f["T2"] / 1.5


@on_seeds(0.2)
def test_one_goal_does_not_starve_another(seed):
    # The fainter line is this sharp after 100 experiments in about half of the runs.
    spec = {
        "model": "spectrum",
        "shots": 10,
        "prior": {"E1": UNIT, "E2": UNIT, "w1": UNIT},
        "design": {"goal": ["E1", "E2"]},
        # On some seeds the guard's searches take twenty times as long as the loop.
        "filter": {"guard": False},
    }
    weights, energies = np.array([0.8, 0.2]), np.array([0.3, 0.7])
    measure = counts(lambda x: min(1, weights @ np.cos((energies - x.theta) * x.t / 2) ** 2))
    answer = loop(spec, measure, 100, seed).estimate().answers[0]
    for name, energy in zip(("E1", "E2"), energies, strict=True):
        assert abs(answer.mean[name] - energy) < 4 * answer.std[name] < 1e-3


READOUTS = {
    "photons": lambda p, x, rng: {"photons": rng.poisson(x.shots * (0.02 + 0.01 * p))},
    "analog": lambda p, x, rng: {"value": rng.normal(0.02 + 0.01 * p, 0.1 / np.sqrt(x.shots))},
}


@pytest.mark.parametrize("outcome", READOUTS)
@on_seeds(0.75)
def test_every_readout_gains_over_pgh_with_noise_to_learn(seed, outcome):
    def measure(x, stream, step):
        return READOUTS[outcome](np.exp(-x.t / 50), x, stream)

    def width(design):
        prior = {"T1": {"log_uniform": [10, 300]}, "level1": {"uniform": [0.01, 0.025]}}
        spec = {
            "model": "formula",
            "p0": "exp(-t/T1)",
            "outcome": outcome,
            "shots": 100_000,
            "prior": prior | {"level0": {"uniform": [0.025, 0.04]}},
            "noise": {"outliers": "learn"} | ({"sigma": "learn"} if outcome == "analog" else {}),
            "design": {"t_max": 3000} | design,
        }
        answer = loop(spec, measure, 60, seed).estimate().answers[0]
        assert answer.mean["T1"] == pytest.approx(50, abs=4 * answer.std["T1"])
        return answer.std["T1"]

    assert width({"goal": ["T1"]}) < width({}) / 1.3


@on_seeds(0.75)
def test_a_drifting_goal_is_followed_through_a_jump(seed):
    spec = {
        "model": "ramsey",
        "shots": 10,
        "prior": {"f": {"uniform": [-1, 1]}, "T2": 20, "amplitude": 0.45},
        "drift": {"f": {"rate": 0.002, "jumps": 1e-3}},
    }
    path = 0.3 + np.random.default_rng(5).normal(0, 0.002, 400).cumsum() - 0.2 * (np.r_[:400] > 200)

    def measure(x, rng, step):
        p0 = 0.5 + 0.45 * np.exp(-x.t / 20) * np.cos(2 * np.pi * path[step] * x.t + x.theta)
        return {"zeros": rng.binomial(10, p0), "clock": step}

    def error(design):
        track = loop(spec | {"design": design}, measure, 400, seed).track()
        errors = np.array([point.mean["f"] for point in track]) - path
        return np.sqrt(np.mean(errors[np.r_[50:200, 300:400]] ** 2))

    assert error({"goal": ["f"]}) < min(1.25 * error({}), 0.01)


def test_suggestions_keep_to_the_instrument_and_survive_a_restart():
    problem = PLAIN["chevron"].with_design(t_min=0.0155, t_step=0.002)
    estimator, _ = problem.run(0, experiments=25)
    waiting = [estimator.suggest() for _ in range(3)]
    t, drive = np.array([(row.t, row.settings["drive"]) for row in estimator.history()]).T
    assert 0.016 <= t.min() < t.max() <= 2
    assert 4970 <= drive.min() < drive.max() <= 5030
    for values, step in ((t, 0.002), (drive, 0.001)):
        np.testing.assert_allclose(values / step, np.round(values / step), atol=1e-6, rtol=0)
    again = Estimator.restore(estimator.spec, estimator.history(), outstanding=waiting)
    assert again.suggest() == estimator.suggest()


@on_seeds(0.75, lead=2)
def test_a_goal_that_no_row_can_teach_still_gets_rows(seed):
    spec = T1.spec | {"noise": {"scatter": "learn"}, "design": {"goal": ["scatter"], "t_max": 3000}}
    estimator, _ = Calibration(spec, T1.p0, T1.grid).run(seed, experiments=25)
    assert estimator.estimate().answers[0].std["scatter"] < 0.03


def test_an_unknown_goal_is_refused():
    with pytest.raises(InvalidInputError, match=r"design\.goal: .*'T2'.*T1"):
        Estimator(T1.with_design(goal=["T2"]).spec)


@on_seeds(0.5, lead=2)
def test_two_large_jobs_reach_long_times(seed):
    # A sweep's error bar is about twice the bound.
    assert over_the_bound(PLAIN["ramsey"], seed, outstanding=50) < 2


@on_seeds(0.75, lead=2)
def test_an_error_of_the_half_pulse_does_not_bias_the_amplified_one(seed):
    problem, truth = PLAIN["amplification"], {"error": 0.1, "start": 0.05, "lifetime": 100}
    truth |= {"amplitude": 0.45, "offset": 0.5}
    measure = lambda x, rng, step: {"zeros": problem.measure(truth, x, rng)}  # noqa: E731
    answer = loop(problem.spec, measure, 100, seed).estimate().answers[0]
    assert answer.mean["error"] == pytest.approx(0.1, abs=2 * answer.std["error"])
