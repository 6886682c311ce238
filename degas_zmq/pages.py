"""Shared memory in huge pages, where Linux has them.

With small pages, getting, mapping and freeing the data costs each process more than reading it.
"""

import ctypes
import mmap
import os
import sys

import numpy as np
from numpy.typing import NDArray

HUGE = 2 << 20
_MAP_FIXED, _MAP_NORESERVE, _MADV_COLLAPSE = 0x10, 0x4000, 25
_KNOWN = sys.platform == "linux" and os.uname().machine in ("x86_64", "aarch64")  # those numbers


def map_shared(descriptor: int, size: int, protection: int, offset: int = 0) -> NDArray[np.uint8]:
    """A file's bytes. A large one begins at a multiple of HUGE, as its huge pages need."""
    if size < HUGE or not _KNOWN:
        mapped = mmap.mmap(descriptor, size, prot=protection, offset=offset)
        return np.frombuffer(mapped, np.uint8)
    # Python cannot choose an address, so the file is laid over a part of a mapping that it owns.
    flags = mmap.MAP_PRIVATE | _MAP_NORESERVE
    room = np.frombuffer(mmap.mmap(-1, size + HUGE, flags, protection), np.uint8)
    data = room[-room.ctypes.data % HUGE :][:size]
    place = ctypes.CDLL(None, use_errno=True).mmap
    place.restype = ctypes.c_void_p
    how = (protection, mmap.MAP_SHARED | _MAP_FIXED, descriptor, ctypes.c_long(offset))
    if place(ctypes.c_void_p(data.ctypes.data), ctypes.c_size_t(size), *how) != data.ctypes.data:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return data


def make_huge(zeros: NDArray[np.uint8]) -> None:
    """Ask for huge pages under new shared memory. Linux before 6.1, or short of them, declines."""
    size = len(zeros) // HUGE * HUGE
    if size and _KNOWN:
        zeros[:size:HUGE] = 0  # the kernel merges only where there is a page
        start = ctypes.c_void_p(zeros.ctypes.data)
        ctypes.CDLL(None).madvise(start, ctypes.c_size_t(size), _MADV_COLLAPSE)
