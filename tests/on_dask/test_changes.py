"""Dask workers die, retire, join and run short of memory in the middle of a fit."""

import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from sklearn import linear_model

import degas_zmq as dz
from degas_zmq.estimators import base, solving
from tests.on_dask.helpers import arrays, cluster_of, cut
from tests.support import wait_for

X, y, _ = arrays()
ALPHAS = np.geomspace(1, 0.01, 8)


@pytest.fixture(scope="module")
def shared():
    with cluster_of(2, memory_limit="1GB") as client:
        yield client


@pytest.fixture
def cluster(shared):
    shared.cluster.scale(2)
    shared.wait_for_workers(2)
    return shared


@pytest.fixture
def fit(monkeypatch):
    """Fits a path, whose master waits at each certificate for `event(number, progress)`.

    Each shard has one holder. Returns the run's record, once the model has been checked.
    """

    def run(features, event):
        seen, solutions, solve = [], [], base.solve

        def callback(progress):
            seen.append(progress)
            event(len(seen), progress)

        def recorded(*given):
            solutions.append(solve(*given))
            return solutions[-1]

        monkeypatch.setattr(base, "solve", recorded)
        monkeypatch.setattr(solving, "Settings", partial(solving.Settings, replicas=1))
        monkeypatch.setattr(solving, "Run", partial(solving.Run, callback=callback))
        # Without a bound, one Gram matrix would give a whole path before anything can happen.
        path = {"alphas": ALPHAS, "cv": 3, "positive": True}
        model = dz.LassoCV(**path, tol=1e-10, workers="dask").fit(features, y)
        oracle = linear_model.LassoCV(**path, tol=1e-12).fit(X, y)
        np.testing.assert_allclose(model.mse_path_, oracle.mse_path_, rtol=1e-5)
        np.testing.assert_allclose(model.coef_, oracle.coef_, atol=1e-6)
        return solutions[0].record

    return run


def kill_a_holder(client):
    """The worker with the most shards."""
    held = client.has_what()
    address = max(held, key=lambda a: sum("degas-zmq-" in str(key) for key in held[a]))
    os.kill(client.run(os.getpid, workers=[address])[address], signal.SIGKILL)


@pytest.mark.parametrize("features", [cut(X), X], ids=["collection", "memory"])
def test_a_worker_killed_in_mid_fit(cluster, fit, features):
    record = fit(features, lambda number, _: number == 3 and kill_a_holder(cluster))
    assert "lost" in [worker.health for worker in record.workers.values()]


def test_a_worker_killed_while_loading(cluster, fit, tmp_path):
    def fatal_once(block):
        if len(block) == 79 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return block

    fit(cut(X).map_blocks(fatal_once, meta=X[:0]), lambda *_: None)
    assert (tmp_path / "killed").exists()


def test_data_that_cannot_be_recomputed_ends_the_fit(cluster, fit):
    futures = cluster.scatter(np.split(X, 4))
    scattered = da.concatenate([da.from_delayed(f, (75, 6), float) for f in futures])

    def kill_both():  # either may have fetched all of the other's shards
        for pid in cluster.run(os.getpid).values():
            os.kill(pid, signal.SIGKILL)

    with pytest.raises(dz.RunError, match="cannot recompute"):
        fit(scattered, lambda number, _: number == 3 and kill_both())
    with pytest.raises(dz.RunError, match="cannot recompute"):
        dz.Lasso(workers="dask").fit(scattered, y)


def test_workers_that_join_are_used_and_retired_ones_are_not_missed(cluster, fit):
    def event(number, progress):
        if number == 2:
            cluster.cluster.scale(4)
            cluster.wait_for_workers(4)
        elif 2 < number < 40 and progress.workers < 4:
            time.sleep(0.3)
        elif number == 50:
            cluster.retire_workers(list(cluster.nthreads())[:2])

    workers = fit(cut(X, (25,) * 12), event).workers.values()
    assert len({worker.node for worker in workers if worker.tasks}) == 4
    assert [worker.health for worker in workers].count("lost") == 2


def test_a_worker_that_retires_while_it_fetches_a_shard_costs_no_run(cluster, fit, tmp_path):
    def stall():
        from degas_zmq.launch.dask.holdings import DaskHoldings

        async def never(self, key):
            (tmp_path / "fetching").touch()

        DaskHoldings._fetch_once = never

    def retire():
        wait_for((tmp_path / "fetching").exists)
        cluster.retire_workers([address])
        cluster.cluster.scale(1)  # or it would go on counting that one

    address = next(iter(cluster.nthreads()))
    cluster.run(stall, workers=[address])
    with ThreadPoolExecutor(1) as pool:
        retiring = pool.submit(retire)
        fit(cut(X), lambda *_: None)
        retiring.result()


def test_shards_beyond_a_workers_share_of_memory_are_mapped(cluster, fit):
    def mapped():
        lines = Path("/proc/self/maps").read_text().splitlines()
        return sum("dask" in line and "(deleted)" in line for line in lines)

    def set_share(share):
        from degas_zmq.launch.dask import holdings

        earlier, holdings.SHARD_SHARE = holdings.SHARD_SHARE, share
        return earlier

    before, during = sum(cluster.run(mapped).values()), []
    earlier, *_ = cluster.run(set_share, 0.0).values()
    try:
        fit(cut(X), lambda number, _: number == 3 and during.extend(cluster.run(mapped).values()))
    finally:
        cluster.run(set_share, earlier)
    assert sum(during) >= before + 4
    assert sum(cluster.run(mapped).values()) == before
