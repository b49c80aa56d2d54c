"""Counter-based generators: a step's random numbers follow from the seed and its number alone.

So a generator's whole state is (seed, count), and neither timing nor a restart can shift it.
"""

import hashlib
import struct
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.random.bit_generator import ISeedSequence


class Stream(IntEnum):
    START = 0
    ABSORB = 1
    RENEW = 2
    GUARD = 3
    DESIGN = 4
    TABLE = 5
    DEPARTURES = 6


class _Key(ISeedSequence):
    """A hash in the place of numpy's `SeedSequence`, which would cost a tenth of a step."""

    def __init__(self, seed: int, stream: Stream, step: int) -> None:
        self._digest = hashlib.blake2b(struct.pack("<3Q", seed, stream, step)).digest()

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Any:
        return np.frombuffer(self._digest, dtype, n_words)


def generator(seed: int, stream: Stream, step: int) -> np.random.Generator:
    return np.random.Generator(np.random.SFC64(_Key(seed, stream, step)))  # type: ignore[arg-type]
