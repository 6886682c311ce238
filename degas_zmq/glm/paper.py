"""`bcd`, `admm` and the extended ADMMs: one stage of DEGAS, with certificates beside it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

import numpy as np

from degas_zmq.engine.cadence import Cadence
from degas_zmq.engine.messages import Params
from degas_zmq.engine.operator import Operator, Vector
from degas_zmq.engine.program import Context, Run, Stage, Steps, Updates
from degas_zmq.glm.certificate import Evaluation, Point, certify, evaluate
from degas_zmq.glm.columns import ColumnsOperator
from degas_zmq.glm.design import Indices
from degas_zmq.glm.paper_stages import AdmmStage, BcdStage
from degas_zmq.glm.paper_terms import Losses
from degas_zmq.glm.plan import Plan
from degas_zmq.glm.problem import Features, Problem
from degas_zmq.glm.staged import Tell
from degas_zmq.operators.bcd import DEFAULT_BLOCKS

EPOCHS_PER_SWEEP = 4  # at the start; a sweep costs about one epoch, and `Cadence` thins them out


class PaperMethod(ABC):
    """Every certified point is told, better or not, so that the trace is the method's own."""

    sweeps = 1  # for each certificate
    losses: Losses  # of the problem in hand

    def __init__(self, run: Run, plan: Plan) -> None:
        self.run, self.plan, self.name = run, plan, plan.method
        self.blocks = plan.blocks or DEFAULT_BLOCKS
        self._saved = None if run.restored is None else run.restored.get("iterate")
        self._measured: tuple[Features, float] | None = None

    @abstractmethod
    def _open(self, problem: Problem, start: Point) -> Steps[Stage]:
        """The stage, with an iterate that stands for `start`."""

    @abstractmethod
    def _certify(self, problem: Problem, stage: Stage, x: Vector) -> Steps[Point]:
        """The model that the iterate `x` stands for."""

    def solve(self, problem: Problem, start: Point, tell: Tell) -> Steps[Point]:
        run, tol = self.run, self.run.settings.tol
        if (
            start.gap <= problem.goal(start.objective, tol)
            or run.stopping
            or self.plan.max_stages == 0
        ):
            return start
        self.losses = Losses.of(problem, self._columns(problem))
        stage = yield from self._open(problem, start)
        saved, self._saved = self._saved, None
        if saved is not None and saved.shape == stage.x.shape:
            stage = Stage(stage.context, stage.operator, saved, resumable=True)
        best = yield from self._iterate(problem, stage, start, tell)
        if best.gap <= tol or not run.stopping:  # else it stays open, for the checkpoint
            yield Updates(stage, 0)
        return best

    def _iterate(self, problem: Problem, stage: Stage, best: Point, tell: Tell) -> Steps[Point]:
        run, certificates = self.run, 0
        cadence = Cadence(run, len(stage.operator.blocks), EPOCHS_PER_SWEEP * self.sweeps)
        count = cadence.next_count(best.gap)
        while True:
            x = yield Updates(stage, count, keep_running=True)
            last, certificates = run.stopping, certificates + 1
            point = yield from self._certify(problem, stage, x)
            count = cadence.next_count(point.gap)  # raises if it diverged
            tell(point)
            if point.gap <= run.settings.tol:
                return point
            best = point if point.objective <= best.objective else best
            if last or run.cancelled or certificates == self.plan.max_stages or cadence.stalled():
                return best

    def _columns(self, problem: Problem) -> Indices:
        return np.flatnonzero(problem.features.usable)

    def _context(self, kind: str, problem: Problem, params: Params) -> Context:
        penalty = problem.penalty[self.losses.columns]
        return Context(kind, params, penalty.arrays(), self.losses.context)

    def _lipschitz(self, problem: Problem, measure: Callable[[], Steps[float]]) -> Steps[float]:
        """Of the losses. It serves every penalty and target on the same features."""
        if self._measured is None or self._measured[0] is not problem.features:
            self._measured = problem.features, (yield from measure())
        return self._measured[1]

    def _descend(self, problem: Problem, at: Evaluation, step: float) -> Steps[Point]:
        """The point one proximal gradient step from `at`: sparse, and within the bounds."""
        losses = self.losses
        gradient = at.parts.sum(axis=0)[losses.columns] * losses.units
        z = problem.penalty[losses.columns].prox(losses.variable(at.w) - step * gradient, step)
        return certify(problem, losses.coefficients(z), self.run)


class Bcd(PaperMethod):
    step: float

    def _columns(self, problem: Problem) -> Indices:
        """Sparse columns are dealt by size, so that blocks cost the same, as DEGAS assumes."""
        columns, design = super()._columns(problem), problem.samples.design
        if not design.store.sparse:
            return columns
        columns = columns[np.argsort(-design.entries(columns), kind="stable")]
        return columns[np.argsort(np.arange(len(columns)) % self.blocks, kind="stable")]

    def _open(self, problem: Problem, start: Point) -> Steps[Stage]:
        losses, z = self.losses, self.losses.variable(start.w)
        lipschitz = yield from self._lipschitz(problem, partial(losses.lipschitz, self.run))
        lipschitz += float(problem.penalty.l2[losses.columns].max())
        params: Params = {"blocks": self.blocks, "lipschitz": lipschitz}
        context = self._context("bcd", problem, params)
        own = BcdStage(losses, params, context.arrays)
        starts = [z[block] for block in own.bcd.blocks]
        operator = ColumnsOperator(starts, losses.design.samples)
        operator.max_relaxation, self.step = own.bcd.max_relaxation, own.bcd.step
        x = np.concatenate([own.with_predictions(i, z_i) for i, z_i in enumerate(starts)])
        return Stage(context, operator, x, resumable=True)

    def _certify(self, problem: Problem, stage: Stage, x: Vector) -> Steps[Point]:
        """ARock and relaxation mix old values in, which overshoots bounds and blurs zeros."""
        settings, samples = self.run.settings, self.losses.design.samples
        z = np.concatenate([x[block][:-samples] for block in stage.operator.blocks])
        w = self.losses.coefficients(z)
        point = yield from certify(
            problem, np.where(problem.penalty.bounded & (w < 0), 0.0, w), self.run
        )
        mixes = settings.algorithm == "arock" or settings.relaxation != 1
        if mixes and point.gap <= settings.tol:
            return (yield from self._descend(problem, point, self.step))
        return point


class Admm(PaperMethod):
    step: float

    def _open(self, problem: Problem, start: Point) -> Steps[Stage]:
        m = min(self.blocks, self.losses.design.samples)
        params: Params = {"method": self.name, "blocks": m}
        params |= yield from self._parameters(problem, m)
        context = self._context("admm", problem, params)
        operator = AdmmStage(self.losses, params, context.arrays).operator
        z = self.losses.variable(start.w)
        x = np.tile(z, (m, 1))
        if start.w[:-1].any():  # the copies that would be a fixed point, were `start` optimal
            gradients = yield from self.losses.block_gradients(m, z)
            gradients += problem.penalty.l2[self.losses.columns] / m * z
            x -= self.step * self._multipliers(gradients)
        return Stage(context, operator, x.ravel(), resumable=True)

    def _parameters(self, problem: Problem, m: int) -> Steps[Params]:
        """γ is one over the mean eigenvalue of a block's Hessian, which needs no sweep."""
        losses = self.losses
        squares = (problem.features.norms[losses.columns] * losses.units) ** 2
        diagonal = problem.samples.loss.max_curvature * squares + problem.penalty.l2[losses.columns]
        self.step = m / float(diagonal.mean())
        yield from ()  # a generator, like its override
        return {"step": self.step}

    def _multipliers(self, gradients: Vector) -> Vector:
        return gradients

    def _certify(self, problem: Problem, stage: Stage, x: Vector) -> Steps[Point]:
        assert isinstance(stage.operator, Operator)
        return certify(problem, self.losses.coefficients(stage.operator.solution(x)), self.run)


class ExtendedAdmm(Admm):
    sweeps = 2

    def solve(self, problem: Problem, start: Point, tell: Tell) -> Steps[Point]:
        best = yield from super().solve(problem, start, tell)
        if self.name.endswith("printed") and best.gap > self.run.settings.tol:
            self.run.warn(f"{self.name} settles beside the optimum; extended-admm reaches it")
        return best

    def _parameters(self, problem: Problem, m: int) -> Steps[Params]:
        lipschitz = yield from self._lipschitz(problem, partial(self.losses.block_lipschitz, m))
        lipschitz += float(problem.penalty.l2[self.losses.columns].max()) / m
        self.step = 1 / lipschitz
        return {"lipschitz": lipschitz}

    def _multipliers(self, gradients: Vector) -> Vector:
        """Each copy carries its own share of the L1 penalty, which balances the mean gradient."""
        return np.asarray(gradients - gradients.mean(axis=0))

    def _certify(self, problem: Problem, stage: Stage, x: Vector) -> Steps[Point]:
        """The mean of the copies is not sparse. The whole loss is m·L-smooth."""
        mean = self.losses.coefficients(stage.operator.summarize(x))
        at = yield from evaluate(problem.samples, mean, self.run)
        return (yield from self._descend(problem, at, self.step / len(stage.operator.blocks)))
