"""The data as a linear map: column j is `(stored_j − centre_j) · scale_j`.

Centring and scaling are never carried out on the data, so sparse data stays sparse and pixels stay
bytes. The last column is the intercept's: nothing is stored for it, and its centre is −1.

A product is centred afterwards, which cancels digits where a column's centre dwarfs its spread, as
with Unix times. Such `remote` columns have their centre taken from each value first.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from msgspec import Struct
from msgspec.structs import replace
from numpy.typing import NDArray

from degas_zmq.engine.operator import Vector
from degas_zmq.glm.matrix.chunks import Chunk
from degas_zmq.glm.vectors import Indices, Mask, inner
from degas_zmq.native import function

INTERCEPT_CENTRE = -1.0
REMOTE_GROUP = 32  # remote columns that are made explicit at a time


class Scaling(Struct, frozen=True):
    """A value for each of some columns."""

    centre: Vector
    scale: Vector
    remote: Mask

    @classmethod
    def identity(cls, width: int) -> "Scaling":
        centre = np.zeros(width)
        centre[-1] = INTERCEPT_CENTRE
        return cls(centre, np.ones(width), np.zeros(width, np.bool_))

    def __getitem__(self, columns: Indices | slice) -> "Scaling":
        return Scaling(self.centre[columns], self.scale[columns], self.remote[columns])


class Design:
    """The matrix A of `k` distinct `columns`, out of `width`, on any chunk of `n` rows."""

    def __init__(
        self,
        width: int,
        columns: Indices,
        scaling: Scaling,
        places: NDArray[np.int32] | None = None,
    ) -> None:
        self.width = width
        self.columns = columns
        self.count = len(columns)
        self.scaling = scaling
        if places is None:  # `MATRIX` in kernels.h says what they are
            places = np.full(width + 1, self.count, np.int32)
            places[columns + 1] = np.arange(self.count)
        self.places = places
        self._centred = bool(scaling.centre.any())

    def __getitem__(self, chosen: Indices | slice) -> "Design":
        return Design(self.width, self.columns[chosen], self.scaling[chosen])

    def rescaled(self, **fields: Any) -> "Design":
        """The same columns with some fields of their `Scaling` replaced."""
        return Design(self.width, self.columns, replace(self.scaling, **fields), self.places)

    def shifted(self, means: Vector) -> "Design":
        """The same with `means` taken from its columns."""
        return self.rescaled(centre=self.scaling.centre + means / self.scaling.scale)

    def on(self, chunk: Chunk) -> tuple[Any, ...]:
        """The first arguments of a compiled loop; their signature is "HiJi"."""
        return chunk.handle, len(chunk.tiles), self.places, self.count

    def matvec(self, chunk: Chunk, w: Vector, offsets: Vector | None = None) -> Vector:
        """`A @ w + offsets`, of shape (n,). Zeros of `w` cost nothing."""
        stored = np.zeros(self.count + 1)
        np.multiply(w, self.scaling.scale, out=stored[:-1])
        for chosen, values in self.remote_values(chunk):
            remote = np.einsum("c,ci", stored[chosen], values)
            offsets = remote if offsets is None else offsets + remote
            stored[chosen] = 0.0
        shift = -inner(stored[:-1], self.scaling.centre) if self._centred else 0.0
        out = np.empty(chunk.rows)
        start = out if offsets is None else _of_chunk(offsets, chunk)
        function("matvec")(*self.on(chunk), stored, shift, offsets is not None, start, out)
        return out

    def rmatvec(self, chunk: Chunk, v: Vector) -> Vector:
        """`v @ A`, for `v` of shape (n,) or (vectors, n)."""
        out, totals = self.stored_sums(chunk, v)
        if self._centred:
            out -= totals * self.scaling.centre
        for chosen, values in self.remote_values(chunk):
            out[..., chosen] = np.einsum("...i,ci->...c", v, values)
        return out * self.scaling.scale

    def stored_sums(self, chunk: Chunk, v: Vector) -> tuple[Vector, Vector]:
        """`rmatvec` without centring or scaling; and the sum of each vector, in shape (..., 1)."""
        out = np.zeros((*v.shape[:-1], self.count + 1))
        vectors = 1 if v.ndim == 1 else len(v)
        function("rmatvec")(*self.on(chunk), _of_chunk(v, chunk), vectors, chunk.rows, out)
        return out[..., :-1], out[..., -1:]

    def squares(self, chunk: Chunk, h: Vector) -> Vector:
        """The diagonal of `Aᵀ diag(h) A`, for `h ≥ 0`."""
        return self.squares_and_entries(chunk, h)[0]

    def squares_and_entries(self, chunk: Chunk, h: Vector) -> tuple[Vector, Vector]:
        """`squares`, and how many values each column stores in the rows with `h > 0`."""
        centre = np.ascontiguousarray(self.scaling.centre)
        tallies = np.zeros((self.count, 3))
        function("tally_squares")(*self.on(chunk), centre, _of_chunk(h, chunk), tallies)
        squares, weight, entries = tallies.T
        if self._centred:
            # Counting tells a full column, for which the difference would leave some rounding.
            absent = np.maximum(h.sum() - weight, 0.0) * (entries < np.count_nonzero(h))
            squares = squares + centre**2 * absent
        return squares * self.scaling.scale**2, entries

    def byte_sums(self, chunk: Chunk) -> Vector:
        """`Σ stored` and `Σ stored²`, exactly, in shape (2, k). The chunk must be all bytes."""
        sums = np.zeros((2, self.count))
        function("byte_sums")(*self.on(chunk), *sums)
        return sums

    def gather(
        self, chunk: Chunk, picked: Indices, factors: Vector, out: NDArray[Any], at: int = 0
    ) -> None:
        """Set `out[c, at + i] = factors[i] · A[picked[i], c]`, for ascending rows `picked`."""
        count = len(picked)
        if out.shape[0] < self.count or at + count > out.shape[1] or len(factors) != count:
            raise ValueError(f"no room for {count} rows in a panel of shape {out.shape}")
        centre = np.ascontiguousarray(self.scaling.centre)
        scale = np.ascontiguousarray(self.scaling.scale)
        room = np.empty(count), np.empty(self.count, np.uint8)
        target = out.itemsize == 4, out, out.shape[1], at
        function("gather")(*self.on(chunk), centre, scale, picked, factors, count, *room, *target)

    def compressed(
        self, chunk: Chunk, factors: Vector, kind: type
    ) -> tuple[Indices, NDArray[np.int32], NDArray[Any]]:
        """`diag(factors) A` as the starts, rows and values of compressed columns.

        Only the remote columns are centred, and are therefore full.
        """
        factors = _of_chunk(factors, chunk)
        counts = np.zeros(self.count, np.int64)
        full = bool(factors.all())
        function("count_entries")(*self.on(chunk), factors, full, counts)
        counts[self.scaling.remote] = chunk.rows
        starts = np.append(0, np.cumsum(counts))
        rows = np.empty(starts[-1], np.int32)
        values: NDArray[Any] = np.empty(starts[-1], kind)
        scale = np.ascontiguousarray(self.scaling.scale)
        function("compress")(
            *self.on(chunk), factors, scale, starts[:-1].copy(), rows, kind is np.float32, values
        )
        for chosen, centred in self.remote_values(chunk):
            for c, column in zip(chosen.tolist(), centred, strict=True):
                rows[starts[c] : starts[c + 1]] = np.arange(chunk.rows)
                values[starts[c] : starts[c + 1]] = column * scale[c] * factors
        return starts, rows, values

    def remote_values(self, chunk: Chunk) -> Iterator[tuple[Indices, Vector]]:
        """Some remote columns' places, and their centred, unscaled values in shape (places, n)."""
        for chosen, design in self._remote_groups:
            values = np.empty((len(chosen), chunk.rows))
            design.gather(chunk, np.arange(chunk.rows), np.ones(chunk.rows), values)
            yield chosen, values

    @cached_property
    def _remote_groups(self) -> list[tuple[Indices, "Design"]]:
        remote = np.flatnonzero(self.scaling.remote)
        groups = [remote[top : top + REMOTE_GROUP] for top in range(0, len(remote), REMOTE_GROUP)]
        return [(group, self[group].rescaled(scale=np.ones(len(group)))) for group in groups]


def _of_chunk(v: Vector, chunk: Chunk) -> Vector:
    if v.shape[-1] != chunk.rows:
        raise ValueError(f"{v.shape[-1]} values for {chunk.rows} rows")
    return np.ascontiguousarray(v, np.float64)
