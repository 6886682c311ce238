"""What a shortcut is given, and what it gives back."""

from collections.abc import Callable

from msgspec import Struct

from degas_zmq.engine.operator import Vector
from degas_zmq.glm.objective.evaluation import Evaluation
from degas_zmq.glm.objective.penalty import Penalty


class Ahead(Struct, frozen=True):
    """The penalties of a path that are still to be fitted, in order."""

    l1: Vector
    l2: Vector
    penalty: Callable[[float, float], Penalty]  # of all coordinates, from an l1 and an l2

    def after(self, steps: int) -> "Ahead":
        return Ahead(self.l1[steps:], self.l2[steps:], self.penalty)

    def at(self, step: int) -> Penalty:
        return self.penalty(self.l1[step], self.l2[step])


class Solved(Struct, frozen=True):
    """A model whose gap meets the tolerance, in the solver's coordinates."""

    w: Vector
    objective: float
    gap: float
    score: float
    stages: int


class Stretch(Struct, frozen=True):
    """The models for the first few penalties, and a start for the one after them.

    That start is often its answer already, after the `stages` that it has had.
    """

    models: list[Solved]
    start: Evaluation
    stages: int = 0
