"""Logistic regression. More than two classes are fitted one against the rest, or together.

The solver sees each label as its place in `classes_`. scikit-learn's `C` multiplies the sum of the
losses, and the solver has their mean, so the penalty's strength is `1 / (C·Σ weights)`.
"""

from __future__ import annotations  # or `help()` would spell out `ArrayLike` in full

import copy
import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any, Self

import numpy as np
from msgspec.structs import replace
from numpy.typing import ArrayLike, NDArray
from sklearn.base import ClassifierMixin
from sklearn.metrics import get_scorer
from sklearn.model_selection import check_cv
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from degas_zmq.engine.operator import Vector
from degas_zmq.errors import InputError
from degas_zmq.estimators.base import ConstrainedModel, is_partitioned
from degas_zmq.estimators.checks import count, number, numbers
from degas_zmq.estimators.dask import by_partition, client_of, is_collection, releases_partitions
from degas_zmq.estimators.docstrings import documented, with_arguments
from degas_zmq.estimators.splits import make_folds, split
from degas_zmq.glm.fits import Fits
from degas_zmq.glm.plan import Plan, Target
from degas_zmq.runs.regression.labels import balanced
from degas_zmq.runs.regression.prediction import likeliest, log_probabilities

Codes = NDArray[np.int64]  # places in `classes_`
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
        values = self._values(X)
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
        codes = likeliest(self._values(X))
        return np.asarray(self.classes_[codes])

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
        return log_probabilities(self._values(X), joint=self._is_joint())

    def _is_joint(self) -> bool:
        """Two classes always get one logistic model, as in scikit-learn."""
        if self.multi_class not in ("ovr", "multinomial"):
            raise InputError(f"multi_class is {self.multi_class!r}; give 'ovr' or 'multinomial'")
        return self.multi_class == "multinomial" and len(self.classes_) > 2

    @with_arguments
    def score(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """The accuracy: the share of the weight whose label is predicted rightly."""
        if not is_collection(X):
            return float(super().score(X, y, sample_weight))
        from degas_zmq.estimators.dask.scores import classifier_score

        return classifier_score(self, X, y, sample_weight)

    def _encode(self, y: Any) -> Codes:
        if y.dtype.kind in "biuf":  # two classes are told apart without sorting the rows
            ends = np.unique([y.min(), y.max()])
            is_second = y != ends[0]
            if not (is_second & (y != ends[-1])).any():
                check_classification_targets(ends)
                self.classes_ = ends
                return np.asarray(is_second, np.int64)
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        return np.asarray(codes, np.int64)

    def _plan(self, codes: Codes, weights: Vector, Cs: Vector, ratios: Vector) -> Plan:
        """Every C for each ratio, end to end."""
        heaviest = codes[weights.argmax()]
        if not ((codes != heaviest) & (weights > 0)).any():
            raise InputError(
                f"all weighted samples are of one class, {self.classes_[heaviest]}; "
                "give samples of at least 2 classes"
            )
        strengths = 1 / (Cs * weights.sum())
        classes = len(self.classes_)
        modelled = range(classes) if classes > 2 else [1]
        each = [Target(positive=(float(code),)) for code in modelled]
        return Plan(
            loss="multinomial" if self._is_joint() else "logistic",
            loss_options={"classes": classes},
            targets=[Target()] if self._is_joint() else each,
            l1=np.outer(ratios, strengths).ravel().tolist(),
            l2=np.outer(1 - ratios, strengths).ravel().tolist(),
        )

    def _by_class(self, codes: Codes, weights: Vector) -> Vector:
        """`weights` times what `class_weight` gives their classes."""
        given = self.class_weight
        labels = self.classes_.tolist()
        if given is None:
            return weights
        if isinstance(given, str) and given == "balanced":
            return balanced(codes, weights)
        if not isinstance(given, Mapping):
            raise InputError(f"class_weight is {given!r}; give a dict, 'balanced' or None")
        # A fold may lack a class, so a strange key is a mistake only beside a class without one.
        if set(given) - set(labels) and (lacking := [c for c in labels if c not in given]):
            raise InputError(f"class_weight has unknown labels and lacks {lacking}; check its keys")
        factors = numbers([given.get(label, 1.0) for label in labels], "class_weight")
        return weights * factors[codes]

    def _keep(self, fits: Fits, penalty: int) -> None:
        models = fits.coefficients(penalty)
        self.coef_ = models[:, :-1].copy()
        self.intercept_ = models[:, -1].copy()
        self.gap_ = float(fits.table("gap")[0, :, penalty].max())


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

    @releases_partitions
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
        Cs = np.array([_inverse_strength(self.C, "C")])
        ratio = number(self.l1_ratio, "l1_ratio", 1)
        X, labels, weights = self._checked(X, y, sample_weight)
        codes = self._encode(labels)
        weights = self._by_class(codes, weights)
        plan = self._plan(codes, weights, Cs, np.array([ratio]))
        rows = len(self.classes_) if len(self.classes_) > 2 else 1
        start = self._warm_start(self.warm_start, rows, X.shape[1])
        fits = self._solve(X, codes[None], weights, replace(plan, start=start, polish=True))
        self._keep(fits, 0)
        self.n_iter_ = _iterations(fits)[0]
        return self


@documented
@dataclass(eq=False, repr=False, kw_only=True)
class LogisticRegressionCV(_Classifier):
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
        The `C` with the best score, averaged over the folds. Of several, the first.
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
    """

    Cs: int | ArrayLike = 10
    l1_ratios: ArrayLike = (0.0,)
    cv: Any = None
    scoring: Any = None

    @releases_partitions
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
        scorer = get_scorer(self.scoring)
        X, labels, weights = self._checked(X, y, sample_weight)
        codes = self._encode(labels)
        fitted = self._by_class(codes, weights)
        plan = self._plan(codes, fitted, Cs, ratios)
        splits = split(check_cv(self.cv, labels, classifier=True), X, labels, groups)
        folds = _scaled(make_folds(splits, fitted, weights), X, fitted)
        fits = self._solve(X, codes[None], fitted, replace(plan, folds=folds, polish=True))
        paths = np.array([_path(fits, 1 + fold) for fold in range(len(splits))])
        if is_partitioned(X):
            from degas_zmq.estimators.dask.scores import held_out_scores

            logs = partial(log_probabilities, joint=self._is_joint())
            scores = held_out_scores(X, folds, paths, self.scoring, logs)
        else:
            rows = X.tocsr() if hasattr(X, "tocsr") else X
            scores = [
                self._scores(scorer, path, rows[test], labels[test], weights[test])
                for path, (_, test) in zip(paths, splits, strict=True)
            ]
        shape = (len(splits), len(ratios), len(Cs))
        self.Cs_ = Cs
        self.l1_ratios_ = ratios
        self.scores_ = np.reshape(scores, shape)
        paths = paths if self.fit_intercept else paths[..., :-1]
        self.coefs_paths_ = paths.reshape(*shape, *paths.shape[2:])
        self.n_iter_ = _iterations(fits)[1:].reshape(shape)
        best_C, best_ratio = _best(self.scores_.mean(axis=0).T)
        self.C_ = float(Cs[best_C])
        self.l1_ratio_ = float(ratios[best_ratio])
        self._keep(fits, best_ratio * len(Cs) + best_C)
        return self

    @with_arguments
    def score(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """The measure that `scoring` names, by default the accuracy."""
        if is_collection(X):
            from degas_zmq.estimators.dask import scores

            if client_of(self) is not None or scores.is_summed(self.scoring):
                return scores.classifier_score(self, X, y, sample_weight, self.scoring)
            y = np.asarray(y)
            sample_weight = None if sample_weight is None else np.asarray(sample_weight)
        scorer = get_scorer("accuracy" if self.scoring is None else self.scoring)
        extra = {} if sample_weight is None else {"sample_weight": sample_weight}
        check_is_fitted(self, "coef_")
        return float(_told_classes(scorer, self.classes_, y)(self, X, y, **extra))

    def _grid(self) -> Vector:
        if isinstance(self.Cs, Integral):
            return np.logspace(*C_EXPONENTS, count(self.Cs, "Cs", 1))
        given = np.ravel(np.asarray(self.Cs, object)).tolist() or [None]
        return np.array([_inverse_strength(C, "an entry of Cs") for C in given])

    def _scores(self, scorer: Any, path: Vector, X: Any, y: Any, weights: Vector) -> list[float]:
        """Each model of one fold's `path` on that fold's held-out samples."""
        if scorer is None:
            guesses = (self.classes_[likeliest(X @ m[:, :-1].T + m[:, -1])] for m in path)
            return [float(np.average(guess == y, weights=weights)) for guess in guesses]
        parameters = inspect.signature(scorer).parameters
        weighted = "sample_weight" in parameters and np.ptp(weights) > 0
        extra = {"sample_weight": weights} if weighted else {}
        scorer = _told_classes(scorer, self.classes_, y)
        model = LogisticRegression(multi_class=self.multi_class)
        model.classes_ = self.classes_
        scores = []
        for models in path:
            model.coef_ = models[:, :-1]
            model.intercept_ = models[:, -1]
            scores.append(float(scorer(model, X, y, **extra)))
        return scores


def _scaled(folds: list[Any], X: Any, weights: Vector) -> list[Any]:
    """`C` is the same on a fold, so the penalty on its mean loss grows as its weight falls."""
    trained = X.train_weights(weights) if is_partitioned(X) else [f.train.sum() for f in folds]
    total = weights.sum()
    return [
        replace(fold, penalty_scale=total / own) for fold, own in zip(folds, trained, strict=True)
    ]


def _told_classes(scorer: Any, classes: NDArray[Any], y: Any) -> Any:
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
