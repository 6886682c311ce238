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
    exempt = [held]  # choices of the coordinates that stay outside, at the cost of the conjugate
    if penalty.box is not None:
        exempt.append(np.isfinite(outside.room(product[over])))
    if outside.l2.any():
        exempt.append(exempt[-1] | (outside.l2 > 0))
    gaps = {}
    for stays in exempt:
        if (scale := float(ratios[~stays].min(initial=1.0))) not in gaps:
            rest = over[stays]
            cost = penalty[rest].conjugate(scale * product[rest]) if rest.size else 0.0
            gaps[scale] = value + scale * slope + cost
    return {scale: gap if gap == gap else np.inf for scale, gap in gaps.items()}


def _held(penalty: Penalty, model: Coefficients, product: Vector, columns: Indices) -> Mask:
    if penalty.box is None:
        return np.zeros(len(columns), np.bool_)
    w = np.zeros(len(product))
    w[model.columns] = model.values
    return penalty[columns].held(w[columns], product[columns])
