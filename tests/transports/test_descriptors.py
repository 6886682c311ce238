"""More workers than the master's limit on open files allows."""

import resource
import subprocess
import sys
from functools import partial

import pytest
import zmq

from degas_zmq.engine import messages as m
from degas_zmq.transports import wire
from degas_zmq.transports.zeromq.router import Router
from degas_zmq.transports.zeromq.slots import TURNED_AWAY
from tests.faults.processes import check_fixed_point, ended, operator
from tests.support import degas, result_of, wait_for

LIMIT, CROWD = 48, 40
HARD = resource.getrlimit(resource.RLIMIT_NOFILE)[1]


def limited(hard):
    return {"preexec_fn": partial(resource.setrlimit, resource.RLIMIT_NOFILE, (LIMIT, hard))}


def test_the_master_raises_its_soft_limit(tmp_path):
    done = degas(
        "solve", *operator("Steady"), "--workers", CROWD, "--out", tmp_path, **limited(HARD)
    )
    assert done.returncode == 0, done.stderr
    check_fixed_point(tmp_path)
    assert len(result_of(tmp_path)["workers"]) == CROWD


def test_at_the_hard_limit_it_starts_fewer_workers(tmp_path):
    flags = ["--workers", CROWD, "--out", tmp_path]
    done = degas("solve", *operator("Steady"), *flags, **limited(LIMIT))
    assert done.returncode == 0, done.stderr
    check_fixed_point(tmp_path)
    assert f"room for only {len(result_of(tmp_path)['workers'])} workers" in done.stderr


@pytest.mark.parametrize("bind", [[], ["--bind", "127.0.0.1"]], ids=["ipc", "tcp"])
def test_at_the_hard_limit_it_turns_workers_away_and_saves(launch, tmp_path, bind):
    flags = ["--task-seconds", 0.03, "--checkpoint-seconds", 0.2, "--out", tmp_path, *bind]
    master = launch("master", *operator("Steady"), *flags, **limited(LIMIT))
    wait_for((tmp_path / "connect.json").exists)
    crowd = launch("worker", tmp_path, *operator("Steady"), "--workers", CROWD)
    status, errors = ended(master)
    assert status == 0, errors
    check_fixed_point(tmp_path)
    assert f"room for only {len(result_of(tmp_path)['workers'])} workers" in errors
    assert TURNED_AWAY in ended(crowd)[1]


def test_a_call_from_python_raises_the_limit_only_when_it_must():
    code = f"""
import resource, degas_zmq as dz
for workers in 1, {CROWD}:
    result = dz.fixed_point(lambda x, b: x[b] / 2 + 1, [0, 0], blocks=2, workers=workers)
    print(len(result.worker_updates), resource.getrlimit(resource.RLIMIT_NOFILE)[0] > {LIMIT})
"""
    printed = subprocess.check_output([sys.executable, "-c", code], timeout=120, **limited(HARD))
    assert printed.decode().splitlines() == ["1 False", f"{CROWD} True"]


def test_the_slot_of_a_worker_that_left_goes_to_the_next(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ipc")
    router, context = Router(f"ipc://{folder}/master", slots=1), zmq.Context()

    def call(name):
        sock = context.socket(zmq.DEALER)
        sock.routing_id = name
        sock.connect(router.connection.endpoint)
        return sock

    def heard(sock):
        sock.send(wire.encode(m.Hello(0), ()))
        return router.receive(linger=True)

    try:
        first, second = call(b"first"), call(b"second")
        assert wait_for(lambda: heard(first))[0] == b"first"
        wait_for(lambda: heard(second) is None and second.poll(0))
        assert wire.decode(second.recv())[0] == m.Stop(0, TURNED_AWAY)
        first.close(linger=0)
        wait_for(lambda: (heard(second) or [None])[0] == b"second")
    finally:
        context.destroy(linger=0)
        router.close()
    assert not list(folder.glob(".*"))
