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
_ANSWERS, _FEWEST_DRAWS = 12, 16
# A quantity counts by this power of its error bar over its yardstick.
_URGENCY = 6
# A rival less likely than about this is no longer worth a row of its own.
_NEGLIGIBLE_RIVAL = 0.01


def aims(sample: Sample, goal: Sequence[str], yardsticks: Mapping[str, float]) -> Floats:
    """Rows (a, n) of mean 0. Their products with a signal give the covariances that count.

    A quantity counts by its error bar over its yardstick, or as if that were 1 if it has none.
    """
    names = list(dict.fromkeys([*goal, *yardsticks]))
    values = [[model.quantity(x, draws) for model, draws in sample.parts] for x in names]
    # Starting leaves of one model are no rivals.
    models = [model.name for model, _ in sample.parts]
    labels = np.repeat([models.index(x) for x in models], [len(each) for each in values[0]])
    # For each quantity: a row for each answer, whose slopes may differ in sign, and their rivalry.
    blocks, lags = np.zeros((len(names) + 1, _ANSWERS + 1, len(labels))), []
    for name, parts, block in zip(names, values, blocks, strict=False):
        quantity = np.concatenate(parts)
        std = _fill(block, quantity, np.lexsort((quantity, labels)), labels)
        lags.append(std / yardsticks[name] if yardsticks.get(name) else float(std > 0))
    if len(names) > 1 and max(lags):
        weights = (np.array(lags) / max(lags)) ** _URGENCY
        blocks[:-1] *= np.sqrt(weights / weights.sum())[:, None, None]
    if labels.any():
        blocks[-1, 0] = labels == np.bincount(labels).argmax()
        _standardise(blocks[-1, 0])
    rows = blocks.reshape(-1, len(labels))
    return rows[rows.any(axis=1)]


@compiled
def _fill(block: Floats, values: Floats, order: Indices, models: Indices) -> float:
    """Write one quantity's rows, and return its standard deviation within an answer.

    `order` sorts the draws by model, and then by value.
    """
    gap, start, answers, largest = _widest_gap(values, order, models), 0, 0, 0
    squares = drawn = 0.0
    for end in range(1, len(order) + 1):
        last, following = order[end - 1], order[min(end, len(order) - 1)]
        is_close = values[following] - values[last] <= gap and abs(values[following]) < 1e150
        if end < len(order) and models[following] == models[last] and is_close:
            continue
        members, start = order[start:end], end
        if len(members) < _FEWEST_DRAWS or answers == _ANSWERS:
            continue
        squares += _offsets(block[answers], values, members)
        answers, drawn = answers + 1, drawn + len(members)
        if len(members) > largest:
            largest = len(members)
            for i in range(len(order)):
                block[-1, order[i]] = end - largest <= i < end
    _standardise(block[-1])
    return math.sqrt(squares / max(drawn, 1.0))


@compiled
def _widest_gap(values: Floats, order: Indices, models: Indices) -> float:
    """From the spacing where the draws are densest, which no gap between answers can widen."""
    stretch, narrowest = len(order) // 6, math.inf
    for i in range(len(order) - stretch):
        span = values[order[i + stretch]] - values[order[i]]
        if models[order[i + stretch]] == models[order[i]] and 0 < span < narrowest:
            narrowest = span
    return _GAP * narrowest / stretch


@compiled
def _offsets(row: Floats, values: Floats, members: Indices) -> float:
    """Write the members' offsets from their mean as a unit vector; return their sum of squares."""
    mean = squares = 0.0
    for member in members:
        mean += (values[member] - values[members[0]]) / len(members)
    for member in members:
        row[member] = values[member] - values[members[0]] - mean
        squares += row[member] ** 2
    for member in members:
        row[member] /= math.sqrt(max(squares, 1e-300))
    return squares


@compiled
def _standardise(flags: Floats) -> None:
    """Turn the flags of the leading answer, in place, into a vector of length 1 at most."""
    share = dot(flags, flags) / len(flags)
    scale = math.sqrt((share * (1 - share) + _NEGLIGIBLE_RIVAL) * len(flags))
    for i in range(len(flags)):
        flags[i] = (flags[i] - share) / scale
