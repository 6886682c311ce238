"""One suite for ZeroMQ (plain and encrypted), MPI and the simulator."""

import pickle
import sys

import numpy as np
import pytest

from degas_zmq.glm.fits import Fits
from tests.clusters.machines import ROOT, mpiexec
from tests.clusters.scenarios import L1, RUNNERS, SCENARIOS, WIDE, WORKERS, C, P, X, Y
from tests.support import objective, sklearn_optimum


@pytest.fixture(scope="module", params=[*RUNNERS, "mpi"])
def run(request, tmp_path_factory):
    """Gives the ending of a scenario, by name."""
    if request.param != "mpi":
        return lambda name: RUNNERS[request.param](SCENARIOS[name])
    saved = tmp_path_factory.mktemp("mpi") / "endings"
    done = mpiexec(WORKERS + 1, sys.executable, "-m", "tests.clusters.scenarios", saved, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    return pickle.loads(saved.read_bytes()).get


@pytest.mark.parametrize("algorithm", ["degas", "sync", "arock"])
def test_each_rule_reaches_the_fixed_point(run, algorithm):
    ended = run(algorithm)
    assert ended.status == "converged" and ended.record.refused == 0
    np.testing.assert_allclose(ended.state["x"], np.linalg.solve(np.eye(24) - P, C), atol=1e-8)
    assert (ended.record.max_delay == 0) == (algorithm == "sync")


def test_synchronous_rounds_give_the_same_bits_everywhere(run):
    expected = RUNNERS["simulator"](SCENARIOS["rounds"]).state["x"]
    assert expected.all()
    np.testing.assert_array_equal(run("rounds").state["x"], expected)


def test_every_update_is_applied_once_and_counted(run):
    ended = run("count")  # each adds ARock's step, 0.99, to one entry
    record = ended.record
    assert ended.status == "limit" and ended.state["x"].sum() == pytest.approx(0.99 * 200)
    assert record.updates == record.delays.total() == 200
    assert len(record.workers) == WORKERS
    assert sum(worker.updates for worker in record.workers.values()) == 200


def test_large_messages_arrive_intact(run):
    ended = run("wide")
    assert ended.status == "converged"
    np.testing.assert_array_equal(ended.state["x"], WIDE)


@pytest.mark.parametrize(
    ("name", "cause"), [("raises", "ZeroDivisionError: on purpose"), ("spoiled", "NaN")]
)
def test_a_failing_operator_ends_the_run_with_its_cause(run, name, cause):
    ended = run(name)
    assert ended.status == "failed" and cause in ended.error


def test_the_straggler_does_least_and_has_the_longest_delays(run):
    record = run("straggler").record
    slow, *others = sorted(record.workers.values(), key=lambda worker: not worker.straggler)
    assert slow.straggler and slow.updates < min(worker.updates for worker in others)
    assert max(record.spans, key=lambda span: span.delay).worker == slow.number


def test_a_task_longer_than_the_timeout_loses_no_worker(run):
    ended = run("long tasks")
    assert ended.status == "limit"
    assert [worker.tasks for worker in ended.record.workers.values()] == [1] * WORKERS


@pytest.mark.parametrize("name", ["rows", "columns", "admm", "fetched"])
def test_a_regression_reaches_the_optimum(run, name):
    ended = run(name)
    assert ended.status == "converged", ended.error
    (model,) = Fits.from_state(ended.state).coefficients(0)
    reached = objective("logistic", X, Y, model[:-1], model[-1], L1)
    assert reached == pytest.approx(sklearn_optimum("logistic", X, Y, L1)[2], rel=1e-8)
