"""Holds the models of a plan, and converts them to the flat arrays of reports and checkpoints.

Models are numbered by fold, then target, then penalty. Fold 0 is the whole data.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from degas_zmq.engine.operator import Vector
from degas_zmq.glm.vectors import Indices

COLUMNS = ("objective", "gap", "score", "stages")


class Model(Struct, frozen=True, eq=False):
    """A sparse model that has `values` at `indices`, in the data's own units.

    The intercept comes after the features. With several outputs, each feature and the intercept
    have an index for each in turn.
    """

    indices: Indices
    values: Vector
    objective: float
    gap: float
    score: float  # the mean loss on the fold's test samples
    stages: float

    def dense(self, width: int) -> Vector:
        model = np.zeros(width)
        model[self.indices] = self.values
        return model


class PackedFits(Mapping[str, NDArray[Any]]):
    """Presents models as arrays laid end to end, in which model i stops at `ends[i]`.

    Every stage reports, but few reports are read, so an array is built only on demand.
    """

    PACKERS: ClassVar[dict[str, Callable[[Sequence[Model]], NDArray[Any]]]] = {
        "ends": lambda models: np.cumsum([len(model.indices) for model in models]),
        "indices": lambda models: np.concatenate([model.indices for model in models]),
        "values": lambda models: np.concatenate([model.values for model in models]),
        "table": lambda models: np.array([[getattr(m, c) for c in COLUMNS] for m in models]),
    }

    def __init__(self, header: dict[str, NDArray[Any]], models: Sequence[Model]) -> None:
        self.header = header
        self.models = models

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self.header[name] if name in self.header else self.PACKERS[name](self.models)

    def __iter__(self) -> Iterator[str]:
        return iter([*self.header, *self.PACKERS])

    def __len__(self) -> int:
        return len(self.header) + len(self.PACKERS)


class Fits(Struct):
    """The models of a plan so far, in the order of their numbers."""

    shape: tuple[int, int, int]  # folds, targets, penalties
    width: int  # (features + 1) × outputs
    l1: Vector
    l2: Vector
    models: list[Model]  # those that have been started
    method: str = ""
    criterion: str = "gap"
    outputs: int = 1
    nulls: Vector | None = None  # each target's null objective, of which its gaps are shares

    def table(self, column: str) -> Vector:
        """Return one of COLUMNS in the plan's `shape`, with NaN for models never started."""
        table = np.full(self.shape, np.nan)
        table.flat[: len(self.models)] = [getattr(model, column) for model in self.models]
        return table

    def coefficients(self, penalty: int, fold: int = 0) -> Vector:
        """A row per target or output, with the intercept last. Zeros for a model never started."""
        rows = np.zeros((self.shape[1], self.width))
        for target, row in enumerate(rows):
            number = int(np.ravel_multi_index((fold, target, penalty), self.shape))
            if number < len(self.models):
                row[:] = self.models[number].dense(self.width)
        return rows if self.outputs == 1 else rows.reshape(-1, self.outputs).T.copy()

    def sparse_path(self) -> dict[str, NDArray[Any]]:
        """Return the whole data's coefficients as CSR, and their `intercept`s.

        There is a row for each penalty and, within it, for each target or output.
        """
        penalties, outputs = self.shape[2], self.outputs
        rows = self.shape[1] * outputs
        features = self.width // outputs - 1
        unfitted = Model(np.empty(0, np.int64), np.empty(0), *[np.nan] * len(COLUMNS))
        indices, values = [], []
        intercept = np.zeros((penalties, rows))
        for penalty, row in np.ndindex(penalties, rows):
            number = row // outputs * penalties + penalty
            model = self.models[number] if number < len(self.models) else unfitted
            mine = model.indices % outputs == row % outputs
            own, numbers = model.indices[mine] // outputs, model.values[mine]
            intercept[penalty, row] = numbers[own == features].sum()
            indices.append(own[own < features])
            values.append(numbers[own < features])
        return {
            "intercept": intercept[:, 0] if rows == 1 else intercept,
            "values": np.concatenate(values),
            "indices": np.concatenate(indices),
            "indptr": np.cumsum([0, *map(len, indices)]),
            "shape": np.array([penalties * rows, features]),
        }

    def to_state(self) -> Mapping[str, NDArray[Any]]:
        """Return the arrays that `from_state` reads. Models added later do not change them."""
        header = {
            "shape": np.array([*self.shape, self.width]),
            "l1": self.l1,
            "l2": self.l2,
            "names": np.array([self.method, self.criterion]),
        }
        if self.outputs > 1:
            header["outputs"] = np.array(self.outputs)
        if self.nulls is not None:
            header["nulls"] = self.nulls
        return PackedFits(header, tuple(self.models))

    @classmethod
    def from_state(cls, state: Mapping[str, NDArray[Any]]) -> "Fits":
        folds, targets, penalties, width = state["shape"].tolist()
        indices, values = state["indices"], state["values"]
        spans = [slice(*ends) for ends in pairwise([0, *state["ends"].tolist()])]
        rows = zip(spans, state["table"].tolist(), strict=True)
        models = [Model(indices[span], values[span], *row) for span, row in rows]
        shape = (folds, targets, penalties)
        method, criterion = state["names"].tolist()
        outputs = int(state.get("outputs", 1))
        l1, l2, nulls = state["l1"], state["l2"], state.get("nulls")
        return cls(shape, width, l1, l2, models, method, criterion, outputs, nulls)
