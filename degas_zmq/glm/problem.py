"""A regression problem as the master sees it, in the coordinates of its `Design`."""

from functools import cached_property

import numpy as np
from msgspec import Struct
from msgspec.structs import replace
from numpy.typing import NDArray

from degas_zmq.data.store import Store
from degas_zmq.engine.operator import Vector
from degas_zmq.engine.program import Run, Steps, Sweep
from degas_zmq.errors import InputError
from degas_zmq.glm.design import Indices, inner
from degas_zmq.glm.penalty import Penalty
from degas_zmq.glm.samples import OFFSET, Samples, packed
from degas_zmq.glm.sharing import spans, useful_workers

CONSTANT = 1e-12  # a column whose deviation is below this share of its mean is constant
LARGEST = 1e30  # a column's root mean square; beyond it, curvatures leave float64's range
SMALLEST = 1e-100  # a column that is smaller counts as zero
NEAR_ZERO = 0.5  # a mean, in deviations, that outliers in a fifth of the rows can account for
WEAK_GAIN = 0.01  # a model that gains a smaller share of the null objective is weak
LEAST_GOAL = 1e-15  # objectives cannot tell smaller gains apart


class Features(Struct, frozen=True):
    """How the stored columns enter the model, under one set of sample weights."""

    store: Store
    weights: Vector
    intercept: bool
    unit: float  # a feature is its stored value times this
    centre: Vector
    scale: Vector
    norms: Vector  # root mean square of each column of the design
    usable: NDArray[np.bool_]  # the others are zero, or constant beside an intercept, or left out

    def tolerant_of_outliers(self) -> "Features":
        """The same with no centre for columns whose mean is small beside their spread.

        Such a mean may come from a few huge entries. Once a classifier gets those rows right they
        cease to count, and centring would have drowned the rest of the column.
        """
        small = np.abs(self.centre) * self.scale <= NEAR_ZERO * self.norms
        return replace(self, centre=np.where(small, 0.0, self.centre))

    def to_user(self, w: Vector, support: Indices) -> tuple[Indices, Vector]:
        """The non-zero coefficients in the data's own units, and the intercept, with indices."""
        features = support[support < len(w) - 1]
        stored = w[features] * self.scale[features]
        values = np.append(stored / self.unit, w[-1] - inner(stored, self.centre[features]))
        return np.append(features, len(w) - 1)[values != 0], values[values != 0]

    def from_user(self, model: Vector) -> Vector:
        w = np.where(self.usable, model * self.unit / self.scale, 0.0)
        w[-1] = model[-1] + inner(w * self.scale, self.centre) if self.intercept else 0.0
        return w


def measure_features(
    store: Store, weights: Vector, run: Run, *, intercept: bool, standardize: bool, unit: float
) -> Steps[Features]:
    """One sweep for the columns' moments. With an intercept, the columns are centred."""
    parts = spans(store.layout.width, useful_workers(store, run))
    sizes = [(int(last - first),) * 2 for first, last in parts]
    sent = packed(weights)
    results = yield Sweep(None, "moments", [(sent, part) for part in parts], list(sizes))
    mean, variance = (np.concatenate(moment) for moment in zip(*results, strict=True))
    deviation = np.sqrt(variance)
    size = np.sqrt(mean**2 + variance)
    if size.max() > LARGEST:
        raise InputError(
            f"column {size.argmax()} (counting from 0) has values beyond {LARGEST:g}; "
            "correct them, or rescale the column"
        )
    varies = deviation > np.maximum(CONSTANT * np.abs(mean), SMALLEST)
    usable = varies if intercept else size > SMALLEST
    centre = mean if intercept else np.zeros_like(mean)
    scale = np.where(varies & standardize, 1 / np.where(varies, deviation, 1.0), unit)
    norms = np.where(usable, (deviation if intercept else size) * scale, 1.0)
    usable[-1], centre[-1], scale[-1], norms[-1] = intercept, 0.0, 1.0, 1.0
    return Features(store, weights, intercept, unit, centre, scale, norms, usable)


def make_samples(features: Features, loss: str, y: Vector) -> Samples:
    if np.abs(y).max() > LARGEST:
        raise InputError(f"the targets have values beyond {LARGEST:g}; correct or rescale them")
    offset = features.usable & (np.abs(features.centre) * features.scale > OFFSET * features.norms)
    arrays = (y, packed(features.weights), features.centre, features.scale, offset.view(np.uint8))
    return Samples(features, {"loss": loss, "intercept": features.intercept}, arrays)


class Problem(Struct, frozen=True, dict=True):
    features: Features
    samples: Samples
    penalty: Penalty

    @cached_property
    def null_model(self) -> Vector:
        samples = self.samples
        w = np.zeros(samples.design.width)
        if samples.intercept:
            w[-1] = samples.loss.best_constant(samples.y, samples.weights)
        return w

    @cached_property
    def null_objective(self) -> float:
        return self.loss(np.full(len(self.samples.y), self.null_model[-1]))

    @cached_property
    def free(self) -> NDArray[np.bool_]:
        """The usable coordinates without a penalty, the intercept among them."""
        return self.features.usable & ~np.logical_or(self.penalty.l1, self.penalty.l2)

    @cached_property
    def unpenalised(self) -> bool:
        return bool(self.free[:-1].any() and (self.free == self.features.usable).all())

    def goal(self, objective: float, tol: float) -> float:
        """The gap worth reaching: `tol`, or less where the model gains little on the null model.

        Otherwise zero would pass for any weak model, though it ranks the samples at random.
        """
        gain = 1 - objective / self.null_objective if self.null_objective else 1.0
        return min(tol, max(tol * gain / WEAK_GAIN, LEAST_GOAL))

    def loss(self, u: Vector) -> float:
        return inner(self.samples.weights, self.samples.loss.value(u, self.samples.y))

    def only_free(self) -> "Problem":
        """The same with every penalised coordinate held at zero."""
        return replace(self, features=replace(self.features, usable=self.free))
