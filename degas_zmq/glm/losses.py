"""Losses of a prediction `u` and a target `y`, element by element. Add one to `LOSSES`."""

from abc import ABC, abstractmethod

import numpy as np

from degas_zmq.engine.operator import Vector
from degas_zmq.glm.design import inner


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
        """Rows of 0 and 1 that mark the samples which `balance` scales together."""

    @abstractmethod
    def balance(self, theta: Vector, y: Vector, weights: Vector) -> tuple[Vector, Vector]:
        """A dual point near θ with zero mean, as an intercept requires, and each group's factor."""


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

    def balance(self, theta: Vector, y: Vector, weights: Vector) -> tuple[Vector, Vector]:
        # The columns are centred, so the shift leaves Aᵀθ as it is.
        return theta - inner(weights, theta), np.ones(1)


class Logistic(Loss):
    name = "logistic"
    max_curvature = 0.25

    def value(self, u: Vector, y: Vector) -> Vector:
        value: Vector = np.maximum(-y * u, 0.0) + np.log1p(np.exp(-np.abs(u)))
        return value

    def derivatives(self, u: Vector, y: Vector) -> tuple[Vector, Vector]:
        odds = np.exp(np.minimum(y * u, 700.0))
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

    def balance(self, theta: Vector, y: Vector, weights: Vector) -> tuple[Vector, Vector]:
        totals = np.maximum(np.abs(np.einsum("gi,i", self.groups(y), weights * theta)), 1e-300)
        factors = totals.min() / totals
        return theta * np.where(y > 0, *factors), factors


LOSSES: dict[str, Loss] = {loss.name: loss for loss in (Squared(), Logistic())}
