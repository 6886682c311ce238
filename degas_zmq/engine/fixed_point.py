"""The method for any operator: one stage of updates, with ‖x − T(x)‖ measured beside them.

Each residual is that of one copy of x, and that copy is what the run reports.
"""

import math

import numpy as np

from degas_zmq.engine.cadence import Cadence
from degas_zmq.engine.messages import UPDATE, Arrays
from degas_zmq.engine.operator import FLOAT64, Operator, Vector, even_slices
from degas_zmq.engine.program import Report, Run, Stage, Steps, Sweep, Updates
from degas_zmq.errors import RunError

LEAST_EPOCHS = 4  # between residuals, each of which costs as much as one


class OperatorHandler:
    """A worker's side of an operator."""

    def __init__(self, operator: Operator) -> None:
        self.operator = operator

    def run(self, operation: str, index: int, arrays: Arrays) -> Arrays:
        if operation == UPDATE:
            return (self._apply(index, arrays),)
        x, summary, (first, last) = arrays
        return (self._residual(x, summary, range(first, last)),)

    def _residual(self, x: Vector, summary: Vector, blocks: range) -> Vector:
        """[‖T(x) − x‖ over `blocks`, the last block in it]. A block that is not finite ends it."""
        operator = self.operator
        norm = 0.0
        for i in blocks:
            try:
                moved = self._apply(i, operator.read(x, summary, i)) - x[operator.blocks[i]]
            except RunError:
                raise
            except Exception as error:
                raise RunError(f"block {i} raised {type(error).__name__}: {error}") from error
            largest = float(np.abs(moved).max())
            if not math.isfinite(largest):
                return np.array([math.nan, i])
            if largest:  # scaled, since the squares might overflow or vanish
                norm = math.hypot(norm, largest * float(np.linalg.norm(moved / largest)))
        return np.array([norm, blocks[-1]])

    def _apply(self, i: int, inputs: Arrays) -> Vector:
        # Copies, so that the operator may write to its arguments.
        value = np.asarray(self.operator.apply(i, *map(np.array, inputs)))
        block = self.operator.blocks[i]
        shape = (block.stop - block.start,)
        if value.dtype is FLOAT64 and value.shape == shape:
            return value
        if value.dtype.kind not in "fiub":
            raise RunError(f"block {i} returned {value.dtype} values; return real numbers")
        if value.shape != shape and not (value.ndim == 0 and shape == (1,)):
            raise RunError(f"block {i} returned shape {value.shape}; its shape is {shape}")
        return value.astype(np.float64, copy=False).reshape(shape)


def find_fixed_point(operator: Operator, run: Run) -> Steps[bool]:
    """Iterate until the residual, relative to that of `x0`, is at most `tol`."""
    x = operator.x0
    start = None  # ‖x0 − T(x0)‖
    if run.restored is not None:
        x = run.restored.get("iterate", run.restored["x"])
        start = float(run.restored["start"])
    stage = Stage(None, operator, x, resumable=True)
    cadence = Cadence(run, len(operator.blocks), least=LEAST_EPOCHS)
    final = run.stopping  # a limit that comes during a sweep leaves a newer x to measure
    while True:
        norm = yield from _residual(operator, x, run)
        start = norm if start is None else start
        residual = norm / start if start else 0.0
        run.report(Report(residual, None, "residual", {"x": x, "start": np.array(start)}))
        if residual <= run.settings.tol:
            return True
        count = cadence.next_count(residual)
        if final or run.cancelled or cadence.stalled():
            return False
        x = yield Updates(stage, count, keep_running=True)
        final = run.stopping


def _residual(operator: Operator, x: Vector, run: Run) -> Steps[float]:
    """‖x − T(x)‖, by a sweep with a span of the blocks for each worker."""
    summary = operator.summarize(x)
    blocks = len(operator.blocks)
    spans = even_slices(blocks, min(blocks, run.workers))
    pieces: list[Arrays] = [(x, summary, np.array([s.start, s.stop])) for s in spans]
    results = yield Sweep(None, "residual", pieces, [(2,)] * len(pieces), _last_block)
    return math.hypot(*(result[0] for (result,) in results))


def _last_block(arrays: Arrays) -> str:
    return f"block {arrays[0][1]:.0f}"
