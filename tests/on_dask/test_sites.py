"""Clusters as sites have them: behind a gateway, and as Slurm jobs."""

import json
import sys

import numpy as np
import pytest
from sklearn import linear_model

from tests.clusters.conftest import new_host, slurm  # noqa: F401
from tests.clusters.machines import ROOT
from tests.on_dask.helpers import arrays
from tests.support import wait_for

ALPHAS = np.geomspace(1, 0.01, 12).tolist()
FIT = f"""
import json, sys
import degas_zmq as dz
from distributed import Client
from tests.on_dask.helpers import arrays, cut

def fit(sizes=(100, 200), **options):
    X, y, _ = arrays()
    model = dz.LassoCV(alphas={ALPHAS}, cv=3, tol=1e-10, workers="dask", **options)
    return model.fit(cut(X, sizes), y).mse_path_.tolist()
"""
FROM_A_LAPTOP = """
import functools
from degas_zmq.estimators import solving

address, folder, seconds = sys.argv[1:]
solving.Settings = functools.partial(solving.Settings, task_seconds=float(seconds))
with Client(address, timeout=90) as client:
    client.wait_for_workers(1)
    sizes = (100, 200) if float(seconds) else (300,)
    print(json.dumps(fit(sizes, checkpoint=folder, verbose=True)))
"""
AS_JOBS = """
from concurrent.futures import ThreadPoolExecutor
from dask_jobqueue import SLURMCluster

scheduler = {"host": "127.0.0.1", "dashboard_address": None}
options = {"scheduler_options": scheduler, "log_directory": sys.argv[1], "interface": None}
job = {"cores": 1, "memory": "1GB", "worker_extra_args": ["--host 127.0.0.1 --no-dashboard"]}
with SLURMCluster(**options, **job, nanny=False) as cluster, Client(cluster) as client:
    cluster.scale(jobs=2)
    client.wait_for_workers(2)
    with ThreadPoolExecutor(2) as pool:
        print(json.dumps(list(pool.map(fit, [(100, 200), (1, 2, 297)]))))
"""


def check(errors):
    X, y, _ = arrays()
    oracle = linear_model.LassoCV(alphas=ALPHAS, cv=3, tol=1e-12).fit(X, y)
    np.testing.assert_allclose(errors, oracle.mse_path_, rtol=1e-5)


@pytest.mark.timeout(300)
def test_a_client_that_only_reaches_the_scheduler_outlives_it(new_host, tmp_path):  # noqa: F811
    """No route joins the laptop and the node. The gateway's host dies, and another takes over."""
    laptop = new_host()

    def start_cluster(number):
        gateway, node = new_host(), new_host()
        gateway.wire(laptop, f"out{number}", f"10.1.{number}.1", f"10.1.{number}.2")
        gateway.wire(node, "in", "10.2.0.1", "10.2.0.2")
        dask = [sys.executable, "-m", "dask"]
        log = (tmp_path / f"{number}.log").open("w")
        with log:
            options = {"cwd": ROOT, "stdout": log, "stderr": log}
            gateway.start(*dask, "scheduler", "--host", "0.0.0.0", "--no-dashboard", **options)
            flags = ["--no-nanny", "--no-dashboard", "--nthreads", 1, "--local-directory", tmp_path]
            node.start(*dask, "worker", "10.2.0.1:8786", *flags, **options)
        return gateway, node

    def start_fit(number, task_seconds):
        arguments = f"10.1.{number}.1:8786", tmp_path / "saved", task_seconds
        return laptop.start(sys.executable, "-c", FIT + FROM_A_LAPTOP, *arguments, cwd=ROOT)

    gateway, node = start_cluster(0)
    assert "unreachable" in node.run("ip", "route", "get", "10.1.0.2", status=2)
    fit = start_fit(0, 0.3)
    wait_for(lambda: any(tmp_path.glob("saved/*/checkpoint.npz")) or fit.poll() is not None, 120)
    gateway.holder.stdin.write(b"\n")  # ends all of its processes
    gateway.holder.stdin.flush()
    start_cluster(1)
    assert "RunError: lost the Dask scheduler" in fit.communicate(timeout=120)[1]
    out, err = start_fit(1, 0).communicate(timeout=120)
    assert "resuming from" in err, err
    check(json.loads(out))


@pytest.mark.timeout(300)
def test_two_fits_at_once_on_slurm_jobs(slurm, tmp_path):  # noqa: F811
    out = slurm.run(sys.executable, "-c", FIT + AS_JOBS, tmp_path, cwd=ROOT)
    first, second = json.loads(out)
    check(first)
    check(second)
