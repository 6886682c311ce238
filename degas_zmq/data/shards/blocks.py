"""Each kind of block on its way into a slab: the room it needs, how it is written, and its hash.

Some arrays are left zero, for the settlement to write: the `features` of codes, and the values at
the `gaps` of a dense block. The loops are in csrc/packing.c.
"""

from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from degas_zmq.data.dataset import Csr, Matrix
from degas_zmq.data.shards.buffers import ALIGNMENT, Arrays, Shapes
from degas_zmq.data.shards.digest import RowHashes
from degas_zmq.data.slabs import Order
from degas_zmq.data.threads import in_parallel, shares
from degas_zmq.data.values.codes import code_type
from degas_zmq.data.values.narrowing import SOURCE_TYPES, narrowest, stored_bytes
from degas_zmq.data.values.words import Hashes
from degas_zmq.native import function

_COPIED_VALUES = 1 << 22  # of a matrix with no adjacent values, at a time
_CACHE_SET_ROWS = 1024  # columns a multiple of this apart would evict each other from the cache
_FREE_WIDTH = 1 << 16  # a count for each of so many columns costs less than sorting


class Packer(Protocol):
    entries: int

    def shapes(self) -> Shapes: ...

    def write(self, out: Arrays, order: Order) -> None:
        """Row `i` of `out` becomes the block's row `order[i]`."""

    def hash(self, out: Arrays, hashes: RowHashes) -> None: ...


def shuffled(count: int, seed: int, stream: int) -> Order:
    """A permutation that no library version changes, so a checkpoint's blocks stay its own."""
    order = np.empty(count, np.int32)
    function("shuffle")(seed % 2**63, stream, count, order)
    return order


def most_bytes(matrix: Matrix, dtype: str | None = None) -> int:
    """The most that `matrix` takes in a slab. `dtype` is known to hold its dense values."""
    rows, width = matrix.shape
    if not isinstance(matrix, Csr):
        return int(width * (_stride(rows) * stored_bytes(np.dtype(dtype or matrix.dtype)) + 8))
    entries = int(matrix.indptr[-1])
    return 12 * entries + 16 * min(width + 1, entries)


class MatrixPacker:
    """A dense matrix, (rows, features). `origin` is the source's number for its first column.

    `dtype` is the one to store it in, if that has been found already.
    """

    def __init__(self, matrix: NDArray[Any], origin: int, dtype: str | None, threads: int) -> None:
        self._matrix = matrix
        self._origin = origin
        self._dtype = dtype or narrowest(matrix, threads)
        self._shares = shares(matrix.shape[1], threads)  # of the columns
        self.entries = matrix.size

    def shapes(self) -> Shapes:
        rows, width = self._matrix.shape
        return {
            "columns": ("int64", (width,)),
            "values": (self._dtype, (width, _stride(rows))),
            "gaps": ("int64", (0,)),
        }

    def write(self, out: Arrays, order: Order) -> None:
        def write_share(own: slice) -> None:
            _write_matrix(out["values"][own], self._matrix[:, own], order)

        out["columns"][:] = np.arange(self._matrix.shape[1])
        in_parallel(write_share, self._shares, len(self._shares))

    def hash(self, out: Arrays, hashes: RowHashes) -> None:
        def hash_share(own: slice) -> RowHashes:
            found = RowHashes(len(self._matrix))
            found.add_dense(out["values"][own], out["columns"][own] + self._origin)
            return found

        for share in in_parallel(hash_share, self._shares, len(self._shares)):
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

    def write(self, out: Arrays, order: Order) -> None:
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

    def write(self, out: Arrays, order: Order) -> None:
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
        function("count_columns")(self._indices, self.entries, self._counts)
        self._used = np.flatnonzero(self._counts)
        self.features = self._used - 1 if names is None else names

    def shapes(self) -> Shapes:
        return {
            "features": ("int64", (len(self._used),)),
            "starts": ("int64", (len(self._used) + 1,)),
            "rows": ("int32", (self.entries,)),
            "values": ("float64", (self.entries,)),
        }

    def write(self, out: Arrays, order: Order) -> None:
        out["features"][:] = self.features
        np.cumsum(self._counts[self._used], out=out["starts"][1:])
        cursors = self._counts  # no longer needed as counts
        cursors[self._used] = out["starts"][:-1]
        rows = self._matrix.indptr, self._indices, self._matrix.values
        function("scatter_rows")(*rows, order, len(order), cursors, out["rows"], out["values"])

    def hash(self, out: Arrays, hashes: RowHashes) -> None:
        hashes.add_sparse(out["starts"], out["rows"], out["values"], out["features"] + self._origin)


def gather(pieces: list[NDArray[Any]], order: Order, out: NDArray[Any]) -> None:
    """Writes the rows `order` of the joined `pieces`, whose last axis is that of the rows.

    Along that axis, `out` is contiguous.
    """
    if len(pieces) == 1:
        whole = pieces[0].astype(out.dtype, copy=False)
    else:
        whole = np.concatenate(pieces, axis=-1, dtype=out.dtype, casting="unsafe")
    if whole.shape != out.shape or whole.shape[-1] != len(order):
        raise ValueError(f"cannot gather {len(order)} rows from {whole.shape} into {out.shape}")
    take = function("take")
    for source, target in zip(
        np.atleast_2d(np.require(whole, None, ["C", "A"])), np.atleast_2d(out), strict=True
    ):
        take(source, out.itemsize, order, len(order), target)


def _stride(rows: int) -> int:
    stride = -(-rows // ALIGNMENT) * ALIGNMENT
    return stride if stride % _CACHE_SET_ROWS else stride + ALIGNMENT


def _write_matrix(out: NDArray[Any], matrix: NDArray[Any], order: Order) -> None:
    """`out[j, i] = matrix[order[i], j]`, by the way that suits how `matrix` lies in memory."""
    rows, width = matrix.shape
    if matrix.strides[1] == matrix.itemsize:
        _transpose(out, matrix, order)
    elif matrix.strides[0] != matrix.itemsize:
        height = _stride(max(_COPIED_VALUES // width, 1))
        for top in range(0, rows, height):
            part = np.ascontiguousarray(matrix[order[top : top + height]])
            _transpose(out[:, top:], part, np.arange(len(part), dtype=np.int32))
    else:
        source = matrix, SOURCE_TYPES.index(matrix.dtype), matrix.strides[1]
        target = out.itemsize, out, out.strides[0]
        scratch = np.empty(rows, out.dtype)
        take_columns = function("take_columns")
        take_columns(*source, order, rows, width, *target, scratch)


def _transpose(out: NDArray[Any], matrix: NDArray[Any], order: Order) -> None:
    """As `_write_matrix`, where the values of a row are adjacent."""
    source = matrix, SOURCE_TYPES.index(matrix.dtype), matrix.strides[0]
    target = out.itemsize, out, out.strides[0]
    function("transpose")(*source, order, *matrix.shape, *target)
