"""Instruments that depart from their template, in plain numpy, and how a closed loop fares."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from sfilter import Estimator
from tests.support.calibrations import EXPERIMENTS, SHOTS, TEMPLATES


class Result(NamedTuple):
    """`score` is the goal's error in error bars."""

    error: float
    std: float
    estimate: object

    @property
    def score(self):
        return abs(self.error) / self.std

    @property
    def is_silent(self):
        return self.score > 3.3 and not self.estimate.warnings


@dataclass(frozen=True)
class Imperfect:
    """`device(x, rng)` draws P(0) as a function of the settings, for the template's parameters x.

    It may change x, so that those keep their documented meaning.
    """

    template: str
    device: Callable
    goal: str = ""

    def draw(self, seed):
        rng = np.random.default_rng([seed, 1])
        truth = {name: _typical(rng, *ends) for name, ends in TYPICAL[self.template].items()}
        return truth, self.device(truth, rng), rng

    def spec(self, seed, **changes):
        spec = TEMPLATES[self.template].spec
        design = spec["design"] | ({"goal": [self.goal]} if self.goal else {})
        return spec | {"design": design, "seed": seed, "stop": {}} | changes

    def loop(self, seed, rows=EXPERIMENTS, outstanding=1, **changes):
        (truth, p0, rng), names = self.draw(seed), TEMPLATES[self.template].grid
        estimator = Estimator(self.spec(seed, **changes))
        for _ in range(rows // outstanding):
            for each in [estimator.suggest() for _ in range(outstanding)]:
                given = {"t": each.t, "theta": each.theta, **each.settings}
                chance = np.clip(p0(**{name: given[name] for name in names}), 0, 1)
                estimator.observe(each, zeros=rng.binomial(SHOTS, chance))
        return estimator, truth

    def run(self, seed, **changes):
        return judged(*self.loop(seed, **changes))


def judged(estimator, truth):
    estimate, (goal,) = estimator.estimate(), estimator.spec.design.goal
    answer = estimate.answers[0]
    return Result(answer.mean[goal] - truth[goal], answer.std[goal], estimate)


def _typical(rng, low, high):
    return float(
        low * (high / low) ** rng.random() if high > 3 * low > 0 else rng.uniform(low, high)
    )


_READOUT = {"amplitude": (0.35, 0.46), "offset": (0.47, 0.53)}
_TOP = {"top": (0.92, 0.98)}
# Ordinary devices, inside the templates' ranges.
TYPICAL = {
    "t1": {"T1": (20, 300), "contrast": (0.7, 0.9), "floor": (0.02, 0.08)},
    "ramsey": {"f": (-1.5, 1.5), "T2": (20, 100), "phi": (-0.3, 0.3)} | _READOUT,
    "echo": {"T2": (20, 300)} | _READOUT,
    "rabi": {"pi_drive": (0.25, 0.75)} | _READOUT,
    "amplification": {"error": (-0.2, 0.2), "lifetime": (100, 2000), "start": (-0.05, 0.05)}
    | _READOUT,
    "rb": {"error": (3e-4, 1e-2)} | _READOUT,
    "spectroscopy": {"f0": (4970, 5040), "width": (0.8, 3), "depth": (0.32, 0.48)} | _TOP,
    "chevron": {"f0": (4985, 5015), "rabi": (3, 8), "T": (2, 20), "depth": (0.65, 0.85)} | _TOP,
}


def exact(template):
    return Imperfect(template, lambda x, rng: lambda **at: TEMPLATES[template].p0(x, **at))


def either_sign(rng, low, high):
    return rng.choice([-1, 1]) * rng.uniform(low, high)


def relaxation(shape):
    """`shape(rng)` draws a curve that falls from 1. T1 is its time to 1/e."""

    def device(x, rng):
        curve = shape(rng)
        unit = brentq(lambda s: curve(s) - 1 / np.e, 1e-3, 30) / x["T1"]
        return lambda t: 1 - x["floor"] - x["contrast"] * curve(t * unit)

    return Imperfect("t1", device)


def pulse(shape):
    """`shape(rng)` draws the angle over π, for a drive times its gain. pi_drive first gives π."""

    def device(x, rng):
        turns, pi_drive = shape(rng), x["pi_drive"]
        gain = brentq(lambda gain: turns(pi_drive, gain) - 1, 0.3 / pi_drive, 3 / pi_drive)
        return lambda drive: x["offset"] + x["amplitude"] * np.cos(np.pi * turns(drive, gain))

    return Imperfect("rabi", device)


def fringe(shape, goal=""):
    """`shape(rng)` draws the complex envelope, of t and T2."""

    def device(x, rng):
        envelope = shape(rng)

        def p0(t, theta):
            turn = np.exp(1j * (2 * np.pi * x["f"] * t + x["phi"] + theta))
            return x["offset"] + x["amplitude"] * (envelope(t, x["T2"]) * turn).real

        return p0

    return Imperfect("ramsey", device, goal)


def line(shape):
    """`shape(rng)` draws the line, of the distance from f0 in widths."""

    def device(x, rng):
        curve = shape(rng)
        return lambda drive: x["top"] - x["depth"] * curve((drive - x["f0"]) / x["width"])

    return Imperfect("spectroscopy", device)


def _stretched(rng):
    k = rng.uniform(0.6, 0.8)
    return lambda s: np.exp(-(s**k))


def _quasiparticles(rng):
    n = rng.uniform(0.5, 1)
    return lambda s: np.exp(-s + n * (np.exp(-2.4 * s) - 1))


def _compressed(rng):
    c = rng.uniform(0.03, 0.1)
    return lambda drive, gain: gain * drive * (1 - c * drive**2)


def _started(rng):
    start = either_sign(rng, 0.1, 0.4) / np.pi
    return lambda drive, gain: start + gain * drive


def _two_tones(weight, farthest):
    def shape(rng):
        beat = 2j * np.pi * either_sign(rng, 0.005, farthest)
        return lambda t, t2: np.exp(-t / t2) * (1 - weight + weight * np.exp(beat * t))

    return shape


def _skewed(rng):
    q = either_sign(rng, 0.1, 0.25)
    return lambda u: (1 + q * u) / (1 + u**2)


def _two_photon(rng):
    below = rng.uniform(5, 7)
    return lambda u: 1 / (1 + u**2) + 1 / (1 + 16 * (u + below) ** 2)


def _leaking(x, rng):
    leakage, seepage = x["error"] * rng.uniform(0.15, 0.3), x["error"] * rng.uniform(1, 3)

    def p0(t):
        leaked = leakage / (leakage + seepage) * (1 - (1 - leakage - seepage) ** t)
        return x["offset"] + x["amplitude"] * ((1 - 2 * x["error"]) ** t - leaked)

    return p0


# The priors of the departures were tuned on these, with seeds below 1,000.
KNOWN = {
    "`t1`, stretched": relaxation(_stretched),
    "`t1`, quasiparticles": relaxation(_quasiparticles),
    "`rabi`, compression": pulse(_compressed),
    "`rabi`, a starting angle": pulse(_started),
    "`ramsey` f, a second tone": fringe(_two_tones(0.2, 0.03)),
    "`ramsey` T2, two equal tones": fringe(_two_tones(0.5, 0.02), "T2"),
    "`spectroscopy`, skewed": line(_skewed),
    "`spectroscopy`, a two-photon line": line(_two_photon),
    "`rb`, leakage": Imperfect("rb", _leaking),
}
