"""The working set."""

import numpy as np
import pytest

from degas_zmq.glm.staged.selection import spread


@pytest.mark.parametrize("seed", range(20))
def test_as_many_violators_are_drawn_as_asked_and_the_worst_among_them(seed):
    random = np.random.default_rng(seed)
    excess = np.exp(random.normal(size=500) * random.choice([0, 0.1, 3, 100]))
    count = random.integers(1, 499)
    drawn = spread(excess, count)
    assert count <= len(drawn) <= count + 1 and excess.argmax() in drawn


def test_a_cluster_of_slightly_worse_violators_does_not_take_every_place():
    excess = np.repeat([1.0, 2.0, 1.0], [450, 100, 450])
    assert np.count_nonzero(excess[spread(excess, 130)] == 2) == pytest.approx(40, abs=1)
