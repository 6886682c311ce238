"""Showing that a classifier without a penalty has no optimum.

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
from degas_zmq.glm.matrix.design import Design
from degas_zmq.glm.matrix.samples import Coefficients, Samples
from degas_zmq.glm.matrix.shares import Share
from degas_zmq.glm.objective.problem import Problem
from degas_zmq.glm.tasks import Task
from degas_zmq.glm.vectors import inner

NOISE = 1e-6  # parts of a step below this share of the largest are the solver's own error
TIE = 1e-9  # a margin below this share of its terms is zero
LEAST_RISE = 0.5  # of some margin, in a step along such a direction
PANEL_VALUES = 1 << 20  # made explicit at a time


class Direction(Task):
    """How many margins a direction raises, and how many it lowers."""

    operation: ClassVar[str] = "direction"
    step: Coefficients  # of the features
    intercept: float  # beside the columns as they are stored
    centred_intercept: float

    def run(self, host: Samples, share: Share) -> Arrays:
        step = self.step.values
        centred = host.design(self.step.columns)
        plain = centred.rescaled(centre=np.zeros(len(step)), remote=np.zeros(len(step), np.bool_))
        counts = np.zeros(2)
        for batch in host.batches(share):
            signs = batch.y * (batch.weights > 0)
            margins = signs * (plain.matvec(batch.chunk, step) + self.intercept)
            # A large centre, or a large offset, inflates the terms in one of the two forms.
            ties = TIE * np.minimum(
                _terms(plain, batch.chunk, step) + abs(self.intercept),
                _terms(centred, batch.chunk, step) + abs(self.centred_intercept),
            )
            counts += np.count_nonzero(margins > ties), np.count_nonzero(margins < -ties)
        return (counts,)


def check_bounded(problem: Problem, step: Vector, least: float, most: float) -> Steps[None]:
    """Raises if `step` is such a direction, once rid of noise.

    It changed the margins by `least` to `most`.
    """
    if most <= LEAST_RISE or least < -NOISE * most:
        return
    scaling = problem.features.scaling
    sizes = np.abs(step) * problem.features.norms
    columns = np.flatnonzero(sizes[:-1] > NOISE * sizes.max())
    if (step[columns] < 0)[problem.penalty.bounded[columns]].any():
        return
    intercept = step[-1] - inner(step[columns] * scaling.scale[columns], scaling.centre[columns])
    task = Direction(
        step=Coefficients(columns, step[columns]),
        intercept=intercept if abs(intercept) > NOISE * sizes.max() else 0.0,
        centred_intercept=step[-1],
    )
    ((raised, lowered),) = yield from problem.total(task, 2)
    if raised and not lowered:
        raise no_optimum()


def no_optimum() -> InputError:
    return InputError(
        "the classes are separable, so without a penalty no optimum exists; "
        "give a penalty, such as --l2 1e-4 or a finite C, and no penalty factor of 0"
    )


def _terms(design: Design, chunk: Chunk, w: Vector) -> Vector:
    """`|A| |w|`."""
    height = max(PANEL_VALUES // max(design.count, 1), 1)
    terms = np.empty(chunk.rows)
    for top in range(0, chunk.rows, height):
        picked = np.arange(top, min(top + height, chunk.rows))
        panel = np.empty((design.count, len(picked)))
        design.gather(chunk, picked, np.ones(len(picked)), panel)
        terms[picked] = np.einsum("c,ci", np.abs(w), np.abs(panel))
    return terms
