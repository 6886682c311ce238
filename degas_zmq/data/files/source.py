"""A file's bytes: mapped if they lie plain on disk, else decompressed within the limits."""

import errno
import io
import mmap
import os
import re
import sys
import weakref
import zlib
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import IO

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from degas_zmq.data import limits
from degas_zmq.data.options import ReadOptions
from degas_zmq.errors import InputError, RunError

CHUNK_BYTES = 1 << 20  # small enough to be parsed while still in the cache
HEAD_BYTES = 1 << 16
PIPE_BYTES = 1 << 26  # of a pipe, at most, are held in memory
_SAMPLE_BYTES = 1 << 22  # far more than a decompressor reads ahead
_SYSTEM_ERRORS = (errno.EACCES, errno.EIO, errno.EMFILE, errno.ENFILE, errno.ESTALE)
_CODECS = {
    rb"\x1f\x8b\x08": "isal.igzip",
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": "bz2",
    rb"\xfd7zXZ\x00": "lzma",
}


class Empty(InputError):
    """A file without rows: an error by itself, but none as one of many parts."""


class Span(Struct, frozen=True, array_like=True):
    """A part of a file that can be read alone: bytes of text, row groups, or an array's rows."""

    start: int = 0
    stop: int | None = None  # None for the end of the file
    size: int = 0  # an estimate of its rows' bytes once they are converted


WHOLE = Span()


@contextmanager
def decoding(name: str, faults: tuple[type[Exception], ...] = (Exception,)) -> Iterator[None]:
    """Turns a library's complaint about a file into ours. Each has exceptions of its own.

    Where more than the library's call is inside, name its `faults`, so that an error of ours is not
    blamed on the file.
    """
    try:
        yield
    except (InputError, MemoryError, RunError):
        raise
    except faults as error:
        if isinstance(error, OSError) and error.errno in _SYSTEM_ERRORS:
            cause = os.strerror(error.errno)
            raise InputError(f"{name} cannot be read ({cause}); mend that, and try again") from None
        reason = "".join(c if c.isprintable() else " " for c in str(error)[:160]).strip()
        raise damaged(name, reason or type(error).__name__) from error


def damaged(name: str, reason: str) -> InputError:
    return InputError(f"{name} is truncated or damaged ({reason}); copy or save it again")


class Source:
    """One input file. `head` is the start of its content, by which formats know their own."""

    roomy = False  # whether its reader may take `limits.ROOMY_BYTES` at a time
    holds_numbers = False  # of a file that is read as a vector: whether text in it is a fault
    allows_infinity = False  # among those numbers

    def __init__(self, name: str, options: ReadOptions, path: str | None = None) -> None:
        """`name` is for messages, and is also the `path` unless one is given."""
        self.name = name
        self.options = options
        self.notes: list[str] = []  # what was guessed about a file of labels or weights
        self._mapping: mmap.mmap | None = None
        self.path = Path(path or name).expanduser()
        try:
            # A pipe can be read only once.
            self._piped = None if self.path.is_file() else self._drain()
            with self._open() as file:
                magic = file.read(10)
        except FileNotFoundError:
            raise InputError(f"{name} does not exist; check the path") from None
        except IsADirectoryError:
            raise InputError(f"{name} is a folder; name a file in it") from None
        except OSError as error:
            raise InputError(f"{name} cannot be read ({error.strerror}); check the path") from None
        self._codec = next((c for mark, c in _CODECS.items() if re.match(mark, magic)), None)
        self._member = self._only_member() if magic.startswith(b"PK\x03\x04") else None
        if self._member is not None:
            self._codec = "zipfile"
        with closing(self.chunks(HEAD_BYTES)) as chunks:
            self.head = next(chunks, b"")
        if not self.head:
            raise Empty(f"{name} is empty; give a file with at least one sample")

    def _drain(self) -> bytes | None:
        """A pipe's content. Much of it goes to a nameless file, which `path` then leads to."""
        with self.path.open("rb") as pipe:
            start = pipe.read(PIPE_BYTES)
            if len(start) < PIPE_BYTES or not Path("/proc/self/fd").is_dir():
                return start + pipe.read()
            import shutil
            import tempfile

            folder = tempfile.gettempdir()
            try:
                with tempfile.TemporaryFile() as copy:
                    copy.write(start)
                    del start
                    while chunk := pipe.read(CHUNK_BYTES):
                        # The shards need room too, and the pipe may never end.
                        if shutil.disk_usage(folder).free < copy.tell():
                            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
                        copy.write(chunk)
                    descriptor = os.dup(copy.fileno())
            except OSError as error:
                raise RunError(
                    f"cannot keep {self.name} in {folder}: {error.strerror}; give a file, or "
                    "another folder in $TMPDIR"
                ) from None
        weakref.finalize(self, os.close, descriptor)
        self.path = Path(f"/proc/self/fd/{descriptor}")
        return None

    @property
    def is_plain(self) -> bool:
        """Whether the content lies on disk as it is, so that a reader can start anywhere."""
        return self._codec is None and self._piped is None

    def estimated_bytes(self) -> int:
        """The size of the content. For a compressed file it is judged by the start."""
        with decoding(self.name), self._open() as file:
            size = file.seek(0, io.SEEK_END)
            if self._codec is None:
                return size
            file.seek(0)
            if self._codec == "isal.igzip" and (ratio := _gzip_ratio(file.read(HEAD_BYTES))):
                return int(ratio * size)
            file.seek(0)
            with self._unpacked(file, self._codec) as stream:
                unpacked = len(stream.read(_SAMPLE_BYTES))
                return unpacked if unpacked < _SAMPLE_BYTES else unpacked * size // file.tell()

    def _open(self) -> IO[bytes]:
        return self.path.open("rb") if self._piped is None else io.BytesIO(self._piped)

    def _only_member(self) -> str | None:
        """The file that a zip file merely compresses, as opposed to the arrays of an .npz."""
        from zipfile import ZipFile

        with decoding(self.name), self._open() as file, ZipFile(file) as archive:
            names = [n for n in archive.namelist() if not re.search(r"^__MACOSX/|/$", n)]
        return names[0] if len(names) == 1 and not names[0].endswith(".npy") else None

    def _unpacked(self, file: IO[bytes], codec: str) -> IO[bytes]:
        module = import_module(codec)
        stream: IO[bytes] = (
            module.ZipFile(file).open(self._member) if self._member else module.open(file)
        )
        return stream

    def chunks(self, size: int = CHUNK_BYTES, span: Span = WHOLE) -> Generator[bytes, None, None]:
        """The content, piece by piece. Only a plain file has a `span` other than the whole."""
        with decoding(self.name), self._open() as file:
            if self._codec is None:
                file.seek(span.start)
                stop = sys.maxsize if span.stop is None else span.stop
                yield from iter(lambda: file.read(min(size, stop - file.tell())), b"")
                return
            total = 0
            with self._unpacked(file, self._codec) as stream:
                while chunk := stream.read(size):
                    total += len(chunk)
                    limits.check_expansion(file.tell(), total, self.name, self.options)
                    yield chunk

    @cached_property
    def content(self) -> NDArray[np.uint8]:
        """All of the content."""
        if self.is_plain:
            with decoding(self.name), self._open() as file:
                self._mapping = mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ)
            return np.frombuffer(self._mapping, np.uint8)
        whole = bytearray()
        for chunk in self.chunks():
            whole += chunk
            if self._codec is not None:
                limits.check_bytes(len(whole), f"{self.name}, decompressed,", self.options)
        return np.frombuffer(whole, np.uint8)

    def forget_pages(self) -> None:
        """Takes what was read of `content` out of the resident size. It stays readable."""
        if self._mapping is not None:
            self._mapping.madvise(mmap.MADV_DONTNEED)

    def seekable(self) -> IO[bytes]:
        """The content as a file, for a library that jumps about in it."""
        return self._open() if self._codec is None else io.BytesIO(self.content.data)


def _gzip_ratio(start: bytes) -> float | None:
    """How much `start` expands, unless its stream ends there or is damaged. It is quick, since
    nothing is read ahead.
    """
    stream = zlib.decompressobj(wbits=zlib.MAX_WBITS | 16)
    try:
        unpacked = len(stream.decompress(start, _SAMPLE_BYTES))
    except zlib.error:
        return None
    if stream.eof or len(start) < HEAD_BYTES:
        return None
    return unpacked / max(len(start) - len(stream.unconsumed_tail), 1)
