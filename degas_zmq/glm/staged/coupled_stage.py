"""A worker's side of the `columns` stage, for groups of coefficients or for several outputs.

The operator is that of columns_stage.py. But no block splits a group or a feature's outputs, the
intercepts are coordinates like any other, and a block is solved by accelerated gradient steps.
"""

from typing import Any, ClassVar

import numpy as np

from degas_zmq.engine.messages import Arrays
from degas_zmq.engine.operator import Vector
from degas_zmq.glm.inner.accelerated import Accelerated
from degas_zmq.glm.matrix.design import Design
from degas_zmq.glm.matrix.samples import Samples
from degas_zmq.glm.staged.columns_stage import BlockedSetup
from degas_zmq.glm.tasks import Host
from degas_zmq.glm.vectors import Indices

LEAST_DIAGONAL = 1e-100  # for a column that no row of some curvature has


class CoupledSetup(BlockedSetup):
    kind: ClassVar[str] = "coupled"
    owners: Indices  # the block of each column

    def places(self, block: int) -> Indices:
        return np.flatnonzero(self.owners == block)

    def build(self, parent: Any) -> "CoupledStage":
        return CoupledStage(self, parent)


class CoupledStage(Host):
    """Solves blocks of the stage's quadratic model, and keeps each block's solver."""

    def __init__(self, setup: CoupledSetup, samples: Samples) -> None:
        self.setup = setup
        self.samples = samples
        self.loss = samples.loss
        self.chunk, self.h = setup.rows.load(samples, setup.columns)
        self.diagonal = self.loss.diagonal(self.h)
        ridge = np.zeros(len(setup.columns)) if setup.ridge is None else setup.ridge
        self.ridge = ridge * self.diagonal.sum() / self.loss.outputs
        self.places = [setup.places(block) for block in range(setup.blocks)]
        self.solvers: dict[int, tuple[Design, Accelerated]] = {}

    def update(self, block: int, arrays: Arrays) -> Arrays:
        """Return the block's coefficients, a flag for a solve cut short, and `A_i (w − start)`.

        A stage with one block needs no predictions, so there the last part is empty.
        """
        moved = arrays[0]
        w = arrays[1][:-1]  # without the flag
        w = self.solve(block, moved, w)
        design, solver = self.solvers[block]
        if self.setup.blocks > 1:
            moved = design.matvec(self.chunk, w - self.setup.start[self.places[block]]).ravel()
        return (np.concatenate([w, [solver.cut_short], moved]),)

    def solve(self, block: int, moved: Vector, w: Vector) -> Vector:
        """Return the block's minimiser, starting from its coefficients w.

        `moved` is the change that all blocks together have made to the predictions, flattened.
        """
        setup, own = self.setup, self.places[block]
        if block not in self.solvers:
            self.solvers[block] = self._solver(own)
        design, solver = self.solvers[block]
        if setup.blocks == 1:
            return solver.minimise(setup.gradient, setup.start, setup.passes, setup.enough)
        slopes = self.loss.times(self.h, moved.reshape(self.h.shape))
        slope = setup.gradient[own] + design.rmatvec(self.chunk, slopes)
        return solver.minimise(slope, w, setup.passes, setup.enough)

    def _solver(self, own: Indices) -> tuple[Design, Accelerated]:
        """Return the design A of the places `own`, and a solver for `σ·Aᵀ h A + diag(ridge)`."""
        design = self.samples.design(self.setup.columns[own])
        chunk = self.chunk
        sigma = self.setup.sigma
        ridge = self.ridge[own]

        def product(step: Vector) -> Vector:
            slopes = self.loss.times(self.h, design.matvec(chunk, step))
            return np.asarray(sigma * design.rmatvec(chunk, slopes) + ridge * step)

        diagonal = np.maximum(sigma * design.squares(chunk, self.diagonal) + ridge, LEAST_DIAGONAL)
        return design, Accelerated(product, diagonal, self.setup.penalty[own])
