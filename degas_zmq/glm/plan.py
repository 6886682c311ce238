"""What to fit on one data set: every target, at every penalty, on every fold."""

from collections.abc import Mapping, Sequence

import numpy as np
from msgspec import Struct, field
from numpy.typing import NDArray

from degas_zmq.engine.operator import Vector
from degas_zmq.glm.vectors import Indices, splitmix64


class Target(Struct, frozen=True):
    """What one model predicts, made from one of the data's stored targets."""

    column: int = 0
    positive: tuple[float, ...] | None = None  # these are +1 and the rest −1. None: as stored
    labels: tuple[float, ...] = ()  # if any, ascending: each stands for its entry of `classes`
    classes: tuple[int, ...] = ()

    def of(self, stored: Vector) -> Vector:
        if self.labels:
            places = np.minimum(np.searchsorted(self.labels, stored), len(self.labels) - 1)
            return np.array(self.classes, np.float64)[places]
        if self.positive is None:
            return stored
        single = len(self.positive) == 1
        chosen = stored == self.positive[0] if single else np.isin(stored, self.positive)
        return (2 * chosen.view(np.int8) - 1).astype(np.float64)  # bytes are the quickest


class ClassWeights(Struct, frozen=True):
    """Factors for the samples' weights, by their first stored target."""

    labels: Vector  # ascending, and not empty
    factors: Vector
    other: float = 1.0  # for any other label

    def of(self, stored: Vector) -> Vector:
        places = np.minimum(np.searchsorted(self.labels, stored), len(self.labels) - 1)
        return np.where(self.labels[places] == stored, self.factors[places], self.other)


class _Fold(Struct, frozen=True, kw_only=True, tag=True):
    penalty_scale: float = 1.0  # multiplies both penalties

    def split(self, positions: Indices, weights: Vector, labels: Vector) -> tuple[Vector, Vector]:
        """The weights in the fit, and in its score, of the samples at `positions`."""
        raise NotImplementedError


class GivenFold(_Fold, frozen=True, kw_only=True):
    """Weights for every sample, in place of its own."""

    train: Vector
    test: Vector

    def split(self, positions: Indices, weights: Vector, labels: Vector) -> tuple[Vector, Vector]:
        return self.train[positions], self.test[positions]


class DealtFold(_Fold, frozen=True, kw_only=True):
    held_out: NDArray[np.uint8]  # a bit for every sample, packed little-endian

    def split(self, positions: Indices, weights: Vector, labels: Vector) -> tuple[Vector, Vector]:
        test = weights * (self.held_out[positions >> 3] >> (positions & 7) & 1)
        return weights - test, test


class HashedFold(_Fold, frozen=True, kw_only=True):
    """Fold `number` of `count`, told from a sample's position alone."""

    number: int
    count: int
    seed: int

    def numbers(self, positions: Indices) -> Indices:
        """Each run of `count` samples has one in every fold, so sorted data is split evenly."""
        runs, places = np.divmod(positions, self.count)
        turns = splitmix64(runs.astype(np.uint64), self.seed) % np.uint64(self.count)
        return np.asarray((places + turns.astype(np.int64)) % self.count)

    def split(self, positions: Indices, weights: Vector, labels: Vector) -> tuple[Vector, Vector]:
        test = weights * (self.numbers(positions) == self.number)
        return weights - test, test


class RangeFold(_Fold, frozen=True, kw_only=True):
    """Holds out a range of positions: one for all samples, or one for each class, by its label."""

    starts: Indices
    stops: Indices

    def split(self, positions: Indices, weights: Vector, labels: Vector) -> tuple[Vector, Vector]:
        which = labels.astype(np.int64) if len(self.starts) > 1 else np.zeros(1, np.int64)
        test = weights * ((self.starts[which] <= positions) & (positions < self.stops[which]))
        return weights - test, test


Fold = GivenFold | DealtFold | HashedFold | RangeFold


class Plan(Struct, frozen=True, kw_only=True):
    loss: str
    loss_options: Mapping[str, float] = field(default_factory=dict)
    l1: Sequence[float]  # the penalties, in the order of the path
    l2: Sequence[float]
    targets: Sequence[Target] = (Target(),)  # one per model
    relative: bool = False  # `l1` are shares of the smallest l1 that gives w = 0 for every target
    l2_per_l1: Sequence[float] | None = None  # adds this multiple of each final l1 to l2
    class_weights: ClassWeights | None = None
    folds: Sequence[Fold] = field(default_factory=tuple)
    intercept: bool = True
    standardize: bool = False
    nonnegative: bool = False
    factors: Vector | None = None  # per feature; they multiply both penalties; inf leaves it out
    groups: Indices | None = None  # per feature, from 0; the L1 penalty is on each group's norm
    lower: Vector | None = None  # per feature, in the data's units
    upper: Vector | None = None
    names: Sequence[str] | None = None  # of the features, for messages
    unit: float = 1.0  # a feature is its stored value times this
    start: Vector | None = None  # a row per target or output: coefficients, then the intercept
    method: str = "auto"
    blocks: int | None = None
    max_stages: int | None = None  # per model
    polish: bool = False  # end with Newton steps where they are cheap
    direct: bool = False  # nobody counts on updates, so stages may be Newton steps

    def name_of(self, feature: int) -> str:
        if self.names is None:
            return f"feature {feature} (counting from 0)"
        return repr(str(self.names[feature]))

    @property
    def is_path(self) -> bool:
        return len(self.l1) > 1
