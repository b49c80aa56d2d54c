"""Departures that have no entry in the catalogue, made up after its priors were fixed."""

import numpy as np

from tests.support.calibrations import TEMPLATES
from tests.support.imperfect import Imperfect, either_sign, fringe, line, pulse, relaxation


def _fluctuating(rng):
    shape = rng.uniform(1.5, 4)
    return lambda s: (1 + s / shape) ** -shape


def _defect(rng):
    depth, rate = rng.uniform(0.08, 0.16), rng.uniform(2, 4)
    return lambda s: np.exp(-s) * (1 - depth * np.sin(rate * s) ** 2)


def _saturating(rng):
    limit = rng.uniform(1.2, 2)
    return lambda drive, gain: gain * limit * np.tanh(drive / limit)


def _dead_zone(rng):
    zone = rng.uniform(0.02, 0.06)
    return lambda drive, gain: gain * (drive - zone * np.tanh(drive / zone))


def _leaky_pulse(x, rng):
    leak, blur = rng.uniform(0.05, 0.15), rng.uniform(0.3, 0.8)

    def p0(drive):
        swing = np.exp(-((blur * drive) ** 2)) * np.cos(np.pi * drive / x["pi_drive"])
        return (x["offset"] + x["amplitude"] * swing) * (1 - leak * drive**4)

    return p0


def _triplet(rng):
    split, lean = 2j * np.pi * rng.uniform(0.008, 0.03), rng.uniform(0.05, 0.12)
    low, high = 0.2 - lean, 0.2 + lean
    return lambda t, t2: (
        np.exp(-t / t2) * (0.6 + low * np.exp(-split * t) + high * np.exp(split * t))
    )


def _settling(rng):
    turn, time = either_sign(rng, 0.15, 0.4), rng.uniform(0.1, 0.4)
    return lambda t, t2: np.exp(-((t / t2) ** 2) + 1j * turn * -np.expm1(-t / (time * t2)))


def _modulated_echo(x, rng):
    depth, turns = rng.uniform(0.1, 0.2), rng.integers(1, 3)

    def p0(t, theta):
        s = t / x["T2"]
        decay = np.exp(-(s + s**2) / 2) * (1 - depth * np.sin(np.pi * turns * s) ** 2)
        return x["offset"] + x["amplitude"] * decay * np.cos(theta)

    return p0


def _standing_wave(rng):
    depth, period, phase = rng.uniform(0.08, 0.2), rng.uniform(6, 14), rng.uniform(0, 2 * np.pi)
    return lambda u: (1 + depth * np.sin(2 * np.pi * u / period + phase)) / (1 + u**2)


def _square_pulse(rng):
    slope = either_sign(rng, 0.001, 0.002)
    return lambda u: (
        np.sin(np.pi / 2 * np.sqrt(1 + 0.64 * u**2)) ** 2 / (1 + 0.64 * u**2) + slope * u
    )


def _heating(x, rng):
    turn = either_sign(rng, 0.2, 0.6)

    def p0(t):
        return TEMPLATES["amplification"].p0(x | {"start": x["start"] + turn * (t / 300) ** 2}, t)

    return p0


def _tilted_chevron(x, rng):
    tilt = either_sign(rng, 0.001, 0.003)

    def p0(t, drive):
        rabi = x["rabi"] * (1 + tilt * (drive - x["f0"]))
        return TEMPLATES["chevron"].p0(x | {"rabi": rabi}, t, drive)

    return p0


UNFORESEEN = {
    "`t1`, a rate that fluctuates": relaxation(_fluctuating),
    "`t1`, swaps with a defect": relaxation(_defect),
    "`rabi`, saturation": pulse(_saturating),
    "`rabi`, a dead zone": pulse(_dead_zone),
    "`rabi`, leakage and amplitude noise": Imperfect("rabi", _leaky_pulse),
    "`ramsey` f, an uneven triplet": fringe(_triplet),
    "`ramsey` f, a settling phase and Gaussian decay": fringe(_settling),
    "`echo`, modulated": Imperfect("echo", _modulated_echo),
    "`spectroscopy`, a standing wave": line(_standing_wave),
    "`spectroscopy`, a square pulse on a slope": line(_square_pulse),
    "`amplification`, heating": Imperfect("amplification", _heating),
    "`chevron`, a sloping drive line": Imperfect("chevron", _tilted_chevron),
}
