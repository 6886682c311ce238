"""How well predictions match their targets, from sums over batches or partitions.

Memory does not grow with the rows, and the score does not depend on where the batches end.
"""

import math
from typing import Any

import numpy as np
from msgspec import Struct
from msgspec.structs import astuple
from numpy.typing import NDArray

from degas_zmq.data.names import counted, listing
from degas_zmq.data.prediction.samples import NewRows
from degas_zmq.data.remarks import UnknownWords
from degas_zmq.data.tables import synonyms
from degas_zmq.engine.operator import Vector
from degas_zmq.glm.losses import make_loss
from degas_zmq.glm.losses.base import Loss
from degas_zmq.glm.vectors import weighted_mean
from degas_zmq.model.fitted import FittedModel, likeliest, log_probabilities
from degas_zmq.model.labels import matches, spelled

Measures = dict[str, float | None]


class Deviances(Struct, frozen=True):
    """Sums over some samples, from which follows the share of the deviance that a model explains.

    That share is D², and under the squared loss R². It is measured beyond the offsets and the best
    constant, so a number added to all offsets must not change it: they count from `shift`.
    """

    model: float  # Σ weight × loss
    constant: float  # the same for the samples' own best constant
    # One sample that stands for them all, in that it adds the same loss for any other constant.
    target: float
    weight: float
    shift: float = 0.0

    @classmethod
    def of(
        cls, loss: Loss, u: Vector, y: Vector, weights: Vector, offsets: Vector | None = None
    ) -> "Deviances":
        """Sum over samples of some weight, whose linear values `u` include their `offsets`."""
        model = float(weights @ loss.value(u, y))
        offsets = np.zeros(len(y)) if offsets is None else offsets
        return cls._pooled(loss, model, 0.0, y, weights, offsets)

    def merged(self, other: "Deviances", loss: Loss) -> "Deviances":
        model, constant, y, weights, shifts = np.transpose([astuple(self), astuple(other)])
        return self._pooled(loss, float(model.sum()), float(constant.sum()), y, weights, shifts)

    @property
    def explained(self) -> float | None:
        """None if the best constant leaves nothing to explain."""
        return float(1 - self.model / self.constant) if self.constant else None

    @classmethod
    def _pooled(
        cls, loss: Loss, model: float, constant: float, y: Vector, weights: Vector, offsets: Vector
    ) -> "Deviances":
        shift = weighted_mean(offsets, weights / weights.sum())
        y, weights = loss.absorb(y, weights, offsets - shift)
        shares = weights / weights.sum()
        if y.min() < y.max():
            best = loss.best_constant(y, shares)
            constant += float(weights @ loss.value(np.full(len(y), best), y))
        return cls(model, constant, weighted_mean(y, shares), float(weights.sum()), shift)


class Score:
    """The scores that `predict` prints, over the rows that have a target and some weight."""

    def __init__(self, model: FittedModel) -> None:
        self._samples = 0
        self._scored = 0
        self._is_possible = len(model.classes) > 0 or model.coef.ndim == 1
        self._sums = _ClassSums(model) if len(model.classes) else _ValueSums(model.loss)
        self._unexposed = 0

    def add(self, rows: NewRows, values: Vector) -> None:
        """`values` are the model's for these rows."""
        self._samples += len(values)
        labels = rows.targets
        if labels is None or not self._is_possible:
            return
        weights = np.ones(len(labels)) if rows.weights is None else rows.weights
        is_exposed = np.isfinite(values[:, 0])
        self._unexposed += int(np.count_nonzero(weights[~is_exposed]))
        if not (counts := (weights > 0) & is_exposed).all():
            labels, values, weights = labels[counts], values[counts], weights[counts]
        if len(labels):
            self._scored += len(labels)
            self._sums.add(labels, values, weights, rows.decimal)

    def result(self, notes: list[str], lacking_targets: int = 0) -> Measures:
        """Return the scores. They say how many rows they are of, if some could not be scored."""
        measures: Measures = {"samples": self._samples}
        if self._unexposed:
            notes.append(f"the score leaves out {counted(self._unexposed, 'row')} with no exposure")
        if self._scored and (self._unexposed or lacking_targets):
            measures["scored"] = self._scored
        return measures | (self._sums.result(notes) if self._scored else {})


class _ValueSums:
    """The loss's own score, the mean squared error, and R²."""

    def __init__(self, loss: Loss) -> None:
        self._loss = loss
        self._losses = 0.0  # Σ weight × loss
        self._refused: float | None = None  # a target that the loss has no value for
        self._squares: Deviances | None = None

    def add(self, labels: NDArray[Any], values: Vector, weights: Vector, _: str | None) -> None:
        if labels.dtype.kind == "U":
            return
        y = labels.astype(np.float64)
        if (accepted := self._loss.accepts(y)) is not None and not accepted.all():
            self._refused = float(y[accepted.argmin()])
        else:
            self._losses += float((weights * self._loss.value(values[:, 0], y)).sum())
        squared = make_loss("lasso")
        own = Deviances.of(squared, self._loss.mean(values[:, 0]), y, weights)
        self._squares = own if self._squares is None else self._squares.merged(own, squared)

    def result(self, notes: list[str]) -> Measures:
        loss, squares = self._loss, self._squares
        if squares is None:
            notes.append("no score: the targets are text, and the model predicts numbers")
            return {}
        own = {}
        if self._refused is None:
            own[loss.score_key] = loss.score_factor * self._losses / squares.weight
        else:
            notes.append(
                f"no {loss.score_name}: a target is {self._refused:g}, and {loss.name} needs "
                f"targets {loss.domain}"
            )
        error = 2 * squares.model / squares.weight
        return {**own, "mean_squared_error": error, "r2": squares.explained}


class _ClassSums:
    """The accuracy, and the log loss or, without probabilities, the loss's own score."""

    def __init__(self, model: FittedModel) -> None:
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
