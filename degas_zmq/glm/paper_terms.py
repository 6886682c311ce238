"""A regression as the smooth terms and proximal maps that the paper's operators take.

The variable z is the coefficients of the usable columns. Every term is a view of the one mapped
copy of the data. As in the paper, the L2 penalty belongs to the smooth part.
"""

import numpy as np
from msgspec.structs import replace

from degas_zmq.engine.messages import Arrays, Params
from degas_zmq.engine.operator import Vector
from degas_zmq.engine.program import Context, Run, Steps, Sweep
from degas_zmq.glm.design import ALL, Design, Indices
from degas_zmq.glm.penalty import Penalty
from degas_zmq.glm.problem import Problem
from degas_zmq.glm.samples import Samples
from degas_zmq.glm.sharing import spans
from degas_zmq.operators import Prox, Smooth
from degas_zmq.operators.newton import Product, newton_prox
from degas_zmq.operators.spectrum import Lanczos, eigenvalue_bound

PROX_ACCURACY = 0.1  # the error of a worker's proximal step, as a share of its length


class Losses:
    """The weighted losses as a function of z. Master and workers each hold one."""

    def __init__(self, samples: Samples, params: Params, arrays: Arrays) -> None:
        self.context = Context("paper", params, arrays, samples.context)
        self.samples = samples
        self.columns, self.units = arrays  # a coefficient is its entry of z times its unit
        scale = samples.design.scale.copy()
        scale[self.columns] *= self.units
        self.design = Design(
            samples.design.store, samples.design.centre, scale, samples.design.offset
        )

    @classmethod
    def of(cls, problem: Problem, columns: Indices) -> "Losses":
        """The intercept's column gets the size of the others, so that it never sets the step."""
        norms = problem.features.norms
        is_feature = columns != len(norms) - 1
        typical = np.sqrt(np.mean(norms[columns[is_feature]] ** 2)) if is_feature.any() else 1.0
        return cls(problem.samples, {}, (columns, np.where(is_feature, 1.0, typical)))

    def coefficients(self, z: Vector) -> Vector:
        w = np.zeros(self.design.width)
        w[self.columns] = z * self.units
        return w

    def variable(self, w: Vector) -> Vector:
        return np.asarray(w[self.columns] / self.units)

    def model(self, z: Vector, rows: slice) -> tuple[Vector, Product]:
        """The gradient of the losses of `rows`, and multiplication by their Hessian."""
        theta, h = self.samples.derivatives(self.design.matvec(self.columns, z, rows), rows)
        return self.design.rmatvec(self.columns, theta, rows), self._product(h, rows)

    def _product(self, h: Vector, rows: slice) -> Product:
        design, columns = self.design, self.columns
        return lambda p: design.rmatvec(columns, h * design.matvec(columns, p, rows), rows)

    def run(self, operation: str, index: int, arrays: Arrays) -> Arrays:
        rows = slice(*arrays[0])
        if operation == "slopes":
            return (self.model(arrays[1], rows)[0],)
        greatest = self.samples.loss.max_curvature * self.samples.weights[rows]
        if operation == "curvature":
            return (self._product(greatest, rows)(arrays[1]),)
        return (np.array([self._top_eigenvalue(greatest, rows)]),)

    def _top_eigenvalue(self, h: Vector, rows: slice) -> float:
        """A bound for Aᵀ·diag(h)·A, or for wide A its smaller twin with the same eigenvalues."""
        design, columns, root = self.design, self.columns, np.sqrt(h)
        if len(columns) <= len(h):
            return eigenvalue_bound(self._product(h, rows), len(columns))
        return eigenvalue_bound(
            lambda p: root * design.matvec(columns, design.rmatvec(columns, root * p, rows), rows),
            len(h),
        )

    # What the master asks of the workers

    def lipschitz(self, run: Run) -> Steps[float]:
        """Of all the losses together: a sweep for each step of Lanczos's method."""
        lanczos = Lanczos(len(self.columns))
        while not lanczos.done:
            parts = yield from self._sweep("curvature", run.workers, lanczos.vector)
            lanczos.advance(parts.sum(axis=0))
        return lanczos.bound

    def block_lipschitz(self, blocks: int) -> Steps[float]:
        """The largest over the blocks of samples."""
        return float((yield from self._sweep("lipschitz", blocks)).max())

    def block_gradients(self, blocks: int, z: Vector) -> Steps[Vector]:
        """A row for each block of samples."""
        return self._sweep("slopes", blocks, z)

    def _sweep(self, operation: str, count: int, *vector: Vector) -> Steps[Vector]:
        pieces: list[Arrays] = [(span, *vector) for span in spans(self.design.samples, count)]
        size = len(self.columns) if vector else 1
        results = yield Sweep(self.context, operation, pieces, [(size,)] * len(pieces))
        return np.array([result for (result,) in results])


class RowsTerm(Smooth):
    """The losses of some rows, plus Σ l2_j·z_j²/2. `bound` is a Lipschitz constant for both."""

    def __init__(self, losses: Losses, l2: Vector, bound: float, rows: slice = ALL) -> None:
        self.losses, self.l2, self.bound, self.rows = losses, l2, bound, rows
        self.size = len(l2)

    @property
    def lipschitz(self) -> float:
        return self.bound

    def gradient(self, x: Vector) -> Vector:
        return self._model(x)[0]

    def prox_near(self, v: Vector, step: float, guess: Vector) -> Vector:
        return newton_prox(self._model, v, step, guess, PROX_ACCURACY)

    def _model(self, z: Vector) -> tuple[Vector, Product]:
        gradient, hessian = self.losses.model(z, self.rows)
        return gradient + self.l2 * z, lambda p: hessian(p) + self.l2 * p


class L1Term(Prox):
    """`share` of a penalty's L1 part, with its sign constraints."""

    def __init__(self, penalty: Penalty, share: float = 1.0) -> None:
        self.penalty = replace(penalty, l1=share * penalty.l1, l2=np.zeros_like(penalty.l2))

    def prox(self, v: Vector, step: float) -> Vector:
        return self.penalty.prox(v, step)

    def restrict(self, block: slice) -> Prox:
        return L1Term(self.penalty[block])
