"""NumPy's .npy: one array, viewed where it lies."""

import io
import math
import warnings
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import NDArray

from degas_zmq.data.dataset import Dataset, Schema
from degas_zmq.data.files.source import HEAD_BYTES, WHOLE, Source, Span, decoding
from degas_zmq.data.matrices import batch_rows, from_array
from degas_zmq.data.values.narrowing import stored_bytes
from degas_zmq.errors import InputError


def recognises(source: Source) -> bool:
    return source.head.startswith(b"\x93NUMPY")


def read(source: Source, schema: Schema | None) -> Dataset:
    return from_array(view(source.content, source.name), source.name)


def spans(source: Source, size: int) -> list[Span]:
    """Ranges of rows."""
    if not source.is_plain:
        return [Span(size=source.estimated_bytes())]
    array = view(source.content, source.name)
    if array.ndim == 0 or array.size == 0:
        return [WHOLE]
    row_bytes = array.size // len(array) * stored_bytes(array.dtype)
    count = min(math.ceil(len(array) * row_bytes / size), len(array))
    cuts = [len(array) * k // count for k in range(count + 1)]
    return [Span(start, stop, (stop - start) * row_bytes) for start, stop in pairwise(cuts)]


def batches(source: Source, span: Span, schema: Schema | None) -> Iterator[Dataset]:
    array = view(source.content, source.name)
    if array.ndim == 0:
        yield from_array(array, source.name)  # which refuses it
    rows = range(len(array))[span.start : span.stop]
    step = batch_rows(math.prod(array.shape[1:]) * array.itemsize)
    for top in rows[::step]:
        yield from_array(array[top : min(top + step, rows.stop)], source.name, first_row=top)
        source.forget_pages()


def read_vector(source: Source, rows: int) -> NDArray[Any]:
    return view(source.content, source.name)


def view(content: NDArray[np.uint8], name: str) -> NDArray[Any]:
    """The array whose .npy form is `content`."""
    header = io.BytesIO(content[:HEAD_BYTES].tobytes())
    with decoding(name), warnings.catch_warnings(action="ignore"):
        if npy_format.read_magic(header) == (1, 0):
            shape, fortran, dtype = npy_format.read_array_header_1_0(header)
        else:
            shape, fortran, dtype = npy_format.read_array_header_2_0(header)
    if dtype.hasobject:
        raise InputError(
            f"{name} holds pickled Python objects, which are never loaded; "
            "save it with .astype(float), or .astype(str) for labels"
        )
    return shaped(content[header.tell() :], dtype, shape, name, fortran)


def shaped(
    body: NDArray[np.uint8],
    dtype: np.dtype[Any],
    shape: tuple[int, ...],
    name: str,
    fortran: bool = False,
) -> NDArray[Any]:
    """`body` as the array that a header declared, if their sizes agree."""
    size = math.prod(shape) * dtype.itemsize
    if size != len(body):
        fault = "truncated" if size > len(body) else "longer than its header says"
        raise InputError(
            f"{name} is {fault}: shape {shape} takes {size:,} bytes and it has {len(body):,}; "
            "copy or save it again"
        )
    with decoding(name):
        return body.view(dtype).reshape(shape, order="F" if fortran else "C")
