"""Seeded fault schedules for operators, and proof that their auditor can see a wrong read."""

import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest
from msgspec.structs import replace

from degas_zmq.engine import evaluation
from degas_zmq.engine.board import Board
from degas_zmq.engine.forecast import Forecast
from degas_zmq.engine.guarded import Guarded
from degas_zmq.engine.mirror import Mirror
from degas_zmq.engine.packing import TaskPacker
from degas_zmq.engine.shards import blocks
from degas_zmq.engine.sweep import Pieces
from degas_zmq.engine.versions import Versions
from degas_zmq.engine.window import Window
from tests.faults import operator_schedules, schedules
from tests.faults.cases import Violation
from tests.faults.operator_schedules import ECHO, IMPOSTOR, OperatorTrial, trial_of
from tests.faults.schedules import FAULTS
from tests.faults.test_simulation import fills_in_late_pieces

FEATURES = {
    *("changes in messages", "changes in slots", "changes in overlays", "results on the board"),
    *("sharded", "holds", "certified", "checks workers", "user's rule", "window"),
    *("uniform", "turns", "weights", "measures auto", "measures often"),
    *("reads x", "reads summary", "reads both", "writes its arguments", "keeps its arguments"),
}
WRONG_READ = "another x than its task's"


@pytest.mark.timeout(600)
def test_in_200_schedules_every_read_is_an_iterate_and_every_window_repeats():
    faults, features = Counter(), Counter()
    for seed in [seed for seed in range(600) if isinstance(trial_of(seed), OperatorTrial)][:200]:
        trial = OperatorTrial(seed)
        try:
            trial.play()
        except Exception as error:
            error.add_note(f"replay: python -m benchmarks.fault_schedules --seed {seed} ({trial})")
            raise
        faults += trial.landed
        features.update(trial.features)
    assert all(faults[fault] > 50 for fault in (*FAULTS, ECHO)) and faults[IMPOSTOR] > 5, faults
    assert set(features) == FEATURES and min(features.values()) >= 5, features


def test_a_seed_with_a_board_replays_to_the_byte_also_in_another_process():
    def shares_a_small_board(trial):
        is_shared = isinstance(trial, OperatorTrial) and trial.local_share and trial.has_small_board
        return is_shared and trial.subject in ("slots", "overlays")

    seeds = [seed for seed in range(300) if shares_a_small_board(trial_of(seed))][:8]
    digests = [trial_of(seed).play().digest.hexdigest() for seed in seeds * 2]
    assert digests[:8] == digests[8:] and len(set(digests)) == 8
    command = [sys.executable, "-m", "benchmarks.fault_schedules", "--seed", str(seeds[0])]
    assert digests[0] in subprocess.check_output(command, cwd=Path(__file__).parents[2], text=True)


def frees_what_a_task_reads(lease, self, worker, task, read, block):
    return lease(self, worker, task, [], block)


def forgets_the_mapped_slots(all_slots, self):
    return []


def never_settles(settle, self):
    self._deferred = set()


def overlooks_writes(take_back, self):
    if not self._returned:
        take_back(self)


def overlooks_kept_arguments(take_back, self):
    self._returned = [True]
    take_back(self)


def applies_out_of_order(deliver, self, draw, answer):
    head = self.record.updates
    if self.is_enough is not None and draw != head and self.open[head].answer is None:
        delay = deliver(self, draw, answer)
        self.open[head], self.open[draw] = self.open[draw], self.open[head]
        self._advance()
        return delay
    return deliver(self, draw, answer)


def reads_the_latest(read, self, draw):
    inputs, stale, _ = read(self, draw)
    return inputs, stale, self.record.updates


def shifts_the_restored_plan(restore, self, state):
    restore(self, state)
    if self.due is not None:
        self.due = replace(self.due, earliest=self.due.earliest + 1, latest=self.due.latest + 1)


def trusts_any_operator(agrees, *arguments):
    return True


def ignores_holds(can_load, node, unit):
    return True


@pytest.mark.parametrize(
    ("owner", "name", "fault", "layout", "caught_by"),
    [
        (Board, "lease", frees_what_a_task_reads, "slots", WRONG_READ),
        (Versions, "all_slots", forgets_the_mapped_slots, "slots", WRONG_READ),
        (Versions, "settle", never_settles, "slots", "never an iterate|not what its updates give"),
        (Guarded, "take_back", overlooks_writes, "overlays", f"{WRONG_READ}|two iterates"),
        (Guarded, "take_back", overlooks_kept_arguments, "overlays", "after it was kept"),
        (Window, "deliver", applies_out_of_order, "whole", "out of order|delay was misreported"),
        (Window, "read", reads_the_latest, "mirrored", f"{WRONG_READ}|delay was misreported"),
        (Forecast, "restore", shifts_the_restored_plan, "whole", "the window ended"),
        (Pieces, "handed_out", fills_in_late_pieces, "whole", "the error was reported"),
        (evaluation, "agrees", trusts_any_operator, "whole", "another operator served"),
        (blocks, "_can_load", ignores_holds, "whole", "outside its holds"),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_a_planted_fault_is_caught(monkeypatch, owner, name, fault, layout, caught_by):
    sound = getattr(owner, name)
    monkeypatch.setattr(schedules, "DEADLINE", 30.0)
    monkeypatch.setattr(operator_schedules, "LAYOUT_SHARES", {layout: 1.0})
    for seed in range(200):
        with monkeypatch.context() as planted:
            planted.setattr(owner, name, lambda *args, **options: fault(sound, *args, **options))
            broken = violation_at(seed)
        if any(words in broken for words in caught_by.split("|")) and not violation_at(seed):
            return  # the planted fault is what failed that seed
    pytest.fail("200 seeds did not catch it")


def test_a_mirror_that_ignores_since_is_caught(monkeypatch):
    """The master sends all of x after any loss that it knows of, so here it overlooks some."""
    forget = TaskPacker.forget

    def forgets_every_other_time(self, worker):
        self.overlooks = not getattr(self, "overlooks", False)
        if not self.overlooks:
            forget(self, worker)

    monkeypatch.setattr(TaskPacker, "forget", forgets_every_other_time)
    monkeypatch.setattr(operator_schedules, "LAYOUT_SHARES", {"mirrored": 1.0})
    assert not any(map(violation_at, range(10)))
    monkeypatch.setattr(Mirror, "follows", lambda self, packing: self._x or not packing.since)
    assert any(WRONG_READ in violation_at(seed) for seed in range(10))


def violation_at(seed):
    try:
        OperatorTrial(seed).play()
    except Violation as violation:
        return str(violation)
    return ""
