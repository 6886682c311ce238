"""The program that carries out a plan, with one set of workers and one copy of the data.

It goes through the folds, then the targets, then the penalties, and `Fits` numbers the models in
that order. Each model starts from the one before it on its path. A model that a checkpoint has
within the tolerance is never fitted again.
"""

import math
from typing import TYPE_CHECKING

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from degas_zmq.engine.operator import Vector
from degas_zmq.engine.program import Report, Run, Steps
from degas_zmq.errors import InputError
from degas_zmq.glm.coordinates import Constraints, Coordinates
from degas_zmq.glm.fits import Fits, Model
from degas_zmq.glm.losses import loss_class, make_loss
from degas_zmq.glm.matrix.shards import Data
from degas_zmq.glm.matrix.weighting import WeightingSetup
from degas_zmq.glm.methods import METHODS, make_method
from degas_zmq.glm.objective.certificate import Point, judge
from degas_zmq.glm.objective.evaluation import Evaluation, evaluate
from degas_zmq.glm.objective.features import Features, measure_features
from degas_zmq.glm.objective.intercept import best_intercept
from degas_zmq.glm.objective.null import NullModel, null_models
from degas_zmq.glm.objective.problem import Problem
from degas_zmq.glm.objective.separation import (
    NoOptimum,
    escape_reason,
    escaping_features,
    no_optimum,
)
from degas_zmq.glm.paths.stretch import Ahead, Solved
from degas_zmq.glm.plan import Fold, Plan
from degas_zmq.glm.staged.auto import Auto

if TYPE_CHECKING:
    from degas_zmq.glm.paths.shortcuts import Shortcuts

SAME_OBJECTIVE = 1e-9  # sums over the same rows, in another order, agree to this share


class FoldView(Struct, frozen=True):
    """The data under one fold's weights, which all of that fold's models share."""

    features: Features
    nulls: list[NullModel]  # by target
    coordinates: Coordinates


def check_loss(plan: Plan, *, has_offsets: bool) -> None:
    """Raises if the plan's loss does not go with its method, or with offsets."""
    loss = loss_class(plan.loss)
    if math.isinf(loss.max_curvature) and METHODS[plan.method].startswith("paper"):
        raise InputError(
            f"--method {plan.method} takes its step from a Lipschitz constant of the gradient, "
            f"and the {loss.name} loss has none; leave out --method"
        )
    if loss.joint and has_offsets:
        raise InputError(
            f"an offset would be the same for all classes, so a {loss.name} model takes none; "
            "leave out --offset and --exposure"
        )


class Fitting:
    """`fit_all` is the program. Its reports' states are `Fits`."""

    def __init__(self, data: Data, plan: Plan, run: Run) -> None:
        self.data = data
        self.plan = plan
        self.run = run
        self.tol = run.settings.tol
        self.loss = loss = make_loss(plan.loss, plan.loss_options)
        check_loss(plan, has_offsets=data.has_offsets)
        self.method = make_method(run, plan)
        self.constraints = Constraints(plan, data.division.extent.width - 1, loss.outputs)
        width = data.division.extent.width * loss.outputs
        self.folds: list[Fold | None] = [None, *plan.folds]
        shape = (len(self.folds), len(plan.targets), len(plan.l1))
        l1, l2 = np.array(plan.l1, float), np.array(plan.l2, float)
        self.fits = Fits(shape, width, l1, l2, [], outputs=loss.outputs)
        if run.restored is not None:
            self.fits = Fits.from_state(run.restored)
        # Finding the largest l1 evaluates the first path's start, which is kept for that path.
        self._first_start: tuple[Problem, Evaluation] | None = None
        self._reported: tuple[float, float, int] | None = None

    def fit_all(self) -> Steps[bool]:
        """Returns whether every model has converged."""
        _, targets, penalties = self.fits.shape
        for number, fold in enumerate(self.folds):
            first = number * targets * penalties
            is_done = self._finished(first, targets * penalties) and self.fits.nulls is not None
            if is_done or (number and self.run.stopping):
                continue
            view = yield from self._view(fold)
            if number == 0:
                self.fits.nulls = np.array([null.objective for null in view.nulls])
            fresh = number == 0 and self.run.restored is None
            if fresh and not (yield from self._settle_penalties(view)):
                return False
            for target in range(targets):
                # After a limit, every class of a single fit still gets a model and its gap.
                if self.run.stopping and self.fits.models and (number or penalties > 1):
                    break
                if not self._finished(first + target * penalties, penalties):
                    yield from self._fit_path(view, target, first + target * penalties)
        self._report(max(self.fits.models, key=lambda model: model.gap))
        return self._finished(0, math.prod(self.fits.shape))

    def check_targets(self) -> Steps[None]:
        """Raises as `fit_all` would for a target that the loss refuses."""
        weighting = WeightingSetup(class_weights=self.plan.class_weights).context(self.data.context)
        yield from null_models(weighting, self.data.division.for_sweep(), self.plan, self.loss)

    def confirms(self, saved: Fits) -> Steps[bool]:
        """Whether each fold's fullest model has, on this data, the objective that was saved."""
        if (saved.shape, saved.width) != (self.fits.shape, self.fits.width):
            return False
        _, targets, penalties = saved.shape
        for fold, first in enumerate(range(0, len(saved.models), targets * penalties)):
            models = saved.models[first : first + targets * penalties]
            place = max(range(len(models)), key=lambda place: len(models[place].indices))
            target, step = divmod(place, penalties)
            view = yield from self._view(self.folds[fold])
            problem = yield from self._problem(view, target)
            at = yield from self._evaluate(view, problem, models[place].dense(saved.width))
            penalty = view.coordinates.penalty(saved.l1[step], saved.l2[step])
            error = abs(at.sums.loss + penalty.value(at.w) - models[place].objective)
            if not error <= SAME_OBJECTIVE * problem.null.objective:
                return False
        return True

    def _finished(self, first: int, count: int) -> bool:
        models = self.fits.models[first : first + count]
        return len(models) == count and all(model.gap <= self.tol for model in models)

    def _view(self, fold: Fold | None) -> Steps[FoldView]:
        plan, division = self.plan, self.data.division
        setup = WeightingSetup(class_weights=plan.class_weights, fold=fold)
        weighting = setup.context(self.data.context)
        weights, nulls = yield from null_models(weighting, division.for_sweep(), plan, self.loss)
        features = yield from measure_features(division, weighting, weights, plan)
        # The paper's methods have one step size, which needs every column centred. So have the
        # gradient steps for coupled coordinates.
        coupled = self.loss.joint or self.constraints.groups is not None
        if isinstance(self.method, Auto) and not (self.loss.quadratic or coupled):
            features = features.tolerant_of_outliers()
        features = features.for_outputs(self.loss.outputs)
        features = replace(features, usable=features.usable & self.constraints.included)
        scale = 1.0 if fold is None else fold.penalty_scale
        return FoldView(features, nulls, Coordinates(self.constraints, features, scale))

    def _problem(self, view: FoldView, target: int) -> Steps[Problem]:
        """The problem of one target, with its null model, under an l1 of 1."""
        loss, coordinates = self.loss, view.coordinates
        problem = Problem.of(
            view.features,
            loss,
            self.plan.targets[target],
            view.nulls[target],
            coordinates.penalty(1.0, 0.0),
            anchor=coordinates.anchor_of_features,
            has_offsets=self.data.has_offsets,
        )
        if loss.joint or (loss.stand_ins_suffice and not problem.shifted):
            return problem  # what shifts all outputs alike changes no loss

        return replace(problem, null=(yield from best_intercept(problem)))

    def _settle_penalties(self, view: FoldView) -> Steps[bool]:
        """Turn the plan's relative penalties into absolute ones.

        Returns False if a limit came first: penalties from a half-done fit must not be stored.
        """
        if self.plan.relative:
            largest = 0.0
            for target in reversed(range(len(self.plan.targets))):
                largest = np.maximum(largest, (yield from self._largest_l1(view, target)))
            if np.isnan(largest):
                return False
            self.fits.l1 *= largest or 1.0  # with no pull at all, any penalty gives w = 0
        if self.plan.l2_per_l1 is not None:
            self.fits.l2 += self.fits.l1 * self.plan.l2_per_l1
        return True

    def _largest_l1(self, view: FoldView, target: int) -> Steps[float]:
        """The least l1 at which every penalised coefficient is 0, or NaN if a limit came first."""
        problem = yield from self._problem(view, target)
        at = yield from evaluate(problem, problem.null_model)
        if problem.has_free_features:
            try:
                point = yield from self._fit_free(problem.only_free(), at)
            except NoOptimum:
                if problem.unpenalised:
                    raise
                lenient = replace(problem.only_free(), needs_optimum=False)
                point = yield from self._fit_free(lenient, at)
            at = point
            if self.run.stopping and point.gap > self.tol:
                return math.nan
        self._first_start = problem, at
        penalised = view.features.usable & ~problem.free
        pull = problem.penalty.pull(at.parts.sum(axis=0) * penalised)
        return float((pull[penalised] / problem.penalty.l1[penalised]).max(initial=0.0))

    def _fit_free(self, alone: Problem, at: Evaluation) -> Steps[Point]:
        """Fit the features that have no penalty, from `at`, without reporting any point."""
        yield from self._check_optimum(alone)
        start = yield from judge(alone, at, self.tol)
        method = Auto(self.run, replace(self.plan, method="auto", polish=True))
        return (yield from method.solve(alone, start, lambda point: None))

    def _fit_path(self, view: FoldView, target: int, first: int) -> Steps[None]:
        """Fit one target at every penalty. Its models are numbered from `first`."""
        fits = self.fits
        at: Evaluation | None
        problem, at = self._first_start or ((yield from self._problem(view, target)), None)
        self._first_start = None
        if self.plan.start is not None and problem.null.objective:
            start = self.plan.start.T.ravel() if self.loss.joint else self.plan.start[target]
            at = yield from self._evaluate(view, problem, start)
        if first < math.prod(fits.shape[1:]):  # the whole data's, and not a fold's
            assert fits.nulls is not None
            fits.nulls[target] = problem.null.objective  # the view's may be only a first guess
            yield from self._note_escapes(problem, view.coordinates)
        shortcuts = self._shortcuts(view.coordinates)
        step = 0
        while step < len(fits.l1):
            number = first + step
            stages = 0
            if self._finished(number, 1):
                at = None
                step += 1
                continue
            if number < len(fits.models) or (at is None and step):
                earlier = fits.models[min(number, len(fits.models) - 1)]
                at = yield from self._evaluate(view, problem, earlier.dense(fits.width))
            elif at is None:
                at = yield from evaluate(problem, problem.null_model)
            if shortcuts is not None and number == len(fits.models):
                stretch = yield from shortcuts.take(problem, at, step)
                for model in stretch.models:
                    self._keep(view.coordinates, first + step, model)
                    step += 1
                at = stretch.start
                stages = stretch.stages
            problem = problem.under(view.coordinates.penalty(fits.l1[step], fits.l2[step]))
            yield from self._check_optimum(problem)
            point = yield from judge(problem, at, self.tol)
            at = yield from self._solve(view.coordinates, problem, point, first + step, stages)
            step += 1
            if self.run.stopping:
                return

    def _shortcuts(self, coordinates: Coordinates) -> "Shortcuts | None":
        if not (self.plan.is_path and isinstance(self.method, Auto)):
            return None

        path = Ahead(self.fits.l1, self.fits.l2, coordinates.penalty)
        from degas_zmq.glm.paths.shortcuts import Shortcuts

        return Shortcuts(self.run, self.method, path)

    def _check_optimum(self, problem: Problem) -> Steps[None]:
        """Raise if a feature has no optimum. Separable classes show only as they are fitted."""
        if self.loss.levels_off and not self.loss.classifies and problem.unpenalised:
            for feature in (yield from escaping_features(problem)):
                raise no_optimum(escape_reason(problem, self.plan.name_of(feature)))

    def _note_escapes(self, problem: Problem, coordinates: Coordinates) -> Steps[None]:
        """Name the features beside a penalty whose best coefficient is infinite."""
        if not (self.loss.levels_off and problem.has_free_features):
            return
        problem = problem.under(coordinates.penalty(self.fits.l1[0], self.fits.l2[0]))
        if problem.unpenalised or not problem.has_free_features:
            return
        for feature in (yield from escaping_features(problem)):
            self.run.warn(
                f"{escape_reason(problem, self.plan.name_of(feature))}, and it has no penalty, so "
                "its best coefficient is infinite. It gets a large one, whose size means nothing; "
                "a small penalty factor in place of 0 would keep it finite"
            )

    def _evaluate(self, view: FoldView, problem: Problem, model: Vector) -> Steps[Evaluation]:
        return evaluate(problem, view.coordinates.from_user(model))

    def _keep(self, coordinates: Coordinates, number: int, model: Solved) -> None:
        step = number % len(self.fits.l1)
        objective = model.objective + coordinates.constant(self.fits.l1[step], self.fits.l2[step])
        indices, values = coordinates.to_user(model.w)
        kept = Model(indices, values, objective, model.gap, model.score, model.stages)
        self.fits.models[number : number + 1] = [kept]

    def _solve(
        self, coordinates: Coordinates, problem: Problem, start: Point, number: int, stages: int
    ) -> Steps[Point]:
        """Fit model `number` from `start`, which took `stages`, and report each better point."""
        told = start

        def keep(point: Point) -> None:
            nonlocal told
            told = point
            model = Solved(point.w, point.objective, point.gap, point.score, stages)
            self._keep(coordinates, number, model)
            self.fits.criterion = point.criterion
            self._report(self.fits.models[number])

        def tell(point: Point) -> None:
            nonlocal stages
            stages += 1
            keep(point)

        keep(start)
        best = yield from self.method.solve(problem, start, tell)
        if best is not told:
            keep(best)
        if best.gap > self.tol and not self.loss.quadratic:  # the user gets this gap
            best = yield from judge(problem, best, self.tol, tight=True)
            keep(best)
        return best

    def _report(self, model: Model) -> None:
        """Report all models with this one's gap, unless that would repeat the last report."""
        fits = self.fits
        fits.method = self.method.name
        standing = model.gap, model.objective, len(fits.models)
        if standing != self._reported:
            self._reported = standing
            self.run.report(Report(model.gap, model.objective, fits.criterion, fits.to_state()))
