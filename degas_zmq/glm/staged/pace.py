"""Follows the stages of one model, and says when to change the method and when to give up.

A run can fail to converge in three ways. Its stages may *fail*, by leaving most of their working
set's error. They may be *idle*, and lower neither the objective nor the gap. Or they may *crawl*,
and lower the objective by amounts that would never close the gap.
"""

import math

import numpy as np

from degas_zmq.engine.program import Run
from degas_zmq.glm.objective.certificate import Point
from degas_zmq.glm.objective.problem import LEAST_GOAL, Problem
from degas_zmq.glm.staged.hessian import fits_hessian
from degas_zmq.glm.vectors import Indices

PROGRESS = 0.9  # a stage must lower the gap to this share, or lower the objective, to count
CANCELLATION = 1e-10  # of the objective; large coefficients can blur so many of its digits
REAL_GAIN = 1e-3  # of the gap: a crawl ends when the objective has fallen by this much
IDLE_BEFORE_RESCUE = 5
IDLE_BEFORE_END = 12
CRAWL_BEFORE_RESCUE = 20
CRAWL_BEFORE_END = 100
FAILURES = 4  # by now a stepper is at its greatest effort
CHEAP_FLOPS = 2e8  # an exact Hessian that takes a few milliseconds
DEAR_FLOPS = 1e10  # the same at about a second
ROUNDED_GAP = 1e-10  # a run that stalls below this has probably met the limit of float64
EXACT_FIT = 1e-7  # of the null objective, which may itself be little more than rounding
UNEVEN_NORMS = 1e4  # the ratio of two columns' sizes that may be to blame


class Lows:
    """The lowest objective and the lowest gap among the stages that counted as progress.

    Each only falls, so two points that take turns in rounding noise cannot count for ever.
    """

    def __init__(self, start: Point) -> None:
        self.objective = start.objective
        self.gap = start.gap

    def take(self, point: Point, gain: float) -> bool:
        """Take in `point`, and return True, if it lowers the gap or the objective by `gain`."""
        if not (point.objective < self.objective - gain or point.gap < PROGRESS * self.gap):
            return False
        self.objective = min(self.objective, point.objective)
        self.gap = min(self.gap, point.gap)
        return True


class Pace:
    """`rescue_flops` is the most that an exact Newton step may cost, to replace the next stage."""

    def __init__(self, problem: Problem, start: Point, run: Run) -> None:
        settings = run.settings
        self.null = problem.null.objective
        self.record = Lows(start)  # of the stages that were not idle
        self.milestone = Lows(start)  # of those that ended a crawl
        self.failures = 0
        self.idle = 0
        self.crawling = 0
        self.rescue_flops = 0.0
        # Somebody who counts updates, or compares rules, wants to see them however slow they are.
        has_own_rule = settings.algorithm != "degas" or settings.mixes_old_values
        self.is_endless = settings.tol < LEAST_GOAL
        self.is_studied = has_own_rule or settings.max_updates is not None or self.is_endless
        self.may_crawl = self.is_studied and run.limited

    def note(self, point: Point, *, succeeded: bool) -> None:
        """Take in the point after a stage."""
        self.failures += not succeeded
        self.idle += 1
        self.crawling += not self.may_crawl
        if self.record.take(point, CANCELLATION * abs(self.record.objective)):
            self.idle = 0
        if self.milestone.take(point, REAL_GAIN * self.milestone.gap * self.null):
            self.crawling = 0

    def excuse(self) -> None:
        """Count the last stage as progress, though neither the objective nor the gap shows it."""
        self.idle = 0
        self.crawling = 0

    def update_rescue(self) -> None:
        """Raise `rescue_flops` to what the trouble so far is worth. It never falls."""
        if self.is_endless and self.record.gap <= ROUNDED_GAP:
            return
        if self.idle >= IDLE_BEFORE_RESCUE or self.crawling >= CRAWL_BEFORE_RESCUE:
            self.rescue_flops = math.inf
        elif self.failures >= FAILURES and not self.is_studied:
            worth = DEAR_FLOPS if self.failures >= 2 * FAILURES else CHEAP_FLOPS
            self.rescue_flops = max(self.rescue_flops, worth)

    @property
    def is_slow(self) -> bool:
        """Whether the last stage was idle, or the latest in a crawl of some length."""
        return self.idle > 0 or self.crawling >= IDLE_BEFORE_RESCUE

    @property
    def has_stalled(self) -> bool:
        return self.idle >= IDLE_BEFORE_END or self.crawling >= CRAWL_BEFORE_END

    def last_words(self, problem: Problem, best: Point, columns: Indices) -> str:
        """Return the warning for a run that has stalled on the working set `columns`."""
        return (
            f"stopped at a gap of {best.gap:.1e} after {max(self.idle, self.crawling)} stages "
            f"without progress: {_likely_cause(problem, best, columns)}"
        )


def _likely_cause(problem: Problem, best: Point, columns: Indices) -> str:
    if best.gap <= ROUNDED_GAP:
        return "rounding allows no less on this data; raise --tol"
    if best.objective <= EXACT_FIT * problem.null.objective:
        return "the model fits the targets exactly, but for rounding; check them, or raise --tol"
    if not fits_hessian(problem, columns):
        return (
            f"the {len(columns):,} coefficients in play are probably strongly correlated, and are "
            "too many for a Newton step; give a stronger penalty, or add --l2"
        )
    if (problem.faint < problem.first_intercept).any():
        return (
            "features with little or no penalty are probably near copies, or fit some samples "
            "exactly, so that rounding hides the rest; give them more of a penalty"
        )
    norms = problem.features.norms[columns[columns < problem.first_intercept]]
    if norms.size and np.max(norms) > UNEVEN_NORMS * np.min(norms):
        return "the features differ so in scale that rounding hides the rest; give --standardize"
    return "rounding probably hides the rest, as it does beside huge values or weights; raise --tol"
