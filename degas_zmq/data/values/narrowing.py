"""The narrowest type that holds an array exactly. The loops are in csrc/narrowing.c.

An array may be mapped from a file and larger than memory, so none is copied whole.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from degas_zmq.data.slabs import DENSE_TYPES
from degas_zmq.data.threads import in_parallel, shares
from degas_zmq.native import function

# What the compiled loops read, in the order of narrowing.h.
SOURCE_TYPES = [np.dtype(code) for code in "u1 i1 u2 i2 u4 i4 u8 i8 f4 f8".split()]  # noqa: SIM905
_SOURCE_NUMBERS = {dtype: k for k, dtype in enumerate(SOURCE_TYPES)}
_SHORT_VALUES = 1 << 12
_RUN_VALUES = 1 << 20  # for each call: enough to hide its cost, and little to copy if strided
_GLANCE_VALUES = 1 << 10  # rule out most types that are too narrow, before a thread is started


def narrowest(values: NDArray[Any], threads: int = 1) -> str:
    """The first of DENSE_TYPES that holds a vector or a matrix exactly.

    A type narrower than the array's own is chosen only if all values are finite.
    """
    for name in DENSE_TYPES[:-1]:
        if np.can_cast(values.dtype, name) or _holds(values, np.dtype(name).itemsize, threads):
            return name
    return DENSE_TYPES[-1]


def stored_bytes(dtype: np.dtype[Any]) -> int:
    """The most that a value of this type takes in a slab."""
    return next((np.dtype(name).itemsize for name in DENSE_TYPES if np.can_cast(dtype, name)), 8)


def all_finite(values: NDArray[Any], threads: int = 1) -> bool:
    return values.dtype.kind != "f" or _holds(values, 8, threads)


def _holds(values: NDArray[Any], size: int, threads: int) -> bool:
    """Whether all values are finite, and exact in the stored type of `size` bytes."""
    holds = function("holds")
    dtype = values.dtype if values.dtype in _SOURCE_NUMBERS else np.dtype(np.float64)
    source_type = _SOURCE_NUMBERS[dtype]
    if values.size <= _SHORT_VALUES:  # as each column of a wide table is
        run = np.require(values, dtype, ["C", "A"])
        return bool(holds(run, source_type, run.size, size))

    def holds_lines(lines: NDArray[Any]) -> bool:
        step = max(_RUN_VALUES * len(lines) // max(lines.size, 1), 1)
        for top in range(0, len(lines), step):
            run = np.require(lines[top : top + step], dtype, ["C", "A"])
            if not holds(run, source_type, run.size, size):
                return False
        return True

    if values.ndim == 2 and abs(values.strides[0]) < abs(values.strides[1]):
        values = values.T  # so that each run is contiguous
    if values.size > _GLANCE_VALUES:
        glance = values[: max(_GLANCE_VALUES * len(values) // values.size, 1)]
        if not holds_lines(glance):
            return False
    parts = [values[share] for share in shares(len(values), threads)]
    return all(in_parallel(holds_lines, parts, threads))
