"""Every x that a worker sees is one of the master's iterates, whatever carries its changes."""

import os
import signal
from random import Random

import numpy as np
import pytest
from scipy.linalg import solve_banded

import degas_zmq as dz
from degas_zmq.shared_memory import SWITCH, SharedMemory
from degas_zmq.transports.zeromq.router import Router
from tests.faults.processes import ended, status_of, working
from tests.fixed_points.problems import BLOCKS, LARGE, Mean, Reversal, digest, named, notes
from tests.fixed_points.runs import operator, updates_of, x_of
from tests.support import result_of, wait_for

BLOCK_BYTES = 8 * LARGE / BLOCKS


@pytest.fixture(params=["shared memory", "messages"])
def carrier(request, monkeypatch):
    if request.param == "messages":
        monkeypatch.setenv(SWITCH, "0")
    return request.param


def replayed(updates):
    """Return the iterates that the paper's algorithm makes of these blocks and delays."""
    problem = Reversal()
    iterates = [problem.x0]
    for block, delay in updates:
        x = iterates[-1].copy()
        x[problem.blocks[block]] = problem.block(block, iterates[-1 - delay])
        iterates.append(x)
    return iterates


def check_reads(log, iterates):
    seen = {line for lines in notes(log).values() for line in lines}
    assert len(seen) > len(iterates) / 4
    assert seen <= set(map(digest, iterates))


def test_reads_are_consistent_through_lost_messages(carrier, tmp_path, monkeypatch):
    dice, send, receive = Random(0), Router.send, Router.receive

    def lossy_receive(self, linger):
        received = receive(self, linger)
        return lossy_receive(self, False) if received and dice.random() < 0.04 else received

    monkeypatch.setattr(Router, "send", lambda *packet: dice.random() < 0.04 or send(*packet))
    monkeypatch.setattr(Router, "receive", lossy_receive)
    run = tmp_path / "run"
    options = {"workers": 3, "worker_timeout": 2, "measure": "often", "max_updates": 200}
    result = dz.solve(Reversal(log=tmp_path), out=run, **options)
    iterates = replayed(updates_of(run))
    check_reads(tmp_path, iterates)
    assert np.array_equal(result.x, iterates[result.measured_at])


def test_reads_are_consistent_for_a_joiner_and_under_a_resumed_master(carrier, tmp_path, launch):
    run = tmp_path / "run"
    padded = ["--task-seconds", 0.05, "--out", run]
    master = launch("master", *operator("Reversal", log=tmp_path), *padded)
    for count in (1, 2, 3):
        launch("worker", run, "--operator", named("Reversal"))
        working(run, count)
    master.send_signal(signal.SIGTERM)
    ended(master)
    updates = updates_of(run)
    more = ["--max-updates", len(updates) + 60, "--tol", 0, "--min-workers", 3]
    assert ended(launch("master", "--resume", "--out", run, *more))[0] == 3
    iterates = replayed(updates + updates_of(run))
    check_reads(tmp_path, iterates)
    assert np.array_equal(x_of(run), iterates[-1]) and len(notes(tmp_path)) == 3


def test_a_task_carries_a_few_blocks_or_none(carrier, tmp_path):
    problem = Reversal()
    problem.check(dz.solve(problem, workers=2, out=tmp_path).x)
    result = result_of(tmp_path)
    blocks = (result["bytes_sent"] + result["bytes_received"]) / result["updates"] / BLOCK_BYTES
    assert blocks < (0.05 if carrier == "shared memory" else 4)


def test_a_summary_goes_through_shared_memory_too(tmp_path):
    problem = Mean()
    problem.check(dz.solve(problem, workers=2, out=tmp_path).x)
    result = result_of(tmp_path)
    assert result["bytes_sent"] + result["bytes_received"] < 1_000 * result["updates"]


@pytest.mark.parametrize("room", [0, 3])
def test_shared_memory_that_runs_out_gives_way_to_messages(room, monkeypatch):
    reserve, granted = SharedMemory.reserve, iter(range(room))
    monkeypatch.setattr(
        SharedMemory, "reserve", lambda *a: next(granted, None) is not None and reserve(*a)
    )
    problem = Reversal(size=400_000, factor=0.5)
    problem.check(dz.solve(problem, workers=2).x)


def test_shared_memory_has_no_name_and_is_its_users_alone(tmp_path, launch):
    before = set(os.listdir("/dev/shm"))  # noqa: PTH208
    run = tmp_path / "run"
    master = launch("solve", *operator("Reversal"), "--task-seconds", 1, "--out", run)
    wait_for(lambda: status_of(run)["workers"])
    shared = [
        entry.path
        for entry in os.scandir(f"/proc/{master.pid}/fd")
        if entry.is_file() and os.stat(entry).st_size > 8 * LARGE  # noqa: PTH116
    ]
    assert shared
    for status in map(os.stat, shared):
        assert (status.st_nlink, status.st_mode & 0o777) == (0, 0o600)
    assert not [name for name in set(os.listdir("/dev/shm")) - before if "degas" in name]  # noqa: PTH208


class Careless(Reversal):
    def __init__(self, habit):
        super().__init__()
        self.habit, self.kept, self.calls = habit, [], 0

    def apply(self, i, x):
        self.calls += 1
        value = self.block(i, x)
        assert all(digest(old) == then for old, then in self.kept)
        if self.habit == "assigns":
            x[self.blocks[i]] = value
            return x[self.blocks[i]]
        if self.habit == "adds unseen" or (self.habit == "slips once" and self.calls == 30):
            np.add.at(x, [0, LARGE // 2, LARGE - 1], 1e6)
        if self.habit == "lets LAPACK write":
            solve_banded((1, 1), np.outer([1, 4, 1], np.ones(LARGE)), x, overwrite_b=True)
        if self.habit == "keeps" or (self.habit == "keeps one" and self.calls == 30):
            self.kept = [*self.kept[-1:], (x[100:], digest(x[100:]))]
        return value


@pytest.mark.parametrize("workers", [0, 2])
@pytest.mark.parametrize(
    "habit",
    ["assigns", "adds unseen", "slips once", "lets LAPACK write", "keeps", "keeps one"],
)
def test_an_operator_may_write_to_its_argument_and_keep_it(habit, workers):
    options = {"window": 3, "max_updates": 100}
    careful = dz.solve(Reversal(), workers=0, **options)
    assert np.array_equal(dz.solve(Careless(habit), workers=workers, **options).x, careful.x)


def test_a_write_to_the_operators_own_array_stays_in_its_process():
    class Marking(Reversal):
        def apply(self, i, x):
            assert self.marks[0] in (0, os.getpid())
            self.marks[:] = os.getpid()
            return self.block(i, x)

    problem = Marking()
    problem.marks = np.zeros(100_000, np.int64)
    result = dz.solve(problem, workers=3, task_seconds=0.002)
    assert min(result.worker_updates) > 0 and not problem.marks.any()
    problem.check(result.x)
