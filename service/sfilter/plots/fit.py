"""The fitted signal at any settings, and the noise that rows have around it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sfilter.outcomes import law_of
from sfilter.outcomes.law import Law, Noise
from sfilter.plots.source import Readers
from sfilter.spec import Spec
from sfilter_api.values import Estimate, Floats, Observation


@dataclass(frozen=True, slots=True)
class Fit:
    """Settings are (m, k): t, theta and the named ones, with a label as its place in the spec."""

    readers: Readers
    spec: Spec
    model: str
    law: Law
    noise: Noise[float]

    @classmethod
    def of(cls, readers: Readers, spec: Spec, estimate: Estimate) -> "Fit":
        """Learned noise is that of the heaviest answer of the most probable model."""
        answer = max(estimate.answers, key=lambda each: (estimate.models[each.model], each.weight))
        law, prior = law_of(spec.outcome, spec.outcome_labels), spec.prior_of(answer.model)
        sizes = {name: mean for name, mean in answer.mean.items() if name not in prior}
        sizes |= {name: x.fixed for name, x in spec.noise if x and x.fixed is not None}
        sizes = {x: sizes[x] for x in law.noise_limits if x in sizes and x not in spec.derived}
        known = {name: each.fixed or 0.0 for name, each in prior.items()} | answer.mean
        levels = [known[x] for pair in law.levels for x in pair] if "projection" in sizes else []
        return cls(readers, spec, answer.model, law, Noise.of(sizes, 0.0, levels))

    @property
    def names(self) -> tuple[str, ...]:
        """Of the columns of the settings."""
        return "t" if self.spec.uses_t else "Row", "theta", *self.spec.named_settings

    def labels(self, column: int) -> tuple[str, ...]:
        """There are none for a setting that is a number."""
        return self.spec.settings[self.names[column]].labels if column > 1 else ()

    def follows_fringes(self, columns: list[int]) -> bool:
        """Whether these are t and a theta that an adaptive design picks anew for each fringe."""
        return columns == [0, 1] and "theta" not in self.spec.settings

    def settings(self, rows: Sequence[Observation], first: int) -> Floats:
        """A t that no model uses is dropped. If nothing else varies, row numbers stand in."""
        columns = [[row.t for row in rows], [row.theta for row in rows]]
        for name in self.spec.named_settings:
            places = {label: place for place, label in enumerate(self.spec.settings[name].labels)}
            columns.append(
                [places[x] if places else x for x in (row.settings[name] for row in rows)]
            )
        settings = np.array(columns, float).T
        if not self.spec.uses_t:
            is_swept = np.ptp(settings[:, 1:], axis=0).any()
            settings[:, 0] = 0 if is_swept else first + 1 + np.arange(len(rows))
        return settings

    def signal(self, settings: Floats) -> Floats:
        """(c, m) for the law's c components, with NaN where a formula has no value."""
        named = {}
        for column, name in enumerate(self.spec.named_settings, 2):
            values, labels = settings[:, column], self.labels(column)
            named[name] = [labels[round(place)] for place in values] if labels else values
        prediction = self.readers.predict(settings[:, 0], settings[:, 1], settings=named)
        return np.array(self.law.split(prediction))

    def precision(self, columns: Floats, signal: Floats) -> Floats:
        """Of each component (c, m). The law gives it along axes of its own, which may be turned."""
        law, noise = self.law, self.noise
        precision = law.precision(columns, law.aligned(signal, noise), noise)
        if not noise.levels:
            return np.broadcast_to(precision, signal.shape)
        steps = (max(map(abs, noise.levels)) or 1.0) * np.eye(len(signal))
        turn = (law.aligned(steps, noise) - law.aligned(0 * steps, noise)) / steps.max()
        return np.asarray(1 / (turn.T**2 @ (1 / precision)))
