"""A pandas, Polars or Arrow frame as a `Table`, typed as it would be after a trip through Parquet.

Neither pandas nor Polars is imported here.
"""

import dataclasses
import sys
from collections.abc import Collection
from typing import Any

import numpy as np
import pyarrow as pa

from degas_zmq.data.names import quoted
from degas_zmq.data.tables import arrow
from degas_zmq.data.tables.table import Cells, Table
from degas_zmq.data.threads import threads_for_columns
from degas_zmq.errors import InputError


class FrameTable(Table):
    def fault(self, column: int, row: int, message: str) -> InputError:
        place = f"column {quoted(self.names[column])}, row {row} (counting from 0)"
        return InputError(f"{self.file}, {place}: {message}")


def is_frame(X: Any) -> bool:
    libraries = (sys.modules.get(name) for name in ("pandas", "polars"))
    return _is_arrow(X) or any(each and isinstance(X, each.DataFrame) for each in libraries)


def column_labels(X: Any) -> list[Any]:
    """Return the labels of a frame's columns, which need not be strings. An array has none."""
    return list(X.column_names if _is_arrow(X) else getattr(X, "columns", []))


def holds_only_numbers(frame: Any) -> bool:
    """Tell whether every column has a type of numbers or Booleans, so that a matrix holds all."""
    if _is_arrow(frame):
        tests = pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean
        return all(any(test(kind) for test in tests) for kind in frame.schema.types)
    if hasattr(frame, "iloc"):
        return all(kind.kind in "biuf" for kind in set(frame.dtypes))
    return all(k.is_integer() or k.is_float() or str(k) == "Boolean" for k in set(frame.dtypes))


def header_of(frame: Any, name: str, names: list[str] | None = None) -> Table:
    """Return the header of a frame, or of a 2-D array, whose columns are known by position.

    With `names`, the columns are called exactly so, and none is taken for a saved index.
    """
    if names is not None:
        header: Table = FrameTable(name, names)
    elif is_frame(frame):
        header = FrameTable.headed(name, [str(label) for label in column_labels(frame)])
        if _is_arrow(frame):
            index, _ = arrow.pandas_columns(frame.schema.metadata)
            header.saved_index |= {name for name in header.names if name in index}
    else:
        header = FrameTable(name, [f"x{k}" for k in range(frame.shape[1])], named=False)
    header.has_nulls = True
    return header


def read(frame: Any, header: Table, wanted: Collection[int]) -> Table:
    """Return all rows of the columns `wanted`. Numbers and Arrow's own columns are not copied."""
    columns: list[Cells] = [None] * len(header.names)
    for k in wanted:
        column = _column(frame, k)
        columns[k] = _cells(column)
        if pa.types.is_dictionary(columns[k].type):
            header.coded[k] = "categories"
        elif str(getattr(column, "dtype", "")).startswith("period"):
            header.coded[k] = "periods"
    rows = frame.shape[0]
    threads = threads_for_columns(rows, len(wanted))
    return dataclasses.replace(header, rows=rows, columns=columns, notes=[], threads=threads)


def _is_arrow(X: Any) -> bool:
    return isinstance(X, pa.Table | pa.RecordBatch)


def _column(frame: Any, k: int) -> Any:
    if _is_arrow(frame):
        return frame.column(k)
    if hasattr(frame, "iloc"):
        column = frame.iloc[:, k]
        return column.sparse.to_dense() if hasattr(column, "sparse") else column
    return frame.to_series(k) if hasattr(frame, "to_series") else frame[:, k]


def _cells(column: Any) -> Cells:
    """Convert a column to Arrow. What Arrow cannot type, such as mixed objects, becomes text."""
    try:
        if isinstance(column, pa.Array | pa.ChunkedArray):
            return arrow.without_periods(column)
        if not hasattr(column, "to_arrow"):
            cells = arrow.without_periods(pa.array(column, from_pandas=True))
            if not isinstance(arrow.value_type(cells.type), pa.BaseExtensionType):
                return cells  # and not, for one, the intervals of `pandas.cut`
        elif str(column.dtype) != "Object":
            return column.to_arrow()
    except (pa.ArrowException, TypeError, OverflowError):
        pass
    if hasattr(column, "iloc"):
        column = column.astype(object).to_numpy(object, na_value=None)
    words = [None if cell is None or cell is np.nan else str(cell) for cell in column]
    return pa.array(words, pa.large_string())
