"""More imperfect instruments, nearly all with no entry in the catalogue."""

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


def _cascade(rng):
    share = rng.uniform(0.15, 0.4)
    return lambda s: (1 + share) * np.exp(-s) - share * np.exp(-2 * s)


def _warmed(rng):
    heat = rng.uniform(0.02, 0.06)
    return lambda s: np.exp(-s) + heat * s * np.exp(-s / 3)


def _off_resonance(x, rng):
    detuning = rng.uniform(0.15, 0.35)

    def p0(drive):
        rate = np.sqrt(1 - detuning**2) * drive / x["pi_drive"]
        turns = np.hypot(rate, detuning)
        excited = (rate / turns * np.sin(np.pi * turns / 2)) ** 2
        return x["offset"] + x["amplitude"] * (1 - 2 * excited)

    return p0


def _converter_ripple(rng):
    size, turns, phase = rng.uniform(0.005, 0.015), rng.uniform(1, 2), rng.uniform(0, 2 * np.pi)
    return lambda drive, gain: gain * (drive + size * np.sin(2 * np.pi * turns * drive + phase))


def _unbalanced_mixer(x, rng):
    skew, sag = either_sign(rng, 0.05, 0.15), rng.uniform(0.02, 0.06)

    def p0(t, theta):
        ideal = TEMPLATES["ramsey"].p0(x, t, theta + skew * np.sin(2 * theta))
        return ideal - sag * np.expm1(-t / x["T2"])

    return p0


def _spectator(rng):
    share, shift = rng.uniform(0.05, 0.12), 2j * np.pi * rng.uniform(0.1, 0.3)
    return lambda t, t2: np.exp(-t / t2) * (1 - share + share * np.exp(shift * t - t / (2 * t2)))


def _sidebands(rng):
    height, distance = rng.uniform(0.2, 0.4), rng.uniform(3, 8)
    parts = (1, 0), (height, distance), (height / 2, -distance)
    return lambda u: sum(size / (1 + (u - place) ** 2) for size, place in parts)


def _thermal_photons(rng):
    ratio, shift = rng.uniform(0.1, 0.3), rng.uniform(2, 4)
    return lambda u: sum(ratio**n / (1 + ((u + n * shift) / (1 + n / 2)) ** 2) for n in range(4))


def _coherent_error(x, rng):
    depth, rate = rng.uniform(0.04, 0.1), rng.uniform(3, 6)

    def p0(t):
        wobble = 1 - depth * np.sin(rate * x["error"] * t) ** 2
        return x["offset"] + x["amplitude"] * (1 - 2 * x["error"]) ** t * wobble

    return p0


def _poor_refocusing(x, rng):
    left, beat = rng.uniform(0.04, 0.1), rng.uniform(5, 15)

    def p0(t, theta):
        s = t / x["T2"]
        decay = (1 - left) * np.exp(-s) + left * np.exp(-2 * s) * np.cos(beat * s)
        return x["offset"] - 0.03 * np.expm1(-s) + x["amplitude"] * decay * np.cos(theta)

    return p0


def _ringing_down(rng):
    excess, time = rng.uniform(0.3, 1), rng.uniform(0.05, 0.2)
    return lambda s: np.exp(-s + excess * time * np.expm1(-s / time))


def _two_populations(rng):
    share, ratio = rng.uniform(0.1, 0.25), rng.uniform(0.15, 0.3)
    return lambda s: (1 - share) * np.exp(-s) + share * np.exp(-ratio * s)


def _power_law(rng):
    power = 1 + either_sign(rng, 0.02, 0.06)
    return lambda drive, gain: gain * drive**power


def _carrier_leak(rng):
    leak = rng.uniform(0.03, 0.1)
    return lambda drive, gain: gain * np.hypot(drive, leak)


def _telegraph(rng):
    flips, split = rng.uniform(0.5, 2), rng.uniform(1.5, 3)

    def envelope(t, t2):
        rate, s = np.sqrt(complex(flips**2 - split**2)), t / t2
        weights = 1 + flips / rate, 1 - flips / rate
        pair = weights[0] * np.exp((rate - flips) * s) + weights[1] * np.exp(-(rate + flips) * s)
        return np.exp(-s / 2) * pair.real / 2

    return envelope


def _relaxing_background(x, rng):
    rise, time = rng.uniform(0.05, 0.12), rng.uniform(0.5, 2) * x["T2"]
    return lambda t, theta: TEMPLATES["ramsey"].p0(x, t, theta) - rise * np.expm1(-t / time)


def _flat_top(rng):
    power = rng.uniform(2.6, 4)
    return lambda u: 1 / (1 + np.abs(u) ** power)


def _uneven_flanks(rng):
    lean = either_sign(rng, 0.05, 0.15)
    return lambda u: 1 / (1 + (u / (1 + lean * np.tanh(u / 2))) ** 2)


def _growing_error(x, rng):
    heat = rng.uniform(0.02, 0.08)

    def p0(t):
        survival = (1 - 2 * x["error"]) ** t
        return x["offset"] + x["amplitude"] * survival - heat * -np.expm1(-x["error"] * t / 5)

    return p0


def _blurred_pulses(x, rng):
    blur = rng.uniform(0.002, 0.006)

    def p0(t):
        swing = TEMPLATES["amplification"].p0(x, t) - x["offset"]
        return x["offset"] + swing * np.exp(-((blur * t) ** 2)) - 1e-4 * t

    return p0


# These were seen while the priors of the departures were being chosen.
SEEN = {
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
    "`t1`, a cascade from level 2": relaxation(_cascade),
    "`t1`, warmed by the pulse": relaxation(_warmed),
    "`rabi`, off resonance": Imperfect("rabi", _off_resonance),
    "`rabi`, a converter's ripple": pulse(_converter_ripple),
    "`ramsey` f, an unbalanced mixer": Imperfect("ramsey", _unbalanced_mixer),
    "`ramsey` T2, a warm spectator": fringe(_spectator, "T2"),
    "`spectroscopy`, sidebands": line(_sidebands),
    "`spectroscopy`, thermal photons": line(_thermal_photons),
    "`rb`, a coherent error": Imperfect("rb", _coherent_error),
    "`echo`, poor refocusing": Imperfect("echo", _poor_refocusing),
}
# These were made up afterwards, and nothing was changed for them.
UNFORESEEN = {
    "`t1`, a resonator that rings down": relaxation(_ringing_down),
    "`t1`, two populations": relaxation(_two_populations),
    "`rabi`, a power law": pulse(_power_law),
    "`rabi`, a leaking carrier": pulse(_carrier_leak),
    "`ramsey` f, telegraph noise": fringe(_telegraph),
    "`ramsey` T2, a relaxing background": Imperfect("ramsey", _relaxing_background, "T2"),
    "`spectroscopy`, a flat top": line(_flat_top),
    "`spectroscopy`, uneven flanks": line(_uneven_flanks),
    "`rb`, a heated readout": Imperfect("rb", _growing_error),
    "`amplification`, amplitude noise and leakage": Imperfect("amplification", _blurred_pulses),
}
