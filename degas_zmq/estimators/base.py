"""What the estimators share: checked input, one call of the solver, and the linear model.

They are dataclasses, which writes the constructors that scikit-learn asks for: keywords stored
as given, and checked only by `fit`. A `fit` opens `_training`, makes a `ModelSpec`, and calls
`_solve`. A class's docstring explains the parameters and attributes it adds; see docstrings.py.
"""

from __future__ import annotations  # or `help()` would spell out `ArrayLike` in full

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import msgspec
import numpy as np
from msgspec.structs import replace
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from degas_zmq.data.dataset import Column, Schema
from degas_zmq.data.in_memory import as_table_schema
from degas_zmq.data.tables import frames
from degas_zmq.data.values.vectors import caller_numbers
from degas_zmq.engine.operator import Vector
from degas_zmq.errors import InputError
from degas_zmq.estimators import new_rows, training
from degas_zmq.estimators.checks import count, for_estimators, number, switch, warn
from degas_zmq.estimators.partitions import NO_ROWS
from degas_zmq.estimators.solving import Solution, solve
from degas_zmq.estimators.training import TrainingRows
from degas_zmq.estimators.watching import ProgressLine
from degas_zmq.model.fitted import FittedModel
from degas_zmq.model.spec import ModelSpec, Penalties, Start
from degas_zmq.runs.keywords import reworded
from degas_zmq.runs.regression.model_file import save_model

# Parameters of one machine or one session, which a model file must not set for whoever loads it.
NOT_SAVED = ("workers", "verbose", "checkpoint")
# Each estimator's stored schema, and the same decoded. Decoding millions of levels would be most of
# a prediction's time, and scikit-learn lets `predict` add no attribute.
_SCHEMAS: WeakKeyDictionary[object, tuple[object, Schema]] = WeakKeyDictionary()
SAVED_ATTRIBUTES = ("gap_", "objective_", "alpha_", "l1_ratio_", "C_")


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
    missing : {"error", "fill"}
        What a missing value in a feature does: it is refused, or it is filled in. A number gets
        its column's weighted mean in the fit, and text the level `(missing)`.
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
    missing: str = "error"
    workers: int | str | None = None
    verbose: bool = False
    checkpoint: str | os.PathLike[str] | None = None
    random_state: Any = None

    @property
    def coef_names_(self) -> NDArray[Any]:
        """A name for each entry of `coef_`: its column's, and for a level `column=level`."""
        check_is_fitted(self, "coef_")
        return self._model().feature_names.astype(object)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a file that `dz.load` and `degas-zmq predict` read.

        Parameters
        ----------
        path : str or path
            The file's name, such as "model.npz". It is replaced only when the new one is complete.
        """
        check_is_fitted(self, "coef_")
        model = self._model()
        classes = np.array(model.classes.tolist())
        if classes.dtype.kind not in "biufU" or classes.ndim != 1:
            raise InputError("a model file holds only labels that are numbers or text; use pickle")
        own = next(kind for kind in type(self).__mro__ if kind.__module__.startswith("degas_zmq."))
        parameters = self.get_params(deep=False).items()
        attributes = vars(self).items()
        estimator = {
            "class": own.__name__,
            "parameters": {
                k: _plain(v) for k, v in parameters if k not in NOT_SAVED and _is_plain(v)
            },
            "attributes": {k: v for k, v in attributes if k in SAVED_ATTRIBUTES},
        }
        save_model(Path(path).expanduser(), replace(model, classes=classes, estimator=estimator))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.missing == "fill"
        return tags

    # Fitting

    @contextmanager
    def _training(
        self,
        X: Any,
        y: Any,
        sample_weight: Any,
        offset: Any = None,
        groups: Any = None,
        **checks: Any,
    ) -> Iterator[TrainingRows]:
        """Check and open the data. Refusals within it name parameters, and not flags."""
        with (
            reworded(for_estimators),
            training.opened(self, X, y, sample_weight, offset, groups, checks) as rows,
        ):
            yield rows

    def _spec(self, penalties: Penalties, **fields: Any) -> ModelSpec:
        """Return the spec with these fields, and with the parameters that this class declares."""
        return ModelSpec(
            penalties=penalties,
            intercept=switch(self.fit_intercept, "fit_intercept"),
            standardize=switch(self.standardize, "standardize"),
            nonnegative=switch(self.positive, "positive"),
            max_stages=count(self.max_iter, "max_iter", 1),
            factors=self.penalty_factors,
            **fields,
        )

    def _solve(self, rows: TrainingRows, spec: ModelSpec) -> Solution:
        tol = number(self.tol, "tol")
        solution = solve(self, rows, spec, tol)
        fits = solution.fits
        if not (worst := fits.table("gap").max()) <= tol:
            remedy = "raise max_iter or tol"
            if solution.stall is not None:
                remedy = f"it stopped making progress: {solution.stall}"
            warn(
                f"{type(self).__name__} did not converge: its {fits.criterion} is {worst:.1e} and "
                f"tol is {tol:.1e}; {remedy}",
                ConvergenceWarning,
            )
        return solution

    def _keep(self, solution: Solution, penalty: int) -> None:
        """Set the fitted attributes to the model of all the data at one of the penalties."""
        for name in "result_", "_columns":
            self.__dict__.pop(name, None)
        model = solution.model(penalty)
        has_levels = any(column.levels is not None for column in model.schema.columns or [])
        has_names = has_levels or hasattr(self, "feature_names_in_")
        self._adopt(model if has_names else replace(model, names=None), by_name=False)
        self.gap_ = float(solution.fits.table("gap")[0, :, penalty].max())

    def _adopt(self, model: FittedModel, *, by_name: bool) -> None:
        """Become `model`. With `by_name`, new data is read as the command reads it.

        All but the coefficients is kept as plain values, which any later version unpickles.
        """
        self.coef_ = model.coef.copy()
        self.intercept_: Any = (
            model.intercept.copy() if model.coef.ndim == 2 else float(model.intercept)
        )
        is_implied = model.names is None or model.schema.columns is not None
        self._fitted = {
            "problem": model.problem,
            "loss_options": dict(model.loss_options),
            "schema": msgspec.to_builtins(model.schema),
            "names": None if is_implied else model.feature_names.tolist(),
            "has_names": model.names is not None,
            "l1": model.l1,
            "l2": model.l2,
            "positive": list(model.positive),
            "by_name": by_name,
        }

    def _start(self, warm_start: bool) -> Any:
        """Return the spec's `start`. Call it before the data is checked, which resets the names."""
        if not (switch(warm_start, "warm_start") and hasattr(self, "coef_")):
            return None
        coef = np.atleast_2d(self.coef_)
        intercept = np.ravel(getattr(self, "intercept_", 0.0))
        intercept = intercept if len(intercept) == len(coef) else np.zeros(len(coef))
        names = self._names()

        def start(schema: Schema, targets: Any) -> Start | None:
            models = len(targets.classes) if len(targets.classes) > 2 else len(targets.models)
            if coef.ndim != 2 or len(coef) != models:
                return None
            check_array(np.column_stack([coef, intercept]), input_name="coef_ or intercept_")
            has_names = schema.columns is not None or hasattr(self, "feature_names_in_")
            is_by_name = has_names and names is not None and len(names) == coef.shape[1]
            return Start(coef, intercept, names if is_by_name else None)

        return start

    def _seed(self) -> int:
        """No `random_state` is seed 0: a fit repeats, and leaves NumPy's global state alone."""
        if self.random_state is None:
            return 0
        return int(check_random_state(self.random_state).randint(np.iinfo(np.int32).max))

    def _announce(self, text: str) -> None:
        if self.verbose:
            ProgressLine(type(self).__name__).show(text, last=True)

    # The fitted model

    def _problem(self) -> tuple[str, dict[str, float]]:
        """Return the loss that the parameters ask for, and its options."""
        return "lasso", {}

    def _schema(self) -> Schema:
        """Return how X was read. An older pickle, and a `coef_` set by hand, have less of that."""
        width = np.shape(self.coef_)[-1]
        stored = getattr(self, "_fitted", {}).get("schema")
        if stored is not None and stored["width"] == width:
            if self not in _SCHEMAS or _SCHEMAS[self][0] is not stored:
                _SCHEMAS[self] = stored, msgspec.convert(stored, Schema)
            return _SCHEMAS[self][1]
        offsets = {"offset": ""} if getattr(self, "has_offset_", False) else {}
        schema = Schema(width=width, offsets=offsets, has_nulls=True)
        if columns := [Column(name, levels) for name, levels in getattr(self, "_columns", [])]:
            return replace(schema, columns=columns, header=[column.name for column in columns])
        names = list(getattr(self, "feature_names_in_", []))
        return as_table_schema(schema, names, None) if len(names) == width else schema

    def _names(self) -> list[str] | None:
        """Return the names of the features, if the data had any."""
        kept = getattr(self, "_fitted", {})
        if not kept.get("has_names", True):
            return None
        columns = self._schema().columns or []
        return (
            kept.get("names") or [n for column in columns for n in column.feature_names()] or None
        )

    def _model(self, *, named: bool = True) -> FittedModel:
        """Return the fitted attributes as the model that all doors share."""
        check_is_fitted(self, "coef_")
        kept = getattr(self, "_fitted", {})
        problem, options = (kept["problem"], kept["loss_options"]) if kept else self._problem()
        coef = np.asarray(self.coef_, np.float64)
        coef = coef[0] if coef.shape[:-1] == (1,) else coef
        intercept = np.broadcast_to(np.squeeze(self.intercept_), coef.shape[:-1])
        return FittedModel(
            problem=problem,
            coef=coef,
            intercept=np.array(intercept, np.float64),
            classes=np.asarray(getattr(self, "classes_", [])),
            schema=self._schema(),
            l1=kept.get("l1", np.nan),
            l2=kept.get("l2", np.nan),
            names=self._names() if named else None,
            positive=kept.get("positive", []),
            loss_options=options,
        )

    @property
    def _reads_by_name(self) -> bool:
        return bool(getattr(self, "_fitted", {}).get("by_name"))

    def _linear(
        self, X: Any, offset: Any = None, *, per_unit: bool = False
    ) -> tuple[Vector, Vector | None]:
        """Return `Xw + b + offsets`, in shape (samples, models), and those offsets.

        Both are NaN for a row that the model's rule for missing values drops.
        """
        model = self._model(named=False)
        if X is NO_ROWS:
            return np.empty((0, model.intercept.size)), None
        left_out = {kind for kind, name in model.schema.offsets.items() if per_unit or not name}
        left_out |= set() if offset is None else {"offset"}
        values, offsets = [], []
        with reworded(for_estimators):
            for rows in new_rows.read(self, X, model.schema, left_out):
                own = model.values(rows)
                values.append(rows.spread(own, np.nan))
                known = np.zeros(len(own)) if rows.offsets is None else rows.offsets
                offsets.append(rows.spread(known, np.nan))
        linear, shifts = np.concatenate(values), np.concatenate(offsets)
        if offset is not None:
            given = caller_numbers(offset, len(linear), "offset")
            linear, shifts = linear + given[:, np.newaxis], shifts + given
        return linear, shifts

    def _check_header(self, X: Any) -> None:
        """Raise unless `X` has the columns of the fit, by their number and their names.

        It may lack the exposure, which a prediction per unit does not need.
        """
        check_is_fitted(self, "coef_")
        schema = self._schema()
        labels = [str(label) for label in frames.column_labels(X)]
        lacks_exposure = schema.offsets.get("exposure") and labels == [
            column.name for column in schema.columns or []
        ]
        if not (self._reads_by_name or lacks_exposure):
            validate_data(self, X, reset=False, skip_check_array=True)


@dataclass(eq=False, repr=False, kw_only=True)
class ConstrainedModel(LinearModel):
    """An estimator that also takes groups and bounds.

    Parameters
    ----------
    feature_groups : array-like of shape (n_features,), dict, "columns" or None
        A label for each feature, in order or by name, or "columns" to group the levels of each
        text column. `‖w‖₁` then becomes `Σ √size·‖w_G‖₂`, so that a group is zero as a whole or
        not at all.
    lower : float, array-like of shape (n_features,), dict or None
        Lower bounds on the coefficients, in the data's units. A dict is matched by the name of a
        feature or of its column. A coefficient that shares a group with others can have none.
    upper : float, array-like of shape (n_features,), dict or None
        Upper bounds, in the same forms as `lower`.
    """

    feature_groups: ArrayLike | str | None = None
    lower: ArrayLike | Mapping[str, float] | None = None
    upper: ArrayLike | Mapping[str, float] | None = None

    def _spec(self, penalties: Penalties, **fields: Any) -> ModelSpec:
        spec = super()._spec(penalties, **fields)
        return replace(spec, groups=self.feature_groups, lower=self.lower, upper=self.upper)


def _plain(value: Any) -> Any:
    """Return NumPy's values as Python's, and a tuple as a list."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _is_plain(value: Any) -> bool:
    """Tell whether JSON holds the value of a parameter. A splitter or a scorer is not saved."""
    value = _plain(value)
    if isinstance(value, dict):
        return all(isinstance(key, str) and _is_plain(item) for key, item in value.items())
    if isinstance(value, list):
        return all(isinstance(item, int | float | str) for item in value)
    return value is None or isinstance(value, int | float | str)
