"""A stage without updates: one proximal Newton step with the exact Hessian.

It suits a single process, and least squares along a path, where one Gram matrix serves every
penalty.
"""

import math

import numpy as np

from degas_zmq.engine.messages import Arrays, Params
from degas_zmq.engine.operator import Vector
from degas_zmq.engine.program import Context, Run, Steps, Sweep
from degas_zmq.glm.certificate import Point
from degas_zmq.glm.design import Indices
from degas_zmq.glm.hessian import LEAST_DAMPING, estimate_hessian, regularised
from degas_zmq.glm.penalty import Penalty
from degas_zmq.glm.problem import Problem
from degas_zmq.glm.quadratic import Quadratic
from degas_zmq.glm.samples import Samples

DAMPING = 1e-10
PATIENCE = 4  # failed stages before the damping is suspected
WHOLE_GRAM_WIDTH = 1_500  # a path takes the Gram matrix of all columns up to this many


class NewtonStage:
    """A worker's side. The factor is kept while the L2 term stays the same."""

    def __init__(self, samples: Samples, params: Params, arrays: Arrays) -> None:
        (self.gram,) = arrays
        self.damping = float(params["damping"] or 0)
        self.l2: Vector | None = None
        self.quadratic: Quadratic | None = None

    def run(self, operation: str, index: int, arrays: Arrays) -> Arrays:
        z, gradient, *rest = arrays
        penalty = Penalty.from_arrays(*rest)
        if self.quadratic is None or self.l2 is None or (self.l2 != penalty.l2).any():
            H = regularised(self.gram, penalty.l2, self.damping)
            self.quadratic, self.l2 = Quadratic(H, penalty.bounded, penalty.l1, z), penalty.l2
        s = self.quadratic.H @ z - penalty.l2 * z - gradient
        return (self.quadratic.minimise(s, penalty.l1)[0],)


class Newton:
    name = "newton"

    def __init__(self, run: Run, *, path: bool = False) -> None:
        self.run = run
        self.path = path
        self.effort = 0
        self.context: Context | None = None
        self.columns: Indices = np.empty(0, np.int64)
        self.owner: Samples | None = None  # whose Gram matrix `context` holds

    def try_harder(self) -> None:
        """The step is exact but for its damping."""
        self.effort += 1

    def widen(self, problem: Problem, columns: Indices) -> Indices:
        """The working set to use in place of `columns`, if more come at no cost."""
        samples, usable = problem.samples, problem.features.usable
        narrow = np.count_nonzero(usable) <= min(WHOLE_GRAM_WIDTH, samples.design.samples)
        return (
            np.flatnonzero(usable) if self.path and samples.loss.quadratic and narrow else columns
        )

    def propose(self, problem: Problem, at: Point, columns: Indices) -> Steps[Vector]:
        samples = problem.samples
        kept = self.owner is samples and np.array_equal(columns, self.columns)
        stuck = problem.unpenalised and self.effort >= PATIENCE
        if stuck or not (kept and samples.loss.quadratic):
            blocks = min(self.run.workers, samples.design.samples)
            H, _ = yield from estimate_hessian(problem, at, columns, blocks, math.inf, self.run)
            params: Params = {"damping": LEAST_DAMPING if stuck else DAMPING}
            self.context = Context("newton", params, (H,), samples.context)
            self.owner, self.columns = samples, columns
        piece = (at.w[columns], at.gradient[columns], *problem.penalty[columns].arrays())
        [(proposal,)] = yield Sweep(self.context, "minimise", [piece], [(len(columns),)])
        return np.asarray(proposal)
