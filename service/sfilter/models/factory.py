"""Build a model from its description, refusing a prior that does not suit it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from sfilter.kernels.expression import Expression, constant, variable
from sfilter.models import structure
from sfilter.models.builtin import (
    BUILT_IN,
    PHYSICAL_RANGES,
    Parameters,
    Physics,
    ThetaRole,
)
from sfilter.models.derived import derived_expressions
from sfilter.models.drift import Drift, Motion, rate_name
from sfilter.models.formula import RESERVED_NAMES, parse_formula
from sfilter.models.likelihood import Likelihood, ShotLikelihood
from sfilter.models.model import Model
from sfilter.models.prior import Distribution, Prior
from sfilter.models.signal import CompiledSignal, FunctionSignal, Signal, SignalFunction
from sfilter.models.symmetry_search import find_symmetry
from sfilter.outcomes.binomial import Binomial
from sfilter.outcomes.law import Law
from sfilter_api.errors import InvalidInputError, unknown_name


@dataclass(frozen=True, slots=True)
class ModelDescription:
    """`kind` is a built-in model, `formula` with `p0` or `signal`, or `function` with `function`.

    `settings` gives a typical value to each named setting.
    """

    name: str
    kind: str
    prior: Mapping[str, Distribution | float]
    law: Law
    noise: Mapping[str, Distribution | float]
    drift: Mapping[str, Motion]
    settings: Mapping[str, float]
    p0: str | None
    signal: str | None
    function: SignalFunction | None
    periodic: tuple[str, ...]
    printed_hedge: bool
    frequencies: tuple[str, ...]
    radians_per_unit: float | None
    theta: ThetaRole | None
    symmetry: bool
    derived: Mapping[str, str]
    is_swapped: bool = False


def build_model(description: ModelDescription) -> Model:
    _check_options(description)
    free, fixed = _free_and_fixed(description.prior)
    learned, known = _free_and_fixed(description.noise)
    physics = _physics(description, free, fixed)
    if not free:
        raise InvalidInputError("prior", "needs a free parameter, such as { uniform = [0, 1] }")
    _check_periodic(description.periodic, free)
    budget = 1 - sum(fixed.get(name, 0.0) for name in physics.shares)
    if budget < -1e-12:
        raise InvalidInputError("prior", f"{', '.join(physics.shares)} sum to more than 1")
    ranges = {name: _physical_range(name) for name in free if description.kind in BUILT_IN}
    ranges |= {name: (0.0, description.law.noise_limits[name]) for name in learned}
    phases = physics.phases + description.periodic
    motions = {name: description.drift[name] for name in free if name in description.drift}
    rates = {rate_name(name): motion.rate_prior(free[name]) for name, motion in motions.items()}
    learned_rates, known_rates = _free_and_fixed(rates)
    for name in learned_rates.keys() & description.prior.keys():
        raise InvalidInputError(f"prior.{name}", "is learned in [drift]; rename this one")
    ranges |= dict.fromkeys(learned_rates, (0.0, math.inf))
    scales = learned | learned_rates
    prior = Prior(free | scales, phases, physics.shares, budget, ranges, scales, motions)
    axes = {name: axis for axis, name in enumerate(prior.names)}
    drifts = tuple(
        Drift(axes[name], known_rates.get(rate, 0.0), axes[rate] if rate in scales else None, jumps)
        for rate, (name, (_, jumps)) in zip(rates, motions.items(), strict=True)
    )

    signal: Signal
    if description.kind == "function" and description.function:
        signal = FunctionSignal(description.function, list(free), fixed, list(description.settings))
    else:
        signal = CompiledSignal(physics.components, prior.names, list(description.settings))
    is_plain = isinstance(description.law, Binomial) and not (learned or any(known.values()))
    likelihood = (ShotLikelihood if is_plain else Likelihood)(
        signal, description.law, known, list(scales), prior.names
    )
    typical = {"theta": 0.0, **description.settings}
    if description.kind == "formula":
        physics = _with_structure(physics, prior, typical)
    if description.symmetry and description.kind != "function":
        prior = prior.folded(find_symmetry(physics, prior))

    frequencies = [name for name in description.frequencies or physics.frequencies if name in free]
    if not frequencies and description.kind == "function":
        frequencies = list(free)
    unit = description.radians_per_unit
    radians = np.array(
        [
            unit or physics.frequencies.get(name, 1.0) if name in frequencies else 0.0
            for name in prior.names
        ],
        float,
    )
    terms = {name: constant(value) for name, value in (fixed | known | known_rates).items()}
    terms |= {name: variable(name) for name in prior.names}
    sizes = np.array([max(abs(each.first), abs(each.second)) for each in prior.distributions])
    return Model(
        name=description.name,
        kind=description.kind,
        fixed=fixed,
        prior=prior,
        likelihood=likelihood,
        radians=radians,
        theta=description.theta or physics.theta,
        envelopes=structure.find_envelopes(physics.signal),
        angle=structure.largest_angle(physics.signal),
        physical_ranges=np.array([ranges.get(x, (-math.inf, math.inf)) for x in prior.names]).T,
        least_frequency=max(1e-12 * float((sizes * radians).max()), 1e-200),
        typical=typical,
        drifts=drifts,
        derived=derived_expressions(description.derived, terms),
        is_swapped=description.is_swapped,
    )


def _free_and_fixed(
    entries: Mapping[str, Distribution | float],
) -> tuple[dict[str, Distribution], dict[str, float]]:
    return (
        {name: x for name, x in entries.items() if isinstance(x, Distribution)},
        {name: x for name, x in entries.items() if not isinstance(x, Distribution)},
    )


def _check_options(description: ModelDescription) -> None:
    kind, kinds = description.kind, (*BUILT_IN, "formula", "function")
    if kind not in kinds:
        raise InvalidInputError("model", unknown_name("model", kind, kinds[:-1]))
    if kind == "function" and description.function is None:
        raise InvalidInputError("model", "a function works only as Estimator(spec, likelihood=…)")
    is_binomial = not description.law.levels
    if kind == "formula" and not (description.p0 or description.signal):
        raise InvalidInputError("p0" if is_binomial else "signal", "is required by formula")
    for field, formula in (("p0", description.p0), ("signal", description.signal)):
        if kind != "formula" and formula is not None:
            raise InvalidInputError(field, f'needs model = "formula", not {kind}')
    if description.signal is not None and description.p0 is not None:
        raise InvalidInputError("signal", "cannot be given together with p0")
    if description.signal is not None and is_binomial:
        reason = 'needs outcome = "photons" or "analog"; for zeros and ones, write p0'
        raise InvalidInputError("signal", reason)
    if kind != "phase" and description.printed_hedge:
        raise InvalidInputError("printed_hedge", f'needs model = "phase", not {kind}')
    for name in description.prior:
        if not name.isidentifier() or name in RESERVED_NAMES:
            raise InvalidInputError(
                "prior",
                f"{name!r} cannot name a parameter: use letters, digits and _, and avoid t, theta,"
                " pi and the functions",
            )
        if name in description.settings:
            raise InvalidInputError(f"prior.{name}", "is the name of a setting too; rename one")
        if isinstance(description.noise.get(name), Distribution):
            raise InvalidInputError(f"prior.{name}", f"is learned in [noise]; rename this {name}")


def _check_periodic(names: tuple[str, ...], free: Mapping[str, Distribution]) -> None:
    for name in names:
        if name not in free:
            raise InvalidInputError("periodic", unknown_name("free parameter", name, free))
        if not free[name].spans_a_turn:
            raise InvalidInputError("periodic", f"{name} needs a uniform prior that is 2π wide")


def _physics(
    description: ModelDescription, free: Mapping[str, Distribution], fixed: Mapping[str, float]
) -> Physics:
    terms: dict[str, Expression] = {
        name: variable(name) if name in free else constant(fixed[name])
        for name in description.prior
    }
    if description.kind == "function":
        return Physics((constant(math.nan),), {})
    if description.kind != "formula":
        parameters = Parameters(terms, description.printed_hedge)
        physics = BUILT_IN[description.kind](parameters)
        signal = _read_out(physics.components[0], description, parameters)
        parameters.check(description.kind)
        for name, prior in description.prior.items():
            _check_physical(name, prior)
        return replace(physics, components=signal)
    names = terms | {name: variable(name) for name in description.settings}
    if description.p0:
        field, p0 = "p0", parse_formula(description.p0, names)
        signal = _read_out(p0, description, Parameters(terms))
    else:
        field, signal = "signal", (parse_formula(description.signal or "", names, "signal"),)
    for name in free:
        if not any(name in component.variables for component in signal):
            raise InvalidInputError(f"prior.{name}", f"does not appear in {field}")
    return Physics(signal, {})


def _read_out(
    p0: Expression, description: ModelDescription, parameters: Parameters
) -> tuple[Expression, ...]:
    """The signal of a readout whose components each have one level for each of the two states."""
    law, p0 = description.law, 1 - p0 if description.is_swapped else p0
    for pair in law.levels:
        for state, name in enumerate(pair):
            if name not in parameters:
                what = f"the signal of one shot in state {state}"
                reason = f'is required by outcome = "{law.name}": {what}'
                raise InvalidInputError(f"prior.{name}", reason)
    levels = [map(parameters.get, pair) for pair in law.levels]
    return tuple(one + (zero - one) * p0 for zero, one in levels) or (p0,)


def _physical_range(name: str) -> tuple[float, float]:
    return PHYSICAL_RANGES.get(name.rstrip("0123456789"), (-math.inf, math.inf))


def _check_physical(name: str, prior: Distribution | float) -> None:
    least, most = _physical_range(name)
    if isinstance(prior, Distribution):
        low, high = (prior.first, prior.first) if prior.family == "normal" else prior.bounds
    else:
        low = high = prior
    if low < least or high > most or (name == "T2" and high == 0):
        allowed = "be positive" if most == math.inf else f"lie within {least:g} to {most:g}"
        raise InvalidInputError(f"prior.{name}", f"must {allowed}")


def _with_structure(physics: Physics, prior: Prior, typical: Mapping[str, float]) -> Physics:
    draws = prior.sample(64, np.random.default_rng(0))
    centre = dict(zip(prior.names, np.median(draws, axis=1).tolist(), strict=True)) | {**typical}
    steps = np.maximum(draws.std(axis=1), 1e-6 * np.abs(draws).max(axis=1))
    spread = dict(zip(prior.names, steps.tolist(), strict=True))
    return replace(
        physics,
        frequencies=structure.find_frequencies(physics.signal, centre, spread),
        theta=structure.find_theta_role(physics.signal, centre),
    )
