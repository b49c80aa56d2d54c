"""`sfilter fit` on a resonator of 800 points with no starting guess, beside resonator-tools.

pip install resonator-tools && python -m benchmarks.resonator
"""

import argparse
import statistics
import tempfile
import time
import tomllib
import warnings
from pathlib import Path

import numpy as np
from resonator_tools.circuit import notch_port

import sfilter
from benchmarks.startup import seconds
from sfilter.spec.templates import template

_POINTS, _CENTRE = 800, 7000.0
_PEER = """
import sys, numpy
from resonator_tools.circuit import notch_port
f, i, q = numpy.loadtxt(sys.argv[1], delimiter=",", skiprows=1).T
notch_port(1e6 * f, i + 1j * q).autofit()
"""


def scan(seed: int) -> tuple[np.ndarray, np.ndarray, float, float]:
    """A notch 0.03 to 3 MHz wide, in a span of 4 to 40 widths, with noise of 1 to 20% of its depth.

    It turns the way that resonator-tools expects.
    """
    rng = np.random.default_rng(seed)
    width, depth = 10 ** rng.uniform(-1.5, 0.5), rng.uniform(0.2, 0.95)
    span = width * 10 ** rng.uniform(0.6, 1.6)
    f, f0 = (
        _CENTRE + span * np.linspace(-0.5, 0.5, _POINTS),
        _CENTRE + span * rng.uniform(-0.3, 0.3),
    )
    dip = depth * np.exp(1j * rng.uniform(-0.6, 0.6)) / (1 + 2j * (f - f0) / width)
    noise = depth * 10 ** rng.uniform(-2, -0.7) * (rng.normal(size=(_POINTS, 2)) @ [1, 1j])
    points = np.exp(-2j * np.pi * rng.uniform(0, 0.1) * f) * (1 - dip) + noise
    return f, points * 10 ** rng.uniform(-4, 1), f0, width


def spec_for(f: np.ndarray) -> str:
    """The template, with the range of the scan."""
    ends = f"[{f[0]}, {f[-1]}]"
    return template("resonator").replace("[6990, 7010]", ends).replace("[6985, 7015]", ends)


def ours(f: np.ndarray, points: np.ndarray) -> float:
    estimator = sfilter.fit(tomllib.loads(spec_for(f)), {"frequency": f, "value": points})
    return estimator.estimate().answers[0].mean["f0"]


def theirs(f: np.ndarray, points: np.ndarray) -> float:
    port = notch_port(1e6 * f, points)
    try:
        port.autofit()
    except (RuntimeError, ValueError):
        return np.nan
    return port.fitresults["fr"] / 1e6


def whole_commands(repeats: int) -> None:
    f, points, *_ = scan(100_000)
    with tempfile.TemporaryDirectory() as folder:
        spec, data = Path(folder, "resonator.toml"), Path(folder, "scan.csv")
        spec.write_text(spec_for(f))
        table = np.c_[f, points.real, points.imag]
        np.savetxt(data, table, delimiter=",", header="frequency,i,q", comments="")
        commands = {
            "imports": ["-c", "import numpy, scipy.stats, numba"],
            "sfilter fit": ["-m", "sfilter", "fit", str(spec), str(data)],
            "resonator-tools": ["-c", _PEER, str(data)],
        }
        rounds = [[seconds(each) for each in commands.values()] for _ in range(repeats + 1)]
    medians = [statistics.median(column) for column in zip(*rounds[1:], strict=True)]
    for name, median in zip(commands, medians, strict=True):
        print(f"{name:16}{median:6.2f} s{median / medians[0]:6.2f}x")


def found(runs: int) -> None:
    scans = [scan(100_000 + number) for number in range(runs)]
    for name, fit in {"sfilter": ours, "resonator-tools": theirs}.items():
        start = time.process_time()
        errors = np.array([abs(fit(f, points) - f0) / width for f, points, f0, width in scans])
        each, median = (time.process_time() - start) / runs, np.nanmedian(errors)
        print(
            f"{name:16}within a tenth of the width in {(errors < 0.1).sum()} of {runs};"
            f" median error {median:.4f} widths; {each:.2f} s a fit"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--runs", type=int, default=40)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.repeats:
        whole_commands(options.repeats)
    if options.runs:
        found(options.runs)
