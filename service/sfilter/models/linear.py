"""Levels, gains and offsets of any size: the parameters in which a signal is linear.

Their priors are Cauchy distributions in the units of the rows' `Scale`. Lighter tails would force a
decay to end within the rows, and a flat prior would favour one that hardly begins there.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from sfilter.kernels.blocks import accumulate
from sfilter.kernels.compiler import Kernel, compile_expression
from sfilter.kernels.expression import (
    Expression,
    apply,
    bundle,
    constant,
    evaluate,
    nodes,
    shared,
    variable,
)
from sfilter.models.prior import Distribution, Prior, complex_pairs
from sfilter.models.scale import Scale
from sfilter_api.errors import InvalidInputError
from sfilter_api.values import Floats

ANY = Distribution("cauchy", 0.0, 1.0)

# A signal as the factor of each linear parameter, and the `_REST`.
Terms = Mapping[str, Expression]
_REST, _ZERO = "", constant(0)
# In spreads: about how far the levels of a full swing lie from its centre.
_WIDTH = 1.5
_PROBES = 256


def linear_terms(signal: Expression, names: Sequence[str]) -> Terms:
    found: dict[Expression, Terms] = {}
    for node in nodes(signal):
        if node.variables.isdisjoint(names):
            found[node] = {_REST: node}
        elif node.name:
            found[node] = {node.name: constant(1)}
        else:
            found[node] = _combined(node, found[node.operands[0]], found[node.operands[-1]], names)
    return found[signal]


def _combined(node: Expression, left: Terms, right: Terms, names: Sequence[str]) -> Terms:
    operation = node.operation
    if operation in ("add", "sub"):
        keys = {**left, **right}
        return {x: apply(operation, left.get(x, _ZERO), right.get(x, _ZERO)) for x in keys}
    if operation == "mul" and left.keys() == {_REST}:
        left, right = right, left
    if operation in ("mul", "div") and right.keys() == {_REST}:
        return {x: apply(operation, each, right[_REST]) for x, each in left.items()}
    name = next(x for x in names if x in node.variables)
    raise InvalidInputError(
        f"prior.{name[:-2] if any(name in pair for pair in complex_pairs(names)) else name}",
        'can be "any" only as a factor or an offset: not inside a function, in a divisor, or times'
        ' another that is "any", as levels are by default. Give it a range',
    )


def of_levels(levels: Sequence[tuple[str, str]], scale: Scale) -> dict[str, Distribution]:
    """The priors of a law's levels."""
    priors = (Distribution("cauchy", centre, _WIDTH * scale.unit) for centre in scale.centre)
    return {name: each for pair, each in zip(levels, priors, strict=True) for name in pair}


def of_factors(
    signal: Sequence[Terms],
    free: Mapping[str, Distribution],
    ranges: Mapping[str, Sequence[float]],
    scale: Scale,
) -> dict[str, Distribution]:
    """Of those that are `ANY`: so wide that each alone could move the signal as the rows move.

    Where some can shift the whole signal, that is from the rows' centre, and otherwise from 0.
    `ranges` has each setting, in the order of a row.
    """
    names = [name for name, each in free.items() if each == ANY]
    factors, rest = _probed(signal, names, free, ranges, scale)
    sizes = np.abs(factors).max(axis=(0, 1), initial=0)
    sizes[sizes < 1e-30] = 1.0  # as where the only row is at t = 0
    flat, ones = (factors / sizes).reshape(-1, len(names)), np.eye(len(signal))
    shifts = np.linalg.lstsq(flat, ones.repeat(factors.shape[1], axis=0), rcond=1e-12)[0]
    can_shift = rest.size and np.allclose(flat @ shifts, ones.repeat(factors.shape[1], axis=0))
    centres, unit = np.zeros(len(names)), math.hypot(scale.unit, *scale.centre)
    if can_shift:
        shifts = shifts.round(9)
        centres = shifts @ (scale.centre - np.median(rest, axis=1)) / sizes
        unit = math.hypot(scale.unit, *np.ptp(np.quantile(rest, [0.25, 0.75], axis=1), axis=0))
        # An offset must also make up for the mean of every other term.
        is_offset, swings = shifts.any(axis=1), np.ptp(factors, axis=1).max(axis=0)
        swings = np.where(swings > 1e-9 * sizes, swings, sizes)
        sizes = np.where(is_offset, sizes / (sizes / swings)[~is_offset].max(initial=1), swings)
    # By the decade, so that like terms get one prior and their symmetry is kept.
    widths = _WIDTH * unit / 10 ** np.rint(np.log10(sizes))
    found = dict(zip(names, widths.tolist(), strict=True))
    for pair in complex_pairs(names):
        found |= dict.fromkeys(pair, min(found[name] for name in pair))
    return {
        x: Distribution("cauchy", float(y), found[x]) for x, y in zip(names, centres, strict=True)
    }


def _probed(
    signal: Sequence[Terms],
    names: Sequence[str],
    free: Mapping[str, Distribution],
    ranges: Mapping[str, Sequence[float]],
    scale: Scale,
) -> tuple[Floats, Floats]:
    """The factors (c, n, p) and the rest (c, n), over the prior and the settings' ranges."""
    rng = np.random.default_rng(0)
    draws = np.array([each.sample(_PROBES, rng) for each in free.values()])
    values = dict(zip(free, draws, strict=True))
    for (name, known), *seen in zip(ranges.items(), scale.first, scale.last, strict=True):
        first, last = min(*seen, *known), max(*seen, *known)
        # A narrow line peaks where a setting matches a parameter.
        matching = draws[rng.integers(len(draws), size=_PROBES), np.arange(_PROBES)]
        is_inside = (first <= matching) & (matching <= last)
        evenly = np.clip(rng.uniform(-0.1, 1.1, _PROBES), 0, 1)
        values[name] = np.where(is_inside, matching, first + (last - first) * evenly)
        values[name][::2] = rng.choice([*seen, *known], _PROBES // 2)
    found = np.array(
        [
            [evaluate(terms.get(x, _ZERO), values) + np.zeros(_PROBES) for x in (*names, _REST)]
            for terms in signal
        ]
    )
    found = found[:, :, (np.abs(found) < 1e100).all(axis=(0, 1))]
    return found[:, :-1].swapaxes(1, 2), found[:, -1]


class LeastSquares:
    """The normal equations for the prior's `linear` parameters, given all the others.

    Each is measured from the centre of its prior, in widths of it.
    """

    def __init__(self, signal: Sequence[Terms], prior: Prior, settings: Sequence[str]) -> None:
        self._signal, self._prior, self._settings = signal, prior, settings

    def __call__(
        self, positions: Floats, settings: Floats, measured: Floats, weights: Floats
    ) -> list[list[Floats]]:
        """The lower triangle of [X y]ᵀ·W·[X y], with an entry for each point (d, n).

        `measured` are (c, m), and `weights` (m,).
        """
        kernel, count, places = self._compiled
        inputs = np.column_stack([settings, measured.T, np.sqrt(weights)])
        sums = [*accumulate(kernel, count, positions, inputs), np.zeros(positions.shape[1])]
        return [[sums[place] for place in row] for row in places]

    @cached_property
    def _compiled(self) -> tuple[Kernel, int, list[list[int]]]:
        """Each distinct product is summed once. One that is always 0 has the place −1."""
        prior, root, lines = self._prior, variable("row.root"), []
        measured = [variable(f"row.measured.{number}") for number in range(len(self._signal))]
        for terms, value in zip(self._signal, measured, strict=True):
            miss, line = value - terms.get(_REST, _ZERO), list[Expression | None]()
            for axis in prior.linear:
                factor, own = terms.get(prior.names[axis]), prior.distributions[axis]
                miss -= own.first * factor if factor else 0
                line.append(factor and factor * (root * own.second))
            lines.append([*line, miss * root])
        sizes = range(1, len(prior.linear) + 2)
        products = (
            sum((x * y for line in lines if (x := line[size - 1]) and (y := line[j])), _ZERO)
            for size in sizes
            for j in range(size)
        )
        entries = shared(bundle(*products)).operands
        distinct = [each for each in dict.fromkeys(entries) if not each.equals(0)]
        places = iter([-1 if each.equals(0) else distinct.index(each) for each in entries])
        sums = [variable(f"running.{number}") for number in range(len(distinct))]
        kernel = compile_expression(
            bundle(*(x + y for x, y in zip(sums, distinct, strict=True))),
            [*prior.names, *(each.name for each in sums)],
            [*self._settings, *(each.name for each in measured), root.name],
        )
        return kernel, len(sums), [[next(places) for _ in range(size)] for size in sizes]
