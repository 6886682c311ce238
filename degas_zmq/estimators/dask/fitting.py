"""An estimator's collections, checked and read: its `_checked` for Dask."""

from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.utils.validation import validate_data

from degas_zmq.engine.operator import Vector
from degas_zmq.errors import InputError
from degas_zmq.estimators.dask import client_of, folds, is_collection, scores
from degas_zmq.estimators.dask.cutting import header
from degas_zmq.estimators.dask.partitioned import Partitioned, reader_of
from degas_zmq.launch.dask import wants_dask


def can_partition(model: Any) -> bool:
    """False if the splitter or the scorer needs all rows, which a cluster's fit refuses."""
    cv, scoring = getattr(model, "cv", None), getattr(model, "scoring", None)
    if not wants_dask(model.workers):
        return folds.is_exact(cv, is_classifier(model)) and scores.is_summed(scoring)
    folds.check_splitter(cv, is_classifier(model))
    scores.SummedScorer.of(scoring)
    return True


def partitioned(
    model: Any, X: Any, y: Any, weights: Any, offset: Any, checks: dict[str, Any]
) -> tuple[Partitioned, Any, Vector]:
    """`checks` are for `validate_data`, which sees the stand-ins for `y`."""
    client, top = client_of(model), header(X)
    if y is None:
        raise InputError(
            f"{type(model).__name__} requires y to be passed, but the target y is None"
        )
    y = y if is_collection(y) else np.asarray(y)
    if y.ndim != 1 and not (y.ndim == 2 and (checks.get("multi_output") or y.shape[1] == 1)):
        raise InputError(f"y has {y.ndim} dimensions; give one target for each sample")
    if not top.shape[1]:
        raise InputError("X has no features; check the data")
    reader = reader_of(
        X,
        model.categorical,
        model._seed(),
        has_classes=is_classifier(model),
        digested=model.checkpoint is not None,
    )
    if model.verbose:
        from degas_zmq.estimators.watching import ProgressLine

        ProgressLine(type(model).__name__).show("reading the partitions", last=True)
    source = Partitioned(client, X, y, weights, reader, offset)
    targets = validate_data(model, y=source.targets, **checks)
    validate_data(model, top, targets, skip_check_array=True)
    columns = source.summary.schema.columns
    if columns and (reader.named or any(dtype.kind in "OSU" for dtype in top.dtypes)):
        model._remember(columns)
    return source, targets, source.weights
