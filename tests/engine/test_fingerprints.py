"""Workers and checkpoints are checked by their operators' values, which may vary of themselves."""

from functools import partial
from itertools import count

import numpy as np
import pytest

from degas_zmq.engine.operator import FunctionOperator
from tests.engine.operators import Farm, Ring

BLOCKS = 4


class Shifted(Ring):
    def __init__(self, shift=0.0):
        super().__init__(BLOCKS, 6, rate=0.5)
        self.c[-1] += shift


class Noisy(Shifted):
    def __init__(self, seed, shift=0.0):
        super().__init__(shift)
        self.random = np.random.default_rng(seed)

    def apply(self, i, x):
        return super().apply(i, x) + 1e-5 * self.random.normal(size=6)


class WarmStarted(Shifted):
    """An inner solver that starts at its last answer, and leaves the share `left` of its error.

    It stops once it is within `enough`, so it may repeat itself exactly.
    """

    def __init__(self, left, enough, shift=0.0):
        super().__init__(shift)
        self.left, self.enough = left, enough
        self.last = np.zeros((BLOCKS, 6))

    def apply(self, i, x):
        exact = super().apply(i, x)
        if np.abs(self.last[i] - exact).max() > self.enough:
            self.last[i] = exact + self.left * (self.last[i] - exact)
        return self.last[i].copy()


def noisy(seed):
    seeds = count(1_000 * seed)
    return lambda shift=0.0: Noisy(next(seeds), shift)


WARM_STARTS = {
    "slow warm start": partial(WarmStarted, 0.3, 0.0),
    "quick warm start": partial(WarmStarted, 1e-3, 0.0),
    "warm start with a tolerance": partial(WarmStarted, 1e-5, 1e-4),
}


def interrupted(make, updates, seed=0):
    farm = Farm(make, checks_workers=True, tol=1e-3, seed=seed)
    farm.add()
    farm.run_to(updates)
    return farm


@pytest.mark.parametrize("updates", [1, 20], ids=["at x0", "later"])
@pytest.mark.parametrize("name", ["random", *WARM_STARTS])
@pytest.mark.parametrize("seed", range(5))
def test_an_operator_that_varies_may_join_and_resume(name, updates, seed):
    make = noisy(seed) if name == "random" else WARM_STARTS[name]
    farm = interrupted(make, updates, seed)
    resumed = Farm(make, saved=farm.checkpoint(), checks_workers=True, tol=1e-3)
    for run in farm, resumed:
        run.add()
        run.add()
        assert np.allclose(run.solve(), Shifted().optimum(), rtol=0, atol=1e-2)
        assert not run.master.run.warnings


@pytest.mark.parametrize("updates", [1, 20], ids=["at x0", "later"])
@pytest.mark.parametrize(
    ("make", "shift"),
    [(Shifted, 1e-5), (noisy(0), 0.1), (partial(WarmStarted, 1e-5, 1e-4), 0.1)],
    ids=["exact", "random", "warm start"],
)
def test_one_changed_constant_is_refused(make, shift, updates):
    other = partial(make, shift=shift)
    farm = interrupted(make, updates)
    resumed = Farm(other, saved=farm.checkpoint())
    resumed.add()
    resumed.run(10.0)
    assert "another operator, whose block 3 has other values" in str(resumed.master.error)
    stranger = farm.add(make=other)
    farm.run_for(0.05)
    assert "block 3 has other values" in stranger.worker.error
    assert farm.record.workers[stranger.name].tasks == 0


def test_a_trusted_operator_is_not_compared():
    other = partial(Shifted, 0.1)
    resumed = Farm(other, saved=interrupted(Shifted, 20).checkpoint(), trust_operator=True)
    resumed.add()
    assert np.allclose(resumed.solve(), other().optimum(), rtol=0, atol=1e-4)


def test_a_block_whose_residual_overflows_is_named():
    def huge_in_block_1(x, block):
        return np.full(4, 1.5e308 if block.start else 1.0)

    farm = Farm(lambda: FunctionOperator(huge_in_block_1, np.zeros(8), 2))
    farm.add()
    farm.run(10.0)
    assert "NaN or infinity for block 1," in str(farm.master.error)
