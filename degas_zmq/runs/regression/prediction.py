"""What a saved model predicts from the values of its linear part."""

from typing import Any

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from degas_zmq.data.samples import Samples
from degas_zmq.engine.operator import Vector
from degas_zmq.errors import InputError
from degas_zmq.runs.regression.labels import spelled
from degas_zmq.runs.regression.model import SavedModel


def log_probabilities(values: Vector) -> Vector:
    """A column per class, from one per model. Models against the rest are scaled to sum to 1."""
    if values.shape[1] == 1:
        return np.asarray(-np.logaddexp(0.0, np.hstack([values, -values])))
    logs = -np.logaddexp(0.0, -values)
    return np.asarray(logs - np.logaddexp.reduce(logs, axis=1, keepdims=True))


def likeliest(values: Vector) -> NDArray[np.int64]:
    """The number of each sample's class, from a column per model."""
    return np.asarray(values[:, 0] > 0 if values.shape[1] == 1 else values.argmax(axis=1), np.int64)


def linear_values(model: SavedModel, samples: Samples) -> Vector:
    """a·w + b, with shape (samples, models)."""
    return samples.product(np.atleast_2d(model.coef), model.schema) + model.intercept


class Predictions(Struct, frozen=True):
    """The columns that `predict` writes. With classes, the first holds places among them."""

    model: SavedModel
    probabilities: bool
    values: bool

    def __post_init__(self) -> None:
        if self.probabilities and self.model.problem != "logistic":
            raise InputError("a lasso model has no probabilities; leave out --probabilities")

    def titles(self) -> list[str]:
        names = [spelled(label) for label in self.model.classes.tolist()]
        titles = ["prediction"]
        if self.probabilities:
            titles += [f"probability {name}" for name in names]
        if self.values and names:
            titles += ["value"] if len(names) == 2 else [f"value {name}" for name in names]
        return titles

    def columns(self, values: Vector) -> list[NDArray[Any]]:
        if not len(self.model.classes):
            return [values[:, 0]]
        columns: list[NDArray[Any]] = [likeliest(values)]
        if self.probabilities:
            columns.extend(np.exp(log_probabilities(values)).T)
        if self.values:
            columns.extend(values.T)
        return columns
