"""Finds the total weight and each target's null model, in a sweep that reads no feature.

The master never sees the samples. Each piece sends a few stand-ins for them, such as two with the
same weight, mean and variance. The same sweep refuses targets that the loss cannot take.
"""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from msgspec import Struct

from degas_zmq.engine.messages import Arrays
from degas_zmq.engine.operator import Vector
from degas_zmq.engine.program import Context, Steps
from degas_zmq.errors import InputError
from degas_zmq.glm.losses import make_loss
from degas_zmq.glm.losses.base import Loss
from degas_zmq.glm.matrix.chunks import Chunk
from degas_zmq.glm.matrix.weighting import Weighting
from degas_zmq.glm.plan import Plan, Target
from degas_zmq.glm.shares import Share
from degas_zmq.glm.tasks import SweepTask, sweep
from degas_zmq.glm.vectors import inner

LARGEST = 1e30  # of a target or of a column's root mean square; curvatures must stay in range


class NullModel(Struct, frozen=True):
    """The best model without features."""

    intercept: float | Vector  # one for each output
    objective: float
    slope_size: float  # the root mean square of the losses' slopes


class Weights(Struct, frozen=True):
    """Totals over all the data."""

    train: float
    test: float  # 0 without a fold


class Totals(SweepTask):
    """Returns three arrays about a share's weights and targets.

    (2,)                          the total training weight and test weight
    (targets, 2, stand_in_count)  the stand-ins' values, and their weights
    (2,)                          the row and value of the first refused target, or (−1, 0)
    """

    operation: ClassVar[str] = "totals"
    loss: str
    loss_options: dict[str, float]
    targets: list[Target]

    def run(self, host: Weighting, share: Share) -> Arrays:
        loss = make_loss(self.loss, self.loss_options)
        totals = np.zeros(2)
        stand_ins = np.zeros((len(self.targets), 2, loss.stand_in_count))
        refused: list[tuple[float, float]] = []
        for chunk in host.shards.chunks(share):
            weights, test = host.weights(chunk)
            offsets = chunk.offsets()
            totals[0] += weights.sum()
            if test is not None:
                totals[1] += test.sum()
            for own, target in zip(stand_ins, self.targets, strict=True):
                y = target.of(chunk.targets(target.column))
                _check_size(y, "targets")
                refused += _first_refused(loss, chunk, y, weights)
                counts = weights
                if offsets is not None:
                    _check_size(offsets, "offsets")
                    y, counts = loss.absorb(y, weights, offsets)
                own[:] = loss.condense(np.append(y, own[0]), np.append(counts, own[1]))
        return totals, stand_ins, np.array(min(refused, default=(-1, 0)), np.float64)


def null_models(
    weighting: Context, shares: Sequence[Share], plan: Plan, loss: Loss
) -> Steps[tuple[Weights, list[NullModel]]]:
    """Return the total weights, and a null model for each of the plan's targets.

    Unless the loss's `stand_ins_suffice`, the models only start the search of intercept.py.
    """
    task = Totals(loss=loss.name, loss_options=loss.options, targets=list(plan.targets))
    sizes = 2, len(plan.targets) * 2 * loss.stand_in_count, 2
    results = yield from sweep(weighting, task, shares, sizes)
    if refused := [result[2].tolist() for result in results if result[2][0] >= 0]:
        row, value = min(refused)
        raise InputError(
            f"row {int(row)} (counting from 0): the target is {value:g}, and {loss.name} needs "
            f"targets {loss.domain}; correct it, or remove the row or give it no weight"
        )
    totals = Weights(*np.sum([result[0] for result in results], axis=0).tolist())
    if not totals.train:
        raise InputError("no sample has a weight; give some a weight above 0")
    models = []
    for y, weights in np.concatenate([result[1] for result in results], axis=2):
        y = y[weights > 0]
        weights = weights[weights > 0] / weights.sum()
        zero = np.zeros(loss.outputs) if loss.joint else 0.0
        intercept = loss.best_constant(y, weights) if plan.intercept else zero
        u = np.multiply.outer(intercept, np.ones(len(y)))
        theta, _ = loss.derivatives(u, y)
        size = inner(weights * theta, theta) ** 0.5
        models.append(NullModel(intercept, inner(weights, loss.value(u, y)), size))
    return totals, models


def _check_size(values: Vector, name: str) -> None:
    if np.abs(values).max() > LARGEST:
        raise InputError(f"the {name} have values beyond {LARGEST:g}; correct or rescale them")


def _first_refused(
    loss: Loss, chunk: Chunk, y: Vector, weights: Vector
) -> list[tuple[float, float]]:
    """Return `[(row, target)]` for the first weighted sample that the loss refuses, or `[]`."""
    accepted = loss.accepts(y)
    if accepted is None:
        return []
    wrong = ~accepted & (weights > 0)
    if not wrong.any():
        return []
    positions = chunk.positions()[wrong]
    return [(positions.min(), y[wrong][positions.argmin()])]
