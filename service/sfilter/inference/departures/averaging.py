"""The peaks of a plain posterior, each averaged over the departures near it."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from sfilter.inference.clustering import clusters
from sfilter.inference.departures.selection import Member, Selection
from sfilter.inference.summary.images import PeakMoments
from sfilter.kernels.sampling import systematic
from sfilter.kernels.weights import mean_and_std
from sfilter.models.departures.family import Family
from sfilter.outcomes.rows import Rows
from sfilter_api.rounding import with_error
from sfilter_api.values import Departure, Floats

_DRAWS = 4096
# A departure this unlikely may lie any distance away, and must not set the error bar alone.
_TAIL = 0.005
_LEAST_INSIDE = 0.03


class Averaged:
    """One peak. `plain` is the probability that it has no departure."""

    def __init__(
        self, family: Family, rows: Rows, peak: PeakMoments, earlier: Member | None = None
    ) -> None:
        self.family, self._peak, self._rng = family, peak, np.random.default_rng(0)
        periods = family.model.prior.periods
        self._offsets = clusters.offsets(peak.points, peak.mean, periods)
        # The mean of a curved peak may lie off it.
        tried = np.ascontiguousarray(np.column_stack([peak.mean, self._particles(64)]))
        start = tried[:, family.model.likelihood.log_likelihood(tried, rows).argmax()]
        self.selection = Selection(family, rows, start, np.sqrt(peak.covariance.diagonal()))
        self.selection.search(earlier)
        self.plain = float(self.selection.probabilities[0])

    @cached_property
    def drawn(self) -> tuple[Floats, Floats]:
        """Points (D, n) with departures, and weights that leave `plain` over."""
        fits, weights = self.selection.sample(_DRAWS, self._rng)
        fits, weights = fits[fits > 0], weights[fits > 0]
        points = self.selection.draws(fits, self._rng)
        weights *= (1 - self.plain) / max(weights.sum(), 1e-300)
        return points, weights

    @cached_property
    def peak(self) -> PeakMoments:
        """Its weight is still that of the plain peak."""
        peak, (points, weights), family = self._peak, self.drawn, self.family
        own = np.nan_to_num(family.reported(points))
        # What a Gaussian misses of the plain peak, it misses with a departure too.
        gaussian = self.selection.draws(np.zeros(512, np.int64), self._rng)[family.own].var(axis=1)
        missed = np.sqrt(np.maximum(1 - gaussian / (peak.covariance.diagonal() + 1e-300), 0))
        offsets = missed[:, None] * (self._particles(len(weights)) - peak.mean[:, None])
        scales = family.model.prior.scales
        offsets[scales] *= own[scales] / peak.mean[scales, None]
        own += offsets
        # The fits take the prior for a normal one. Only far outside are its ends let go.
        ends = family.model.prior.bounds[:, :, None]
        is_inside = ((own >= ends[0]) & (own <= ends[1])).all(axis=0)
        if (inside := weights @ is_inside) > _LEAST_INSIDE * weights.sum():
            own, weights = own[:, is_inside], weights[is_inside] * (weights.sum() / inside)
        own = np.clip(own, *np.clip(family.model.physical_ranges, -1e100, 1e100)[:, :, None])
        points = np.hstack([peak.mean[:, None] + self._offsets, own])
        shares = np.append(peak.shares * (self.plain / peak.shares.sum()), weights)
        points = np.array([_winsorised(values, shares) for values in points])
        mean = peak.mean + (points - peak.mean[:, None]) @ shares
        offsets = points - mean[:, None]
        covariance = (offsets * shares) @ offsets.T + 1e-6 * peak.covariance
        return PeakMoments(peak.weight, mean, covariance, points, shares)

    def departures(self) -> Iterator[Departure]:
        """Each with its probability at this peak."""
        selection = self.selection
        masses = np.nan_to_num(selection.fits.log_masses, nan=-1e300, neginf=-1e300)
        for bit, (name, rival) in enumerate(self.family.rivals.items()):
            (fits,) = (selection.sets >> bit & 1).nonzero()
            shares = np.exp(masses[fits] - masses[fits].max())
            rng = np.random.default_rng(bit)
            points = selection.draws(fits[systematic(shares / shares.sum(), 256, 0.5)], rng)
            moments = {
                key: mean_and_std(self.family.values(each, points), np.ones(256))
                for key, each in rival.shown.items()
            }
            mean, std = ({key: x[side] for key, x in moments.items()} for side in (0, 1))
            words = rival.words.format_map({key: with_error(*x) for key, x in moments.items()})
            yield Departure(
                name, min(float(selection.probabilities[fits].sum()), 1), mean, std, words
            )

    def _particles(self, count: int) -> Floats:
        shares = self._peak.shares
        chosen = self._rng.permutation(systematic(shares / shares.sum(), count, 0.5))
        return self._peak.mean[:, None] + self._offsets[:, chosen]


def _winsorised(values: Floats, shares: Floats) -> Floats:
    order = values.argsort()
    middle = values[order[shares[order].cumsum().searchsorted(0.5)]]
    order = (distances := np.abs(values - middle)).argsort()
    reach = distances[order[shares[order].cumsum().searchsorted(1 - _TAIL)]]
    return np.asarray(np.clip(values, middle - reach, middle + reach))
