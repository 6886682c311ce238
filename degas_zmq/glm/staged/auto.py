"""`rows`, `columns`, and `auto`, which chooses for each stage from the working set's shape.

The choice rests on the numbers of rows, columns and stored entries, and on how earlier stages
fared. It changes the time to the answer, and never the answer.
"""

import numpy as np

from degas_zmq.engine.program import Run, Steps
from degas_zmq.glm.objective.certificate import Point
from degas_zmq.glm.objective.problem import Problem
from degas_zmq.glm.plan import Plan
from degas_zmq.glm.staged.columns import Columns
from degas_zmq.glm.staged.coupled import Coupled
from degas_zmq.glm.staged.hessian import fits_hessian, widest_hessian
from degas_zmq.glm.staged.levels import ByLevels
from degas_zmq.glm.staged.loop import Stepper, Tell, solve_in_stages, take_stage
from degas_zmq.glm.staged.model_rows import affordable_rows
from degas_zmq.glm.staged.newton import Newton
from degas_zmq.glm.staged.pace import CHEAP_FLOPS, DEAR_FLOPS, Pace
from degas_zmq.glm.staged.rescue import Rescue
from degas_zmq.glm.staged.rows import Rows, affords_own_metrics
from degas_zmq.glm.staged.selection import working_set
from degas_zmq.glm.staged.side_by_side import SideBySide
from degas_zmq.glm.staged.split import Split
from degas_zmq.glm.vectors import Indices

DESCENT_FLOPS = 1_000  # for each entry: what a stage of coordinate descent is taken to cost
SHARED_ENTRIES = 2_000_000  # per worker: with more, sparse rows are worth sharing out
SAMPLED_ENTRIES = 100_000_000  # with more, one pass a stage beats the several of `rows`
PATIENCE = 4  # each failed stage of coordinate descent makes it look so many times dearer
TALL = 10  # rows for each column; with fewer, a Hessian costs more than coordinate descent
MOST_KEPT_WIDTH = 1_500  # of a kept Hessian; the master would take long over a wider step
SHORT_ROW = 32  # entries in the working set; a Hessian takes their square for each row
FACTOR_FLOPS = 30  # for each entry: what a pass is taken to cost, beside the master's factoring
POLISH_STEPS = 6  # Newton's method doubles the digits in each
POLISHED = 1e-10  # a step of this share of the largest coefficient's effect is the last


class Auto:
    """The `Method` behind these three names. It keeps what the steppers learn along a path."""

    def __init__(self, run: Run, plan: Plan) -> None:
        self.run = run
        self.plan = plan
        self.rows = Rows(run, plan.blocks)
        self.columns = Columns(run, plan.blocks, races=not plan.direct)
        self.side_by_side = SideBySide(self.columns)
        self.split = Split(self.columns)
        self.levels = ByLevels(run)
        self.kept_newton = Newton(keeps=True)
        self.newton = self.kept_newton if plan.is_path else Newton(keeps=False)
        self.rescue = Rescue()
        self.name = plan.method.replace("auto", "rows")  # then the method of the last stage

    @property
    def may_skip_updates(self) -> bool:
        """Whether nothing that the user gave is about block updates."""
        plan = self.plan
        has_usual_rule = self.run.settings.algorithm == "degas"
        return plan.method == "auto" and plan.blocks is None and has_usual_rule

    def solve(self, problem: Problem, start: Point, tell: Tell) -> Steps[Point]:
        self.rows.effort = 0
        self.levels.failures = 0
        self.newton.begin_model()
        self.kept_newton.begin_model()
        self.rescue = Rescue()
        # Each model starts bold.
        kind = Coupled if problem.is_coupled else Columns
        self.columns = kind(self.run, self.plan.blocks, races=self.columns.races)
        self.side_by_side.stages = self.split.stages = self.columns
        run, most = self.run, self.plan.max_stages
        best = yield from solve_in_stages(problem, start, run, tell, self._choose, most)
        # A small gradient says little of a coefficient whose column has an outlier.
        doubtful = problem.unpenalised and not problem.loss.quadratic
        if (self.plan.polish or doubtful) and best.gap <= run.settings.tol:
            best = yield from self._polish(problem, best, DEAR_FLOPS if doubtful else CHEAP_FLOPS)
        return best

    def _choose(
        self, problem: Problem, at: Point, columns: Indices, pace: Pace
    ) -> tuple[Stepper, Indices]:
        if self.may_skip_updates and not pace.rescue_flops:
            wide = self.levels.working_set(problem, at, may_sample=not self.columns.setbacks)
            if wide is not None:
                self.name = self.levels.name
                return self.levels, wide
        stepper: Stepper = self.rows
        is_needed = pace.rescue_flops and fits_hessian(problem, columns)
        if is_needed and _newton_flops(problem, columns) <= pace.rescue_flops:
            stepper = self.rescue
        elif self.plan.method == "columns":
            stepper = self.columns
        elif self.plan.method == "auto":
            stepper = self._best_for(problem, columns)
        if stepper is self.columns and self.may_skip_updates:
            if self.side_by_side.suits(problem, columns):
                stepper = self.side_by_side
                columns = self.side_by_side.widen(problem, at, columns)
            elif self.split.suits(problem, columns):
                stepper = self.split
        if stepper is self.kept_newton:
            columns = self.kept_newton.widen(problem, at, columns)
        self.name = stepper.name
        return stepper, columns

    def _best_for(self, problem: Problem, columns: Indices) -> Stepper:
        plan, size = self.plan, len(columns)
        entries = float(problem.features.entries[columns].sum())
        plain = self.may_skip_updates
        repeated = plan.is_path or bool(plan.folds)
        if not fits_hessian(problem, columns):
            return self.columns
        if plain and (plan.direct or repeated) and _newton_flops(problem, columns) <= CHEAP_FLOPS:
            return self.newton
        is_tall = problem.division.rows >= TALL * size
        repays_keeping = plan.is_path or self._has_short_rows(problem, size, entries)
        if plain and repays_keeping and is_tall and size <= MOST_KEPT_WIDTH:
            return self.kept_newton
        # Coordinate descent gets the first try where a Hessian is dear, or where blocks of sparse
        # rows would be unlike each other. Each stage that it fails makes a Hessian look cheaper.
        patience = PATIENCE**self.columns.setbacks
        read = entries * min(affordable_rows(problem, columns) / problem.division.rows, 1.0)
        if size**3 > max(CHEAP_FLOPS, DESCENT_FLOPS * patience * read):
            return self.columns
        few = entries * patience < SHARED_ENTRIES * self.run.workers
        unlike = problem.division.is_spread and not affords_own_metrics(problem, size)
        # On a sample it reads all the data once a stage, where `rows` reads it several times.
        ample = plan.direct and entries > SAMPLED_ENTRIES * patience
        if (few or unlike or ample) and problem.features.is_sparse(columns):
            return self.columns
        is_cheap = size**2 * problem.division.rows <= CHEAP_FLOPS
        is_wide = not (is_tall or is_cheap or problem.is_coupled or problem.penalty.smooth)
        return self.columns if is_wide and not self.columns.setbacks else self.rows

    def _has_short_rows(self, problem: Problem, size: int, entries: float) -> bool:
        """Whether a Hessian and its factor cost no more than a few passes, as for most tables."""
        division = problem.division
        if not self.plan.direct or division.is_spread or self.kept_newton.effort:
            return False
        is_short = entries <= SHORT_ROW * division.rows
        return is_short and size**3 <= max(CHEAP_FLOPS, FACTOR_FLOPS * entries)

    def _polish(self, problem: Problem, best: Point, flops: float) -> Steps[Point]:
        """Newton steps to the limit of float64, where one takes at most `flops`."""
        norms = problem.features.norms
        for _ in range(POLISH_STEPS if problem.features.usable.any() else 0):
            columns = working_set(problem, best)
            if _newton_flops(problem, columns) > flops or len(columns) > widest_hessian(problem):
                break
            point = (yield from take_stage(problem, best, self.run, self.newton, columns)).best
            if point.gap > self.run.settings.tol:
                break
            moved = np.abs((point.w - best.w) * norms).max()
            best = point
            if moved <= POLISHED * np.abs(best.w * norms).max():
                break
        return best


def _newton_flops(problem: Problem, columns: Indices) -> float:
    """Roughly those of summing the exact Hessian, or of factoring it if that takes more."""
    size = len(columns)
    entries = float(problem.features.entries[columns].sum())
    return size * max(size**2, size * problem.division.rows if problem.loss.joint else entries)
