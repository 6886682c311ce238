"""IDX, the format of MNIST: two zero bytes, a type, a rank, the sizes, then big-endian values."""

import struct
from typing import Any

import numpy as np
from numpy.typing import NDArray

from degas_zmq.data.dataset import Dataset, Schema
from degas_zmq.data.files.source import Source, decoding
from degas_zmq.data.formats.npy import shaped
from degas_zmq.data.matrices import PIXEL_SCALE, from_array
from degas_zmq.errors import InputError

_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}


def recognises(source: Source) -> bool:
    head = source.head
    return len(head) >= 4 and head[:2] == b"\0\0" and head[2] in _TYPES and 1 <= head[3] <= 8


def read(source: Source, schema: Schema | None) -> Dataset:
    array = _array(source)
    if array.ndim == 1:
        raise InputError(f"{source.name} holds labels; give it as --labels, and images as --data")
    return from_array(array, source.name, PIXEL_SCALE if array.dtype == np.uint8 else 1.0)


def read_vector(source: Source, rows: int) -> NDArray[Any]:
    return _array(source)


def _array(source: Source) -> NDArray[Any]:
    if not recognises(source):
        raise InputError(f"{source.name} does not start as an IDX file does; check --file-format")
    code, rank = source.head[2:4]
    with decoding(source.name):
        shape = struct.unpack_from(f">{rank}I", source.head, 4)
    return shaped(source.content[4 + 4 * rank :], np.dtype(_TYPES[code]), shape, source.name)
