"""The self-checks of an estimate, and their warnings."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from sfilter.estimator import advice
from sfilter.estimator.state import State
from sfilter.inference.checks import diagnostics
from sfilter.inference.checks.change import changed_axis
from sfilter.inference.checks.misfit import Residuals
from sfilter.inference.checks.trends import has_trend
from sfilter.inference.smc.best_fit import best_fit
from sfilter.inference.smc.multistart import broad_clusters
from sfilter.inference.smc.population import Population
from sfilter.models.model import Model
from sfilter.outcomes.rows import Rows
from sfilter_api.values import Answer, EstimateWarning, Floats, WarningCode

_DRAWS = 256
_RIDGE_POINTS = 8
_FIRST_SHOTS = 1000
_HEAVY_CLUSTER = 0.02
# The moves of a live session pass over about this many cells where a peak could hide.
_LIVE_CELLS = 5000


class Checked(NamedTuple):
    reduced_chi2: float | None
    junk_rows: tuple[int, ...]
    warnings: tuple[EstimateWarning, ...]


class Subject(NamedTuple):
    """The likeliest starting leaf's model and particles, and its `siblings` of the same name."""

    model: Model
    population: Population
    siblings: Sequence[Model]


def check(state: State, subject: Subject, answer: Answer) -> Checked:
    """`answer` is the heaviest of the subject's model."""
    found = dict(_check_filter(state, subject.model, answer, _is_unsearched(state, subject)))
    chi2, junk, rows = None, [], state.history.rows
    order = rows.order()
    if len(used := order[rows.powers[order] > 0]):
        residuals, of_the_fit = _check_fit(rows[used], state.epochs()[used], subject, answer)
        chi2, junk = residuals.reduced_chi2(), sorted(used[residuals.is_junk].tolist())
        found |= of_the_fit
    warnings = tuple(EstimateWarning(code, found[code]) for code in WarningCode if code in found)
    return Checked(chi2, tuple(junk), warnings)


def _is_unsearched(state: State, subject: Subject) -> bool:
    """Whether rows taken one by one leave room for a peak that only a table's fit would find."""
    if state.log_evidence_error is not None or not state.history.length:
        return False
    rows = subject.model.likelihood.merged(state.history.rows)
    broad = broad_clusters(subject.population, subject.model, rows, _HEAVY_CLUSTER)
    return sum(each.cells for each in broad) > _LIVE_CELLS


def _check_fit(
    rows: Rows, epochs: Floats, subject: Subject, answer: Answer
) -> tuple[Residuals, dict[WarningCode, str]]:
    model, population, siblings = subject
    likelihood = model.likelihood
    totals, scales = likelihood.merged(rows), np.array(list(answer.std.values()))
    draws = population.draws(_DRAWS)
    start = draws[:, likelihood.log_likelihood(draws, totals).argmax()]
    bounds = diagnostics.edges(model, start)
    fit = best_fit(model, totals, start, scales, bounds)
    residuals, found = Residuals(likelihood, fit.position, rows), {}
    if (axis := changed_axis(model, rows, epochs, fit.position, scales)) is not None:
        found[WarningCode.DRIFT] = advice.on_drift(model.prior.names[axis])
    trend = partial(has_trend, model, rows, fit.position, scales)
    if message := advice.on_misfit(model, residuals, rows, trend, is_drifting=axis is not None):
        found[WarningCode.MODEL_MISFIT] = message

    if edges := list(diagnostics.crossed_edges(model, totals, fit, scales, bounds, siblings)):
        places = ", ".join(f"{name} = {edge:g}" for name, edge in edges)
        found[WarningCode.PRIOR_EDGE] = (
            f"The data fit clearly better beyond the prior's edge at {places}, so the estimate"
            " is biased. Widen the prior there; if that end is a physical limit, check the model."
        )
        for name in (name for name, _ in edges if name in likelihood.learned):
            example = f"{name} = {{ log_uniform = [low, high] }}"
            found[WarningCode.PRIOR_EDGE] += f" That of {name} goes in [noise], as {example}."

    points = draws[:, :: _DRAWS // _RIDGE_POINTS]
    # The first few rows of any session fix only combinations, and that is no news.
    has_begun = len(rows) > len(scales) or likelihood.law.shots(rows.columns).sum() >= _FIRST_SHOTS
    if has_begun and (names := diagnostics.unidentified(model, totals, points, scales)):
        found[WarningCode.NOT_IDENTIFIED] = (
            f"The data fix only a combination of {advice.listed(names, 'and')}, so the error bar of"
            " each comes from the prior. Give one of them a fixed value, or measure at settings"
            " that tell them apart."
        )
    return residuals, found


def _check_filter(
    state: State, model: Model, answer: Answer, is_unsearched: bool
) -> Iterator[tuple[WarningCode, str]]:
    if len(impossible := np.flatnonzero(state.history.rows.powers == 0)):
        settings = zip(
            ("t", *model.typical), state.history.rows.settings[impossible[0]], strict=True
        )
        # A t or a theta that is always 0 may be no setting at all.
        shown = compress(settings, map(np.any, state.history.rows.settings.T))
        place = ", ".join(f"{name} = {value:.10g}" for name, value in shown) or "t = 0"
        yield (
            WarningCode.IMPOSSIBLE_OUTCOME,
            f"{len(impossible)} observation(s) are impossible under the model, the first at"
            f" {place} (number {impossible[0] + 1} of the history). They are stored but not used."
            f" {advice.on_imperfection(model, 'To allow for readout error')}",
        )
    if diagnostics.is_at_resolution(answer, model):
        yield (
            WarningCode.RESOLUTION_LIMIT,
            "The estimate is nearly as precise as float64 allows, so t has stopped growing."
            " More experiments will add little.",
        )
    if recoveries := state.health.recoveries:
        yield (
            WarningCode.GUARD_RECOVERY,
            f"The filter was confidently wrong {recoveries} time(s), and found a better answer"
            " by going over all the data again. Discard estimates that you read earlier.",
        )
    if state.health.is_in_doubt or is_unsearched:
        yield (
            WarningCode.NOT_CONVERGED,
            "No independent run has confirmed these particles, so a better answer may be missing"
            " and the weights may be wrong. Narrow the prior, add rows at short t if anything"
            " oscillates, or fit the rows again as a table, with more particles in [filter].",
        )
