"""What the estimators share: checked input, one call of the solver, and the linear model.

They are dataclasses, which writes the constructors that scikit-learn asks for: keywords stored
as given, and checked only by `fit`. A `fit` calls `_checked`, makes a `Plan`, and calls `_solve`.
A class's docstring explains the parameters and attributes that it adds; see docstrings.py.
"""

from __future__ import annotations  # or `help()` would spell out `ArrayLike` in full

import multiprocessing
import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeGuard

import numpy as np
from msgspec.structs import replace
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import check_consistent_length, check_is_fitted, validate_data

from degas_zmq.api.regression import fit_plan
from degas_zmq.data.dataset import Column, Csr
from degas_zmq.data.memory import frames
from degas_zmq.data.values.arrays import as_matrix
from degas_zmq.engine.operator import Vector
from degas_zmq.engine.settings import Settings
from degas_zmq.estimators.by_feature import FeatureNames, bounds, feature_groups, penalty_factors
from degas_zmq.estimators.checks import count, number, sample_weights, switch, warn
from degas_zmq.estimators.dask import NO_ROWS, is_collection
from degas_zmq.estimators.frames import CodedFrame
from degas_zmq.glm.fits import Fits
from degas_zmq.glm.plan import Plan
from degas_zmq.launch.dask import wants_dask
from degas_zmq.launch.regression import Source, Table
from degas_zmq.resources import usable_cores

if TYPE_CHECKING:
    from degas_zmq.estimators.dask.partitioned import Partitioned
    from degas_zmq.estimators.watching import Watcher

VALUES_PER_THREAD = 250_000  # stored values; with fewer, waking a thread costs more than it saves
MOST_THREADS = 8  # more would mostly wait for the interpreter's lock
LARGE_VALUES = 200_000_000  # with so many, starting processes costs less than further cores save
SPARSE = ("csr", "csc", "coo")  # taken as they are; scikit-learn converts the others
STALL_WARNING = "without progress"  # the solver's words; a ConvergenceWarning takes their place


@dataclass(eq=False, repr=False, kw_only=True)
class LinearModel(BaseEstimator):  # type: ignore[misc]
    """What every estimator has.

    Parameters
    ----------
    fit_intercept : bool
        Whether to fit the intercept `b`, which is never penalised or bounded.
    positive : bool
        Whether to allow no negative coefficient.
    standardize : bool
        Whether to penalise each feature as if it had unit variance. `coef_` keeps the data's
        units, and sparse data stays sparse.
    penalty_factors : array-like, dict or None
        What each feature's penalties are multiplied by: 0 frees it, and `np.inf` leaves it out.
        A list or a Series is taken in order, by feature or by column. A dict is matched by name,
        with 1 for the rest. A text column stands for all its levels.
    tol : float
        The relative duality gap at which to stop. The objective is then above the optimum by at
        most `tol` times that of the model without features. A `ConvergenceWarning` says if it was
        not reached.
    max_iter : int
        The most stages for one model. A stage is one outer iteration, which ends in a duality gap.
    categorical : list or None
        The names of a frame's columns to one-hot encode whatever they hold. Text columns are
        encoded without being named.
    workers : int, "dask" or None
        The number of worker processes on this machine. 0 fits in the calling process, and "dask"
        on the current Dask client's cluster. None uses all cores that the data can keep busy:
        by threads, or beyond 8 cores and 200 million stored values by processes. It uses one
        within another pool's process, such as `GridSearchCV`'s.
    verbose : bool
        Whether to show the models done, the gap and the workers while fitting.
    checkpoint : str, path or None
        A folder in which a fit saves its models as it goes. The same call then resumes from them.
        Other data or parameters get another subfolder, and nothing is deleted.
    random_state : int, RandomState or None
        Seeds the shuffling of the samples and the choice of blocks. None is a fixed seed.

    Attributes
    ----------
    coef_names_ : ndarray of shape (n_features,)
        A name for each feature: its column's, such as `x0`, or for a level `column=level`.
    gap_ : float
        The relative duality gap that the model has reached; of several models, the largest.
    n_features_in_ : int
        The number of columns of `X`, before text columns are encoded.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        The names of the columns of `X`. It is set only if all of them are strings.
    """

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
            # Converting X shows whether it is finite, often without a pass of its own.
            X, y = validate_data(
                self, X, y, accept_sparse=SPARSE, ensure_all_finite=False, **checks
            )
        weights = sample_weights(sample_weight, len(y))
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
        """Carry out `plan` on what `_checked` gave. `targets` is (targets, samples)."""
        features = FeatureNames(X.shape[1], self._feature_names(), self._coded_columns())
        plan = self._with_parameters(plan, features)
        settings = Settings(tol=number(self.tol, "tol"), seed=self._seed())
        with ExitStack() as stack:
            source: Source
            if is_partitioned(X):
                source = X
                values = X.summary.entries
                plan = replace(plan, class_weights=X.class_weights(weights))
            else:
                source = _table(X, targets, weights, offsets)
                values = _stored_values(source)
            workers, threads = (
                (self.workers, 1) if self.workers is not None else default_workers(values)
            )
            if not wants_dask(workers):
                workers = count(workers, "workers", 0)
            watcher = self._watcher(stack)
            fits, _ = fit_plan(source, plan, settings, workers, STALL_WARNING, watcher, threads)
        for text in [] if watcher is None else watcher.warnings:
            warn(text, RuntimeWarning)
        self._warn_unless_converged(fits, settings.tol)
        return fits

    def _with_parameters(self, plan: Plan, features: FeatureNames) -> Plan:
        """`plan`, with the parameters that this class declares."""
        return replace(
            plan,
            intercept=switch(self.fit_intercept, "fit_intercept"),
            standardize=switch(self.standardize, "standardize"),
            nonnegative=switch(self.positive, "positive"),
            max_stages=count(self.max_iter, "max_iter", 1),
            factors=penalty_factors(self.penalty_factors, features),
        )

    def _warn_unless_converged(self, fits: Fits, tol: float) -> None:
        worst = fits.table("gap").max()
        if worst <= tol:
            return
        stalled = fits.table("stages").max() < self.max_iter
        remedy = "it stopped making progress, so raise" if stalled else "raise max_iter or"
        warn(
            f"{type(self).__name__} did not converge: its {fits.criterion} is {worst:.1e} and "
            f"tol is {tol:.1e}; {remedy} tol",
            ConvergenceWarning,
        )

    def _watcher(self, stack: ExitStack) -> Watcher | None:
        if not count(self.verbose, "verbose", 0) and self.checkpoint is None:
            return None
        from degas_zmq.estimators.watching import Watcher, checkpoint_folder

        folder = checkpoint_folder(self.checkpoint)
        return stack.enter_context(Watcher(type(self).__name__, bool(self.verbose), folder))

    def _seed(self) -> int:
        """No `random_state` is seed 0: a fit repeats, and leaves NumPy's global state alone."""
        if self.random_state is None:
            return 0
        return int(check_random_state(self.random_state).randint(np.iinfo(np.int32).max))

    def _warm_start(self, warm_start: bool, models: int, features: int) -> Vector | None:
        """`coef_` and `intercept_` as (models, features + 1), if wanted and of that shape."""
        if not (switch(warm_start, "warm_start") and hasattr(self, "coef_")):
            return None
        coef = np.atleast_2d(self.coef_)
        if coef.shape != (models, features):
            return None
        intercept = np.ravel(getattr(self, "intercept_", 0.0))
        if len(intercept) != models:
            intercept = np.zeros(models)
        start = np.column_stack([coef, intercept])
        return np.asarray(check_array(start, dtype=np.float64, input_name="coef_ or intercept_"))

    def _values(self, X: Any) -> Vector:
        """Xw + b: (samples,), or (samples, models) if `coef_` has rows."""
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
        """Raises unless `X` has the columns of the fit, by their number and their names."""
        check_is_fitted(self, "coef_")
        validate_data(self, X, reset=False, skip_check_array=True)


@dataclass(eq=False, repr=False, kw_only=True)
class ConstrainedModel(LinearModel):
    """An estimator that also takes groups and bounds.

    Parameters
    ----------
    feature_groups : array-like of shape (n_features,), "columns" or None
        A label for each feature, or "columns" to group the levels of each text column. `‖w‖₁`
        then becomes `Σ √size·‖w_G‖₂`, so that a group is zero as a whole or not at all.
    lower : float, array-like of shape (n_features,), dict or None
        Lower bounds on the coefficients, in the data's units. A dict is matched by the name of a
        feature or of its column. A coefficient that shares a group with others can have none.
    upper : float, array-like of shape (n_features,), dict or None
        Upper bounds, in the same forms as `lower`.
    """

    feature_groups: ArrayLike | str | None = None
    lower: ArrayLike | Mapping[str, float] | None = None
    upper: ArrayLike | Mapping[str, float] | None = None

    def _with_parameters(self, plan: Plan, features: FeatureNames) -> Plan:
        return replace(
            super()._with_parameters(plan, features),
            groups=feature_groups(self.feature_groups, features),
            lower=bounds(self.lower, "lower", -np.inf, features),
            upper=bounds(self.upper, "upper", np.inf, features),
            names=features.names or None,
        )


def is_partitioned(X: Any) -> TypeGuard[Partitioned]:
    return hasattr(X, "target_summaries")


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


def default_workers(values: int) -> tuple[int, int]:
    """The number of worker processes, and if that is 0, of threads.

    Inside a pool such as `GridSearchCV`'s, the cores are taken.
    """
    pooled = multiprocessing.current_process().name != "MainProcess"
    cores = 1 if pooled else usable_cores()
    if cores > MOST_THREADS and values >= LARGE_VALUES:
        return cores, 1
    return 0, max(min(cores, MOST_THREADS, values // VALUES_PER_THREAD), 1)
