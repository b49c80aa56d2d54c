"""Simulated instruments. Their physics is plain numpy, apart from the filter's kernels."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sfilter_api.values import Floats

UNIT = {"uniform": [0, 1]}


@dataclass(frozen=True)
class Problem:
    """`p0(truth, t, theta)` is the instrument; `answers(truth)` lists all equivalent points."""

    spec: dict[str, Any]
    draw_truth: Callable[[np.random.Generator], Floats]
    p0: Callable[[Floats, float, float], float]
    answers: Callable[[Floats], Floats]
    canonical: Callable[[Floats], Floats] | None = None

    def loss(self, truth: Floats, positions: Floats, weights: Floats) -> float:
        """The paper's quadratic loss: canonical, or else to whichever one answer is nearest."""
        if self.canonical:
            errors = self.canonical(positions) - self.canonical(truth[None])
            return float(weights @ (errors**2).sum(axis=1))
        return float((weights @ square_distances(positions, self.answers(truth))).min())


def square_distances(positions: Floats, answers: Floats) -> Floats:
    return ((positions[:, None] - answers[None]) ** 2).sum(axis=2)


def _rge_p0(levels: Floats, t: float, theta: float) -> float:
    size = len(levels) + 1
    return (size + abs(1 + np.exp(-1j * levels * t).sum()) ** 2) / (size * (size + 1))


def _rge_answers(levels: Floats) -> Floats:
    top = levels.max()
    mirrored = np.where(levels == top, top, top - levels)
    return np.array(
        [order for each in (levels, mirrored) for order in itertools.permutations(each)]
    )


def _rge_canonical(positions: Floats) -> Floats:
    """Levels in rising order, mirrored if need be so that the first gap is below the last."""
    ordered = np.sort(positions, axis=1)
    inner, top = ordered[:, :-1], ordered[:, -1:]
    mirrored = top - inner[:, ::-1]
    return np.hstack([np.where(inner[:, :1] <= mirrored[:, :1], inner, mirrored), top])


def _hadamard_p0(energies: Floats, t: float, theta: float) -> float:
    return float(np.mean(np.cos((energies - theta) * t / 2) ** 2))


def _ramsey_p0(truth: Floats, t: float, theta: float) -> float:
    f, t2, amplitude, phi = truth
    return 0.5 + amplitude * np.exp(-t / t2) * np.cos(2 * np.pi * f * t + phi + theta)


def rge(levels: int) -> Problem:
    prior = {f"lambda{number}": UNIT for number in range(1, levels)}
    spec = {"model": "rge", "shots": 3, "prior": prior}
    return Problem(spec, lambda rng: rng.random(levels - 1), _rge_p0, _rge_answers, _rge_canonical)


def _itself(truth: Floats) -> Floats:
    return truth[None]


_RAMSEY_BOUNDS = {"f": [0, 1], "T2": [20, 200], "amplitude": [0.3, 0.5], "phi": [-np.pi, np.pi]}

PROBLEMS = {
    "rge": rge(3),
    "rge4": rge(4),
    # Collapse-free phase estimation: two eigenvalues of equal weight, and a model of one.
    "collapse-free": Problem(
        {"model": "phase", "prior": {"E": UNIT}},
        lambda rng: rng.random(2),
        _hadamard_p0,
        lambda truth: truth[:, None],
    ),
    "spectrum": Problem(
        {"model": "spectrum", "prior": {"E1": UNIT, "E2": UNIT}},
        lambda rng: rng.random(2),
        _hadamard_p0,
        lambda truth: np.array([truth, truth[::-1]]),
        lambda positions: np.sort(positions, axis=1),
    ),
    "rabi": Problem(
        {"model": "rabi", "prior": {"omega": {"uniform": [-1, 1]}}},
        lambda rng: rng.uniform(-1, 1, 1),
        lambda truth, t, theta: np.cos(truth[0] * t / 2) ** 2,
        lambda truth: np.array([truth, -truth]),
        np.abs,
    ),
    "phase": Problem(
        {"model": "phase", "prior": {"E": UNIT}},
        lambda rng: rng.random(1),
        lambda truth, t, theta: _hadamard_p0(truth, t, theta) / 2 + 0.25,
        _itself,
    ),
    "ramsey": Problem(
        {
            "model": "ramsey",
            "shots": 20,
            "prior": {name: {"uniform": bounds} for name, bounds in _RAMSEY_BOUNDS.items()},
        },
        lambda rng: rng.uniform(*np.array(list(_RAMSEY_BOUNDS.values())).T),
        _ramsey_p0,
        _itself,
    ),
}
