"""Which store a process uses. Those that find the same one are a node.

With a scratch folder it is the run's folder there. Without, a worker shares the master's store if
that is on its host, and else meets the host's other workers in the temporary folder.
"""

import itertools
import os
from contextlib import suppress
from pathlib import Path

import msgspec

from degas_zmq.errors import InputError
from degas_zmq.store import named, nameless
from degas_zmq.store.base import Store
from degas_zmq.store.disks import spill_folder
from degas_zmq.store.lease import Lease, remove_abandoned


class StoreAddress(msgspec.Struct, frozen=True):
    """What a master tells its workers of its own store."""

    node: str
    address: nameless.Address | None = None  # of a nameless one
    folder: bytes = b""  # of a named one

    @classmethod
    def to(cls, store: Store) -> "StoreAddress":
        if isinstance(store, nameless.NamelessStore):
            return cls(store.node, address=store.address)
        if isinstance(store, named.NamedStore):
            return cls(store.node, folder=os.fsencode(store.folder))
        return cls(store.node)

    def open(self, memory_bytes: int) -> Store | None:
        """The master's store, or None if it is out of this process's reach."""
        if self.address is not None:
            return nameless.attach(self.address, memory_bytes)
        return named.visit(Path(os.fsdecode(self.folder)), self.node) if self.folder else None


def scratch_path(scratch: str) -> Path:
    """`~` and `$NAME` are expanded on the node, since a job's local folder differs on each."""
    expanded = os.path.expandvars(scratch)
    if expanded.startswith("$") or not expanded:
        raise InputError(
            f"--scratch is {scratch!r}, which names nothing on {os.uname().nodename}; "
            "set the variable there, or give a folder"
        )
    return Path(expanded).expanduser().absolute()


def new_store(name: str, scratch: str | None, memory_bytes: int) -> Store:
    """The store of a master, whose run is called `name`."""
    if scratch is not None:
        return named.enter(scratch_path(scratch), name)
    if nameless.is_available():
        return nameless.create(memory_bytes)
    return named.enter(_temporary_folder(), name)


def find_store(name: str, scratch: str | None, memory_bytes: int, master: StoreAddress) -> Store:
    """The store of a worker."""
    if scratch is None and (store := master.open(memory_bytes)) is not None:
        return store
    if scratch is None and nameless.is_available():
        with suppress(OSError):  # with no temporary folder to meet in, each worker is a node
            return _meet(Lease(_temporary_folder(), name), memory_bytes)
    return new_store(name, scratch, memory_bytes)


def clear_up(scratch: str | None) -> None:
    """Remove what this host's dead workers have left."""
    with suppress(InputError, OSError):
        remove_abandoned(_temporary_folder() if scratch is None else scratch_path(scratch))


def disk_of(store: Store) -> str | None:
    """A folder for the nameless temporary files of a reader that fills `store`."""
    if isinstance(store, named.NamedStore):
        return str(store.folder)
    return (spill_folder() or None) if isinstance(store, nameless.NamelessStore) else None


def _meet(lease: Lease, memory_bytes: int) -> Store:
    """Attach to the first member that lives, or make the store; then be a member too.

    Members are numbered links that hold an address. Only one process can make each number.
    """
    store = None
    for number in itertools.count():
        link = lease.path / f"{number}.member"
        own = store or nameless.create(memory_bytes)
        try:
            link.symlink_to(msgspec.json.encode(own.address).decode())
            break
        except FileExistsError:
            if store is None:
                own.close()
                address = msgspec.json.decode(str(link.readlink()), type=nameless.Address)
                store = nameless.attach(address, memory_bytes)
    own.lease = lease
    return own


def _temporary_folder() -> Path:
    import tempfile

    return Path(tempfile.gettempdir())
