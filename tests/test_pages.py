"""Shared memory at an address of our choosing."""

import mmap
import os
from pathlib import Path

import numpy as np
import pytest

from degas_zmq.pages import HUGE, make_huge, map_shared


@pytest.mark.parametrize("size", [100, HUGE, 2 * HUGE + 12_345])
def test_two_mappings_share_their_bytes_and_go_with_their_arrays(size):
    descriptor = os.memfd_create("test-pages")
    os.ftruncate(descriptor, size)
    written = map_shared(descriptor, size, mmap.PROT_READ | mmap.PROT_WRITE)
    make_huge(written)
    assert not written.any()
    written[:] = np.random.default_rng(0).integers(256, size=size)
    assert os.pread(descriptor, size + 1, 0) == written.tobytes()
    read = map_shared(descriptor, size, mmap.PROT_READ)
    os.close(descriptor)
    assert np.array_equal(read, written) and not read.flags.writeable
    del written, read
    assert "test-pages" not in Path("/proc/self/maps").read_text()


def test_what_cannot_be_mapped_is_an_error():
    ends = os.pipe()
    with pytest.raises(OSError, match="No such device"):
        map_shared(ends[0], HUGE, mmap.PROT_READ)
    for end in ends:
        os.close(end)
