"""A worker between its welcome and its first task."""

import errno
import fcntl
import os
from pathlib import Path
from queue import SimpleQueue

import numpy as np
import pytest
import xxhash

from degas_zmq.engine import messages as m
from degas_zmq.engine.worker import Worker
from degas_zmq.transports import storage, wire
from degas_zmq.transports.addresses import read_connection
from degas_zmq.transports.storage import FileStorage, HeldStorage, fingerprint
from degas_zmq.transports.working import work
from tests.engine.pair import SESSION, Pair

DATA = np.random.default_rng(0).integers(0, 256, 10_000, np.uint8)


def job_at(path):
    return m.Job("any", data=m.File(str(path), DATA.size, fingerprint(DATA)))


def fetched(files, job):
    try:
        assert files.open(job) is None
        assert files.write(files.wanted(), DATA)
        return files.open(job)
    finally:
        os.close(files.spool)


def test_a_fingerprint_is_that_of_the_whole():
    data = np.tile(DATA, 1_000)
    assert fingerprint(data) == xxhash.xxh3_128_hexdigest(data.tobytes())


@pytest.mark.parametrize("seen", [b"", bytes(DATA.size), DATA[:-1].tobytes()], ids=len)
def test_a_lagging_copy_is_passed_over(tmp_path, seen):
    (tmp_path / "data.bin").write_bytes(seen)
    np.testing.assert_array_equal(fetched(FileStorage(), job_at(tmp_path / "data.bin")), DATA)


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EAGAIN])
def test_only_a_held_lock_makes_a_worker_wait(tmp_path, monkeypatch, number):
    def lockf(*arguments):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "lockf", lockf)
    files, job = FileStorage(), job_at(tmp_path / "absent")
    if number == errno.EAGAIN:
        assert files.open(job) is None and files.wanted() is None
        os.close(files.spool)
    else:
        np.testing.assert_array_equal(fetched(files, job), DATA)


def test_the_next_masters_file_is_mapped_anew(tmp_path):
    path, built = tmp_path / "data.bin", []
    worker = Worker(lambda kind, data, *_: built.append(data), FileStorage(), "node", 1)
    for session in 1, 2:
        path.write_bytes(DATA.tobytes())
        ((ready, _),) = worker.receive(m.Welcome(session, job_at(path), 1.0), ())
        assert isinstance(ready, m.Ready)
        np.testing.assert_array_equal(built[-1], DATA)
        with path.open("r+b") as file:  # on NFS, a removed file's content is gone
            file.write(bytes(DATA.size))
        path.unlink()


def test_a_file_that_is_replaced_while_it_is_read_is_read_later(tmp_path, monkeypatch):
    def stale(path):
        raise OSError(errno.ESTALE, "Stale file handle")

    monkeypatch.setattr(Path, "read_bytes", stale)
    assert read_connection(tmp_path / "connect.json") is None


def test_a_worker_beats_while_it_hashes(tmp_path, monkeypatch):
    (tmp_path / "data.bin").write_bytes(DATA.tobytes())
    job, beats, sent = job_at(tmp_path / "data.bin"), SimpleQueue(), []
    mail = [m.Welcome(SESSION, job, 0.01), m.Stop(SESSION, "converged")]

    class Line:
        def send(self, data):
            sent.append(type(wire.decode(data)[0]))

        def pulse(self, data):
            beats.put(wire.decode(data)[0])

        def receive(self, seconds):
            return wire.encode(mail.pop(0), ())

    def slow_fingerprint(data):
        for _ in range(3):
            assert beats.get(timeout=30) == m.Beat(SESSION, idle=False)
        return fingerprint(data)

    monkeypatch.setattr(storage, "fingerprint", slow_fingerprint)
    work(Worker(lambda *_: None, FileStorage(), "node", 1), Line())
    assert sent == [m.Hello, m.Ready]


@pytest.mark.parametrize(("beating", "status"), [("a", "converged"), ("", "failed")])
def test_the_master_waits_for_a_worker_that_is_loading(beating, status):
    pair = Pair("", wait_seconds=120)
    worker = pair.workers["a"] = Worker(pair.build, HeldStorage(None), "node", 1)
    pair.send("a", worker.idle())
    ready = pair.compute("a")
    pair.wait(500, beating)
    assert not pair.mail["a"]
    pair.send("a", ready)
    assert pair.finish("a") == status
