"""A worker's side of the `columns` stage: blocks of features on a quadratic model of the loss.

The model is fixed for the stage. A worker minimises it over its block, with the curvature
multiplied by σ; that is averaged for σ > m/2, and usually converges for much less. A block of the
iterate is its coefficients, and whether their solve was cut short. With several blocks it also has
their share of the change in the predictions, so that the master keeps those current without the
data. The intercept is eliminated by centring the columns in the model's own weights.
"""

from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from msgspec.structs import replace

from degas_zmq.engine.messages import Arrays
from degas_zmq.engine.operator import Vector
from degas_zmq.glm.inner.conjugate import Conjugate
from degas_zmq.glm.inner.descent import Descent
from degas_zmq.glm.matrix.samples import Samples
from degas_zmq.glm.objective.penalty import Penalty
from degas_zmq.glm.shares import Share
from degas_zmq.glm.staged.model_rows import Gathered, InPlace
from degas_zmq.glm.tasks import Host, Setup, SweepTask
from degas_zmq.glm.vectors import Indices, inner


class BlockedSetup(Setup):
    """A quadratic model of the loss in some columns, which are cut into blocks."""

    columns: Indices
    start: Vector
    gradient: Vector
    penalty: Penalty
    rows: InPlace | Gathered
    ridge: Vector | None  # curvature added to a sample's, as a multiple of the rows' mean
    blocks: int
    sigma: float  # multiplies a block's curvature
    passes: int  # the most in one solve
    enough: float  # a solve ends when a pass gains this share of what its first gained

    def places(self, block: int) -> Indices | slice:
        """Return the block's places in `columns`: here every m-th, from the block's number."""
        return slice(block, None, self.blocks)


class ColumnsSetup(BlockedSetup):
    """Its columns leave out the intercept's."""

    kind: ClassVar[str] = "columns"
    intercept_slope: float
    rough: bool  # whether it may work in float32
    may_use_kernel: bool  # see inner/kernel.py

    def build(self, parent: Any) -> "ColumnsStage":
        return ColumnsStage(self, parent)


class Solve(SweepTask):
    """A block's minimiser, as an update would compute it, in this stage or a coupled one."""

    operation: ClassVar[str] = "solve"
    block: int
    moved: Vector
    w: Vector

    def run(self, host: Any, share: Share) -> Arrays:
        return (host.solve(self.block, self.moved, self.w),)


class Finish(SweepTask):
    """The intercept's step that goes with the coefficients `w`, and the model's change of loss."""

    operation: ClassVar[str] = "finish"
    w: Vector

    def run(self, host: "ColumnsStage", share: Share) -> Arrays:
        return (host.finish(self.w),)


class SolveWhole(SweepTask):
    """All of a stage that has one block: its coefficients, `Finish`, and `cut_short`."""

    operation: ClassVar[str] = "solve-whole"
    setup: ColumnsSetup

    def run(self, host: Samples, share: Share) -> Arrays:
        stage = ColumnsStage(self.setup, host)
        w = stage.solve(0, np.empty(0), self.setup.start)
        return w, np.append(stage.finish(w), stage.solvers[0].cut_short)


class ColumnsStage(Host):
    def __init__(self, setup: ColumnsSetup, samples: Samples) -> None:
        self.setup = setup
        self.intercept = samples.intercept
        self.chunk, self.h = setup.rows.load(samples, setup.columns)
        if not self.h.any():  # a sample may miss every row that has a weight
            self.h = np.full(self.chunk.rows, samples.loss.max_curvature / self.chunk.rows)
        self.mass = float(self.h.sum())
        self.centred = samples.design(setup.columns)
        scaling = self.centred.scaling
        self.design = self.centred.rescaled(centre=scaling.centre * scaling.remote)
        uncentring = scaling.centre * scaling.scale * ~scaling.remote
        self.gradient = setup.gradient + uncentring * setup.intercept_slope
        self.penalty = setup.penalty
        if setup.ridge is not None:  # ½·ridge·(w − start)², as an L2 term and a slope
            self.penalty = replace(self.penalty, l2=self.penalty.l2 + self.mass * setup.ridge)
            self.gradient -= self.mass * setup.ridge * setup.start
        self.solvers: dict[int, Descent | Conjugate] = {}
        self.lone: Vector | None = None  # the answer, where one block has everything

    def update(self, block: int, arrays: Arrays) -> Arrays:
        moved, w = arrays[0], arrays[1][:-1]
        w = self.solve(block, moved, w)
        solver = self.solvers[block]
        if self.setup.blocks > 1:
            change = w - self.setup.start[block :: self.setup.blocks]
            moved = solver.design.matvec(self.chunk, change)
            moved -= self.intercept * inner(self.h, moved) / self.mass
        return (np.concatenate([w, [solver.cut_short], moved]),)

    def finish(self, w: Vector) -> Vector:
        setup, h = self.setup, self.h
        change = w - setup.start
        moved = self.centred.matvec(self.chunk, change)
        step = -(setup.intercept_slope + inner(h, moved)) / self.mass if self.intercept else 0.0
        linear = inner(setup.gradient, change) + setup.intercept_slope * step
        return np.array([step, linear + inner(h, (moved + step) ** 2) / 2])

    def solve(self, block: int, moved: Vector, w: Vector) -> Vector:
        """From `w`, where all blocks together have `moved` the predictions."""
        setup = self.setup
        own = slice(block, None, setup.blocks)
        if block not in self.solvers:
            self.solvers[block] = self._solver(own)
        solver = self.solvers[block]
        slope = self.gradient[own] - solver.means * setup.intercept_slope
        if setup.blocks > 1:
            slope += solver.design.rmatvec(self.chunk, self.h * moved)  # `moved` is centred
            return solver.minimise(slope, w, setup.passes, setup.enough)
        if self.lone is None:
            self.lone = solver.minimise(slope, setup.start, setup.passes, setup.enough)
        return self.lone

    @cached_property
    def lone_descent(self) -> Descent:
        """The descent on all columns, begun, for split.py to steer."""
        descent = self._solver(slice(None))
        assert isinstance(descent, Descent)
        descent.begin(self.gradient - descent.means * self.setup.intercept_slope, self.setup.start)
        return descent

    def _solver(self, own: slice) -> Descent | Conjugate:
        setup = self.setup
        penalty = self.penalty[own]
        design = self.design if setup.blocks == 1 else self.design[own]
        model = design, self.chunk, setup.sigma * self.h, penalty
        if penalty.smooth:
            return Conjugate(*model, intercept=self.intercept, may_use_kernel=setup.may_use_kernel)
        return Descent(*model, intercept=self.intercept, rough=setup.rough)
