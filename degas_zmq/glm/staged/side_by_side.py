"""A `columns` stage in which several workers each solve a whole model.

Sharing one descent pays only where its passes are long (split.py). But there are often several
models worth solving:

- Where a sample of the rows gives the curvature, each worker takes a smaller sample of its own. The
  mean of their answers is about as good as the answer from all of them.
- On a least-squares path the model is exact for every penalty, so the others take the next ones.
"""

import numpy as np

from degas_zmq.engine.operator import Vector
from degas_zmq.engine.program import Steps
from degas_zmq.glm.objective.certificate import Point
from degas_zmq.glm.objective.penalty import Penalty
from degas_zmq.glm.objective.problem import Problem
from degas_zmq.glm.staged.columns import Columns
from degas_zmq.glm.staged.columns_stage import SolveWhole
from degas_zmq.glm.staged.model_rows import affordable_rows
from degas_zmq.glm.tasks import sweep
from degas_zmq.glm.vectors import Indices

MOST_MODELS = 4  # smaller samples are biased, and later penalties start too far from their answers
NEAR = 0.85  # of the last penalty: a feature with this pull may be active there


class SideBySide:
    """Shares the effort, and the models, of the usual `stages`."""

    name = "columns"

    def __init__(self, stages: Columns) -> None:
        self.stages = stages
        self.ready: list[tuple[Penalty, Indices, Vector]] = []  # proposals for upcoming penalties

    def try_harder(self) -> None:
        self.stages.try_harder()

    def suits(self, problem: Problem, columns: Indices) -> bool:
        if self._ready_for(problem) is not None:
            return True
        is_alone = self.stages.run.workers == 1 or problem.division.is_spread
        if is_alone or problem.is_coupled or self.stages.effort or len(columns) < 2:
            return False
        return _is_sampled(problem, columns) or (problem.loss.quadratic and bool(problem.upcoming))

    def widen(self, problem: Problem, at: Point, columns: Indices) -> Indices:
        """The working set, with what the other penalties may need."""
        if (ready := self._ready_for(problem)) is not None:
            return np.union1d(columns, ready[0])
        if _is_sampled(problem, columns):
            return columns
        last = problem.upcoming[: self._count - 1][-1]
        near = problem.features.usable & (last.pull(at.gradient) > NEAR * last.l1)
        return np.union1d(columns, np.flatnonzero(near))

    def propose(self, problem: Problem, at: Point, columns: Indices) -> Steps[Vector]:
        if (ready := self._ready_for(problem)) is not None:
            self.ready = [entry for entry in self.ready if entry[0] is not problem.penalty]
            proposal = np.zeros(len(columns))
            proposal[np.searchsorted(columns, ready[0])] = ready[1]
            return proposal
        if _is_sampled(problem, columns):
            return (yield from self._on_samples(problem, at, columns))
        return (yield from self._on_penalties(problem, at, columns))

    @property
    def _count(self) -> int:
        return max(min(self.stages.run.workers, MOST_MODELS), 2)

    def _ready_for(self, problem: Problem) -> tuple[Indices, Vector] | None:
        return next((entry[1:] for entry in self.ready if entry[0] is problem.penalty), None)

    def _on_samples(self, problem: Problem, at: Point, columns: Indices) -> Steps[Vector]:
        proposals = yield from self._solve([problem] * self._count, at, columns, 1 / self._count)
        mean = problem.penalty[columns].clip(np.mean(proposals, axis=0))
        mean = np.where(np.ptp(proposals, axis=0) == 0, proposals[0], mean)  # a bound stays exact
        self.stages.sampled = columns, mean
        return mean

    def _on_penalties(self, problem: Problem, at: Point, columns: Indices) -> Steps[Vector]:
        others = problem.upcoming[: self._count - 1]
        problems = [problem, *(problem.under(penalty) for penalty in others)]
        first, *later = yield from self._solve(problems, at, columns, 1.0)
        self.ready = [(penalty, columns, w) for penalty, w in zip(others, later, strict=True)]
        return first

    def _solve(
        self, problems: list[Problem], at: Point, columns: Indices, part: float
    ) -> Steps[list[Vector]]:
        stages = self.stages
        stages.stages += 1
        places = stages.places(problems[0], columns)
        tasks = []
        for turn, problem in enumerate(problems, stages.stages * len(problems)):
            setup = yield from stages.prepare(problem, at, columns[places], turn, part)
            tasks.append(SolveWhole(setup=setup))
        needs = [task.setup.rows.needs for task in tasks]
        results = yield from sweep(problems[0].samples, tasks, needs, (len(places), 3))
        proposals = []
        for w, (step, _, _) in results:
            proposal = at.w[columns]
            proposal[places] = w
            proposal[-1] += step
            proposals.append(proposal)
        stages.cut_short = bool(results[0][1][-1])
        return proposals


def _is_sampled(problem: Problem, columns: Indices) -> bool:
    return affordable_rows(problem, columns) < problem.division.rows
