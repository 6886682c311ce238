"""Matrix Market, through SciPy. Rows are samples."""

import inspect
import io
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from degas_zmq.data import limits
from degas_zmq.data.dataset import Dataset, Schema
from degas_zmq.data.files import text
from degas_zmq.data.files.source import Source, decoding
from degas_zmq.data.names import quoted
from degas_zmq.data.values.arrays import finite_matrix
from degas_zmq.errors import InputError
from degas_zmq.resources import usable_cores

_BANNER = re.compile(r"\s*%%?MatrixMarket", re.IGNORECASE)
_LATE_BANNER = re.compile(r"%%MatrixMarket\s+matrix\s+(coordinate|array)", re.IGNORECASE)
_HEADER = re.compile(rb"(?:[ \t]*+(?:%[^\n]*+)?\n)*+[^\n]*+\n?")
_INTEGER = rb"[-+]?+\d++"
_REAL = rb"[-+]?+(?:\d++\.?+\d*+|\.\d++)(?:[eE][-+]?+\d++)?+"


def recognises(source: Source) -> bool:
    """A banner that has text before it counts too, or the entries would pass for a table."""
    head = text.head(source)
    return _BANNER.match(head) is not None or _LATE_BANNER.search(head, 0, 1_000) is not None


def read(source: Source, schema: Schema | None) -> Dataset:
    features = finite_matrix(_matrix(source), source.name)
    return Dataset(features, None, Schema(width=features.shape[1]))


def read_vector(source: Source, rows: int) -> NDArray[Any]:
    matrix = _matrix(source)
    if 1 not in matrix.shape:
        raise InputError(f"{source.name} has shape {matrix.shape}; give one value for each sample")
    return np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix)


def _matrix(source: Source) -> Any:
    import scipy.io
    from threadpoolctl import threadpool_limits

    name, content = source.name, b"".join(text.blocks(source))
    start = _HEADER.match(content).end()  # type: ignore[union-attr]
    with decoding(name):
        rows, width, entries, layout, field, symmetry = scipy.io.mminfo(_stream(content[:start]))
    if field == "complex":
        raise InputError(f"{name} holds complex numbers; save the real part or the modulus")
    if rows == 0 or width == 0 or (symmetry != "general" and rows != width):
        raise InputError(f"{name} declares a {symmetry} {rows} × {width} matrix; mend its header")
    if layout == "array":
        diagonal = {"general": None, "skew-symmetric": -rows}.get(symmetry, rows)
        entries = rows * width if diagonal is None else (rows * width + diagonal) // 2
    if (found := _checked_entries(content, start, layout, field, name)) != entries:
        raise InputError(
            f"{name} declares {entries:,} entries and holds {found:,}; "
            "if it is truncated, copy it again"
        )
    limits.check_sparse_shape((rows, width), entries, name, source.options)
    # SciPy warns unless it is told which sparse type to return; before 1.15 it cannot be told.
    can_choose = "spmatrix" in inspect.signature(scipy.io.mmread).parameters
    choice = {"spmatrix": False} if can_choose else {}
    with decoding(name), threadpool_limits(usable_cores(), user_api="scipy"):
        return scipy.io.mmread(_stream(content.replace(b"+", b"")), **choice)


def _stream(content: bytes) -> io.BytesIO:
    return io.BytesIO(content.lstrip())


def _checked_entries(content: bytes, start: int, layout: str, field: str, name: str) -> int:
    """Counts the entries, and checks them, since SciPy reads 1,5 as 1 and ignores what follows."""
    parts = {"row": _INTEGER, "column": _INTEGER} if layout == "coordinate" else {}
    if field != "pattern":
        parts["value"] = _INTEGER if "integer" in field else _REAL
    entry = rb"[ \t]++".join(parts.values())
    lines = re.compile(rb"(?:[ \t]*+(?:%b[ \t]*+)?+\n)*+" % entry)
    end = lines.match(content, start).end()  # type: ignore[union-attr]
    if end < len(content):
        number = content.count(b"\n", 0, end) + 1
        line = content[end : end + 80].partition(b"\n")[0].decode(errors="replace")
        raise InputError(
            f"{name}, line {number}: {quoted(line.strip())} is not '{' '.join(parts)}' "
            f"in finite {'real' if field == 'real' else 'whole'} numbers; mend the line"
        )
    blank = sum(1 for _ in re.compile(rb"\n[ \t]*+(?=\n)").finditer(content, start - 1))
    return content.count(b"\n", start) - blank
