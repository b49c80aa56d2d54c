import tomllib

import numpy as np
import pytest

from sfilter import Estimator
from sfilter_api.errors import InvalidInputError
from sfilter_api.readings import Reading
from tests.support.noisy_ramsey import SCATTER, SHOTS, NoisyRamsey
from tests.support.oracles import closed_loop
from tests.support.seeds import on_seeds

LEARN = {"outliers": "learn", "scatter": "learn"}
TIMES = np.linspace(0.1, 15, 150)


def scan(problem, truth, rng):
    measured = [problem.measure(truth, t, 0.0, rng)[0] for t in TIMES]
    shots = SHOTS[problem.law]
    return [Reading(t=t, shots=shots, **row) for t, row in zip(TIMES, measured, strict=True)]


def fitted(spec, rows):
    estimator = Estimator(spec)
    estimator.observe_many(rows, as_table=True)
    return estimator.estimate()


@pytest.mark.parametrize("law", SHOTS)
@on_seeds(0.75)
def test_the_lines_that_a_misfit_prints_cure_it(seed, rng, law):
    problem = NoisyRamsey(law)
    rows = scan(problem, {"f": 0.4, "outliers": 0.03, "scatter": SCATTER[law]}, rng)
    before = fitted(problem.spec(seed), rows)
    message = messages(before).get("MODEL_MISFIT", "")
    assert "\n\n" in message
    spec, lines = problem.spec(seed), tomllib.loads(message.partition("\n\n")[2])
    # A table that the spec has already must not be declared again.
    assert ("noise" in lines) != bool(spec.get("noise"))
    after = fitted(spec | {"noise": spec.get("noise", {}) | lines.get("noise", lines)}, rows)
    assert not after.warnings
    (answer,) = after.answers
    assert list(answer.mean) == ["f", "outliers", "sigma" if law in ("analog", "iq") else "scatter"]
    assert answer.mean["f"] == pytest.approx(0.4, abs=3 * answer.std["f"])
    assert after.log_evidence > before.log_evidence + 20
    assert after.reduced_chi2 == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize(
    ("law", "junk"),
    [("binomial", {"zeros": 0}), ("photons", {"photons": 10**9}), ("analog", {"value": -1e30})],
)
@on_seeds(0.75)
def test_junk_rows_are_named_and_cost_nothing(seed, rng, law, junk):
    problem = NoisyRamsey(law, LEARN)
    rows = scan(problem, {"f": 0.4}, rng)
    clean = fitted(problem.spec(seed), rows)
    for number in (7, 90):
        rows[number] = Reading(t=TIMES[number], shots=SHOTS[law], **junk)
    dirty = fitted(problem.spec(seed), rows[::-1])
    assert not clean.junk_rows
    # Where junk is known to occur, a genuine row far out in the tail may pass for more.
    assert {149 - 90, 149 - 7} <= set(dirty.junk_rows)
    assert len(dirty.junk_rows) <= 3
    assert not dirty.warnings
    assert dirty.answers[0].std["f"] == pytest.approx(clean.answers[0].std["f"], rel=0.15)


@pytest.mark.parametrize("law", SHOTS)
@on_seeds(0.75)
def test_learned_noise_does_not_hide_a_wrong_model(seed, rng, law):
    problem = NoisyRamsey(law, LEARN)
    spec = problem.spec(seed)
    spec["prior"]["T2"] = 3
    assert "MODEL_MISFIT" in messages(fitted(spec, scan(problem, {"f": 0.4}, rng)))


@on_seeds(0.75)
def test_a_line_that_the_model_lacks_does_not_pass_for_junk(seed, rng):
    x = np.arange(200.0)
    zeros = rng.binomial(200, 0.9 - 0.6 * (abs(x - 70) < 4))
    spec = {
        "model": "formula",
        "p0": "top + 0*x",
        "seed": seed,
        "settings": {"x": {}},
        "noise": LEARN,
    }
    rows = [Reading(k, shots=200, settings={"x": at}) for k, at in zip(zeros, x, strict=True)]
    (warning,) = fitted(spec | {"prior": {"top": {"uniform": [0, 1]}}}, rows).warnings
    assert "side by side" in warning.message


@on_seeds(0.9, lead=2)
def test_rows_with_their_own_errors_are_weighted_by_them(seed):
    spec = {"outcome": "analog", "signal": "level", "prior": {"level": {"uniform": [-5, 5]}}}
    rows = [Reading(value=1.0, error=0.1), Reading(value=1.3, error=0.2)]
    (answer,) = fitted(spec | {"seed": seed}, rows).answers
    assert answer.mean["level"] == pytest.approx(1.06, abs=0.01)
    assert answer.std["level"] == pytest.approx(125**-0.5, rel=0.06)


@pytest.mark.parametrize(
    ("law", "noise", "message"),
    [
        ("binomial", {"sigma": 1}, 'noise.sigma: is not part of outcome = "binomial"'),
        ("binomial", {"scatter": 0.6}, "noise.scatter: must lie within 0 to 0.49"),
        ("photons", {"outliers": {"uniform": [0, 1]}}, "noise.outliers: must lie within 0 to 0.5"),
        ("photons", {"scatter": -0.1}, "noise.scatter: must be positive"),
        ("analog", {"sigma": 0}, "noise.sigma: must be positive"),
        ("analog", {"sigma": "lern"}, "noise.sigma: .*learn"),
        ("analog", {"scater": 1}, "scatter"),
    ],
)
def test_senseless_noise_is_refused(law, noise, message):
    with pytest.raises(InvalidInputError, match=message):
        Estimator(NoisyRamsey(law, noise).spec(1))


@pytest.mark.parametrize(
    ("law", "row", "field"),
    [
        ("binomial", {"photons": 3}, "photons"),
        ("binomial", {}, "zeros"),
        ("photons", {"zeros": 3}, "zeros"),
        ("photons", {"photons": -1}, "photons"),
        ("photons", {"photons": 2.5}, "photons"),
        ("photons", {"photons": 2, "error": 1.0}, "error"),
        ("analog", {"value": np.nan}, "value"),
        ("analog", {"value": 1j}, "value"),
        ("iq", {"value": 0.5}, "value"),
        ("iq", {"value": complex(1, np.inf)}, "value"),
        ("iq", {"value": np.array([1j, 2j])}, "value"),
        ("iq", {"zeros": 3}, "zeros"),
        ("counts", {}, "counts"),
        ("counts", {"counts": {}}, "counts"),
        ("counts", {"counts": [1, 2, 3]}, "counts"),
        ("counts", {"counts": {"g": 1, "h": 2}}, "counts"),
        ("counts", {"counts": {"g": 1, "e": -2}}, "counts.e"),
        ("counts", {"counts": {"g": 0.5}}, "counts.g"),
        ("counts", {"counts": {"g": 3}, "shots": 4}, "counts"),
        ("analog", {"value": 1, "error": 0}, "error"),
        ("analog", {"value": 1, "error": np.inf}, "error"),
        ("analog", {"value": 1, "clock": np.nan}, "clock"),
        ("analog", {"value": 1, "settings": {"drive": 1}}, "settings.drive"),
    ],
)
def test_a_faulty_row_is_refused_by_its_field_and_changes_nothing(law, row, field):
    estimator = Estimator(NoisyRamsey(law).spec(1))
    experiment, before = estimator.suggest(), estimator.snapshot()
    with pytest.raises(InvalidInputError) as refusal:
        estimator.observe(experiment, **row)
    assert refusal.value.field == field
    assert (estimator.snapshot(), estimator.outstanding()) == (before, [experiment])


@pytest.mark.parametrize("law", SHOTS)
def test_a_snapshot_and_a_replay_carry_on_bit_for_bit(law):
    problem = NoisyRamsey(law, LEARN)
    live = problem.closed_loop({"f": 0.4, "outliers": 0.1}, 15, 1)
    copies = [
        Estimator.restore(live.spec, live.history(), suggested=15, snapshot=snapshot)
        for snapshot in (None, live.snapshot())
    ]
    expected = live.estimate(), live.suggest()
    assert [(each.estimate(), each.suggest()) for each in copies] == [expected] * 2


@pytest.mark.parametrize("as_table", [False, True])
@pytest.mark.parametrize("value", [0.0, 1.0])
@on_seeds(0.75)
def test_a_digitiser_that_is_stuck_gives_an_answer(seed, value, as_table):
    spec = {"outcome": "analog", "signal": "level", "prior": {"level": {"uniform": [-1, 2]}}}
    spec |= {"seed": seed, "noise": {"sigma": "learn", "outliers": "learn"}}
    estimator = Estimator(spec | {"filter": {"particles": 300}})
    estimator.observe_many([Reading(value=value)] * 20, as_table=as_table)
    assert estimator.estimate().answers[0].mean["level"] == pytest.approx(value, abs=1e-6)


DECAY = {
    "outcome": "analog",
    "signal": "size*exp(-t/T1)",
    "seed": 1,
    "prior": {"T1": {"log_uniform": [1, 300]}, "size": {"uniform": [0, 2]}},
    "noise": {"sigma": "learn"},
}


def messages(estimate):
    return {warning.code: warning.message for warning in estimate.warnings}


@on_seeds(0.75)
def test_learned_scatter_does_not_hide_a_second_tone_in_a_closed_loop(seed):
    def two_tones(frequencies, t, theta):
        return 0.5 + np.exp(-t / 20) * np.cos(2 * np.pi * frequencies * t + theta).sum() / 4

    prior = {"f": {"uniform": [0, 2]}, "T2": {"log_uniform": [1, 100]}}
    spec = {"model": "ramsey", "seed": seed, "shots": 200, "prior": prior, "noise": LEARN}
    estimator = closed_loop(spec, two_tones, np.array([0.8, 0.9]), 150, seed)
    assert "MODEL_MISFIT" in messages(estimator.estimate())


@pytest.mark.parametrize(("power", "is_wrong"), [(1, False), (2, True)])
@on_seeds(0.75)
def test_a_short_scan_off_any_grid_is_checked_against_its_model(seed, rng, power, is_wrong):
    rows = [
        Reading(t=t, value=rng.normal(np.exp(-((t / 40) ** power)), 0.002), settings={"x": x})
        for t, x in rng.uniform(0, 100, (18, 2))
    ]
    assert bool(fitted(DECAY | {"seed": seed, "settings": {"x": {}}}, rows).warnings) == is_wrong


@on_seeds(0.75)
def test_errors_that_are_too_small_call_for_scatter_and_do_not_pass_for_junk(seed, rng):
    times = np.linspace(0, 200, 60)
    rows = [Reading(t=t, value=rng.normal(np.exp(-t / 40), 0.025), error=0.01) for t in times]
    for noise in ({"sigma": "learn"}, {"outliers": "learn"}):
        found = messages(fitted(DECAY | {"seed": seed, "noise": noise}, rows))
        assert found.get("MODEL_MISFIT", "").endswith('scatter = "learn"')


@on_seeds(0.75, lead=2)
def test_a_noise_far_beyond_its_default_prior_says_where_to_widen_that(seed, rng):
    spec = DECAY | {"signal": "k*x*x", "settings": {"x": {}}, "prior": {"k": {"uniform": [0, 2]}}}
    places = np.linspace(1e9, 2e9, 30)
    rows = [Reading(value=rng.normal(x * x, 1e16), settings={"x": x}) for x in places]
    assert "sigma = { log_uniform" in messages(fitted(spec | {"seed": seed}, rows)).get(
        "PRIOR_EDGE", ""
    )
