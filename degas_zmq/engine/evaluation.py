"""A worker's side of an operator: its updates, and the measurements of `measurement.py`.

    the job      OperatorHandler   updates
    REFERENCE    the same handler, once a few of its blocks have given the run's fingerprints
    POINT        PointHandler      measurements at one x, which came whole from the master

The arrays of both contexts are x, its summary, and the fingerprints at x, (blocks, 2). Those of a
POINT are empty unless they are to be compared.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from degas_zmq.engine.fingerprints import WIDTH, agrees, fingerprint
from degas_zmq.engine.guarded import Guarded
from degas_zmq.engine.holdings import Spans
from degas_zmq.engine.messages import Arrays
from degas_zmq.engine.operator import FLOAT64, Certified, Operator, ShardedOperator, Vector, norm
from degas_zmq.engine.program import Handler
from degas_zmq.engine.shards.blocks import BlockHoldings
from degas_zmq.engine.worker import Unfit
from degas_zmq.errors import InputError, RunError

REFERENCE, POINT = "reference", "point"  # kinds of context
RESIDUAL, MEASURE = "residual", "measure"  # operations at a point
NO_BLOCK = -1
CHECKED_BLOCKS = 3  # by each worker
OVERRIDE = "if it is the same, and only inexact or random, give --trust-operator"


class OperatorHandler:
    """`holds` has the only blocks of a sharded operator that this worker can load."""

    def __init__(self, operator: Operator, holds: Spans | None = None) -> None:
        self.operator = operator
        self.point: Guarded | None = None  # the x of the latest `PointHandler`
        self.holdings = None
        if isinstance(operator, ShardedOperator):
            self.holdings = BlockHoldings(operator, holds)
        elif holds is not None:
            raise InputError("--holds is for a ShardedOperator, and this is none; leave it out")

    def run(self, operation: str, index: int, arrays: Arrays) -> Arrays:
        return (self.apply(index, arrays),)

    def child(self, kind: str, arrays: Arrays) -> Handler:
        """Build the handler of a context."""
        point = PointHandler(self, *arrays)
        if kind == POINT:
            return point
        if (block := point.first_difference(spread_sample(self.held()))) is not None:
            raise Unfit(
                f"its operator is not the run's, for block {block} has other values; start it "
                f"with the same code and data, or, {OVERRIDE} to the master"
            )
        return self

    def held(self) -> Sequence[int]:
        """Return the blocks that it can evaluate now."""
        return range(len(self.operator.blocks)) if self.holdings is None else self.holdings.held()

    def apply(self, i: int, inputs: Sequence[Any]) -> Vector:
        value = self.call(self.operator.apply, i, inputs)
        block = self.operator.blocks[i]
        shape = (block.stop - block.start,)
        if value.dtype is FLOAT64 and value.shape == shape:
            return value
        if value.dtype.kind not in "fiub":
            raise RunError(f"block {i} returned {value.dtype} values; return real numbers")
        if value.shape != shape and not (value.ndim == 0 and shape == (1,)):
            raise RunError(f"block {i} returned shape {value.shape}; its shape is {shape}")
        return value.astype(np.float64, copy=False).reshape(shape)

    def call(self, method: Callable[..., Any], i: int, inputs: Sequence[Any]) -> Vector:
        """Call a method of the operator's with arguments that it may write to, and keep."""
        shard = () if self.holdings is None else (self.holdings.shard(i),)
        if Guarded not in map(type, inputs):
            return np.asarray(method(i, *shard, *map(np.array, inputs)))
        guarded = next(given for given in inputs if type(given) is Guarded)
        try:
            return _call_with_loan(partial(method, i, *shard), inputs, guarded)
        finally:
            guarded.take_back()


def _call_with_loan(function: Callable[..., Any], inputs: Sequence[Any], x: Guarded) -> Vector:
    """Only the first use of `x` among the inputs is lent, and the result is no view of it."""
    lent = x.lend()
    first = next(n for n, given in enumerate(inputs) if given is x)
    arguments = [
        lent if n == first else np.array(lent if given is x else given)
        for n, given in enumerate(inputs)
    ]
    value = np.asarray(function(*arguments))
    return value.copy() if np.may_share_memory(value, lent) else value


class PointHandler:
    """A piece is a span of blocks, as [first, stop]. Its result's first array is [a block].

    RESIDUAL gives the first block that does not agree with the `expected` fingerprints, or
    NO_BLOCK. Then comes a row for each block: ‖T_i(x) − x_i‖, and its fingerprint. A block that is
    not finite ends it, and is named instead.

    MEASURE gives its first block, and the sum of the blocks' measures. The sum may be infinite,
    which the master would take for a fault, so it travels as the integers with the same bits.
    """

    def __init__(
        self, handler: OperatorHandler, x: Vector, summary: Vector, expected: Vector
    ) -> None:
        self.handler = handler
        self.operator = handler.operator
        self.x = x
        self.summary = summary
        self.expected = expected
        self._is_copied = False  # whether the handler's `point` has x
        self._walk = [self.operator.x0]  # the points of `_disturb`

    def run(self, operation: str, index: int, arrays: Arrays) -> Arrays:
        blocks = range(*arrays[0].tolist())
        return self._residuals(blocks) if operation == RESIDUAL else self._measures(blocks)

    def first_difference(self, blocks: Sequence[int]) -> int | None:
        """Return the first of `blocks` that does not agree with the expected fingerprints."""
        return next((i for i in blocks if not self._agrees(i, self._fingerprint(i))), None)

    def _residuals(self, blocks: range) -> Arrays:
        rows = np.zeros((len(blocks), 1 + WIDTH))
        different = NO_BLOCK
        for i, row in zip(blocks, rows, strict=True):
            value = self._evaluate(self.handler.apply, i)
            row[0] = norm(value - self.x[self.operator.blocks[i]])
            if not math.isfinite(row[0]):
                return np.array([i], FLOAT64), rows
            row[1:] = np.nan_to_num(fingerprint(value))
            if self.expected.size and different == NO_BLOCK and not self._agrees(i, row[1:]):
                different = i
        return np.array([different], FLOAT64), rows

    def _measures(self, blocks: range) -> Arrays:
        assert isinstance(self.operator, Certified)
        total = None
        for i in blocks:
            part = self._evaluate(partial(self.handler.call, self.operator.measure), i, "measure")
            if part.dtype.kind not in "fiub":
                raise RunError(f"measure gave {part.dtype} values for block {i}; give real numbers")
            if np.isnan(part).any():
                raise RunError(f"measure gave NaN for block {i}; check its arithmetic")
            total = add_measure(total, part, i)
        assert total is not None
        return np.array([blocks.start]), total.view(np.int64)

    def _evaluate(
        self, call: Callable[[int, Sequence[Any]], Vector], i: int, method: str | None = None
    ) -> Vector:
        """Return `call` at this point. An error names the `method`, unless that is `apply`."""
        try:
            inputs = self.operator.read(self.x, self.summary, i)
            return call(i, [self._guard() if array is self.x else array for array in inputs])
        except RunError:
            raise
        except Exception as error:
            where = f"block {i}" if method is None else f"{method} of block {i}"
            raise RunError(f"{where} raised {type(error).__name__}: {error}") from error

    def _guard(self) -> Guarded:
        """Return x for a block that reads all of it. One copy serves all points in turn."""
        handler = self.handler
        if handler.point is None:
            handler.point = Guarded(self.x)
        elif not self._is_copied:
            handler.point.write(0, self.x)
        self._is_copied = True
        return handler.point

    def _fingerprint(self, i: int) -> Vector:
        return np.nan_to_num(fingerprint(self._evaluate(self.handler.apply, i)))

    def _agrees(self, i: int, found: Vector) -> bool:
        scale = norm(self.x[self.operator.blocks[i]])
        again, disturb = partial(self._fingerprint, i), partial(self._disturb, i)
        return agrees(self.expected[i], found, scale, again, disturb)

    def _disturb(self, i: int, steps: int) -> None:
        """Upset a warm start, by evaluating block `i` at x0 after so many steps of the held blocks.

        A run could reach such a point, so the operator is defined there.
        """
        while len(self._walk) <= steps:
            x = self._walk[-1].copy()
            held = self.handler.held()
            for j, value in zip(held, self._apply_at(self._walk[-1], held), strict=True):
                x[self.operator.blocks[j]] = value
            self._walk.append(x)
        next(self._apply_at(self._walk[steps], [i]))

    def _apply_at(self, x: Vector, blocks: Sequence[int]) -> Iterator[Vector]:
        other = PointHandler(self.handler, x, self.operator.summarize(x), self.expected)
        self._is_copied = False
        return (other._evaluate(self.handler.apply, i) for i in blocks)


def add_measure(total: Vector | None, part: Vector, i: int) -> Vector:
    """Add the measure of block `i` to those of the blocks before it, in place if there are any."""
    if total is None:
        return np.array(part, FLOAT64)
    if part.shape != total.shape:
        raise RunError(
            f"measure gave shape {part.shape} for block {i}, and {total.shape} for an earlier one; "
            "give the same shape for every block"
        )
    with np.errstate(all="ignore"):
        total += part
    return total


def spread_sample(blocks: Sequence[int]) -> list[int]:
    """Return a few of `blocks`, among them the first and the last."""
    places = np.linspace(0, len(blocks) - 1, min(CHECKED_BLOCKS, len(blocks)))
    return [blocks[round(place)] for place in places]


def first_difference_here(operator: Operator, x: Vector, expected: Vector) -> int | None:
    """Compare fingerprints in this process, for a finished run, which has no workers.

    Of a sharded operator it takes a few blocks, one at a time, and only if they load here.
    """
    handler = OperatorHandler(operator)
    point = PointHandler(handler, x, operator.summarize(x), expected)
    blocks = range(len(operator.blocks))
    if handler.holdings is None:
        return point.first_difference(blocks)
    for i in spread_sample(blocks):
        with suppress(Exception):
            handler.holdings.load(i)
        if handler.holdings.held() and point.first_difference([i]) is not None:
            return i
        handler.holdings.drop(i)
    return None
