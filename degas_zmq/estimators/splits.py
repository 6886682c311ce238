"""From scikit-learn's `cv` to the solver's folds.

A fold is a pair of weights for every sample, one to fit with and one to score with, so all folds
share one copy of the data.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from degas_zmq.engine.operator import Vector
from degas_zmq.errors import InputError
from degas_zmq.estimators.base import is_partitioned
from degas_zmq.estimators.frames import CodedFrame
from degas_zmq.glm.plan import Fold, GivenFold

Splits = list[Any]  # pairs of indices; for a Dask collection, folds


def split(splitter: Any, X: Any, y: Any, groups: ArrayLike | None) -> Splits:
    """A splitter of the user's own need not know of groups."""
    if is_partitioned(X):
        from degas_zmq.estimators.dask.folds import folds_of

        return folds_of(splitter, X)
    X = X.frame if isinstance(X, CodedFrame) else X
    return list(splitter.split(X, y) if groups is None else splitter.split(X, y, groups))


def make_folds(splits: Splits, train_weights: Vector, test_weights: Vector) -> list[Any]:
    """Folds as weights, so that the data is not copied. An index may repeat, as in a bootstrap."""
    if splits and isinstance(splits[0], Fold):
        return splits
    rows = np.arange(len(train_weights))
    folds = [
        GivenFold(
            train=train_weights * np.bincount(rows[train], minlength=len(rows)),
            test=test_weights * np.bincount(rows[test], minlength=len(rows)),
        )
        for train, test in splits
    ]
    if not folds or not all(fold.train.any() and fold.test.any() for fold in folds):
        raise InputError("cv has no split, or one with no weight on a side; give other splits")
    return folds
