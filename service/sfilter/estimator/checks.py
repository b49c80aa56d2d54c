"""The self-checks of a fit and of the filter, and their warnings."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from sfilter.estimator import advice
from sfilter.estimator.advice import Warnings
from sfilter.estimator.state import State
from sfilter.inference.checks import diagnostics
from sfilter.inference.checks.change import Change, find_change
from sfilter.inference.checks.misfit import Residuals
from sfilter.inference.checks.trends import Trend, find_trend
from sfilter.inference.smc.best_fit import BestFit, best_fit
from sfilter.inference.smc.multistart import broad_clusters
from sfilter.models.model import Model
from sfilter.outcomes.rows import Rows
from sfilter_api.values import Answer, EstimateWarning, Floats, WarningCode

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
    """A model, with `draws` (d, n) from its posterior and that posterior's widths (d,).

    `siblings` are the other starting leaves of its name. With None, no edge is tested.
    """

    model: Model
    draws: Floats
    scales: Floats
    siblings: Sequence[Model] | None
    goal: Sequence[str] = ()


class Examined(NamedTuple):
    """What the best fit shows. `junk` are places in the history."""

    fit: BestFit
    residuals: Residuals
    junk: list[int]
    change: Change | None
    trend: Callable[[], Trend]
    warnings: Warnings

    @property
    def is_faulty(self) -> bool:
        """Whether something is wrong with the fit itself."""
        return bool(self.warnings.keys() - {WarningCode.NOT_IDENTIFIED})


def examine(state: State, rows: Rows, subject: Subject, is_robust: bool) -> Examined:
    """`rows` are those of the history. At least one is not left out."""
    order = rows.order()
    used = order[rows.powers[order] > 0]
    rows, (model, draws, scales, siblings, goal) = rows[used], subject
    likelihood, found = model.likelihood, Warnings()
    totals = likelihood.merged(rows)
    start = draws[:, likelihood.log_likelihood(draws, totals).argmax()]
    bounds = diagnostics.edges(model, start)
    fit = best_fit(model, totals, start, scales, bounds)
    residuals = Residuals(likelihood, fit.position, rows)
    if change := find_change(model, rows, state.epochs()[used], fit.position, scales):
        found[WarningCode.DRIFT] = advice.on_drift(model.prior.names[change.axis])
    trend = cache(partial(find_trend, model, rows, fit.position, scales))
    if message := advice.on_misfit(model, residuals, rows, trend, bool(change), is_robust):
        found[WarningCode.MODEL_MISFIT] = message
    if siblings is not None:
        edges = list(diagnostics.crossed_edges(model, totals, fit, scales, bounds, siblings, goal))
        found |= advice.on_edges(model, edges) or advice.on_conflict(
            diagnostics.in_conflict(model, draws)
        )

    # The first few rows of any session fix only combinations, and that is no news.
    has_begun = len(rows) > len(scales) or likelihood.law.shots(rows.columns).sum() >= _FIRST_SHOTS
    points = draws[:, :: max(1, draws.shape[1] // _RIDGE_POINTS)]
    if has_begun and (
        names := diagnostics.unidentified(model, totals, points, scales)
        or diagnostics.extrapolated(model, draws, goal)
    ):
        found[WarningCode.NOT_IDENTIFIED] = (
            f"The data fix only a combination of {advice.listed(names, 'and')}, so the error bar of"
            " each comes from the prior. Give one of them a fixed value, or measure at settings"
            " that tell them apart."
        )
    return Examined(fit, residuals, sorted(used[residuals.is_junk].tolist()), change, trend, found)


def _is_unsearched(state: State, hypothesis: int, model: Model) -> bool:
    """Whether rows taken one by one leave room for a peak that only a table's fit would find."""
    if state.log_evidence_error is not None or not state.history.length:
        return False
    rows = model.likelihood.merged(state.history.rows)
    broad = broad_clusters(state.average.populations[hypothesis], model, rows, _HEAVY_CLUSTER)
    return sum(each.cells for each in broad) > _LIVE_CELLS


def check_filter(
    state: State, hypothesis: int, model: Model, answer: Answer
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
    if state.health.is_in_doubt or _is_unsearched(state, hypothesis, model):
        yield (
            WarningCode.NOT_CONVERGED,
            "No independent run has confirmed these particles, so a better answer may be missing"
            " and the weights may be wrong. Narrow the prior, add rows at short t if anything"
            " oscillates, or fit the rows again as a table, with more particles in [filter].",
        )
