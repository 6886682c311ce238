"""Whatever a borrower does with a guarded vector, the next loan is right, and so is the source."""

import numpy as np
import pytest
from scipy.linalg import solve_banded

from degas_zmq.engine import guarded as module
from degas_zmq.engine.guarded import LEAST_OVERLAY_LENGTH, MOST_LOSSES, PAGE_LENGTH, Guarded
from degas_zmq.engine.operator import split
from degas_zmq.shared_memory import SWITCH, SharedMemory

LENGTHS = [LEAST_OVERLAY_LENGTH + extra for extra in (0, 100, 511, 1_025)] + [9, 8_300]
SIZE = sum(LENGTHS)
BLOCKS = split(SIZE, LENGTHS)

pytestmark = pytest.mark.skipif(not module._detects_writes(), reason="loans are copies here")


class Owner:
    """Changes a guarded vector and a plain one alike. Like a board, it uses old room again."""

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        self.plain = self.random.normal(size=SIZE)
        self.guarded = Guarded(self.plain)
        self.memory = SharedMemory.create(2 * 8 * (SIZE + PAGE_LENGTH))
        self.shared = self.memory.shared().view(np.float64)
        self.expected_shared = self.shared.copy()

    def change(self):
        block = BLOCKS[self.random.integers(len(BLOCKS))]
        values = self.plain[block] = self.random.normal(size=block.stop - block.start)
        offsets = (0, -(-SIZE // PAGE_LENGTH) * PAGE_LENGTH)
        for offset in offsets:
            self._put(offset + block.start, np.full(values.size, np.nan))
        if self.random.random() < 0.3:
            self.guarded.write(block.start, values)
        else:
            place = offsets[self.random.integers(2)] + block.start
            self.guarded.show(block.start, self._put(place, values), self.memory, place)

    def lend_to(self, borrower):
        """Return whether the loan was a mapping, and no copy."""
        lent = self.guarded.lend()
        is_mapped = not lent.flags.owndata
        assert np.array_equal(lent, self.plain)
        borrower(lent)
        del lent
        self.guarded.take_back()
        assert np.array_equal(self.guarded.part(0, SIZE), self.plain)
        assert np.array_equal(self.shared, self.expected_shared, equal_nan=True)
        return is_mapped

    def _put(self, place, values):
        span = slice(place, place + values.size)
        self.shared[span] = self.expected_shared[span] = values
        return self.shared[span]


def adds_at(x):
    x.flags.writeable = False
    np.add.at(x, [SIZE // 2], 1.0)


def solves_in_place(x):
    solve_banded((1, 1), np.outer([1.0, 4.0, 1.0], np.ones(SIZE)), x, overwrite_b=True)


def writes_the_last_value(x):
    x[-1] = 7.0


def test_a_borrower_that_only_reads_never_gets_a_copy():
    owner = Owner(0)
    for _ in range(200):
        owner.change()
        assert owner.lend_to(np.sum)
    assert owner.guarded._overlays


@pytest.mark.parametrize("writer", [adds_at, solves_in_place, writes_the_last_value])
@pytest.mark.parametrize("seed", range(3))
def test_a_write_reaches_nobody_and_a_habit_of_it_leads_to_copies(writer, seed):
    owner, mapped = Owner(seed), []
    for _ in range(MOST_LOSSES + 3):
        for _ in range(8):
            owner.change()
            owner.lend_to(np.sum)
        mapped.append(owner.lend_to(writer))
    assert mapped == [True] * (MOST_LOSSES + 1) + [False] * 2


@pytest.mark.parametrize("seed", range(3))
def test_a_view_that_is_kept_stays_as_it_was_and_is_the_keepers_own(seed):
    owner, kept = Owner(seed), []
    for _ in range(MOST_LOSSES + 3):
        for _ in range(8):
            owner.change()
        assert all(np.array_equal(view, copy) for view, copy in kept)
        for view, copy in kept:
            view += 1
            copy += 1
        owner.lend_to(lambda x: kept.append((x[3:], x[3:].copy())))


@pytest.mark.parametrize("sound_mappings", [0, 1, 5, 12])
def test_a_mapping_that_fails_leads_to_copies(monkeypatch, sound_mappings):
    map_over, left = module.map_over, iter(range(sound_mappings))

    def fails_in_the_end(*arguments):
        if next(left, None) is None:
            raise OSError("too many mappings")
        map_over(*arguments)

    monkeypatch.setattr(module, "map_over", fails_in_the_end)
    owner = Owner(sound_mappings)
    for _ in range(40):
        owner.change()
        is_mapped = owner.lend_to(np.sum)
    assert not is_mapped


def test_without_shared_memory_it_lends_copies(monkeypatch):
    owner = Owner(0)
    monkeypatch.setenv(SWITCH, "0")
    owner.guarded = Guarded(owner.plain)
    for _ in range(20):
        owner.change()
        assert not owner.lend_to(adds_at)
