"""Stages and sweeps whose tasks are tied to nodes: fairness, stragglers and the master's cost."""

import sys
from collections import Counter
from functools import partial

import numpy as np
import pytest

from degas_zmq.engine import messages as m
from degas_zmq.engine.program import Stage, Updates
from tests.engine.sharded import ByUnit, Cluster, endless, method, take_reports

INSTANT = {"bytes_per_second": 1e12}


def one_stage(epochs, **options):
    def program(run):
        x = np.zeros((yield from take_reports()))
        stage = Stage(None, ByUnit(x, run.units), needs=run.units, **options)
        yield Updates(stage, epochs * len(run.units))
        return True

    return program


def updates_by_block(cluster):
    cluster.run(1000)
    assert cluster.master.status == "converged", cluster.master.error
    counts = Counter(s.block for s in cluster.record.spans if s.delay >= 0)
    return np.array([counts[block] for block in range(len(cluster.master.run.units))])


@pytest.mark.parametrize("algorithm", ["degas", "sync"])
@pytest.mark.parametrize("replicas", [1, 2])
@pytest.mark.parametrize("trouble", ["slow", "dead"])
@pytest.mark.parametrize("epochs", [1, 4])
def test_blocks_in_turn_are_updated_about_equally_often(algorithm, replicas, trouble, epochs):
    program = one_stage(epochs, in_turn=True)
    cluster = Cluster(4, 32, program, node=INSTANT, replicas=replicas, algorithm=algorithm)
    cluster.run_until(lambda: cluster.master.started_at is not None)
    if trouble == "slow":
        cluster.pools[0][0].speed = 0.1
    else:
        cluster.kill(0)
    counts = updates_by_block(cluster)
    assert counts.min() >= max(epochs - 1, 1) and counts.max() <= epochs + 1


def test_draws_stay_uniform_though_one_node_is_slow():
    cluster = Cluster(4, 32, one_stage(100), node=INSTANT, replicas=1, worker_timeout=1e3)
    cluster.pools[0][0].speed = 0.3
    counts = updates_by_block(cluster)
    assert np.sum((counts - 100) ** 2 / 100) < 37.7  # χ² with 15 degrees of freedom, at 0.1%
    assert counts.std() > 3, "these are turns, not draws"


@pytest.mark.parametrize("algorithm", ["degas", "arock", "sync"])
@pytest.mark.parametrize("in_turn", [False, True])
def test_every_rule_converges_and_meets_no_absent_shard(monkeypatch, algorithm, in_turn):
    monkeypatch.setattr(m, "Missing", type("Missing", (), {"__init__": pytest.fail}))
    program = partial(method, in_turn=in_turn)
    cluster = Cluster(4, 32, program, algorithm=algorithm, max_delay=8, replicas=1).solve()
    assert (cluster.record.max_delay == 0) == (algorithm == "sync") and not cluster.warnings


def test_a_narrow_stage_keeps_to_its_width_and_passes_between_nodes():
    cluster = Cluster(8, 32, one_stage(3, in_turn=True, width=2), node=INSTANT, replicas=1)
    assert updates_by_block(cluster).sum() == 96 and cluster.record.max_delay <= 2
    assert cluster.record.seconds == pytest.approx(96 * 0.01 / 2, rel=0.1)


def test_max_updates_holds_even_if_a_block_has_had_none():
    cluster = Cluster(4, 32, one_stage(1, in_turn=True), node=INSTANT, replicas=1, max_updates=16)
    cluster.pools[0][0].speed = 0.01
    assert updates_by_block(cluster).sum() == 16


@pytest.mark.parametrize(("seed", "workers", "splits"), [(0, 1, 1), (1, 1, 1), (2, 4, 2)])
def test_one_node_in_eight_that_is_ten_times_slower_costs_little(seed, workers, splits):
    def seconds(speed, algorithm):
        program, node = partial(method, stages=9, splits=splits), {"workers": workers, **INSTANT}
        settings = {"tol": 0, "algorithm": algorithm, "min_workers": 8 * workers}
        cluster = Cluster(8, 128, program, seed=seed, node=node, **settings)
        for process in cluster.pools[seed]:
            process.speed = speed
        cluster.run(1000)
        assert cluster.master.status == "converged" and cluster.record.stages == 9
        return cluster.record.seconds

    straggling = seconds(0.1, "degas")
    assert straggling <= 1.25 * seconds(1.0, "degas")
    assert 3 * straggling <= seconds(0.1, "sync")


def test_a_late_piece_goes_to_the_other_holder_before_the_frozen_siblings():
    cluster = Cluster(4, node={"workers": 12, **INSTANT}, min_workers=48, tol=1e-9)
    cluster.run_until(lambda: cluster.record.stages == 2)
    cluster.freeze(0, 100)
    assert cluster.solve().record.seconds < 2


def lines_per_task(nodes, in_turn):
    """The lines of the engine that a master runs for each task, over two stages and sweeps."""
    cluster = Cluster(nodes, 4 * nodes, endless(in_turn=in_turn), node=INSTANT, replicas=2)
    cluster.run_until(lambda: cluster.record.stages == 2)
    before, lines = cluster.tasks.total(), 0

    def count(frame, event, argument):
        nonlocal lines
        lines += 1
        return count if "/degas_zmq/engine/" in frame.f_code.co_filename else None

    earlier = sys.gettrace()
    sys.settrace(count)
    try:
        cluster.run_until(lambda: cluster.record.stages == 3)
    finally:
        sys.settrace(earlier)
    return lines / (cluster.tasks.total() - before)


@pytest.mark.parametrize("in_turn", [False, True])
def test_the_masters_work_for_a_task_does_not_grow_with_the_nodes(in_turn):
    assert lines_per_task(256, in_turn) < 1.3 * lines_per_task(16, in_turn)
