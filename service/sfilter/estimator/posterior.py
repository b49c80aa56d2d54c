"""Everything that can be read from one state. Reading never changes later results."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike

from sfilter.estimator import snapshot as snapshots
from sfilter.estimator.answers import Answers
from sfilter.estimator.assembly import Assembly
from sfilter.estimator.state import State, trace_point
from sfilter.estimator.stopping import stop_reason
from sfilter.estimator.tracking.due import due
from sfilter.estimator.verdict import Verdict
from sfilter.inference.smc.evidence import bridged
from sfilter.inference.smc.metropolis import Metropolis
from sfilter.inference.structure import tree
from sfilter.inference.structure.pruning import prune, region_champions
from sfilter.inference.summary.images import listed_modes, unfolded
from sfilter.inference.summary.regions import region_pieces
from sfilter.models.model import Model
from sfilter_api import scalars
from sfilter_api.errors import InvalidInputError, unknown_name
from sfilter_api.regions import Region, RegionMethod
from sfilter_api.values import (
    Estimate,
    Floats,
    Observation,
    Prediction,
    Progress,
    StopReason,
    TracePoint,
    TrackPoint,
    TreeNode,
)

_PREDICTION_CHUNK = 1024
_MOST_BRIDGED = 5000
_BRIDGE_ERROR = 0.2


class Posterior:
    """The posterior after a fixed number of observations: immutable, and safe in any thread."""

    def __init__(self, parts: Assembly, state: State) -> None:
        self._parts = parts
        self._state = state
        self._models = parts.filter.models
        self._answers = Answers(parts, state)
        self._estimate: Estimate | None = None
        self.observations = state.history.length

    def estimate(self) -> Estimate:
        """The answers and modes, the models' probabilities, the evidence and any warnings."""
        if self._estimate is None:
            reason = self.stop_reason()
            state, checked = self._state, self._verdict.checked(reason is not None)
            # Where the rows are of something else, what the departures make of them is no finding.
            is_elsewhere = any(x.code in ("NO_SIGNAL", "PRIOR_EDGE") for x in checked.warnings)
            self._estimate = Estimate(
                observations=self.observations,
                shots=state.shots,
                evolution_time=state.evolution_time,
                log_evidence=self._log_evidence() + self._answers.log_factor + state.log_constant,
                effective_sample_size=state.average.effective_size,
                modes=listed_modes(self._answers.orbits),
                models=self._answers.probabilities(),
                warnings=checked.warnings,
                stop_reason=reason,
                answers=self._answers(),
                reduced_chi2=checked.reduced_chi2,
                log_evidence_error=state.log_evidence_error,
                junk_rows=checked.junk_rows,
                jumps=int(state.tracking.track.jumps.sum()) if state.tracking else 0,
                departures=() if is_elsewhere else self._answers.departures(),
                trusted=not checked.warnings and self._verdict.is_good(),
                goal=self._parts.spec.design.goal,
                units=dict(self._parts.spec.units),
            )
        return self._estimate

    def progress(self, duplicates: int = 0, with_verdict: bool = True) -> Progress:
        """The verdict takes a whole estimate, so it is given only once a stop rule is met."""
        if (reason := self.stop_reason()) is None or not with_verdict:
            return Progress(self.observations, duplicates, reason)
        estimate = self.estimate()
        return Progress(self.observations, duplicates, reason, estimate.trusted, estimate.warnings)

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
        covered = self._answers.of_model(chosen.name).pruned(
            self._parts.filter.contexts, region_champions
        )
        particles = self._answers.averaged_population(chosen.name) or covered.pooled()
        shapes = region_pieces(particles, level, method, axes, chosen.prior)
        return Region(level, method, chosen.name, names, tuple(periods[axes].tolist()), *shapes)

    def particles(self, model: str | None = None) -> tuple[Floats, Floats]:
        """Positions (n, d), with the columns of `parameters`, and weights (n,) that sum to 1."""
        chosen = self._model(model)
        plain = self._answers.of_model(chosen.name).pooled()
        averaged = self._answers.averaged_population(chosen.name)
        positions, weights = unfolded(averaged or plain, chosen.prior)
        return positions.T.copy(), weights

    def parameters(self, model: str | None = None) -> tuple[str, ...]:
        """The free parameters of a model, by default the most probable, in the prior's order."""
        return self._model(model).prior.names

    def predict(
        self,
        t: ArrayLike | None = None,
        theta: ArrayLike = 0.0,
        model: str | None = None,
        *,
        settings: Mapping[str, ArrayLike] | None = None,
    ) -> Prediction:
        """The posterior mean of the signal at each setting; NaN where the model gives none."""
        chosen, grid = self._model(model), self._parts.form.grid(t, theta, settings)
        likelihood, (low, high) = chosen.likelihood, chosen.likelihood.law.signal_range
        predictors = list(self._answers.predictors(chosen.name))
        means = np.empty((len(likelihood.signal.components), len(grid)))
        for start in range(0, len(grid), _PREDICTION_CHUNK):
            chunk = slice(start, start + _PREDICTION_CHUNK)
            signals = np.concatenate([x(draws, grid[chunk]) for x, draws in predictors], axis=2)
            valid = np.isfinite(signals) & (signals >= low) & (signals <= high)
            with np.errstate(invalid="ignore"):
                means[:, chunk] = signals.sum(axis=2, where=valid) / valid.sum(axis=2)
        # The range has slack for rounding, which a prediction can do without.
        return likelihood.law.joined(np.clip(means, *np.trunc([low, high]) + 0.0))

    def tree(self) -> TreeNode:
        """The structure tree, from its root."""
        average, leaves = self._state.average, list[TreeNode]()

        def of_hypothesis(start: tree.Node, _: int) -> tree.Node:
            population, name = average.populations[start.number], self._models[start.number].name

            def of_cluster(leaf: tree.Node, _: int) -> tree.Node:
                own = population.cluster(leaf.number)
                leaves.append(TreeNode("filter", 1.0, (), name, own.size, own.effective_size))
                return leaf._replace(number=len(leaves) - 1)

            return tree.grafted(tree.of_clusters(population), of_cluster)

        def described(node: tree.Node) -> TreeNode:
            if node.children:
                return TreeNode(
                    node.kind, math.exp(node.log_weight), tuple(map(described, node.children))
                )
            return replace(leaves[node.number], weight=math.exp(node.log_weight))

        assert average.root.context
        return described(
            prune(tree.grafted(average.root, of_hypothesis), average.root.context, None)
        )

    def trace(self) -> list[TracePoint]:
        """The typical width of a leaf as observations came in, thinned geometrically."""
        points = list(self._state.trace)
        if points[-1].observations < self.observations:
            points.append(trace_point(self._parts, self._state))
        return points

    def track(self) -> list[TrackPoint]:
        """The drifting parameters at each clock. Beyond 2,048 points, older ones are thinned."""
        tracking = self._state.tracking
        return tracking.track.points(self._parts.drifting) if tracking else []

    def due(self, risk: float = 0.01) -> float | None:
        """The clock at which a parameter has this chance of being beyond its `tolerance`.

        That is the latest row's if the chance is so high already, 0 before any row, and infinite
        if it never will be. None if no parameter of `[drift]` has a tolerance.
        """
        if not 0 < (risk := scalars.number("risk", risk)) < 1:
            raise InvalidInputError("risk", f"must lie between 0 and 1, such as 0.01 (got {risk})")
        return due(self._parts, self._state.tracking, risk)

    def stop_reason(self) -> StopReason | None:
        """The first rule of `[stop]` that is met."""
        return stop_reason(
            self._parts, self._state, self._answers, lambda: self._verdict.is_decided()
        )

    def snapshot(self, latest: Sequence[Observation]) -> bytes:
        """The state, for `Estimator.restore`. `latest` holds its last row, if it has one."""
        return snapshots.encode(self._parts, self._state, latest)

    def _log_evidence(self) -> float:
        """By bridge sampling where that is cheap and sure: a running product gathers errors."""
        state, structured = self._state, self._parts.filter
        is_exact = isinstance(structured.move, Metropolis) and not state.tracking
        is_fresh = state.log_evidence_error is not None
        if is_fresh or not is_exact or not 0 < self.observations <= _MOST_BRIDGED:
            return state.log_evidence
        average, model = state.average, self._models[leader := state.average.leader]
        rows = model.likelihood.merged(state.history.rows.used())
        found = bridged(average.populations[leader], model, rows, np.random.default_rng(0))
        if not (len(rows) and found.variance < _BRIDGE_ERROR**2):
            return state.log_evidence
        return found.log_value + tree.leaves(structured.start)[leader] - average.log_weights[leader]

    def _model(self, name: str | None) -> Model:
        probabilities = self._answers.probabilities()
        name = name or max(probabilities, key=lambda each: probabilities[each])
        if name not in probabilities:
            raise InvalidInputError("model", unknown_name("model", name, probabilities))
        if not probabilities[name]:
            raise InvalidInputError("model", f"the data have ruled out {name!r}")
        return self._answers.model(name)

    @cached_property
    def _verdict(self) -> Verdict:
        return Verdict(self._parts, self._state, self._answers, self._model(None).name)
