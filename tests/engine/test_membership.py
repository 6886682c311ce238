"""Workers that come and go, time-outs and limits."""

import numpy as np
import pytest

from degas_zmq.engine import messages as m
from degas_zmq.engine import record
from degas_zmq.engine.program import Report, Sweep
from tests.engine.pair import SESSION, Pair, updating


def test_a_silent_workers_task_is_handed_on_and_its_late_result_does_no_harm():
    pair, stage = updating("ab")
    block, late = pair.task("b").index, pair.compute("b")
    pair.wait(9.9, beating="a")
    assert pair.health("b") == "live"
    pair.wait(0.5, beating="a")
    assert pair.health("b") == "lost"
    pair.answer("a")
    assert pair.task("a").index == block
    pair.answer("a" * 20)
    before = stage.x.copy()
    pair.send("b", late)
    assert np.array_equal(stage.x, before)
    assert pair.health("b") == "live" and pair.task("b")


def test_a_late_result_counts_if_nobody_has_stepped_in():
    pair, _ = updating("a")
    pair.wait(60)
    assert pair.health("a") == "lost"
    pair.answer("a")
    assert pair.record.updates == 1 and pair.health("a") == "live"


def test_a_slow_task_is_not_a_dead_worker():
    pair, _ = updating("ab")
    pair.wait(300, beating="ab")
    pair.answer("ab")
    assert (pair.record.updates, pair.record.dropped) == (2, 0)


def test_a_master_that_was_stopped_does_not_blame_its_workers():
    pair, _ = updating("ab")
    pair.now += 3600
    pair.wait(5)
    assert [pair.health(name) for name in "ab"] == ["live", "live"]
    pair.wait(6, beating="a")
    assert [pair.health(name) for name in "ab"] == ["live", "lost"]


@pytest.mark.parametrize("lost", ["task", "result"])
def test_a_lost_message_is_noticed_at_the_next_beat(lost):
    pair, _ = updating("a")
    pair.mail["a"].clear() if lost == "task" else pair.compute("a")
    pair.send("a", pair.workers["a"].idle())
    pair.answer("aa")
    assert pair.record.updates == 1


def test_with_no_worker_left_the_master_waits_the_stated_time_and_keeps_its_state():
    pair = Pair("a", wait_seconds=30)
    pair.answer("a" * 10)
    pair.wait(39)
    assert pair.master.status is None
    pair.wait(2)
    assert pair.master.status == "failed" and "no worker for 30 s" in str(pair.master.error)
    assert pair.master.state()["iterate"].any()


@pytest.mark.parametrize("others", ["", "a"])
def test_a_worker_that_cannot_start_is_reported_and_ends_the_run_only_if_it_was_alone(others):
    pair = Pair(others)
    pair.build = lambda *arguments: open("/no/such/data")  # noqa: PTH123, SIM115
    pair.join("z")
    assert "/no/such/data" in pair.run.warnings[0]
    assert pair.finish(others) == ("converged" if others else "failed")
    assert pair.now < 6


def test_the_first_task_waits_a_bounded_time_for_the_requested_workers():
    pair = Pair("")
    pair.master.quorum.wanted = 3
    pair.join("a")
    pair.wait(29, beating="a")
    assert not pair.task("a")
    pair.wait(2, beating="a")
    assert pair.task("a") and pair.run.warnings == ["only 1 of 3 workers joined in time"]


@pytest.mark.parametrize("algorithm", ["degas", "sync"])
@pytest.mark.parametrize("limit", [0, 1, 7, 50])
def test_the_limit_on_updates_is_exact_and_the_residual_is_true(algorithm, limit):
    pair = Pair("abc", algorithm=algorithm, max_updates=limit, tol=0.0)
    assert pair.finish("abc") == "limit"
    assert pair.record.updates == limit
    x = pair.run.latest.state["x"]
    assert np.linalg.norm((x + x.mean()) / 4 + 1 - x) / 2 == pytest.approx(pair.run.latest.gap)


@pytest.mark.parametrize(("answering", "latest"), [("ab", 0.2), ("", 5.5)])
def test_the_time_limit_holds_even_if_no_worker_answers(answering, latest):
    pair = Pair("ab", max_seconds=0.1, tol=0.0)
    assert pair.finish(answering) == "limit"
    assert 0.1 <= pair.record.seconds <= latest + 0.25


def test_a_broken_delay_bound_is_reported():
    pair, _ = updating("ab", algorithm="arock", max_delay=2)
    pair.answer("aaaab")
    pair.master.finish("limit", pair.now)
    assert "a delay of 4 broke ARock's bound of 2" in pair.run.warnings[0]


def test_an_interrupted_master_leaves_its_workers_waiting():
    pair = Pair("a")
    pair.master.finish("interrupted", pair.now)
    pair.send("a", pair.workers["a"].idle())
    pair.answer("a")
    assert pair.workers["a"].stopped is None


def test_a_restored_iterate_is_not_lost_before_the_method_takes_it_up():
    def program(run):
        run.report(Report(1.0, None, "gap", {"model": np.zeros(1)}))
        yield Sweep(None, "prepare", [()], [()])

    pair = Pair("a", program=program, restored={"iterate": np.ones(4)})
    assert sorted(pair.master.state()) == ["iterate", "model"]


def test_records_are_bounded(monkeypatch):
    monkeypatch.setattr(record, "MAX_WORKERS", 5)
    monkeypatch.setattr(record, "MAX_POINTS", 8)
    pair = Pair("a", tol=0.0)
    for name in "bcdefghijklmnop":
        pair.join(name)
        pair.master.lose(name.encode(), pair.now)
    for number in range(1_000):
        pair.record.add_point(record.TracePoint(number, number, None, 1.0))
        pair.send("z", [(m.Failure(SESSION, 0, f"cause {number}", ""), ())])
    assert len(pair.record.workers) == 5 and b"a" in pair.record.workers
    assert len(pair.record.trace) <= 8 and pair.record.trace[-1].updates == 999
    assert len(pair.run.warnings) == 100
