"""What the driver needs from a kind of run, and the kind that solves a user's operator.

The other kind is `RegressionRun`, in regression/run.py.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Protocol

import numpy as np
from msgspec.structs import replace

from degas_zmq.engine.master import Work
from degas_zmq.engine.measurement import other_operator
from degas_zmq.engine.operator import Certified, Operator, ShardedOperator
from degas_zmq.engine.program import State
from degas_zmq.engine.sampling import check_sampling
from degas_zmq.launch.base import Launcher
from degas_zmq.launch.operators import FROM_PYTHON, import_operator, params_text
from degas_zmq.launch.work import blocks_digest, operator_work
from degas_zmq.runs.checkpoint import Identity
from degas_zmq.runs.config import Config
from degas_zmq.runs.files import write_arrays
from degas_zmq.runs.folder import RunFolder
from degas_zmq.runs.regression.model_file import FIRST_FORMAT
from degas_zmq.runs.result import RunResult
from degas_zmq.runs.takeover import Takeover


class RunKind(Protocol):
    # As in `Checkpoint`. They are final once the takeover has compared them.
    identity: Identity
    splitting: Identity

    def work(self, launcher: Launcher, takeover: Takeover) -> AbstractContextManager[Work]:
        """What the master carries out.

        This call, or else the work's program, calls `takeover.compare`, and then its `complete` or
        its `postpone`.
        """

    def save(self, folder: RunFolder, state: State, result: RunResult) -> RunResult:
        """Write the answer that `state` holds. Returns `result`, with that answer's figures."""


class OperatorRun:
    """The operator that `config` names. Its name, parameters, blocks and values identify it.

    The values are compared by the workers, as the first step of a resumed run.
    """

    def __init__(self, config: Config, operator: Operator) -> None:
        check_sampling(config.settings, len(operator.blocks))
        self.config = config
        self.operator = operator
        self.name = str(config.model.operator)
        self.identity: Identity = {"operator": self.name, "blocks": blocks_digest(operator)}
        if config.model.params:
            self.identity["params"] = params_text(config.model.params)
        if isinstance(operator, Certified):
            self.identity["certified"] = True
        self.splitting: Identity = {}

    @classmethod
    def named(cls, config: Config) -> "OperatorRun":
        """Import the operator that `config` names."""
        return cls(config, import_operator(str(config.model.operator), config.model.params))

    @contextmanager
    def work(self, launcher: Launcher, takeover: Takeover) -> Iterator[Work]:
        config = self.config
        takeover.compare(self._identity_for(takeover), self.splitting)
        state = takeover.state
        if state is None or self._may_complete(state, takeover):
            takeover.complete(config)
        else:
            takeover.postpone(config)
        is_copied = _is_from_python(self.name) and launcher.transport != "mpi"
        yield operator_work(
            self.operator,
            config.settings,
            self.name,
            config.model.params,
            checks_workers=not is_copied and launcher.transport != "inline",
        )

    def save(self, folder: RunFolder, state: State, result: RunResult) -> RunResult:
        x = state["x"]
        solution = np.asarray(self.operator.solution(x))
        arrays = {"format": FIRST_FORMAT, "problem": "operator", "x": x, "coef": solution}
        write_arrays(folder.model, arrays)
        nonzeros = int(np.count_nonzero(solution))
        return replace(result, problem="operator", method="operator", nonzeros=nonzeros)

    def first_difference(self, state: State) -> int | None:
        """Compare a checkpoint's values in this process. Returns a block that has others."""
        from degas_zmq.engine.fixed_point import fingerprints_in

        known = fingerprints_in(state)
        if known is None or self.config.settings.trust_operator:
            return None
        from degas_zmq.engine.evaluation import first_difference_here

        return first_difference_here(self.operator, *known)

    def _may_complete(self, state: State, takeover: Takeover) -> bool:
        """Tell whether a resumed run needs no worker to confirm its operator. Raises for another.

        A command that finds its run converged starts no master. A Python caller needs one all the
        same, for the result.
        """
        if _is_from_python(self.name):
            return False
        from degas_zmq.engine.fixed_point import fingerprints_in

        if fingerprints_in(state) is None:
            return True
        is_sharded = isinstance(self.operator, ShardedOperator)
        if (
            is_sharded
            or self.config.settings.trust_operator
            or takeover.converged_result(self.config) is None
        ):
            return False
        if (block := self.first_difference(state)) is not None:
            raise other_operator(block)
        return True

    def _identity_for(self, takeover: Takeover) -> Identity:
        """Leave out the name and the parameters if the user vouches for the operator.

        Python and the command name an operator differently, so between them the values decide.
        """
        checkpoint = takeover.checkpoint
        if checkpoint is None or "operator" not in checkpoint.identity:
            return self.identity
        before = checkpoint.identity
        is_renamed = _is_from_python(before["operator"]) != _is_from_python(self.name)
        from degas_zmq.engine.fixed_point import fingerprints_in

        values_decide = is_renamed and fingerprints_in(checkpoint.state) is not None
        if not (values_decide or self.config.settings.trust_operator):
            return self.identity
        return self.identity | {key: before.get(key) for key in ("operator", "params")}


def _is_from_python(name: str) -> bool:
    return name.startswith(f"{FROM_PYTHON}:")
