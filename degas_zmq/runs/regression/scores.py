"""How well predictions match their targets, from sums over the batches.

Memory does not grow with the rows, and the score does not depend on where the batches end.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from degas_zmq.data.names import counted, listing
from degas_zmq.data.prediction.samples import NewRows
from degas_zmq.data.remarks import UnknownWords
from degas_zmq.data.tables import synonyms
from degas_zmq.engine.operator import Vector
from degas_zmq.glm.losses.base import Loss
from degas_zmq.runs.regression.labels import matches, spelled
from degas_zmq.runs.regression.model import SavedModel
from degas_zmq.runs.regression.prediction import likeliest, log_probabilities

Measures = dict[str, float | None]


class Score:
    """Weighted if the data has weights. Every row of some weight needs a target."""

    def __init__(self, model: SavedModel) -> None:
        self._samples = 0
        self._complete = True
        self._sums = _ClassSums(model) if len(model.classes) else _ValueSums(model.loss)

    def add(self, samples: NewRows, values: Vector) -> None:
        """`values` are the model's for these samples."""
        self._samples += len(values)
        labels, weights = samples.targets, samples.weights
        self._complete &= labels is not None
        if labels is None or not self._complete:
            return
        if weights is None:
            weights = np.ones(len(labels))
        elif not weights.all():
            rows = weights > 0
            labels, values, weights = labels[rows], values[rows], weights[rows]
        if len(labels):
            self._sums.add(labels, values, weights, samples.decimal)

    def result(self, notes: list[str]) -> Measures:
        return {"samples": self._samples, **(self._sums.result(notes) if self._complete else {})}


class _ValueSums:
    """The loss's own score, the mean squared error, and R²."""

    def __init__(self, loss: Loss) -> None:
        self._loss = loss
        self._losses = 0.0  # Σ weight × loss
        self._refused: float | None = None  # a target that the loss has no value for
        self._has_text = False
        self._weight = 0.0
        self._errors = 0.0  # Σ weight × (target − value)²
        self._mean = 0.0
        self._spread = 0.0  # Σ weight × (target − mean)²
        self._range = (math.inf, -math.inf)

    def add(self, labels: NDArray[Any], values: Vector, weights: Vector, _: str | None) -> None:
        if labels.dtype.kind == "U":
            self._has_text = True
            return
        y = labels.astype(np.float64)
        weight = float(weights.sum())
        self._errors += float((weights * (y - self._loss.mean(values[:, 0])) ** 2).sum())
        if (accepted := self._loss.accepts(y)) is not None and not accepted.all():
            self._refused = float(y[accepted.argmin()])
        else:
            self._losses += float((weights * self._loss.value(values[:, 0], y)).sum())
        self._range = min(self._range[0], y.min()), max(self._range[1], y.max())
        # Spreads about each batch's own mean are merged, as a sum of squares would cancel.
        mean = float((weights * y).sum()) / weight
        share = weight / (self._weight + weight)
        shift = mean - self._mean
        within = float((weights * (y - mean) ** 2).sum())
        between = self._weight * share * shift * shift
        self._spread += within + between
        self._mean += share * shift
        self._weight += weight

    def result(self, notes: list[str]) -> Measures:
        if self._has_text:
            notes.append("no score: the targets are text, and the model predicts numbers")
            return {}
        varies = self._range[0] < self._range[1] and self._spread
        loss = self._loss
        own = {}
        if self._refused is None:
            own[loss.score_key] = loss.score_factor * self._losses / self._weight
        else:
            notes.append(
                f"no {loss.score_name}: a target is {self._refused:g}, and {loss.name} needs "
                f"targets {loss.domain}"
            )
        return {
            **own,
            "mean_squared_error": self._errors / self._weight,
            "r2": 1 - self._errors / self._spread if varies else None,
        }


class _ClassSums:
    """The accuracy, and the log loss or, without probabilities, the loss's own score."""

    def __init__(self, model: SavedModel) -> None:
        self._model = model
        self._known = [spelled(label) for label in model.classes.tolist()]
        self._strangers = UnknownWords()
        self._weight = 0.0
        self._totals = np.zeros(2)  # the weight predicted rightly, and the weighted loss
        # Whether --positive names a text label can depend on the other labels. So each has its
        # totals as either class, (2, 2), until all are known.
        self._undecided: dict[str, Vector] = {}
        self._decimal: str | None = None

    def add(
        self, labels: NDArray[Any], values: Vector, weights: Vector, decimal: str | None
    ) -> None:
        self._weight += float(weights.sum())
        is_text = labels.dtype.kind == "U"  # only text is written with a file's decimal mark
        if not (self._model.pools_labels and is_text):
            codes = self._codes(labels, decimal if is_text else None)
            self._totals += (self._outcomes(values, codes) * weights).sum(axis=1)
            return
        self._decimal = decimal
        distinct, rows = np.unique(labels, return_inverse=True)
        either = [self._outcomes(values, np.full(len(labels), code)) * weights for code in (0, 1)]
        totals = np.array([[np.bincount(rows, terms) for terms in pair] for pair in either])
        for label, own in zip(distinct.tolist(), totals.transpose(2, 0, 1), strict=True):
            self._undecided[label] = own + self._undecided.get(label, 0.0)

    def result(self, notes: list[str]) -> Measures:
        totals = self._totals.copy()
        if self._undecided:
            codes = self._codes(np.array(list(self._undecided)), self._decimal)
            totals += sum(own[k] for own, k in zip(self._undecided.values(), codes, strict=True))
        right, loss = (totals / self._weight).tolist()
        scores: Measures = {"accuracy": min(right, 1.0)}
        if pairs := self._strangers.respelled():
            notes.append(f"the labels are spelled otherwise than in training: read {pairs}")
        if unseen := self._strangers.unseen:
            shown = listing(sorted(unseen, key=_by_value))
            count = counted(self._strangers.unseen_rows, "sample")
            notes.append(f"labels unseen in training count as errors: {shown} ({count})")
        elif self._model.loss.has_probabilities:
            scores["log_loss"] = loss
        elif self._model.loss.classifies:
            scores[self._model.loss.score_key] = loss
        return scores

    def _codes(self, labels: NDArray[Any], decimal: str | None) -> NDArray[np.int64]:
        """Each label's place among the model's classes, or -1."""
        model, known = self._model, self._known
        if self._model.pools_labels:
            chosen = np.any([matches(labels, name, decimal) for name in model.positive], axis=0)
            return np.asarray(chosen, np.int64)
        if model.classes.dtype.kind == "f" and labels.dtype.kind in "iu":
            labels = labels.astype(np.float64)  # rounded as the classes were
        distinct, rows, counts = np.unique(labels, return_inverse=True, return_counts=True)
        written = [spelled(label) for label in distinct.tolist()]
        trained_decimal = model.schema.decimal if model.classes.dtype.kind == "U" else None
        found = synonyms.places(written, decimal, known, trained_decimal, synonyms.label_meaning)
        for label, k, count in zip(written, found, counts.tolist(), strict=True):
            if k >= 0 or not model.positive:
                self._strangers.add(label, known[k] if k >= 0 else None, count)
        codes = np.array(found, np.int64)[rows]
        return np.maximum(codes, 0) if model.positive else codes  # all but the positive is negative

    def _outcomes(self, values: Vector, codes: NDArray[np.int64]) -> Vector:
        """(2, samples): whether the class `codes` is predicted, and its score."""
        scores = _class_scores(self._model.loss, values, codes)
        return np.array([likeliest(values) == codes, scores])


def _class_scores(loss: Loss, values: Vector, codes: NDArray[np.int64]) -> Vector:
    """Each sample's score. Without probabilities, models against the rest are averaged."""
    if loss.has_probabilities:
        logs = log_probabilities(values, joint=loss.joint)
        return -logs[np.arange(len(codes)), codes]
    if loss.joint:
        return loss.score_factor * loss.value(values.T, codes.astype(np.float64))
    positives = [1] if values.shape[1] == 1 else range(values.shape[1])
    losses = [
        loss.value(u, np.where(codes == positive, 1.0, -1.0))
        for u, positive in zip(values.T, positives, strict=True)
    ]
    return np.asarray(loss.score_factor * np.mean(losses, axis=0))


def _by_value(label: str) -> tuple[float, str]:
    try:
        return float(label), label
    except ValueError:
        return math.inf, label
