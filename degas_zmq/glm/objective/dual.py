"""The penalty's part of the duality gap.

The gap is summed from Fenchel–Young terms, which are never negative, so that it does not drown in
the rounding of two large objectives. docs/methods.md has the dual points.
"""

import numpy as np

from degas_zmq.engine.operator import Vector
from degas_zmq.glm.matrix.samples import Coefficients
from degas_zmq.glm.objective.penalty import Penalty
from degas_zmq.glm.vectors import Indices, Mask, inner


def penalty_gaps(
    penalty: Penalty, model: Coefficients, product: Vector, solved: Mask
) -> dict[float, float]:
    """By the scale s, the penalty's part of the gap at the dual point `s·θ`.

    One s brings θ into the L1 ball; given L2 or bounds, θ may also stay outside it. `product` is
    the design's product with θ. Where `solved`, it is in the ball but for rounding, or it presses
    against a bound.
    """
    pull = penalty.pull(product)
    over = np.flatnonzero(pull > penalty.l1)
    held = _held(penalty, model, product, over)
    counts = held | ~solved[over]
    over, held = over[counts], held[counts]
    outside = penalty[over]
    ratios = outside.l1 / pull[over]
    value = penalty[model.columns].value(model.values)
    slope = inner(product[model.columns], model.values)
    scale = float(ratios[~held].min(initial=1.0))
    pressed = over[held]
    gaps = {scale: value + scale * slope + penalty[pressed].conjugate(scale * product[pressed])}
    bounded = np.isfinite(outside.room(product[over]))
    for exempt in bounded, bounded | (outside.l2 > 0):
        if (scale := float(ratios[~exempt].min(initial=1.0))) not in gaps:
            rest = over[exempt]
            gaps[scale] = value + scale * slope + penalty[rest].conjugate(scale * product[rest])
    return {scale: gap if gap == gap else np.inf for scale, gap in gaps.items()}


def _held(penalty: Penalty, model: Coefficients, product: Vector, columns: Indices) -> Mask:
    if penalty.box is None:
        return np.zeros(len(columns), np.bool_)
    w = np.zeros(len(product))
    w[model.columns] = model.values
    return penalty[columns].held(w[columns], product[columns])
