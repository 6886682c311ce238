"""A regression problem as the master sees it: one target, one fold and one penalty.

It is in the coordinates of the design, which are centred and scaled, with the intercepts last. It
holds vectors with a value for each coordinate, and never one with a value for each row.
"""

from functools import cached_property

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from degas_zmq.engine.messages import Arrays
from degas_zmq.engine.operator import Vector, even_slices
from degas_zmq.engine.program import Context, Steps
from degas_zmq.glm.losses.base import Loss
from degas_zmq.glm.matrix.samples import Coefficients, SamplesSetup
from degas_zmq.glm.matrix.subset import SubsetSetup
from degas_zmq.glm.objective.features import Features
from degas_zmq.glm.objective.null import NullModel
from degas_zmq.glm.objective.penalty import Penalty
from degas_zmq.glm.plan import Target
from degas_zmq.glm.shares import Division
from degas_zmq.glm.tasks import SweepTask, total
from degas_zmq.glm.vectors import Indices, Mask

FAINT = 1e-8  # an l1 below this share of a column's greatest pull drowns in the gradient's error
FAINT_L2 = 1e-14  # the same for l2, as a share of the column's mean square
WEAK_GAIN = 0.01  # a model that gains a smaller share of the null objective is weak
LEAST_GOAL = 1e-15  # objectives cannot tell smaller gains apart


class Problem(Struct, frozen=True, dict=True):
    features: Features
    loss: Loss
    samples: Context  # gives a worker the `Samples`
    null: NullModel
    penalty: Penalty
    shifted: bool = False  # whether the predictions have a part that no coefficient moves
    caution: float = 0.0  # for `Loss.metric`, in the stage at hand
    needs_optimum: bool = True  # if not, it is solved as the free features beside a penalty are
    upcoming: tuple[Penalty, ...] = ()  # on a path, those that will be solved next

    @classmethod
    def of(
        cls,
        features: Features,
        loss: Loss,
        target: Target,
        null: NullModel,
        penalty: Penalty,
        *,
        anchor: Coefficients | None = None,
        has_offsets: bool = False,
    ) -> "Problem":
        setup = SamplesSetup(
            loss=loss.name,
            loss_options=loss.options,
            anchor=anchor,
            intercept=features.intercept,
            target=target,
            scaling=features.scaling,
            train_weight=features.weights.train,
            test_weight=features.weights.test or 1.0,
        )
        shifted = has_offsets or anchor is not None
        return cls(features, loss, setup.context(features.weighting), null, penalty, shifted)

    @property
    def division(self) -> Division:
        return self.features.division

    @property
    def width(self) -> int:
        """The features and the intercept, each with a coordinate for every output in turn."""
        return len(self.features.norms)

    @property
    def first_intercept(self) -> int:
        return self.width - self.loss.outputs

    @property
    def is_coupled(self) -> bool:
        """Whether coordinates are tied in a way that coordinate descent cannot follow."""
        return self.loss.outputs > 1 or self.penalty.groups is not None

    @property
    def is_split_by_columns(self) -> bool:
        """Whether workers share a product by columns, which keeps results small on wide data."""
        return self.width > self.division.rows and not self.division.is_spread

    def spans(self) -> tuple[slice, ...]:
        """A range of the coordinates for each worker."""
        return even_slices(self.width, min(self.division.workers, self.width))

    @cached_property
    def null_model(self) -> Vector:
        w = np.zeros(self.width)
        w[self.first_intercept :] = self.null.intercept
        return w

    @cached_property
    def free(self) -> Mask:
        """The usable coordinates without a penalty, the intercept among them."""
        return self.features.usable & ~np.logical_or(self.penalty.l1, self.penalty.l2)

    @cached_property
    def has_free_features(self) -> bool:
        return bool(self.free[: self.first_intercept].any())

    @cached_property
    def faint(self) -> Indices:
        """The usable coordinates with no penalty, or next to none."""
        norms, penalty = self.features.norms, self.penalty
        greatest_pull = np.sqrt(self.null.objective) * norms
        places = np.flatnonzero(self.features.usable & (penalty.l1 <= FAINT * greatest_pull))
        return places[penalty.l2[places] <= FAINT_L2 * norms[places] ** 2]

    @cached_property
    def unpenalised(self) -> bool:
        """Whether no feature has a penalty, so that it is an error if there is no optimum."""
        has_free_features = self.needs_optimum and self.has_free_features
        return has_free_features and bool((self.free == self.features.usable).all())

    def goal(self, objective: float, tol: float) -> float:
        """The gap worth reaching: `tol`, or less where the model gains little on the null model.

        Otherwise zero would pass for any weak model, though it ranks the samples at random.
        """
        gain = 1 - objective / self.null.objective if self.null.objective else 1.0
        return min(tol, max(tol * gain / WEAK_GAIN, LEAST_GOAL))

    def total(self, task: SweepTask, *sizes: int) -> Steps[Arrays]:
        """The sum of a task's results over all the samples."""
        return total(self.samples, task, self.division.for_sweep(), *sizes)

    def under(self, penalty: Penalty, *upcoming: Penalty) -> "Problem":
        """The same under another penalty."""
        return replace(self, penalty=penalty, upcoming=upcoming)

    def on(self, coordinates: Indices) -> "Problem":
        """The narrower problem in which the other coordinates are zero; see matrix/subset.py."""
        return replace(
            self,
            features=self.features[coordinates],
            samples=SubsetSetup(coordinates=coordinates).context(self.samples),
            penalty=self.penalty[coordinates],
        )

    def only_free(self) -> "Problem":
        """The same with every penalised coordinate held at zero."""
        return replace(self, features=replace(self.features, usable=self.free))
