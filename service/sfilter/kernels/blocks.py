"""Run compiled expressions over many particles and rows, a block of particles at a time.

Positions are (d, n), one contiguous row a parameter. Inputs are (m, k), one row a row of data.
"""

from collections.abc import Sequence

import numpy as np

from sfilter.kernels.compiler import BLOCK, LANES, Kernel
from sfilter.kernels.native import call_kernel, compiled
from sfilter_api.values import Floats


def tabulate(kernels: Sequence[Kernel], positions: Floats, inputs: Floats) -> Floats:
    """The values (c, m, n) of c expressions."""
    out = np.empty((len(kernels), len(inputs), positions.shape[1]))
    for number, (address, constants, _) in enumerate(kernels):
        _tabulate(address, constants, positions, inputs, out[number])
    return out


def accumulate(kernel: Kernel, count: int, positions: Floats, inputs: Floats) -> Floats:
    """Sums (count, n) over the inputs. They are the kernel's last parameters; it adds to each."""
    return _accumulate(kernel.address, kernel.constants, count, positions, inputs)


@compiled
def _accumulate(
    address: int, constants: Floats, sums: int, positions: Floats, inputs: Floats
) -> Floats:
    first, size = positions.shape
    block, out = np.zeros((first + sums, BLOCK)), np.empty((sums, size))
    for start in range(0, size, BLOCK):
        count = load(block, positions, start)
        for row in range(len(inputs)):
            call_kernel(address, block, constants, inputs[row], count, block[first])
        for number in range(sums):
            for i in range(count):
                out[number, start + i], block[first + number, i] = block[first + number, i], 0.0
    return out


@compiled
def load(block: Floats, positions: Floats, start: int) -> int:
    """Copy the particles from `start` on into the block, and say how many they are."""
    count: int = min(BLOCK, positions.shape[1] - start)
    for axis in range(len(positions)):
        source, target = positions[axis, start:], block[axis]
        for i in range(count):
            target[i] = source[i]
    return count


@compiled
def _tabulate(
    address: int, constants: Floats, positions: Floats, inputs: Floats, out: Floats
) -> None:
    block, values = np.zeros((len(positions), BLOCK)), np.empty(BLOCK)
    for start in range(0, positions.shape[1], BLOCK):
        count = load(block, positions, start)
        for row in range(len(inputs)):
            # A kernel writes whole vectors, and `out` has no room for an unfinished one.
            target = out[row, start:]
            is_whole = count % LANES == 0
            call_kernel(
                address, block, constants, inputs[row], count, target if is_whole else values
            )
            for i in range(0 if is_whole else count):
                target[i] = values[i]
