"""From a description's formulas, or a built-in P(0), to the components that its law measures."""

from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np

from sfilter.kernels.expression import Expression, evaluate
from sfilter.models.builtin import Parameters
from sfilter.models.formula import Scope
from sfilter.models.prior import Distribution
from sfilter.outcomes.counts import SUM_TOLERANCE
from sfilter.outcomes.law import Law
from sfilter_api.errors import InvalidInputError

_REST = "rest"
_PROBES = 512


def levels_of(law: Law, parameters: Parameters) -> tuple[Expression, ...]:
    """For each component in turn, its value in the states 0 and 1."""
    for pair in law.levels:
        for state, name in enumerate(pair):
            if name not in parameters:
                what = f"the signal of one shot in state {state}"
                reason = f'is required by outcome = "{law.name}": {what}'
                raise InvalidInputError(f"prior.{name}", reason)
    return tuple(parameters.get(name) for pair in law.levels for name in pair)


def read_out(signal: Sequence[Expression], levels: Sequence[Expression]) -> tuple[Expression, ...]:
    """With `levels`, the signal is P(0), and the result lies between them."""
    pairs = zip(levels[::2], levels[1::2], strict=True)
    return tuple(one + (zero - one) * signal[0] for zero, one in pairs) or tuple(signal)


def probabilities(formulas: Mapping[str, str], scope: Scope, law: Law) -> tuple[Expression, ...]:
    """In the order of the law's labels."""
    if formulas.keys() != {*law.components}:
        reason = f"must have the labels of the first candidate: {', '.join(law.components)}"
        raise InvalidInputError("probabilities", reason)
    if len(formulas) < 2:
        raise InvalidInputError("probabilities", "needs a formula for each of two or more labels")
    rests = [label for label, text in formulas.items() if text.strip() == _REST]
    if len(rests) > 1:
        raise InvalidInputError(f"probabilities.{rests[1]}", f'is "rest", as {rests[0]} is already')
    found = {x: scope.real(y, f"probabilities.{x}") for x, y in formulas.items() if x not in rests}
    found |= dict.fromkeys(rests, 1 - reduce(Expression.__add__, found.values()))
    return tuple(found[label] for label in law.components)


def check_probabilities(
    signal: Mapping[str, Expression],
    free: Mapping[str, Distribution],
    ranges: Mapping[str, Sequence[float]],
) -> None:
    """Refuse those that are none, for draws from the prior and settings of every size."""
    rng = np.random.default_rng(0)
    draws = np.array([each.sample(_PROBES, rng) for each in free.values()])
    values = dict(zip(free, draws, strict=True))
    for name in ("t", "theta", *ranges):
        sizes = np.abs(rng.choice(draws.ravel(), _PROBES)) + 1e-100
        values[name] = rng.choice(
            ranges.get(name) or sizes ** rng.choice([1, 0, -1], _PROBES), _PROBES
        )
    found = np.array([evaluate(each, values) + np.zeros(_PROBES) for each in signal.values()])
    found = found[:, np.isfinite(found).all(axis=0)]
    sums = found.sum(axis=0)
    # Rounding may spoil a few, where a wild setting makes the terms huge.
    if len(wrong := sums[np.abs(sums - 1) > SUM_TOLERANCE]) > len(sums) / 50:
        usual = np.sort(wrong)[len(wrong) // 2]
        reason = f'must sum to 1, but can sum to {usual:.7g}; one of them may be "rest"'
        raise InvalidInputError("probabilities", reason)
    for label, each in zip(signal, found, strict=True):
        if len(each) and each.max() < -SUM_TOLERANCE:
            reason = "is below 0 all over the prior, so the probabilities cannot sum to 1"
            raise InvalidInputError(f"probabilities.{label}", reason)
