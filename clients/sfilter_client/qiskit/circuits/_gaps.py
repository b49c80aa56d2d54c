"""Randomized gap estimation: energy differences with no ancilla and no start state."""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import permutations
from typing import Any

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import ParameterVector

from sfilter_api.errors import InvalidInputError
from sfilter_api.values import Floats, Peak
from sfilter_client.qiskit.circuits import _rotations as rotations
from sfilter_client.qiskit.circuits._evolutions import (
    Evolution,
    ExactEvolution,
    RepeatedCircuit,
    SteppedEvolution,
)
from sfilter_client.qiskit.circuits._hamiltonians import HamiltonianLike
from sfilter_client.qiskit.circuits._protocol import Protocol, Quantity, moments, spread
from sfilter_client.qiskit.circuits._template import REGISTER, Template

MAX_LEVELS = 8
_EASY_LEVELS = 4


class GapEstimation(Protocol):
    """Prepare a random state, evolve, undo the preparation, and count returns to all zeros.

    P(0) = (d + |tr exp(−iHt)|²)/(d(d + 1)) for d levels. The counts fix the gaps between
    neighbouring levels, but not whether they read upwards or downwards. `window` replaces the
    norm bound as the range that holds every energy; only its width matters.
    """

    name = "rge"
    model = "rge"
    shots = 16
    max_shots = 10_000  # each is a circuit of its own
    _ancillas = 0
    _alias_free = math.pi

    def __init__(
        self, system: "Evolution | HamiltonianLike", *, window: Sequence[float] | None = None
    ) -> None:
        super().__init__(system, window)
        if self.evolution.levels > MAX_LEVELS:
            raise InvalidInputError(
                "hamiltonian",
                f"gap estimation learns every level and takes at most {MAX_LEVELS}, but the system "
                f"has {self.evolution.qubits} qubits; use phase estimation (sfilter run phase)",
            )
        self._refuse_aliasing()

    @property
    def energies(self) -> tuple[str, ...]:
        return tuple(f"lambda{j}" for j in range(1, self.evolution.levels))

    @property
    def shift_bound(self) -> float:
        # Both ends of a gap may move.
        return 2 * super().shift_bound

    def prior(self) -> dict[str, Any]:
        # Only from exactly zero is the mirror image a symmetry, and so the same answer.
        return {name: {"uniform": [0.0, self.width]} for name in self.energies}

    def template(self) -> Template:
        qubits = self.evolution.qubits
        state_size = 2 * (2**qubits - 1)
        angles = list(ParameterVector("a", state_size + 2**qubits - 1))
        before = QuantumCircuit(qubits)
        rotations.add_state(before, angles[:state_size])
        after = QuantumCircuit(QuantumRegister(qubits, "q"), ClassicalRegister(qubits, REGISTER))
        if isinstance(self.evolution, ExactEvolution):
            # A uniformly random state is as random in the eigenbasis, so it is drawn there.
            after.compose(before, inplace=True)
            after.barrier()
            rotations.add_diagonal(after, angles[state_size:])
            after.barrier()
        after.compose(before.inverse(), inplace=True)
        after.measure(range(qubits), range(qubits))
        if isinstance(self.evolution, SteppedEvolution):
            return self.evolution.steps().between(before, after)
        return Template(after)

    def rows(self, t: float, theta: float, shots: int, rng: np.random.Generator) -> Floats:
        # Counts are binomial only if every shot has a state of its own.
        evolution = self.evolution
        states = rotations.haar_states(rng, shots, evolution.levels, evolution.qubits)
        rows = rotations.state_angles(states)
        if isinstance(evolution, ExactEvolution):
            phases = rotations.wrapped((evolution.energies[0] - evolution.energies) * t)
            return np.hstack([rows, np.tile(rotations.diagonal_angles(phases), (shots, 1))])
        return rows

    @cached_property
    def _exact_levels(self) -> Floats:
        """In rising order from zero."""
        assert self.evolution.eigensystem is not None
        levels = np.sort(self.evolution.eigensystem[0])
        if isinstance(self.evolution, RepeatedCircuit):
            # Eigenphases lie on a circle: cut it where it is emptiest.
            period = 2 * math.pi / self.evolution.dt
            lowest = np.diff(levels, prepend=levels[-1] - period).argmax()
            return np.sort((levels - levels[lowest]) % period)
        return np.asarray(levels - levels[0])

    def caution(self) -> str | None:
        if self._exact_levels[-1] > self.width:
            return "the spectrum is wider than the window"
        if (levels := self.evolution.levels) > _EASY_LEVELS:
            return (
                f"{levels} levels give {2 * math.factorial(levels - 1):,} equivalent modes and a "
                "faint signal, so the run may not converge; phase estimation scales better"
            )
        return None

    def exact_modes(self) -> list[dict[str, float]]:
        upright = self._exact_levels
        return [
            dict(zip(self.energies, order, strict=True))
            for levels in (upright, upright[-1] - upright[::-1])
            for order in permutations(levels[1:].tolist())
        ]

    def _quantities(self, peak: Peak) -> list[Quantity]:
        mean, covariance = moments(peak, self.energies)
        to_levels = np.vstack([np.zeros(len(mean)), np.eye(len(mean))])
        to_gaps = np.diff(to_levels[np.argsort(to_levels @ mean)], axis=0)
        found, std = to_gaps @ mean, spread(to_gaps, covariance)
        gaps = np.diff(self._exact_levels)
        exact = min(gaps, gaps[::-1], key=lambda order: float(np.linalg.norm(order - found)))
        names = [f"gap{j + 1}" for j in range(len(gaps))]
        return list(map(Quantity, names, found.tolist(), std.tolist(), exact.tolist()))
