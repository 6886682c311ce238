"""Reads the data that a fitted estimator is to predict for.

An estimator that was fitted by its own `fit` checks the columns as scikit-learn does. One that was
loaded reads as the command does: columns by name, and extra ones ignored.
"""

import os
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from degas_zmq.data.dataset import Schema
from degas_zmq.data.in_memory import as_table_schema
from degas_zmq.data.names import listing, quoted
from degas_zmq.data.options import ReadOptions
from degas_zmq.data.prediction.samples import NewRows
from degas_zmq.data.prediction.stream import Stream
from degas_zmq.data.tables import frames
from degas_zmq.data.values.arrays import real
from degas_zmq.data.values.narrowing import all_finite
from degas_zmq.estimators.checks import warn

SPARSE = ("csr", "csc", "coo")  # taken as they are; scikit-learn converts the others


def read(model: Any, X: Any, schema: Schema, left_out: Collection[str]) -> Iterator[NewRows]:
    """Give the rows of `X`, without the offsets of the kinds `left_out`, and warn of new levels."""
    if isinstance(X, str | os.PathLike):
        stream = Stream(ReadOptions(data=os.fspath(X)), schema, left_out=left_out, scored=False)
        yield from stream
    elif model._reads_by_name:
        stream = Stream(ReadOptions(), schema, left_out=left_out)
        X = X if frames.is_frame(X) or scipy.sparse.issparse(X) else _as_array(X)
        yield stream.of_matrix(X) if _is_matrix(X, schema) else stream.of_frame(X)
    else:
        is_coded = schema.columns is not None and (
            schema.offsets.get("exposure") or any(c.levels is not None for c in schema.columns)
        )
        if is_coded or (frames.is_frame(X) and not frames.holds_only_numbers(X)):
            X = X if frames.is_frame(X) else check_array(X, dtype=object, ensure_all_finite=False)
            model._check_header(X)
        else:
            fills = schema.missing == "fill" and not scipy.sparse.issparse(X)
            finite = "allow-nan" if fills else True
            X = validate_data(model, X, accept_sparse=SPARSE, reset=False, ensure_all_finite=finite)
            if not fills or all_finite(real(X, "X")):
                yield NewRows(X)
                return
        schema = schema if schema.columns else as_table_schema(schema, None, None)
        names = schema.header or []
        if X.shape[1] < len(names):
            names = [column.name for column in schema.columns or []]
        stream = Stream(ReadOptions(), schema, left_out=left_out)
        yield stream.of_frame(X, names)
    for text in stream.remarks.tally.warnings:
        warn(text, UserWarning)
    for name, words in stream.remarks.levels.items():
        if words.unseen:
            warn(
                f"column {quoted(name)} has {listing(sorted(words.unseen))}, which the fit did not "
                "see; such a level adds nothing to a prediction",
                UserWarning,
            )


def _as_array(X: Any) -> Any:
    """Return rows with text as objects, which keeps the numbers beside it."""
    array = check_array(X, dtype=None, ensure_all_finite=False)
    return array.astype(object) if array.dtype.kind in "US" else array


def _is_matrix(X: Any, schema: Schema) -> bool:
    """Tell whether `X` holds the features themselves, and not the columns of a table."""
    if frames.is_frame(X):
        return False
    if schema.columns is None or scipy.sparse.issparse(X):
        return True
    is_expanded = X.shape[1] == schema.width != len(schema.columns)
    return bool(is_expanded and X.dtype != np.dtype(object))
