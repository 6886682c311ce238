"""How many workers a master can hold, given its limit on open files.

libzmq accepts connections until no descriptor is left, and then the run could not be saved. So the
master has a number of slots, and tells any further worker to leave. On an ipc:// endpoint that can
come too late, since libzmq aborts there when it cannot accept. Such a worker is on the master's
machine, so before it connects it locks one byte of a file that has a byte for each slot.
"""

import os
from contextlib import suppress
from pathlib import Path

from degas_zmq.errors import RunError
from degas_zmq.resources import MOST_DESCRIPTORS, spare_descriptors
from degas_zmq.transports.shared_files import try_lock

WORKER_DESCRIPTORS = 2  # its socket, and the one on which it beats during a long task
# libzmq, the event loop, the lock and the data take up to 18. The rest are for saving and imports.
MASTER_DESCRIPTORS = 28
SPARE_SLOTS = 2  # more workers than it serves may connect, so that the master learns of them
AMPLE_SLOTS = 1024  # no one machine runs more workers, so as many slots need no file
TURNED_AWAY = (
    "the master has no file descriptor for another worker; raise its hard limit (ulimit -Hn)"
)


def count_slots(workers: int | None) -> int:
    """At least one. Raises the soft limit if it is too low for `workers`; None means any number."""
    wanted = MOST_DESCRIPTORS if workers is None else WORKER_DESCRIPTORS * workers
    spare = spare_descriptors(MASTER_DESCRIPTORS + wanted) - MASTER_DESCRIPTORS
    return max(spare // WORKER_DESCRIPTORS, 1)


def offer_slots(socket: Path, slots: int | None) -> None:
    """Make the file of an ipc:// endpoint, if it needs one."""
    withdraw_slots(socket)
    if slots is not None and slots < AMPLE_SLOTS:
        with _file(socket).open("xb") as file:
            file.truncate(slots + SPARE_SLOTS)


def withdraw_slots(socket: Path) -> None:
    with suppress(OSError):
        _file(socket).unlink()


def take_slot(socket: Path) -> int | None:
    """A descriptor that holds a slot until it is closed. None where slots are not counted."""
    try:
        descriptor = os.open(_file(socket), os.O_RDWR)
    except OSError:
        return None
    if any(try_lock(descriptor, 1, slot) for slot in range(os.fstat(descriptor).st_size)):
        return descriptor
    os.close(descriptor)
    raise RunError(TURNED_AWAY)


def _file(socket: Path) -> Path:
    return socket.with_name(f".{socket.name}.degas-slots")
