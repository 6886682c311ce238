"""The fast methods' outer loop: certify, choose a working set, run a stage, and keep the best.

DEGAS converges within a stage. Across stages, convergence rests on the objective never rising.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from degas_zmq.engine.operator import Vector
from degas_zmq.engine.program import Run, Steps
from degas_zmq.glm.certificate import Point, certify
from degas_zmq.glm.design import Indices
from degas_zmq.glm.problem import Problem
from degas_zmq.glm.selection import violation, working_set
from degas_zmq.glm.separation import check_bounded

GROWTH = 4  # of the working set, after a stage that used nearly all of it
ROUNDING = 1e-14  # objectives that differ by less than this share are equal
CANCELLATION = 1e-10  # the same where the gap fell, as large coefficients can blur more digits
FAR = 1.0  # a prediction that moves this much can change its curvature by a factor of e
SHED = 150.0  # the margin at which even an entry of 1e30 has lost its curvature
PATIENCE = 12  # stages without progress before a run with no limit gives up

Tell = Callable[[Point], None]


class Stepper(Protocol):
    name: str

    def propose(self, problem: Problem, at: Point, columns: Indices) -> Steps[Vector]:
        """Better coefficients for `columns`, probably."""

    def try_harder(self) -> None: ...


Choose = Callable[[Problem, Indices], tuple[Stepper, Indices]]


def solve_in_stages(
    problem: Problem, best: Point, run: Run, tell: Tell, choose: Choose, max_stages: int | None
) -> Steps[Point]:
    stages, idle, record, growth = 0, 0, best, 1
    settings = run.settings
    while best.gap > problem.goal(best.objective, settings.tol):
        if run.stopping or stages == max_stages:
            break
        updates, before = run.updates, best
        stepper, columns = choose(problem, working_set(problem, best, growth))
        best, enough = yield from take_stage(problem, best, run, stepper, columns)
        if before.gap <= min(settings.tol, best.gap):  # converged, and it gets no better
            return before
        tell(best)
        stages += 1
        growth = GROWTH if len(best.support) > 0.7 * len(columns) else 1
        if not enough:
            stepper.try_harder()
        counting = settings.max_updates is not None and run.updates > updates
        limited = counting or settings.max_seconds is not None  # a limit will end the run
        if best.gap < 0.9 * record.gap or best.objective < record.objective * (1 - 1e-10):
            record, idle = best, 0
        elif _shedding(problem, before, best):
            idle = 0
        elif (idle := idle + 1) >= PATIENCE and not limited:
            run.warn(
                f"stopped at a gap of {best.gap:.1e} after {idle} stages without progress: "
                "rounding, or the method, allows no less on this data"
            )
            break
    return best


def take_stage(
    problem: Problem, best: Point, run: Run, stepper: Stepper, columns: Indices
) -> Steps[tuple[Point, bool]]:
    """The better point after one stage, and whether the stage did its job."""
    if not columns.size:  # zero is optimal, and only rounding keeps the gap open
        return best, False
    w = np.zeros_like(best.w)
    w[columns] = yield from stepper.propose(problem, best, columns)
    point = yield from certify(problem, w, run)
    if problem.unpenalised and not problem.samples.loss.quadratic:
        check_bounded(problem, point.u - best.u, point.w - best.w)
    allowance = CANCELLATION if point.gap < best.gap else ROUNDING
    if point.objective <= best.objective * (1 + allowance):
        before, after = (violation(problem, p, columns) for p in (best, point))
        return point, after <= 0.5 * before or _left_the_model(problem, best, point)
    step = _backtrack(problem, best, point, columns)
    if step:
        best = yield from certify(problem, best.w + step * (w - best.w), run)
    return best, False


def _left_the_model(problem: Problem, start: Point, end: Point) -> bool:
    """Whether a step changed the curvature so much that no inner solver could have done better."""
    return not problem.samples.loss.quadratic and float(np.abs(end.u - start.u).max()) > FAR


def _shedding(problem: Problem, start: Point, end: Point) -> bool:
    """Whether the step raised the margin of a sample that may still count.

    A huge entry holds its coefficient back until its sample's curvature has gone. That takes a
    stage for each factor of e, and neither the objective nor the gap shows it.
    """
    samples = problem.samples
    if samples.loss.quadratic:
        return False
    before, after = samples.y * start.u, samples.y * end.u
    return bool(((after > before + FAR / 2) & (before < SHED) & (samples.weights > 0)).any())


def _backtrack(problem: Problem, best: Point, worse: Point, columns: Indices) -> float:
    """The best of the steps 1/2, 1/4, ... towards `worse`, or 0. It needs no sweep."""
    penalty, w, change = problem.penalty[columns], best.w[columns], (worse.w - best.w)[columns]
    found, lowest = 0.0, best.objective
    for step in 0.5 ** np.arange(1, 300):
        value = problem.loss(best.u + step * (worse.u - best.u)) + penalty.value(w + step * change)
        if value < lowest:
            found, lowest = float(step), value
        elif found or value <= best.objective * (1 + ROUNDING):
            break
    return found
