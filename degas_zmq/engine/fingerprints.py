"""Telling one operator from another by its values, with two numbers for each block.

A digest would not do, since another machine or library may round otherwise.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from degas_zmq.engine.operator import Vector, norm

WIDTH = 2  # numbers in a fingerprint
ROUNDING = 1e-7  # of a block's norm; well above float64's, for operators that solve systems
REPEATS = 3  # pairs of evaluations, by which an operator shows that its values vary
SPREADS = 30.0  # a varying operator may differ by this many times its own spread


def fingerprint(value: Vector) -> Vector:
    """Return the norm of a block's value, and its product with a fixed, irregular vector."""
    with np.errstate(all="ignore"):
        return np.array([norm(value), np.einsum("i,i", value, _weights(len(value)))])


def agrees(
    expected: Vector,
    found: Vector,
    scale: float,
    again: Callable[[], Vector],
    disturb: Callable[[int], object],
) -> bool:
    """Tell whether two fingerprints can be of one operator. `scale` is the norm of x's block.

    If they differ by more than rounding, the block is evaluated `again`, also after `disturb(n)`
    has evaluated it at the nth of some other points. An operator that is random, or inexact from a
    warm start, then differs from itself, and is allowed for.
    """
    allowed = ROUNDING * (scale + expected[0])
    difference = np.abs(found - expected).max()
    if not np.isfinite(expected).all() or difference <= allowed:
        return True
    samples = [found]
    for repeat in range(REPEATS):
        samples.append(again())
        disturb(repeat)
        samples.append(again())
        if difference <= allowed + SPREADS * np.ptp(samples, axis=0).max():
            return True
    return False


@lru_cache(maxsize=2)  # even blocks have two lengths
def _weights(length: int) -> Vector:
    """Return the fractions of the golden ratio's multiples, centred. Any machine gets the same."""
    multiples = np.arange(1, length + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    return np.asarray(multiples.view(np.int64) * 2.0**-63)
