"""A `columns` stage in which several workers share each pass of one coordinate descent.

A pass goes in rounds. In each, every worker visits a short run of the columns, from the same
predictions, and the master adds their changes. Runs that lie far apart seldom interact, so this
needs hardly more passes than one worker would. Where they do interact the round is shortened, which
keeps the model falling; and if that is common, the rest of the run has one worker to a stage.

The state `(w, e)` and the cycles are those of inner/descent.py. Tasks carry all of the state that
they need, so any worker can take any of them.
"""

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from degas_zmq.engine.messages import Arrays
from degas_zmq.engine.operator import Vector
from degas_zmq.engine.program import Context, Steps
from degas_zmq.glm.inner.descent import MEMORY, ONE_WAY_CYCLES, update_multiplier
from degas_zmq.glm.objective.certificate import Point
from degas_zmq.glm.objective.problem import Problem
from degas_zmq.glm.shares import VALUES_PER_WORKER, Share
from degas_zmq.glm.staged.columns import Columns
from degas_zmq.glm.staged.columns_stage import ColumnsSetup, ColumnsStage
from degas_zmq.glm.staged.model_rows import affordable_rows
from degas_zmq.glm.tasks import Sizes, SweepTask, sweep
from degas_zmq.glm.vectors import Indices, inner

MOST_WORKERS = 8  # more runs at once interact too much
LEAST_COLUMNS = 200  # in a run; with fewer, sending the predictions takes longer than the visit
OVERLAP = 0.4  # of the runs' gains: from 0.5 on, their sum may gain nothing
SHORTENED_SHARE = 0.25  # of the rounds: with more, one worker alone is sooner done
TRIAL_ROUNDS = 24  # are assumed to have gone well, since the first few often do not


class Begin(SweepTask):
    """The descent's scaled start, and its ε."""

    operation: ClassVar[str] = "split-begin"

    def run(self, host: ColumnsStage, share: Share) -> Arrays:
        descent = host.lone_descent
        return descent.origin, np.array([descent.epsilon])


class Visit(SweepTask):
    """The columns `order`, whose coefficients are `w`: their new ones, e's change, and the gain."""

    operation: ClassVar[str] = "split-visit"
    order: Indices
    w: Vector
    e: Vector

    def run(self, host: ColumnsStage, share: Share) -> Arrays:
        w = np.zeros(len(host.setup.columns))
        w[self.order] = self.w
        e = self.e.copy()
        gain = host.lone_descent.visit(self.order, w, e)
        return w[self.order], e - self.e, np.array([gain])


class Extrapolate(SweepTask):
    """`Descent.extrapolated`."""

    operation: ClassVar[str] = "split-extrapolate"
    support: Indices
    ws: Vector
    es: Vector
    w: Vector

    def run(self, host: ColumnsStage, share: Share) -> Arrays:
        return host.lone_descent.extrapolated(self.support, self.ws, self.es, self.w.copy())


class End(SweepTask):
    """The coefficients in the design's units."""

    operation: ClassVar[str] = "split-end"
    w: Vector

    def run(self, host: ColumnsStage, share: Share) -> Arrays:
        return (host.lone_descent.unscaled(self.w),)


class TooCorrelated(Exception):
    """Ends a descent whose runs interact too much."""


class Split:
    """The stepper. It shares the effort of the usual `stages`, and falls back on them."""

    name = "columns"

    def __init__(self, stages: Columns) -> None:
        self.stages = stages
        self.has_failed = False

    def try_harder(self) -> None:
        self.stages.try_harder()

    def suits(self, problem: Problem, columns: Indices) -> bool:
        division = problem.division
        if self.has_failed or self.stages.effort or problem.is_coupled:
            return False
        if problem.penalty[columns].smooth:
            return False
        is_in_place = not division.is_spread and affordable_rows(problem, columns) >= division.rows
        workers, _ = _layout(len(columns), division.rows, self.stages.run.workers)
        return division.extent.dense and is_in_place and workers > 1

    def propose(self, problem: Problem, at: Point, columns: Indices) -> Steps[Vector]:
        try:
            return (yield from self.stages.propose_by(self._descend, problem, at, columns))
        except TooCorrelated:
            self.has_failed = True
        return (yield from self.stages.propose(problem, at, columns))

    def _descend(self, problem: Problem, setup: ColumnsSetup, context: Context) -> Steps[Vector]:
        descent = _SharedDescent(setup, context, problem.division.rows, self.stages.run.workers)
        w = yield from descent.minimise()
        self.stages.cut_short = descent.cut_short
        return w


class _SharedDescent:
    """The master's side of one solve."""

    def __init__(self, setup: ColumnsSetup, context: Context, rows: int, workers: int) -> None:
        self.setup = setup
        self.context = context
        self.rows = rows
        self.workers = workers
        self.w = np.empty(0)
        self.e = np.zeros(rows + 2)
        self.epsilon = 0.0
        self.rounds = TRIAL_ROUNDS
        self.shortened = 0
        self.cut_short = False

    def minimise(self) -> Steps[Vector]:
        size = len(self.setup.columns)
        workers, _ = _layout(size, self.rows, self.workers)
        [(origin, (self.epsilon,)), *_] = yield from self._ask([Begin()] * workers, (size, 1))
        self.w = origin.copy()
        everything = np.arange(size)
        first = yield from self._pass(everything)
        shortened = 0
        for cycle in range(self.setup.passes // (MEMORY + 1)):
            yield from self._cycle(there_and_back=cycle >= ONE_WAY_CYCLES)
            shortened = self.shortened
            self.cut_short = (yield from self._pass(everything)) > self.setup.enough * first
            if not self.cut_short:
                break
        if self.shortened > shortened:  # which left small values in place of zeros
            yield from self._round([everything])
        [(w,)] = yield from self._ask([End(w=self.w)], (size,))
        return w

    def _cycle(self, *, there_and_back: bool) -> Steps[None]:
        """MEMORY passes over the support, and an extrapolation."""
        support = np.flatnonzero(self.w)
        ws = [self.w[support]]
        es = [self.e.copy()]
        for _ in range(MEMORY):
            yield from self._pass(support)
            if there_and_back:
                yield from self._pass(support[::-1].copy())
            ws.append(self.w[support])
            es.append(self.e.copy())
        task = Extrapolate(support=support, ws=np.array(ws), es=np.array(es), w=self.w)
        [(w, e)] = yield from self._ask([task], (len(self.w), len(self.e)))
        self.w = w.copy()
        self.e = e.copy()

    def _pass(self, order: Indices) -> Steps[float]:
        """Each worker's runs follow each other in `order`. Returns the gain."""
        workers, rounds = _layout(len(order), self.rows, self.workers)
        runs = np.array_split(order, workers * rounds)
        gain = 0.0
        for number in range(rounds):
            gain += yield from self._round(runs[number::rounds])
        update_multiplier(self.e, self.epsilon)
        return gain

    def _round(self, runs: list[Indices]) -> Steps[float]:
        tasks = [Visit(order=run, w=self.w[run], e=self.e) for run in runs]
        results = yield from self._ask(tasks, [(len(run), len(self.e), 1) for run in runs])
        changes = [change for _, change, _ in results]
        gain = float(sum(gain[0] for _, _, gain in results))
        total = sum(changes[1:], changes[0])
        overlap = (self._curvature(total) - sum(map(self._curvature, changes))) / 2
        is_whole = overlap <= OVERLAP * gain
        self.rounds += 1
        self.shortened += not is_whole
        if self.shortened > SHORTENED_SHARE * self.rounds:
            raise TooCorrelated
        # By convexity, the mean of steps that each lower the model lowers it too.
        step = 1.0 if is_whole else 1 / len(runs)
        for run, (w, _, _) in zip(runs, results, strict=True):
            self.w[run] = w if is_whole else self.w[run] + step * (w - self.w[run])
        self.e = self.e + step * total
        return gain

    def _curvature(self, change: Vector) -> float:
        """The model's, along a change of e."""
        return inner(change[:-2], change[:-2]) - (1 - self.epsilon) * float(change[-2]) ** 2

    def _ask(self, tasks: Sequence[SweepTask], sizes: Sizes | list[Sizes]) -> Steps[list[Arrays]]:
        return sweep(self.context, tasks, [self.setup.rows.needs] * len(tasks), sizes)


def _layout(columns: int, rows: int, workers: int) -> tuple[int, int]:
    """The workers in a round, and the rounds of a pass. More workers need more rounds."""
    runs = max(min(columns * rows // VALUES_PER_WORKER, columns // LEAST_COLUMNS), 1)
    workers = max(min(workers, MOST_WORKERS, math.isqrt(2 * runs)), 1)
    return workers, min(runs // workers, workers)
