"""A frame with columns of levels, as the estimators fit it and predict from it.

A column's levels are sorted, and fixed by the fit. Memory goes by the frame's cells, not by levels.
"""

from typing import Any

import numpy as np
import scipy.sparse
from msgspec import Struct

from degas_zmq.data.batch import Values
from degas_zmq.data.dataset import Column
from degas_zmq.data.memory import frames
from degas_zmq.data.names import listing, quoted
from degas_zmq.data.values.words import Levels
from degas_zmq.engine.operator import Vector
from degas_zmq.estimators.checks import warn


class CodedFrame(Struct, frozen=True, eq=False):
    """Stands for the one-hot matrix of `frame`, but keeps each column of levels as codes."""

    frame: Any
    columns: list[Column]
    values: list[Values]  # of each column: numbers, or codes with their names

    @classmethod
    def for_fit(cls, frame: Any, named: set[int], weights: Vector) -> "CodedFrame":
        """The columns `named` are levels whatever they hold. Rows of weight 0 add no level."""
        columns, values = frames.training_columns(frame, named, weights)
        return cls(frame, columns, values)

    @classmethod
    def for_prediction(cls, frame: Any, columns: list[Column]) -> "CodedFrame":
        names = [column.name for column in columns]
        text = [k for k, column in enumerate(columns) if column.levels is not None]
        return cls(frame, columns, frames.read_columns(frame, names, text, guess=False))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.frame), sum(column.width for column in self.columns)

    def __matmul__(self, coef: Vector) -> Vector:
        """`coef` is (features,) or (features, models). An unseen level adds nothing, and warns."""
        product = np.zeros((len(self.frame), *coef.shape[1:]))
        start = 0
        for column, values in zip(self.columns, self.values, strict=True):
            own = coef[start : start + column.width]
            start += column.width
            if not isinstance(values, Levels):
                product += np.multiply.outer(values.astype(np.float64), own[0])
                continue
            places, unseen = frames.level_places(values, column)
            product += np.concatenate([own, np.zeros_like(own[:1])])[places]
            if unseen:
                warn(
                    f"column {quoted(column.name)} has {listing(unseen)}, which the fit did not "
                    "see; such a level adds nothing to a prediction",
                    UserWarning,
                )
        return product

    def tocsr(self) -> Any:
        """The one-hot matrix itself, for a scorer."""
        blocks = []
        for column, values in zip(self.columns, self.values, strict=True):
            if isinstance(values, Levels):
                places, _ = frames.level_places(values, column)
                rows = np.flatnonzero(places >= 0)
                entries = np.ones(len(rows)), (rows, places[rows])
                blocks.append(scipy.sparse.csr_matrix(entries, (len(places), column.width)))
            else:
                blocks.append(scipy.sparse.csr_matrix(values[:, np.newaxis]))
        return scipy.sparse.hstack(blocks, "csr", np.float64)
