"""Problems of a real lab: many modes, narrow lines and many parameters, in plain numpy."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sfilter import Estimator
from sfilter_api.values import Floats

Truth = dict[str, float]
UNIT = {"uniform": [0, 1]}
SHOTS = 100
EXPERIMENTS = 100


@dataclass(frozen=True)
class LabProblem:
    """`p0(truth, t, theta)` is the instrument. With `settings` (t, theta), it records a table."""

    spec: dict[str, Any]
    p0: Callable[[Truth, Any, Any], Any]
    settings: tuple[Any, Any] | None = None

    @property
    def frequencies(self) -> list[str]:
        return [x for x in self.spec["prior"] if x.rstrip("0123456789") in ("E", "lambda", "f")]

    def draw_truth(self, rng: np.random.Generator) -> Truth:
        prior = self.spec["prior"]
        truth = {name: _draw(each, rng) for name, each in prior.items()}
        weights = [name for name in prior if name[0] == "w" and name[1:].isdigit()]
        simplex = rng.dirichlet(np.ones(len(weights) + 1))
        return truth | dict(zip(weights, simplex.tolist(), strict=False))

    def table(self, truth: Truth, rng: np.random.Generator) -> dict[str, Floats]:
        assert self.settings is not None
        t, theta = (each.ravel() for each in np.broadcast_arrays(*self.settings))
        zeros = rng.binomial(SHOTS, self.p0(truth, t, theta))
        return {"t": t, "theta": theta, "shots": np.full(len(t), SHOTS), "zeros": zeros}

    def close_loop(self, estimator: Estimator, truth: Truth, rng: np.random.Generator) -> None:
        for _ in range(EXPERIMENTS):
            experiment = estimator.suggest(SHOTS)
            p0 = np.clip(self.p0(truth, experiment.t, experiment.theta), 0, 1)
            estimator.observe(experiment, zeros=rng.binomial(SHOTS, p0))


def _draw(prior: dict[str, list[float]], rng: np.random.Generator) -> float:
    if "uniform" in prior:
        return rng.uniform(*prior["uniform"])
    return float(np.exp(rng.uniform(*np.log(prior["log_uniform"]))))


def _between(low: float, high: float) -> dict[str, list[float]]:
    return {"uniform": [low, high]}


def _numbered(stem: str, count: int, prior: dict[str, Any] = UNIT) -> dict[str, Any]:
    return {f"{stem}{number}": prior for number in range(1, count + 1)}


def _values(truth: Truth, stem: str) -> list[float]:
    return [value for name, value in truth.items() if name.rstrip("0123456789") == stem]


def _weighted(truth: Truth, terms: list[Any]) -> Any:
    weights = _values(truth, "w")
    return sum(w * term for w, term in zip([*weights, 1 - sum(weights)], terms, strict=True))


def _live(model: str, prior: dict[str, Any], p0: Callable[..., Any]) -> LabProblem:
    return LabProblem({"model": model, "prior": prior, "design": {"t_max": 1000}}, p0)


def _spectrum(count: int) -> LabProblem:
    def p0(x: Truth, t: float, theta: float) -> Any:
        return _weighted(x, [np.cos((e - theta) * t / 2) ** 2 for e in _values(x, "E")])

    return _live("spectrum", _numbered("E", count) | _numbered("w", count - 1), p0)


def _five_levels(x: Truth, t: float, theta: float) -> Any:
    return (5 + abs(1 + np.exp(-1j * np.array(_values(x, "lambda")) * t).sum()) ** 2) / 30


def _three_frequencies(x: Truth, t: float, theta: float) -> Any:
    signal = _weighted(x, [np.cos(2 * np.pi * f * t + theta) for f in _values(x, "f")])
    return 0.5 + x["amplitude"] * np.exp(-t / x["T2"]) * signal


MANY_MODES = {
    **{f"spectrum{count}": _spectrum(count) for count in (3, 4, 5)},
    "rge5": _live("rge", _numbered("lambda", 4), _five_levels),
    "ramsey3": _live(
        "ramsey",
        _numbered("f", 3)
        | _numbered("w", 2)
        | {"T2": _between(20, 200), "amplitude": _between(0.3, 0.5)},
        _three_frequencies,
    ),
}


def _formula(p0: str, prior: dict[str, Any], **more: Any) -> dict[str, Any]:
    return {"model": "formula", "p0": p0, "prior": prior, **more}


def _terms(template: str, count: int) -> str:
    return " + ".join(template.replace("#", str(number)) for number in range(1, count + 1))


SCAN = 4500.0, 5500.0
BASELINE = 0.95


def line(depth: float, offset: Any) -> Any:
    return depth / (1 + (offset / 0.5) ** 2)


def three_lines(depths: tuple[float, float, float], step: float) -> LabProblem:
    def p0(x: Truth, t: Any, theta: Any) -> Any:
        centres = _values(x, "f")
        return BASELINE - sum(line(a, theta - f) for a, f in zip(depths, centres, strict=True))

    dips = (f" - {a}/(1 + ((theta - f{j})/0.5)**2)" for j, a in enumerate(depths, 1))
    spec = _formula(f"{BASELINE}{''.join(dips)}", _numbered("f", 3, _between(*SCAN)))
    return LabProblem(spec, p0, (0.0, np.arange(SCAN[0], SCAN[1] + step / 2, step)))


def _two_decays(x: Truth, t: Any, theta: Any) -> Any:
    return x["floor"] + x["a1"] * np.exp(-t / x["T1"]) + x["a2"] * np.exp(-t / x["T2"])


def _chirp(x: Truth, t: Any, theta: Any) -> Any:
    angle = 2 * np.pi * (x["f"] * t + x["k"] * t**2) + x["phi"]
    return x["b"] + x["a"] * np.exp(-((t / x["T"]) ** 2)) * np.cos(angle)


def _triplet(x: Truth, t: Any, theta: Any) -> Any:
    lines = (x["f"] - x["A"], x["f"], x["f"] + x["A"])
    signal = sum(np.cos(2 * np.pi * f * t + theta) for f in lines) / 3
    return x["b"] + x["a"] * np.exp(-t / x["T"]) * signal


def _four_lines(x: Truth, t: Any, theta: Any) -> Any:
    parts = zip(_values(x, "a"), _values(x, "f"), _values(x, "g"), strict=True)
    return 0.9 - sum(a * np.exp(-(((theta - f) / g) ** 2)) for a, f, g in parts)


def _three_tones(x: Truth, t: Any, theta: Any) -> Any:
    parts = zip(*(_values(x, stem) for stem in ("a", "T", "f", "phi")), strict=True)
    return 0.5 + sum(a * np.exp(-t / T) * np.cos(2 * np.pi * f * t + phi) for a, T, f, phi in parts)


_TURN = _between(-np.pi, np.pi)
_LEVELS = {"a": _between(0.2, 0.4), "b": _between(0.45, 0.55)}

OTHERS = {
    "two decays": LabProblem(
        _formula(
            "floor + " + _terms("a#*exp(-t/T#)", 2),
            {"floor": _between(0, 0.1)}
            | _numbered("a", 2, _between(0.1, 0.45))
            | _numbered("T", 2, {"log_uniform": [1, 300]}),
        ),
        _two_decays,
        (np.geomspace(0.1, 1000, 80), 0.0),
    ),
    "chirp": LabProblem(
        _formula(
            "b + a*exp(-(t/T)**2)*cos(2*pi*(f*t + k*t**2) + phi)",
            {"f": _between(-1, 1), "k": _between(-0.01, 0.01), "phi": _TURN, "T": _between(10, 60)}
            | _LEVELS,
            periodic=["phi"],
        ),
        _chirp,
        (np.linspace(0, 40, 160), 0.0),
    ),
    "hyperfine triplet": LabProblem(
        _formula(
            "b + a*exp(-t/T)*(cos(2*pi*(f - A)*t + theta) + cos(2*pi*f*t + theta)"
            " + cos(2*pi*(f + A)*t + theta))/3",
            {"f": _between(-5, 5), "A": _between(0.5, 3), "T": _between(2, 20)} | _LEVELS,
        ),
        _triplet,
    ),
    "four lines": LabProblem(
        _formula(
            f"0.9 - ({_terms('a#*exp(-((theta - f#)/g#)**2)', 4)})",
            _numbered("f", 4, _between(0, 200))
            | _numbered("a", 4, _between(0.05, 0.2))
            | _numbered("g", 4, _between(1, 4)),
        ),
        _four_lines,
        (0.0, np.linspace(0, 200, 201)),
    ),
    "three tones": LabProblem(
        _formula(
            "0.5 + " + _terms("a#*exp(-t/T#)*cos(2*pi*f#*t + phi#)", 3),
            _numbered("f", 3)
            | _numbered("a", 3, _between(0.03, 0.16))
            | _numbered("T", 3, {"log_uniform": [10, 100]})
            | _numbered("phi", 3, _TURN),
            periodic=["phi1", "phi2", "phi3"],
        ),
        _three_tones,
        (np.linspace(0, 50, 126), 0.0),
    ),
}

# Only the product of a drive's amplitude and its coupling can be measured.
RIDGE = LabProblem(
    _formula(
        "0.05 + 0.9*cos(drive*coupling*t/2)**2",
        {"drive": _between(0.5, 2), "coupling": _between(0.2, 1.5)},
    ),
    lambda x, t, theta: 0.05 + 0.9 * np.cos(x["drive"] * x["coupling"] * t / 2) ** 2,
    (np.linspace(0.5, 30, 60), 0.0),
)
