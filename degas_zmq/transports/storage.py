"""A worker's access to the job's data: mapped where it is visible, else fetched from the master."""

import fcntl
import mmap
import os
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import xxhash
from numpy.typing import NDArray

from degas_zmq.engine.messages import File, Job
from degas_zmq.errors import InputError
from degas_zmq.pages import map_shared
from degas_zmq.transports.shared_files import refresh, try_lock

_STAMP_BYTES = mmap.ALLOCATIONGRANULARITY  # the spool opens with the fingerprint, once complete
_HASH_BYTES = 4 << 20  # at a time: other threads get a turn between, even on a slow disk


def fingerprint(data: NDArray[np.uint8]) -> str:
    digest = xxhash.xxh3_128()
    for start in range(0, len(data), _HASH_BYTES):
        digest.update(data[start : start + _HASH_BYTES].data)
    return digest.hexdigest()


def map_file(descriptor: int, size: int, offset: int = 0) -> NDArray[np.uint8]:
    if size == 0:
        return np.empty(0, np.uint8)
    return map_shared(descriptor, size, mmap.PROT_READ, offset)


def map_path(path: str) -> NDArray[np.uint8] | None:
    """The bytes of a regular file, or None if there is none to be read."""
    with suppress(OSError):
        if Path(path).is_file():
            with Path(path).open("rb") as file:
                return map_file(file.fileno(), os.fstat(file.fileno()).st_size)
    return None


def describe(path: str) -> File | None:
    data = map_path(path)
    return None if data is None else File(path, data.size, fingerprint(data))


def new_spool() -> int:
    """A nameless file for fetched data. Workers that inherit it share one copy."""
    with tempfile.TemporaryFile(prefix="degas-zmq-") as file:
        return os.dup(file.fileno())


class HeldStorage:
    """Data that is in this process already."""

    def __init__(self, data: NDArray[np.uint8] | None) -> None:
        self.data = data

    def open(self, job: Job) -> NDArray[np.uint8] | None:
        return self.data

    def wanted(self) -> int | None:
        return None

    def write(self, offset: int, chunk: NDArray[np.uint8]) -> bool:
        return False


class FileStorage:
    """`trusted` skips the fingerprints, for workers that the master itself started."""

    def __init__(self, *, trusted: bool = False, spool: int | None = None) -> None:
        self.trusted = trusted
        self.spool = spool
        self.file: File | None = None  # the one being fetched
        self.received = 0

    def open(self, job: Job) -> NDArray[np.uint8] | None:
        assert job.data is not None
        if job.data != self.file:
            data = self._look(job, job.data)
            if data is not None:
                return data
            self.file, self.received = job.data, 0
            self.spool = new_spool() if self.spool is None else self.spool
        return self._from_spool(job.data)

    def wanted(self) -> int | None:
        assert self.spool is not None
        # Without locks every sibling fetches, and they write the same bytes to the same places.
        return self.received if try_lock(self.spool) else None

    def write(self, offset: int, chunk: NDArray[np.uint8]) -> bool:
        if self.file is None or offset != self.received or offset + chunk.nbytes > self.file.size:
            return False
        assert self.spool is not None
        with suppress(OSError):
            if os.pwrite(self.spool, chunk.data, _STAMP_BYTES + offset) == chunk.nbytes:
                self.received += chunk.nbytes
                return True
        raise InputError(
            f"no room for the data ({self.file.size / 1e6:,.0f} MB) in {tempfile.gettempdir()}; "
            "set TMPDIR to a larger folder"
        )

    def _look(self, job: Job, file: File) -> NDArray[np.uint8] | None:
        """The master's own file, if this machine sees it as the master wrote it.

        What it sees may be a cache that lags, an earlier master's file, or under /proc another
        machine's descriptor. None of these is the user's mistake, as other source data is.
        """
        if self.trusted:
            return map_path(file.path)
        for source in job.sources:
            if describe(source.path) not in (None, source):
                raise _differs(source)
        refresh(Path(file.path))
        data = map_path(file.path)
        if data is None or data.size != file.size or fingerprint(data) != file.fingerprint:
            return None
        return data

    def _from_spool(self, file: File) -> NDArray[np.uint8] | None:
        assert self.spool is not None
        stamp = file.fingerprint.encode()
        if self.received == file.size:
            if fingerprint(map_file(self.spool, file.size, _STAMP_BYTES)) != file.fingerprint:
                raise InputError("the data from the master arrived damaged; start the worker again")
            os.pwrite(self.spool, stamp, 0)
        if os.pread(self.spool, len(stamp), 0) != stamp:
            return None
        with suppress(OSError):
            fcntl.lockf(self.spool, fcntl.LOCK_UN)
        return map_file(self.spool, file.size, _STAMP_BYTES)


def _differs(file: File) -> InputError:
    return InputError(
        f"{file.path} holds different data here than on the master; make the two the same, "
        "or remove this one so that the master sends the data"
    )
