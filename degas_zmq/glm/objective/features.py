"""Decides how the stored columns enter the model, from their weighted means and variances.

A column x of the data becomes `(x − centre)·scale` in the design; the data is never rewritten. The
result holds for one set of sample weights, so each fold measures its own.
"""

from typing import ClassVar

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from degas_zmq.engine.messages import Arrays
from degas_zmq.engine.operator import Vector
from degas_zmq.engine.program import Context, Steps
from degas_zmq.errors import InputError
from degas_zmq.glm.matrix.design import INTERCEPT_CENTRE, Design, Scaling
from degas_zmq.glm.matrix.weighting import Weighting
from degas_zmq.glm.objective.null import LARGEST, Weights
from degas_zmq.glm.plan import Plan
from degas_zmq.glm.shares import Division, Share
from degas_zmq.glm.tasks import SweepTask, total
from degas_zmq.glm.vectors import Indices, Mask

CONSTANT = 1e-12  # a column whose deviation is below this share of its mean is constant
SMALLEST = 1e-100  # a column that is smaller counts as zero
OVERFLOW = 1e200  # stands in for a sum that overflowed; such a column is refused
REMOTE = 100.0  # a mean of this many deviations: its square costs float32 four digits
DOUBTFUL = 1e-3  # a variance below this share of the mean square lost digits, and is summed again
NEAR_ZERO = 0.5  # a mean, in deviations, that outliers in a fifth of the rows can account for
WIDE = 1e3  # a larger deviation may come from a code such as 9999999999, in any share of the rows
THIN_ENTRIES = 32  # with fewer in the average column, the moments' sweep is not split
DENSE_SHARE = 0.15  # columns that are fuller than this go through BLAS


class Moments(SweepTask):
    """Returns `Σ weight·(x − centre)`, `Σ weight·(x − centre)²` and each column's count of entries.

    The shape is (3, columns). The weights are divided by `total_weight`.
    """

    operation: ClassVar[str] = "moments"
    total_weight: float
    columns: Indices | None = None  # None: all features, about a centre of 0
    centre: Vector | None = None

    def run(self, host: Weighting, share: Share) -> Arrays:
        columns = np.arange(host.shards.width - 1) if self.columns is None else self.columns
        centre = np.zeros(len(columns)) if self.centre is None else self.centre
        scaling = Scaling(centre, np.ones(len(columns)), centre != 0)
        design = Design(host.shards.width, columns, scaling)
        moments = np.zeros((3, len(columns)))
        for chunk in host.shards.chunks(share):
            weights = host.weights(chunk, self.total_weight)[0]
            if self.centre is None and chunk.all_bytes and weights.min() == weights.max():
                moments[:2] += weights[0] * design.byte_sums(chunk)
                moments[2] += chunk.rows
            else:
                moments[0] += design.rmatvec(chunk, weights)
                moments[1:] += design.squares_and_entries(chunk, weights)
        return (np.nan_to_num(moments, nan=OVERFLOW).clip(-OVERFLOW, OVERFLOW),)


class Features(Struct, frozen=True, kw_only=True):
    """The centres, scales and sizes of the design's columns.

    Vectors have a value for each feature and then for the intercept, each repeated `outputs` times.
    """

    division: Division
    weighting: Context
    weights: Weights
    intercept: bool
    unit: float  # a feature is its stored value times this
    scaling: Scaling
    norms: Vector  # root mean square of each column of the design
    usable: Mask  # the others are zero, or constant beside an intercept, or left out
    entries: Vector  # stored values, in rows that count
    is_level: Mask  # whether it is a level of a categorical column
    outputs: int = 1

    def is_sparse(self, columns: Indices) -> bool:
        """Say whether under DENSE_SHARE of the values in `columns` are stored."""
        return bool(self.entries[columns].sum() < DENSE_SHARE * len(columns) * self.entries[-1])

    def for_outputs(self, outputs: int) -> "Features":
        """Return these features with each value repeated for each output."""
        if outputs == 1:
            return self
        return replace(self[np.arange(len(self.norms)).repeat(outputs)], outputs=outputs)

    def __getitem__(self, places: Indices) -> "Features":
        return replace(
            self,
            scaling=self.scaling[places],
            norms=self.norms[places],
            usable=self.usable[places],
            entries=self.entries[places],
            is_level=self.is_level[places],
        )

    def tolerant_of_outliers(self) -> "Features":
        """Return a copy that does not centre columns whose mean is small beside their spread.

        Such a mean may come from a few huge entries. Once a classifier gets those rows right they
        cease to count, and centring would have drowned the rest of the column.
        """
        scaling = self.scaling
        deviation = self.norms / scaling.scale
        limit = np.where(deviation > WIDE, REMOTE, NEAR_ZERO) * deviation
        centre = np.where(np.abs(scaling.centre) <= limit, 0.0, scaling.centre)
        return replace(self, scaling=replace(scaling, centre=centre))


def measure_features(
    division: Division, weighting: Context, weights: Weights, plan: Plan
) -> Steps[Features]:
    """Sweep the data for its `Features`. The columns are centred if the plan has an intercept."""
    mean, variance, entries = yield from _moments(division, weighting, weights.train)
    deviation = np.sqrt(variance)
    size = np.sqrt(mean**2 + variance)
    varies = deviation > np.maximum(CONSTANT * np.abs(mean), SMALLEST)
    usable = varies if plan.intercept else size > SMALLEST
    centre = mean if plan.intercept else np.zeros_like(mean)
    scale = np.where(varies & plan.standardize, 1 / np.where(varies, deviation, 1.0), plan.unit)
    norms = np.where(usable, (deviation if plan.intercept else size) * scale, 1.0)
    remote = usable & (np.abs(centre) > REMOTE * deviation)
    is_level = np.zeros(division.extent.width, np.bool_)
    for first, stop in division.extent.categories.tolist():
        is_level[first:stop] = True
    return Features(
        division=division,
        weighting=weighting,
        weights=weights,
        intercept=plan.intercept,
        unit=plan.unit,
        scaling=Scaling(
            np.append(centre, INTERCEPT_CENTRE), np.append(scale, 1.0), np.append(remote, False)
        ),
        norms=np.append(norms, 1.0),
        usable=np.append(usable, plan.intercept),
        entries=np.append(entries, division.rows),
        is_level=is_level,
    )


def _moments(division: Division, weighting: Context, weight: float) -> Steps[Arrays]:
    """Return each feature's mean, variance and count of entries, each of shape (features,).

    Where `E[x²] − E[x]²` cancels, a second sweep sums about the first mean.
    """
    count = division.extent.width - 1
    task = Moments(total_weight=weight)
    # Where columns are nearly empty, finding a share's entries costs more than summing them all.
    is_thin = division.extent.entries < THIN_ENTRIES * count
    shares = division.shares(1) if is_thin else division.for_sweep()
    (moments,) = yield from total(weighting, task, shares, 3 * count)
    mean, square, entries = moments.copy()
    if square.max() > LARGEST**2:
        raise InputError(
            f"column {square.argmax()} (counting from 0) has values beyond {LARGEST:g}; "
            "correct them, or rescale the column"
        )
    variance = square - mean**2
    doubtful = np.flatnonzero(variance < DOUBTFUL * square)
    if doubtful.size:
        task = Moments(total_weight=weight, columns=doubtful, centre=mean[doubtful])
        (moments,) = yield from total(weighting, task, shares, 3 * doubtful.size)
        mean[doubtful] += moments[0]
        variance[doubtful] = np.maximum(moments[1] - moments[0] ** 2, 0.0)
    return mean, variance, entries
