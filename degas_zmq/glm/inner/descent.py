"""A weighted Lasso on some columns, by coordinate descent with Anderson extrapolation.

Columns that are not centred all share one direction, their mean, and that alone makes coordinate
descent several times slower. So the quadratic is split as `‖centred part‖²/2 + t²/2`, where t is
the shift of the predictions' mean. An intercept absorbs t, and the term goes. Without one, a pass
sees only the share ε of it, and a multiplier, updated between passes, supplies the rest.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from degas_zmq.engine.operator import Vector
from degas_zmq.glm.matrix.chunks import Chunk
from degas_zmq.glm.matrix.design import Design
from degas_zmq.glm.objective.penalty import Bounds, Penalty
from degas_zmq.glm.vectors import Indices
from degas_zmq.native import function

TINY = 1e-280  # stands in for a squared norm of 0
MEMORY = 4  # passes between extrapolations
# After so many extrapolations a pass goes there and back. That is dearer on an easy problem, but a
# pass in one direction only chases an error along a run of nearly equal columns.
ONE_WAY_CYCLES = 4
SINGLE_RANGE = 1e4  # a byte's effect over its column's norm, within which float32 is safe
DAMPING = 1e-12  # of the steps' products, which are singular once the steps are parallel
LEAST_DAMPING = 1e-300  # for steps that are all zero
MEAN_WEIGHT = 5.0  # the eigenvalue that the mean direction keeps, for columns of unit norm


def update_multiplier(e: Vector, epsilon: float) -> None:
    """In place, after a pass."""
    e[-1] = (1 - epsilon) * (e[-1] + epsilon * e[-2])


class Descent:
    """min `slopeᵀδ + ½ Σ h (Aδ)² + penalty(start + δ)`, over an intercept too if there is one.

    A is `design` on `chunk`, with only its remote columns centred. Inside, columns have unit norm
    in the weights h, and the state is `(w, e)`: the scaled coefficients, of shape (columns,), and
    `e` of shape (rows + 2,), which holds `√h·Aδ`, then t, then the multiplier.
    """

    def __init__(
        self,
        design: Design,
        chunk: Chunk,
        h: Vector,
        penalty: Penalty,
        *,
        intercept: bool,
        rough: bool = False,
    ) -> None:
        """A `rough` descent may work in float32, and then gains four digits at most."""
        self.design = design
        self.chunk = chunk
        self.root = np.sqrt(h)
        self.intercept = intercept
        self.mass = float(h.sum())
        self.means = design.rmatvec(chunk, h / self.mass)
        centred = design.shifted(self.means).squares(chunk, h)
        whole = centred + self.mass * self.means**2
        self.norms = norms = np.sqrt(np.maximum(centred if intercept else whole, TINY))
        self.centred = np.maximum(centred, TINY) / norms**2
        self.mean = self.means * self.mass**0.5 / norms
        self.box = penalty.limits
        self.unit_box = box = Bounds(self.box.lower * norms, self.box.upper * norms)
        self.penalty = Penalty(penalty.l1 / norms, penalty.l2 / norms**2, penalty.box and box)
        unit = design.scaling.scale / norms
        bounds = self.penalty.l1, self.penalty.l2, box.lower, box.upper
        fields = norms, norms, unit, self.mean, *bounds, design.scaling.centre
        self.table = np.column_stack(fields)  # `Coordinate` in descent.c; `begin` sets two
        self.cut_short = False  # whether the last call ran out of passes
        self.epsilon = 0.0 if intercept else MEAN_WEIGHT / max(self.mean @ self.mean, MEAN_WEIGHT)
        self._lay_out(design.rescaled(scale=unit), rough)
        self._pass = function("descend_once")

    def minimise(self, slope: Vector, start: Vector, passes: int, share: float) -> Vector:
        """The new coefficients, from `slope` and `start` of shape (columns,).

        It makes at most `passes`, and fewer once one gains under `share` of what the first gained.
        """
        self.begin(slope, start)
        with np.errstate(over="ignore", invalid="ignore"):
            w, e = self._iterate(passes, share)
        if not np.isfinite(w).all():  # a column with a slope but no curvature has no minimum
            return start
        if 0 < self.epsilon < 1 and self._value(w, e) > self.penalty.value(self.origin):
            self.epsilon = 1.0  # plain coordinate descent, which cannot rise
            self.begin(slope, start)
            w, _ = self._iterate(passes, share)
        return self.unscaled(w)

    def begin(self, slope: Vector, start: Vector) -> None:
        """Set the problem. Its first state is `origin`, with an `e` of zeros."""
        self.table[:, 0] = slope / self.norms
        self.table[:, 1] = self.centred + self.epsilon * self.mean**2
        self.start = start
        self.origin = start * self.norms

    def visit(self, order: Indices, w: Vector, e: Vector) -> float:
        """Minimise over each of `order` in turn, in place. Returns at most twice the gain."""
        gain: float = self._pass(self.handle, order, len(order), self.epsilon - 1, w, e)
        return gain

    def unscaled(self, w: Vector) -> Vector:
        """The coefficients of a state. Those that have not moved, or are at a bound, are exact."""
        found = np.where(w == self.origin, self.start, w / self.norms)
        if self.penalty.box is None:
            return found
        found = np.where(w <= self.unit_box.lower, self.box.lower, found)
        return np.where(w >= self.unit_box.upper, self.box.upper, found)

    def _iterate(self, passes: int, share: float) -> tuple[Vector, Vector]:
        """Cycles of MEMORY passes over the support, an extrapolation, and a pass over all."""
        w = self.origin.copy()
        e = np.zeros(len(self.root) + 2)
        everything = np.arange(len(w))
        first = self._descend(everything, w, e)
        for cycle in range(passes // (MEMORY + 1)):
            support = np.flatnonzero(w)
            order = support if cycle < ONE_WAY_CYCLES else np.append(support, support[-2::-1])
            ws = np.empty((MEMORY + 1, len(support)))
            es = np.empty((MEMORY + 1, len(e)))
            ws[0] = w[support]
            es[0] = e
            for k in range(1, MEMORY + 1):
                self._descend(order, w, e)
                ws[k] = w[support]
                es[k] = e
            w, e = self.extrapolated(support, ws, es, w)
            self.cut_short = self._descend(everything, w, e) > share * first
            if not self.cut_short:
                break
        return w, e

    def _descend(self, order: Indices, w: Vector, e: Vector) -> float:
        gain = self.visit(order, w, e)
        update_multiplier(e, self.epsilon)
        return gain

    def extrapolated(
        self, support: Indices, ws: Vector, es: Vector, w: Vector
    ) -> tuple[Vector, Vector]:
        """The mix of the states `ws` and `es` whose steps cancel best, if it beats the last."""
        steps = np.diff(ws, axis=0)
        products = steps @ steps.T
        products[np.diag_indices(MEMORY)] += DAMPING * products.trace() + LEAST_DAMPING
        mix = np.linalg.solve(products, np.ones(MEMORY))
        mix /= mix.sum()
        leap = w.copy()
        leap[support] = mix @ ws[1:]
        e = mix @ es[1:]
        stop = self.penalty.clip(leap) * (leap * w > 0)  # at zero, or at a bound
        crossed = np.flatnonzero(stop != leap)
        if crossed.size:
            back = np.zeros(len(w))
            beyond = leap[crossed] - stop[crossed]
            back[crossed] = beyond / self.norms[crossed]
            e[:-2] -= self.root * self.design.matvec(self.chunk, back)
            e[-2] -= self.mean[crossed] @ beyond
            leap[crossed] = stop[crossed]
        better = self._value(leap, e) < self._value(w, es[-1])
        return (leap, e) if better else (w, es[-1].copy())

    def _value(self, w: Vector, e: Vector) -> float:
        """The objective at a state."""
        moved = e[:-2] - self.root * (e[-2] / self.mass**0.5) if self.intercept else e[:-2]
        linear = self.table[:, 0] @ (w - self.origin)
        return float(linear + moved @ moved / 2 + self.penalty.value(w))

    def _lay_out(self, design: Design, rough: bool) -> None:
        """Make `handle`, which is the `Columns` of descent.c.

        Dense columns are read where they lie. Others are copied side by side, scaled and in
        float32: a pass then takes half the time.
        """
        chunk = self.chunk
        strips = np.zeros((design.count, len(chunk.tiles), 2), np.uint64)
        function("find_strips")(*design.on(chunk), strips)
        if strips[..., 0].all():
            self._columns: tuple[NDArray[Any], ...] = (strips,)
            places = [strips.ctypes.data, 0, 0, 0]
        else:
            self._columns = design.compressed(chunk, self.root, np.float32)
            places = [0, *(array.ctypes.data for array in self._columns)]
        shared = [array.ctypes.data for array in (self.table, self.root, chunk.handle)]
        singles = self._single_precision(design) if rough and places[0] else [0, 0, 0]
        sizes = len(chunk.tiles), chunk.rows
        self.handle = np.array([*shared, *places, *sizes, *singles], np.uint64)

    def _single_precision(self, design: Design) -> list[int]:
        """The last fields of `Columns` in descent.c; zeros unless float32 suits the columns."""
        level = self.root.max(keepdims=True)
        is_tame = (level * design.scaling.scale).max() < SINGLE_RANGE
        if not (self.chunk.all_bytes and is_tame) or design.scaling.centre.any():
            return [0, 0, 0]
        h = ((self.root / level) ** 2).astype(np.float32)
        r = np.empty(len(h), np.float32)
        self._singles = r, h, level  # the handle has only their addresses
        return [r.ctypes.data, h.ctypes.data if h.min() < 1 else 0, level.ctypes.data]
