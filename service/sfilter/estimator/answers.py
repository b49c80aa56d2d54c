"""A state's answers: the peaks of its particles, with `robust` averaged over the departures."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sfilter.estimator.assembly import Assembly
from sfilter.estimator.state import State
from sfilter.estimator.tracking.beliefs import for_answers
from sfilter.inference.average import ModelAverage
from sfilter.inference.departures.averaging import Averaged
from sfilter.inference.smc.population import Population, pooled
from sfilter.inference.structure.pruning import likeliest, prune_clusters
from sfilter.inference.summary.images import Orbit, PeakMoments
from sfilter.inference.summary.modes import LIGHTEST_MODE, find_peaks
from sfilter.models.departures import SWAPPED
from sfilter.models.model import Model
from sfilter.models.signal import Signal
from sfilter_api.values import Answer, Departure, Floats

# So many peaks get a search of their own. Lighter ones keep their share of the heaviest.
_MOST_AVERAGED = 4
_PREDICTION_DRAWS = 512


class Found(NamedTuple):
    """A peak of the plain model that this `hypothesis` leads, and its answer."""

    hypothesis: int
    plain: PeakMoments
    averaged: Averaged | None = None
    weight: float = 0.0

    @property
    def peak(self) -> PeakMoments:
        return (self.averaged.peak if self.averaged else self.plain)._replace(weight=self.weight)


class Answers:
    def __init__(self, parts: Assembly, state: State) -> None:
        self._parts, self._state, self._models = parts, state, parts.filter.models

    def __call__(self) -> tuple[Answer, ...]:
        return tuple(orbit.answer for orbit in self.orbits)

    @cached_property
    def orbits(self) -> list[Orbit]:
        return [Orbit(x.peak, self.model(self._models[x.hypothesis].name)) for x in self.found]

    @cached_property
    def found(self) -> list[Found]:
        """Heaviest first."""
        return self._robust[0] if self.is_robust else self._plain

    @property
    def is_robust(self) -> bool:
        return bool(self._parts.robust and self._state.history.length)

    @property
    def log_factor(self) -> float:
        """What the departures add to the log evidence."""
        return self._robust[1] if self.is_robust else 0.0

    def probabilities(self) -> dict[str, float]:
        """Of each model, by its name."""
        totals = self._plain_probabilities()
        if self.is_robust and len(totals) > 1:
            totals = {name: x * (x < LIGHTEST_MODE) for name, x in totals.items()}
            for each in self.found:
                totals[self._models[each.hypothesis].name] += each.weight
        return {name: weight / sum(totals.values()) for name, weight in totals.items()}

    def departures(self) -> tuple[Departure, ...]:
        """Those of the first answer."""
        if not (self.is_robust and (averaged := self.found[0].averaged)):
            return ()
        found = list(averaged.departures())
        if any(model.is_swapped for model in self._models):
            swapped = sum(
                (x.weight for x in self.found if self._models[x.hypothesis].is_swapped), 0.0
            )
            found.append(Departure("swap", min(swapped, 1.0), {}, {}, SWAPPED))
        return tuple(sorted(found, key=lambda each: -each.probability))

    def of_model(self, name: str, average: ModelAverage | None = None) -> ModelAverage:
        numbers = (number for number, each in enumerate(self._models) if each.name == name)
        return (average or self._state.average).among(numbers)

    def model(self, name: str) -> Model:
        """A starting leaf may narrow a phase that wraps in the others."""
        weights = self._state.average.log_weights
        return max(
            (np.count_nonzero(model.prior.periods), weights.get(number, -math.inf), -number, model)
            for number, model in enumerate(self._models)
            if model.name == name
        )[-1]

    def averaged_population(self, name: str) -> Population | None:
        """The draws of a model's answers, where those differ from the filter's particles."""
        wrap, parts = self.model(name).prior.wrap, []
        for found, share in self._averages_of(name):
            parts.append((Population.of(wrap(found.peak.points.copy()), found.peak.shares), share))
        return pooled(parts) if parts else None

    def predictors(self, name: str) -> Iterator[tuple[Signal, Floats]]:
        """Signals, each with equally likely draws, that together stand for a model."""
        left = _PREDICTION_DRAWS
        for (_, _, averaged, _), share in self._averages_of(name):
            if averaged and (count := round(_PREDICTION_DRAWS * share * (1 - averaged.plain))):
                left -= count
                yield averaged.family.likelihood.signal, Population.of(*averaged.drawn).draws(count)
        average = self.of_model(name)
        for number, share in average.probabilities.items():
            if (count := round(share * left)) > 0:
                signal = self._models[number].likelihood.signal
                yield signal, average.populations[number].draws(count)

    def _averages_of(self, name: str) -> list[tuple[Found, float]]:
        """With `robust`: a model's answers, and their shares of it."""
        found = self.found if self.is_robust else []
        own = [each for each in found if self._models[each.hypothesis].name == name]
        return [(each, each.weight / sum(x.weight for x in own)) for each in own]

    def averaged(self, found: Found) -> Averaged | None:
        """None for a model that has no expression."""
        if not (family := self._parts.families[found.hypothesis]):
            return None
        rows = family.model.likelihood.merged(self._state.history.rows.whole())
        earlier = self._state.guide.earlier(found.hypothesis) if found is self._plain[0] else None
        return Averaged(family, rows, found.plain, earlier)

    def _plain_probabilities(self) -> dict[str, float]:
        totals = {model.name: 0.0 for model in self._models}
        for number, probability in self._state.average.probabilities.items():
            totals[self._models[number].name] += probability
        return totals

    @cached_property
    def _plain(self) -> list[Found]:
        state, likelihood = self._state, self._models[0].likelihood
        average = for_answers(self._parts, state.tracking) if state.tracking else state.average
        # Of rival clusterings of one hypothesis, only the best counts.
        contexts, populations = self._parts.filter.contexts, average.populations.items()
        best = {x: prune_clusters(each, contexts[x], likeliest) for x, each in populations}
        average = average._replace(populations=best)
        rows = None if state.tracking else likelihood.merged(state.history.rows)
        groups: dict[tuple[str, bool], list[int]] = {}
        for number in average.populations:
            model = self._models[number]
            groups.setdefault((model.name, model.is_swapped), []).append(number)
        found, shares = [], average.probabilities
        for (name, _), numbers in groups.items():
            if (probability := sum(shares[x] for x in numbers)) >= LIGHTEST_MODE:
                own = average.among(numbers)
                peaks = find_peaks(own.pooled(), self.model(name), rows, probability)
                found += [Found(own.leader, peak, None, peak.weight) for peak in peaks]
        return sorted(found, key=lambda each: -each.weight)

    @cached_property
    def _robust(self) -> tuple[list[Found], float]:
        found = [x._replace(averaged=self.averaged(x)) for x in self._plain[:_MOST_AVERAGED]]
        factors = [x.averaged.selection.log_factor for x in found if x.averaged]
        found += self._plain[_MOST_AVERAGED:]
        factors += factors[:1] * (len(found) - len(factors))
        logs = np.log([x.weight for x in found]) + factors
        total = float(np.logaddexp.reduce(logs))
        kept: list[Found] = []
        for number in np.argsort(-logs, kind="stable").tolist():
            each = found[number]._replace(weight=math.exp(logs[number] - total))
            # Peaks that a wrong model told apart may be one with the right departure.
            same = next((place for place, x in enumerate(kept) if _are_one(x, each)), None)
            if same is not None:
                kept[same] = kept[same]._replace(weight=kept[same].weight + each.weight)
            elif each.weight >= LIGHTEST_MODE:
                kept.append(each)
        scale = sum(x.weight for x in self._plain) / sum(x.weight for x in kept)
        kept = [x._replace(weight=x.weight * scale) for x in kept]
        return sorted(kept, key=lambda each: -each.weight), total


def _are_one(first: Found, second: Found) -> bool:
    pair = first.averaged, second.averaged
    if first.hypothesis != second.hypothesis or not all(x and x.plain < 0.5 for x in pair):
        return False
    one, other = first.peak, second.peak
    return bool(((one.mean - other.mean) ** 2 < 4 * one.covariance.diagonal()).all())
