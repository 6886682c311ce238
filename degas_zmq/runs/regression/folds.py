"""Cross-validation: dealing the samples into folds, and choosing a penalty from their errors."""

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from degas_zmq.engine.operator import Vector
from degas_zmq.engine.program import Context, Steps
from degas_zmq.errors import InputError
from degas_zmq.glm.fits import Fits
from degas_zmq.glm.matrix.labels import FoldTotals, Labels
from degas_zmq.glm.matrix.shards import Data
from degas_zmq.glm.matrix.weighting import WeightingSetup
from degas_zmq.glm.plan import DealtFold, Fold, HashedFold
from degas_zmq.glm.tasks import sweep, total
from degas_zmq.glm.vectors import Indices, mixed
from degas_zmq.runs.config import Config
from degas_zmq.runs.regression.labels import spelled
from degas_zmq.runs.regression.planning import Planned
from degas_zmq.runs.regression.targets import Targets

RARE_ROWS = 20  # more samples fall all into one of two hashed folds less than once in a million


def check_folds(targets: Targets, factors: Vector, rows: int, count: int) -> None:
    """`rows` bounds the samples that have a weight."""
    sizes = np.array([rows])
    if targets.census is not None:
        sizes = _class_sizes(targets, factors)
    if count > sizes.sum():
        raise InputError(f"--cv {count} has more folds than the {sizes.sum()} samples; give fewer")
    if sizes.min() < 2:
        label = spelled(targets.classes.tolist()[sizes.argmin()])
        raise InputError(f"class {label} has one sample, too few for --cv; remove it, or add more")


def rare_class_notes(targets: Targets, factors: Vector) -> list[str]:
    """Hashed folds know nothing of classes, so one of them may hold all of a rare one."""
    if targets.census is None or not len(targets.classes):
        return []
    sizes = _class_sizes(targets, factors)
    if sizes.min() > RARE_ROWS:
        return []
    label = spelled(targets.classes.tolist()[sizes.argmin()])
    return [
        f"class {label} has only {sizes.min()} samples, and the folds of so large a source are not "
        "stratified; compare the errors under another --seed"
    ]


def _class_sizes(targets: Targets, factors: Vector) -> Indices:
    """The samples of some weight in each class."""
    assert targets.census is not None
    return targets.by_class(targets.census.rows * (factors > 0)).astype(np.int64)


def with_folds(planned: Planned, data: Data, config: Config) -> Steps[Planned]:
    count, seed = config.model.cv or 0, config.settings.seed
    context = WeightingSetup(class_weights=planned.plan.class_weights).context(data.context)
    folds: list[Fold]
    if planned.dealing == "dealt":
        folds, held_out = yield from _dealt(planned, data, context, count, seed)
    else:
        hashed = [HashedFold(number=number, count=count, seed=seed) for number in range(count)]
        task = FoldTotals(fold=hashed[0])
        (held_out,) = yield from total(context, task, data.division.for_sweep(), count)
        folds = [*hashed]
    if not held_out.all():
        raise InputError(f"--cv {count} leaves a fold with no weight; give fewer folds")
    return replace(planned, plan=replace(planned.plan, folds=folds), held_out=held_out)


def deal(positions: Indices, codes: Indices, count: int, seed: int) -> Indices:
    """Each sample's fold. They are shuffled and dealt class by class, so that every fold gets its
    share of each.
    """
    order = np.lexsort((mixed(positions.astype(np.uint64), seed), codes))
    folds = np.empty(len(order), np.int64)
    folds[order] = np.arange(len(order)) % count
    return folds


def _dealt(
    planned: Planned, data: Data, context: Context, count: int, seed: int
) -> Steps[tuple[list[Fold], Vector]]:
    """For this the labels visit the master."""
    results = yield from sweep(context, Labels(), data.division.for_sweep())
    positions, labels, weights = (np.concatenate(parts) for parts in zip(*results, strict=True))
    if planned.targets.census is None:
        check_folds(planned.targets, planned.factors, len(positions), count)
    numbers = deal(positions, planned.targets.class_codes(labels), count, seed)
    folds: list[Fold] = []
    for number in range(count):
        held_out = np.zeros(data.division.rows, np.bool_)
        held_out[positions[numbers == number]] = True
        folds.append(DealtFold(held_out=np.packbits(held_out, bitorder="little")))
    return folds, np.bincount(numbers, weights, count).astype(float)


class Curve(Struct, frozen=True):
    """Held-out errors along the path. NaN where a fold's model has not converged."""

    measure: str
    errors: Vector  # (folds, penalties)
    mean: Vector
    standard_error: Vector

    @classmethod
    def of(cls, fits: Fits, planned: Planned, tol: float) -> "Curve":
        """Folds count by their weight, so that the mean is that over all held-out samples."""
        scores = np.where(fits.table("gap") <= tol, fits.table("score"), np.nan)[1:].mean(axis=1)
        squared = planned.plan.loss == "lasso"
        errors = 2 * scores if squared else scores
        shares = planned.held_out
        mean = np.average(errors, axis=0, weights=shares)
        variance = np.average((errors - mean) ** 2, axis=0, weights=shares)
        measure = "mean squared error" if squared else "log loss"
        return cls(measure, errors, mean, np.sqrt(variance / (len(errors) - 1)))

    def choose(self, rule: str | None) -> int | None:
        """An index of the path, whose penalties fall; None if no penalty has every fold."""
        if np.isnan(self.mean).all():
            return None
        least = int(np.nanargmin(self.mean))
        if rule != "1se":
            return least
        return int(np.argmax(self.mean <= self.mean[least] + self.standard_error[least]))
