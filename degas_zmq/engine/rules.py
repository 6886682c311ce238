"""Update rules: the new x_i, given T_i(x̂) that was computed from a stale iterate x̂.

In `update`, `current` is x_i, `stale` is x̂_i and `computed` is T_i(x̂). All have the block's shape.
Relaxation by λ replaces T with Id + λ(T − Id), evaluated at x̂. `algorithm.py` applies the rule.
"""

import math
from abc import ABC, abstractmethod

import numpy as np
from msgspec import Struct
from numpy.typing import ArrayLike

from degas_zmq.engine.operator import Vector
from degas_zmq.engine.settings import ALGORITHMS
from degas_zmq.errors import InputError, RunError, raised_in

AROCK_MARGIN = 0.99  # the share of its proven limit at which ARock's step is set


class Degas(Struct, frozen=True):
    """x_i ← x̂_i + λ·(T_i(x̂) − x̂_i). The current x_i plays no part, so nor does the delay."""

    relaxation: float = 1.0

    @property
    def step(self) -> float:
        return self.relaxation

    @property
    def needs_stale(self) -> bool:
        return self.relaxation != 1.0

    def update(self, current: Vector, stale: Vector, computed: Vector, delay: int = 0) -> Vector:
        if self.relaxation == 1.0:
            return computed
        return stale + self.relaxation * (computed - stale)


class Synchronous(Degas, frozen=True):
    """The same assignment, in rounds: distinct blocks from one iterate, applied together."""


class ARock(Struct, frozen=True):
    """x_i ← x_i + γ·(T_i(x̂) − x̂_i), with a step γ that must shrink as the delays grow."""

    step: float

    @property
    def needs_stale(self) -> bool:
        return True

    def update(self, current: Vector, stale: Vector, computed: Vector, delay: int = 0) -> Vector:
        return current + self.step * (computed - stale)


class Rule(ABC):
    """An update rule of your own: what a block becomes when a worker's result for it arrives."""

    @abstractmethod
    def update(self, current: Vector, stale: Vector, computed: Vector, delay: int) -> ArrayLike:
        """Return the new block. It runs on the master, for every update.

        `current` is the block now, and `stale` the block in the iterate that the worker read,
        `delay` updates ago. `computed` is the operator's value there. All three are copies.
        """


class UsersRule(Struct, frozen=True):
    """A `Rule`, held to its promises, so that its faults leave the iterate as it was."""

    rule: Rule
    relaxation: float = 1.0

    @property
    def step(self) -> float:
        return self.relaxation

    @property
    def needs_stale(self) -> bool:
        return True

    def update(self, current: Vector, stale: Vector, computed: Vector, delay: int = 0) -> Vector:
        name = f"{type(self.rule).__name__}.update"
        relaxed = Degas(self.relaxation).update(current, stale, computed)
        try:
            new = np.asarray(self.rule.update(current.copy(), stale.copy(), relaxed.copy(), delay))
        except Exception as error:
            raise raised_in(name, error) from error
        if new.dtype.kind not in "fiub":
            raise RunError(f"{name} returned {new.dtype} values; return the new block")
        if new.shape != current.shape and not (new.ndim == 0 and current.size == 1):
            raise RunError(f"{name} returned shape {new.shape}; the block's is {current.shape}")
        if not np.isfinite(new).all():
            raise RunError(f"{name} returned NaN or infinity; check its arithmetic")
        return new.astype(np.float64, copy=False).reshape(current.shape)


AnyRule = Degas | ARock | UsersRule


def arock_step_limit(max_delay: int, blocks: int) -> float:
    """1/(2τ̄/√m + 1). ARock is proven for steps below this, while no delay exceeds τ̄."""
    return 1.0 / (2.0 * max_delay / math.sqrt(blocks) + 1.0)


def make_rule(
    algorithm: str | Rule, blocks: int, relaxation: float = 1.0, max_delay: int | None = None
) -> AnyRule:
    """The rule of one of ALGORITHMS or of the user's, for an operator of so many `blocks`."""
    if isinstance(algorithm, Rule):
        return UsersRule(algorithm, relaxation)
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
