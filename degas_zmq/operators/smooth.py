"""Convex functions with a Lipschitz gradient."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
from numpy.typing import ArrayLike

from degas_zmq.engine.operator import Vector
from degas_zmq.errors import InputError
from degas_zmq.operators import checks
from degas_zmq.operators.prox import Prox, same_shape

ROUNDING = 4 * float(np.finfo(float).eps)  # of a gradient, relative to its terms
# Nesterov's squared error falls by e in √condition steps. After this many it is below rounding.
E_FOLDINGS = 80


class Smooth(Prox):
    """A convex, L-smooth function f. A subclass writes `gradient` and `lipschitz`."""

    @abstractmethod
    def gradient(self, x: Vector) -> Vector:
        """∇f(x)."""

    @property
    @abstractmethod
    def lipschitz(self) -> float:
        """L: an upper bound on the Lipschitz constant of ∇f."""

    @property
    def curvature(self) -> float:
        """A typical eigenvalue of the Hessian. It sets ADMM's default step; no proof uses it."""
        return self.lipschitz

    def partial(self, x: Vector, block: slice) -> Vector:
        """One block of ∇f(x). Override it where that costs less than the whole."""
        return self.gradient(x)[block]

    def prox(self, v: Vector, step: float) -> Vector:
        return self.prox_near(v, step, v)

    def prox_near(self, v: Vector, step: float, guess: Vector) -> Vector:
        """Nesterov's method on step·f(u) + ‖u − v‖²/2, whose gradient bounds the error in u."""
        condition = 1.0 + step * self.lipschitz
        momentum = (math.sqrt(condition) - 1) / (math.sqrt(condition) + 1)
        u = ahead = guess
        for _ in range(math.ceil(E_FOLDINGS * math.sqrt(condition))):
            slope = step * self.gradient(ahead) + (ahead - v)
            previous = u
            u = ahead - slope / condition
            if np.linalg.norm(slope) <= ROUNDING * (condition * np.linalg.norm(u)):
                break
            ahead = u + momentum * (u - previous)
        return u


class SmoothFunction(Smooth):
    """A caller's convex function, as `gradient(x)` and a bound on its Lipschitz constant.

    No number of evaluations can bound the constant from above, so it has to be given.
    """

    def __init__(
        self, gradient: Callable[[Vector], ArrayLike], lipschitz: float, size: int | None = None
    ) -> None:
        if not callable(gradient):
            raise InputError(f"gradient is {gradient!r}; give a function of x")
        self.function = gradient
        self.bound = checks.positive("lipschitz", lipschitz)
        self.size = size

    def gradient(self, x: Vector) -> Vector:
        return same_shape("the gradient", self.function(x), x)

    @property
    def lipschitz(self) -> float:
        return self.bound


class BlockSum(Smooth):
    """f(x) = Σ f_i(x_i): each term has variables of its own."""

    def __init__(self, terms: Sequence[Smooth]) -> None:
        self.terms = [as_smooth(term) for term in terms]
        sizes = [term.size for term in self.terms if term.size is not None]
        if not sizes or len(sizes) < len(terms):
            raise InputError("a list of smooth terms needs the size of each; give size=")
        self.blocks = tuple(slice(a, b) for a, b in pairwise(accumulate(sizes, initial=0)))
        self.size = sum(sizes)

    def gradient(self, x: Vector) -> Vector:
        pairs = zip(self.terms, self.blocks, strict=True)
        return np.concatenate([term.gradient(x[block]) for term, block in pairs])

    def partial(self, x: Vector, block: slice) -> Vector:
        if block in self.blocks:
            return self.terms[self.blocks.index(block)].gradient(x[block])
        return super().partial(x, block)

    @cached_property
    def lipschitz(self) -> float:
        return max(term.lipschitz for term in self.terms)


def as_smooth(f: Smooth | Sequence[Smooth]) -> Smooth:
    if isinstance(f, Smooth):
        return f
    if isinstance(f, list | tuple):
        return BlockSum(f)
    raise InputError(
        f"{type(f).__name__} is not a smooth term; give one such as LeastSquares(A, b) "
        "or SmoothFunction(gradient, lipschitz)"
    )
