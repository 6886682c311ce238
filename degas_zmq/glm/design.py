"""The data as a linear map: column j is `(stored_j − centre_j) · scale_j`.

Centring and scaling are never carried out on the data, so sparse data stays sparse and pixels stay
bytes. The last column is the intercept's. `columns` are int64 indices; `rows` is a slice.
"""

import numpy as np
from numpy.typing import NDArray

from degas_zmq.data.store import KINDS, Store
from degas_zmq.engine.operator import Vector
from degas_zmq.native import function

Indices = NDArray[np.int64]
ALL = slice(None)
GRAM_VALUES = 1 << 19  # gathered at a time for BLAS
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

    def gram(self, columns: Indices, h: Vector, rows: slice = ALL) -> Vector:
        """`Aᵀ diag(h) A` on `rows` and `columns`, for `h ≥ 0`. Zeros of `h` cost nothing."""
        first, last, h = self._aligned(h, rows)
        scale = self.scale[columns]
        if self.is_sparse(columns):
            return self._sparse_gram(_plain(columns), h, first, last) * np.outer(scale, scale)
        used = np.flatnonzero(h)
        height = max(GRAM_VALUES // max(len(columns), 1), 1024)
        total = np.zeros((len(columns), len(columns)))
        for top in range(0, len(used), height):
            picked = used[top : top + height]
            part = self._gather(_plain(columns), picked + first, np.sqrt(h[picked]))
            total += part @ part.T
        total *= np.outer(scale, scale)
        return total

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

    def _gather(self, columns: Indices, picked: Indices, root: Vector) -> Vector:
        out = np.empty((len(columns), len(picked)))
        function("glm", "gather", "ppipppip:v")(
            self.handle, columns, len(columns), self.centre[columns], picked, root, len(picked), out
        )
        return out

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
