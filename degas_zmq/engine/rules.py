"""Update rules: what the master does with T_i(x̂), computed from a stale iterate x̂.

Algorithm 1 of the paper, and where each line lives:

    worker   receive x̂; draw i uniformly          `Schedule.draw`, on the master
             compute T_i(x̂) and send it           `Operator.apply`
    master   receive (T_i(x̂), i)
             x_i ← T_i(x̂)                         `Degas.update`
             send x to that worker                `Operator.read`

Relaxation by λ replaces T with Id + λ(T − Id), evaluated at x̂.
"""

import math

from msgspec import Struct

from degas_zmq.engine.operator import Vector
from degas_zmq.errors import InputError

ALGORITHMS = ("degas", "arock", "sync")
AROCK_MARGIN = 0.99  # the share of its proven limit at which ARock's step is set


class Degas(Struct, frozen=True):
    """Overwrite the block. The current value plays no part, so no step depends on the delay."""

    relaxation: float = 1.0

    @property
    def step(self) -> float:
        return self.relaxation

    def update(self, current: Vector, stale: Vector, computed: Vector) -> Vector:
        if self.relaxation == 1.0:
            return computed
        return stale + self.relaxation * (computed - stale)


class Synchronous(Degas, frozen=True):
    """The same assignment, in rounds: distinct blocks from one iterate, applied together."""


class ARock(Struct, frozen=True):
    """Move the current block by a short step along the stale residual."""

    step: float

    def update(self, current: Vector, stale: Vector, computed: Vector) -> Vector:
        return current + self.step * (computed - stale)


Rule = Degas | ARock


def arock_step_limit(max_delay: int, blocks: int) -> float:
    """ARock is proven for steps below this, while no delay exceeds `max_delay`."""
    return 1.0 / (2.0 * max_delay / math.sqrt(blocks) + 1.0)


def make_rule(
    algorithm: str, blocks: int, relaxation: float = 1.0, max_delay: int | None = None
) -> Rule:
    if algorithm == "degas":
        return Degas(relaxation)
    if algorithm == "sync":
        return Synchronous(relaxation)
    if algorithm != "arock":
        raise InputError(f"unknown algorithm {algorithm!r}; choose from {', '.join(ALGORITHMS)}")
    if max_delay is None:
        raise InputError(
            "arock takes its step from a bound on the delays; give --max-delay (max_delay in "
            "Python), such as the max_delay that a degas run reports"
        )
    return ARock(relaxation * AROCK_MARGIN * arock_step_limit(max_delay, blocks))
