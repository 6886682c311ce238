"""The labels or weights in a table of their own."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from degas_zmq.data.batch import Values
from degas_zmq.data.files.source import Source
from degas_zmq.data.names import listing
from degas_zmq.data.options import ReadOptions
from degas_zmq.data.tables import cells, gaps, roles
from degas_zmq.data.tables.table import Table
from degas_zmq.errors import InputError


def candidates(table: Table, source: Source) -> list[int]:
    """The columns that may be meant: all but row names, or the one that --target names."""
    columns = [k for k in range(len(table.names)) if k not in table.indexes] or [0]
    if len(columns) > 1 and (target := source.options.target) is not None:
        return [table.require(target, "--target")]
    return columns


def only_column(table: Table, source: Source) -> NDArray[Any]:
    options = source.options
    table.whole = True
    table.allows_infinity = source.allows_infinity
    table.missing_words = gaps.missing_words(table, options, None)
    columns = candidates(table, source)
    if len(columns) > 1 and source.name == options.labels:
        columns = [roles.guess_target(table, set())]
        source.notes.append(table.notes[-1])
    if len(columns) > 1:
        raise InputError(
            f"{table.file} has the columns {listing(table.names)}; keep only the one that is meant"
        )
    [column] = columns
    values: Values
    if source.holds_numbers:
        values = cells.numbers(table, column)
    else:
        values = inferred_target(table, column, options)
    if (absent := cells.missing(values)).any():
        raise table.fault(column, int(absent.argmax()), "the value is missing; fill it in")
    labels = cells.labels(table, column, values, np.arange(table.rows))
    return cells.spelled_out(labels, table.file, options)


def inferred_target(table: Table, column: int, options: ReadOptions) -> Values:
    if any(table.find(word) == column for word in options.categorical or []):
        return cells.levels(table, column)
    return cells.infer(table, column, is_target=True)
