"""Published counts against maximum-likelihood fits of the same models."""

import numpy as np
import pytest

from tests.support.commands import refuses, reports
from tests.support.seeds import on_seeds

FORMULA = """\
model = "formula"
p0 = '''offset + amplitude * exp(-t/T2) * (
    w1 * cos(2*pi*f1*t + phi + theta) + (1 - w1) * cos(2*pi*f2*t + phi + theta))'''
"""


@pytest.fixture(scope="module")
def ibm(measured_data):
    return measured_data / "ibm-cusco-q45"


@pytest.fixture(scope="module")
def ibm_fit(ibm):
    return reports("fit", ibm / "spec.toml", ibm / "data.csv")


def assert_agrees(mode, name, value, error):
    assert abs(mode["mean"][name] - value) <= error
    assert mode["std"][name] == pytest.approx(error, rel=0.25)


def mirror_modes(result):
    """The two modes, checked against the reference, the one with f1 < f2 first."""
    assert result["observations"] == 300
    first, second = sorted(result["modes"], key=lambda mode: mode["mean"]["f1"])
    for mode, low, high in ((first, "f1", "f2"), (second, "f2", "f1")):
        assert 0.4 <= mode["weight"] <= 0.6
        assert_agrees(mode, low, 39796, 16)
        assert_agrees(mode, high, 46932, 16)
    return first, second


def test_the_ibm_counts_have_two_mirror_modes(ibm_fit):
    mirror_modes(ibm_fit)
    assert "MODEL_MISFIT" not in [warning["code"] for warning in ibm_fit["warnings"]]


@on_seeds(0.75)
def test_a_formula_gives_the_same_answer_as_ramsey(seed, ibm, ibm_fit, tmp_path):
    text = (ibm / "spec.toml").read_text()
    (tmp_path / "spec.toml").write_text(text.replace('model = "ramsey"\n', FORMULA))
    result = reports("fit", tmp_path / "spec.toml", ibm / "data.csv", "--seed", seed)
    assert list(result["models"]) == ["formula"]
    assert result["log_evidence"] == pytest.approx(ibm_fit["log_evidence"], abs=1)
    for mode, built_in in zip(mirror_modes(result), mirror_modes(ibm_fit), strict=True):
        for name, std in built_in["std"].items():
            assert mode["mean"][name] == pytest.approx(built_in["mean"][name], abs=std / 4)
            assert mode["std"][name] == pytest.approx(std, rel=0.15)


@on_seeds(0.75)
def test_the_qibocal_counts_have_one_mode(seed, measured_data):
    folder = measured_data / "qibocal-jazz"
    (mode,) = reports("fit", folder / "spec.toml", folder / "data.csv", "--seed", seed)["modes"]
    assert_agrees(mode, "f", 304563e-9, 788e-9)


@on_seeds(0.75)
def test_the_quantify_signal_is_read_as_it_is_and_its_noise_is_learned(seed, measured_data):
    folder = measured_data / "quantify-ramsey-iq"
    result = reports("fit", folder / "spec.toml", folder / "data.csv", "--seed", seed)
    (answer,) = result["answers"]
    assert_agrees(answer, "f", 0.149609, 0.000460)
    assert_agrees(answer, "T2", 7.12, 0.13)
    assert answer["mean"]["sigma"] == pytest.approx(0.019, abs=0.001)
    assert result["warnings"] == []


@on_seeds(0.75)
def test_the_quantinuum_sequences_give_the_error_rate(seed, measured_data):
    folder = measured_data / "quantinuum-h2-rb2q"
    command = "fit", folder / "spec.toml", folder / "data.csv", "--seed", seed
    assert "--column t=NAME --column zeros=NAME" in refuses(*command)
    result = reports(*command, "--column", "t=length", "--column", "zeros=survived")
    (answer,) = result["answers"]
    assert_agrees(answer, "e", 1.289e-3, 0.051e-3)
    assert result["warnings"] == []


@pytest.mark.usefixtures("brief_searches")
@on_seeds(0.75)
def test_the_chevron_with_a_named_setting_and_scatter(seed, measured_data, tmp_path):
    folder = measured_data / "qibocal-chevron"
    advice = refuses("fit", folder / "spec.toml", folder / "data.csv")
    assert "--column ones=NAME" in advice
    assert "--column theta=NAME" in advice
    text = (folder / "spec.toml").read_text().replace("theta", "amplitude")
    spec = tmp_path / "spec.toml"
    added = '[settings]\namplitude = {}\n[noise]\nscatter = "learn"\n[filter]\nparticles = 1000\n'
    spec.write_text(f"{text}\n{added}")
    flags = "--column", "ones=low_ones", "--seed", seed
    (answer,) = reports("fit", spec, folder / "data.csv", *flags)["answers"]
    # The reference's own errors allow for shot noise alone, and are too small by about 3.
    for name, value, error in (("g", 0.07062, 4e-5), ("a0", 0.462357, 6e-6)):
        assert abs(answer["mean"][name] - value) < 2 * answer["std"][name]
        assert 2 * error < answer["std"][name] < 4 * error


@on_seeds(0.75)
def test_the_track_of_the_sandia_ion_follows_the_fits_of_its_windows(seed, measured_data):
    folder = measured_data / "sandia-ion-drift"
    result = reports("fit", folder / "spec.toml", folder / "data.csv", "--seed", seed)
    clocks, values, errors = np.loadtxt(folder / "reference.csv", delimiter=",", skiprows=1).T
    assert [point["clock"] for point in result["track"]] == clocks.tolist()
    found = np.array([point["mean"]["f"] for point in result["track"]])
    assert len(found) == 46
    assert np.sum(np.abs(found - values) <= 2 * errors) >= 44
    assert result["warnings"] == []
