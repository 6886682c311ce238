"""What passes between the master and a worker: typed records, defined once for both ends.

A context is a `Setup`, from which a worker builds a `Host`. A piece of a sweep is a `SweepTask`
and a `Share` of the rows. The wire carries only their fields. A worker finds their classes by name
in the two tables here, so the master can make it run nothing else.
"""

from collections.abc import Sequence
from functools import cache
from importlib import import_module
from typing import Any, ClassVar, TypeVar

import msgspec
import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from degas_zmq.engine.messages import UPDATE, Arrays
from degas_zmq.engine.program import Context, Steps, Sweep
from degas_zmq.errors import InputError
from degas_zmq.glm.shares import Share

SETUPS = {
    "shards": "matrix.shards:ShardsSetup",
    "weighting": "matrix.weighting:WeightingSetup",
    "samples": "matrix.samples:SamplesSetup",
    "subset": "matrix.subset:SubsetSetup",
    "rows": "staged.rows_stage:RowsSetup",
    "columns": "staged.columns_stage:ColumnsSetup",
    "coupled": "staged.coupled_stage:CoupledSetup",
    "levels": "staged.levels:LevelsSetup",
    "paper": "paper.terms:LossesSetup",
    "bcd": "paper.stages:BcdSetup",
    "admm": "paper.stages:AdmmSetup",
}
TASKS = {
    "labels": "matrix.labels:EachLabel",
    "label-totals": "matrix.labels:LabelTotals",
    "rows-before": "matrix.labels:RowsBefore",
    "totals": "objective.null:Totals",
    "moments": "objective.features:Moments",
    "gradient": "objective.evaluation:Gradient",
    "slack": "objective.certificate:Slack",
    "dual-products": "objective.dual:DualProducts",
    "intercept": "objective.intercept:InterceptSums",
    "escapes": "objective.separation:Escapes",
    "curved-moments": "objective.moves:CurvedMoments",
    "curved-products": "objective.moves:CurvedProducts",
    "free-hessian": "objective.moves:FreeHessian",
    "moved-product": "objective.moves:MovedProduct",
    "moved-slack": "objective.moves:MovedSlack",
    "direction": "objective.separation:Direction",
    "movement": "staged.steps:Movement",
    "losses-along": "staged.steps:LossesAlong",
    "hessian": "staged.hessian:Hessian",
    "block-gradient": "staged.rows_stage:BlockGradient",
    "minimise": "staged.rows_stage:Minimise",
    "held-out": "paths.gram:HeldOut",
    "gather": "staged.model_rows:Gather",
    "solve": "staged.columns_stage:Solve",
    "solve-whole": "staged.columns_stage:SolveWhole",
    "finish": "staged.columns_stage:Finish",
    "split-begin": "staged.split:Begin",
    "split-visit": "staged.split:Visit",
    "split-extrapolate": "staged.split:Extrapolate",
    "split-end": "staged.split:End",
    "curvature": "paper.terms:Curvature",
    "lipschitz": "paper.terms:Lipschitz",
    "block-slopes": "paper.terms:BlockSlopes",
    "predictions": "paper.stages:BlockPredictions",
}
NO_ROWS = Share(b"", 0.0)

Sizes = tuple[int, ...]
R = TypeVar("R", bound=Struct)


class Setup(Struct, kw_only=True):
    kind: ClassVar[str]

    def build(self, parent: Any) -> "Host":
        """Runs on a worker. `parent` is the host of the parent context."""
        raise NotImplementedError

    def context(self, parent: Context | None) -> Context:
        return Context(self.kind, {}, pack(self), parent)


class SweepTask(Struct, kw_only=True):
    operation: ClassVar[str]

    def run(self, host: Any, share: Share) -> Arrays:
        """Runs on a worker. `host` is that of the sweep's context."""
        raise NotImplementedError


class Host:
    """What a worker keeps for a context."""

    def run(self, operation: str, index: int, arrays: Arrays) -> Arrays:
        if operation == UPDATE:
            return self.update(index, arrays)
        task: SweepTask = unpack(named(TASKS, operation), arrays[1:])
        return task.run(self, unpack(Share, arrays[:1]))

    def update(self, block: int, arrays: Arrays) -> Arrays:
        """A DEGAS task, given what the stage's operator read for it."""
        raise NotImplementedError


def sweep(
    context: Context,
    tasks: SweepTask | Sequence[SweepTask],
    shares: Sequence[Share],
    sizes: Sizes | list[Sizes] | None = None,
    *,
    summed: bool = False,
) -> Steps[list[Arrays]]:
    """Run one task, or its own, on each share. Each must return arrays of `sizes` elements."""
    if isinstance(tasks, SweepTask):
        operation, packed = tasks.operation, [pack(tasks)] * len(shares)
    else:
        operation, packed = tasks[0].operation, [pack(task) for task in tasks]
    pieces = [(*pack(share), *task) for share, task in zip(shares, packed, strict=True)]
    needs = [share.needs for share in shares]
    each: list[Any] = sizes if isinstance(sizes, list) else [sizes] * len(shares)
    command = Sweep(context, operation, pieces, each, needs=needs, summed=summed)
    results: list[Arrays] = yield command
    return results


def total(
    context: Context, tasks: SweepTask | Sequence[SweepTask], shares: Sequence[Share], *sizes: int
) -> Steps[Arrays]:
    """The sum of what `sweep` gives."""
    (result,) = yield from sweep(context, tasks, shares, sizes, summed=True)
    return result


def pack(record: Struct) -> Arrays:
    """A record as arrays: MessagePack of its plain fields, then the arrays that this points to."""
    arrays: list[NDArray[Any]] = []

    def set_aside(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        is_mask = value.dtype == np.bool_
        arrays.append(value.view(np.uint8) if is_mask else value)
        return len(arrays), is_mask

    fields = msgspec.msgpack.encode(record, enc_hook=set_aside)
    return np.frombuffer(fields, np.uint8), *arrays


def unpack(kind: type[R], arrays: Arrays) -> R:
    def look_up(_: Any, pointer: Any) -> NDArray[Any]:
        place, is_mask = pointer
        array: NDArray[Any] = arrays[place]
        return array.view(np.bool_) if is_mask else array

    return msgspec.msgpack.decode(arrays[0].data, type=kind, dec_hook=look_up)


def named(table: dict[str, str], name: str) -> Any:
    if name not in table:
        raise InputError(f"the master asks for {name!r}; install the same degas-zmq on both")
    return load(table[name])


@cache
def load(place: str) -> Any:
    """The class at `module:name` in this package. Imports wait until they are needed."""
    module, name = place.split(":")
    return getattr(import_module(f"{__package__}.{module}"), name)
