"""The files that --data names: a file, a folder, a glob, or a list of these."""

import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePath

from msgspec import Struct

from degas_zmq.data.options import ReadOptions
from degas_zmq.data.parts import lakes
from degas_zmq.errors import InputError

_WILDCARD = re.compile(r"[*?[]")
_MARKER_ENDINGS = ("._COPYING_", "_$folder$")  # Hadoop's unfinished copy, and its folder on S3


class Listing(Struct, frozen=True):
    files: list[str]  # in the order of their rows
    root: str | None  # the folder below which names of folders are data; None for a single file
    delta: lakes.Version | None = None  # if the files are those of a Delta table


def is_pattern(name: str) -> bool:
    """An existing file of that name beats the glob."""
    return _WILDCARD.search(name) is not None and not os.path.lexists(_expanded(name))


def is_single(options: ReadOptions) -> bool:
    first, *others = options.sources
    return not (others or os.path.isdir(_expanded(first)) or is_pattern(first))  # noqa: PTH112


def list_files(options: ReadOptions) -> Listing:
    """Files of labels or weights that lie among the parts are not parts."""
    if is_single(options):
        return Listing(options.sources, None)
    first, *others = map(_expanded, options.sources)
    if not others and lakes.kind_of(first) == lakes.DELTA:
        return _delta_files(first, options)
    sides = {_identity(name) for name in options.side_names} - {None}
    files, roots = [], []
    for name in map(_expanded, options.sources):
        found, root = _entry(name)
        files += [file for file in found if not sides or _identity(file) not in sides]
        roots.append(os.path.abspath(root))  # noqa: PTH100 (it also removes "..")
    if not files:
        raise InputError(f"{options.data_name} has only labels or weights; name the samples")
    return Listing(files, os.path.commonpath(roots))


def _delta_files(folder: str, options: ReadOptions) -> Listing:
    version = lakes.current_version(folder)
    for name in options.side_names:
        is_file = name == options.labels or (name not in version.columns and _identity(name))
        if is_file and len(version.files) > 1:
            raise InputError(
                f"{folder} is a Delta table, whose rows have no fixed order for {name} to follow; "
                "make those values a column of the table"
            )
    return Listing(version.files, folder, version)


def _entry(name: str) -> tuple[list[str], str]:
    """The files of one entry, and the folder that the user spelled out."""
    if is_pattern(name):
        root, files = _matches(name)
        if not files:
            raise InputError(f"{name} does not exist, and matches no file; check the path")
    elif os.path.isdir(name):  # noqa: PTH112 (pathlib raises on a long name)
        lakes.check_outside(name, name)
        root, files = name, list(_below(name, set(), name))
        if not files:
            raise InputError(
                f"{name} is a folder with no file to read; names that start with _ or . are "
                "passed over"
            )
    else:
        return [name], str(Path(name).parent)
    return sorted(set(files)), root


def _matches(pattern: str) -> tuple[str, list[str]]:
    import glob

    steps = PurePath(pattern).parts
    # A leading folder that exists is itself, whatever characters its name has.
    fixed = 0
    while fixed < len(steps) - 1 and Path(*steps[: fixed + 1]).is_dir():
        fixed += 1
    root, rest = Path(*steps[:fixed]), PurePath(*steps[fixed:])
    wants_hidden = any(_is_hidden(step, is_folder=True) for step in rest.parts)
    files: list[str] = []
    checked: set[Path] = set()
    for match in glob.iglob(str(rest), root_dir=root, recursive=True):  # noqa: PTH207 (as a shell)
        path = root / match
        is_folder = path.is_dir()
        folder = path if is_folder else path.parent
        is_hidden = _is_hidden(path.name, is_folder) or any(
            _is_hidden(step, is_folder=True) for step in PurePath(match).parent.parts
        )
        if (is_hidden and not wants_hidden) or _is_run(folder):
            continue
        if folder not in checked:
            lakes.check_outside(folder, pattern)
            checked.add(folder)
        files += _below(str(path), set(), pattern) if is_folder else [str(path)]
    return str(root), files


def _below(folder: str, above: set[tuple[int, int] | None], source: str) -> Iterator[str]:
    """`above` are the folders on the way here, to which a link may lead back."""
    if (own := _identity(folder)) in above or (above and _is_run(folder)):
        return
    try:
        with os.scandir(folder) as scan:
            entries = list(scan)
    except OSError as error:
        raise InputError(f"{folder} cannot be read ({error.strerror}); check the path") from None
    if kind := lakes.kind_of(folder, {entry.name for entry in entries}):
        raise lakes.refusal(source, folder, kind)
    for entry in entries:
        if _is_hidden(entry.name, entry.is_dir()):
            continue
        if entry.is_dir():
            yield from _below(entry.path, above | {own}, source)
        elif entry.is_file() or entry.is_symlink():  # a broken link is a lost part; a socket none
            yield entry.path


def _is_run(folder: str | Path) -> bool:
    """Whether it is a run's folder, which may well lie among the data that it is fitted on."""
    return all(Path(folder, name).exists() for name in (".lock", "config.toml"))


def _is_hidden(name: str, is_folder: bool) -> bool:
    """Spark's _SUCCESS and .crc files, and the like. A folder `_k=1` is a key."""
    if name.endswith(_MARKER_ENDINGS):
        return True
    if name.startswith("_"):
        return not (is_folder and "=" in name)
    return name.startswith(".") and name != ".."


def _identity(name: str) -> tuple[int, int] | None:
    try:
        status = Path(_expanded(name)).stat()
    except (OSError, ValueError):
        return None
    return status.st_dev, status.st_ino


def _expanded(name: str) -> str:
    return os.path.expanduser(name)  # noqa: PTH111 (the name stays as it was typed)
