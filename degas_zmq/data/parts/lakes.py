"""Delta, Hudi and Iceberg tables: folders in which only a log says which files are the table.

They keep the files of earlier versions, so such a folder must never be read as a folder of parts.
"""

import os
from collections.abc import Collection
from decimal import Decimal
from pathlib import Path
from typing import Any

from msgspec import Struct

from degas_zmq.data.names import listing
from degas_zmq.errors import InputError

DELTA = "Delta"
_LOGS = {"_delta_log": DELTA, ".hoodie": "Hudi", "metadata": "Iceberg"}
# With these features the files are still plain Parquet, unless `_check_features` finds otherwise.
_PLAIN_FEATURES = {
    *("columnMapping", "deletionVectors", "timestampNtz", "typeWidening"),
    *("v2Checkpoint", "vacuumProtocolCheck", "variantType"),
}
_DELETED = "deletion_vector.cardinality"  # the rows of a file that count as removed
_EXPORT = "save its rows as Parquet, or give dz.fit a frame of them"
_QUOTED_CHARACTERS = 160  # of the package's message

Partition = dict[str, str | bool | int | float | None]  # columns that are constant in a file


class Version(Struct, frozen=True):
    """The current version of a Delta table."""

    files: list[str]
    partitions: list[Partition]  # of each file
    columns: list[str]  # a file from before one was added lacks it


def kind_of(folder: str | Path, entries: Collection[str] = _LOGS) -> str | None:
    """Name the kind of table that `folder` is, if any. Its `entries` may be known already."""
    for name, kind in _LOGS.items():
        log = Path(folder, name)
        is_there = name in entries and os.path.isdir(log)  # noqa: PTH112 (pathlib may raise)
        if is_there and (name != "metadata" or any(log.glob("*.metadata.json*"))):
            return kind
    return None


def check_outside(folder: str | Path, name: str) -> None:
    """Refuse the source `name` if `folder`, which it reads from, is a table or lies in one."""
    place = Path(os.path.realpath(folder))
    for above in place, *place.parents:
        if kind := kind_of(above):
            raise refusal(name, above, kind)


def refusal(name: str, table: str | Path, kind: str) -> InputError:
    remedy = "give --data that table's folder alone" if kind == DELTA else _EXPORT
    return InputError(
        f"{name} has files of the {kind} table {table}, where only the log tells current files "
        f"from removed ones; {remedy}"
    )


def current_version(folder: str) -> Version:
    try:
        import deltalake
    except ImportError:
        raise InputError(
            f"{folder} is a Delta table, which needs the package deltalake; install it with "
            "pip install 'degas-zmq[delta]'"
        ) from None
    import pyarrow as pa

    try:
        table = deltalake.DeltaTable(Path(folder).resolve().as_uri())
        actions = pa.table(table.get_add_actions(flatten=True))
        _check_features(table, actions, folder)
        files = table.file_uris()
        keys = table.metadata().partition_columns
        columns = [field.name for field in table.schema().fields]
    except (InputError, MemoryError):
        raise
    except Exception as error:  # the package raises many types, and plain Exception too
        reason = " ".join(str(error).split())[:_QUOTED_CHARACTERS]
        raise InputError(
            f"{folder} is a Delta table that deltalake cannot read ({reason}); upgrade that "
            f"package, or {_EXPORT}"
        ) from None
    if not files:
        raise InputError(f"{folder} has no rows in its current version; give at least one sample")
    if elsewhere := [file for file in files if not file.startswith("/")]:
        raise InputError(f"{folder} has a file that is not local, {elsewhere[0]}; {_EXPORT}")
    values = {key: actions[f"partition.{key}"].to_pylist() for key in keys}
    partitions = [{key: _plain(values[key][k]) for key in keys} for k in range(len(files))]
    return Version(files, partitions, columns)


def _check_features(table: Any, actions: Any, folder: str) -> None:
    """Refuse a table whose rows are not just those that its current files hold."""
    features = {name.removesuffix("-preview") for name in table.protocol().reader_features or []}
    if unknown := sorted(features - _PLAIN_FEATURES):
        raise InputError(f"{folder} is a Delta table that needs {listing(unknown)}; {_EXPORT}")
    if table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
        raise InputError(
            f"{folder} is a Delta table with column mapping, whose files name the columns "
            f"otherwise; {_EXPORT}"
        )
    if "deletionVectors" not in features:
        return
    if _DELETED not in actions.column_names:  # an older deltalake does not tell
        raise InputError(
            f"{folder} is a Delta table that may have deletion vectors; upgrade the package "
            f"deltalake, or {_EXPORT}"
        )
    if any(actions[_DELETED].to_pylist()):
        raise InputError(
            f"{folder} is a Delta table whose files still hold rows that deletion vectors remove; "
            f"purge them with REORG TABLE, or {_EXPORT}"
        )


def _plain(value: Any) -> str | bool | int | float | None:
    """A date becomes text, as in the name of a Hive folder."""
    if value is None or isinstance(value, bool | int | float):
        return value
    return float(value) if isinstance(value, Decimal) else str(value)
