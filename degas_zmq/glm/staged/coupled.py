"""The master's side of the `columns` stage, for groups of coefficients or for several outputs.

It deals the working set into blocks that split no group and no feature, and runs the updates. A
stage on a sample of the rows has one block. coupled_stage.py has the workers' side.
"""

import numpy as np

from degas_zmq.engine.operator import Vector
from degas_zmq.engine.program import Stage, Steps, Updates
from degas_zmq.glm.objective.certificate import Point
from degas_zmq.glm.objective.problem import Problem
from degas_zmq.glm.staged.columns import (
    EPOCHS,
    ITERATE_BYTES,
    LONE_PASSES,
    Columns,
    ColumnsOperator,
)
from degas_zmq.glm.staged.coupled_stage import CoupledSetup, Solve
from degas_zmq.glm.staged.model_rows import model_rows
from degas_zmq.glm.tasks import sweep
from degas_zmq.glm.vectors import Indices

ENOUGH = 1e-4  # a solve ends when a step's squared length is this share of its first's
PASSES = 30  # for each update; a gradient step gains less than a pass of coordinate descent


class Coupled(Columns):
    def propose(self, problem: Problem, at: Point, columns: Indices) -> Steps[Vector]:
        """Return new coefficients for `columns`, from a quadratic model of the loss at `at`."""
        self.stages += 1
        rows = yield from model_rows(problem, at, columns, self.stages)
        is_sample = rows.scale > 1
        owners = _owners(problem, columns, 1 if is_sample else self._wanted(problem, columns))
        m = int(owners.max()) + 1
        ridge = np.zeros(len(columns))
        if is_sample:
            ridge += self._ridge(problem, at, columns, rows.scale)
        # Blocks that move at once overshoot, unless their curvature is multiplied by σ.
        in_flight = min(self.run.workers, m)
        sigma = min(max(2**self.effort * in_flight / 2, 1.0), m)
        setup = CoupledSetup(
            columns=columns,
            owners=owners,
            start=at.w[columns],
            gradient=at.gradient[columns],
            penalty=problem.penalty[columns],
            rows=rows,
            ridge=ridge,
            blocks=m,
            sigma=sigma,
            passes=(PASSES if m > 1 else LONE_PASSES) * 2**self.effort,
            enough=ENOUGH / 10**self.effort,
        )
        proposal = yield from self._update(problem, setup)
        self.sampled = (columns, proposal) if is_sample else None
        return proposal

    def _wanted(self, problem: Problem, columns: Indices) -> int:
        """Return the number of blocks, limited by the master's room for their predictions."""
        division = problem.division
        block_bytes = ITERATE_BYTES * division.rows * problem.loss.outputs
        room = division.extent.work_bytes // block_bytes
        return max(min(self._block_count(problem, columns), room), 1)

    def _update(self, problem: Problem, setup: CoupledSetup) -> Steps[Vector]:
        """Run the stage's updates, and return the coefficients in the order of `setup.columns`."""
        m = setup.blocks
        needs = setup.rows.needs
        settings = self.run.settings
        context = setup.context(problem.samples)
        places = [np.flatnonzero(setup.owners == block) for block in range(m)]
        predictions = problem.division.rows * problem.loss.outputs if m > 1 else 0
        operator = ColumnsOperator(
            [np.append(setup.start[own], 0.0) for own in places], predictions
        )
        width = self._width(setup.rows, m)
        stage = Stage(context, operator, width=width, needs=[needs.needs] * m)
        x = yield Updates(stage, EPOCHS * m * 2**self.effort if m > 1 else 1)
        self.cut_short = m > 1 or bool(x[-1])
        w = np.empty(len(setup.columns))
        for block, own in enumerate(places):
            w[own] = operator.own(x, block)[:-1]
        if settings.mixes_old_values:
            # These rules mix old values in, which blurs zeros and overshoots bounds.
            moved = operator.summarize(x)
            tasks = [Solve(block=i, moved=moved, w=w[own]) for i, own in enumerate(places)]
            sizes: list[tuple[int, ...]] = [task.w.shape for task in tasks]
            results = yield from sweep(context, tasks, [needs] * m, sizes)
            for own, (exact,) in zip(places, results, strict=True):
                w[own] = setup.penalty[own].sharpened(w[own], exact)
        return w


def _owners(problem: Problem, columns: Indices, blocks: int) -> Indices:
    """Return the block of each of `columns`, a number below `blocks`.

    Groups, or else features, are sorted by their stored entries and dealt in turn.
    """
    groups = problem.penalty.groups
    labels = columns // problem.loss.outputs if groups is None else groups[columns]
    _, units = np.unique(labels, return_inverse=True)
    costs = np.bincount(units, problem.features.entries[columns])
    ranks = np.argsort(np.argsort(-costs, kind="stable"))
    return np.asarray(ranks[units] % blocks)
