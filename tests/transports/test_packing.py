"""A shard cut into chunks, and put together again."""

import numpy as np
import pytest

from degas_zmq.errors import RunError
from degas_zmq.store import packing
from degas_zmq.store.base import Shard
from degas_zmq.store.packing import Packed, Unpacker
from degas_zmq.store.plain import PlainStore


@pytest.mark.parametrize("sizes", [[], [0], [1], [0, 40, 0, 0, 7, 0], [16, 32, 100]], ids=str)
@pytest.mark.parametrize("chunk_bytes", [3, 16, 1000])
def test_a_shard_arrives_whole_with_its_last_chunk(monkeypatch, sizes, chunk_bytes):
    monkeypatch.setattr(packing, "CHUNK_BYTES", chunk_bytes)
    random = np.random.default_rng(0)
    shard = Shard([random.integers(256, size=n, dtype=np.uint8) for n in sizes], random.bytes(50))
    packed, store = Packed(shard), PlainStore(10**6)
    unpacker, offset, whole = Unpacker(store.draft(4)), 0, False
    while not whole:
        chunk = packed.chunk(offset)
        assert 0 < chunk.size <= chunk_bytes and store.held() == []
        whole = unpacker.write(chunk)
        offset += chunk.size
    assert packed.chunk(offset).size == packed.chunk(offset + 999).size == 0
    assert store.open(4).report == shard.report
    assert [b.tolist() for b in store.open(4).buffers] == [b.tolist() for b in shard.buffers]


def test_a_stream_that_is_no_shard_is_an_error():
    store = PlainStore(10**6)
    with pytest.raises(RunError, match="damaged"):
        Unpacker(store.draft(0)).write(np.zeros(20, np.uint8))
    unpacker = Unpacker(store.draft(0))
    unpacker.write(Packed(Shard([np.ones(5, np.uint8)], b"")).chunk(0))
    with pytest.raises(RunError, match="damaged"):
        unpacker.write(np.ones(6, np.uint8))
    assert store.held() == []
