"""A few hundred draws that stand for the posterior, and the rows that they predict."""

import copy
from collections.abc import Sequence

import numpy as np

from sfilter.inference.smc.best_fit import linearised
from sfilter.inference.smc.population import Population
from sfilter.kernels.sampling import systematic, take
from sfilter.models.model import Model
from sfilter.outcomes.rows import Rows
from sfilter_api.values import Floats

_DRAWS = 384
_RESOLUTION = 1e-12
_NARROWED = 0.1

# Each hypothesis with its probability.
Hypotheses = Sequence[tuple[Model, Population, float]]


class Sample:
    """`parts` hold equally likely draws (d, n) for each model. `draws` are the leading `model`'s.

    Over all the parts, each cluster's draws lie between two of the `bounds`. Predictions are for
    a row of so many `shots`, after the `rows` so far.
    """

    def __init__(self, hypotheses: Hypotheses, shots: int, rows: Rows, rng: np.random.Generator):
        counts = [_DRAWS]
        if len(hypotheses) > 1:
            owners = systematic(np.array([x for _, _, x in hypotheses]), _DRAWS, rng.random())
            counts = np.bincount(owners, minlength=len(hypotheses)).tolist()
        self.parts: list[tuple[Model, Floats]] = []
        bounds = [0]
        for (model, population, _), count in zip(hypotheses, counts, strict=True):
            if count:
                chosen = systematic(population.weights, count, rng.random())
                self.parts.append((model, take(population.positions, chosen)))
                bounds += (bounds[-1] + chosen.searchsorted(population.bounds[1:])).tolist()
        self.bounds = np.array(bounds)
        self.model, self.draws = max(self.parts, key=lambda each: each[1].shape[1])
        likelihood, self.shots, self._latest = self.model.likelihood, shots, rows.outcomes[-1:]
        self.law = likelihood.law
        self.noise = likelihood.noise(
            self.model.prior.typical(self.draws) if likelihood.learned else self.draws[:, 0]
        )

    def signals(self, settings: Floats) -> Floats:
        """Each draw's signal (c, m, n) at these settings (m, k), aligned with the `noise`."""
        parts = [model.likelihood.signal(draws, settings) for model, draws in self.parts]
        signals = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2)
        return self.law.aligned(signals, self.noise)

    def variances(self, shots: Sequence[int]) -> Floats:
        """The law's quadratic (m, 3, c) for rows of so many shots; c is 1 if all are alike."""
        planned = (self.law.planned(each, self._latest) for each in shots)
        found = np.array([self.law.variance(each, self.noise) for each in planned], float)
        return found.reshape(len(shots), 3, -1)

    def parameters(self) -> Floats:
        """A row (n,) for each parameter of each model: its draws, or else their mean."""
        if len(self.parts) == 1:
            return self.draws
        found = np.vstack([x.mean(axis=1)[:, None].repeat(_DRAWS, axis=1) for _, x in self.parts])
        row = column = 0
        for _, draws in self.parts:
            height, width = draws.shape
            found[row : row + height, column : column + width] = draws
            row, column = row + height, column + width
        return found

    def foreseen(self, rows: Rows, rng: np.random.Generator) -> "Sample | None":
        """The draws as these planned rows would leave them, were one of them the truth.

        None if the frequencies would narrow so little that conditioning on the rows will do.
        """
        truth, widths = self.draws[:, rng.integers(self.draws.shape[1])], self.draws.std(axis=1)
        _, slopes = linearised(self.model, rows, truth, widths)
        shares = np.sqrt(np.linalg.pinv(np.eye(len(truth)) + slopes.T @ slopes).diagonal().clip(0))
        if not shares[self.model.radians != 0].min() < _NARROWED:
            return None
        sample = copy.copy(self)
        sample.draws = truth[:, None] + shares[:, None] * (self.draws - truth[:, None])
        sample.parts, sample.bounds = [(self.model, sample.draws)], np.array([0, len(self.draws.T)])
        return sample

    def is_at_resolution(self) -> bool:
        """Whether a parameter is known to so many digits that rounding would blur a longer t."""
        if not self.model.angle.variables:
            return False
        # Neighbours are of one cluster, so the distance between answers does not count.
        probes = self.draws[:, :: max(1, self.draws.shape[1] // 16)]
        is_close = np.abs(probes[:, 1:] - probes[:, :-1]) < _RESOLUTION * np.abs(probes[:, 1:])
        return bool(2 * is_close.sum(axis=1).max() > is_close.shape[1])
