"""The logistic loss `log(1 + r)`, for `y = ±1` and the odds of an error `r = exp(−y·u)`.

Everything is written in the odds, where nothing large cancels. `p = r / (1 + r)`.
"""

import math

import numpy as np

from degas_zmq.engine.operator import Vector
from degas_zmq.glm.objective.losses.base import Loss, Sums
from degas_zmq.glm.vectors import inner

MAX_EXPONENT = 700.0  # beyond it the odds overflow, and the loss is linear
LONG_ODDS = 3_000.0  # beyond them a sample's slack is bounded by its loss, not by its odds
TINY = 1e-300  # stands in for 0 in a logarithm or a divisor


class Logistic(Loss):
    name = "logistic"
    max_curvature = 0.25
    classifies = True
    group_count = 2
    tally_count = 4

    def value(self, u: Vector, y: Vector) -> Vector:
        value: Vector = np.maximum(-y * u, 0.0) + np.log1p(np.exp(-np.abs(u)))
        return value

    def derivatives(self, u: Vector, y: Vector) -> tuple[Vector, Vector]:
        odds_on = np.exp(np.minimum(y * u, MAX_EXPONENT))
        wrong = 1.0 / (1.0 + odds_on)
        return -y * wrong, wrong * (odds_on * wrong)

    def measure(self, u: Vector, y: Vector, weights: Vector) -> tuple[Vector, Vector, Vector]:
        """The tallies: each class's part of the mean of the short odds, the loss of the samples
        with long odds, and the number of errors.
        """
        against = -y
        error = against * u
        has_long_odds = error.max() > math.log(LONG_ODDS)
        odds = np.exp(np.minimum(error, MAX_EXPONENT) if has_long_odds else error)
        value = np.log1p(odds)
        slope = against * odds / (1.0 + odds)
        errors = np.count_nonzero((error >= 0) & (weights > 0))
        long_loss = 0.0
        if has_long_odds:
            value += np.maximum(error - MAX_EXPONENT, 0.0)
            long_loss = inner(weights, value * (odds > LONG_ODDS))
            odds *= odds <= LONG_ODDS
        odds *= weights
        both, difference = float(odds.sum()), inner(odds, y)
        by_class = (both + difference) / 2, (both - difference) / 2
        return value, slope, np.array([*by_class, long_loss, errors])

    def best_constant(self, y: Vector, weights: Vector) -> float:
        positive, negative = np.maximum(np.einsum("gi,i", self.groups(y), weights), TINY)
        return float(np.log(positive / negative))

    def groups(self, y: Vector) -> Vector:
        return np.array([y > 0, y < 0], np.float64)

    def group_scales(self, sums: Sums) -> Vector:
        """The class whose slopes sum to more is scaled down."""
        if sums.slopes is None:
            return np.ones(1)
        totals: Vector = np.maximum(np.abs(sums.slopes), TINY)
        return float(totals.min()) / totals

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
        entropy = (scales * np.log(np.maximum(scales, TINY)))[group]
        cut = (1 - scales)[group]
        error = -y * u
        odds = np.exp(np.minimum(error, MAX_EXPONENT))
        moved = cut * odds
        terms = (entropy * odds + (1 + moved) * np.log1p(moved)) / (1 + odds)
        return max(inner(weights, terms + cut * np.maximum(error - MAX_EXPONENT, 0.0)), 0.0)

    def is_unbounded(self, sums: Sums) -> bool:
        return bool(sums.tallies[3] == 0)
