"""The Gram matrix `Aᵀ diag(h) A` of a design, summed over chunks. Zeros of `h` cost nothing."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from degas_zmq.engine.operator import Vector
from degas_zmq.glm.matrix.chunks import Chunk
from degas_zmq.glm.matrix.design import Design
from degas_zmq.glm.vectors import Indices
from degas_zmq.native import function

PANEL_VALUES = 1 << 20  # gathered at a time for BLAS
LEAST_PANEL_ROWS = 1 << 10  # with fewer, adding up the panels' products costs more than making them
BYTE_TILE = 12  # byte_gram.c wants a multiple of so many columns
SUBTRACTION_ERROR = 1e-13  # the share of a diagonal entry that centring afterwards may lose


class Panel:
    """Sums `BᵀB` over the rows of B, which it collects until BLAS has enough to be quick."""

    def __init__(self, design: Design, height: int, kind: type) -> None:
        self.design = design
        self.room: NDArray[Any] = np.empty((design.count, height), kind)
        self.filled = 0
        self.total: Vector | None = None

    def add(self, chunk: Chunk, picked: Indices, factors: Vector) -> None:
        height = self.room.shape[1]
        top = 0
        while top < len(picked):
            rows = slice(top, top + height - self.filled)
            self.design.gather(chunk, picked[rows], factors[rows], self.room, self.filled)
            self.filled += len(picked[rows])
            top = rows.stop
            if self.filled == height:
                self.flush()

    def flush(self) -> Vector:
        """The sum so far."""
        part = self.room[:, : self.filled]
        if self.total is None:
            self.total = np.asarray(part @ part.T, np.float64)
        elif self.filled:
            self.total += part @ part.T
        self.filled = 0
        return self.total


class DenseGram:
    """By BLAS. Given the columns' rough `norms`, which keep it in range, it works in float32."""

    def __init__(self, design: Design, rows: float, norms: Vector | None = None) -> None:
        """About `rows` rows will count."""
        self.design = design
        self.norms = norms
        most = max(PANEL_VALUES // max(design.count, 1), LEAST_PANEL_ROWS)
        self.height = min(most, int(1.1 * rows) + 16)
        self.weighted: Panel | None = None
        self.bytes: Vector | None = None  # the sums of byte_gram.c, of the rows whose h is `level`
        self.level = 0.0

    def add(self, chunk: Chunk, h: Vector) -> None:
        picked = np.flatnonzero(h)
        h = h[picked]
        if not picked.size:
            return
        level = self.level or h[0]
        if chunk.all_bytes and (h == level).all():
            self.level = level
            self._add_bytes(chunk, picked)
        else:
            self._weighted_panel().add(chunk, picked, np.sqrt(h))

    def total(self) -> Vector:
        if self.bytes is not None and self.weighted is None:
            return self._of_bytes(self.bytes)
        gram = self._weighted_panel().flush()
        if self.norms is not None:
            gram *= np.outer(self.norms, self.norms)
        return gram if self.bytes is None else gram + self._of_bytes(self.bytes)

    def _weighted_panel(self) -> Panel:
        if self.weighted is None:
            design, kind = self.design, np.float64 if self.norms is None else np.float32
            if self.norms is not None:
                design = design.rescaled(scale=design.scaling.scale / self.norms)
            self.weighted = Panel(design, self.height, kind)
        return self.weighted

    def _add_bytes(self, chunk: Chunk, picked: Indices) -> None:
        size = (self.design.count // BYTE_TILE + 1) * BYTE_TILE
        if self.bytes is None:
            self.bytes = np.zeros((size, size))
        add = function("byte_gram")
        if add(*self.design.on(chunk), picked, len(picked), size, self.bytes):
            raise MemoryError

    def _of_bytes(self, sums: Vector) -> Vector:
        """The whole part of the centre goes first, in integers, so that nothing cancels."""
        scaling, count = self.design.scaling, self.design.count
        lower = np.tril(sums[: count + 1, : count + 1])
        raw = lower + np.tril(lower, -1).T
        offset = np.append(scaling.centre, 0.0)
        for shift in np.round(offset), offset - np.round(offset):
            moved = np.outer(shift, raw[-1] - raw[-1, -1] * shift / 2)
            raw -= moved + moved.T
        return raw[:-1, :-1] * (self.level * np.outer(scaling.scale, scaling.scale))


class SparseGram:
    """From the stored entries alone, and centred afterwards."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self.half = np.zeros((design.count, design.count))
        self.sums = np.zeros(design.count)
        self.mass = 0.0
        self.remote = np.flatnonzero(design.scaling.remote)
        self.remote_rows = np.zeros((len(self.remote), design.count))

    def add(self, chunk: Chunk, h: Vector) -> None:
        design = self.design
        if function("sparse_gram")(*design.on(chunk), h, self.half):
            raise MemoryError
        sums, (mass,) = design.stored_sums(chunk, h)
        self.sums += sums
        self.mass += mass
        for chosen, values in design.remote_values(chunk):
            products = design.rmatvec(chunk, h * values) * design.scaling.scale[chosen, None]
            self.remote_rows[np.searchsorted(self.remote, chosen)] += products

    def total(self) -> Vector:
        scaling = self.design.scaling
        diagonal = np.diag_indices(self.design.count)
        half = self.half
        half[diagonal] *= (1 + SUBTRACTION_ERROR * (scaling.centre != 0)) / 2
        half -= np.outer(scaling.centre, self.sums - self.mass * scaling.centre / 2)
        half *= scaling.scale
        half *= scaling.scale[:, None]
        gram: Vector = half + half.T
        gram[self.remote] = self.remote_rows
        gram[:, self.remote] = self.remote_rows.T
        return gram


def new_gram(
    design: Design, rows: float, *, sparse: bool, norms: Vector | None = None
) -> DenseGram | SparseGram:
    return SparseGram(design) if sparse else DenseGram(design, rows, norms)
