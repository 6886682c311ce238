"""A transport needs its own module and its name, and nothing else."""

import sys

import numpy as np

from degas_zmq.engine.settings import Settings
from degas_zmq.launch.local import local_pool
from tests.clusters.scenarios import SCENARIOS, WORKERS, C, P, on_pool
from tests.transports import queues


def test_a_transport_of_one_file_carries_an_operator_and_a_regression(monkeypatch):
    monkeypatch.setitem(sys.modules, "degas_zmq.launch.queues", queues)
    endings = {}
    for name in "degas", "rows":
        with local_pool(Settings(transport="queues"), WORKERS, SCENARIOS[name].operator) as pool:
            endings[name] = on_pool(pool, SCENARIOS[name])
        assert pool.transport == "queues" and endings[name].status == "converged"
    expected = np.linalg.solve(np.eye(len(C)) - P, C)
    np.testing.assert_allclose(endings["degas"].state["x"], expected, atol=1e-8)
