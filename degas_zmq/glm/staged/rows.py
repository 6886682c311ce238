"""The master's side of the `rows` stage; rows_stage.py has the mathematics.

A stage estimates the Hessian H on the working set, cuts the samples into blocks, and runs updates
until `StopRule` ends them. H and the blocks stay fixed for the stage.
"""

from itertools import count

import numpy as np

from degas_zmq.engine.operator import Blocked, Vector
from degas_zmq.engine.program import Context, Run, Stage, Steps, Updates
from degas_zmq.engine.rules import make_rule
from degas_zmq.glm.inner.triangle import Triangle
from degas_zmq.glm.objective.certificate import Point
from degas_zmq.glm.objective.problem import Problem
from degas_zmq.glm.shares import LEAST_WIDTH, Share
from degas_zmq.glm.staged.hessian import (
    FULL_POOL_EFFORT,
    LEAST_DAMPING,
    UNIT_VALUES,
    Estimate,
    regularised,
    sampled_hessian,
)
from degas_zmq.glm.staged.rows_stage import Block, BlockGradient, Minimise, OwnMetrics, RowsSetup
from degas_zmq.glm.staged.stopping import StopRule
from degas_zmq.glm.tasks import NO_ROWS, pack, sweep
from degas_zmq.glm.vectors import Indices

RELAXATION = 1.6  # λ; above 1 it lengthens the steps, and from 2 the operator is not averaged
DAMPING = 1e-6  # of H's diagonal, for collinear columns; a tenth as much after each failure
ROWS_PER_FEATURE = 4  # in a block, for its Hessian to resemble its metric
SPARSE_STEPS = 3  # of conjugate gradients; rare columns make a block's Hessian unlike its metric
UNITS_HELD = 16  # a worker may come to keep two matrices for each of so many units
MAX_EFFORT = 4  # failed stages that count, since each makes the later ones dearer
SENT_VALUES = 1 << 25  # of H, to all workers: a fifth of a second at 10 Gbit/s. More are packed
ROW_BYTES = 200  # what a worker's step holds for each row, twice over

_stage_numbers = count(1)  # workers keep matrices by them, and may serve several `Rows` in turn


class RowsOperator(Blocked):
    """The iterate is the vectors `s_i` end to end, and its summary is their sum S.

    A task carries S, its block's `s_i`, and which rows that block has.
    """

    def __init__(
        self, s: Vector, blocks: list[Block], relaxation: float, stop_rule: StopRule
    ) -> None:
        super().__init__(s.ravel(), len(s))
        self.descriptions = [pack(block) for block in blocks]
        self.stop_rule = stop_rule
        self.max_relaxation = 2 / relaxation

    def summarize(self, x: Vector) -> Vector:
        total: Vector = x.reshape(len(self.blocks), -1).sum(axis=0)
        return total

    def update_summary(self, summary: Vector, i: int, change: Vector) -> None:
        summary += change
        self.stop_rule.note(i, change)

    def read(self, x: Vector, summary: Vector, i: int) -> tuple[Vector, ...]:
        return summary, x[self.blocks[i]], *self.descriptions[i]


class Rows:
    """Runs the stages, and tries harder after one that failed."""

    name = "rows"

    def __init__(self, run: Run, blocks: int | None) -> None:
        self.run = run
        self.blocks = blocks
        self.effort = 0
        self._last: tuple[Context, int, Estimate] | None = None  # samples, effort, and their H

    def try_harder(self) -> None:
        self.effort = min(self.effort + 1, MAX_EFFORT)

    def propose(self, problem: Problem, at: Point, columns: Indices) -> Steps[Vector]:
        """Run one stage from `at`, and return new coefficients for `columns`."""
        shares = self._shares(problem, len(columns))
        own = affords_own_metrics(problem, len(columns))
        estimate = self._unchanged_hessian(problem, columns) if not own else None
        if estimate is None:
            number = next(_stage_numbers) * own
            estimate = yield from sampled_hessian(problem, at, columns, self.effort, stage=number)
        self._last = problem.samples, self.effort, estimate
        setup = self._setup(problem, at, columns, estimate, len(shares))
        blocks = _blocks(shares, estimate.pools if own else {})
        gradients = yield from _block_gradients(problem, at, columns, shares)
        parts = np.array([block.part for block in blocks])
        s = -gradients - np.outer(parts, setup.penalty.l2 * setup.start)
        stop_rule = self._stop_rule(problem, at, columns, len(blocks))
        operator = RowsOperator(s, blocks, setup.relaxation, stop_rule)
        context = setup.context(problem.samples)
        stage = Stage(
            context,
            operator,
            width=max(len(blocks), LEAST_WIDTH),
            in_turn=not self.effort or problem.division.is_spread,
            needs=[share.needs for share in shares],
        )
        x = yield Updates(stage, stop_rule.most, until=lambda: stop_rule.done)
        task = Minimise(total=operator.summarize(x))
        [(proposal,)] = yield from sweep(context, task, [NO_ROWS], (len(columns),))
        return np.asarray(proposal)

    def _unchanged_hessian(self, problem: Problem, columns: Indices) -> Estimate | None:
        """The last stage's, if summing it again would give the same: least squares has but one."""
        if self._last is None or not problem.loss.quadratic:
            return None
        samples, effort, estimate = self._last
        is_alike = samples is problem.samples and effort == self.effort and not estimate.task.stage
        return estimate if is_alike and np.array_equal(columns, estimate.task.columns) else None

    def _shares(self, problem: Problem, size: int) -> list[Share]:
        """Return the rows of each block, for a working set of `size` columns."""
        division = problem.division
        if self.blocks is not None:
            return division.shares(min(self.blocks, division.rows))
        shares = division.for_blocks(division.rows // (ROWS_PER_FEATURE * size))
        if longest := self._probe_rows(problem):
            return division.shares(max(len(shares), division.rows // longest + 1))
        return shares

    def _probe_rows(self, problem: Problem) -> int:
        """Return the most rows that a step can hold, or 0 while a usual probe will do.

        A probe may miss the few rows that have most of the curvature, and its steps then diverge.
        So after failures a step takes all of its block, and blocks are cut to fit in memory.
        """
        if self.effort < FULL_POOL_EFFORT:
            return 0
        return max(problem.division.extent.work_bytes // ROW_BYTES, 1)

    def _setup(
        self, problem: Problem, at: Point, columns: Indices, estimate: Estimate, blocks: int
    ) -> RowsSetup:
        penalty = problem.penalty[columns]
        stuck = problem.unpenalised and self.effort == MAX_EFFORT
        damping = LEAST_DAMPING if stuck else DAMPING / 10**self.effort
        H = regularised(estimate.matrix, penalty.l2, damping)
        added = estimate.raised + damping * estimate.matrix.diagonal() + penalty.l2
        triangle = None
        if self.run.workers * H.size > SENT_VALUES:
            is_exact = self.effort or estimate.task.stage  # own metrics must sum to H
            triangle = Triangle.of(H, np.float64 if is_exact else np.float32)
        return RowsSetup(
            columns=columns,
            H=H if triangle is None else None,
            triangle=triangle,
            start=at.w[columns],
            penalty=penalty,
            steps=(SPARSE_STEPS if problem.features.is_sparse(columns) else 1) + 2 * self.effort,
            probe_rows=self._probe_rows(problem),
            relaxation=RELAXATION if blocks > 1 else 1.0,
            own=OwnMetrics(estimate.task, added) if estimate.task.stage else None,
        )

    def _stop_rule(self, problem: Problem, at: Point, columns: Indices, blocks: int) -> StopRule:
        settings = self.run.settings
        step = make_rule(settings.algorithm, blocks, settings.relaxation, settings.max_delay).step
        return StopRule(
            problem, at, columns, blocks=blocks, step=step, tol=settings.tol, effort=self.effort
        )


def affords_own_metrics(problem: Problem, size: int) -> bool:
    """Say whether each unit of placement gets a Hessian of its own, of shape (size, size).

    Units are unlike each other if the source was sorted, but each costs a matrix.
    """
    division = problem.division
    if not division.is_spread:
        return False
    units = len(division.shares(1))
    matrix_bytes = 8 * size**2
    held = 2 * min(units, UNITS_HELD) * matrix_bytes
    return units * size**2 <= UNIT_VALUES and 2 * held <= division.extent.work_bytes


def _blocks(shares: list[Share], pools: dict[Share, Share]) -> list[Block]:
    """Describe each share as a `Block`, with the pool of the unit that it lies in.

    `pools` maps each unit to its pool, in the order of `shares`. It is empty if blocks share H.
    """
    rows = sum(share.rows for share in shares)
    units = iter(pools)
    unit = next(units, None)
    blocks = []
    for share in shares:
        while unit is not None and not unit.needs & share.needs:
            unit = next(units, None)
        if unit is None:
            blocks.append(Block(share, share.rows / rows))
        else:
            blocks.append(Block(share, share.rows / rows, pools[unit], unit.rows / rows))
    return blocks


def _block_gradients(
    problem: Problem, at: Point, columns: Indices, shares: list[Share]
) -> Steps[Vector]:
    """Return each block's gradient of the losses, in shape (len(shares), len(columns)).

    No sweep is needed if the one that certified `at` had the same pieces.
    """
    if len(shares) == 1:
        return at.gradient[None, columns]
    if all(share in at.by_share for share in shares):
        return np.array([at.by_share[share][:, columns].sum(axis=0) for share in shares])
    task = BlockGradient(model=at.model, columns=columns)
    results = yield from sweep(problem.samples, task, shares, (len(columns),))
    return np.array([gradient for (gradient,) in results])
