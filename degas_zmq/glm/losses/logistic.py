"""The logistic loss `log(1 + r)`, for `y = ±1` and the odds of an error `r = exp(−y·u)`.

Everything is written in the odds, where nothing large cancels. `p = r / (1 + r)`.
"""

import numpy as np

from degas_zmq.engine.operator import Vector
from degas_zmq.glm.losses.base import SAFE_SHARE, TINY, Loss, Sums
from degas_zmq.glm.vectors import Indices, Mask, inner
from degas_zmq.native import function

MAX_EXPONENT = 700.0  # beyond it the odds overflow, and the loss is linear
LONG_ODDS = 3_000.0  # beyond them a sample's slack is bounded by its loss, not by its odds


class LogisticLoss(Loss):
    name = "logistic"
    max_curvature = 0.25
    classifies = True
    has_probabilities = True
    levels_off = True
    no_optimum = "the classes are separable"
    tally_count = 4
    stand_ins_suffice = True
    score_name = "log loss"
    score_factor = 1.0

    def value(self, u: Vector, y: Vector) -> Vector:
        value: Vector = np.maximum(-y * u, 0.0) + np.log1p(np.exp(-np.abs(u)))
        return value

    def derivatives(self, u: Vector, y: Vector) -> tuple[Vector, Vector]:
        """`−y·p` and `p·(1 − p)`."""
        slope, curvature = np.empty(len(u)), np.empty(len(u))
        u, y = (np.ascontiguousarray(vector, np.float64) for vector in (u, y))
        function("logistic_derivatives")(u, y, len(u), slope, curvature)
        return slope, curvature

    def measure(self, u: Vector, y: Vector, weights: Vector) -> tuple[Vector, Vector, Vector]:
        """The tallies: each class's part of the mean of the short odds, the loss of the samples
        with long odds, and the number of errors.
        """
        value, slope, tallies = np.empty(len(u)), np.empty(len(u)), np.empty(self.tally_count)
        measure = function("logistic_measure")
        measure(u, y, weights, len(u), LONG_ODDS, value, slope, tallies)
        return value, slope, tallies

    def condense(self, y: Vector, weights: Vector) -> Vector:
        return np.array([[1.0, -1.0], _by_class(y, weights)])

    def absorb(self, y: Vector, weights: Vector, offsets: Vector) -> tuple[Vector, Vector]:
        return y, weights

    def best_constant(self, y: Vector, weights: Vector) -> float:
        positive, negative = np.maximum(_by_class(y, weights), TINY)
        return float(np.log(positive / negative))

    def slack(self, u: Vector, y: Vector, weights: Vector, theta: Vector) -> float:
        p = -y * theta
        if p.min() < 0 or p.max() > 1:
            return np.inf
        entropy = p * np.log(np.maximum(p, TINY)) + (1 - p) * np.log1p(-np.minimum(p, 1 - 1e-16))
        return inner(weights, self.value(u, y) + entropy - theta * u)

    def slack_bound(self, sums: Sums, scales: Vector) -> float:
        """A sample's slack at the scale c is the divergence of `c·p` from p.

        That is at most `(c·log c + 1 − c)·r`. Being convex in c, it is also at most `(1 − c)·loss`.
        """
        cuts = 1 - scales
        divergences = np.maximum(scales * np.log(np.maximum(scales, TINY)) + cuts, 0.0)
        short = float((divergences * np.maximum(sums.tallies[:2], 0.0)).sum())
        cut = float(cuts.max())
        return min(short + cut * float(sums.tallies[2]), cut * sums.loss)

    def scaled_slack(self, u: Vector, y: Vector, weights: Vector, scales: Vector) -> float:
        group = 0 if len(scales) == 1 else (y < 0).astype(np.intp)
        return self.slack_of_errors(-y * u, weights, scales, group)

    def slack_of_errors(
        self, error: Vector, weights: Vector, scales: Vector, group: int | Indices
    ) -> float:
        """`scaled_slack`, from each sample's log-odds of an error and its place in `scales`."""
        entropy = (scales * np.log(np.maximum(scales, TINY)))[group]
        cut = (1 - scales)[group]
        odds = np.exp(np.minimum(error, MAX_EXPONENT))
        moved = cut * odds
        terms = (entropy * odds + (1 + moved) * np.log1p(moved)) / (1 + odds)
        return max(inner(weights, terms + cut * np.maximum(error - MAX_EXPONENT, 0.0)), 0.0)

    def margins(self, u: Vector, y: Vector) -> Vector:
        return y * u

    def spent(self, u: Vector, y: Vector, theta: Vector, moved: Vector) -> Mask:
        """While an outlier's curvature hides the rest of a column, a step takes all its slope."""
        return np.asarray(np.sign(theta) * moved < SAFE_SHARE * np.abs(theta))

    def is_unbounded(self, sums: Sums) -> bool:
        return bool(sums.tallies[3] == 0)


def _by_class(y: Vector, weights: Vector) -> tuple[float, float]:
    """The weight of the positive and of the negative samples."""
    return inner(weights, np.maximum(y, 0.0)), -inner(weights, np.minimum(y, 0.0))
