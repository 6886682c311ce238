"""The data and the run folder on a network file system: two hosts, each with its own cache."""

import json

import pytest

from tests.clusters.machines import installed
from tests.clusters.parts import Parts
from tests.clusters.test_network import MASTER, WORKER, ends
from tests.support import COMMAND, require, result_of, wait_for


class Mounts:
    """Both hosts know the server's folder as `home`. The test itself looks at the server's."""

    def __init__(self, new_host, server, home):
        require(installed("bindfs"), "bindfs")
        self.here, self.there, self.home = new_host(), new_host(), home
        self.here.wire(self.there, "eth1", MASTER, WORKER)
        home.mkdir()
        for host in self.here, self.there:
            mount = host.start("bindfs", server, home)
            error = mount.communicate(timeout=60)[1]
            require(mount.returncode == 0, f"FUSE ({error.strip()})")
        self.run, self.stored = home / "run", server / "run"

    def master(self):
        flags = ["--out", self.run, "--bind", MASTER]
        process = self.here.start(*COMMAND, "master", self.home / "parts.toml", *flags)
        wait_for((self.stored / "connect.json").exists)
        return process

    def worker(self):
        return self.there.start(*COMMAND, "worker", self.run)

    def received_bytes(self):
        (link,) = json.loads(self.there.run("ip", "-j", "-s", "link", "show", "eth1"))
        return link["stats64"]["rx"]["bytes"]


@pytest.fixture
def parts(tmp_path):
    (tmp_path / "server").mkdir()
    return Parts(tmp_path / "server")


@pytest.fixture
def mounts(new_host, tmp_path, parts):
    return Mounts(new_host, tmp_path / "server", tmp_path / "home")


def test_a_worker_reads_the_data_through_its_own_mount(mounts, parts):
    worker = mounts.worker()  # before the run folder exists
    ends(mounts.master())
    ends(worker)
    parts.check(mounts.stored)
    assert mounts.received_bytes() < parts.X.nbytes / 2
    seen = json.loads(mounts.there.run(*COMMAND, "status", mounts.run, "--json"))
    assert seen["status"] == "converged"
    assert not [file for file in mounts.stored.iterdir() if "hidden" in file.name]


def test_a_part_that_lags_behind_the_masters_is_fetched_from_the_master(mounts, parts, tmp_path):
    master = mounts.master()
    part, zeros = parts.folder / "part-01.parquet", tmp_path / "zeros"
    zeros.write_bytes(bytes(part.stat().st_size))
    mounts.there.run("mount", "--bind", zeros, mounts.home / "parts" / part.name)
    ends(mounts.worker())
    ends(master)
    parts.check(mounts.stored)
    assert mounts.received_bytes() > part.stat().st_size / 2
    (warning,) = result_of(mounts.stored)["warnings"]
    assert "part-01.parquet is not as the master found it" in warning
