"""The extended ADMM (section 3.2.1), exact and as the paper prints it."""

from collections.abc import Sequence

from numpy.typing import ArrayLike

from degas_zmq.engine.operator import Blocks, Operator, Vector, even_slices
from degas_zmq.operators import checks
from degas_zmq.operators.admm import RELAXATION_LIMIT
from degas_zmq.operators.bcd import choose_blocks, forward_backward_limit
from degas_zmq.operators.prox import ProxLike, per_block
from degas_zmq.operators.sets import Consensus, SetLike, as_set
from degas_zmq.operators.smooth import BlockSum, Smooth, as_smooth

PAPER_RELAXATION = 4 / 3  # the paper's choice, with γ = 1/L
RELAXATION_MARGIN = 0.9  # the default is at most this share of the proven limit, which is open


class ExtendedADMM(Operator):
    """Minimise f(z) + Σ r_i(z_i) over z in a closed convex set, by Davis and Yin's splitting:

        z = proj(x)        T_i(x) = x_i + λ·(prox_{γ r_i}(2z_i − x_i − γ·∇_i f(z)) − z_i)

    `step` is γ: by default 1/L, proven below 2/L. `relaxation` is λ: by default 4/3, or less
    under a longer step, and proven below 2 − γL/2. A list `f` means f(z) = Σ f_i(z_i); with the
    constraint `Consensus(m)` the master then keeps the mean, and a task holds it and one block.
    """

    def __init__(
        self,
        f: Smooth | Sequence[Smooth],
        r: ProxLike | Sequence[ProxLike] = None,
        constraint: SetLike = None,
        *,
        blocks: Blocks | None = None,
        step: float | None = None,
        relaxation: float | None = None,
        x0: ArrayLike | None = None,
    ) -> None:
        self.f = as_smooth(f)
        self.constraint = as_set(constraint)
        start = checks.start(x0, [self.f.size, self.constraint.size])
        super().__init__(start, choose_blocks(blocks, self.f, r))
        self.r = per_block(r, self.blocks)
        self._copies = self._terms_of_copies()
        self.step = checks.gradient_step(step, self.f.lipschitz)
        limit = self.relaxation_limit()
        if relaxation is None:
            self.relaxation = min(PAPER_RELAXATION, RELAXATION_MARGIN * max(limit, 1.0))
        else:
            self.relaxation = checks.positive("relaxation", relaxation)
            checks.warn_unless_below("relaxation", self.relaxation, limit)
        self.max_relaxation = limit / self.relaxation

    def relaxation_limit(self) -> float:
        return forward_backward_limit(self.step, self.f.lipschitz)

    def gradient_point(self, z: Vector, reflected: Vector) -> Vector:
        """Where ∇f is taken, given z and the reflected point 2z − x."""
        return z

    def backward(self, i: int, reflected: Vector, gradient: Vector) -> Vector:
        """prox_{γ r_i}(reflected − γ·gradient), for vectors of the block's length."""
        return self.r[i].prox(reflected - self.step * gradient, self.step)

    def apply(self, i: int, *inputs: Vector) -> Vector:
        if self._copies:
            z_i, x_i = inputs
            gradient = self._copies[i].gradient(self.gradient_point(z_i, 2 * z_i - x_i))
        else:
            (x,) = inputs
            block = self.blocks[i]
            z = self.constraint.project(x)
            z_i, x_i = z[block], x[block]
            gradient = self.f.partial(self.gradient_point(z, 2 * z - x), block)
        return x_i + self.relaxation * (self.backward(i, 2 * z_i - x_i, gradient) - z_i)

    def summarize(self, x: Vector) -> Vector:
        return Consensus(len(self._copies)).mean(x) if self._copies else super().summarize(x)

    def update_summary(self, summary: Vector, i: int, change: Vector) -> None:
        summary += change / len(self._copies)

    def read(self, x: Vector, summary: Vector, i: int) -> tuple[Vector, ...]:
        return (summary, x[self.blocks[i]]) if self._copies else (x,)

    def solution(self, x: Vector) -> Vector:
        return self.constraint.project(x)

    def _terms_of_copies(self) -> list[Smooth]:
        """The f_i, if each block is one copy of a consensus and has a term of its own."""
        if not isinstance(self.constraint, Consensus):
            return []
        self.constraint.mean(self.x0)  # refuses a length that the copies do not divide
        copies = even_slices(self.x0.size, self.constraint.copies)
        if isinstance(self.f, BlockSum) and self.f.blocks == self.blocks == copies:
            return self.f.terms
        return []


class PrintedExtendedADMM(ExtendedADMM):
    """The paper's operator, for redrawing its figures. **Its fixed point is not the optimum.**

    It takes the gradient at the reflected point y = 2z − x, which differs from z whenever the
    constraint binds, and averages the proximal gradient step with y:

        T_i(x) = x_i + λ·(θ·prox_{γ r_i}(y_i − γ·∇_i f(y)) + (1 − θ)·y_i − z_i)

    with θ = (min(1, 1/(Lγ)) + 1/2)/2. It is averaged for γ < 2/L and λ < 2.
    """

    def relaxation_limit(self) -> float:
        return RELAXATION_LIMIT

    def gradient_point(self, z: Vector, reflected: Vector) -> Vector:
        return reflected

    def backward(self, i: int, reflected: Vector, gradient: Vector) -> Vector:
        theta = (1.0 / max(1.0, self.f.lipschitz * self.step) + 0.5) / 2
        return theta * super().backward(i, reflected, gradient) + (1 - theta) * reflected
