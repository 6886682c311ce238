"""A shard as one stream of bytes, for a node that cannot read the source.

The stream is the header's length, the header, and the buffers one after another.
"""

from bisect import bisect_right
from itertools import accumulate
from typing import Annotated

import msgspec
import numpy as np

from degas_zmq.errors import RunError
from degas_zmq.pages import Bytes
from degas_zmq.store.base import Draft, Shard

CHUNK_BYTES = 4 << 20  # a round trip costs little beside this, and other messages wait little
_LENGTH_BYTES = 8


class _Header(msgspec.Struct, array_like=True):
    sizes: list[Annotated[int, msgspec.Meta(ge=0)]]
    report: bytes


class Packed:
    def __init__(self, shard: Shard) -> None:
        header = msgspec.msgpack.encode(_Header([b.size for b in shard.buffers], shard.report))
        opening = np.frombuffer(len(header).to_bytes(_LENGTH_BYTES) + header, np.uint8)
        self.pieces = [opening, *shard.buffers]
        self.starts = list(accumulate((piece.size for piece in self.pieces[:-1]), initial=0))

    def chunk(self, offset: int) -> Bytes:
        """A view of the stream from `offset`; empty past its end."""
        index = bisect_right(self.starts, offset) - 1
        return self.pieces[index][offset - self.starts[index] :][:CHUNK_BYTES]


class Unpacker:
    """Writes a stream to a draft, and commits it at the stream's end."""

    def __init__(self, draft: Draft) -> None:
        self.draft = draft
        self.opening = bytearray()
        self.header: _Header | None = None
        self.allocated = 0  # buffers
        self.unfilled: Bytes = np.empty(0, np.uint8)  # the rest of the current buffer

    def write(self, chunk: Bytes) -> bool:
        """Take what `Packed.chunk` gave next. True once the shard is whole."""
        if self.header is None:
            self.opening += chunk.data
            self.header = self._header()
        elif chunk.size <= self.unfilled.size:
            self.unfilled[: chunk.size] = chunk
            self.unfilled = self.unfilled[chunk.size :]
        else:
            raise _damaged()
        if self.header is None:
            return False
        while not self.unfilled.size and self.allocated < len(self.header.sizes):
            self.unfilled = self.draft.allocate(self.header.sizes[self.allocated])
            self.allocated += 1
        if not self.unfilled.size:
            self.draft.commit(self.header.report)
        return not self.unfilled.size

    def _header(self) -> _Header | None:
        if len(self.opening) < _LENGTH_BYTES + int.from_bytes(self.opening[:_LENGTH_BYTES]):
            return None
        try:
            return msgspec.msgpack.decode(self.opening[_LENGTH_BYTES:], type=_Header)
        except msgspec.DecodeError:
            raise _damaged() from None


def _damaged() -> RunError:
    return RunError("a shard from the master arrived damaged; start the worker again")
