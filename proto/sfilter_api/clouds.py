"""The centres and the shared covariance of the IQ clouds of several prepared states.

Each state's shots are a mixture of all the clouds, since some decay or are excited, and of strays.
The mixture is fitted by expectation maximisation. Every step uses only distances between shots, so
the result follows any shift, rotation or scaling of the plane.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from sfilter_api.values import Floats

Points = NDArray[np.complex128]

# So many shots place a centre within 1% of its cloud's width, and so many find a cloud.
_FITTED_SHOTS = 20_000
_SEARCHED_SHOTS = 256
# A shot so many standard deviations from its cloud is as likely to be a stray.
_STRAY_DISTANCE = 4.0
# Overlapping clouds say little about their mixing, so a prior adds these shots to a state's own.
_PRIOR_SHOTS = 20
# Of a variance, to keep shots that lie on a line from making the covariance singular.
_RIDGE = 1e-9
_TOLERANCE = 1e-6
_MAX_ITERATIONS = 300


def fit_clouds(states: Sequence[Points]) -> tuple[Points, Floats]:
    """A centre for each state, and the covariance (2, 2) of I and Q about any of them."""
    starts, width = _starts([_thinned(shots, _SEARCHED_SHOTS) for shots in states])
    origin = starts.mean()
    unit = max(width, _TOLERANCE * np.abs(starts - origin).max()) or 1.0
    scaled = [as_plane((_thinned(shots, _FITTED_SHOTS) - origin) / unit) for shots in states]
    centers, covariance = _maximise(scaled, as_plane((starts - origin) / unit))
    return origin + unit * (centers[0] + 1j * centers[1]), unit**2 * covariance


def as_plane(points: Points) -> Floats:
    """I and Q, along a new first axis."""
    return np.stack([points.real, points.imag])


def whitening(covariance: Floats) -> Floats:
    """The matrix that makes the clouds round, with a standard deviation of 1."""
    return np.linalg.inv(np.linalg.cholesky(covariance)).astype(np.float64)


def _thinned(shots: Points, most: int) -> Points:
    return shots if len(shots) <= most else shots[np.arange(most) * len(shots) // most]


def _starts(states: Sequence[Points]) -> tuple[Points, float]:
    """For each state, the shot where it most outnumbers the others; and a cloud's rough width."""
    quartiles = [np.quantile(np.abs(x[:, None] - x), 0.25, axis=1) for x in states]
    # A quarter of a round Gaussian lies within 0.76 standard deviations of its centre.
    width = float(np.mean([np.quantile(each, 0.1) for each in quartiles])) / 0.76
    starts = []
    for own, shots in enumerate(states):
        shares = np.array([(np.abs(shots[:, None] - x) <= 2 * width).mean(axis=1) for x in states])
        starts.append(shots[np.argmax(shares[own] - np.delete(shares, own, axis=0).max(axis=0))])
    return np.array(starts), width


def _maximise(states: Sequence[Floats], centers: Floats) -> tuple[Floats, Floats]:
    """Shots (2, n) and centres (2, k), in units of about a cloud's width."""
    count, covariance = len(states), np.eye(2)
    sizes = np.array([each.shape[1] for each in states])
    shots, prepared = np.hstack(states), np.repeat(np.arange(count), sizes)
    mixing = 0.9 * np.eye(count) + 0.1 / count
    for _ in range(_MAX_ITERATIONS):
        offsets = shots[:, None] - centers[..., None]
        squares = (np.tensordot(whitening(covariance), offsets, 1) ** 2).sum(axis=0)
        membership = mixing[:, prepared] * np.exp(-squares / 2)
        membership /= membership.sum(axis=0) + np.exp(-(_STRAY_DISTANCE**2) / 2)
        mixing = np.add.reduceat(membership, np.cumsum(sizes) - sizes, axis=1)
        mixing = (mixing + _PRIOR_SHOTS * np.eye(count)) / (sizes + _PRIOR_SHOTS)
        # The states count equally, or the tail of a large one could capture a small one's cloud.
        weights = membership / sizes[prepared]
        weighted = weights * offsets
        step = weighted.sum(axis=2) / (weights.sum(axis=1) + _RIDGE)
        centers, former = centers + step, covariance
        covariance = weighted.reshape(2, -1) @ offsets.reshape(2, -1).T / weights.sum()
        covariance = (covariance + covariance.T) / 2 + _RIDGE * np.eye(2)
        if max(np.linalg.norm(step), np.linalg.norm(covariance - former)) < _TOLERANCE:
            break
    return centers, covariance
