"""What a saved model predicts from the values of its linear part.

`values` is always (samples, models): one column for a number or two classes, else one per class.
"""

from typing import Any

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from degas_zmq.data.prediction.samples import NewRows
from degas_zmq.engine.operator import Vector
from degas_zmq.errors import InputError
from degas_zmq.runs.regression.labels import spelled
from degas_zmq.runs.regression.model import SavedModel


def log_probabilities(values: Vector, *, joint: bool = False) -> Vector:
    """(samples, classes): log σ(∓u) for two classes, and log softmax(u) for a `joint` model.

    For models against the rest, the probabilities σ(u) are scaled to sum to 1.
    """
    if values.shape[1] == 1:
        return np.asarray(-np.logaddexp(0.0, np.hstack([values, -values])))
    logs = values if joint else -np.logaddexp(0.0, -values)
    return np.asarray(logs - np.logaddexp.reduce(logs, axis=1, keepdims=True))


def likeliest(values: Vector) -> NDArray[np.int64]:
    """The number of each sample's class, from a column per model."""
    return np.asarray(values[:, 0] > 0 if values.shape[1] == 1 else values.argmax(axis=1), np.int64)


def linear_values(model: SavedModel, samples: NewRows) -> Vector:
    """a·w + b and any offset, with shape (samples, models)."""
    values = samples.product(np.atleast_2d(model.coef), model.schema) + model.intercept
    if samples.offsets is not None and model.loss.joint:
        raise InputError(f"a {model.problem} model takes no offset; leave it out")
    return values if samples.offsets is None else values + samples.offsets[:, None]


class Predictions(Struct, frozen=True):
    """The columns that `predict` writes. With classes, the first holds places among them."""

    model: SavedModel
    probabilities: bool
    values: bool

    def __post_init__(self) -> None:
        if self.probabilities and not self.model.loss.has_probabilities:
            problem = self.model.problem
            raise InputError(f"a {problem} model has no probabilities; leave out --probabilities")

    @property
    def _shows_values(self) -> bool:
        """Without classes or a link, they are the predictions."""
        return self.values and bool(len(self.model.classes) or self.model.loss.domain)

    def titles(self) -> list[str]:
        names = [spelled(label) for label in self.model.classes.tolist()]
        titles = ["prediction"]
        if self.probabilities:
            titles += [f"probability {name}" for name in names]
        if self._shows_values and self.model.coef.ndim == 1:
            titles.append("value")
        elif self._shows_values:
            titles += [f"value {name}" for name in names]
        return titles

    def columns(self, values: Vector) -> list[NDArray[Any]]:
        loss = self.model.loss
        first = likeliest(values) if len(self.model.classes) else loss.mean(values[:, 0])
        columns: list[NDArray[Any]] = [first]
        if self.probabilities:
            columns.extend(np.exp(log_probabilities(values, joint=loss.joint)).T)
        if self._shows_values:
            columns.extend(values.T)
        return columns
