"""The two kinds of job, an operator or a regression: as a master's work, and as a worker's."""

import json
import os
from functools import partial
from typing import Any

import numpy as np
import xxhash
from msgspec import Struct

from degas_zmq.engine.board import board_bytes
from degas_zmq.engine.evaluation import OperatorHandler
from degas_zmq.engine.holdings import Holdings, Spans
from degas_zmq.engine.master import Work
from degas_zmq.engine.messages import OPERATOR, Arrays, Job, Params
from degas_zmq.engine.operator import Certified, Operator, ShardedOperator
from degas_zmq.engine.program import Handler
from degas_zmq.engine.settings import Settings
from degas_zmq.engine.shards.blocks import BlockSupply
from degas_zmq.engine.worker import Worker
from degas_zmq.errors import InputError
from degas_zmq.glm.methods import build_handler
from degas_zmq.launch.operators import OperatorSource, Parameters, params_text
from degas_zmq.transports.local.threads import set_threads


def operator_work(
    operator: Operator,
    settings: Settings | None = None,
    name: str = "",
    params: Parameters | None = None,
    *,
    checks_workers: bool = False,
) -> Work:
    """Return the work of finding the fixed point of `operator`.

    `name` is its MODULE:FACTORY, for messages, and `params` are what that was given. With
    `checks_workers`, the workers build it for themselves, and so might build another.
    """
    job: Params = {
        "name": name,
        "params": params_text(params),
        "blocks": blocks_digest(operator),
        "kinds": _kinds(operator),
        "one_thread": settings is not None and settings.window is not None,
    }
    is_sharded = isinstance(operator, ShardedOperator)
    from degas_zmq.engine.fixed_point import find_fixed_point

    return Work(
        Job(OPERATOR, job),
        partial(find_fixed_point, operator, checks_workers=checks_workers),
        supply=BlockSupply(len(operator.blocks)) if is_sharded else None,
        board_bytes=board_bytes(operator),
    )


class Builder(Struct, frozen=True):
    """Builds a worker's handlers. The master names a kind; it never sends code."""

    operator: OperatorSource | None = None
    holds: Spans | None = None  # the only blocks of a sharded operator that it can load
    owns_process: bool = False  # whether it may change the process's threads for good

    def __call__(self, kind: str, parent: Any, params: Params, arrays: Arrays) -> Handler:
        if kind == OPERATOR:
            return self._operator_handler(params)
        if isinstance(parent, OperatorHandler):
            return parent.child(kind, arrays)
        return build_handler(kind, parent, params, arrays)

    def _operator_handler(self, job: Params) -> OperatorHandler:

        remedy = f"start the worker with --operator {job['name'] or 'MODULE:FACTORY'}"
        if self.operator is None:
            raise InputError(f"the master runs a custom operator; {remedy}")
        if job["one_thread"] and self.owns_process:
            set_threads(1, insist=True)
        operator = self.operator(**json.loads(str(job["params"])))
        if blocks_digest(operator) != job["blocks"]:
            raise InputError(f"its operator has other blocks than the master's; {remedy}")
        if _kinds(operator) != job["kinds"]:
            raise InputError(f"its operator has other base classes than the master's; {remedy}")
        return OperatorHandler(operator, self.holds)


def make_worker(
    holdings: Holdings | None,
    operator: OperatorSource | None = None,
    holds: Spans | None = None,
    *,
    owns_process: bool = False,
) -> Worker:
    node = os.environ.get("SLURMD_NODENAME") or os.uname().nodename
    return Worker(Builder(operator, holds, owns_process), holdings, node, os.getpid())


def blocks_digest(operator: Operator) -> str:
    """Return a digest of the blocks. Checkpoints hold it, so it must not change."""
    ends = np.array([block.stop for block in operator.blocks])
    return xxhash.xxh3_128_hexdigest(ends.view(np.uint8).data)


def _kinds(operator: Operator) -> str:
    return " ".join(k.__name__ for k in (ShardedOperator, Certified) if isinstance(operator, k))
