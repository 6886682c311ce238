"""The two ways in which a regressor gets its penalty: one `alpha`, or the best of a grid.

Both follow scikit-learn: the solver's l1 is `alpha·l1_ratio`, and its l2 `alpha·(1 − l1_ratio)`.
"""

from __future__ import annotations  # or `help()` would spell out `ArrayLike` in full

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from sklearn.utils.metadata_routing import get_routing_for_object

from degas_zmq.engine.operator import Vector
from degas_zmq.errors import InputError
from degas_zmq.estimators.base import LinearModel
from degas_zmq.estimators.checks import choice, count, number, numbers
from degas_zmq.estimators.solving import Solution
from degas_zmq.glm.losses import loss_class
from degas_zmq.model.folds import Curve
from degas_zmq.model.spec import Penalties


class OneAlpha(LinearModel):
    """A subclass declares these parameters itself, which fixes their defaults and their places.

    Parameters
    ----------
    alpha : float
        The strength of the penalty, 0 or more. 0 fits without one.
    l1_ratio : float
        The L1 penalty's share of `alpha`, from 0 for ridge to 1 for the Lasso.
    warm_start : bool
        Whether to start from `coef_` and `intercept_`, if they are set and have the right shape.
    """

    def _penalties(self) -> Penalties:
        return Penalties.mixed(number(self.alpha, "alpha"), number(self.l1_ratio, "l1_ratio", 1.0))


@dataclass(eq=False, repr=False, kw_only=True)
class CrossValidated(LinearModel):
    """An estimator that fits a path of penalties on every fold, and keeps one.

    Parameters
    ----------
    cv_rule : {"min", "1se"}
        Which penalty to keep: that of the best held-out score, or the strongest whose score is
        within one standard error of the best, which gives a simpler model.
    """

    cv_rule: str = "min"

    @property
    def coef_path_(self) -> Vector:
        """The coefficients at each penalty. They are kept sparse, as a path can be large."""
        if "_path" not in vars(self):
            raise AttributeError("coef_path_ is set by fit")
        matrix, shape = self._path
        return np.asarray(matrix.toarray().reshape(*shape, matrix.shape[1]))

    def get_metadata_routing(self) -> Any:
        """Ask for `groups` if the splitter takes them, as scikit-learn's own estimators do."""
        request = super().get_metadata_routing()
        if request.fit.requests.get("groups") is None:
            splitter = get_routing_for_object(self.cv)
            is_taken = bool(splitter.consumes("split", ["groups"]))
            request.fit.add_request(param="groups", alias=is_taken)
        return request

    def _rule(self) -> str:
        return choice(self.cv_rule, "cv_rule", "min", "1se")

    def _keep_path(self, solution: Solution, *shape: int) -> None:
        """Keep the whole data's models, whose penalties and classes have this shape."""
        path = solution.fits.sparse_path()
        entries = path["values"], path["indices"], path["indptr"]
        self._path = scipy.sparse.csr_matrix(entries, tuple(path["shape"])), shape
        self.intercept_path_ = path["intercept"].reshape(shape)


@dataclass(eq=False, repr=False, kw_only=True)
class AlphaGrid(CrossValidated):
    """A subclass declares `l1_ratio`, as a parameter or as a constant.

    Parameters
    ----------
    eps : float
        The path's smallest `alpha` as a share of its largest, where `alphas` is a number.
    alphas : int or array-like
        The values of `alpha` to try. A number is the length of a log-spaced path, from the
        smallest `alpha` that gives `w = 0` down to `eps` times that.
    cv : int, splitter, list of splits or None
        The folds, as scikit-learn takes them. A number is that many, unshuffled, and None is 5.
    l1_ratio : float or array-like
        The L1 penalty's share of `alpha`, from 0 to 1. Each value of a list is tried, with a path
        of its own. 0 needs a list of `alphas`.

    Attributes
    ----------
    alpha_ : float
        The `alpha` that `cv_rule` chose by the held-out errors, averaged over the folds.
    alphas_ : ndarray of shape (n_alphas,) or (n_l1_ratios, n_alphas)
        The values that were tried, falling. It has rows if each `l1_ratio` had its own.
    coef_path_ : ndarray of shape (n_alphas, n_features) or (n_l1_ratios, n_alphas, n_features)
        The coefficients of all the data at each of `alphas_`. It has three axes if several values
        of `l1_ratio` were tried.
    intercept_path_ : ndarray of shape (n_alphas,) or (n_l1_ratios, n_alphas)
        The intercepts that go with `coef_path_`.
    """

    eps: float = 1e-3
    alphas: int | ArrayLike = 100
    cv: Any = None

    def _ratios(self) -> Vector:
        return numbers(self.l1_ratio, "l1_ratio", 1.0)

    def _penalties(self) -> Penalties:
        """Return one falling path for each `l1_ratio`, end to end."""
        ratios = self._ratios()
        self._rule()
        if not isinstance(self.alphas, Integral):
            return Penalties.mixed(self._given_alphas(), ratios)
        if not ratios.all():
            raise InputError("with l1_ratio=0 no alpha gives w = 0; give a list of alphas")
        if not number(self.eps, "eps", 1.0):
            raise InputError("eps is 0; give a positive number, such as 1e-3")
        shares = np.geomspace(1.0, self.eps, count(self.alphas, "alphas", 1))
        return Penalties(
            l1=np.tile(shares, len(ratios)).tolist(),
            l2=[0.0] * (len(ratios) * len(shares)),
            relative=True,
            l2_per_l1=np.repeat(1 / ratios - 1, len(shares)).tolist(),
        )

    def _choose(self, solution: Solution) -> Vector:
        """Keep the model that `cv_rule` chooses, and return all held-out errors.

        They have the shape (ratios, alphas, folds), less any axis of length 1.
        """
        fits, plan, ratios = solution.fits, solution.planned.plan, self._ratios()
        scores = fits.table("score")[1:, 0].reshape(len(plan.folds), len(ratios), -1)
        errors = loss_class(plan.loss).score_factor * scores
        ratio = int(errors.mean(axis=0).min(axis=1).argmin())
        step = Curve.of(errors[:, ratio]).choose(self._rule()) or 0
        if plan.relative:
            alphas = (fits.l1 + fits.l2).reshape(len(ratios), -1)
        else:
            alphas = np.tile(self._given_alphas(), (len(ratios), 1))
        self._keep(solution, ratio * alphas.shape[1] + step)
        self._keep_path(solution, *(alphas.shape if len(ratios) > 1 else alphas.shape[1:]))
        self.alpha_ = float(alphas[ratio, step])
        self.alphas_ = alphas if plan.relative and len(ratios) > 1 else alphas[0]
        if "l1_ratio" in self.get_params(deep=False):
            self.l1_ratio_ = float(ratios[ratio])
        return np.squeeze(errors.transpose(1, 2, 0))

    def _given_alphas(self) -> Vector:
        return np.sort(numbers(self.alphas, "alphas"))[::-1]
