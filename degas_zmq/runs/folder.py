"""The run folder: the one owner of its file names, and the lock that gives it one master.

The lock is the kernel's, so it ends with its process, however that ends.
"""

import errno
import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from degas_zmq.errors import InputError

# `status` takes the lock for an instant, which a master must not mistake for another master.
LOCK_TRIES = 10
LOCK_PAUSE_SECONDS = 0.05


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.config = path / "config.toml"
        self.result = path / "result.json"
        self.model = path / "model.npz"
        self.coefficients = path / "coefficients.csv"
        self.path_models = path / "path.npz"
        self.path_table = path / "path.csv"
        self.path_plot = path / "path.svg"
        self.cv_plot = path / "cv.svg"
        self.checkpoint = path / "checkpoint.npz"
        self.earlier_checkpoint = path / "checkpoint.previous.npz"
        self.damaged_checkpoint = path / "checkpoint.damaged.npz"
        self.trace = path / "trace.csv"
        self.delays = path / "delays.csv"
        self.timeline = path / "timeline.csv"
        self.status = path / "status.json"
        self.connect = path / "connect.json"
        self.files = [file for name, file in vars(self).items() if name != "path"]
        self.lock = path / ".lock"

    @classmethod
    def named(cls, out: str | None) -> "RunFolder":
        """The folder `out`, or else a new name under runs/. Nothing is made yet."""
        fresh = f"runs/{time.strftime('%Y%m%d-%H%M%S')}-{os.urandom(2).hex()}"
        return cls(Path(out or fresh).expanduser())

    @property
    def holds_results(self) -> bool:
        """Whether starting afresh here would lose something."""
        return any(f.exists() for f in (self.model, self.checkpoint, self.earlier_checkpoint))

    @contextmanager
    def held(self) -> Iterator[None]:
        """Be the folder's only master. Folders made here and still unused are removed again."""
        made = [folder for folder in (self.path, *self.path.parents) if not os.path.lexists(folder)]
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            if not os.access(self.path, os.W_OK):  # an earlier run's lock file may still open
                raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
            descriptor = os.open(self.lock, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            raise InputError(
                f"cannot write to {self.path}: {error.strerror}; give another folder with --out"
            ) from None
        try:
            if not _wait_for_lock(descriptor):
                made = []
                raise InputError(f"another master is running in {self.path}; give another --out")
            with suppress(OSError):
                os.utime(descriptor)  # files older than this are an earlier master's
            yield
        finally:
            unused = bool(made) and not any(file.exists() for file in self.files)
            if unused:
                with suppress(OSError):
                    self.lock.unlink()
            os.close(descriptor)  # until now NFS keeps the file in the folder, under another name
            if unused:
                with suppress(OSError):
                    for folder in made:
                        folder.rmdir()

    def is_held(self) -> bool:
        try:
            descriptor = os.open(self.lock, os.O_RDONLY)
        except OSError:
            return False
        try:
            return not _try_lock(descriptor, fcntl.LOCK_SH)
        finally:
            os.close(descriptor)

    def clear(self) -> None:
        """Remove an earlier run's files, and nothing else."""
        for file in self.files:
            if file != self.connect:  # the new run's already, or about to be
                file.unlink(missing_ok=True)


def _wait_for_lock(descriptor: int) -> bool:
    for _ in range(LOCK_TRIES):
        if _try_lock(descriptor, fcntl.LOCK_EX):
            return True
        time.sleep(LOCK_PAUSE_SECONDS)
    return False


def _try_lock(descriptor: int, kind: int) -> bool:
    """True also on a file system without locks, which must not stop a run."""
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in (errno.EAGAIN, errno.EACCES)
    return True
