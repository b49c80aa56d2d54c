"""The built-in models, each a function from the prior's names to an expression for P(0)."""

import itertools
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Literal

from sfilter.kernels.expression import THETA, Expression, T, apply, constant
from sfilter_api.errors import InvalidInputError, unknown_name

ThetaRole = Literal["energy", "phase", "none"]


@dataclass(frozen=True)
class Physics:
    """The signal, and what is known of it. `frequencies` gives each one's factor to radians.

    `shares` name weights, which leave `last_weight` over. Only the gaps between `levels` and zero
    matter.
    """

    components: tuple[Expression, ...]
    frequencies: Mapping[str, float]
    theta: ThetaRole = "none"
    phases: tuple[str, ...] = ()
    shares: tuple[str, ...] = ()
    last_weight: Expression | None = None
    levels: tuple[str, ...] = ()

    @cached_property
    def signal(self) -> Expression:
        """One expression with the structure of all the components, and their common symmetries."""
        # No simple fraction, so that no swap of two components leaves the sum unchanged.
        return reduce(lambda others, component: math.e * others + component, self.components)


class Parameters:
    """The prior's parameters as expressions, remembering which a model has asked for."""

    def __init__(self, given: Mapping[str, Expression], printed_hedge: bool = False) -> None:
        self._given = given
        self._known: list[str] = []
        self._missing: list[str] = []
        self.printed_hedge = printed_hedge

    def __contains__(self, name: str) -> bool:
        self._known.append(name)
        return name in self._given

    def get(self, name: str, default: float | None = None) -> Expression:
        if name in self:
            return self._given[name]
        if default is None:
            self._missing.append(name)
        return constant(default or 0.0)

    def numbered(self, stem: str) -> list[str]:
        """`stem1` … `stemk`, for as many such names as the prior has, and at least one."""
        count = sum(bool(re.fullmatch(rf"{stem}\d+", name)) for name in self._given)
        return [f"{stem}{number}" for number in range(1, max(count, 1) + 1)]

    def check(self, model: str) -> None:
        """Refuse a name that the model has no use for, then one that it lacks."""
        for name in self._given:
            if name not in self._known:
                reason = unknown_name(f"{model} parameter", name, self._known)
                raise InvalidInputError(f"prior.{name}", reason)
        if self._missing:
            raise InvalidInputError(f"prior.{self._missing[0]}", f"is required by {model}")


def _cos_squared(frequency: Expression) -> Expression:
    """cos²(frequency·t/2), squared as written so that it stays accurate near zero."""
    cosine = apply("cos", frequency * (T / 2))
    return cosine * cosine


def _total(terms: list[Expression]) -> Expression:
    return sum(terms[1:], terms[0])


def _weighted(
    parameters: Parameters, terms: list[Expression]
) -> tuple[Expression, tuple[str, ...], Expression | None]:
    """Σ wⱼ·termⱼ, the weights' names, and the last weight, which is what the others leave."""
    names = tuple(f"w{number}" for number in range(1, len(terms)))
    if not [name for name in names if name in parameters]:
        return _total(terms) / len(terms), (), None
    weights = [parameters.get(name) for name in names]
    weights.append(1 - _total(weights))
    total = _total([weight * term for weight, term in zip(weights, terms, strict=True)])
    return total, names, weights[-1]


def _with_noise(parameters: Parameters, ideal: Expression, fully_mixed: float = 0.5) -> Expression:
    """mixed + contrast·exp(−decay·t)·(ideal − mixed) + bias."""
    visibility, mixed = parameters.get("contrast", 1), parameters.get("mixed", fully_mixed)
    if "T2" in parameters and "decay" in parameters:
        raise InvalidInputError("prior.T2", "give T2 or decay (which is 1/T2), not both")
    rate = 1 / parameters.get("T2") if "T2" in parameters else parameters.get("decay", 0)
    if not rate.equals(0):
        visibility *= apply("exp", rate * -T)
    faded = ideal if visibility.equals(1) else mixed + visibility * (ideal - mixed)
    return faded + parameters.get("bias", 0)


def _rabi(parameters: Parameters) -> Physics:
    return Physics((_with_noise(parameters, _cos_squared(parameters.get("omega"))),), {"omega": 1})


def _rge(parameters: Parameters) -> Physics:
    names = parameters.numbered("lambda")
    levels = [constant(0), *(parameters.get(name) for name in names)]
    size = len(levels)
    # |Σ exp(−iλt)|², written for each size with the fewest sines and cosines.
    if size == 3:
        beat = apply("cos", (levels[1] - levels[2]) * (T / 2))
        ideal = (1 + beat * (beat + apply("cos", (levels[1] + levels[2]) * (T / 2)))) / 3
    elif size <= 5:
        pairs = itertools.combinations(levels, 2)
        cosines = _total([apply("cos", (upper - lower) * T) for lower, upper in pairs])
        ideal = cosines * (2 / (size * (size + 1))) + 2 / (size + 1)
    else:
        real = 1 + _total([apply("cos", level * T) for level in levels[1:]])
        imaginary = _total([apply("sin", level * T) for level in levels[1:]])
        ideal = (size + real * real + imaginary * imaginary) / (size * (size + 1))
    p0 = _with_noise(parameters, ideal, 1 / size)
    return Physics((p0,), dict.fromkeys(names, 1), levels=tuple(names))


def _phase(parameters: Parameters) -> Physics:
    signal, hedge = _cos_squared(parameters.get("E") - THETA), parameters.get("hedge", 0.5)
    ideal = (1 - hedge) * signal + (hedge if parameters.printed_hedge else hedge / 2)
    return Physics((_with_noise(parameters, ideal),), {"E": 1}, "energy")


def _spectrum(parameters: Parameters) -> Physics:
    names = parameters.numbered("E")
    terms = [_cos_squared(parameters.get(name) - THETA) for name in names]
    ideal, shares, last_weight = _weighted(parameters, terms)
    p0 = _with_noise(parameters, ideal)
    return Physics((p0,), dict.fromkeys(names, 1), "energy", (), shares, last_weight)


def _ramsey(parameters: Parameters) -> Physics:
    names = ["f"] if "f" in parameters else parameters.numbered("f")
    start = parameters.get("phi", 0) + THETA
    terms = [apply("cos", parameters.get(name) * (math.tau * T) + start) for name in names]
    signal, shares, last_weight = _weighted(parameters, terms)
    amplitude = parameters.get("amplitude", 0.5)
    if "T2" in parameters:
        amplitude *= apply("exp", -T / parameters.get("T2"))
    p0 = parameters.get("offset", 0.5) + amplitude * signal
    return Physics((p0,), dict.fromkeys(names, math.tau), "phase", ("phi",), shares, last_weight)


BUILT_IN: dict[str, Callable[[Parameters], Physics]] = {
    "rabi": _rabi,
    "rge": _rge,
    "phase": _phase,
    "spectrum": _spectrum,
    "ramsey": _ramsey,
}

# The optional parameters that let each model follow an imperfect device.
NOISE_PARAMETERS = {
    **dict.fromkeys(BUILT_IN, ("contrast", "bias", "T2")),
    "ramsey": ("amplitude", "offset", "T2", "phi"),
}

# What each parameter (without its number) can be; a prior that reaches beyond is a mistake.
PHYSICAL_RANGES = {
    **dict.fromkeys(("T", "decay"), (0.0, math.inf)),
    **dict.fromkeys(("w", "hedge", "contrast", "mixed", "offset"), (0.0, 1.0)),
}
