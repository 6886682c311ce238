"""Memory that the processes of one user on one host can share.

It has no name in any file system, so no kill can leave it behind and the size of /dev/shm does not
limit it. Others open it through /proc, which Linux allows only to the same user. Where any of this
is missing, `create` and `attach` return None, and the caller copies instead.
"""

import os
import re
import weakref
from contextlib import suppress
from pathlib import Path

from degas_zmq.pages import HUGE, READ_WRITE, Bytes, make_huge, map_private, map_shared

SWITCH = "DEGAS_SHARED_MEMORY"  # with the value 0, this process shares none


class SharedMemory:
    """Another process finds it by `address` until it is closed. Its mappings outlast that."""

    def __init__(self, descriptor: int, token: str) -> None:
        self.descriptor = descriptor
        self.size = os.fstat(descriptor).st_size
        self.address = f"{os.getpid()} {descriptor} {token}"
        self.close = weakref.finalize(self, os.close, descriptor)

    @classmethod
    def create(cls, size: int) -> "SharedMemory | None":
        """Make `size` bytes of zeros, which take no memory until they are reserved."""
        if os.environ.get(SWITCH) == "0" or not hasattr(os, "memfd_create"):
            return None
        token = os.urandom(8).hex()
        try:
            descriptor = os.memfd_create(f"degas-zmq-{token}")
        except OSError:
            return None
        try:
            os.fchmod(descriptor, 0o600)
            os.ftruncate(descriptor, size)
        except OSError:
            os.close(descriptor)
            return None
        return cls(descriptor, token)

    @classmethod
    def attach(cls, address: str) -> "SharedMemory | None":
        """Return None if the address is of another host, user or container, or is out of date."""
        parts = re.fullmatch(r"(\d+) (\d+) (\w+)", address, re.ASCII)
        if parts is None or os.environ.get(SWITCH) == "0":
            return None
        pid, number, token = parts.groups()
        path = Path(f"/proc/{pid}/fd/{number}")
        name = f"/memfd:degas-zmq-{token} (deleted)"
        with suppress(OSError):
            if str(path.readlink()) == name:
                memory = cls(os.open(path, os.O_RDWR), token)
                # The owner may have used the number for another file in the meantime.
                if str(Path(f"/proc/self/fd/{memory.descriptor}").readlink()) == name:
                    return memory
        return None

    def shared(self) -> Bytes:
        """Map it so that a write reaches every process."""
        return map_shared(self.descriptor, self.size, READ_WRITE)

    def reserve(self, shared: Bytes, start: int, stop: int) -> bool:
        """Get the pages of a new range of the mapping `shared`, huge ones where there are any.

        False if there is no room, where a write would end the process with SIGBUS.
        """
        try:
            for first in range(start, stop, HUGE):  # `make_huge` writes to these
                os.posix_fallocate(self.descriptor, first, 1)
            make_huge(shared[start:stop])
            os.posix_fallocate(self.descriptor, start, stop - start)
        except OSError:
            return False
        return True

    def reserved(self) -> Bytes | None:
        """Map new memory as `shared` does, with all its pages. None if there is no room."""
        with suppress(OSError):
            shared = self.shared()
            if self.reserve(shared, 0, self.size):
                return shared
        return None

    def private(self) -> Bytes:
        """Map it so that a write reaches nobody else. Pages that were not written stay current."""
        return map_private(self.descriptor, self.size)
