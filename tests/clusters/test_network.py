"""A master and workers on separate hosts, joined by virtual cables."""

import json
import shutil
import sys

import numpy as np
import pytest

from degas_zmq.errors import InputError
from degas_zmq.transports.zeromq.addresses import advertised, parse_bind
from tests.support import COMMAND, degas, result_of, wait_for

MASTER, WORKER = "10.77.0.1", "10.77.0.2"


class Pair:
    """Two hosts. Only connect.json is carried across: the workers never see the run folder."""

    def __init__(self, new_host, tmp_path, lasso):
        self.here, self.there, self.lasso = new_host(), new_host(), lasso
        self.here.wire(self.there, "eth1", MASTER, WORKER)
        self.run, self.connect = tmp_path / "run", tmp_path / "connect.json"
        self.run.mkdir()
        self.there.hide(self.run)

    def master(self, *flags):
        command = [*COMMAND, "master", self.lasso.config, "--out", self.run, "--method", "rows"]
        process = self.here.start(*command, *flags)
        wait_for(lambda: shutil.copy(self.run / "connect.json", self.connect))
        return process

    def worker(self, *flags):
        return self.there.start(*COMMAND, "worker", self.connect, *flags)

    def received_bytes(self):
        (link,) = json.loads(self.there.run("ip", "-j", "-s", "link", "show", "eth1"))
        return link["stats64"]["rx"]["bytes"]


@pytest.fixture
def pair(new_host, tmp_path, lasso):
    return Pair(new_host, tmp_path, lasso)


def ends(process, status=0):
    _, error = process.communicate(timeout=120)
    assert process.returncode == status, error
    return error


@pytest.mark.parametrize("lasso", [(60_000,)], indirect=True)  # 15 MB: several chunks
def test_workers_without_the_data_fetch_it_once_and_reach_the_optimum(pair, lasso):
    pair.there.hide(lasso.data.parent)
    assert pair.there.run("ls", lasso.data.parent) == ""
    master = pair.master("--bind", "*", "--min-workers", 3)
    ends(pair.worker("--workers", 3))
    ends(master)
    lasso.check(pair.run)
    connection = json.loads(pair.connect.read_text())
    assert connection["endpoint"].startswith(f"tcp://{MASTER}:") and connection["keys"]
    assert len(result_of(pair.run)["workers"]) == 3
    assert lasso.X.nbytes < pair.received_bytes() < 2 * lasso.X.nbytes


def test_per_core_starts_a_worker_for_each_usable_core(pair, lasso):
    cores = int(pair.there.run("env", "-u", "OMP_NUM_THREADS", "nproc"))
    master = pair.master("--bind", "eth1", "--min-workers", cores)
    ends(pair.worker("--per-core"))
    ends(master)
    assert len(result_of(pair.run)["workers"]) == cores
    lasso.check(pair.run)


def test_a_worker_with_other_data_is_refused_and_the_run_goes_on(pair, lasso, tmp_path):
    other = lasso.X.copy()
    other[-1, -1] += 1e-9
    np.savez(tmp_path / "other.npz", X=other, y=lasso.y)
    master = pair.master("--bind", MASTER, "--min-workers", 3)
    good = pair.worker()
    wait_for(lambda: json.loads((pair.run / "status.json").read_text())["workers"])
    pair.there.run("mount", "--bind", tmp_path / "other.npz", lasso.data)
    assert f"{lasso.data} holds different data" in ends(pair.worker(), status=2)
    pair.there.run("umount", lasso.data)
    ends(pair.worker())
    ends(good)
    assert "holds different data" in ends(master)
    assert len(result_of(pair.run)["workers"]) == 2
    lasso.check(pair.run)


def test_a_worker_finds_the_interface_that_it_can_reach(new_host, tmp_path, lasso):
    class Crowded(Pair):
        def __init__(self):
            here = new_host()
            here.wire(new_host(), "eth0", "10.66.0.1", "10.66.0.2")
            super().__init__(iter([here, new_host()]).__next__, tmp_path, lasso)

    pair = Crowded()
    master = pair.master("--bind", "*")
    assert "10.66.0.1" in json.loads(pair.connect.read_text())["endpoint"]
    ends(pair.worker())
    ends(master)
    lasso.check(pair.run)


def test_advertise_names_an_address_that_the_master_would_not_list(pair, lasso):
    pair.here.run("ip", "address", "add", "10.77.0.9/24", "dev", "eth1")
    master = pair.master("--bind", "*:7000", "--advertise", "10.77.0.9")
    connection = json.loads(pair.connect.read_text())
    assert (connection["endpoint"], connection["alternatives"]) == ("tcp://10.77.0.9:7000", [])
    ends(pair.worker())
    ends(master)
    lasso.check(pair.run)


def give_ipv6(pair):
    """Returns the master's address. The worker is left with no IPv4 one."""
    for host, address in (pair.here, "fd77::1/64"), (pair.there, "fd77::2/64"):
        host.run("ip", "address", "add", address, "dev", "eth1", "nodad")
    pair.there.run("ip", "-4", "address", "flush", "dev", "eth1")
    return "[fd77::1]"


def test_the_ipv6_wildcard_advertises_both_families(pair, lasso):
    address = give_ipv6(pair)
    master = pair.master("--bind", "[::]:7000")
    connection = json.loads(pair.connect.read_text())
    hosts = [MASTER, address, "127.0.0.1", "[::1]"]
    endpoints = [connection["endpoint"], *connection["alternatives"]]
    assert endpoints == [f"tcp://{host}:7000" for host in hosts]
    ends(pair.worker())
    ends(master)
    lasso.check(pair.run)


def test_a_machine_with_only_ipv6_binds_to_that(pair, tmp_path):
    address = give_ipv6(pair)
    pair.here.run("ip", "-4", "address", "flush", "dev", "eth1")
    (tmp_path / "hosts").write_text("fd77::1 six\n")
    pair.here.run("mount", "--bind", tmp_path / "hosts", "/etc/hosts")
    (tmp_path / "nsswitch.conf").write_text("hosts: files\n")
    pair.here.run("mount", "--bind", tmp_path / "nsswitch.conf", "/etc/nsswitch.conf")
    code = (
        "from degas_zmq.transports.zeromq.addresses import advertised, parse_bind\n"
        "for host in '*', 'eth1', 'six': print(advertised(parse_bind(host + ':9'), None)[0])"
    )
    assert pair.here.run(sys.executable, "-c", code).split() == [f"tcp://{address}:9"] * 3


def test_an_unreachable_master_is_reported_with_the_addresses_tried(pair):
    pair.master("--bind", f"{MASTER}:7000")
    pair.there.run("ip", "link", "set", "eth1", "down")
    error = ends(pair.worker("--wait-seconds", 1), status=1)
    assert f"tcp://{MASTER}:7000" in error and "--advertise" in error and error.count("\n") == 1


def test_a_node_with_too_little_room_is_reported(pair, lasso, tmp_path):
    (small := tmp_path / "small").mkdir()
    pair.there.run("mount", "-t", "tmpfs", "-o", "size=16k", "tmpfs", small)
    master = pair.master("--bind", MASTER, "--wait-seconds", 3)
    pair.there.start(*COMMAND, "worker", pair.connect, "--scratch", small)
    assert "--scratch" in ends(master, status=2)


@pytest.mark.parametrize(
    ("address", "endpoint"),
    [
        ("*", "tcp://*:*"),
        ("tcp://*:*", "tcp://*:*"),
        ("127.0.0.1:0", "tcp://127.0.0.1:*"),
        ("tcp://127.0.0.1:5555", "tcp://127.0.0.1:5555"),
        ("[::1]:5555", "tcp://[::1]:5555"),
        ("ipc:///tmp/x", "ipc:///tmp/x"),
    ],
)
def test_forms_of_bind(address, endpoint):
    assert parse_bind(address) == endpoint


@pytest.mark.parametrize("address", ["", ":80", "a b", "*:65536", "udp://x:1", "::1", "a..b"])
def test_a_bad_bind_is_refused(address):
    with pytest.raises(InputError, match="bind"):
        parse_bind(address)


def test_forms_of_advertise(tmp_path, lasso):
    assert advertised("tcp://0.0.0.0:9", "login-1.ib") == ["tcp://login-1.ib:9"]
    assert advertised("tcp://0.0.0.0:9", "tcp://[fd00::1]:80") == ["tcp://[fd00::1]:80"]
    for bad in ("*", "0.0.0.0", "a b", "fd00::1", "host:0"):
        with pytest.raises(InputError, match="cannot advertise"):
            advertised("tcp://0.0.0.0:9", bad)
    done = degas("master", lasso.config, "--bind", "127.0.0.1", "--advertise", "*", cwd=tmp_path)
    assert done.returncode == 2 and done.stderr.count("\n") == 1
