"""The fast methods' outer loop: certify, choose a working set, run a stage, and keep the best.

DEGAS converges within a stage. Across stages, convergence rests on the objective never rising.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Protocol

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from degas_zmq.engine.operator import Vector
from degas_zmq.engine.program import Run, Steps
from degas_zmq.glm.objective.certificate import Point, certify, judge
from degas_zmq.glm.objective.problem import Problem
from degas_zmq.glm.objective.separation import check_bounded
from degas_zmq.glm.staged.pace import CANCELLATION, Pace
from degas_zmq.glm.staged.selection import violation, working_set
from degas_zmq.glm.staged.steps import SHED, losses_along, movement
from degas_zmq.glm.vectors import Indices, inner

GROWTH = 4  # of the working set, after a stage that used nearly all of it
NEARLY_ALL = 0.7  # of the working set, in the support: the set was then probably too small
ENOUGH = 0.5  # a stage that leaves more of its working set's error has failed
ROUNDING = 1e-14  # objectives that differ by less than this share are equal
BLUR = 1e-15  # of the sum of a prediction's terms: the error that their rounding leaves in it
GLANCE_ROWS = 1 << 16  # enough to see whether a step moved the predictions far
HALVINGS = (1, 5, 20, 300)  # of a step, in three sweeps: nearly always the first is enough
FIRST_CAUTION = 0.25  # for `Loss.metric`; near the optimum, the gap is enough
LEAST_CAUTION = 1e-8
BOLDER = 4  # the caution is divided by this after a full step,
WARIER = 16  # and multiplied by this after a shortened one

Tell = Callable[[Point], None]


class Stepper(Protocol):
    """A kind of stage, such as `Rows`, `Columns`, `ByLevels`, `Newton` or `Rescue`."""

    name: str

    def propose(self, problem: Problem, at: Point, columns: Indices) -> Steps[Vector]:
        """New coefficients, of shape (columns,). The loop checks whether they are better."""

    def try_harder(self) -> None:
        """The last proposal was poor, so spend more on the next."""


class StageEnd(Struct, frozen=True):
    """What came of one stage."""

    best: Point  # never worse than the stage's start
    succeeded: bool = False  # whether more effort would have been of no use
    is_full_step: bool = False  # whether the proposal was taken as it stood


Choose = Callable[[Problem, Point, Indices, Pace], tuple[Stepper, Indices]]


def solve_in_stages(
    problem: Problem, best: Point, run: Run, tell: Tell, choose: Choose, max_stages: int | None
) -> Steps[Point]:
    """Stages from `best` until its gap meets the goal, a limit comes, or nothing improves.

    `choose` gives each stage its stepper, and may widen its working set. `tell` gets each result.
    """
    settings = run.settings
    stages = 0
    pace = Pace(problem, best, run)
    growth = 1
    caution = min(best.gap, FIRST_CAUTION)
    while best.gap > problem.goal(best.objective, settings.tol):
        if run.stopping or stages == max_stages:
            break
        updates = run.updates
        before = best
        stepper, columns = choose(problem, best, working_set(problem, best, growth), pace)
        if problem.loss.erratic:
            problem = replace(problem, caution=min(max(caution, LEAST_CAUTION), 1.0))
        outcome = yield from take_stage(problem, best, run, stepper, columns)
        best = outcome.best
        caution = problem.caution / BOLDER if outcome.is_full_step else problem.caution * WARIER
        if before.gap <= min(settings.tol, best.gap):  # converged, and it gets no better
            return before
        tell(best)
        stages += 1
        growth = GROWTH if len(best.model.columns) > NEARLY_ALL * len(columns) else 1
        if not outcome.succeeded:
            stepper.try_harder()
        pace.note(best, succeeded=outcome.succeeded)
        if pace.is_slow and stages < 2 * SHED and (yield from _shedding(problem, before, best)):
            pace.excuse()
        pace.update_rescue()
        counting = settings.max_updates is not None and run.updates > updates
        runs_to_limit = pace.is_endless and (counting or settings.max_seconds is not None)
        if pace.has_stalled and not runs_to_limit:
            run.warn(pace.last_words(problem, best, columns))
            break
        if pace.is_slow and not problem.loss.quadratic:
            # The bound on the slack may be what keeps the gap open.
            best = yield from judge(problem, best, settings.tol, tight=True)
    return best


def take_stage(
    problem: Problem, best: Point, run: Run, stepper: Stepper, columns: Indices
) -> Steps[StageEnd]:
    """Certify the stepper's proposal for `columns`. If it is worse, go only part of the way."""
    if not columns.size:  # zero is optimal, and only rounding keeps the gap open
        return StageEnd(best)
    tol = run.settings.tol
    w = np.zeros_like(best.w)
    w[columns] = yield from stepper.propose(problem, best, columns)
    w = problem.penalty.clip(w)
    point = yield from certify(problem, w, tol)
    if problem.unpenalised and problem.loss.levels_off:
        moved = yield from movement(problem, best, point)
        yield from check_bounded(problem, point.w - best.w, moved.least, moved.most)
    if _is_no_worse(problem, point, best):
        before, after = (violation(problem, p, columns) for p in (best, point))
        succeeded = after <= ENOUGH * before or (yield from _left_the_model(problem, best, point))
        return StageEnd(point, succeeded, is_full_step=True)
    step = yield from _backtrack(problem, best, w, columns)
    if step:
        best = yield from certify(problem, problem.penalty.clip(best.w + step * (w - best.w)), tol)
    return StageEnd(best)


def _is_no_worse(problem: Problem, point: Point, best: Point) -> bool:
    """Whether the objective did not rise. Where the gap fell, it may rise by its own rounding."""
    rise = point.objective - best.objective
    if point.gap >= best.gap:
        return rise <= ROUNDING * best.objective
    if rise <= CANCELLATION * best.objective:
        return True
    terms = inner(np.abs(point.w), problem.features.norms)
    return rise <= BLUR * terms * problem.null.slope_size


def _left_the_model(problem: Problem, start: Point, end: Point) -> Steps[bool]:
    """Whether a step changed the curvature so much that no inner solver could have done better."""
    if problem.loss.quadratic:
        return False
    return (yield from movement(problem, start, end, GLANCE_ROWS)).far


def _shedding(problem: Problem, start: Point, end: Point) -> Steps[bool]:
    """Whether the step raised the margin of a sample that may still count.

    A huge entry holds its coefficient back until its sample's curvature has gone. That takes a
    stage for each factor of e, and neither the objective nor the gap shows it.
    """
    if not problem.loss.levels_off or end is start:
        return False
    return (yield from movement(problem, start, end)).shedding


def _backtrack(problem: Problem, best: Point, worse: Vector, columns: Indices) -> Steps[float]:
    """The best of the steps 1/2, 1/4, ... towards `worse`, or 0."""
    penalty = problem.penalty[columns]
    w = best.w[columns]
    change = worse[columns] - w
    found = 0.0
    lowest = best.objective
    for first, last in pairwise(HALVINGS):
        steps = np.ldexp(np.ones(last - first), -np.arange(first, last))
        losses = yield from losses_along(problem, best, worse, steps)
        for step, loss in zip(steps.tolist(), losses.tolist(), strict=True):
            value = loss + penalty.value(w + step * change)
            if value < lowest:
                found = step
                lowest = value
            elif found or value <= best.objective * (1 + ROUNDING):
                return found
    return found
