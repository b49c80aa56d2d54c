"""The departures near one peak of the plain posterior, found by forward selection.

Each departure is tried alone. While a set of them is likelier than the one that it grew from, each
other departure is tried with it. What was tried is averaged by its posterior probability, as in
Occam's window (Madigan and Raftery, 1994).
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sfilter.inference.departures.laplace import Fits, Laplace
from sfilter.kernels.sampling import Indices, systematic
from sfilter.models.departures.family import Family
from sfilter.models.prior import Prior
from sfilter.outcomes.rows import Rows
from sfilter_api.values import Floats

# The prior odds of each departure, whatever others there are.
_ODDS = 0.15
_MOST_TOGETHER = 3


class Member(NamedTuple):
    """One fit: the departures that it has, as bits, and its row of each array of `Fits`."""

    departures: int
    mean: Floats
    width: Floats
    mode: Floats
    log_prior: float


class Selection:
    """Starts with the plain fit from a `position` (d,), where the posterior has these `scales`.

    Fit 0 is that plain one. `sets` (k,) say which of the family's rivals each fit has, as bits.
    """

    def __init__(self, family: Family, rows: Rows, position: Floats, scales: Floats) -> None:
        self.family, self._laplace = family, Laplace(family, rows, position, scales)
        self._plain = family.plain(position, rows.settings)
        start = self._laplace.coordinates(self._plain)
        mean, width, prior = start.copy(), np.zeros(len(start)), family.model.prior
        centres, width[family.own] = _as_normal(prior)
        mean[family.own] = np.where(prior.periods > 0, start[family.own], centres)
        self.sets, self._log_priors = np.zeros(1, np.int64), np.zeros(1)
        self.fits = self._laplace.fit(mean[None], width[None], start[None], np.zeros(1), -math.inf)

    def search(self, earlier: Member | None = None) -> None:
        """`earlier` led a search over fewer rows, and may lie where the plain fit no longer is."""
        priors, grown = self.family.priors(self._plain), set[int]()
        while (leader := self.member(self.leader)).departures not in grown:
            grown.add(leader.departures)
            if leader.departures.bit_count() == _MOST_TOGETHER:
                break
            # One fit stands for all those of its set.
            own = self.probabilities[self.sets == leader.departures]
            log_prior = leader.log_prior + math.log(_ODDS * own.sum() / own.max())
            parts = [
                (
                    np.full(len(means), leader.departures | 1 << bit),
                    leader.mean + means,
                    leader.width + widths,
                    leader.mode + means,
                    np.full(len(means), log_prior - math.log(len(means))),
                )
                for bit, (means, widths) in enumerate(priors.values())
                if not leader.departures >> bit & 1
            ]
            if earlier and len(grown) == 1:
                is_seen = np.arange(len(self._plain)) < self.family.seen
                mean, mode = (
                    np.where(is_seen, self._plain, x) for x in (earlier.mean, earlier.mode)
                )
                parts.append(tuple(np.array([x]) for x in earlier._replace(mean=mean, mode=mode)))
            if parts:
                self._add(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def log_factor(self) -> float:
        """The log of the evidence with the departures, over that of the plain model."""
        masses, unweighed = self.fits.log_masses, len(self.family.rivals) * math.log1p(_ODDS)
        return float(np.logaddexp.reduce(masses) - masses[0]) - unweighed

    @property
    def probabilities(self) -> Floats:
        masses = np.nan_to_num(self.fits.log_masses, nan=-1e300, neginf=-1e300)
        shares = np.exp(masses - masses.max())
        return np.asarray(shares / shares.sum())

    @property
    def leader(self) -> int:
        """The likeliest fit of the likeliest set."""
        probabilities = self.probabilities
        is_of_best = self.sets == np.bincount(self.sets, probabilities).argmax()
        return int((probabilities * is_of_best).argmax())

    def member(self, number: int) -> Member:
        means, widths, modes, _, _ = self.fits
        own = (x[number].copy() for x in (means, widths, modes))
        return Member(int(self.sets[number]), *own, float(self._log_priors[number]))

    def position(self, number: int) -> Floats:
        return self._laplace.positions(self.fits.modes[number])[:, 0]

    def draws(self, fits: Indices, rng: np.random.Generator) -> Floats:
        """A point (D, n) from each of these fits (n,), in pairs of opposite offsets."""
        _, _, modes, roots, _ = self.fits
        normals = rng.standard_normal((len(fits), roots.shape[2]))
        normals[1::2] = -normals[:-1:2]
        offsets = np.matmul(roots[fits], normals[:, :, None])[:, :, 0]
        return self._laplace.positions(modes[fits] + offsets)

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Indices, Floats]:
        """Fits (n,) and their weights. Unlikely ones come more often than is their due."""
        probabilities = self.probabilities
        shares = np.sqrt(probabilities)
        fits = systematic(shares / shares.sum(), count, rng.random())
        expected = count * shares[fits] / shares.sum()
        weights = probabilities[fits] / np.where(expected < 1, expected, np.bincount(fits)[fits])
        return fits, weights / weights.sum()

    def _add(
        self, sets: Indices, means: Floats, widths: Floats, starts: Floats, log_priors: Floats
    ) -> None:
        new = self._laplace.fit(means, widths, starts, log_priors, self.fits.log_masses.max())
        size = max(x.roots.shape[2] for x in (self.fits, new))
        both = (
            x._replace(roots=np.pad(x.roots, [(0, 0), (0, 0), (0, size - x.roots.shape[2])]))
            for x in (self.fits, new)
        )
        self.fits = Fits(*map(np.concatenate, zip(*both, strict=True)))
        self.sets = np.append(self.sets, sets)
        self._log_priors = np.append(self._log_priors, log_priors)


@lru_cache(maxsize=64)
def _as_normal(prior: Prior) -> tuple[Floats, Floats]:
    """The prior's means and widths (d,) in the coordinates of a fit. Noise is fitted without."""
    values = prior.quantiles[:, 1:-1].copy()
    for axis, each in enumerate(prior.distributions):
        if each.family == "log_uniform" or axis in prior.scales:
            values[axis] = np.log(np.maximum(values[axis], 1e-300))
    widths = values.std(axis=1)
    widths[prior.scales] = 0.0
    return values.mean(axis=1), widths
