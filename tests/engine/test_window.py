"""A window against a plain loop, also when it is resumed with another width."""

from functools import partial

import numpy as np
import pytest

from tests.engine.operators import ENDLESS, Farm, Ring

BLOCKS = 5


class MeanRing(Ring):
    """It reads a summary too, which a window must keep for each version."""

    def summarize(self, x):
        return x[:1].copy()

    def update_summary(self, summary, i, change):
        if i == 0:
            summary += change[0]

    def read(self, x, summary, i):
        return x, summary

    def apply(self, i, x, summary):
        assert abs(summary[0] - x[0]) < 1e-9, "the summary is of another version"
        return super().apply(i, x)


def extend(iterates, operator, updates, window, oldest):
    """Add the iterates of a window in turns, which cannot read a version before `oldest`."""
    for k in range(len(iterates) - 1, updates):
        x = iterates[-1].copy()
        read = iterates[max(k - window + 1, oldest)]
        x[operator.blocks[k % BLOCKS]] = Ring.apply(operator, k % BLOCKS, read)
        iterates.append(x)


@pytest.mark.parametrize(("before", "after"), [(6, 6), (6, 2), (6, 1), (1, 6), (3, 11)])
@pytest.mark.parametrize("length", [2, 300, 2_100], ids=["whole", "mirrored", "board"])
@pytest.mark.parametrize("kind", [Ring, MeanRing])
def test_a_window_resumed_with_any_width_is_the_plain_loop(before, after, length, kind):
    make = partial(kind, BLOCKS, length)
    first = Farm(make, window=before, sampling="turns", **ENDLESS)
    for speed in 1.0, 0.6, 0.3:
        first.add(speed=speed)
    first.run_to(37)
    saved = first.checkpoint()
    second = Farm(make, saved=saved, window=after, sampling="turns", tol=0.0, max_updates=90)
    second.add()
    second.add(speed=0.5)
    second.run(100.0)
    assert second.master.status == "limit", second.master.error
    operator = make()
    iterates = [operator.x0]
    extend(iterates, operator, saved.updates, before, 0)
    extend(iterates, operator, 90, after, saved.updates - before + 1)
    assert np.array_equal(second.master.state()["x"], iterates[90])


@pytest.mark.parametrize(("before", "after"), [(None, 4), (4, None)])
def test_a_run_can_gain_or_lose_its_window_when_it_is_resumed(before, after):
    make = partial(MeanRing, BLOCKS, 210, rate=0.7)
    first = Farm(make, window=before)
    first.add()
    first.add()
    first.run_to(40)
    second = Farm(make, saved=first.checkpoint(), window=after)
    second.add()
    assert np.allclose(second.solve(), make().optimum(), rtol=0, atol=1e-4)


def test_a_run_in_which_no_task_can_be_late_keeps_no_deadline_for_each_update():
    farm = Farm(partial(Ring, BLOCKS), window=4, **ENDLESS)
    farm.master.dispatch.expects_stragglers = False  # as in the caller's own process
    farm.add()
    farm.run_to(500)
    heaps = farm.master.dispatch.schedule.deadlines._heaps
    assert sum(map(len, heaps.values())) <= 4
