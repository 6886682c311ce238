"""The master's side of the `columns` stage, for groups of coefficients or for several outputs.

It deals the working set into blocks that split no group and no feature, and runs the updates. A
stage on a sample of the rows has one block. coupled_stage.py has the workers' side.
"""

import numpy as np

from degas_zmq.engine.operator import Vector
from degas_zmq.engine.program import Steps
from degas_zmq.glm.objective.certificate import Point
from degas_zmq.glm.objective.problem import Problem
from degas_zmq.glm.staged.columns import (
    LONE_PASSES,
    Columns,
)
from degas_zmq.glm.staged.coupled_stage import CoupledSetup
from degas_zmq.glm.vectors import Indices

ENOUGH = 1e-4  # a solve ends when a step's squared length is this share of its first's
PASSES = 30  # for each update; a gradient step gains less than a pass of coordinate descent


class Coupled(Columns):
    def propose(self, problem: Problem, at: Point, columns: Indices) -> Steps[Vector]:
        """Return new coefficients for `columns`, from a quadratic model of the loss at `at`."""
        self.stages += 1
        rows, ridge = yield from self._model(problem, at, columns, self.stages)
        is_sample = ridge is not None
        owners = _owners(problem, columns, 1 if is_sample else self._block_count(problem, columns))
        m = int(owners.max()) + 1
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
        proposal = yield from self._descend(problem, setup, setup.context(problem.samples))
        self.sampled = (columns, proposal) if is_sample else None
        return proposal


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
