"""Scores on a collection. Each partition gives a few sums, and no row leaves it."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from degas_zmq.data.memory.partitions import checked_weights
from degas_zmq.data.slabs import Codes, Dense, Indices, Slab
from degas_zmq.engine.operator import Vector
from degas_zmq.errors import InputError
from degas_zmq.estimators.dask import client_of
from degas_zmq.estimators.dask.cutting import header, results
from degas_zmq.estimators.dask.folds import test_weights
from degas_zmq.glm.plan import Fold

if TYPE_CHECKING:
    from degas_zmq.estimators.dask.partitioned import Partitioned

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
        from sklearn.metrics import get_scorer

        scorer = get_scorer("accuracy" if scoring is None else scoring)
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
        import sklearn.metrics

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


def classifier_score(model: Any, X: Any, y: Any, weights: Any, scoring: Any = None) -> float:
    measure = SummedScorer.of(scoring)
    found = on_partitions(model, X, y, weights, partial(_class_sums, measure))
    labels, sums = zip(*found, strict=True)
    whole = np.concatenate(sums) if measure.metric in OF_CONFUSION else np.sum(sums, axis=0)
    return measure.score(whole, np.concatenate(labels), model.classes_)


def r_squared(model: Any, X: Any, y: Any, weights: Any) -> float:
    """R², averaged over the targets, with scikit-learn's values for a constant one."""
    totals, means, squares, errors = np.stack(on_partitions(model, X, y, weights, _moments), 1)
    mean = np.average(means, axis=0, weights=totals)
    spread = (squares + totals * (means - mean) ** 2).sum(axis=0)
    error = errors.sum(axis=0)
    share = error / np.where(spread > 0, spread, 1.0)
    return float(np.where(spread > 0, 1 - share, error == 0).mean())


def held_out_scores(
    X: "Partitioned", folds: list[Fold], paths: Vector, scoring: Any, log_probabilities: Any
) -> list[list[float]]:
    """By fold and penalty. `paths` is (folds, penalties, models, features + 1)."""
    measure, classes = SummedScorer.of(scoring), X.targets
    task = partial(_held_out_sums, measure, folds, paths, log_probabilities, len(classes))
    sums = np.sum(X.map(task), axis=0)
    return [[measure.score(each, classes, classes) for each in path] for path in sums]


def on_partitions(
    model: Any, X: Any, y: Any, weights: Any, sums: Callable[..., Any], **more: Any
) -> list[Any]:
    """`sums(model, X, y, weights, *more)` of each partition that has some weight."""
    model._check_header(header(X))
    if y is None:
        raise InputError("y is None; give the targets to score against")
    others = {"y": y, "sample_weight": weights, **more}
    found = results(client_of(model), X, others, partial(_weighed, sums), model)
    if not any(found):
        raise InputError("X has no samples of any weight; check the data")
    return [each for (each,) in filter(None, found)]


def _weighed(
    sums: Callable[..., Any], model: Any, part: int, X: Any, y: Any, given: Any, *more: Any
) -> Any:
    """A list of the partition's sums; empty if it has no weight."""
    weights = checked_weights(given, f"partition {part} of sample_weight")
    weights = np.ones(X.shape[0]) if weights is None else weights
    return [sums(model, X, np.asarray(y), weights, *more)] if weights.any() else []


def _class_sums(
    measure: SummedScorer, model: Any, X: Any, y: Any, weights: Vector
) -> tuple[Any, Vector]:
    labels, codes = np.unique(y.reshape(-1), return_inverse=True)
    if measure.metric in MEANS:
        if unknown := set(labels.tolist()) - set(model.classes_.tolist()):
            raise InputError(f"y has the label {min(unknown)!r}, which is no class of the model")
        codes = np.searchsorted(model.classes_, labels)[codes]
    return labels, measure.sums(model.predict_log_proba(X), codes, weights, len(labels))


def _moments(model: Any, X: Any, y: Any, weights: Vector) -> Vector:
    """(4, targets): the weight, the mean, the squares about that, and the squared errors."""
    values = y.reshape(len(y), -1).astype(np.float64)
    if not np.isfinite(values).all():
        raise InputError("y has NaN or an infinite value; remove the row or fill the value in")
    errors = values - model.predict(X).reshape(values.shape)
    mean = np.average(values, axis=0, weights=weights)
    total = np.full(len(mean), weights.sum())
    return np.array([total, mean, weights @ (values - mean) ** 2, weights @ errors**2])


def _held_out_sums(
    measure: SummedScorer,
    folds: list[Fold],
    paths: Vector,
    log_probabilities: Callable[[Vector], Vector],
    classes: int,
    slabs: list[Slab],
) -> Any:
    def of_fold(slab: Slab, fold: Fold, path: Vector) -> list[Vector]:
        weights = test_weights(fold, slab)
        rows = np.flatnonzero(weights)
        codes = slab.targets[0][rows].astype(np.int64)
        each = (log_probabilities(_values(slab, rows, models)) for models in path)
        return [measure.sums(logs, codes, weights[rows], classes) for logs in each]

    by_slab = [list(map(partial(of_fold, slab), folds, paths)) for slab in slabs]
    return np.sum(by_slab, axis=0)


def _values(slab: Slab, rows: Indices, models: Vector) -> Vector:
    """a·w + b at `rows`, with shape (rows, models). The intercepts are the last column."""
    import scipy.sparse

    values = np.tile(models[:, -1], (len(rows), 1))
    for block in slab.blocks if len(rows) else []:
        coef = np.where(block.features >= 0, models[:, block.features], 0.0).T
        if isinstance(block, Codes):
            values += coef[block.codes[rows]]
        elif isinstance(block, Dense):
            values += block.values[:, rows].T @ coef
        else:
            entries = block.values, block.rows, block.starts
            values += (scipy.sparse.csc_array(entries, (slab.rows, len(coef))) @ coef)[rows]
    return values
