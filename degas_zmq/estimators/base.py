"""What the estimators share: checked input, one call of the solver, and the linear model.

They are dataclasses, which writes the constructors that scikit-learn asks for: keywords stored
as given, and checked only by `fit`.
"""

import multiprocessing
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
from msgspec.structs import replace
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from degas_zmq.api.regression import Table, fit_plan
from degas_zmq.data.arrays import as_matrix
from degas_zmq.data.dataset import Csr, Matrix
from degas_zmq.data.names import listing
from degas_zmq.engine.operator import Vector
from degas_zmq.engine.settings import Settings
from degas_zmq.errors import InputError
from degas_zmq.glm.fits import Fits
from degas_zmq.glm.plan import GivenFold, Plan
from degas_zmq.resources import usable_cores

SMALL_VALUES = 20_000_000  # with fewer stored values, starting workers costs more than they save
SPARSE = ("csr", "csc", "coo")
Splits = list[tuple[Any, Any]]


@dataclass(eq=False, repr=False, kw_only=True)
class LinearModel(BaseEstimator):  # type: ignore[misc]
    fit_intercept: bool = True
    positive: bool = False
    standardize: bool = False
    penalty_factors: ArrayLike | Mapping[str, float] | None = None
    tol: float = 1e-6
    max_iter: int = 1000
    workers: int | None = None
    random_state: Any = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _checked(
        self, X: Any, y: Any, sample_weight: Any, **checks: Any
    ) -> tuple[Any, Any, Vector]:
        """The data, in its own type unless that is not numeric, and a weight for each sample."""
        X, y = validate_data(self, X, y, accept_sparse=SPARSE, **checks)
        if sample_weight is None:
            return X, y, np.ones(len(y))
        weights = non_negative(sample_weight, len(y), "sample_weight", "sample")
        if not weights.any():
            raise InputError("sample_weight is zero for every sample; give some a non-zero weight")
        return X, y, weights

    def _solve(
        self, X: Any, targets: Any, weights: Vector, plan: Plan, offsets: Vector | None = None
    ) -> Fits:
        """Carry out `plan` with the parameters that all estimators have. `targets` has rows."""
        matrix, factors = as_matrix(X), self.penalty_factors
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
        workers = default_workers(matrix) if self.workers is None else self.workers
        table = Table(matrix, targets, None if weights.min() == weights.max() else weights, offsets)
        # A stall is reported below, as scikit-learn's users expect.
        fits, _ = fit_plan(table, plan, settings, count(workers, "workers", 0), "without progress")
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

    def _factors(self, given: Any, width: int) -> Vector:
        """A dict is matched by name, with 1 for the rest. Anything else is taken in order."""
        names = list(getattr(self, "feature_names_in_", []))
        if isinstance(given, Mapping):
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
        factors = non_negative(given, width, "penalty_factors", "feature", finite=False)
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
        X = validate_data(self, X, accept_sparse=SPARSE, reset=False)
        return np.asarray(X @ self.coef_.T + self.intercept_)


def default_workers(matrix: Matrix) -> int:
    """None for small data, or inside a pool such as `GridSearchCV`'s, which has the cores."""
    values = matrix.values.size if isinstance(matrix, Csr) else matrix.size
    pooled = multiprocessing.current_process().name != "MainProcess"
    return 0 if values < SMALL_VALUES or pooled or usable_cores() == 1 else usable_cores()


def split(splitter: Any, X: Any, y: Any, groups: ArrayLike | None) -> Splits:
    """A splitter of the user's own need not know of groups."""
    return list(splitter.split(X, y) if groups is None else splitter.split(X, y, groups))


def make_folds(splits: Splits, train_weights: Vector, test_weights: Vector) -> list[GivenFold]:
    """Folds as weights, so that the data is not copied. An index may repeat, as in a bootstrap."""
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
