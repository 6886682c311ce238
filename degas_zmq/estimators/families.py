"""Generalised linear models: counts, amounts, and a robust loss, with offsets."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from msgspec.structs import replace
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.model_selection import check_cv
from sklearn.utils import check_array

from degas_zmq.engine.operator import Vector
from degas_zmq.errors import InputError
from degas_zmq.estimators.base import (
    is_partitioned,
    make_folds,
    non_negative,
    number,
    numbers,
    split,
)
from degas_zmq.estimators.constraints import ConstrainedModel
from degas_zmq.estimators.dask import by_partition, is_collection
from degas_zmq.estimators.regressors import AlphaGrid
from degas_zmq.glm.fits import Fits
from degas_zmq.glm.objective.losses import LOSSES, loss_class, make_loss
from degas_zmq.glm.objective.losses.base import Loss
from degas_zmq.glm.plan import Plan
from degas_zmq.glm.vectors import weighted_mean

ALIASES = {"lasso": "gaussian"}  # a loss's name as a family


@dataclass(eq=False, repr=False, kw_only=True)
class _Family(RegressorMixin, ConstrainedModel):  # type: ignore[misc]
    family: str = field(default="gaussian", kw_only=False)
    power: float = 1.5
    delta: float = 1.35

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        if isinstance(self.family, str) and self.family in LOSSES:
            tags.target_tags.positive_only = bool(loss_class(self.family).domain)
        return tags

    def predict(self, X: Any, offset: ArrayLike | None = None) -> Vector:
        """The mean. A model that was fitted with an `offset` needs one here."""
        self._require(offset)
        return self._means(X, offset)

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
        self._require(offset)
        if is_collection(X):
            from degas_zmq.estimators.dask.scores import on_partitions

            parts = on_partitions(self, X, y, sample_weight, _Family._deviances, offset=offset)
        else:
            parts = [self._deviances(X, y, sample_weight, offset)]
        own, within, means, masses = np.transpose(parts)
        null = within.sum() + _spread(self._scoring_loss(), means, masses)
        return float(1 - own.sum() / null if null else own.sum() == 0)

    def _deviances(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> list[float]:
        """The model's loss, and the best constant's; and one target and its weight for them all."""
        u, loss = self._linear(X, offset), self._scoring_loss()
        given = 1.0 if sample_weight is None else sample_weight
        weights = non_negative(given, len(u), "sample_weight", "sample")
        if not weights.any():
            raise InputError("sample_weight is zero for every sample; give some a non-zero weight")
        offsets = _per_sample(0.0 if offset is None else offset, len(u), "offset")
        values = _per_sample(y, len(u), "y")
        if (accepted := loss.accepts(values)) is not None and not accepted[weights > 0].all():
            row = (~accepted & (weights > 0)).argmax()
            raise InputError(f"y[{row}] is {values[row]:g}; {loss.name} needs values {loss.domain}")
        u, values, offsets, weights = (a[weights > 0] for a in (u, values, offsets, weights))
        rest, counts = loss.absorb(values, weights, offsets)
        mean = weighted_mean(rest, counts / counts.sum())
        return [
            float(weights @ loss.value(u, values)),
            _spread(loss, rest, counts),
            mean,
            counts.sum(),
        ]

    def _scoring_loss(self) -> Loss:
        loss = self._loss()
        return loss if loss.domain else make_loss("lasso")

    def _require(self, offset: ArrayLike | None) -> None:
        if offset is None and getattr(self, "has_offset_", False):
            raise InputError("the model was fitted with an offset; give one, or offset=0 for none")

    @by_partition
    def _means(self, X: Any, offset: ArrayLike | None = None) -> Vector:
        values = self._linear(X, offset)
        return self._loss().mean(values)

    def _linear(self, X: Any, offset: ArrayLike | None) -> Vector:
        values = self._values(X)
        return values if offset is None else values + _per_sample(offset, len(values), "offset")

    def _loss(self) -> Loss:
        families = {ALIASES.get(n, n): n for n in LOSSES if not loss_class(n).classifies}
        if not isinstance(self.family, str) or self.family not in families:
            raise InputError(f"family is {self.family!r}; choose from {', '.join(families)}")
        name = families[self.family]
        return make_loss(name, {o: number(getattr(self, o), o) for o in loss_class(name).defaults})

    def _plan(self) -> Plan:
        loss = self._loss()
        return Plan(loss=loss.name, loss_options=loss.options, l1=[], l2=[])

    def _fits(self, X: Any, y: Any, weights: Vector, offset: ArrayLike | None, plan: Plan) -> Fits:
        offsets = (
            None if offset is None or is_partitioned(X) else _per_sample(offset, len(y), "offset")
        )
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


@dataclass(eq=False, repr=False, kw_only=True)
class GLM(_Family):
    """Minimises `mean(loss) + alpha·(l1_ratio·‖w‖₁ + (1 − l1_ratio)·‖w‖² / 2)`.

    `family` is "gaussian", "poisson", "gamma" or "tweedie", whose loss is half the deviance, or
    "huber". Poisson, gamma and Tweedie models have a log link. `power` is Tweedie's, between 1 and
    2. `delta` is where Huber's loss turns linear, in the target's units.

    `feature_groups` is a label for each feature, or "columns" for the levels of each categorical
    column; `‖w‖₁` then becomes `Σ √size·‖w_G‖₂`. `lower` and `upper` bound the coefficients: one
    number, one for each feature, or a dict by name. The other parameters are `ElasticNet`'s.

    Sets `coef_`, `intercept_`, `objective_`, `gap_`, `n_iter_` and `has_offset_`.
    """

    alpha: float = 1.0
    l1_ratio: float = 1.0
    warm_start: bool = False

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> Self:
        """`offset` is added to `Xw + b`. For an exposure, give its logarithm."""
        alpha, ratio = number(self.alpha, "alpha"), number(self.l1_ratio, "l1_ratio", 1.0)
        plan = replace(self._plan(), l1=[alpha * ratio], l2=[alpha * (1 - ratio)], polish=True)
        X, checked, weights = self._checked(X, y, sample_weight, offset, y_numeric=True)
        plan = replace(plan, start=self._earlier(self.warm_start, 1, X.shape[1]))
        self._keep(self._fits(X, checked, weights, offset, plan), 0)
        return self


@dataclass(eq=False, repr=False, kw_only=True)
class GLMCV(AlphaGrid, _Family):
    """`GLM`, with `alpha` chosen by the held-out deviance, and `l1_ratio` too if it is a list.

    `alphas`, `eps` and `cv` are `LassoCV`'s. Also sets `alpha_`, `l1_ratio_`, `alphas_` and
    `deviance_path_`, which has the shape of `ElasticNetCV`'s `mse_path_`. For "huber" it holds the
    mean loss.
    """

    l1_ratio: float | ArrayLike = 1.0

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """`groups` goes to a `cv` that splits by group, such as `GroupKFold`."""
        ratios = numbers(self.l1_ratio, "l1_ratio", 1.0)
        plan = self._with_grid(self._plan(), ratios[:, None])
        X, checked, weights = self._checked(X, y, sample_weight, offset, y_numeric=True)
        folds = make_folds(split(check_cv(self.cv), X, checked, groups), weights, weights)
        fits = self._fits(X, checked, weights, offset, replace(plan, folds=folds))
        best, self.deviance_path_ = self._choose(fits, plan, ratios, self._loss().score_factor)
        self._keep(fits, best)
        return self


def _spread(loss: Loss, y: Vector, weights: Vector) -> float:
    """The total loss of the best constant."""
    if not y.any():
        return 0.0
    constant = loss.best_constant(y, weights / weights.sum())
    return float(weights @ loss.value(np.full(len(y), constant), y))


def _per_sample(values: Any, length: int, name: str) -> Vector:
    """A finite number for each sample, or one for them all."""
    values = np.full(length, values) if np.isscalar(values) else values
    vector: Vector = check_array(
        values, ensure_2d=False, dtype=np.float64, ensure_all_finite=False, input_name=name
    )
    if vector.shape not in ((length,), (length, 1)):
        raise InputError(f"{name} has shape {vector.shape}; give ({length},), one for each sample")
    vector = vector.ravel()
    if not (finite := np.isfinite(vector)).all():
        cause = ", as from an exposure that is not positive" if name == "offset" else ""
        row = finite.argmin()
        raise InputError(f"{name}[{row}] is {vector[row]}{cause}; correct it, or remove the sample")
    return vector
