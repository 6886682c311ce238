"""The estimators on Dask arrays and frames. Dask is imported only once a collection is given.

cutting.py      X, y and the weights, cut at the same rows
partitioned.py  those cuts as shards, and the few values that stand in for y
fitting.py      what an estimator checks before it fits them
folds.py        the splitters that need no list of rows
scores.py       the scores that are made of sums
"""

import copy
import sys
from collections.abc import Callable
from contextlib import ExitStack
from contextvars import ContextVar
from functools import partial, wraps
from typing import Any, TypeVar, cast

import numpy as np

from degas_zmq.launch.dask import current_client, wants_dask

Method = TypeVar("Method", bound=Callable[..., Any])

NO_ROWS = object()  # as `X`: a prediction that has only its type and its columns
at_end_of_fit: ContextVar[ExitStack] = ContextVar("at_end_of_fit")


def is_collection(X: Any) -> bool:
    return "dask" in sys.modules and hasattr(X, "to_delayed") and hasattr(X, "npartitions")


def client_of(model: Any) -> Any:
    """Where `model` reads a collection: on this client's cluster, or with None on this machine."""
    return current_client() if wants_dask(model.workers) else None


def releases_partitions(fit: Method) -> Method:
    """Lets `fit` take a collection, whose shards leave the cluster however `fit` ends.

    Left to the garbage collector, they would stay for as long as a notebook keeps a traceback.
    """

    @wraps(fit)
    def scoped(*arguments: Any, **named: Any) -> Any:
        with ExitStack() as stack:
            stack.callback(at_end_of_fit.reset, at_end_of_fit.set(stack))
            return fit(*arguments, **named)

    return cast(Method, scoped)


def by_partition(method: Method) -> Method:
    """Lets a method that predicts take a collection. Its other arguments have a value per row.

    The result is a lazy Dask array under `workers="dask"`, and else a NumPy array.
    """

    @wraps(method)
    def predict(self: Any, X: Any, *others: Any, **named: Any) -> Any:
        if not is_collection(X):
            return method(self, X, *others, **named)
        from degas_zmq.estimators.dask.cutting import Cuts, header

        empty = method(self, NO_ROWS)
        self._check_header(header(X))
        per_row = {f"argument {k + 2}": other for k, other in enumerate(others)} | named
        cuts = Cuts(X, per_row, measured=True)
        task = partial(_predicted, method.__name__, list(named))
        if wants_dask(self.workers):
            return cuts.as_array(task, copy.copy(self), empty)
        return np.concatenate([empty, *cuts.one_by_one(task, self)])

    return cast(Method, predict)


def _predicted(method: str, keywords: list[str], model: Any, part: int, X: Any, *rest: Any) -> Any:
    if not X.shape[0]:
        return getattr(model, method)(NO_ROWS)
    positional = len(rest) - len(keywords)
    named = dict(zip(keywords, rest[positional:], strict=True))
    return getattr(model, method)(X, *rest[:positional], **named)
