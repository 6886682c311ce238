"""Losses of a prediction `u` and a target `y`, element by element. Add one to `LOSSES`."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from degas_zmq.engine.operator import Vector
from degas_zmq.glm.design import inner

MAX_EXPONENT = 700.0
CACHE_VALUES = 1 << 13  # of a vector at a time, so that temporaries stay in the cache

Slack = Callable[[float], float]  # `Loss.slack` of a dual point, as a function of its scale


class Loss(ABC):
    name: str
    max_curvature: float
    quadratic = False

    @abstractmethod
    def value(self, u: Vector, y: Vector) -> Vector: ...

    @abstractmethod
    def derivatives(self, u: Vector, y: Vector) -> tuple[Vector, Vector]:
        """The slope θ and the curvature h."""

    @abstractmethod
    def slack(self, u: Vector, y: Vector, weights: Vector, theta: Vector, loss: float) -> float:
        """The mean of `loss(u) + loss*(θ) − θu`, given the mean `loss`.

        It is never negative, and infinite outside the dual's domain.
        """

    @abstractmethod
    def best_constant(self, y: Vector, weights: Vector) -> float:
        """The intercept of the null model. `weights` sum to 1."""

    @abstractmethod
    def groups(self, y: Vector) -> Vector:
        """Rows of 0 and 1 that mark the samples which `own_dual` scales together."""

    @abstractmethod
    def own_dual(
        self, u: Vector, y: Vector, weights: Vector, loss: float, totals: Vector | None
    ) -> tuple[Vector, Slack]:
        """The dual point that the slope at `u` gives: each group's factor, and its slack.

        With an intercept, `totals` has the mean slope's share from each group, and the point is
        moved to have zero mean.
        """


class Squared(Loss):
    name = "lasso"
    max_curvature = 1.0
    quadratic = True

    def value(self, u: Vector, y: Vector) -> Vector:
        return 0.5 * (u - y) ** 2

    def derivatives(self, u: Vector, y: Vector) -> tuple[Vector, Vector]:
        return u - y, np.ones(len(u))

    def slack(self, u: Vector, y: Vector, weights: Vector, theta: Vector, loss: float) -> float:
        return 0.5 * inner(weights, (u - y - theta) ** 2)

    def best_constant(self, y: Vector, weights: Vector) -> float:
        anchor = float(y[weights.argmax()])  # exact when all targets are equal
        return anchor + inner(weights, y - anchor)

    def groups(self, y: Vector) -> Vector:
        return np.ones((1, len(y)))

    def own_dual(
        self, u: Vector, y: Vector, weights: Vector, loss: float, totals: Vector | None
    ) -> tuple[Vector, Slack]:
        # The columns are centred, so taking away the mean leaves Aᵀθ as it is.
        shift = 0.0 if totals is None else float(totals[0]) ** 2 / 2
        return np.ones(1), lambda s: (1 - s) ** 2 * max(loss - shift, 0.0) + shift


class Logistic(Loss):
    name = "logistic"
    max_curvature = 0.25

    def value(self, u: Vector, y: Vector) -> Vector:
        value: Vector = np.maximum(-y * u, 0.0) + np.log1p(np.exp(-np.abs(u)))
        return value

    def derivatives(self, u: Vector, y: Vector) -> tuple[Vector, Vector]:
        odds = np.exp(np.minimum(y * u, MAX_EXPONENT))
        wrong = 1.0 / (1.0 + odds)
        return -y * wrong, wrong * (odds * wrong)

    def slack(self, u: Vector, y: Vector, weights: Vector, theta: Vector, loss: float) -> float:
        p = -y * theta
        if p.min() < 0 or p.max() > 1:
            return np.inf
        entropy = p * np.log(np.maximum(p, 1e-300)) + (1 - p) * np.log1p(-np.minimum(p, 1 - 1e-16))
        return loss + inner(weights, entropy - theta * u)

    def best_constant(self, y: Vector, weights: Vector) -> float:
        positive, negative = np.maximum(np.einsum("gi,i", self.groups(y), weights), 1e-300)
        return float(np.log(positive / negative))

    def groups(self, y: Vector) -> Vector:
        return np.array([y > 0, y < 0], np.float64)

    def own_dual(
        self, u: Vector, y: Vector, weights: Vector, loss: float, totals: Vector | None
    ) -> tuple[Vector, Slack]:
        factors = np.ones(1)
        if totals is not None:
            totals = np.maximum(np.abs(totals), 1e-300)
            factors = totals.min() / totals
        return factors, lambda s: _scaled_slack(u, y, weights, s * factors)


def _scaled_slack(u: Vector, y: Vector, weights: Vector, scales: Vector) -> float:
    """The mean divergence of `scale · p` from the chance of error p, with a scale per group.

    It is written in the odds r = p / (1 − p), where nothing large cancels.
    """
    if (scales == 1).all():
        return 0.0
    total, entropies = 0.0, scales * np.log(np.maximum(scales, 1e-300))
    for top in range(0, len(u), CACHE_VALUES):
        rows = slice(top, top + CACHE_VALUES)
        group = 0 if len(scales) == 1 else (y[rows] < 0).astype(np.intp)
        error, cut = -y[rows] * u[rows], (1 - scales)[group]
        if error.max() > MAX_EXPONENT:  # beyond it the divergence is linear
            total += inner(weights[rows], cut * np.maximum(error - MAX_EXPONENT, 0.0))
            error = np.minimum(error, MAX_EXPONENT)
        odds = np.exp(error)
        moved = cut * odds
        terms = (entropies[group] * odds + (1 + moved) * np.log1p(moved)) / (1 + odds)
        total += inner(weights[rows], terms)
    return max(total, 0.0)


LOSSES: dict[str, Loss] = {loss.name: loss for loss in (Squared(), Logistic())}
