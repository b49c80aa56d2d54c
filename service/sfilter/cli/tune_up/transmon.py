"""A simulated transmon: a master equation on three levels, read through an RLC circuit.

Times are in µs and frequencies in MHz. A density matrix is a row of 9 numbers, in the frame of the
latest drive, and a superoperator acts on it from the left.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import cache, reduce

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm
from scipy.optimize import brentq, minimize_scalar

from sfilter.cli.tune_up.pulses import Cliffords, Points, Program, Pulse, Tone, Wait
from sfilter_api.values import Floats

Matrix = NDArray[np.complex128]

_PULSE, _SLICES, _READOUT = 0.010, 48, 0.5
_LEVELS, _ONE = np.arange(3), np.eye(3)
_LOWER = np.diag(np.sqrt([1.0, 2.0]), 1)
_X, _Y = _LOWER + _LOWER.T, 1j * (_LOWER.T - _LOWER)
# The photons between the two levels of each element of a density matrix, and its populations.
_ORDERS, _DIAGONAL = np.subtract.outer(_LEVELS, _LEVELS).ravel(), [0, 4, 8]
# The slow noise holds still for a shot. It is averaged over these multiples of its width.
_OFFSETS = np.linspace(-4, 4, 101)
_WEIGHTS = np.exp(-(_OFFSETS**2) / 2) / np.exp(-(_OFFSETS**2) / 2).sum()


class Transmon:
    """A random device. `shots` counts all that it has played."""

    def __init__(self, seed: int) -> None:
        self._rng = np.random.default_rng([seed, 1])
        draw, self.shots = self._rng.uniform, 0
        self.resonator, self._linewidth = draw(6992, 7008), draw(1, 3)
        self._pull = self._linewidth * draw(0.4, 0.8)
        self._coupling, self._mismatch = draw(0.6, 0.9), draw(-0.3, 0.3)
        self._gain = 10 ** draw(-4, 2) * np.exp(1j * draw(0, 2 * np.pi))
        self._delay, self._noise = draw(0.03, 0.3), draw(0.08, 0.13) * self._coupling

        self.frequency, self.anharmonicity = draw(4955, 5045), draw(-300, -200)
        down, heat, dephasing = 1 / draw(30, 150), draw(0.01, 0.04), 1 / draw(40, 200)
        self._slow = draw(0.002, 0.008) * _OFFSETS[:, None]
        jumps = (down, _LOWER), (down * heat, _LOWER.T), (2 * dephasing, np.diag(_LEVELS))
        self._loss: Matrix = np.sum([rate * _dissipator(jump) for rate, jump in jumps], axis=0)
        self._thermal = np.diag(heat**_LEVELS / np.sum(heat**_LEVELS)).ravel().astype(complex)

        # The drive: rad/µs at full scale, the amplifier's limit, and a skew like DRAG's, in ns.
        self._strength = np.pi / _PULSE / draw(0.25, 0.6)
        self._saturation, self._skew = draw(1.8, 3.5), draw(-0.1, 0.1)
        self._latest = Pulse(self.frequency, 0)
        self._propagator, self._walk = cache(self._propagated), cache(self._walked)
        self._idle = cache(lambda frame, time: expm(self._generator(frame, 0) * time))

    def play(self, program: Program, readout: float, shots: int) -> Points:
        self.shots += shots
        if pulses := [x for x in program if isinstance(x, Pulse | Cliffords)]:
            self._latest = pulses[0] if isinstance(pulses[0], Pulse) else pulses[0].x90
        levels = self._rng.choice(3, shots, p=self.populations(program))
        noise = self._rng.normal(size=(2, shots)) * self.noise
        return np.asarray(self.points(readout)[levels] + noise[0] + 1j * noise[1])

    @property
    def noise(self) -> float:
        """Of one shot, in each quadrature."""
        return float(self._noise * abs(self._gain))

    def points(self, readout: float) -> Points:
        """For each level, the transmission of a feed line that a series RLC circuit shunts."""
        resonance = self.resonator - self._pull * np.array([0, 1, 1.8])
        reactance = (readout**2 - resonance**2) / (readout * self._linewidth)
        # In units of half the line's impedance, which a mismatch makes complex.
        shunt = (1 + 1j * reactance) / (self._coupling * np.exp(1j * self._mismatch)) - 1
        cable = np.exp(-2j * np.pi * readout * self._delay)
        return np.asarray(self._gain * cable * shunt / (1 + shunt))

    def populations(self, program: Program) -> Floats:
        """Halfway through the readout."""
        states, frame = np.tile(self._thermal, (len(_OFFSETS), 1)), self.frequency
        drift = _turn(np.pi * self._slow * _PULSE)
        for step in [*program, Wait(_READOUT / 2)]:
            match step:
                case Pulse(frequency=frame):
                    states = (states * drift) @ self._propagator(step).T * drift
                case Wait(time):
                    states = states @ self._idle(frame, time).T
                    states *= _turn(2 * np.pi * self._slow * time)
                case Tone(frame, amplitude):
                    states[:] = self._steady_state(frame, amplitude)
                case Cliffords(count, x90):
                    states[:] = self._benchmarked(_WEIGHTS @ states, count, x90)
        found = np.maximum((_WEIGHTS @ states)[_DIAGONAL].real, 0)
        return np.asarray(found / found.sum())

    def truth(self, goal: str) -> float:
        """Of one of the script's goals, for the pulse that began the latest program."""
        truths: dict[str, Callable[[], float]] = {
            "f_resonator": lambda: self.resonator,
            "f_line": lambda: self.frequency,
            "pi_drive": lambda: self.best_amplitude(self._latest),
            "anharmonicity": lambda: self.anharmonicity,
            "f_qubit": lambda: self.frequency,
            "T1": self.relaxation_time,
            "beta0": lambda: self.best_beta(self._latest),
            "pulse_error": lambda: self.angle_error(self._latest),
            "clifford_error": lambda: self.clifford_errors(self._latest)[0],
            "leak": lambda: self.clifford_errors(self._latest)[1],
        }
        return float(truths[goal]())

    def relaxation_time(self) -> float:
        """To 1/e, after 0 and 1 have changed places. Level 2 makes it no pure exponential."""
        rates, settled = (
            self._loss[np.ix_(_DIAGONAL, _DIAGONAL)].real,
            self._thermal[_DIAGONAL].real,
        )
        excess = settled[[1, 0, 2]] - settled
        return float(brentq(lambda t: expm(rates * t)[0] @ excess / excess[0] - 1 / np.e, 0, 1e4))

    def best_amplitude(self, x90: Pulse) -> float:
        """The first at which two such pulses leave the least in 0."""

        def left(amplitude: float) -> float:
            return float(self.populations(2 * [replace(x90, amplitude=amplitude)])[0])

        linear = np.pi / _PULSE / self._strength
        return float(minimize_scalar(left, bounds=(0.7 * linear, 1.4 * linear)).x)

    def best_beta(self, x90: Pulse) -> float:
        """At which a π pulse and its inverse leave no turn about y."""

        def turn(beta: float) -> float:
            there, back = (self._propagator(replace(x90, beta=beta, phase=x)) for x in (0, np.pi))
            return float((back @ back @ there @ there)[1, 0].real)

        return float(brentq(turn, 0, 0.8, xtol=1e-6))

    def angle_error(self, x90: Pulse) -> float:
        """Of two such pulses, from the eigenvalues of the states that hardly leak."""
        values, vectors = np.linalg.eig(self._propagator(x90))
        inside = np.argsort(np.linalg.norm(vectors[[0, 1, 3, 4]], axis=0))[-4:]
        return float(2 * np.angle(values[inside]).max() - np.pi)

    def clifford_errors(self, x90: Pulse) -> tuple[float, float]:
        """The mean infidelity of a Clifford, and its mean leakage."""
        inside, real = [0, 1, 3, 4], _cliffords(self._propagator(x90))
        channel = np.mean(_ideal_cliffords().conj().swapaxes(1, 2) @ real, axis=0)
        leak = channel[8, [0, 4]].real.mean()
        fidelity = (channel[inside, inside].sum().real / 2 + 1 - leak) / 3
        return float(1 - fidelity), float(leak)

    def _hamiltonian(self, frame: float, drive: complex | Points) -> Matrix:
        """For each complex amplitude that is sent to the amplifier."""
        sent = np.asarray(drive)[..., None, None]
        rabi = self._strength * sent / np.hypot(1, np.abs(sent) / self._saturation)
        energies = (self.frequency - frame) * _LEVELS + self.anharmonicity * (_LEVELS == 2)
        return np.asarray(2 * np.pi * np.diag(energies) + (rabi.real * _X + rabi.imag * _Y) / 2)

    def _generator(self, frame: float, amplitude: float) -> Matrix:
        energy = self._hamiltonian(frame, amplitude)
        return np.asarray(self._loss - 1j * (np.kron(energy, _ONE) - np.kron(_ONE, energy.T)))

    def _steady_state(self, frame: float, amplitude: float) -> Matrix:
        equations = self._generator(frame, amplitude)
        equations[0] = _ONE.ravel()
        return np.asarray(np.linalg.solve(equations, np.eye(9)[0]), complex)

    def _propagated(self, pulse: Pulse) -> Matrix:
        if pulse.phase:
            turn = _turn(pulse.phase)
            return turn[:, None] * self._propagator(replace(pulse, phase=0.0)) / turn
        angles, step = 2 * np.pi * (np.arange(_SLICES) + 0.5) / _SLICES, _PULSE / _SLICES
        slope = np.pi / (1000 * _PULSE) * np.sin(angles)
        shape = np.sin(angles / 2) ** 2 + 1j * (pulse.beta + self._skew) * slope
        energies, bases = np.linalg.eigh(
            self._hamiltonian(pulse.frequency, pulse.amplitude * shape)
        )
        unitaries = bases * np.exp(-1j * step * energies)[:, None] @ bases.conj().swapaxes(1, 2)
        slices = _conjugation(unitaries) @ expm(self._loss * step)
        return np.asarray(reduce(np.matmul, slices[::-1]))

    def _benchmarked(self, state: Matrix, count: int, x90: Pulse) -> Matrix:
        """The mean over all sequences, from a state for each Clifford that they may amount to."""
        states = np.zeros(24 * 9, complex)
        states[:9] = state
        for bit in range(count.bit_length()):
            if count >> bit & 1:
                states = self._walk(x90, bit) @ states
        inverses = _cliffords(self._propagator(x90))[_products().argmin(axis=0)]
        return np.asarray(np.einsum("gij,gj->i", inverses, states.reshape(24, 9)))

    def _walked(self, x90: Pulse, bit: int) -> Matrix:
        """2**bit random Cliffords, as one matrix on those states."""
        if bit:
            return self._walk(x90, bit - 1) @ self._walk(x90, bit - 1)
        walk = np.zeros((24, 9, 24, 9), complex)
        walk[_products(), :, np.arange(24), :] = _cliffords(self._propagator(x90))[:, None] / 24
        return walk.reshape(24 * 9, -1)


def _turn(angle: float | Floats) -> Matrix:
    """The diagonal of a turn about z, as a faster qubit would make."""
    return np.asarray(np.exp(-1j * angle * _ORDERS))


def _conjugation(unitaries: Matrix) -> Matrix:
    return np.asarray(np.einsum("nij,nkl->nikjl", unitaries, unitaries.conj()).reshape(-1, 9, 9))


def _dissipator(jump: NDArray[np.number]) -> Matrix:
    square = jump.T @ jump
    return np.asarray(
        np.kron(jump, jump) - (np.kron(square, _ONE) + np.kron(_ONE, square)) / 2, complex
    )


def _cliffords(x90: Matrix) -> Matrix:
    """All 24, the identity first, each as Z·X90·Z·X90·Z with angles in quarter turns."""
    poles = [(0, 2, x) for x in (2, 3, 0, 1)] + [(0, 0, x) for x in range(4)]
    equator = itertools.product(range(4), [1], range(4))
    turns = ([np.diag(_turn(x * np.pi / 2)) for x in each] for each in (*poles, *equator))
    return np.array([last @ x90 @ middle @ x90 @ first for first, middle, last in turns])


@cache
def _ideal_cliffords() -> Matrix:
    x90 = expm(-0.25j * np.pi * np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0]]))
    return _cliffords(_conjugation(x90[None])[0])


@cache
def _products() -> NDArray[np.intp]:
    """The Clifford that [g, h] makes, h first."""
    group = _ideal_cliffords()[:, [0, 1, 3, 4]][:, :, [0, 1, 3, 4]]
    overlaps = np.einsum("gij,hjk,pik->ghp", group, group, group.conj())
    return np.asarray(overlaps.real.argmax(axis=2))
