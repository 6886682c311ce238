"""A store that no kill can leave behind: shared memory, and past a budget a temporary file.

Neither has a name. Other processes open them through /proc, so this needs Linux. However many
shards there are, a process has three descriptors and a few mappings.

Space is given back by punching holes, which would turn a reader's data into zeros. So a process
holds a shared lock on byte `shard` of the journal while it writes or views that shard, and only
copies that nobody has locked are freed. The locks die with their process.
"""

import ctypes
import errno
import fcntl
import os
import struct
import sys
import threading
from collections import Counter
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

import numpy as np
from msgspec import Struct

from degas_zmq.pages import HUGE, READ_WRITE, Bytes, make_huge, map_for_writing, map_shared, watched
from degas_zmq.resources import usable_cores
from degas_zmq.store.base import Draft, Shard, Store, no_room
from degas_zmq.store.disks import free_bytes, spill_folder
from degas_zmq.store.journal import DISK, MEMORY, Event, FileRange, Journal

MOST_THREADS = 8  # that clear huge pages at once; more only contend for the memory bus
THREAD_BYTES = 4 * HUGE  # less is cleared sooner than a thread starts
_PUNCH_HOLE = 0x3  # FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE
_FLOCK = struct.Struct("hhqqi4x")  # type, whence, start, length, pid


class Address(Struct, frozen=True, array_like=True):
    """Where another process finds a nameless store, while process `pid` has it open."""

    node: str
    pid: int
    descriptors: list[int]  # the journal, the memory and, if there is one, the temporary file
    memory_bytes: int
    folder: str  # of the temporary file, for messages


def is_available() -> bool:
    """Sandboxes that stand in for Linux lack one or another of the parts."""
    if sys.platform != "linux" or not Path(f"/proc/{os.getpid()}/fd").is_dir():
        return False
    try:
        with os.fdopen(os.memfd_create("degas-zmq"), "rb", buffering=0) as file:
            fcntl.fcntl(file, fcntl.F_OFD_GETLK, _FLOCK.pack(fcntl.F_RDLCK, os.SEEK_SET, 0, 1, 0))
    except (OSError, AttributeError):
        return False
    return True


def create(memory_bytes: int) -> "NamelessStore":
    import tempfile

    node = os.urandom(8).hex()
    descriptors = [os.memfd_create(f"degas-zmq-{node}"), os.memfd_create("degas-zmq")]
    fcntl.fcntl(descriptors[0], fcntl.F_SETFL, os.O_APPEND)
    folder = spill_folder()
    if folder:
        with suppress(OSError), tempfile.TemporaryFile(prefix="degas-zmq-", dir=folder) as file:
            descriptors.append(os.dup(file.fileno()))
    shown = folder.encode(errors="replace").decode()
    return NamelessStore(Address(node, os.getpid(), descriptors, memory_bytes, shown))


def attach(address: Address, memory_bytes: int) -> "NamelessStore | None":
    """None if the address is that of another machine or container, or its process has left."""
    journal, *tiers = (Path(f"/proc/{address.pid}/fd/{number}") for number in address.descriptors)
    name = f"/memfd:degas-zmq-{address.node} (deleted)"
    with suppress(OSError), ExitStack() as opened:
        if str(journal.readlink()) != name:
            return None
        descriptors = []
        for path in journal, *tiers:
            descriptors.append(os.open(path, os.O_RDWR | (os.O_APPEND if path is journal else 0)))
            opened.callback(os.close, descriptors[-1])
        # The owner closes the journal first, so its other descriptors were still the right ones.
        if str(journal.readlink()) != name or any(os.fstat(d).st_nlink for d in descriptors):
            return None
        opened.pop_all()
        budget = min(memory_bytes, address.memory_bytes)
        return NamelessStore(
            Address(address.node, os.getpid(), descriptors, budget, address.folder)
        )
    return None


class NamelessStore(Store):
    def __init__(self, address: Address) -> None:
        self.address = address
        self.node = address.node
        self.journal = Journal(address.descriptors[0])
        self.tiers = address.descriptors[1:]  # by MEMORY and DISK
        self.threads = 1  # that prepare new memory; the master has all cores to itself at first
        # A mapping of each tier, of which all buffers are views.
        self.windows: list[Bytes] = [np.empty(0, np.uint8), np.empty(0, np.uint8)]
        self.pins: Counter[int] = Counter()  # by shard: this process's views and drafts
        self.released: list[int] = []  # a finaliser may run anywhere, so it only notes the shard

    def use_all_cores(self) -> None:
        self.threads = min(usable_cores(), MOST_THREADS)

    @property
    def drops(self) -> int:
        self.journal.refresh()
        if self.released:
            self.collect()
        return self.journal.drops

    def capacity(self) -> int:
        if len(self.tiers) <= DISK:
            return self.address.memory_bytes
        self.journal.refresh()
        return self.address.memory_bytes + self.journal.used[DISK] + free_bytes(self.tiers[DISK])

    def held(self) -> list[int]:
        self.journal.refresh()
        return sorted(self.journal.current)

    def open(self, shard: int) -> Shard | None:
        self.pin(shard)  # before the look, so that what is seen cannot be freed
        try:
            self.journal.refresh()
            if shard not in self.journal.current:
                return None
            *extents, last = self.journal.copies[self.journal.current[shard]].extents
            report = os.pread(self.tiers[last.tier], last.size, last.offset) if last.size else b""
            return Shard([self._view(shard, extent) for extent in extents], report)
        finally:
            self.unpin(shard)

    def draft(self, shard: int) -> Draft:
        self.collect()
        return _NamelessDraft(self, shard)

    def drop(self, shard: int) -> None:
        self.journal.append(Event.DROP, shard)
        self.collect()

    def close(self) -> None:
        descriptors = [self.journal.descriptor, *self.tiers] if self.tiers else []
        self.journal.descriptor = -1
        self.tiers = []
        self.windows = []
        for descriptor in descriptors:
            os.close(descriptor)
        if self.lease is not None:
            self.lease.leave()

    def pin(self, shard: int) -> None:
        """Keep every process from freeing any copy of `shard`, until as many calls of `unpin`."""
        if not self.pins[shard]:
            self._lock(fcntl.F_RDLCK, shard)
        self.pins[shard] += 1

    def unpin(self, shard: int) -> None:
        self.pins[shard] -= 1
        if not self.pins[shard]:
            self._lock(fcntl.F_UNLCK, shard)

    def collect(self) -> None:
        """Free the copies that are not held and that no process writes or views."""
        while self.released:
            self.unpin(self.released.pop())
        journal = self.journal
        journal.refresh()
        unused = [copy for copy in journal.loose if self._is_unused(journal.copies[copy].shard)]
        journal.refresh()  # a writer may have committed just before it unlocked
        for copy in unused:
            self.free(copy)

    def free(self, copy: int) -> None:
        """Give back the space of a copy that nobody uses."""
        if copy not in self.journal.loose:
            return
        fallocate = ctypes.CDLL(None).fallocate
        for extent in self.journal.copies[copy].extents:
            if extent.tier < len(self.tiers):
                span = ctypes.c_long(extent.offset), ctypes.c_long(extent.length)
                fallocate(self.tiers[extent.tier], _PUNCH_HOLE, *span)
        self.journal.append(Event.FREE, 0, copy)

    def _view(self, shard: int, extent: FileRange) -> Bytes:
        if not extent.size:
            return np.empty(0, np.uint8)
        window = self.windows[extent.tier]
        if window.size < extent.offset + extent.size:  # doubling keeps the mappings few
            size = max(self.journal.ends[extent.tier], 2 * window.size)
            window = map_shared(self.tiers[extent.tier], size, READ_WRITE)
            self.windows[extent.tier] = window
        self.pin(shard)
        return watched(window[extent.offset :][: extent.size], partial(self.released.append, shard))

    def _is_unused(self, shard: int) -> bool:
        return not self.pins[shard] and self._lock(fcntl.F_WRLCK, shard, ask=True) == fcntl.F_UNLCK

    def _lock(self, kind: int, shard: int, *, ask: bool = False) -> int:
        """Set a lock, or ask for the kind of another process's that is in its way."""
        assert sys.platform == "linux"
        command = fcntl.F_OFD_GETLK if ask else fcntl.F_OFD_SETLK
        request = _FLOCK.pack(kind, os.SEEK_SET, shard, 1, 0)
        return int(_FLOCK.unpack(fcntl.fcntl(self.journal.descriptor, command, request))[0])


class _NamelessDraft(Draft):
    def __init__(self, store: NamelessStore, shard: int) -> None:
        self.store = store
        self.shard = shard
        self.copy = int.from_bytes(os.urandom(8))
        self.ended = False
        store.pin(shard)

    def allocate(self, size: int) -> Bytes:
        store = self.store
        place = "shared memory"
        try:
            budget = store.address.memory_bytes
            store.journal.append(Event.ALLOCATE, self.shard, self.copy, size, budget)
            extent = store.journal.copies[self.copy].extents[-1]
            if not size:
                return np.empty(0, np.uint8)
            if extent.tier == MEMORY:
                return self._in_memory(extent)
            place = store.address.folder or "the memory allowed"
            if len(store.tiers) <= DISK:
                raise OSError(errno.ENOSPC, "it is full, and no temporary folder is on a disk")
            return map_for_writing(store.tiers[DISK], size, extent.offset)
        except OSError as error:
            raise no_room(place, error) from None

    def commit(self, report: bytes) -> None:
        self.allocate(len(report))[:] = np.frombuffer(report, np.uint8)
        self.store.journal.append(Event.COMMIT, self.shard, self.copy)
        self.discard()  # frees this copy only if another came first

    def discard(self) -> None:
        if self.ended:
            return
        self.ended = True
        self.store.unpin(self.shard)
        journal = self.store.journal
        if self.copy in journal.loose and not journal.copies[self.copy].was_held:
            self.store.free(self.copy)

    def _in_memory(self, extent: FileRange) -> Bytes:
        """Map new shared memory, and have several threads clear its huge pages."""
        descriptor = self.store.tiers[MEMORY]
        # This lengthens the file. Unlike ftruncate, it never shortens it behind a sibling.
        os.posix_fallocate(descriptor, extent.offset + extent.size - 1, 1)
        buffer = map_shared(descriptor, extent.size, READ_WRITE, extent.offset)
        shares = min(self.store.threads, 1 + extent.size // THREAD_BYTES)
        step = -(-extent.size // (shares * HUGE)) * HUGE
        helpers = [
            threading.Thread(target=make_huge, args=(buffer[share * step :][:step],))
            for share in range(1, shares)
        ]
        for helper in helpers:
            helper.start()
        make_huge(buffer[:step])
        for helper in helpers:
            helper.join()
        return buffer
