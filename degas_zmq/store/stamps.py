"""Tells a worker that the files it sees under the data's names are not the master's.

Such a worker could be sent its shards. But the user believes that the machines see the same data,
and should learn otherwise.
"""

import os
from contextlib import suppress
from pathlib import Path

import xxhash
from msgspec import Struct

from degas_zmq.errors import InputError
from degas_zmq.transports.shared_files import refresh

MOST_FILES = 4  # of a source of many parts, evenly spread; `data.catalog.visible` checks them all
HASHED_BYTES = 16 << 20  # of each file, half at either end: what a slow disk reads in a moment


class Stamp(Struct, frozen=True, array_like=True):
    path: bytes
    digest: str


def stamps_of(files: list[str]) -> list[Stamp]:
    chosen = files[:: -(-len(files) // MOST_FILES)] if files else []
    return [Stamp(os.fsencode(file), digest) for file in chosen if (digest := _digest(Path(file)))]


def check_stamps(stamps: list[Stamp]) -> None:
    """A file that cannot be read here is no fault."""
    for stamp in stamps:
        path = Path(os.fsdecode(stamp.path))
        refresh(path)
        if _digest(path) not in (None, stamp.digest):
            raise InputError(
                f"{path} holds different data here than on the master; make the two the same, "
                "or remove this one so that the master sends the data"
            )


def _digest(path: Path) -> str | None:
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                size = os.fstat(file.fileno()).st_size
                digest = xxhash.xxh3_128(file.read(HASHED_BYTES // 2), seed=size)
                file.seek(max(size - HASHED_BYTES // 2, file.tell()))
                digest.update(file.read(HASHED_BYTES // 2))
                return digest.hexdigest()
    return None
