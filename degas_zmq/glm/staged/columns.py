"""The master's side of the `columns` stage, for large supports. columns_stage.py explains it."""

from collections.abc import Callable

import numpy as np

from degas_zmq.engine.operator import Blocked, Vector
from degas_zmq.engine.program import Context, Run, Stage, Steps, Updates
from degas_zmq.glm.matrix.samples import TINY
from degas_zmq.glm.objective.certificate import Point
from degas_zmq.glm.objective.moves import CurvedMoments, Move
from degas_zmq.glm.objective.problem import Problem
from degas_zmq.glm.shares import LEAST_WIDTH
from degas_zmq.glm.staged.columns_stage import BlockedSetup, ColumnsSetup, Finish, Solve
from degas_zmq.glm.staged.hessian import widest_hessian
from degas_zmq.glm.staged.model_rows import Gathered, InPlace, model_rows
from degas_zmq.glm.staged.stopping import wanted_reduction
from degas_zmq.glm.tasks import sweep
from degas_zmq.glm.vectors import Indices

EPOCHS = 6  # of a stage with several blocks; by then a new working set gains more
PASSES = 12  # of coordinate descent per update
LONE_PASSES = 200  # the same when one block holds everything
ITERATE_BYTES = 32  # that the master holds for each row of each block
SAFETY = 3.0  # a pass's gain falls faster than the error that it leaves
SAMPLE_REDUCTION = 3.0  # of the error: what a model from a sample, or from afar, is good for
MOST_REDUCTION = 3e4  # in one stage, which may work in float32
MOST_SMOOTH_REDUCTION = 1e8  # the same for conjugate gradients, which work in float64
RIDGE = 0.25  # the first guess at how much a sample's curvature falls short; see `_ridge`
LEAST_RIDGE = 0.01  # below it, one unlucky sample would take many stages to make up for
RIDGE_FALL = 2  # the guess is divided by this after a full step,
RIDGE_RISE = 4  # and multiplied by this after a shortened one
MAX_EFFORT = 4  # each step of effort doubles the passes and the epochs,
STRICTER = 10.0  # and divides by this the gain at which a solve ends
SLOW_STAGES = 30  # beyond these, a sweep for a better ridge is worth its cost

Descend = Callable[[Problem, ColumnsSetup, Context], Steps[Vector]]


class ColumnsOperator(Blocked):
    """A task carries the change in the `samples` predictions, and one block's coefficients."""

    def __init__(self, starts: list[Vector], samples: int) -> None:
        x0 = np.concatenate([np.append(start, np.zeros(samples)) for start in starts])
        super().__init__(x0, [len(start) + samples for start in starts])
        self.lengths = [len(start) for start in starts]

    def own(self, x: Vector, i: int) -> Vector:
        """Block i without its predictions."""
        return x[self.blocks[i]][: self.lengths[i]]

    def without_predictions(self, x: Vector) -> Vector:
        return np.concatenate([self.own(x, i) for i in range(len(self.blocks))])

    def summarize(self, x: Vector) -> Vector:
        shares = (
            x[block][length:] for block, length in zip(self.blocks, self.lengths, strict=True)
        )
        return np.asarray(sum(shares))

    def update_summary(self, summary: Vector, i: int, change: Vector) -> None:
        summary += change[self.lengths[i] :]

    def read(self, x: Vector, summary: Vector, i: int) -> tuple[Vector, ...]:
        return summary, self.own(x, i)


class Columns:
    """Runs the stages. It starts bold, and doubles σ after a stage that failed."""

    name = "columns"

    def __init__(self, run: Run, blocks: int | None, *, races: bool) -> None:
        """With `races`, stragglers are expected, and idle workers race for a lone block."""
        self.run = run
        self.races = races
        self.blocks = blocks
        self.effort = 0
        self.setbacks = 0  # failed stages for which more passes would have been the cure
        self.cut_short = False  # whether the last solve ran out of passes
        self.caution = 1.0  # multiplies σ
        self.ridge = RIDGE
        self.stages = 0
        self.sampled: tuple[Indices, Vector] | None = None  # the last proposal, if from a sample

    def try_harder(self) -> None:
        self.setbacks = min(
            self.setbacks + (self.cut_short or self.effort == MAX_EFFORT), MAX_EFFORT
        )
        self.effort = min(self.effort + 1, MAX_EFFORT)

    def propose(self, problem: Problem, at: Point, columns: Indices) -> Steps[Vector]:
        return self.propose_by(self._descend, problem, at, columns)

    def propose_by(
        self, descend: Descend, problem: Problem, at: Point, columns: Indices
    ) -> Steps[Vector]:
        """`descend` minimises the stage's model."""
        self.stages += 1
        places = self.places(problem, columns)
        setup = yield from self.prepare(problem, at, columns[places], self.stages)
        context = setup.context(problem.samples)
        w = (yield from descend(problem, setup, context)) if places.size else setup.start
        [((step, gain),)] = yield from sweep(context, Finish(w=w), [setup.rows.needs], (2,))
        if gain + setup.penalty.value(w) > setup.penalty.value(setup.start):
            self.caution *= 2
        proposal = at.w[columns]
        proposal[places] = w
        proposal[-1] += step
        self.sampled = None if setup.ridge is None else (columns, proposal)
        return proposal

    @staticmethod
    def places(problem: Problem, columns: Indices) -> Indices:
        """The places in `columns` of all but the intercept, the fullest column first.

        Dealt out in turn, they make blocks of equal cost.
        """
        places = np.flatnonzero(columns != problem.width - 1)
        return places[np.argsort(-problem.features.entries[columns[places]], kind="stable")]

    def prepare(
        self, problem: Problem, at: Point, columns: Indices, turn: int, part: float = 1.0
    ) -> Steps[ColumnsSetup]:
        """The stage's model. Where it is from a sample, `turn` and `part` are `model_rows`'s."""
        rows, ridge = yield from self._model(problem, at, columns, turn, part)
        return self._setup(problem, at, columns, rows, ridge)

    def _model(
        self, problem: Problem, at: Point, columns: Indices, turn: int, part: float = 1.0
    ) -> Steps[tuple[InPlace | Gathered, Vector | None]]:
        """Choose the rows of the stage's model and, if they are a sample, a curvature to add."""
        stuck = self.effort == MAX_EFFORT  # a sample may miss the rows that matter most
        rows = yield from model_rows(problem, at, columns, turn, part=part, thorough=stuck)
        if rows.scale <= 1:
            return rows, None
        ridge = self._ridge(problem, at, columns, rows.scale)
        slow = stuck or self.stages > SLOW_STAGES
        if slow and not (problem.loss.quadratic or problem.loss.joint):
            ridge *= yield from _curved_shares(problem, at, columns)
        return rows, ridge

    def _setup(
        self,
        problem: Problem,
        at: Point,
        columns: Indices,
        rows: InPlace | Gathered,
        ridge: Vector | None,
    ) -> ColumnsSetup:
        is_sample = rows.scale > 1
        m = 1 if is_sample else self._block_count(problem, columns)
        penalty = problem.penalty[columns]
        has_room_for_kernel = problem.division.rows <= widest_hessian(problem)
        return ColumnsSetup(
            columns=columns,
            start=at.w[columns],
            gradient=at.gradient[columns],
            intercept_slope=at.gradient[-1],
            penalty=penalty,
            rows=rows,
            ridge=ridge,
            blocks=m,
            sigma=min(max(self.caution * min(self.run.workers, m) / 2, 1.0), m),
            passes=(PASSES if m > 1 else LONE_PASSES) * 2**self.effort,
            enough=self._enough(problem, at, columns, is_sample),
            rough=not self.effort,
            may_use_kernel=m == 1 and not self.effort and has_room_for_kernel,
        )

    def _enough(self, problem: Problem, at: Point, columns: Indices, is_sample: bool) -> float:
        """The share of its first pass's gain at which a solve ends.

        It is pointless to solve the model much better than it stands for the problem.
        """
        reduction = wanted_reduction(problem, at, columns, self.run.settings.tol)
        if is_sample:
            reduction = min(reduction, SAMPLE_REDUCTION)
        elif not problem.loss.quadratic:
            reduction = min(reduction, max(SAMPLE_REDUCTION, at.gap**-0.5))
        most = MOST_SMOOTH_REDUCTION if problem.penalty.smooth else MOST_REDUCTION
        return min(SAFETY * reduction, most) ** -2 / STRICTER**self.effort

    def _ridge(self, problem: Problem, at: Point, columns: Indices, scale: float) -> Vector:
        """The curvature to add to each column, where a sample stands for `scale` times its rows.

        A sample misjudges a column by about a row's entries over the column's, among its rows.
        """
        if self.sampled is not None:
            earlier, proposal = self.sampled
            taken = np.array_equal(at.w[earlier], proposal)
            lower = max(self.ridge / RIDGE_FALL, LEAST_RIDGE)
            self.ridge = lower if taken else self.ridge * RIDGE_RISE
            self.sampled = None
        entries = problem.features.entries[columns]
        per_row = max(float(entries.sum()) / problem.division.rows, 1.0)
        error = np.minimum(
            self.ridge * per_row * scale / np.maximum(entries, 1.0), max(self.ridge, 1.0)
        )
        return np.asarray(error * problem.features.norms[columns] ** 2)

    def _descend(self, problem: Problem, setup: BlockedSetup, context: Context) -> Steps[Vector]:
        """Run DEGAS on the stage's m blocks. Returns the coefficients of `setup.columns`."""
        m = setup.blocks
        needs = setup.rows.needs
        places = [setup.places(block) for block in range(m)]
        starts = [np.append(setup.start[own], 0.0) for own in places]
        predictions = problem.division.rows * problem.loss.outputs if m > 1 else 0
        operator = ColumnsOperator(starts, predictions)
        stage = Stage(context, operator, width=self._width(setup.rows, m), needs=[needs.needs] * m)
        x = yield Updates(stage, EPOCHS * m * 2**self.effort if m > 1 else 1)
        w = np.empty(len(setup.columns))
        for block, own in enumerate(places):
            w[own] = operator.own(x, block)[:-1]
        self.cut_short = m > 1 or bool(x[-1])
        if self.run.settings.mixes_old_values:
            # These rules mix old values in, which blurs zeros and overshoots bounds.
            moved = operator.summarize(x)
            tasks = [Solve(block=i, moved=moved, w=w[own].copy()) for i, own in enumerate(places)]
            sizes: list[tuple[int, ...]] = [task.w.shape for task in tasks]
            results = yield from sweep(context, tasks, [needs] * m, sizes)
            for own, (exact,) in zip(places, results, strict=True):
                w[own] = setup.penalty[own].sharpened(w[own], exact)
        return w

    def _width(self, rows: InPlace | Gathered, blocks: int) -> int:
        """The most tasks at once. Nobody races where that would take much memory or sending."""
        is_light = isinstance(rows, InPlace) and rows.scale == 1
        return max(blocks, LEAST_WIDTH) if self.races and is_light else blocks

    def _block_count(self, problem: Problem, columns: Indices) -> int:
        """One, unless the user asks: blocks need as many more passes as there are workers."""
        division = problem.division
        block_bytes = ITERATE_BYTES * division.rows * problem.loss.outputs
        most = min(len(columns), division.extent.work_bytes // block_bytes)
        return max(min(self.blocks or 1, most), 1)


def _curved_shares(problem: Problem, at: Point, columns: Indices) -> Steps[Vector]:
    """Each column's mean square in the samples' curvature, over that in their weights.

    An outlier that the model gets right has no curvature, but would still inflate the ridge.
    """
    move = Move(columns, problem.features.scaling[columns], np.empty(0))
    task = CurvedMoments(model=at.model, earlier=[], move=move)
    (_, squares), (mass,) = yield from problem.total(task, 2 * len(columns), 1)
    shares = squares / max(mass, TINY) / problem.features.norms[columns] ** 2
    return np.asarray(np.maximum(shares, TINY))
