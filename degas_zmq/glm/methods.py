"""The values of `--method`, and how a worker builds what a regression's contexts describe.

A method is made once per run as `Class(run, plan)`. Its `solve(problem, start, tell)` is a
generator of commands (see engine/program.py). It starts from the certified point `start`, passes
each better point to `tell`, which reports and checkpoints it, and returns the last one when the gap
is within `run.settings.tol` or `run.stopping` is set. `name` is what the result calls it.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Protocol

import msgspec
import numpy as np

from degas_zmq.engine.holdings import Holdings
from degas_zmq.engine.messages import Arrays, Params
from degas_zmq.engine.program import Handler, Run, Steps
from degas_zmq.glm.tasks import SETUPS, TASKS, Host, Setup, load, named, unpack
from degas_zmq.native import preload

if TYPE_CHECKING:
    from degas_zmq.glm.objective.certificate import Point
    from degas_zmq.glm.objective.problem import Problem
    from degas_zmq.glm.plan import Plan

METHODS = {
    "auto": "staged.auto:Auto",
    "rows": "staged.auto:Auto",
    "columns": "staged.auto:Auto",
    "bcd": "paper.methods:Bcd",
    "admm": "paper.methods:Admm",
    "extended-admm": "paper.methods:ExtendedAdmm",
    "extended-admm-printed": "paper.methods:ExtendedAdmm",
}
USUAL_MODULES = (
    "matrix.shards",
    "matrix.weighting",
    "objective.null",
    "objective.features",
    "matrix.samples",
    "objective.evaluation",
    "staged.hessian",
)


class Method(Protocol):
    name: str

    def solve(
        self, problem: "Problem", start: "Point", tell: "Callable[[Point], None]"
    ) -> "Steps[Point]": ...


class JobHost(Host):
    """The job's host: a node's shards, before the master has said what their bytes mean."""

    def __init__(self, holdings: Holdings) -> None:
        self.holdings = holdings


def make_method(run: Run, plan: "Plan") -> Method:
    method: Method = load(METHODS[plan.method])(run, plan)
    return method


def warm_up() -> None:
    """What a worker's first tasks would have to load, while its master still reads the data."""
    preload("glm")
    for table in SETUPS, TASKS:
        for place in table.values():
            if place.startswith(USUAL_MODULES):
                msgspec.msgpack.Decoder(load(place))  # which the class then keeps
    np.linalg.cholesky(np.nan_to_num(np.eye(2)), upper=True)


def build_handler(kind: str, parent: Any, params: Params, arrays: Arrays) -> Handler:
    if kind == "regression":
        return JobHost(parent)
    setup: Setup = unpack(named(SETUPS, kind), arrays)
    return setup.build(parent)
