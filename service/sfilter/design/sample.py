"""A few hundred draws that stand for the posterior, and the rows that they predict."""

from collections.abc import Sequence

import numpy as np

from sfilter.inference.clusters import take
from sfilter.inference.particles import systematic
from sfilter.inference.tree import Leaf
from sfilter.kernels.native import compiled, compiled_sums
from sfilter.models.model import Model
from sfilter.outcomes.rows import Rows
from sfilter_api.values import Floats

Leaves = Sequence[tuple[Leaf, float]]

_DRAWS = 384
_RESOLUTION = 1e-12


class Sample:
    """`parts` hold equally likely draws (d, n) for each model. `draws` are the leading `model`'s.

    Its predictions are for a row of so many `shots`, after the `rows` so far.
    """

    def __init__(
        self,
        leaves: Leaves,
        models: Sequence[Model],
        shots: int,
        rows: Rows,
        rng: np.random.Generator,
    ) -> None:
        self.parts = [(models[number], x) for number, x in _drawn(leaves, rng).items()]
        self.model, self.draws = max(self.parts, key=lambda each: each[1].shape[1])
        self.law = self.model.likelihood.law
        self._shots = shots
        likelihood = self.model.likelihood
        self._noise = likelihood.noise(
            self.draws.mean(axis=1) if likelihood.learned else self.draws[:, 0]
        )
        self._latest = rows.outcomes[-1:]

    def signals(self, settings: Floats) -> tuple[Floats, Floats]:
        """Each draw's signal (m, n) at these settings (m, k), and their means (m,).

        A draw that gives no valid signal gets the mean, and so has no say.
        """
        signals = np.concatenate([m.likelihood.signal(x, settings) for m, x in self.parts], axis=1)
        return signals, _filled(signals, *self.law.signal_range)

    def parameters(self) -> Floats:
        """A row (n,) for each parameter of each model: its draws less their mean, and else 0."""
        found = np.zeros((sum(len(draws) for _, draws in self.parts), _DRAWS))
        row = column = 0
        for _, draws in self.parts:
            height, width = draws.shape
            found[row : row + height, column : column + width] = draws - draws.mean(axis=1)[:, None]
            row, column = row + height, column + width
        return found

    def is_at_resolution(self) -> bool:
        """Whether a parameter is known to so many digits that rounding would blur a longer t."""
        # Neighbours are of one leaf, so the distance between answers does not count.
        probes = self.draws[:, :: max(1, self.draws.shape[1] // 16)]
        is_close = np.abs(probes[:, 1:] - probes[:, :-1]) < _RESOLUTION * np.abs(probes[:, 1:])
        return bool(2 * is_close.sum(axis=1).max() > is_close.shape[1])

    def precision(self, means: Floats, shots: Sequence[int] = ()) -> Floats:
        """Of rows with these mean signals (m,); each may have `shots` of its own."""
        planned = [self.law.planned(each, self._latest) for each in shots or (self._shots,)]
        return self.law.precision(np.array(planned, float), means, self._noise)


def _drawn(leaves: Leaves, rng: np.random.Generator) -> dict[int, Floats]:
    """By hypothesis."""
    if len(leaves) == 1:
        (positions, weights, *_), hypothesis, _ = leaves[0][0]
        return {hypothesis: take(positions, systematic(weights, _DRAWS, rng.random()))}
    weights = np.array([weight for _, weight in leaves])
    counts = np.bincount(systematic(weights, _DRAWS, rng.random()), minlength=len(leaves))
    parts: dict[int, list[Floats]] = {}
    for (leaf, _), count in zip(leaves, counts.tolist(), strict=True):
        if count:
            chosen = systematic(leaf.particles.weights, count, rng.random())
            parts.setdefault(leaf.hypothesis, []).append(take(leaf.particles.positions, chosen))
    return {hypothesis: np.hstack(each) for hypothesis, each in parts.items()}


@compiled
def _filled(signals: Floats, low: float, high: float) -> Floats:
    means, low, high = np.empty(len(signals)), max(low, -1e150), min(high, 1e150)
    for row in range(len(signals)):
        values = signals[row]
        total, count = _sum_within(values, low, high)
        means[row] = mean = total / max(count, 1)
        for i in range(len(values) if count < len(values) else 0):
            values[i] = values[i] if low <= values[i] <= high else mean
    return means


@compiled_sums
def _sum_within(values: Floats, low: float, high: float) -> tuple[float, int]:
    total, count = 0.0, 0
    for i in range(len(values)):
        is_valid = (values[i] >= low) & (values[i] <= high)
        total += values[i] if is_valid else 0.0
        count += is_valid
    return total, count
