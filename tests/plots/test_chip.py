from itertools import combinations

import numpy as np
import pytest
from matplotlib.patches import Circle
from scipy.spatial.distance import pdist

from sfilter.plots.chip import chip_figure
from sfilter_client.qiskit import Budget, ChipResult, Layout, Usage

RING = tuple((n, (n + 1) % 12) for n in range(12))


def circles(size, couplings, positions=None):
    layout = Layout(size, couplings, positions)
    result = ChipResult("t1", "T1", "$chip$", layout, {}, Budget(), Usage(), "steps")
    patches = chip_figure(result).axes[0].get_children()
    drawn = [patch for patch in patches if isinstance(patch, Circle)]
    return np.array([circle.center for circle in drawn]) / (2 * drawn[0].radius)


@pytest.mark.parametrize(
    ("size", "couplings"),
    [(1, ()), (2, ((0, 1),)), (7, ()), (14, RING), (9, tuple(combinations(range(9), 2)))],
)
def test_qubits_without_coordinates_never_overlap(size, couplings):
    centres = circles(size, couplings)
    assert len(centres) == size and (pdist(centres) > 1).all()


def test_neighbours_lie_side_by_side():
    centres = circles(12, RING)
    assert max(np.hypot(*(centres[a] - centres[b])) for a, b in RING) < 1.5


def test_the_backends_coordinates_are_kept():
    first, right, below = circles(3, ((0, 1),), ((1, 1), (2, 1), (1, 3)))
    assert below - first == pytest.approx(2 * (right - first)[::-1])
