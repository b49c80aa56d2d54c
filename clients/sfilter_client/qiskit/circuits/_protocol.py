"""What phase estimation and gap estimation have in common, and their answers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from sfilter_api.errors import InvalidInputError
from sfilter_api.values import Estimate, Floats, Peak
from sfilter_client.qiskit.circuits._evolutions import (
    Evolution,
    ExactEvolution,
    RepeatedCircuit,
    SteppedEvolution,
)
from sfilter_client.qiskit.circuits._hamiltonians import HamiltonianLike
from sfilter_client.qiskit.circuits._template import Template

# Up to this many radians, float64 holds a phase to about 1e-4.
_LONGEST_PHASE = 1e12
# Enough for eleven digits, which stays well above the rounding of the exact eigenvalues.
_MOST_FRINGES = 1e9


@dataclass(frozen=True, slots=True)
class Quantity:
    """An eigenvalue, a population or a gap. `exact` is given when the system is small."""

    name: str
    value: float
    std: float
    exact: float | None = None


@dataclass(frozen=True, slots=True)
class Answer:
    """One spectrum that fits the counts, and the posterior probability of its `modes` modes."""

    probability: float
    modes: int
    quantities: tuple[Quantity, ...]

    def __getitem__(self, name: str) -> Quantity:
        return {quantity.name: quantity for quantity in self.quantities}[name]


class Protocol(ABC):
    """A family of circuits on one system, and the likelihood that they follow."""

    name: ClassVar[str]
    model: ClassVar[str]
    shots: ClassVar[int]
    max_shots: ClassVar[int]
    _ancillas: ClassVar[int]
    # The widest window, in radians a step, in which no two energies give the same counts.
    _alias_free: ClassVar[float]

    def __init__(
        self, system: "Evolution | HamiltonianLike", window: Sequence[float] | None
    ) -> None:
        evolution = system if isinstance(system, Evolution) else ExactEvolution(system)
        self.evolution = evolution.fitted(controlled=bool(self._ancillas))
        self.window = self.evolution.window if window is None else _checked_window(window)
        self.qubits = self.evolution.qubits + self._ancillas
        self.width = self.window[1] - self.window[0]

    def _refuse_aliasing(self) -> None:
        evolution = self.evolution
        if not isinstance(evolution, SteppedEvolution):
            return
        widest = self._alias_free / evolution.dt
        if self.width <= widest * (1 + 1e-12):
            return
        problem = (
            f"steps of {evolution.dt:.4g} cannot tell apart energies that span {self.width:.4g}"
        )
        narrower = f"give a window narrower than {widest:.4g}"
        if isinstance(evolution, RepeatedCircuit):
            # Here dt only names the unit of time, so a shorter one would not help.
            raise InvalidInputError("window", f"{problem}; {narrower}")
        shorter = f"use steps below {self._alias_free / self.width:.4g}"
        raise InvalidInputError("dt", f"{problem}; {shorter}, or {narrower}")

    @property
    @abstractmethod
    def energies(self) -> tuple[str, ...]:
        """The names of the parameters that are energies."""

    @property
    def shift_bound(self) -> float:
        """The most by which a product formula moves a result. Error bars do not include it."""
        if not isinstance(self.evolution, SteppedEvolution):
            return 0
        return self.evolution.shift_bound(controlled=bool(self._ancillas))

    @abstractmethod
    def prior(self) -> dict[str, Any]: ...

    @abstractmethod
    def template(self) -> Template: ...

    @abstractmethod
    def rows(self, t: float, theta: float, shots: int, rng: np.random.Generator) -> Floats:
        """The template's parameters: one row for all shots, or one row for each."""

    @abstractmethod
    def exact_modes(self) -> list[dict[str, float]]:
        """Every numbering of the true energies, or nothing where they are not known."""

    @abstractmethod
    def _quantities(self, peak: Peak) -> list[Quantity]: ...

    def describe(self) -> str:
        """Text that differs between any two protocols whose counts must not be mixed."""
        return f"{self.name} by {self.evolution.describe()}"

    def caution(self) -> str | None:
        """What to tell the user before any shot is spent, if the model cannot fit."""
        return None

    def answers(self, estimate: Estimate) -> list[Answer]:
        """The spectrum of each of the estimate's answers, the most probable first."""
        return [
            Answer(answer.weight, answer.multiplicity, tuple(self._quantities(answer)))
            for answer in estimate.answers
        ]

    def design(self) -> dict[str, Any]:
        if isinstance(self.evolution, SteppedEvolution):
            dt = self.evolution.dt
            limits = {"t_min": dt, "t_step": dt, "t_max": dt * self.evolution.max_depth}
        else:
            largest = max(map(abs, self.window + self.evolution.window))
            limits = {"t_max": min(_MOST_FRINGES / self.width, _LONGEST_PHASE / largest)}
        # It needs fewer experiments than PGH, and experiments are what is paid for.
        return {"strategy": "information", **limits}

    def noise_prior(self) -> dict[str, Any]:
        prior: dict[str, Any] = {"contrast": {"uniform": [0.2, 1]}, "bias": {"normal": [0, 0.03]}}
        if isinstance(self.evolution, SteppedEvolution):
            prior["decay"] = {"log_uniform": [1e-4 / self.evolution.dt, 2 / self.evolution.dt]}
        return prior

    def noisy_model(self) -> dict[str, str]:
        """The spec's keys that name the likelihood of a noisy backend."""
        return {"model": self.model}

    def on_grid(self, t: float) -> tuple[int, float]:
        """The number of steps nearest to t, and the time that they really take."""
        if not isinstance(self.evolution, SteppedEvolution):
            return 0, t
        repeats = min(max(round(t / self.evolution.dt), 1), self.evolution.max_depth)
        return repeats, repeats * self.evolution.dt


def moments(peak: Peak, names: Sequence[str]) -> tuple[Floats, Floats]:
    """The mean and covariance of some of an answer's parameters."""
    columns = [list(peak.mean).index(name) for name in names]
    return np.array([peak.mean[name] for name in names]), peak.covariance[np.ix_(columns, columns)]


def spread(mapping: Floats, covariance: Floats) -> Floats:
    """The standard deviations of linear combinations."""
    return np.asarray(np.sqrt(np.diag(mapping @ covariance @ mapping.T).clip(min=0)))


def _checked_window(window: Sequence[float]) -> tuple[float, float]:
    try:
        low, high = map(float, window)
    except (TypeError, ValueError):
        raise InvalidInputError("window", "must be two numbers, low and high") from None
    if not -math.inf < low < high < math.inf:
        raise InvalidInputError("window", f"[{low:g}, {high:g}] is empty, reversed or not finite")
    return low, high
