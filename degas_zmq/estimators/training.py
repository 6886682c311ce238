"""An estimator's training data: checked as scikit-learn checks it, and opened as a catalog.

`HeldRows` are in the caller's memory, and `CollectionRows` are the partitions of a Dask collection.
This is the one place where a fit tells them apart.
"""

import copy
import inspect
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from contextlib import closing, contextmanager
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse
from msgspec.structs import replace
from numpy.typing import NDArray
from sklearn.base import is_classifier
from sklearn.metrics import get_scorer
from sklearn.model_selection import KFold, StratifiedKFold, check_cv
from sklearn.utils import check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_consistent_length, validate_data

from degas_zmq.data.batch import Values
from degas_zmq.data.catalog import Catalog, open_batch
from degas_zmq.data.dataset import Schema
from degas_zmq.data.in_memory import Vectors, as_table_schema, read_frame, read_matrix
from degas_zmq.data.names import listing
from degas_zmq.data.options import ReadOptions
from degas_zmq.data.prediction.samples import NewRows
from degas_zmq.data.shards.survey import Summary
from degas_zmq.data.tables import frames
from degas_zmq.data.values.arrays import as_matrix, real
from degas_zmq.data.values.narrowing import all_finite
from degas_zmq.data.values.vectors import caller_numbers, without_idle
from degas_zmq.data.values.words import Levels
from degas_zmq.engine.operator import Vector
from degas_zmq.errors import InputError
from degas_zmq.estimators import scores
from degas_zmq.estimators.checks import choice, sample_weights, warn
from degas_zmq.estimators.new_rows import SPARSE
from degas_zmq.launch.dask import client_for, is_collection
from degas_zmq.launch.dask.cutting import computed, header
from degas_zmq.launch.dask.partitioned import Partitioned
from degas_zmq.launch.dask.shards import on_slabs
from degas_zmq.model.fitted import likeliest
from degas_zmq.model.planning import Planned
from degas_zmq.model.spec import Folding, Splits


class TrainingRows(ABC):
    catalog: Catalog
    seed: int
    weights: Vector | None = None  # if they are in memory, as are the next
    stored: NDArray[Any]  # the targets: numbers, or places in `classes`
    classes: NDArray[Any] | None = None  # of a classifier, sorted
    target_shape: tuple[int, ...] = ()  # of y, but for its rows
    target_name: Any = None
    weight_unit = 1.0  # equal weights are not stored, and this is their value

    @abstractmethod
    def folds(self, cv: Any) -> Folding | Splits:
        """Return the folds that scikit-learn's parameter `cv` asks for."""

    @abstractmethod
    def held_out_scores(
        self, model: Any, paths: Vector, planned: Planned, summary: Summary
    ) -> list[list[float]]:
        """Score a classifier's `paths`, of shape (folds, penalties, models, features + 1)."""

    def schema(self, surveyed: Schema) -> Schema:
        """Return what the model keeps, so that the command can read and score a file like X."""
        target = self.target_name if isinstance(self.target_name, str) else None
        is_text = self.classes is not None and self.classes.dtype.kind in "USO"
        is_feature = target in (surveyed.header or [])
        return replace(surveyed, target=None if is_feature else target, text_targets=is_text)


@contextmanager
def opened(
    model: Any, X: Any, y: Any, weights: Any, offset: Any, groups: Any, checks: dict[str, Any]
) -> Iterator[TrainingRows]:
    """Give the rows for `model` to fit. `checks` are what `validate_data` is to ask of `y`."""
    if not is_collection(X):
        yield HeldRows(model, X, y, weights, offset, groups, checks)
    elif (client := client_for(model.workers)) is None and not _needs_no_rows(model):
        others = {"y": y, "sample_weight": weights, "offset": offset, "groups": groups}
        X, y, weights, offset, groups = computed(X, others, warn)
        yield HeldRows(model, X, y, weights, offset, groups, checks)
    else:
        with closing(Partitioned(client)) as catalog:
            yield CollectionRows(model, catalog, X, y, weights, offset, checks)


class HeldRows(TrainingRows):
    weights: Vector

    def __init__(
        self,
        model: Any,
        X: Any,
        y: Any,
        weights: Any,
        offset: Any,
        groups: Any,
        checks: dict[str, Any],
    ) -> None:
        self.groups = groups
        options = _read_options(model, X)
        self.seed = model._seed()
        self.target_name = getattr(y, "name", None)
        if weights is not None and y is not None and not scipy.sparse.issparse(y):
            y = y if hasattr(y, "__len__") else np.asarray(y)
            weights = sample_weights(weights, len(y))
            y = without_idle(y, weights)
        is_table = bool(options.categorical or options.exposure) or (
            frames.is_frame(X) and not frames.holds_only_numbers(X)
        )
        if is_table:
            y = validate_data(model, y=y, **checks)
            validate_data(model, X, y, skip_check_array=True)
            check_consistent_length(X, y)
        else:  # converting X shows whether it is finite, often without a pass of its own
            X, y = validate_data(
                model, X, y, accept_sparse=SPARSE, ensure_all_finite=False, **checks
            )
        if scipy.sparse.issparse(y):
            raise InputError("y is sparse; give y.toarray()")
        self.X, self.y = X, y
        self.weights = sample_weights(weights, len(y))
        self.target_shape = y.shape[1:]
        if is_classifier(model):
            self.classes, self.stored = _encoded(y)
        else:
            self.stored = np.asarray(y, np.float64)
        is_even = self.weights.min() == self.weights.max()
        self.weight_unit = float(self.weights[0]) if is_even else 1.0
        if offset is not None:
            offset = caller_numbers(offset, len(y), "offset", self.weights)
        targets = self.stored.reshape(len(y), -1).T
        given = Vectors(targets, None if is_even else self.weights, offset)
        self._names: list[str] | None = list(getattr(model, "feature_names_in_", [])) or None
        self._fills = options.missing == "fill"
        has_gaps = self._fills and isinstance(X, np.ndarray) and not all_finite(real(X, "X"))
        if is_table or has_gaps:
            outline, batch = read_frame(X, options, given, names=self._names)
        else:
            outline, batch = read_matrix(as_matrix(X), given, self._names)
        self._table = batch.features if isinstance(batch.features, list) else None
        outline.digested = model.checkpoint is not None
        if self.classes is not None:
            outline.classes = [str(code) for code in range(len(self.classes))]
        self.catalog = open_batch(outline, batch, self.seed)

    def folds(self, cv: Any) -> Splits:
        """A splitter of the user's own need not know of groups."""
        splitter = check_cv(cv, self.y, classifier=self.classes is not None)
        arguments = (self.X, self.y) if self.groups is None else (self.X, self.y, self.groups)
        self._splits = list(splitter.split(*arguments))
        return Splits(self._splits, self.weights, self.stored)

    def held_out_scores(
        self, model: Any, paths: Vector, planned: Planned, summary: Summary
    ) -> list[list[float]]:
        X = self.X.tocsr() if hasattr(self.X, "tocsr") else self.X
        if self._table is not None:
            X = _one_hot(self._table, summary.schema)
        is_modelled = np.isin(self.y, planned.targets.classes)
        scorer = get_scorer(model.scoring)
        found = []
        for path, (_, test) in zip(paths, self._splits, strict=True):
            held = np.arange(len(self.y))[test]
            held = held[is_modelled[held] & (self.weights[held] > 0)]
            found.append(_scores(model, scorer, path, X[held], self.y[held], self.weights[held]))
        return found

    def schema(self, surveyed: Schema) -> Schema:
        """A frame of numbers was fitted as a matrix. Its model gets the names and the means."""
        if surveyed.columns is None and (self._names or self._fills):
            with np.errstate(all="ignore"):
                shares = self.weights / self.weights.sum()
                is_dense = isinstance(self.X, np.ndarray)
                means = np.einsum("i,ij", shares, self.X) if is_dense else shares @ self.X
            surveyed = as_table_schema(surveyed, self._names, np.ravel(means))
            surveyed.missing = "fill" if self._fills else None
        return super().schema(surveyed)


class CollectionRows(TrainingRows):
    catalog: Partitioned

    def __init__(
        self,
        model: Any,
        catalog: Partitioned,
        X: Any,
        y: Any,
        weights: Any,
        offset: Any,
        checks: dict[str, Any],
    ) -> None:
        top = header(X)
        self.seed = model._seed()
        _folding(getattr(model, "cv", None), is_classifier(model))
        scores.SummedScorer.of(getattr(model, "scoring", None))
        if y is None:
            name = type(model).__name__
            raise InputError(f"{name} requires y to be passed, but the target y is None")
        self.target_name = getattr(y, "name", None) if hasattr(y, "index") else None
        y = y if is_collection(y) else np.asarray(y)
        columns = len(y.columns) if hasattr(y, "columns") else y.shape[-1] if y.ndim == 2 else None
        if y.ndim != 1 and not (y.ndim == 2 and (checks.get("multi_output") or columns == 1)):
            raise InputError(f"y has {y.ndim} dimensions; give one target for each sample")
        if not top.shape[1]:
            raise InputError("X has no features; check the data")
        self.target_shape = (int(columns),) if columns and checks.get("multi_output") else ()
        self.catalog = catalog
        model._announce("reading the partitions")
        catalog.read(
            X,
            {"y": y, "sample_weight": weights, "offset": offset},
            _read_options(model, top),
            self.seed,
            warn,
            has_classes=is_classifier(model),
            digested=model.checkpoint is not None,
        )
        self.classes = catalog.classes
        validate_data(model, top, "no_validation", skip_check_array=True)

    def folds(self, cv: Any) -> Folding:
        return _folding(cv, self.classes is not None)

    def held_out_scores(
        self, model: Any, paths: Vector, planned: Planned, summary: Summary
    ) -> list[list[float]]:
        measure, classes = scores.SummedScorer.of(model.scoring), planned.targets.classes
        task = partial(scores.held_out_sums, measure, [*planned.plan.folds], paths, planned.targets)
        by_shard = on_slabs(self.catalog.client, self.catalog.shards, summary.settlement, task)
        sums = np.asarray(sum(by_shard))
        return [[measure.score(each, classes, classes) for each in path] for path in sums]


def _read_options(model: Any, X: Any) -> ReadOptions:
    """Return the estimator's parameters that say how `X` is read."""
    categorical, exposure = model.categorical, getattr(model, "exposure", None)
    is_list = isinstance(categorical, Collection) and not isinstance(categorical, str)
    if not (categorical is None or is_list):
        raise InputError(f"categorical is {categorical!r}; give a list of column names")
    named = [("categorical", name) for name in ([] if categorical is None else categorical)]
    named += [] if exposure is None else [("exposure", exposure)]
    labels = frames.column_labels(X) if named else []
    for parameter, name in named:
        if not labels:
            raise InputError(f"{parameter} names columns, but X has no names; give a data frame")
        if np.ndim(name) == 1 and not isinstance(name, tuple):
            raise InputError(f"{parameter} has values where a column's name belongs; give the name")
        if name not in labels:
            raise InputError(
                f"{parameter} names {name!r}, which is no column of X; "
                f"choose from {listing([str(label) for label in labels])}"
            )
    return ReadOptions(
        categorical=None if categorical is None else [str(name) for name in categorical],
        exposure=None if exposure is None else str(exposure),
        missing="fill" if choice(model.missing, "missing", "error", "fill") == "fill" else None,
    )


def _encoded(y: NDArray[Any]) -> tuple[NDArray[Any], NDArray[np.int64]]:
    """Return the sorted classes, and each label's place among them."""
    if y.dtype.kind in "biuf":  # two classes are told apart without sorting the rows
        ends = np.unique([y.min(), y.max()])
        is_second = y != ends[0]
        if not (is_second & (y != ends[-1])).any():
            check_classification_targets(ends)
            return ends, np.asarray(is_second, np.int64)
    check_classification_targets(y)
    classes, codes = np.unique(y, return_inverse=True)
    return classes, np.asarray(codes, np.int64)


def _needs_no_rows(model: Any) -> bool:
    """Tell whether sums over partitions give the very folds and scores of the rows in memory."""
    try:
        folds = _folding(getattr(model, "cv", None), is_classifier(model))
        scores.SummedScorer.of(getattr(model, "scoring", None))
    except InputError:
        return False
    return folds.kind != "hashed"


def _folding(cv: Any, has_classes: bool) -> Folding:
    """Return the folds of a collection, or refuse a splitter that needs all rows in one place."""
    if cv is None or isinstance(cv, Integral):
        cv = (StratifiedKFold if has_classes else KFold)(5 if cv is None else cv)
    if type(cv) is KFold and cv.shuffle:
        seed = int(check_random_state(copy.deepcopy(cv.random_state)).randint(2**31 - 1))
        return Folding("hashed", cv.n_splits, seed)
    if type(cv) is KFold:
        return Folding("consecutive", cv.n_splits)
    if has_classes and type(cv) is StratifiedKFold and not cv.shuffle:
        return Folding("stratified", cv.n_splits)
    given = "a list of splits" if isinstance(cv, list | tuple) else repr(cv)
    raise InputError(
        f"cv is {given}, which needs all rows in one place; on a Dask collection give a number "
        "of folds, KFold with or without shuffle, or for classes StratifiedKFold without"
    )


def _one_hot(table: list[Values], schema: Schema) -> Any:
    """Return the matrix of a training table's features, whose rows a scorer can be given."""
    blocks = []
    for column, values in zip(schema.columns or [], table, strict=True):
        if isinstance(values, Levels):
            values = values.filled()
            known = {level: place for place, level in enumerate(column.levels or [])}
            places = np.array([known.get(word, -1) for word in values.names.tolist()])[values.codes]
            rows = np.flatnonzero(places >= 0)
            entries = np.ones(len(rows)), (rows, places[rows])
            blocks.append(scipy.sparse.csr_matrix(entries, (len(values), column.width)))
        else:
            filled = np.nan_to_num(values[:, np.newaxis].astype(np.float64), nan=column.fill or 0.0)
            blocks.append(scipy.sparse.csr_matrix(filled))
    return scipy.sparse.hstack(blocks, "csr", np.float64)


def _scores(model: Any, scorer: Any, path: Vector, X: Any, y: Any, weights: Vector) -> list[float]:
    """Score each model of one fold's `path` on that fold's held-out samples."""
    candidates = (model._candidate(models) for models in path)
    if scorer is None:
        guesses = (
            each.classes_[likeliest(each._model().values(NewRows(X)))] for each in candidates
        )
        return [float(np.average(guess == y, weights=weights)) for guess in guesses]
    is_weighted = "sample_weight" in inspect.signature(scorer).parameters and np.ptp(weights) > 0
    extra = {"sample_weight": weights} if is_weighted else {}
    scorer = scores.told_classes(scorer, model.classes_, y)
    return [float(scorer(each, X, y, **extra)) for each in candidates]
