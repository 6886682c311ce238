"""Array types, and the small operations on vectors that several modules need."""

import numpy as np
from numpy.typing import NDArray

from degas_zmq.engine.operator import Vector
from degas_zmq.krylov import inner as inner
from degas_zmq.native import function

Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]


def limited_exp(x: Vector, limit: float, rate: float = 1.0) -> Vector:
    """`exp(rate·x)`, with the exponent held within `±limit`, which may be 700 at most."""
    x = np.ascontiguousarray(x, np.float64)
    out = np.empty(x.shape)
    function("limited_exp")(x, x.size, rate, limit, out)
    return out


def chances_for(sizes: Vector, count: int) -> Vector:
    """Chances of at most 1 that sum to `count`, and are otherwise in proportion to `sizes`."""
    tails = np.cumsum(np.sort(sizes))[: -count - 1 : -1]
    level = (tails / np.arange(count, 0, -1)).min()  # sizes above it are sure to be drawn
    return np.asarray(np.minimum(sizes / level, 1.0) if level else np.sign(sizes))


def systematic_sample(chances: Vector) -> Mask:
    """Mark each item with its chance, by evenly spaced draws along the chances' running sum.

    It uses no random numbers. An item with a chance of 1 or more is always marked.
    """
    passed = np.floor(np.cumsum(np.minimum(chances, 1.0)) + 0.5)
    return np.array(np.diff(passed, prepend=0.0), np.bool_)


def splitmix64(numbers: NDArray[np.uint64], seed: int) -> NDArray[np.uint64]:
    """Hash `numbers` to the outputs `numbers + 1` of the SplitMix64 generator.

    It is written out so that no library version changes it.
    """
    z = (numbers + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    z += np.uint64(seed * 0xD1B54A32D192ED03 % 2**64)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        z = (z ^ (z >> np.uint64(shift))) * np.uint64(factor)
    return np.asarray(z ^ (z >> np.uint64(31)))


def weighted_mean(values: Vector, weights: Vector) -> float:
    """Return `Σ weights·values`, for weights that sum to 1.

    It sums differences from one value, so it is exact when all values that count are equal.
    """
    anchor = float(values[weights.argmax()])
    return anchor + inner(weights, values - anchor)
