"""Logistic regression. More than two classes are fitted one against the rest, or together.

The solver sees each label as its place in `classes_`. scikit-learn's `C` multiplies the sum of the
losses, and the solver has their mean, so the penalty's strength is `1 / (C·Σ weights)`.
"""

from __future__ import annotations  # or `help()` would spell out `ArrayLike` in full

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Self

import numpy as np
from msgspec.structs import replace
from numpy.typing import ArrayLike, NDArray
from sklearn.base import ClassifierMixin
from sklearn.metrics import get_scorer
from sklearn.utils.validation import check_is_fitted

from degas_zmq.engine.operator import Vector
from degas_zmq.errors import InputError
from degas_zmq.estimators import scores
from degas_zmq.estimators.base import ConstrainedModel
from degas_zmq.estimators.checks import choice, count, number, numbers, warn
from degas_zmq.estimators.docstrings import documented, with_arguments
from degas_zmq.estimators.partitions import by_partition
from degas_zmq.estimators.penalties import CrossValidated
from degas_zmq.glm.fits import Fits
from degas_zmq.launch.dask import client_for, is_collection
from degas_zmq.launch.dask.cutting import computed
from degas_zmq.model.fitted import FittedModel, likeliest
from degas_zmq.model.folds import Curve
from degas_zmq.model.spec import ModelSpec, Penalties
from degas_zmq.model.targets import Census

C_EXPONENTS = (-4, 4)  # the ends of the default grid, as powers of ten; they are scikit-learn's
SAME_SCORE = 1e-13  # scores that agree to this share differ only by the rounding of their mean


@dataclass(eq=False, repr=False, kw_only=True)
class _Classifier(ClassifierMixin, ConstrainedModel):  # type: ignore[misc]
    """A model of labels.

    Parameters
    ----------
    class_weight : dict, "balanced" or None
        What the weights of each label's samples are multiplied by, with 1 for labels that are not
        named. "balanced" gives every class the same total weight.
    multi_class : {"ovr", "multinomial"}
        How more than two classes are fitted: each against the rest, or by one softmax model.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels, sorted.
    coef_ : ndarray of shape (1, n_features) or (n_classes, n_features)
        The coefficients `w`, in the data's units. Two classes have one row, for `classes_[1]`.
    intercept_ : ndarray of shape (1,) or (n_classes,)
        The intercepts `b`, or zeros without `fit_intercept`.
    """

    class_weight: Mapping[Any, float] | str | None = None
    multi_class: str = "ovr"

    @with_arguments
    @by_partition
    def decision_function(self, X: Any) -> Vector:
        """The values of the linear model.

        Returns
        -------
        values : ndarray of shape (n_samples,) or (n_samples, n_classes)
            The log-odds of `classes_[1]`; with more classes, each one's `Xw + b`.
        """
        values, _ = self._linear(X)
        return values[:, 0] if values.shape[1] == 1 else values

    @with_arguments
    @by_partition
    def predict(self, X: Any) -> NDArray[Any]:
        """Predict the labels.

        Returns
        -------
        y : ndarray of shape (n_samples,)
            The likeliest of `classes_` for each sample.
        """
        values, _ = self._linear(X)
        labels = np.asarray(self.classes_[likeliest(values)])
        is_dropped = np.isnan(values[:, 0])  # by a loaded model's rule for missing values
        return np.where(is_dropped, np.array(None), labels) if is_dropped.any() else labels

    @with_arguments
    @by_partition
    def predict_proba(self, X: Any) -> Vector:
        """Predict each class's probability.

        Returns
        -------
        probabilities : ndarray of shape (n_samples, n_classes)
            A column for each of `classes_`. Rows sum to 1.
        """
        return np.exp(self.predict_log_proba(X))

    @with_arguments
    @by_partition
    def predict_log_proba(self, X: Any) -> Vector:
        """The logarithm of `predict_proba`, finite even where that rounds to 0.

        Returns
        -------
        logarithms : ndarray of shape (n_samples, n_classes)
            A column for each of `classes_`.
        """
        values, _ = self._linear(X)
        return self._model(named=False).log_probabilities(values)

    @with_arguments
    def score(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """The accuracy: the share of the weight whose label is predicted rightly."""
        if is_collection(X) or self._reads_by_name:
            return scores.classifier_score(self, X, y, sample_weight)
        return float(super().score(X, y, sample_weight))

    def _problem(self) -> tuple[str, dict[str, float]]:
        """Two classes always get one logistic model, as in scikit-learn."""
        if self._is_joint() and len(self.classes_) > 2:
            return "multinomial", {"classes": len(self.classes_)}
        return "logistic", {}

    def _is_joint(self) -> bool:
        return choice(self.multi_class, "multi_class", "ovr", "multinomial") == "multinomial"

    def _spec(self, penalties: Penalties, **fields: Any) -> ModelSpec:
        given: Any = self.class_weight
        if isinstance(given, Mapping):
            given = self._class_factors
        elif not (given is None or (isinstance(given, str) and given == "balanced")):
            raise InputError(f"class_weight is {given!r}; give a dict, 'balanced' or None")
        problem = "multinomial" if self._is_joint() else "logistic"
        return super()._spec(penalties, problem=problem, class_weight=given, polish=True, **fields)

    def _class_factors(self, census: Census) -> Vector:
        given, labels = self.class_weight, census.labels.tolist()
        assert isinstance(given, Mapping)
        # A fold may lack a class, so a strange key is a mistake only beside a class without one.
        if set(given) - set(labels) and (lacking := [c for c in labels if c not in given]):
            raise InputError(f"class_weight has unknown labels and lacks {lacking}; check its keys")
        return numbers([given.get(label, 1.0) for label in labels], "class_weight")

    def _adopt(self, model: FittedModel, *, by_name: bool) -> None:
        super()._adopt(model, by_name=by_name)
        self.classes_ = model.classes
        self.coef_ = np.atleast_2d(self.coef_)
        self.intercept_ = np.atleast_1d(self.intercept_)


@documented
@dataclass(eq=False, repr=False, kw_only=True)
class LogisticRegression(_Classifier):
    """Penalised logistic regression, certified by its duality gap.

    Minimises `C·Σ log(1 + exp(−y·(Xw + b))) + l1_ratio·‖w‖₁ + (1 − l1_ratio)·‖w‖² / 2`, for
    labels `y` of ±1.

    Parameters
    ----------
    C : float
        The inverse of the penalty's strength, above 0. `np.inf` fits without a penalty.
    l1_ratio : float
        The L1 penalty's share, from 0 for a squared L2 penalty alone to 1 for an L1 penalty alone.
    warm_start : bool
        Whether to start from `coef_` and `intercept_`, if they are set and have the right shape.

    Attributes
    ----------
    n_iter_ : ndarray of shape (1,)
        The stages of the class that took most.
    """

    C: float = 1.0
    l1_ratio: float = 0.0
    warm_start: bool = False

    @with_arguments
    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        y : array-like of shape (n_samples,)
            The labels, of any type, and of at least two classes.

        Returns
        -------
        self : estimator
            This estimator, fitted.
        """
        strength = 1 / _inverse_strength(self.C, "C")
        penalties = Penalties.mixed(strength, number(self.l1_ratio, "l1_ratio", 1), on_sum=True)
        spec = self._spec(penalties, start=self._start(self.warm_start))
        with self._training(X, y, sample_weight) as rows:
            solution = self._solve(rows, spec)
            self._keep(solution, 0)
        self.n_iter_ = _iterations(solution.fits)[0]
        return self


@documented
@dataclass(eq=False, repr=False, kw_only=True)
class LogisticRegressionCV(CrossValidated, _Classifier):
    """`LogisticRegression`, with `C` and `l1_ratio` chosen by cross-validation.

    The attributes have the shapes of scikit-learn's `use_legacy_attributes=False`.

    Parameters
    ----------
    Cs : int or array-like
        The values of `C` to try. A number is the length of a log-spaced list from 1e-4 to 1e4.
    l1_ratios : array-like
        The values of `l1_ratio` to try, each from 0 to 1.
    cv : int, splitter, list of splits or None
        The folds, as scikit-learn takes them. A number is that many, stratified, and None is 5.
    scoring : str, scorer or None
        The held-out measure to maximise, such as "neg_log_loss". None is the accuracy.

    Attributes
    ----------
    C_ : float
        The `C` that `cv_rule` chose by the scores, averaged over the folds. Of several that are
        best, the first.
    l1_ratio_ : float
        The `l1_ratio` that was chosen with `C_`.
    Cs_ : ndarray of shape (n_Cs,)
        The values of `C` that were tried.
    l1_ratios_ : ndarray of shape (n_l1_ratios,)
        The values of `l1_ratio` that were tried.
    scores_ : ndarray of shape (n_folds, n_l1_ratios, n_Cs)
        The held-out scores.
    coefs_paths_ : ndarray of shape (n_folds, n_l1_ratios, n_Cs, len(coef_), n_features + 1)
        Each fold's models, with the intercept last. Without `fit_intercept` it is left out.
    n_iter_ : ndarray of shape (n_folds, n_l1_ratios, n_Cs)
        For each of those models, the stages of the class that took most.
    coef_path_ : ndarray of shape (n_Cs, len(coef_), n_features)
        The coefficients of all the data at each of `Cs_`. If several `l1_ratios` were tried, they
        have a first axis for those.
    intercept_path_ : ndarray of shape (n_Cs, len(coef_))
        The intercepts that go with `coef_path_`.
    """

    Cs: int | ArrayLike = 10
    l1_ratios: ArrayLike = (0.0,)
    cv: Any = None
    scoring: Any = None

    @with_arguments
    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Fit the path on every fold and on all samples, and keep the model that scores best.

        Parameters
        ----------
        y : array-like of shape (n_samples,)
            The labels, of any type, and of at least two classes.

        Returns
        -------
        self : estimator
            This estimator, fitted.
        """
        Cs = self._grid()
        ratios = numbers(self.l1_ratios, "l1_ratios", 1.0)
        get_scorer(self.scoring)
        rule = self._rule()
        spec = self._spec(Penalties.mixed(1 / Cs, ratios, on_sum=True))
        with self._training(X, y, sample_weight, groups=groups) as rows:
            solution = self._solve(rows, replace(spec, folds=rows.folds(self.cv)))
            fits, planned = solution.fits, solution.planned
            paths = np.array([_path(fits, fold) for fold in range(1, fits.shape[0])])
            self.classes_ = planned.targets.classes
            found = rows.held_out_scores(self, paths, planned, solution.summary)
            shape = (len(paths), len(ratios), len(Cs))
            self.scores_ = np.reshape(found, shape)
            step, ratio = _best(self.scores_.mean(axis=0).T)
            if rule == "1se":
                order = np.argsort(Cs, kind="stable")  # the strongest penalty first
                step = int(order[Curve.of(-self.scores_[:, ratio, order]).choose(rule)])
            self._keep(solution, ratio * len(Cs) + step)
        self._keep_path(solution, *(shape[1:] if len(ratios) > 1 else shape[2:]), len(self.coef_))
        self.Cs_ = Cs
        self.l1_ratios_ = ratios
        paths = paths if self.fit_intercept else paths[..., :-1]
        self.coefs_paths_ = paths.reshape(*shape, *paths.shape[2:])
        self.n_iter_ = _iterations(fits)[1:].reshape(shape)
        self.C_ = float(Cs[step])
        self.l1_ratio_ = float(ratios[ratio])
        return self

    @with_arguments
    def score(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """The measure that `scoring` names, by default the accuracy."""
        if is_collection(X):
            if client_for(self.workers) is not None or scores.is_summed(self.scoring):
                return scores.classifier_score(self, X, y, sample_weight, self.scoring)
            X, y, sample_weight = computed(X, {"y": y, "sample_weight": sample_weight}, warn)
        scorer = get_scorer("accuracy" if self.scoring is None else self.scoring)
        extra = {} if sample_weight is None else {"sample_weight": sample_weight}
        check_is_fitted(self, "coef_")
        return float(scores.told_classes(scorer, self.classes_, y)(self, X, y, **extra))

    def _grid(self) -> Vector:
        if isinstance(self.Cs, Integral):
            return np.logspace(*C_EXPONENTS, count(self.Cs, "Cs", 1))
        given = np.ravel(np.asarray(self.Cs, object)).tolist() or [None]
        return np.array([_inverse_strength(C, "an entry of Cs") for C in given])

    def _candidate(self, models: Vector) -> LogisticRegression:
        """Return an estimator of one fold's `models`, with the intercepts last, for a scorer."""
        candidate = LogisticRegression(multi_class=self.multi_class)
        candidate.classes_ = self.classes_
        candidate.coef_ = models[:, :-1]
        candidate.intercept_ = models[:, -1]
        return candidate


def _inverse_strength(C: Any, name: str) -> float:
    if not (isinstance(C, int | float | np.integer | np.floating) and C > 0):
        raise InputError(f"{name} is {C!r}; give a positive number, or np.inf for no penalty")
    return float(C)


def _path(fits: Fits, fold: int) -> list[Vector]:
    """For each penalty, (models, features + 1)."""
    return [fits.coefficients(penalty, fold) for penalty in range(len(fits.l1))]


def _iterations(fits: Fits) -> NDArray[np.int32]:
    """By fold and penalty, the stages of the class that took most."""
    return np.asarray(np.maximum(fits.table("stages").max(axis=1), 1), np.int32)


def _best(scores: Vector) -> tuple[int, int]:
    """The first of the best. Accuracies often tie, and rounding must not decide between them."""
    if np.isnan(scores).all():
        raise InputError("every score is NaN; give a scoring that is defined on each fold")
    top = np.nanmax(scores)
    row, column = np.argwhere(np.isclose(scores, top, rtol=SAME_SCORE, atol=0))[0]
    return int(row), int(column)
