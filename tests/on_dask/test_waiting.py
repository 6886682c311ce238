"""A run asks for the workers that it needs, and does not wait for them without end."""

import numpy as np
import pytest
from sklearn import linear_model

import degas_zmq as dz
from degas_zmq.launch.dask import waiting
from tests.on_dask.helpers import IN_PROCESS, arrays, cluster_of, cut

X, y, _ = arrays()
EXPECTED = linear_model.Lasso(0.05, tol=1e-12).fit(X, y).coef_


def coefficients(lazy, workers="dask"):
    return dz.Lasso(0.05, tol=1e-12, workers=workers).fit(cut(X) if lazy else X, y).coef_


def fixed_point():
    return dz.fixed_point(lambda x, block: x[block] / 2 + 1, np.zeros(4), workers="dask").x


@pytest.mark.parametrize("what", ["memory", "collection", "operator"])
def test_an_adaptive_cluster_starts_a_worker(what):
    with cluster_of(0, **IN_PROCESS) as client:
        client.cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=10)
        if what == "operator":
            np.testing.assert_allclose(fixed_point(), 2, rtol=1e-5)
        else:
            np.testing.assert_allclose(coefficients(what == "collection"), EXPECTED, atol=1e-7)


def test_a_run_inside_the_task_that_has_the_only_thread():
    with cluster_of(1) as client:
        for arguments in (True,), (False,), (True, 0):
            found = client.submit(coefficients, *arguments).result(60)
            np.testing.assert_allclose(found, EXPECTED, atol=1e-7)
        np.testing.assert_allclose(client.submit(fixed_point).result(60), 2, rtol=1e-5)


def test_a_fit_ends_if_no_worker_comes(monkeypatch):
    monkeypatch.setattr(waiting, "WORKER_SECONDS", 0.1)
    with cluster_of(0, **IN_PROCESS):
        for arguments in (True,), (False,), (True, 0):
            with pytest.raises(dz.RunError, match="no worker for"):
                coefficients(*arguments)


def test_a_fit_ends_if_the_last_worker_leaves_while_it_reads(monkeypatch):
    def fatal(block):
        import os

        os._exit(1)

    monkeypatch.setattr(waiting, "WORKER_SECONDS", 0.1)
    with cluster_of(1) as client:
        (nanny,) = client.cluster.workers.values()
        nanny.process.on_exit = lambda code: None  # so that it starts no other
        with pytest.raises(dz.RunError, match="no worker for"):
            dz.Lasso(workers="dask").fit(cut(X).map_blocks(fatal, meta=X[:0]), y)
