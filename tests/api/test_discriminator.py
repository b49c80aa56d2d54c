import json
import re
from statistics import NormalDist

import numpy as np
import pytest

import sfilter
from sfilter_client import Discriminator, InvalidInputError
from tests.support.seeds import on_seeds

CENTERS = np.array([0, 5, 6 + 4j])
# Some of 0 are excited, some of 1 have decayed, and less than half of 2 are in 2.
POPULATIONS = [[0.95, 0.05, 0], [0.15, 0.83, 0.02], [0.25, 0.35, 0.4]]


def noise(rng, count):
    return rng.normal(size=count) + 1j * rng.normal(size=count)


def calibration(rng, sizes=(1000, 1000, 1000), strays=0.02):
    states = {}
    for label, shares, size in zip("012", POPULATIONS, sizes, strict=True):
        shots = rng.choice(CENTERS, size, p=shares) + noise(rng, size)
        states[label] = np.where(rng.random(size) < strays, 300 * (1 + noise(rng, size)), shots)
    return states


@pytest.fixture(scope="module")
def states():
    return calibration(np.random.default_rng(1))


def test_a_real_readout_has_the_errors_that_its_authors_found(measured_data):
    path = measured_data / "ibm-cross-resonance" / "calibration.csv"
    prepared, i, q = np.loadtxt(path, delimiter=",", skiprows=1).T
    readout = sfilter.Discriminator.fit({x: (i + 1j * q)[prepared == int(x)] for x in "01"})
    errors = readout.assignment[0, 1], readout.assignment[1, 0]
    assert errors == pytest.approx((0.0078, 0.0332), abs=0.002)


@pytest.mark.parametrize(("distance", "squeezing"), [(1, 1), (3, 1), (5, 1), (3, 6)])
@on_seeds(0.9, lead=3)
def test_gaussian_clouds_have_the_least_possible_error(rng, distance, squeezing):
    def shots(state, count):
        points = state * distance * np.exp(0.8j) + noise(rng, count)
        return squeezing * points.real + 1j * points.imag

    readout = Discriminator.fit({"g": shots(0, 1000), "e": shots(1, 1000)})
    least = NormalDist().cdf(-distance / 2)
    wrong = readout.counts(shots(0, 20_000))["e"] + readout.counts(shots(1, 20_000))["g"]
    assert wrong / 40_000 == pytest.approx(least, abs=4 * np.sqrt(least / 40_000))
    assert 1 - readout.assignment.trace() / 2 == pytest.approx(least, abs=3 * np.sqrt(least / 2000))


@pytest.mark.parametrize(("sizes", "within"), [((1000,) * 3, 0.2), ((25_000, 100, 300), 0.35)])
@on_seeds(0.9, lead=3)
def test_decay_heat_and_strays_do_not_move_the_centers(rng, sizes, within):
    readout = Discriminator.fit(calibration(rng, sizes))
    assert list(readout.centers.values()) == pytest.approx(CENTERS, abs=within)
    assert readout.covariance == pytest.approx(np.eye(2), abs=0.25)
    assert readout.assignment == pytest.approx(np.array(POPULATIONS), abs=0.12)


@pytest.mark.parametrize(("factor", "shift"), [(1e-9, 0), (1e12j, 0), (1e-6 * np.exp(2j), 3 - 1j)])
def test_scale_rotation_and_shift_change_nothing(states, factor, shift):
    plain = Discriminator.fit(states)
    moved = Discriminator.fit({label: factor * shots + shift for label, shots in states.items()})
    back = [(center - shift) / factor for center in moved.centers.values()]
    assert back == pytest.approx(list(plain.centers.values()), abs=1e-4)
    assert (moved.assignment == plain.assignment).all()
    assert (moved.classify(factor * states["2"] + shift) == plain.classify(states["2"])).all()


def test_counts_labels_and_the_assignment_agree(states):
    readout = Discriminator.fit({label: states[label] for label in "201"})
    assert readout.labels == ("2", "0", "1")
    counts = readout.counts(states["1"].astype(np.complex64)[:, None])
    assert list(counts.items()) == [(x, sum(readout.classify(states["1"]) == x)) for x in "201"]
    assert readout.assignment[2] * 1000 == pytest.approx(list(counts.values()))
    assert readout.classify([CENTERS, CENTERS[::-1]]).tolist() == [list("012"), list("210")]
    assert readout.counts([]) == {"2": 0, "0": 0, "1": 0}


@pytest.mark.parametrize("width", [0, 1, 1 + 1j], ids=["points", "a line", "whole numbers"])
def test_shots_that_fill_no_area_are_told_apart(width):
    offsets = np.random.default_rng(0).normal(size=(2, 200))
    shots = np.round(offsets[0] * np.real(width) + 1j * offsets[1] * np.imag(width))
    assert Discriminator.fit({"0": shots, "1": shots + 9}).assignment.trace() == 2


def test_it_is_restored_from_json(states):
    readout = Discriminator.fit(states)
    restored = Discriminator.from_dict(json.loads(json.dumps(readout.to_dict(), sort_keys=True)))
    assert restored.to_dict() == readout.to_dict()
    assert restored.counts(states["2"]) == readout.counts(states["2"])
    for key, value in [
        ("labels", ["0", "0", "1"]),
        ("labels", None),
        ("centers", [[0, 0], [1, 1]]),
        ("centers", [[0, 0], [1, 1], [0, 0]]),
        ("centers", [[0, 0], [1, 1], [0, float("nan")]]),
        ("covariance", [[1, 2], [2, 1]]),
        ("assignment", [[1, 1, 1]] * 3),
    ]:
        with pytest.raises(InvalidInputError, match=f"^{key}: "):
            Discriminator.from_dict(readout.to_dict() | {key: value})


@on_seeds(0.9, lead=5)
def test_a_state_that_shares_a_cloud_is_named(rng):
    states = {"g": noise(rng, 200), "e": 6 + noise(rng, 200), "f": 6 + noise(rng, 50)}
    try:
        message = Discriminator.fit(states).labels
    except InvalidInputError as error:
        message = str(error)
    assert "'e' and 'f' cannot be told apart" in message


GOOD = np.exp(1j * np.arange(30))


@pytest.mark.parametrize(
    ("given", "phrase"),
    [
        ([GOOD, GOOD], "calibration: must be a dict"),
        ({"0": GOOD}, "2 to 64 states, not 1"),
        ({0: GOOD, 1: GOOD + 9}, "must be text, not 0"),
        ({"0": GOOD, "1": GOOD}, "cannot be told apart"),
        ({"0": 0 * GOOD, "1": 0 * GOOD}, "cannot be told apart"),
        ({"0": GOOD, "1": GOOD[:3]}, "calibration['1']: must hold at least 20 single shots, not 3"),
        ({"0": GOOD, "1": np.ones((30, 2))}, "must be complex numbers, I + 1j*Q"),
        ({"0": GOOD, "1": [GOOD, GOOD]}, "not an array of shape (2, 30)"),
        ({"0": GOOD, "1": [GOOD, GOOD[1:]]}, "rows of one length"),
        ({"0": GOOD, "1": [*GOOD, np.nan]}, "but shot 30 is (nan"),
        ({"0": GOOD, "1": np.ma.array(GOOD, mask=GOOD.real > 0)}, "masked"),
    ],
    ids=range(11),
)
def test_a_bad_calibration_is_refused(given, phrase):
    with pytest.raises(InvalidInputError, match=re.escape(phrase)):
        Discriminator.fit(given)
