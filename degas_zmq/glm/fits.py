"""The models of a plan, as the flat arrays that reports and checkpoints hold.

Models are numbered by fold, then target, then penalty. Fold 0 is the whole data.
"""

import numpy as np
from msgspec import Struct

from degas_zmq.engine.operator import Vector
from degas_zmq.engine.program import State
from degas_zmq.glm.vectors import Indices

COLUMNS = ("objective", "gap", "score", "stages")


class Model(Struct, frozen=True, eq=False):
    """`values` at `indices`, in the data's own units. The last index is the intercept's.

    With several outputs, each feature and the intercept have an index for each in turn.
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


class Fits(Struct):
    shape: tuple[int, int, int]  # folds, targets, penalties
    width: int  # (features + 1) × outputs
    l1: Vector
    l2: Vector
    models: list[Model]  # those that have been started
    method: str = ""
    criterion: str = "gap"
    outputs: int = 1
    _packed: tuple[list[Model], State] | None = None

    def table(self, column: str) -> Vector:
        """One of COLUMNS for every model, with NaN for those never started."""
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

    def to_state(self) -> State:
        return {
            "shape": np.array([*self.shape, self.width]),
            "l1": self.l1,
            "l2": self.l2,
            "names": np.array([self.method, self.criterion]),
            **({"outputs": np.array(self.outputs)} if self.outputs > 1 else {}),
            **self._pack(),
        }

    def _pack(self) -> State:
        """Every stage reports, and changes only the last model, so earlier ones are reused."""
        earlier, old = self._packed or ([], {})
        kept = (
            len(earlier) - 1 if earlier and self.models[: len(earlier) - 1] == earlier[:-1] else 0
        )
        models, end = self.models[kept:], old["ends"][kept - 1] if kept else 0
        new = {
            "ends": end + np.cumsum([len(model.indices) for model in models]),
            "indices": np.concatenate([model.indices for model in models]),
            "values": np.concatenate([model.values for model in models]),
            "table": np.array([[getattr(model, name) for name in COLUMNS] for model in models]),
        }
        if kept:
            lengths = {"ends": kept, "indices": end, "values": end, "table": kept}
            new = {name: np.concatenate([old[name][:n], new[name]]) for name, n in lengths.items()}
        self._packed = list(self.models), new
        return new

    @classmethod
    def from_state(cls, state: State) -> "Fits":
        folds, targets, penalties, width = state["shape"].tolist()
        indices, values = (np.split(state[n], state["ends"][:-1]) for n in ("indices", "values"))
        rows = zip(indices, values, state["table"].tolist(), strict=True)
        models = [Model(i, v, *row) for i, v, row in rows]
        shape = (folds, targets, penalties)
        method, criterion = state["names"].tolist()
        outputs = int(state.get("outputs", 1))
        return cls(shape, width, state["l1"], state["l2"], models, method, criterion, outputs)
