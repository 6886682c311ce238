"""An experiment's folder: a run folder for each trial, a list of them, and the report.

Several jobs may share it. They take turns at the shared files, and each series has one job.
"""

import errno
import fcntl
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import msgspec
from msgspec import Struct

from degas_zmq.errors import InputError
from degas_zmq.runs.files import Damaged, read_json, write_json
from degas_zmq.runs.folder import RunFolder
from degas_zmq.runs.ownership import check_replaceable

FORMAT = 1  # of experiment.json and summary.csv
LOCKABLE_BYTES = 2**31 - 1  # old NFS servers keep the offset of a lock in 32 bits


class Manifest(Struct, kw_only=True):
    format: int = FORMAT
    title: str
    runs: dict[str, str]  # the role of each, by name


class ExperimentFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.manifest = path / "experiment.json"
        self.summary = path / "summary.csv"
        self.report = path / "report.html"
        self.claims = path / ".shards"  # which job of a Slurm array has which portion of the grid

    def run(self, name: str) -> RunFolder:
        return RunFolder(self.path / name)

    def request(self, name: str) -> Path:
        """What the experiment asked of a run, which is compared before the run is reused."""
        return self.path / name / "request.toml"

    @contextmanager
    def writing(self) -> Iterator[None]:
        """The jobs of an array take turns at the shared files, where the file system has locks."""
        check_replaceable(self.manifest, self.summary, self.report)
        with self._lock_file(".report.lock") as descriptor:
            with suppress(OSError):
                fcntl.lockf(descriptor, fcntl.LOCK_EX)
            yield

    @contextmanager
    def taking(self, series: str, *, wait: bool) -> Iterator[bool]:
        """Whether this process has the series to itself. Without locks, every process has."""
        byte = zlib.crc32(series.encode()) % LOCKABLE_BYTES  # one file holds every series' lock
        with self._lock_file(".series.lock") as descriptor:
            taken = True
            try:
                fcntl.lockf(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB), 1, byte)
            except OSError as error:
                taken = wait or error.errno not in (errno.EAGAIN, errno.EACCES)
            yield taken

    @contextmanager
    def _lock_file(self, name: str) -> Iterator[int]:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(self.path / name, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            raise InputError(
                f"cannot write to {self.path}: {error.strerror}; give another folder with --out"
            ) from None
        try:
            yield descriptor
        finally:
            os.close(descriptor)

    def save_manifest(self, manifest: Manifest) -> None:
        with self.writing():
            write_json(self.manifest, manifest, sync=False)

    def load_manifest(self) -> Manifest:
        try:
            return msgspec.convert(read_json(self.manifest, FORMAT), Manifest)
        except msgspec.ValidationError as error:
            raise Damaged(
                f"{self.manifest} is damaged ({error}); run the experiment again to restore it"
            ) from None
