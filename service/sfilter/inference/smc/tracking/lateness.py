"""What an out-of-sequence row, measured before the latest one, says of the present."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sfilter.inference.smc.population import Population
from sfilter.inference.smc.tracking.transition import walked
from sfilter.models.model import Model
from sfilter.outcomes.rows import Rows
from sfilter_api.values import Floats

_PATHS = 6
DRAWS = 128


class Lateness(NamedTuple):
    """A row is so many `seconds` late, and the last of a `run` of so many late ones."""

    seconds: float = 0.0
    run: int = 0

    def log_likelihood(
        self, locked: Population, row: Rows, model: Model, rng: np.random.Generator
    ) -> Callable[[Floats], Floats]:
        """As a function of points (d, n): the mean over random walks back from each.

        Late rows share one walk, which this would average away. So as far as the walk, and not the
        row's own noise, blurs them, each further one counts for less.
        """
        if not self.seconds:
            return lambda points: model.likelihood.log_likelihood(points, row)
        power = 1 / (1 + 2 * self.run * self._share_of_the_walk(locked, row, model, rng))

        def blurred(points: Floats) -> Floats:
            pasts = (walked(points, model, self.seconds, rng) for _ in range(_PATHS))
            each = [model.likelihood.log_likelihood(past, row) for past in pasts]
            return np.asarray(power * (np.logaddexp.reduce(each) - math.log(_PATHS)))

        return blurred

    def _share_of_the_walk(
        self, locked: Population, row: Rows, model: Model, rng: np.random.Generator
    ) -> float:
        likelihood, law = model.likelihood, model.likelihood.law
        now = locked.draws(DRAWS)[:-1]
        then = walked(now, model, self.seconds, rng)
        noise = likelihood.noise(now[:, 0])
        changes = np.subtract(*(likelihood.aligned(x, row.settings, noise) for x in (then, now)))
        _, signal, precision, _ = likelihood.compare(now[:, 0], row)
        ratio = np.mean(np.nan_to_num(changes) ** 2, axis=2) * precision / law.unit_variance(signal)
        return float(1 - 1 / (1 + ratio.sum()))
