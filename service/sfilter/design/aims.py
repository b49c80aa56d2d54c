"""What a goal wants to learn, as a few numbers for each draw of the posterior.

An error bar belongs to one answer, and the distance between two answers would swamp it. So each
quantity is measured from the mean of its own cluster, and which cluster holds is an aim of its own,
as far as they differ in that quantity.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from sfilter.design.sample import Sample
from sfilter.kernels.native import compiled_brief
from sfilter.kernels.sampling import Indices
from sfilter.kernels.weights import moments
from sfilter_api.values import Floats

_FEWEST_DRAWS = 16
# A cluster so many standard deviations from the heaviest is a rival in full.
_APART = 3.0
# A rival less likely than about this is no longer worth a row of its own.
_NEGLIGIBLE_RIVAL = 0.01
# A quantity counts by this power of its error bar over its yardstick.
_URGENCY = 6


def aims(sample: Sample, goal: Sequence[str], yardsticks: Mapping[str, float]) -> Floats:
    """Rows (a, n) of mean 0. Their products with a signal give the covariances that count."""
    found = {}
    for name in dict.fromkeys([*goal, *yardsticks]):
        values = [model.quantity(name, draws) for model, draws in sample.parts]
        found[name] = _of_quantity(np.concatenate(values), sample.bounds)
    blocks = by_urgency(found, yardsticks)
    # Starting leaves of one model are no rivals.
    if any(is_other := [model.name != sample.model.name for model, _ in sample.parts]):
        sizes = [draws.shape[1] for _, draws in sample.parts]
        blocks.append(_standardised(np.repeat(is_other, sizes).astype(float))[None])
    return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)


def by_urgency(
    found: Mapping[str, tuple[Floats, float]], yardsticks: Mapping[str, float]
) -> list[Floats]:
    """Each quantity's aims, weighted by its error bar over its yardstick: 1 if it has none."""
    blocks = [block for block, _ in found.values()]
    lags = [y / yardsticks[x] if yardsticks.get(x) else float(y > 0) for x, (_, y) in found.items()]
    if len(lags) == 1 or not max(lags):
        return blocks
    weights = (np.array(lags) / max(lags)) ** _URGENCY
    return [x * math.sqrt(y) for x, y in zip(blocks, weights / weights.sum(), strict=True)]


@compiled_brief
def _of_quantity(values: Floats, bounds: Indices) -> tuple[Floats, float]:
    """A unit row for each large cluster and one for their rivalry; and the error bar within one."""
    is_number, count = np.empty(len(values)), len(bounds) - 1
    rows, used = np.zeros((min(count, len(values) // _FEWEST_DRAWS) + 1, len(values))), 0
    means, heaviest, most, std, squares, drawn = np.full(count, math.nan), 0, 0.0, 0.0, 0.0, 0.0
    for label in range(count):
        start, end, size, last = bounds[label], bounds[label + 1], 0.0, 0.0
        for i in range(start, end):
            is_number[i] = abs(values[i]) < 1e150
            size, last = size + is_number[i], values[i] if is_number[i] else last
        for i in range(start, end):
            values[i] = values[i] if is_number[i] else last
        if size:
            means[label], variance = moments(values[start:end], is_number[start:end])
            if size > most:
                heaviest, most, std = label, size, math.sqrt(variance)
            if size >= _FEWEST_DRAWS and variance > 0:
                scale = 1 / math.sqrt(size * variance)
                for i in range(start, end):
                    rows[used, i] = is_number[i] * (values[i] - means[label]) * scale
                used, squares, drawn = used + 1, squares + size * variance, drawn + size
    for label in range(count):
        gap = abs(means[label] - means[heaviest]) / (_APART * std)
        rows[used, bounds[label] : bounds[label + 1]] = min(gap, 1.0) if gap > 0 else 0.0
    _standardised(rows[used])
    return rows[: used + (most < len(values))], math.sqrt(squares / max(drawn, 1.0))


@compiled_brief
def _standardised(flags: Floats) -> Floats:
    """Turn the flags of the rivals, in place, into a vector of mean 0 and length 1 at most."""
    mean, variance = moments(flags, np.ones(len(flags)))
    scale = 1 / math.sqrt((variance + _NEGLIGIBLE_RIVAL) * len(flags))
    for i in range(len(flags)):
        flags[i] = (flags[i] - mean) * scale
    return flags
