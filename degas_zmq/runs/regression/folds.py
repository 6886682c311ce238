"""Cross-validation: dealing the samples into folds, and choosing a penalty from their errors."""

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from degas_zmq.engine.operator import Vector
from degas_zmq.engine.program import Context, Steps
from degas_zmq.errors import InputError
from degas_zmq.glm.fits import Fits
from degas_zmq.glm.losses import loss_class
from degas_zmq.glm.matrix.labels import FoldTotals, Labels, LabelTotals
from degas_zmq.glm.matrix.shards import Data
from degas_zmq.glm.matrix.weighting import WeightingSetup
from degas_zmq.glm.plan import DealtFold, Fold, HashedFold
from degas_zmq.glm.tasks import sweep, total
from degas_zmq.glm.vectors import Indices, splitmix64
from degas_zmq.runs.config import Config
from degas_zmq.runs.regression.labels import spelled
from degas_zmq.runs.regression.planning import Planned
from degas_zmq.runs.regression.targets import Targets

RARE_ROWS = 64  # a larger class falls into one hashed fold with a chance of 2⁻⁶³ at most


def check_folds(targets: Targets, factors: Vector, rows: int, count: int) -> None:
    """`rows` bounds the samples that have a weight."""
    sizes = np.array([rows])
    if targets.census is not None:
        sizes = targets.by_class(targets.census.rows * (factors > 0)).astype(int)
    if count > sizes.sum():
        raise InputError(f"--cv {count} has more folds than the {sizes.sum()} samples; give fewer")
    if sizes.min() < 2:
        label = spelled(targets.classes.tolist()[sizes.argmin()])
        raise InputError(f"class {label} has one sample, too few for --cv; remove it, or add more")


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
    if planned.dealing == "hashed":
        yield from _check_classes(planned, data, folds)
    return replace(planned, plan=replace(planned.plan, folds=folds), held_out=held_out)


def deal(positions: Indices, codes: Indices, count: int, seed: int) -> Indices:
    """Each sample's fold. They are shuffled and dealt class by class, so that every fold gets its
    share of each.
    """
    order = np.lexsort((splitmix64(positions.astype(np.uint64), seed), codes))
    folds = np.empty(len(order), np.int64)
    folds[order] = np.arange(len(order)) % count
    return folds


def _check_classes(planned: Planned, data: Data, folds: list[Fold]) -> Steps[None]:
    """Hashed folds are not stratified, and a fit that lacks a class has no optimum."""
    targets, census = planned.targets, planned.targets.census
    if census is None or targets.by_class(census.rows * (planned.factors > 0)).min() >= RARE_ROWS:
        return
    task = LabelTotals(labels=census.stored[~np.isnan(census.stored)])
    for fold in folds:
        setup = WeightingSetup(class_weights=planned.plan.class_weights, fold=fold)
        context, shares = setup.context(data.context), data.division.for_sweep()
        ((rows, _),) = yield from total(context, task, shares, 2 * len(task.labels) + 2)
        left = targets.by_class(rows[: len(census.stored)])
        if not left.all():
            raise InputError(
                f"all samples of class {spelled(targets.classes.tolist()[left.argmin()])} fall "
                "into one fold; give another --seed or more folds, or remove the class"
            )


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
        loss = loss_class(planned.plan.loss)
        errors = loss.score_factor * scores
        shares = planned.held_out
        mean = np.average(errors, axis=0, weights=shares)
        variance = np.average((errors - mean) ** 2, axis=0, weights=shares)
        return cls(loss.score_name, errors, mean, np.sqrt(variance / (len(errors) - 1)))

    def choose(self, rule: str | None) -> int | None:
        """An index of the path, whose penalties fall; None if no penalty has every fold."""
        if np.isnan(self.mean).all():
            return None
        least = int(np.nanargmin(self.mean))
        if rule != "1se":
            return least
        return int(np.argmax(self.mean <= self.mean[least] + self.standard_error[least]))
