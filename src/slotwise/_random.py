"""Random numbers for compiled code.

A stream is one 64-bit word in an array (SplitMix64; Steele, Lea and Flood, 2014). Unlike a NumPy
generator it is saved with a policy's other arrays, and costs nothing to pass into a kernel.
"""

import math

import numpy as np
from numpy.typing import NDArray

from slotwise.compiled import entry_kernel, inlined_kernel, kernel

Stream = NDArray[np.uint64]
_STEP = np.uint64(0x9E3779B97F4A7C15)


def new_stream(*seeds: int) -> Stream:
    return np.asarray(np.random.SeedSequence(seeds).generate_state(1, np.uint64), np.uint64)


@inlined_kernel
def reserve(stream: Stream, count: int) -> np.uint64:
    """Set aside the next `count` words. They can then be made in any order, or several at once."""
    start: np.uint64 = stream[0]
    stream[0] += np.uint64(count) * _STEP
    return start


@inlined_kernel
def _word(start: np.uint64, number: int) -> np.uint64:
    word = start + np.uint64(number + 1) * _STEP
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@entry_kernel
def uniform(stream: Stream) -> float:
    """Uniform on [0, 1)."""
    return float(np.int64(_word(reserve(stream, 1), 0) >> np.uint64(11))) * 2.0**-53


@inlined_kernel
def below(stream: Stream, count: int) -> int:
    """Uniform on 0 … count − 1."""
    return int(uniform(stream) * count)


@inlined_kernel
def bell(start: np.uint64, number: int) -> float:
    """Nearly normal, with mean 0 and variance 1: the sum of a reserved word's three thirds."""
    word = np.int64(_word(start, number) >> np.uint64(1))
    mask = (1 << 21) - 1
    return float((word & mask) + ((word >> 21) & mask) + (word >> 42)) * 2.0**-20 - 3.0


@kernel
def _normal(stream: Stream) -> float:
    radius = math.sqrt(-2.0 * math.log(1.0 - uniform(stream)))
    return radius * math.cos(2.0 * math.pi * uniform(stream))


@kernel
def gamma(stream: Stream, shape: float) -> float:
    """Gamma(shape, 1) for shape ≥ 1 (Marsaglia and Tsang, 2000)."""
    centre = shape - 1.0 / 3.0
    while True:
        normal = _normal(stream)
        cube = (1.0 + normal / math.sqrt(9.0 * centre)) ** 3
        if cube > 0.0:
            bound = 0.5 * normal * normal + centre * (1.0 - cube + math.log(cube))
            if math.log(1.0 - uniform(stream)) < bound:
                return centre * cube
