"""A spec for each law, with named settings and noise, and an instrument for them."""

import struct
from dataclasses import astuple

import numpy as np

from sfilter_api.values import Observation

_LINE = "0.1 + 0.8 * gain / (1 + (drive - f0)**2)"
_SHARED = {
    "seed": 5,
    "shots": 50,
    "prior": {"f0": {"uniform": [-3, 3]}},
    "settings": {"gain": {"values": [0.5, 1]}, "drive": {"range": [-4, 4], "step": 0.1}},
    "filter": {"particles": 200, "min_particles": 50},
}
SPECS = {
    "binomial": {
        **_SHARED,
        "model": "formula",
        "p0": f"({_LINE}) * exp(-t/9)",
        "noise": {"outliers": "learn"},
        "design": {"t_max": 2, "frequencies": ["f0"], "frequency_unit": "radians"},
    },
    "photons": {**_SHARED, "outcome": "photons", "signal": _LINE, "noise": {"scatter": 0.05}},
    "analog": {
        **_SHARED,
        "outcome": "analog",
        "signal": _LINE,
        "noise": {"outliers": 0.02, "sigma": {"uniform": [0.1, 1]}},
    },
}
SETTINGS = {"drive": -0.3, "gain": 1.0}


_SHIFTED = {
    **_SHARED,
    "settings": {"basis": {"values": ["-x", "00"]}, "drive": {"range": [-4, 4]}},
    "define": {"line": "0.1 + 0.8 / (1 + (drive - f0 - (basis == '00'))**2)"},
}
# With labels that a spreadsheet would take for a formula, a number or another column.
LABELLED = {
    "binomial": {**_SHIFTED, "model": "formula", "p0": "line"},
    "iq": {**_SHIFTED, "outcome": "iq", "signal": "exp(1j*line)", "noise": {"sigma": 0.3}},
    "counts": {
        **_SHIFTED,
        "outcome": "counts",
        "probabilities": {"T": "line/2", "=1": "line/2", "00": "rest"},
    },
}


def labelled_outcome(law, experiment):
    rng, named = np.random.default_rng(experiment.id), experiment.settings
    line = 0.1 + 0.8 / (1 + (named["drive"] - 0.7 - (named["basis"] == "00")) ** 2)
    if law == "iq":
        return {"value": np.complex64(np.exp(1j * line) + complex(*rng.normal(0, 0.04, 2)))}
    rest, *others = rng.multinomial(experiment.shots, [1 - line, line / 2, line / 2])
    if law == "binomial":
        return {"zeros": sum(others)}
    return {"counts": {"00": rest, "=1": others[0], "T": others[1]}}


def outcome(law, row, seed):
    """The keywords of `observe` for an experiment. Every other analog row has its own error."""
    rng, named = np.random.default_rng(seed), row.settings
    signal = (0.1 + 0.8 * named["gain"] / (1 + (named["drive"] - 0.7) ** 2)) * np.exp(-row.t / 9)
    if law == "binomial":
        return {"zeros": rng.binomial(row.shots, signal)}
    if law == "photons":
        return {"photons": rng.poisson(row.shots * signal)}
    return {"value": rng.normal(signal, 0.05), "error": 0.05 if seed % 2 else None}


def scan(law, count):
    """Rows with keys. Every other one has a clock."""
    rows = []
    for number, drive in enumerate(np.linspace(-2, 2, count)):
        given = {"settings": {"gain": 1, "drive": drive}, "key": f"scan-{number}"}
        measured = outcome(law, Observation(0.0, 0.0, 50, **given), number)
        clock = number / 3 if number % 2 else None
        rows.append(Observation(0.0, 0.0, 50, **given, **measured, clock=clock))
    return rows


def bits(value):
    """For comparing rows whole: `==` overlooks clocks, marks, types and the sign of zero."""
    if hasattr(value, "__dataclass_fields__"):
        return bits(astuple(value))
    if isinstance(value, dict):
        return bits(list(value.items()))
    if isinstance(value, list | tuple):
        return [bits(each) for each in value]
    if isinstance(value, complex):
        return struct.pack("dd", value.real, value.imag)
    return struct.pack("d", value) if isinstance(value, float) else value
