"""The sweep that estimates the Hessian on a working set."""

import math

import numpy as np

from degas_zmq.engine.operator import Vector, even_slices
from degas_zmq.engine.program import Run, Steps, Sweep
from degas_zmq.errors import InputError
from degas_zmq.glm.certificate import Point
from degas_zmq.glm.design import Indices
from degas_zmq.glm.problem import Problem
from degas_zmq.glm.sharing import useful_workers

FLOAT32_ERROR = 1e-6  # of an entry, relative to the diagonal
LEAST_DAMPING = 1e-15  # a last resort with no penalty, where near copies of a column still gain
MAX_WIDTH = 16_000  # the matrix fills a message
MAX_RESULT_VALUES = 1 << 24  # of all pieces together: each returns a whole matrix


def estimate_hessian(
    problem: Problem,
    at: Point,
    columns: Indices,
    blocks: int,
    wanted: float,
    run: Run,
    *,
    rough: bool = False,
) -> Steps[tuple[Vector, Vector]]:
    """The loss's Hessian from about `wanted` samples, and its gradient on each block of rows.

    A `rough` one is summed in float32 where it is sampled, and damped to cover that rounding.
    """
    samples, size = problem.samples, len(columns)
    if size > MAX_WIDTH:
        raise InputError(
            f"the working set has {size:,} features, too many for a Hessian; give --method columns"
        )
    total = samples.design.samples
    edges = np.array([0, *(rows.stop for rows in even_slices(total, blocks))])
    count = max(
        1, min(blocks, useful_workers(samples.design.store, run), MAX_RESULT_VALUES // size**2)
    )
    count = math.ceil(blocks / math.ceil(blocks / count))  # fewer pieces that take no longer
    pieces, sizes = [], []
    for part in even_slices(blocks, count):
        own = edges[part.start : part.stop + 1]
        share = np.array([math.ceil(min(wanted / total, 1.0) * (own[-1] - own[0])), rough])
        pieces.append((columns, at.u[own[0] : own[-1]], own, share))
        sizes.append((size * size, size, size * (len(own) - 1)))
    results = yield Sweep(samples.context, "hessian", list(pieces), list(sizes))
    H = results[0][0].copy()
    for result in results[1:]:
        H += result[0]
    # A sample misses rare columns, and a logistic curvature can underflow.
    exact = np.sum([result[1] for result in results], axis=0)
    least = np.maximum(exact / 2, 1e-30 * np.minimum(problem.features.norms[columns], 1.0) ** 2)
    rounding = FLOAT32_ERROR * math.sqrt(size) * (rough and wanted < total)
    H[np.diag_indices(size)] = np.maximum(H.diagonal() * (1 + rounding), least)
    return H, np.concatenate([result[2] for result in results])


def regularised(H: Vector, l2: Vector, damping: float) -> Vector:
    """`H` with the L2 term, made definite in proportion to its own diagonal, whatever the units."""
    H = H.copy()
    H[np.diag_indices(len(H))] = H.diagonal() * (1 + damping) + l2
    return H
