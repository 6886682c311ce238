"""The data as a linear map: column j is `(stored_j − centre_j) · scale_j`.

Centring and scaling are never carried out on the data, so sparse data stays sparse and pixels stay
bytes. The last column is the intercept's. `columns` are int64 indices; `rows` is a slice.

A product is centred afterwards, which cancels digits where a column's centre dwarfs its spread, as
with Unix times. Such `offset` columns have their centre taken from each value first.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from degas_zmq.data.store import KINDS, Store
from degas_zmq.engine.operator import Vector
from degas_zmq.native import function

Indices = NDArray[np.int64]
ALL = slice(None)
GRAM_VALUES = 1 << 20  # gathered at a time for BLAS
BYTE_ROWS = 1 << 10  # 128² times this many is 2²⁴, where float32 stops counting exactly
DENSE_SHARE = 0.15  # sparse columns fuller than this go through BLAS too


def inner(a: Vector, b: Vector) -> float:
    """A dot product that wakes no BLAS threads, which would spin on the workers' cores."""
    return float(np.einsum("i,i", a, b))


class Design:
    def __init__(
        self,
        store: Store,
        centre: Vector | None = None,
        scale: Vector | None = None,
        offset: NDArray[np.bool_] | None = None,
    ) -> None:
        self.store = store
        self.samples, self.width = store.layout.samples, store.layout.width
        self.centre = np.zeros(self.width) if centre is None else centre
        self.scale = np.ones(self.width) if scale is None else scale
        self.offset = offset if offset is not None and offset.any() else None
        self.everything: Indices = np.arange(self.width)
        sparse = (store.rows, store.starts) if store.sparse else (store.values, store.values)
        pointers = [array.ctypes.data for array in (store.values, *sparse)]
        layout = [KINDS.index(store.layout.kind), self.samples, store.layout.entries]
        self.handle = np.array(layout + pointers, np.uint64)  # `Matrix` in kernels.h
        self._matvec = function("glm", "matvec", "HIiDiiD:v")
        self._rmatvec = function("glm", "rmatvec", "HIiDiiiD:v")

    def shifted(self, columns: Indices, means: Vector) -> "Design":
        """The same with `means` taken from `columns`."""
        centre = self.centre.copy()
        centre[columns] += means / self.scale[columns]
        return Design(self.store, centre, self.scale, self.offset)

    def uncentred(self) -> "Design":
        """The same with only the offset columns centred."""
        centre = None if self.offset is None else self.centre * self.offset
        return Design(self.store, centre, self.scale, self.offset)

    def matvec(self, columns: Indices, w: Vector, rows: slice = ALL) -> Vector:
        """`A[rows, columns] @ w`. Zeros of `w` cost nothing."""
        first, last, _ = rows.indices(self.samples)
        stored = w * self.scale[columns]
        out = np.zeros(last - first)
        for place, values in self._offset_columns(columns, first, last):
            out += stored[place] * values
            stored[place] = 0.0
        out -= inner(stored, self.centre[columns])
        self._matvec(self.handle, _plain(columns), len(columns), stored, first, last, out)
        return out

    def rmatvec(self, columns: Indices, v: Vector, rows: slice = ALL) -> Vector:
        """`v @ A[rows, columns]`, for one vector `v` or a row of `v` at a time."""
        first, last, v = self._aligned(v, rows)
        out = np.empty((*v.shape[:-1], len(columns)))
        vectors = 1 if v.ndim == 1 else len(v)
        self._rmatvec(self.handle, _plain(columns), len(columns), v, vectors, first, last, out)
        if (centre := self.centre[columns]).any():
            out -= v.sum(axis=-1, keepdims=True) * centre
        for place, values in self._offset_columns(columns, first, last):
            out[..., place] = np.einsum("...i,i", v, values)
        out *= self.scale[columns]
        return out

    def squares(self, columns: Indices, h: Vector, rows: slice = ALL) -> Vector:
        """The diagonal of `gram`."""
        first, last, h = self._aligned(h, rows)
        out = np.empty(len(columns))
        function("glm", "squares", "HIiDDiiD:v")(
            self.handle, _plain(columns), len(columns), self.centre[columns], h, first, last, out
        )
        return out * self.scale[columns] ** 2

    def gram(
        self, columns: Indices, h: Vector, rows: slice = ALL, norms: Vector | None = None
    ) -> Vector:
        """`Aᵀ diag(h) A` on `rows` and `columns`, for `h ≥ 0`. Zeros of `h` cost nothing.

        Given the columns' rough `norms` in h, which keep it in range, BLAS works in float32.
        """
        first, last, h = self._aligned(h, rows)
        columns, scale = _plain(columns), self.scale[columns]
        if self.is_sparse(columns):
            gram = self._sparse_gram(columns, h, first, last) * np.outer(scale, scale)
            for place, values in self._offset_columns(columns, first, last):
                gram[place] = gram[:, place] = (
                    self.rmatvec(columns, h * values, rows) * scale[place]
                )
            return gram
        used = np.flatnonzero(h)
        h, centre = h[used], self.centre[columns]
        if self.store.layout.kind == "uint8" and h.size and h.min() == h.max():
            return self._byte_gram(columns, used + first) * (float(h[0]) * np.outer(scale, scale))
        height = max(GRAM_VALUES // max(len(columns), 1), BYTE_ROWS)
        if norms is None:
            return self._products(columns, centre, scale, used + first, h, height, np.float64)
        rough = self._products(columns, centre, scale / norms, used + first, h, height, np.float32)
        return rough * np.outer(norms, norms)

    def entries(self, columns: Indices) -> Indices:
        """The number of values stored for each column."""
        if self.store.sparse:
            return self.store.starts[columns + 1] - self.store.starts[columns]
        return np.full(len(columns), self.samples)

    def is_sparse(self, columns: Indices) -> bool:
        return bool(self.entries(columns).sum() < DENSE_SHARE * len(columns) * self.samples)

    def _offset_columns(
        self, columns: Indices, first: int, last: int
    ) -> Iterator[tuple[int, Vector]]:
        """The place of each offset column in `columns`, and its centred, unscaled values."""
        if self.offset is None:
            return
        for place in np.flatnonzero(self.offset[columns]).tolist():
            values = np.full(last - first, -self.centre[columns[place]])
            self._matvec(self.handle, _plain(columns[[place]]), 1, np.ones(1), first, last, values)
            yield place, values

    def _aligned(self, v: Vector, rows: slice) -> tuple[int, int, Vector]:
        first, last, _ = rows.indices(self.samples)
        if v.shape[-1] != last - first:
            raise ValueError(f"{v.shape[-1]} values for {last - first} rows")
        return first, last, np.ascontiguousarray(v, np.float64)

    def _products(
        self,
        columns: Indices,
        centre: Vector,
        unit: Vector,
        used: Indices,
        h: Vector,
        height: int,
        kind: type,
    ) -> Vector:
        """BᵀB for `B = √h (stored − centre) unit` on the rows `used`, `height` rows at a time."""
        count, gather = len(columns), function("glm", "gather", "HIiDDIDiDiF:v")
        room: NDArray[Any] = np.empty(count * min(height, len(used)), kind)
        total = np.zeros((count, count))
        for top in range(0, len(used), height):
            picked, root = used[top : top + height], np.sqrt(h[top : top + height])
            part = room[: count * len(picked)].reshape(count, len(picked))
            chosen = (picked, root, len(picked), np.empty(len(picked)))
            gather(self.handle, columns, count, centre, unit, *chosen, kind is np.float32, part)
            total += part @ part.T
        return total

    def _byte_gram(self, columns: Indices, used: Indices) -> Vector:
        """Unweighted, and exact at float32's speed: bytes less 128 sum without rounding."""
        middle, ones = np.append(np.full(len(columns), 128.0), 0.0), np.ones(len(columns) + 1)
        padded = np.append(columns, self.width - 1)  # the column of ones gives the sums
        raw = self._products(padded, middle, ones, used, np.ones(len(used)), BYTE_ROWS, np.float32)
        # The whole part of the centre goes first, in integers, so that nothing cancels.
        offset = np.append(self.centre[columns] - 128, 0.0)
        for shift in np.round(offset), offset - np.round(offset):
            moved = np.outer(shift, raw[-1] - len(used) * shift / 2)
            raw -= moved + moved.T
        return raw[:-1, :-1]

    def _sparse_gram(self, columns: Indices, h: Vector, first: int, last: int) -> Vector:
        count = len(columns)
        gram = np.zeros((count, count))
        compiled = function("glm", "sparse_gram", "HIiDiiD:i")
        if compiled(self.handle, columns, count, h, first, last, gram):
            raise MemoryError
        gram += np.triu(gram, 1).T
        centre = self.centre[columns]
        if centre.any():
            sums = np.empty(count)
            self._rmatvec(self.handle, columns, count, h, 1, first, last, sums)
            shift = np.outer(centre, sums - h.sum() * centre / 2)
            rounding = 1e-13 * gram.diagonal()  # what the subtraction may lose
            gram -= shift + shift.T
            gram[np.diag_indices(count)] += rounding
        return gram


def _plain(columns: Indices) -> Indices:
    return np.ascontiguousarray(columns, np.int64)
