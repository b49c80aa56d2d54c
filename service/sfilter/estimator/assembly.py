"""Turn a spec into the parts of an estimator, refusing parts that do not fit together."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np

from sfilter.design.settings import DesignSettings, NamedSetting
from sfilter.estimator.derived import check_derived, prior_values
from sfilter.estimator.families import Families
from sfilter.estimator.noise import needed_noise, noise_priors, signal_size
from sfilter.estimator.planner import Planner, given
from sfilter.estimator.randomness import Stream, generator
from sfilter.estimator.row_format import RowFormat
from sfilter.inference.filter import MAX_PARTICLES_HELD, StructuredFilter
from sfilter.inference.guard import Guard
from sfilter.inference.smc.metropolis import Metropolis
from sfilter.inference.smc.sampler import Move
from sfilter.inference.structure.liu_west import LiuWest
from sfilter.inference.structure.tree import Context
from sfilter.models.departures import DEPARTURES
from sfilter.models.model import Model
from sfilter.models.scale import Scale
from sfilter.models.signal import SignalFunction
from sfilter.outcomes import law_of
from sfilter.outcomes.rows import Rows
from sfilter.spec import Spec
from sfilter.spec.presets import default_particles, preset
from sfilter_api.errors import InvalidInputError, unknown_name

_OF_NO_EFFECT = ("seed", "label", "subject", "units")


@dataclass(frozen=True, slots=True)
class Assembly:
    """Everything about an estimator that no observation changes, but for the rows' `scale`."""

    spec: Spec
    seed: int
    filter: StructuredFilter
    guard: Guard | None
    design: DesignSettings
    form: RowFormat
    # The parameters of `[drift]`, in the order of the priors.
    drifting: tuple[str, ...]
    families: Families
    # Whether the answers allow for the departures. If not, only the checks look for them.
    robust: bool
    # The parameters of each model, as they are before any row.
    parameters: list[tuple[str, ...]]
    function: SignalFunction | None
    scale: Scale | None = None

    def at(self, scale: Scale | None) -> "Assembly":
        if scale == self.scale:
            return self
        return replace(assemble(self.spec, self.function, scale), parameters=self.parameters)

    @property
    def has_linear_parameters(self) -> bool:
        return any(model.prior.linear for model in self.filter.models)

    def scale_of(self, rows: Rows) -> Scale | None:
        """None if no prior depends on it."""
        law, noise = self.form.law, self.spec.noise
        if not law.is_unscaled:
            return None
        scale = Scale.of(law, rows, noise.outliers is not None)
        return scale if self.has_linear_parameters or (scale.shots and self.lacks_noise) else None

    @property
    def lacks_noise(self) -> bool:
        """Whether a row with no error of its own needs more than `[noise]` gives."""
        law = self.form.law
        return law.is_unscaled and bool(
            {*needed_noise(self.spec, law)} - given(self.spec.noise).keys()
        )


def assemble(
    spec: Spec, function: SignalFunction | None = None, scale: Scale | None = None
) -> Assembly:
    spec = spec.seeded()
    assert spec.seed is not None
    if function:
        design, structured, is_guarded, families = _unseeded(spec, function, scale)
    else:
        # The sessions of a chip differ only in their seeds and labels, and share all the rest.
        design, structured, is_guarded, families = _shared(_Recipe.of(spec), scale)
    guard = Guard.of(structured, generator(spec.seed, Stream.GUARD, 0)) if is_guarded else None
    models = structured.models
    drifting = tuple(dict.fromkeys(name for model in models for name in model.prior.motions))
    form, robust = RowFormat(spec), bool(spec.robust) and not drifting
    parameters = [model.prior.names for model in models]
    return Assembly(
        *(spec, spec.seed, structured, guard, design, form, drifting, families, robust),
        *(parameters, function, scale),
    )


@dataclass(frozen=True, slots=True)
class _Recipe:
    """A spec, compared as text since the order of its tables matters."""

    text: str
    spec: Spec = field(compare=False)

    @classmethod
    def of(cls, spec: Spec) -> "_Recipe":
        return cls(
            json.dumps({x: y for x, y in spec.to_dict().items() if x not in _OF_NO_EFFECT}),
            spec,
        )


@lru_cache(maxsize=32)
def _shared(
    recipe: _Recipe, scale: Scale | None
) -> tuple[DesignSettings, StructuredFilter, bool, Families]:
    return _unseeded(recipe.spec, None, scale)


def _unseeded(
    spec: Spec, function: SignalFunction | None, scale: Scale | None
) -> tuple[DesignSettings, StructuredFilter, bool, Families]:
    """The design, the filter, whether it has a guard, and its models' departures."""
    if spec.drift and (spec.filter.preset != "default" or spec.filter.resampler):
        raise InvalidInputError("drift", "has a filter of its own; leave out preset and resampler")
    settings = (
        preset(spec.filter.preset, spec.filter.resampler) | given(spec.filter) | given(spec.design)
    )
    named, context = _named(spec), Context(*(settings[name] for name in Context._fields))

    def largest_signal() -> float:
        noiseless = Planner(spec, function, False, named, {}, None)
        noiseless.root(context)
        return max(signal_size(model, named) for model in noiseless.models)

    noise = noise_priors(spec, law_of(spec.outcome, spec.outcome_labels), scale, largest_signal)
    wanted = spec.robust if isinstance(spec.robust, tuple) else DEPARTURES
    may_be_swapped = bool(spec.robust) and "swap" in wanted and not spec.drift
    planner = Planner(spec, function, settings["symmetry"], named, noise, scale, may_be_swapped)
    start, models = planner.root(context), planner.models
    if spec.robust and any(model.kind == "function" for model in models):
        raise InvalidInputError("robust", "needs a built-in model or a formula, not a function")
    if settings["resampler"] != "metropolis" and any(model.prior.linear for model in models):
        reason = 'needs a range for every level, gain and offset; for "any", use the default filter'
        raise InvalidInputError("filter", reason)
    if settings["particles"] is None:
        # Levels follow the other parameters by themselves, and their noise is broad.
        dimension = max(len(x.prior.names) - len(x.prior.linear) for x in models)
        dimension -= len(noise.keys() & {"projection", "impurity"} - given(spec.noise).keys())
        settings["particles"] = default_particles(dimension, is_tracking=bool(spec.drift))
    _check_names(spec, models)
    _check_settings_matter(spec, models)
    _check_size(settings, len(models))

    particles, max_leaves = settings["particles"], settings["max_leaves"]
    structured = StructuredFilter(
        models, start, particles, max_leaves, _move(settings), settings["tempering"]
    )
    roles = {model.theta for model in models}
    is_timed = spec.uses_t or not named or "energy" in roles
    if not is_timed and "phase" in roles and "theta" not in spec.settings:
        # With no t to derive it from, theta too can be suggested only within a range.
        named += (NamedSetting("theta", 1, np.empty(0)),)
    design: dict[str, Any] = {"t_max": math.inf, "t_step": 0.0} | settings
    design |= {"named": named, "is_timed": is_timed, "is_tracking": bool(spec.drift)}
    design["targets"] = spec.stop.precision
    design["prior_widths"] = {name: _prior_width(name, models) for name in spec.design.goal}
    design["prior_stds"] = {x: float(prior_values(x, models).std()) for x in spec.stop.precision}
    design["choices"] = _choices(design, models)
    design_settings = DesignSettings(*(design[name] for name in DesignSettings._fields))
    families = Families(planner, wanted)
    return design_settings, structured, settings["guard"] and not spec.drift, families


def _named(spec: Spec) -> tuple[NamedSetting, ...]:
    columns = ("t", "theta", *spec.named_settings)
    return tuple(
        NamedSetting(
            name,
            columns.index(name),
            np.unique(np.array(each.values or each.range or range(len(each.labels)), float)),
            bool(each.values or each.labels),
            each.step or 0.0,
            each.labels,
        )
        for name, each in spec.settings.items()
    )


def _choices(design: Mapping[str, Any], models: list[Model]) -> float:
    def on_grid(span: float, step: float) -> float:
        return span // step if step and span < math.inf else math.inf if span else 1

    times = on_grid(design["t_max"] - design["t_min"], design["t_step"])
    counts = [times if design["is_timed"] and any(map(_uses_t, models)) else 1]
    for _, _, values, is_listed, step, _ in design["named"]:
        counts.append(
            len(values) if is_listed else on_grid(np.ptp(values) if len(values) else 0, step)
        )
    return math.prod(max(count, 1) for count in counts)


def _uses_t(model: Model) -> bool:
    signal = model.likelihood.signal.components
    return model.kind == "function" or any("t" in each.variables for each in signal)


def _prior_width(name: str, models: list[Model]) -> float:
    """An interquartile range, since a derived quantity may have a pole."""
    values = prior_values(name, models)
    return float(np.ptp(np.quantile(values, [0.25, 0.75]))) if len(values) else 0.0


def _move(settings: Mapping[str, Any]) -> Move:
    threshold, depth = settings["resample_threshold"], settings["max_depth"]
    clusters = tuple(sorted(set(settings["clusters"])))
    if settings["resampler"] == "liu-west":
        return LiuWest(settings["a"], threshold, clusters, depth, settings["min_particles"])
    sweeps, flattening = settings["max_sweeps"], settings["flattening"]
    return Metropolis(
        settings["particles"], threshold, clusters, depth, sweeps, flattening, settings["guard"] / 8
    )


def _check_names(spec: Spec, models: list[Model]) -> None:
    free = list(dict.fromkeys(name for model in models for name in model.prior.names))
    for name in spec.design.frequencies:
        if name not in free:
            raise InvalidInputError(
                "design.frequencies", unknown_name("free parameter", name, free)
            )
    definitions = {x: y for each in (spec, *spec.candidates) for x, y in each.define.items()}
    if spec.define and not any(model.kind == "formula" for model in models):
        raise InvalidInputError("define", f'needs model = "formula", not {models[0].kind}')
    check_derived(spec.derived, models, spec.settings, definitions)
    kind = "free parameter or derived quantity" if spec.derived else "free parameter"
    for key, names in (
        ("design.goal", spec.design.goal),
        ("stop.precision", spec.stop.precision),
        ("accept", spec.accept),
    ):
        for name in names:
            if name not in free and name not in spec.derived:
                raise InvalidInputError(key, unknown_name(kind, name, [*free, *spec.derived]))
    movable = [x for each in models for x in each.prior.names[: each.likelihood.signal_dimension]]
    for name in spec.drift.keys() - movable:
        reason = unknown_name("free parameter of [prior]", name, dict.fromkeys(movable))
        if any(name in model.fixed for model in models):
            reason = "is fixed; give it a range in [prior], as wide as it may ever wander"
        raise InvalidInputError(f"drift.{name}", reason)


def _check_settings_matter(spec: Spec, models: list[Model]) -> None:
    if any(model.kind == "function" for model in models):
        return
    used = spec.names_in_formulas
    for name in spec.named_settings:
        if name not in used and spec.settings[name].model_dump(exclude_defaults=True):
            reason = "is in no formula, so nothing can choose it; write {} to only record it"
            raise InvalidInputError(f"settings.{name}", reason)


def _check_size(settings: Mapping[str, Any], starting_leaves: int) -> None:
    if starting_leaves > settings["max_leaves"]:
        raise InvalidInputError(
            "filter.max_leaves", f"is below the {starting_leaves} starting leaves"
        )
    needs = {"particles": starting_leaves, "min_particles": settings["max_leaves"]}
    for name, leaves in needs.items():
        if settings[name] * leaves > MAX_PARTICLES_HELD:
            raise InvalidInputError(
                f"filter.{name}", f"over {leaves} leaves exceeds the limit of {MAX_PARTICLES_HELD}"
            )
