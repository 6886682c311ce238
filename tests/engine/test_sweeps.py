"""No worker can hold a sweep, and contexts reach whoever needs them."""

from types import SimpleNamespace

import numpy as np

from degas_zmq.engine import messages as m
from degas_zmq.engine.program import Context, Sweep
from tests.engine.pair import Pair, spoiled


class Scale:
    """A handler that multiplies by its context's number, and by all its ancestors'."""

    def __init__(self, kind, parent, params, arrays):
        self.factor = 1.0 if parent is None else parent.factor * arrays[0][0]

    def run(self, operation, index, arrays):
        return (self.factor * arrays[0],)


def sweeping(names, pieces, contexts):
    """A pair that sweeps once in each context, and the list that their sums go to."""
    sums = []

    def program(run):
        for context in contexts:
            inputs = [(np.array([10.0**p]),) for p in range(pieces)]
            results = yield Sweep(context, "scale", inputs, [(1,)] * pieces)
            sums.append(sum(result[0] for (result,) in results))
        return True

    return Pair(names, program=program, build=Scale), sums


def times(factor, parent=None):
    return Context("scale", {}, (np.array([factor]),), parent)


def test_a_frozen_worker_does_not_hold_a_sweep():
    pair, sums = sweeping("abc", 3, [None] * 5)
    assert pair.finish("ab") == "converged"
    assert sums == [111] * 5
    assert pair.now < 0.5 and pair.health("c") != "lost"


def test_a_slow_worker_steps_in_when_the_fast_one_freezes():
    pair, sums = sweeping("ab", 4, [None] * 40)
    while pair.health("b") != "slow":
        for names in "a" * 9 + "b":
            pair.wait(0.01)
            pair.answer(names)
    pair.compute("a")
    start = pair.now
    assert pair.finish("b", step_seconds=0.1) == "converged"
    assert sums == [1111] * 40
    assert max(np.diff([start, *(s.end for s in pair.record.spans if s.end > start)])) < 1


def test_a_piece_that_is_answered_twice_is_summed_once():
    pair, sums = sweeping("abc", 3, [None])
    pair.answer("a")
    pair.wait(0.1)
    twin, other = "bc" if pair.task("a").index == pair.task("b").index else "cb"
    assert pair.task("a").index == pair.task(twin).index
    pair.answer("a" + twin + other)
    assert sums == [111] and pair.record.dropped == 1


def test_a_non_finite_piece_is_redone_elsewhere():
    pair, sums = sweeping("ab", 2, [None])
    pair.send("a", spoiled(pair.compute("a")))
    pair.answer("bb")
    assert sums == [11] and pair.record.refused == 1


def test_a_context_is_sent_once_to_each_worker_and_again_to_a_late_joiner():
    child = times(3.0, times(2.0))
    pair, sums = sweeping("a", 1, [child] * 3)

    def defined(name):
        return sum(isinstance(message, m.Define) for message, _ in pair.mail[name])

    assert defined("a") == 2
    pair.answer("a")
    assert defined("a") == 0 and pair.task("a")
    pair.join("b")
    pair.wait(1)
    assert defined("b") == 2
    assert pair.finish("b") == "converged" and sums == [6] * 3


def test_a_lost_context_is_sent_again():
    pair, sums = sweeping("a", 1, [times(2.0)])
    del pair.mail["a"][0]
    assert pair.finish("a") == "converged" and sums == [2]


def test_a_worker_keeps_only_the_latest_context():
    parent = times(2.0)
    pair, sums = sweeping("a", 1, [times(float(k), parent) for k in range(50)])
    pair.finish("a")
    assert sums == [2 * k for k in range(50)]
    assert len(pair.workers["a"]._definitions) == 2


def swept(names, inputs, sizes, **options):
    """A pair whose workers return each piece as it is, and the list that the reply goes to."""
    replies = []

    def program(run):
        replies.append((yield Sweep(None, "echo", inputs, sizes, **options)))
        return True

    echo = SimpleNamespace(run=lambda operation, index, arrays: arrays)
    return Pair(names, program=program, build=lambda *_: echo), replies


def test_a_summed_sweep_counts_a_repeated_piece_once():
    inputs = [(np.full(2, 10.0**p), np.eye(2)) for p in range(3)]
    pair, replies = swept("abc", inputs, [(2, 4)] * 3, summed=True)
    pair.answer("a")
    pair.wait(0.1)
    twin, other = "bc" if pair.task("a").index == pair.task("b").index else "cb"
    pair.answer("a" + twin + other)
    [[(vector, matrix)]] = replies
    assert vector.tolist() == [111, 111] and matrix.tolist() == [[3, 0], [0, 3]]


def test_without_sizes_a_piece_may_return_any_arrays_but_not_nan():
    inputs = [(np.arange(3, dtype=np.uint8),), (np.ones(2, np.float32), np.ones(0))]
    pair, replies = swept("a", inputs, [None, None])
    pair.answer("a")
    pair.send("a", spoiled(pair.compute("a")))
    assert pair.finish("a") == "converged" and pair.record.refused == 1
    for got, sent in zip(replies[0], inputs, strict=True):
        np.testing.assert_array_equal(got[0], sent[0], strict=True)
