"""Telling a run's files from the user's own files of the same names, which are never replaced.

A file is known as ours by its *signature*: the format version, in the place where we write it.
"""

import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from degas_zmq.errors import InputError
from degas_zmq.runs.folder import RunFolder

HEAD_BYTES = 1 << 20  # holds a whole configuration, or the header of a table of 1,000 classes
SIGNATURES = {  # where each kind of stored file has its format version
    ".csv": rb"[^\n]*\bformat\r?\n",
    ".json": rb'\{\s*"format":\s*\d',
    ".npz": rb"(?s)PK.{28}format\.npy",
    ".html": rb'(?s).{0,400}<meta name="generator" content="degas-zmq',
}
# A master writes out every default. Nobody is likely to write all of these by hand.
RESOLVED_KEYS = ("format", "max_expansion", "worker_timeout", "checkpoint_seconds")


def check_run_folder(folder: RunFolder, inputs: Iterable[str | None]) -> None:
    """Refuse a folder where a run would replace one of its `inputs`, or any file of the user's."""
    present = []
    with suppress(OSError):  # `held` reports a folder that cannot be used
        present = [file for file in folder.files if file.exists()]
    read = [Path(name).expanduser() for name in inputs if name]
    for file in present:
        if any(_same(file, other) for other in read) or not _is_of_run(file, folder):
            raise _refusal(file)


def check_replaceable(*files: Path) -> None:
    """Refuse any of `files` that has content and no signature."""
    for file in files:
        if _head(file) and not _is_signed(file):
            raise _refusal(file)


def _refusal(file: Path) -> InputError:
    return InputError(
        f"{file} is a file of yours, and would be replaced; give another --out, or rename the file"
    )


def _is_of_run(file: Path, folder: RunFolder) -> bool:
    if not _head(file):  # as a power cut leaves it, or just removed by a running master
        return True
    if file == folder.config:
        return _is_resolved_config(folder)
    if file.suffix == ".svg":
        return folder.path_models.exists()
    if file.suffix == ".csv":
        return _is_signed(file)
    return _is_signed(file) or (_has_begun(folder) and _is_resolved_config(folder))  # or damaged


def _is_resolved_config(folder: RunFolder) -> bool:
    """A run's own may have been edited since. Without a run, it must be as a master writes it."""
    content = _head(folder.config).replace(b"\0", b"")  # an editor may have saved it as UTF-16
    text = content.decode(errors="ignore").lstrip("\ufeff")
    keys = set(re.findall(r"^(\w+) *=", text, re.M))
    if _has_begun(folder):
        return "format" in keys
    has_comment_or_table = re.search(r"(^|\s)#|^\[(?!params\]$)", text, re.M)
    return keys.issuperset(RESOLVED_KEYS) and not has_comment_or_table


def _has_begun(folder: RunFolder) -> bool:
    return any(map(_is_signed, (folder.status, folder.result, folder.trace, folder.checkpoint)))


def _is_signed(file: Path) -> bool:
    return re.match(SIGNATURES[file.suffix], _head(file)) is not None


def _head(file: Path) -> bytes:
    """Empty if the file is missing or holds only zeros. An unreadable one matches no signature."""
    try:
        with file.open("rb") as opened:
            return opened.read(HEAD_BYTES).rstrip(b"\0")
    except (FileNotFoundError, NotADirectoryError):
        return b""
    except OSError:
        return b"?"


def _same(file: Path, other: Path) -> bool:
    try:
        return file.samefile(other)
    except (OSError, ValueError):  # a column's name, or builtin:NAME
        return False
