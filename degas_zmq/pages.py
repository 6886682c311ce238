"""Mappings of files and of shared memory, in huge pages where Linux has them.

With small pages, getting, mapping and freeing the data costs each process more than reading it.
Python's `mmap` cannot choose an address, and keeps a descriptor open for each mapping, so these go
through the C library. A mapping lasts for exactly as long as any view of it.
"""

import ctypes
import errno
import mmap
import os
import sys
from collections.abc import Callable
from functools import cache, partial

import numpy as np
from numpy.typing import NDArray

Bytes = NDArray[np.uint8]

HUGE = 2 << 20  # the bytes of a huge page
READ_WRITE = mmap.PROT_READ | mmap.PROT_WRITE
_MAP_FIXED = 0x10
_MADV_HUGEPAGE = 14
_MADV_POPULATE_READ = 22
_MADV_POPULATE_WRITE = 23
_MADV_COLLAPSE = 25
_ENTRY_BYTES = 8  # of /proc/self/pagemap, for each page
_FLAGS_SHIFT = 61  # an entry's top three bits say: present, swapped out, and of a file
_OF_A_FILE = 1
_FAILED = ctypes.c_void_p(-1).value
_KNOWN = sys.platform == "linux" and os.uname().machine in ("x86_64", "aarch64")  # those numbers


class _Region:
    """Memory that NumPy can view. `release` is called when the last view has gone."""

    def __init__(
        self, address: int, size: int, release: Callable[[], object], *, writable: bool
    ) -> None:
        self.release = release
        self.__array_interface__ = {
            "version": 3,
            "typestr": "|u1",
            "shape": (size,),
            "data": (address, not writable),
        }

    def __del__(self) -> None:
        self.release()


def map_shared(descriptor: int, size: int, protection: int, offset: int = 0) -> Bytes:
    """A file's bytes. A large mapping begins at a multiple of HUGE, as its huge pages need."""
    return _map_file(descriptor, size, protection, mmap.MAP_SHARED, offset)


def map_private(descriptor: int, size: int) -> Bytes:
    """Map a file copy-on-write: a page that is written becomes this mapping's own."""
    return _map_file(descriptor, size, READ_WRITE, mmap.MAP_PRIVATE, 0)


def map_over(pages: Bytes, descriptor: int, offset: int) -> None:
    """Replace whole `pages` of a private mapping by those of a file, copy-on-write as well."""
    address = pages.ctypes.data
    _map(address, pages.size, READ_WRITE, mmap.MAP_PRIVATE | _MAP_FIXED, descriptor, offset)
    if _KNOWN:  # one call costs less than a fault for every few pages
        _libc().madvise(address, pages.size, _MADV_POPULATE_READ)


def has_own_pages(mapped: Bytes) -> bool:
    """Tell whether any page of a private mapping has been written. Raises OSError without /proc."""
    pages = round_up(mapped.size, mmap.PAGESIZE) // mmap.PAGESIZE
    first = mapped.ctypes.data // mmap.PAGESIZE
    descriptor = os.open("/proc/self/pagemap", os.O_RDONLY)
    try:
        entries = os.pread(descriptor, _ENTRY_BYTES * pages, _ENTRY_BYTES * first)
    finally:
        os.close(descriptor)
    if len(entries) < _ENTRY_BYTES * pages:
        return True
    flags = np.frombuffer(entries, np.uint64) >> _FLAGS_SHIFT
    return bool(((flags != 0) & (flags & _OF_A_FILE == 0)).any())


def _map_file(descriptor: int, size: int, protection: int, sharing: int, offset: int) -> Bytes:
    if size == 0:
        return np.empty(0, np.uint8)
    unmap = _libc().munmap
    length = round_up(size, mmap.PAGESIZE)
    if size < HUGE:
        address = _map(0, length, protection, sharing, descriptor, offset)
    else:
        address = _aligned_room(length)
        try:
            _map(address, length, protection, sharing | _MAP_FIXED, descriptor, offset)
        except OSError:
            unmap(address, length)
            raise
    writable = bool(protection & mmap.PROT_WRITE)
    return np.asarray(_Region(address, size, partial(unmap, address, length), writable=writable))


def watched(data: Bytes, release: Callable[[], object]) -> Bytes:
    """A view of `data`. `release` is called when it and all views of it have gone."""
    region = _Region(data.ctypes.data, data.size, release, writable=data.flags.writeable)
    vars(region)["owner"] = data
    return np.asarray(region)


def make_huge(zeros: Bytes) -> None:
    """Ask for huge pages under new shared memory. Linux before 6.1, or short of them, declines."""
    size = len(zeros) // HUGE * HUGE
    if size and _KNOWN:
        zeros[:size:HUGE] = 0  # the kernel merges only where there is a page
        _libc().madvise(zeros.ctypes.data, size, _MADV_COLLAPSE)


def map_for_writing(descriptor: int, size: int, offset: int) -> Bytes:
    """New, zeroed bytes of a file on disk. A full disk is an OSError here, not SIGBUS later."""
    if size and hasattr(os, "posix_fallocate"):
        os.posix_fallocate(descriptor, offset, size)
    else:
        for start in range(0, size, HUGE):
            os.pwrite(descriptor, bytes(min(HUGE, size - start)), offset + start)
    data = map_shared(descriptor, size, READ_WRITE, offset)
    if size and _KNOWN:
        _libc().madvise(data.ctypes.data, size, _MADV_HUGEPAGE)
        # A file system that copies on write may have promised space that it does not have.
        failed = _libc().madvise(data.ctypes.data, size, _MADV_POPULATE_WRITE)
        if failed and ctypes.get_errno() == errno.EFAULT:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    return data


def page_out(mapped: Bytes) -> None:
    """Take a whole shared mapping out of this process's resident memory. Its bytes stay."""
    _libc().madvise(mapped.ctypes.data, mapped.size, mmap.MADV_DONTNEED)


def round_up(size: int, step: int) -> int:
    """To a multiple of `step`."""
    return -(-size // step) * step


def _aligned_room(length: int) -> int:
    """Reserve `length` bytes of address space at a multiple of HUGE."""
    start = _map(0, length + HUGE, 0, mmap.MAP_PRIVATE | mmap.MAP_ANON, -1, 0)
    address = round_up(start, HUGE)
    if address > start:
        _libc().munmap(start, address - start)
    _libc().munmap(address + length, start + HUGE - address)
    return address


def _map(address: int, size: int, protection: int, flags: int, descriptor: int, offset: int) -> int:
    placed: int = _libc().mmap(address, size, protection, flags, descriptor, offset)
    if placed == _FAILED:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return placed


@cache
def _libc() -> ctypes.CDLL:
    library = ctypes.CDLL(None, use_errno=True)
    span = (ctypes.c_void_p, ctypes.c_size_t)
    library.mmap.argtypes = [*span, ctypes.c_int, ctypes.c_int, ctypes.c_int, ctypes.c_long]
    library.mmap.restype = ctypes.c_void_p
    library.munmap.argtypes = span
    library.madvise.argtypes = [*span, ctypes.c_int]
    return library
