"""What a model predicts at given settings: P(0), the photons of one shot, or an analog value.

A signal has one or more components. For positions (d, n) and settings (m, k), calling it gives
their values (c, m, n) as computed, which may be NaN.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from sfilter.kernels.blocks import tabulate
from sfilter.kernels.compiler import compile_expression
from sfilter.kernels.expression import Expression, variable
from sfilter.outcomes.law import Law
from sfilter_api.errors import InvalidInputError
from sfilter_api.values import Floats

# Called as function(parameters, t, theta, **named settings).
SignalFunction = Callable[..., ArrayLike | Mapping[str, ArrayLike]]


class CompiledSignal:
    def __init__(
        self, components: Sequence[Expression], parameters: Sequence[str], named: Sequence[str]
    ) -> None:
        self.components = components
        self.settings = ("t", "theta", *named)
        self._kernels = [compile_expression(x, parameters, self.settings) for x in components]

    def __call__(self, positions: Floats, settings: Floats) -> Floats:
        return tabulate(self._kernels, positions, settings)


class FunctionSignal:
    """A Python function, whose parameters are each an array over particles.

    A kernel cannot call it, so its components stand in an expression as more parameters.
    """

    def __init__(
        self,
        function: SignalFunction,
        law: Law,
        parameters: Sequence[str],
        fixed: Mapping[str, float],
        named: Mapping[str, Sequence[str]],
    ) -> None:
        """`named` has the labels of each named setting."""
        self.components = [variable(f"function.{x}") for x in range(len(law.components))]
        self._function, self._law = function, law
        self._parameters = parameters
        self._fixed = fixed
        self._named = named
        self.settings = ("t", "theta", *named)

    def __call__(self, positions: Floats, settings: Floats) -> Floats:
        rows = [self._call(positions, *row) for row in settings.tolist()]
        return (
            np.reshape(rows, (len(settings), len(self.components), positions.shape[1]))
            .swapaxes(0, 1)
            .copy()
        )

    def _call(self, positions: Floats, t: float, theta: float, *others: float) -> Floats:
        count = positions.shape[1]
        values = {name: np.full(count, value) for name, value in self._fixed.items()}
        # The noise's own parameters come last, and are none of the function's business.
        values.update(zip(self._parameters, positions.copy(), strict=False))
        pairs = zip(self._named.items(), others, strict=True)
        named = {name: labels[round(x)] if labels else x for (name, labels), x in pairs}
        parts = self._law.split(self._function(values, t, theta, **named))
        for result in map(np.asarray, parts):
            if result.shape not in ((), (count,)) or result.dtype.kind not in "fiu":
                raise InvalidInputError(
                    "likelihood",
                    f"must return {count} real numbers, one a particle, not {result.dtype} of shape"
                    f" {result.shape}",
                )
        return np.array([np.full(count, each, dtype=float) for each in parts])


Signal = CompiledSignal | FunctionSignal
