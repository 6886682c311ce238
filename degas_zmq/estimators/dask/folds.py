"""Folds of a collection. A row's fold follows from its position and its class."""

from functools import partial
from itertools import pairwise
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from degas_zmq.data.slabs import Indices, Slab
from degas_zmq.engine.operator import Vector
from degas_zmq.errors import InputError
from degas_zmq.glm.plan import Fold, HashedFold, RangeFold

if TYPE_CHECKING:
    from degas_zmq.estimators.dask.partitioned import Partitioned


def is_exact(cv: Any, has_classes: bool) -> bool:
    """Whether the folds of a collection are those that `cv` makes of the same rows in memory."""
    from sklearn.model_selection import KFold, StratifiedKFold

    kinds = (KFold, StratifiedKFold) if has_classes else (KFold,)
    return cv is None or isinstance(cv, Integral) or (type(cv) in kinds and not cv.shuffle)


def check_splitter(cv: Any, has_classes: bool) -> None:
    from sklearn.model_selection import KFold

    if not (is_exact(cv, has_classes) or type(cv) is KFold):
        given = "a list of splits" if isinstance(cv, list | tuple) else repr(cv)
        raise InputError(
            f"cv is {given}, which needs all rows in one place; on a Dask collection give a number "
            "of folds, KFold with or without shuffle, or for classes StratifiedKFold without"
        )


def folds_of(splitter: Any, X: "Partitioned") -> list[Fold]:
    """Also sets `X.held_out`."""
    from sklearn.model_selection import StratifiedKFold
    from sklearn.utils import check_random_state

    count, rows = splitter.n_splits, X.shape[0]
    if count > rows:
        raise InputError(f"cv has {count} folds, and X only {rows} samples; give fewer")
    folds: list[Fold]
    if splitter.shuffle:
        seed = int(check_random_state(splitter.random_state).randint(2**31 - 1))
        folds = [HashedFold(number=number, count=count, seed=seed) for number in range(count)]
    else:
        if isinstance(splitter, StratifiedKFold):
            bounds = _stratified_bounds(X, count)
        else:
            bounds = np.cumsum([0, *_dealt(rows, count)])[:, np.newaxis]
        folds = [RangeFold(starts=starts, stops=stops) for starts, stops in pairwise(bounds)]
    classes = len(X.targets) if X.reader.has_classes else 1
    X.held_out = np.sum(X.map(partial(_held_out, folds, classes)), axis=0)
    if not X.held_out.any(axis=1).all():
        raise InputError("cv has a split with no weight on a side; give other splits")
    return folds


def test_weights(fold: Fold, slab: Slab) -> Vector:
    """Each row's weight in the score of `fold`."""
    weights = np.ones(slab.rows) if slab.weights is None else slab.weights.astype(np.float64)
    return fold.split(slab.first + slab.order.astype(np.int64), weights, slab.targets[0])[1]


def _dealt(rows: int, count: int) -> Indices:
    """How many of `rows`, dealt in turn, each of `count` folds gets."""
    return rows // count + (np.arange(count) < rows % count)


def _stratified_bounds(X: "Partitioned", count: int) -> Indices:
    """Shape (folds + 1, classes): the position of each class's first row in each fold.

    As in StratifiedKFold, a fold's share of a class is what it gets when the rows are dealt class
    by class, in the order in which the classes first occur. It takes that many consecutive rows.
    """
    rows = np.zeros((len(X.shards), len(X.targets)), np.int64)  # by shard and class
    order: dict[int, None] = {}
    for shard, target_summary in X.target_summaries.items():
        assert target_summary.rows is not None and target_summary.firsts is not None
        codes = np.searchsorted(X.targets, target_summary.values)
        rows[shard, codes] = target_summary.rows
        order |= dict.fromkeys(codes[np.argsort(target_summary.firsts)].tolist())
    totals, ends = rows.sum(axis=0), rows.cumsum(axis=0)
    if count > totals.max():
        raise InputError(f"cv has {count} folds, more than any class has samples; give fewer")
    wanted: dict[int, list[tuple[int, int, int]]] = {}  # by shard: fold, class, which of its rows
    before = 0
    for code in order:
        shares = _dealt(before + totals[code], count) - _dealt(before, count)
        before += totals[code]
        for fold, rank in enumerate((np.cumsum(shares) - shares).tolist()):
            if rank < totals[code]:
                shard = int(np.searchsorted(ends[:, code], rank, "right"))
                earlier = int(ends[shard, code] - rows[shard, code])
                wanted.setdefault(shard, []).append((fold, code, rank - earlier))
    bounds = np.full((count + 1, len(totals)), X.shape[0])
    for found in X.map({shard: partial(_located, asked) for shard, asked in wanted.items()}):
        for fold, code, position in found:
            bounds[fold, code] = position
    return bounds


def _located(asked: list[tuple[int, int, int]], slabs: list[Slab]) -> list[tuple[int, int, int]]:
    """`asked`, with the position of each row in place of its rank in its class."""
    codes = np.concatenate([slab.targets[0][np.argsort(slab.order)] for slab in slabs])
    return [
        (fold, code, slabs[0].first + int(np.flatnonzero(codes == code)[rank]))
        for fold, code, rank in asked
    ]


def _held_out(folds: list[Fold], classes: int, slabs: list[Slab]) -> NDArray[np.float64]:
    totals = np.zeros((len(folds), classes))
    for slab in slabs:
        codes = slab.targets[0] if classes > 1 else np.zeros(slab.rows, np.int64)
        totals += [np.bincount(codes, test_weights(fold, slab), classes) for fold in folds]
    return totals
