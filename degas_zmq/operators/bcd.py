"""Block coordinate descent: the proximal gradient step, one block at a time (section 3.1)."""

from collections.abc import Sequence

from numpy.typing import ArrayLike

from degas_zmq.engine.operator import DEFAULT_BLOCKS, Blocks, Operator, Vector
from degas_zmq.operators import checks
from degas_zmq.operators.prox import ProxLike, per_block
from degas_zmq.operators.smooth import BlockSum, Smooth, as_smooth


class BCD(Operator):
    """Minimise f(x) + Σ r_i(x_i) by T_i(x) = prox_{γ r_i}(x_i − γ·∇_i f(x)).

    `r` is one function of x that splits over the blocks, or a list with a term for each.
    `step` is γ: by default 1/L, and proven below 2/L, whatever the delays.
    """

    def __init__(
        self,
        f: Smooth | Sequence[Smooth],
        r: ProxLike | Sequence[ProxLike] = None,
        *,
        blocks: Blocks | None = None,
        step: float | None = None,
        x0: ArrayLike | None = None,
    ) -> None:
        self.f = as_smooth(f)
        super().__init__(checks.start(x0, [self.f.size]), choose_blocks(blocks, self.f, r))
        self.r = per_block(r, self.blocks)
        self.step = checks.gradient_step(step, self.f.lipschitz)
        self.max_relaxation = forward_backward_limit(self.step, self.f.lipschitz)

    def apply(self, i: int, x: Vector) -> Vector:
        block = self.blocks[i]
        return self.descend(i, x[block], self.f.partial(x, block))

    def descend(self, i: int, x_i: Vector, gradient_i: Vector) -> Vector:
        """prox_{γ r_i}(x_i − γ·∇_i f), for vectors of the block's length."""
        return self.r[i].prox(x_i - self.step * gradient_i, self.step)


def choose_blocks(blocks: Blocks | None, f: Smooth, r: object) -> Blocks:
    """The caller's blocks, else those that a list of terms implies."""
    if blocks is not None:
        return blocks
    if isinstance(f, BlockSum):
        return f.blocks
    return len(r) if isinstance(r, Sequence) else DEFAULT_BLOCKS


def forward_backward_limit(step: float, lipschitz: float) -> float:
    """2 − γL/2: the relaxation below which a gradient step between proximal maps is averaged."""
    return max(2.0 - step * lipschitz / 2.0, 0.0)
