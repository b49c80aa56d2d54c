"""Eigenvalues by a Hadamard test on a state that need not be an eigenstate."""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import permutations
from typing import Any

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import ParameterVector
from qiskit.quantum_info import Statevector

from sfilter_api.errors import InvalidInputError
from sfilter_api.values import Floats, Peak
from sfilter_client.qiskit._errors import check_count
from sfilter_client.qiskit.circuits._evolutions import (
    Evolution,
    ExactEvolution,
    RepeatedCircuit,
    SteppedEvolution,
    describe_circuit,
)
from sfilter_client.qiskit.circuits._hamiltonians import HamiltonianLike
from sfilter_client.qiskit.circuits._protocol import Protocol, Quantity, moments, spread
from sfilter_client.qiskit.circuits._rotations import add_multiplexer, multiplexer_angles, wrapped
from sfilter_client.qiskit.circuits._states import StateLike, preparation
from sfilter_client.qiskit.circuits._template import REGISTER, Template

MAX_EIGENVALUES = 8
_FAINT = 1e-6


class PhaseEstimation(Protocol):
    """P(0) = Σⱼ wⱼ·cos²((Eⱼ − theta)·t/2), over the eigenvalues that the state populates.

    `state` is all zeros unless given. The populations wⱼ are learned unless `weights` gives
    them. `window` replaces the norm bound as the range of the prior.
    """

    name = "phase"
    model = "spectrum"
    shots = 32
    max_shots = 1_000_000
    _ancillas = 1
    _alias_free = 2 * math.pi

    def __init__(
        self,
        system: "Evolution | HamiltonianLike",
        state: "StateLike | None" = None,
        *,
        eigenvalues: int | None = None,
        weights: Sequence[float] | None = None,
        window: Sequence[float] | None = None,
    ) -> None:
        super().__init__(system, window)
        self._refuse_aliasing()
        qubits, levels = self.evolution.qubits, self.evolution.levels
        self._state = preparation("0" * qubits if state is None else state, qubits, levels)
        if levels < 2**qubits and Statevector(self._state).probabilities()[levels:].sum() > _FAINT:
            raise InvalidInputError("state", f"reaches outside the system's {levels} levels")
        if eigenvalues is None:
            eigenvalues = 2 if weights is None else len(weights)
        check_count("eigenvalues", eigenvalues, min(levels, MAX_EIGENVALUES))
        self._count = eigenvalues
        self._weights = None if weights is None else _checked_weights(weights, eigenvalues)

    @property
    def energies(self) -> tuple[str, ...]:
        return tuple(f"E{j + 1}" for j in range(self._count))

    def describe(self) -> str:
        return f"{super().describe()} from {describe_circuit(self._state)}"

    def prior(self) -> dict[str, Any]:
        prior: dict[str, Any] = {name: {"uniform": list(self.window)} for name in self.energies}
        for j in range(self._count - 1):
            known = self._weights
            prior[f"w{j + 1}"] = {"uniform": [0, 1]} if known is None else float(known[j])
        return prior

    def design(self) -> dict[str, Any]:
        # Here a goal needs fewer experiments still. For gap estimation it needs more.
        return super().design() | {"theta": "energy", "goal": list(self.energies)}

    @property
    def _learns_mixing(self) -> bool:
        # With more eigenvalues, the parameters would be too many to learn.
        return self._count == 2 and isinstance(self.evolution, SteppedEvolution)

    def noise_prior(self) -> dict[str, Any]:
        prior = super().noise_prior()
        if self._learns_mixing:
            # The contrast is extrapolated to no steps at all, which can take it above 1.
            prior["contrast"] = {"uniform": [0.2, 1.2]}
            prior["mixing1"], prior["mixing2"] = {"normal": [0, 0.5]}, {"normal": [0, 0.5]}
        return prior

    def noisy_model(self) -> dict[str, str]:
        """An error that moves the system between eigenstates turns the phase of each line.

        Left out of the model, that pulls the energies together. It is of the order of the decay
        in one step, which is therefore the unit of `mixing1` and `mixing2`.
        """
        if not self._learns_mixing:
            return super().noisy_model()
        assert isinstance(self.evolution, SteppedEvolution)
        lines = " + ".join(
            f"{weight}*cos((E{j} - theta)*t)"
            f" + mixing{j}*decay*{self.evolution.dt}*sin((E{j} - theta)*t)"
            for j, weight in ((1, "w1"), (2, "(1 - w1)"))
        )
        p0 = f"(1 + contrast*exp(-decay*t)*({lines}))/2 + bias"
        return {"model": "formula", "p0": f"min(max({p0}, 0), 1)"}

    def template(self) -> Template:
        evolution, ancilla = self.evolution, self.evolution.qubits
        before = QuantumCircuit(ancilla + 1).compose(self._state, range(ancilla))
        before.h(ancilla)
        after = QuantumCircuit(QuantumRegister(ancilla + 1, "q"), ClassicalRegister(1, REGISTER))
        if isinstance(evolution, ExactEvolution):
            after.compose(before, inplace=True)
            after.unitary(evolution.to_eigenbasis, range(ancilla))
            # The way back from the eigenbasis and the last CX cannot change the outcome.
            angles = list(ParameterVector("a", 2**ancilla))
            add_multiplexer(after, "rz", angles, range(ancilla), ancilla, last_cx=False)
        else:
            after.rz(ParameterVector("a", 1)[0], ancilla)
        after.h(ancilla)
        after.measure(ancilla, 0)
        if isinstance(evolution, SteppedEvolution):
            return evolution.controlled_steps().between(before, after)
        return Template(after)

    def rows(self, t: float, theta: float, shots: int, rng: np.random.Generator) -> Floats:
        evolution = self.evolution
        if isinstance(evolution, ExactEvolution):
            return multiplexer_angles(wrapped((theta - evolution.energies[None]) * t))
        assert isinstance(evolution, SteppedEvolution)
        return wrapped(np.array([[(theta - evolution.offset) * t]]))

    @cached_property
    def _populated(self) -> dict[float, float]:
        """The population of each distinct eigenvalue that has one, in rising order."""
        if self.evolution.eigensystem is None:
            return {}
        energies, vectors = self.evolution.eigensystem
        if isinstance(self.evolution, RepeatedCircuit):
            period = 2 * math.pi / self.evolution.dt
            energies = energies - period * np.round((energies - np.mean(self.window)) / period)
        shares = np.abs(vectors.conj().T @ Statevector(self._state).data[: len(energies)]) ** 2
        distinct: dict[float, float] = {}
        level = -math.inf
        for energy, share in sorted(zip(energies.tolist(), shares.tolist(), strict=True)):
            if energy - level > 1e-12 * max(map(abs, self.evolution.window)):
                level = energy
            distinct[level] = distinct.get(level, 0) + share
        return {energy: share for energy, share in distinct.items() if share > _FAINT}

    def caution(self) -> str | None:
        populated = self._populated
        if any(not self.window[0] <= energy <= self.window[1] for energy in populated):
            return "the state populates an eigenvalue outside the window"
        if populated and len(populated) != self._count:
            shares = ", ".join(f"{share:.2g}" for share in sorted(populated.values())[::-1][:8])
            return (
                f"the model has {self._count} eigenvalues but the state populates "
                f"{len(populated)} (populations {shares}); set the number of eigenvalues to match"
            )
        return None

    def exact_modes(self) -> list[dict[str, float]]:
        if len(self._populated) != self._count:
            return []
        return [
            dict(zip(self.energies, order, strict=True)) for order in permutations(self._populated)
        ]

    def _sorted(self, peak: Peak) -> tuple[Floats, Floats]:
        """Means and errors of the rising energies, then of any populations that are learned."""
        count = self._count
        learned = [f"w{j + 1}" for j in range(count - 1) if f"w{j + 1}" in peak.mean]
        mean, covariance = moments(peak, [*self.energies, *learned])
        order = np.argsort(mean[:count])
        mapping = np.eye(len(mean))
        if not learned:
            return mean[order], spread(mapping[order], covariance)
        # The last population is what the others leave.
        mapping = np.vstack([mapping, -mapping[count:].sum(axis=0)])
        mean = np.append(mean, 1 - mean[count:].sum())
        order = np.concatenate([order, count + order])
        return mean[order], spread(mapping[order], covariance)

    def _quantities(self, peak: Peak) -> list[Quantity]:
        mean, std = self._sorted(peak)
        populated, found = self._populated, mean[: self._count]
        exact: list[float | None] = [None] * len(mean)
        if populated:
            partners = list(populated)
            if len(partners) != self._count:
                partners = [partners[np.abs(np.subtract(partners, e)).argmin()] for e in found]
            exact = [*partners, *(populated[energy] for energy in partners)]
        names = [*self.energies, *(f"w{j + 1}" for j in range(self._count))]
        return list(map(Quantity, names, mean.tolist(), std.tolist(), exact))


def _checked_weights(weights: Sequence[float], count: int) -> Floats:
    try:
        given = np.asarray(weights, dtype=float)
    except (TypeError, ValueError):
        raise InvalidInputError("weights", "must be numbers") from None
    if given.shape != (count,) or not ((given > 0) & (given < np.inf)).all():
        raise InvalidInputError("weights", f"must be {count} numbers above 0, one an eigenvalue")
    return np.asarray(given / given.sum())
