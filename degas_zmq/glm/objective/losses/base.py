"""What a loss of a prediction `u` and a target `y` must tell.

All vectors have a value per sample, and `weights` are those samples' part of a total of 1. The
*slack* of a dual point θ is the mean of `loss(u) + loss*(θ) − θu`. It is never negative, and it is
the loss's part of the duality gap.
"""

from abc import ABC, abstractmethod

import numpy as np
from msgspec import Struct

from degas_zmq.engine.operator import Vector


class Sums(Struct, frozen=True):
    """What one sweep found out about the loss at a model."""

    loss: float  # the mean
    tallies: Vector  # those of `Loss.measure`
    slopes: Vector | None  # with an intercept, the mean slope's share from each group


class Loss(ABC):
    name: str
    max_curvature: float
    quadratic = False  # whether the curvature is the same everywhere
    classifies = False  # whether targets are ±1, and the loss falls for ever as `y·u` grows
    group_count = 1
    tally_count = 0

    @abstractmethod
    def value(self, u: Vector, y: Vector) -> Vector: ...

    @abstractmethod
    def derivatives(self, u: Vector, y: Vector) -> tuple[Vector, Vector]:
        """The slope θ and the curvature h."""

    @abstractmethod
    def measure(self, u: Vector, y: Vector, weights: Vector) -> tuple[Vector, Vector, Vector]:
        """The value, the slope, and `tally_count` sums of the loss's own, for a certificate."""

    @abstractmethod
    def best_constant(self, y: Vector, weights: Vector) -> float:
        """The intercept of the null model. `weights` sum to 1."""

    def groups(self, y: Vector) -> Vector:
        """`group_count` rows of 0 and 1, that mark the samples whose slopes are scaled together."""
        return np.ones((1, len(y)))

    def group_scales(self, sums: Sums) -> Vector:
        """A factor for each group's slopes, that makes them a dual point beside an intercept."""
        return np.ones(1)

    @abstractmethod
    def slack(self, u: Vector, y: Vector, weights: Vector, theta: Vector) -> float:
        """Of any dual point; infinite outside the dual's domain."""

    @abstractmethod
    def slack_bound(self, sums: Sums, scales: Vector) -> float:
        """At least the slack of the slopes times their group's scale. Exact if `quadratic`."""

    def scaled_slack(self, u: Vector, y: Vector, weights: Vector, scales: Vector) -> float:
        """What `slack_bound` bounds."""
        theta, _ = self.derivatives(u, y)
        return self.slack(u, y, weights, theta * (scales @ self.groups(y)))

    def is_unbounded(self, sums: Sums) -> bool:
        """Whether the loss would fall for ever if the model were scaled up."""
        return False
