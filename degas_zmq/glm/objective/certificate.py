"""The duality gap of a model, in float64. Usually the sweep that evaluated it is enough.

At a dual point θ, the gap is the loss's *slack* (losses/base.py) plus the penalty's part (dual.py).
Several dual points may be tried, and each gives a true bound, so the least counts. docs/methods.md
derives it.
"""

from typing import ClassVar

import numpy as np
from msgspec import structs

from degas_zmq.engine.messages import Arrays
from degas_zmq.engine.operator import Vector
from degas_zmq.engine.program import Steps
from degas_zmq.glm.matrix.samples import Coefficients, Samples
from degas_zmq.glm.objective.balancing import MAX_FREE, NEAR, gain_of_one, newton_gap
from degas_zmq.glm.objective.dual import dual_products, penalty_gaps
from degas_zmq.glm.objective.evaluation import Evaluation, evaluate
from degas_zmq.glm.objective.problem import Problem
from degas_zmq.glm.objective.separation import no_optimum
from degas_zmq.glm.shares import Share
from degas_zmq.glm.tasks import SweepTask
from degas_zmq.glm.vectors import Mask

MAX_SETTLED = 300  # non-zero coefficients; for more, a Newton step is too dear to try in passing


class Point(Evaluation, frozen=True, kw_only=True):
    """An evaluation with its certificate."""

    gradient: Vector
    objective: float
    gap: float
    criterion: str  # "gap", or "gradient" where there is no penalty


class Slack(SweepTask):
    """The loss's part of the gap, for each row of `scales`: a scale for each group's slopes."""

    operation: ClassVar[str] = "slack"
    model: Coefficients
    scales: Vector

    def run(self, host: Samples, share: Share) -> Arrays:
        predict = host.predictor(self.model)
        slacks = np.zeros(len(self.scales))
        for batch in host.batches(share):
            u = predict(batch)
            slacks += [host.loss.scaled_slack(u, batch.y, batch.weights, s) for s in self.scales]
        return (slacks,)


def certify(problem: Problem, w: Vector, tol: float) -> Steps[Point]:
    """Evaluate `w` and judge it."""
    evaluation = yield from evaluate(problem, w)
    return (yield from judge(problem, evaluation, tol))


def judge(problem: Problem, at: Evaluation, tol: float, *, tight: bool = False) -> Steps[Point]:
    """Add the objective and the gap under `problem`'s penalty to an evaluation.

    The slack is bounded from the evaluation's sums. If `tight`, a further sweep finds it exactly.
    """
    gradient = sum(at.parts[1:], at.parts[0]) * problem.features.usable
    objective = at.sums.loss + problem.penalty[at.model.columns].value(at.model.values)
    gaps = _Gaps(problem, at, gradient, objective, tol)
    if problem.unpenalised:
        gap = yield from gaps.without_penalty()
    else:
        gap = yield from gaps.with_penalty(tight)
    criterion = "gradient" if problem.unpenalised else "gap"
    found = {"gradient": gradient, "objective": objective, "gap": gap, "criterion": criterion}
    return Point(**{**structs.asdict(at), **found})


class _Gaps:
    """The ways to bound one model's gap. All results are relative to the null objective."""

    def __init__(
        self, problem: Problem, at: Evaluation, gradient: Vector, objective: float, tol: float
    ) -> None:
        self.problem = problem
        self.at = at
        self.gradient = gradient
        self.objective = objective
        self.tol = tol

    def with_penalty(self, tight: bool) -> Steps[float]:
        if self.problem.has_free_features:
            gap = yield from self._newton_gap(self.problem.free)
        else:
            gap = yield from self._plain_gap(tight)
        if gap > self.tol and (faint := self._faint()) is not None:
            gap = min(gap, (yield from self._newton_gap(faint)))
        if gap > self.tol and tight and (support := self._settled_support()) is not None:
            gap = min(gap, (yield from self._newton_gap(support)))
        return gap

    def without_penalty(self) -> Steps[float]:
        """The gradient must be small, and so must what a Newton step could gain."""
        size = self._gradient_size()
        if size > self.tol:
            return size
        if np.count_nonzero(self.problem.free) <= MAX_FREE:
            return max(size, (yield from self._newton_gap(self.problem.free)))
        gain = yield from gain_of_one(self.problem, self.at, self.gradient)
        return max(size, self._relative(gain))

    def _relative(self, gap: float) -> float:
        gap = min(self.objective, abs(gap))  # zero is always a dual point
        null = self.problem.null.objective
        return gap / null if null else float(gap > 0)

    def _plain_gap(self, tight: bool) -> Steps[float]:
        """The gap at the model's own slopes, scaled until they are a dual point."""
        problem, at, loss = self.problem, self.at, self.problem.loss
        factors = loss.group_scales(at.sums)
        if len(factors) == len(at.parts):
            product = np.einsum("g,gj", factors, at.parts)
        else:
            (product,) = yield from dual_products(problem, at.w[None], [at.sums])
        product = product * problem.features.usable
        product[problem.first_intercept :] = 0.0
        gaps = penalty_gaps(problem.penalty, at.model, product, problem.free)
        if loss.quadratic or not tight:
            bounds = (gap + loss.slack_bound(at.sums, s * factors) for s, gap in gaps.items())
            return self._relative(min(bounds))
        task = Slack(model=at.model, scales=np.outer(list(gaps), factors))
        (slacks,) = yield from problem.total(task, len(gaps))
        return self._relative(float((slacks + list(gaps.values())).min()))

    def _newton_gap(self, solved: Mask) -> Steps[float]:
        """The gap at the slopes that a Newton step in the coordinates `solved` would give."""
        return self._relative((yield from newton_gap(self.problem, self.at, self.gradient, solved)))

    def _faint(self) -> Mask | None:
        """The coordinates with no penalty or next to none, if a Newton step may help."""
        problem, penalty, norms = self.problem, self.problem.penalty, self.problem.features.norms
        size = np.sqrt(problem.null.objective)
        places = problem.faint
        if penalty.groups is not None:  # a Newton step must be in all of a group
            outside = problem.features.usable & ~np.isin(np.arange(problem.width), places)
            places = places[~penalty.whole_groups(outside)[places]]
        if len(places) > MAX_FREE or problem.free[places].all():
            return None
        gradient = self.gradient[places]
        error = np.where(penalty[places].held(self.at.w[places], gradient), 0.0, gradient)
        if (np.abs(error) > NEAR * size * norms[places]).any():
            return None
        return np.isin(np.arange(problem.width), places)

    def _settled_support(self) -> Mask | None:
        """Return the non-zero and the free coordinates, if only rounding is left of their error.

        The gap at scaled slopes is linear in that error. Where coefficients are so large that
        float64 cannot place them finely enough, only the slopes after a Newton step close it.
        """
        problem, w = self.problem, self.at.w
        support = problem.free | (problem.features.usable & (w != 0))
        if problem.penalty.groups is not None or np.count_nonzero(support) > MAX_SETTLED:
            return None
        error = problem.penalty.least_subgradient(w, self.gradient)
        allowed = NEAR * problem.null.slope_size * problem.features.norms
        return support if (np.abs(error) <= allowed)[problem.features.usable].all() else None

    def _gradient_size(self) -> float:
        """The largest correlation of a column with the residual, relative to the null model's."""

        problem, gradient = self.problem, self.gradient
        scalable = not problem.shifted and problem.penalty.allows_ray(self.at.w)
        if scalable and problem.loss.is_unbounded(self.at.sums):
            raise no_optimum(problem.loss.no_optimum)
        moving = np.abs(gradient) * ~problem.penalty.held(self.at.w, gradient)
        largest = float((moving / problem.features.norms).max())
        size = problem.null.slope_size
        return largest / size if size else float(largest > 0)
