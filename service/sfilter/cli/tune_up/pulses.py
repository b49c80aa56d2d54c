"""What the tune-up asks of an instrument. Frequencies are in MHz, and amplitudes of full scale."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

Points = NDArray[np.complex128]


@dataclass(frozen=True)
class Pulse:
    """A raised cosine of 10 ns. Its DRAG quadrature is `beta`, in ns, times its slope."""

    frequency: float
    amplitude: float
    beta: float = 0.0
    phase: float = 0.0


@dataclass(frozen=True)
class Tone:
    """A steady drive, long enough to saturate a line."""

    frequency: float
    amplitude: float


@dataclass(frozen=True)
class Wait:
    microseconds: float


@dataclass(frozen=True)
class Cliffords:
    """So many, drawn anew for each shot, and their inverse. Each is two `x90` and virtual Zs."""

    count: int
    x90: Pulse


Program = Sequence[Pulse | Tone | Wait | Cliffords]


class Instrument(Protocol):
    def play(self, program: Program, readout: float, shots: int) -> Points:
        """The IQ point of each shot, in any unit, with the resonator probed at `readout`."""
