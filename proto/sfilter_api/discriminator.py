"""From the IQ points of single shots to counts by state."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sfilter_api import scalars
from sfilter_api.clouds import Points, as_plane, fit_clouds, whitening
from sfilter_api.errors import InvalidInputError
from sfilter_api.values import Floats

_MIN_SHOTS = 20
_MAX_STATES = 64
# Beyond this, variances would overflow.
_MAX_SIZE = 1e100
# Two states are told apart if their shares on one side of the line between them differ by so much,
# and by so many standard errors. Two samples of one cloud then pass less than once in a thousand.
_MIN_CONTRAST = 0.1
_MIN_ERRORS = 4.0


@dataclass(frozen=True, slots=True, eq=False)
class Discriminator:
    """Gives each shot the label of the nearest cloud, in units of the clouds' shared `covariance`.

    `assignment[i, j]` is the share of the shots prepared as `labels[i]` that were read as
    `labels[j]`, so each row sums to 1. It includes the errors of preparing them.
    """

    centers: dict[str, complex]
    covariance: Floats
    assignment: Floats

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(self.centers)

    @classmethod
    def fit(cls, calibration: Mapping[str, ArrayLike]) -> Self:
        """From the complex shots of each prepared state, by label. Raises `InvalidInputError`.

        Shots that decayed or were excited into another state, and strays, do not move the centres.
        """
        states = _calibration(calibration)
        centers, covariance = fit_clouds(list(states.values()))
        named = dict(zip(states, centers.tolist(), strict=True))
        found = cls(named, covariance, np.eye(len(states)))
        scores = [found._scores(shots) for shots in states.values()]
        _check_apart(found.labels, scores)
        return replace(found, assignment=np.array([_tally(x) / x.shape[1] for x in scores]))

    def classify(self, shots: ArrayLike) -> NDArray[np.str_]:
        """The label of each shot, in an array of the same shape."""
        nearest = self._scores(_points("shots", shots)).argmax(axis=0)
        return np.asarray(np.array(self.labels)[nearest])

    def counts(self, shots: ArrayLike) -> dict[str, int]:
        """How many of the shots of one setting have each label."""
        tally = _tally(self._scores(_shots("shots", shots)))
        return dict(zip(self.labels, tally.tolist(), strict=True))

    def to_dict(self) -> dict[str, Any]:
        """Plain JSON types, from which `from_dict` restores every bit."""
        return {
            "labels": list(self.labels),
            "centers": [[center.real, center.imag] for center in self.centers.values()],
            "covariance": self.covariance.tolist(),
            "assignment": self.assignment.tolist(),
        }

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> Self:
        given = scalars.items("labels", scalars.table("saved", saved).get("labels"))
        labels = [scalars.text("labels", label) for label in given]
        if not 2 <= (count := len(labels)) == len(set(labels)):
            raise InvalidInputError("labels", "must be two or more, and all different")
        centers = [complex(i, q) for i, q in _matrix(saved, "centers", count, 2)]
        if len(set(centers)) < count:
            raise InvalidInputError("centers", "must all be different")
        covariance = _matrix(saved, "covariance", 2, 2)
        if covariance[0, 1] != covariance[1, 0] or np.linalg.eigvalsh(covariance)[0] <= 0:
            raise InvalidInputError("covariance", "must be symmetric and positive definite")
        assignment = _matrix(saved, "assignment", count, count)
        if assignment.min() < 0 or not np.allclose(assignment.sum(axis=1), 1, atol=0.01):
            raise InvalidInputError("assignment", "must have rows of shares that sum to 1")
        return cls(dict(zip(labels, centers, strict=True)), covariance, assignment)

    def _scores(self, shots: Points) -> Floats:
        """The log likelihood (k, …) of each shot in each cloud, but for a term that they share."""
        centers, matrix = np.array(list(self.centers.values())), whitening(self.covariance)
        origin = centers.mean()
        clouds = matrix @ as_plane(centers - origin)
        scores = np.tensordot(clouds.T @ matrix, as_plane(shots - origin), 1)
        return np.asarray((scores.T - (clouds**2).sum(axis=0) / 2).T)


def _tally(scores: Floats) -> NDArray[np.intp]:
    return np.bincount(scores.argmax(axis=0), minlength=len(scores))


def _check_apart(labels: tuple[str, ...], scores: list[Floats]) -> None:
    for one, other in combinations(range(len(labels)), 2):
        sides = [scores[state][one] > scores[state][other] for state in (one, other)]
        contrast = sides[0].mean() - sides[1].mean()
        error = math.sqrt(1 / len(sides[0]) + 1 / len(sides[1])) / 2
        if contrast < max(_MIN_CONTRAST, _MIN_ERRORS * error):
            raise InvalidInputError(
                "calibration",
                f"the shots of {labels[one]!r:.70} and {labels[other]!r:.70} cannot be told apart:"
                f" {sides[0].mean():.0%} and {sides[1].mean():.0%} of them lie on the side of the"
                " first. Check the pulses that prepare them and the readout, or take more shots",
            )


def _calibration(calibration: object) -> dict[str, Points]:
    table = scalars.table("calibration", calibration)
    if not 2 <= len(table) <= _MAX_STATES:
        reason = f"must hold the shots of 2 to {_MAX_STATES} states, not {len(table)}"
        raise InvalidInputError("calibration", reason)
    states = {}
    for label, given in table.items():
        field = f"calibration[{label!r:.70}]"
        states[str(label)] = shots = _shots(field, given)
        if len(shots) < _MIN_SHOTS:
            reason = f"must hold at least {_MIN_SHOTS} single shots, not {len(shots)}"
            raise InvalidInputError(field, reason)
    return states


def _shots(field: str, given: object) -> Points:
    points = _points(field, given)
    if sum(length > 1 for length in points.shape) > 1:
        reason = f"must be one list of shots, not an array of shape {points.shape}"
        raise InvalidInputError(field, reason)
    return points.ravel()


def _points(field: str, given: object) -> Points:
    """Real numbers are refused, as they have most likely lost their Q on the way."""
    try:
        points = np.asarray(given)
    except ValueError:
        raise InvalidInputError(field, "must be an array, with rows of one length") from None
    if points.dtype.kind != "c" and points.size:
        raise InvalidInputError(field, f"must be complex numbers, I + 1j*Q, not {points.dtype}")
    if np.ma.is_masked(given):
        raise InvalidInputError(field, "has masked shots; leave them out")
    points = points.astype(np.complex128)
    if len(faulty := np.flatnonzero(~(np.abs(points) < _MAX_SIZE))):
        reason = f"must be finite and below {_MAX_SIZE:g}, but shot {faulty[0]} is"
        raise InvalidInputError(field, f"{reason} {points.flat[faulty[0]]}")
    return points


def _matrix(saved: Mapping[str, Any], key: str, rows: int, columns: int) -> Floats:
    given = [scalars.items(key, row) for row in scalars.items(key, saved.get(key))]
    if list(map(len, given)) != [columns] * rows:
        raise InvalidInputError(key, f"must be {rows} lists of {columns} numbers")
    return np.array([[scalars.finite(key, x, 1e300) for x in row] for row in given])
