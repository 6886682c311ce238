"""The `levels` stage, for a working set that is mostly levels of categorical columns.

One worker solves the whole working set (levels/descent.py). Its sweeps cost the same however many
levels take part, so the working set has every violator and near miss at once. The workers of its
node have no task meanwhile, so it takes a thread for each of them.
"""

import math
from typing import Any, ClassVar

import numpy as np
from msgspec.structs import replace

from degas_zmq.engine.messages import Arrays
from degas_zmq.engine.operator import Blocked, Vector
from degas_zmq.engine.program import Run, Stage, Steps, Updates
from degas_zmq.glm.levels.effort import Effort
from degas_zmq.glm.matrix.samples import Samples
from degas_zmq.glm.objective.certificate import Point
from degas_zmq.glm.objective.penalty import Penalty
from degas_zmq.glm.objective.problem import Problem
from degas_zmq.glm.shares import Share
from degas_zmq.glm.staged.selection import NEAR_MISS
from degas_zmq.glm.staged.stopping import is_provisional
from degas_zmq.glm.tasks import Host, Setup
from degas_zmq.glm.vectors import Indices
from degas_zmq.resources import usable_cores

LEAST_LEVELS = 1_500  # in the working set; with fewer, a Hessian is cheap and exact
MOST_ROWS_PER_LEVEL = 1_000  # with more, a small sample has the curvature, and needs fewer passes
MOST_NUMBERS = 100  # other columns, whose Hessian is formed
ROW_BYTES = 16  # a slope and a curvature
LEVEL_BYTES = 300  # for each level of the working set, mostly the extrapolation's
STORED_BYTES = 4  # for each level of each slab
SLAB_ROWS = 100_000  # about, in a table of many columns
ENTRIES_PER_THREAD = 1_000_000  # with fewer, waking a thread costs more than it saves
SWAY = 1.0  # of the pull that chance gives a level: so much may come of the others' moves
FIRST_SWEEPS = 4  # while the working set is provisional
MOST_SWEEPS = 100  # between two checkpoints
MOST_FAILURES = 2  # then the other stages take over the model


class LevelsSetup(Setup):
    kind: ClassVar[str] = "levels"
    share: Share
    columns: Indices
    norms: Vector
    penalty: Penalty
    effort: Effort

    def build(self, parent: Any) -> "LevelsStage":
        return LevelsStage(self, parent)


class LevelsStage(Host):
    def __init__(self, setup: LevelsSetup, samples: Samples) -> None:
        self.setup = setup
        self.samples = samples

    def update(self, block: int, arrays: Arrays) -> Arrays:
        from degas_zmq.glm.levels.descent import LevelDescent

        setup = self.setup
        effort = replace(setup.effort, threads=min(setup.effort.threads, usable_cores()))
        descent = LevelDescent(self.samples, setup.share, setup.columns, setup.penalty, effort)
        return (descent.minimise(arrays[0], setup.norms),)


class ByLevels:
    """The stepper."""

    name = "levels"

    def __init__(self, run: Run) -> None:
        self.run = run
        self.failures = 0  # in this model

    def try_harder(self) -> None:
        self.failures += 1

    def working_set(self, problem: Problem, at: Point, *, may_sample: bool) -> Indices | None:
        """Return the coordinates for a stage of this kind, or None if it does not suit.

        `may_sample` says that stages on a sample of the rows have not been found wanting.
        """
        features, division, penalty = problem.features, problem.division, problem.penalty
        if np.count_nonzero(features.is_level) < LEAST_LEVELS or self.failures >= MOST_FAILURES:
            return None
        if problem.is_coupled or problem.unpenalised or division.is_spread:
            return None
        chance = problem.null.slope_size * features.norms / math.sqrt(division.rows)
        is_near = penalty.pull(at.gradient) + SWAY * chance > NEAR_MISS * penalty.l1
        columns = np.flatnonzero(features.usable & (is_near | (at.w != 0) | penalty.smooth_at_zero))
        levels = int(np.count_nonzero(features.is_level[columns]))
        if levels < LEAST_LEVELS or len(columns) - levels > MOST_NUMBERS:
            return None
        if may_sample and division.rows > MOST_ROWS_PER_LEVEL * levels:
            return None
        return columns if _bytes_for(problem, levels) <= division.extent.work_bytes else None

    def propose(self, problem: Problem, at: Point, columns: Indices) -> Steps[Vector]:
        division = problem.division
        tol = self.run.settings.tol
        goal = tol if at.gap > tol else problem.goal(at.objective, tol)
        effort = Effort(
            goal=goal * problem.null.objective,
            sweeps=FIRST_SWEEPS if is_provisional(problem, at, columns) else MOST_SWEEPS,
            threads=max(min(self.run.workers, division.extent.entries // ENTRIES_PER_THREAD), 1),
            caution=problem.caution,
        )
        setup = LevelsSetup(
            share=division.whole,
            columns=columns,
            norms=problem.features.norms[columns],
            penalty=problem.penalty[columns],
            effort=effort,
        )
        operator = Blocked(at.w[columns], 1)
        context = setup.context(problem.samples)
        w: Vector = yield Updates(Stage(context, operator, width=1, needs=[setup.share.needs]), 1)
        return w


def _bytes_for(problem: Problem, levels: int) -> float:
    """Return about what a solve for so many levels takes."""
    features, rows = problem.features, problem.division.rows
    stored = np.minimum(features.entries[features.is_level], 1 + rows // SLAB_ROWS).sum()
    return float(ROW_BYTES * rows + LEVEL_BYTES * levels + STORED_BYTES * stored)
