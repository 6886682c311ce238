"""All that an operator can have, on a Dask cluster, whose master is on the scheduler."""

import asyncio

import numpy as np
import pytest

import degas_zmq as dz
from tests.faults.processes import status_of
from tests.fixed_points.problems import Damped, Sites, notes
from tests.fixed_points.runs import table, x_of
from tests.on_dask.helpers import cluster_of
from tests.support import result_of, wait_for

OPTIONS = {"window": 4, "algorithm": Damped(), "tol": 1e-4}


@pytest.fixture(scope="module")
def client():
    with cluster_of(2) as client:
        yield client


def test_a_sharded_certified_operator_gives_the_bits_of_one_process(client, tmp_path):
    options = {"workers": "dask", "min_workers": 2, "replicas": 1}
    result = dz.solve(Sites(log=tmp_path), **options, **OPTIONS)
    expected = dz.solve(Sites(), workers=0, **OPTIONS)
    assert np.array_equal(result.x, expected.x) and result.figures == expected.figures
    assert sorted(map(len, notes(tmp_path).values())) == [4, 4]


async def test_the_folder_is_the_callers_and_a_cancelled_run_resumes(client, tmp_path):
    options = OPTIONS | {"workers": "dask", "out": tmp_path, "resume": True}
    slow = {"task_seconds": 0.1, "checkpoint_seconds": 0.2}
    call = asyncio.create_task(dz.solve_async(Sites(), **slow, **options))
    await asyncio.to_thread(wait_for, lambda: status_of(tmp_path)["measured_at"])
    call.cancel()
    with pytest.raises(asyncio.CancelledError):
        await call
    assert result_of(tmp_path)["status"] == "interrupted"
    with pytest.raises(dz.InputError, match="another operator"):
        await dz.solve_async(Sites(factor=0.7), **options)
    result = await dz.solve_async(Sites(), **options)
    assert result_of(tmp_path)["resumed_at"] > 0 and np.array_equal(x_of(tmp_path), result.x)
    assert np.array_equal(result.x, dz.solve(Sites(), workers=0, **OPTIONS).x)
    assert float(table(tmp_path / "trace.csv")[-1]["largest"]) == result.x.max()


def test_an_error_in_load_comes_back_with_its_block(client):
    with pytest.raises(dz.RunError, match=r"(?s)loading block 5.*problems\.py"):
        dz.solve(Sites(fails="load"), workers="dask")
