"""Packets as frames: one typed, versioned header, then one raw frame per array.

The header is `DZ`, a version byte, and MessagePack of `[message, [[dtype, shape], ...]]`.
Decoding allocates nothing that the sender did not pay for in bytes, and runs no code of theirs.
"""

import math
from collections.abc import Sequence
from typing import Annotated, Any, Literal

import msgspec
import numpy as np
from msgspec import Meta

from degas_zmq.engine.messages import Arrays, Message, Packet
from degas_zmq.errors import RunError

VERSION = 1
PREFIX = b"DZ" + bytes([VERSION])
MAX_HEADER_BYTES = 1 << 17
MAX_FRAME_BYTES = (1 << 31) - (1 << 20)
MAX_ARRAYS = 16

_DTYPES = {code: np.dtype(f"<{code}") for code in ("f8", "f4", "i8", "i4", "u1")}
_CODES = {dtype: code for code, dtype in _DTYPES.items()}
_Shape = Annotated[tuple[Annotated[int, Meta(ge=0, le=MAX_FRAME_BYTES)], ...], Meta(max_length=8)]
_Layout = tuple[Literal["f8", "f4", "i8", "i4", "u1"], _Shape]
_Header = tuple[Message, Annotated[list[_Layout], Meta(max_length=MAX_ARRAYS)]]
_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(_Header).decode

Frames = Sequence[Any]  # objects with the buffer protocol


class Malformed(ValueError):
    """Frames that are not a packet."""


class WrongVersion(Malformed):
    """A packet of another version of the protocol."""


def encode(message: Message, arrays: Arrays) -> list[Any]:
    """The frames share memory with `arrays`: a transport copies them before it returns."""
    frames: list[Any] = [None]
    layouts = []
    for array in arrays:
        if type(array) is not np.ndarray or array.dtype not in _CODES:
            array = np.asarray(array)
            array = array.astype(np.int64 if array.dtype.kind in "iub" else np.float64)
        if array.nbytes > MAX_FRAME_BYTES:
            raise RunError(f"an array of {array.nbytes:,} bytes is too large to send; split it")
        layouts.append((_CODES[array.dtype], array.shape))
        frames.append(array.ravel())
    if len(layouts) > MAX_ARRAYS:
        raise RunError(f"a task can carry {MAX_ARRAYS} arrays, not {len(layouts)}; join some")
    frames[0] = PREFIX + _encode((message, layouts))
    return frames


def decode(frames: Frames) -> Packet:
    """The packet, with arrays that are views of the frames. Raises only `Malformed`."""
    header = frames[0] if frames else b""
    if header[:3] != PREFIX:
        if len(header) > 2 and header[:2] == PREFIX[:2]:
            raise WrongVersion(
                f"the other side speaks protocol {header[2]} and this one {VERSION}; "
                "install the same degas-zmq on both"
            )
        raise Malformed("not a degas-zmq message")
    if len(header) > MAX_HEADER_BYTES:
        raise Malformed("the header is too large")
    try:
        message, layouts = _decode(header[3:])
        if len(layouts) != len(frames) - 1:
            raise ValueError("the frames do not match the header")
        arrays = []
        for number, (code, shape) in enumerate(layouts, 1):
            array = np.frombuffer(frames[number], _DTYPES[code])
            if array.shape != shape:
                if array.size != math.prod(shape):
                    raise ValueError("a frame does not match its shape")
                array = array.reshape(shape)
            arrays.append(array)
    except (msgspec.MsgspecError, ValueError, RecursionError) as error:
        raise Malformed(str(error)) from None
    return message, tuple(arrays)
