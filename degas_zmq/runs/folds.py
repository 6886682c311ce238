"""Cross-validation: dealing the samples into folds, and choosing a penalty from their errors."""

import numpy as np
from msgspec import Struct

from degas_zmq.api.regression import shuffled
from degas_zmq.engine.operator import Vector
from degas_zmq.errors import InputError
from degas_zmq.glm.fits import Fits
from degas_zmq.glm.plan import Fold, Plan
from degas_zmq.runs.labels import Targets, spelled


def make_folds(targets: Targets, weights: Vector | None, count: int, seed: int) -> list[Fold]:
    """Deals the shuffled samples class by class, so that every fold gets its share of each."""
    codes = targets.codes
    weights = np.ones(len(codes)) if weights is None else weights
    order = shuffled(len(codes), seed)
    order = order[weights[order] > 0]
    order = order[np.argsort(codes[order], kind="stable")]
    if count > len(order):
        raise InputError(f"--cv {count} has more folds than the {len(order)} samples; give fewer")
    sizes = np.bincount(codes[order])
    if sizes.min() < 2:
        label = spelled(targets.classes.tolist()[sizes.argmin()])
        raise InputError(f"class {label} has one sample, too few for --cv; remove it, or add more")
    fold = np.full(len(codes), -1)
    fold[order] = np.arange(len(order)) % count
    return [Fold(train=weights * (fold != k), test=weights * (fold == k)) for k in range(count)]


class Curve(Struct, frozen=True):
    """Held-out errors along the path. NaN where a fold's model has not converged."""

    measure: str
    errors: Vector  # (folds, penalties)
    mean: Vector
    standard_error: Vector

    @classmethod
    def of(cls, fits: Fits, plan: Plan, tol: float) -> "Curve":
        """Folds count by their weight, so that the mean is that over all held-out samples."""
        scores = np.where(fits.table("gap") <= tol, fits.table("score"), np.nan)[1:].mean(axis=1)
        squared = plan.loss == "lasso"
        errors = 2 * scores if squared else scores
        shares = [fold.test.sum() for fold in plan.folds]
        mean = np.average(errors, axis=0, weights=shares)
        variance = np.average((errors - mean) ** 2, axis=0, weights=shares)
        measure = "mean squared error" if squared else "log loss"
        return cls(measure, errors, mean, np.sqrt(variance / (len(shares) - 1)))

    def choose(self, rule: str | None) -> int | None:
        """An index of the path, whose penalties fall; None if no penalty has every fold."""
        if np.isnan(self.mean).all():
            return None
        least = int(np.nanargmin(self.mean))
        if rule != "1se":
            return least
        return int(np.argmax(self.mean <= self.mean[least] + self.standard_error[least]))
