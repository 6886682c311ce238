"""Inverts a Hessian whose columns are nearly dependent, as a column and its float32 copy are.

A Hessian holds the squares of the data, so it has half their digits. Along the difference of two
columns that agree to eight digits it is all rounding. Such *weak* directions are therefore measured
again, by products with the data itself.
"""

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from degas_zmq.engine.operator import Vector
from degas_zmq.engine.program import Steps
from degas_zmq.glm.objective.moves import CurvedProducts
from degas_zmq.glm.objective.problem import Problem
from degas_zmq.glm.vectors import Mask

WEAK = 1e-8  # of the diagonal: a smaller eigenvalue may have lost most of its digits
FLAT = 1e-18  # the same, for columns that agree to nine digits; they count as copies
TINY = 1e-250  # stands in for a curvature of 0 in a divisor


class Inverse(Struct, frozen=True):
    """A symmetric matrix, as the directions in which it is not flat and its curvature in each."""

    directions: Vector  # (directions, k)
    curvatures: Vector

    def times(self, right: Vector) -> Vector:
        """Return the shortest solution for `right`, of shape (k,)."""
        return np.asarray((self.directions @ right / self.curvatures) @ self.directions)


def accurate_inverse(
    problem: Problem,
    task: CurvedProducts,
    hessian: Vector,
    chosen: Mask,
    added: Vector | None = None,
) -> Steps[Inverse]:
    """Invert `hessian + added` on the `chosen` coordinates. The directions are 0 in the others.

    `task` multiplies by the same matrix as `hessian` does. `added` is a penalty's curvature. It
    takes a sweep only if some direction is weak.
    """
    matrix = (hessian if added is None else hessian + added)[np.ix_(chosen, chosen)]
    norms = np.sqrt(np.maximum(matrix.diagonal(), TINY))
    curvatures, vectors = np.linalg.eigh(matrix / np.outer(norms, norms))
    directions = np.zeros((len(matrix), len(chosen)))
    directions[:, chosen] = vectors.T / norms
    is_weak = curvatures < WEAK
    if is_weak.any():
        weak = directions[is_weak]
        (products,) = yield from problem.total(replace(task, directions=weak), weak.size)
        if added is not None:
            products = products + weak @ added
        curvatures[is_weak], mixtures = np.linalg.eigh(products @ weak.T)
        directions[is_weak] = mixtures.T @ weak
    kept = curvatures > FLAT
    return Inverse(directions[kept], curvatures[kept])
