"""A weighted Lasso on some columns, by coordinate descent with Anderson extrapolation."""

import numpy as np

from degas_zmq.engine.operator import Vector
from degas_zmq.glm.design import Design, Indices
from degas_zmq.glm.penalty import Penalty
from degas_zmq.native import function

MEMORY = 5  # passes between extrapolations


class Descent:
    """min `slopeᵀδ + ½ Σ h (Aδ)² + penalty(start + δ)`, for a `design` whose centres are zero or
    the h-weighted means. Inside, coefficients are in the data's stored units.
    """

    def __init__(self, design: Design, columns: Indices, h: Vector, penalty: Penalty) -> None:
        self.design, self.columns, self.h = design, np.ascontiguousarray(columns), h
        self.scale = scale = design.scale[columns]
        self.penalty = Penalty(penalty.l1 / scale, penalty.l2 / scale**2, penalty.bounded)
        curvature = np.maximum(design.squares(columns, h) / scale**2, 1e-280)
        self.centre = design.centre[columns]
        fields = (scale, curvature, self.centre, *self.penalty.arrays())
        self.table = np.column_stack(fields)  # `Coordinate` in descent.c; the slope comes first
        self._pass = function("glm", "descend_once", "ppppippp:d")

    def minimise(self, slope: Vector, start: Vector, passes: int, share: float) -> Vector:
        """At most `passes`; fewer once one gains under `share` of what the first gained."""
        self.table[:, 0] = slope = slope / self.scale
        start = start * self.scale
        w, e = start.copy(), np.zeros(len(self.h))
        everything = np.arange(len(w))
        first = self._descend(everything, w, e)
        for _ in range(passes // (MEMORY + 1)):
            support = np.flatnonzero(w)
            ws, es = np.empty((MEMORY + 1, len(support))), np.empty((MEMORY + 1, len(e)))
            ws[0], es[0] = w[support], e
            for k in range(1, MEMORY + 1):
                self._descend(support, w, e)
                ws[k], es[k] = w[support], e
            w, e = self._extrapolated(support, ws, es, w, start)
            if self._descend(everything, w, e) <= share * first:
                break
        return w / self.scale

    def _descend(self, order: Indices, w: Vector, e: Vector) -> float:
        handle = self.design.handle
        return float(self._pass(handle, self.columns, self.table, order, len(order), self.h, w, e))

    def _extrapolated(
        self, support: Indices, ws: Vector, es: Vector, w: Vector, start: Vector
    ) -> tuple[Vector, Vector]:
        steps = np.diff(ws, axis=0) * np.sqrt(self.table[support, 1])
        products = steps @ steps.T
        products[np.diag_indices(MEMORY)] += 1e-12 * products.trace() + 1e-300
        mix = np.linalg.solve(products, np.ones(MEMORY))
        mix /= mix.sum()
        leap = w.copy()
        leap[support] = mix @ ws[1:]
        e = mix @ es[1:]
        crossed = np.flatnonzero(leap * w <= 0)
        crossed = crossed[leap[crossed] != 0]
        if crossed.size:
            back = -leap[crossed]
            moved = self.design.matvec(self.columns[crossed], back / self.scale[crossed])
            e += self.h * (moved + back @ self.centre[crossed])
            leap[crossed] = 0.0
        better = self._value(leap, e, start) < self._value(w, es[-1], start)
        return (leap, e) if better else (w, es[-1].copy())

    def _value(self, w: Vector, e: Vector, start: Vector) -> float:
        centred = e - (self.centre @ (w - start)) * self.h
        square = centred @ (centred / np.maximum(self.h, 1e-300))
        return float(self.table[:, 0] @ (w - start) + square / 2 + self.penalty.value(w))
