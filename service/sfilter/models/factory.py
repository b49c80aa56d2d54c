"""Build a model from its description, refusing a prior that does not suit it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from sfilter.kernels.expression import Expression, constant, variable
from sfilter.models import linear, readout, structure
from sfilter.models.builtin import (
    BUILT_IN,
    PHYSICAL_RANGES,
    Parameters,
    Physics,
)
from sfilter.models.derived import derived_expressions
from sfilter.models.description import ModelDescription, check_options
from sfilter.models.drift import Drift, rate_name
from sfilter.models.formula import Scope
from sfilter.models.likelihood import Likelihood, ShotLikelihood
from sfilter.models.model import Model
from sfilter.models.prior import Distribution, Prior
from sfilter.models.scale import Scale
from sfilter.models.signal import CompiledSignal, FunctionSignal, Signal
from sfilter.models.symmetry_search import find_symmetry
from sfilter.outcomes.binomial import Binomial
from sfilter_api.errors import InvalidInputError, unknown_name

# In spreads of the rows. Rows with no noise at all would drive learned noise down without end.
_LEAST_NOISE = 1e-4


def build_model(description: ModelDescription) -> Model:
    check_options(description)
    free, fixed = _free_and_fixed(description.prior)
    learned, known = _free_and_fixed(description.noise)
    physics, levels = _physics(description, free, fixed)
    state, settings = physics.components, ("t", "theta", *description.settings)
    physics = replace(physics, components=readout.read_out(state, levels))
    _check_free(description, physics, free)
    unranged = [name for name, each in free.items() if each == linear.ANY]
    factors = [linear.linear_terms(each, unranged) for each in physics.components if unranged]
    if unranged and description.scale:
        free |= _scaled(description, description.scale, free, factors, bool(levels))
    _check_periodic(description.periodic, free)
    budget = 1 - sum(fixed.get(name, 0.0) for name in physics.shares)
    if budget < -1e-12:
        raise InvalidInputError("prior", f"{', '.join(physics.shares)} sum to more than 1")
    ranges = {name: _physical_range(name) for name in free if description.kind in BUILT_IN}
    ranges |= {name: (0.0, description.law.noise_limits[name]) for name in learned}
    if scale := description.scale:
        for name, size in {"sigma": scale.unit, "projection": 1.0}.items():
            if name in learned:
                ranges[name] = min(_LEAST_NOISE * size, learned[name].edges[1] / 10), math.inf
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
        function, law = description.function, description.law
        signal = FunctionSignal(function, law, list(free), fixed, description.labels)
    else:
        signal = CompiledSignal(physics.components, prior.names, list(description.settings))
    is_plain = isinstance(description.law, Binomial) and not (learned or any(known.values()))
    likelihood = (ShotLikelihood if is_plain else Likelihood)(
        signal, description.law, known, list(scales), prior.names, levels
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
        derived=derived_expressions(description.derived, terms, description.define),
        is_swapped=description.is_swapped,
        state=state,
        least_squares=linear.LeastSquares(factors, prior, settings) if unranged else None,
    )


def _scaled(
    description: ModelDescription,
    scale: Scale,
    free: Mapping[str, Distribution],
    factors: Sequence[linear.Terms],
    has_levels: bool,
) -> dict[str, Distribution]:
    """The priors that take the place of `ANY`."""
    unranged = [name for name, each in free.items() if each == linear.ANY]
    found = linear.of_levels(description.law.levels, scale) if has_levels else {}
    if any(name not in found for name in unranged):
        ranges = {x: description.ranges.get(x, ()) for x in ("t", "theta", *description.settings)}
        found = linear.of_factors(factors, free, ranges, scale) | found
    return {name: found[name] for name in unranged}


def _free_and_fixed(
    entries: Mapping[str, Distribution | float],
) -> tuple[dict[str, Distribution], dict[str, float]]:
    return (
        {name: x for name, x in entries.items() if isinstance(x, Distribution)},
        {name: x for name, x in entries.items() if not isinstance(x, Distribution)},
    )


def _check_free(
    description: ModelDescription, physics: Physics, free: Mapping[str, Distribution]
) -> None:
    for name in free if description.kind == "formula" else ():
        if not any(name in each.variables for each in physics.components):
            shown = name[:-2] if name[-2:] == "_i" and free[name] == linear.ANY else name
            raise InvalidInputError(
                f"prior.{shown}", f"does not appear in {description.formulas[0]}"
            )
    if not free:
        raise InvalidInputError("prior", "needs a free parameter, such as { uniform = [0, 1] }")
    if description.probabilities and description.kind == "formula":
        labelled = dict(zip(description.law.components, physics.components, strict=True))
        readout.check_probabilities(labelled, free, description.ranges)


def _check_periodic(names: tuple[str, ...], free: Mapping[str, Distribution]) -> None:
    for name in names:
        if name not in free:
            raise InvalidInputError("periodic", unknown_name("free parameter", name, free))
        if not free[name].spans_a_turn:
            raise InvalidInputError("periodic", f"{name} needs a uniform prior that is 2π wide")


def _physics(
    description: ModelDescription, free: Mapping[str, Distribution], fixed: Mapping[str, float]
) -> tuple[Physics, tuple[Expression, ...]]:
    """With the signal before the readout; and the readout's levels, if that signal is P(0)."""
    terms: dict[str, Expression] = {
        name: variable(name) if name in free else constant(fixed[name])
        for name in description.prior
    }
    law, parameters = description.law, Parameters(terms, description.printed_hedge)
    if description.kind == "function":
        return Physics((constant(math.nan),), {}), ()
    if description.kind == "formula":
        names = terms | {name: variable(name) for name in description.settings}
        scope = Scope(names, description.define, description.labels)
        if description.probabilities:
            return Physics(readout.probabilities(description.probabilities, scope, law), {}), ()
        if text := description.signal:
            is_complex = len(law.components) > 1
            parts = scope.complex(text, "signal") if is_complex else [scope.real(text, "signal")]
            return Physics(tuple(parts), {}), ()
        physics = Physics((scope.real(description.p0 or "", "p0"),), {})
        levels = readout.levels_of(law, parameters)
    else:
        physics = BUILT_IN[description.kind](parameters)
        levels = readout.levels_of(law, parameters)
        parameters.check(description.kind)
        for name, prior in description.prior.items():
            _check_physical(name, prior)
    if description.is_swapped:
        physics = replace(physics, components=(1 - physics.components[0],))
    return physics, levels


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
