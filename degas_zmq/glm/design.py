"""The data as a linear map: column j is `(stored_j − centre_j) · scale_j`.

Centring and scaling are never carried out on the data, so sparse data stays sparse and pixels stay
bytes. The last column is the intercept's. `columns` are int64 indices; `rows` is a slice.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from degas_zmq.data.store import KINDS, Store
from degas_zmq.engine.operator import Vector
from degas_zmq.native import function

Indices = NDArray[np.int64]
ALL = slice(None)
GRAM_VALUES = 1 << 20  # gathered at a time for BLAS
DENSE_SHARE = 0.15  # sparse columns fuller than this go through BLAS too


def inner(a: Vector, b: Vector) -> float:
    """A dot product that wakes no BLAS threads, which would spin on the workers' cores."""
    return float(np.einsum("i,i", a, b))


class Design:
    def __init__(self, store: Store, centre: Vector | None = None, scale: Vector | None = None):
        self.store = store
        self.samples, self.width = store.layout.samples, store.layout.width
        self.centre = np.zeros(self.width) if centre is None else centre
        self.scale = np.ones(self.width) if scale is None else scale
        self.everything: Indices = np.arange(self.width)
        sparse = (store.rows, store.starts) if store.sparse else (store.values, store.values)
        pointers = [array.ctypes.data for array in (store.values, *sparse)]
        layout = [KINDS.index(store.layout.kind), self.samples, store.layout.entries]
        self.handle = np.array(layout + pointers, np.uint64)  # `Matrix` in kernels.h
        self._matvec = function("glm", "matvec", "ppipiip:v")
        self._rmatvec = function("glm", "rmatvec", "ppipiiip:v")

    def shifted(self, columns: Indices, means: Vector) -> "Design":
        """The same with `means` taken from `columns`."""
        centre = self.centre.copy()
        centre[columns] += means / self.scale[columns]
        return Design(self.store, centre, self.scale)

    def matvec(self, columns: Indices, w: Vector, rows: slice = ALL) -> Vector:
        """`A[rows, columns] @ w`. Zeros of `w` cost nothing."""
        first, last, _ = rows.indices(self.samples)
        stored = w * self.scale[columns]
        out = np.full(last - first, -inner(stored, self.centre[columns]))
        self._matvec(self.handle, _plain(columns), len(columns), stored, first, last, out)
        return out

    def rmatvec(self, columns: Indices, v: Vector, rows: slice = ALL) -> Vector:
        """`v @ A[rows, columns]`, for one vector `v` or a row of `v` at a time."""
        first, last, v = self._aligned(v, rows)
        out = np.empty((*v.shape[:-1], len(columns)))
        vectors = 1 if v.ndim == 1 else len(v)
        self._rmatvec(self.handle, _plain(columns), len(columns), v, vectors, first, last, out)
        out -= v.sum(axis=-1, keepdims=True) * self.centre[columns]
        out *= self.scale[columns]
        return out

    def squares(self, columns: Indices, h: Vector, rows: slice = ALL) -> Vector:
        """The diagonal of `gram`."""
        first, last, h = self._aligned(h, rows)
        out = np.empty(len(columns))
        function("glm", "squares", "ppippiip:v")(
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
            return self._sparse_gram(columns, h, first, last) * np.outer(scale, scale)
        used = np.flatnonzero(h)
        count, height = len(columns), max(GRAM_VALUES // max(len(columns), 1), 1024)
        kind = np.float64 if norms is None else np.float32
        room: NDArray[Any] = np.empty(count * min(height, len(used)), kind)
        fixed = (columns, count, self.centre[columns], scale if norms is None else scale / norms)
        gather, total = function("glm", "gather", "ppippppipip:v"), np.zeros((count, count))
        for top in range(0, len(used), height):
            picked = used[top : top + height]
            part = room[: count * len(picked)].reshape(count, len(picked))
            chosen = (picked + first, np.sqrt(h[picked]), len(picked), np.empty(len(picked)))
            gather(self.handle, *fixed, *chosen, norms is not None, part)
            total += part @ part.T
        return total if norms is None else total * np.outer(norms, norms)

    def entries(self, columns: Indices) -> Indices:
        """The number of values stored for each column."""
        if self.store.sparse:
            return self.store.starts[columns + 1] - self.store.starts[columns]
        return np.full(len(columns), self.samples)

    def is_sparse(self, columns: Indices) -> bool:
        return bool(self.entries(columns).sum() < DENSE_SHARE * len(columns) * self.samples)

    def _aligned(self, v: Vector, rows: slice) -> tuple[int, int, Vector]:
        first, last, _ = rows.indices(self.samples)
        if v.shape[-1] != last - first:
            raise ValueError(f"{v.shape[-1]} values for {last - first} rows")
        return first, last, np.ascontiguousarray(v, np.float64)

    def _sparse_gram(self, columns: Indices, h: Vector, first: int, last: int) -> Vector:
        count = len(columns)
        gram = np.zeros((count, count))
        compiled = function("glm", "sparse_gram", "ppipiip:i")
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
