"""The sweep that finds the loss and its gradient at a model."""

from typing import ClassVar

import numpy as np
from msgspec import Struct

from degas_zmq.engine.messages import Arrays
from degas_zmq.engine.operator import Vector
from degas_zmq.engine.program import Steps
from degas_zmq.glm.losses.base import Sums
from degas_zmq.glm.matrix.samples import Coefficients, Samples, WeightedChunk
from degas_zmq.glm.objective.problem import Problem
from degas_zmq.glm.shares import Share
from degas_zmq.glm.tasks import Sizes, SweepTask, sweep
from degas_zmq.glm.vectors import Indices
from degas_zmq.native import function

KEPT_VALUES = 1 << 22  # the pieces' own gradients are kept while they have no more in all


class Evaluation(Struct, frozen=True, kw_only=True):
    """What a sweep finds at `w`. It does not depend on the penalty."""

    w: Vector
    model: Coefficients  # the non-zeros of w
    sums: Sums
    score: float  # the mean loss of a fold's held-out samples
    parts: Vector  # the loss's gradient, a row per group of samples
    by_share: dict[Share, Vector]  # `parts` of each piece, if they were kept

    def on(self, coordinates: Indices) -> "Evaluation":
        """The same in `Problem.on(coordinates)`, which must have all of the model's."""
        w = self.w[coordinates]
        return Evaluation(
            w=w,
            model=Coefficients.of(w),
            sums=self.sums,
            score=self.score,
            parts=self.parts[:, coordinates],
            by_share={},
        )


class Gradient(SweepTask):
    """The gradient along a range of columns, by groups; then the loss, score and tallies."""

    operation: ClassVar[str] = "gradient"
    model: Coefficients
    first: int
    last: int

    def run(self, host: Samples, share: Share) -> Arrays:
        loss = host.loss
        predict = host.predictor(self.model)
        design = host.span(self.first, self.last)
        parts = np.zeros((loss.group_count if host.intercept else 1, design.count))
        sums = np.zeros(2 + loss.tally_count)
        for batch in host.batches(share):
            value, theta, tallies = loss.measure(predict(batch), batch.y, batch.weights)
            slopes = _weigh(batch, value, theta, len(parts), sums)
            parts += design.rmatvec(batch.chunk, slopes)
            sums[2:] += tallies
        return parts, sums


def _weigh(batch: WeightedChunk, value: Vector, theta: Vector, groups: int, sums: Vector) -> Vector:
    """The weighted slopes, in shape (groups, *theta.shape). Adds the loss and the score to `sums`.

    Two groups are those of `Loss.group_scales`: the negative slopes, and the positive ones.
    """
    rows = len(batch.y)
    slopes = np.empty((groups, *theta.shape))
    has_test = batch.test is not None
    weights = batch.weights, has_test, batch.test if has_test else batch.weights
    function("weigh")(
        value, np.ascontiguousarray(theta), *weights, rows, theta.size // rows, groups, slopes, sums
    )
    return slopes


def evaluate(problem: Problem, w: Vector) -> Steps[Evaluation]:
    """Tall data is shared out by rows and wide data by columns, which keeps the results small."""
    model, division = Coefficients.of(w), problem.division
    by_share: dict[Share, Vector] = {}
    if problem.is_split_by_columns:
        parts, sums = yield from _by_columns(problem, model)
    else:
        shares = division.for_gradient()
        groups = problem.loss.group_count if problem.features.intercept else 1
        sizes = groups * problem.width, 2 + problem.loss.tally_count
        kept = len(shares) * sizes[0] <= KEPT_VALUES
        if not kept and not division.is_spread:  # each piece costs in proportion to the width
            shares = division.for_sweep()
        task = Gradient(model=model, first=0, last=problem.width)
        results = yield from sweep(problem.samples, task, shares, sizes, summed=not kept)
        parts, sums = (sum(arrays[1:], arrays[0]) for arrays in zip(*results, strict=True))
        if kept:
            by_share = {share: result[0] for share, result in zip(shares, results, strict=True)}
    slopes = parts[:, -1] if problem.features.intercept else None
    return Evaluation(
        w=w,
        model=model,
        sums=Sums(float(sums[0]), sums[2:], slopes),
        score=float(sums[1]),
        parts=parts,
        by_share=by_share,
    )


def _by_columns(problem: Problem, model: Coefficients) -> Steps[Arrays]:
    division = problem.division
    spans = problem.spans()
    tasks = [Gradient(model=model, first=span.start, last=span.stop) for span in spans]
    groups = problem.loss.group_count if problem.features.intercept else 1
    sizes: list[Sizes] = [
        (groups * (span.stop - span.start), 2 + problem.loss.tally_count) for span in spans
    ]
    results = yield from sweep(problem.samples, tasks, [division.whole] * len(tasks), sizes)
    return np.hstack([parts for parts, _ in results]), results[0][1]
