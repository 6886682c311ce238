"""Chooses the rows behind a `columns` stage's quadratic model, and brings them to one worker.

Coordinate descent needs every one of these rows of the working set. Where a node holds all the
data, a worker reads them in place. Otherwise they are gathered, and go out again as part of the
stage's context. Where they are too many for either, a sample stands for them: the stage's gradient
is exact all the same, so a sample costs stages and never accuracy.
"""

import math
from itertools import pairwise
from typing import ClassVar

import numpy as np
from msgspec import Struct
from msgspec.structs import replace
from numpy.typing import NDArray

from degas_zmq.data.slabs import Slab, Sparse
from degas_zmq.engine.messages import Arrays
from degas_zmq.engine.operator import Vector
from degas_zmq.engine.program import Steps
from degas_zmq.glm.matrix.chunks import Chunk, KernelSlab
from degas_zmq.glm.matrix.design import Design, Scaling
from degas_zmq.glm.matrix.samples import Coefficients, Samples, WeightedChunk
from degas_zmq.glm.objective.evaluation import Evaluation
from degas_zmq.glm.objective.problem import Problem
from degas_zmq.glm.shares import GOLDEN, Share
from degas_zmq.glm.tasks import SweepTask, sweep
from degas_zmq.glm.vectors import Indices

ROW_BYTES = 200  # what a solve keeps for each row, twice over
COPIED_BYTES = 16  # the same for each entry that is not dense
GATHERED_BYTES = 48  # for each entry: it is received, joined, sent and copied
MOST_GATHERED = 80_000_000  # entries; a gigabyte on the wire
AMPLE_ENTRIES = 1 << 22  # more slow the descent more than they improve the model,
AMPLE_PER_FEATURE = 100  # given this many rows for each feature
MOST_PIECES = 64  # units that a sample is drawn from, since each costs a task


class InPlace(Struct, frozen=True, tag=True):
    """Rows that the worker reads from its node's own copy of the data."""

    model: Coefficients
    share: Share
    scale: float  # all the rows, over the share's
    caution: float

    @property
    def needs(self) -> Share:
        return self.share

    def load(self, samples: Samples, columns: Indices) -> tuple[Chunk, Vector]:
        """Return the rows, and their curvatures scaled to stand for all the data."""
        batch = samples.batch(self.share)
        return batch.chunk, self.scale * _curvatures(samples, self.model, batch, self.caution)


class Gathered(Struct, frozen=True, tag=True):
    """Rows that travel with the stage, as pieces of compressed columns laid end to end."""

    lengths: Indices  # (pieces,), their rows
    starts: Indices  # (pieces, columns + 1), each from 0
    rows: NDArray[np.int32]
    values: Vector
    h: Vector
    scale: float

    @property
    def needs(self) -> Share:
        return Share(b"", 0.0)

    def load(self, samples: Samples, columns: Indices) -> tuple[Chunk, Vector]:
        """Return the pieces as one chunk, and their curvatures scaled to stand for all the data."""
        ends = pairwise(np.append(0, np.cumsum(self.starts[:, -1])).tolist())
        features = _features(samples, columns)
        tiles = []
        for length, starts, (first, last) in zip(
            self.lengths.tolist(), self.starts, ends, strict=True
        ):
            block = Sparse(features, starts, self.rows[first:last], self.values[first:last])
            slab = Slab(length, 0, np.empty(0, np.int32), [block], np.empty((0, length)), None)
            tiles.append((KernelSlab(slab), 0, length))
        return Chunk(tiles), self.scale * self.h


class Gather(SweepTask):
    """Returns a share's compressed columns (starts, rows and values), and its curvatures."""

    operation: ClassVar[str] = "gather"
    model: Coefficients
    columns: Indices
    caution: float

    def run(self, host: Samples, share: Share) -> Arrays:
        batch = host.batch(share)
        h = _curvatures(host, self.model, batch, self.caution)
        features = _features(host, self.columns)
        stored = Scaling.identity(host.shards.width)[features]
        design = Design(host.shards.width, features, stored)
        return *design.compressed(batch.chunk, np.sign(batch.weights), np.float64), h


def model_rows(
    problem: Problem,
    at: Evaluation,
    columns: Indices,
    turn: int,
    *,
    part: float = 1.0,
    thorough: bool = False,
) -> Steps[InPlace | Gathered]:
    """Return as many rows as are worth having, or if `thorough` as many as fit.

    Each `turn` takes another sample. `part` multiplies the number of rows that are wanted.
    """
    division = problem.division
    wanted = part * affordable_rows(problem, columns, thorough)
    if not division.is_spread:
        share = _sample(division.whole, wanted / division.rows, turn)
        return InPlace(at.model, share, division.rows / share.rows, problem.caution)
    units = division.shares(1)
    if wanted < division.rows:
        step = math.ceil(len(units) / MOST_PIECES)
        units = units[turn % step :: step]
    read = wanted / sum(unit.rows for unit in units)
    shares = [_sample(unit, read, turn) for unit in units]
    task = Gather(model=at.model, columns=columns, caution=problem.caution)
    results = yield from sweep(problem.samples, task, shares)
    starts, rows, values, h = zip(*results, strict=True)
    return Gathered(
        lengths=np.array([piece.shape[-1] for piece in h]),
        starts=np.array(starts),
        rows=np.concatenate(rows),
        values=np.concatenate(values),
        h=np.concatenate(h, axis=-1),
        scale=division.rows / sum(share.rows for share in shares),
    )


def affordable_rows(problem: Problem, columns: Indices, thorough: bool = False) -> float:
    """Return how many rows of `columns` a solve should take, which may exceed the data's.

    Memory and the wire always limit them. Unless `thorough`, so does an ample sample, if that would
    be under half of the data.
    """
    division = problem.division
    extent = division.extent
    per_row = max(float(problem.features.entries[columns].sum()) / division.rows, 1.0)
    row_bytes = ROW_BYTES * problem.loss.outputs
    ample = max(AMPLE_ENTRIES / per_row, AMPLE_PER_FEATURE * len(columns))
    if thorough or 2 * ample >= division.rows:
        ample = math.inf
    if division.is_spread:
        fitting = extent.work_bytes / (row_bytes + GATHERED_BYTES * per_row)
        return min(ample, fitting, MOST_GATHERED / per_row)
    copied_bytes = 0.0 if extent.dense else COPIED_BYTES * per_row
    return min(ample, extent.work_bytes / (row_bytes + copied_bytes))


def _sample(share: Share, part: float, turn: int) -> Share:
    """Return a stretch that is `part` of the share. The golden ratio spreads the turns evenly."""
    if part >= 1:
        return share
    start = turn * GOLDEN % 1 * (1 - part)
    return replace(share, rows=share.rows * part, start=start, stop=start + part)


def _features(samples: Samples, columns: Indices) -> Indices:
    """Return the stored columns behind the coordinates `columns`, without the intercept's."""
    columns = samples.stored(columns)
    intercept = samples.shards.width - 1
    if not samples.loss.joint:
        return np.asarray(columns[columns != intercept])
    return np.setdiff1d(columns // samples.loss.outputs, intercept)


def _curvatures(
    samples: Samples, model: Coefficients, batch: WeightedChunk, caution: float
) -> Vector:
    """Return the weighted curvatures that the stage assumes at `model`, (n,) or (outputs, n)."""
    if samples.loss.quadratic:
        return samples.loss.max_curvature * batch.weights
    return samples.quadratic_model(samples.predictor(model)(batch), batch, caution)[1]
