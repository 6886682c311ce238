"""The master's record of the iterate's past, against a plain list of iterates."""

from itertools import pairwise

import numpy as np
import pytest

from degas_zmq.engine import messages as m
from degas_zmq.engine.board import LEAST_SLOT_LENGTH, Board
from degas_zmq.engine.operator import Blocked
from degas_zmq.engine.program import Stage
from degas_zmq.engine.versions import LOG_EPOCHS, Versions
from tests.engine.operators import Ring
from tests.engine.pair import SESSION, Pair

LENGTHS = [LEAST_SLOT_LENGTH, 3, LEAST_SLOT_LENGTH + 77, 1, LEAST_SLOT_LENGTH]


def new_board():
    board = Board.create(8 << 20)
    if board is None:
        pytest.skip("there is no shared memory here")
    return board


@pytest.mark.parametrize("depth", [0, 1, 6, 30])
@pytest.mark.parametrize("place", ["messages", "board", "deferred"])
def test_any_known_version_and_its_differences_give_the_wanted_one(depth, place):
    random, first = np.random.default_rng(depth), 1_000  # as in a resumed run
    stage = Stage(None, Blocked(random.normal(size=sum(LENGTHS)), LENGTHS))
    board = None if place == "messages" else new_board()
    versions = Versions(stage, first, depth, board)
    versions.defers = place == "deferred"
    iterates, changed, refusals = [stage.x.copy()], [], 0
    for _ in range(300):
        i = int(random.integers(len(LENGTHS)))
        computed = new = random.normal(size=LENGTHS[i])
        if board is not None and random.random() < 0.7:
            computed = new = next(iter(board.place((new,)).slots), new)
        if random.random() < 0.3:  # a rule has made something else of it
            new = computed / 2
        iterates.append(iterates[-1].copy())
        iterates[-1][versions.blocks[i]] = new
        changed.append(i)
        versions.replace(i, computed, new)

        latest = len(iterates) - 1
        wanted = max(latest - int(random.integers(depth + 1)), 0)
        known = max(latest - int(random.integers(70)), 0)
        differences = versions.differences(first + known, first + wanted)
        if differences is None:
            refusals += 1
            assert latest - known > LOG_EPOCHS * len(LENGTHS) + depth
        else:
            x = iterates[known].copy()
            for block, values in differences.items():
                x[versions.blocks[block]] = values
            assert np.array_equal(x, iterates[wanted])
            assert set(differences) == set(changed[min(known, wanted) : max(known, wanted)])
        if random.random() < 0.1:
            assert np.array_equal(versions.iterate_at(first + wanted), iterates[wanted])
    assert 0 < refusals < 250


def test_slots_that_are_in_use_never_overlap_and_the_others_are_used_again():
    random, board, slots = np.random.default_rng(0), new_board(), []
    for number in range(2_000):  # together they are five times the board
        length = LEAST_SLOT_LENGTH + int(random.integers(1_500))
        (slot,) = board.place((np.full(length, float(number)),)).slots
        slots.append((number, slot[5:]))  # a view keeps it too
        if len(slots) > 20:
            del slots[int(random.integers(len(slots)))]
        assert all((view == number).all() for number, view in slots)
    spans = sorted((view.ctypes.data, view.nbytes) for _, view in slots)
    assert all(start + size <= following for (start, size), (following, _) in pairwise(spans))


def test_arrays_of_every_length_do_not_fill_the_board():
    board = new_board()
    for length in range(LEAST_SLOT_LENGTH, 100_000, 500):  # the longest is a tenth of the board
        assert board.place((np.zeros(length),)).placed


def test_an_earlier_masters_late_welcome_does_not_make_a_worker_repeat_a_task():
    """The slot that the task names for its result has another use by then."""
    pair = Pair("a", Ring(2, LEAST_SLOT_LENGTH))
    if pair.master.board is None:
        pytest.skip("there is no shared memory here")
    pair.answer("a")
    first_update = list(pair.mail["a"])
    assert pair.task("a").packing.result_at != m.IN_MESSAGE
    pair.answer("aaaaa")
    board, worker = pair.master.board.memory, pair.workers["a"]
    before = board.shared()[: 1 << 20].copy()
    job = pair.master.work.job
    worker.receive(m.Welcome(SESSION - 1, job, 1.0), ())
    worker.receive(m.Welcome(SESSION, job, 1.0, board=board.address), ())
    assert [reply for packet in first_update for reply in worker.receive(*packet)] == []
    assert np.array_equal(board.shared()[: 1 << 20], before)
