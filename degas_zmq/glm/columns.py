"""The `columns` stage: blocks of features on a quadratic model of the loss, for large supports.

The model is fixed for the stage. A worker minimises it over its block, with the curvature
multiplied by σ; that is averaged for σ > m/2, and usually converges for much less. A block of the
iterate is its coefficients, whether their solve was cut short, and their share of the change in the
predictions, so the master keeps the predictions current without touching the data. The intercept
is eliminated by centring the columns in the model's own weights.
"""

import numpy as np

from degas_zmq.engine.messages import UPDATE, Arrays, Params
from degas_zmq.engine.operator import Blocked, Vector
from degas_zmq.engine.program import Context, Run, Stage, Steps, Sweep, Updates
from degas_zmq.glm.certificate import Point
from degas_zmq.glm.conjugate import Conjugate
from degas_zmq.glm.descent import Descent
from degas_zmq.glm.design import ALL, Design, Indices, inner
from degas_zmq.glm.penalty import Penalty
from degas_zmq.glm.problem import Problem
from degas_zmq.glm.samples import Samples
from degas_zmq.glm.sharing import LEAST_WIDTH

EPOCHS = 6
PASSES = 12  # of coordinate descent per update
LONE_PASSES = 200  # the same when one block holds everything
LEAST_CURVATURE = 1e-12  # of a sample, as a share of its slope
TINY = 1e-100  # of a sample's weight: keeps curvatures from underflow
ENTRIES_PER_BLOCK = 4_000_000  # with fewer, splitting costs more passes than it saves time
SHARE = 1e-4  # an update ends when a pass gains this share of what its first gained
ROUGH_SHARE = 1e-2  # for conjugate gradients on a model that the next stage will replace
MAX_EFFORT = 4


class ColumnsOperator(Blocked):
    """The master's side: it sends the change in the predictions and one block's coefficients."""

    def __init__(self, starts: list[Vector], samples: int) -> None:
        x0 = np.concatenate([np.append(start, np.zeros(samples)) for start in starts])
        super().__init__(x0, [len(start) + samples for start in starts])
        self.samples = samples

    def summarize(self, x: Vector) -> Vector:
        total: Vector = np.sum([x[block][-self.samples :] for block in self.blocks], axis=0)
        return total

    def update_summary(self, summary: Vector, i: int, change: Vector) -> None:
        summary += change[-self.samples :]

    def read(self, x: Vector, summary: Vector, i: int) -> tuple[Vector, ...]:
        return summary, x[self.blocks[i]][: -self.samples]


class ColumnsStage:
    """A worker's side. Block i is every m-th column, from the i-th."""

    def __init__(self, samples: Samples, params: Params, arrays: Arrays) -> None:
        self.columns, self.start, self.theta, self.h, *penalty = arrays
        self.penalty = Penalty.from_arrays(*penalty)
        self.blocks, self.passes = int(params["blocks"] or 1), int(params["passes"] or 1)
        self.sigma, self.share = float(params["sigma"] or 1), float(params["share"] or 0)
        self.intercept = samples.intercept
        self.design = samples.design.uncentred()
        self.descents: dict[int, Descent | Conjugate] = {}

    def run(self, operation: str, index: int, arrays: Arrays) -> Arrays:
        moved, w = arrays[0], arrays[1][:-1]
        own = slice(index, None, self.blocks)
        design, columns = self.design, self.columns[own]
        if index not in self.descents:
            penalty = self.penalty[own]
            self.descents[index] = (Conjugate if penalty.smooth else Descent)(
                design, columns, self.sigma * self.h, penalty, intercept=self.intercept
            )
        descent, residual = self.descents[index], self.theta + self.h * moved
        means = descent.means * self.intercept
        slope = design.rmatvec(columns, residual) - means * residual.sum()
        w = descent.minimise(slope, w, self.passes, self.share)
        if operation != UPDATE:
            return (w,)
        change = w - self.start[own]
        moved = design.matvec(columns, change) - inner(means, change)
        return (np.concatenate([w, [descent.cut_short], moved]),)


class Columns:
    """Runs the stages. It starts bold, and doubles σ after a stage that failed."""

    name = "columns"

    def __init__(self, run: Run, blocks: int | None) -> None:
        self.run = run
        self.blocks = blocks
        self.effort = 0
        self.setbacks = 0  # failed stages for which more passes would have been the cure
        self.cut_short = False
        self.caution = 1.0

    def try_harder(self) -> None:
        self.setbacks = min(
            self.setbacks + (self.cut_short or self.effort == MAX_EFFORT), MAX_EFFORT
        )
        self.effort = min(self.effort + 1, MAX_EFFORT)

    def propose(self, problem: Problem, at: Point, columns: Indices) -> Steps[Vector]:
        samples, design = problem.samples, problem.samples.design
        theta, h = samples.derivatives(at.u, ALL)
        if not samples.loss.quadratic:
            h = np.maximum(h, LEAST_CURVATURE * np.abs(theta) + TINY * samples.weights)
        proposal = at.w[columns]
        places = np.flatnonzero(columns != design.width - 1)
        if places.size:
            # Sorted by size and dealt in turn, so that blocks cost the same, as DEGAS assumes.
            places = places[np.argsort(-design.entries(columns[places]), kind="stable")]
            proposal[places] = yield from self._descend(problem, at, columns[places], theta, h)
        if samples.intercept:
            moved = design.matvec(columns, proposal - at.w[columns])
            proposal[-1] -= (theta.sum() + inner(h, moved)) / h.sum()
        return proposal

    def _descend(
        self, problem: Problem, at: Point, columns: Indices, theta: Vector, h: Vector
    ) -> Steps[Vector]:
        samples, start, penalty = problem.samples, at.w[columns], problem.penalty[columns]
        m = self._block_count(samples.design, columns)
        sigma = min(max(self.caution * min(self.run.workers, m) / 2, 1.0), m)
        passes = (PASSES if m > 1 else LONE_PASSES) * 2**self.effort
        rough = penalty.smooth and not samples.loss.quadratic
        share = (ROUGH_SHARE if rough else SHARE) / 10**self.effort
        params: Params = {"blocks": m, "passes": passes, "sigma": sigma, "share": share}
        arrays = (columns, start, theta, h, *penalty.arrays())
        operator = ColumnsOperator([np.append(start[i::m], 0.0) for i in range(m)], len(h))
        stage = Stage(
            Context("columns", params, arrays, samples.context), operator, width=max(m, LEAST_WIDTH)
        )
        x = yield Updates(stage, EPOCHS * m * 2**self.effort if m > 1 else 1)
        w = np.empty(len(columns))
        for i, block in enumerate(operator.blocks):
            w[i::m] = x[block][: -len(h) - 1]
        self.cut_short = m > 1 or bool(x[-len(h) - 1])
        moved = operator.summarize(x)
        if inner(theta + h * moved / 2, moved) + penalty.value(w) > penalty.value(start):
            self.caution *= 2
        if self.run.settings.algorithm == "arock" or self.run.settings.relaxation != 1:
            # These rules mix old values in, which blurs zeros and overshoots bounds.
            pieces = [operator.read(x, moved, i) for i in range(m)]
            sizes = [(len(start[i::m]),) for i in range(m)]
            solved = yield Sweep(stage.context, "solve", pieces, list(sizes))
            for i, (exact,) in enumerate(solved):
                w[i::m] = np.where(exact * w[i::m] > 0, w[i::m], exact)
        return w

    def _block_count(self, design: Design, columns: Indices) -> int:
        if self.blocks is not None:
            return min(self.blocks, len(columns))
        workers = self.run.workers
        affordable = int(design.entries(columns).sum()) // ENTRIES_PER_BLOCK
        m = min(2 * workers, affordable, len(columns))
        return m if workers > 1 and m > 2 else 1
