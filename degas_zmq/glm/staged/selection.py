"""How far each feature is from optimal, and which of them a stage works on.

A *violator* is a zero coefficient whose pull exceeds its L1 penalty. A working set has the whole
support and the worst violator, so a stage that is solved exactly lowers the objective.
"""

import numpy as np

from degas_zmq.engine.operator import Vector
from degas_zmq.glm.objective.certificate import Point
from degas_zmq.glm.objective.problem import Problem
from degas_zmq.glm.vectors import Indices, Mask, chances_for, systematic_sample

LEAST_WORKING_SET = 200  # a stage on fewer columns costs hardly less, and gains less
NEAR_MISS = 0.5  # a pull of this share of the penalty may become a violation during the stage
SUPPORT_PER_MISS = 8  # one near miss comes along for so many coefficients,
LEAST_MISSES = 16  # and so many in any case
LEAST_GAIN = 1e-100  # of the worst violator's; keeps every chance above 0


def working_set(problem: Problem, at: Point, growth: int = 1) -> Indices:
    """The ascending coordinates that the next stage may change.

    They are the support, what has no L1 penalty, and up to `growth` times as many violators. Near
    the optimum there are few violators, and some near misses come along.
    """
    penalty, features = problem.penalty, problem.features
    chosen = features.usable & penalty.whole_groups((at.w != 0) | penalty.smooth_at_zero)
    count = int(chosen.sum())
    others = features.usable & ~chosen
    pull = penalty.pull(at.gradient)
    candidates = np.flatnonzero(others & (pull > penalty.l1))
    room = max(LEAST_WORKING_SET - count, growth * count)
    added = min(room, 2 * len(candidates) + count // SUPPORT_PER_MISS + LEAST_MISSES)
    if penalty.groups is not None:
        return _with_groups(problem, chosen, others & (pull > NEAR_MISS * penalty.l1), pull, added)
    crowded = len(candidates) > added
    if len(candidates) < added:
        candidates = np.flatnonzero(others & (pull > NEAR_MISS * penalty.l1))
    if len(candidates) > added:
        excess = (pull[candidates] - penalty.l1[candidates]) / features.norms[candidates]
        picked = spread(excess, added) if crowded else np.argpartition(-excess, added)[:added]
        candidates = candidates[picked]
    chosen[candidates] = True
    return np.flatnonzero(chosen)


def _with_groups(
    problem: Problem, chosen: Mask, candidates: Mask, pull: Vector, added: int
) -> Indices:
    """`chosen` and whole groups of `candidates`, the worst first, until `added` have come."""
    groups = problem.penalty.groups
    assert groups is not None
    places = np.flatnonzero(candidates)
    ratios = problem.penalty.l1[places] / pull[places]
    chosen[places[np.lexsort((groups[places], ratios))[:added]]] = True
    return np.flatnonzero(problem.penalty.whole_groups(chosen) & problem.features.usable)


def spread(excess: Vector, count: int) -> Indices:
    """About `count` violators, the worst among them, drawn in proportion to their squared excess.

    That is what each would gain alone. The very worst tend to be near copies of each other, of
    which a Lasso can use only a few.
    """
    gain = np.maximum((excess / excess.max()) ** 2, LEAST_GAIN)
    drawn = systematic_sample(chances_for(gain, count))
    drawn[gain.argmax()] = True
    return np.flatnonzero(drawn)


def least_subgradient(problem: Problem, at: Point, columns: Indices) -> Vector:
    """The objective's subgradient of least norm, of shape (columns,), up to its signs."""
    return problem.penalty[columns].least_subgradient(at.w[columns], at.gradient[columns])


def violation(problem: Problem, at: Point, columns: Indices) -> float:
    """How far `at` is from optimal on `columns`, whatever their units."""
    least = least_subgradient(problem, at, columns)
    return float(np.linalg.norm(least / problem.features.norms[columns]))
