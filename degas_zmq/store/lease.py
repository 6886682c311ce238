"""A run's private folder in a scratch folder that other runs and the user's own files share.

Each process of the run holds a shared lock on a file in it, and the kernel takes the lock from a
process that dies. A folder that can be locked exclusively is therefore a dead run's, and whoever
finds one removes it. Only names of our own making are ever removed.
"""

import errno
import fcntl
import os
import re
import stat
import time
from contextlib import suppress
from pathlib import Path

import xxhash

from degas_zmq.store.disks import is_local

LOCK = "lock"
TRIES = 100  # to enter a folder that others are removing
PAUSE_SECONDS = 0.01  # between tries
_FOLDER = re.compile(r"degas-zmq-shards-([0-9a-f]{8})-[0-9a-f]{16}")
_FILE = re.compile(r"node|drops|\d+\.(shard|member)|[0-9a-f]{16}\.draft")


class Lease:
    """This process's share in the folder of the run `name`, on this host. Raises OSError."""

    def __init__(self, scratch: Path, name: str) -> None:
        scratch.mkdir(mode=0o700, parents=True, exist_ok=True)
        remove_abandoned(scratch)
        run = xxhash.xxh3_64_hexdigest(f"{os.getuid()} {name}".encode())
        self.path = scratch / f"degas-zmq-shards-{_host()}-{run}"
        self.made = False
        self.locks_work = True
        self.descriptor: int | None = self._enter()

    def leave(self) -> None:
        """The last to leave removes the folder. Without locks to tell, its maker does."""
        descriptor, self.descriptor = self.descriptor, None
        if descriptor is None:
            return
        os.close(descriptor)
        if self.locks_work:
            _remove_if_abandoned(self.path)
        elif self.made:
            with suppress(OSError):
                _remove(self.path)

    def _enter(self) -> int:
        for _ in range(TRIES):
            with suppress(FileExistsError):
                self.path.mkdir(mode=0o700)
                self.made = True
            with suppress(FileNotFoundError):
                if not is_private(self.path):
                    raise PermissionError(errno.EACCES, f"{self.path.name} is not this user's own")
                descriptor = _open_lock(self.path)
                self._share(descriptor)
                if _is_named(descriptor, self.path / LOCK):
                    return descriptor
                os.close(descriptor)
            time.sleep(PAUSE_SECONDS)
        raise OSError(errno.EBUSY, os.strerror(errno.EBUSY))

    def _share(self, descriptor: int) -> None:
        """It waits for a remover, which takes long over many large files."""
        try:
            fcntl.flock(descriptor, fcntl.LOCK_SH)
        except OSError:
            self.locks_work = False


def remove_abandoned(scratch: Path) -> None:
    """Remove the folders of dead runs. A shared disk may not show another host's locks."""
    with suppress(OSError), os.scandir(scratch) as entries:
        for entry in entries:
            match = _FOLDER.fullmatch(entry.name)
            if match and (match[1] == _host() or is_local(scratch)):
                _remove_if_abandoned(scratch / entry.name)


def is_private(folder: Path) -> bool:
    """Whether `folder` is a run's, and this user's alone. Raises OSError if there is none."""
    status = folder.lstat()
    if not stat.S_ISDIR(status.st_mode) or not _FOLDER.fullmatch(folder.name):
        return False
    return status.st_uid == os.getuid() or not is_local(folder)  # a server may map users


def is_on_this_host(folder: Path) -> bool:
    match = _FOLDER.fullmatch(folder.name)
    return match is not None and match[1] == _host()


def is_unlocked(descriptor: int) -> bool:
    """Take the exclusive lock if nobody has one. False also where locks do not work."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    return True


def _remove_if_abandoned(folder: Path) -> None:
    with suppress(OSError):
        if not is_private(folder):
            return
        descriptor = _open_lock(folder)
        try:
            if is_unlocked(descriptor) and _is_named(descriptor, folder / LOCK):
                _remove(folder)
        finally:
            os.close(descriptor)
        folder.rmdir()  # again: NFS keeps a removed file's name until it is closed


def _remove(folder: Path) -> None:
    """The lock goes last, so that a process that enters meanwhile loses nothing."""
    for _ in range(2):  # a guest may have added a file during the first round
        for path in folder.iterdir():
            if _FILE.fullmatch(path.name):
                path.unlink(missing_ok=True)
    (folder / LOCK).unlink(missing_ok=True)
    with suppress(OSError):
        folder.rmdir()


def _open_lock(folder: Path) -> int:
    return os.open(folder / LOCK, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)


def _is_named(descriptor: int, path: Path) -> bool:
    """Whether the open file is still the one at `path`: a remover may have come in between."""
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False


def _host() -> str:
    return xxhash.xxh32_hexdigest(os.fsencode(os.uname().nodename))
