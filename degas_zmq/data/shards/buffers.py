"""A slab as bytes: the length of a header, the header, and the arrays that it lists.

No slab outlives its run, so the form has no version.
"""

import math
from collections.abc import Callable
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

Bytes = NDArray[np.uint8]
Allocate = Callable[[int], Bytes]  # gives zeroed, writable bytes at a multiple of ALIGNMENT
Arrays = dict[str, NDArray[Any]]
Shapes = dict[str, tuple[str, tuple[int, ...]]]  # an array's type and shape
# A slab is groups of arrays: that of its rows, then one for each block of features.

ALIGNMENT = 64  # a cache line
_LENGTH_BYTES = 8


def size(groups: list[Shapes]) -> int:
    arrays = sum(_aligned(_size(*entry)) for group in groups for entry in group.values())
    return _aligned(_LENGTH_BYTES + len(msgspec.msgpack.encode(groups))) + arrays


def create(groups: list[Shapes], allocate: Allocate) -> list[Arrays]:
    """Zeroed arrays of these shapes, in one new buffer."""
    header = msgspec.msgpack.encode(groups)
    buffer = allocate(size(groups))
    top = len(header).to_bytes(_LENGTH_BYTES, "little") + header
    buffer[: len(top)] = np.frombuffer(top, np.uint8)
    return views(buffer)


def views(buffer: Bytes) -> list[Arrays]:
    """The arrays that `create` made in `buffer`."""
    end = _LENGTH_BYTES + int.from_bytes(buffer[:_LENGTH_BYTES].tobytes(), "little")
    groups: list[Arrays] = []
    for shapes in msgspec.msgpack.decode(buffer[_LENGTH_BYTES:end].tobytes()):
        groups.append({})
        for name, (dtype, shape) in shapes.items():
            start = _aligned(end)
            end = start + _size(dtype, shape)
            groups[-1][name] = buffer[start:end].view(dtype).reshape(shape)
    return groups


def _size(dtype: str, shape: tuple[int, ...]) -> int:
    return math.prod(shape) * np.dtype(dtype).itemsize


def _aligned(length: int) -> int:
    return -(-length // ALIGNMENT) * ALIGNMENT
