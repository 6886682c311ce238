"""What the estimators share: checked input, one call of the solver, and the linear model.

They are dataclasses, which writes the constructors that scikit-learn asks for: keywords stored
as given, and checked only by `fit`.
"""

import multiprocessing
import os
import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, TypeGuard

import numpy as np
from msgspec.structs import replace
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import check_consistent_length, check_is_fitted, validate_data

from degas_zmq.api.crews.dask import wants_dask
from degas_zmq.api.regression import Source, Table, fit_plan
from degas_zmq.data import frames
from degas_zmq.data.arrays import as_matrix
from degas_zmq.data.dataset import Column, Csr
from degas_zmq.data.names import listing
from degas_zmq.engine.operator import Vector
from degas_zmq.engine.settings import Settings
from degas_zmq.errors import InputError
from degas_zmq.estimators.dask import NO_ROWS, is_collection
from degas_zmq.estimators.frames import CodedFrame, by_feature
from degas_zmq.glm.fits import Fits
from degas_zmq.glm.plan import Fold, GivenFold, Plan
from degas_zmq.resources import usable_cores

if TYPE_CHECKING:
    from degas_zmq.estimators.dask.partitioned import Partitioned
    from degas_zmq.estimators.watching import Watcher

SMALL_VALUES = 20_000_000  # with fewer stored values, starting workers costs more than they save
SPARSE = ("csr", "csc", "coo")
Splits = list[Any]  # pairs of indices; for a collection, folds


@dataclass(eq=False, repr=False, kw_only=True)
class LinearModel(BaseEstimator):  # type: ignore[misc]
    fit_intercept: bool = True
    positive: bool = False
    standardize: bool = False
    penalty_factors: ArrayLike | Mapping[str, float] | None = None
    tol: float = 1e-6
    max_iter: int = 1000
    categorical: Sequence[Any] | None = None
    workers: int | str | None = None
    verbose: bool = False
    checkpoint: str | os.PathLike[str] | None = None
    random_state: Any = None

    @property
    def coef_names_(self) -> NDArray[Any]:
        """A name for each entry of `coef_`: its column's, and for a level `column=level`."""
        check_is_fitted(self, "coef_")
        names = self._feature_names() or [f"x{k}" for k in range(self.coef_.shape[-1])]
        return np.array(names, object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _checked(
        self, X: Any, y: Any, sample_weight: Any, offset: Any = None, **checks: Any
    ) -> tuple[Any, Any, Vector]:
        """The data, in its own type unless that is not numeric, and a weight for each sample.

        A frame with text becomes a `CodedFrame`. A Dask collection becomes `Partitioned`, and then
        the targets and weights are its stand-ins. Only a collection takes its `offset` here.
        """
        self.__dict__.pop("_columns", None)
        if is_collection(X):
            from degas_zmq.estimators.dask.fitting import can_partition, partitioned

            if can_partition(self):
                return partitioned(self, X, y, sample_weight, offset, checks)
            X = X.compute()
        named = frames.named_columns(X, self.categorical)
        is_coded = bool(named) or (frames.is_frame(X) and frames.has_text(X))
        if is_coded:
            y = validate_data(self, y=y, **checks)
            validate_data(self, X, y, skip_check_array=True)
            check_consistent_length(X, y)
        else:
            X, y = validate_data(self, X, y, accept_sparse=SPARSE, **checks)
        weights = np.ones(len(y))
        if sample_weight is not None:
            weights = non_negative(sample_weight, len(y), "sample_weight", "sample")
        if not weights.any():
            raise InputError("sample_weight is zero for every sample; give some a non-zero weight")
        if is_coded:
            X = CodedFrame.for_fit(X, named, weights)
            self._remember(X.columns)
        return X, y, weights

    def _remember(self, columns: list[Column]) -> None:
        """As plain values, which any later version unpickles."""
        self._columns = [(column.name, column.levels) for column in columns]

    def _coded_columns(self) -> list[Column]:
        """Empty unless the fit was on a frame with text."""
        return [Column(name, levels) for name, levels in getattr(self, "_columns", [])]

    def _feature_names(self) -> list[str]:
        coded = [name for column in self._coded_columns() for name in column.feature_names()]
        return coded or list(getattr(self, "feature_names_in_", []))

    def _solve(
        self, X: Any, targets: Any, weights: Vector, plan: Plan, offsets: Vector | None = None
    ) -> Fits:
        """Carry out `plan` with the parameters that all estimators have. `targets` has rows."""
        factors = self.penalty_factors
        plan = replace(
            plan,
            intercept=switch(self.fit_intercept, "fit_intercept"),
            standardize=switch(self.standardize, "standardize"),
            nonnegative=switch(self.positive, "positive"),
            max_stages=count(self.max_iter, "max_iter", 1),
        )
        if factors is not None:
            plan = replace(plan, factors=self._factors(factors, X.shape[1]))
        settings = Settings(tol=number(self.tol, "tol"), seed=self._seed())
        with ExitStack() as stack:
            source: Source
            if is_partitioned(X):
                stack.enter_context(X.released_on_error())
                source, values = X, X.summary.entries
                plan = replace(plan, class_weights=X.class_weights(weights))
            else:
                source = _table(X, targets, weights, offsets)
                values = _stored_values(source)
            workers = default_workers(values) if self.workers is None else self.workers
            if not wants_dask(workers):
                workers = count(workers, "workers", 0)
            watcher = self._watcher(stack)
            # A stall is reported below, as scikit-learn's users expect.
            fits, _ = fit_plan(source, plan, settings, workers, "without progress", watcher)
        for text in [] if watcher is None else watcher.warnings:
            warnings.warn(text, RuntimeWarning, stacklevel=3)
        if not (worst := fits.table("gap").max()) <= settings.tol:
            stalled = fits.table("stages").max() < self.max_iter
            remedy = "it stopped making progress, so raise" if stalled else "raise max_iter or"
            warnings.warn(
                f"{type(self).__name__} did not converge: its {fits.criterion} is {worst:.1e} and "
                f"tol is {settings.tol:.1e}; {remedy} tol",
                ConvergenceWarning,
                stacklevel=3,
            )
        return fits

    def _watcher(self, stack: ExitStack) -> "Watcher | None":
        if not count(self.verbose, "verbose", 0) and self.checkpoint is None:
            return None
        from degas_zmq.estimators.watching import Watcher, checkpoint_folder

        folder = checkpoint_folder(self.checkpoint)
        return stack.enter_context(Watcher(type(self).__name__, bool(self.verbose), folder))

    def _factors(self, given: Any, width: int) -> Vector:
        """A dict is matched by name, with 1 for the rest. Anything else is taken in order."""
        names, columns = self._feature_names(), self._coded_columns()
        if isinstance(given, Mapping):
            given = by_feature(dict(given), columns)
            if not names:
                raise InputError(
                    "penalty_factors is a dict, but X has no column names; "
                    "give a data frame, or a list with one number for each feature"
                )
            if unknown := [repr(key) for key in given.keys() - set(names)]:
                raise InputError(
                    f"penalty_factors names {min(unknown)}, which is no column of X; "
                    f"choose from {listing(names)}"
                )
            given = [given.get(name, 1.0) for name in names]
        by_column = bool(columns) and np.shape(given) == (len(columns),)
        length = len(columns) if by_column else width
        factors = non_negative(given, length, "penalty_factors", "feature", finite=False)
        if by_column:
            names = [column.name for column in columns]
            factors = np.repeat(factors, [column.width for column in columns])
        labels = list(given.keys()) if hasattr(given, "keys") else []  # a Series has them
        if not set(labels).isdisjoint(names) and labels != names:
            warnings.warn(
                "the order of penalty_factors' index differs from that of X's columns, and the "
                "factors are taken by position; give penalty_factors.to_dict() to match by name",
                UserWarning,
                stacklevel=4,
            )
        return factors

    def _seed(self) -> int:
        """No `random_state` is seed 0: a fit repeats, and leaves NumPy's global state alone."""
        if self.random_state is None:
            return 0
        return int(check_random_state(self.random_state).randint(2**31 - 1))

    def _earlier(self, warm_start: bool, models: int, features: int) -> Vector | None:
        """`coef_` as a start, from a fit or from the user, if wanted and of the right shape."""
        if not (switch(warm_start, "warm_start") and hasattr(self, "coef_")):
            return None
        coef = np.atleast_2d(self.coef_)
        if coef.shape != (models, features):
            return None
        intercept = np.ravel(getattr(self, "intercept_", 0.0))
        start = np.column_stack([coef, intercept if len(intercept) == models else np.zeros(models)])
        return np.asarray(check_array(start, dtype=np.float64, input_name="coef_ or intercept_"))

    def _values(self, X: Any) -> Vector:
        check_is_fitted(self, "coef_")
        if X is NO_ROWS:
            X = np.empty((0, self.coef_.shape[-1]))
        elif columns := self._coded_columns():
            if not frames.is_frame(X):
                X = check_array(X, dtype=object, ensure_all_finite=False)
            self._check_header(X)
            X = CodedFrame.for_prediction(X, columns)
        else:
            X = validate_data(self, X, accept_sparse=SPARSE, reset=False)
        return np.asarray(X @ self.coef_.T + self.intercept_)

    def _check_header(self, X: Any) -> None:
        """Whether `X` has the columns of the fit, by their number and their names."""
        check_is_fitted(self, "coef_")
        validate_data(self, X, reset=False, skip_check_array=True)


def is_partitioned(X: Any) -> TypeGuard["Partitioned"]:
    return hasattr(X, "released_on_error")


def _table(X: Any, targets: Any, weights: Vector, offsets: Vector | None) -> Table:
    uneven = None if weights.min() == weights.max() else weights
    if isinstance(X, CodedFrame):
        return Table(X.values, targets, uneven, X.columns, offsets)
    return Table(as_matrix(X), targets, uneven, offsets=offsets)


def _stored_values(table: Table) -> int:
    matrix = table.features
    if isinstance(matrix, list):
        return len(matrix) * len(matrix[0])
    return matrix.values.size if isinstance(matrix, Csr) else matrix.size


def default_workers(values: int) -> int:
    """None for small data, or inside a pool such as `GridSearchCV`'s, which has the cores."""
    pooled = multiprocessing.current_process().name != "MainProcess"
    return 0 if values < SMALL_VALUES or pooled or usable_cores() == 1 else usable_cores()


def split(splitter: Any, X: Any, y: Any, groups: ArrayLike | None) -> Splits:
    """A splitter of the user's own need not know of groups."""
    if is_partitioned(X):
        from degas_zmq.estimators.dask.folds import folds_of

        with X.released_on_error():
            return folds_of(splitter, X)
    X = X.frame if isinstance(X, CodedFrame) else X
    return list(splitter.split(X, y) if groups is None else splitter.split(X, y, groups))


def make_folds(splits: Splits, train_weights: Vector, test_weights: Vector) -> list[Any]:
    """Folds as weights, so that the data is not copied. An index may repeat, as in a bootstrap."""
    if splits and isinstance(splits[0], Fold):
        return splits
    rows = np.arange(len(train_weights))
    folds = [
        GivenFold(
            train=train_weights * np.bincount(rows[train], minlength=len(rows)),
            test=test_weights * np.bincount(rows[test], minlength=len(rows)),
        )
        for train, test in splits
    ]
    if not folds or not all(fold.train.any() and fold.test.any() for fold in folds):
        raise InputError("cv has no split, or one with no weight on a side; give other splits")
    return folds


def number(value: Any, name: str, most: float = np.inf) -> float:
    if not (isinstance(value, Real) and 0 <= float(value) <= most and float(value) < np.inf):
        bounds = "of 0 or more" if most == np.inf else f"from 0 to {most:g}"
        raise InputError(f"{name} is {value!r}; give a number {bounds}")
    return float(value)


def numbers(values: Any, name: str, most: float = np.inf) -> Vector:
    """One number or several."""
    items: Sequence[Any] = np.ravel(np.asarray(values, object)).tolist()
    if not items:
        raise InputError(f"{name} is empty; give at least one number")
    return np.array([number(item, name, most) for item in items])


def count(value: Any, name: str, least: int) -> int:
    if not (isinstance(value, Integral) and int(value) >= least):
        raise InputError(f"{name} is {value!r}; give a whole number of {least} or more")
    return int(value)


def switch(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} is {value!r}; give True or False")
    return bool(value)


def non_negative(values: Any, length: int, name: str, each: str, *, finite: bool = True) -> Vector:
    """A number for each of `length` things, or one for them all."""
    if isinstance(values, Mapping):
        raise InputError(f"{name} is a dict; give a list with one number for each {each}, in order")
    values = np.full(length, values) if isinstance(values, Real) else values
    vector: Vector = check_array(
        values, ensure_2d=False, dtype=np.float64, ensure_all_finite=finite, input_name=name
    )
    if vector.shape != (length,):
        raise InputError(f"{name} has shape {vector.shape}; give ({length},), one for each {each}")
    if np.isnan(vector).any():
        raise InputError(f"{name} has NaN; give 0 or more for each {each}")
    if (vector < 0).any():
        raise InputError(f"{name} has negative values; give 0 or more for each {each}")
    return vector
