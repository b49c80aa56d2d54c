"""Laplace's approximation for many members of a family at once, by Fisher scoring.

Parameters with a log-uniform prior, and sizes of noise, are fitted as their logarithms.
"""

from typing import NamedTuple

import numpy as np

from sfilter.kernels.native import compiled
from sfilter.kernels.sampling import Indices
from sfilter.models.departures.family import Family
from sfilter.outcomes.rows import Rows
from sfilter_api.values import Floats

_ITERATIONS = 25
# Changes of the log posterior: one too small to matter, and a lead that no fit will make up.
_SETTLED, _HOPELESS = 0.1, 9.0
_STEPS = np.array([1.0, 0.4, 0.1, 0.01])
# The size of a noise moves no residual, so its logarithm is tried at these distances.
_NOISE_STEPS = np.array([-1.0, -0.3, -0.08, 0.08, 0.3, 1.0])
# Of the signals that are held at once.
_MOST_VALUES = 2**21


class Fits(NamedTuple):
    """k Gaussian posteriors, each from a normal prior of `means` and `widths` (k, D).

    `roots` (k, D, p) take standard normals to offsets from the `modes` (k, D). `log_masses` (k,)
    are the log of the prior probability times the evidence.
    """

    means: Floats
    widths: Floats
    modes: Floats
    roots: Floats
    log_masses: Floats


class Laplace:
    """For a family and its rows. `scales` (d,) are about the widths of the model's parameters."""

    def __init__(self, family: Family, rows: Rows, position: Floats, scales: Floats) -> None:
        self._family, self._rows, prior = family, rows, family.model.prior
        own = np.arange(len(family.names))[family.own]
        is_log = [x.family == "log_uniform" for x in prior.distributions]
        self._noise = own[prior.scales]
        self.logs = np.union1d(own[is_log], self._noise)
        self._scales = np.full(len(family.names), np.inf)
        self._scales[own] = scales
        self._scales[self.logs] /= position[self.logs - own[0]]
        self._noise_bounds = np.log(np.maximum(prior.bounds[:, prior.scales], 1e-300))

    def coordinates(self, positions: Floats) -> Floats:
        """Those in which points (…, D) are fitted."""
        points = positions.copy()
        points[..., self.logs] = np.log(np.maximum(points[..., self.logs], 1e-300))
        return points

    def positions(self, points: Floats) -> Floats:
        """Positions (D, n) for coordinates (…, D)."""
        positions = points.reshape(-1, points.shape[-1]).T.copy()
        positions[self.logs] = np.exp(np.minimum(positions[self.logs], 700))
        return positions

    def fit(
        self, means: Floats, widths: Floats, starts: Floats, log_priors: Floats, lead: float
    ) -> Fits:
        """Fits that fall far behind the log mass `lead` are left unfinished."""
        sizes = np.count_nonzero(widths, axis=1)
        roots = np.zeros((*means.shape, sizes.max()))
        fits = Fits(means, widths, starts.copy(), roots, log_priors.copy())
        # Fits of about one size go together.
        order, cost = np.argsort(sizes, kind="stable"), len(self._rows) * (sizes.max() + 1)
        is_large = sizes[order] > sizes.min() + 4
        for group in (order[~is_large], order[is_large]):
            for first in range(0, len(group), count := max(1, _MOST_VALUES // cost)):
                with np.errstate(all="ignore"):
                    lead = self._climb(fits, group[first : first + count], lead)
        return fits

    def _climb(self, fits: Fits, members: Indices, lead: float) -> float:
        means, widths, modes, roots, log_masses = fits
        size = np.count_nonzero(widths[members], axis=1).max()
        axes = np.argsort(widths[members] == 0, axis=1, kind="stable")[:, :size]
        log_priors = log_masses[members]
        values = self._log_posteriors(modes[members, None], means[members], widths[members])[:, 0]
        for _ in range(_ITERATIONS):
            mode, mean, width, each = (
                modes[members],
                means[members],
                widths[members],
                members[:, None],
            )
            spreads = widths[each, axes]
            gram, gradient = self._normal_equations(mode, axes, spreads)
            gradient -= (modes[each, axes] - means[each, axes]) / np.where(spreads, spreads, 1)
            root, step, log_volumes = _solved(gram, gradient)
            promised = (step * gradient).sum(axis=1) / 2

            trials = mode[:, None] + np.zeros((len(_STEPS), 1))
            moves = (step * spreads)[:, :, None] * _STEPS
            trials[np.arange(len(members))[:, None], :, axes] += moves
            trials = self._with_other_noise(trials, mode)
            found = self._log_posteriors(trials, mean, width)
            best = np.arange(len(members)), found.argmax(axis=1)
            gains = np.where(found[best] > values, found[best] - values, 0.0)
            modes[members] = np.where(gains[:, None] > 0, trials[best], mode)
            values = np.maximum(values, found[best])
            roots[each, axes, :size] = root * spreads[:, :, None]
            log_masses[members] = masses = log_priors + values + log_volumes
            lead = max(lead, masses.max())

            # A short step that gains what it promised has reached the top of a parabola.
            is_exact = np.abs(gains - promised) < _SETTLED
            is_done = (gains < _SETTLED) | (is_exact & (promised < 3) & (not len(self._noise)))
            hope = 2 * np.where(best[1] == 0, np.minimum(gains, np.abs(promised - gains)), promised)
            goes_on = ~is_done & (masses + hope + gains * len(self._noise) > lead - _HOPELESS)
            if not goes_on.any():
                break
            members, axes, values, log_priors = (
                x[goes_on] for x in (members, axes, values, log_priors)
            )
        return lead

    def _with_other_noise(self, trials: Floats, modes: Floats) -> Floats:
        """More trials (k, s, D): for each size of noise, other values with a step and without."""
        more = [trials]
        for axis, bounds in zip(self._noise, self._noise_bounds.T, strict=True):
            for start in (trials[:, 0], modes):
                more.append(other := start[:, None].repeat(len(_NOISE_STEPS), axis=1))
                other[:, :, axis] = np.clip(other[:, :, axis] + _NOISE_STEPS, *bounds)
        return np.concatenate(more, axis=1)

    def _log_posteriors(self, trials: Floats, means: Floats, widths: Floats) -> Floats:
        """Of trials (k, s, D), up to each prior's normalisation."""
        values = self._family.likelihood.log_likelihood(self.positions(trials), self._rows)
        scores = (trials - means[:, None]) / np.where(widths, widths, np.inf)[:, None]
        values = values.reshape(trials.shape[:2]) - np.einsum("ksd,ksd->ks", scores, scores) / 2
        return np.where(values > -np.inf, values, -np.inf)

    def _normal_equations(
        self, modes: Floats, axes: Indices, spreads: Floats
    ) -> tuple[Floats, Floats]:
        """The Fisher information (k, p, p) and the score (k, p), for each prior width."""
        likelihood, rows, (count, size) = self._family.likelihood, self._rows, axes.shape
        members, points = np.arange(count), modes[None].repeat(size + 1, axis=0)
        before = modes[members[:, None], axes]
        steps = np.maximum(1e-5 * np.minimum(spreads, self._scales[axes]), 1e-14 * np.abs(before))
        after = before + steps
        points[np.arange(1, size + 1), members[:, None], axes] = after
        positions = self.positions(points)
        signals = likelihood.signal(positions, rows.settings).reshape(
            -1, len(rows), size + 1, count
        )
        noise, law = likelihood.noise(positions[:, :count]), likelihood.law
        measured, signal, precision, genuine = likelihood.compared(
            signals[:, :, 0], noise, rows.columns[:, :, None]
        )
        signals = law.aligned(signals, noise)
        # Near a signal of 0 or 1 a row says no more than a fraction of a count does.
        variances = law.unit_variance(signal) + 0.2 * law.variance_function[1] / precision
        weights = rows.powers[:, None] * genuine * precision / variances
        factors = np.where(spreads > 0, spreads / (after - before), 0.0).T.copy()
        flat = signals.reshape(-1, size + 1, count)
        return _gram(
            flat, factors, weights.reshape(-1, count), (measured - signal).reshape(-1, count)
        )


@compiled
def _gram(
    signals: Floats, factors: Floats, weights: Floats, residuals: Floats
) -> tuple[Floats, Floats]:
    """`signals` (m, 1 + p, k) are at each mode, and one step from it along each axis."""
    size, count = factors.shape
    sums, slopes = np.zeros((size + 1, size, count)), np.empty((size + 1, count))
    for row in range(len(signals)):
        for axis in range(size):
            for i in range(count):
                slope = (signals[row, axis + 1, i] - signals[row, 0, i]) * factors[axis, i]
                slopes[axis, i] = slope if abs(slope) < 1e100 else 0.0
        for i in range(count):
            slopes[size, i] = residuals[row, i]
        for first in range(size + 1):
            for second in range(min(first + 1, size)):
                total, left, right, weight = (
                    sums[first, second],
                    slopes[first],
                    slopes[second],
                    weights[row],
                )
                for i in range(count):
                    total[i] += weight[i] * left[i] * right[i]
    gram, score = np.empty((count, size, size)), np.empty((count, size))
    for i in range(count):
        for first in range(size):
            score[i, first] = sums[size, first, i]
            for second in range(first + 1):
                gram[i, first, second] = sums[first, second, i]
    return gram, score


@compiled
def _solved(gram: Floats, gradient: Floats) -> tuple[Floats, Floats, Floats]:
    """For precisions of I + `gram`, given below the diagonal: R with RRᵀ their inverse, Newton's
    steps, and log det R. Cholesky's pivots are at least 1, whatever rounding says."""
    count, size = gradient.shape
    roots, steps, logs = np.zeros(gram.shape), np.zeros(gradient.shape), np.zeros(count)
    for i in range(count):
        lower, root = gram[i], roots[i]
        for row in range(size):
            for column in range(row + 1):
                left = lower[row, column] * (1 + 1e-13 * (row == column))
                for inner in range(column):
                    left -= lower[row, inner] * lower[column, inner]
                if row == column:
                    lower[row, row] = np.sqrt(1 + left) if left > 0 else 1.0
                else:
                    lower[row, column] = left / lower[column, column]
            along = 0.0
            for column in range(row + 1):
                left = 1.0 * (row == column)
                for inner in range(column, row):
                    left -= lower[row, inner] * root[column, inner]
                root[column, row] = left / lower[row, row]
                along += root[column, row] * gradient[i, column]
            for column in range(row + 1):
                steps[i, column] += root[column, row] * along
            logs[i] -= np.log(lower[row, row])
    return roots, steps, logs
