"""What a goal wants to learn, as a few numbers for each draw of the posterior.

An error bar belongs to one answer, and the distance between two answers would swamp it. So each
quantity is measured from the mean of its own answer, and which answer holds is an aim of its own.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from sfilter.design.sample import Sample
from sfilter.inference.particles import Indices, dot
from sfilter.kernels.native import compiled
from sfilter_api.values import Floats

# A gap of this many typical spacings, about three standard deviations, divides two answers.
_GAP = 400.0
# A quantity counts by this power of its error bar over its target.
_URGENCY = 6
# A rival less likely than about this is no longer worth a row of its own.
_NEGLIGIBLE_RIVAL = 0.01


def aims(sample: Sample, goal: Sequence[str], targets: Mapping[str, float]) -> Floats:
    """Rows (a, n) of mean 0. Their squares sum to each one's weight, and those to about 1.

    Quantities with `targets` count by how far they are from them, and the others as if at theirs.
    """
    names = list(dict.fromkeys([*goal, *targets]))
    values = [[model.quantity(x, draws) for model, draws in sample.parts] for x in names]
    # Starting leaves of one model are no rivals.
    models = [model.name for model, _ in sample.parts]
    labels = np.repeat([models.index(x) for x in models], [len(each) for each in values[0]])
    return _aims(
        np.array([np.concatenate(each) for each in values]),
        labels,
        np.array([targets.get(name, 0.0) for name in names]),
    )


@compiled
def _aims(values: Floats, models: Indices, targets: Floats) -> Floats:
    count, size = values.shape
    rows, lags = np.zeros((2 * count + 1, size)), np.zeros(count)
    stds = np.zeros(count)
    for number in range(count):
        offsets, is_leading = rows[number], rows[count + number]
        for model in range(models.max() + 1):
            members = np.flatnonzero((models == model) & np.isfinite(values[number]))
            order = members[np.argsort(values[number][members])]
            _within_answers(values[number], order, offsets, is_leading)
        stds[number] = std = math.sqrt(dot(offsets, offsets) / size)
        lags[number] = std / targets[number] if targets[number] else 1.0 * (std > 0)
    weights = (lags / max(lags.max(), 1e-300)) ** _URGENCY
    for number in range(count):
        root = math.sqrt(weights[number] / max(weights.sum(), 1.0) / size)
        rows[number] *= root / max(stds[number], 1e-300)
        _as_rivalry(rows[count + number], root)
    rows[-1] = models == np.bincount(models).argmax()
    _as_rivalry(rows[-1], math.sqrt(1 / size))
    return rows


@compiled
def _as_rivalry(is_leading: Floats, factor: float) -> None:
    """Standardise flags in place, and multiply them."""
    share = is_leading.mean()
    is_leading -= share
    is_leading *= factor / math.sqrt(share * (1 - share) + _NEGLIGIBLE_RIVAL)


@compiled
def _within_answers(values: Floats, order: Indices, offsets: Floats, is_leading: Floats) -> None:
    """For the draws in this rising `order`: offsets from their answers, and the heaviest answer."""
    count, ranked = len(order), values[order]
    if count < 2:
        return
    # The spacing where the draws are densest, which no gap between answers can widen.
    quarter = max(1, count // 4)
    spans = ranked[quarter:] - ranked[:-quarter]
    widest_gap = _GAP * np.where(spans > 0, spans, np.inf).min() / quarter
    start, first, last = 0, 0, 0
    for end in range(1, count + 1):
        if end == count or ranked[end] - ranked[end - 1] > widest_gap:
            answer = ranked[start:end] - ranked[start]
            offsets[order[start:end]] = answer - answer.mean()
            if end - start > last - first:
                first, last = start, end
            start = end
    is_leading[order[first:last]] = 1.0
