import pytest

from tests.support.references import others, tergite
from tests.support.seeds import on_seeds

FEW = {"particles": 1000}


@pytest.mark.parametrize("curve", ["resonator", "rabi", "t1"])
@on_seeds(0.75)
def test_raw_points_of_a_tune_up_give_the_reference(measured_data, curve, seed):
    reference = tergite(measured_data, curve)[(seed + 3) % 10]
    assert reference.score(reference.fit(seed, filter=FEW)) < 1.5


@pytest.mark.parametrize(
    "name", ["quantify-resonator", "quantinuum-h2-leakage", "ibm-cross-resonance"]
)
@on_seeds(0.75)
def test_a_file_as_it_is_gives_the_reference(measured_data, name, seed):
    reference = others(measured_data)[name]
    assert reference.score(reference.fit(seed, filter=FEW)) < 1


@on_seeds(0.75)
def test_a_sloping_background_is_found_behind_a_resonator(measured_data, seed):
    reference = others(measured_data)["quantify-resonator"]
    estimate = reference.fit(seed, robust=["background"], filter=FEW)
    assert estimate.departures[0].probability > 0.99
    assert estimate.answers[0].mean["f0"] == pytest.approx(
        4576.4222, abs=3 * 0.0017
    )  # without, 4576.4045
