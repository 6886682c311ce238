"""The total weight, and each target's null model, from a sweep that reads no feature.

A piece sends each group of its samples as two stand-ins with the same weight, mean and variance.
For the losses here, the null model on those is the null model on the data.
"""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from msgspec import Struct

from degas_zmq.engine.messages import Arrays
from degas_zmq.engine.operator import Vector
from degas_zmq.engine.program import Context, Steps
from degas_zmq.errors import InputError
from degas_zmq.glm.matrix.shares import Share
from degas_zmq.glm.matrix.weighting import Weighting
from degas_zmq.glm.objective.losses import LOSSES, Loss
from degas_zmq.glm.plan import Plan, Target
from degas_zmq.glm.tasks import Task, sweep
from degas_zmq.glm.vectors import inner, weighted_mean

LARGEST = 1e30  # of a target or of a column's root mean square; curvatures must stay in range


class NullModel(Struct, frozen=True):
    """The best model without features."""

    intercept: float
    objective: float
    slope_size: float  # the root mean square of the losses' slopes


class Weights(Struct, frozen=True):
    """Totals over all the data."""

    train: float
    test: float  # 0 without a fold


class Totals(Task):
    """The two total weights, and stand-ins of shape (targets, 2, ·): values, then weights."""

    operation: ClassVar[str] = "totals"
    loss: str
    targets: list[Target]

    def run(self, host: Weighting, share: Share) -> Arrays:
        loss = LOSSES[self.loss]
        totals = np.zeros(2)
        stand_ins = np.zeros((len(self.targets), 2, 2 * loss.group_count))
        for chunk in host.shards.chunks(share):
            weights, test = host.weights(chunk)
            totals += weights.sum(), 0.0 if test is None else test.sum()
            for own, target in zip(stand_ins, self.targets, strict=True):
                y = target.of(chunk.targets(target.column))
                if np.abs(y).max() > LARGEST:
                    raise InputError(
                        f"the targets have values beyond {LARGEST:g}; correct or rescale them"
                    )
                own[:] = _condensed(loss, np.append(y, own[0]), np.append(weights, own[1]))
        return totals, stand_ins


def null_models(
    weighting: Context, shares: Sequence[Share], plan: Plan
) -> Steps[tuple[Weights, list[NullModel]]]:
    loss = LOSSES[plan.loss]
    task = Totals(loss=plan.loss, targets=list(plan.targets))
    results = yield from sweep(
        weighting, task, shares, (2, len(plan.targets) * 4 * loss.group_count)
    )
    totals = Weights(*np.sum([result[0] for result in results], axis=0).tolist())
    if not totals.train:
        raise InputError("no sample has a weight; give some a weight above 0")
    models = []
    for y, weights in np.concatenate([result[1] for result in results], axis=2):
        weights = weights / weights.sum()
        intercept = loss.best_constant(y, weights) if plan.intercept else 0.0
        u = np.full(len(y), intercept)
        theta, _ = loss.derivatives(u, y)
        size = inner(weights, theta**2) ** 0.5
        models.append(NullModel(intercept, inner(weights, loss.value(u, y)), size))
    return totals, models


def _condensed(loss: Loss, y: Vector, weights: Vector) -> Vector:
    """The stand-ins' values and weights, in shape (2, 2 · groups)."""
    stand_ins = np.zeros((2, loss.group_count, 2))
    for group, own in enumerate(loss.groups(y) * weights):
        if mass := own.sum():
            own /= mass
            mean = weighted_mean(y, own)
            deviation = inner(own, (y - mean) ** 2) ** 0.5
            stand_ins[0, group] = mean - deviation, mean + deviation
            stand_ins[1, group] = mass / 2
    return stand_ins.reshape(2, -1)
