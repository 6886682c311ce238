"""scikit-learn's scores as sums over rows, so that no row need leave its partition."""

import copy
import inspect
from functools import partial, reduce
from typing import Any

import numpy as np
import sklearn.metrics
from msgspec import Struct
from numpy.typing import NDArray

from degas_zmq.data.slabs import Indices, Slab
from degas_zmq.data.values.vectors import caller_numbers, without_idle
from degas_zmq.engine.operator import Vector
from degas_zmq.errors import InputError
from degas_zmq.estimators.partitions import summed
from degas_zmq.glm.losses import loss_class
from degas_zmq.glm.losses.base import Loss
from degas_zmq.glm.matrix.chunks import Chunk
from degas_zmq.glm.matrix.design import Design, Scaling
from degas_zmq.glm.plan import Fold
from degas_zmq.model.fitted import log_probabilities
from degas_zmq.model.labels import matches
from degas_zmq.model.scores import Deviances
from degas_zmq.model.targets import Targets

# scikit-learn's metrics that follow from the confusion matrix, and those that are a mean over rows
OF_CONFUSION = {
    "accuracy_score",
    "balanced_accuracy_score",
    "f1_score",
    "fbeta_score",
    "jaccard_score",
    "matthews_corrcoef",
    "precision_score",
    "recall_score",
}
MEANS = {"log_loss", "brier_score_loss"}
CLIP = float(np.finfo(np.float64).eps)  # as log_loss clips probabilities


class SummedScorer(Struct, frozen=True):
    """A classifier's scorer, as sums over rows and what follows from them."""

    metric: str
    sign: int
    options: dict[str, Any]

    @classmethod
    def of(cls, scoring: Any) -> "SummedScorer":
        scorer = sklearn.metrics.get_scorer("accuracy" if scoring is None else scoring)
        function = getattr(scorer, "_score_func", None)
        is_known = getattr(function, "__module__", "").startswith("sklearn.metrics.")
        metric = getattr(function, "__name__", "") if is_known else ""
        if not (metric in OF_CONFUSION or (metric in MEANS and not scorer._kwargs)):
            raise InputError(
                f"scoring is {scoring!r}, which needs all rows in one place; on a Dask collection "
                "give accuracy, balanced_accuracy, neg_log_loss, neg_brier_score, "
                "matthews_corrcoef, or f1, precision, recall or jaccard with any average"
            )
        return cls(metric, scorer._sign, scorer._kwargs)

    def sums(self, logs: Vector, codes: Indices, weights: Vector, labels: int) -> Vector:
        """`logs` of the probabilities are (rows, classes), and `codes` are below `labels`."""
        classes = logs.shape[1]
        if self.metric in OF_CONFUSION:
            cells = codes * classes + logs.argmax(axis=1)
            return np.bincount(cells, weights, labels * classes).astype(np.float64)
        own = np.exp(logs[np.arange(len(codes)), codes])
        if self.metric == "log_loss":
            losses = -np.log(np.clip(own, CLIP, 1 - CLIP))
        elif classes == 2:
            losses = (1 - own) ** 2
        else:
            losses = np.exp(2 * logs).sum(axis=1) - 2 * own + 1
        return np.array([weights @ losses, weights.sum()])

    def score(self, sums: Vector, labels: NDArray[Any], classes: NDArray[Any]) -> float:
        """`labels` are what the codes in `sums` stand for."""
        if self.metric in MEANS:
            return float(self.sign * sums[0] / sums[1])
        cells = np.flatnonzero(sums)  # each stands in for its rows, as one weighted sample
        true, guessed = np.divmod(cells, len(classes))
        metric = getattr(sklearn.metrics, self.metric)
        value = metric(labels[true], classes[guessed], sample_weight=sums[cells], **self.options)
        return float(self.sign * value)


def is_summed(scoring: Any) -> bool:
    try:
        SummedScorer.of(scoring)
    except InputError:
        return False
    return True


def told_classes(scorer: Any, classes: NDArray[Any], y: Any) -> Any:
    """`scorer`, told what the columns of its probabilities stand for if `y` lacks a class.

    scikit-learn has no public way to add an argument to a scorer.
    """
    of_labels = getattr(scorer, "_response_method", "predict") == "predict"
    if of_labels or len(np.unique(y)) == len(classes):
        return scorer
    known = {"labels": classes} | ({"pos_label": classes[1]} if len(classes) == 2 else {})
    taken = inspect.signature(scorer._score_func).parameters
    told = copy.copy(scorer)
    told._kwargs = {name: known[name] for name in known if name in taken} | scorer._kwargs
    return told


def classifier_score(model: Any, X: Any, y: Any, weights: Any, scoring: Any = None) -> float:
    measure = SummedScorer.of(scoring)
    found = summed(model, X, y, weights, partial(_class_sums, measure))
    labels, sums = zip(*found, strict=True)
    whole = np.concatenate(sums) if measure.metric in OF_CONFUSION else np.sum(sums, axis=0)
    return measure.score(whole, np.concatenate(labels), model.classes_)


def explained(model: Any, loss: Loss, X: Any, y: Any, weights: Any, offset: Any = None) -> float:
    """Return D² under `loss`, averaged over the targets. A constant one scores 1 or 0."""
    parts = summed(model, X, y, weights, partial(_deviances, loss), offset=offset)
    shares = []
    for own in zip(*parts, strict=True):
        total = reduce(lambda first, second: first.merged(second, loss), own)
        shares.append(float(total.model == 0) if total.explained is None else total.explained)
    return float(np.mean(shares))


def held_out_sums(
    measure: SummedScorer, folds: list[Fold], paths: Vector, targets: Targets, slabs: list[Slab]
) -> Any:
    """Return a shard's sums by fold and penalty. `paths` is (folds, penalties, models, width)."""
    if not slabs:
        return 0.0
    chunk = Chunk.of_slabs(slabs)
    width = paths.shape[-1]
    design = Design(width, np.arange(width), Scaling.identity(width))
    stored = chunk.targets(0)
    assert targets.census is not None
    is_modelled = np.isin(targets.census.labels, targets.classes)[stored.astype(np.int64)]
    joint = loss_class(targets.problem).joint

    def of_fold(fold: Fold, path: Vector) -> list[Vector]:
        _, weights = fold.split(chunk.positions(), chunk.weights() * is_modelled, stored)
        rows = np.flatnonzero(weights)
        codes = targets.class_codes(stored[rows])
        sums = []
        for models in path:
            values = np.array([design.matvec(chunk, w)[rows] for w in models])
            logs = log_probabilities(values.T, joint=joint)
            sums.append(measure.sums(logs, codes, weights[rows], len(targets.classes)))
        return sums

    return np.array(list(map(of_fold, folds, paths)))


def _class_sums(
    measure: SummedScorer, model: Any, X: Any, y: Any, weights: Vector
) -> tuple[Any, Vector]:
    fitted = model._model()
    values, _ = model._linear(X)
    counts = _scored_rows(values, y, weights)
    y = y.reshape(-1)[counts]
    if fitted.pools_labels:
        typed = y.astype(str) if y.dtype == object else y
        y = np.where(np.any([matches(typed, name) for name in fitted.positive], axis=0), 1, -1)
    labels, codes = np.unique(y, return_inverse=True)
    if measure.metric in MEANS:
        if unknown := set(labels.tolist()) - set(model.classes_.tolist()):
            raise InputError(f"y has the label {min(unknown)!r}, which is no class of the model")
        codes = np.searchsorted(model.classes_, labels)[codes]
    logs = log_probabilities(values[counts], joint=fitted.loss.joint)
    return labels, measure.sums(logs, codes, weights[counts], len(labels))


def _deviances(
    loss: Loss, model: Any, X: Any, y: Any, weights: Vector, offset: Any
) -> list[Deviances]:
    """Return the sums of each target."""
    values, offsets = model._linear(X, without_idle(offset, weights))
    counts = _scored_rows(values, y, weights)
    columns = y.reshape(len(y), -1).T
    if len(columns) != values.shape[1]:
        raise InputError(f"y has {len(columns)} targets, and the model {values.shape[1]}")
    offsets = None if offsets is None else offsets[counts]
    found = []
    for column, u in zip(columns, values.T, strict=True):
        numbers = caller_numbers(column, len(u), "y", weights * counts)
        if (accepted := loss.accepts(numbers)) is not None and not accepted[counts].all():
            row = (~accepted & counts).argmax()
            raise InputError(
                f"y[{row}] is {numbers[row]:g}; {loss.name} needs values {loss.domain}"
            )
        found.append(Deviances.of(loss, u[counts], numbers[counts], weights[counts], offsets))
    return found


def _scored_rows(values: Vector, y: Any, weights: Vector) -> NDArray[np.bool_]:
    """Mark the rows that have some weight, some exposure, and all that the model needs."""
    if len(y) != len(values):
        raise InputError(
            f"X and y have inconsistent numbers of samples, {len(values):,} and {len(y):,}; "
            "give a target for each row of X"
        )
    counts: NDArray[np.bool_] = (weights > 0) & np.isfinite(values[:, 0])
    if not counts.any():
        raise InputError("no row of X has both some weight and a prediction; check the data")
    return counts
