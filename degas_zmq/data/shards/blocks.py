"""Each kind of block on its way into a slab: the room it needs, how it is written, and its hash.

Some arrays are left zero, for the settlement to write: the `features` of codes, and the values at
the `gaps` of a dense block. The loops are in packing.c.
"""

import threading
from collections.abc import Callable
from itertools import chain
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from degas_zmq.data.dataset import Csr, Matrix
from degas_zmq.data.shards.digest import RowHashes
from degas_zmq.data.shards.layout import ALIGNMENT, Arrays, Shapes
from degas_zmq.data.slabs import CODE_TYPES, DENSE_TYPES, Indices
from degas_zmq.data.words import Hashes
from degas_zmq.native import function

CHUNK_VALUES = 1 << 22  # converted at a time, and the least that is worth a thread
_TESTED_VALUES = 1 << 16  # at a time, for their type: the copies stay in the cache
_GLANCE_VALUES = 64  # rule out most types that are too narrow
_CACHE_SET_ROWS = 1024  # columns a multiple of this apart would evict each other from the cache
_FREE_WIDTH = 1 << 16  # a count for each of so many columns costs less than sorting


class Packer(Protocol):
    entries: int

    def shapes(self) -> Shapes: ...

    def write(self, out: Arrays, order: Indices) -> None:
        """Row `i` of `out` becomes the block's row `order[i]`."""

    def hash(self, out: Arrays, hashes: RowHashes) -> None: ...


def shuffled(count: int, seed: int, stream: int) -> Indices:
    """A permutation that no library version changes, so a checkpoint's blocks stay its own."""
    order = np.empty(count, np.int64)
    function("data", "shuffle", "iiiI:v")(seed % 2**63, stream, count, order)
    return order


def narrowest(values: NDArray[Any]) -> str:
    """The first of DENSE_TYPES that holds a vector or a matrix exactly. Only float64 holds NaN."""
    return next((name for name in DENSE_TYPES[:-1] if _holds(name, values)), DENSE_TYPES[-1])


def stored_bytes(dtype: np.dtype[Any]) -> int:
    """The most that a value of this type takes in a slab."""
    return next((np.dtype(name).itemsize for name in DENSE_TYPES if np.can_cast(dtype, name)), 8)


def most_bytes(matrix: Matrix, dtype: str | None = None) -> int:
    """The most that `matrix` takes in a slab. `dtype` is known to hold its dense values."""
    rows, width = matrix.shape
    if not isinstance(matrix, Csr):
        return int(width * (_stride(rows) * stored_bytes(np.dtype(dtype or matrix.dtype)) + 8))
    entries = int(matrix.indptr[-1])
    return 12 * entries + 16 * min(width + 1, entries)


def code_type(levels: int) -> str:
    return next(name for name in CODE_TYPES if levels <= np.iinfo(name).max + 1)


class MatrixPacker:
    """A dense matrix, (rows, features). `origin` is the source's number for its first column."""

    def __init__(self, matrix: NDArray[Any], origin: int, threads: int) -> None:
        self._matrix = matrix
        self._origin = origin
        self._threads = min(threads, 1 + matrix.size // CHUNK_VALUES, matrix.shape[1])
        self.entries = matrix.size

    def shapes(self) -> Shapes:
        rows, width = self._matrix.shape
        values = narrowest(self._matrix), (width, _stride(rows))
        return {"columns": ("int64", (width,)), "values": values, "gaps": ("int64", (0,))}

    def write(self, out: Arrays, order: Indices) -> None:
        width = self._matrix.shape[1]
        out["columns"][:] = np.arange(width)

        def write_share(thread: int) -> None:
            own = slice(width * thread // self._threads, width * (thread + 1) // self._threads)
            _transpose(out["values"][own], self._matrix[:, own], order)

        _in_parallel(write_share, self._threads)

    def hash(self, out: Arrays, hashes: RowHashes) -> None:
        width = self._matrix.shape[1]
        shares = [RowHashes(len(self._matrix)) for _ in range(self._threads)]

        def hash_share(thread: int) -> None:
            own = slice(width * thread // self._threads, width * (thread + 1) // self._threads)
            shares[thread].add_dense(out["values"][own], out["columns"][own] + self._origin)

        _in_parallel(hash_share, self._threads)
        for share in shares:
            hashes.add(share)


class NumbersPacker:
    """A table's columns of one type, each in pieces. Those in `gapped` have NaN."""

    def __init__(
        self, columns: dict[int, list[NDArray[Any]]], dtype: str, rows: int, gapped: dict[int, int]
    ) -> None:
        self._columns = columns
        self._dtype = dtype
        self._rows = rows
        self._gapped = {k: count for k, count in gapped.items() if k in columns}
        self.entries = rows * len(columns)

    def shapes(self) -> Shapes:
        return {
            "columns": ("int64", (len(self._columns),)),
            "values": (self._dtype, (len(self._columns), _stride(self._rows))),
            "gaps": ("int64", (sum(self._gapped.values()),)),  # places in the flattened values
        }

    def write(self, out: Arrays, order: Indices) -> None:
        out["columns"][:] = list(self._columns)
        stride, noted = out["values"].shape[1], 0
        for place, (k, pieces) in enumerate(self._columns.items()):
            column = out["values"][place, : self._rows]
            gather(pieces, order, column)
            if k in self._gapped:
                gaps = np.flatnonzero(np.isnan(column))
                column[gaps] = 0
                out["gaps"][noted : noted + len(gaps)] = place * stride + gaps
                noted += len(gaps)

    def hash(self, out: Arrays, hashes: RowHashes) -> None:
        hashes.add_dense(out["values"], out["columns"])
        start = 0
        for k in filter(self._gapped.__contains__, self._columns):
            gaps = np.zeros(self._rows, np.bool_)
            gaps[out["gaps"][start : start + self._gapped[k]] % out["values"].shape[1]] = True
            hashes.add_gaps(gaps, k)
            start += self._gapped[k]


class CodesPacker:
    """A table's column of text, as pieces of codes into the hashes of its `levels`."""

    def __init__(self, column: int, pieces: list[NDArray[Any]], levels: Hashes) -> None:
        self._column = column
        self._pieces = pieces
        self._levels = levels
        self.entries = sum(map(len, pieces))

    def shapes(self) -> Shapes:
        count = len(self._levels)
        return {
            "column": ("int64", (1,)),
            "codes": (code_type(count), (self.entries,)),
            "levels": ("uint64", (count,)),
            "features": ("int64", (count,)),
        }

    def write(self, out: Arrays, order: Indices) -> None:
        out["column"][0] = self._column
        out["levels"][:] = self._levels
        gather(self._pieces, order, out["codes"])

    def hash(self, out: Arrays, hashes: RowHashes) -> None:
        hashes.add_codes(out["codes"], self._levels, self._column)


class SparsePacker:
    """Sparse rows. An index may be -1, where a LIBSVM source was wrongly taken to count from 1."""

    def __init__(self, matrix: Csr, origin: int) -> None:
        self._matrix = matrix
        self._origin = origin
        self.entries = int(matrix.indptr[-1])
        self._indices = matrix.indices[: self.entries]
        names: NDArray[Any] | None = None
        width = matrix.shape[1]
        if width > max(self.entries, _FREE_WIDTH):  # number only the columns that occur
            names, places = np.unique(self._indices, return_inverse=True)
            self._indices, width = places.astype(np.int32), len(names)
        self._counts = np.zeros(width + 1, np.int64)
        function("data", "count_columns", "JiI:v")(self._indices, self.entries, self._counts)
        self._used = np.flatnonzero(self._counts)
        self.features = self._used - 1 if names is None else names

    def shapes(self) -> Shapes:
        return {
            "features": ("int64", (len(self._used),)),
            "starts": ("int64", (len(self._used) + 1,)),
            "rows": ("int32", (self.entries,)),
            "values": ("float64", (self.entries,)),
        }

    def write(self, out: Arrays, order: Indices) -> None:
        out["features"][:] = self.features
        np.cumsum(self._counts[self._used], out=out["starts"][1:])
        cursors = self._counts  # no longer needed as counts
        cursors[self._used] = out["starts"][:-1]
        rows = self._matrix.indptr, self._indices, self._matrix.values
        function("data", "scatter_rows", "IJDIiIJD:v")(
            *rows, order, len(order), cursors, out["rows"], out["values"]
        )

    def hash(self, out: Arrays, hashes: RowHashes) -> None:
        hashes.add_sparse(out["starts"], out["rows"], out["values"], out["features"] + self._origin)


def gather(pieces: list[NDArray[Any]], order: Indices, out: NDArray[Any]) -> None:
    """Writes the rows `order` of the joined `pieces`, whose last axis is that of the rows.

    Along that axis, `out` is contiguous.
    """
    if len(pieces) == 1:
        whole = pieces[0].astype(out.dtype, copy=False)
    else:
        whole = np.concatenate(pieces, axis=-1, dtype=out.dtype, casting="unsafe")
    if whole.shape != out.shape or whole.shape[-1] != len(order):
        raise ValueError(f"cannot gather {len(order)} rows from {whole.shape} into {out.shape}")
    take = function("data", "take", "piIip:v")
    for source, target in zip(
        np.atleast_2d(np.require(whole, None, ["C", "A"])), np.atleast_2d(out), strict=True
    ):
        take(source, out.itemsize, order, len(order), target)


def _stride(rows: int) -> int:
    stride = -(-rows // ALIGNMENT) * ALIGNMENT
    return stride if stride % _CACHE_SET_ROWS else stride + ALIGNMENT


def _holds(dtype: str, values: NDArray[Any]) -> bool:
    if np.can_cast(values.dtype, dtype):
        return True
    values = values.T if values.flags.f_contiguous else values
    row_values = max(values[:1].size, 1)
    step = max(1, _TESTED_VALUES // row_values)
    glance = values[: max(1, _GLANCE_VALUES // row_values)]
    parts = chain([glance], (values[top : top + step] for top in range(0, len(values), step)))
    with np.errstate(all="ignore"):
        return all((part.astype(dtype) == part).all() for part in parts)


def _transpose(out: NDArray[Any], matrix: NDArray[Any], order: Indices) -> None:
    rows, width = matrix.shape
    transpose = function("data", "transpose", "piIiiipi:v")
    size, step = out.itemsize, out.strides[0]
    if matrix.dtype == out.dtype and matrix.strides[1] == size:
        transpose(matrix, matrix.strides[0], order, rows, width, size, out, step)
    elif abs(matrix.strides[0]) < abs(matrix.strides[1]):  # by columns already
        for j in range(width):
            out[j, :rows] = matrix[:, j].take(order)
    else:
        height = max(ALIGNMENT, CHUNK_VALUES // width // ALIGNMENT * ALIGNMENT)
        for top in range(0, rows, height):
            part = matrix[order[top : top + height]].astype(out.dtype, order="C", copy=False)
            every = np.arange(len(part))
            transpose(part, part.strides[0], every, len(part), width, size, out[:, top:], step)


def _in_parallel(job: Callable[[int], None], count: int) -> None:
    errors: list[BaseException] = []

    def guarded(number: int) -> None:
        try:
            job(number)
        except BaseException as error:
            errors.append(error)

    threads = [threading.Thread(target=guarded, args=(t,)) for t in range(1, count)]
    for thread in threads:
        thread.start()
    guarded(0)
    for thread in threads:
        thread.join()
    if errors:
        raise errors[0]
