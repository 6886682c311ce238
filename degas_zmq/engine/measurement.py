"""The master's side of measuring an operator at one x: its residual, or its own test.

Every sum is taken in the order of the blocks, so no figure depends on the workers.
"""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
from msgspec import Struct

from degas_zmq.engine.evaluation import (
    MEASURE,
    NO_BLOCK,
    OVERRIDE,
    POINT,
    REFERENCE,
    RESIDUAL,
    add_measure,
)
from degas_zmq.engine.fingerprints import WIDTH
from degas_zmq.engine.messages import Arrays
from degas_zmq.engine.operator import (
    FLOAT64,
    Certified,
    Operator,
    ShardedOperator,
    Vector,
    even_slices,
)
from degas_zmq.engine.program import Context, Run, Steps, Sweep
from degas_zmq.errors import InputError, RunError, raised_in

MEASURE_PIECES = 64  # a fixed number, since each is summed on its worker
NO_FINGERPRINTS = np.empty((0, WIDTH))
TAKEN_NAMES = ("seconds", "updates", "format", "figures")  # columns of the trace


class Measurement(Struct, frozen=True):
    """All blocks of T at one x."""

    x: Vector
    residuals: Vector  # ‖T_i(x) − x_i‖, (blocks,)
    fingerprints: Vector  # (blocks, WIDTH)

    @property
    def residual(self) -> float:
        return math.hypot(*self.residuals.tolist())


class Meter:
    """Runs the sweeps. Their tasks go under `reference`, if workers are to check themselves."""

    def __init__(self, operator: Operator, run: Run) -> None:
        self.operator = operator
        self.run = run
        self.blocks = len(operator.blocks)
        self.reference: Context | None = None
        self.needs = None
        if isinstance(operator, ShardedOperator):
            self.needs = [1 << block for block in range(self.blocks)]

    def refer_to(self, evaluation: Measurement) -> Context:
        """Have each worker compare a few blocks with `evaluation` before its next task."""
        x = evaluation.x
        arrays = (x, self.operator.summarize(x), evaluation.fingerprints)
        self.reference = Context(REFERENCE, arrays=arrays, is_posted=True)
        return self.reference

    def evaluate(self, x: Vector, expected: Vector = NO_FINGERPRINTS) -> Steps[Measurement]:
        """Evaluate every block at `x`. Raises if a checkpoint `expected` other fingerprints."""
        spans = self._spans(self.run.workers)
        sizes = [(1, (1 + WIDTH) * (span.stop - span.start)) for span in spans]
        results = yield self._sweep(RESIDUAL, x, expected, spans, sizes)
        for different, _ in results:
            if different.item() != NO_BLOCK:
                raise other_operator(int(different.item()))
        rows = np.concatenate([rows.reshape(-1, 1 + WIDTH) for _, rows in results])
        return Measurement(x, rows[:, 0], rows[:, 1:])

    def judge(self, operator: Certified, x: Vector) -> Steps[dict[str, float]]:
        """Return the figures of the operator's own test at `x`."""
        spans = self._spans(MEASURE_PIECES)
        results = yield self._sweep(MEASURE, x, NO_FINGERPRINTS, spans, [None] * len(spans))
        total = None
        for span, (_, bits) in zip(spans, results, strict=True):
            total = add_measure(total, bits.view(FLOAT64), span.start)
        assert total is not None
        try:
            figures = operator.judge(x.copy(), total)
        except Exception as error:
            raise raised_in("judge", error) from error
        return _checked_figures(figures)

    def _spans(self, count: int) -> tuple[slice, ...]:
        """Cut the blocks into `count` pieces, or into single ones if each has its own holders."""
        return even_slices(self.blocks, self.blocks if self.needs else min(self.blocks, count))

    def _sweep(
        self,
        operation: str,
        x: Vector,
        expected: Vector,
        spans: tuple[slice, ...],
        sizes: Sequence[tuple[int, ...] | None],
    ) -> Sweep:
        arrays = (x, self.operator.summarize(x), expected)
        context = Context(POINT, arrays=arrays, parent=self.reference, is_posted=True)
        pieces: list[Arrays] = [(np.array([span.start, span.stop]),) for span in spans]
        return Sweep(context, operation, pieces, sizes, _named_block, self.needs)


def other_operator(block: int) -> InputError:
    return InputError(
        f"cannot resume: the checkpoint is of another operator, whose block {block} has other "
        f"values; restore its code and data, or give another --out, or, {OVERRIDE}"
    )


def _named_block(arrays: Arrays) -> str:
    return f"block {arrays[0].item():.0f}"


def _checked_figures(figures: Any) -> dict[str, float]:
    if not isinstance(figures, Mapping) or "gap" not in figures:
        raise RunError(f'judge returned {figures!r:.100}; return a dict with the key "gap"')
    checked = {}
    for name, given in figures.items():
        value = given.item() if getattr(given, "size", None) == 1 else given
        if not isinstance(name, str) or not name or name in TAKEN_NAMES:
            raise RunError(f"judge named a figure {name!r}; give it another name, as text")
        if not isinstance(value, Real):
            raise RunError(f"judge gave {value!r:.100} for {name!r}; give a real number")
        checked[name] = float(value)
    if math.isnan(checked["gap"]):
        raise RunError("judge gave NaN for the gap; check its arithmetic, or give infinity")
    return checked
