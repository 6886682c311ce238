"""Between Arrow's arrays and NumPy's, by their buffers.

Arrow's own conversions import pandas, which costs each process half a second and 50 MB.
"""

import json
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from degas_zmq.data.tables.table import Cells
from degas_zmq.data.values.words import Words

_INTEGERS = {pa.from_numpy_dtype(code): np.dtype(code).type for code in "bBhHiIlL"}


def joined(cells: Cells) -> Any:
    """`cells` as one array."""
    if not isinstance(cells, pa.ChunkedArray):
        return cells
    if cells.num_chunks == 0:
        return pa.nulls(0, cells.type)
    return cells.chunk(0) if cells.num_chunks == 1 else cells.combine_chunks()


def value_type(kind: Any) -> Any:
    """Return the type of a column's values, whether or not it holds them as codes."""
    return kind.value_type if pa.types.is_dictionary(kind) else kind


def is_text(kind: Any) -> bool:
    tests = pa.types.is_string, pa.types.is_large_string, pa.types.is_string_view
    return any(test(kind) for test in tests)


def is_numeric(kind: Any) -> bool:
    tests = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal
    return any(test(kind) for test in tests)


def without_periods(cells: Cells) -> Cells:
    """Unwrap pandas' periods to their numbers. Arrow wraps them only if pandas is loaded."""
    is_period = getattr(cells.type, "extension_name", None) == "pandas.period"
    return cells.cast(cells.type.storage_type) if is_period else cells


def pandas_columns(metadata: dict[bytes, bytes] | None) -> tuple[list[Any], dict[str, str]]:
    """The names of a saved frame's index, and of the columns that may be codes, with their kind."""
    try:
        frame = json.loads((metadata or {})[b"pandas"])
        index, coded = list(frame["index_columns"]), {}
        for column in frame.get("columns", []):
            field = column.get("field_name", column.get("name"))
            if column.get("pandas_type") == "categorical":
                coded[field] = "categories"
            elif str(column.get("numpy_type")).startswith("period"):
                coded[field] = "periods"
    except (AttributeError, KeyError, TypeError, ValueError):  # not written by pandas
        return [], {}
    return index, coded


def to_numpy(cells: Cells, dtype: type, null: float = 0) -> NDArray[Any]:
    """Cast to `dtype`, with `null` for each null. It is a view where it can be."""
    if len(cells) == 0:
        return np.empty(0, dtype)
    if dtype is np.float64 and cells.null_count == 0 and cells.type in _INTEGERS:
        return to_numpy(cells, _INTEGERS[cells.type]).astype(dtype)  # Arrow's call costs more
    wanted = pa.from_numpy_dtype(dtype)
    array = joined(cells if cells.type == wanted else cells.cast(wanted, safe=False))
    validity, data = array.buffers()
    end = array.offset + len(array)
    values: NDArray[Any] = np.frombuffer(data, dtype, end)[array.offset :]
    if array.null_count == 0:
        return values
    valid = np.unpackbits(np.frombuffer(validity, np.uint8), count=end, bitorder="little")
    return np.where(valid[array.offset :], values, dtype(null))


def from_numpy(values: NDArray[Any], valid: NDArray[np.bool_] | None = None) -> Any:
    """A vector of numbers or booleans, which is null where it is not `valid`."""
    data = _bits(values) if values.dtype == np.bool_ else pa.py_buffer(np.ascontiguousarray(values))
    buffers = [None if valid is None else _bits(valid), data]
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), buffers)


def to_words(text: Cells) -> Words:
    """`text` is of large strings, and has no nulls."""
    if len(text) == 0:
        return Words.of([])
    array = joined(text)
    _, offsets, data = array.buffers()
    bounds = np.frombuffer(offsets, np.int64, array.offset + len(array) + 1)[array.offset :]
    return Words(bounds, np.frombuffer(data or b"", np.uint8)[: bounds[-1]])


def from_words(words: Words) -> Any:
    buffers = [None, pa.py_buffer(words.offsets), pa.py_buffer(words.text)]
    return pa.Array.from_buffers(pa.large_string(), len(words), buffers)


def _bits(flags: NDArray[Any]) -> Any:
    return pa.py_buffer(np.packbits(flags, bitorder="little"))
