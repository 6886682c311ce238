"""A real master on loopback, and callers that it must turn away while its run goes on."""

import contextlib
import json
import socket
import stat
from contextlib import suppress

import numpy as np
import psutil
import pytest
import zmq

from degas_zmq.engine import messages as m
from degas_zmq.engine.evaluation import RESIDUAL, OperatorHandler, PointHandler
from degas_zmq.engine.measurement import NO_FINGERPRINTS
from degas_zmq.errors import InputError
from degas_zmq.transports import wire
from degas_zmq.transports.zeromq.router import Router
from tests.faults.processes import check_fixed_point, ended, family, operator, status_of
from tests.faults.trouble import Steady
from tests.support import degas, result_of, wait_for

HELLO = wire.encode(m.Hello(0), ())


def next_task(sock):
    while not isinstance(message := wire.decode(sock.recv())[0], m.Task):
        pass
    return message


def answer_to_a_residual():
    """What a real worker gives for all blocks at the start."""
    steady = Steady()
    point = PointHandler(OperatorHandler(steady), steady.x0, np.empty(0), NO_FINGERPRINTS)
    return point.run(RESIDUAL, 0, (np.array([0, len(steady.blocks)]),))


class Target:
    """A master with no worker yet, so that it stays until `finish`."""

    def __init__(self, launch, run, context):
        self.launch, self.run, self.context, self.sockets = launch, run, context, []
        self.master = launch("master", *operator("Steady"), "--bind", "127.0.0.1", "--out", run)
        self.connection = json.loads(wait_for((run / "connect.json").read_text))
        self.keys = self.connection["keys"]

    def call(self, keys):
        sock = self.context.socket(zmq.DEALER)
        self.sockets.append(sock)
        sock.reconnect_ivl, sock.rcvtimeo, sock.linger = -1, 30_000, 0
        if keys:
            sock.curve_serverkey = keys["server_public"].encode()
            sock.curve_publickey = keys["client_public"].encode()
            sock.curve_secretkey = keys["client_secret"].encode()
        sock.connect(self.connection["endpoint"])
        return sock

    def join(self):
        """A key holder's socket, and the first task that it is given."""
        sock = self.call(self.keys)
        sock.send(HELLO)
        welcome, _ = wire.decode(sock.recv())
        sock.send(wire.encode(m.Ready(welcome.session, "node", 1), ()))
        return sock, next_task(sock)

    def await_count(self, name, count):
        wait_for(lambda: status_of(self.run)[name] >= count, 30)
        assert status_of(self.run)[name] == count

    def finish(self):
        for sock in self.sockets:
            sock.close(linger=0)
        self.launch("worker", self.run, *operator("Steady"))
        assert ended(self.master)[0] == 0
        check_fixed_point(self.run)
        return result_of(self.run)


@pytest.fixture
def target(launch, tmp_path):
    context = zmq.Context()
    yield Target(launch, tmp_path / "run", context)
    context.destroy(linger=0)


def test_a_stranger_gets_nothing_changes_nothing_and_is_counted(target):
    wait_for(lambda: status_of(target.run))
    public, secret = (key.decode() for key in zmq.curve_keypair())
    strangers = [
        None,
        target.keys | {"client_public": public, "client_secret": secret},
        target.keys | {"client_secret": secret},  # knows both public keys
        target.keys | {"server_public": public},
    ]
    for count, keys in enumerate(strangers, 1):
        sock = target.call(keys)
        if sock.poll(0, zmq.POLLOUT):
            sock.send(HELLO, zmq.NOBLOCK)
        target.await_count("refused", count)
        assert not sock.poll(0)
    host, port = target.connection["endpoint"].removeprefix("tcp://").split(":")
    with socket.create_connection((host, int(port)), timeout=30) as plain:
        plain.sendall(b"GET / HTTP/1.1\r\n\r\n")
        with suppress(ConnectionResetError):  # ZeroMQ's greeting, and then the end
            assert len(b"".join(iter(lambda: plain.recv(1000), b""))) <= 64
    assert len(target.finish()["workers"]) == 1


@pytest.mark.parametrize("wrong", ["no keys", "client", "server"])
def test_a_worker_with_wrong_keys_gives_up_in_time(target, tmp_path, wrong):
    public, secret = (key.decode() for key in zmq.curve_keypair())
    keys = {
        "no keys": None,
        "client": target.keys | {"client_public": public, "client_secret": secret},
        "server": target.keys | {"server_public": public},
    }[wrong]
    (tmp_path / "stale.json").write_text(json.dumps(target.connection | {"keys": keys}))
    done = degas("worker", tmp_path / "stale.json", "--wait-seconds", 1, timeout=20)
    assert done.returncode == 1 and "is current" in done.stderr
    assert wait_for(lambda: status_of(target.run)["refused"])
    assert not status_of(target.run)["workers"]


def test_bad_messages_from_a_key_holder_are_refused_and_counted(target):
    sock, task = target.join()
    result = wire.encode(m.Reply(task.session, task.id), (np.zeros(2),))
    bad = {
        "not a packet": b"\x80\x04junk",
        "empty": b"",
        "truncated header": result[:-2],
        "truncated array": result[:8] + result[16:],
        "oversized header": result + bytes(wire.MAX_HEADER_BYTES),
        "a master's message": wire.encode(m.Stop(task.session, "converged"), ()),
        "the end of a chore that nobody gave": wire.encode(m.Stored(task.session, task.id), ()),
        "another run's result": wire.encode(m.Reply(task.session - 1, task.id), (np.zeros(2),)),
        "oversized result": wire.encode(m.Reply(task.session, task.id), (np.zeros(2**20),)),
    }
    for data in bad.values():
        sock.send(data)
    sock.send_multipart([result] * 1_000)
    target.await_count("refused", len(bad) + 1)
    assert status_of(target.run)["gap"] is None  # a residual of 0 would have ended the run
    target.finish()


def test_a_replayed_result_is_counted_and_not_applied(target):
    sock, task = target.join()
    sock.send(wire.encode(m.Reply(task.session, task.id), answer_to_a_residual()))
    update = next_task(sock)
    for _ in range(4):
        sock.send(wire.encode(m.Reply(task.session, update.id), (np.ones(2),)))
    target.await_count("dropped", 3)
    assert target.finish()["workers"][0]["updates"] == 1


def test_another_version_is_told_so(target):
    sock = target.call(target.keys)
    sock.send(b"DZ\x01" + HELLO[3:])
    stop, _ = wire.decode(sock.recv())
    assert "install the same degas-zmq on both" in stop.reason
    assert target.finish()["refused"] == 1


def test_a_caller_that_never_reads_does_not_fill_the_masters_memory(target):
    sock, _ = target.join()
    process = psutil.Process(target.master.pid)
    before = process.memory_info().rss
    for _ in range(30_000):
        sock.send(b"DZ\x01" + bytes(2_000))  # each is answered
    target.await_count("refused", 30_000)
    assert process.memory_info().rss - before < 10e6
    target.finish()


def test_the_keys_are_in_one_private_file_and_nowhere_else(launch, tmp_path):
    run = tmp_path / "run"
    flags = ["--bind", "127.0.0.1", "--workers", 1, "--task-seconds", 0.01, "--min-workers", 2]
    master = launch("master", *operator("Steady"), *flags, "--out", run, umask=0)
    connection = json.loads(wait_for((run / "connect.json").read_text))
    assert stat.S_IMODE((run / "connect.json").stat().st_mode) == 0o600
    seen = []
    for process in [psutil.Process(master.pid), *family(master)]:
        with contextlib.suppress(psutil.NoSuchProcess):  # some children last only a moment
            seen.append(str((process.cmdline(), process.environ())))
    assert seen
    broken = tmp_path / "broken.json"
    for damage in [{"endpoint": "nonsense"}, {"alternatives": connection["keys"]}]:
        broken.write_text(json.dumps(connection | damage))
        seen.append(degas("worker", broken).stderr)
        assert seen[-1].startswith("error: ")
    worker = launch("worker", run, *operator("Steady"))
    seen += [*master.communicate(timeout=60), *worker.communicate(timeout=60)]
    seen += [degas("status", run, *more).stdout for more in ([], ["--json"])]
    seen += [p.read_bytes().decode("latin-1") for p in run.iterdir() if p.name != "connect.json"]
    assert master.returncode == 0
    assert not [key for key in connection["keys"].values() if any(key in text for text in seen)]


def test_the_key_check_has_a_domain():
    router = Router("tcp://127.0.0.1:*")
    try:
        assert router.socket.zap_domain == b"degas-zmq"  # an empty one may turn the check off
    finally:
        router.close()


def test_a_local_endpoint_is_private_and_replaces_nothing(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ipc")
    (folder / "file").write_text("precious")
    router = Router(f"ipc://{folder}/live")
    try:
        assert stat.S_IMODE((folder / "live").stat().st_mode) == 0o600
        for name in ("file", "live"):
            with pytest.raises(InputError, match="already in use"):
                Router(f"ipc://{folder}/{name}")
    finally:
        router.close()
    assert (folder / "file").read_text() == "precious"
