"""The C allocator's settings, for processes that are ours alone."""

import ctypes
import sys

HEAP_BLOCK_BYTES = 8 << 20  # a larger block is mapped by itself, and so is given back when freed
KEPT_BYTES = 64 << 20  # of free heap: a task's temporaries, and little beside a memory limit
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3


def keep_freed_memory() -> None:
    """By default glibc hands each temporary array back, and the next pays for its pages again."""
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None) if sys.platform == "linux" else None
    if mallopt is not None:
        mallopt(_M_MMAP_THRESHOLD, HEAP_BLOCK_BYTES)
        mallopt(_M_TRIM_THRESHOLD, KEPT_BYTES)
