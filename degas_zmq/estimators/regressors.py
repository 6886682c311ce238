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

from degas_zmq.engine.operator import Vector
from degas_zmq.estimators.base import LinearModel
from degas_zmq.estimators.docstrings import documented, with_arguments
from degas_zmq.estimators.partitions import by_partition
from degas_zmq.estimators.penalties import AlphaGrid, OneAlpha
from degas_zmq.estimators.scores import explained
from degas_zmq.estimators.solving import Solution
from degas_zmq.glm.losses import make_loss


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
        values, _ = self._linear(X)
        return values if np.ndim(self.coef_) == 2 else values[:, 0]

    @with_arguments
    def score(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """R², the share of the variance that is explained."""
        return explained(self, make_loss("lasso"), X, y, sample_weight)

    @property
    def sparse_coef_(self) -> Any:
        """`coef_` as a CSR matrix."""
        return scipy.sparse.csr_matrix(np.atleast_2d(self.coef_))

    def _keep(self, solution: Solution, penalty: int) -> None:
        """Set the fitted attributes, with an axis of targets only if there are several."""
        super()._keep(solution, penalty)
        fits = solution.fits
        assert fits.nulls is not None
        which = 0 if fits.shape[1] == 1 else slice(None)
        if solution.rows.target_shape:
            self.intercept_ = np.atleast_1d(self.intercept_)
        self.dual_gap_ = (fits.table("gap")[0, :, penalty] * fits.nulls)[which]
        self.n_iter_ = (
            np.maximum(fits.table("stages")[0, :, penalty], 1).astype(int)[which].tolist()
        )


@dataclass(eq=False, repr=False, kw_only=True)
class _OnePenalty(MultiOutputMixin, OneAlpha, _Regressor):  # type: ignore[misc]
    alpha: float = field(default=1.0, kw_only=False)
    warm_start: bool = False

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
        start = self._start(self.warm_start)
        spec = self._spec(self._penalties(), problem="lasso", start=start, polish=True)
        with self._training(X, y, sample_weight, multi_output=True, y_numeric=True) as rows:
            self._keep(self._solve(rows, spec), 0)
        return self


@dataclass(eq=False, repr=False, kw_only=True)
class _ChosenPenalty(AlphaGrid, _Regressor):
    """Least squares, cross-validated.

    Attributes
    ----------
    mse_path_ : ndarray of shape (n_l1_ratios, n_alphas, n_folds)
        The held-out mean squared errors. An axis of length 1 is left out.
    """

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
        spec = self._spec(self._penalties(), problem="lasso")
        with self._training(X, y, sample_weight, y_numeric=True, groups=groups) as rows:
            solution = self._solve(rows, replace(spec, folds=rows.folds(self.cv)))
            self.mse_path_ = self._choose(solution)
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
