"""A worker between its welcome and its first task."""

import errno
from pathlib import Path
from queue import SimpleQueue

import pytest

from degas_zmq.engine import messages as m
from degas_zmq.engine.worker import Worker
from degas_zmq.transports import wire
from degas_zmq.transports.working import run_worker
from degas_zmq.transports.zeromq.addresses import read_connection
from tests.engine.pair import SESSION, Pair


def test_a_file_that_is_replaced_while_it_is_read_is_read_later(tmp_path, monkeypatch):
    def stale(path):
        raise OSError(errno.ESTALE, "Stale file handle")

    monkeypatch.setattr(Path, "read_bytes", stale)
    assert read_connection(tmp_path / "connect.json") is None


def test_a_worker_beats_while_it_takes_up_the_job():
    job, beats, sent = m.Job("any"), SimpleQueue(), []
    mail = [m.Welcome(SESSION, job, 0.01), m.Stop(SESSION, "converged")]

    class WorkerChannel:
        def send(self, data):
            sent.append(type(wire.decode(data)[0]))

        def send_beat(self, data):
            beats.put(wire.decode(data)[0])

        def receive(self, seconds):
            return wire.encode(mail.pop(0), ())

    def slow_build(*arguments):
        for _ in range(3):
            assert beats.get(timeout=30) == m.Beat(SESSION, idle=False)

    run_worker(Worker(slow_build, None, "node", 1), WorkerChannel())
    assert sent == [m.Hello, m.Ready]


@pytest.mark.parametrize(("beating", "status"), [("a", "converged"), ("", "failed")])
def test_the_master_waits_for_a_worker_that_is_loading(beating, status):
    pair = Pair("", wait_seconds=120)
    worker = pair.workers["a"] = Worker(pair.build, None, "node", 1)
    pair.send("a", worker.idle())
    ready = pair.compute("a")
    pair.wait(500, beating)
    assert not pair.mail["a"]
    pair.send("a", ready)
    assert pair.finish("a") == status
