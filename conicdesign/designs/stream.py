"""Random numbers that are the same on every machine and in every NumPy version.

NumPy guarantees the raw output of PCG64 for a seed, but not what ``Generator`` makes of it.
"""

from enum import IntEnum

import numpy as np

from conicdesign.errors import check_count
from conicdesign.linalg import Array


class Stream(IntEnum):
    """What the numbers are for. One seed gives each purpose numbers of its own."""

    ASSIGNMENT = 0
    TEST = 1
    SIMULATION = 2
    ERRORS = 3
    INTERNAL = 4


def check_seed(seed: object) -> int:
    """The seed as an integer."""
    return check_count("seed", seed, 0)


def uniforms(seed: int, draws: slice, width: int, stream: Stream = Stream.INTERNAL) -> Array:
    """A row of ``width`` numbers in (0, 1) for each draw, whichever others are asked for."""
    key = (int(stream),) if stream else ()
    generator = np.random.PCG64(np.random.SeedSequence(seed, spawn_key=key))
    generator.advance(int(draws.start * width))
    raw = generator.random_raw((draws.stop - draws.start, width))
    return ((raw >> np.uint64(12)) + 0.5) * 2.0**-52
