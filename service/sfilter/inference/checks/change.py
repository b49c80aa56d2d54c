"""Change-point tests: whether a parameter had different values early and late in a history.

A small change shows in a score test for a ramp from any row on (Andrews's sup-LM test).
One of many error bars wraps the phase of a long t, and shows in the likelihood ratio between a
value for each side and one for both (Quandt's test), over a scan of values.
"""

import math
from typing import NamedTuple

import numpy as np

from sfilter.inference.smc.best_fit import linearised
from sfilter.kernels.sampling import Indices
from sfilter.models.model import Model
from sfilter.outcomes.rows import Rows
from sfilter_api.values import Floats

_MOST_SPLITS = 40
_LEAST_ROWS = 8
_MOST_ROWS = 1000
# In the posterior's standard deviations: ever sparser, as early rows are blunter.
_SHIFTS = np.sinh(np.linspace(-1, 1, 241) * np.arcsinh(1e6)) / 2
# These are logs of likelihood ratios: the most that one row can add, and what all together must.
_ONE_ROW = 3.0
_DECISIVE_SCORE = 5.0
_DECISIVE_SCAN = 10.0


class Change(NamedTuple):
    """`gain` is the log likelihood that the best step or ramp along this `axis` adds."""

    axis: int
    gain: float

    @property
    def log_factor(self) -> float:
        """A change must pay for the choice of its size and its time."""
        return self.gain - _DECISIVE_SCAN


def find_change(
    model: Model, rows: Rows, epochs: Floats, best: Floats, scales: Floats
) -> Change | None:
    """The axis that has most clearly changed, if any, around the `best` fit (d,).

    `epochs` (m,) put the rows in order of time, and `scales` (d,) are the posterior's widths.
    """
    order = np.argsort(epochs, kind="stable")
    # At random, since every k-th row of repeated sweeps could be always the same setting.
    order = order[np.sort(np.random.default_rng(0).permutation(len(order))[:_MOST_ROWS])]
    rows, splits = rows[order], np.diff(epochs[order]).nonzero()[0] + 1
    splits = splits[(splits >= _LEAST_ROWS) & (splits <= len(rows) - _LEAST_ROWS)]
    if not len(splits):
        return None
    splits, count = splits[:: -(-len(splits) // _MOST_SPLITS)], model.likelihood.signal_dimension
    losses = [_losses(model, rows, best, scales, axis) for axis in range(count)]
    scans, gains = np.transpose([_scanned(x, splits, model.likelihood.law.freedom) for x in losses])
    residuals, slopes = linearised(model, rows, best, scales)
    scores = _scores(residuals, slopes, splits * (len(residuals) // len(rows)))[:count]
    margins = np.maximum(scans - _DECISIVE_SCAN, scores - _DECISIVE_SCORE)
    if not margins[axis := int(margins.argmax())] > math.log(count):
        return None
    return Change(axis, max(gains[axis], scores[axis], _ramp_gain(losses[axis])))


def _scores(residuals: Floats, slopes: Floats, splits: Indices) -> Floats:
    """For each axis, half the largest χ² of a ramp, with all the others refitted."""
    residuals = np.clip(residuals, -3.5, 3.5)
    ages = np.arange(1, len(residuals) + 1)[:, None] - np.append(0, splits)
    fitted, _ = np.linalg.qr(slopes[:, slopes.any(axis=0)])
    largest = []
    for slope in slopes.T:
        whole = slope[:, None] * np.maximum(ages, 0)
        changes = whole - fitted @ (fitted.T @ whole)
        information = (changes**2).sum(axis=0) + 1e-9 * (whole**2).sum(axis=0) + 1e-300
        terms = changes * residuals[:, None]
        # The terms' own spread allows for rows that scatter, and for one that outweighs the rest.
        sums = terms.sum(axis=0)
        misses = terms - changes**2 * (sums / information)
        largest.append((sums**2 / np.maximum(information, (misses**2).sum(axis=0))).max() / 2)
    return np.array(largest)


def _losses(model: Model, rows: Rows, best: Floats, scales: Floats, axis: int) -> Floats:
    """Half of each row's deviance (m, s) at each of the shifts along one axis."""
    likelihood, law = model.likelihood, model.likelihood.law
    measured, _, precision, genuine = likelihood.compare(best, rows)
    points = np.repeat(best[:, None], len(_SHIFTS), axis=1)
    points[axis] = np.clip(best[axis] + scales[axis] * _SHIFTS, *model.prior.bounds[:, axis])
    signals = likelihood.aligned(points, rows.settings, likelihood.noise(best))
    low, high = law.signal_range
    with np.errstate(all="ignore"):
        deviances = law.unit_deviance(measured[:, :, None], law.inside(signals))
        losses = (precision * genuine)[:, :, None] * deviances / 2
    is_valid = (signals >= low) & (signals <= high) & (losses < 1e12)
    return np.asarray(np.where(is_valid, losses, 1e12).sum(axis=0))


def _ramp_gain(losses: Floats) -> float:
    """The log likelihood ratio of the best steady change, over ends that are some of the shifts."""
    rows, ends = np.arange(len(losses)), _SHIFTS[::2]
    middles, best = (_SHIFTS[1:] + _SHIFTS[:-1]) / 2, math.inf
    for first in ends:
        shifts = first + (ends[:, None] - first) * rows / len(rows)
        best = min(best, losses[rows, middles.searchsorted(shifts)].sum(axis=1).min())
    return float(losses.sum(axis=0).min() - best)


def _scanned(losses: Floats, splits: Indices, components: int) -> tuple[float, float]:
    """The log likelihood ratio of the best step: guarded against junk, and whole."""
    gains = np.minimum(losses[:, len(_SHIFTS) // 2, None] - losses, _ONE_ROW)
    early, late = gains.cumsum(axis=0)[splits - 1], gains[::-1].cumsum(axis=0)[::-1][splits]
    split = int((early.max(axis=1) + late.max(axis=1)).argmax())
    ratio = early[split].max() + late[split].max() - gains.sum(axis=0).max()
    # Rows that scatter inflate the ratio as they do χ², which a true change would have mended.
    before, after = np.split(losses, [splits[split]])
    left = np.append(before[:, early[split].argmax()], after[:, late[split].argmax()])
    dispersion = max(1.0, 2 * np.minimum(left / components, 8).mean())
    return ratio / dispersion, losses.sum(axis=0).min() - left.sum()
