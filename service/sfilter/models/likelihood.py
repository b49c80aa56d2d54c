"""A signal under a law and its noise: the probability of rows, for many particles at once.

Positions are (d, n), one contiguous row a parameter. Learned noise and rates of drift, which
the signal does not depend on, take the last of them.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from sfilter.kernels.blocks import load
from sfilter.kernels.compiler import BLOCK, Kernel, compile_expression
from sfilter.kernels.expression import Expression, constant, evaluate, variable
from sfilter.kernels.interruption import checkpoint, with_checkpoints
from sfilter.kernels.native import call_kernel, compiled, log
from sfilter.models.signal import CompiledSignal, FunctionSignal, Signal
from sfilter.outcomes import shots
from sfilter.outcomes.law import Law, Noise, column
from sfilter.outcomes.rows import Rows, grouped
from sfilter.outcomes.special import log_mixture
from sfilter_api.values import Floats

_FIRST_SHOTS = 128
# In evaluations of one row for one particle: about a tenth of a second.
_BETWEEN_CHECKPOINTS = 2**24
_POWER, _SUM, _PRODUCT = column("power"), variable("running.sum"), variable("running.product")


class Comparison(NamedTuple):
    """Rows beside the signal (c, m) at one point, both `aligned` with its noise.

    `genuine` (m,) is the chance of being no junk.
    """

    measured: Floats
    signal: Floats
    precision: Floats
    genuine: Floats


class Likelihood:
    """Any law, with the entries of `[noise]` that are `fixed` and those that are `learned`.

    `levels` are the readout's, each a parameter or a constant.
    """

    def __init__(
        self,
        signal: Signal,
        law: Law,
        fixed: Mapping[str, float],
        learned: Sequence[str],
        parameters: Sequence[str],
        levels: Sequence[Expression] = (),
    ) -> None:
        self.levels, self._parameters = levels, parameters
        self.signal = signal
        self.law = law
        self.fixed = fixed
        self.learned = learned
        self.signal_dimension = len(parameters) - len(learned)
        self.is_noisy = any(name in learned or fixed.get(name) for name in ("outliers", "scatter"))
        self.has_free_spread = any(name in learned for name in ("scatter", "sigma"))
        self._is_function = isinstance(signal, FunctionSignal)
        self._fixed_noise = Noise.of(fixed, 0.0)
        self._has_axis = bool(levels) and "projection" in (*learned, *fixed)
        values = [each.name for each in signal.components] if self._is_function else []
        slots = [*parameters, *values, _SUM.name, _PRODUCT.name]
        inputs = [*signal.settings, *(column(x).name for x in law.columns), _POWER.name]
        self._kernels: list[Kernel] = [compile_expression(x, slots, inputs) for x in self._steps()]
        (add, add_constants, _), *others = self._kernels
        multiply, multiply_constants, _ = others[0] if others else (0, add_constants, None)
        self._code = add, add_constants, multiply, multiply_constants

    def _steps(self) -> list[Expression]:
        """What one row does to the running sum and, if it can, to the running product."""
        return [_SUM + _POWER * self._log_densities(self.signal.components)[1]]

    @cached_property
    def _noise_terms(self) -> Noise[Expression]:
        terms = {name: constant(size) for name, size in self.fixed.items()}
        terms |= {name: variable(name) for name in self.learned}
        return Noise.of(terms, constant(0), self.levels if self._has_axis else ())

    def _log_densities(self, signal: Sequence[Expression]) -> tuple[Expression, Expression]:
        """Of a genuine row, and of any."""
        noise = self._noise_terms
        genuine = self.law.log_density(signal, noise)
        if noise.outliers.equals(0):
            return genuine, genuine
        return genuine, log_mixture(noise.outliers, self.law.log_junk(signal, noise), genuine)

    def log_likelihood(self, positions: Floats, rows: Rows) -> Floats:
        """The sum (n,) over the rows, but for `log_constant`; −inf rules a particle out."""
        checkpoint()
        size, count = positions.shape[1], len(rows.powers)
        if self._is_function:
            total = np.zeros(size)
            for row in (rows[index : index + 1] for index in np.flatnonzero(rows.powers).tolist()):
                extended = np.vstack([positions, self.signal(positions, row.settings)[:, 0]])
                total += _summed(*self._code, extended, row.settings, row.outcomes, row.powers)
            return total
        if size * count <= _BETWEEN_CHECKPOINTS or size <= BLOCK:
            return _summed(*self._code, positions, rows.settings, rows.outcomes, rows.powers)
        # A kernel cannot be stopped, so it gets a share at a time.
        step = BLOCK * max(1, _BETWEEN_CHECKPOINTS // (BLOCK * count))
        shares = (positions[:, start : start + step].copy() for start in range(0, size, step))
        return np.concatenate([self.log_likelihood(x, rows) for x in with_checkpoints(shares)])

    def with_signal(self, components: Sequence[Expression], names: Sequence[str]) -> Self:
        """The same law and noise for another signal, of parameters that come before the noise."""
        parameters = [*names, *self.learned]
        signal = CompiledSignal(components, parameters, self.signal.settings[2:])
        return type(self)(signal, self.law, self.fixed, self.learned, parameters, self.levels)

    @cached_property
    def constant(self) -> Self:
        """The same for a constant signal, whose components come before all the parameters."""
        names = [f"level.{number}" for number in range(len(self.signal.components))]
        own = self._parameters[: self.signal_dimension]
        return self.with_signal([variable(name) for name in names], [*names, *own])

    def log_constant(self, outcomes: Sequence[float]) -> float:
        """What `log_likelihood` leaves out of one row, since no particle changes it."""
        return 0.0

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

    def noise(self, position: Floats) -> Noise[Any]:
        """At one point (d,), or at several (d, n)."""
        if not (self.learned or self._has_axis):
            return self._fixed_noise
        learned = zip(self.learned, position[self.signal_dimension :], strict=True)
        levels = [
            position[self._parameters.index(x.name)] if x.name else x.value
            for x in self._noise_terms.levels
        ]
        return Noise.of({**self.fixed, **dict(learned)}, 0.0, levels)

    def aligned(self, positions: Floats, settings: Floats, noise: Noise[Any]) -> Floats:
        """The signal (c, m, n), on the axes along which this noise is independent."""
        return self.law.aligned(self.signal(positions, settings), noise)

    def compare(self, position: Floats, rows: Rows) -> Comparison:
        """At one point (d,). The rows' powers are not applied."""
        signal = self.signal(position[:, None].copy(), rows.settings)[:, :, 0]
        return self.compared(signal, self.noise(position), rows.columns)

    def compared(self, signal: Floats, noise: Noise[Any], columns: Floats) -> Comparison:
        """For a signal (c, m) and columns (j, m); or for (c, m, n) and (j, m, 1)."""
        law, measured = self.law, self.law.measured(columns)
        signal = law.inside(np.where(np.isfinite(signal), signal, measured))
        genuine = np.ones(signal.shape[1:])
        if "outliers" in self.learned or self.fixed.get("outliers"):
            log_genuine, log_any = self._log_densities(self._signal_columns)
            ratios = self._evaluated(log_genuine - log_any, signal, noise, columns)
            genuine = (1 - noise.outliers) * np.exp(ratios)
        measured, signal = law.aligned(measured, noise), law.aligned(signal, noise)
        return Comparison(measured, signal, law.precision(columns, signal, noise), genuine)

    def log_junk(self, position: Floats, rows: Rows) -> float:
        """The log probability of the rows if they were all junk, with `log_constant`."""
        junk = self.law.log_junk(self._signal_columns, self._noise_terms)
        signal = self.law.inside(self.signal(position[:, None].copy(), rows.settings)[:, :, 0])
        signal = np.where(np.isfinite(signal), signal, self.law.measured(rows.columns))
        return float(self._evaluated(junk, signal, self.noise(position), rows.columns).sum())

    @cached_property
    def _signal_columns(self) -> list[Expression]:
        return [column(f"signal.{number}") for number in range(len(self.signal.components))]

    def _evaluated(
        self, root: Expression, signal: Floats, noise: Noise[Any], columns: Floats
    ) -> Floats:
        terms = [*map(column, self.law.columns), *self._signal_columns]
        values = {x.name: value for x, value in zip(terms, [*columns, *signal], strict=True)}
        values |= {x.name: value for x, value in zip(self.levels, noise.levels, strict=False)}
        return evaluate(root, values | noise._asdict())

    def level(self, position: Floats, rows: Rows) -> Floats:
        """The mean (c,) of what the rows measured, with the noise of one point (d,)."""
        _, _, precision, genuine = self.compare(position, rows)
        weights = rows.powers * genuine * precision.min(axis=0) + 1e-300
        return self.law.inside(self.law.measured(rows.columns) @ (weights / weights.sum()))

    def deviances(self, position: Floats, rows: Rows) -> Floats:
        """Of each row (m,), as far as it is genuine, at one point (d,)."""
        measured, signal, precision, genuine = self.compare(position, rows)
        each = (precision * self.law.unit_deviance(measured, signal)).sum(axis=0)
        return np.asarray(rows.powers * genuine * each)


class ShotLikelihood(Likelihood):
    """The binomial law without noise, under which the rows of one setting add up."""

    def _steps(self) -> list[Expression]:
        (p0,) = self.signal.components
        return [_SUM + _POWER * shots.log_probability(p0), _PRODUCT * shots.probability(p0)]

    def log_constant(self, outcomes: Sequence[float]) -> float:
        zeros, ones = outcomes
        return math.lgamma(zeros + ones + 1) - math.lgamma(zeros + 1) - math.lgamma(ones + 1)

    def merged(self, rows: Rows) -> Rows:
        if not len(rows):
            return rows
        order, starts = grouped(rows.settings)
        counts = np.add.reduceat((rows.outcomes * rows.powers[:, None])[order], starts)
        return Rows(rows.settings[order[starts]], counts, np.ones(len(starts)))

    def first_powers(self, rows: Rows) -> Floats:
        return _FIRST_SHOTS / np.maximum(self.law.shots(rows.columns), _FIRST_SHOTS)


@compiled
def _summed(
    add: int,
    add_constants: Floats,
    multiply: int,
    multiply_constants: Floats,
    positions: Floats,
    settings: Floats,
    outcomes: Floats,
    powers: Floats,
) -> Floats:
    """Run the kernels of `_steps` over the rows; `multiply` may be 0. A sum with a NaN is −inf."""
    (dimension, size), first = positions.shape, settings.shape[1]
    inputs = np.empty((len(powers), first + outcomes.shape[1] + 1))
    factors = np.zeros(len(powers), np.int64)
    for row in range(len(powers)):
        for place in range(inputs.shape[1] - 1):
            inputs[row, place] = (
                settings[row, place] if place < first else outcomes[row, place - first]
            )
        inputs[row, -1], zeros, ones = powers[row], outcomes[row, 0], outcomes[row, -1]
        is_whole = powers[row] == 1 and zeros == int(zeros) and ones == int(ones)
        if multiply and is_whole and zeros + ones <= shots.FEW_SHOTS:
            factors[row] = zeros + ones
    block, out = np.zeros((dimension + 2, BLOCK)), np.empty(size)
    total, product = block[dimension], block[dimension + 1]
    product[:] = 1.0
    for start in range(0, size, BLOCK):
        count, waiting = load(block, positions, start), 0
        total[:] = 0.0
        for row in range(len(powers)):
            if factors[row]:
                call_kernel(multiply, block, multiply_constants, inputs[row], count, product)
                waiting += factors[row]
            elif powers[row] > 0:
                call_kernel(add, block, add_constants, inputs[row], count, total)
            is_full = waiting + shots.FEW_SHOTS > shots.SHOTS_PER_LOGARITHM
            if is_full or (waiting and row == len(powers) - 1):
                for i in range(BLOCK):
                    total[i] += log(product[i])
                    product[i] = 1.0
                waiting = 0
        result = out[start:]
        for i in range(count):
            result[i] = total[i] if total[i] < math.inf else -math.inf
    return out
