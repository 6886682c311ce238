"""Where shards are put, and how they are put there again, on a simulated cluster."""

from collections import Counter
from functools import partial

import numpy as np
import pytest

from degas_zmq.engine import messages as m
from degas_zmq.engine.holdings import MAX_FORWARDED, needs_of, shards_of
from degas_zmq.engine.program import Sweep
from degas_zmq.errors import InputError, RunError
from tests.engine.sharded import (
    SHARD_BYTES,
    Cluster,
    Handler,
    convert,
    endless,
    method,
    residual,
    take_reports,
)


def started(cluster):
    cluster.run_until(lambda: cluster.master.started_at is not None)
    return cluster


def failure(cluster, kind):
    cluster.run(cluster.now + 1000)
    assert cluster.master.status == "failed" and type(cluster.master.error) is kind
    return str(cluster.master.error)


@pytest.mark.parametrize("shards", [[], [0], [7, 8], [1, 64, 4095]])
def test_needs_are_bits(shards):
    assert needs_of(shards) == sum(1 << shard for shard in shards)
    assert shards_of(needs_of(shards)) == shards


def test_a_node_reads_each_shard_once_with_all_its_workers():
    cluster = Cluster(1, node={"workers": 4}, min_workers=4).solve()
    assert cluster.nodes[0].loads == 32 and cluster.master.run.units == [2**32 - 1]
    assert cluster.master.started_at == pytest.approx(32 * 0.1 / 4, rel=0.05)
    assert (cluster.record.shards, cluster.record.shards_loaded) == (32, 32)
    assert [worker.shards for worker in cluster.record.workers.values()] == [32] * 4
    assert cluster.record.bytes_sent > 0 < cluster.record.bytes_received


def test_solving_starts_after_the_first_copies_and_the_second_are_spread():
    cluster = started(Cluster(8, program=endless()))
    assert cluster.copies() == {1: 32} and cluster.master.record.seconds < 0.1
    cluster.run_for(2)
    assert cluster.copies() == {2: 32} and {node.loads for node in cluster.nodes} == {8}
    for node in cluster.nodes:
        shared = [len(node.shards.keys() & o.shards.keys()) for o in cluster.nodes if o is not node]
        assert max(shared) <= 2
    units = cluster.master.run.units
    assert len(units) == 32 and sorted(s for u in units for s in shards_of(u)) == [*range(32)]


def test_a_time_limit_is_spent_neither_on_first_copies_nor_wholly_on_second_ones():
    cluster = Cluster(2, node={"bytes_per_second": SHARD_BYTES / 5}, max_seconds=20).solve()
    assert cluster.master.started_at > 75 and 32 < sum(node.loads for node in cluster.nodes) < 40


@pytest.mark.parametrize(
    ("sizes", "capacity", "replicas", "copies"),
    [
        ([1_000] * 8, 2**62, None, 4),
        ([1_000] * 8, 2**62, 1, 1),
        ([1_000] * 8, 2_000, None, 1),
        ([SHARD_BYTES] * 32, 16 * SHARD_BYTES, None, 2),
        ([SHARD_BYTES] * 32, 15 * SHARD_BYTES, None, 1),
        ([SHARD_BYTES] * 36, 9 * SHARD_BYTES, None, 1),
        ([SHARD_BYTES] * 32, 2**62, 3, 3),
        ([SHARD_BYTES] * 32, 2**62, 9, 4),
        ([SHARD_BYTES] * 32, 16 * SHARD_BYTES, 3, 2),
    ],
)
def test_the_number_of_copies(sizes, capacity, replicas, copies):
    cluster = Cluster(4, sizes, endless(), node={"capacity": capacity}, replicas=replicas)
    cluster.run_for(7)
    assert cluster.copies() == {copies: len(sizes)} and cluster.record.updates
    assert (len(cluster.master.run.units) == 1) == (copies == 4)
    assert cluster.master.run.fits_one_node == (capacity >= sum(sizes))
    assert cluster.warnings == ["3 replicas do not fit; keeping 2"] * ((replicas, copies) == (3, 2))


def test_two_copies_fit_on_one_large_node_and_several_small_ones():
    cluster = Cluster(0, program=endless(), min_workers=5)
    for capacity in 8, 8, 8, 8, 32:
        cluster.add_node(capacity=capacity * SHARD_BYTES)
    cluster.run_for(7)
    assert cluster.copies() == {2: 32} and not cluster.warnings


@pytest.mark.parametrize("shards", [10, 17, 32, 100])
@pytest.mark.parametrize("pause", [0.0, 0.3, 3.0])
def test_four_nodes_hold_under_a_third_each_however_they_join(shards, pause):
    sizes = np.random.default_rng(shards).integers(0.8 * SHARD_BYTES, SHARD_BYTES, shards).tolist()
    cluster = Cluster(0, sizes, endless(in_turn=True), replicas=1)
    cluster.shard_seconds = 0.3 / shards
    for _ in range(4):
        cluster.add_node()
        cluster.run_for(pause)
    cluster.run_for(8)
    assert cluster.copies() == {1: shards}
    assert all(node.held_bytes < sum(sizes) / 3 for node in cluster.nodes)
    assert all(cluster.tasks[node.name, m.UPDATE] for node in cluster.nodes)
    assert [w.shards for w in cluster.record.workers.values()] == [
        len(node.shards) for node in cluster.nodes
    ]


def test_a_joiner_reads_only_its_share_and_the_others_nothing_more():
    cluster = Cluster(3, 48, endless())
    cluster.run_for(5)
    before = [node.loads for node in cluster.nodes]
    cluster.add_node()
    cluster.run_for(8)
    assert [node.loads for node in cluster.nodes] == [*before, 24]
    assert cluster.copies() == {2: 48}


@pytest.mark.parametrize("replicas", [1, 2])
@pytest.mark.parametrize("seconds", [0.25, 2.0], ids=["reading", "solving"])
@pytest.mark.parametrize("fault", ["death", "freeze", "wipe"])
def test_the_answer_survives_the_loss_of_a_node(replicas, seconds, fault):
    cluster = Cluster(4, replicas=replicas, tol=1e-12)
    cluster.run_for(seconds)
    assert cluster.master.status is None and (cluster.record.updates > 0) == (seconds > 1)
    if fault == "wipe":
        cluster.nodes[1].shards.clear()
    else:
        cluster.kill(1) if fault == "death" else cluster.freeze(1, 30)
    cluster.solve()
    assert cluster.now < 10, "it waited for the time-out"


def test_copies_are_restored_after_a_death_and_thinned_after_a_return():
    cluster = Cluster(4, program=endless(in_turn=True), worker_timeout=1)
    cluster.run_for(3)
    cluster.freeze(0, 5)
    cluster.run_for(4)
    assert cluster.copies(cluster.nodes[1:]) == {2: 32}
    loads = cluster.nodes[0].loads
    cluster.run_for(6)
    assert cluster.copies() == {2: 32} and cluster.nodes[0].loads <= loads + 2  # a unit
    assert {len(node.shards) for node in cluster.nodes} == {16}


def test_a_slow_reader_does_not_hold_the_start():
    cluster = Cluster(3, replicas=1, min_workers=4)
    cluster.add_node(bytes_per_second=SHARD_BYTES / 100)
    assert cluster.solve().now < 15


def test_a_lagging_node_keeps_its_units_while_others_serve_them():
    cluster = Cluster(3, program=endless(in_turn=True), replicas=1, min_workers=4)
    slow = cluster.add_node(speed=0.1, bytes_per_second=100 * SHARD_BYTES)
    cluster.run_for(10)
    assert len(slow.shards) == 8 and cluster.copies(cluster.nodes[:3]) == {1: 32}
    cluster.pools[3][0].speed = 1.0
    cluster.run_for(30)
    assert cluster.copies() == {1: 32} and slow.loads == 8


def test_a_resumed_master_reads_nothing_that_its_nodes_still_hold():
    cluster = Cluster(4, tol=1e-12)
    cluster.run_for(2.5)
    loads, state = sum(node.loads for node in cluster.nodes), cluster.master.state()
    cluster.start_master(state, min_workers=4, tol=1e-12)
    cluster.solve()
    assert sum(node.loads for node in cluster.nodes) == loads == 64


def test_a_restarted_sibling_reads_nothing():
    cluster = Cluster(1, 8, worker_timeout=0.5, tol=1e-12)
    cluster.run_for(1.2)
    cluster.kill(0)
    cluster.run_for(1)
    cluster.add_sibling(0)
    assert cluster.solve().nodes[0].loads == 8


def test_data_that_the_master_read_costs_its_own_node_no_chore():
    cluster = Cluster(0, [1_000])
    cluster.source.reports = {0: convert(0)[1]}
    cluster.start_master()
    cluster.add_node(shards={0: convert(0)}, sees_source=False)
    cluster.chore_seconds = lambda *_: pytest.fail("a chore was given")
    assert cluster.solve().master.started_at == pytest.approx(3e-4)  # Hello, Welcome, Ready


def test_blind_nodes_get_their_shards_through_the_master_a_few_at_a_time():
    cluster = Cluster(4, node={"sees_source": False, "workers": 2}, min_workers=8)
    cluster.source.polls, most = 2, 0
    while cluster.master.started_at is None:
        cluster.run_for(0.001)
        most = max(most, len(cluster.source.staged))
    assert most == MAX_FORWARDED and cluster.now < 0.5
    assert cluster.solve().copies() == {2: 32} and not cluster.source.staged


def test_a_node_that_fails_to_read_is_served_by_the_master():
    cluster = Cluster(2, replicas=1)
    cluster.run_for(0.25)
    cluster.nodes[0].sees_source = False
    assert len(cluster.solve().nodes[0].shards) == 16
    assert cluster.warnings == [
        "node0 now gets its shards through the master: "
        "FileNotFoundError: node0 cannot see the source"
    ]


def test_a_shard_that_reads_differently_the_second_time_ends_the_run():
    cluster = started(Cluster(2, program=endless(), replicas=1))
    cluster.source.convert = lambda shard: (convert(shard)[0], b"other rows")
    cluster.kill(0)
    assert "the source changed" in failure(cluster, InputError)


def test_bad_input_reaches_the_master_without_a_traceback(monkeypatch):
    def refuse(*_):
        raise InputError("part-3.csv, line 7: too few cells")

    cluster = Cluster(2)
    cluster.source.convert = refuse
    assert failure(cluster, InputError) == "part-3.csv, line 7: too few cells"
    monkeypatch.setattr(Handler, "run", refuse)
    assert failure(Cluster(2), InputError) == "part-3.csv, line 7: too few cells"


@pytest.mark.parametrize("awaits_nodes", [False, True])
def test_data_that_fits_nowhere_is_refused(awaits_nodes):
    cluster = Cluster(2, node={"capacity": 10**9}, wait_seconds=20)
    cluster.source.awaits_nodes = awaits_nodes
    message = failure(cluster, InputError)
    assert "takes up to 2,147.5 MB, and the 2 nodes have room for 2,000.0 MB" in message
    assert round(cluster.now) == 20 * awaits_nodes and not any(n.loads for n in cluster.nodes)


def test_a_run_that_lacks_room_waits_for_another_node():
    small = {"capacity": 20 * SHARD_BYTES}
    cluster = Cluster(1, node=small, worker_timeout=1, tol=1e-12)
    cluster.at(5, partial(cluster.add_node, **small))
    cluster.at(7, partial(cluster.kill, 0))
    cluster.at(15, partial(cluster.add_node, **small))
    assert cluster.solve().now > 15 and "waiting for more nodes" in cluster.warnings[0]


def test_a_full_disk_is_worked_around_or_named():
    cluster = Cluster(3)
    cluster.nodes[0].room = 3 * SHARD_BYTES
    assert "node0 takes no more shards" in cluster.solve().warnings[0]
    cluster = Cluster(1, node={"room": 3 * SHARD_BYTES})
    assert failure(cluster, RunError) == "no room for shard 3 on node0" and cluster.now < 6


def test_a_task_that_needs_everything_makes_one_node_load_it_for_a_while():
    gathered = []

    def program(run):
        x = np.zeros((yield from take_reports()))
        yield from residual(x, [2**32 - 1])
        gathered.append(Counter(len(node.shards) for node in cluster.nodes))
        while True:
            yield from residual(x, run.units)

    cluster = Cluster(4, program=program, replicas=1)
    cluster.run_for(8)
    assert gathered == [{32: 1, 8: 3}] and cluster.copies() == {1: 32}
    Cluster(4, program=partial(method, gathers=True), replicas=1).solve()


def test_a_task_that_needs_more_than_any_node_holds_is_refused():
    def program(run):
        yield from residual(np.zeros(32), [2**32 - 1])

    cluster = Cluster(4, program=program, node={"capacity": 20 * SHARD_BYTES}, wait_seconds=5)
    assert "2,147.5 MB of the data must lie on one node" in failure(cluster, InputError)


def test_former_units_stay_servable():
    sweeps = []

    def program(run):
        x = np.zeros((yield from take_reports()))
        units = run.units
        while True:
            sweeps.append((yield from residual(x, units)))

    cluster = started(Cluster(2, program=program, replicas=1, worker_timeout=1))
    for _ in range(6):
        cluster.add_node()
    cluster.run_for(2)
    cluster.kill(0), cluster.kill(1)
    before = len(sweeps)
    cluster.run_for(4)
    assert len(sweeps) > before + 5 and len(cluster.master.run.units) == 32


@pytest.mark.parametrize(
    ("needs", "message"),
    [([1], "not among its needs"), ([1 << 32], "beyond the 32"), ([1, 2], "of 2 tasks, not of 1")],
)
def test_wrong_needs_are_an_error(needs, message):
    def program(run):
        piece = (np.arange(32), np.zeros(1), np.zeros(32))
        yield Sweep(None, "residual", [piece], [(2,)], needs=needs)

    assert message in failure(Cluster(4, program=program, replicas=1), RunError)
