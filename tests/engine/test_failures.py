"""A failed task ends the run only if no worker can give a result that is needed."""

import numpy as np
import pytest

from degas_zmq.engine.operator import FunctionOperator
from degas_zmq.launch.work import Builder
from tests.engine.pair import Pair, halving
from tests.engine.test_sweeps import Scale, sweeping


def failing(pair, name, error):
    """The replies of a worker whose next task raises `error`. They are returned, not sent."""

    def run(*arguments):
        raise error

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Scale, "run", run)
        return pair.compute(name)


def with_one_piece_out_twice():
    pair, sums = sweeping("ab", 1, [None] * 3)
    while pair.task("a") is None or pair.task("b") is None:
        pair.wait(0.1)
    return pair, sums


@pytest.mark.parametrize("error", [MemoryError(), OSError("stale handle")])
@pytest.mark.parametrize("stale", [False, True])
def test_a_failed_copy_of_a_piece_costs_only_a_warning(error, stale):
    pair, sums = with_one_piece_out_twice()
    failure = failing(pair, "a", error)
    if stale:
        pair.answer("b")
    pair.send("a", failure * 2)
    pair.answer("b")
    assert pair.finish("a") == "converged"
    assert sums == [1] * 3
    assert type(error).__name__ in pair.run.warnings[0]


@pytest.mark.parametrize("error", [MemoryError(), ZeroDivisionError()])
def test_the_run_fails_when_the_last_copy_does(error):
    pair, _ = with_one_piece_out_twice()
    pair.send("a", failing(pair, "a", error))
    pair.send("b", failing(pair, "b", error))
    assert pair.master.status == "failed"
    assert f"piece 0 of the scale sweep failed on node: {type(error).__name__}" in str(
        pair.master.error
    )


def test_the_run_fails_when_the_only_worker_with_memory_is_lost():
    pair, _ = with_one_piece_out_twice()
    pair.send("a", failing(pair, "a", MemoryError()))
    pair.master.lose(b"b", pair.now)
    pair.wait(0.1)
    pair.send("a", failing(pair, "a", MemoryError()))
    assert pair.master.status == "failed"


@pytest.mark.parametrize("algorithm", ["degas", "sync"])
@pytest.mark.parametrize(
    ("starved", "status"), [("a", "converged"), ("ab", "converged"), ("abc", "failed")]
)
def test_workers_without_memory_leave_their_tasks_to_the_others(algorithm, starved, status):
    too_large = FunctionOperator(lambda x, block: np.empty(2**50), np.zeros(4), 4)
    pair = Pair("", algorithm=algorithm, tol=1e-10)
    for name in "abc"[::-1]:
        pair.build = Builder((lambda: too_large) if name in starved else halving)
        pair.join(name)
    assert pair.finish("abc") == status
    if status == "converged":
        np.testing.assert_allclose(pair.run.latest.state["x"], 2, rtol=1e-8)
    else:
        assert "MemoryError" in str(pair.master.error)
