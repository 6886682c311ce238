"""The steps of preconditioned conjugate gradients. The caller decides when to stop."""

from collections.abc import Callable, Iterator

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

Vector = NDArray[np.float64]
LinearMap = Callable[[Vector], Vector]


class Iterate(Struct, frozen=True):
    x: Vector
    residual: Vector  # b − Mx
    size: float  # the residual's squared norm, in the preconditioner's metric


def inner(a: Vector, b: Vector) -> float:
    """Return `Σ a·b`, for two arrays of shape (n,) or (outputs, n).

    Unlike `np.dot` it wakes no BLAS threads, which would spin on the workers' cores.
    """
    return float(np.einsum("i,i" if a.ndim == 1 else "ki,ki", a, b))


def conjugate_gradients(
    multiply: LinearMap, precondition: LinearMap, b: Vector
) -> Iterator[Iterate]:
    """Iterates for `Mx = b`, the first being x = 0. They end if M shows no positive curvature."""
    direction = precondition(b)
    at = Iterate(np.zeros(len(b)), b, inner(direction, b))
    while True:
        yield at
        product = multiply(direction)
        curvature = inner(direction, product)
        if not (at.size > 0 and 0 < curvature < np.inf):
            return
        step = at.size / curvature
        residual = at.residual - step * product
        scaled = precondition(residual)
        later = Iterate(at.x + step * direction, residual, inner(scaled, residual))
        direction = scaled + later.size / at.size * direction
        at = later
