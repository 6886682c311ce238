"""Writing files whole or not at all, and reading them back with their format checked.

A write that fails raises `RunError` and leaves the old file. A read that fails raises `InputError`,
or `Damaged` if the content is at fault. `newest` is the highest format that the caller knows.
"""

import csv
import io
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace
from typing import IO, Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from degas_zmq.errors import InputError, RunError
from degas_zmq.runs.formats import Damaged as Damaged
from degas_zmq.runs.formats import check_format

FORMULA_STARTS = "-=+@\t\r"


@contextmanager
def replacing(path: Path, *, sync: bool = True, mode: int = 0o666) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` once it is complete: write, sync, rename."""
    draft = path.with_name(f".{path.name}.tmp")
    try:
        draft.unlink(missing_ok=True)
        with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            yield file
            file.flush()
            if sync:
                os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise RunError(
            f"cannot write {path}: {error.strerror}; free space, or check the folder's permissions"
        ) from None
    finally:
        with suppress(OSError):
            draft.unlink(missing_ok=True)


def sync_path(path: Path) -> None:
    """Make a file, or the renames in a folder, survive a power cut, on file systems that can."""
    with suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def to_json(value: object) -> bytes:
    return msgspec.json.format(msgspec.json.encode(value), indent=2) + b"\n"


def write_json(path: Path, value: object, *, sync: bool = True, mode: int = 0o666) -> None:
    with replacing(path, sync=sync, mode=mode) as file:
        file.write(to_json(value))


def read_json(path: Path, newest: int) -> dict[str, Any]:
    with _reading(path):
        values: dict[str, Any] = msgspec.json.decode(path.read_bytes(), type=dict)
    check_format(values.get("format"), newest, path)
    return values


def write_arrays(path: Path, arrays: Mapping[str, Any], *, compress: bool = False) -> None:
    """Write what `numpy.load` reads. It compresses at zlib's fastest level, which NumPy cannot."""
    import zipfile

    method = zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED
    with replacing(path) as file, zipfile.ZipFile(file, "w", method, compresslevel=1) as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array)


def read_arrays(path: Path, newest: int) -> dict[str, NDArray[Any]]:
    with _reading(path), path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
        arrays = dict(stored)
    check_format(arrays["format"].tolist() if "format" in arrays else None, newest, path)
    return arrays


def write_csv(
    path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]], version: int
) -> None:
    """The last column holds the format version, which leaves the table plain for any reader."""
    text = io.StringIO()
    write_rows(text, [[*header, "format"]])
    write_rows(text, ([*map(as_cell, row), version] for row in rows))
    with replacing(path, sync=False) as file:
        file.write(text.getvalue().encode())


def write_rows(file: IO[str], rows: Iterable[Iterable[Any]], *, has_returns: bool = True) -> None:
    """Write CSV with line feeds. It is quicker if no cell can have a carriage return.

    Python quotes a cell for a return only if its lines end in one, so those are taken off again.
    """
    if has_returns:
        lines = SimpleNamespace(write=lambda line: file.write(line[:-2] + "\n"))
        csv.writer(lines, lineterminator="\r\n").writerows(rows)
    else:
        csv.writer(file, lineterminator="\n").writerows(rows)


def read_csv(path: Path, newest: int) -> list[dict[str, str]]:
    with _reading(path), path.open(newline="", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
        version = int(rows[0]["format"]) if rows else newest
    check_format(version, newest, path)
    return rows


def as_cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if not isinstance(value, str) or not value.lstrip(" ").startswith(tuple(FORMULA_STARTS)):
        return value
    try:
        float(value)
    except ValueError:
        return f"'{value}"
    return value


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (FileNotFoundError, PermissionError, NotADirectoryError, IsADirectoryError) as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the run folder") from None
    except MemoryError:  # says nothing about the file
        raise RunError(f"not enough memory to read {path}; free some") from None
    except Exception as error:  # NumPy and zipfile raise a dozen types for a damaged file
        raise Damaged(
            f"{path} is truncated or damaged ({type(error).__name__}); restore it, or run again "
            "with --overwrite"
        ) from None
