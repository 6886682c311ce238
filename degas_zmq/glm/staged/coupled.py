"""The master's side of the `columns` stage for coupled coordinates; see coupled_stage.py."""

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
from degas_zmq.glm.staged.curvature import model_rows
from degas_zmq.glm.tasks import sweep
from degas_zmq.glm.vectors import Indices

ENOUGH = 1e-4  # a solve ends when a step's squared length is this share of its first's
PASSES = 30  # for each update; a gradient step gains less than a pass of coordinate descent


class Coupled(Columns):
    def propose(self, problem: Problem, at: Point, columns: Indices) -> Steps[Vector]:
        self.stages += 1
        rows = yield from model_rows(problem, at, columns, self.stages)
        is_sample = rows.scale > 1
        owners = _owners(problem, columns, 1 if is_sample else self._wanted(problem, columns))
        m = int(owners.max()) + 1
        ridge = np.zeros(len(columns))
        if is_sample:
            ridge += self._ridge(problem, at, columns, rows.scale)
        setup = CoupledSetup(
            columns=columns,
            owners=owners,
            start=at.w[columns],
            gradient=at.gradient[columns],
            penalty=problem.penalty[columns],
            rows=rows,
            ridge=ridge,
            blocks=m,
            sigma=min(max(2**self.effort * min(self.run.workers, m) / 2, 1.0), m),
            passes=(PASSES if m > 1 else LONE_PASSES) * 2**self.effort,
            enough=ENOUGH / 10**self.effort,
        )
        proposal = yield from self._update(problem, setup)
        self.sampled = (columns, proposal) if is_sample else None
        return proposal

    def _wanted(self, problem: Problem, columns: Indices) -> int:
        """Blocks. The master holds the predictions of each."""
        division = problem.division
        block_bytes = ITERATE_BYTES * division.rows * problem.loss.outputs
        room = division.extent.work_bytes // block_bytes
        return max(min(self._block_count(problem, columns), room), 1)

    def _update(self, problem: Problem, setup: CoupledSetup) -> Steps[Vector]:
        m, needs, settings = setup.blocks, setup.rows.needs, self.run.settings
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
        if settings.algorithm == "arock" or settings.relaxation != 1:
            # These rules mix old values in, which blurs zeros and overshoots bounds.
            moved = operator.summarize(x)
            tasks = [Solve(block=i, moved=moved, w=w[own]) for i, own in enumerate(places)]
            sizes: list[tuple[int, ...]] = [task.w.shape for task in tasks]
            results = yield from sweep(context, tasks, [needs] * m, sizes)
            for own, (exact,) in zip(places, results, strict=True):
                w[own] = setup.penalty[own].sharpened(w[own], exact)
        return w


def _owners(problem: Problem, columns: Indices, blocks: int) -> Indices:
    """Groups, or else features, are sorted by cost and dealt in turn to at most `blocks`."""
    groups = problem.penalty.groups
    labels = columns // problem.loss.outputs if groups is None else groups[columns]
    _, units = np.unique(labels, return_inverse=True)
    costs = np.bincount(units, problem.features.entries[columns])
    return np.asarray(np.argsort(np.argsort(-costs, kind="stable"))[units] % blocks)
