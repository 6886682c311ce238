"""The two ways in which a regressor gets its penalty: one `alpha`, or the best of a grid.

Both follow scikit-learn: the solver's l1 is `alpha·l1_ratio`, and its l2 `alpha·(1 − l1_ratio)`.
"""

from __future__ import annotations  # or `help()` would spell out `ArrayLike` in full

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from msgspec.structs import replace
from numpy.typing import ArrayLike

from degas_zmq.engine.operator import Vector
from degas_zmq.errors import InputError
from degas_zmq.estimators.base import LinearModel
from degas_zmq.estimators.checks import count, number, numbers
from degas_zmq.glm.fits import Fits
from degas_zmq.glm.plan import Plan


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

    def _penalties(self) -> tuple[float, float]:
        """l1 and l2."""
        alpha = number(self.alpha, "alpha")
        ratio = number(self.l1_ratio, "l1_ratio", 1.0)
        return alpha * ratio, alpha * (1 - ratio)


@dataclass(eq=False, repr=False, kw_only=True)
class AlphaGrid(LinearModel):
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
        The `alpha` with the least held-out error, averaged over the folds.
    alphas_ : ndarray of shape (n_alphas,) or (n_l1_ratios, n_alphas)
        The values that were tried, falling. It has rows if each `l1_ratio` had its own.
    """

    eps: float = 1e-3
    alphas: int | ArrayLike = 100
    cv: Any = None

    def _ratios(self) -> Vector:
        return numbers(self.l1_ratio, "l1_ratio", 1.0)

    def _with_grid(self, plan: Plan) -> Plan:
        """`plan` with one falling path for each `l1_ratio`, end to end."""
        ratios = self._ratios()
        if not isinstance(self.alphas, Integral):
            l1 = np.outer(ratios, self._given_alphas()).ravel()
            l2 = np.outer(1 - ratios, self._given_alphas()).ravel()
            return replace(plan, l1=l1.tolist(), l2=l2.tolist())
        if not ratios.all():
            raise InputError("with l1_ratio=0 no alpha gives w = 0; give a list of alphas")
        if not number(self.eps, "eps", 1.0):
            raise InputError("eps is 0; give a positive number, such as 1e-3")
        shares = np.geomspace(1.0, self.eps, count(self.alphas, "alphas", 1))
        return replace(
            plan,
            l1=np.tile(shares, len(ratios)).tolist(),
            l2=[0.0] * (len(ratios) * len(shares)),
            relative=True,
            l2_per_l1=np.repeat(1 / ratios - 1, len(shares)).tolist(),
        )

    def _choose(self, fits: Fits, plan: Plan, factor: float) -> tuple[int, Vector]:
        """Sets the attributes. Returns the best penalty's place in the plan, and all errors.

        An error is `factor` times a held-out mean loss. They have the shape (ratios, alphas,
        folds), less any axis of length 1.
        """
        ratios = self._ratios()
        errors = factor * fits.table("score")[1:, 0].T  # (penalties, folds)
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
