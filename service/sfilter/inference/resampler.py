"""The interface between the filter and the ways of renewing its particles."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from sfilter.inference.tree import Node
from sfilter.models.model import Model
from sfilter.outcomes.rows import Rows


@dataclass(slots=True)
class Effort:
    """How hard a stretch of work may try, and how it went.

    `exploration` is the share of chains that look for missed peaks in each move. Sweeps over rows
    that no particle fits come out of `allowance`, and when that is spent, nothing moves. `focus`
    is that of `Proposal.fit`.
    """

    exploration: float
    allowance: float = math.inf
    focus: float = 0.0
    is_doubtful: bool = False

    @property
    def is_spent(self) -> bool:
        return self.allowance <= 0


class Site(NamedTuple):
    """Where a subtree stands: its model, the data so far, its depth and its limit on leaves.

    While rows are being tempered, `untaken` is how many rows' worth is still missing.
    """

    model: Model
    rows: Rows
    depth: int
    most_leaves: int
    effort: Effort
    untaken: float = 0.0


class Resampler(Protocol):
    """Works on a subtree that holds one hypothesis, and may restructure it."""

    def resized(self, particles: int) -> "Resampler":
        """The same, for a filter of so many particles."""

    def is_due(self, subtree: Node) -> bool:
        """Whether the weights have become uneven enough to resample."""

    def resample(self, subtree: Node, site: Site, rng: np.random.Generator) -> Node:
        """A subtree of fresh particles for the same posterior."""
