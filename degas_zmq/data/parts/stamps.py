"""Knows a file again: on another node, and after a while."""

import os
from pathlib import Path

import xxhash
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
    sample_bytes: int

    @classmethod
    def of(cls, name: str, sample_bytes: int = _SAMPLE_BYTES) -> "Stamp":
        """Stamp the regular file `name`. Longer samples notice more, and take longer."""
        try:
            return _taken(name, os.fsencode(absolute(name)), sample_bytes)
        except FileNotFoundError:
            raise InputError(f"{name} does not exist; check the path") from None
        except OSError as error:
            raise InputError(f"{name} cannot be read ({error.strerror}); check the path") from None

    def matches(self, *, copies: bool) -> bool:
        """With `copies`, another file at that path may have another time, as on another node."""
        try:
            now = _taken(self.name, self.path, self.sample_bytes)
        except OSError:
            return False
        is_copy = copies and now.inode != self.inode
        same_time = now.modified == self.modified
        return (now.size, now.sample) == (self.size, self.sample) and (same_time or is_copy)

    def has_other_content(self) -> bool:
        """Tell whether a regular file at this path can be read, and differs."""
        try:
            now = _taken(self.name, self.path, self.sample_bytes)
        except OSError:
            return False
        return is_regular(os.fsdecode(self.path)) and (now.size, now.sample) != (
            self.size,
            self.sample,
        )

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


def _taken(name: str, path: bytes, sample_bytes: int) -> Stamp:
    descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)  # it may be a pipe on this node
    try:
        status = os.fstat(descriptor)
        checksum = xxhash.xxh3_64()
        last = max(status.st_size - sample_bytes, 0)
        for start in sorted({last * k // (_SAMPLES - 1) for k in range(_SAMPLES)}):
            checksum.update(os.pread(descriptor, sample_bytes, start))
    finally:
        os.close(descriptor)
    sample = checksum.intdigest()
    return Stamp(
        name, path, status.st_size, sample, status.st_ino, status.st_mtime_ns, sample_bytes
    )
