"""A store of named files in a scratch folder: one to a shard, mapped once and then closed.

A file is the shard's buffers, each at the start of a page, then a table of where they lie and the
report, then the table's length. It is written under another name, and renamed when it is whole.
"""

import fcntl
import mmap
import os
from contextlib import suppress
from pathlib import Path

import msgspec

from degas_zmq.errors import InputError, RunError
from degas_zmq.pages import HUGE, READ_WRITE, Bytes, map_for_writing, map_shared, round_up
from degas_zmq.store.base import Draft, Shard, Store, no_room
from degas_zmq.store.disks import free_bytes
from degas_zmq.store.lease import Lease, is_on_this_host, is_private, is_unlocked

_LENGTH_BYTES = 8


class _Table(msgspec.Struct, array_like=True):
    spans: list[tuple[int, int]]  # each buffer's offset and size
    report: bytes


def enter(scratch: Path, name: str) -> "NamedStore":
    """The store of the run `name` in `scratch`, made if this process is the first."""
    lease = None
    try:
        lease = Lease(scratch, name)
        with suppress(FileExistsError):
            (lease.path / "node").symlink_to(os.urandom(8).hex())  # made and filled in one step
        return NamedStore(lease.path, lease)
    except OSError as error:
        if lease is not None:
            lease.leave()
        raise InputError(
            f"cannot write to {scratch}: {error.strerror}; give another folder with --scratch"
        ) from None


def visit(folder: Path, node: str) -> "NamedStore | None":
    """The store `node`, as a guest that does not keep it alive. None if it is not on this host."""
    with suppress(OSError):
        ours = is_on_this_host(folder) and is_private(folder)
        if ours and str((folder / "node").readlink()) == node:
            return NamedStore(folder, None)
    return None


class NamedStore(Store):
    def __init__(self, folder: Path, lease: Lease | None) -> None:
        self.folder = folder
        self.lease = lease
        self.is_guest = lease is None
        self.node = str((folder / "node").readlink())
        # Its length counts the drops. It has no content, so it can grow on a full disk.
        self.counter = os.open(folder / "drops", os.O_RDWR | os.O_CREAT, 0o600)
        self.remove_dead_drafts()

    @property
    def drops(self) -> int:
        return os.fstat(self.counter).st_size

    def capacity(self) -> int:
        used = 0
        for path in self.folder.iterdir():
            with suppress(FileNotFoundError):
                used += path.lstat().st_size
        return used + free_bytes(self.counter)

    def held(self) -> list[int]:
        return sorted(int(path.stem) for path in self.folder.glob("[0-9]*.shard"))

    def open(self, shard: int) -> Shard | None:
        path = self.path_of(shard)
        try:
            with path.open("r+b", buffering=0) as file:
                data = map_shared(file.fileno(), os.fstat(file.fileno()).st_size, READ_WRITE)
        except FileNotFoundError:
            return None
        except OSError as error:
            raise RunError(f"cannot map {path}: {error.strerror}") from None
        length = int.from_bytes(data[-_LENGTH_BYTES:].tobytes())
        try:
            encoded = data[:-_LENGTH_BYTES][-length:].data
            table = msgspec.msgpack.decode(encoded, type=_Table)
        except msgspec.DecodeError:
            self.drop(shard)  # cut short by somebody else: it is read again from its source
            return None
        return Shard([data[offset:][:size] for offset, size in table.spans], table.report)

    def draft(self, shard: int) -> Draft:
        try:
            return _NamedDraft(self, shard)
        except OSError as error:
            raise no_room(str(self.folder.parent), error) from None

    def drop(self, shard: int) -> None:
        with suppress(FileNotFoundError):
            self.path_of(shard).unlink()
            os.ftruncate(self.counter, self.drops + 1)

    def close(self) -> None:
        counter, self.counter = self.counter, -1
        if counter >= 0:
            os.close(counter)
        if self.lease is not None:
            self.lease.leave()

    def path_of(self, shard: int) -> Path:
        return self.folder / f"{shard}.shard"

    def remove_dead_drafts(self) -> None:
        """A writer keeps its draft locked."""
        for path in self.folder.glob("*.draft"):
            with suppress(OSError), path.open("r+b", buffering=0) as file:
                if is_unlocked(file.fileno()):
                    path.unlink()


class _NamedDraft(Draft):
    def __init__(self, store: NamedStore, shard: int) -> None:
        self.store = store
        self.shard = shard
        self.spans: list[tuple[int, int]] = []
        self.end = 0
        while True:
            self.path = store.folder / f"{os.urandom(8).hex()}.draft"
            self.descriptor = os.open(self.path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600)
            with suppress(OSError):
                fcntl.flock(self.descriptor, fcntl.LOCK_EX)
            if self.path.exists():  # or a sibling took it for a dead one's, before it was locked
                return
            os.close(self.descriptor)

    def allocate(self, size: int) -> Bytes:
        offset = round_up(self.end, HUGE if size >= HUGE else mmap.PAGESIZE)
        self.spans.append((offset, size))
        self.end = offset + size
        try:
            return map_for_writing(self.descriptor, size, offset)
        except OSError as error:
            raise no_room(str(self.store.folder.parent), error) from None

    def commit(self, report: bytes) -> None:
        table = msgspec.msgpack.encode(_Table(self.spans, report))
        target = self.store.path_of(self.shard)
        try:
            with open(self.descriptor, "wb", closefd=False) as file:
                file.seek(self.end)
                file.write(table + len(table).to_bytes(_LENGTH_BYTES))
            if not target.exists():  # two that pass this together have written the same
                self.path.rename(target)
        except OSError as error:
            raise no_room(str(self.store.folder.parent), error) from None
        self.discard()

    def discard(self) -> None:
        descriptor, self.descriptor = self.descriptor, -1
        if descriptor >= 0:
            os.close(descriptor)
            self.path.unlink(missing_ok=True)
