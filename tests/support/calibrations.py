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
    experiments: int = EXPERIMENTS
    shots: int = SHOTS

    @property
    def goal(self):
        return self.spec["design"]["goal"][0]

    @property
    def free(self):
        return {x: each for x, each in self.spec["prior"].items() if isinstance(each, dict)}

    def with_design(self, **design):
        return replace(self, spec=self.spec | {"design": self.spec["design"] | design})

    def everywhere(self):
        axes = np.meshgrid(*self.grid.values())
        return {name: axis.ravel() for name, axis in zip(self.grid, axes, strict=True)}

    def draw_truth(self, rng):
        """From the prior, but only such as give a probability."""
        while True:
            truth = {name: _draw(each, rng) for name, each in self.free.items()}
            if np.abs(self.p0(truth, **self.everywhere()) - 0.5).max() < 0.5:
                return truth

    def deviation(self, signal):
        """Of one shot."""
        return np.sqrt(signal * (1 - signal))

    def slopes(self, truth, settings):
        """∇p/√(p(1 − p)), a row for each parameter, scaled by the parameter's size."""
        p = self.p0(truth, **settings)
        rows = []
        for name, size in self.sizes(truth).items():
            up, down = (
                self.p0(truth | {name: truth[name] + step * size}, **settings)
                for step in (1e-7, -1e-7)
            )
            rows.append((up - down) / 2e-7 / self.deviation(p))
        return np.array(rows)

    def sizes(self, truth):
        prior = self.free
        return {
            x: np.ptp(prior[x]["uniform"]) if "uniform" in prior.get(x, ()) else abs(truth[x])
            for x in truth
        }

    def bound(self, truth, shots=None):
        """The Cramér-Rao bound of the best design that knows the truth, by Elfving's theorem.

        Its dual is solved: the largest y·∇goal with |y·slopes| ≤ 1, adding the worst settings.
        """
        slopes, shots = (
            self.slopes(truth, self.everywhere()).T,
            shots or self.shots * self.experiments,
        )
        if slopes.ndim > 2 or len(self.spec["design"]["goal"]) > 1:
            return self._bound_of_sum(truth, slopes) / np.sqrt(shots)
        wanted = np.array([name == self.goal for name in truth]) * self.sizes(truth)[self.goal]
        chosen = np.unique(np.r_[np.abs(slopes).argmax(axis=0), : len(slopes) : len(slopes) // 50])
        while True:
            walls = np.vstack([slopes[chosen], -slopes[chosen]])
            best = linprog(-wanted / wanted.max(), walls, np.ones(len(walls)), bounds=(-1e6, 1e6))
            heights = np.abs(slopes @ best.x)
            if heights.max() < 1.001:
                return wanted @ best.x / np.sqrt(shots)
            chosen = np.union1d(chosen, np.argsort(-heights)[:200:20])

    def _bound_of_sum(self, truth, slopes):
        """The root of the goals' summed variances, by Torsney's multiplicative algorithm.

        It is a true lower bound, however far the weights still are from the best.
        """
        slopes = slopes.reshape(len(slopes), -1, len(truth))
        wanted = np.diag(
            [x * (name in self.spec["design"]["goal"]) for name, x in self.sizes(truth).items()]
        )
        weights, kept = np.full(len(slopes), 1 / len(slopes)), slopes

        def pulls(slopes):
            return ((slopes @ solved) ** 2).sum(axis=(1, 2))

        for _ in range(1000):
            flat = (kept * np.sqrt(weights)[:, None, None]).reshape(-1, len(truth))
            solved = np.linalg.solve(flat.T @ flat + 1e-12 * np.eye(len(truth)), wanted)
            weights = weights * np.sqrt(pulls(kept))
            weights, kept = (
                x[weights > 1e-9 * weights.max()] for x in (weights / weights.sum(), kept)
            )
        return np.trace(wanted @ solved) / np.sqrt(pulls(slopes).max())

    def signal(self, truth, experiment):
        given = {"t": experiment.t, "theta": experiment.theta, **experiment.settings}
        return self.p0(truth, **{name: given[name] for name in self.grid})

    def measure(self, truth, experiment, rng):
        return rng.binomial(experiment.shots, np.clip(self.signal(truth, experiment), 0, 1))

    def outcome(self, truth, experiment, rng):
        return {"zeros": self.measure(truth, experiment, rng)}

    def run(self, seed, outstanding=1, experiments=None):
        """A closed loop that asks for so many experiments at a time, and then answers them all."""
        rng, experiments = np.random.default_rng([seed, 1]), experiments or self.experiments
        truth, estimator = self.draw_truth(rng), Estimator(self.spec | {"seed": seed})
        for start in range(0, experiments, outstanding):
            count = min(outstanding, experiments - start)
            for experiment in [estimator.suggest(self.shots) for _ in range(count)]:
                estimator.observe(experiment, **self.outcome(truth, experiment, rng))
        return estimator, truth


class Counted(Calibration):
    """`p0` gives the probabilities of 0, 1 and 2."""

    def deviation(self, signal):
        return np.sqrt(signal)

    def outcome(self, truth, experiment, rng):
        counts = rng.multinomial(experiment.shots, self.signal(truth, experiment))
        return {"counts": dict(zip("012", counts, strict=True))}


class Resonator(Calibration):
    """`p0` gives I and Q. Its gain is of any size, and one shot's noise is half of that."""

    def draw_truth(self, rng):
        return {
            "f0": _draw(self.free["f0"], rng),
            "width": rng.choice([-1, 1]) * 10 ** rng.uniform(-0.3, 0.7),
            "delay": rng.uniform(-0.4, 0.4),
            "depth": rng.uniform(0.4, 0.9),
            "skew": rng.uniform(-0.5, 0.5),
            "size": 1.0,
            "phase": rng.uniform(1, 7),
        }

    def deviation(self, signal):
        return 0.5

    def outcome(self, truth, experiment, rng):
        point = rng.normal(self.signal(truth, experiment), 0.5 / np.sqrt(experiment.shots))
        return {"value": complex(*point) * 10 ** (-truth["phase"])}


@dataclass(frozen=True)
class ReadOut(Calibration):
    """A qubit whose shots are points of two clouds, `separation` deviations apart, averaged.

    The truth comes from the prior of the `qubit`, which has errors of preparation.
    """

    qubit: Calibration | None = None
    levels: tuple = (2.1e-3 - 0.4e-3j, 1.8e-3 + 0.1e-3j)
    separation: float = 4.0

    @classmethod
    def of(cls, name, outcome="iq", **more):
        qubit, spec = PLAIN[name], tomllib.loads(template(name, outcome)) | {"robust": False}
        return cls(spec, qubit.p0, qubit.grid, qubit=qubit, **more)

    def with_levels(self):
        """The same, for a lab that knows its clouds, and learns the errors of preparation."""
        given = {f"level{n}_i": x.real for n, x in enumerate(self.levels)}
        given |= {f"level{n}_q": x.imag for n, x in enumerate(self.levels)}
        return replace(self, spec=self.spec | {"prior": self.qubit.spec["prior"] | given})

    def draw_truth(self, rng):
        return self.qubit.draw_truth(rng)

    def outcome(self, truth, experiment, rng):
        (zero, one), shots = self.levels, experiment.shots
        share = self.measure(truth, experiment, rng) / shots
        if self.spec["outcome"] == "photons":
            return {"photons": rng.poisson(shots * (3 + 17 * share))}
        noise = complex(*rng.normal(size=2)) / self.separation / np.sqrt(shots)
        point = one + (zero - one) * (share + noise)
        return {"value": point if self.spec["outcome"] == "iq" else point.imag}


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


def _drag(x, t, beta):
    turned = x["rate"] * (beta - x["beta0"]) * t
    return x["offset"] + x["amplitude"] * np.exp(-t / x["lifetime"]) * np.cos(turned)


def _interleaved(x, t, interleaved):
    survival = (1 - 2 * x["error"]) ** t * (1 - 2 * x["gate_error"]) ** (t * interleaved)
    return x["offset"] + x["amplitude"] * survival


def _leakage(x, t):
    steady = x["leak"] / (x["leak"] + x["seep"])
    inside = 1 - steady + steady * (1 - x["leak"] - x["seep"]) ** t
    zero = x["offset"] * inside + x["amplitude"] * ((1 - x["leak"]) * (1 - 2 * x["error"])) ** t
    return np.array([zero, inside - zero, 1 / (1 - x["floor"]) - inside]) * (1 - x["floor"])


def _arc(x, flux, drive):
    tuning = np.sqrt(np.abs(np.cos(np.pi * (flux - x["sweet_spot"]) / x["period"])))
    return _line(x | {"f0": (x["f_max"] + 200) * tuning - 200}, drive)


def cross_resonance(x, t, control, basis):
    """From the target's state vector."""
    a, b, c = (x[f"I{axis}"] + (1 - 2 * control) * x[f"Z{axis}"] for axis in "XYZ")
    rate = np.sqrt(a * a + b * b + c * c)
    cos, sin = np.cos(rate * (t + x["t0"])), np.sin(rate * (t + x["t0"])) / rate
    up, down = cos - 1j * c * sin, -1j * (a + 1j * b) * sin
    overlaps = [(up + down) / np.sqrt(2), (up - 1j * down) / np.sqrt(2), up]
    plus = np.abs(np.select([basis == axis for axis in "xyz"], overlaps)) ** 2
    return x["e1"] + (1 - x["e0"] - x["e1"]) * plus


def _notch(x, frequency):
    detuning = frequency - x["f0"]
    dip = x["depth"] * np.exp(1j * x["skew"]) / (1 + 2j * detuning / x["width"])
    point = x["size"] * np.exp(1j * (x["phase"] - 2 * np.pi * x["delay"] * detuning)) * (1 - dip)
    return np.array([point.real, point.imag])


_BOTH = np.array([0.0, 1.0])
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
    "resonator": (_notch, {"frequency": np.linspace(6985, 7015, 3001)}),
    "drag": (_drag, {"t": np.arange(1.0, 51), "beta": np.linspace(-1.5, 1.5, 1201)}),
    "interleaved_rb": (_interleaved, {"t": _whole(100000), "interleaved": _BOTH}),
    "leakage_rb": (_leakage, {"t": _whole(100000)}),
    "zz": (
        lambda x, t, theta, control: _ramsey(x | {"f": x["f"] + control * x["zz"]}, t, theta),
        {"t": _times(0.016, 3000, 200), "theta": _PHASES, "control": _BOTH},
    ),
    "flux_arc": (
        _arc,
        {"flux": np.linspace(-0.15, 0.15, 31), "drive": np.linspace(4750, 5060, 3101)},
        150,
    ),
    "cross_resonance": (
        cross_resonance,
        {"t": np.linspace(0.05, 0.6, 276), "control": _BOTH, "basis": ["x", "y", "z"]},
        300,
    ),
}
_KINDS = {"resonator": Resonator, "leakage_rb": Counted}
TEMPLATES = {
    name: _KINDS.get(name, Calibration)(tomllib.loads(template(name)), *instrument)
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
