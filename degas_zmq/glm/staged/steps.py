"""Sweeps that compare two models: how far the predictions moved, and the loss between them."""

from typing import ClassVar

import numpy as np
from msgspec import Struct

from degas_zmq.engine.messages import Arrays
from degas_zmq.engine.operator import Vector
from degas_zmq.engine.program import Steps
from degas_zmq.glm.matrix.samples import Coefficients, Samples
from degas_zmq.glm.objective.evaluation import Evaluation
from degas_zmq.glm.objective.problem import Problem
from degas_zmq.glm.shares import Share
from degas_zmq.glm.tasks import SweepTask, sweep
from degas_zmq.glm.vectors import inner

FAR = 1.0  # a prediction that moves this much can change its curvature by a factor of e
SHED = 150.0  # the margin at which even an entry of 1e30 has lost its curvature
HUGE = 1e200  # stands in for a loss that overflowed


class Moved(Struct, frozen=True):
    """What a step did to the margins (see `Loss.margins`) of the samples that count."""

    least: float
    most: float
    shedding: bool  # whether it clearly raised one whose sample may still have curvature

    @property
    def far(self) -> bool:
        return max(self.most, -self.least) > FAR


class Movement(SweepTask):
    """The fields of `Moved`."""

    operation: ClassVar[str] = "movement"
    start: Coefficients
    change: Coefficients

    def run(self, host: Samples, share: Share) -> Arrays:
        start, change = host.predictor(self.start), host.predictor(self.change)
        least = most = 0.0
        shedding = False
        for batch in host.batches(share):
            rise = host.loss.margins(change.change(batch), batch.y) * (batch.weights > 0)
            least, most = min(least, rise.min()), max(most, rise.max())
            if not shedding and (rise > FAR / 2).any():
                margins = host.loss.margins(start(batch), batch.y)
                shedding = bool(((rise > FAR / 2) & (margins < SHED)).any())
        return (np.array([least, most, shedding]).clip(-HUGE, HUGE),)


class LossesAlong(SweepTask):
    """The loss at `start + step·change`, for each of `steps`."""

    operation: ClassVar[str] = "losses-along"
    start: Coefficients
    change: Coefficients
    steps: Vector

    def run(self, host: Samples, share: Share) -> Arrays:
        start, change = host.predictor(self.start), host.predictor(self.change)
        losses = np.zeros(len(self.steps))
        for batch in host.batches(share):
            u, q = start(batch), change.change(batch)
            losses += [
                inner(batch.weights, host.loss.value(u + t * q, batch.y)) for t in self.steps
            ]
        return (np.nan_to_num(losses, nan=HUGE, posinf=HUGE),)


def movement(
    problem: Problem, start: Evaluation, end: Evaluation, rows: float = np.inf
) -> Steps[Moved]:
    """From about `rows` samples."""
    shares = problem.division.for_sweep()
    shares = [share.sample(rows / len(shares)) for share in shares]
    task = Movement(start=start.model, change=Coefficients.of(end.w - start.w))
    results = yield from sweep(problem.samples, task, shares, (3,))
    least, most, shedding = np.transpose([result for (result,) in results])
    return Moved(float(least.min()), float(most.max()), bool(shedding.any()))


def losses_along(problem: Problem, start: Evaluation, end: Vector, steps: Vector) -> Steps[Vector]:
    task = LossesAlong(start=start.model, change=Coefficients.of(end - start.w), steps=steps)
    (losses,) = yield from problem.total(task, len(steps))
    return losses
