"""The engine's update rules under delays that a model dictates, with no workers and no clock."""

from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np

from degas_zmq.engine.operator import Operator, Vector
from degas_zmq.engine.rules import AnyRule, Synchronous, UsersRule
from degas_zmq.theory.delays import Delays, Integers

BATCH_ENTRIES = 1 << 23  # runs go side by side, as many as keep the arrays near this size
DIVERGED = 1e154  # the square of a larger value is infinite


def mean_squared_distance(
    factor: float,
    blocks: int,
    rule: AnyRule,
    delays: Delays,
    *,
    runs: int,
    updates: int,
    seed: int = 0,
    workers: int = 1,
    in_turn: bool = False,
) -> Vector:
    """The mean of ‖x(k)‖²/‖x(0)‖², k = 0, …, `updates`, for T(x) = factor·x in scalar blocks.

    The synchronous rule knows no delays: it updates `workers` distinct blocks from one iterate.
    The blocks are drawn uniformly, unless they are taken `in_turn`.
    """
    rng = np.random.default_rng(seed)
    width = min(workers, blocks)
    # How many past iterates a run must keep.
    depth = width if isinstance(rule, Synchronous) else min(delays.largest(updates), updates) + 1
    batch = max(1, BATCH_ENTRIES // (depth * blocks + updates))
    total = np.zeros(updates + 1)
    for done in range(0, runs, batch):
        count = min(batch, runs - done)
        if isinstance(rule, Synchronous):
            chosen, lags = _rounds(rng, blocks, width, updates, count)
        else:
            chosen = rng.integers(blocks, size=(updates, count))
            lags = delays.draw(rng, updates, count)
        if in_turn:
            chosen = np.broadcast_to(np.arange(updates)[:, None] % blocks, (updates, count))
        total += _squared_norms(factor, rule, chosen, lags, np.ones((depth, count, blocks)))
    return total / (runs * blocks)


def _rounds(
    rng: np.random.Generator, blocks: int, width: int, updates: int, runs: int
) -> tuple[Integers, Integers]:
    """Blocks and delays, each (updates, runs): a round's j-th update reads j updates back."""
    everyone = np.tile(np.arange(blocks)[:, None], runs)
    rounds = [rng.permuted(everyone, axis=0)[:width].copy() for _ in range(updates // width + 1)]
    lags = np.broadcast_to(np.arange(updates)[:, None] % width, (updates, runs))
    return np.concatenate(rounds)[:updates], lags


def _squared_norms(
    factor: float, rule: AnyRule, chosen: Integers, lags: Integers, history: Vector
) -> Vector:
    """Σ over runs of ‖x(k)‖². `history` is a ring of past iterates, (depth, runs, blocks)."""
    depth = len(history)
    run = np.arange(history.shape[1])
    x = history[0].copy()
    norms = [np.vdot(x, x)]
    with np.errstate(over="ignore", invalid="ignore"):  # a rule may diverge; that is a result
        for k, (i, lag) in enumerate(zip(chosen, lags, strict=True)):
            stale = history[(k - lag) % depth, run, i]
            x[run, i] = _updated(rule, x[run, i], stale, factor * stale, np.minimum(lag, k))
            history[(k + 1) % depth] = x
            norms.append(np.vdot(x, x))
    return np.nan_to_num(norms, nan=np.inf, posinf=np.inf)


def _updated(
    rule: AnyRule, current: Vector, stale: Vector, computed: Vector, delays: Integers
) -> Vector:
    """Return the new block of each run. A user's rule gets one block at a time, as in a run."""
    if not isinstance(rule, UsersRule):
        return rule.update(current, stale, computed)
    new = np.full_like(current, np.inf)  # where a run has diverged
    for n in np.flatnonzero(np.abs(current) + np.abs(stale) < DIVERGED):
        one = slice(n, n + 1)
        new[one] = rule.update(current[one], stale[one], computed[one], int(delays[n]))
    return new


def replay(
    operator: Operator, rule: AnyRule, delays: Sequence[int] | Integers, seed: int = 0
) -> Iterator[Vector]:
    """x(1), x(2), … for any operator, where update k reads x(k − delays[k]), or x(0) if earlier.

    Blocks are drawn uniformly, and so independently of the delays, as the proofs assume.
    """
    rng = np.random.default_rng(seed)
    x = operator.x0
    summary = np.array(operator.summarize(x))
    history = deque([(x, summary)], maxlen=int(max(delays, default=0)) + 1)
    for k, delay in enumerate(delays):
        i = int(rng.integers(len(operator.blocks)))
        block = operator.blocks[i]
        stale, stale_summary = history[-1 - min(int(delay), k)]
        computed = np.asarray(operator.apply(i, *operator.read(stale, stale_summary, i)))
        previous = x
        x = x.copy()
        summary = summary.copy()
        x[block] = rule.update(previous[block], stale[block], computed, min(int(delay), k))
        if summary.size:
            operator.update_summary(summary, i, x[block] - previous[block])
        history.append((x, summary))
        yield x
