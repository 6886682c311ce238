"""The program that carries out a plan, with one set of workers and one copy of the data."""

import math

import numpy as np
from msgspec.structs import replace

from degas_zmq.data.store import Store
from degas_zmq.engine.operator import Vector
from degas_zmq.engine.program import Report, Run, Steps
from degas_zmq.glm.auto import Auto
from degas_zmq.glm.certificate import Evaluation, Point, evaluate, judge
from degas_zmq.glm.design import Indices, inner
from degas_zmq.glm.fits import Fits, Model
from degas_zmq.glm.losses import LOSSES
from degas_zmq.glm.methods import make_method
from degas_zmq.glm.penalty import Penalty
from degas_zmq.glm.plan import Fold, Plan
from degas_zmq.glm.problem import Features, Problem, make_samples, measure_features


def fit(store: Store, order: Indices, plan: Plan, run: Run) -> Steps[bool]:
    """Row `i` of `store` is sample `order[i]`. The reports' states are `Fits`."""
    return (yield from _Fitting(store, order, plan, run).fit_all())


class _Fitting:
    def __init__(self, store: Store, order: Indices, plan: Plan, run: Run) -> None:
        self.store, self.order, self.plan, self.run = store, order, plan, run
        self.method = make_method(run, plan)
        width = store.layout.width
        factors = np.append(np.ones(width - 1) if plan.factors is None else plan.factors, 0.0)
        self.included = np.isfinite(factors)
        self.factors = np.where(self.included, factors, 1.0)
        self.bounded = np.append(np.full(width - 1, plan.nonnegative), False)
        shape = (1 + len(plan.folds), len(plan.targets), len(plan.l1))
        self.fits = Fits(shape, width, np.array(plan.l1, float), np.array(plan.l2, float), [])
        if run.restored is not None:
            self.fits = Fits.from_state(run.restored)
        self.known: tuple[Problem, Evaluation] | None = None  # the first target's null model

    def fit_all(self) -> Steps[bool]:
        plan, (_, targets, penalties) = self.plan, self.fits.shape
        weights = np.ones(len(self.order)) if plan.weights is None else plan.weights
        for number, fold in enumerate([Fold(train=weights, test=weights), *plan.folds]):
            first = number * targets * penalties
            if self._finished(first, targets * penalties) or (number and self.run.stopping):
                continue
            features = yield from self._features(fold.train)
            fresh = number == 0 and self.run.restored is None
            if fresh and not (yield from self._settle_penalties(features)):
                return False
            for target in range(targets):
                # After a limit, every class of a single fit still gets a model and its gap.
                if self.run.stopping and self.fits.models and (number or penalties > 1):
                    break
                if not self._finished(first + target * penalties, penalties):
                    yield from self._fit_path(features, fold, target, first + target * penalties)
        self._report(max(self.fits.models, key=lambda model: model.gap))
        return self._finished(0, math.prod(self.fits.shape))

    def _finished(self, first: int, count: int) -> bool:
        models = self.fits.models[first : first + count]
        return len(models) == count and all(m.gap <= self.run.settings.tol for m in models)

    def _features(self, weights: Vector) -> Steps[Features]:
        plan = self.plan
        features = yield from measure_features(
            self.store,
            self._shuffled(weights),
            self.run,
            intercept=plan.intercept,
            standardize=plan.standardize,
            unit=plan.unit,
        )
        # The paper's methods have one step size, which needs every column centred.
        if isinstance(self.method, Auto) and not LOSSES[plan.loss].quadratic:
            features = features.tolerant_of_outliers()
        return replace(features, usable=features.usable & self.included)

    def _shuffled(self, weights: Vector) -> Vector:
        return weights[self.order] / float(weights.sum())

    def _problem(self, features: Features, target: int) -> Problem:
        samples = make_samples(features, self.plan.loss, self.plan.targets[target][self.order])
        return Problem(features, samples, self._penalty(1.0, 0.0))

    def _penalty(self, l1: float, l2: float) -> Penalty:
        return Penalty(l1 * self.factors, l2 * self.factors, self.bounded)

    def _settle_penalties(self, features: Features) -> Steps[bool]:
        """False if a limit came first: penalties from a half-done fit must not be stored."""
        if self.plan.relative:
            largest = 0.0
            for target in reversed(range(len(self.plan.targets))):
                largest = np.maximum(largest, (yield from self._largest_l1(features, target)))
            if np.isnan(largest):
                return False
            self.fits.l1 *= largest or 1.0  # with no pull at all, any penalty gives w = 0
        if self.plan.l2_per_l1 is not None:
            self.fits.l2 += self.fits.l1 * self.plan.l2_per_l1
        return True

    def _largest_l1(self, features: Features, target: int) -> Steps[float]:
        problem = self._problem(features, target)
        at = yield from evaluate(problem.samples, problem.null_model, self.run)
        if problem.free[:-1].any():
            alone = problem.only_free()
            start = yield from judge(alone, at, self.run)
            method = Auto(self.run, replace(self.plan, method="auto", polish=True))
            at = point = yield from method.solve(alone, start, lambda point: None)
            if self.run.stopping and point.gap > self.run.settings.tol:
                return math.nan
        self.known = problem, at
        penalised = features.usable & ~problem.free
        pull = problem.penalty.pull(at.parts.sum(axis=0))
        return float((pull[penalised] / self.factors[penalised]).max(initial=0.0))

    def _fit_path(self, features: Features, fold: Fold, target: int, first: int) -> Steps[None]:
        fits, run = self.fits, self.run
        at: Evaluation | None
        problem, at = self.known or (self._problem(features, target), None)
        self.known = None
        if self.plan.start is not None and problem.null_objective:
            at = yield from self._evaluate(problem, self.plan.start[target])
        test = self._shuffled(fold.test)
        for number, l1, l2 in zip(range(first, 2**62), fits.l1, fits.l2, strict=False):
            if self._finished(number, 1):
                at = None
                continue
            penalty = self._penalty(l1 * fold.penalty_scale, l2 * fold.penalty_scale)
            problem = replace(problem, penalty=penalty)
            if number < len(fits.models) or (at is None and number > first):
                earlier = fits.models[min(number, len(fits.models) - 1)]
                at = yield from self._evaluate(problem, earlier.dense(fits.width))
            elif at is None:
                at = yield from evaluate(problem.samples, problem.null_model, run)
            at = yield from self._solve(problem, (yield from judge(problem, at, run)), number, test)
            if run.stopping:
                return

    def _evaluate(self, problem: Problem, model: Vector) -> Steps[Evaluation]:
        model = np.where(self.bounded, np.maximum(model, 0.0), model)
        return evaluate(problem.samples, problem.features.from_user(model), self.run)

    def _solve(self, problem: Problem, start: Point, number: int, test: Vector) -> Steps[Point]:
        samples, told, stages = problem.samples, [start], 0

        def keep(point: Point) -> None:
            indices, values = problem.features.to_user(point.w, point.support)
            score = inner(test, samples.loss.value(point.u, samples.y)) if self.plan.folds else 0.0
            kept = Model(indices, values, point.objective, point.gap, score, stages)
            self.fits.models[number : number + 1] = [kept]
            self.fits.criterion, told[0] = point.criterion, point
            self._report(kept)

        def tell(point: Point) -> None:
            nonlocal stages
            stages += 1
            keep(point)

        keep(start)
        best = yield from self.method.solve(problem, start, tell)
        if best is not told[0]:
            keep(best)
        return best

    def _report(self, model: Model) -> None:
        fits, latest = self.fits, self.run.latest
        fits.method = self.method.name
        if (
            latest is None
            or (latest.gap, latest.objective) != (model.gap, model.objective)
            or (len(latest.state["ends"]) != len(fits.models))
        ):
            self.run.report(Report(model.gap, model.objective, fits.criterion, fits.to_state()))
