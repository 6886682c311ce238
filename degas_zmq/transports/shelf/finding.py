"""Which shelf a process uses. Those that find the same one are a node.

With a scratch folder it is the run's folder there. Without, a worker shares the master's shelf if
that is on its host, and else meets the host's other workers in the temporary folder.
"""

import itertools
import os
from contextlib import suppress
from pathlib import Path

import msgspec

from degas_zmq.errors import InputError
from degas_zmq.transports.shelf import named, nameless
from degas_zmq.transports.shelf.base import Shelf
from degas_zmq.transports.shelf.disks import spill_folder
from degas_zmq.transports.shelf.tenancy import Tenancy, remove_abandoned


class Directions(msgspec.Struct, frozen=True):
    """What a master tells its workers of its own shelf."""

    node: str
    address: nameless.Address | None = None  # of a nameless one
    folder: bytes = b""  # of a named one

    @classmethod
    def to(cls, shelf: Shelf) -> "Directions":
        if isinstance(shelf, nameless.NamelessShelf):
            return cls(shelf.node, address=shelf.address)
        if isinstance(shelf, named.NamedShelf):
            return cls(shelf.node, folder=os.fsencode(shelf.folder))
        return cls(shelf.node)

    def follow(self, memory_bytes: int) -> Shelf | None:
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


def new_shelf(name: str, scratch: str | None, memory_bytes: int) -> Shelf:
    """The shelf of a master, whose run is called `name`."""
    if scratch is not None:
        return named.enter(scratch_path(scratch), name)
    if nameless.is_available():
        return nameless.create(memory_bytes)
    return named.enter(_temporary_folder(), name)


def find_shelf(name: str, scratch: str | None, memory_bytes: int, master: Directions) -> Shelf:
    """The shelf of a worker."""
    if scratch is None and (shelf := master.follow(memory_bytes)) is not None:
        return shelf
    if scratch is None and nameless.is_available():
        with suppress(OSError):  # with no temporary folder to meet in, each worker is a node
            return _meet(Tenancy(_temporary_folder(), name), memory_bytes)
    return new_shelf(name, scratch, memory_bytes)


def clear_up(scratch: str | None) -> None:
    """Remove what this host's dead workers have left."""
    with suppress(InputError, OSError):
        remove_abandoned(_temporary_folder() if scratch is None else scratch_path(scratch))


def disk_of(shelf: Shelf) -> str | None:
    """A folder for the nameless temporary files of a reader that fills `shelf`."""
    if isinstance(shelf, named.NamedShelf):
        return str(shelf.folder)
    return (spill_folder() or None) if isinstance(shelf, nameless.NamelessShelf) else None


def _meet(tenancy: Tenancy, memory_bytes: int) -> Shelf:
    """Attach to the first member that lives, or make the shelf; then be a member too.

    Members are numbered links that hold an address. Only one process can make each number.
    """
    shelf = None
    for number in itertools.count():
        link = tenancy.path / f"{number}.member"
        own = shelf or nameless.create(memory_bytes)
        try:
            link.symlink_to(msgspec.json.encode(own.address).decode())
            break
        except FileExistsError:
            if shelf is None:
                own.close()
                address = msgspec.json.decode(str(link.readlink()), type=nameless.Address)
                shelf = nameless.attach(address, memory_bytes)
    own.tenancy = tenancy
    return own


def _temporary_folder() -> Path:
    import tempfile

    return Path(tempfile.gettempdir())
