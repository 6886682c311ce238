"""Applies a fitted estimator to a Dask collection, a partition at a time."""

import copy
from collections.abc import Callable
from functools import partial, wraps
from typing import Any, TypeVar, cast

import numpy as np

from degas_zmq.data.partitions import checked_weights
from degas_zmq.errors import InputError
from degas_zmq.estimators.checks import sample_weights, warn
from degas_zmq.launch.dask import client_for, is_collection, wants_dask
from degas_zmq.launch.dask.cutting import Cuts, changing_lengths, header, results

Method = TypeVar("Method", bound=Callable[..., Any])

NO_ROWS = object()  # as `X`: a prediction that has only its type and its columns


def by_partition(method: Method) -> Method:
    """Lets a method that predicts take a collection. Its other arguments have a value per row.

    The result is a lazy Dask array under `workers="dask"`, and else a NumPy array.
    """

    @wraps(method)
    def predict(self: Any, X: Any, *others: Any, **named: Any) -> Any:
        if not is_collection(X):
            return method(self, X, *others, **named)
        empty = method(self, NO_ROWS)
        self._check_header(header(X))
        per_row = {f"argument {k + 2}": other for k, other in enumerate(others)} | named
        cuts = Cuts(None, X, per_row, warn, in_order=True)
        if not cuts.is_one_frame:
            cuts.measure()
        task = partial(_predicted, method.__name__, list(named))
        if wants_dask(self.workers):
            from degas_zmq.launch.dask.predictions import lazy_predictions

            return lazy_predictions(cuts, task, copy.copy(self), empty)
        parts = list(cuts.one_by_one(task, self))
        if any(part is None for part in parts):
            raise changing_lengths()
        return np.concatenate([empty, *parts])

    return cast(Method, predict)


def _predicted(method: str, keywords: list[str], model: Any, part: int, X: Any, *rest: Any) -> Any:
    if not X.shape[0]:
        return getattr(model, method)(NO_ROWS)
    positional = len(rest) - len(keywords)
    named = dict(zip(keywords, rest[positional:], strict=True))
    return getattr(model, method)(X, *rest[:positional], **named)


def summed(
    model: Any, X: Any, y: Any, weights: Any, sums: Callable[..., Any], **more: Any
) -> list[Any]:
    """Return `sums(model, X, y, weights, *more)` of each partition that has some weight.

    Data in memory is one partition.
    """
    if y is None:
        raise InputError("y is None; give the targets to score against")
    if not is_collection(X):
        y = np.asarray(y)
        return [sums(model, X, y, sample_weights(weights, len(y)), *more.values())]
    model._check_header(header(X))
    others = {"y": y, "sample_weight": weights, **more}
    found = results(client_for(model.workers), X, others, warn, partial(_weighed, sums), model)
    if not any(found):
        raise InputError("X has no samples of any weight; check the data")
    return [each for (each,) in filter(None, found)]


def _weighed(
    sums: Callable[..., Any], model: Any, part: int, X: Any, y: Any, given: Any, *more: Any
) -> Any:
    """Return a list of the partition's sums, which is empty if it has no weight."""
    weights = checked_weights(given, X.shape[0], f"partition {part} of sample_weight")
    weights = np.ones(X.shape[0]) if weights is None else weights
    return [sums(model, X, np.asarray(y), weights, *more)] if weights.any() else []
