"""Exact probabilities of the circuits that a closed loop submits, and a scripted session."""

from dataclasses import replace

import numpy as np
from qiskit_aer import AerSimulator

from sfilter_api.values import Estimate, Experiment, Progress
from sfilter_client.qiskit import Budget

# Four different, unequally spaced levels; the state 00 populates two of them.
HAMILTONIAN = "0.3*ZI + 0.2*XX + 0.12*IZ + 0.05*ZZ + 0.1*II"
_STATE_VECTORS = AerSimulator(method="statevector", max_parallel_threads=1)


def submitted(loop, t, theta=0.0, shots=1):
    return loop._program.pub(Experiment(1, t, theta, shots), np.random.default_rng(0))


def probabilities_of_zero(pub):
    """By state vector, for each row of parameters."""
    gates, measured = pub.circuit.copy(), []
    for index in reversed(range(len(gates))):
        if gates.data[index].name == "measure":
            measured.append(gates.find_bit(gates.data.pop(index).qubits[0]).index)
    gates.save_probabilities(measured)
    rows = pub.parameter_values.as_array(gates.parameters)
    binds = dict(zip(gates.parameters, rows.T.tolist(), strict=True))
    result = _STATE_VECTORS.run(gates, shots=1, parameter_binds=[binds]).result()
    return np.array([result.data(row)["probabilities"][0] for row in range(len(rows))])


def spectrum_likelihood(matrix, state, t, theta):
    energies, vectors = np.linalg.eigh(matrix)
    weights = np.abs(vectors.conj().T @ state) ** 2
    return weights @ np.cos((energies - theta) * t / 2) ** 2


def rge_likelihood(energies, t):
    d = len(energies)
    return (d + abs(np.exp(-1j * np.asarray(energies) * t).sum()) ** 2) / (d * (d + 1))


class ScriptedSession:
    """Suggests the same settings again and again, and keeps what it is told."""

    def __init__(self, t, theta=0.0, shots=1, seed=0):
        self.spec = {"seed": seed, "shots": shots}
        self.history = []
        self._latest = Experiment(0, t, theta, shots)

    def suggest(self):
        self._latest = replace(self._latest, id=self._latest.id + 1)
        return self._latest

    def observe_many(self, observations):
        self.history += observations
        return Progress(len(self.history))

    def outstanding(self):
        return []

    def estimate(self):
        shots = sum(observation.shots for observation in self.history)
        return Estimate(len(self.history), shots, 0.0, 0.0, 0.0, (), {}, ())


def zeros_of(loop, steps, *, batch=1, **settings):
    session = ScriptedSession(**settings)
    loop.run(session, Budget(steps), batch=batch)
    return np.array([observation.zeros for observation in session.history])
