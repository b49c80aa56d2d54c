"""The departures near one peak of the plain posterior, found by stepwise selection.

From the likeliest set so far, each departure is added or taken away in turn. All that was tried is
averaged by its posterior probability, as in Occam's window (Madigan and Raftery, 1994).
"""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from sfilter.inference.departures.laplace import Fits, Laplace
from sfilter.kernels.sampling import Indices, systematic
from sfilter.models.departures.family import Family, Priors
from sfilter.models.prior import Prior
from sfilter.outcomes.rows import Rows
from sfilter_api.values import Floats

_MOST_TOGETHER, _MOST_STEPS = 3, 5

# The fields of some members, each as an array.
_Trials = tuple[Any, ...]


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
        for axis, (centre, std) in prior.ruling_normals(position).items():
            if width[place := family.own.start + axis]:
                is_log = place in self._laplace.logs
                mean[place], width[place] = (
                    (math.log(centre), std / centre) if is_log else (centre, std)
                )
        self.sets, self._log_priors = np.zeros(1, np.int64), np.zeros(1)
        self.fits = self._laplace.fit(mean[None], width[None], start[None], np.zeros(1), -math.inf)

    def search(self, earlier: Member | None = None) -> None:
        """`earlier` led a search over fewer rows, and may lie where the plain fit no longer is."""
        priors, visited = list(self.family.priors(self._plain).values()), set[int]()
        for _ in range(_MOST_STEPS):
            if (leader := self.member(self.leader)).departures in visited:
                break
            if trials := list(self._neighbours(leader, priors)):
                self._add(*map(np.concatenate, zip(*trials, strict=True)))
            if earlier and not visited:
                is_seen = np.arange(len(self._plain)) < self.family.seen
                mean, mode = np.where(is_seen, self._plain, [earlier.mean, earlier.mode])
                self._add(*_alone(earlier._replace(mean=mean, mode=mode)))
            visited.add(leader.departures)

    def _neighbours(self, leader: Member, priors: Sequence[Priors]) -> Iterator[_Trials]:
        """The leader with one departure more, or one fewer."""
        departures, mean, width, mode, log_prior = leader
        # One fit stands for all those of its set.
        own, size = self.probabilities[self.sets == departures], departures.bit_count()
        for bit, (means, widths, odds) in enumerate(priors):
            other, log_odds = departures ^ 1 << bit, math.log(odds / len(means))
            if other > departures and size < _MOST_TOGETHER:
                log_priors = np.full(
                    len(means), log_prior + log_odds + math.log(own.sum() / own.max())
                )
                yield (
                    np.full(len(means), other),
                    mean + means,
                    width + widths,
                    mode + means,
                    log_priors,
                )
            elif 0 < other < departures:
                kept = ~(means.any(axis=0) | widths.any(axis=0))
                yield _alone(
                    Member(other, mean * kept, width * kept, mode * kept, log_prior - log_odds)
                )

    @property
    def log_factor(self) -> float:
        """The log of the evidence with the departures, over that of the plain model."""
        masses, odds = self.fits.log_masses, sum(x.odds for x in self.family.rivals.values())
        return float(np.logaddexp.reduce(masses) - masses[0]) - math.log1p(odds)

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
        mean, width, mode = (x[number].copy() for x in (means, widths, modes))
        return Member(int(self.sets[number]), mean, width, mode, float(self._log_priors[number]))

    def names(self, number: int) -> list[str]:
        """Of the departures of one fit."""
        return [x for bit, x in enumerate(self.family.rivals) if self.sets[number] >> bit & 1]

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
        # A set that is reached a second way must count once: by its better fits.
        for each in np.intersect1d(sets, self.sets):
            pair = (self.fits.log_masses, self.sets == each), (new.log_masses, sets == each)
            masses, is_worse = min(pair, key=lambda x: np.logaddexp.reduce(x[0][x[1]]))
            masses[is_worse] = -math.inf
        size = max(x.roots.shape[2] for x in (self.fits, new))
        both = (
            x._replace(roots=np.pad(x.roots, [(0, 0), (0, 0), (0, size - x.roots.shape[2])]))
            for x in (self.fits, new)
        )
        self.fits = Fits(*map(np.concatenate, zip(*both, strict=True)))
        self.sets = np.append(self.sets, sets)
        self._log_priors = np.append(self._log_priors, log_priors)


def _alone(member: Member) -> _Trials:
    return tuple(np.array([each]) for each in member)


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
