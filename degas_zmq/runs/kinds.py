"""What the driver needs from a kind of run, and the kind that solves a user's operator.

The other kind is `RegressionRun`, in regression/run.py.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Protocol

import numpy as np
from msgspec.structs import replace

from degas_zmq.engine.master import Work
from degas_zmq.engine.program import State
from degas_zmq.launch.base import Pool
from degas_zmq.launch.operators import import_operator
from degas_zmq.launch.work import fingerprint, operator_work
from degas_zmq.runs.checkpoint import Identity
from degas_zmq.runs.config import Config
from degas_zmq.runs.files import write_arrays
from degas_zmq.runs.folder import RunFolder
from degas_zmq.runs.regression.model import FIRST_FORMAT
from degas_zmq.runs.result import RunResult
from degas_zmq.runs.takeover import Takeover


class RunKind(Protocol):
    # As in `Checkpoint`. They are final once the takeover has compared them.
    identity: Identity
    splitting: Identity

    def work(self, pool: Pool, takeover: Takeover) -> AbstractContextManager[Work]:
        """What the master carries out.

        This call, or else the work's program, calls `takeover.compare` and `takeover.complete`.
        """

    def save(self, folder: RunFolder, state: State, result: RunResult) -> RunResult:
        """Write the answer that `state` holds. Returns `result`, with that answer's figures."""


class OperatorRun:
    """The operator that `name`, as MODULE:FACTORY, makes. Its name and blocks identify it."""

    def __init__(self, config: Config, name: str) -> None:
        self.config = config
        self.name = name
        self.operator = import_operator(name)
        stops = np.array([block.stop for block in self.operator.blocks])
        self.identity: Identity = {"operator": name, "blocks": fingerprint(stops.view(np.uint8))}
        self.splitting: Identity = {}

    @contextmanager
    def work(self, pool: Pool, takeover: Takeover) -> Iterator[Work]:
        takeover.compare(self.identity, self.splitting)
        takeover.complete(self.config)
        yield operator_work(self.operator, self.name)

    def save(self, folder: RunFolder, state: State, result: RunResult) -> RunResult:
        x = state["x"]
        solution = np.asarray(self.operator.solution(x))
        arrays = {"format": FIRST_FORMAT, "problem": "operator", "x": x, "coef": solution}
        write_arrays(folder.model, arrays)
        nonzeros = int(np.count_nonzero(solution))
        return replace(result, problem="operator", method="operator", nonzeros=nonzeros)
