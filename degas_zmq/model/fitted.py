"""The fitted model that every door shares, and what it predicts.

Its coefficients are in the data's own units. `values` are those of its linear part, and always
(samples, models): one column for a number or two classes, and else one per class or target.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from degas_zmq.data.dataset import Schema
from degas_zmq.data.prediction.samples import NewRows
from degas_zmq.data.shards.survey import Summary
from degas_zmq.engine.operator import Vector
from degas_zmq.errors import InputError
from degas_zmq.glm.fits import Fits
from degas_zmq.glm.losses import make_loss
from degas_zmq.glm.losses.base import Loss
from degas_zmq.model.features import numbered_names
from degas_zmq.model.planning import Planned


class FittedModel(Struct, frozen=True, kw_only=True):
    problem: str
    coef: Vector  # (features,), or with several models (models, features)
    intercept: Vector  # (), or (models,)
    classes: NDArray[Any]  # as in `Targets`
    schema: Schema  # how the training data was read
    l1: float
    l2: float
    names: Sequence[str] | NDArray[np.str_] | None = None  # of the features, if they have any
    positive: list[str] = []  # what --positive named
    loss_options: dict[str, float] = {}
    estimator: dict[str, Any] = {}  # for `dz.load`: its "class", "parameters" and "attributes"

    @classmethod
    def of(cls, fits: Fits, penalty: int, planned: Planned, summary: Summary) -> "FittedModel":
        """Take the model of all the data at one of the plan's penalties."""
        models = fits.coefficients(penalty)
        is_unfitted = np.isnan(fits.table("gap")[0, :, penalty])  # an interruption came before it
        for row in np.flatnonzero(is_unfitted & planned.plan.intercept).tolist():
            weights = planned.targets.weight_of_classes()
            models[row, -1] = np.log(weights[row] / np.delete(weights, row).sum())  # the log-odds
        models = models[0] if len(models) == 1 else models
        return cls(
            problem=planned.targets.problem,
            coef=models[..., :-1],
            intercept=models[..., -1],
            classes=planned.targets.classes,
            schema=summary.schema,
            l1=float(fits.l1[penalty]),
            l2=float(fits.l2[penalty]),
            names=summary.feature_names,
            loss_options=dict(planned.plan.loss_options),
        )

    @property
    def loss(self) -> Loss:
        return make_loss(self.problem, self.loss_options)

    @property
    def feature_names(self) -> NDArray[Any]:
        """The data's own names, or else its own numbering.

        A list becomes an array of objects: in one of text, each would be as wide as the longest.
        """
        if self.names is None:
            return numbered_names(self.schema.index_base or 0, self.schema.width)
        return self.names if isinstance(self.names, np.ndarray) else np.array(self.names, object)

    @property
    def pools_labels(self) -> bool:
        """Whether the classes are −1 and 1, each of which may stand for many labels."""
        return bool(self.positive) and self.classes.tolist() == [-1, 1]

    def values(self, rows: NewRows) -> Vector:
        """Return `Xw + b` and any offset."""
        values: Vector = rows.product(np.atleast_2d(self.coef), self.schema) + self.intercept
        if rows.offsets is None:
            return values
        loss = self.loss
        if loss.joint:
            raise InputError(f"a {self.problem} model takes no offset; leave it out")
        if not (loss.has_log_link or loss.classifies) and np.isneginf(rows.offsets).any():
            raise InputError(
                f"the exposure is 0 in some row, and a {self.problem} model adds its logarithm; "
                "give one above 0, or remove the row"
            )
        return values + rows.offsets[:, np.newaxis]

    def log_probabilities(self, values: Vector) -> Vector:
        if not self.loss.has_probabilities:
            raise InputError(f"a {self.problem} model has no probabilities; give another --problem")
        return log_probabilities(values, joint=self.loss.joint)


def log_probabilities(values: Vector, *, joint: bool = False) -> Vector:
    """Return (samples, classes): log σ(∓u) for two classes, and log softmax(u) if `joint`.

    For models against the rest, the probabilities σ(u) are scaled to sum to 1.
    """
    with np.errstate(invalid="ignore"):  # a row that was dropped has NaN
        if values.shape[1] == 1:
            return np.asarray(-np.logaddexp(0.0, np.hstack([values, -values])))
        logs = values if joint else -np.logaddexp(0.0, -values)
        return np.asarray(logs - np.logaddexp.reduce(logs, axis=1, keepdims=True))


def likeliest(values: Vector) -> NDArray[np.int64]:
    """Return the number of each sample's class."""
    return np.asarray(values[:, 0] > 0 if values.shape[1] == 1 else values.argmax(axis=1), np.int64)
