"""`trusted`, one warning for one cause, and a precision stop that has been tested."""

import numpy as np
import pytest

import sfilter
from sfilter import Estimator
from sfilter_api.errors import InvalidInputError
from tests.support.broken import BROKEN
from tests.support.calibrations import PLAIN, TEMPLATES
from tests.support.imperfect import KNOWN, Imperfect, exact
from tests.support.seeds import on_seeds

T = np.linspace(0, 200, 60)


def fitted(spec, seed, p0, rng, shots=1000, **settings):
    data = settings | {"shots": shots, "zeros": rng.binomial(shots, p0)}
    return sfilter.fit(spec | {"seed": seed}, data).estimate()


def warned(estimate):
    return {each.code: each.message for each in estimate.warnings}


@pytest.mark.parametrize("specs", [PLAIN, TEMPLATES], ids=["plain", "robust"])
@on_seeds(0.75)
def test_flat_rows_have_no_signal(seed, rng, specs):
    coins = fitted(specs["ramsey"].spec, seed, np.full(60, 0.5), rng, 100, t=T / 8)
    drive = np.linspace(4950, 5050, 101)
    scan = fitted(specs["spectroscopy"].spec, seed, np.full(101, 0.95), rng, drive=drive)
    for estimate in (coins, scan):
        assert next(iter(warned(estimate)), None) == "NO_SIGNAL"
        assert not estimate.trusted


DECAY = {
    "model": "formula",
    "p0": "0.95 - 0.85*exp(-t/T1)",
    "prior": {"T1": {"log_uniform": [1, 1000]}},
    "derived": {"rate": "1/T1"},
}


def test_an_answer_outside_what_is_accepted_is_not_trusted():
    def judged(**keys):
        p0 = 0.95 - 0.85 * np.exp(-T / 40)
        return fitted(DECAY | keys, 1, p0, np.random.default_rng(1), t=T)

    inside = judged(accept={"T1": [30, 50], "rate": [0, 1]})
    outside = judged(accept={"T1": [30, 50], "rate": [0.1, 1]})
    assert inside.trusted and not outside.trusted and outside.answers == inside.answers
    assert "allows: rate = [0.1, 1]." in warned(outside)["OUT_OF_RANGE"]

    # Just past a limit, more rows may yet bring it back, unless the session is done.
    limit = inside.answers[0].mean["T1"] + inside.answers[0].std["T1"]
    near = {"accept": {"T1": [limit, 50]}}
    going, done = judged(**near), judged(**near, stop={"observations": len(T)})
    assert (going.trusted, going.warnings) == (False, ())
    assert (done.trusted, list(warned(done))) == (False, ["OUT_OF_RANGE"])


@pytest.mark.parametrize(
    ("accept", "cause"),
    [
        ({"T2": [1, 2]}, "accept: unknown free parameter or derived quantity 'T2'"),
        ({"T1": [2, 1]}, "accept.T1: .* is empty or reversed"),
        ({"T1": 5}, "accept.T1: must be a list"),
    ],
)
def test_a_mistake_in_what_is_accepted_is_named(accept, cause):
    with pytest.raises(InvalidInputError, match=cause):
        Estimator(DECAY | {"accept": accept})


@pytest.mark.parametrize(
    ("p0", "words"),
    [
        (0.95 - 0.85 * np.exp(-((T / 40) ** 0.7)), "the decay is stretched, k = 0."),
        (0.05 + 0.85 * np.exp(-T / 40), "0 and 1 look swapped"),
    ],
    ids=["stretched", "swapped"],
)
@on_seeds(0.75)
def test_a_misfit_names_its_departure_and_the_advice_cures_it(seed, p0, words):
    before = fitted(PLAIN["t1"].spec, seed, p0, np.random.default_rng(seed), 4000, t=T)
    assert list(warned(before)) == ["MODEL_MISFIT"]
    assert words in before.warnings[0].message
    assert "robust = true" in before.warnings[0].message
    after = fitted(TEMPLATES["t1"].spec, seed, p0, np.random.default_rng(seed), 4000, t=T)
    assert after.trusted
    assert after.answers[0].mean["T1"] == pytest.approx(40, abs=3 * after.answers[0].std["T1"])


@pytest.mark.parametrize("robust", [False, True])
@on_seeds(0.75)
def test_a_frequency_just_beyond_its_prior_gets_that_one_warning(seed, robust):
    def device(x, rng):
        return exact("ramsey").device(x | {"f": 2.2}, rng)

    estimate = Imperfect("ramsey", device).run(seed, rows=60, robust=robust).estimate
    assert list(warned(estimate)) == ["PRIOR_EDGE"]
    assert "f = 2," in estimate.warnings[0].message


@on_seeds(0.75, lead=2)
def test_two_steady_tones_are_not_called_drift(seed):
    assert "DRIFT" not in warned(
        KNOWN["`ramsey` T2, two equal tones"].run(seed, robust=False).estimate
    )


@on_seeds(0.75)
def test_a_jump_is_not_passed_off_as_a_departure(seed):
    def device(x, rng):
        rows = iter(range(100))
        return lambda t: exact("t1").device(x | {"T1": 40 if next(rows) < 50 else 80}, rng)(t=t)

    assert "DRIFT" in warned(Imperfect("t1", device).run(seed).estimate)


@pytest.mark.parametrize("name", BROKEN)
@on_seeds(0.9, lead=2)
def test_a_broken_loop_is_right_or_warned(seed, name):
    assert not BROKEN[name](seed).is_silent


def test_nothing_is_trusted_before_there_are_rows():
    assert not Estimator(TEMPLATES["t1"].spec).estimate().trusted


def test_rival_answers_are_not_trusted():
    rng = np.random.default_rng(0)
    # Even steps cannot tell a frequency from its alias.
    spec, t = {"model": "rabi", "prior": {"omega": {"uniform": [0, 6]}}}, np.arange(1.0, 30)
    estimate = fitted(spec, 1, np.cos(1.1 * t / 2) ** 2, rng, 100, t=t)
    assert (len(estimate.answers), estimate.warnings, estimate.trusted) == (2, (), False)


@pytest.mark.parametrize("specs", [PLAIN, TEMPLATES], ids=["plain", "robust"])
@on_seeds(0.75)
def test_the_row_that_is_done_has_the_verdict(seed, rng, specs):
    problem, truth = specs["t1"], {"T1": 80, "contrast": 0.85, "floor": 0.05}
    estimator = Estimator(problem.spec | {"seed": seed, "stop": {"precision": {"T1": 5}}})
    for _ in range(100):
        each = estimator.suggest()
        if (progress := estimator.observe(each, zeros=problem.measure(truth, each, rng))).done:
            break
        assert not progress.trusted
    assert (progress.done, progress.trusted, progress.warnings) == (True, True, ())
    assert estimator.estimate().answers[0].std["T1"] <= 5


def test_a_precision_is_not_met_from_the_prior_or_at_one_setting():
    rng = np.random.default_rng(0)
    spec = {"model": "formula", "p0": "0.1 + 0.8*exp(-t/T)", "stop": {"precision": {"T": 2}}}
    narrow = Estimator(spec | {"seed": 1, "prior": {"T": {"normal": [40, 0.5]}}})
    for t in np.linspace(5, 100, 20):
        assert not narrow.observe(t=t, shots=100, zeros=round(10 + 80 * np.exp(-t / 40))).done

    wide = Estimator(spec | {"seed": 1, "prior": {"T": {"uniform": [10, 90]}}})
    assert not wide.observe(t=40, shots=100_000, zeros=39_430).done
    times = []
    while not wide.estimate().done:
        times.append((each := wide.suggest(1000)).t)
        wide.observe(each, zeros=rng.binomial(1000, 0.1 + 0.8 * np.exp(-each.t / 40)))
    assert 6 <= len(times) < 15
    assert max(times) > 3 * min(times)


def test_an_instrument_with_few_settings_can_still_stop():
    rng = np.random.default_rng(0)
    spec = {"model": "formula", "p0": "a + b*x", "settings": {"x": {"values": [0, 1]}}, "seed": 1}
    prior = {name: {"uniform": [0, 0.5]} for name in "ab"}
    estimator = Estimator(spec | {"prior": prior, "stop": {"precision": {"b": 0.02}}})
    for _ in range(30):
        each = estimator.suggest(500)
        estimator.observe(each, zeros=rng.binomial(500, 0.2 + 0.3 * each.settings["x"]))
    assert estimator.estimate().done
    assert estimator.estimate().trusted


@on_seeds(0.75)
def test_a_track_of_noise_is_not_trusted(seed, rng):
    spec = {"model": "ramsey", "seed": seed, "drift": {"f": {"rate": 0.001}}}
    estimator = Estimator(spec | {"prior": {"f": {"uniform": [0, 5]}, "amplitude": 0.02}})
    for clock in range(30):
        estimator.observe(t=rng.uniform(0, 3), shots=10, zeros=rng.binomial(10, 0.5), clock=clock)
    assert not estimator.estimate().trusted


def test_an_end_of_the_prior_does_not_pass_for_precision():
    spec = {"model": "formula", "p0": "p", "prior": {"p": {"uniform": [0, 0.5]}}, "seed": 1}
    estimator = Estimator(spec | {"stop": {"precision": {"p": 0.02}}})
    # The rows alone say 0.62(5), and the end makes that 0.48(2).
    estimator.observe(shots=100, zeros=62)
    assert [each.code for each in estimator.estimate().warnings] == ["PRIOR_EDGE"]
