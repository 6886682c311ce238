"""The rows that one thread serves, with the slope and the curvature of each.

The codes are read where they are stored. Only the cell of each slab's own levels is kept beside
them, so a solve needs two numbers for each row, and no copy of the data.
"""

import numpy as np
from msgspec.structs import replace

from degas_zmq.data.slabs import CODE_TYPES, Codes
from degas_zmq.engine.operator import Vector
from degas_zmq.glm.levels.families import Family
from degas_zmq.glm.matrix.chunks import SPARSE, Chunk, KernelSlab, Tile
from degas_zmq.glm.matrix.design import Design
from degas_zmq.glm.matrix.gram import DenseGram
from degas_zmq.glm.matrix.nesting import code_blocks
from degas_zmq.glm.matrix.samples import Samples
from degas_zmq.glm.vectors import inner
from degas_zmq.native import function

ROOM_PER_LEVEL = 12  # what `levels_pass` in levels.c asks for


class Stripe:
    def __init__(
        self, samples: Samples, chunk: Chunk, families: list[Family], numbers: Design
    ) -> None:
        """`numbers` has the columns that are no levels, and the intercept."""
        self.samples = samples
        self.tiles = chunk.tiles
        self.numbers = numbers
        # A product would look up every level of a slab, so these tiles have the other blocks alone.
        self.plain = Chunk([_without_levels(tile) for tile in chunk.tiles])
        self.slopes = np.empty(chunk.rows)
        self.h = np.empty(chunk.rows)
        self._cells: list[np.ndarray] = []  # that `strips` points to
        # An array of `CodeStrip` in levels.c, of shape (tiles, families).
        self.strips = np.array([self._strips(tile, families) for tile in self.tiles], np.uint64)
        self._room = np.empty(ROOM_PER_LEVEL * max(map(len, self._cells)))
        self._sums = np.empty((max(family.cells for family in families), 2))

    def linearise(self, cell_values: Vector, number_values: Vector, caution: float) -> float:
        """Find the slopes and the curvatures at a model. Return the rows' share of its loss."""
        samples, loss, top = self.samples, 0.0, 0
        for tile, plain, strips in zip(self.tiles, self.plain.tiles, self.strips, strict=True):
            batch = samples.batch_of(Chunk([tile]))
            u = self.numbers.matvec(Chunk([plain]), number_values, batch.offsets)
            function("levels_predict")(strips, len(strips), cell_values, self._room, u)
            rows = slice(top, top + len(u))
            self.slopes[rows], self.h[rows] = samples.quadratic_model(u, batch, caution)
            loss += inner(batch.weights, samples.loss.measure(u, batch.y, batch.weights)[0])
            top = rows.stop
        return loss

    def step_and_sum(self, last: int, steps: Vector, following: int, cells: int) -> Vector:
        """Move the family `last` by its `steps`, and sum the rows by the cells of the `following`.

        The result has a slope and a curvature for each of its `cells`. The next call overwrites it.
        """
        sums = self._sums[:cells]
        sums[:] = 0.0
        tiles, families, _ = self.strips.shape
        rows = self.h, self.slopes
        function("levels_pass")(
            self.strips, tiles, families, last, following, steps, *rows, self._room, sums
        )
        return sums

    def number_gradient(self) -> Vector:
        return self.numbers.rmatvec(self.plain, self.slopes)

    def number_hessian(self) -> Vector:
        gram = DenseGram(self.numbers, self.plain.rows)
        gram.add(self.plain, self.h)
        return gram.total()

    def move_numbers(self, change: Vector) -> None:
        moved = self.numbers.matvec(self.plain, change)
        moved *= self.h
        self.slopes += moved

    def _strips(self, tile: Tile, families: list[Family]) -> list[tuple[int, ...]]:
        table, first, last = tile
        blocks = code_blocks(table.slab)
        strips: list[tuple[int, ...]] = []
        first_cell = 0
        for family in families:
            block = blocks[family.column]
            cells = family.cells_of(block.features)
            self._cells.append(cells)
            kind = SPARSE + 1 + CODE_TYPES.index(block.codes.dtype.name)
            addresses = block.codes[first:].ctypes.data, cells.ctypes.data
            strips.append((*addresses, kind, len(cells), last - first, first_cell))
            first_cell += family.cells
        return strips


def _without_levels(tile: Tile) -> Tile:
    table, first, last = tile
    blocks = [block for block in table.slab.blocks if not isinstance(block, Codes)]
    return KernelSlab(replace(table.slab, blocks=blocks)), first, last
