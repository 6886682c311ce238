"""The penalty's part of the duality gap.

The gap is summed from Fenchel–Young terms, which are never negative, so that it does not drown in
the rounding of two large objectives. docs/methods.md has the dual points.
"""

import numpy as np

from degas_zmq.engine.operator import Vector
from degas_zmq.glm.matrix.samples import Coefficients
from degas_zmq.glm.objective.penalty import Penalty
from degas_zmq.glm.vectors import Mask, inner


def penalty_gaps(
    penalty: Penalty, model: Coefficients, product: Vector, solved: Mask
) -> dict[float, float]:
    """By the scale s, the penalty's part of the gap at the dual point `s·θ`.

    One s brings θ into the L1 ball; given L2, θ may also stay as it is. `product` is the design's
    product with θ. Where `solved`, it is in the ball but for rounding.
    """
    pull = penalty.pull(product)
    over = np.flatnonzero(pull > penalty.l1)
    over = over[~solved[over]]
    outside, pull = penalty[over], pull[over]
    value = penalty[model.columns].value(model.values)
    slope = inner(product[model.columns], model.values)
    scale = float((outside.l1 / pull).min(initial=1.0))
    gaps = {scale: value + scale * slope}
    if over.size and outside.l2.all():
        gaps[1.0] = value + slope + float(((pull - outside.l1) ** 2 / (2 * outside.l2)).sum())
    return {scale: gap if gap == gap else np.inf for scale, gap in gaps.items()}
