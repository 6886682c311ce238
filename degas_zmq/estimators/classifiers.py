"""Logistic regression. More than two classes are fitted one against the rest, or together."""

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
from degas_zmq.estimators.base import (
    count,
    is_partitioned,
    make_folds,
    number,
    numbers,
    split,
)
from degas_zmq.estimators.constraints import ConstrainedModel
from degas_zmq.estimators.dask import by_partition, client_of, is_collection
from degas_zmq.glm.fits import Fits
from degas_zmq.glm.plan import Plan, Target
from degas_zmq.runs.regression.labels import balanced
from degas_zmq.runs.regression.prediction import likeliest, log_probabilities

Codes = NDArray[np.int64]  # places in `classes_`


@dataclass(eq=False, repr=False, kw_only=True)
class _Classifier(ClassifierMixin, ConstrainedModel):  # type: ignore[misc]
    class_weight: Mapping[Any, float] | str | None = None
    multi_class: str = "ovr"

    @by_partition
    def decision_function(self, X: Any) -> Vector:
        """The log-odds of `classes_[1]`; with more classes, each one's linear model."""
        values = self._values(X)
        return values[:, 0] if values.shape[1] == 1 else values

    @by_partition
    def predict(self, X: Any) -> NDArray[Any]:
        """The likeliest label."""
        codes = likeliest(self._values(X))
        return np.asarray(self.classes_[codes])

    @by_partition
    def predict_proba(self, X: Any) -> Vector:
        """A column for each of `classes_`. Rows sum to 1."""
        return np.exp(self.predict_log_proba(X))

    @by_partition
    def predict_log_proba(self, X: Any) -> Vector:
        """The logarithm of `predict_proba`, finite even where that rounds to 0."""
        return log_probabilities(self._values(X), joint=self._is_joint())

    def _is_joint(self) -> bool:
        """Two classes always get one logistic model, as in scikit-learn."""
        if self.multi_class not in ("ovr", "multinomial"):
            raise InputError(f"multi_class is {self.multi_class!r}; give 'ovr' or 'multinomial'")
        return self.multi_class == "multinomial" and len(self.classes_) > 2

    def score(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """The accuracy."""
        if not is_collection(X):
            return float(super().score(X, y, sample_weight))
        from degas_zmq.estimators.dask.scores import classifier_score

        return classifier_score(self, X, y, sample_weight)

    def _encode(self, y: Any) -> Codes:
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        return np.asarray(codes, np.int64)

    def _plan(self, codes: Codes, weights: Vector, Cs: Vector, ratios: Vector) -> Plan:
        """Every C for each ratio. `C` multiplies the losses' sum; the solver has their mean."""
        if np.count_nonzero(totals := np.bincount(codes, weights)) < 2:
            raise InputError(
                f"all weighted samples are of one class, {self.classes_[totals.argmax()]}; "
                "give samples of at least 2 classes"
            )
        strengths, classes = 1 / (Cs * weights.sum()), len(self.classes_)
        each = [Target(positive=(float(k),)) for k in range(classes == 2, classes)]
        return Plan(
            loss="multinomial" if self._is_joint() else "logistic",
            loss_options={"classes": classes},
            targets=[Target()] if self._is_joint() else each,
            l1=np.outer(ratios, strengths).ravel().tolist(),
            l2=np.outer(1 - ratios, strengths).ravel().tolist(),
        )

    def _by_class(self, codes: Codes, weights: Vector) -> Vector:
        given, labels = self.class_weight, self.classes_.tolist()
        if given is None:
            return weights
        if isinstance(given, str) and given == "balanced":
            return balanced(codes, weights)
        if not isinstance(given, Mapping):
            raise InputError(f"class_weight is {given!r}; give a dict, 'balanced' or None")
        # A fold may lack a class, so a strange key is a mistake only beside a class without one.
        if set(given) - set(labels) and (lacking := [c for c in labels if c not in given]):
            raise InputError(f"class_weight has unknown labels and lacks {lacking}; check its keys")
        return weights * numbers([given.get(label, 1.0) for label in labels], "class_weight")[codes]

    def _keep(self, fits: Fits, penalty: int, fold: int = 0) -> None:
        models = fits.coefficients(penalty, fold)
        self.coef_, self.intercept_ = models[:, :-1].copy(), models[:, -1].copy()
        self.gap_ = float(fits.table("gap")[fold, :, penalty].max())


@dataclass(eq=False, repr=False, kw_only=True)
class LogisticRegression(_Classifier):
    """Minimises `C·Σ log(1 + exp(−y·(Xw + b))) + l1_ratio·‖w‖₁ + (1 − l1_ratio)·‖w‖² / 2`.

    `C=np.inf` has no penalty. More than two classes are fitted one against the rest, or with
    `multi_class="multinomial"` by one softmax model. `feature_groups`, `lower` and `upper` are
    `GLM`'s. Sets `classes_`, `coef_`, `intercept_`, `gap_` and `n_iter_`.
    """

    C: float = 1.0
    l1_ratio: float = 0.0
    warm_start: bool = False

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """`X` is an array, a sparse matrix or a data frame; `y` has labels of any kind."""
        Cs, ratio = np.array([_inverse_strength(self.C, "C")]), number(self.l1_ratio, "l1_ratio", 1)
        X, labels, weights = self._checked(X, y, sample_weight)
        codes = self._encode(labels)
        weights = self._by_class(codes, weights)
        plan = self._plan(codes, weights, Cs, np.array([ratio]))
        rows = len(self.classes_) if len(self.classes_) > 2 else 1
        start = self._earlier(self.warm_start, rows, X.shape[1])
        fits = self._solve(X, codes[None], weights, replace(plan, start=start, polish=True))
        self._keep(fits, 0)
        self.n_iter_ = _iterations(fits)[0]
        return self


@dataclass(eq=False, repr=False, kw_only=True)
class LogisticRegressionCV(_Classifier):
    """`LogisticRegression`, with `C` and `l1_ratio` chosen by cross-validation.

    `Cs` is a list, or the length of a log-spaced one from 1e-4 to 1e4. `cv` is a number of
    stratified folds, a splitter or a list of splits. `scoring` is a scorer or its name; the default
    is accuracy. Also sets `C_`, `l1_ratio_`, `Cs_`, `l1_ratios_`, `scores_` and `coefs_paths_`, in
    the shapes of scikit-learn's `use_legacy_attributes=False`.
    """

    Cs: int | ArrayLike = 10
    l1_ratios: ArrayLike = (0.0,)
    cv: Any = None
    scoring: Any = None

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Fit the path on every fold and on all samples, and keep the model that scores best.

        `groups` goes to a `cv` that splits by group, such as `GroupKFold`.
        """
        Cs, ratios = self._grid(), numbers(self.l1_ratios, "l1_ratios", 1.0)
        scorer = get_scorer(self.scoring)
        X, labels, weights = self._checked(X, y, sample_weight)
        codes = self._encode(labels)
        fitted = self._by_class(codes, weights)
        plan = self._plan(codes, fitted, Cs, ratios)
        splits = split(check_cv(self.cv, labels, classifier=True), X, labels, groups)
        total, folds = fitted.sum(), make_folds(splits, fitted, weights)
        trained = X.train_weights(fitted) if is_partitioned(X) else [f.train.sum() for f in folds]
        folds = [replace(f, penalty_scale=total / t) for f, t in zip(folds, trained, strict=True)]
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
        self.Cs_, self.l1_ratios_, self.scores_ = Cs, ratios, np.reshape(scores, shape)
        paths = paths if self.fit_intercept else paths[..., :-1]
        self.coefs_paths_ = paths.reshape(*shape, *paths.shape[2:])
        self.n_iter_ = _iterations(fits)[1:].reshape(shape)
        c, r = _best(self.scores_.mean(axis=0).T)
        self.C_, self.l1_ratio_ = float(Cs[c]), float(ratios[r])
        self._keep(fits, r * len(Cs) + c)
        return self

    def score(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """The measure that `scoring` names."""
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
            return np.logspace(-4, 4, count(self.Cs, "Cs", 1))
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
        model, scores = LogisticRegression(multi_class=self.multi_class), []
        model.classes_, scorer = self.classes_, _told_classes(scorer, self.classes_, y)
        for models in path:
            model.coef_, model.intercept_ = models[:, :-1], models[:, -1]
            scores.append(float(scorer(model, X, y, **extra)))
        return scores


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
    return [fits.coefficients(penalty, fold) for penalty in range(len(fits.l1))]


def _iterations(fits: Fits) -> NDArray[np.int32]:
    """By fold and penalty, the stages of the class that took most."""
    return np.asarray(np.maximum(fits.table("stages").max(axis=1), 1), np.int32)


def _best(scores: Vector) -> tuple[int, int]:
    """The first of the best. Accuracies often tie, and rounding must not decide between them."""
    if np.isnan(scores).all():
        raise InputError("every score is NaN; give a scoring that is defined on each fold")
    top = np.nanmax(scores)
    row, column = np.argwhere(np.isclose(scores, top, rtol=1e-13, atol=0))[0]
    return int(row), int(column)
