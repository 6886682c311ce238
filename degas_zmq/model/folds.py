"""Cross-validation: making the folds, and choosing a penalty from their errors.

A fold is a rule that gives each row a weight to fit with and one to score with, so all folds share
one copy of the data.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from degas_zmq.data.shards.survey import Summary
from degas_zmq.engine.operator import Vector
from degas_zmq.engine.program import Steps
from degas_zmq.errors import InputError
from degas_zmq.glm.matrix.labels import EachLabel, LabelTask, LabelTotals, RowsBefore
from degas_zmq.glm.plan import DealtFold, Fold, GivenFold, HashedFold, RangeFold
from degas_zmq.glm.vectors import Indices, splitmix64
from degas_zmq.model.labels import spelled
from degas_zmq.model.planning import Planned
from degas_zmq.model.spec import Folding, ModelSpec, Splits
from degas_zmq.model.targets import Targets

DEALT_ROWS = 10_000_000  # a single file of up to this many has its folds dealt by the master
MOST_EDGES = 1 << 16  # in one sweep that looks for rows

LabelSweep = Callable[[LabelTask], Steps[Vector]]  # runs a task on all rows, and joins the results


def are_dealt(summary: Summary) -> bool:
    """Tell whether random folds are dealt class by class, for which the labels visit the master."""
    return summary.single_file and summary.rows <= DEALT_ROWS


def check_random_folds(targets: Targets, rows: int, count: int) -> None:
    """Refuse too few samples. `rows` bounds those that have a weight."""
    sizes = np.array([rows])
    if targets.census is not None:
        sizes = targets.by_class(targets.census.rows * (targets.factors > 0)).astype(int)
    if count > sizes.sum():
        raise InputError(f"--cv {count} has more folds than the {sizes.sum()} samples; give fewer")
    if sizes.min() < 2:
        label = spelled(targets.classes.tolist()[sizes.argmin()])
        raise InputError(f"class {label} has one sample, too few for --cv; remove it, or add more")


def with_folds(
    planned: Planned, spec: ModelSpec, rows: int, sweep: LabelSweep, *, dealt: bool
) -> Steps[Planned]:
    """Add the folds that `spec` asks for. `dealt` says how random ones are made."""
    asked, targets = spec.folds, planned.targets
    if asked is None:
        return planned
    if isinstance(asked, Splits):
        folds, held_out, trained = _given(asked, targets)
    else:
        if asked.kind == "random" and dealt:
            folds, held_out = yield from _dealt(asked, targets, rows, sweep)
        else:
            folds = yield from _by_position(asked, targets, rows, sweep)
            held_out = yield from _held_out(asked, folds, targets, sweep)
        trained = planned.weight - held_out
        if not held_out.all():
            raise InputError(f"--cv {asked.count} leaves a fold with no weight; give fewer folds")
    if (
        spec.penalties.on_sum
    ):  # then the penalty beside a fold's mean loss grows as its weight falls
        scales = (planned.weight / trained).tolist()
        folds = [replace(fold, penalty_scale=s) for fold, s in zip(folds, scales, strict=True)]
    return replace(planned, plan=replace(planned.plan, folds=folds), held_out=held_out)


def deal(positions: Indices, codes: Indices, count: int, seed: int) -> Indices:
    """Each sample's fold. They are shuffled and dealt class by class, so that every fold gets its
    share of each.
    """
    order = np.lexsort((splitmix64(positions.astype(np.uint64), seed), codes))
    folds = np.empty(len(order), np.int64)
    folds[order] = np.arange(len(order)) % count
    return folds


def _given(splits: Splits, targets: Targets) -> tuple[list[Fold], Vector, Vector]:
    """Return the folds, and the weight that each holds out and trains on."""
    by_class, own = targets.class_weights, splits.weights
    fitted = own if by_class is None else own * by_class.of(splits.labels)
    rows = np.arange(len(own))
    folds = [
        GivenFold(
            train=fitted * np.bincount(rows[train], minlength=len(rows)),
            test=own * np.bincount(rows[test], minlength=len(rows)),
        )
        for train, test in splits.rows
    ]
    totals = np.array([(fold.test.sum(), fold.train.sum()) for fold in folds])
    if not folds or not totals.all():
        raise InputError("cv has no split, or one with no weight on a side; give other splits")
    return [*folds], totals[:, 0], totals[:, 1]


def _dealt(
    asked: Folding, targets: Targets, rows: int, sweep: LabelSweep
) -> Steps[tuple[list[Fold], Vector]]:
    found = yield from sweep(EachLabel())
    if (by_class := targets.class_weights) is not None:
        found[2] *= by_class.of(found[1])
    places, labels, weights = found[:, found[2] > 0]
    positions = places.astype(np.int64)
    check_random_folds(targets, len(positions), asked.count)
    numbers = deal(positions, targets.class_codes(labels), asked.count, asked.seed)
    folds: list[Fold] = []
    for number in range(asked.count):
        held_out = np.zeros(rows, np.bool_)
        held_out[positions[numbers == number]] = True
        folds.append(DealtFold(held_out=np.packbits(held_out, bitorder="little")))
    return folds, np.bincount(numbers, weights, asked.count).astype(float)


def _by_position(
    asked: Folding, targets: Targets, rows: int, sweep: LabelSweep
) -> Steps[list[Fold]]:
    count = asked.count
    if count > rows:
        raise InputError(f"--cv has {count} folds, and X only {rows} samples; give fewer")
    if asked.kind in ("random", "hashed"):
        return [HashedFold(number=number, count=count, seed=asked.seed) for number in range(count)]
    bounds = np.cumsum([0, *_shares(rows, count)])[:, np.newaxis]
    if asked.kind == "stratified":
        assert targets.census is not None
        bounds = yield from _stratified_bounds(len(targets.census.stored), rows, count, sweep)
    return [RangeFold(starts=starts, stops=stops) for starts, stops in pairwise(bounds)]


def _held_out(
    asked: Folding, folds: list[Fold], targets: Targets, sweep: LabelSweep
) -> Steps[Vector]:
    """Return the weight that each fold holds out. A random fold must not take all of a class."""
    census = targets.census
    labels = np.empty(0) if census is None else census.stored[~np.isnan(census.stored)]
    totals = []
    for fold in folds:
        rows, weights = yield from sweep(LabelTotals(labels=labels, fold=fold))
        if census is None:
            totals.append(weights.sum())
            continue
        count = len(census.stored)
        totals.append(targets.factors @ weights[:count])
        left = targets.by_class((census.rows - rows[:count]) * (targets.factors > 0))
        if asked.kind == "random" and not left.all():  # such a fit would have no optimum
            raise InputError(
                f"all samples of class {spelled(targets.classes.tolist()[left.argmin()])} fall "
                "into one fold; give another --seed or more folds, or remove the class"
            )
    return np.array(totals)


def _shares(rows: int, count: int) -> Indices:
    """Return how many of `rows`, dealt in turn, each of `count` folds gets."""
    return rows // count + (np.arange(count) < rows % count)


def _stratified_bounds(classes: int, rows: int, count: int, sweep: LabelSweep) -> Steps[Indices]:
    """Return the position of each class's first row in each fold, in shape (folds + 1, classes).

    As in StratifiedKFold, a fold's share of a class is what it gets when the rows are dealt class
    by class, in the order in which the classes first occur. It takes that many consecutive rows.
    """
    labels = np.arange(classes)
    sizes = yield from sweep(RowsBefore(labels=labels, edges=np.full((classes, 1), rows)))
    totals = sizes[:, 0].astype(np.int64)
    if count > totals.max():
        raise InputError(f"--cv has {count} folds, more than any class has samples; give fewer")
    firsts = yield from _positions(labels, np.zeros(classes, np.int64), rows, sweep)
    ranks = np.zeros((count + 1, classes), np.int64)
    before = 0
    for label in np.argsort(firsts):
        ranks[1:, label] = np.cumsum(
            _shares(before + totals[label], count) - _shares(before, count)
        )
        before += totals[label]
    bounds = yield from _positions(np.tile(labels, count + 1), ranks.ravel(), rows, sweep)
    return bounds.reshape(ranks.shape)


def _positions(labels: Indices, ranks: Indices, rows: int, sweep: LabelSweep) -> Steps[Indices]:
    """Find the row that has each rank among those of its label, or `rows` if there are fewer.

    Each sweep narrows every search to one of many spans, so no label leaves its worker.
    """
    spans = max(MOST_EDGES // len(labels), 2)
    lowest = np.zeros(len(labels), np.int64)
    length = rows + 1
    while length > 1:
        length = -(-length // spans)
        edges = lowest[:, np.newaxis] + length * np.arange(1, spans)
        before = yield from sweep(RowsBefore(labels=labels, edges=edges))
        lowest += length * np.count_nonzero(before <= ranks[:, np.newaxis], axis=1)
    return np.minimum(lowest, rows)


class Curve(Struct, frozen=True):
    """Held-out errors along a path of falling penalties. NaN marks a model that has none."""

    errors: Vector  # (folds, penalties)
    mean: Vector
    standard_error: Vector

    @classmethod
    def of(cls, errors: Vector, weights: Vector | None = None) -> "Curve":
        """Average the folds: by their `weights` for the command, or equally like scikit-learn."""
        mean = np.average(errors, axis=0, weights=weights)
        variance = np.average((errors - mean) ** 2, axis=0, weights=weights)
        return cls(errors, mean, np.sqrt(variance / max(len(errors) - 1, 1)))

    def choose(self, rule: str | None) -> int | None:
        """Return an index of the path, or None if no penalty has every fold."""
        if np.isnan(self.mean).all():
            return None
        least = int(np.nanargmin(self.mean))
        if rule != "1se":
            return least
        return int(np.argmax(self.mean <= self.mean[least] + self.standard_error[least]))
