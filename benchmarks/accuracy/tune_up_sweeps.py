"""The tune-up as a lab does it today: fixed sweeps over the same ranges, and least squares."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy import cos, exp, geomspace, linspace, pi, sin
from scipy.optimize import least_squares

Values = dict[str, float]


@dataclass(frozen=True)
class Sweep:
    """`curves` are those that the signal is a sum of, given the settings and a point of `grid`.

    `read` turns that point into the goals. Settings and goals are offsets where the script's are.
    """

    settings: dict[str, Any]
    curves: Callable[..., Sequence[Any]]
    grid: Sequence[Any]
    read: Callable[..., Values]

    def __len__(self) -> int:
        return len(next(iter(self.settings.values())))

    def fitted(self, rows: np.ndarray, weights: Any = 1.0) -> Values:
        """From the best point of the grid, and within its ends. The curves' factors are free."""
        points, bases = self._searched
        start = points[(np.abs(rows.conj() @ bases) ** 2).sum(axis=1).argmax()]
        low, high = points.min(axis=0), points.max(axis=0)
        unit = weights / np.abs(rows * weights).std()

        def residuals(shares: np.ndarray) -> np.ndarray:
            curves = (self._curves(low + shares * (high - low)).T * unit).T
            left = rows * unit - curves @ np.linalg.lstsq(curves, rows * unit)[0]
            return np.concatenate([left.real, left.imag]) if np.iscomplexobj(left) else left

        shares = (start - low) / (high - low)
        fit = least_squares(residuals, shares, bounds=(0, 1), x_scale="jac", ftol=1e-5, max_nfev=40)
        return self.read(*(low + fit.x * (high - low)))

    def _curves(self, point: np.ndarray) -> np.ndarray:
        return np.stack(np.broadcast_arrays(*self.curves(*self.settings.values(), *point)), -1)

    @cached_property
    def _searched(self) -> tuple[np.ndarray, np.ndarray]:
        points = np.stack(np.meshgrid(*self.grid), -1).reshape(-1, len(self.grid))
        return points, np.linalg.qr(self._curves(points.T[..., None]))[0]


def _resonator(count: int, reach: float) -> Sweep:
    def curves(x: Any, f0: Any, width: Any, delay: Any) -> Any:
        cable = exp(-2j * pi * delay * (x - 7000))
        return cable, cable / (1 + 2j * (x - f0) / width)

    grid = linspace(6990, 7010, 21), (0.3, 2, 10), linspace(-1, 1, 101)
    settings = {"frequency": 7000 + linspace(-reach, reach, count)}
    return Sweep(settings, curves, grid, lambda f0, *_: {"f_resonator": f0})


def _line(low: float, high: float, read: Callable[..., Values]) -> Sweep:
    grid = linspace(low, high, 201), geomspace(0.5, 5, 5)
    settings = {"drive": np.arange(low, high + 0.5)}
    return Sweep(settings, lambda x, f0, width: (1, 1 / (1 + ((x - f0) / width) ** 2)), grid, read)


def _rabi(compressions: Sequence[float]) -> Sweep:
    def curves(x: Any, top: Any, squeeze: Any = 0) -> Any:
        return 1, cos(pi * x / top * (1 - squeeze * x**2) / (1 - squeeze * top**2))

    grid = [geomspace(0.1, 0.9, 100), *([compressions] if compressions else [])]
    return Sweep({"drive": linspace(0, 1, 51)}, curves, grid, lambda x, *_: {"pi_drive": x})


def _ramsey(longest: float) -> Sweep:
    def curves(t: Any, theta: Any, f: Any, decay: Any) -> Any:
        angle = 2 * pi * f * t + theta
        return 1, exp(-t / decay) * cos(angle + 2 * pi * f * 0.0127)  # the pulses' own share

    # Uneven waits, so that few points leave no alias within the range.
    settings = {"t": longest * linspace(0.01, 1, 60) ** 1.3, "theta": np.arange(60) * pi / 2}
    grid = linspace(-2, 2, 1001), (2, 10, 40, 1000)
    return Sweep(settings, curves, grid, lambda f, _: {"f_qubit": f})


def _t1(waits: Any) -> Sweep:
    grid = [geomspace(5, 3000, 40)]
    return Sweep({"t": waits}, lambda t, x: (1, exp(-t / x)), grid, lambda x: {"T1": x})


def _drag(pairs: Sequence[int]) -> Sweep:
    t, beta = (x.ravel() for x in np.meshgrid(pairs, linspace(0, 0.7, 24)))
    return Sweep(
        {"t": t, "beta": beta},
        lambda t, beta, best, rate: (1, cos(rate * (beta - best) * t)),
        (linspace(0.1, 0.6, 101), geomspace(0.05, 2, 100)),
        lambda best, _: {"beta0": best},
    )


def _pulse(longest: int, stride: int) -> Sweep:
    def curves(t: Any, error: Any, contrast: Any, lifetime: Any) -> Any:
        return [1 - contrast * exp(-t / lifetime) * sin((pi + error) * t + error / 2)]

    # Odd strides, so that the signal alternates about its offset.
    settings = {"t": np.arange(longest, 0, -stride)}
    grid = linspace(-0.3, 0.3, 601), (0.8, 0.9, 1), (500, 3000, 15_000)
    return Sweep(settings, curves, grid, lambda error, *_: {"pulse_error": error})


def _rb(lengths: Any) -> Sweep:
    """Its rows are all the shares of 0, and then all those of 0 or 1."""

    def rates(*logs: Any) -> Any:
        leak, seep, error = map(exp, logs)
        return leak, seep, (1 - leak) * (1 - 2 * error)

    def curves(t: Any, *logs: Any) -> Any:
        (leak, seep, decay), is_zero = rates(*logs), np.arange(2 * len(t)) < len(t)
        kept = (seep + leak * (1 - leak - seep) ** np.tile(t, 2)) / (leak + seep)
        return kept * is_zero, decay ** np.tile(t, 2) * is_zero, kept * ~is_zero

    def read(*logs: float) -> Values:
        leak, _, decay = rates(*logs)
        return {"leak": leak, "clifford_error": (1 - decay + leak) / 2}

    grid = [np.log(geomspace(*x, 16)) for x in ((1e-5, 1e-2), (1e-4, 1e-1), (1e-5, 5e-2))]
    return Sweep({"t": lengths.round()}, curves, grid, read)


# Each step counts with the best of its layouts.
SWEEPS = {
    "resonator": [_resonator(61, 15), _resonator(51, 11)],
    "line": [_line(4950, 5050, lambda f0, _: {"f_line": f0})],
    "rabi": [_rabi(()), _rabi((0, 0.05, 0.1, 0.15, 0.25))],
    "two-photon": [_line(-160, -90, lambda f0, _: {"anharmonicity": 2 * f0})],
    "ramsey": [_ramsey(20), _ramsey(50)],
    "t1": [_t1(linspace(0, 300, 30)), _t1(linspace(0, 600, 30)), _t1(geomspace(1, 3000, 30))],
    "drag": [_drag((3, 7, 11)), _drag((7, 17, 27)), _drag((13, 31, 50))],
    "pulse": [_pulse(50, 1), _pulse(150, 3), _pulse(300, 7)],
    "rb": [
        *(_rb(linspace(1, x, 25)) for x in (4000, 8000)),
        *(_rb(geomspace(x, 2e4, 25)) for x in (1, 30)),
    ],
}
