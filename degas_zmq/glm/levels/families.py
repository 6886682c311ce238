"""A categorical column together with the coefficients that are constant on each of its levels.

Those *ancestors* are the intercept and the levels of its parents (matrix/nesting.py). A *cell* is a
set of rows that all of the family's coefficients treat alike. Each level of the working set is a
cell, and these come first. The other levels have no coefficient, so they are merged as far as the
ancestors allow. On cells the family's Hessian is diagonal.
"""

import numpy as np
from numpy.typing import NDArray

from degas_zmq.glm.matrix.nesting import Parents
from degas_zmq.glm.vectors import Indices

NONE = -1  # the place of a level that is outside the working set


class ChosenLevels:
    """The levels of one column that are among the ascending `features` of a working set."""

    def __init__(self, features: Indices, first_feature: int, stop_feature: int) -> None:
        first, stop = np.searchsorted(features, [first_feature, stop_feature]).tolist()
        self.first_feature = first_feature
        self.first = first  # in the working set
        self.count = stop - first
        # By level. One more at the end stands for a level that is no feature.
        self.places = np.full(stop_feature - first_feature + 1, NONE, np.int32)
        self.places[features[first:stop] - first_feature] = np.arange(self.count)


class Family:
    def __init__(
        self, column: int, columns: list[ChosenLevels], parents: Parents, intercept: int | None
    ) -> None:
        """`intercept` is its place in the working set."""
        own = columns[column]
        self.column = column
        self.first = own.first
        self.count = own.count
        self._first_feature = own.first_feature
        above = {
            columns[parent]: columns[parent].places[np.append(levels, NONE)]
            for parent, levels in parents.items()
            if columns[parent].count
        }
        self._cells = _cells_of_levels(own, list(above.values()))
        self.cells = int(self._cells.max()) + 1
        self._arrays: list[NDArray[np.integer]] = []  # that `ancestors` points to
        rows = []
        for parent, places in above.items():
            by_cell = np.empty(self.cells, np.int32)
            by_cell[self._cells] = places
            rows.append(self._ancestor(parent.first, parent.count, by_cell))
        if intercept is not None:
            rows.append(self._ancestor(intercept, 1, np.zeros(self.cells, np.int32)))
        self.ancestors = np.array(rows, np.uint64)  # an array of `Ancestor` in levels.c

    def cells_of(self, features: Indices) -> NDArray[np.int32]:
        """Return the cell of each of a block's `features`, which may be -1."""
        return self._cells[np.maximum(features - self._first_feature, NONE)]

    def _ancestor(self, first: int, count: int, places: NDArray[np.int32]) -> tuple[int, ...]:
        """Group the cells by their `places` among an ancestor's `count` coefficients."""
        cells = np.argsort(places, kind="stable").astype(np.int32)
        starts = np.cumsum(np.bincount(places + 1, minlength=count + 1))
        self._arrays += [cells, starts]
        return first, count, starts.ctypes.data, cells.ctypes.data


def families_of(
    features: Indices, categories: Indices, parents: list[Parents], intercept: int | None
) -> list[Family]:
    """Return a family for each column with a level among `features`, the widest first."""
    columns = [ChosenLevels(features, first, stop) for first, stop in categories.tolist()]
    order = sorted(range(len(columns)), key=lambda column: -len(columns[column].places))
    return [
        Family(column, columns, parents[column], intercept)
        for column in order
        if columns[column].count
    ]


def _cells_of_levels(own: ChosenLevels, above: list[NDArray[np.int32]]) -> NDArray[np.int32]:
    """Number the cells. `above` has, for each parent, its place over each of the own levels."""
    cells = own.places.copy()
    others = np.flatnonzero(cells == NONE)
    kinds = np.zeros(len(others), np.int64)
    for places in above:
        joined = kinds * (int(places.max()) + 2) + places[others] + 1
        kinds = np.unique(joined, return_inverse=True)[1]
    cells[others] = own.count + kinds
    return cells
