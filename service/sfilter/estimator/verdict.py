"""Whether an estimate can be trusted, and if not, the one cause that comes first."""

from dataclasses import replace
from functools import cached_property
from itertools import islice, starmap

import numpy as np

from sfilter.estimator import advice
from sfilter.estimator.advice import Warnings
from sfilter.estimator.answers import Answers
from sfilter.estimator.assembly import Assembly
from sfilter.estimator.checks import Checked, Examined, Subject, check_filter, examine
from sfilter.estimator.state import State
from sfilter.estimator.stopping import is_tested
from sfilter.estimator.tracking.checks import check_tracking
from sfilter.inference.checks import diagnostics, elsewhere
from sfilter.inference.checks.misfit import Residuals
from sfilter.inference.checks.signal import (
    log_odds_of_signal,
    may_be_faint,
    varies,
    without_the_goal,
)
from sfilter.inference.departures.averaging import Averaged
from sfilter.inference.smc.best_fit import BestFit
from sfilter.kernels.weights import mean_and_std
from sfilter.models.model import Model
from sfilter.outcomes.rows import Rows
from sfilter_api.values import Answer, EstimateWarning, WarningCode

_DRAWS = 256
# Log odds: those of a signal that is sure, and of one so refuted that no more rows are needed.
_SIGNAL, _NO_SIGNAL = 4.0, -7.0
# So many shots, or rows that count none, should have shown a signal.
_ENOUGH_SHOTS, _ENOUGH_ROWS = 1000, 20
_CLEAR_SHARE, _LIKELY = 0.99, 0.5
# Of the prior's width.
_LOCKED = 0.5
# In error bars: how far apart two values must be to differ, and how far a departure must move one.
_APART, _MOVED = 3.0, 2.0
_DOUBTED, _REFUTED = 0.05, 1e-3
# The log likelihood that a fit may lose by having no departures, and still be preferred.
_SIMPLER = 4.0
_MUCH_JUNK = 0.1
_NEARLY_RIGHT = 0.03


class Verdict:
    """On the heaviest answer of the model that has this name."""

    def __init__(self, parts: Assembly, state: State, answers: Answers, name: str) -> None:
        self._parts, self._state, self._answers = parts, state, answers
        models = parts.filter.models
        place = next(x for x, each in enumerate(answers()) if each.model == name)
        self._found, answer = answers.found[place], answers()[place]
        self._model = model = models[self._found.hypothesis]
        mean, std = ({x: each[x] for x in model.prior.names} for each in (answer.mean, answer.std))
        self._answer = replace(answer, mean=mean, std=std)
        population = state.average.populations[self._found.hypothesis]
        siblings = [
            x
            for x in models
            if (x.name, x.is_swapped) == (name, model.is_swapped) and x is not model
        ]
        goal = *parts.design.goal, *parts.design.targets
        self._subject = Subject(
            model, population.draws(_DRAWS), np.array([*std.values()]), siblings, goal
        )

    def checked(self, is_done: bool) -> Checked:
        checked = self._checked()
        is_void = any(x.code in ("NO_SIGNAL", "PRIOR_EDGE") for x in checked.warnings)
        # A value near a limit gets the benefit of the doubt while more rows may come.
        least = _LIKELY if is_done and self._is_clear else 1 - _CLEAR_SHARE
        missed = {x: self._parts.spec.accept[x] for x, y in self._accepted.items() if y < least}
        found = advice.on_ranges({} if is_void else missed)
        return checked._replace(
            warnings=(*checked.warnings, *starmap(EstimateWarning, found.items()))
        )

    def is_good(self) -> bool:
        """Whether one clear answer has a number for each goal, and is likely within `[accept]`."""
        values = self._answers()[0].mean
        is_defined = np.isfinite([values.get(name, 0.0) for name in self._subject.goal]).all()
        is_accepted = all(each >= _LIKELY for each in self._accepted.values())
        return self._is_clear and bool(is_defined) and is_accepted

    def is_decided(self) -> bool:
        """Whether the rows tell if there is a signal, or never could."""
        cannot_tell = bool(self._state.tracking) or self._parts.design.choices < 2
        return cannot_tell or self._signal > _SIGNAL or self._should_show

    def _checked(self) -> Checked:
        state = self._state
        if state.tracking:
            return check_tracking(state, self._model, self._answer, self._parts.drifting)
        found = dict(check_filter(state, self._found.hypothesis, self._model, self._answer))
        chi2, junk, rows = None, list[int](), state.history.rows
        if rows.powers.any():
            plain = examine(state, rows, self._subject, self._answers.is_robust)
            examined, found = self._of_the_fit(plain, found)
            chi2, junk = examined.residuals.reduced_chi2(), examined.junk
        codes = sorted((x for x in WarningCode if x in found), key=lambda x: x != "NO_SIGNAL")
        warnings = tuple(EstimateWarning(code, found[code]) for code in codes)
        return Checked(chi2, tuple(junk), warnings)

    @cached_property
    def _is_clear(self) -> bool:
        """Whether there is a signal, and the first answer has no rival that differs from it."""
        first, *_ = answers = self._answers()
        share = sum(each.weight for each in answers if _agree(first, each))
        is_sure = self._signal > _SIGNAL and is_tested(self._parts, self._state, 0.5)
        return is_sure and share >= _CLEAR_SHARE * sum(x.weight for x in answers)

    @cached_property
    def _accepted(self) -> dict[str, float]:
        """Under this model, the probability of each range of `[accept]` whose quantity it has."""
        model, models, answers = self._model, self._parts.filter.models, self._answers
        own = [
            orbit
            for found, orbit in zip(answers.found, answers.orbits, strict=True)
            if (orbit.answer.model, models[found.hypothesis].is_swapped)
            == (model.name, model.is_swapped)
        ]
        weights = [each.answer.weight for each in own]
        return {
            name: float(np.average([x.share_within(name, *ends) for x in own], weights=weights))
            for name, ends in self._parts.spec.accept.items()
            if name in own[0].answer.mean and self._state.history.length
        }

    @cached_property
    def _signal(self) -> float:
        state = self._state
        if state.tracking:
            return np.inf if self._is_locked() else 0.0
        if not state.history.rows.powers.any():
            return 0.0
        log_evidence = state.log_evidence + self._answers.log_factor
        log_odds = log_odds_of_signal(self._model, self._totals, self._subject.draws, log_evidence)
        return min(log_odds, self._signal_of_the_goal)

    @cached_property
    def _totals(self) -> Rows:
        return self._model.likelihood.merged(self._state.history.rows.used())

    @cached_property
    def _signal_of_the_goal(self) -> float:
        state, (model, _, scales, _, goal) = self._state, self._subject
        if not model.prior.linear:
            return np.inf
        start = state.average.populations[self._found.hypothesis].best
        null = without_the_goal(model, self._totals, start, scales, goal)
        # A departure of the background would pass for evidence, so those do not count.
        return state.log_evidence - null

    @cached_property
    def _should_show(self) -> bool:
        likelihood, rows = self._model.likelihood, self._state.history.rows.used()
        is_long = bool(likelihood.law.default_shots) and len(rows) >= _ENOUGH_ROWS
        is_much = is_long or self._state.shots >= _ENOUGH_SHOTS or self._signal < _NO_SIGNAL
        needed = min(likelihood.signal_dimension + 1, self._parts.design.choices)
        return is_much and len(np.unique(rows.settings, axis=0)) >= max(needed, 2)

    def _is_locked(self) -> bool:
        """A lock holds the signal at one level, so there a narrow track must do for a signal."""
        model, axes = self._model, [each.axis for each in self._model.drifts]
        is_narrow = self._subject.scales[axes] < _LOCKED * model.prior.widths[axes]
        return self._state.history.length >= _ENOUGH_ROWS and bool(is_narrow.all())

    def _of_the_fit(self, plain: Examined, of_filter: Warnings) -> tuple[Examined, Warnings]:
        """A cause that explains the other warnings takes their place."""
        rows, examined, found = self._state.history.rows, plain, of_filter | plain.warnings
        if self._is_flat(plain):
            # An unfinished search may yet find a signal, if the prior allows a faint one.
            may_hide = may_be_faint(self._model, rows)
            unfinished = _only(of_filter, WarningCode.NOT_CONVERGED) if may_hide else {}
            return plain, {WarningCode.NO_SIGNAL: advice.NO_SIGNAL} | unfinished
        if averaged := self._departed(plain):
            member, own = self._examined_with(averaged)
            if self._answers.is_robust:
                # The filter's troubles may have been those of a model that is now refuted.
                examined, found = member, own | (of_filter if averaged.plain > _REFUTED else {})
                found |= (
                    _only(plain.warnings, WarningCode.NOT_IDENTIFIED)
                    if self._model.prior.linear
                    else {}
                )
            elif WarningCode.MODEL_MISFIT not in own:
                departure = max(averaged.departures(), key=lambda each: each.probability)
                found = own | advice.on_departure(departure.description)
        # A departure or learned noise may stand in for a prior that misses the truth.
        has_stand_in = averaged and averaged.plain < _DOUBTED
        if has_stand_in or plain.is_faulty or plain.residuals.is_junk.mean() > _MUCH_JUNK:
            # Where there is a warning anyway, a fit that is nearly right is worth no new search.
            searches = not found or plain.residuals.unexplained_share() > _NEARLY_RIGHT
            found = self._elsewhere(plain, averaged, searches) or found
        return examined, found

    def _is_flat(self, plain: Examined) -> bool:
        rows = self._state.history.rows
        log_odds = self._signal + (max(plain.change.log_factor, 0.0) if plain.change else 0.0)
        is_absent = log_odds <= _SIGNAL and self._should_show and rows.powers.all()
        if is_absent and self._signal_of_the_goal <= _SIGNAL:
            return True
        return bool(is_absent) and not varies(self._model, rows, self._subject.draws[:, 0])

    def _departed(self, plain: Examined) -> Averaged | None:
        """The departures, if some lead and a change over time does not explain the rows better."""
        averaged = self._found.averaged if self._answers.is_robust else self._unallowed(plain)
        if not (averaged and averaged.selection.leader):
            return None
        is_drift = plain.change and plain.change.gain > averaged.selection.log_factor
        return None if is_drift else averaged

    def _unallowed(self, plain: Examined) -> Averaged | None:
        """Without `robust`: departures that are sure, and matter. Enough shots always show some."""
        rows = self._state.history.rows
        has_room = len(rows) > len(self._answer.mean) and rows.powers.all()
        if not (has_room and (plain.is_faulty or plain.trend().is_hinted)):
            return None
        if not (averaged := self._answers.averaged(self._found)) or averaged.plain > _REFUTED:
            return None
        is_large = 2 * averaged.selection.log_factor > plain.residuals.tolerated_deviance()
        return averaged if plain.is_faulty or (is_large and self._moves(averaged)) else None

    def _moves(self, averaged: Averaged) -> bool:
        model, peaks = self._model, (self._found.plain, averaged.peak)
        known = {*model.prior.names, *model.derived}
        for name in known.intersection(self._parts.design.goal or model.prior.names):
            before, after = (mean_and_std(model.quantity(name, x.points), x.shares) for x in peaks)
            if np.hypot(after[0] - before[0], after[1]) > _MOVED * before[1]:
                return True
        return False

    def _examined_with(self, averaged: Averaged) -> tuple[Examined, Warnings]:
        """The leading fit with departures, and its warnings."""
        selection, own, peak = averaged.selection, averaged.family.own, averaged.peak
        best = selection.position(selection.leader)
        draws = selection.draws(np.full(_DRAWS, selection.leader), np.random.default_rng(0))
        scales = np.maximum(draws[own].std(axis=1), 1e-3 * self._subject.scales)
        subject = Subject(averaged.family.member(best), best[own, None].copy(), scales, None)
        member = examine(self._state, self._state.history.rows.whole(), subject, is_robust=True)
        margins = _APART * np.sqrt(peak.covariance.diagonal())
        edges = diagnostics.passed_edges(self._model, peak.mean, margins)
        found = member.warnings | advice.on_edges(self._model, edges)
        is_smooth = "smooth" in selection.names(selection.leader)
        if is_smooth and averaged.plain < _DOUBTED and not averaged.family.has_features:
            found.setdefault(WarningCode.MODEL_MISFIT, advice.UNKNOWN_SHAPE)
        return member, found

    def _elsewhere(self, plain: Examined, averaged: Averaged | None, searches: bool) -> Warnings:
        """The warning of a plain fit with 0 and 1 swapped, or beyond the prior, if one is clearly
        better than that within it, and about as good as that with departures."""
        rows, model, structured = self._state.history.rows.whole(), self._model, self._parts.filter
        totals = model.likelihood.merged(rows)
        least = plain.fit.log_likelihood + diagnostics.BEYOND_EDGE
        if averaged:
            best = averaged.selection.position(averaged.selection.leader)[:, None].copy()
            least = max(
                least, averaged.family.likelihood.log_likelihood(best, totals)[0] - _SIMPLER
            )

        def is_better(model: Model, fit: BestFit) -> bool:
            is_likelier = fit.log_likelihood > least
            return is_likelier and not Residuals(model.likelihood, fit.position, rows).lacks_fit()

        is_weighed = any(each.is_swapped for each in structured.models)
        swapped = (
            None
            if is_weighed or not searches
            else self._parts.families.swapped(self._found.hypothesis)
        )
        if swapped and is_better(swapped, elsewhere.searched(swapped, totals, structured.move)):
            return advice.on_swap()
        start, scales = plain.fit.position, self._subject.scales
        fits = elsewhere.beyond_the_prior(model, totals, start, scales, structured.move)
        for fit in islice(fits, 1 + searches):
            if is_better(model, fit):
                edges = elsewhere.needed_edges(model, totals, fit, scales)
                own = _only(plain.warnings, WarningCode.PRIOR_EDGE)
                return advice.on_edges(model, edges) or own
        return {}


def _agree(first: Answer, other: Answer) -> bool:
    """Nested models may never be told apart, and need not be."""
    shared = first.mean.keys() & other.mean.keys()
    gaps = [
        abs(first.mean[x] - other.mean[x]) + other.std[x] - (1 + _APART) * first.std[x]
        for x in shared
    ]
    return bool(shared) and not any(gap > 0 for gap in gaps)


def _only(warnings: Warnings, code: WarningCode) -> Warnings:
    return {code: warnings[code]} if code in warnings else {}
