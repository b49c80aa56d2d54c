"""Everything that can be read from one state. Reading never changes later results."""

from collections.abc import Iterator, Sequence
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike

from sfilter.assembly import Assembly
from sfilter.inference import diagnostics, regions, tree
from sfilter.inference.clusters import take
from sfilter.inference.modes import LIGHTEST_MODE, find_modes, likeliest_clustering
from sfilter.inference.particles import Particles, systematic
from sfilter.inference.population import pool
from sfilter.inference.tree import Leaf, Node
from sfilter.models.likelihood import is_probability
from sfilter.models.model import Model
from sfilter.state import State, trace_point
from sfilter.stopping import stop_reason
from sfilter_api import scalars
from sfilter_api.errors import InvalidInputError, unknown_name
from sfilter_api.regions import Region, RegionMethod
from sfilter_api.values import (
    Estimate,
    EstimateWarning,
    Floats,
    Mode,
    StopReason,
    TracePoint,
    TreeNode,
    WarningCode,
)

_PREDICTION_DRAWS = 512
_PREDICTION_CHUNK = 1024


class Posterior:
    """The posterior after a fixed number of observations: immutable, and safe in any thread."""

    def __init__(self, parts: Assembly, state: State) -> None:
        self._parts = parts
        self._state = state
        self._models = parts.filter.models
        self._estimate: Estimate | None = None
        self.observations = state.history.length

    def estimate(self) -> Estimate:
        """The modes, the models' probabilities, the evidence and any warnings."""
        if self._estimate is None:
            state, modes = self._state, self._modes()
            self._estimate = Estimate(
                observations=self.observations,
                shots=state.shots,
                evolution_time=state.evolution_time,
                log_evidence=state.log_evidence + state.log_orderings,
                effective_sample_size=state.root.effective_size,
                modes=modes,
                models=self._probabilities(),
                warnings=tuple(self._warnings(modes)),
                stop_reason=self.stop_reason(),
            )
        return self._estimate

    def region(
        self,
        level: float = 0.95,
        method: RegionMethod = "ellipsoid",
        *,
        model: str | None = None,
        parameters: Sequence[str] | None = None,
    ) -> Region:
        """A region that holds `level` of one model's posterior, over all or some parameters."""
        if not 0 < scalars.number("level", level) < 1:
            raise InvalidInputError(
                "level", f"must lie between 0 and 1, such as 0.95 (got {level})"
            )
        if method not in (methods := get_args(RegionMethod)):
            raise InvalidInputError("method", unknown_name("method", method, methods))
        chosen = self._model(model)
        free, periods = chosen.prior.names, chosen.prior.periods
        names = tuple(dict.fromkeys(scalars.items("parameters", parameters or free)))
        for name in names:
            if name not in free:
                raise InvalidInputError("parameters", unknown_name("free parameter", name, free))
        axes = np.array([free.index(name) for name in names])
        hypotheses = {n for n, each in enumerate(self._models) if each.name == chosen.name}
        root, _ = regions.champions(self._state.root, hypotheses)
        pieces = regions.region_pieces(root, level, method, axes, periods)
        return Region(level, method, chosen.name, names, tuple(periods[axes].tolist()), pieces)

    def particles(self, model: str | None = None) -> tuple[Floats, Floats]:
        """Positions (n, d), with the columns of `parameters`, and weights (n,) that sum to 1."""
        particles = self._pooled(self._model(model).name)
        return particles.positions.T.copy(), particles.weights

    def parameters(self, model: str | None = None) -> tuple[str, ...]:
        """The free parameters of a model, by default the most probable, in the prior's order."""
        return self._model(model).prior.names

    def predict(self, t: ArrayLike, theta: ArrayLike = 0.0, model: str | None = None) -> Floats:
        """The posterior mean of P(0) at each setting; NaN where the model gives no probability."""
        chosen, settings = self._model(model), _settings(t, theta)
        particles = self._pooled(chosen.name)
        draws = take(particles.positions, systematic(particles.weights, _PREDICTION_DRAWS, 0.5))
        means = np.empty(len(settings))
        for start in range(0, len(settings), _PREDICTION_CHUNK):
            chunk = slice(start, start + _PREDICTION_CHUNK)
            p = chosen.likelihood.probabilities(draws, settings[chunk])
            valid = is_probability(p)
            with np.errstate(invalid="ignore"):
                means[chunk] = p.sum(axis=1, where=valid) / valid.sum(axis=1)
        return np.clip(means, 0, 1)

    def tree(self) -> TreeNode:
        """The structure tree, from its root."""
        return self._describe(self._state.root, 1.0)

    def trace(self) -> list[TracePoint]:
        """The typical width of a leaf as observations came in, thinned geometrically."""
        points = list(self._state.trace)
        if points[-1].observations < self.observations:
            points.append(trace_point(self._parts, self._state))
        return points

    def stop_reason(self) -> StopReason | None:
        """The first rule of `[stop]` that is met."""
        return stop_reason(self._parts, self._state, self._modes)

    def _leaves(self, name: str, root: Node) -> list[tuple[Leaf, float]]:
        return [each for each in tree.leaves(root) if self._models[each[0].hypothesis].name == name]

    def _pooled(self, name: str) -> Particles:
        return pool(self._leaves(name, self._state.root))[0]

    def _probabilities(self) -> dict[str, float]:
        totals = {model.name: 0.0 for model in self._models}
        for leaf, weight in tree.leaves(self._state.root):
            totals[self._models[leaf.hypothesis].name] += weight
        total = sum(totals.values())
        return {name: weight / total for name, weight in totals.items()}

    def _model(self, name: str | None) -> Model:
        probabilities = self._probabilities()
        name = name or max(probabilities, key=lambda each: probabilities[each])
        if name not in probabilities:
            raise InvalidInputError("model", unknown_name("model", name, probabilities))
        if not probabilities[name]:
            raise InvalidInputError("model", f"the data have ruled out {name!r}")
        # A starting leaf may narrow a phase that wraps in the others.
        named = (model for model in self._models if model.name == name)
        return max(named, key=lambda model: np.count_nonzero(model.prior.periods))

    def _modes(self) -> tuple[Mode, ...]:
        root = likeliest_clustering(self._state.root)
        modes = [
            mode
            for name, probability in self._probabilities().items()
            if probability >= LIGHTEST_MODE
            for mode in find_modes(self._leaves(name, root), self._model(name), probability)
        ]
        return tuple(sorted(modes, key=lambda mode: -mode.weight))

    def _warnings(self, modes: Sequence[Mode]) -> Iterator[EstimateWarning]:
        model, rows = self._model(None), self._state.history.rows
        if ratio := diagnostics.misfit(model, self._pooled(model.name), rows):
            yield EstimateWarning(
                WarningCode.MODEL_MISFIT,
                f"The counts scatter {ratio:.3g} times as much as the best fit allows, so the error"
                " bars cannot be trusted. Check the model, its noise parameters and the prior.",
            )
        if len(impossible := np.flatnonzero(~rows[:, 2:].any(axis=1))):
            yield EstimateWarning(
                WarningCode.IMPOSSIBLE_OUTCOME,
                f"{len(impossible)} observation(s), the first being number {impossible[0] + 1},"
                " are impossible under the model. They are stored but not used. Allow for readout"
                " error, for example with the contrast parameter.",
            )
        edges = {
            f"{name} = {edge:g}": None
            for mode in modes
            for name, edge in diagnostics.pressed_edges(
                mode, [each for each in self._models if each.name == mode.model]
            )
        }
        if edges:
            yield EstimateWarning(
                WarningCode.PRIOR_EDGE,
                f"The posterior is pressed against the prior's edge at {', '.join(edges)}. The true"
                " value may lie outside; widen the prior.",
            )
        if diagnostics.is_at_resolution(modes[0], self._model(modes[0].model)):
            yield EstimateWarning(
                WarningCode.RESOLUTION_LIMIT,
                "The estimate is nearly as precise as float64 allows, so t has stopped growing."
                " More experiments will add little.",
            )
        if recoveries := self._state.watch.recoveries:
            yield EstimateWarning(
                WarningCode.GUARD_RECOVERY,
                f"The filter was confidently wrong {recoveries} time(s), and found a better answer"
                " by going over all the data again. Discard estimates that you read earlier.",
            )

    def _describe(self, node: Node, weight: float) -> TreeNode:
        if isinstance(node, Leaf):
            name, particles = self._models[node.hypothesis].name, node.particles
            return TreeNode("filter", weight, (), name, particles.size, particles.effective_size)
        children = (self._describe(child, float(np.exp(edge))) for child, edge in tree.edges(node))
        return TreeNode(node.kind, weight, tuple(children))


def _settings(t: ArrayLike, theta: ArrayLike) -> Floats:
    try:
        columns = np.broadcast_arrays(np.ravel(t), np.ravel(theta))
        settings = np.ascontiguousarray(np.column_stack(columns), dtype=float)
    except (TypeError, ValueError):
        raise InvalidInputError("t", "t and theta must be numbers, as many of each") from None
    for field, column in zip(("t", "theta"), settings.T, strict=True):
        if not np.isfinite(column).all():
            raise InvalidInputError(field, "must be finite")
    return settings
