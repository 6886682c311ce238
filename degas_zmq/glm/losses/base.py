"""What a loss of a prediction `u` and a target `y` must tell.

Vectors have a value per sample, and `weights` are those samples' part of a total of 1. With several
`outputs`, u and its derivatives have a row for each. The *slack* of a dual point θ is the mean of
`loss(u) + loss*(θ) − θu`. It is never negative, and it is the loss's part of the duality gap.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from msgspec import Struct

from degas_zmq.engine.operator import Vector
from degas_zmq.glm.vectors import Mask, inner, weighted_mean

TINY = 1e-300  # stands in for 0 in a logarithm or a divisor
SAFE_SHARE = 0.5  # of a sample's slope: a Newton step that takes more has left its model


class Sums(Struct, frozen=True):
    """What one sweep found out about the loss at a model."""

    loss: float  # the mean
    tallies: Vector  # those of `Loss.measure`
    slopes: Vector | None  # with an intercept, the mean slope's share from each group


class Loss(ABC):
    name: str  # its key in `LOSSES`, by which workers find it
    defaults: ClassVar[dict[str, float]] = {}  # its options, which are the command's too
    max_curvature: float  # infinite if the gradient is not Lipschitz
    quadratic = False  # whether the curvature is the same everywhere
    erratic = False  # whether a Newton step with the true curvature can be absurd; see `metric`
    classifies = False  # whether the targets are labels
    has_probabilities = False  # whether u is the log-odds of a class, or the logits of all
    joint = False  # whether one model has all classes, numbered from 0. Otherwise they are ±1
    levels_off = False  # whether a sample's loss can fall for ever; see `margins`
    no_optimum = ""  # what that means, where the data lets it happen
    has_log_link = False  # whether u is the logarithm of the mean
    domain = ""  # the targets that it `accepts`, in words
    outputs = 1
    group_count = 2  # of samples whose slopes are scaled alike; see `group_scales`
    tally_count = 0  # see `measure`
    stand_in_count = 2  # see `condense`
    stand_ins_suffice = False  # whether, without offsets, they have the data's null model
    score_name = "mean deviance"  # of `score_factor` times the mean loss
    score_factor = 2.0

    def __init__(self, options: Mapping[str, float]) -> None:
        self.options = {name: options.get(name, usual) for name, usual in self.defaults.items()}

    @property
    def score_key(self) -> str:
        """`score_name` as a key of `predict --json`."""
        return self.score_name.lower().replace(" ", "_")

    # Targets and predictions

    def accepts(self, y: Vector) -> Mask | None:
        """Which targets are possible, or None for all. 1 must be."""
        return None

    def mean(self, u: Vector) -> Vector:
        """The prediction of a target that is a number."""
        return u

    # Value and derivatives

    @abstractmethod
    def value(self, u: Vector, y: Vector) -> Vector:
        """Never below 0, and finite."""

    @abstractmethod
    def derivatives(self, u: Vector, y: Vector) -> tuple[Vector, Vector]:
        """The slope θ and the curvature h."""

    def metric(self, u: Vector, y: Vector, caution: float) -> Vector:
        """The curvature that a stage assumes: h at a `caution` of 0, and a safe one at 1."""
        return self.derivatives(u, y)[1]

    def times(self, h: Vector, change: Vector) -> Vector:
        """How the slopes follow a change of u. Here h may carry the samples' weights."""
        return h * change

    def diagonal(self, h: Vector) -> Vector:
        """The curvature along each output alone."""
        return h

    # The null model

    def condense(self, y: Vector, weights: Vector) -> Vector:
        """`stand_in_count` targets and their weights, with the same `best_constant` or nearly."""
        return mean_and_spread(y, weights)

    def absorb(self, y: Vector, weights: Vector, offsets: Vector) -> tuple[Vector, Vector]:
        """Targets and weights whose best constant is that beside `offsets`, or a guess at it."""
        return y - offsets, weights

    def best_constant(self, y: Vector, weights: Vector) -> float | Vector:
        """The intercept of the null model, or a guess at it. `weights` sum to 1."""
        return weighted_mean(y, weights)

    # The certificate

    @abstractmethod
    def measure(self, u: Vector, y: Vector, weights: Vector) -> tuple[Vector, Vector, Vector]:
        """The value, the slope, and `tally_count` sums of the loss's own, for a certificate."""

    def group_scales(self, sums: Sums) -> Vector:
        """Factors for the slopes that make them a dual point beside an intercept, or a single 1.

        The negative slopes are one group and the positive ones another. The group whose slopes sum
        to more is scaled down. If a loss has more factors than groups,
        applying them takes a sweep.
        """
        if sums.slopes is None:
            return np.ones(1)
        totals: Vector = np.maximum(np.abs(sums.slopes), TINY)
        return float(totals.min()) / totals

    def sample_scales(self, y: Vector, theta: Vector, scales: Vector) -> Vector:
        """Each sample's factor, out of `group_scales`."""
        return scales if len(scales) == 1 else np.where(theta > 0, scales[1], scales[0])

    @abstractmethod
    def slack(self, u: Vector, y: Vector, weights: Vector, theta: Vector) -> float:
        """Of any dual point, or a bound that is tight near the slopes. It may be infinite."""

    @abstractmethod
    def slack_bound(self, sums: Sums, scales: Vector) -> float:
        """At least the slack of the slopes times their group's scale. Exact if `quadratic`."""

    def scaled_slack(self, u: Vector, y: Vector, weights: Vector, scales: Vector) -> float:
        """What `slack_bound` bounds."""
        theta, _ = self.derivatives(u, y)
        return self.slack(u, y, weights, theta * self.sample_scales(y, theta, scales))

    # Where there is no optimum, for a loss that `levels_off`

    def margins(self, u: Vector, y: Vector) -> Vector:
        """How far u goes the way in which a sample's loss falls for ever; `−|u|` if it has none."""
        return -np.abs(u)

    def spent(self, u: Vector, y: Vector, theta: Vector, moved: Vector) -> Mask:
        """The slopes that a Newton step has `moved` most of the way to their limit."""
        return np.zeros(theta.shape, np.bool_)

    def without(self, y: Vector, theta: Vector, h: Vector, spent: Mask) -> tuple[Vector, Vector]:
        """The slopes and curvatures once the `spent` slopes have reached their limit."""
        return theta * ~spent, h * ~spent

    def is_unbounded(self, sums: Sums) -> bool:
        """Whether the loss would fall for ever if all predictions were scaled up."""
        return False


def mean_and_spread(y: Vector, weights: Vector) -> Vector:
    """Two values and their weights, in shape (2, 2), with the same total, mean and variance."""
    if not (mass := weights.sum()):
        return np.zeros((2, 2))
    shares = weights / mass
    mean = weighted_mean(y, shares)
    deviation = inner(shares, (y - mean) ** 2) ** 0.5
    return np.array([[mean - deviation, mean + deviation], [mass / 2, mass / 2]])
