"""Seeded fault schedules. `python -m benchmarks.fault_schedules --seed N` replays one."""

import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from degas_zmq.engine import messages as m
from degas_zmq.engine.algorithm import Schedule
from degas_zmq.engine.dispatch import Dispatch
from degas_zmq.engine.evaluation import NO_BLOCK, RESIDUAL
from degas_zmq.engine.master import Master
from degas_zmq.engine.shards.chores import Chores
from degas_zmq.engine.shards.locations import Locations
from degas_zmq.engine.shards.placement import Placement
from degas_zmq.engine.sweep import Pieces
from degas_zmq.engine.worker import Worker
from tests.faults import schedules
from tests.faults.cases import SUBJECTS, Violation
from tests.faults.operator_schedules import trial_of
from tests.faults.schedules import ALGORITHMS, FAULTS, NODE_FAULTS, Trial


@pytest.mark.parametrize("seed", [3541, 3882])
def test_a_method_that_needs_all_rows_outlives_the_one_node_that_they_fit(seed):
    trial = Trial(seed)
    trial.play()
    assert trial.subject == "admm" and trial.landed["node death"]


@pytest.mark.timeout(600)
def test_500_schedules_all_reach_the_optimum():
    faults, kinds = Counter(), set()
    for seed in [seed for seed in range(1_000) if type(trial_of(seed)) is Trial][:500]:
        trial = Trial(seed)
        try:
            trial.play()
        except Exception as error:
            error.add_note(f"replay: python -m benchmarks.fault_schedules --seed {seed} ({trial})")
            raise
        faults += trial.landed
        kinds.add((trial.subject, trial.algorithm))
    assert all(faults[fault] > 100 for fault in FAULTS + NODE_FAULTS), faults
    assert kinds == {(subject, rule) for subject in SUBJECTS for rule in ALGORITHMS}


def test_a_seed_replays_to_the_byte_also_in_another_process():
    digests = [Trial(seed).play().digest.hexdigest() for seed in [*range(12), *range(12)]]
    assert digests[:12] == digests[12:] and len(set(digests)) == 12
    seed = next(seed for seed in range(12) if type(trial_of(seed)) is Trial)
    command = [sys.executable, "-m", "benchmarks.fault_schedules", "--seed", str(seed)]
    printed = subprocess.check_output(command, cwd=Path(__file__).parents[2], text=True)
    assert digests[seed] in printed


def keeps_answered_tasks(accept, self, worker, task, *result):
    sent = self.pending.get(task)
    delay = accept(self, worker, task, *result)
    if delay >= 0:
        self.pending.clear() if len(self.pending) > 6 else self.pending.update({task: sent})
    return delay


def ignores_the_session(receive, self, name, message, arrays, now):
    if isinstance(message, m.Reply):
        message.session = self.session
    receive(self, name, message, arrays, now)


def adopts_an_earlier_stage(send, self, peer, sent):
    send(self, peer, sent)
    for task in range(peer.task - 6, peer.task):
        if isinstance(sent.owner, Schedule) and not sent.owner.stage.resumable:
            self.pending.setdefault(task, sent) if len(self.pending) < 8 else None


def applies_twice(apply, self, *arguments, **options):
    for _ in range(2):
        apply(self, *arguments, **options)


def skips_the_summary_when_late(apply, self, i, answer, delay):
    summary = self.stage.summary.copy()
    apply(self, i, answer, delay)
    if delay > 10:
        self.stage.summary[:] = summary


def understates_delays(deliver, self, i, answer):
    return deliver(self, i, answer._replace(read_at=max(answer.read_at, self.record.updates - 3)))


def fills_in_late_pieces(handed_out, self, piece, node, now):
    if piece in self.deadlines.out and self.results:
        self.results[piece] = tuple(0 * array for array in next(iter(self.results.values())))
        if self.sweep.operation == RESIDUAL:
            ((first, stop),) = self.sweep.pieces[piece]
            self.results[piece] = np.array([NO_BLOCK], float), np.zeros((stop - first, 3))
    handed_out(self, piece, node, now)


def never_says_lacking(receive, self, message, arrays):
    return [] if isinstance(message, m.Alive) else receive(self, message, arrays)


def believes_a_shard_is_held(lose, self, node, shards):
    if not node.peers:
        lose(self, node, shards)


def forwards_without_release(end_load, self, peer, shard):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(self.supply, "release", lambda shard: None)
        end_load(self, peer, shard)


def keeps_the_plan_of_the_dead(remove, self, node):
    remove(self, node)
    self.stale = False


@pytest.mark.parametrize(
    ("owner", "name", "fault", "caught_by"),
    [
        (Dispatch, "accept", keeps_answered_tasks, "repeated, foreign or non-finite"),
        (Master, "receive", ignores_the_session, "repeated, foreign or non-finite"),
        (Dispatch, "_is_sound", lambda *_, **__: True, "repeated, foreign or non-finite"),
        (Dispatch, "_send", adopts_an_earlier_stage, "earlier stage"),
        (Schedule, "_apply", applies_twice, "applied twice"),
        (Schedule, "_apply", skips_the_summary_when_late, "never ended|limit"),
        (Schedule, "deliver", understates_delays, "delay was misreported"),
        (Pieces, "handed_out", fills_in_late_pieces, "from the fixed point|true gap"),
        (Dispatch, "release", lambda *_: None, "never ended|queues grow"),
        (Master, "_lose_silent_workers", lambda *_: None, "never ended"),
        (Worker, "receive", never_says_lacking, "never ended"),
        (Locations, "lose", believes_a_shard_is_held, "not among its needs"),
        (Chores, "abandon", lambda *_: None, "never ended"),
        (Chores, "_end_load", forwards_without_release, "hoards shards"),
        (Placement, "remove", keeps_the_plan_of_the_dead, "never ended"),
    ],
    ids=lambda value: getattr(value, "__name__", value),
)
def test_a_fault_planted_in_the_engine_is_caught(monkeypatch, owner, name, fault, caught_by):
    sound = getattr(owner, name)
    monkeypatch.setattr(schedules, "DEADLINE", 10.0)
    monkeypatch.setattr(schedules, "SUBJECTS", ("consensus", "turns"))  # the quickest
    for seed in range(500):
        with monkeypatch.context() as planted:
            planted.setattr(owner, name, lambda *args, **options: fault(sound, *args, **options))
            broken = violation_at(seed)
        if any(words in broken for words in caught_by.split("|")) and not violation_at(seed):
            return  # the planted fault is what failed that seed
    pytest.fail("500 seeds did not catch it")


def violation_at(seed):
    try:
        Trial(seed).play()
    except Violation as violation:
        return str(violation)
    return ""
