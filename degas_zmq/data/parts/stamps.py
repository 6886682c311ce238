"""Knows a file again: on another node, and after a while."""

import os
import zlib
from pathlib import Path

from msgspec import Struct

from degas_zmq.errors import InputError

_SAMPLES = 4  # evenly spread, from the first bytes to the last
_SAMPLE_BYTES = 4_096


class Stamp(Struct, frozen=True, array_like=True):
    name: str  # for messages
    path: bytes  # absolute
    size: int
    sample: int  # a checksum of some of the content
    inode: int
    modified: int  # in nanoseconds

    @classmethod
    def of(cls, name: str) -> "Stamp":
        """Of the regular file `name`."""
        try:
            return _taken(name, os.fsencode(absolute(name)))
        except FileNotFoundError:
            raise InputError(f"{name} does not exist; check the path") from None
        except OSError as error:
            raise InputError(f"{name} cannot be read ({error.strerror}); check the path") from None

    def matches(self, *, copies: bool) -> bool:
        """With `copies`, another file at that path may have another time, as on another node."""
        try:
            now = _taken(self.name, self.path)
        except OSError:
            return False
        is_copy = copies and now.inode != self.inode
        same_time = now.modified == self.modified
        return (now.size, now.sample) == (self.size, self.sample) and (same_time or is_copy)

    def check(self, *, copies: bool) -> None:
        if not self.matches(copies=copies):
            raise Changed(self.name)


class Changed(InputError):
    def __init__(self, name: str, how: str = "was changed or removed") -> None:
        super().__init__(f"{name} {how} during the run; leave the data as it is, and start again")
        self.name = name


def absolute(name: str) -> str:
    """A path that means the same in another process, as /dev/stdin does not."""
    path = Path(name).expanduser().absolute()
    return str(path.resolve() if path.parts[1:2] in (("dev",), ("proc",)) else path)


def is_regular(name: str) -> bool:
    return os.path.isfile(absolute(name))  # noqa: PTH113 (pathlib raises on a long name)


def _taken(name: str, path: bytes) -> Stamp:
    descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)  # it may be a pipe on this node
    try:
        status, checksum = os.fstat(descriptor), 0
        last = max(status.st_size - _SAMPLE_BYTES, 0)
        for start in sorted({last * k // (_SAMPLES - 1) for k in range(_SAMPLES)}):
            checksum = zlib.crc32(os.pread(descriptor, _SAMPLE_BYTES, start), checksum)
    finally:
        os.close(descriptor)
    return Stamp(name, path, status.st_size, checksum, status.st_ino, status.st_mtime_ns)
