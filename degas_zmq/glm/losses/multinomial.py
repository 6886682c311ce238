"""One softmax model over all classes: `logsumexp(u) − u_y`, for u of shape (classes, samples).

Seen from a sample's own class this is the logistic loss, of the log-odds of that class against the
rest. Its slack is the logistic one too, where all of a sample's slopes are scaled together.

The curvature h is kept as the probabilities p, which stand for the matrix `diag(p) − ppᵀ`.
"""

import math
from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from degas_zmq.engine.operator import Vector
from degas_zmq.glm.losses.base import SAFE_SHARE, TINY, Loss, Sums
from degas_zmq.glm.losses.logistic import MAX_EXPONENT, LogisticLoss
from degas_zmq.glm.vectors import Indices, Mask, inner, limited_exp

ABSENT = 1e-40  # the null model's probability of a class that a fold lacks
NEGLIGIBLE = 1e-20  # a probability that no sum can show

BINARY = LogisticLoss({})


class Multinomial(Loss):
    """The softmax loss. y, (n,), holds class numbers; u, θ and h have the shape (classes, n)."""

    name = "multinomial"
    defaults: ClassVar[dict[str, float]] = {"classes": 2}
    max_curvature = 0.5
    classifies = True
    has_probabilities = True
    joint = True
    levels_off = True
    no_optimum = BINARY.no_optimum
    group_count = 1
    stand_ins_suffice = True
    score_name = BINARY.score_name
    score_factor = 1.0

    def __init__(self, options: Mapping[str, float]) -> None:
        super().__init__(options)
        self.outputs = self.stand_in_count = int(self.options["classes"])
        self.tally_count = BINARY.tally_count + self.outputs**2

    def value(self, u: Vector, y: Vector) -> Vector:
        return BINARY.value(_against_the_rest(u, y)[0], np.ones(len(y)))

    def derivatives(self, u: Vector, y: Vector) -> tuple[Vector, Vector]:
        """Return `θ = p − e_y` and p. A sample's own slope is summed from its rivals' odds."""
        log_odds, rivals = _against_the_rest(u, y)
        odds = limited_exp(log_odds, MAX_EXPONENT)
        wrong = 1 / (1 + odds)
        right = odds * wrong
        theta = rivals * wrong
        p = theta.copy()
        theta[_own(y)] = -wrong
        p[_own(y)] = right
        return theta, p

    def times(self, h: Vector, change: Vector) -> Vector:
        """Return `(diag(h) − hhᵀ / Σh) change` for each sample."""
        moved = h * change
        moved -= h * (moved.sum(axis=0) / np.maximum(h.sum(axis=0), TINY))
        return moved

    def diagonal(self, h: Vector) -> Vector:
        """`p·(1 − p)`. The other classes are summed, as `1 − p` would lose a sure sample."""
        others = np.zeros_like(h)
        np.cumsum(h[:-1], axis=0, out=others[1:])
        others[:-1] += np.cumsum(h[:0:-1], axis=0)[::-1]
        return np.asarray(h * (others / np.maximum(h.sum(axis=0), TINY)))

    def condense(self, y: Vector, weights: Vector) -> Vector:
        """Return each class's number and total weight, in shape (2, classes)."""
        totals = np.bincount(y.astype(np.intp), weights, self.outputs)
        return np.array([np.arange(self.outputs), totals])

    def best_constant(self, y: Vector, weights: Vector) -> Vector:
        """Return the logarithm of each class's share of the weight."""
        return np.asarray(np.log(np.maximum(self.condense(y, weights)[1], ABSENT)))

    def measure(self, u: Vector, y: Vector, weights: Vector) -> tuple[Vector, Vector, Vector]:
        """Return the values, the slopes and the tallies.

        The logistic tallies come first. A flattened (classes, classes) matrix follows, whose row c
        is the weighted sum of the slopes of class c's samples.
        """
        log_odds, theta = _against_the_rest(u, y)
        value, slope, tallies = BINARY.measure(log_odds, np.ones(len(y)), weights)
        theta *= -slope
        theta[_own(y)] = slope
        count = self.outputs
        cells = y.astype(np.intp) * count + np.arange(count)[:, None]
        flows = np.bincount(cells.ravel(), (theta * weights).ravel(), count**2)
        return value, theta, np.append(tallies, flows)

    def group_scales(self, sums: Sums) -> Vector:
        """A factor for each true class, so that as much probability leaves a class as enters it."""
        if sums.slopes is None:
            return np.ones(1)
        flows = sums.tallies[BINARY.tally_count :].reshape(self.outputs, self.outputs)
        return _stationary(np.maximum(flows, NEGLIGIBLE))

    def sample_scales(self, y: Vector, theta: Vector, scales: Vector) -> Vector:
        return scales if len(scales) == 1 else scales[y.astype(np.intp)]

    def slack(self, u: Vector, y: Vector, weights: Vector, theta: Vector) -> float:
        """Return the mean Kullback–Leibler divergence `Σ q·log(q / p)`, for `q = e_y + θ`."""
        q = theta.copy()
        q[_own(y)] += 1
        if q.min(initial=0.0) < -NEGLIGIBLE:
            return math.inf
        log_p = u - u[_own(y)] - self.value(u, y)
        return max(inner(weights, (q * (np.log(np.maximum(q, TINY)) - log_p)).sum(axis=0)), 0.0)

    def slack_bound(self, sums: Sums, scales: Vector) -> float:
        binary = Sums(sums.loss, sums.tallies[: BINARY.tally_count], None)
        return BINARY.slack_bound(binary, scales.min(keepdims=True))

    def scaled_slack(self, u: Vector, y: Vector, weights: Vector, scales: Vector) -> float:
        group = 0 if len(scales) == 1 else y.astype(np.intp)
        return BINARY.slack_of_errors(-_against_the_rest(u, y)[0], weights, scales, group)

    def margins(self, u: Vector, y: Vector) -> Vector:
        """Return `u_y − u_k`, the lead of each sample's class over every class k."""
        return np.asarray(u[_own(y)] - u)

    def spent(self, u: Vector, y: Vector, theta: Vector, moved: Vector) -> Mask:
        return np.asarray((theta > NEGLIGIBLE) & (moved < SAFE_SHARE * theta))

    def without(self, y: Vector, theta: Vector, h: Vector, spent: Mask) -> tuple[Vector, Vector]:
        """A spent rival's probability goes to the sample's own class, and the others keep theirs.

        So a level that lacks one class still has a say about the rest.
        """
        freed = (theta * spent).sum(axis=0)
        theta, h = theta * ~spent, h * ~spent
        theta[_own(y)] = 0.0
        theta[_own(y)] = -theta.sum(axis=0)
        h[_own(y)] += freed
        return theta, h

    def is_unbounded(self, sums: Sums) -> bool:
        return BINARY.is_unbounded(sums)


def _own(y: Vector) -> tuple[Indices, Indices]:
    """Return the index that picks each sample's own class out of a (classes, n) array."""
    return y.astype(np.int64), np.arange(len(y))


def _against_the_rest(u: Vector, y: Vector) -> tuple[Vector, Vector]:
    """Return the log-odds of each sample's class, (n,), and its rivals' shares, (classes, n).

    The log-odds are `u_y − logsumexp(u_k, k ≠ y)`. The shares are the softmax over `k ≠ y`.
    """
    rivals = u - u[_own(y)]
    rivals[_own(y)] = -np.inf
    top = rivals.max(axis=0)
    rivals -= top
    rivals = limited_exp(rivals, MAX_EXPONENT)
    rivals[_own(y)] = 0.0
    total = rivals.sum(axis=0)
    rivals /= total
    return -top - np.log(total), rivals


def _stationary(rates: Vector) -> Vector:
    """Return the stationary vector of a Markov chain, scaled to a largest entry of 1.

    `rates[i, j]` is the positive rate from state i to state j.

    Grassmann, Taksar and Heyman's elimination subtracts nothing, so a rare class keeps its digits.
    It ignores the diagonal, and overwrites `rates`.
    """
    for last in range(len(rates) - 1, 0, -1):
        rates[:last, last] /= rates[last, :last].sum()
        rates[:last, :last] += np.outer(rates[:last, last], rates[last, :last])
    shares = np.ones(len(rates))
    for state in range(1, len(rates)):
        shares[state] = inner(shares[:state], rates[:state, state])
    return np.asarray(shares / shares.max())
