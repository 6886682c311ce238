"""Consensus ADMM: Douglas–Rachford splitting, one copy of the variable at a time (section 3.2)."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from degas_zmq.engine.operator import Operator, Vector
from degas_zmq.errors import InputError
from degas_zmq.operators import checks
from degas_zmq.operators.prox import Prox, ProxLike, as_prox
from degas_zmq.operators.sets import Consensus
from degas_zmq.operators.smooth import Smooth

RELAXATION_LIMIT = 2.0  # the Douglas–Rachford operator is averaged for λ below this


class ConsensusADMM(Operator):
    """Minimise Σ F_i(z) + r(z). Block i of x is the copy of z that belongs to F_i:

        z = prox_{γ r/m}(mean x)        T_i(x) = x_i + λ·(prox_{γ F_i}(2z − x_i) − z)

    The paper has r = 0. `step` is γ, and any positive one converges; `relaxation` is λ, proven
    below 2. `x0` starts every copy. The master keeps the mean, so a task holds two vectors.
    """

    def __init__(
        self,
        terms: Sequence[ProxLike],
        r: ProxLike = None,
        *,
        step: float | None = None,
        relaxation: float = 1.0,
        x0: ArrayLike | None = None,
    ) -> None:
        if not isinstance(terms, Sequence) or not terms:
            raise InputError("terms is not a list of functions; give one for each block")
        self.terms = [as_prox(term) for term in terms]
        self.r = as_prox(r)
        z0 = checks.start(x0, [term.size for term in [*self.terms, self.r]])
        super().__init__(np.tile(z0, len(terms)), len(terms))
        self.step = default_step(self.terms) if step is None else checks.positive("step", step)
        self.relaxation = checks.positive("relaxation", relaxation)
        checks.warn_unless_below("relaxation", self.relaxation, RELAXATION_LIMIT)
        self.max_relaxation = RELAXATION_LIMIT / self.relaxation

    def summarize(self, x: Vector) -> Vector:
        return Consensus(len(self.blocks)).mean(x)

    def update_summary(self, summary: Vector, i: int, change: Vector) -> None:
        summary += change / len(self.blocks)

    def read(self, x: Vector, summary: Vector, i: int) -> tuple[Vector, ...]:
        return summary, x[self.blocks[i]]

    def apply(self, i: int, mean: Vector, x_i: Vector) -> Vector:
        z = self.agree(mean)
        proximal = self.terms[i].prox_near(2 * z - x_i, self.step, z)
        return x_i + self.relaxation * (proximal - z)

    def agree(self, mean: Vector) -> Vector:
        """z = prox_{γ r/m}(mean x). Both have the length of one copy."""
        return self.r.prox(mean, self.step / len(self.blocks))

    def solution(self, x: Vector) -> Vector:
        return self.agree(self.summarize(x))


def default_step(terms: Sequence[Prox]) -> float:
    """One over the typical curvature, which weighs F_i and the proximal term alike."""
    curvature = sum(term.curvature for term in terms if isinstance(term, Smooth)) / len(terms)
    return 1.0 / curvature if curvature > 0 else 1.0
