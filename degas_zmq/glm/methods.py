"""The values of `--method`, and the handlers that their contexts name.

A method is made once per run as `Class(run, plan)`. Its `solve(problem, start, tell)` is a
generator of commands (see engine/program.py). It starts from the certified point `start`, passes
each better point to `tell`, which reports and checkpoints it, and returns the last one when the gap
is within `run.settings.tol` or `run.stopping` is set. `name` is what the result calls it.

A handler is made on a worker as `Class(parent, params, arrays)` from a context of its kind.
"""

from collections.abc import Callable
from importlib import import_module
from typing import TYPE_CHECKING, Any, Protocol

from degas_zmq.engine.messages import Arrays, Params
from degas_zmq.engine.program import Handler, Run, Steps
from degas_zmq.errors import InputError

if TYPE_CHECKING:
    from degas_zmq.glm.certificate import Point
    from degas_zmq.glm.plan import Plan
    from degas_zmq.glm.problem import Problem

METHODS = {
    "auto": "auto:Auto",
    "rows": "auto:Auto",
    "columns": "auto:Auto",
    "bcd": "paper:Bcd",
    "admm": "paper:Admm",
    "extended-admm": "paper:ExtendedAdmm",
    "extended-admm-printed": "paper:ExtendedAdmm",
}

HANDLERS = {
    "regression": "samples:Data",
    "samples": "samples:Samples",
    "rows": "rows:RowsStage",
    "columns": "columns:ColumnsStage",
    "newton": "newton:NewtonStage",
    "paper": "paper_terms:Losses",
    "bcd": "paper_stages:BcdStage",
    "admm": "paper_stages:AdmmStage",
}


class Method(Protocol):
    name: str

    def solve(
        self, problem: "Problem", start: "Point", tell: "Callable[[Point], None]"
    ) -> "Steps[Point]": ...


def make_method(run: Run, plan: "Plan") -> Method:
    method: Method = _load(METHODS[plan.method])(run, plan)
    return method


def build_handler(kind: str, parent: Any, params: Params, arrays: Arrays) -> Handler:
    if kind not in HANDLERS:
        raise InputError(f"the master asks for {kind!r}; install the same degas-zmq on both")
    handler: Handler = _load(HANDLERS[kind])(parent, params, arrays)
    return handler


def _load(place: str) -> Any:
    module, name = place.split(":")
    return getattr(import_module(f"{__package__}.{module}"), name)
