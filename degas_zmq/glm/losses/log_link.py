"""What the losses with a log link share: half the deviance, for a variance of `mean^power`.

With `a = 2 − power` and `b = power − 1`, the slope is `A − B`, where `A = exp(a·u)` and
`B = y·exp(−b·u)`. So the loss is the sum of two exponentials, one of them a line if a or b is 0.
"""

import math

import numpy as np

from degas_zmq.engine.operator import Vector
from degas_zmq.errors import InputError
from degas_zmq.glm.losses.base import SAFE_SHARE, TINY, Loss, Sums
from degas_zmq.glm.vectors import Mask, inner, limited_exp, weighted_mean
from degas_zmq.native import function

MAX_EXPONENT = 200.0  # a trial point beyond it has a loss of 1e86 or more, and squares stay finite
LEAST_TARGET = 1e-200  # a smaller one counts as 0, so that `mean / y` stays finite
LONGEST = 1e50  # of u, where the loss is a line
HUGE = 1e200  # stands in for a tally that overflowed
ROUNDING = 1e-9  # a factor that is negative by less is 0


class LogLink(Loss):
    power: float
    max_curvature = math.inf
    has_log_link = True
    erratic = True
    levels_off = True
    no_optimum = "some samples whose targets are all 0 can be told from the rest"
    domain = "of 0 or more"
    tally_count = 1
    stand_in_count = 1

    def accepts(self, y: Vector) -> Mask:
        return y >= 0

    def mean(self, u: Vector) -> Vector:
        with np.errstate(over="ignore"):
            return np.exp(u)

    def value(self, u: Vector, y: Vector) -> Vector:
        return self.measure(u, y, np.zeros(len(u)))[0]

    def derivatives(self, u: Vector, y: Vector) -> tuple[Vector, Vector]:
        a, b = self._rates
        A, B = self._terms(u, y)
        return A - B, a * A + b * B

    def metric(self, u: Vector, y: Vector, caution: float) -> Vector:
        """No sample alone then asks for a step in u beyond `1 / caution`."""
        theta, h = self.derivatives(u, y)
        return np.maximum(h, caution * np.abs(theta))

    def condense(self, y: Vector, weights: Vector) -> Vector:
        mass = weights.sum()
        return np.array([[weighted_mean(y, weights / mass) if mass else 0.0], [mass]])

    def absorb(self, y: Vector, weights: Vector, offsets: Vector) -> tuple[Vector, Vector]:
        offsets = offsets.clip(-MAX_EXPONENT / 2, MAX_EXPONENT / 2)
        return y * np.exp(-offsets), weights * np.exp(self._rates[0] * offsets)

    def best_constant(self, y: Vector, weights: Vector) -> float:
        if (mean := weighted_mean(y, weights)) <= 0:
            raise InputError(
                f"every target is 0, in the data or in a fold, so a {self.name} model has no "
                "optimum; check the targets, or give fewer folds"
            )
        return float(np.log(mean))

    def measure(self, u: Vector, y: Vector, weights: Vector) -> tuple[Vector, Vector, Vector]:
        """The tally is the mean of `θ² / h`.

        The value is `A / a` where y is 0. Elsewhere it is `y^a · (G(a) − G(−b))`, where G(c) is the
        integral of `exp(c·t)` from 0 to `log(mean / y)`; in that form nothing large cancels.
        """
        a, b = self._rates
        lowest = -MAX_EXPONENT / b if b else -LONGEST
        highest = MAX_EXPONENT / a if a else LONGEST
        link = np.array([a, b, MAX_EXPONENT, lowest, highest, LEAST_TARGET if a else 0.0])
        value, slope = np.empty(len(u)), np.empty(len(u))
        given = (np.ascontiguousarray(vector, np.float64) for vector in (u, y, weights))
        tally = function("log_link_measure")(link, *given, len(u), value, slope)
        return value, slope, np.array([tally if tally < HUGE else HUGE])

    def slack(self, u: Vector, y: Vector, weights: Vector, theta: Vector) -> float:
        """Exact if one term is a line. Otherwise the conjugate has no closed form.

        But any split of θ between the two terms bounds it, and the split of a Newton step in u is
        right to second order.
        """
        a, b = self._rates
        A, B = self._terms(u, y)
        change = theta - (A - B)
        step = change / (a * A + b * B)
        slacks = np.zeros(len(u)) if a and b else change * (u.clip(-MAX_EXPONENT, MAX_EXPONENT) - u)
        if not a:  # the cost of the part of B that `_terms` has added
            slacks -= np.minimum(change, 0.0) * np.maximum(u - np.log(y) + math.log(TINY), 0.0)
        for rate, term in (a, A), (-b, B):
            if rate:
                rise = rate * step * (term > 0)
                if rise.min(initial=0.0) < -1 - ROUNDING:
                    return math.inf
                entropy = (1 + rise) * np.log(np.maximum(1 + rise, TINY))
                near = np.abs(rise) < 0.5
                entropy[near] = (1 + rise[near]) * np.log1p(rise[near])
                slacks += term / abs(rate) * (np.where(rise > -1, entropy, 0.0) - rise)
        return max(inner(weights, slacks), 0.0)

    def slack_bound(self, sums: Sums, scales: Vector) -> float:
        """At the scale c a sample's slack is at most `(1 − c)²·θ²/h`, and `(1 − c)·loss`."""
        cut = 1 - float(scales.min())
        return min(cut**2 * float(sums.tallies[0]), cut * sums.loss)

    def margins(self, u: Vector, y: Vector) -> Vector:
        return np.where(y == 0, -u, -np.abs(u))

    def spent(self, u: Vector, y: Vector, theta: Vector, moved: Vector) -> Mask:
        return np.asarray((y == 0) & (moved < SAFE_SHARE * theta))

    @property
    def _rates(self) -> tuple[float, float]:
        return 2 - self.power, self.power - 1

    def _terms(self, u: Vector, y: Vector) -> tuple[Vector, Vector]:
        a, b = self._rates
        A = limited_exp(u, MAX_EXPONENT, a) if a else np.ones(len(u))
        B = y * limited_exp(u, MAX_EXPONENT, -b) if b else y
        return A, B if a else np.maximum(B, TINY)  # B is then all of the curvature, a divisor
