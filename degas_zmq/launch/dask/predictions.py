"""Lazy predictions that can become a column of the frame that they are for.

An array holds the rows in the order of `X.compute()`. The frame that `X` was selected from may be
computed in other partitions and in another order, so Dask cannot pair the two by position. It does
call a value that is callable when it assigns it, and the array then answers with a series.
"""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import dask.array
import numpy as np

from degas_zmq.launch.dask.cutting import Cuts, Task, applied
from degas_zmq.launch.dask.graphs import new_name
from degas_zmq.launch.dask.plans import are_aligned, is_frame


def lazy_predictions(cuts: Cuts, task: Task, model: Any, empty: Any) -> Any:
    """Return the results of `task` as a lazy array. `empty` is one without rows."""
    array = cuts.as_array(task, model, empty)
    if not cuts.is_one_frame:
        return array

    def as_series(column: int | None) -> Any:
        return cuts.mapped(_Column(task, model, column), empty.dtype)

    return Predictions.of(array, cuts.X, as_series, None)


class Predictions(dask.array.Array):  # type: ignore[misc]
    """A Dask array for which `frame["p"] = array` and `frame["p"] = array[:, k]` pair by row."""

    @classmethod
    def of(
        cls, array: Any, X: Any, as_series: Callable[[int | None], Any], column: int | None
    ) -> "Predictions":
        self = cls(array.dask, array.name, array.chunks, meta=array._meta)
        self._origin = array.name, X, as_series, column
        return self

    def __getitem__(self, index: Any) -> Any:
        selected = super().__getitem__(index)
        name, X, as_series, _ = self._origin
        if self.name == name and self.ndim == 2 and _is_column(index):
            return Predictions.of(selected, X, as_series, int(index[1]))
        return selected

    def __call__(self, frame: Any) -> Any:
        """Return what `frame.assign` is to take for this array."""
        name, X, as_series, column = self._origin
        array = dask.array.Array(self.dask, self.name, self.chunks, meta=self._meta)
        if not is_frame(frame):
            return array.compute()
        is_unchanged = self.name == name  # an assignment to its elements renames it
        if is_unchanged and self.ndim == 1 and are_aligned(frame, [X]):
            return as_series(column)
        return frame.assign(predicted=array)["predicted"]


def _is_column(index: Any) -> bool:
    if not isinstance(index, tuple) or len(index) != 2:
        return False
    rows, column = index
    is_every_row = rows is Ellipsis or (isinstance(rows, slice) and rows == slice(None))
    return is_every_row and isinstance(column, Integral)


class _Column:
    """Gives a partition's predictions, or one column of them, with the partition's index."""

    def __init__(self, task: Task, model: Any, column: int | None) -> None:
        self.task = task
        self.model = model
        self.column = column
        self.name = new_name("column")

    def __dask_tokenize__(self) -> str:
        return self.name

    def __call__(self, arguments: list[Any]) -> Any:
        import pandas

        values = np.asarray(applied(self.task, 0, self.model, arguments))
        values = values if self.column is None else values[:, self.column]
        return pandas.Series(values, index=arguments[0].index, dtype=values.dtype)
