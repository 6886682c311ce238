"""Generalised linear models: counts, amounts, and a robust loss, with offsets.

Every loss of `LOSSES` that does not classify is a family. Nothing here asks which one it has.
"""

from __future__ import annotations  # or `help()` would spell out `ArrayLike` in full

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
from msgspec.structs import replace
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.model_selection import check_cv

from degas_zmq.engine.operator import Vector
from degas_zmq.errors import InputError
from degas_zmq.estimators.base import ConstrainedModel, is_partitioned
from degas_zmq.estimators.checks import number, per_sample, sample_weights
from degas_zmq.estimators.dask import by_partition, is_collection, releases_partitions
from degas_zmq.estimators.docstrings import documented, with_arguments
from degas_zmq.estimators.penalties import AlphaGrid, OneAlpha
from degas_zmq.estimators.splits import make_folds, split
from degas_zmq.glm.fits import Fits
from degas_zmq.glm.losses import LOSSES, loss_class, make_loss
from degas_zmq.glm.losses.base import Loss
from degas_zmq.glm.plan import Plan
from degas_zmq.glm.vectors import weighted_mean

ALIASES = {"lasso": "gaussian"}  # a loss's name as a family


class _Deviances(NamedTuple):
    """Sums over some of the samples, from which their D² together with others follows."""

    model: float  # Σ weight × loss
    constant: float  # the same for their own best constant
    # One sample that stands for them all, in that it adds the same loss for any other constant.
    target: float
    weight: float


@dataclass(eq=False, repr=False, kw_only=True)
class _Family(RegressorMixin, ConstrainedModel):  # type: ignore[misc]
    """A model of numbers, with a choice of losses.

    Parameters
    ----------
    family : {"gaussian", "poisson", "gamma", "tweedie", "huber"}
        The loss: half the deviance, or Huber's. "poisson" and "tweedie" take targets of 0 or
        more, and "gamma" targets above 0; these three have a log link.
    power : float
        For "tweedie": the variance grows as the mean to this power, between 1 and 2.
    delta : float
        For "huber": errors beyond this, in the target's units, count linearly.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        The coefficients `w`, in the data's units. Those that the penalty removes are exactly 0.
    intercept_ : float
        The intercept `b`, or 0 without `fit_intercept`.
    objective_ : float
        The model's mean loss plus its penalty.
    n_iter_ : int
        The stages that the model took.
    has_offset_ : bool
        Whether `fit` had an `offset`. If so, `predict` and `score` need one.
    """

    family: str = field(default="gaussian", kw_only=False)
    power: float = 1.5
    delta: float = 1.35

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        if isinstance(self.family, str) and self.family in LOSSES:
            tags.target_tags.positive_only = bool(loss_class(self.family).domain)
        return tags

    @with_arguments
    def predict(self, X: Any, offset: ArrayLike | None = None) -> Vector:
        """Predict the mean. A model that was fitted with an `offset` needs one here.

        Returns
        -------
        y : ndarray of shape (n_samples,)
            `X @ coef_ + intercept_ + offset`, or under a log link its exponential.
        """
        self._require_offset(offset)
        return self._means(X, offset)

    @with_arguments
    def score(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> float:
        """D²: the share of the deviance explained, beyond the offset and the best constant.

        For `gaussian` and `huber` it is R².
        """
        self._require_offset(offset)
        if is_collection(X):
            from degas_zmq.estimators.dask.scores import on_partitions

            parts = on_partitions(self, X, y, sample_weight, _Family._deviances, offset=offset)
        else:
            parts = [self._deviances(X, y, sample_weight, offset)]
        model, constant, targets, weights = np.transpose(parts)
        null = constant.sum() + _least_loss(self._scoring_loss(), targets, weights)
        if not null:  # all targets are the same
            return float(model.sum() == 0)
        return float(1 - model.sum() / null)

    def _deviances(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> _Deviances:
        u = self._linear(X, offset)
        loss = self._scoring_loss()
        weights = sample_weights(sample_weight, len(u))
        offsets = per_sample(0.0 if offset is None else offset, len(u), "offset")
        values = per_sample(y, len(u), "y")
        if (accepted := loss.accepts(values)) is not None and not accepted[weights > 0].all():
            row = (~accepted & (weights > 0)).argmax()
            raise InputError(f"y[{row}] is {values[row]:g}; {loss.name} needs values {loss.domain}")
        u, values, offsets, weights = (a[weights > 0] for a in (u, values, offsets, weights))
        rest, counts = loss.absorb(values, weights, offsets)
        return _Deviances(
            model=float(weights @ loss.value(u, values)),
            constant=_least_loss(loss, rest, counts),
            target=weighted_mean(rest, counts / counts.sum()),
            weight=counts.sum(),
        )

    def _scoring_loss(self) -> Loss:
        loss = self._loss()
        return loss if loss.domain else make_loss("lasso")

    def _require_offset(self, offset: ArrayLike | None) -> None:
        if offset is None and getattr(self, "has_offset_", False):
            raise InputError("the model was fitted with an offset; give one, or offset=0 for none")

    @by_partition
    def _means(self, X: Any, offset: ArrayLike | None = None) -> Vector:
        values = self._linear(X, offset)
        return self._loss().mean(values)

    def _linear(self, X: Any, offset: ArrayLike | None) -> Vector:
        values = self._values(X)
        return values if offset is None else values + per_sample(offset, len(values), "offset")

    def _loss(self) -> Loss:
        families = {ALIASES.get(n, n): n for n in LOSSES if not loss_class(n).classifies}
        if not isinstance(self.family, str) or self.family not in families:
            raise InputError(f"family is {self.family!r}; choose from {', '.join(families)}")
        name = families[self.family]
        options = loss_class(name).defaults
        return make_loss(name, {key: number(getattr(self, key), key) for key in options})

    def _plan(self) -> Plan:
        loss = self._loss()
        return Plan(loss=loss.name, loss_options=loss.options, l1=[], l2=[])

    def _fits(self, X: Any, y: Any, weights: Vector, offset: ArrayLike | None, plan: Plan) -> Fits:
        offsets = None
        if offset is not None and not is_partitioned(X):  # partitions have taken theirs already
            offsets = per_sample(offset, len(y), "offset")
        fits = self._solve(X, np.asarray(y, np.float64)[None], weights, plan, offsets=offsets)
        self.has_offset_ = offset is not None
        return fits

    def _keep(self, fits: Fits, penalty: int) -> None:
        (model,) = fits.coefficients(penalty)
        self.coef_ = model[:-1].copy()
        self.intercept_ = float(model[-1])
        self.objective_ = float(fits.table("objective")[0, 0, penalty])
        self.gap_ = float(fits.table("gap")[0, 0, penalty])
        self.n_iter_ = max(int(fits.table("stages")[0, 0, penalty]), 1)


@documented
@dataclass(eq=False, repr=False, kw_only=True)
class GLM(OneAlpha, _Family):
    """A penalised generalised linear model, certified by its duality gap.

    Minimises `mean(loss(Xw + b + offset, y)) + alpha·(l1_ratio·‖w‖₁ + (1 − l1_ratio)·‖w‖² / 2)`.
    """

    alpha: float = 1.0
    l1_ratio: float = 1.0
    warm_start: bool = False

    @releases_partitions
    @with_arguments
    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> Self:
        """Fit the model.

        Returns
        -------
        self : estimator
            This estimator, fitted.
        """
        l1, l2 = self._penalties()
        plan = replace(self._plan(), l1=[l1], l2=[l2], polish=True)
        X, checked, weights = self._checked(X, y, sample_weight, offset, y_numeric=True)
        plan = replace(plan, start=self._warm_start(self.warm_start, 1, X.shape[1]))
        fits = self._fits(X, checked, weights, offset, plan)
        self._keep(fits, 0)
        return self


@documented
@dataclass(eq=False, repr=False, kw_only=True)
class GLMCV(AlphaGrid, _Family):
    """`GLM`, with `alpha` and `l1_ratio` chosen by cross-validation.

    Attributes
    ----------
    l1_ratio_ : float
        The `l1_ratio` that was chosen with `alpha_`.
    deviance_path_ : ndarray of shape (n_l1_ratios, n_alphas, n_folds)
        The held-out mean deviances, or for "huber" the mean losses. An axis of length 1 is left
        out.
    """

    l1_ratio: float | ArrayLike = 1.0

    @releases_partitions
    @with_arguments
    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Fit the path on every fold and on all samples, and keep the model of least error.

        Returns
        -------
        self : estimator
            This estimator, fitted.
        """
        plan = self._with_grid(self._plan())
        X, checked, weights = self._checked(X, y, sample_weight, offset, y_numeric=True)
        folds = make_folds(split(check_cv(self.cv), X, checked, groups), weights, weights)
        fits = self._fits(X, checked, weights, offset, replace(plan, folds=folds))
        best, self.deviance_path_ = self._choose(fits, plan, self._loss().score_factor)
        self._keep(fits, best)
        return self


def _least_loss(loss: Loss, y: Vector, weights: Vector) -> float:
    """Σ weight × loss(c, y) for the best constant c."""
    if not y.any():
        return 0.0
    constant = loss.best_constant(y, weights / weights.sum())
    return float(weights @ loss.value(np.full(len(y), constant), y))
