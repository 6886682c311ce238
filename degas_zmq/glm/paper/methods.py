"""Runs the paper's methods on a regression: `bcd`, `admm` and the extended ADMMs.

Each is a single stage of DEGAS, whose iterate is certified from time to time while the updates go
on. As in the paper, any worker can compute any block, so every node holds all the rows.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

import numpy as np
from msgspec.structs import replace

from degas_zmq.engine.cadence import Cadence
from degas_zmq.engine.operator import DEFAULT_BLOCKS, Blocked, Operator, Vector
from degas_zmq.engine.program import Context, Run, Stage, Steps, Updates
from degas_zmq.errors import InputError
from degas_zmq.glm.objective.certificate import Point, certify
from degas_zmq.glm.objective.evaluation import Evaluation, evaluate
from degas_zmq.glm.objective.features import Features
from degas_zmq.glm.objective.problem import Problem
from degas_zmq.glm.paper.stages import AdmmSetup, BcdSetup, BlockPredictions
from degas_zmq.glm.paper.terms import BlockSlopes, Curvature, Lipschitz, LossesSetup
from degas_zmq.glm.plan import Plan
from degas_zmq.glm.shares import Share
from degas_zmq.glm.staged.columns import ColumnsOperator
from degas_zmq.glm.staged.loop import Tell
from degas_zmq.glm.tasks import SweepTask, sweep
from degas_zmq.glm.vectors import Indices
from degas_zmq.operators.spectrum import Lanczos

EPOCHS_PER_SWEEP = 4  # at the start; a sweep costs about one epoch, and `Cadence` thins them out
ROW_BYTES = 64  # that a worker keeps for each row
BCD_ROW_BYTES = 24  # that the master keeps for each row of each block: three copies of the iterate


class Variable:
    """Converts between a model w, (width,), and the operators' variable z, (len(columns),).

    They are related by `w[columns] = z·units`. `context` tells the workers the same.
    """

    def __init__(self, problem: Problem, columns: Indices) -> None:
        """The intercept's column gets the size of the others, so that it never sets the step."""
        norms = problem.features.norms
        is_feature = columns < problem.first_intercept
        typical = np.sqrt(np.mean(norms[columns[is_feature]] ** 2)) if is_feature.any() else 1.0
        self.width = problem.width
        self.columns = columns
        self.units = np.where(is_feature, 1.0, typical)
        self.context = LossesSetup(columns=columns, units=self.units).context(problem.samples)

    def to_model(self, z: Vector) -> Vector:
        w = np.zeros(self.width)
        w[self.columns] = z * self.units
        return w

    def from_model(self, w: Vector) -> Vector:
        return np.asarray(w[self.columns] / self.units)

    def by_share(self, task: SweepTask, shares: list[Share], size: int) -> Steps[Vector]:
        """Run `task` on each share, and stack the results in shape (len(shares), size)."""
        results = yield from sweep(self.context, task, shares, (size,))
        return np.array([result for (result,) in results])


class PaperMethod(ABC):
    """The loop that the paper's methods share; a subclass gives the stage and reads its iterate.

    Every certified point is reported, better or not, so that the trace is the method's own.
    """

    sweeps = 1  # for each certificate
    variable: Variable  # of the problem in hand
    step: float

    def __init__(self, run: Run, plan: Plan) -> None:
        self.run = run
        self.plan = plan
        self.name = plan.method
        self.blocks = plan.blocks or DEFAULT_BLOCKS
        self._saved = None if run.restored is None else run.restored.get("iterate")
        self._measured: tuple[Features, float] | None = None

    @abstractmethod
    def _open(self, problem: Problem, start: Point, saved: Vector | None) -> Steps[Stage]:
        """The stage, from the `saved` iterate if that fits, else from the model `start`."""

    @abstractmethod
    def _certify(self, problem: Problem, stage: Stage, x: Vector) -> Steps[Point]:
        """The model that the iterate `x` stands for."""

    def solve(self, problem: Problem, start: Point, tell: Tell) -> Steps[Point]:
        """Return the first point that meets the tolerance, or else the best one that was seen."""
        run = self.run
        tol = run.settings.tol
        is_done = start.gap <= problem.goal(start.objective, tol)
        if is_done or run.stopping or self.plan.max_stages == 0:
            return start
        self._check_room(problem)
        self.variable = Variable(problem, self._columns(problem))
        saved = self._saved
        self._saved = None
        stage = yield from self._open(problem, start, saved)
        best = yield from self._iterate(problem, stage, start, tell)
        if best.gap <= tol or not run.stopping:  # else it stays open, for the checkpoint
            yield Updates(stage, 0)
        return best

    def _iterate(self, problem: Problem, stage: Stage, best: Point, tell: Tell) -> Steps[Point]:
        """Alternate updates and certificates until the gap meets `tol` or a limit is reached."""
        run = self.run
        certificates = 0
        cadence = Cadence(run, len(stage.operator.blocks), EPOCHS_PER_SWEEP * self.sweeps)
        count = cadence.next_count(best.gap)
        while True:
            x = yield Updates(stage, count, keep_running=True)
            last = run.stopping
            certificates += 1
            point = yield from self._certify(problem, stage, x)
            count = cadence.next_count(point.gap)  # raises if it diverged
            tell(point)
            if point.gap <= run.settings.tol:
                return point
            best = point if point.objective <= best.objective else best
            if last or run.cancelled or certificates == self.plan.max_stages or cadence.stalled():
                return best

    def _row_bytes(self) -> int:
        return ROW_BYTES

    def _check_room(self, problem: Problem) -> None:
        division = problem.division
        values = division.rows * problem.loss.outputs
        vectors_fit = self._row_bytes() * values <= division.extent.work_bytes
        rows_may_fit = self.run.fits_one_node or self.run.awaits_nodes
        if not (rows_may_fit and vectors_fit):
            raise InputError(
                f"--method {self.name} needs all {division.rows:,} rows on each node, and they do "
                "not fit; leave out --method, or give the nodes more memory or scratch"
            )

    def _columns(self, problem: Problem) -> Indices:
        return np.flatnonzero(problem.features.usable)

    def _stage(self, problem: Problem, context: Context, operator: Blocked, x: Vector) -> Stage:
        needs = [problem.division.whole.needs] * len(operator.blocks)
        return Stage(context, operator, x, resumable=True, needs=needs)

    def _lipschitz(self, problem: Problem, measure: Callable[[], Steps[float]]) -> Steps[float]:
        """Return the losses' Lipschitz constant, measured once for each set of features."""
        if self._measured is None or self._measured[0] is not problem.features:
            self._measured = problem.features, (yield from measure())
        return self._measured[1]

    def _certified(self, problem: Problem, z: Vector) -> Steps[Point]:
        return certify(problem, self.variable.to_model(z), self.run.settings.tol)

    def _descend(self, problem: Problem, at: Evaluation, step: float) -> Steps[Point]:
        """Certify `prox(z − step·gradient)` from `at`, which is sparse and within the bounds."""
        variable = self.variable
        gradient = at.parts.sum(axis=0)[variable.columns] * variable.units
        moved = variable.from_model(at.w) - step * gradient
        return self._certified(problem, problem.penalty[variable.columns].prox(moved, step))


class Bcd(PaperMethod):
    """Block coordinate descent, by proximal gradient steps on blocks of features."""

    def _row_bytes(self) -> int:
        return max(ROW_BYTES, BCD_ROW_BYTES * self.blocks)

    def _columns(self, problem: Problem) -> Indices:
        """Order the usable columns so that blocks are runs of them, with each group together.

        Sparse columns are dealt by size, so that blocks cost the same, as DEGAS assumes.
        """
        columns = super()._columns(problem)
        if (groups := problem.penalty.groups) is not None:
            return columns[np.argsort(groups[columns], kind="stable")]
        if problem.division.extent.dense:
            return columns
        columns = columns[np.argsort(-problem.features.entries[columns], kind="stable")]
        return columns[np.argsort(np.arange(len(columns)) % self.blocks, kind="stable")]

    def _open(self, problem: Problem, start: Point, saved: Vector | None) -> Steps[Stage]:
        """Saved predictions are not used: the rows may have been shuffled otherwise."""
        variable, division = self.variable, problem.division
        penalty = problem.penalty[variable.columns]
        lipschitz = yield from self._lipschitz(problem, partial(self._top_eigenvalue, problem))
        lipschitz += float(penalty.l2.max())
        blocks = (
            self.blocks if penalty.groups is None else _block_sizes(penalty.groups, self.blocks)
        )
        setup = BcdSetup(whole=division.whole, penalty=penalty, blocks=blocks, lipschitz=lipschitz)
        context = setup.context(variable.context)
        bcd = setup.operator()
        z = variable.from_model(start.w)
        operator = ColumnsOperator(
            [z[block] for block in bcd.blocks], division.rows * problem.loss.outputs
        )
        operator.max_relaxation = bcd.max_relaxation
        self.step = bcd.step
        if saved is not None and saved.shape == operator.x0.shape:
            z = operator.without_predictions(saved)
        [(x,)] = yield from sweep(
            context, BlockPredictions(z=z), [division.whole], operator.x0.shape
        )
        return self._stage(problem, context, operator, x)

    def _top_eigenvalue(self, problem: Problem) -> Steps[float]:
        """Bound the largest eigenvalue of the losses' Hessian, with a sweep per Lanczos step."""
        size = len(self.variable.columns)
        shares = problem.division.for_sweep()
        lanczos = Lanczos(size)
        while not lanczos.done:
            parts = yield from self.variable.by_share(
                Curvature(vector=lanczos.vector), shares, size
            )
            lanczos.advance(parts.sum(axis=0))
        return lanczos.bound

    def _certify(self, problem: Problem, stage: Stage, x: Vector) -> Steps[Point]:
        """Certify the iterate's coefficients, clipped to their bounds.

        ARock and relaxation mix old values in, which blurs zeros, so a last step restores them.
        """
        assert isinstance(stage.operator, ColumnsOperator)
        settings = self.run.settings
        z = stage.operator.without_predictions(x)
        point = yield from self._certified(problem, problem.penalty[self.variable.columns].clip(z))
        if settings.mixes_old_values and point.gap <= settings.tol:
            return (yield from self._descend(problem, point, self.step))
        return point


def _block_sizes(groups: Indices, blocks: int) -> list[int]:
    """Return the sizes of at most `blocks` nearly equal blocks that split no sorted group."""
    even = groups[np.arange(blocks) * len(groups) // blocks]
    starts = np.unique(groups.searchsorted(even))
    sizes: list[int] = np.diff(starts, append=len(groups)).tolist()
    return sizes


class Admm(PaperMethod):
    """Consensus ADMM over m blocks of samples. The iterate is m copies of z, end to end."""

    def _open(self, problem: Problem, start: Point, saved: Vector | None) -> Steps[Stage]:
        variable, division = self.variable, problem.division
        m = min(self.blocks, division.rows)
        penalty = problem.penalty[variable.columns]
        setup = AdmmSetup(method=self.name, whole=division.whole, penalty=penalty, blocks=m, step=0)
        setup = yield from self._with_step(problem, setup)
        self.step = setup.step
        z = variable.from_model(start.w)
        x = np.tile(z, (m, 1))
        if saved is not None and saved.size == x.size:
            x = saved
        elif start.w[: problem.first_intercept].any():
            # These copies would be a fixed point if `start` were optimal.
            shares = division.whole.split(m)
            gradients = yield from variable.by_share(BlockSlopes(z=z), shares, len(z))
            x -= self.step * self._multipliers(gradients + penalty.l2 / m * z)
        return self._stage(problem, setup.context(variable.context), setup.operator(), x.ravel())

    def _with_step(self, problem: Problem, setup: AdmmSetup) -> Steps[AdmmSetup]:
        """Set the step γ to one over the mean eigenvalue of a block's Hessian, without a sweep."""
        squares = (problem.features.norms[self.variable.columns] * self.variable.units) ** 2
        diagonal = problem.loss.max_curvature * squares + setup.penalty.l2
        yield from ()  # a generator, like its override
        return replace(setup, step=setup.blocks / float(diagonal.mean()))

    def _multipliers(self, gradients: Vector) -> Vector:
        """Return each block's multiplier at an optimum with these `gradients`, both (m, k)."""
        return gradients

    def _certify(self, problem: Problem, stage: Stage, x: Vector) -> Steps[Point]:
        assert isinstance(stage.operator, Operator)
        return self._certified(problem, stage.operator.solution(x))


class ExtendedAdmm(Admm):
    """The paper's extended ADMM, whose step is one over the largest block's Lipschitz constant."""

    sweeps = 2

    def solve(self, problem: Problem, start: Point, tell: Tell) -> Steps[Point]:
        best = yield from super().solve(problem, start, tell)
        if self.name.endswith("printed") and best.gap > self.run.settings.tol:
            self.run.warn(f"{self.name} settles beside the optimum; extended-admm reaches it")
        return best

    def _with_step(self, problem: Problem, setup: AdmmSetup) -> Steps[AdmmSetup]:
        lipschitz = yield from self._lipschitz(problem, partial(self._largest_lipschitz, setup))
        lipschitz += float(setup.penalty.l2.max()) / setup.blocks
        return replace(setup, step=1 / lipschitz, lipschitz=lipschitz)

    def _largest_lipschitz(self, setup: AdmmSetup) -> Steps[float]:
        bounds = yield from self.variable.by_share(Lipschitz(), setup.whole.split(setup.blocks), 1)
        return float(bounds.max())

    def _multipliers(self, gradients: Vector) -> Vector:
        """Each copy carries its own share of the L1 penalty, which balances the mean gradient."""
        return np.asarray(gradients - gradients.mean(axis=0))

    def _certify(self, problem: Problem, stage: Stage, x: Vector) -> Steps[Point]:
        """Certify one proximal gradient step from the mean of the copies, which is not sparse.

        The step is `1 / (m·L)`, since the whole loss is m·L-smooth.
        """
        at = yield from evaluate(problem, self.variable.to_model(stage.operator.summarize(x)))
        return (yield from self._descend(problem, at, self.step / len(stage.operator.blocks)))
