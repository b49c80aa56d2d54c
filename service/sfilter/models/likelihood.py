"""A signal under a law and its noise: the probability of rows, for many particles at once.

Positions are (d, n), one contiguous row a parameter. Learned noise and rates of drift, which
the signal does not depend on, take the last of them.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from sfilter.kernels.blocks import chained_sum, tabulate
from sfilter.kernels.compiler import BLOCK, compile_expression
from sfilter.kernels.expression import constant, evaluate, variable
from sfilter.kernels.interruption import checkpoint, with_checkpoints
from sfilter.kernels.weights import normalise
from sfilter.models.signal import CompiledSignal, Signal
from sfilter.outcomes import shots
from sfilter.outcomes.law import Law, Noise
from sfilter.outcomes.rows import Rows, grouped
from sfilter.outcomes.special import log_mixture
from sfilter_api.values import Floats

_FIRST_SHOTS = 128
# In evaluations of one row for one particle: about a tenth of a second.
_BETWEEN_CHECKPOINTS = 2**24

# From positions and weights to the results of `normalise`, after one row.
Update = Callable[[Floats, Floats], tuple[Floats, float, float]]


class Comparison(NamedTuple):
    """Rows beside the signal at one point. `genuine` is the probability of being no junk."""

    measured: Floats
    signal: Floats
    precision: Floats
    genuine: Floats


class Likelihood:
    """Any law, with the entries of `[noise]` that are `fixed` and those that are `learned`."""

    def __init__(
        self,
        signal: Signal,
        law: Law,
        fixed: Mapping[str, float],
        learned: Sequence[str],
        dimension: int,
    ) -> None:
        self.signal = signal
        self.law = law
        self.fixed = fixed
        self.learned = learned
        self.signal_dimension = dimension - len(learned)
        self.is_noisy = any(name in learned or fixed.get(name) for name in ("outliers", "scatter"))
        self.has_free_spread = any(name in learned for name in ("scatter", "sigma"))
        self._compile()

    def _compile(self) -> None:
        terms = {name: constant(size) for name, size in self.fixed.items()}
        noise = Noise.of(terms | {name: variable(name) for name in self.learned}, constant(0))
        total = genuine = self.law.log_density(variable("signal"), noise)
        if not noise.outliers.equals(0):
            junk = self.law.log_junk(variable("signal"), noise)
            total = log_mixture(noise.outliers, junk, genuine)
        self._log_genuine_odds = genuine - total
        slots = [*[""] * self.signal_dimension, *self.learned, "signal"]
        self._kernel = compile_expression(total, slots, self.law.columns)

    def log_likelihood(self, positions: Floats, rows: Rows) -> Floats:
        """The sum (n,) over the rows, but for `log_constant`; −inf rules a particle out."""
        checkpoint()
        size = positions.shape[1]
        if size * len(rows) <= _BETWEEN_CHECKPOINTS or not isinstance(self.signal, CompiledSignal):
            return self._summed(positions, rows)
        # A kernel cannot be stopped, so it gets a share at a time. Whole blocks keep every bit.
        step = BLOCK * max(1, _BETWEEN_CHECKPOINTS // (BLOCK * len(rows)))
        shares = (positions[:, start : start + step].copy() for start in range(0, size, step))
        return np.concatenate([self._summed(each, rows) for each in with_checkpoints(shares)])

    def _summed(self, positions: Floats, rows: Rows) -> Floats:
        if isinstance(self.signal, CompiledSignal):
            signal, law = self.signal.kernel[:2], self._kernel[:2]
            return chained_sum(signal, rows.settings, law, rows.outcomes, rows.powers, positions)
        total = np.zeros(positions.shape[1])
        for index in np.flatnonzero(rows.powers).tolist():
            row = rows[index : index + 1]
            extended = np.vstack([positions, self.signal(positions, row.settings)])
            total += row.powers * tabulate(self._kernel, extended, row.outcomes)[0]
        return np.where(total < np.inf, total, -np.inf)

    def log_constant(self, outcomes: Sequence[float]) -> float:
        """What `log_likelihood` leaves out of one row, since no particle changes it."""
        return 0.0

    def update(self, row: Rows) -> Update:
        """Bayes' rule for one row."""
        return lambda positions, weights: normalise(self.multiplied(row, positions, weights)[0])

    def multiplied(self, row: Rows, positions: Floats, weights: Floats) -> tuple[Floats, bool]:
        """Weight × likelihood (n,) for one row, and whether that is given as a logarithm."""
        with np.errstate(divide="ignore"):
            return np.log(weights) + self.log_likelihood(positions, row), True

    def deviance(self, position: Floats, log_likelihood: float, rows: Rows) -> float:
        """Of the genuine rows, at one point (d,) with this log likelihood."""
        measured, signal, precision, genuine = self.compare(position, rows)
        deviances = genuine * precision * self.law.unit_deviance(measured, signal)
        return float(rows.powers @ deviances)

    def merged(self, rows: Rows) -> Rows:
        """The same likelihood in fewer rows, by rising t: equal rows become one."""
        if not len(rows):
            return rows
        order, starts = grouped(np.hstack([rows.settings, rows.outcomes]))
        firsts = rows[order[starts]]
        return Rows(firsts.settings, firsts.outcomes, np.add.reduceat(rows.powers[order], starts))

    def first_powers(self, rows: Rows) -> Floats:
        """How much of each row a table's fit takes in at first sight."""
        return np.ones(len(rows))

    def noise(self, position: Floats) -> Noise[float]:
        """At one point (d,)."""
        learned = zip(self.learned, position[self.signal_dimension :].tolist(), strict=True)
        return Noise.of({**self.fixed, **dict(learned)}, 0.0)

    def compare(self, position: Floats, rows: Rows) -> Comparison:
        """At one point (d,). The rows' powers are not applied."""
        law, noise, measured = self.law, self.noise(position), self.law.measured(rows.outcomes)
        signal = self.signal(position[:, None].copy(), rows.settings)[:, 0]
        signal = law.inside(np.where(np.isfinite(signal), signal, measured))
        genuine = np.ones(len(rows))
        if noise.outliers:
            values = dict(zip(law.columns, rows.outcomes.T, strict=True)) | noise._asdict()
            log_odds = evaluate(self._log_genuine_odds, values | {"signal": signal})
            genuine = (1 - noise.outliers) * np.exp(log_odds)
        return Comparison(measured, signal, law.precision(rows.outcomes, signal, noise), genuine)


class ShotLikelihood(Likelihood):
    """The binomial law without noise, under which the rows of one setting add up."""

    def _compile(self) -> None:
        pass

    def _summed(self, positions: Floats, rows: Rows) -> Floats:
        if isinstance(self.signal, CompiledSignal):
            address, constants, _ = self.signal.kernel
            return shots.log_likelihood(
                address, constants, positions, rows.settings, rows.outcomes, rows.powers
            )
        total = np.zeros(positions.shape[1])
        for index, (zeros, ones) in enumerate((rows.outcomes.T * rows.powers).T.tolist()):
            if zeros + ones > 0:
                p0 = self.signal(positions, rows.settings[index : index + 1])[0]
                shots.add_logarithms(total, p0, zeros, ones)
        return total

    def log_constant(self, outcomes: Sequence[float]) -> float:
        zeros, ones = outcomes
        return math.lgamma(zeros + ones + 1) - math.lgamma(zeros + 1) - math.lgamma(ones + 1)

    def update(self, row: Rows) -> Update:
        signal, settings, ((zeros, ones),) = self.signal, row.settings, row.outcomes.tolist()
        if isinstance(signal, CompiledSignal):
            return partial(shots.reweight_by_kernel, *signal.kernel[:2], settings, zeros, ones)
        return lambda positions, weights: shots.reweight(
            weights, signal(positions, settings)[0], zeros, ones
        )

    def multiplied(self, row: Rows, positions: Floats, weights: Floats) -> tuple[Floats, bool]:
        if not isinstance(self.signal, CompiledSignal):
            return super().multiplied(row, positions, weights)
        (address, constants, _), ((zeros, ones),) = self.signal.kernel, row.outcomes.tolist()
        return shots.multiplied(address, constants, row.settings, zeros, ones, positions, weights)

    def deviance(self, position: Floats, log_likelihood: float, rows: Rows) -> float:
        return 2 * (shots.perfect_fit(rows.outcomes, rows.powers) - log_likelihood)

    def merged(self, rows: Rows) -> Rows:
        if not len(rows):
            return rows
        order, starts = grouped(rows.settings)
        counts = np.add.reduceat((rows.outcomes * rows.powers[:, None])[order], starts)
        return Rows(rows.settings[order[starts]], counts, np.ones(len(starts)))

    def first_powers(self, rows: Rows) -> Floats:
        return _FIRST_SHOTS / np.maximum(self.law.shots(rows.outcomes), _FIRST_SHOTS)
