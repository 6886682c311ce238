"""What a run solves: a regression on a file, or a custom operator."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, Protocol

import numpy as np

from degas_zmq.api.crews.base import Crew
from degas_zmq.api.work import fingerprint, import_operator, operator_work
from degas_zmq.engine.master import Work
from degas_zmq.engine.program import State
from degas_zmq.runs.checkpoint import Identity
from degas_zmq.runs.config import Config
from degas_zmq.runs.files import write_arrays
from degas_zmq.runs.folder import RunFolder
from degas_zmq.runs.regression.model import FIRST_FORMAT
from degas_zmq.runs.takeover import Takeover


class RunKind(Protocol):
    config: Config  # with its guesses settled
    identity: Identity
    splitting: Identity

    def work(self, crew: Crew, takeover: Takeover) -> AbstractContextManager[Work]:
        """It, or its program, asks `takeover` to compare the problem and to grant the folder."""

    def save(self, folder: RunFolder, state: State) -> dict[str, Any]:
        """Write the answer that `state` holds. Returns its fields of the result."""


class OperatorRun:
    def __init__(self, config: Config, name: str) -> None:
        self.config = config
        self.name = name
        self.operator = import_operator(name)
        stops = np.array([block.stop for block in self.operator.blocks])
        self.identity: Identity = {"operator": name, "blocks": fingerprint(stops.view(np.uint8))}
        self.splitting: Identity = {}

    @contextmanager
    def work(self, crew: Crew, takeover: Takeover) -> Iterator[Work]:
        takeover.compare(self.identity, self.splitting)
        takeover.complete(self.config)
        yield operator_work(self.operator, self.name)

    def save(self, folder: RunFolder, state: State) -> dict[str, Any]:
        x = state["x"]
        solution = np.asarray(self.operator.solution(x))
        write_arrays(
            folder.model, {"format": FIRST_FORMAT, "problem": "operator", "x": x, "coef": solution}
        )
        return {
            "problem": "operator",
            "method": "operator",
            "nonzeros": int(np.count_nonzero(solution)),
        }
