"""Showing that a classifier without a penalty has no optimum.

The proof is a direction that raises some margins and lowers none, so that it could be followed for
ever. It is checked on the data, each sample against the size of its own terms.
"""

import numpy as np

from degas_zmq.engine.operator import Vector
from degas_zmq.errors import InputError
from degas_zmq.glm.design import Design, inner
from degas_zmq.glm.problem import Problem

NOISE = 1e-6  # parts of a step below this share of the largest are the solver's own error
TIE = 1e-9  # a margin below this share of its terms is zero


def check_bounded(problem: Problem, moved: Vector, step: Vector) -> None:
    """Raises if `step`, which `moved` the predictions, is such a direction once rid of noise."""
    samples, design = problem.samples, problem.samples.design
    signs = samples.y * (samples.weights > 0)
    margins = signs * moved
    if margins.max() <= 0.5 or margins.min() < -NOISE * margins.max():
        return
    sizes = np.abs(step) * problem.features.norms
    columns = np.flatnonzero(sizes[:-1] > NOISE * sizes.max())
    if (step[columns] < 0)[problem.penalty.bounded[columns]].any():
        return
    stored, raw = step[columns] * design.scale[columns], Design(design.store)
    intercept = step[-1] - inner(stored, design.centre[columns])
    intercept *= abs(intercept) > NOISE * sizes.max()
    # A large centre, or a large offset, inflates the terms in one of the two forms.
    plain, centred = np.full(len(signs), abs(intercept)), np.full(len(signs), abs(step[-1]))
    for column in columns[:, None]:
        plain += np.abs(raw.matvec(column, step[column] * design.scale[column]))
        centred += np.abs(design.matvec(column, step[column]))
    margins = signs * (raw.matvec(columns, stored) + intercept)
    ties = TIE * np.minimum(plain, centred)
    if (margins > ties).any() and (margins >= -ties).all():
        raise no_optimum()


def no_optimum() -> InputError:
    return InputError(
        "the classes are separable, so without a penalty no optimum exists; "
        "give a penalty, such as --l2 1e-4 or a finite C, and no penalty factor of 0"
    )
