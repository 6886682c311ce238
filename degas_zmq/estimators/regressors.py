"""Least squares with an L1 or an elastic-net penalty."""

from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, Self

import numpy as np
import scipy.sparse
from msgspec.structs import replace
from numpy.typing import ArrayLike
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.model_selection import check_cv

from degas_zmq.engine.operator import Vector
from degas_zmq.errors import InputError
from degas_zmq.estimators.base import LinearModel, count, make_folds, number, numbers, split
from degas_zmq.estimators.dask import by_partition, is_collection
from degas_zmq.glm.fits import Fits
from degas_zmq.glm.plan import Plan, Target


class _Regressor(RegressorMixin, LinearModel):  # type: ignore[misc]
    @by_partition
    def predict(self, X: Any) -> Vector:
        """`X @ coef_.T + intercept_`."""
        return self._values(X)

    def score(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """R², the share of the variance that is explained."""
        if not is_collection(X):
            return float(super().score(X, y, sample_weight))
        from degas_zmq.estimators.dask.scores import r_squared

        return r_squared(self, X, y, sample_weight)

    @property
    def sparse_coef_(self) -> Any:
        return scipy.sparse.csr_matrix(np.atleast_2d(self.coef_))

    def _keep(self, fits: Fits, penalty: int, y: Vector, weights: Vector) -> None:
        """Set the fitted attributes, with an axis of targets only if there are several."""
        models, Y = fits.coefficients(penalty), y.reshape(len(y), -1)
        centre = np.average(Y, axis=0, weights=weights) if self.fit_intercept else 0.0
        null_objectives = np.average((Y - centre) ** 2, axis=0, weights=weights) / 2
        gaps, stages = (fits.table(name)[0, :, penalty] for name in ("gap", "stages"))
        which = 0 if len(models) == 1 else slice(None)
        self.coef_ = models[which, :-1].copy()
        self.intercept_ = float(models[0, -1]) if y.ndim == 1 else models[:, -1].copy()
        self.gap_ = float(gaps.max())
        self.dual_gap_ = (gaps * null_objectives)[which]
        self.n_iter_ = np.maximum(stages, 1).astype(int)[which].tolist()


@dataclass(eq=False, repr=False, kw_only=True)
class _OnePenalty(MultiOutputMixin, _Regressor):  # type: ignore[misc]
    alpha: float = field(default=1.0, kw_only=False)
    warm_start: bool = False

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """`X` is an array, a sparse matrix or a data frame. Each column of `y` gets a model."""
        alpha, ratio = number(self.alpha, "alpha"), number(self.l1_ratio, "l1_ratio", 1.0)
        X, checked, weights = self._checked(X, y, sample_weight, multi_output=True, y_numeric=True)
        if scipy.sparse.issparse(checked):
            raise InputError("y is sparse; give y.toarray()")
        values = np.asarray(checked, np.float64)
        targets = values.reshape(len(values), -1).T
        plan = Plan(
            loss="lasso",
            targets=[Target(column) for column in range(len(targets))],
            l1=[alpha * ratio],
            l2=[alpha * (1 - ratio)],
            start=self._earlier(self.warm_start, len(targets), X.shape[1]),
            polish=True,
        )
        self._keep(self._solve(X, targets, weights, plan), 0, values, weights)
        return self


@dataclass(eq=False, repr=False, kw_only=True)
class AlphaGrid(LinearModel):
    """The penalties that cross-validation tries, and its choice among them."""

    eps: float = 1e-3
    alphas: int | ArrayLike = 100
    cv: Any = None

    def _choose(self, fits: Fits, plan: Plan, ratios: Vector, factor: float) -> tuple[int, Vector]:
        """Sets the attributes. Returns the best penalty, and `factor` times all held-out losses."""
        errors = factor * fits.table("score")[1:, 0].T
        best = int(errors.mean(axis=1).argmin())
        if plan.relative:
            alphas = (fits.l1 + fits.l2).reshape(len(ratios), -1)
        else:
            alphas = np.tile(self._given_alphas(), (len(ratios), 1))
        self.alpha_ = float(alphas.flat[best])
        self.alphas_ = alphas if plan.relative and len(ratios) > 1 else alphas[0]
        if "l1_ratio" in self.get_params(deep=False):
            self.l1_ratio_ = float(ratios[best // alphas.shape[1]])
        return best, np.squeeze(errors.reshape(*alphas.shape, -1))

    def _given_alphas(self) -> Vector:
        return np.sort(numbers(self.alphas, "alphas"))[::-1]

    def _with_grid(self, plan: Plan, ratios: Vector) -> Plan:
        """One falling path for each of the column `ratios`, end to end."""
        if not isinstance(self.alphas, Integral):
            l1, l2 = (share * self._given_alphas() for share in (ratios, 1 - ratios))
            return replace(plan, l1=l1.ravel().tolist(), l2=l2.ravel().tolist())
        if not ratios.all():
            raise InputError("with l1_ratio=0 no alpha gives w = 0; give a list of alphas")
        if not number(self.eps, "eps", 1.0):
            raise InputError("eps is 0; give a positive number, such as 1e-3")
        shares = np.geomspace(1.0, self.eps, count(self.alphas, "alphas", 1))
        l1, per_l1 = (a.ravel().tolist() for a in np.broadcast_arrays(shares, 1 / ratios - 1))
        return replace(plan, l1=l1, l2=[0.0] * len(l1), relative=True, l2_per_l1=per_l1)


@dataclass(eq=False, repr=False, kw_only=True)
class _ChosenPenalty(AlphaGrid, _Regressor):
    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Fit the path on every fold and on all samples, and keep the model of least error.

        `groups` goes to a `cv` that splits by group, such as `GroupKFold`.
        """
        ratios = numbers(self.l1_ratio, "l1_ratio", 1.0)
        X, checked, weights = self._checked(X, y, sample_weight, y_numeric=True)
        values = np.asarray(checked, np.float64)
        folds = make_folds(split(check_cv(self.cv), X, values, groups), weights, weights)
        plan = Plan(loss="lasso", l1=[], l2=[], folds=folds)
        plan = self._with_grid(plan, ratios[:, None])
        fits = self._solve(X, values[None], weights, plan)
        best, self.mse_path_ = self._choose(fits, plan, ratios, 2.0)
        self._keep(fits, best, values, weights)
        return self


@dataclass(eq=False, repr=False, kw_only=True)
class Lasso(_OnePenalty):
    """Minimises `‖y − Xw − b‖² / 2N + alpha·‖w‖₁`.

    Sets `coef_`, `intercept_`, `gap_`, `dual_gap_` and `n_iter_`.
    """

    l1_ratio = 1.0


@dataclass(eq=False, repr=False, kw_only=True)
class ElasticNet(_OnePenalty):
    """Minimises `‖y − Xw − b‖² / 2N + alpha·(l1_ratio·‖w‖₁ + (1 − l1_ratio)·‖w‖² / 2)`.

    Sets `coef_`, `intercept_`, `gap_`, `dual_gap_` and `n_iter_`.
    """

    l1_ratio: float = 0.5


@dataclass(eq=False, repr=False, kw_only=True)
class LassoCV(_ChosenPenalty):
    """`Lasso`, with `alpha` chosen by cross-validation.

    `alphas` is a list, or the length of a path from the smallest `alpha` that gives `w = 0` down to
    `eps` times that. `cv` is a number of folds, a splitter or a list of splits. Also sets `alpha_`,
    `alphas_` and `mse_path_`.
    """

    l1_ratio = 1.0


@dataclass(eq=False, repr=False, kw_only=True)
class ElasticNetCV(_ChosenPenalty):
    """`ElasticNet`, with `alpha` chosen as by `LassoCV`, and `l1_ratio` too if it is a list.

    Also sets `alpha_`, `l1_ratio_`, `alphas_` and `mse_path_`.
    """

    l1_ratio: float | ArrayLike = 0.5
