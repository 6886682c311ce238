"""The sweep that estimates the loss's Hessian on a working set.

Its rows are drawn twice: a *pool* of them is read, and from that, in proportion to their curvature,
those whose products are summed. The diagonal comes from the whole pool. All of it repeats exactly,
so any holder of the rows can compute a piece again.
"""

import math
from typing import ClassVar

import numpy as np
from msgspec import Struct

from degas_zmq.engine.messages import Arrays
from degas_zmq.engine.operator import Vector
from degas_zmq.engine.program import Steps
from degas_zmq.errors import InputError
from degas_zmq.glm.matrix.gram import DenseGram, SparseGram
from degas_zmq.glm.matrix.samples import Coefficients, Samples
from degas_zmq.glm.objective.evaluation import Evaluation
from degas_zmq.glm.objective.problem import Problem
from degas_zmq.glm.shares import Share
from degas_zmq.glm.tasks import SweepTask, total
from degas_zmq.glm.vectors import Indices, systematic_sample

SAMPLES_PER_FEATURE = 20  # the least that are drawn
FREE_FLOPS = 1e8  # more are drawn while they cost under this: about a millisecond
PASS_FLOPS = 5  # or under this many for each value of the working set, as a pass over it does
MOST_PER_FEATURE = 1_000  # with these the error is 3%, and more would save no stage
UNIT_PER_FEATURE = 10  # the least for a unit that has a metric of its own
POOL_ROWS = 1 << 16  # the least
POOL_PER_SAMPLE = 4
FULL_POOL_EFFORT = 2  # from here on the pool is all rows, lest it miss an outlier
RARE_ENTRIES = 10  # a column with fewer in the pool has its diagonal guessed from its norm
LEAST_DRAWN = 16  # from a batch
EVEN_RUNS = 64  # of rows, drawn from a batch whose curvatures are all the same
FLOAT32_ERROR = 1e-6  # of an entry, relative to the diagonal
LEAST_DAMPING = 1e-15  # a last resort with no penalty, where near copies of a column still gain
LEAST_CURVATURE = 1e-30  # of a column of unit size, where the samples' own has underflowed
MAX_WIDTH = 16_000  # the matrix fills a message
MOST_FACTORED = 4_000  # columns; beyond them, factoring the matrix takes longer than any stage
COPIES = 6  # of the matrix that a process holds at once
PIECE_VALUES = 1 << 24  # of all pieces together, on one unit: each returns a whole matrix
UNIT_VALUES = 1 << 28  # the same on many units; beyond it only some are asked


class Hessian(SweepTask):
    """The estimate from a pool, its diagonal from all of the pool, and the total curvature."""

    operation: ClassVar[str] = "hessian"
    model: Coefficients
    columns: Indices
    sparse: bool
    drawn: float  # the share of the pool's rows
    scale: float  # the rows that the pool stands for, over its own
    norms: Vector | None  # given these, it is summed in float32
    stage: int = 0  # if not 0, that stage will ask for the matrix again, so the worker keeps it
    caution: float = 0.0

    def run(self, host: Samples, share: Share) -> Arrays:
        design, predict = host.design(self.columns), host.predictor(self.model)
        gram = host.gram(design, self.drawn * share.rows, sparse=self.sparse, norms=self.norms)
        diagonal = np.zeros(design.count)
        mass = 0.0
        for batch in host.batches(share):
            h = host.curvatures(predict, batch, self.caution)
            own = host.loss.diagonal(h)
            mass += own.sum() / host.loss.outputs
            if self.drawn >= 1:
                gram.add(batch.chunk, h)
                continue
            diagonal += design.squares(batch.chunk, own)
            wanted = max(math.ceil(self.drawn * len(batch.y)), LEAST_DRAWN)
            drawn = _thinned(own.ravel(), wanted).reshape(own.shape)
            if isinstance(gram, DenseGram | SparseGram):
                gram.add(batch.chunk, drawn)
            else:
                gram.add_pairs(batch.chunk, h, drawn)
        matrix = gram.total()
        diagonal = diagonal if self.drawn < 1 else matrix.diagonal()
        result = self.scale * matrix, self.scale * diagonal, np.array([self.scale * mass])
        if self.stage:
            host.hessians = {key: H for key, H in host.hessians.items() if key[0] == self.stage}
            host.hessians[self.stage, share] = result[0].copy()
        return result

    def again(self, host: Samples, share: Share) -> Vector:
        """The matrix that `run` gave, here or on another worker."""
        kept = host.hessians.get((self.stage, share))
        return self.run(host, share)[0] if kept is None else kept


class Estimate(Struct, frozen=True):
    matrix: Vector  # with its diagonal raised where the sample fell short
    raised: Vector  # by how much
    pools: dict[Share, Share]  # of each piece
    task: Hessian


def widest_hessian(problem: Problem) -> int:
    return min(MAX_WIDTH, math.isqrt(problem.division.extent.work_bytes // (8 * COPIES)))


def fits_hessian(problem: Problem, columns: Indices) -> bool:
    """Say whether there is the room, and the time, for a Hessian on `columns`."""
    return len(columns) <= min(MOST_FACTORED, widest_hessian(problem))


def exact_hessian(problem: Problem, at: Evaluation, columns: Indices) -> Steps[Vector]:
    return (yield from _estimate(problem, at, columns, math.inf, math.inf, rough=False)).matrix


def sampled_hessian(
    problem: Problem, at: Evaluation, columns: Indices, effort: int, *, stage: int = 0
) -> Steps[Estimate]:
    """Each step of `effort` draws four times the rows. For a `stage`, each unit is one piece."""
    size, rows = len(columns), problem.division.rows
    affordable = min(PASS_FLOPS * rows / size, MOST_PER_FEATURE * size)
    wanted = max(SAMPLES_PER_FEATURE * size, FREE_FLOPS / size**2, affordable)
    per_sample = POOL_PER_SAMPLE
    if problem.features.is_sparse(columns) and not problem.loss.joint:
        entries = float(problem.features.entries[columns].sum())
        affordable = max(2 * FREE_FLOPS, entries) / (entries / rows) ** 2
        wanted = max(wanted, min(affordable, MOST_PER_FEATURE * size))
        per_sample = 1  # a sparse row costs more to read than to multiply
    if stage:
        wanted = max(wanted, UNIT_PER_FEATURE * size * len(problem.division.shares(1)))
    wanted *= 4**effort
    pool = max(POOL_ROWS, per_sample * wanted) if effort < FULL_POOL_EFFORT else math.inf
    return _estimate(problem, at, columns, wanted, pool, rough=not effort, stage=stage)


def regularised(H: Vector, l2: Vector, damping: float) -> Vector:
    """`H` with the L2 term, made definite in proportion to its own diagonal, whatever the units."""
    H = H.copy()
    H[np.diag_indices(len(H))] = H.diagonal() * (1 + damping) + l2
    return H


def _estimate(
    problem: Problem,
    at: Evaluation,
    columns: Indices,
    wanted: float,
    pool: float,
    *,
    rough: bool,
    stage: int = 0,
) -> Steps[Estimate]:
    """A `rough` one is summed in float32 where it is sampled, and damped to cover that rounding."""
    features, size, rows = problem.features, len(columns), problem.division.rows
    if size > widest_hessian(problem):
        raise InputError(
            f"the working set has {size:,} features, too many for a Hessian; give --method columns"
        )
    shares = _pieces(problem, size, everywhere=wanted == math.inf, by_unit=stage > 0)
    read = min(pool / sum(share.rows for share in shares), 1.0)
    pools = [share.sample(read * share.rows) for share in shares]
    pooled = sum(share.rows for share in pools)
    sparse = features.is_sparse(columns)
    rough = rough and wanted < pooled and not (sparse or problem.loss.joint)
    task = Hessian(
        model=at.model,
        columns=columns,
        sparse=sparse,
        drawn=min(wanted / pooled, 1.0),
        scale=rows / pooled,
        norms=features.norms[columns] if rough else None,
        stage=stage,
        caution=problem.caution,
    )
    H, diagonal, (mass,) = yield from total(problem.samples, task, pools, size**2, size, 1)
    rare = features.entries[columns] * pooled < RARE_ENTRIES * rows
    if pooled < rows and problem.loss.quadratic:  # the norms know of outliers that the pool missed
        diagonal = problem.loss.max_curvature * features.norms[columns] ** 2
    elif pooled < rows:
        diagonal = np.maximum(diagonal, rare * mass * features.norms[columns] ** 2)
    # A sample misses rare columns, and a logistic curvature can underflow.
    unit = np.minimum(features.norms[columns], features.scaling.scale[columns])
    least = np.maximum(diagonal / 2, LEAST_CURVATURE * unit**2)
    rounding = FLOAT32_ERROR * math.sqrt(size) * rough
    H = np.require(H, requirements="W")
    raised = np.maximum(H.diagonal() * rounding, least - H.diagonal())
    H[np.diag_indices(size)] += raised
    return Estimate(H, raised, dict(zip(shares, pools, strict=True)), task)


def _pieces(problem: Problem, size: int, *, everywhere: bool, by_unit: bool) -> list[Share]:
    division = problem.division
    if by_unit:
        return division.shares(1)
    shares = division.shares(max(min(division.workers, division.rows, PIECE_VALUES // size**2), 1))
    if everywhere:
        return shares
    return shares[:: math.ceil(len(shares) * size**2 / UNIT_VALUES)]


def _thinned(h: Vector, wanted: int) -> Vector:
    """`h` on about `wanted` samples, drawn in proportion to it and reweighted to keep its mean.

    The rows are shuffled already, so systematic sampling needs no random numbers.
    """
    level = h.sum() / wanted  # samples above it are all kept
    if level == 0 or wanted >= len(h):
        return h
    if h.min() == h.max():  # runs are quicker to copy; they are spread, since slabs may differ
        run = max(wanted // EVEN_RUNS, 1)
        period = run * len(h) / wanted
        drawn = np.arange(len(h)) % period < run
        return np.where(drawn, h.sum() / np.count_nonzero(drawn), 0.0)
    return np.where(systematic_sample(h / level), np.maximum(h, level), 0.0)
