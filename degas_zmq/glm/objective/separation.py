"""Detects that a model without a penalty has no optimum.

The proof is a direction that raises some margins and lowers none, so that it could be followed for
ever. It is checked on the data, each sample against the size of its own terms.
"""

from typing import ClassVar

import numpy as np

from degas_zmq.engine.messages import Arrays
from degas_zmq.engine.operator import Vector
from degas_zmq.engine.program import Steps
from degas_zmq.errors import InputError
from degas_zmq.glm.matrix.chunks import Chunk
from degas_zmq.glm.matrix.design import Design, Scaling
from degas_zmq.glm.matrix.samples import Coefficients, Samples
from degas_zmq.glm.objective.problem import Problem
from degas_zmq.glm.shares import Share
from degas_zmq.glm.tasks import SweepTask
from degas_zmq.glm.vectors import Indices

NOISE = 1e-6  # parts of a step below this share of the largest are the solver's own error
TIE = 1e-9  # a margin below this share of its terms is zero
LEAST_RISE = 0.5  # of some margin, in a step along such a direction
MOST_SUSPECTS = 8  # features that get a sweep of their own; a level is guilty at once
PANEL_VALUES = 1 << 20  # made explicit at a time


class Direction(SweepTask):
    """Counts the margins that a direction raises and those that it lowers, in shape (2,)."""

    operation: ClassVar[str] = "direction"
    step: Coefficients  # of the features
    intercept: Vector  # for each output, beside the columns as they are stored
    centred_intercept: Vector

    def run(self, host: Samples, share: Share) -> Arrays:
        columns, step = self.step.columns, self.step.values
        centred = host.design(columns)
        zeros = np.zeros(len(step))
        plain = host.design(columns, Scaling(zeros, centred.scaling.scale, zeros != 0))
        intercept = self.intercept[:, None] if host.loss.joint else self.intercept
        counts = np.zeros(2)
        for batch in host.batches(share):
            moved = plain.matvec(batch.chunk, step) + intercept
            margins = host.loss.margins(moved, batch.y) * (batch.weights > 0)
            # A large centre, or a large offset, inflates the terms in one of the two forms.
            ties = TIE * np.minimum(
                _terms(plain, batch.chunk, step) + np.abs(self.intercept).max(),
                _terms(centred, batch.chunk, step) + np.abs(self.centred_intercept).max(),
            )
            counts[0] += np.count_nonzero(margins > ties)
            counts[1] += np.count_nonzero(margins < -ties)
        return (counts,)


class Escapes(SweepTask):
    """Returns three sums for each of k coordinates, in shape (3, k), to find those that can escape.

    The first is of its squares in the samples that lose if its output falls, and the second in
    those that lose if it rises. The third is of its values.
    """

    operation: ClassVar[str] = "escapes"
    columns: Indices

    def run(self, host: Samples, share: Share) -> Arrays:
        design = host.design(self.columns, Scaling.identity(host.width)[self.columns])
        sums = np.zeros((3, design.count))
        for batch in host.batches(share):
            if host.loss.joint:
                fear_fall = batch.y == np.arange(host.loss.outputs)[:, None]
                fear_rise = ~fear_fall
            else:
                ones = np.ones(len(batch.y))
                fear_fall = host.loss.margins(-ones, batch.y) < 0
                fear_rise = host.loss.margins(ones, batch.y) < 0
            sums[0] += design.squares(batch.chunk, batch.weights * fear_fall)
            sums[1] += design.squares(batch.chunk, batch.weights * fear_rise)
            sums[2] += design.rmatvec(batch.chunk, batch.weights * np.ones(fear_fall.shape))
        return (sums,)


class NoOptimum(InputError):
    """The loss of a model without a penalty falls for ever."""


def check_bounded(problem: Problem, step: Vector, least: float, most: float) -> Steps[None]:
    """Raise `InputError` if `step`, once rid of noise, raises margins and lowers none.

    `step` is a change of the model, of shape (width,). `least` and `most` are the smallest and
    largest change that it made to a margin.
    """
    if most <= LEAST_RISE or least < -NOISE * most:
        return
    scaling = problem.features.scaling
    sizes = np.abs(step) * problem.features.norms
    columns = np.flatnonzero(sizes[: problem.first_intercept] > NOISE * sizes.max())
    if not problem.penalty[columns].allows_ray(step[columns]):
        return
    centred = step[problem.first_intercept :]
    outputs = problem.loss.outputs
    shifts = step[columns] * scaling.scale[columns] * scaling.centre[columns]
    intercept = centred - np.bincount(columns % outputs, shifts, outputs)
    task = Direction(
        step=Coefficients(columns, step[columns]),
        intercept=intercept * (np.abs(intercept) > NOISE * sizes.max()),
        centred_intercept=centred,
    )
    ((raised, lowered),) = yield from problem.total(task, 2)
    if raised and not lowered:
        raise no_optimum(problem.loss.no_optimum)


def escaping_features(problem: Problem) -> Steps[list[int]]:
    """Return up to MOST_SUSPECTS free features whose coefficient can lower the loss for ever.

    A level whose samples all have a count of 0 is such a feature, and so is one that lacks a class.
    """
    outputs = problem.loss.outputs
    columns = np.flatnonzero(problem.free[: problem.first_intercept])
    (sums,) = yield from problem.total(Escapes(columns=columns), 3 * len(columns))
    against_fall, against_rise, totals = sums
    ways = np.sign(totals) * (np.sign(against_fall) - np.sign(against_rise))
    places = np.flatnonzero(np.isinf(problem.penalty[columns].room(-ways)) & (ways != 0))
    features, firsts = np.unique(columns[places] // outputs, return_index=True)
    zeros = np.zeros(outputs)
    found = []
    for feature, place in zip(features.tolist(), places[firsts[:MOST_SUSPECTS]], strict=False):
        step = Coefficients(columns[[place]], ways[[place]])
        task = Direction(step=step, intercept=zeros, centred_intercept=zeros)
        ((raised, lowered),) = yield from problem.total(task, 2)
        if raised and not lowered:
            found.append(feature)
    return found


def escape_reason(problem: Problem, name: str) -> str:
    """Return why the feature `name`, one of `escaping_features`, has no finite coefficient."""
    if problem.loss.classifies:
        return f"the samples that have {name} lack a class"
    return f"every sample that has {name} has a target of 0"


def no_optimum(reason: str) -> NoOptimum:
    """Return the error that gives the user `reason`, and the remedy."""
    return NoOptimum(
        f"{reason}, so without a penalty no optimum exists; "
        "give a penalty, such as --l2 1e-4 or a finite C, and no penalty factor of 0"
    )


def _terms(design: Design, chunk: Chunk, w: Vector) -> Vector:
    """Return `|A| |w|`, of shape (rows,), which sets the scale of each prediction's rounding."""
    height = max(PANEL_VALUES // max(design.count, 1), 1)
    terms = np.empty(chunk.rows)
    for top in range(0, chunk.rows, height):
        picked = np.arange(top, min(top + height, chunk.rows))
        panel = np.empty((design.count, len(picked)))
        design.gather(chunk, picked, np.ones(len(picked)), panel)
        terms[picked] = np.einsum("c,ci", np.abs(w), np.abs(panel))
    return terms
