"""Everyday calibrations in plain numpy, and the best error bar that any design could give."""

import tomllib
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.optimize import linprog

from sfilter import Estimator
from sfilter.spec.templates import template

SHOTS = 100
EXPERIMENTS = 100


@dataclass(frozen=True)
class Calibration:
    """`p0(truth, **settings)` is the instrument. `grid` has the values to try for each setting."""

    spec: dict
    p0: Callable
    grid: dict = field(default_factory=dict)

    @property
    def goal(self):
        return self.spec["design"]["goal"][0]

    def with_design(self, **design):
        return replace(self, spec=self.spec | {"design": self.spec["design"] | design})

    def everywhere(self):
        axes = np.meshgrid(*self.grid.values())
        return {name: axis.ravel() for name, axis in zip(self.grid, axes, strict=True)}

    def draw_truth(self, rng):
        """From the prior, but only such as give a probability."""
        while True:
            truth = {name: _draw(each, rng) for name, each in self.spec["prior"].items()}
            if np.abs(self.p0(truth, **self.everywhere()) - 0.5).max() < 0.5:
                return truth

    def slopes(self, truth, settings):
        """∇p/√(p(1 − p)), a row for each parameter, scaled by the parameter's size."""
        p = self.p0(truth, **settings)
        rows = []
        for name, size in self.sizes(truth).items():
            up, down = (
                self.p0(truth | {name: truth[name] + step * size}, **settings)
                for step in (1e-7, -1e-7)
            )
            rows.append((up - down) / 2e-7 / np.sqrt(p * (1 - p)))
        return np.array(rows)

    def sizes(self, truth):
        prior = self.spec["prior"]
        return {
            x: np.ptp(prior[x]["uniform"]) if "uniform" in prior[x] else truth[x] for x in prior
        }

    def bound(self, truth, shots=SHOTS * EXPERIMENTS):
        """The Cramér-Rao bound of the best design that knows the truth, by Elfving's theorem.

        Its dual is solved: the largest y·∇goal with |y·slopes| ≤ 1, adding the worst settings.
        """
        slopes = self.slopes(truth, self.everywhere()).T
        wanted = np.array([name == self.goal for name in truth]) * self.sizes(truth)[self.goal]
        chosen = np.unique(np.r_[np.abs(slopes).argmax(axis=0), : len(slopes) : len(slopes) // 50])
        while True:
            walls = np.vstack([slopes[chosen], -slopes[chosen]])
            best = linprog(-wanted / wanted.max(), walls, np.ones(len(walls)), bounds=(-1e6, 1e6))
            heights = np.abs(slopes @ best.x)
            if heights.max() < 1.001:
                return wanted @ best.x / np.sqrt(shots)
            chosen = np.union1d(chosen, np.argsort(-heights)[:200:20])

    def measure(self, truth, experiment, rng):
        given = {"t": experiment.t, "theta": experiment.theta, **experiment.settings}
        p0 = self.p0(truth, **{name: given[name] for name in self.grid})
        return rng.binomial(experiment.shots, np.clip(p0, 0, 1))

    def run(self, seed, outstanding=1, experiments=EXPERIMENTS):
        """A closed loop that asks for so many experiments at a time, and then answers them all."""
        rng = np.random.default_rng([seed, 1])
        truth, estimator = self.draw_truth(rng), Estimator(self.spec | {"seed": seed})
        for start in range(0, experiments, outstanding):
            count = min(outstanding, experiments - start)
            for experiment in [estimator.suggest(SHOTS) for _ in range(count)]:
                estimator.observe(experiment, zeros=self.measure(truth, experiment, rng))
        return estimator, truth


def _draw(prior, rng):
    if "uniform" in prior:
        return rng.uniform(*prior["uniform"])
    return float(np.exp(rng.uniform(*np.log(prior["log_uniform"]))))


def _times(shortest, longest, count=1500):
    return np.r_[shortest, np.geomspace(max(shortest, 1e-4 * longest), longest, count)]


def _whole(longest):
    return np.unique(np.geomspace(1, longest, 3000).round())


def _ramsey(x, t, theta):
    angle = 2 * np.pi * x["f"] * t + x["phi"] + theta
    return x["offset"] + x["amplitude"] * np.exp(-t / x["T2"]) * np.cos(angle)


def _amplified(x, t):
    turned = np.pi / 2 + x["start"] + (np.pi + x["error"]) * t
    return x["offset"] + x["amplitude"] * np.exp(-t / x["lifetime"]) * np.cos(turned)


def _line(x, drive):
    return x["top"] - x["depth"] / (1 + ((drive - x["f0"]) / x["width"]) ** 2)


def _chevron(x, t, drive):
    rate = np.hypot(x["rabi"], drive - x["f0"])
    swing = (1 - np.exp(-t / x["T"]) * np.cos(2 * np.pi * rate * t)) / 2
    return x["top"] - x["depth"] * (x["rabi"] / rate) ** 2 * swing


_PHASES = np.linspace(-np.pi, np.pi, 72, endpoint=False)
_INSTRUMENTS = {
    "t1": (
        lambda x, t: 1 - x["floor"] - x["contrast"] * np.exp(-t / x["T1"]),
        {"t": _times(0, 15000)},
    ),
    "ramsey": (_ramsey, {"t": _times(0.016, 3000, 200), "theta": _PHASES}),
    "echo": (
        lambda x, t, theta: x["offset"] + x["amplitude"] * np.exp(-t / x["T2"]) * np.cos(theta),
        {"t": _times(0, 15000), "theta": [0, np.pi]},
    ),
    "rabi": (
        lambda x, drive: x["offset"] + x["amplitude"] * np.cos(np.pi * drive / x["pi_drive"]),
        {"drive": np.linspace(0, 1, 2001)},
    ),
    "amplification": (_amplified, {"t": np.arange(1.0, 301)}),
    "rb": (
        lambda x, t: x["offset"] + x["amplitude"] * (1 - 2 * x["error"]) ** t,
        {"t": _whole(300000)},
    ),
    "spectroscopy": (_line, {"drive": np.linspace(4940, 5060, 12001)}),
    "chevron": (_chevron, {"t": np.arange(1, 401) / 200, "drive": np.linspace(4970, 5030, 401)}),
}
TEMPLATES = {
    name: Calibration(tomllib.loads(template(name)), *instrument)
    for name, instrument in _INSTRUMENTS.items()
}
PLAIN = {
    name: replace(each, spec={x: y for x, y in each.spec.items() if x != "robust"})
    for name, each in TEMPLATES.items()
}


def _between(low, high):
    return {"uniform": [low, high]}


def _formula(p0, prior, **design):
    return {"model": "formula", "p0": p0, "prior": prior, "design": design}


_RAMSEY = Calibration(
    {
        "model": "ramsey",
        "prior": {
            "f": _between(0, 5),
            "T2": {"log_uniform": [5, 100]},
            "amplitude": _between(0.3, 0.45),
            "offset": _between(0.45, 0.55),
            "phi": _between(-0.5, 0.5),
        },
        "design": {"goal": ["f"], "t_min": 0.016, "t_max": 400},
    },
    _ramsey,
    {"t": _times(0.016, 400, 200), "theta": _PHASES},
)
_LINE = PLAIN["spectroscopy"]
PROBLEMS = {
    "T1": Calibration(
        _formula(
            "1 - B - A*exp(-t/T1)",
            {"T1": {"log_uniform": [10, 300]}, "A": _between(0.6, 0.85), "B": _between(0.02, 0.12)},
            goal=["T1"],
            t_max=3000,
        ),
        lambda x, t: 1 - x["B"] - x["A"] * np.exp(-t / x["T1"]),
        {"t": _times(0, 3000)},
    ),
    "Benchmarking": Calibration(
        _formula(
            "B + A*exp(-2*e*t)",
            {
                "e": {"log_uniform": [1e-4, 1e-2]},
                "A": _between(0.3, 0.43),
                "B": _between(0.45, 0.55),
            },
            goal=["e"],
            t_step=1,
            t_max=30000,
        ),
        lambda x, t: x["B"] + x["A"] * np.exp(-2 * x["e"] * t),
        {"t": _whole(30000)},
    ),
    "Ramsey f": _RAMSEY,
    "Ramsey T2": _RAMSEY.with_design(goal=["T2"]),
    # Its full width is a hundredth of the range that it may lie in.
    "Narrow line": replace(
        _LINE, spec=_LINE.spec | {"prior": _LINE.spec["prior"] | {"width": _between(0.45, 0.55)}}
    ),
}
