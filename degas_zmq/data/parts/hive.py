"""Folders named `key=value`, which give all rows below them one more column."""

import dataclasses
import os
import re
from collections.abc import Sequence
from pathlib import PurePath
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from degas_zmq.data.names import listing
from degas_zmq.data.parts.lakes import Partition
from degas_zmq.data.tables import arrow
from degas_zmq.data.tables.table import Cells, Table, tidy
from degas_zmq.data.values.words import Words
from degas_zmq.errors import InputError

_NULLS = ("__HIVE_DEFAULT_PARTITION__", "NULL")  # as Hive and DuckDB write a missing key


def of_path(file: str, root: str = "/") -> dict[str, str]:
    """The keys of the folders between `root` and `file`, with their values as text."""
    folders = PurePath(os.path.relpath(file, root)).parts[:-1]
    pairs = (folder.partition("=") for folder in folders)
    return {tidy(unquote(key)): unquote(value) for key, mark, value in pairs if key and mark}


def of_files(files: list[str], root: str) -> list[Partition]:
    """As in Arrow, a key has whole numbers if all its values are 32-bit integers, and else text."""
    found = [of_path(file, root) for file in files]
    for file, keys in zip(files, found, strict=True):
        if keys.keys() != found[0].keys():
            own, first = (listing(k) or "no key" for k in (keys, found[0]))
            raise InputError(
                f"{file} is partitioned by {own}, and {files[0]} by {first}; move one of them, "
                "or choose the parts with a glob"
            )
    numeric = {key for key in found[0] if all(_is_integer(keys[key]) for keys in found)}
    return [{key: typed(text, key in numeric) for key, text in keys.items()} for keys in found]


def typed(text: str, is_numeric: bool) -> str | int | None:
    if text in _NULLS:
        return None
    return int(text) if is_numeric and _is_integer(text) else text


def extended(table: Table, partition: Partition, declared: Sequence[str] = ()) -> Table:
    """`table` with a column for each key that it does not have itself.

    If columns are `declared`, it has just those, in their order, and one that it lacks is missing.
    """
    if not (partition or declared):
        return table
    own = {name: k for k, name in enumerate(table.names)}
    values = {tidy(key): value for key, value in partition.items()}
    names = list(map(tidy, declared)) or [*own, *(key for key in values if key not in own)]
    moved = {own[name]: k for k, name in enumerate(names) if name in own}
    return dataclasses.replace(
        table,
        names=names,
        columns=[
            table.columns[own[name]] if name in own else _constant(values.get(name), table.rows)
            for name in names
        ],
        indexes=sorted(moved[k] for k in table.indexes if k in moved),
        coded={moved[k]: kind for k, kind in table.coded.items() if k in moved},
    )


def _is_integer(text: str) -> bool:
    if text in _NULLS:
        return True
    return re.fullmatch(r"-?[0-9]{1,18}", text) is not None and -(2**31) <= int(text) < 2**31


def _constant(value: str | float | None, rows: int) -> Cells:
    if value is None:
        return pa.nulls(rows)
    if not isinstance(value, str):
        is_short = type(value) is int and -(2**31) <= value < 2**31
        return arrow.from_numpy(np.full(rows, value, np.int32 if is_short else None))
    codes = arrow.from_numpy(np.zeros(rows, np.int32))
    return pa.DictionaryArray.from_arrays(codes, arrow.from_words(Words.of([value])))
