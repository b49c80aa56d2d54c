"""The starting tree of a spec, and a model for each of its leaves."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from sfilter.design.settings import NamedSetting
from sfilter.inference.structure.tree import Context, Node, with_children
from sfilter.models.builtin import BUILT_IN
from sfilter.models.description import ModelDescription
from sfilter.models.drift import Motion
from sfilter.models.factory import build_model
from sfilter.models.linear import ANY
from sfilter.models.model import Model
from sfilter.models.prior import Distribution
from sfilter.models.scale import Scale
from sfilter.models.signal import SignalFunction
from sfilter.outcomes import law_of
from sfilter.outcomes.law import Law
from sfilter.spec import CandidateSpec, DistributionSpec, DriftSpec, ModelSpec, NodeSpec, Spec
from sfilter_api.errors import InvalidInputError, unknown_name

# The prior odds of a swap. They are too low to count as a doubt where no row can refute one.
_LOG_SWAPPED = math.log(1e-4)


class Planner:
    """Lays out the starting tree, and builds one model for each of its leaves."""

    def __init__(
        self,
        spec: Spec,
        function: SignalFunction | None,
        symmetry: bool,
        named: Sequence[NamedSetting],
        noise: Mapping[str, Distribution | float],
        scale: Scale | None,
        may_be_swapped: bool = False,
    ) -> None:
        self._spec, self._scale, self._may_be_swapped = spec, scale, may_be_swapped
        self._law = law_of(spec.outcome, spec.outcome_labels)
        self._ranges = {each.name: each.values.tolist() for each in named}
        self._typical = {
            setting.name: setting.typical for setting in named if setting.name != "theta"
        }
        self._noise = noise
        # Starting leaves with priors of their own would each have another domain.
        self._symmetry = symmetry and not (spec.tree and _sets_a_prior(spec.tree))
        self._function = function
        self._candidates = {candidate.name: candidate for candidate in spec.candidates}
        self.models: list[Model] = []
        self.descriptions: list[ModelDescription] = []
        for name in ModelSpec.model_fields if spec.candidates else ():
            if getattr(spec, name) and name not in ("prior", "define"):
                raise InvalidInputError(name, "belongs inside each of the candidates")
        kinds = [each.kind for each in spec.candidates or (spec,)]
        if function is not None and not {None, "function"}.intersection(kinds):
            raise InvalidInputError(
                "model", 'must be absent or "function" when a likelihood is given'
            )

    def root(self, context: Context) -> Node:
        spec = self._spec
        leaves = [NodeSpec(candidate=each.name, weight=each.weight) for each in spec.candidates]
        node = spec.tree or NodeSpec(kind="decision", children=tuple(leaves) or (NodeSpec(),))
        root = self._node(node, context, "tree")
        for name in self._candidates.keys() - {model.name for model in self.models}:
            raise InvalidInputError("tree", f"no filter node has the candidate {name!r}")
        return root if root.kind == "decision" else Node("decision", (root,), context=context)

    def _node(self, node: NodeSpec, inherited: Context, field: str) -> Node:
        own = {name: value for name, value in given(node).items() if name in Context._fields}
        context = inherited._replace(**own)
        if node.kind == "filter":
            leaf = self._leaf(*self._model(node, field), context)
            if not (self._may_be_swapped and (other := swapped(self.descriptions[-1]))):
                return leaf
            pair = [(leaf, 0.0), (self._leaf(other, build_model(other), context), _LOG_SWAPPED)]
            return with_children(Node("decision", context=context), pair)[0]
        children = [
            (self._node(child, context, f"{field}.children[{number}]"), math.log(child.weight))
            for number, child in enumerate(node.children)
        ]
        return with_children(Node(node.kind, context=context), children)[0]

    def _leaf(self, description: ModelDescription, model: Model, context: Context) -> Node:
        self.descriptions.append(description)
        self.models.append(model)
        return Node("filter", number=len(self.models) - 1, context=context)

    def _model(self, node: NodeSpec, field: str) -> tuple[ModelDescription, Model]:
        source: ModelSpec = self._spec
        source_field = ""
        if node.candidate in self._candidates:
            source = self._candidates[node.candidate]
            source_field = f"candidates[{self._spec.candidates.index(source)}]"
        elif node.candidate is not None:
            reason = unknown_name("candidate", node.candidate, self._candidates)
            raise InvalidInputError(f"{field}.candidate", reason)
        elif self._candidates:
            raise InvalidInputError(f"{field}.candidate", "is required when there are candidates")
        try:
            description = self._describe(source)
            model = build_model(description)
        except InvalidInputError as error:
            is_shared = error.field.startswith("derived.")
            raise (error if is_shared else error.within(source_field)) from None
        try:
            if node.prior:
                model = build_model(description := _with_own_prior(description, node))
            return description, model
        except InvalidInputError as error:
            raise error.within(field) from None

    def _describe(self, source: ModelSpec) -> ModelDescription:
        kind = source.kind or ("function" if self._function else None)
        kind = kind or ("formula" if self._law.constraints else None)
        if kind is None:
            raise InvalidInputError("model", 'is required, such as "rabi" or "formula"')
        design = self._spec.design
        # Candidates share the spec's own prior, and add to it or override it.
        prior = _priors(self._spec, source, self._law, kind)
        return ModelDescription(
            name=source.name if isinstance(source, CandidateSpec) else kind,
            kind=kind,
            prior=prior,
            law=self._law,
            noise=self._noise,
            drift={name: _motion(name, each) for name, each in self._spec.drift.items()},
            settings=self._typical,
            labels={name: self._spec.settings[name].labels for name in self._typical},
            ranges=self._ranges,
            scale=self._scale,
            probabilities=source.probabilities,
            define=self._spec.define | source.define,
            p0=source.p0,
            signal=source.signal,
            function=self._function,
            periodic=source.periodic,
            printed_hedge=source.printed_hedge,
            frequencies=design.frequencies,
            radians_per_unit={None: None, "radians": 1.0, "cycles": math.tau}[
                design.frequency_unit
            ],
            theta=design.theta,
            symmetry=self._symmetry,
            derived=self._spec.derived,
        )


def swapped(description: ModelDescription) -> ModelDescription | None:
    """The same with 0 and 1 swapped, if it has two states that the prior tells apart."""
    is_of_states = description.kind in BUILT_IN or description.p0
    are_alike = [len({*map(description.prior.get, pair)}) == 1 for pair in description.law.levels]
    if not is_of_states or (are_alike and all(are_alike)):
        return None
    return replace(description, is_swapped=not description.is_swapped)


def _priors(spec: Spec, source: ModelSpec, law: Law, kind: str) -> dict[str, Distribution | float]:
    """With each part of what is "any", as the levels are that a spec leaves out."""
    entries, found = spec.prior | source.prior, dict[str, Distribution | float]()
    parts = ("_i", "_q") if law.name == "iq" else ("",)
    for name, entry in entries.items():
        if not entry.any:
            found[name] = distribution(entry)
        elif not law.is_unscaled or kind == "function":
            reason = 'can be "any" only in a formula or a built-in model, with outcome = "analog"'
            raise InvalidInputError(f"prior.{name}", f'{reason} or "iq"; give it a range')
        else:
            own = [name] if name.endswith(parts) else [name + part for part in parts]
            for other in entries.keys() & {*own} - {name}:
                raise InvalidInputError(f"prior.{other}", f'is a part of {name}, which is "any"')
            found |= dict.fromkeys(own, ANY)
    if law.is_unscaled and (kind in BUILT_IN or source.p0):
        for name in found.keys() & {"level0", "level1"} if len(parts) > 1 else ():
            reason = f"is a point of the plane: give {name}_i and {name}_q, or leave it out"
            raise InvalidInputError(f"prior.{name}", reason)
        levels = [name for state in zip(*law.levels, strict=True) for name in state]
        # A misspelt level would be learned, and its given value ignored.
        strays = (
            found.keys() - {*levels, *spec.names_in_formulas} if {*levels} - found.keys() else ()
        )
        for name in sorted(x for x in strays if x.casefold().startswith("lev")):
            raise InvalidInputError(f"prior.{name}", unknown_name("level", name, levels))
        found |= {name: ANY for name in levels if name not in found}
    return found


def _motion(name: str, spec: DriftSpec) -> Motion:
    if spec.rate is None or spec.rate.learn:
        return Motion(None if spec.rate else 0.0, spec.jumps)
    rate = distribution(spec.rate)
    if not 0 <= (rate.first if isinstance(rate, Distribution) else rate) <= 1e100:
        raise InvalidInputError(f"drift.{name}.rate", "must not be negative, or above 1e100")
    return Motion(rate, spec.jumps)


def _sets_a_prior(node: NodeSpec) -> bool:
    return bool(node.prior) or any(map(_sets_a_prior, node.children))


def _with_own_prior(description: ModelDescription, node: NodeSpec) -> ModelDescription:
    free = [name for name, each in description.prior.items() if isinstance(each, Distribution)]
    for name, each in node.prior.items():
        if name not in free:
            raise InvalidInputError("prior", unknown_name("free parameter", name, free))
        if each.any or description.prior[name] == ANY:
            raise InvalidInputError(f"prior.{name}", 'needs a range here and in [prior], not "any"')
        if each.fixed is not None:
            raise InvalidInputError(f"prior.{name}", "must stay free; fix it in another candidate")
    own = {name: distribution(each) for name, each in node.prior.items()}
    narrowed = {
        name
        for name, each in own.items()
        if not (isinstance(each, Distribution) and each.spans_a_turn)
    }
    periodic = tuple(name for name in description.periodic if name not in narrowed)
    return replace(description, prior={**description.prior, **own}, periodic=periodic)


def distribution(spec: DistributionSpec) -> Distribution | float:
    if spec.fixed is not None:
        return spec.fixed
    near = (entries := given(spec)).pop("near", None)
    ((family, (first, second)),) = entries.items()
    return Distribution(family, first, second, near)  # type: ignore[arg-type]


def given(table: Any) -> dict[str, Any]:
    return {name: value for name, value in table if value is not None}
