"""Packs a positive definite matrix into a half or a quarter of its bytes, to send to workers.

The diagonal is raised to cover the rounding, so the matrix stays positive definite.
"""

from typing import Any

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from degas_zmq.engine.operator import Vector


class Triangle(Struct, frozen=True):
    """Entries are kept as correlations, so that float32 has the range for any units."""

    roots: Vector  # (k,), of the diagonal
    margins: Vector  # (k,), added to the correlations' diagonal
    below: NDArray[Any]  # (k(k − 1)/2,), the correlations under the diagonal, row by row

    @classmethod
    def of(cls, H: Vector, kind: type[np.floating[Any]]) -> "Triangle":
        """Pack H, (k, k), with entries of type `kind`. Each margin bounds its row's rounding."""
        roots = np.sqrt(H.diagonal())
        correlations = H / roots
        correlations /= roots[:, None]
        below = correlations[np.tri(len(H), k=-1, dtype=np.bool_)].astype(kind)
        sums = np.abs(correlations, out=correlations).sum(axis=1)
        return cls(roots, sums * (float(np.finfo(kind).eps) / 2), below)

    def matrix(self) -> Vector:
        """Return the symmetric (k, k) matrix, which is no less than the H that was packed."""
        size = len(self.roots)
        H = np.diag(1 + self.margins)
        under = np.tri(size, k=-1, dtype=np.bool_)
        H[under] = H.T[under] = self.below
        H *= np.outer(self.roots, self.roots)
        return H
