"""A packet as one string of bytes, the same on every transport.

    `DZ`, the version, a zero   4 bytes
    where the header begins     4 bytes, little-endian
    the arrays                  raw, each padded to a multiple of 8 bytes
    the header                  MessagePack of `[message, [[dtype, shape], ...]]`

A ZeroMQ frame for each array would cost more than all of a small task's other work.
Decoding allocates nothing that the sender did not pay for in bytes, and runs no code of theirs.
"""

import struct
from typing import Annotated, Any, Literal

import msgspec
import numpy as np
from msgspec import Meta

from degas_zmq.engine.messages import Arrays, Message, Packet
from degas_zmq.errors import RunError

VERSION = 3
PREFIX = b"DZ" + bytes([VERSION, 0])
MAX_HEADER_BYTES = 1 << 17  # holds a traceback, and bounds what a decoder builds
MAX_PACKET_BYTES = (1 << 31) - (1 << 20)  # MPI counts bytes in a C int
MAX_ARRAYS = 64  # each is an object, which the sender could otherwise get for six bytes
ALIGNMENT = 8  # of every array, as its widest elements need

_OPENING = struct.Struct("<4sI")
_DTYPES = {code: np.dtype(f"<{code}") for code in ("f8", "f4", "i8", "i4", "u1")}
_CODES = {dtype: code for code, dtype in _DTYPES.items()}
_Shape = Annotated[tuple[Annotated[int, Meta(ge=0, le=MAX_PACKET_BYTES)], ...], Meta(max_length=8)]
_Layout = tuple[Literal["f8", "f4", "i8", "i4", "u1"], _Shape]
_Header = tuple[Message, Annotated[list[_Layout], Meta(max_length=MAX_ARRAYS)]]
_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(_Header).decode

Bytes = bytes | bytearray


class Malformed(ValueError):
    """Bytes that are not a packet."""


class WrongVersion(Malformed):
    """A packet of another version of the protocol."""


def encode(message: Message, arrays: Arrays) -> bytes:
    """Arrays of a type that the wire lacks travel as int64 or float64."""
    parts: list[Any] = [b""]  # the opening, once its content is known
    layouts = []
    end = _OPENING.size
    for array in arrays:
        if type(array) is not np.ndarray or (code := _CODES.get(array.dtype)) is None:
            array = np.asarray(array)
            code = "i8" if array.dtype.kind in "iub" else "f8"
            array = array.astype(_DTYPES[code])
        end += array.nbytes
        if end > MAX_PACKET_BYTES - MAX_HEADER_BYTES:
            raise RunError(f"a message of {end:,} bytes is too large to send; split its arrays")
        layouts.append((code, array.shape))
        parts.append(array.ravel())
        if padding := -end % ALIGNMENT:
            parts.append(bytes(padding))
            end += padding
    if len(layouts) > MAX_ARRAYS:
        raise RunError(f"a task can carry {MAX_ARRAYS} arrays, not {len(layouts)}; join some")
    parts[0] = _OPENING.pack(PREFIX, end)
    parts.append(_encode((message, layouts)))
    return b"".join(parts)


def decode(data: Bytes) -> Packet:
    """The packet, with arrays that are views of `data`. Raises only `Malformed`."""
    if not data.startswith(PREFIX):
        if len(data) > 2 and data[:2] == PREFIX[:2] and data[2] != VERSION:
            raise WrongVersion(
                f"the other side speaks protocol {data[2]} and this one {VERSION}; "
                "install the same degas-zmq on both"
            )
        raise Malformed("not a degas-zmq message")
    try:
        _, end = _OPENING.unpack_from(data)
        if len(data) - end > MAX_HEADER_BYTES:
            raise ValueError("the header is too large")
        message, layouts = _decode(data[end:])
        arrays = []
        start = _OPENING.size
        for code, shape in layouts:
            array: Any = np.ndarray(shape, _DTYPES[code], data, start)
            arrays.append(array)
            start += array.nbytes
            start += -start % ALIGNMENT
        if start != end:
            raise ValueError("the arrays do not match the header")
    except (msgspec.MsgspecError, struct.error, ValueError, TypeError, RecursionError) as error:
        raise Malformed(str(error)) from None
    return message, tuple(arrays)
