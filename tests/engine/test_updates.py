"""What the master does with each result: delays, rules, and results that must not count."""

import numpy as np
import pytest

from degas_zmq.engine import messages as m
from degas_zmq.engine.operator import FunctionOperator
from degas_zmq.engine.program import Stage, Updates
from tests.engine.pair import SESSION, Pair, halving, spoiled, updating


def test_the_delay_is_the_number_of_updates_since_the_task_was_read():
    pair, _ = updating("ab")
    pair.answer("aaaaa")
    assert pair.record.delays == {0: 5}
    pair.answer("b")
    assert pair.record.delays == {0: 5, 5: 1}
    pair.answer("a")
    assert pair.record.delays == {0: 5, 5: 1, 1: 1}
    assert (pair.record.max_delay, pair.record.mean_delay) == (5, 6 / 7)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, lambda current: 1.0),
        ({"relaxation": 0.5}, lambda current: 0.5),
        ({"algorithm": "arock", "max_delay": 3}, lambda current: current + 0.99 / (2 * 3 / 2 + 1)),
    ],
    ids=["degas", "relaxed", "arock"],
)
def test_a_stale_result_is_applied_by_its_rule(settings, expected):
    """b read x = 0, so it computes T_i = 1, whatever a has done to block i since."""
    pair, stage = updating("ab", **settings)
    block = pair.task("b").index
    pair.answer("a" * 30)
    wanted = stage.x.copy()
    assert wanted[block] > 0.5
    wanted[block] = expected(wanted[block])
    pair.answer("b")
    np.testing.assert_allclose(stage.x, wanted, rtol=1e-15)


def test_a_synchronous_round_applies_distinct_blocks_together():
    pair, stage = updating("abc", algorithm="sync")
    for number in range(1, 6):
        blocks, before = [pair.task(name).index for name in "abc"], stage.x.copy()
        assert len(set(blocks)) == 3
        pair.answer("ab")
        assert np.array_equal(stage.x, before) and not pair.task("a") and not pair.task("b")
        pair.answer("c")
        before[blocks] = (before[blocks] + before.mean()) / 4 + 1
        assert np.array_equal(stage.x, before)
        assert pair.record.delays == {0: 3 * number}


def test_a_round_survives_the_loss_of_a_worker():
    pair, stage = updating("ab", algorithm="sync")
    blocks = {pair.task(name).index for name in "ab"}
    pair.answer("a")
    pair.wait(10.5, beating="a")
    pair.answer("a")
    assert set(np.flatnonzero(stage.x)) == blocks


def test_a_frozen_worker_does_not_hold_a_narrow_stage():
    def program(run):
        yield Updates(Stage(None, halving(), width=1), 1)
        return True

    pair = Pair("abc", program=program)
    pair.wait(0.5)
    (frozen,) = filter(pair.task, "abc")
    assert pair.finish("abc".replace(frozen, "")) == "converged" and pair.now < 1.5


def test_a_repeated_result_counts_once():
    pair, stage = updating("a", algorithm="arock", max_delay=0)
    result = pair.compute("a")
    pair.send("a", result)
    once = stage.x.copy()
    pair.send("a", result * 3)
    assert np.array_equal(stage.x, once)
    assert (pair.record.updates, pair.record.dropped) == (1, 3)


def test_a_result_for_another_master_is_refused():
    pair, stage = updating("a")
    pair.send("a", [(m.Reply(SESSION + 1, pair.task("a").id), (np.ones(1),))])
    assert not stage.x.any()
    assert pair.record.refused == 1


def test_a_result_of_an_earlier_stage_is_dropped():
    first, second = Stage(None, halving()), Stage(None, halving())

    def program(run):
        yield Updates(first, 1)
        yield Updates(second, 100)

    pair = Pair("ab", program=program)
    pair.answer("ab")
    assert (np.count_nonzero(first.x), np.count_nonzero(second.x)) == (1, 0)
    assert (pair.record.updates, pair.record.dropped) == (1, 1)


@pytest.mark.parametrize(
    "arrays", [(), (np.ones(2),), (np.ones(1), np.ones(1)), (np.ones(1, np.float32),)], ids=repr
)
def test_a_result_of_the_wrong_form_is_refused_and_its_task_handed_on(arrays):
    pair, stage = updating("ab")
    ((result, _),) = pair.compute("a")
    pair.send("a", [(result, arrays)])
    assert not stage.x.any() and pair.record.refused == 1 and not pair.task("a")
    pair.answer("bb")
    assert pair.record.updates == 2 and not pair.master.dispatch.redo


def test_a_refused_result_that_comes_twice_is_still_redone():
    pair, _ = updating("ab")
    block = pair.task("a").index
    replies = spoiled(pair.compute("a"))
    pair.send("a", replies)
    pair.send("a", replies)
    assert [sent.index for sent in pair.master.dispatch.redo.values()] == [block]


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_a_non_finite_result_is_tried_again_on_another_worker(value):
    pair, stage = updating("ab")
    block = pair.task("a").index
    pair.send("a", spoiled(pair.compute("a"), value))
    assert not stage.x.any() and not pair.task("a")
    pair.answer("b")
    assert pair.task("b").index == block
    pair.answer("b")
    assert stage.x[block] > 0 and pair.master.status is None and pair.task("a")


@pytest.mark.parametrize("names", ["a", "ab"])
def test_a_second_non_finite_result_is_the_operators_failure(names):
    pair, stage = updating(names)
    block = pair.task("a").index
    pair.send("a", spoiled(pair.compute("a")))
    pair.answer(names[1:])
    pair.send(names[-1], spoiled(pair.compute(names[-1])))
    assert pair.master.status == "failed" and np.isfinite(stage.x).all()
    assert f"NaN or infinity for block {block}, twice" in str(pair.master.error)


def test_huge_finite_values_are_not_taken_for_infinite():
    pair, stage = updating("a")
    pair.send("a", spoiled(pair.compute("a"), 1e300))
    assert stage.x.max() == 1e300


@pytest.mark.parametrize("algorithm", ["degas", "sync"])
def test_a_fast_worker_that_gives_only_nan_neither_fails_the_run_nor_fills_a_queue(algorithm):
    pair = Pair("ab", algorithm=algorithm)
    broken = FunctionOperator(lambda x, b: x[b] * np.nan, np.zeros(4), 4)
    pair.workers["a"]._handlers[0].operator = broken
    for _ in range(5_000):
        pair.answer("aaaaab")
        assert len(pair.master.dispatch.redo) <= 2
        if pair.master.status:
            break
    assert pair.master.status == "converged"
    np.testing.assert_allclose(pair.run.latest.state["x"], 2, atol=1e-5)


def test_an_operator_that_is_not_finite_anywhere_names_the_block():
    operator = FunctionOperator(lambda x, b: x[b] + (np.nan if b.start == 2 else 1), np.zeros(6), 6)
    pair = Pair("ab", operator)
    assert pair.finish("ab") == "failed"
    assert "block 2, twice" in str(pair.master.error)


def test_an_operators_exception_reaches_the_master_with_its_traceback():
    pair, _ = updating("a", FunctionOperator(lambda x, b: 1 // 0, np.zeros(2), 2))
    pair.answer("a")
    assert pair.master.status == "failed"
    assert "ZeroDivisionError" in str(pair.master.error) and __file__ in str(pair.master.error)
    pair.answer("a")
    assert pair.workers["a"].stopped == "failed"


@pytest.mark.parametrize(("algorithm", "ordered"), [("degas", True), ("arock", False)])
def test_blocks_go_in_turn_where_a_stage_asks_but_never_for_arock(algorithm, ordered):
    stage = Stage(None, halving(), in_turn=True)

    def program(run):
        yield Updates(stage, 10**9)

    pair, blocks = Pair("ab", stage.operator, program, algorithm=algorithm, max_delay=3), []
    for name in sorted("ab", key=lambda name: pair.task(name).id) * 10:
        blocks.append(pair.task(name).index)
        pair.answer(name)
    assert (blocks == [0, 1, 2, 3] * 5) == ordered


def test_updates_end_as_soon_as_their_condition_holds():
    stage = Stage(None, halving(1))

    def program(run):
        x = yield Updates(stage, 100, until=lambda: stage.x[0] > 1.8)
        return x[0] == 1.875

    pair = Pair("a", stage.operator, program)
    assert pair.finish("a") == "converged" and pair.record.updates == 4
