"""Upper bounds on the largest eigenvalue of a positive semidefinite matrix M.

The power method and Lanczos's approach it from below, and a step of 1/L from such an estimate
is not covered by any proof. Lanczos's method gives an upper bound as well (Hochstenbach, 2013):
its k-th vector is p_k(M)·q for a known polynomial p_k, and has length 1. So |p_k(λ_max)| ≤ 1/|g|,
where g is the part of the random start q along the top eigenvector, which is almost never tiny.
"""

import math
from collections.abc import Callable

import numpy as np

from degas_zmq.engine.operator import Vector

FAILURE = 1e-10  # the chance, over the start, that the bound is too low
SLACK = 0.01  # stop once the bound is within this share of the eigenvalue
ROUNDING = 1e-12  # added to every bound, as a share, for the error of a computed eigenvalue
EXACT_SIZE = 500  # up to this order a full eigendecomposition is as quick
# The margin of a bound is found by halving an interval of its logarithm.
LOG_RANGE = 100.0  # a margin e⁻¹⁰⁰ times a sufficient one is as good as none
HALVINGS = 30  # which leave it accurate to 1e-7
LARGEST_LOG = 700.0  # exp overflows just above this


class Lanczos:
    """Until `done`, call `advance(M @ vector)`; then read `bound`. The products may be remote."""

    def __init__(self, size: int) -> None:
        start = np.random.default_rng(0).standard_normal(size)
        self.vector: Vector = start / np.linalg.norm(start)
        self.bound = math.inf
        self.done = False
        self._basis: list[Vector] = []
        self._diagonal: list[float] = []  # of M in that basis, where it is tridiagonal
        self._beside: list[float] = []  # the entries beside that diagonal

    def advance(self, product: Vector) -> None:
        self._basis.append(self.vector)
        self._diagonal.append(float(self.vector @ product))
        rest = np.array(product)
        for known in [*self._basis[-2:], *self._basis]:  # a second pass undoes the rounding
            rest -= (known @ rest) * known
        ritz = np.linalg.eigvalsh(np.diag(self._diagonal) + np.diag(self._beside, -1))
        self._beside.append(_norm(rest))
        exhausted = self._beside[-1] == 0 or len(self._basis) == rest.size
        top = max(float(ritz[-1]), 0.0)
        self.bound = (top + (0.0 if exhausted else self._margin(ritz))) * (1 + ROUNDING)
        self.done = exhausted or self.bound <= top * (1 + SLACK)
        if not self.done:
            self.vector = rest / self._beside[-1]

    def _margin(self, ritz: Vector) -> float:
        """How far above its largest root p_k(t) = Π(t − ritz)/Π beside reaches 1/g, by halving."""
        level = np.log(self._beside).sum() + math.log(math.sqrt(self.vector.size) / FAILURE)
        high = level / ritz.size  # the logarithm of a margin that is enough
        low = high - LOG_RANGE
        for _ in range(HALVINGS):
            middle = (low + high) / 2
            with np.errstate(divide="ignore"):
                enough = np.logaddexp(np.log(ritz[-1] - ritz), middle).sum() >= level
            if enough:
                high = middle
            else:
                low = middle
        return math.exp(min(high, LARGEST_LOG))


def _norm(vector: Vector) -> float:
    """The length, where squaring the entries might overflow or vanish."""
    largest = float(np.abs(vector).max())
    return largest * float(np.linalg.norm(vector / largest)) if largest else 0.0


def eigenvalue_bound(multiply: Callable[[Vector], Vector], size: int) -> float:
    """At least λ_max(M) and at most 1% more, from products with M alone."""
    lanczos = Lanczos(size)
    while not lanczos.done:
        lanczos.advance(multiply(lanczos.vector))
    return lanczos.bound
