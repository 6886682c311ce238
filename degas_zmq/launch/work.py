"""The two kinds of job, an operator or a regression: as a master's work, and as a worker's."""

import os
from functools import partial
from typing import Any

import numpy as np
import xxhash
from msgspec import Struct

from degas_zmq.engine.holdings import Bytes, Holdings
from degas_zmq.engine.master import Work
from degas_zmq.engine.messages import Arrays, Job, Params
from degas_zmq.engine.operator import Operator
from degas_zmq.engine.program import Handler
from degas_zmq.engine.worker import Worker
from degas_zmq.errors import InputError
from degas_zmq.glm.methods import build_handler
from degas_zmq.launch.operators import OperatorSource


def operator_work(operator: Operator, name: str = "") -> Work:
    """Finding the fixed point of `operator`. `name` is its MODULE:FACTORY, for messages."""
    from degas_zmq.engine.fixed_point import find_fixed_point

    job = Job("operator", {"name": name, "shape": _shape(operator)})
    return Work(job, partial(find_fixed_point, operator))


def make_worker(holdings: Holdings | None, operator: OperatorSource | None = None) -> Worker:
    node = os.environ.get("SLURMD_NODENAME") or os.uname().nodename
    return Worker(Builder(operator), holdings, node, os.getpid())


class Builder(Struct, frozen=True):
    """Builds a worker's handlers. The master names a kind; it never sends code."""

    operator: OperatorSource | None = None

    def __call__(self, kind: str, parent: Any, params: Params, arrays: Arrays) -> Handler:
        if kind != "operator":
            return build_handler(kind, parent, params, arrays)
        from degas_zmq.engine.fixed_point import OperatorHandler

        remedy = f"start the worker with --operator {params['name'] or 'MODULE:FACTORY'}"
        if self.operator is None:
            raise InputError(f"the master runs a custom operator; {remedy}")
        operator = self.operator()
        if _shape(operator) != params["shape"]:
            raise InputError(f"its operator has other blocks than the master's; {remedy}")
        return OperatorHandler(operator)


def fingerprint(data: Bytes) -> str:
    return xxhash.xxh3_128_hexdigest(data.data)


def _shape(operator: Operator) -> str:
    """A digest of the blocks, by which a worker tells that it has the master's operator."""
    ends = np.array([block.stop for block in operator.blocks])
    return fingerprint(ends.view(np.uint8))
