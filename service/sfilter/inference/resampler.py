"""The interface between the filter and the ways of renewing its particles."""

from typing import NamedTuple, Protocol

import numpy as np

from sfilter.inference.tree import Node
from sfilter.models.model import Model
from sfilter_api.values import Floats


class Site(NamedTuple):
    """Where a subtree stands: its model, the data so far, its depth and its room for new leaves."""

    model: Model
    rows: Floats
    depth: int
    room: int


class Resampler(Protocol):
    """Works on a subtree that holds one hypothesis, and may restructure it."""

    def is_due(self, subtree: Node) -> bool:
        """Whether the weights have become uneven enough to resample."""

    def resample(self, subtree: Node, site: Site, rng: np.random.Generator) -> Node:
        """A subtree of fresh particles for the same posterior."""
