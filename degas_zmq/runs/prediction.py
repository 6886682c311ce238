"""A saved model on new data: its predictions as a table, and their score."""

import csv
from typing import IO, Any

import numpy as np
from msgspec import Struct
from msgspec.structs import replace
from numpy.typing import NDArray

from degas_zmq.data.dataset import Csr, Dataset, Matrix
from degas_zmq.data.names import counted, listing
from degas_zmq.data.tables import synonyms
from degas_zmq.engine.operator import Vector
from degas_zmq.errors import InputError
from degas_zmq.runs.files import as_cell
from degas_zmq.runs.labels import matches, spelled
from degas_zmq.runs.model import SavedModel

BLOCK_VALUES = 1 << 20  # of dense data, widened to float64 at a time


def log_probabilities(values: Vector) -> Vector:
    """A column per class, from one per model. Models against the rest are scaled to sum to 1."""
    if values.shape[1] == 1:
        return np.asarray(-np.logaddexp(0.0, np.hstack([values, -values])))
    logs = -np.logaddexp(0.0, -values)
    return np.asarray(logs - np.logaddexp.reduce(logs, axis=1, keepdims=True))


def likeliest(values: Vector) -> NDArray[np.int64]:
    """The number of each sample's class, from a column per model."""
    return np.asarray(values[:, 0] > 0 if values.shape[1] == 1 else values.argmax(axis=1), np.int64)


class Prediction(Struct, frozen=True):
    model: SavedModel
    dataset: Dataset
    values: Vector  # a·w + b, with shape (samples, models)

    @classmethod
    def of(cls, model: SavedModel, dataset: Dataset) -> "Prediction":
        coef = np.atleast_2d(model.coef) * dataset.scale
        return cls(model, dataset, _product(dataset.features, coef) + model.intercept)

    def columns(self, *, probabilities: bool, values: bool) -> dict[str, list[Any]]:
        """The predictions, then the columns that were asked for."""
        names = [spelled(label) for label in self.model.classes.tolist()]
        if probabilities and self.model.problem != "logistic":
            raise InputError("a lasso model has no probabilities; leave out --probabilities")
        if not names:
            return {"prediction": self.values[:, 0].tolist()}
        cells = [as_cell(name) for name in names]
        columns = {"prediction": [cells[k] for k in likeliest(self.values).tolist()]}
        if probabilities:
            shares = np.exp(log_probabilities(self.values)).T.tolist()
            columns |= {f"probability {n}": c for n, c in zip(names, shares, strict=True)}
        if values:
            titles = ["value"] if len(names) == 2 else [f"value {name}" for name in names]
            columns |= dict(zip(titles, self.values.T.tolist(), strict=True))
        return columns

    def write(self, file: IO[str], columns: dict[str, list[Any]]) -> None:
        """A row for each of the data file's, which is empty if `--missing drop` left that out."""
        writer, rows = csv.writer(file, lineterminator="\n"), zip(*columns.values(), strict=True)
        writer.writerow(columns)
        kept, blank = self.dataset.kept, [""] * len(columns)
        writer.writerows(rows if kept is None else (next(rows) if k else blank for k in kept))

    def score(self, notes: list[str]) -> dict[str, float | None]:
        """Measures against the file's targets, weighted if it has weights; none without targets."""
        labels = self.dataset.targets
        if labels is None:
            return {}
        weights = self.dataset.weights
        if weights is not None and not weights.all():
            rows = weights > 0
            weighed = replace(self.dataset, targets=labels[rows], weights=weights[rows])
            return replace(self, dataset=weighed, values=self.values[rows]).score(notes)
        if len(self.model.classes):
            return self._class_scores(labels, notes)
        if labels.dtype.kind == "U":
            notes.append("no score: the targets are text, and the model predicts numbers")
            return {}
        y = labels.astype(np.float64)
        error, spread = (
            self._mean((y - self.values[:, 0]) ** 2),
            self._mean((y - self._mean(y)) ** 2),
        )
        return {
            "mean_squared_error": error,
            "r2": 1 - error / spread if np.ptp(y) and spread else None,
        }

    def _class_scores(self, labels: NDArray[Any], notes: list[str]) -> dict[str, float | None]:
        codes = self._codes(labels, notes)
        scores: dict[str, float | None] = {"accuracy": self._mean(codes == likeliest(self.values))}
        if (codes < 0).any():
            unseen = [spelled(label) for label in np.unique(labels[codes < 0]).tolist()]
            count = counted(int((codes < 0).sum()), "sample")
            notes.append(f"labels unseen in training count as errors: {listing(unseen)} ({count})")
        elif self.model.problem == "logistic":
            own = log_probabilities(self.values)[np.arange(len(codes)), codes]
            scores["log_loss"] = -self._mean(own)
        return scores

    def _codes(self, labels: NDArray[Any], notes: list[str]) -> NDArray[np.int64]:
        """Each label's place among the model's classes, or -1."""
        model = self.model
        # Only text is written with a file's decimal mark.
        decimal = self.dataset.schema.decimal if labels.dtype.kind == "U" else None
        trained_decimal = model.schema.decimal if model.classes.dtype.kind == "U" else None
        if model.positive and model.classes.tolist() == [-1, 1]:
            chosen = np.any([matches(labels, name, decimal) for name in model.positive], axis=0)
            return np.asarray(chosen, np.int64)
        if model.classes.dtype.kind == "f" and labels.dtype.kind in "iu":
            labels = labels.astype(np.float64)  # rounded as the classes were
        distinct, rows = np.unique(labels, return_inverse=True)
        written = [spelled(label) for label in distinct.tolist()]
        known = [spelled(label) for label in model.classes.tolist()]
        found = synonyms.places(written, decimal, known, trained_decimal, synonyms.label_meaning)
        if pairs := synonyms.respelled(written, known, found):
            notes.append(f"the labels are spelled otherwise than in training: read {pairs}")
        codes = np.array(found, np.int64)[rows]
        return np.maximum(codes, 0) if model.positive else codes  # all but the positive is negative

    def _mean(self, values: NDArray[Any]) -> float:
        return float(np.average(values, weights=self.dataset.weights))


def _product(matrix: Matrix, coef: Vector) -> Vector:
    """`matrix @ coef.T`, with no float64 copy of the data."""
    samples = matrix.shape[0]
    if isinstance(matrix, Csr):
        rows = np.repeat(np.arange(samples), np.diff(matrix.indptr))
        sums = [np.bincount(rows, matrix.values * w[matrix.indices], samples) for w in coef]
        return np.column_stack(sums).astype(np.float64)
    step = max(1, BLOCK_VALUES // matrix.shape[1])
    return np.concatenate([matrix[top : top + step] @ coef.T for top in range(0, samples, step)])
