"""Generalised linear models: counts, amounts, and a robust loss, with offsets.

Every loss of `LOSSES` that does not classify is a family. Nothing here asks which one it has.
"""

from __future__ import annotations  # or `help()` would spell out `ArrayLike` in full

from dataclasses import dataclass, field
from typing import Any, Self

from msgspec.structs import replace
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin

from degas_zmq.engine.operator import Vector
from degas_zmq.errors import InputError
from degas_zmq.estimators.base import ConstrainedModel
from degas_zmq.estimators.checks import number, switch
from degas_zmq.estimators.docstrings import documented, with_arguments
from degas_zmq.estimators.partitions import by_partition
from degas_zmq.estimators.penalties import AlphaGrid, OneAlpha
from degas_zmq.estimators.scores import explained
from degas_zmq.estimators.solving import Solution
from degas_zmq.glm.losses import LOSSES, loss_class, make_loss
from degas_zmq.model.fitted import FittedModel
from degas_zmq.model.spec import ModelSpec, Penalties

ALIASES = {"lasso": "gaussian"}  # a loss's name as a family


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
    exposure : str or None
        The name of the column of `X` that holds each row's exposure, such as years insured. Its
        logarithm is added to `Xw + b`, and it is no feature. Unlike an `offset`, it travels with
        `X` through pipelines and searches.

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
    exposure: Any = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        if isinstance(self.family, str) and self.family in LOSSES:
            tags.target_tags.positive_only = bool(loss_class(self.family).domain)
        return tags

    @with_arguments
    def predict(self, X: Any, offset: ArrayLike | None = None, per_unit: bool = False) -> Vector:
        """Predict the mean. A model that was fitted with an `offset` needs one here.

        Parameters
        ----------
        per_unit : bool
            Whether to leave out the exposure and the offset, as for a tariff.

        Returns
        -------
        y : ndarray of shape (n_samples,)
            `X @ coef_ + intercept_ + offset`, or under a log link its exponential.
        """
        if not switch(per_unit, "per_unit"):
            self._require_offset(offset)
            return self._means(X, offset)
        if offset is not None:
            raise InputError("per_unit=True leaves out the offset; give one or the other")
        return self._unit_means(X)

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
        loss = self._model(named=False).loss
        loss = loss if loss.has_log_link else make_loss("lasso")
        return explained(self, loss, X, y, sample_weight, offset)

    def _require_offset(self, offset: ArrayLike | None) -> None:
        if offset is None and getattr(self, "has_offset_", False):
            raise InputError(
                "the model was fitted with an offset; give one, or offset=0 for none. A search or "
                "a pipeline passes it on only under scikit-learn's metadata routing, so it is "
                "simpler to keep the exposure in X and name its column in exposure="
            )

    @by_partition
    def _means(self, X: Any, offset: ArrayLike | None = None) -> Vector:
        values, _ = self._linear(X, offset)
        return self._mean(values[:, 0])

    @by_partition
    def _unit_means(self, X: Any) -> Vector:
        values, _ = self._linear(X, per_unit=True)
        return self._mean(values[:, 0])

    def _mean(self, values: Vector) -> Vector:
        return self._model(named=False).loss.mean(values)

    def _problem(self) -> tuple[str, dict[str, float]]:
        families = {ALIASES.get(n, n): n for n in LOSSES if not loss_class(n).classifies}
        if not isinstance(self.family, str) or self.family not in families:
            raise InputError(f"family is {self.family!r}; choose from {', '.join(families)}")
        name = families[self.family]
        options = {key: number(getattr(self, key), key) for key in loss_class(name).defaults}
        return name, make_loss(name, options).options

    def _spec(self, penalties: Penalties, **fields: Any) -> ModelSpec:
        problem, options = self._problem()
        return super()._spec(penalties, problem=problem, loss_options=options, **fields)

    def _adopt(self, model: FittedModel, *, by_name: bool) -> None:
        super()._adopt(model, by_name=by_name)
        self.has_offset_ = "" in model.schema.offsets.values()

    def _keep(self, solution: Solution, penalty: int) -> None:
        super()._keep(solution, penalty)
        self.objective_ = float(solution.fits.table("objective")[0, 0, penalty])
        self.n_iter_ = max(int(solution.fits.table("stages")[0, 0, penalty]), 1)


@documented
@dataclass(eq=False, repr=False, kw_only=True)
class GLM(OneAlpha, _Family):
    """A penalised generalised linear model, certified by its duality gap.

    Minimises `mean(loss(Xw + b + offset, y)) + alpha·(l1_ratio·‖w‖₁ + (1 − l1_ratio)·‖w‖² / 2)`.
    """

    alpha: float = 1.0
    l1_ratio: float = 1.0
    warm_start: bool = False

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
        spec = self._spec(self._penalties(), start=self._start(self.warm_start), polish=True)
        with self._training(X, y, sample_weight, offset, y_numeric=True) as rows:
            self._keep(self._solve(rows, spec), 0)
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
        spec = self._spec(self._penalties())
        with self._training(X, y, sample_weight, offset, y_numeric=True, groups=groups) as rows:
            solution = self._solve(rows, replace(spec, folds=rows.folds(self.cv)))
            self.deviance_path_ = self._choose(solution)
        return self
