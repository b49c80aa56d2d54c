from dataclasses import replace

import numpy as np
import pytest

from sfilter_api.convert import results
from sfilter_api.regions import Fold, Region, RegionPiece
from sfilter_api.values import Answer, Departure, Estimate, EstimateWarning, Mode, WarningCode


def peak(weight, omega):
    return weight, {"omega": omega}, {"omega": 0.1}, np.array([[0.01]]), "rabi"


ESTIMATE = Estimate(
    observations=3,
    shots=30,
    evolution_time=4.5,
    log_evidence=-7.0,
    effective_sample_size=99.5,
    modes=(Mode(*peak(0.4, 0.0), 1), Mode(*peak(0.3, 0.7), 0), Mode(*peak(0.3, -0.7), 0)),
    models={"rabi": 1.0},
    warnings=tuple(EstimateWarning(code, code.lower()) for code in WarningCode),
    answers=(Answer(*peak(0.6, 0.7), 2), Answer(*peak(0.4, 0.0), 1)),
    departures=(
        Departure("stretch", 0.9, {"k": 0.68}, {"k": 0.04}, "the decay is stretched"),
        Departure("swap", 0.0, {}, {}),
    ),
    trusted=True,
)


def sent(message):
    return type(message).FromString(message.SerializeToString())


@pytest.mark.parametrize(("chi2", "error"), [(None, 0.0), (0.0, None), (1.25, 0.03)])
def test_an_estimate_survives_the_wire(chi2, error):
    estimate = replace(ESTIMATE, reduced_chi2=chi2, log_evidence_error=error)
    assert results.estimate_from_message(sent(results.estimate_to_message(estimate))) == estimate


def test_a_warning_of_a_newer_server_is_kept():
    message = results.estimate_to_message(ESTIMATE)
    message.warnings.add(code=99, message="new")
    last = results.estimate_from_message(sent(message)).warnings[-1]
    assert last == EstimateWarning(WarningCode.MODEL_MISFIT, "new")


def test_each_mode_from_an_older_server_is_an_answer():
    message = results.estimate_to_message(ESTIMATE)
    message.ClearField("answers")
    for mode in message.modes:
        mode.ClearField("answer")
    estimate = results.estimate_from_message(sent(message))
    peaks = peak(0.4, 0.0), peak(0.3, 0.7), peak(0.3, -0.7)
    assert estimate.answers == tuple(Answer(*each, multiplicity=1) for each in peaks)
    assert [mode.answer for mode in estimate.modes] == [0, 1, 2]


@pytest.mark.parametrize(
    "carry",
    [
        lambda region: results.region_from_message(sent(results.region_to_message(region))),
        lambda region: results.region_from_parts(map(sent, results.region_to_parts(region))),
    ],
    ids=["whole", "in parts"],
)
def test_a_region_keeps_its_folds(carry):
    disc = RegionPiece(np.array([1.0, 3.0]), np.eye(2) / 2, np.empty((0, 2)), np.empty((0, 3)))
    swap = Fold(np.array([1.0, -1.0, 0.0]), np.array([[0.0, 1.0, 0.0], [1.0, 0.0, 0.0]]))
    region = carry(Region(0.9, "ellipsoid", "rge", ("a", "b"), (0.0, 0.0), (disc,), (swap,)))
    (fold,) = region.folds
    np.testing.assert_array_equal(fold.wall, swap.wall)
    np.testing.assert_array_equal(fold.image, swap.image)
    assert region.contains({"a": 3, "b": 1})
    assert not region.contains({"a": 3, "b": 2})
