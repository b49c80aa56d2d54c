"""Modes that differ only in how the levels are numbered, shown as one answer."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from sfilter_api.values import Floats


@dataclass(frozen=True, slots=True)
class Quantity:
    """An eigenvalue, a population or a gap. `exact` is given when the system is small."""

    name: str
    value: float
    std: float
    exact: float | None = None


@dataclass(frozen=True, slots=True)
class Answer:
    """One spectrum that fits the counts, and the posterior probability of its `modes` modes."""

    probability: float
    modes: int
    quantities: tuple[Quantity, ...]

    def __getitem__(self, name: str) -> Quantity:
        return {quantity.name: quantity for quantity in self.quantities}[name]


@dataclass(frozen=True, slots=True)
class Peak:
    """One or more modes, in coordinates that do not depend on the numbering."""

    weight: float
    mean: Floats
    std: Floats
    modes: int = 1

    def agrees_with(self, other: "Peak") -> bool:
        narrow, wide = np.minimum(self.std, other.std), np.maximum(self.std, other.std)
        # The widths must be alike too, or a faint broad mode would swamp a sharp one.
        alike = (wide <= 20 * narrow).all()
        return bool(alike and (np.abs(self.mean - other.mean) <= 4 * wide).all())

    def joined(self, other: "Peak") -> "Peak":
        weight = self.weight + other.weight
        share = other.weight / weight
        apart = other.mean - self.mean
        variance = (1 - share) * (self.std**2 + share * apart**2) + share * other.std**2
        return Peak(weight, self.mean + share * apart, np.sqrt(variance), self.modes + other.modes)


def merge(peaks: Iterable[Peak]) -> list[Peak]:
    """Join the peaks that agree within their widths. Heaviest first."""
    merged: list[Peak] = []
    for peak in peaks:
        for index, earlier in enumerate(merged):
            if earlier.agrees_with(peak):
                merged[index] = earlier.joined(peak)
                break
        else:
            merged.append(peak)
    return sorted(merged, key=lambda peak: -peak.weight)
