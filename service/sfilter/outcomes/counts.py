"""Several outcomes a shot: a row's counts by label are multinomial.

With `scatter`, each row draws its own probabilities from a Dirichlet distribution, as the binomial
law does from a beta one. A junk row is equally likely to hold any counts.

The checks and the design treat the counts as independent Poisson ones. That gives the same χ²,
deviance and Fisher information (Baker, 1994), with one degree of freedom too many in each row.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np

from sfilter.kernels.expression import Expression, apply, constant
from sfilter.outcomes.binomial import NEGLIGIBLE, SLACK, Binomial, concentration
from sfilter.outcomes.law import FEW_SHOTS, Columns, Law, Noise, Quadratic, Repeats, column
from sfilter.outcomes.photons import Photons
from sfilter.outcomes.special import at_least, log, log_rising
from sfilter_api import scalars
from sfilter_api.errors import InvalidInputError, unknown_name
from sfilter_api.limits import MAX_SHOTS
from sfilter_api.readings import Reading
from sfilter_api.values import Floats, Observation, Prediction

# Probabilities whose sum is further from 1 rule their particle out.
SUM_TOLERANCE = 1e-6


class Counts(Law):
    name = "counts"
    fields = ("counts",)
    default_shots = None
    levels = ()
    signal_range = Binomial.signal_range
    noise_limits = Binomial.noise_limits
    variance_function = Photons.variance_function
    constraints = 1

    def __init__(self, labels: Sequence[str] = ()) -> None:
        self.components = tuple(labels)
        self.columns = (*(f"count.{number}" for number in range(len(labels))), "shots")
        *self._counts, self._shots = map(column, self.columns)

    def checked(self, reading: Reading) -> dict[str, Any]:
        if reading.counts is None:
            raise InvalidInputError("counts", "is required")
        counts = dict.fromkeys(self.components, 0)
        for label, count in scalars.table("counts", reading.counts).items():
            if label not in counts:
                raise InvalidInputError("counts", unknown_name("label", label, counts))
            counts[label] = scalars.bounded(f"counts.{label}", count, 0, MAX_SHOTS)
        if not 1 <= (shots := sum(counts.values())) <= MAX_SHOTS:
            raise InvalidInputError("counts", f"must sum to from 1 to {MAX_SHOTS} (got {shots})")
        if reading.shots is not None and self.checked_shots(reading) != shots:
            raise InvalidInputError("counts", f"sum to {shots}, but shots is {reading.shots}")
        return {"shots": shots, "counts": counts}

    def outcomes(self, observation: Observation) -> tuple[float, ...]:
        assert observation.counts is not None
        return *observation.counts.values(), observation.shots

    def planned(self, shots: int, latest: Floats) -> tuple[float, ...]:
        return *(0 for _ in self.components), shots

    def split(self, value: Any) -> tuple[Any, ...]:
        if not isinstance(value, Mapping) or value.keys() != {*self.components}:
            reason = f"must return a dict with the labels {', '.join(self.components)}"
            raise InvalidInputError("likelihood", reason)
        return tuple(value[label] for label in self.components)

    def joined(self, components: Floats) -> Prediction:
        return dict(zip(self.components, components, strict=True))

    def most_noise(self, name: str, largest_signal: Callable[[], float]) -> float:
        return Binomial().most_noise(name, largest_signal)

    def possible(self, signal: Sequence[Expression]) -> list[Expression]:
        inverse = 1 / _total(clipped := super().possible(signal))
        return [each * inverse for each in clipped]

    def log_density(self, signal: Sequence[Expression], noise: Noise[Expression]) -> Expression:
        pairs = list(
            zip(self._counts, (at_least(p, NEGLIGIBLE, SLACK) for p in signal), strict=True)
        )
        orderings = _log_factorial(self._shots) - _total([*map(_log_factorial, self._counts)])
        if noise.scatter.equals(0):
            drawn = _total([count * log(p) for count, p in pairs])
        else:
            size = concentration(noise.scatter)
            drawn = _total([log_rising(size * p, count) for count, p in pairs])
            drawn -= log_rising(size, self._shots)
        excess = apply("abs", _total(signal) - 1)
        return apply("if_below", excess, SUM_TOLERANCE, orderings + drawn, math.nan)

    def log_junk(self, signal: Sequence[Expression], noise: Noise[Expression]) -> Expression:
        return _log_factorial(self._shots) - log_rising(constant(len(signal)), self._shots)

    def measured(self, columns: Columns) -> Floats:
        return np.asarray(columns[:-1] / columns[-1])

    def variance(self, columns: Columns, noise: Noise[float]) -> Quadratic:
        return 0.0, (1 + 4 * noise.scatter**2 * (columns[-1] - 1)) / columns[-1], 0.0

    unit_deviance = Photons.unit_deviance
    inside = Binomial.inside
    spreads = Binomial.spreads

    def deviance_moments(self, precision: Floats, signal: Floats) -> tuple[Floats, Floats]:
        """A label's count is binomial. Summed over its values where few are likely."""
        mean, shots = 1 - signal, np.maximum(np.rint(precision), 1)
        few = (shots <= FEW_SHOTS) | (shots * signal < FEW_SHOTS / 4)
        mean[few], _ = self.summed_moments(shots[few], signal[few])
        return mean, 2 * mean

    def homogeneity_moments(self, repeats: Repeats) -> tuple[Floats, Floats]:
        rows, shots, _, share = repeats
        _, variance = Photons().homogeneity_moments(repeats)
        return (rows - 1) * (1 - share) * shots / np.maximum(shots - 1, 1), variance * (1 - share)


def _total(terms: Sequence[Expression]) -> Expression:
    return reduce(Expression.__add__, terms)


def _log_factorial(count: Expression) -> Expression:
    return log_rising(constant(1), count)
