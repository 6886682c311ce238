"""Least squares with an L1 or an elastic-net penalty.

Parameters and fitted attributes have scikit-learn's meanings and shapes, but for `tol`.
"""

from __future__ import annotations  # or `help()` would spell out `ArrayLike` in full

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import scipy.sparse
from msgspec.structs import replace
from numpy.typing import ArrayLike
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.model_selection import check_cv

from degas_zmq.engine.operator import Vector
from degas_zmq.errors import InputError
from degas_zmq.estimators.base import LinearModel
from degas_zmq.estimators.dask import by_partition, is_collection, releases_partitions
from degas_zmq.estimators.docstrings import documented, with_arguments
from degas_zmq.estimators.penalties import AlphaGrid, OneAlpha
from degas_zmq.estimators.splits import make_folds, split
from degas_zmq.glm.fits import Fits
from degas_zmq.glm.losses import loss_class
from degas_zmq.glm.plan import Plan, Target


class _Regressor(RegressorMixin, LinearModel):  # type: ignore[misc]
    """A least-squares model.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
        The coefficients `w`, in the data's units. Those that the penalty removes are exactly 0.
    sparse_coef_ : sparse matrix of shape (n_targets, n_features)
        `coef_` as a CSR matrix.
    intercept_ : float or ndarray of shape (n_targets,)
        The intercept `b`, or 0 without `fit_intercept`.
    dual_gap_ : float or ndarray of shape (n_targets,)
        The duality gap in the objective's units: the objective is within this of the optimum.
    n_iter_ : int or list of int
        The stages that each target's model took.
    """

    @with_arguments
    @by_partition
    def predict(self, X: Any) -> Vector:
        """Predict the targets.

        Returns
        -------
        y : ndarray of shape (n_samples,) or (n_samples, n_targets)
            `X @ coef_.T + intercept_`.
        """
        return self._values(X)

    @with_arguments
    def score(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """R², the share of the variance that is explained."""
        if not is_collection(X):
            return float(super().score(X, y, sample_weight))
        from degas_zmq.estimators.dask.scores import r_squared

        return r_squared(self, X, y, sample_weight)

    @property
    def sparse_coef_(self) -> Any:
        """`coef_` as a CSR matrix."""
        return scipy.sparse.csr_matrix(np.atleast_2d(self.coef_))

    def _keep(self, fits: Fits, penalty: int, y: Vector, weights: Vector) -> None:
        """Set the fitted attributes, with an axis of targets only if there are several."""
        models = fits.coefficients(penalty)
        Y = y.reshape(len(y), -1)
        centre = np.average(Y, axis=0, weights=weights) if self.fit_intercept else 0.0
        null_objectives = np.average((Y - centre) ** 2, axis=0, weights=weights) / 2
        gaps = fits.table("gap")[0, :, penalty]
        stages = fits.table("stages")[0, :, penalty]
        which = 0 if len(models) == 1 else slice(None)
        self.coef_ = models[which, :-1].copy()
        self.intercept_ = float(models[0, -1]) if y.ndim == 1 else models[:, -1].copy()
        self.gap_ = float(gaps.max())
        self.dual_gap_ = (gaps * null_objectives)[which]
        self.n_iter_ = np.maximum(stages, 1).astype(int)[which].tolist()


@dataclass(eq=False, repr=False, kw_only=True)
class _OnePenalty(MultiOutputMixin, OneAlpha, _Regressor):  # type: ignore[misc]
    alpha: float = field(default=1.0, kw_only=False)
    warm_start: bool = False

    @releases_partitions
    @with_arguments
    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            The targets. Each column gets a model of its own.

        Returns
        -------
        self : estimator
            This estimator, fitted.
        """
        l1, l2 = self._penalties()
        X, checked, weights = self._checked(X, y, sample_weight, multi_output=True, y_numeric=True)
        if scipy.sparse.issparse(checked):
            raise InputError("y is sparse; give y.toarray()")
        values = np.asarray(checked, np.float64)
        targets = values.reshape(len(values), -1).T
        plan = Plan(
            loss="lasso",
            targets=[Target(column) for column in range(len(targets))],
            l1=[l1],
            l2=[l2],
            start=self._warm_start(self.warm_start, len(targets), X.shape[1]),
            polish=True,
        )
        fits = self._solve(X, targets, weights, plan)
        self._keep(fits, 0, values, weights)
        return self


@dataclass(eq=False, repr=False, kw_only=True)
class _ChosenPenalty(AlphaGrid, _Regressor):
    """Least squares, cross-validated.

    Attributes
    ----------
    mse_path_ : ndarray of shape (n_l1_ratios, n_alphas, n_folds)
        The held-out mean squared errors. An axis of length 1 is left out.
    """

    @releases_partitions
    @with_arguments
    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Fit the path on every fold and on all samples, and keep the model of least error.

        Returns
        -------
        self : estimator
            This estimator, fitted.
        """
        plan = self._with_grid(Plan(loss="lasso", l1=[], l2=[]))
        X, checked, weights = self._checked(X, y, sample_weight, y_numeric=True)
        values = np.asarray(checked, np.float64)
        folds = make_folds(split(check_cv(self.cv), X, values, groups), weights, weights)
        fits = self._solve(X, values[None], weights, replace(plan, folds=folds))
        best, self.mse_path_ = self._choose(fits, plan, loss_class("lasso").score_factor)
        self._keep(fits, best, values, weights)
        return self


@documented
@dataclass(eq=False, repr=False, kw_only=True)
class Lasso(_OnePenalty):
    """Least squares with an L1 penalty, certified by its duality gap.

    Minimises `‖y − Xw − b‖² / 2N + alpha·‖w‖₁` over `N` samples.
    """

    l1_ratio = 1.0


@documented
@dataclass(eq=False, repr=False, kw_only=True)
class ElasticNet(_OnePenalty):
    """Least squares with an L1 and a squared L2 penalty, certified by its duality gap.

    Minimises `‖y − Xw − b‖² / 2N + alpha·(l1_ratio·‖w‖₁ + (1 − l1_ratio)·‖w‖² / 2)`.
    """

    l1_ratio: float = 0.5


@documented
@dataclass(eq=False, repr=False, kw_only=True)
class LassoCV(_ChosenPenalty):
    """`Lasso`, with `alpha` chosen by cross-validation."""

    l1_ratio = 1.0


@documented
@dataclass(eq=False, repr=False, kw_only=True)
class ElasticNetCV(_ChosenPenalty):
    """`ElasticNet`, with `alpha` and `l1_ratio` chosen by cross-validation.

    Attributes
    ----------
    l1_ratio_ : float
        The `l1_ratio` that was chosen with `alpha_`.
    """

    l1_ratio: float | ArrayLike = 0.5
